"""A quadrature rule for the life of one clock, which ends when the first of its competing laws fires."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import legendre

from .._arrays import Floats
from ..numerics.quadrature import GAUSS, KRONROD, NODES, refined
from ..phase_type.quadrature import guarded, support_of, weighted_values

ENDLESS = 1e200  # in medians: stands for the mean of a tail that has none

_LEVELS = np.array([1e-12, 1e-6, 0.01, 0.25, 0.5, 0.75, 0.99, 1 - 1e-6, 1 - 1e-12])  # of the quantiles that are edges
_LOG_STEP = 0.5  # of the time, between edges
_LOG_REACH_DOWN = 37.0  # below the shortest time scale
_LOG_REACH_UP = 230.0  # above the median
_COARSE_REACH = 6.0  # from so far below the shortest time scale on, edges are few
_NEGLIGIBLE = 1e-150  # of a survival function
_TOLERANCE = 1e-11
_LEAST_DECAY = 1e-6  # of t S(t) with log t, for a tail to have a mean
_MOMENTS = np.array([0, 2, 8, 24])  # that the rule must resolve: rare events happen late in a life
# From values at the nodes to their integral from each node to the end of the interval.
_TO_THE_END = -legendre.legval(
    NODES, legendre.legint(np.linalg.inv(legendre.legvander(NODES, NODES.size - 1)), lbnd=1)
).T


class Rule(NamedTuple):
    """Weights for functions of the clock's age, each twice: by Kronrod's rule, and by Gauss's, to show the error.

    `firing` is (2, law, time): the chance that a law is the first to fire, then. `running` is (2, time): the time for
    which the clock runs at that age.
    """

    times: Floats
    firing: Floats
    running: Floats


def rule(laws: Sequence[Any], rate: float, jumps: int) -> Rule:
    """Return the rule for a chain that jumps at most at this `rate`. It resolves each of its first so many `jumps`."""
    delay = min((law for law in laws if isinstance(law, float)), default=np.inf)
    random = {number: _ClockDistribution(law) for number, law in enumerate(laws) if not isinstance(law, float)}
    log_edges, median = _edges(list(random.values()), delay, rate, jumps)

    def to_resolve(log_times: Floats) -> Floats:
        times = np.exp(log_times)
        sizes = np.minimum(times / median, 1 + jumps / max(rate * median, 1.0))[:, None] ** _MOMENTS
        return np.stack([(times * law.density(times))[:, None] * sizes for law in random.values()], axis=1)

    lows, highs = refined(to_resolve, log_edges, _TOLERANCE)[:2] if random else (log_edges[:-1], log_edges[1:])
    times = np.exp((lows + highs)[:, None] / 2 + (highs - lows)[:, None] / 2 * NODES)  # (interval, node)
    lengths = (highs - lows)[:, None] / 2 * times  # dt for each unit of a rule's weight
    weights = np.array([KRONROD, GAUSS])[:, None] * lengths
    borders = np.exp(np.append(lows, highs[-1]))
    survivals = {number: law.survival(times, lengths, borders) for number, law in random.items()}

    # Two more times stand for all before the first border, and for all from the last one on.
    firing = np.zeros((2, len(laws), times.size + 2))
    for number, law in random.items():
        others = np.prod([inner for other, (inner, _) in survivals.items() if other != number], axis=0)
        firing[:, number, 1:-1] = (law.masses(weights * law.density(times), borders) * others).reshape(2, -1)
        firing[:, number, 0] = law.before(borders[0])
    alive = np.prod([inner for inner, _ in survivals.values()], axis=0) * np.ones(times.shape)
    at_the_end = float(np.prod([last for _, last in survivals.values()]))
    beyond = 0.0
    if np.isclose(borders[-1], delay, rtol=1e-12, atol=0):
        is_first = np.array([isinstance(law, float) and law == delay for law in laws])
        firing[:, is_first, -1] = at_the_end / is_first.sum()
    elif at_the_end > 0:
        beyond = _power_tail(times[-1], alive[-1], borders[-1] * at_the_end, median)
    running = np.column_stack([np.full(2, borders[0]), (weights * alive).reshape(2, -1), np.full(2, beyond)])
    return Rule(np.concatenate([[0.0], times.ravel(), [min(borders[-1], delay)]]), firing, running)


class _ClockDistribution:
    """A distribution, or a density function, whose tails must then be integrated."""

    def __init__(self, law: Any) -> None:
        self._law = law if hasattr(law, "sf") and hasattr(law, "ppf") else None
        self.density = guarded(getattr(law, "pdf", law))
        self.low, self.high = support_of(law)
        if self._law is None:
            values, weights, _ = weighted_values(law)
            self.quantiles = np.interp(_LEVELS, np.cumsum(weights), values)
        else:
            with warnings.catch_warnings(action="ignore"):  # the outermost need not be accurate
                self.quantiles = law.ppf(_LEVELS)

    @np.errstate(all="ignore")
    def is_alive(self, times: Floats) -> Any:
        """Return where any of the law is left."""
        left = self.density(times) * times if self._law is None else self._law.sf(times)
        return (left > _NEGLIGIBLE) | (times <= self.quantiles[-1])

    def before(self, time: float) -> float:
        """Return the chance of a value between 0 and a very short time."""
        return 0.0 if self._law is None else float(self._law.cdf(time))

    @np.errstate(all="ignore")
    def survival(self, times: Floats, lengths: Floats, borders: Floats) -> tuple[Floats, float]:
        """Return it at the nodes of (interval, node), and at the last border."""
        if self._law is not None:
            return np.nan_to_num(self._law.sf(times)), float(np.nan_to_num(self._law.sf(borders[-1])))
        terms = self.density(times) * lengths
        masses = terms @ KRONROD
        last = max(1 - masses.sum(), 0.0) if borders[-1] < self.quantiles[-1] else 0.0
        later = last + np.append(np.cumsum(masses[:0:-1])[::-1], 0.0)
        return np.maximum(later[:, None] + terms @ _TO_THE_END.T, 0.0), last

    @np.errstate(all="ignore")
    def masses(self, weights: Floats, borders: Floats) -> Floats:
        """Scale (2, interval, node) weights to the law's own mass in each interval, as a pole of the density needs."""
        if self._law is None:
            return weights
        lower = self._law.cdf(borders)
        upper = self._law.sf(borders)
        true = np.where(lower[1:] < upper[1:], np.diff(lower), -np.diff(upper))
        factors = true / weights.sum(axis=-1)
        # A difference of two probabilities has only their absolute accuracy, which some laws' tails lack too.
        is_better = np.isfinite(factors) & (np.abs(true - weights.sum(axis=-1)) > _TOLERANCE / 100)
        return np.asarray(weights * np.where(is_better, factors, 1.0)[..., None])


