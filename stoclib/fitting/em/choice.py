"""Choose the engine of a search. Both get the same starts and effort, but their quasi-Newton steps differ a little."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...runtime import plan, target
from ..options import Options
from .lanes import LaneForm

FEWEST_RUNS = 4  # fewer neither fill a vector nor repay compiling a kernel for their structure
OUT_OF_RANGE = "host: the model came near the end of the kernel's numerical range"


class EngineChoice(NamedTuple):
    """The text of `fit.engine`, and for the kernel each structure's form. For the host there are no forms."""

    description: str
    forms: list[LaneForm] | None = None


def choose_engine(
    options: Options, structures: int, data_sets: int, is_small: bool, lane_forms: Callable[[], list[LaneForm] | None]
) -> EngineChoice:
    """Choose for one of so many data sets that are fitted together. `lane_forms` is called only if it matters."""
    is_alone = data_sets == 1
    if not (options.accelerate and options.tol):
        return EngineChoice("host: only it takes plain EM steps, or a fixed number of steps")
    if options.max_iter < 100:
        return EngineChoice("host: so few iterations do not repay compiling a kernel")
    if options.callback and not is_alone:
        return EngineChoice("a callback follows one fit, so it is searched alone")
    if structures > data_sets:
        return EngineChoice("host: each structure would need a kernel of its own")
    if is_alone and options.starts(FEWEST_RUNS) < FEWEST_RUNS:
        return EngineChoice("host: so few starts do not fill a kernel's lanes")
    if is_alone and not is_small:
        return EngineChoice("host: no kernel iterates a model of this kind and size by itself")
    forms = lane_forms()
    if not forms:
        return EngineChoice("host: no kernel iterates a model of this kind and size on these data")

    device = target()
    costs = [form.layout.cost_of_a_step(device, form.data.rows) for form in forms]
    if not all(plan.suits_a_lane(device, cost, are_few=is_alone) for cost in costs):
        return EngineChoice("host: a pass over the data is too long for one lane of this device")
    if is_alone and device.dtype != np.float64:
        return EngineChoice("host: float32 has too little range for a thorough search in a kernel")
    if is_alone:
        return EngineChoice("kernel: the fit is small, so each start iterates in a lane", forms)
    return EngineChoice("kernel: many small fits share their launches", forms)
