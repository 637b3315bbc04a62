"""Starting points for a calibration: a maximum-likelihood model of the fast time scale, and random slow regimes.

The numbers here were tuned on network traces and simulated traces. The final fit is checked, whatever its start.
"""

from collections.abc import Iterator
from itertools import permutations

import numpy as np

from ..._arrays import Floats, Ints
from ...arrivals.counts.data import Counts
from ...arrivals.erchmm import ERCHMM
from ...arrivals.erchmm_problem import unchecked_fits
from ...fitting.options import Options
from ...hmm.events import Events
from ...hmm.gaps import EXCERPT
from .calibration import Calibration
from .regimes import Regimes
from .targets import INSTANT, Targets

POISSON = ERCHMM([1], [1.0], [[1.0]])

# The structures that are tried for the fast model, as the Erlang orders of its branches.
_ORDERS = [(1, 1, 1), (1, 1, 2), (1, 1, 3), (1, 2, 2), (1, 1, 4), (1, 2, 3), (1, 2, 5), (3, 6), (1, 10)]
_SHORTEST_STAY = 2.0  # in a regime, in arrivals
_WINDOW = 20.0  # the rate is measured in windows of this many mean gaps, or in single intervals if those are longer
_TOP_SHARE = 0.006  # of the arrivals, that would lie beyond the highest level of the rate
_FEWEST_MOVES = 0.01  # between two levels, since calibration could never raise a probability of 0
_REGIMES_FOR_PAUSES = 10


def fast_model(gaps: Floats, targets: Targets, most_states: int, rng: np.random.Generator) -> ERCHMM:
    """Fit small ER-CHMMs to an excerpt, and return the one that best reproduces the gaps' statistics for its size.

    Each model is calibrated briefly, with two regimes in place of the final ones. More phases leave fewer states for
    the regimes, so the cost has a penalty on the squared number of phases. The penalty is higher if bursts cause all
    the waits, since the shape of the gaps' distribution then matters little.
    """
    excerpt = Events([gaps]).excerpt(EXCERPT)
    excerpt = Events([np.maximum(times, INSTANT) for times in excerpt.times])
    options = Options(max_iter=60, tol=1e-5, n_starts=3, rng=int(rng.integers(1 << 62)), progress=False)
    structures = [orders for orders in _ORDERS if sum(orders) <= most_states] or [(1,) * most_states]
    if not gaps.all():  # only order 1 can give a gap of 0
        structures = [orders for orders in structures if 1 in orders]
    fits = unchecked_fits(excerpt, structures, options)

    penalty = 0.12 if targets.constant_loads.size else 0.6

    def cost(model: ERCHMM) -> float:
        regimes = Regimes(model, 2)
        start = regimes.start(speeds=np.array([0.85, 1.2]), stays=np.full(2, 100.0), shares=np.ones(2))
        calibration = Calibration(regimes, targets, start, only_gaps=True)
        calibration.advance(until=6)
        return calibration.point.cost + penalty * float(model.orders.sum()) ** 2

    return min((model for fit in fits for model in _arrangements(fit.model)), key=cost)


def rows(regimes: Regimes, targets: Targets, count: int, rng: np.random.Generator) -> list[Floats]:
    """Return `count` random rows of parameters, which are rings and ladders of regimes in turn."""
    return [(_ladder if number % 2 else _ring)(regimes, targets, rng) for number in range(count)]


def rate_levels(regimes: Regimes, trace: Floats | Counts) -> Floats:
    """Return a start whose regimes are levels of the trace's rate, and follow each other as they do in the trace.

    The higher a level, the fewer arrivals it has, so that rare spikes get regimes of their own. If there are enough
    regimes, the last two are a long pause that may follow a spike. That spaces the largest spikes out, as in a trace
    of finite length.
    """
    counts = _in_windows(trace)
    pauses = 2 if regimes.count >= _REGIMES_FOR_PAUSES else 0
    size = regimes.count - pauses
    rates, stays, moves = _levels(counts, size)
    moves = np.pad(moves, (0, pauses), constant_values=_FEWEST_MOVES / 4)
    if pauses:
        highest = slice(size - 3, size)
        moves[highest, size] = 0.15 * moves[highest].sum(axis=1)
        moves[size, size + 1] = moves[size + 1, 0] = 1.0
    speeds = np.append(rates / counts.mean(), np.full(pauses, 0.55))
    stays = np.maximum(np.append(stays, np.full(pauses, counts.sum() / 60)), _SHORTEST_STAY)
    return regimes.start(speeds, stays, shares=stays, routes=np.log(moves))


