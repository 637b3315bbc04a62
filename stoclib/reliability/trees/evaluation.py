"""Evaluate a diagram at many times: the host half of `cl/reliability/diagram.cl`."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import Floats
from ...runtime import Field, Record, Target, plan
from .diagram import TERMINALS, Diagram
from .draws import DrawnChances

NODE = Record("Node", Field("low", "int"), Field("high", "int"), Field("low_level", "int"), Field("high_level", "int"))
EDGE = Record("Edge", Field("parent", "int"), Field("row", "int", "the row of its probability in `chances`"))
LEVELS_PER_GROUP = 32

_RESULTS = 3  # the rows of results for each level: IF_FALSE, IF_TRUE and DIFFERENCE
_NANOSECONDS_PER_NODE = 2.0  # in each direction, for one time
_LOOPS_PER_NODE = 4


class Conditionals(NamedTuple):
    """The `probability` at each time, and three arrays of shape (variable, time).

    They are the probability given that the variable is false, given that it is true, and the difference.
    """

    probability: Floats
    if_false: Floats
    if_true: Floats
    difference: Floats


class DiagramEvaluator:
    """A diagram on a device.

    Its methods take `chances` of shape (variable, 2, time): the probabilities that each variable is false, and true.
    """

    def __init__(self, target: Target, diagram: Diagram) -> None:
        self._target = target
        self._diagram = diagram
        self._levels = len(diagram.variables) + 1
        low_levels = diagram.levels[diagram.lows]
        high_levels = diagram.levels[diagram.highs]
        nodes = NODE.rows(
            diagram.size, low=diagram.lows, high=diagram.highs, low_level=low_levels, high_level=high_levels
        )
        self._nodes = target.upload(nodes, np.int32, "nodes")
        self._firsts = target.upload(np.searchsorted(diagram.levels, np.arange(self._levels + 1)), np.int32, "firsts")

    def probability(self, chances: Floats, complement: bool = False) -> Floats:
        """Return the function's probability at each time, or that of its `complement`, without cancellation."""
        return np.asarray(self._run(chances, complement, has_conditionals=False)[0])

    def drawn_probability(self, drawn: DrawnChances, count: int) -> Floats:
        """Return the function's probability for each of `count` draws, whose `chances` never leave the device."""
        return np.asarray(self._launch(drawn.table, drawn.cost, count, has_conditionals=False)[0])

    def conditionals(self, chances: Floats, complement: bool = False) -> Conditionals:
        """Return the probability, and the conditional probabilities given each variable."""
        rows = self._run(chances, complement, has_conditionals=True)
        by_level = rows.reshape(self._levels, _RESULTS, chances.shape[-1])
        return Conditionals(rows[0], *by_level[1:].swapaxes(0, 1))

    @cached_property
    def _edges(self) -> dict[str, Any]:
        """The kernel arguments that list the edges into each non-terminal node."""
        diagram = self._diagram
        children = np.column_stack([diagram.lows, diagram.highs]).ravel()
        inner = np.flatnonzero(children >= len(TERMINALS))
        inner = inner[np.argsort(children[inner])]
        parents, is_high = np.divmod(inner, 2)
        edges = EDGE.rows(inner.size, parent=parents, row=2 * diagram.levels[parents] + is_high)
        firsts = np.append(0, np.cumsum(np.bincount(children[inner], minlength=diagram.size)))
        upload = self._target.upload
        return {"first_edges": upload(firsts, np.int32, "first edges"), "edges": upload(edges, np.int32, "edges")}

    def _run(self, chances: Floats, complement: bool, has_conditionals: bool) -> Floats:
        count = chances.shape[-1]
        ends = np.array([1.0, 0.0] if complement else [0.0, 1.0])
        rows = np.concatenate([np.tile(ends[:, None], count), chances.reshape(2 * len(chances), count)])

        def table(first: int, columns: int) -> Floats:
            return rows.take(np.arange(first, first + columns), axis=1, mode="clip")

        return self._launch(table, plan.Cost(reals=len(rows)), count, has_conditionals)

    def _launch(
        self, table: Callable[[int, int], Any], table_cost: plan.Cost, count: int, has_conditionals: bool
    ) -> Floats:
        """Evaluate `count` columns of chances. `table(first, columns)` gives some of them, as (level, 2, column)."""
        device = self._target
        team = plan.team(device, useful_members=128)
        cost = self._cost(team, has_conditionals)
        cost = cost._replace(nanoseconds=cost.nanoseconds + table_cost.nanoseconds)
        kernel = device.kernel("reliability/diagram", "diagram", **team.options)
        edges = self._edges if has_conditionals else {"first_edges": None, "edges": None}

        results = np.empty((self._levels * _RESULTS if has_conditionals else 1, count))
        rows = max(len(results), table_cost.reals)
        first = 0
        while first < count:
            lanes = plan.lanes(device, count - first, cost, rows, 1, team, "this tree", is_interleaved=False)
            on_device = device.empty(len(results) * lanes.count)
            kernel.launch(
                lanes.grid,
                time_count=lanes.count,
                workers=lanes.workers,
                scratch_size=cost.reals,
                levels=self._levels,
                root=self._diagram.root,
                firsts=self._firsts,
                nodes=self._nodes,
                chances=table(first, lanes.count),
                scratch=device.empty(lanes.scratch),
                results=on_device,
                **edges,
            )
            found = device.download(on_device, (len(results), lanes.count), "results")
            results[:, first : first + lanes.count] = found[:, : count - first]
            first += lanes.count
        return results

    def _cost(self, team: plan.Team, has_conditionals: bool) -> plan.Cost:
        size = self._diagram.size
        if not has_conditionals:
            return plan.Cost(size * _NANOSECONDS_PER_NODE, size, size / team.members + self._levels)
        flow_work = self._levels * (self._levels / LEVELS_PER_GROUP + LEVELS_PER_GROUP + _RESULTS * team.members)
        reals = 2 * size + 2 * self._levels * team.members
        loops = _LOOPS_PER_NODE * size / team.members + flow_work
        return plan.Cost(2 * size * _NANOSECONDS_PER_NODE + flow_work, reals, loops)
