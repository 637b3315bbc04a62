"""The units of times and rates, and the unit of time of a whole model.

A model's time is in hours, and so is every number that has no unit. The exception is a model that is wholly in years.
"""

from contextlib import suppress
from typing import NamedTuple

from ...reliability.trees.operations import BUILT_INS, operation
from ..xml_elements import Element
from .definitions import Definition, Definitions, Scope
from .syntax import assume, descendants

HOUR = 1.0
YEAR = 8760.0


class Unit(NamedTuple):
    """A time (`power` 1) or a rate (`power` -1), where time is counted in spans of so many `hours`."""

    hours: float
    power: int

    def factor(self, hours: float) -> float:
        """Return the factor that converts a value in this unit to one where time is counted in spans of `hours`."""
        return float((self.hours / hours) ** self.power)


TIME_UNITS = {
    "hours": Unit(HOUR, 1),
    "hours-1": Unit(HOUR, -1),
    "years": Unit(YEAR, 1),
    "years-1": Unit(YEAR, -1),
    "fit": Unit(1e9, -1),  # failures in a billion hours
}
OTHER_UNITS = ("", "bool", "int", "float", "demands")

_SETS_THE_PACE = ("rate", "rate in a test", "repair rate", "scale", "test interval")  # arguments of the built-ins
_TIME = "system-mission-time"


def unit_name(element: Element) -> str:
    """Return the unit that an element states, or ""."""
    return element.attributes.get("unit", "").strip().lower()


class UnitSurvey:
    """What the expressions of a model hold, through all their parameters. Errors are left for the reader to find."""

    def __init__(self, definitions: Definitions) -> None:
        self._definitions = definitions
        self._contents: dict[Element, frozenset[str]] = {}

    def hours_per_unit(self) -> float:
        """Return the model's unit of time: a year if it states no other unit, and has no plain hourly rate."""
        model = self._definitions
        owners = [each for each in (*model.events.all, *model.parameters.all, *model.groups) if each.kind != "gate"]
        elements = [(element, owner.scope) for owner in owners for element in descendants(owner.element)]
        stated = {element: scope for element, scope in elements if unit_name(element) in TIME_UNITS}
        timed = [x for x, scope in stated.items() if unit_name(x) == "years" and _TIME in self._held(x, scope)]
        if {TIME_UNITS[unit_name(element)].hours for element in stated} != {YEAR}:
            if timed:
                assume(timed[0], "has the time in years, but the model has other units too: give the time in hours")
            return HOUR
        if timed:
            return YEAR
        has_plain_rate = any(self._has_plain_rate(element, scope) for element, scope in elements)
        return HOUR if has_plain_rate or any(map(self._is_plain_formula, owners)) else YEAR

    def has_units(self, element: Element, scope: Scope) -> bool:
        """Return whether an expression's value depends on the unit in which time is counted."""
        return bool(self._held(element, scope) & {"unit", _TIME})

    def _has_plain_rate(self, element: Element, scope: Scope) -> bool:
        """Return whether a built-in has a rate or a period without a unit, which the model's unit would apply to."""
        if element.tag not in BUILT_INS or not self.has_units(element, scope):
            return False
        with suppress(ValueError):
            names = operation(element.tag, len(element.children)).arguments
            pace = [child for name, child in zip(names, element.children, strict=True) if name in _SETS_THE_PACE]
            return any(self._held(child, scope) == {"number"} for child in pace)
        return False

    def _is_plain_formula(self, owner: Definition) -> bool:
        """Return whether a probability is written out as a function of the time, without any unit."""
        return owner.kind != "parameter" and self._held(owner.element, owner.scope) == {"number", _TIME}

    def _held(self, element: Element, scope: Scope) -> frozenset[str]:
        """Return which of these an expression holds: a "unit", a "built-in", the time, and a "number" other than 0."""
        if element in self._contents:
            return self._contents[element]
        self._contents[element] = frozenset()  # ends a circular definition
        held = set()
        if unit_name(element) in TIME_UNITS:
            held.add("unit")
        if element.tag == _TIME:
            held.add(_TIME)
        elif element.tag in BUILT_INS:
            held.add("built-in")
        elif element.tag in ("float", "int"):
            with suppress(ValueError):
                held |= {"number"} if float(element.attribute("value")) else set()
        elif element.tag == "parameter":
            found = self._definitions.parameters.find(element.attributes.get("name", "").strip(), scope)
            held |= self._held(found.element, found.scope) if found else set()
        for child in element.children:
            held |= self._held(child, scope)
        self._contents[element] = frozenset(held)
        return self._contents[element]
