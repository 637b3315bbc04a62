"""Evaluate a diagram at many times: the host half of `cl/reliability/diagram.cl`."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import Floats
from ...runtime import Field, Record, Target, plan
from .diagram import TERMINALS, Diagram

NODE = Record("Node", Field("low", "int"), Field("high", "int"), Field("low_level", "int"), Field("high_level", "int"))
EDGE = Record("Edge", Field("parent", "int"), Field("row", "int", "of its chance"))
LEVELS_PER_GROUP = 32

_RESULTS = 3  # for each level
_USEFUL_MEMBERS = 128
_NANOSECONDS_PER_NODE = 2.0  # in each direction, for one time
_LOOPS_PER_NODE = 4


class Conditionals(NamedTuple):
    """The `probability` at each time, and then (variable, time): given that it is false, true, and the difference."""

    probability: Floats
    if_false: Floats
    if_true: Floats
    difference: Floats


class DiagramEvaluator:
    """A diagram on a device. Its methods take `chances` as (variable, 2, time): that each is false, and true."""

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

    def probability(self, chances: Floats, of_the_complement: bool = False) -> Floats:
        """Return that of the function at each time, or that of its complement, which then has all its digits."""
        return np.asarray(self._run(chances, of_the_complement, goes_down=False)[0])

    def conditionals(self, chances: Floats, of_the_complement: bool = False) -> Conditionals:
        """Return what each variable does to it."""
        rows = self._run(chances, of_the_complement, goes_down=True)
        by_level = rows.reshape(self._levels, _RESULTS, chances.shape[-1])
        return Conditionals(rows[0], *by_level[1:].swapaxes(0, 1))

    @cached_property
    def _edges(self) -> dict[str, Any]:
        """The edges into each node but the terminals."""
        diagram = self._diagram
        children = np.column_stack([diagram.lows, diagram.highs]).ravel()
        inner = np.flatnonzero(children >= len(TERMINALS))
        inner = inner[np.argsort(children[inner])]
        parents, is_high = np.divmod(inner, 2)
        edges = EDGE.rows(inner.size, parent=parents, row=2 * diagram.levels[parents] + is_high)
        firsts = np.append(0, np.cumsum(np.bincount(children[inner], minlength=diagram.size)))
        upload = self._target.upload
        return {"first_edges": upload(firsts, np.int32, "first edges"), "edges": upload(edges, np.int32, "edges")}

    def _run(self, chances: Floats, of_the_complement: bool, goes_down: bool) -> Floats:
        device = self._target
        count = chances.shape[-1]
        ends = np.array([1.0, 0.0] if of_the_complement else [0.0, 1.0])
        rows = np.concatenate([np.tile(ends[:, None], count), chances.reshape(2 * len(chances), count)])
        team = plan.team(device, _USEFUL_MEMBERS)
        cost = self._cost(team, goes_down)
        kernel = device.kernel("reliability/diagram", "diagram", **team.options)
        edges = self._edges if goes_down else {"first_edges": None, "edges": None}

        results = np.empty((self._levels * _RESULTS if goes_down else 1, count))
        first = 0
        while first < count:
            lanes = plan.lanes(device, count - first, cost, self._levels * _RESULTS, 1, team, "this tree")
            on_device = device.empty(len(results) * lanes.count)
            kernel.launch(
                lanes.grid,
                time_count=lanes.count,
                workers=lanes.workers,
                room_size=cost.reals,
                levels=self._levels,
                root=self._diagram.root,
                firsts=self._firsts,
                nodes=self._nodes,
                chances=rows.take(np.arange(first, first + lanes.count), axis=1, mode="clip"),
                scratch=device.empty(lanes.scratch),
                results=on_device,
                **edges,
            )
            found = device.download(on_device, (len(results), lanes.count), "results")
            results[:, first : first + lanes.count] = found[:, : count - first]
            first += lanes.count
        return results

    def _cost(self, team: plan.Team, goes_down: bool) -> plan.Cost:
        size = self._diagram.size
        if not goes_down:
            return plan.Cost(size * _NANOSECONDS_PER_NODE, size, size / team.members + self._levels)
        of_flows = self._levels * (self._levels / LEVELS_PER_GROUP + LEVELS_PER_GROUP + _RESULTS * team.members)
        reals = 2 * size + 2 * self._levels * team.members
        return plan.Cost(
            2 * size * _NANOSECONDS_PER_NODE + of_flows, reals, _LOOPS_PER_NODE * size / team.members + of_flows
        )
