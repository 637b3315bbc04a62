"""The unit in which a fit sees its data, and the bound on its rates."""

import numpy as np

from .compressed_sample import typical_values
from .data import Observations
from .spaces import Scale

# Zeros alone would drive a rate to infinity, and so would a phase that the data have no use for. So a phase lasts at
# least a share of the least positive value: with zeros, that is a clock's tick.
_JUMPS_PER_TICK = 2
_JUMPS_PER_LEAST_VALUE = 1e6
_FASTEST_RATE = 1e24  # in the data's own unit


def scale_of(data: Observations, phases: int) -> Scale:
    """Refuse data that nothing fits. Return their unit, and the rate that their resolution allows."""
    if not data.size:
        raise ValueError("data is empty: it has no observation with a positive weight")
    if not data.values.size and (data.intervals[:, 1] == np.inf).all():
        raise ValueError("every observation is right-censored, so the likelihood has no maximum")
    values, weights = typical_values(data)
    if not values.any() or (data.grid and not (data.values.any() or data.intervals.size)):
        raise ValueError("every value of data is zero, so the likelihood is unbounded")
    unit = float(values @ (weights / weights.sum()))
    least = float(values[values > 0].min())
    if data.grid:
        fastest = max(data.grid.fastest_rate(unit) * unit, 2.0 * phases)
    elif data.values.all():
        fastest = _JUMPS_PER_LEAST_VALUE * unit / least
    else:  # all phases in series must still be able to make the mean
        fastest = max(_JUMPS_PER_TICK * unit / least, 2.0 * phases)
    return Scale(unit, min(fastest, _FASTEST_RATE))
