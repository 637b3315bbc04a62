"""The fault tree."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _arrays as arrays
from .. import _limits
from .._arrays import Floats, scalar_or_array
from .._model import Immutable, law_key
from ..fitting.checks import warn
from ..runtime import Target, target
from . import building, cut_sets
from . import components as parts
from .diagram import Diagram
from .evaluation import Conditionals, Evaluator
from .formula import CONSTANT, EVENT, Formula, Gate, listed, nested

MEASURES = ("birnbaum", "criticality", "raw", "rrw")

_ALMOST_SURE = 0.999  # beyond it, differences of probabilities are taken from those of the complement
_CHANCES_AT_ONCE = 1 << 22


class FaultTree(Immutable):
    """A fault tree of independent components, solved exactly by a binary decision diagram."""

    tree: Any
    components: Mapping[Any, Any]
    max_nodes: int
    nodes: int
    _formula: Formula
    _order: list[Any]
    _diagram: Diagram
    _variables: list[Any]
    _evaluators: dict[Target, Evaluator]

    def __init__(self, tree: Any, components: Mapping[Any, Any], *, max_nodes: int = _limits.TREE_NODES) -> None:
        if not isinstance(components, Mapping):
            raise ValueError(f"components must map names to probabilities or lifetime laws, not {components!r}")
        max_nodes = arrays.count(max_nodes, "max_nodes", 1, _limits.MOST_TREE_NODES)
        checked = {name: parts.checked(component, name) for name, component in components.items()}
        formula = Formula.of(tree, checked)
        function, order = building.smallest(formula, max_nodes)
        diagram = Diagram.of(function)
        vars(self).update(tree=nested(formula.gates), components=MappingProxyType(checked), max_nodes=max_nodes)
        vars(self).update(nodes=diagram.size, _formula=formula, _order=order, _diagram=diagram, _evaluators={})
        vars(self).update(_variables=[order[variable] for variable in diagram.variables])

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuild, ([tuple(gate) for gate in self._formula.gates], dict(self.components), self.max_nodes)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, FaultTree) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._formula)

    def __repr__(self) -> str:
        gates = sum(gate.operator not in (EVENT, CONSTANT) for gate in self._formula.gates)
        return f"<FaultTree of {gates} gates and {len(self._formula.events)} components, in {self.nodes} nodes>"

    def probability(self, t: ArrayLike | None = None) -> Any:
        """Return the probability of the top event at each time `t`."""
        times = self._times(t)
        return scalar_or_array(self._probability(times.ravel()).reshape(times.shape))

    def importance(self, t: ArrayLike | None = None) -> dict[Any, dict[str, Any]]:
        """Return four measures of how much each component matters, at each time `t`."""
        times = self._times(t)
        chances = self._chances(times.ravel())
        found = self._conditionals(chances)
        found.probability[np.isnan(times.ravel())] = np.nan
        if (found.probability == 0).any():
            warn("the top event has probability 0 at some of these times, so only 'birnbaum' is defined there")

        # A last row stands for the components that have no effect.
        nothing = np.where(np.isnan(found.probability), np.nan, 0.0)
        birnbaum = np.vstack([found.difference, nothing]) + nothing
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            criticality = birnbaum * np.vstack([chances[:, 1], nothing]) / found.probability
            raw = np.vstack([found.if_true, found.probability]) / found.probability
            rrw = found.probability / np.vstack([found.if_false, found.probability])
        table = np.stack([birnbaum, criticality, raw, rrw], axis=1).reshape(len(birnbaum), len(MEASURES), *times.shape)
        rows = {name: row for row, name in enumerate(self._variables)}
        return {name: dict(zip(MEASURES, table[rows.get(name, -1)].copy(), strict=True)) for name in self.components}

    def cut_sets(self, max_order: int | None = None) -> list[frozenset[Any]]:
        """Return the least sets of components whose failure, with all others working, gives the top event."""
        order = len(self._order) if max_order is None else arrays.count(max_order, "max_order", 0)
        try:
            found = cut_sets.minimal(building.rebuilt(self._formula, self._order, self.max_nodes), order)
        except MemoryError:
            raise ValueError(
                f"these cut sets need over {self.max_nodes:,} nodes, the limit: lower max_order, or raise max_nodes"
            ) from None
        places = {name: place for place, name in enumerate(self.components)}
        sets = [frozenset(self._order[variable] for variable in variables) for variables in found]
        return sorted(sets, key=lambda names: (len(names), sorted(map(places.__getitem__, names))))

    def mean(self) -> float:
        """Return the mean time to the top event, with no repair; infinite if it may never happen."""
        if not self._laws:
            raise ValueError("no component of the tree has a lifetime law, so the top event has no time")
        if negated := [name for name in self._formula.negated_events() if name in self._laws]:
            raise ValueError(
                f"the tree is not coherent: a failure of {listed(sorted(negated, key=str))} may undo the top event, so "
                "its probability over time is not that of a time to failure"
            )
        return parts.mean_life(lambda times: self._probability(times, True), list(self._laws.values()))

    @property
    def _laws(self) -> dict[Any, Any]:
        return {name: self.components[name] for name in self._formula.events if parts.is_law(self.components[name])}

    @property
    def _evaluator(self) -> Evaluator:
        if target() not in self._evaluators:
            self._evaluators[target()] = Evaluator(target(), self._diagram)
        return self._evaluators[target()]

    def _key(self) -> tuple[Any, ...]:
        return self._formula, {name: law_key(component) for name, component in self.components.items()}

    def _times(self, t: ArrayLike | None) -> Floats:
        if t is None and self._laws:
            raise ValueError(f"give a time t: the probability of {listed(self._laws)} depends on it")
        times = arrays.floats(0.0 if t is None else t, "t")
        arrays.require(~(times < 0), times, "t", "non-negative")
        return times

    def _chances(self, times: Floats) -> Floats:
        return parts.chances([self.components[name] for name in self._variables], np.where(np.isnan(times), 0.0, times))

    def _probability(self, times: Floats, of_the_complement: bool = False) -> Floats:
        found = np.empty(times.size)
        length = max(_CHANCES_AT_ONCE // (1 + len(self._variables)), 1)
        for first in range(0, times.size, length):
            part = slice(first, first + length)
            found[part] = self._evaluator.probability(self._chances(times[part]), of_the_complement)
        return np.where(np.isnan(times), np.nan, np.minimum(found, 1.0))

    def _conditionals(self, chances: Floats) -> Conditionals:
        found = self._evaluator.conditionals(chances)
        is_almost_sure = found.probability > _ALMOST_SURE
        if is_almost_sure.any():
            of_complement = self._evaluator.conditionals(chances[..., is_almost_sure], of_the_complement=True)
            found.difference[:, is_almost_sure] = -of_complement.difference
        return found


def _rebuild(gates: list[Any], components: dict[Any, Any], max_nodes: int) -> FaultTree:
    return FaultTree(nested([Gate(*gate) for gate in gates]), components, max_nodes=max_nodes)