def _levels(counts: Ints, size: int) -> tuple[Floats, Floats, Floats]:
    """Sort windows into `size` levels. Return each level's mean count, its arrivals per stay, and the moves between."""
    ordered = np.sort(counts)
    shares_above = _TOP_SHARE ** (np.arange(1, size) / size) ** 1.7
    edges = ordered[np.searchsorted(np.cumsum(ordered), (1 - shares_above) * ordered.sum())]
    levels = np.searchsorted(edges, counts, side="right")

    # Each level also gets a tenth of a window at its upper edge, so that none is empty.
    windows = np.bincount(levels, minlength=size) + 0.1
    arrivals = np.bincount(levels, counts, size) + 0.1 * (np.append(edges, ordered[-1]) + 0.5)
    moves = np.full((size, size), _FEWEST_MOVES)
    following = np.roll(levels, -1)
    np.add.at(moves, (levels, following), levels != following)
    return arrivals / windows, arrivals / moves.sum(axis=1), moves


def _in_windows(trace: Floats | Counts) -> Ints:
    """Return the arrivals in consecutive windows."""
    if not isinstance(trace, Counts):
        return np.bincount((np.cumsum(trace) / (_WINDOW * trace.mean())).astype(np.int64))
    merged = max(round(_WINDOW / trace.counts.mean()), 1)
    return np.add.reduceat(trace.counts, np.arange(0, len(trace), merged))


def _arrangements(model: ERCHMM) -> Iterator[ERCHMM]:
    """Yield the model with its orders permuted in every way, and the mean of each branch unchanged.

    Maximum likelihood gives the highest order to the sharpest peak, but a queue may need it for the shortest gaps.
    """
    means = model.orders / model.rates
    for orders in sorted(set(permutations(model.orders.tolist()))):
        yield ERCHMM(orders, orders / means, model.transitions)


def _ring(regimes: Regimes, targets: Targets, rng: np.random.Generator) -> Floats:
    """Return a start whose regimes follow each other in a slow cycle, which the trace completes 1 to 5 times.

    The log of the speed is a cosine wave. The period varies little, so the longest waits stay short.
    """
    count = regimes.count
    speeds = np.exp(rng.uniform(0.2, 0.5) * np.cos(2 * np.pi * np.arange(count) / count))
    stays = np.full(count, max(targets.arrivals / count / rng.uniform(1, 5), _SHORTEST_STAY))
    routes = 6.0 * np.roll(np.eye(count), 1, axis=1)  # the log-odds in favour of the next regime of the cycle
    return regimes.start(speeds, stays, np.ones(count), routes)


def _ladder(regimes: Regimes, targets: Targets, rng: np.random.Generator) -> Floats:
    """Return a start with bursts at every time scale: the faster a regime, the shorter its stays and the rarer it is.

    The trace is as long as 8 to 30 stays in the slowest regime. A stay in the fastest lasts 10 to 100 arrivals.
    """
    steps = np.linspace(0, 1, regimes.count)
    speeds = np.exp(rng.uniform(0.8, 2.0) * steps**1.3)
    longest = max(targets.arrivals / rng.uniform(8, 30), _SHORTEST_STAY)
    shortest = max(rng.uniform(10, 100), targets.widths[0])
    stays = np.geomspace(longest, shortest, regimes.count)
    return regimes.start(speeds, stays, shares=np.exp(-rng.uniform(1, 4) * steps))
