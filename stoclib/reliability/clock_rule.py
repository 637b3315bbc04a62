"""A quadrature rule over the lifetime of one clock, which ends when the first of its competing transitions fires."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import legendre

from .._arrays import Floats
from ..numerics.quadrature import GAUSS, KRONROD, NODES, refined
from ..phase_type.double_exponential import guarded, support_of, weighted_values

_INFINITE_MEAN = 1e200  # in medians; stands for the mean of a tail whose mean is infinite

# These quantiles are edges.
_QUANTILE_LEVELS = np.array([1e-12, 1e-6, 0.01, 0.25, 0.5, 0.75, 0.99, 1 - 1e-6, 1 - 1e-12])
_LOG_STEP = 0.5  # the distance between edges, in log time
_LOG_REACH_DOWN = 37.0  # the edges reach this far below the log of the shortest time scale
_LOG_REACH_UP = 230.0  # and this far above the log of the median
_LOG_REACH_PAST = 10.0  # or this far above the log of the last quantile, if that is further
_LOG_LONGEST = 690.0  # a longer time overflows
_SHORTEST_MEDIAN = 1e-250  # a pole at 0 can make a median underflow
_SPARSE_REACH = 6.0  # further than this below the shortest time scale, a few edges are enough
_NEGLIGIBLE = 1e-150  # the rule ends where a survival function falls below this
_TOLERANCE = 1e-11
_KNOWN_TO = 1e-7  # the accuracy of a mean that SciPy integrates numerically
_MIN_DECAY = 1e-6  # the mean is finite only if log(t S(t)) falls at least this fast in log t
_MOMENTS = np.array([0, 2, 8, 24])  # the rule must resolve these moments, as rare events happen late in a lifetime
# This matrix maps the values at the nodes to the integral from each node to the end of the interval.
_TO_THE_END = -legendre.legval(
    NODES, legendre.legint(np.linalg.inv(legendre.legvander(NODES, NODES.size - 1)), lbnd=1)
).T


class ClockQuadrature(NamedTuple):
    """Quadrature weights for functions of the clock's age, by the Kronrod rule and, to estimate the error, by Gauss's.

    `firing` has the shape (2, distribution, time): the probability that each distribution fires first, at that age.
    `running` has the shape (2, time): the expected time for which the clock runs at that age.
    """

    times: Floats
    firing: Floats
    running: Floats


def quadrature(dists: Sequence[Any], rate: float, jumps: int) -> ClockQuadrature:
    """Return the quadrature rule for competing distributions, of which a float is a constant delay.

    While the clock runs, a Markov chain jumps at no more than `rate`. The rule resolves its first `jumps` jumps.
    """
    delay = min((dist for dist in dists if isinstance(dist, float)), default=np.inf)
    random = {number: _ClockDistribution(dist) for number, dist in enumerate(dists) if not isinstance(dist, float)}
    log_edges, median = _edges(list(random.values()), delay, rate, jumps)

    def to_resolve(log_times: Floats) -> Floats:
        times = np.exp(log_times)
        sizes = np.minimum(times / median, 1 + jumps / max(rate * median, 1.0))[:, None] ** _MOMENTS
        return np.stack([(times * dist.density(times))[:, None] * sizes for dist in random.values()], axis=1)

    lows, highs = refined(to_resolve, log_edges, _TOLERANCE)[:2] if random else (log_edges[:-1], log_edges[1:])
    times = np.exp((lows + highs)[:, None] / 2 + (highs - lows)[:, None] / 2 * NODES)  # (interval, node)
    lengths = (highs - lows)[:, None] / 2 * times  # dt for each unit of a rule's weight
    weights = np.array([KRONROD, GAUSS])[:, None] * lengths
    borders = np.exp(np.append(lows, highs[-1]))
    survivals = {number: dist.survival(times, lengths, borders) for number, dist in random.items()}

    # Two extra nodes stand for all times before the first border, and for all times from the last border on.
    firing = np.zeros((2, len(dists), times.size + 2))
    for number, dist in random.items():
        others = np.prod([inner for other, (inner, _) in survivals.items() if other != number], axis=0)
        firing[:, number, 1:-1] = (dist.masses(weights * dist.density(times), borders) * others).reshape(2, -1)
    firing[:, list(random), 0] = _first_before(list(random.values()), borders[0])
    survival = np.prod([inner for inner, _ in survivals.values()], axis=0) * np.ones(times.shape)
    at_the_end = float(np.prod([last for _, last in survivals.values()]))
    beyond = 0.0
    if np.isclose(borders[-1], delay, rtol=1e-12, atol=0):
        is_first = np.array([isinstance(dist, float) and dist == delay for dist in dists])
        firing[:, is_first, -1] = at_the_end / is_first.sum()
    elif at_the_end > 0:
        beyond = _power_tail(times[-1], survival[-1], borders[-1] * at_the_end, median)
    running = np.column_stack([np.full(2, borders[0]), (weights * survival).reshape(2, -1), np.full(2, beyond)])
    return ClockQuadrature(np.concatenate([[0.0], times.ravel(), [min(borders[-1], delay)]]), firing, running)


class _ClockDistribution:
    """A frozen distribution, or a bare density function, whose tail probabilities must then be integrated."""

    def __init__(self, dist: Any) -> None:
        self._dist = dist if hasattr(dist, "sf") and hasattr(dist, "ppf") else None
        self.density = guarded(getattr(dist, "pdf", dist))
        self.low, self.high = support_of(dist)
        if self._dist is None:
            values, weights, _ = weighted_values(dist)
            self.quantiles = np.interp(_QUANTILE_LEVELS, np.cumsum(weights), values)
        else:
            with warnings.catch_warnings(action="ignore"):  # the outermost quantiles need not be accurate
                self.quantiles = dist.ppf(_QUANTILE_LEVELS)

    @np.errstate(all="ignore")
    def has_mass_beyond(self, times: Floats) -> Any:
        """Return whether more than a negligible probability lies beyond each time."""
        left = self.density(times) * times if self._dist is None else self._dist.sf(times)
        return (left > _NEGLIGIBLE) | (times <= self.quantiles[-1])

    def before(self, time: float) -> float:
        """Return the probability of a value between 0 and a very short `time`."""
        return 0.0 if self._dist is None else float(self._dist.cdf(time))

    @np.errstate(all="ignore")
    def survival(self, times: Floats, lengths: Floats, borders: Floats) -> tuple[Floats, float]:
        """Return the survival function at `times`, of shape (interval, node), and at the last border."""
        if self._dist is not None:
            return np.nan_to_num(self._dist.sf(times)), float(np.nan_to_num(self._dist.sf(borders[-1])))
        terms = self.density(times) * lengths
        masses = terms @ KRONROD
        last = max(1 - masses.sum(), 0.0) if borders[-1] < self.quantiles[-1] else 0.0
        later = last + np.append(np.cumsum(masses[:0:-1])[::-1], 0.0)
        return np.maximum(later[:, None] + terms @ _TO_THE_END.T, 0.0), last

    @np.errstate(all="ignore")
    def masses(self, weights: Floats, borders: Floats) -> Floats:
        """Scale weights of shape (2, interval, node) to each interval's exact probability, which a pole needs."""
        if self._dist is None:
            return weights
        lower = self._dist.cdf(borders)
        upper = self._dist.sf(borders)
        true = np.where(lower[1:] < upper[1:], np.diff(lower), -np.diff(upper))
        factors = true / weights.sum(axis=-1)
        # A difference of probabilities has only absolute accuracy, and some distributions' tails lack even that.
        is_better = np.isfinite(factors) & (np.abs(true - weights.sum(axis=-1)) > _TOLERANCE / 100)
        return np.asarray(weights * np.where(is_better, factors, 1.0)[..., None])


