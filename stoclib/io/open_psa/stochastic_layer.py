"""Read expressions: the probabilities of basic events, and the parameters that they use."""

import itertools
import math

from ...reliability.trees.components import as_probability
from ...reliability.trees.expressions import TIME, Term, applied, is_random, value_of
from ...reliability.trees.operations import OPERATORS
from ..xml_elements import Element
from .definitions import Definition, Definitions, Scope
from .syntax import assume, check_empty, children, number, only_child, truth
from .time_units import OTHER_UNITS, TIME_UNITS, UnitSurvey, unit_name

_PAIRS = {"switch": "case", "histogram": "bin"}  # the element that holds each pair of an operator's arguments
_NOT_SUPPORTED = {
    "extern-function": "is not supported: reading a model never runs its code",
    **dict.fromkeys(("test-initiating-event", "test-functional-event"), "is not supported: it needs an event tree"),
}


class ExpressionReader:
    """Reads each parameter once, so that the components that use it share its deviates.

    The methods take the `hours` in the unit of time that the result should have. Inside an element that states a unit,
    that unit applies: so a plain number there has that unit, and no value is converted twice.
    """

    def __init__(self, definitions: Definitions) -> None:
        self._parameters = definitions.parameters
        self._survey = UnitSurvey(definitions)
        self._model_hours = self._survey.hours_per_unit()
        self._known: dict[Definition, dict[float | None, Term]] = {}
        self._unfinished: set[Definition] = set()
        self._unknown_units: set[str] = set()

    def probability(self, holder: Element, scope: Scope) -> Term:
        """Return the one expression in `holder`, which must be a probability."""
        term = self._term(only_child(holder), scope, self._model_hours)
        try:
            return as_probability(term)
        except ValueError as error:
            holder.refuse(str(error))

    def _term(self, element: Element, scope: Scope, hours: float) -> Term:
        """Return the value of an expression, or of a parameter's definition."""
        name = unit_name(element)
        if name not in TIME_UNITS and name not in OTHER_UNITS and name not in self._unknown_units:
            self._unknown_units.add(name)
            assume(element, f"has the unit {name!r}, which is not converted: use one of {', '.join(TIME_UNITS)}")
        match element.tag:
            case "system-mission-time":
                check_empty(element)
                return _scaled(TIME, self._model_hours / hours)
            case "parameter":
                return self._parameter(element, scope, hours)
        unit = TIME_UNITS.get(name)
        if unit is None:
            return self._unconverted(element, scope, hours)
        return _scaled(self._unconverted(element, scope, unit.hours), unit.factor(hours))

    def _unconverted(self, element: Element, scope: Scope, hours: float) -> Term:
        match element.tag:
            case "float" | "int":
                return number(element)
            case "bool" | "constant":
                return float(truth(element))
            case "define-parameter":
                return self._term(only_child(element), scope, hours)
        if element.tag not in OPERATORS:
            element.refuse(_NOT_SUPPORTED.get(element.tag, "is not an expression of the Open-PSA format"))
        operands = _operands(element)
        terms = [self._term(operand, scope, hours) for operand in operands]
        if element.tag in ("mul", "div"):
            self._check_not_converted_by_hand(element, dict(zip(operands, terms, strict=True)), scope, hours)
        try:
            return _histogram(element, terms) if element.tag == "histogram" else applied(element.tag, *terms)
        except ValueError as error:
            element.refuse(str(error))

    def _parameter(self, reference: Element, scope: Scope, hours: float) -> Term:
        definition = self._parameters.resolve(reference, scope)
        if definition is None:
            reference.refuse("is not defined")
        if definition in self._unfinished:
            reference.refuse("is defined by itself")
        own_unit = TIME_UNITS.get(unit_name(definition.element))
        unit = TIME_UNITS.get(unit_name(reference), own_unit)
        if own_unit and unit != own_unit:
            reference.refuse(f"is in {unit_name(reference)}, but is defined in {unit_name(definition.element)}")

        inner_hours = unit.hours if unit else hours
        key = inner_hours if self._survey.has_units(definition.element, definition.scope) else None
        known = self._known.setdefault(definition, {})
        if key not in known:
            if any(map(is_random, known.values())):
                reference.refuse("holds a deviate, and is used under two units of time: give its definition a unit")
            self._unfinished.add(definition)
            known[key] = self._term(definition.element, definition.scope, inner_hours)
            self._unfinished.remove(definition)
        return _scaled(known[key], unit.factor(hours)) if unit else known[key]

    def _check_not_converted_by_hand(
        self, product: Element, terms: dict[Element, Term], scope: Scope, hours: float
    ) -> None:
        """Some tools ignore units, so their models divide a yearly rate by 8760. That would now be done twice."""
        powers = {operand: -1 if product.tag == "div" and k else 1 for k, operand in enumerate(terms)}
        for operand, other in itertools.permutations(terms, 2):
            unit = TIME_UNITS.get(self._stated_unit(operand, scope))
            constant = value_of(terms[other])
            if unit is None or unit.hours == hours or not constant or self._survey.has_units(other, scope):
                continue
            by_hand = constant if powers[operand] == powers[other] else 1 / constant
            if math.isclose(by_hand, unit.factor(hours), rel_tol=1e-3):  # a year may have 8766 hours, too
                product.refuse(f"converts the unit of {operand}, which is converted already: remove the factor")

    def _stated_unit(self, element: Element, scope: Scope) -> str:
        definition = self._parameters.resolve(element, scope) if element.tag == "parameter" else None
        return unit_name(element) or unit_name(definition.element if definition else element)


def _scaled(term: Term, factor: float) -> Term:
    return term if factor == 1 else applied("mul", term, factor)


def _operands(element: Element) -> list[Element]:
    """Return an operator's arguments, with the pairs of a switch or a histogram laid flat."""
    found = children(element)
    if element.tag not in _PAIRS:
        return found
    pairs = found[:-1] if element.tag == "switch" else found[1:]
    for pair in pairs:
        if pair.tag != _PAIRS[element.tag] or len(children(pair)) != 2:
            pair.refuse(f"must be a <{_PAIRS[element.tag]}> of two expressions")
    flat = [operand for pair in pairs for operand in children(pair)]
    return flat + found[-1:] if element.tag == "switch" else found[:1] + flat


def _histogram(element: Element, terms: list[Term]) -> Term:
    """Return a histogram. Each bin has an upper bound and a second number, and they are read in two ways.

    In the format's specification, a bin's width is its weight, and the second number is the value. In SCRAM, the value
    lies between the bounds, and the second number is the weight.
    """
    weighted = applied("histogram", *terms)
    bounds, seconds = [terms[0], *terms[1::2]], terms[2::2]
    highest_bound = value_of(bounds[-1]) or 0.0
    numbers = [value_of(second) or 0.0 for second in seconds]
    if math.isclose(sum(numbers), 1, rel_tol=1e-3) or highest_bound < 1 <= max(numbers):
        return weighted
    advice = "; weights that add up to 1 are always read as weights"
    if highest_bound < 1 or max(numbers) >= 1:
        assume(element, "is read as in SCRAM: the value lies between the bounds, and each bin has a weight" + advice)
        return weighted
    assume(element, "is read as in the specification: each bin has a value, and its width is its weight" + advice)
    widths = [applied("sub", upper, lower) for lower, upper in itertools.pairwise(bounds)]
    return applied("discrete-deviate", *itertools.chain(*zip(widths, seconds, strict=True)))
