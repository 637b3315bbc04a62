"""The likelihood, the residuals and the replicates of a fault log."""

from dataclasses import replace

import numpy as np
from scipy.special import gammainc, gammaln, xlogy

from ..._arrays import Floats, Ints
from ...numerics import TINY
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


def even_paces(log: FaultLog, count: int) -> tuple[Floats, Floats]:
    """Return the edges of the whole log, and a pace of 1 for each of `count` replicates."""
    return np.array([0.0, log.end]), np.ones((count, 1))


def random_paces(
    model: SoftwareReliability, n_params: int, log: FaultLog, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Return the edges of a dozen parts of the log, and a factor on the intensity in each, as (1, part).

    A log cannot be reordered. So each part of a replicate gets such a pace, which varies as much as the data's.
    """
    edges, seen = log.in_parts(12)
    expected = log.expected_in_parts(edges, model._expected)
    excess = max(dispersion(seen, expected, degrees=max(seen.size - n_params, seen.size / 2)) - 1, np.finfo(float).eps)
    shapes = (expected + LEAST_EXPECTED) / excess
    return edges, rng.gamma(shapes, 1 / shapes)[None]


def drawn(
    model: SoftwareReliability, log: FaultLog, edges: Floats, paces: Floats, rng: np.random.Generator
) -> list[FaultLog]:
    """Return a log for each row of `paces`, which are factors on the intensity between the `edges`."""
    starts, stops, parts = _cells(log, edges)
    expected = model._expected(starts, stops)
    if not log.has_failure_times:
        return [replace(log, counts=row.astype(float)) for row in rng.poisson(paces[:, parts] * expected)]
    grid = np.append(0.0, stops)
    logs = []
    for pace in paces:
        found = np.append(0.0, np.cumsum(pace[parts] * expected))
        times = np.interp(np.sort(rng.uniform(0, found[-1], rng.poisson(found[-1]))), found, grid)
        logs.append(FaultLog(times, times, np.ones(times.size), log.end))
    return logs


def of_few_faults(
    model: SoftwareReliability, log: FaultLog, edges: Floats, paces: Floats, rng: np.random.Generator
) -> list[tuple[FaultLog, float]]:
    """Return a log that is never empty for each row of `paces`, and the weight of each of its faults.

    The likelihood is that of the number of faults, k, times that of their places. So a replicate has k faults, which
    the model places, and which together weigh Gamma(k). Half of the replicates have one more. It may lie anywhere in
    the log, as the few faults seen cannot rule out a time that the fitted model all but excludes.
    """
    starts, stops, parts = _cells(log, edges)
    expected = model._expected(starts, stops)
    lengths = stops - starts
    found = int(log.counts.sum())
    replicates = []
    for pace in paces:
        means = np.maximum(pace[parts] * expected, TINY)
        placed = rng.choice(means.size, found, p=means / means.sum())
        cells = np.append(placed, rng.choice(means.size, rng.integers(2), p=lengths / lengths.sum()))
        if log.has_failure_times:
            times = np.sort(stops[cells] - rng.random(cells.size) * lengths[cells])
            replicate = FaultLog(times, times, np.ones(times.size), log.end)
        else:
            replicate = replace(log, counts=np.bincount(cells, minlength=means.size).astype(float))
        replicates.append((replicate, rng.gamma(cells.size) / cells.size * means.sum() / expected.sum()))
    return replicates


def _seen_and_expected(model: SoftwareReliability, log: FaultLog) -> tuple[Floats, Floats]:
    """Return the faults in each known interval, and in the time after the last interval if there is some."""
    last = log.unknown.max(initial=log.times[-1])
    size = log.times.size + int(last < log.end)
    expected = model._expected(np.append(log.starts, last), np.append(log.times, log.end))
    return np.append(log.counts, 0.0)[:size], expected[:size]


def _cells(log: FaultLog, edges: Floats) -> tuple[Floats, Floats, Ints]:
    """Return the starts and the stops of the intervals in which faults are drawn, and each one's part among `edges`."""
    starts = log.starts
    stops = log.times
    if log.has_failure_times:
        grid = np.unique([*edges, *np.linspace(0, log.end, _GRID), *np.geomspace(1e-9, 1, _GRID) * log.end])
        starts = grid[:-1]
        stops = grid[1:]
    return starts, stops, np.searchsorted(edges, stops) - 1
