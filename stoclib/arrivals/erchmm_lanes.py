"""ER-CHMMs for the engine that iterates in a kernel: the host half of `cl/arrivals/branches.cl`."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from .._arrays import Floats
from ..fitting.em.graphs import Graph
from ..fitting.em.lanes import LaneForm, LaneLayout
from ..hmm.dwell_lanes import can_read, lane_data
from ..hmm.events import Events
from ..numerics.exponentials import NO_LOG
from ..runtime import Target, plan
from .erchmm_space import Orders

_NANOSECONDS_PER_BRANCH = 5.0  # of an event


def forms(events: Events, order_sets: Sequence[Orders]) -> list[LaneForm] | None:
    """Return the form of each set of orders, or None if the kernel cannot take these data or these models."""
    if not can_read(events) or max(map(len, order_sets)) > 10:
        return None
    times = np.concatenate(events.times, dtype=float) / events.unit
    logs = np.log(times, out=np.full(times.size, NO_LOG), where=times > 0)
    data = lane_data(events, times, np.zeros(times.size, int), logs)
    return [LaneForm(_layout(orders), data, -events.size * math.log(events.unit)) for orders in order_sets]


@lru_cache(maxsize=64)
def _layout(orders: Orders) -> LaneLayout:
    size = len(orders)
    moves, initial, rates = np.split(np.eye(size * (size + 2)), [size * size, size * (size + 1)])
    constants = np.zeros(size * (size + 4))
    constants[2 * size : 4 * size] = [*orders, *map(math.lgamma, orders)]

    def cost(_: Target, table: Floats) -> plan.Cost:
        rows = len(table)
        return plan.Cost(rows * size * _NANOSECONDS_PER_BRANCH, reals=size * (size + rows), loops=2 * (rows + size**2))

    return LaneLayout(
        template="hmm/traces",
        options={"graph": Graph((0,) * size), "family": "arrivals/erlang"},
        constants=constants,
        encoding=np.vstack([initial, rates, 0 * rates, 0 * rates, moves]),
        counting=np.vstack([initial, 0 * rates, rates, moves]).T,
        exposing=np.vstack([0 * initial, rates, 0 * rates, 0 * moves]).T,
        distributions=np.append(np.arange(size + 1).repeat(size), np.full(size, -1)),
        padding=np.array([1.0, 0.0, 0.0]),
        cost=cost,
        has_powers=False,
    )
