"""Whether a simulation has reached its steady state. The spread between its runs cannot show a bias that all share.

Each check returns the flaw that it found, in words, or an empty text.
"""

import math

import numpy as np

from ..._arrays import Floats
from ..demand import Demand
from ..estimates import ACCURACY
from ..sources import Modulated, Renewal
from ..station import Station

SHORTEST_WARM_UP = 512  # arrivals

_WARM_UP_SERVICES = 8  # for each server
_VISITS = 50  # to the rarest state of the arrivals, in all runs together
_CLEAR_DRIFT = 4.0  # standard errors
_HIGHEST_SENSITIVITY = 20.0  # of a measure to the load; nearer to a load of 1, the runs' own spread is the larger error


def warm_up(demand: Demand, station: Station) -> float:
    """Return the fewest arrivals in which a run can forget that it started empty."""
    busy = min(station.servers, demand.erlangs)
    in_a_cycle = station.cycle * demand.source.rate
    return max(SHORTEST_WARM_UP, _WARM_UP_SERVICES * busy, in_a_cycle, 1.5 * _filling(demand, station))


def _filling(demand: Demand, station: Station) -> float:
    """Return the arrivals until an overloaded queue is long enough to lose or to drive off its excess."""
    excess = 1 - float(station.levels.mean()) / demand.erlangs  # the share of the arrivals that cannot be served
    if excess <= 0:
        return 0.0
    within_the_patience = demand.source.rate * demand.patience.quantile(excess)
    depth = min(within_the_patience, (station.capacity or math.inf) - station.servers)
    return min(depth / excess, depth**2) if depth < math.inf else 0.0  # by its drift, or as a random walk


def rare_state(demand: Demand, arrivals: int) -> str:
    """Check that so many `arrivals` visit every state of a Markov arrival process."""
    source = demand.source
    if isinstance(source, Modulated) and arrivals < _VISITS * source.longest_search:
        return f"the arrivals reach one of their states only once in about {source.longest_search:.2g} arrivals"
    return ""


def unseen_times(demand: Demand, station: Station, arrivals: int, in_a_run: float = math.inf) -> str:
    """Check that the load does not rest on times too rare for so many `arrivals`, or too long for those `in_a_run`."""
    servers = float(station.levels.mean())
    spare = max(abs(1 - demand.erlangs / servers), 1 / _HIGHEST_SENSITIVITY)
    sensitivity = max(math.sqrt(min(servers, demand.erlangs)), 1 / spare, 1.0)  # of a typical measure to the load
    drawn = {"service time": demand.service}
    if isinstance(demand.source, Renewal):
        drawn["gap"] = demand.source.gaps
    for name, times in drawn.items():
        share = times.unseen_share(1, arrivals, in_a_run / demand.source.rate)
        if share * sensitivity > ACCURACY:
            return f"{share:.2%} of the mean {name} comes from times too rare or too long for its runs"
    return ""


def drift(second_quarter: Floats, second_half: Floats) -> str:
    """Compare the totals, (run, kind), of two parts of the runs."""
    changes = second_half / 2 - second_quarter
    size = np.abs(changes.mean(axis=0))
    is_clear = size > _CLEAR_DRIFT * changes.std(axis=0, ddof=1) / math.sqrt(len(changes))
    return (
        "the queue was still filling up" if (is_clear & (size > ACCURACY * second_quarter.mean(axis=0))).any() else ""
    )
