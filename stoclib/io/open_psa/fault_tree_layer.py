"""Read the logic under the top gate, as the nested tuples and the components that `FaultTree` takes."""

from collections.abc import Iterable
from graphlib import CycleError, TopologicalSorter
from typing import Any

from ...reliability.trees.formula import listed, named
from ..xml_elements import Element
from .common_causes import CommonCauseGroup
from .definitions import Definition, Definitions, Scope, checked
from .stochastic_layer import ExpressionReader
from .syntax import assume, children, descendants, only_child, truth, whole_number

_REFERENCES = ("event", "gate", "basic-event", "house-event")
_CONNECTIVES = ("and", "or", "atleast", "cardinality", "not", "xor", "nand", "nor", "iff", "imply")


class LogicReader:
    """Reads the gates and the events that one top gate needs, and nothing else."""

    _expressions: ExpressionReader  # made once the top gate is known

    def __init__(self, definitions: Definitions) -> None:
        self._definitions = definitions
        self._events = definitions.events
        self._inputs = {gate: self._input_gates(gate) for gate in self._events.all if gate.kind == "gate"}
        self._parts: dict[Definition, Any] = {}
        self._groups: dict[Definition, CommonCauseGroup] = {}
        self._components: dict[Definition, dict[str, Any]] = {}

    def tree(self, top: str | None) -> tuple[Any, dict[str, Any], str | None]:
        """Return the gate `top`, its components in the order of their definitions, and the unit of time."""
        if top is None and self._definitions.event_trees:
            self._definitions.event_trees[0].refuse(
                "is not supported: event trees are not solved. To solve one gate alone, name it with top= (--top)"
            )
        top_gate = checked(self._top_gate(top))
        gates = self._bottom_up([top_gate])
        events = [event for gate in gates for event in self._input_events(gate) if event.kind == "basic-event"]
        needed = dict.fromkeys(event.group or event for event in events)
        self._expressions = ExpressionReader(self._definitions, list(needed))
        for gate in gates:
            formula = self._formula(only_child(gate.element), gate.scope)
            self._parts[gate] = named(formula, self._events.label(gate) + _remark(only_child(gate.element)))
        components: dict[str, Any] = {}
        for event in self._events.all:
            components |= self._components.get(event, {})
        return self._parts[top_gate], components, self._expressions.unit_of_time

    def _input_gates(self, gate: Definition) -> list[Definition]:
        return [event for event in self._input_events(gate) if event.kind == "gate"]

    def _input_events(self, gate: Definition) -> list[Definition]:
        references = [element for element in descendants(gate.element) if element.tag in _REFERENCES]
        found = [self._events.find(element.attributes.get("name", "").strip(), gate.scope) for element in references]
        return [event for event in found if event]

    def _top_gate(self, top: str | None) -> Definition:
        if not self._inputs:
            raise ValueError("it defines no gate")
        by_label = {self._events.label(gate): gate for gate in self._inputs}
        named = by_label.get(top) or self._events.find(top, ()) if isinstance(top, str) else None
        if named and named.kind == "gate":
            return named
        used = {gate for inputs in self._inputs.values() for gate in inputs}
        unused = [label for label, gate in by_label.items() if gate not in used]
        if not unused:
            self._bottom_up(self._inputs)  # refuses the cycle
        if top is not None:
            raise ValueError(f"it has no gate {top!r}; those at the top are {listed(unused)}")
        if len(unused) > 1:
            raise ValueError(f"it has several top gates, {listed(unused)}: choose one with top= (--top)")
        return by_label[unused[0]]

    def _bottom_up(self, tops: Iterable[Definition]) -> list[Definition]:
        """Return these gates and all those under them, each after its inputs."""
        needed: dict[Definition, list[Definition]] = {}
        waiting = list(tops)
        while waiting:
            gate = waiting.pop()
            if gate not in needed:
                needed[gate] = self._inputs[gate]
                waiting += needed[gate]
        try:
            return list(TopologicalSorter(needed).static_order())
        except CycleError as error:
            raise ValueError(f"the gates form a cycle: {' <- '.join(map(self._events.label, error.args[1]))}") from None

    def _formula(self, element: Element, scope: Scope) -> Any:
        if element.tag in _REFERENCES:
            event = self._definitions.event(element, scope)
            if event not in self._parts:
                self._parts[event] = _house_state(event) if event.kind == "house-event" else self._basic_event(event)
            return self._parts[event]
        if element.tag == "constant":
            return truth(element)
        if element.tag not in _CONNECTIVES:
            element.refuse(f"is not supported in a gate, which takes events and {', '.join(_CONNECTIVES)}")
        return _connective(element, [self._formula(child, scope) for child in children(element)])

    def _basic_event(self, event: Definition) -> Any:
        """Note the components behind a basic event, and return its name, or the gate of its common causes."""
        label = self._events.label(event)
        has_value = bool(children(event.element))
        if event.group is None:
            probability = self._expressions.probability(event.element, event.scope) if has_value else None
            self._components[event] = {label: probability}
            return label
        if has_value:
            assume(event.element, f"has a probability, but that of its common-cause group {event.group.name!r} is used")
        if event.group not in self._groups:
            self._groups[event.group] = CommonCauseGroup(event.group, self._definitions, self._expressions)
        self._components[event] = self._groups[event.group].causes(label)
        return "or", *self._components[event]


def _connective(element: Element, inputs: list[Any]) -> Any:
    """Return a connective in terms of the five that `FaultTree` has."""
    count = len(inputs)
    wanted = {"not": 1, "imply": 2}.get(element.tag, max(count, 1))
    if count != wanted:
        element.refuse(f"has {count} inputs, and needs {wanted}")

    def at_least(least: int) -> Any:
        return ("atleast", least, *inputs) if least else True

    match element.tag:
        case "atleast":
            return at_least(whole_number(element, "min", 0, count))
        case "cardinality":
            least = whole_number(element, "min", 0, count)
            most = whole_number(element, "max", least, 10**9)
            return at_least(least) if most >= count else ("and", at_least(least), ("not", at_least(most + 1)))
        case "nand" | "nor":
            return "not", (element.tag.removeprefix("n"), *inputs)
        case "iff":  # it is associative, so it is true if an even number of its inputs are false
            return ("xor", *inputs) if count % 2 else ("not", ("xor", *inputs))
        case "imply":
            return "or", ("not", inputs[0]), inputs[1]
    return element.tag, *inputs


def _remark(formula: Element) -> str:
    """Return the connective for a gate's name, if the gate is drawn as other connectives."""
    return f" ({formula.tag})" if formula.tag in ("cardinality", "nand", "nor", "iff", "imply") else ""


def _house_state(event: Definition) -> bool:
    if not children(event.element):
        return False
    constant = only_child(event.element)
    if constant.tag not in ("constant", "bool"):
        constant.refuse("cannot stand in a house event, which takes <constant>")
    return truth(constant)
