"""The unit of time in which a fit works, and the upper bound on its rates."""

import numpy as np

from .compressed_sample import typical_values
from .data import Observations
from .spaces import Scale


def scale_of(data: Observations, phases: int) -> Scale:
    """Return the mean of the data as their unit, and a bound on rates in that unit. Refuse data that nothing fits.

    Exact zeros would drive a rate to infinity, and so would a phase that the data do not need. So the mean time in a
    phase must be at least a millionth of the smallest positive value. If there are zeros, that value is taken as a
    clock's tick, and the mean time must be at least half of it.
    """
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
        fastest = 1e6 * unit / least
    else:  # all phases in series must still be able to reach the mean
        fastest = max(2 * unit / least, 2.0 * phases)
    return Scale(unit, min(fastest, 1e24))
