"""Read expressions: the probabilities of basic events, and the parameters that they use."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

from ...reliability.trees.components import as_probability
from ...reliability.trees.expressions import TIME, Term, applied, is_random, value_of
from ...reliability.trees.operations import OPERATORS
from ..xml_elements import Element
from .definitions import Definition, Definitions, Scope
from .dimensions import Dimension, DimensionChecker, require_power
from .syntax import assume, check_empty, children, number, only_child, truth
from .time_units import FIT, HOUR, OTHER_UNITS, TIME_UNITS, YEAR, Unit, UnitSurvey, unit_name

_PAIRS = {"switch": "case", "histogram": "bin"}  # the element that holds each pair of an operator's arguments
_ROUNDED_WEIGHTS = 0.025  # weights of two digits may miss a sum of 1 by this much
_NOT_SUPPORTED = {
    "extern-function": "is not supported: reading a model never runs its code",
    **dict.fromkeys(("test-initiating-event", "test-functional-event"), "is not supported: it needs an event tree"),
}


class _Clock(NamedTuple):
    """The hours in the unit of time of `stated` values, and in that of the `mission` time. They differ only in fit."""

    stated: float
    mission: float


class _Measured(NamedTuple):
    term: Term
    dimension: Dimension


class ExpressionReader:
    """Reads each parameter once, so that the components that use it share its deviates.

    The methods take the `clock` that the result should have. Inside an element that states a unit, that unit applies:
    so a plain number there has that unit, and no value is converted twice. `needed` are the events and the groups
    under the top gate, which decide the `unit_of_time`.
    """

    def __init__(self, definitions: Definitions, needed: Sequence[Definition]) -> None:
        self._parameters = definitions.parameters
        self._survey = UnitSurvey(definitions)
        self.unit_of_time = self._survey.unit_of_time(needed)
        self._model_hours = YEAR if self.unit_of_time == "years" else HOUR
        self._checker = DimensionChecker(is_in_years=self.unit_of_time == "years")
        self._known: dict[Definition, dict[_Clock | None, _Measured]] = {}
        self._unfinished: set[Definition] = set()
        self._unknown_units: set[str] = set()

    def probability(self, holder: Element, scope: Scope) -> Term:
        """Return the one expression in `holder`, which must be a probability."""
        term, dimension = self._quantity(only_child(holder), scope, _Clock(self._model_hours, self._model_hours))
        try:
            probability = as_probability(term)
        except ValueError as error:
            holder.refuse(str(error))
        is_product = only_child(holder).tag in ("mul", "div")  # a bare rate may be an initiating event's frequency
        if is_product and dimension.is_exact and dimension.power:
            assume(holder, "is taken as a probability, but its units do not cancel: check its rates and times")
        return probability

    def _quantity(self, element: Element, scope: Scope, clock: _Clock) -> _Measured:
        """Return the value of an expression, or of a parameter's definition."""
        name = unit_name(element)
        if name not in TIME_UNITS and name not in OTHER_UNITS and name not in self._unknown_units:
            self._unknown_units.add(name)
            assume(element, f"has the unit {name!r}, which is not converted: use one of {', '.join(TIME_UNITS)}")
        match element.tag:
            case "system-mission-time":
                check_empty(element)
                factor = self._model_hours / clock.mission
                return _Measured(_scaled(TIME, factor), Dimension().converted(1, factor))
            case "parameter":
                return self._parameter(element, scope, clock)
        unit = TIME_UNITS.get(name)
        if unit is None:
            return self._unconverted(element, scope, clock)
        inside = self._unconverted(element, scope, self._clock(unit, element, scope))
        return self._converted(element, inside, unit, clock)

    def _clock(self, unit: Unit, element: Element, scope: Scope) -> _Clock:
        """Return the clock inside an element. A plain number beside the time never means billions of hours."""
        if unit.hours == FIT and self._survey.is_only_in_fit(element, scope):
            return _Clock(FIT, HOUR)
        return _Clock(unit.hours, unit.hours)

    def _unconverted(self, element: Element, scope: Scope, clock: _Clock) -> _Measured:
        match element.tag:
            case "float" | "int":
                return _Measured(number(element), Dimension.of_number(number(element)))
            case "bool" | "constant":
                return _Measured(float(truth(element)), Dimension())
            case "define-parameter":
                return self._quantity(only_child(element), scope, clock)
        if element.tag not in OPERATORS:
            element.refuse(_NOT_SUPPORTED.get(element.tag, "is not an expression of the Open-PSA format"))
        operands = [self._quantity(operand, scope, clock) for operand in _operands(element)]
        terms = [operand.term for operand in operands]
        try:
            term = _histogram(element, terms) if element.tag == "histogram" else applied(element.tag, *terms)
        except ValueError as error:
            element.refuse(str(error))
        dimension = self._checker.result(element, [operand.dimension for operand in operands])
        if isinstance(term, float) and dimension == Dimension():  # such as 10 to the power -9
            dimension = Dimension.of_number(term)
        if clock.stated != self._model_hours:
            _check_times(element, operands, clock)
        return _Measured(term, dimension)

    def _parameter(self, reference: Element, scope: Scope, clock: _Clock) -> _Measured:
        definition = self._parameters.resolve(reference, scope)
        if definition is None:
            reference.refuse("is not defined")
        if definition in self._unfinished:
            reference.refuse("is defined by itself")
        own_unit = TIME_UNITS.get(unit_name(definition.element))
        unit = TIME_UNITS.get(unit_name(reference), own_unit)
        if own_unit and unit != own_unit:
            reference.refuse(f"is in {unit_name(reference)}, but is defined in {unit_name(definition.element)}")

        inner = self._clock(unit, definition.element, definition.scope) if unit else clock
        key = inner if self._survey.has_units(definition.element, definition.scope) else None
        known = self._known.setdefault(definition, {})
        if key not in known:
            if any(is_random(quantity.term) for quantity in known.values()):
                reference.refuse("holds a deviate, and is used under two units of time: give its definition a unit")
            self._unfinished.add(definition)
            known[key] = self._quantity(definition.element, definition.scope, inner)
            self._unfinished.remove(definition)
        return self._converted(reference, known[key], unit, clock) if unit else known[key]

    def _converted(self, element: Element, inside: _Measured, unit: Unit, clock: _Clock) -> _Measured:
        """Return a quantity that is stated to have a `unit`, in the unit of the `clock`."""
        if inside.dimension.power:
            require_power(element, inside.dimension, unit.power, f"its unit {unit_name(element)}")
        factor = unit.factor(clock.stated)
        by_hand = unit.factor(HOUR) if self.unit_of_time == "years" else factor
        return _Measured(_scaled(inside.term, factor), inside.dimension.converted(unit.power, by_hand))


