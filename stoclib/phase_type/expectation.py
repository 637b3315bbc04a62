"""Put data on the device for the E-step of phase-type models."""

import math

from ..fitting.em.space import EStep
from ..runtime import target
from .clock_step import ClockStep
from .data import Observations
from .general_step import GeneralStep
from .mixture_step import MixtureStep


def e_step(data: Observations, unit: float, mixtures: bool) -> EStep:
    """Return the E-step on `data`, with times in multiples of `unit`.

    `mixtures` promises that every model will be hyper-Erlang. Such models have a closed form on uncensored values.
    Everything else goes through the matrix exponential.
    """
    offset = data.constant - data.value_weight * math.log(unit)
    step: GeneralStep | ClockStep
    if data.grid and data.grid.rounding == "clock":
        step = ClockStep(data, unit)
    elif data.grid:
        return e_step(data.as_intervals(), unit, mixtures)
    elif mixtures and data.rows == data.values.size and not data.missing.size:
        return EStep(MixtureStep(data, unit), data.size, offset, target().eps)
    else:
        step = GeneralStep(data, unit)
    return EStep(step, data.size, offset + step.offset, target().eps)
