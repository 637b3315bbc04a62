"""Continue a calibration to one server, until the model also needs the trace's servers in large pools.

Least squares lets a few statistics stray if that helps many others. So the calibration proceeds in rounds, and each
round gives more weight to the statistics that are still beyond their goals.
"""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from ..._arrays import Floats
from ...arrivals.counts.data import Counts
from ...fitting.progress import Progress
from . import checks, starts
from .calibration import Calibration, log_ratios
from .regimes import Regimes
from .targets import Statistics, Targets

_ROUNDS = (6, 5, 5, 5)  # the steps of each
_POOL_GOAL = 1.1
_FAR = 1.35  # a model whose pools are off by this factor lacks the trace's highest rates, and a new start is tried
_ONE_SERVER_PRIORITY = 4.0  # in the choice of the result, the weight of one server's misses, beside the pools'
_AIM = 0.85  # a statistic gains weight beyond this fraction of its goal
_LARGEST_GAIN = 2.0  # in a statistic's weight, from one round to the next
_ONE_SERVER_WEIGHT = 1.5  # at most, so that if no model meets all the goals, the last rounds meet those of the pools


def refined(calibration: Calibration, trace: Floats | Counts, largest: Regimes, progress: Progress) -> Calibration:
    """Return the best calibration found, which is the given one if its pools are already good enough.

    `calibration` must have pools among its targets, and must have made no step. The same holds for the result, so its
    speeds are exact. A new start has the `largest` regimes.
    """
    best = calibration
    if _pool_factor(best) < _POOL_GOAL:
        return best
    for beginning in _beginnings(calibration, trace, largest):
        for candidate in _rounds(beginning, progress):
            best = min(best, candidate, key=_rank)
            if _rank(best) == (0, 0.0):
                return best
        if _pool_factor(best) < _FAR:
            break
    return best


def _beginnings(calibration: Calibration, trace: Floats | Counts, largest: Regimes) -> Iterator[Calibration]:
    if _pool_factor(calibration) > _FAR:
        with suppress(np.linalg.LinAlgError):  # a queue of this start cannot be solved
            yield Calibration(largest, calibration.targets, starts.rate_levels(largest, trace))
    yield calibration


def _rounds(calibration: Calibration, progress: Progress) -> Iterator[Calibration]:
    """Yield the result of each round, as a calibration that has made no step."""
    targets = calibration.targets
    sizes = [values.size for values in targets.values]
    largest_weights = np.repeat(
        [np.inf if kind == "speeds" else _ONE_SERVER_WEIGHT for kind in Statistics._fields], sizes
    )
    weights = np.ones(sum(sizes))
    for steps in _ROUNDS:
        calibration = calibration.weighted(weights)
        calibration.advance(until=steps)
        progress.update(steps, "calibrating for many servers", None)
        try:
            calibration = Calibration(calibration.regimes, targets, calibration.start, calibration.point.row)
        except np.linalg.LinAlgError:
            return
        yield calibration
        gains = np.clip((np.concatenate(_misses(calibration)) / _AIM) ** 2, 1.0, _LARGEST_GAIN)
        weights = np.minimum(weights * gains, largest_weights)


def _misses(calibration: Calibration) -> Statistics:
    """Return the size of each statistic's log-ratio, as a multiple of its goal."""
    logs = log_ratios(calibration.point.values, calibration.targets)
    pairs = zip(logs, _goals(calibration.targets), strict=True)
    return Statistics(*(np.abs(ratios) / np.log(goal) for ratios, goal in pairs))


def _pool_factor(calibration: Calibration) -> float:
    return float(np.exp(np.abs(log_ratios(calibration.point.values, calibration.targets).speeds).max()))


def _rank(calibration: Calibration) -> tuple[int, float]:
    """Return the number of warnings that the model would get, and how far it is beyond the goals.

    A model with pools that are far off ranks last, however well it predicts one server.
    """
    warnings = checks.of_the_model(checks.error_factors(calibration.point.values, calibration.targets))
    excess = Statistics(*(float(misses.max(initial=1.0)) - 1 for misses in _misses(calibration)))
    shortfall = excess.speeds + _ONE_SERVER_PRIORITY * (sum(excess) - excess.speeds)
    return len(warnings) + 2 * (_pool_factor(calibration) > _FAR), shortfall


def _goals(targets: Targets) -> Statistics:
    """Return the factors within which the statistics should lie. They are a little below those that get a warning."""
    has_mean, has_quantile = checks.checked_loads(targets.loads)
    return Statistics(
        means=np.where(has_mean, 1.28, np.inf),
        quantiles=np.where(has_quantile, 1.9, np.inf),
        constant_means=1.28,
        losses=1.8,
        speeds=_POOL_GOAL,
        dispersion=1.9,
        survival=1.05,
        overlaps=np.inf,
    )