def _check_times(element: Element, operands: list[_Measured], clock: _Clock) -> None:
    """Check an operator inside a converted unit, where the unit of a plain number beside a time is in doubt."""
    times = [each for each in operands if each.dimension.power > 0]
    if not times or element.tag in ("ite", "switch"):
        return
    others = operands[1:] if element.tag == "div" and not operands[0].dimension.power else operands  # count / exposure
    has_plain = any(each.term != 0 and not each.dimension.is_exact and not each.dimension.power for each in others)
    if clock.mission == HOUR:
        has_rate = any(each.dimension.power < 0 for each in operands)
        is_in_doubt = has_rate and not has_plain and any(each.dimension.is_exact for each in times)
    else:
        is_in_doubt = has_plain
    if is_in_doubt and clock.stated == FIT:
        element.refuse("has a time inside a value in fit, where its unit is unclear: give that value in hours-1")
    if is_in_doubt and any(value_of(each.term) is None for each in times):
        assume(element, "takes the mission time in years, as the value around it does: state its numbers' units")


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
    advice = f". The bins' second numbers add up to {sum(numbers):.6g}: if they are weights, make them add up to 1"
    if highest_bound < 1 or max(numbers) >= 1 or abs(sum(numbers) - 1) < _ROUNDED_WEIGHTS:
        assume(element, "is read as in SCRAM: the value lies between the bounds, and each bin has a weight" + advice)
        return weighted
    assume(element, "is read as in the specification: each bin has a value, and its width is its weight" + advice)
    widths = [applied("sub", upper, lower) for lower, upper in itertools.pairwise(bounds)]
    return applied("discrete-deviate", *itertools.chain(*zip(widths, seconds, strict=True)))