def _first_before(dists: list[_ClockDistribution], time: float) -> Floats:
    """Return the probability that each distribution fires first, and before a very short `time`.

    So near 0, a distribution function is a power of the time. With a pole, it may be far from 0 even there.
    """
    masses = np.array([dist.before(time) for dist in dists])
    early = np.flatnonzero(masses > _TOLERANCE)
    powers = {k: time * dists[k].density(np.array([time]))[0] / masses[k] for k in early}
    firsts = masses.copy()
    for k in early:
        # Multiply out the others' survival functions, as sums of powers, and integrate term by term.
        coefficients, exponents = np.ones(1), np.zeros(1)
        for other in early[early != k]:
            coefficients = np.append(coefficients, -masses[other] * coefficients)
            exponents = np.append(exponents, exponents + powers[other])
        firsts[k] *= 1 + coefficients[1:] @ (powers[k] / (powers[k] + exponents[1:] + _NEGLIGIBLE))
    return firsts


def defect(dists: Sequence[Any], rule: ClockQuadrature) -> float:
    """Return the relative error of the rule in what is known without it: the total probability, and a lone mean."""
    missed = abs(rule.firing[0].sum() - 1)
    if len(dists) == 1 and hasattr(dists[0], "mean"):
        with warnings.catch_warnings(action="ignore"):
            mean = float(dists[0].mean())
        if 0 < mean < np.inf:
            missed = max(missed, abs(rule.running[0].sum() / mean - 1))
    return float(missed) if missed > _KNOWN_TO else 0.0


def _edges(dists: list[_ClockDistribution], delay: float, rate: float, jumps: int) -> tuple[Floats, float]:
    """Return the logs of the initial interval edges, and roughly the clock's median lifetime."""
    median = min([delay, *(dist.quantiles[_QUANTILE_LEVELS.size // 2] for dist in dists)])
    median = max(median, _SHORTEST_MEDIAN)
    shortest = np.log(min(median, 1 / rate if rate else np.inf))
    last_quantile = np.nanmax([median, min([delay, *(dist.quantiles[-1] for dist in dists)])])
    longest = max(np.log(median) + _LOG_REACH_UP, min(np.log(last_quantile) + _LOG_REACH_PAST, _LOG_LONGEST))
    steps = np.arange(shortest - _SPARSE_REACH, longest, _LOG_STEP)
    end = min([delay, *(dist.high for dist in dists)])
    for dist in dists:
        end = min(end, np.exp(steps[min(np.flatnonzero(dist.has_mass_beyond(np.exp(steps)))[-1] + 1, steps.size - 1)]))
    # The probability of k jumps peaks at the time k / rate, with a width of sqrt(k) / rate.
    jump_times = np.arange(1, np.sqrt(jumps), 0.5) ** 2 / rate if rate else np.empty(0)
    breakpoints = np.concatenate([jump_times, [end], *([*dist.quantiles, dist.low] for dist in dists)])
    sparse_edges = np.linspace(shortest - _LOG_REACH_DOWN, shortest - _SPARSE_REACH, 12)
    edges = np.unique(np.concatenate([sparse_edges, steps, np.log(breakpoints[breakpoints > 0])]))
    return edges[(edges >= sparse_edges[0]) & (edges <= np.log(end))], float(median)


def _power_tail(times: Floats, survival: Floats, last_height: float, median: float) -> float:
    """Return the integral of the survival function beyond the last interval, extrapolated as a power of the time."""
    heights = times * survival
    decay = np.log(heights[0] / heights[-1]) / np.log(times[-1] / times[0])
    if decay > _MIN_DECAY:
        return float(last_height / decay)
    return _INFINITE_MEAN * median * min(last_height / median, 1e50)
