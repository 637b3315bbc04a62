"""The likelihood, the residuals and the replicates of a fault log."""

from dataclasses import replace

import numpy as np
from scipy.special import gammainc, gammaln, xlogy

from ..._arrays import Floats
from .fault_log import LEAST_EXPECTED, FaultLog, dispersion
from .software import SoftwareReliability

_GRID = 4096  # times at which the mean value function is inverted


def loglik(model: SoftwareReliability, log: FaultLog) -> float:
    """Return the log-likelihood of a Poisson process."""
    if log.has_failure_times:
        with np.errstate(divide="ignore"):
            return float(np.log(model.intensity(log.times)).sum() - model.mean_value(log.end))
    counts, means = _seen_and_expected(model, log)
    return float((xlogy(counts, means) - means - gammaln(counts + 1)).sum())


def tail_probabilities(model: SoftwareReliability, log: FaultLog) -> tuple[Floats, Floats]:
    """Return the probability of at least each gap between failures, or each count, and of more than it."""
    if log.has_failure_times:
        chances = np.exp(-model._expected(np.append(0.0, log.times[:-1]), log.times))
        return chances, chances
    counts, means = _seen_and_expected(model, log)
    return np.where(counts > 0, gammainc(np.maximum(counts, 1), means), 1.0), gammainc(counts + 1, means)


def simulated(model: SoftwareReliability, log: FaultLog, count: int, rng: np.random.Generator) -> list[FaultLog]:
    """Return `count` logs of the model, with the intervals or the end of `log`."""
    return _drawn(model, log, np.array([0.0, log.end]), np.ones((count, 1)), rng)


def overdispersed(model: SoftwareReliability, n_params: int, log: FaultLog, rng: np.random.Generator) -> FaultLog:
    """A log cannot be reordered. So each of a dozen parts gets a random pace, which varies as much as the data's."""
    edges, seen = log.in_parts(12)
    expected = log.expected_in_parts(edges, model._expected)
    excess = max(dispersion(seen, expected, degrees=max(seen.size - n_params, seen.size / 2)) - 1, np.finfo(float).eps)
    shapes = (expected + LEAST_EXPECTED) / excess
    return _drawn(model, log, edges, rng.gamma(shapes, 1 / shapes)[None], rng)[0]


def _seen_and_expected(model: SoftwareReliability, log: FaultLog) -> tuple[Floats, Floats]:
    """Return the faults in each known interval, and in the time after the last interval if there is some."""
    last = log.unknown.max(initial=log.times[-1])
    size = log.times.size + int(last < log.end)
    expected = model._expected(np.append(log.starts, last), np.append(log.times, log.end))
    return np.append(log.counts, 0.0)[:size], expected[:size]


def _drawn(
    model: SoftwareReliability, log: FaultLog, edges: Floats, paces: Floats, rng: np.random.Generator
) -> list[FaultLog]:
    """Return a log for each row of `paces`, which are factors on the intensity between the `edges`."""
    if not log.has_failure_times:
        parts = np.searchsorted(edges, log.times) - 1
        counts = rng.poisson(paces[:, parts] * model._expected(log.starts, log.times))
        return [replace(log, counts=row.astype(float)) for row in counts]
    grid = np.unique([*edges, *np.linspace(0, log.end, _GRID), *np.geomspace(1e-9, 1, _GRID) * log.end])
    expected = model._expected(grid[:-1], grid[1:])
    parts = np.searchsorted(edges, grid[1:]) - 1
    logs = []
    for pace in paces:
        found = np.append(0.0, np.cumsum(pace[parts] * expected))
        times = np.interp(np.sort(rng.uniform(0, found[-1], rng.poisson(found[-1]))), found, grid)
        logs.append(FaultLog(times, times, np.ones(times.size), log.end))
    return logs
