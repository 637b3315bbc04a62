"""A fault tree's logic as a list of gates, each after its inputs, so that a shared one is written only once."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

from ... import _arrays as arrays
from ... import _limits

EVENT = "event"
CONSTANT = "constant"
OPERATORS = ("and", "or", "atleast", "not", "xor")

_MAX_LISTED = 8  # names in a message


class Gate(NamedTuple):
    """`value` is the name of an EVENT, the truth of a CONSTANT, or the k of "atleast". Inputs are earlier gates."""

    operator: str
    value: Any = None
    inputs: tuple[int, ...] = ()


class NamedGate(tuple[Any, ...]):
    """A gate as a nested tuple, with its name in a file."""

    gate_name: str


@dataclass(frozen=True)
class Formula:
    """The last of the `gates` is the top event. `gate_names` has the names, by number, of the gates that have one."""

    gates: tuple[Gate, ...]
    gate_names: dict[int, str] = field(default_factory=dict, compare=False)

    @classmethod
    def of(cls, tree: Any, names: Collection[Any]) -> "Formula":
        """Check nested tuples, of any depth, whose leaves are among `names`."""
        numbers: dict[Gate, int] = {}
        parsed: dict[int, int] = {}  # by the identity of a tuple: comparing shared ones could take for ever
        opened: set[int] = set()
        synonyms: dict[int, dict[str, None]] = {}  # equal gates become one, which has all their names

        def number_of(part: Any) -> int:
            if _is_gate(part):
                return parsed[id(part)]
            return numbers.setdefault(_leaf(part, names), len(numbers))

        waiting = [tree] if _is_gate(tree) else []
        while waiting:
            part = waiting[-1]
            operator, value, inputs = _split(part)
            unparsed = [operand for operand in inputs if _is_gate(operand) and id(operand) not in parsed]
            if any(id(operand) in opened for operand in unparsed):
                raise ValueError("the tree contains itself")
            opened.add(id(part))
            waiting += reversed(unparsed)
            if not unparsed:
                gate = Gate(operator, value, tuple(map(number_of, inputs)))
                parsed[id(waiting.pop())] = numbers.setdefault(gate, len(numbers))
                if isinstance(part, NamedGate):
                    synonyms.setdefault(numbers[gate], {})[part.gate_name] = None
        number_of(tree)
        formula = cls(tuple(numbers), {number: " = ".join(all_names) for number, all_names in synonyms.items()})
        arrays.count(len(formula.events), "the number of components in the tree", 0, _limits.TREE_EVENTS)
        return formula

    @cached_property
    def events(self) -> tuple[Any, ...]:
        """The names of the components that the tree mentions."""
        return tuple(gate.value for gate in self.gates if gate.operator == EVENT)

    @cached_property
    def parents(self) -> list[list[int]]:
        """For each gate, the gates that take it as an input, as often as they do."""
        parents: list[list[int]] = [[] for _ in self.gates]
        for number, gate in enumerate(self.gates):
            for operand in gate.inputs:
                parents[operand].append(number)
        return parents

    @cached_property
    def supports(self) -> list[int]:
        """For each gate, the set of the events under it, as an integer with bit i for `events[i]`."""
        places = {name: place for place, name in enumerate(self.events)}
        supports: list[int] = []
        for gate in self.gates:
            support = 1 << places[gate.value] if gate.operator == EVENT else 0
            for operand in gate.inputs:
                support |= supports[operand]
            supports.append(support)
        return supports

    @cached_property
    def signs(self) -> list[set[bool]]:
        """For each gate, True if it may cause the top event, and False if it may clear it."""
        signs: list[set[bool]] = [set() for _ in self.gates]
        signs[-1].add(True)
        for gate, gate_signs in zip(self.gates[::-1], signs[::-1], strict=True):
            passed = {"not": {not sign for sign in gate_signs}, "xor": {False, True}}.get(gate.operator, gate_signs)
            for number in gate.inputs:
                signs[number] |= passed
        return signs

    def negated_events(self) -> set[Any]:
        """Return the components whose failure may clear the top event: those under "xor" or an odd number of "not"."""
        return {gate.value for k, gate in enumerate(self.gates) if gate.operator == EVENT and False in self.signs[k]}


def named(part: Any, name: str | None) -> Any:
    """Return a nested gate with a name, for its drawing. A component or a constant stays as it is."""
    if name is None or not _is_gate(part):
        return part
    gate = NamedGate(part)
    gate.gate_name = str(name)
    return gate


def nested(gates: Sequence[Gate], gate_names: Mapping[int, str] | None = None) -> Any:
    """Return gates as nested tuples again. Shared gates are one object."""
    parts: list[Any] = []
    for operator, value, inputs in gates:
        if not all(0 <= number < len(parts) for number in inputs):
            raise ValueError(f"gate {len(parts)} must come after its inputs")
        head = (operator, value) if operator == "atleast" else (operator,)
        part = value if operator in (EVENT, CONSTANT) else (*head, *(parts[number] for number in inputs))
        parts.append(named(part, gate_names.get(len(parts)) if gate_names else None))
    return parts[-1]


def listed(names: Collection[Any]) -> str:
    """Return the first few names as text for a message, with the number of the rest."""
    shown = ", ".join(map(repr, list(names)[:_MAX_LISTED]))
    return shown + f" and {len(names) - _MAX_LISTED} more" * (len(names) > _MAX_LISTED)


def _is_gate(part: Any) -> bool:
    return isinstance(part, tuple | list)


def _leaf(part: Any, names: Collection[Any]) -> Gate:
    if isinstance(part, bool):
        return Gate(CONSTANT, part)
    if not isinstance(part, Hashable) or part not in names:
        raise ValueError(f"the tree names {part!r}, which is not among the components: {listed(names)}")
    return Gate(EVENT, part)


def _split(part: Sequence[Any]) -> tuple[str, Any, Sequence[Any]]:
    """Return a gate's operator, its k if it has one, and its inputs."""
    operator = part[0].lower() if part and isinstance(part[0], str) else None
    if operator not in OPERATORS:
        raise ValueError(f"a gate must begin with one of {listed(OPERATORS)}, not {_quoted(part)}")
    inputs = part[2:] if operator == "atleast" else part[1:]
    if not inputs or (operator == "not" and len(inputs) > 1):
        wanted = {"not": "one input", "atleast": "a number k and then its inputs"}.get(operator, "one input or more")
        raise ValueError(f"{operator!r} takes {wanted}, unlike {_quoted(part)}")
    if operator != "atleast":
        return operator, None, inputs
    if _is_gate(part[1]) or part[1] not in range(1, len(inputs) + 1):
        raise ValueError(f"'atleast' takes a number from 1 to that of its {len(inputs)} inputs, unlike {_quoted(part)}")
    return operator, int(part[1]), inputs


def _quoted(part: Sequence[Any]) -> str:
    """Return a gate for an error message, cut to 60 characters and without its nested gates."""
    return "(" + ", ".join("(...)" if _is_gate(operand) else repr(operand) for operand in part)[:60] + ")"
