"""Where calibration begins: the likeliest model of the fast scale, and some guesses at the regimes.

The constants were found by trial on network traces and simulated ones. The fit is checked however it began.
"""

from collections.abc import Iterator
from itertools import permutations

import numpy as np

from ..._arrays import Floats
from ...arrivals.erchmm import ERCHMM
from ...arrivals.erchmm_problem import unchecked_fits
from ...fitting.options import Options
from ...hmm.events import Events
from ...hmm.gaps import EXCERPT
from .calibration import Calibration
from .regimes import Regimes
from .targets import INSTANT, Targets

POISSON = ERCHMM([1], [1.0], [[1.0]])

_SMALL_ORDERS = {1: (1,), 2: (1, 1)}  # by the states allowed
_ORDERS = [(1, 1, 1), (1, 1, 2), (1, 1, 3), (1, 2, 2), (1, 1, 4), (1, 2, 3), (1, 2, 5), (3, 6), (1, 10)]
# Each phase takes room from the regimes. Its square costs as much as so many squared misses of the gaps' statistics;
# more where bursts make all the waits, so that the shape of a gap does not matter.
_COST_OF_PHASES = 0.12
_COST_OF_PHASES_IN_BURSTS = 0.6
_GAP_STEPS = 6
_GAP_SPEEDS = np.array([0.85, 1.2])  # of the regimes that stand in for the real ones while the orders are chosen
_GAP_STAY = 100.0
_STARTS_OF_A_STRUCTURE = 3
_MOST_ITERATIONS = 60
_TOLERANCE = 1e-5

_RING_SWING = (0.2, 0.5)  # of the log of the speed
_RING_LAPS = (1, 5)  # in the whole trace
_RING_LOG_ODDS = 6.0  # for the next regime of the ring
_LADDER_HEIGHT = (0.8, 2.0)  # the log of the highest speed
_LADDER_BEND = 1.3
_SLOW_VISITS = (8, 30)  # the trace's length, in stays of the slowest regime
_FAST_STAY = (10, 100)  # arrivals
_LADDER_RARITY = (1, 4)  # minus the log of the fastest regime's share
_SHORTEST_STAY = 2.0


def fast_model(gaps: Floats, targets: Targets, most_states: int, rng: np.random.Generator) -> ERCHMM:
    """Fit small ER-CHMMs to an excerpt, and return the one that gives the gaps' statistics best for its size."""
    excerpt = Events([gaps]).excerpt(EXCERPT)
    excerpt = Events([np.maximum(times, INSTANT) for times in excerpt.times])
    options = Options(
        max_iter=_MOST_ITERATIONS,
        tol=_TOLERANCE,
        n_starts=_STARTS_OF_A_STRUCTURE,
        rng=int(rng.integers(1 << 62)),
        progress=False,
    )
    structures = [orders for orders in _ORDERS if sum(orders) <= most_states] or [_SMALL_ORDERS[most_states]]
    if not gaps.all():  # only order 1 can give a gap of 0
        structures = [orders for orders in structures if 1 in orders]
    fits = unchecked_fits(excerpt, structures, options)

    price = _COST_OF_PHASES if targets.constant_loads.size else _COST_OF_PHASES_IN_BURSTS

    def cost(model: ERCHMM) -> float:
        regimes = Regimes(model, _GAP_SPEEDS.size)
        start = regimes.start(_GAP_SPEEDS, np.full(regimes.count, _GAP_STAY), np.ones(regimes.count))
        calibration = Calibration(regimes, targets, start, only_gaps=True)
        calibration.advance(_GAP_STEPS)
        return calibration.point.cost + price * float(model.orders.sum()) ** 2

    return min((model for fit in fits for model in _arrangements(fit.model)), key=cost)


def rows(regimes: Regimes, targets: Targets, count: int, rng: np.random.Generator) -> list[Floats]:
    """Return starts of two kinds in turn."""
    return [(_ladder if number % 2 else _ring)(regimes, targets, rng) for number in range(count)]


def _arrangements(model: ERCHMM) -> Iterator[ERCHMM]:
    """The likelihood gives the highest order to the sharpest peak. A queue may need it at the shortest gaps."""
    means = model.orders / model.rates
    for orders in sorted(set(permutations(model.orders.tolist()))):
        yield ERCHMM(orders, orders / means, model.transitions)


def _ring(regimes: Regimes, targets: Targets, rng: np.random.Generator) -> Floats:
    """Regimes that follow each other in a slow wave. Its length varies little, so the longest waits stay short."""
    count = regimes.count
    speeds = np.exp(rng.uniform(*_RING_SWING) * np.cos(2 * np.pi * np.arange(count) / count))
    stays = np.full(count, max(targets.arrivals / count / rng.uniform(*_RING_LAPS), _SHORTEST_STAY))
    return regimes.start(speeds, stays, np.ones(count), _RING_LOG_ODDS * np.roll(np.eye(count), 1, axis=1))


def _ladder(regimes: Regimes, targets: Targets, rng: np.random.Generator) -> Floats:
    """Bursts at every scale: the faster a regime, the shorter and the rarer."""
    steps = np.linspace(0, 1, regimes.count)
    speeds = np.exp(rng.uniform(*_LADDER_HEIGHT) * steps**_LADDER_BEND)
    longest = max(targets.arrivals / rng.uniform(*_SLOW_VISITS), _SHORTEST_STAY)
    shortest = max(rng.uniform(*_FAST_STAY), targets.widths[0])
    stays = np.geomspace(longest, shortest, regimes.count)
    return regimes.start(speeds, stays, np.exp(-rng.uniform(*_LADDER_RARITY) * steps))
