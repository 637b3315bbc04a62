"""The fewest servers that reach a service level: one number, or a schedule over a cycle."""

import math
from typing import Any

import numpy as np

from .. import _arrays as arrays
from .. import _limits
from .._arrays import Seed
from ..fitting.progress import Progress
from .demand import Demand
from .fewest_servers import Goal, fewest_servers
from .lean_schedule import fewest_in_each_step
from .schedule import Schedule
from .station import Station


def servers_needed(
    arrivals: Any,
    service: Any,
    wait: float,
    p: float = 0.99,
    *,
    patience: Any = None,
    capacity: int | None = None,
    rng: Seed = 0,
    progress: bool | None = None,
) -> int:
    """Return the fewest servers with which a share `p` of all arrivals start their service within `wait`.

    Where the queue is simulated, every number of servers meets the same customers.

    Parameters
    ----------
    arrivals, service : object
        As for `Queue`: a model or a trace, and the service times.
    wait : float
        The longest acceptable wait, in the unit of time.
    p : float
        The service level to reach. Those who are lost or give up count against it.
    patience, capacity : optional
        As for `Queue`. The capacity counts those in service, and is the same for every number of servers.
    rng : int or numpy.random.Generator
        Seeds the simulation.
    progress : bool, optional
        Whether to show a progress bar. By default it appears on a terminal or in a notebook, after a second.

    Returns
    -------
    int
        The smallest number of servers for which `Queue.service_level(wait)` is at least `p`. Without a patience or a
        capacity, it is also enough to keep the load below 1, even if a trace ends before its line grows long.

    Raises
    ------
    ValueError
        If no number within the capacity and the :ref:`limits <limits>` is enough.

    Warns
    -----
    FitWarning
        If the answer may be off by more than one server and more than 1%.

    Examples
    --------
    >>> from scipy import stats
    >>> import stoclib
    >>> stoclib.servers_needed(arrivals=10.0, service=stats.expon(), wait=0.5, p=0.99)
    15
    """
    goal = _goal(wait, p)
    places = Station.of(1, capacity).capacity
    demand = Demand(arrivals, service, patience, rng)
    with Progress(progress, " candidates") as bar:
        return fewest_servers(demand, goal, places, bar)


def staffing(
    arrivals: Any,
    service: Any,
    wait: float,
    p: float = 0.99,
    *,
    cycle: float,
    step: float,
    patience: Any = None,
    rng: Seed = 0,
    progress: bool | None = None,
) -> Schedule:
    """Return a lean schedule with which a share `p` of the arrivals in every step start their service within `wait`.

    The trace begins at the start of a cycle, and the arrivals of a step are pooled over all its cycles. A model has no
    cycle, so it gets the same servers in every step.

    Parameters
    ----------
    arrivals, service : object
        As for `Queue`: usually a trace of gaps or `Counts` over several cycles, and the service times.
    wait : float
        The longest acceptable wait, in the unit of time.
    p : float
        The service level to reach in each step. Those who give up count against it.
    cycle : float
        The time after which the arrivals' pattern repeats, such as a day or a week.
    step : float
        The time for which a number of servers holds. The cycle must be a whole number of steps.
    patience : optional
        As for `Queue`.
    rng : int or numpy.random.Generator
        Seeds the simulation. Every schedule that is tried meets the same customers.
    progress : bool, optional
        Whether to show a progress bar. By default it appears on a terminal or in a notebook, after a second.

    Returns
    -------
    Schedule
        The servers in each step.

    Raises
    ------
    ValueError
        If the cycle is not a whole number of steps, or the trace is shorter than a cycle.

    Examples
    --------
    >>> import stoclib
    >>> calls = stoclib.Counts([60, 600, 300] * 20, width=3600)  # twenty days of three hours
    >>> schedule = stoclib.staffing(calls, 120.0, wait=20, p=0.8, cycle=3 * 3600, step=3600)
    >>> schedule.servers
    array([ 4, 23, 13])
    """
    goal = _goal(wait, p)
    duration = arrays.positive_number(step, "step")
    ratio = arrays.positive_number(cycle, "cycle") / duration
    if not (math.isfinite(ratio) and math.isclose(ratio, max(round(ratio), 1))):
        raise ValueError(f"cycle must be a whole number of steps, but it is {ratio:.6g} times step")
    steps = arrays.count(round(ratio), "the number of steps in a cycle", 1, _limits.SCHEDULE_STEPS)

    demand = Demand(arrivals, service, patience, rng)
    source = demand.source
    if source.size and source.size / source.rate <= (steps - 1) * duration:
        raise ValueError(
            f"the trace lasts {source.size / source.rate:g}, so it has nothing to say of the end of a cycle of "
            f"{steps * duration:g}: give the cycle in the trace's unit of time, or a longer trace"
        )
    with Progress(progress, " candidates") as bar:
        if steps == 1 or not source.size:
            return Schedule(np.full(steps, fewest_servers(demand, goal, None, bar)), duration)
        return Schedule(fewest_in_each_step(demand, goal, steps, duration, bar), duration)


def _goal(wait: Any, p: Any) -> Goal:
    limit = arrays.floats(wait, "wait", 0)
    arrays.non_negative(limit, "wait")
    share = arrays.floats(p, "p", 0)
    arrays.require((share >= 0) & (share < 1), share, "p", "at least 0, and below 1")
    return Goal(float(limit), float(share))
