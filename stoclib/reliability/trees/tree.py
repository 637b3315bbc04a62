"""The fault tree."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ... import _arrays as arrays
from ... import _limits
from ..._arrays import Floats, scalar_or_array
from ..._model import Immutable, distribution_key
from ...fitting.messages import warn
from ...runtime import Target, target
from . import components as parts
from . import construction, cut_sets
from .diagram import Diagram
from .evaluation import Conditionals, DiagramEvaluator
from .formula import CONSTANT, EVENT, Formula, Gate, listed, nested

MEASURES = ("birnbaum", "criticality", "raw", "rrw")

_ALMOST_SURE = 0.999  # above this probability, differences are computed from the complement, to avoid cancellation
_CHANCES_AT_ONCE = 1 << 22  # bounds the memory of the table of probabilities, by component and time


class FaultTree(Immutable):
    """A fault tree of independent components, solved exactly by a binary decision diagram.

    Parameters
    ----------
    tree : name or tuple
        A component's name, or a gate: `("and", ...)`, `("or", ...)`, `("atleast", k, ...)`, `("not", x)` or `("xor",
        ...)`. A name may appear any number of times; it is one component.
    components : dict
        For each name, a probability of failure, a `PhaseType` or a frozen SciPy distribution.
    max_nodes : int
        The maximum number of nodes that building the diagram may use.

    Attributes
    ----------
    nodes : int
        The size of the diagram.

    Raises
    ------
    ValueError
        If a name or a gate is unknown, a component is none of those, or the diagram needs too many nodes.

    Examples
    --------
    >>> from scipy import stats
    >>> import stoclib
    >>> pumps = {name: stats.weibull_min(1.5, scale=40_000) for name in "abc"}
    >>> tree = stoclib.FaultTree(("or", "valve", ("atleast", 2, "a", "b", "c")), {"valve": 1e-4, **pumps})
    >>> print(f"{tree.probability(8760):.4f}")
    0.0267
    """

    tree: Any
    components: Mapping[Any, Any]
    max_nodes: int
    nodes: int
    _formula: Formula
    _order: list[Any]
    _diagram: Diagram
    _variables: list[Any]
    _evaluators: dict[Target, DiagramEvaluator]

    def __init__(self, tree: Any, components: Mapping[Any, Any], *, max_nodes: int = _limits.TREE_NODES) -> None:
        if not isinstance(components, Mapping):
            raise ValueError(
                f"components must map names to probabilities or lifetime distributions, not {components!r}"
            )
        max_nodes = arrays.count(max_nodes, "max_nodes", 1, _limits.MOST_TREE_NODES)
        checked = {name: parts.checked(component, name) for name, component in components.items()}
        formula = Formula.of(tree, checked)
        function, order = construction.smallest(formula, max_nodes)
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
        """Return the probability of the top event at each time `t`.

        Parameters
        ----------
        t : float or array_like, optional
            Times, in the unit of the lifetimes. Needed only if some component has a lifetime distribution.

        Returns
        -------
        float or ndarray
            In the shape of `t`.

        Raises
        ------
        ValueError
            If `t` is needed and missing, or negative.

        Examples
        --------
        >>> import stoclib
        >>> tree = stoclib.FaultTree(("or", "a", ("and", "b", "c")), {"a": 0.01, "b": 0.1, "c": 0.2})
        >>> print(f"{tree.probability():.4f}")
        0.0298
        """
        times = self._times(t)
        return scalar_or_array(self._probability(times.ravel()).reshape(times.shape))

    def importance(self, t: ArrayLike | None = None) -> dict[Any, dict[str, Any]]:
        """Return four measures of how much each component matters.

        Let P be the top event's probability, P1 its probability if the component has failed, and P0 if it works. Then
        "birnbaum" is P1 - P0, "criticality" is P1 - P0 times the component's failure probability over P, "raw" (risk
        achievement worth) is P1 / P, and "rrw" (risk reduction worth) is P / P0.

        Parameters
        ----------
        t : float or array_like, optional
            Times, in the unit of the lifetimes. Needed only if some component has a lifetime distribution.

        Returns
        -------
        dict
            For each component, a dict of the four measures, each in the shape of `t`.

        Raises
        ------
        ValueError
            If `t` is needed and missing, or negative.

        Warns
        -----
        FitWarning
            If P is 0, where only "birnbaum" is defined.

        Examples
        --------
        >>> import stoclib
        >>> tree = stoclib.FaultTree(("or", "a", ("and", "b", "c")), {"a": 0.01, "b": 0.1, "c": 0.2})
        >>> print("{birnbaum:.3f} {criticality:.3f} {raw:.3f} {rrw:.3f}".format(**tree.importance()["b"]))
        0.198 0.664 6.980 2.980
        """
        times = self._times(t)
        chances = self._chances(times.ravel())
        found = self._conditionals(chances)
        found.probability[np.isnan(times.ravel())] = np.nan
        if (found.probability == 0).any():
            warn(
                "undefined-importance",
                "the top event has probability 0 at some of these times, so only 'birnbaum' is defined there",
            )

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
        """Return the minimal cut sets.

        A cut set is a set of components whose failure, with all others working, causes the top event.

        Parameters
        ----------
        max_order : int, optional
            The maximum number of components in a set.

        Returns
        -------
        list of frozenset
            The minimal cut sets, smallest first.

        Raises
        ------
        ValueError
            If there are over a million.

        Examples
        --------
        >>> import stoclib
        >>> tree = stoclib.FaultTree(("or", "a", ("and", "b", "c")), {"a": 0.01, "b": 0.1, "c": 0.2})
        >>> [sorted(names) for names in tree.cut_sets(2)]
        [['a'], ['b', 'c']]
        """
        order = len(self._order) if max_order is None else arrays.count(max_order, "max_order", 0)
        try:
            # The diagram is built again, so that the whole node budget is available for the cut sets.
            found = cut_sets.minimal(construction.built(self._formula, self._order, self.max_nodes), order)
        except MemoryError:
            raise ValueError(
                f"these cut sets need over {self.max_nodes:,} nodes, the limit: lower max_order, or raise max_nodes"
            ) from None
        places = {name: place for place, name in enumerate(self.components)}
        sets = [frozenset(self._order[variable] for variable in variables) for variables in found]
        return sorted(sets, key=lambda names: (len(names), sorted(map(places.__getitem__, names))))

    def mean(self) -> float:
        """Return the mean time to the top event, with no repair; infinite if it may never happen.

        Returns
        -------
        float
            In the unit of the lifetimes.

        Raises
        ------
        ValueError
            If no component has a lifetime distribution, or a failure may clear the top event.

        Examples
        --------
        >>> from scipy import stats
        >>> import stoclib
        >>> tree = stoclib.FaultTree(("and", "a", "b"), {"a": stats.expon(), "b": stats.expon()})
        >>> print(f"{tree.mean():.4f}")
        1.5000
        """
        if not self._lifetimes:
            raise ValueError("no component of the tree has a lifetime distribution, so the top event has no time")
        if negated := [name for name in self._formula.negated_events() if name in self._lifetimes]:
            raise ValueError(
                f"the tree is not coherent: a failure of {listed(sorted(negated, key=str))} may undo the top event, so "
                "its probability over time is not that of a time to failure"
            )
        return parts.mean_lifetime(lambda times: self._probability(times, True), list(self._lifetimes.values()))

    @property
    def _lifetimes(self) -> dict[Any, Any]:
        """The lifetime distributions of the components that have one, by name."""
        used = {name: self.components[name] for name in self._formula.events}
        return {name: component for name, component in used.items() if parts.has_lifetime(component)}

    @property
    def _evaluator(self) -> DiagramEvaluator:
        if target() not in self._evaluators:
            self._evaluators[target()] = DiagramEvaluator(target(), self._diagram)
        return self._evaluators[target()]

    def _key(self) -> tuple[Any, ...]:
        return self._formula, {name: distribution_key(component) for name, component in self.components.items()}

    def _times(self, t: ArrayLike | None) -> Floats:
        if t is None and self._lifetimes:
            raise ValueError(f"give a time t: the probability of {listed(self._lifetimes)} depends on it")
        times = arrays.floats(0.0 if t is None else t, "t")
        arrays.require(~(times < 0), times, "t", "non-negative")
        return times

    def _chances(self, times: Floats) -> Floats:
        return parts.chances([self.components[name] for name in self._variables], np.where(np.isnan(times), 0.0, times))

    def _probability(self, times: Floats, complement: bool = False) -> Floats:
        found = np.empty(times.size)
        length = max(_CHANCES_AT_ONCE // (1 + len(self._variables)), 1)
        for first in range(0, times.size, length):
            part = slice(first, first + length)
            found[part] = self._evaluator.probability(self._chances(times[part]), complement)
        return np.where(np.isnan(times), np.nan, np.minimum(found, 1.0))

    def _conditionals(self, chances: Floats) -> Conditionals:
        found = self._evaluator.conditionals(chances)
        is_almost_sure = found.probability > _ALMOST_SURE
        if is_almost_sure.any():
            of_complement = self._evaluator.conditionals(chances[..., is_almost_sure], complement=True)
            found.difference[:, is_almost_sure] = -of_complement.difference
        return found


def _rebuild(gates: list[Any], components: dict[Any, Any], max_nodes: int) -> FaultTree:
    return FaultTree(nested([Gate(*gate) for gate in gates]), components, max_nodes=max_nodes)
