"""The units of times and rates, and the unit of time of a whole model.

A model's time is in hours, and so is every number that has no unit. The exception is a model that is wholly in years.
Only what the top gate needs counts.
"""

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

from ...reliability.trees.operations import BUILT_INS, operation
from ..xml_elements import Element
from .definitions import Definition, Definitions, Scope
from .syntax import assume, descendants

HOUR = 1.0
YEAR = 8760.0
FIT = 1e9  # a fit is one failure in so many hours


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
    "fit": Unit(FIT, -1),
}
OTHER_UNITS = ("", "bool", "int", "float", "demands")

# The power of time in the arguments of the built-ins.
POWERS = {
    **dict.fromkeys(("rate", "rate in a test", "repair rate"), -1),
    **dict.fromkeys(("time", "scale", "shift", "test interval", "first test", "test duration"), 1),
}

_SETS_THE_PACE = {"rate", "rate in a test", "repair rate", "scale", "test interval"}
_TIME = "system-mission-time"


def unit_name(element: Element) -> str:
    """Return the unit that an element states, or ""."""
    return element.attributes.get("unit", "").strip().lower()


class UnitSurvey:
    """What the expressions of a model hold, through all their parameters. Errors are left for the reader to find."""

    def __init__(self, definitions: Definitions) -> None:
        self._definitions = definitions
        self._contents: dict[Element, frozenset[str]] = {}

    def unit_of_time(self, needed: Sequence[Definition]) -> str | None:
        """Return "years" or "hours" for these events and groups, or None if they state no unit."""
        elements = self._elements(needed)
        stated = {element: scope for element, scope in elements if unit_name(element) in TIME_UNITS}
        if not stated:
            return None
        timed = [x for x, scope in stated.items() if unit_name(x) == "years" and _TIME in self._held(x, scope)]
        if {TIME_UNITS[unit_name(element)].hours for element in stated} != {YEAR}:
            if timed:
                assume(timed[0], "has the time in years, but the model has other units too: give the time in hours")
            return "hours"

        unit = "hours" if self._plain_rates(needed) and not timed else "years"
        beside_years = [
            (element, name)
            for element, scope in elements
            for name in self._plain_arguments(element, scope)
            if self._held(element, scope) & {"years", "years-1"}
        ]
        if beside_years and not timed:
            element, name = beside_years[0]
            assume(element, f"needs a unit for its {name}: without one, the model's unit of time is taken to be {unit}")
        if unit == "years" and not timed:
            self._warn_of_unused_units()
        return unit

    def has_units(self, element: Element, scope: Scope) -> bool:
        """Return whether an expression's value depends on the unit in which time is counted."""
        return bool(self._held(element, scope) & {*TIME_UNITS, _TIME})

    def is_only_in_fit(self, element: Element, scope: Scope) -> bool:
        """Return whether an expression holds no built-in, and no other unit than fit."""
        return self._held(element, scope) <= {"fit", "number", _TIME}

    def _elements(self, owners: Sequence[Definition]) -> list[tuple[Element, Scope]]:
        """Return all the elements of some definitions, and of the parameters that they use."""
        elements = []
        waiting = list(owners)
        seen = set(owners)
        for owner in waiting:
            for element in descendants(owner.element):
                elements.append((element, owner.scope))
                name = element.attributes.get("name", "").strip()
                used = self._definitions.parameters.find(name, owner.scope) if element.tag == "parameter" else None
                if used and used not in seen:
                    seen.add(used)
                    waiting.append(used)
        return elements

    def _warn_of_unused_units(self) -> None:
        """The reader of a file that has hours anywhere may not expect its time in years."""
        model = self._definitions
        owners = [each for each in (*model.events.all, *model.parameters.all, *model.groups) if each.kind != "gate"]
        elements = self._elements(owners)
        others = [x for x, _ in elements if unit_name(x) in ("hours", "hours-1", "fit")]
        if not any(x.tag == _TIME and unit_name(x) == "years" for x, _ in elements):
            others += self._plain_rates(owners)
        for element in others[:1]:
            assume(element, "is not in years, but all that the top gate needs is: give the time in years")

    def _plain_rates(self, owners: Sequence[Definition]) -> list[Element]:
        """Return the elements that have a rate or a period without a unit, which is taken to be hourly."""
        built_ins = [x for x, scope in self._elements(owners) if _SETS_THE_PACE & {*self._plain_arguments(x, scope)}]
        return built_ins + [owner.element for owner in owners if self._is_plain_formula(owner)]

    def _plain_arguments(self, element: Element, scope: Scope) -> list[str]:
        """Return the names of a built-in's rates and times that have no unit, so that the model's unit applies."""
        if element.tag not in BUILT_INS or not self.has_units(element, scope):
            return []
        with suppress(ValueError):
            pairs = zip(operation(element.tag, len(element.children)).arguments, element.children, strict=True)
            return [name for name, child in pairs if name in POWERS and self._held(child, scope) == {"number"}]
        return []

    def _is_plain_formula(self, owner: Definition) -> bool:
        """Return whether a probability is written out as a function of the time, without any unit."""
        return owner.kind != "parameter" and self._held(owner.element, owner.scope) == {"number", _TIME}

    def _held(self, element: Element, scope: Scope) -> frozenset[str]:
        """Return what an expression holds: the names of units, a "built-in", the time, and a "number" other than 0."""
        if element in self._contents:
            return self._contents[element]
        self._contents[element] = frozenset()  # ends a circular definition
        held = set()
        if unit_name(element) in TIME_UNITS:
            held.add(unit_name(element))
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