def _edges(laws: list[_ClockDistribution], delay: float, rate: float, jumps: int) -> tuple[Floats, float]:
    """Return the logs of the first edges, and about the clock's median life."""
    median = min([delay, *(law.quantiles[_LEVELS.size // 2] for law in laws)])
    shortest = np.log(min(median, 1 / rate if rate else np.inf))
    steps = np.arange(shortest - _COARSE_REACH, np.log(median) + _LOG_REACH_UP, _LOG_STEP)
    end = min([delay, *(law.high for law in laws)])
    for law in laws:
        end = min(end, np.exp(steps[min(np.flatnonzero(law.is_alive(np.exp(steps)))[-1] + 1, steps.size - 1)]))
    # The chance of k jumps peaks at the time k / rate, and is the root of k wide.
    of_jumps = np.arange(1, np.sqrt(jumps), 0.5) ** 2 / rate if rate else np.empty(0)
    marks = np.concatenate([of_jumps, [end], *([*law.quantiles, law.low] for law in laws)])
    coarse = np.linspace(shortest - _LOG_REACH_DOWN, shortest - _COARSE_REACH, 12)
    edges = np.unique(np.concatenate([coarse, steps, np.log(marks[marks > 0])]))
    return edges[(edges >= coarse[0]) & (edges <= np.log(end))], float(median)


def _power_tail(times: Floats, alive: Floats, last_height: float, median: float) -> float:
    """The integral of a survival function beyond the last interval, where it goes on as it does within that."""
    heights = times * alive
    decay = np.log(heights[0] / heights[-1]) / np.log(times[-1] / times[0])
    return float(last_height / decay) if decay > _LEAST_DECAY else ENDLESS * median * min(last_height / median, 1e50)
