"""Starting points of the search, each as (start, parameter): see `coordinates.py`."""

import math

import numpy as np

from .._arrays import Floats
from .coordinates import LOG_SHAPE, Structure
from .likelihood import LogRows
from .transforms import transform_of

# With more phases, the best shape lies between these multiples of the best shape with one.
_FLATTEST = 0.4
_STEEPEST = 2.5


def with_one_phase(transform: str, rows: LogRows, spread: float) -> Floats:
    """Return a few shapes, with no effects, and with the rate at which as many failures are expected as were seen."""
    has_failed = rows.highs < np.inf
    weights = np.ones(rows.lows.size) if rows.weights is None else rows.weights
    log_times = np.where(has_failed, np.logaddexp(rows.lows, rows.highs) - math.log(2), rows.lows)
    latest = max(log_times.max(), 0.0)
    # The last start of each is so flat that no time can be too late for it.
    log_shapes = {
        "identity": [0.0],
        "pareto": [-2.0, 2.0],
        "gompertz": [min(-math.log(spread), 4.0 - latest), -1.0 - latest],
    }.get(transform, [-math.log(spread), -math.log(max(latest, spread, 1.0))])

    starts = np.zeros((len(log_shapes), 2 + len(rows.covariates)))
    starts[:, LOG_SHAPE] = log_shapes
    for start in starts:
        clock = transform_of("weibull" if transform == "lognormal" else transform, math.exp(start[LOG_SHAPE]))
        log_clocks = clock.log_clock(log_times) - clock.log_clock(0.0)
        top = log_clocks.max()
        exposure = weights @ np.exp(log_clocks - top)
        start[1] = 0.0 if transform == "lognormal" else math.log(weights @ has_failed / exposure) - top
    return starts


def with_more_phases(structure: Structure, one_phase: Floats, count: int, rng: np.random.Generator) -> Floats:
    """Return random starts around the best point with one phase."""
    phases = structure.phases
    log_factors = rng.uniform(math.log(_FLATTEST), math.log(_STEEPEST), (count, 1))
    factors = np.exp(log_factors)
    starts = np.empty((count, one_phase.size + 2 * phases - 2))
    starts[:, :1] = one_phase[LOG_SHAPE]
    if structure.transform == "weibull":
        starts[:, :1] += log_factors
    elif structure.transform != "identity":  # the best shape for one phase may be where the clock is linear
        starts[:, :1] = np.clip(one_phase[LOG_SHAPE], -3.0, 3.0) + 2 * log_factors
    starts[:, structure.effects] = factors * one_phase[2:]

    # A steeper clock spreads the clock times out, as a mixture of different rates does. A flatter one gathers them,
    # as a series of phases does.
    deviations = np.maximum(factors - 0.5, 0.3) * rng.normal(size=(count, phases))
    log_speed = one_phase[1] * (factors if structure.transform == "weibull" else 1.0)
    starts[:, structure.rates] = log_speed + math.log(phases) / 2 - np.sort(-1.5 * deviations, axis=1)
    starts[:, structure.exits] = rng.normal(-1.0, 1.5, (count, phases - 1))
    return starts


def with_a_phase_added(structure: Structure, point: Floats, count: int, rng: np.random.Generator) -> Floats:
    """Return starts that put one more phase into a point with one phase fewer.

    The first is the same distribution, so that more phases never fit worse. In each of the others, a few units fail
    much earlier or much later than before.
    """
    fewer = Structure(structure.transform, structure.phases - 1)
    log_rates = point[fewer.rates]
    starts = np.tile(np.insert(point, [fewer.rates.stop, fewer.exits.stop], [log_rates[-1], 0.0]), (count, 1))
    starts[0, fewer.rates.stop - 1] += math.log(2)  # half of those who leave at twice the rate go on at the old rate
    for start in starts[1:]:
        rare = rng.uniform(2.0, 5.0)
        if rng.random() < 0.5:
            start[structure.rates] = log_rates.max() + rng.uniform(1.0, 5.0), *log_rates
            start[structure.exits] = -rare, *point[fewer.exits]
        else:
            start[structure.rates] = *log_rates, log_rates.min() - rng.uniform(0.5, 3.0)
            start[structure.exits] = *point[fewer.exits], rare
    return starts
