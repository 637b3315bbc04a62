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
from . import construction, cut_sets, propagation
from .diagram import Diagram
from .evaluation import Conditionals, DiagramEvaluator
from .expressions import Expression, as_rows, is_random
from .formula import CONSTANT, EVENT, Formula, Gate, listed, nested

MEASURES = ("birnbaum", "criticality", "raw", "rrw")

_ALMOST_SURE = 0.999  # above this probability, differences are computed from the complement, to avoid cancellation
_CHANCES_AT_ONCE = 1 << 22  # bounds the memory of the table of probabilities, by component and time
_MOST_DRAWS = 1_000_000_000  # the kernel counts draws in 32 bits
_NOTHING: Mapping[Any, Any] = MappingProxyType({})


class FaultTree(Immutable):
    """A fault tree of independent components, solved exactly by a binary decision diagram.

    It gives probabilities, importance measures and cut sets, for thousands of components. The function `fault_tree`
    differs: it turns a small tree of phase-type components into one `PhaseType`, the time to the top event.

    Parameters
    ----------
    tree : name or tuple
        A component's name, or a gate: `("and", ...)`, `("or", ...)`, `("atleast", k, ...)`, `("not", x)` or `("xor",
        ...)`. A name may appear any number of times; it is one component.
    components : dict
        For each name, a probability of failure, or a lifetime distribution: a `PhaseType`, or a SciPy distribution or
        random variable. It may also be an :ref:`expression <tree-expressions>` of the time and of random deviates, such
        as `("exponential", ("lognormal-deviate", 2e-5, 3, 0.95), "time")`, or None if it is not known yet.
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
    _at_means: dict[Any, Any]
    _evaluators: dict[Target, DiagramEvaluator]
    _time_unit: str | None = None  # known only for a file that states units

    def __init__(self, tree: Any, components: Mapping[Any, Any], *, max_nodes: int = _limits.TREE_NODES) -> None:
        if not isinstance(components, Mapping):
            raise ValueError(
                f"components must map names to probabilities or lifetime distributions, not {components!r}"
            )
        max_nodes = arrays.count(max_nodes, "max_nodes", 1, _limits.MOST_TREE_NODES)
        checked = parts.all_checked(components)
        formula = Formula.of(tree, checked)
        diagram, order = construction.smallest(formula, max_nodes)
        vars(self).update(tree=nested(formula.gates, formula.gate_names))
        vars(self).update(components=MappingProxyType(checked), max_nodes=max_nodes)
        vars(self).update(nodes=diagram.size, _formula=formula, _order=order, _diagram=diagram, _evaluators={})
        vars(self).update(_variables=[order[variable] for variable in diagram.variables])
        vars(self).update(_at_means=parts.at_means({name: checked[name] for name in formula.events}))

    def __reduce__(self) -> tuple[Any, ...]:
        gates = [tuple(gate) for gate in self._formula.gates]
        return _rebuild, (gates, dict(self.components), self.max_nodes, self._formula.gate_names, self._time_unit)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, FaultTree) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._formula)

    def __repr__(self) -> str:
        gates = sum(gate.operator not in (EVENT, CONSTANT) for gate in self._formula.gates)
        unit = f"; time in {self._time_unit}" if self._time_unit else ""
        return f"<FaultTree of {gates} gates and {len(self._formula.events)} components, in {self.nodes} nodes{unit}>"

    def probability(self, t: ArrayLike | None = None, *, components: Mapping[Any, ArrayLike] | None = None) -> Any:
        """Return the probability of the top event at each time `t`. Random deviates count at their means.

        Parameters
        ----------
        t : float or array_like, optional
            Times, in the unit of the lifetimes. Needed only if the probability of some component depends on the time.
        components : dict, optional
            Other probabilities of failure for some components, by name. Arrays broadcast with each other and with `t`.

        Returns
        -------
        float or ndarray
            In the broadcast shape of `t` and `components`.

        Raises
        ------
        ValueError
            If `t` is needed and missing, or negative, or a component is unknown or has no valid probability.

        Examples
        --------
        >>> import stoclib
        >>> tree = stoclib.FaultTree(("or", "a", ("and", "b", "c")), {"a": 0.01, "b": 0.1, "c": 0.2})
        >>> print(f"{tree.probability():.4f}")
        0.0298
        >>> tree.probability(components={"b": [0, 0.5, 1]}).round(4)
        array([0.01 , 0.109, 0.208])
        """
        given = {name: parts.checked_probabilities(x, name) for name, x in self._known_names(components).items()}
        times = self._times(t, dict.fromkeys(given))
        try:
            shape = np.broadcast_shapes(times.shape, *{failed.shape for failed in given.values()})
        except ValueError:
            shapes = listed(dict.fromkeys(failed.shape for failed in given.values()))
            raise ValueError(f"t and components must broadcast, but have shapes {times.shape} and {shapes}") from None
        given = {name: np.broadcast_to(failed, shape) for name, failed in given.items()}
        found = self._probability(np.broadcast_to(times, shape).ravel(), given=given)
        return scalar_or_array(found.reshape(shape))

    def uncertainty(
        self,
        t: ArrayLike | None = None,
        n: int = 10_000,
        *,
        rng: arrays.Seed = 0,
        components: Mapping[Any, Any] | None = None,
    ) -> Floats:
        """Return random draws of the top event's probability, which show how uncertain the inputs leave it.

        Each draw takes one value of every random deviate, and solves the tree exactly. A parameter that several
        components share is drawn once for all of them.

        Parameters
        ----------
        t : float or array_like, optional
            Times, in the unit of the lifetimes. Needed only if the probability of some component depends on the time.
        n : int
            The number of draws.
        rng : int or numpy.random.Generator, optional
            The seed.
        components : dict, optional
            What is believed about some components, by name, in place of what the tree says. A value is a SciPy
            distribution of the *probability* of failure, an :ref:`expression <tree-expressions>`, a `Bootstrap` of a
            lifetime distribution, a list of equally likely lifetime distributions, `n` probabilities, or one. A
            distribution, bootstrap or list that is given for several names is drawn once for all of them. A
            parameter here is a new one, even if the tree has one of that name.

        Returns
        -------
        ndarray
            Of shape `(n,)`, or `(*t.shape, n)` for an array of times. All times share the draws of the deviates.

        Raises
        ------
        ValueError
            If `t` is needed and missing, or negative, or a component is unknown or has no valid probability.

        Warns
        -----
        FitWarning
            If no component is uncertain, or over 1% of the draws of a component had to be clipped to [0, 1].

        Examples
        --------
        >>> import numpy as np
        >>> from scipy import stats
        >>> import stoclib
        >>> pump = ("exponential", ("parameter", "rate", ("lognormal-deviate", 2e-5, 3, 0.95)), "time")
        >>> tree = stoclib.FaultTree(("or", "valve", ("and", "a", "b")), {"valve": 0.01, "a": pump, "b": pump})
        >>> draws = tree.uncertainty(8760, components={"valve": stats.beta(2, 198)})
        >>> np.quantile(draws, [0.05, 0.5]).round(2)
        array([0.01, 0.03])
        """
        count = arrays.count(n, "n", 1, _MOST_DRAWS)
        given = propagation.uncertain_components(self._known_names(components), count)
        times = self._times(t, given)
        believed = {name: given.get(name, self.components[name]) for name in self._formula.events}
        if not any(is_random(component) or component is None for component in believed.values()):
            warn(
                "no-uncertainty",
                "no component has a random deviate, so all draws are equal: add deviates to the model, or give "
                "distributions in components=",
            )
        found = propagation.top_event(self._evaluator, believed, self._variables, times.ravel(), count, rng)
        return found.reshape(*times.shape, count)

    def importance(self, t: ArrayLike | None = None) -> dict[Any, dict[str, Any]]:
        """Return four measures of how much each component matters.

        Let P be the top event's probability, P1 its probability if the component has failed, and P0 if it works. Then
        "birnbaum" is P1 - P0, "criticality" is P1 - P0 times the component's failure probability over P, "raw" (risk
        achievement worth) is P1 / P, and "rrw" (risk reduction worth) is P / P0. Being a difference, "birnbaum" has
        an absolute error of about P1 times the precision: 1e-16, or 1e-7 in float32.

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
            underflow = ". In float32, a probability below 1e-38 may become 0: use float64"
            warn(
                "undefined-importance",
                "the top event has probability 0 at some of these times, so only 'birnbaum' is defined there"
                + (underflow if target().eps > np.finfo(float).eps else ""),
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
            If no component has a lifetime distribution, a failure may clear the top event, or the probability of a
            component is another function of the time, as with repairs.

        Examples
        --------
        >>> from scipy import stats
        >>> import stoclib
        >>> tree = stoclib.FaultTree(("and", "a", "b"), {"a": stats.expon(), "b": stats.expon()})
        >>> print(f"{tree.mean():.4f}")
        1.5000
        """
        if not self._lifetimes:
            if None not in self._at_means.values() and self.probability() == 0:
                return np.inf
            raise ValueError("no component of the tree has a lifetime distribution, so the top event has no time")
        if others := self._unavailabilities:
            raise ValueError(
                f"the probability of {listed(others)} is not that of a lifetime distribution (as with repairs, tests "
                "and common causes), so the top event has no mean time"
            )
        if negated := [name for name in self._formula.negated_events() if name in self._lifetimes]:
            raise ValueError(
                f"the tree is not coherent: a failure of {listed(sorted(negated, key=str))} may undo the top event, so "
                "its probability over time is not that of a time to failure"
            )
        return parts.mean_lifetime(lambda times: self._probability(times, True), list(self._lifetimes.values()))

    @property
    def _lifetimes(self) -> dict[Any, Any]:
        """The components that depend on the time, by name: lifetime distributions, and `_unavailabilities`."""
        return {name: component for name, component in self._at_means.items() if parts.depends_on_time(component)}

    @property
    def _unavailabilities(self) -> list[Any]:
        """The names of the components that depend on the time, but have no lifetime distribution."""
        return [name for name, component in self._at_means.items() if isinstance(component, parts.Unavailability)]

    @property
    def _has_expressions(self) -> bool:
        """Whether some component is an expression or is unknown, which version 2 of the saved format cannot hold."""
        return any(isinstance(component, Expression | None) for component in self.components.values())

    @property
    def _evaluator(self) -> DiagramEvaluator:
        if target() not in self._evaluators:
            self._evaluators[target()] = DiagramEvaluator(target(), self._diagram)
        return self._evaluators[target()]

    def _timed_in(self, unit: str | None) -> "FaultTree":
        """Note the unit of time of a tree that has just been built, for its outputs, and return the tree."""
        if unit not in (None, "hours", "years"):
            raise ValueError(f"the unit of time must be 'hours' or 'years', not {unit!r}")
        vars(self).update(_time_unit=unit)
        return self

    def _key(self) -> tuple[Any, ...]:
        rows, numbers = as_rows(self.components[name] for name in sorted(self.components, key=repr))
        components = {
            name: [numbers[component]] if isinstance(component, Expression) else distribution_key(component)
            for name, component in self.components.items()
        }
        return self._formula, components, [list(map(distribution_key, row)) for row in rows]

    def _known_names(self, components: Mapping[Any, Any] | None) -> Mapping[Any, Any]:
        """Return the argument `components` of a method, after checking its names."""
        if components is None:
            return {}
        if not isinstance(components, Mapping):
            raise ValueError(f"components must be a dict, by the components' names, not a {type(components).__name__}")
        if unknown := [name for name in components if name not in self.components]:
            raise ValueError(f"the tree has no component {listed(unknown)}; it has {listed(self.components)}")
        return components

    def _times(self, t: ArrayLike | None, replaced: Mapping[Any, Any] = _NOTHING) -> Floats:
        if t is None:
            used = {name: replaced.get(name, component) for name, component in self._at_means.items()}
            if names := [name for name, component in used.items() if parts.depends_on_time(component)]:
                raise ValueError(f"give a time t: the probability of {listed(names)} depends on it")
        times = arrays.floats(0.0 if t is None else t, "t")
        arrays.require(~(times < 0), times, "t", "non-negative")
        return times

    def _chances(self, times: Floats, given: Mapping[Any, Floats] = _NOTHING) -> Floats:
        """Return the table of (variable, 2, time). Some variables may be `given`: their probability at each time."""
        variables = {name: 0.0 if name in given else self._at_means[name] for name in self._variables}
        times = np.where(np.isnan(times), 0.0, times)
        if not given:
            return parts.chances(variables, times)
        distinct, places = np.unique(times, return_inverse=True)  # broadcasting repeats the times
        table = parts.chances(variables, distinct).take(places, axis=-1)
        for row, name in zip(table, variables, strict=True):
            if name in given:
                row[0], row[1] = 1 - given[name], given[name]
        return table

    def _probability(self, times: Floats, complement: bool = False, given: Mapping[Any, Floats] = _NOTHING) -> Floats:
        found = np.empty(times.size)
        length = max(_CHANCES_AT_ONCE // (1 + len(self._variables)), 1)
        for first in range(0, times.size, length):
            part = slice(first, first + length)
            chances = self._chances(times[part], {name: failed.flat[part] for name, failed in given.items()})
            found[part] = self._evaluator.probability(chances, complement)
        return np.where(np.isnan(times), np.nan, np.minimum(found, 1.0))

    def _conditionals(self, chances: Floats) -> Conditionals:
        found = self._evaluator.conditionals(chances)
        is_almost_sure = found.probability > _ALMOST_SURE
        if is_almost_sure.any():
            of_complement = self._evaluator.conditionals(chances[..., is_almost_sure], complement=True)
            found.difference[:, is_almost_sure] = -of_complement.difference
        return found


def _rebuild(
    gates: list[Any], components: dict[Any, Any], max_nodes: int, gate_names: Any = None, time_unit: str | None = None
) -> FaultTree:
    tree = nested([Gate(*gate) for gate in gates], gate_names)
    return FaultTree(tree, components, max_nodes=max_nodes)._timed_in(time_unit)
