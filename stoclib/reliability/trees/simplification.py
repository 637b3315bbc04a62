"""Rewrite a formula as an equivalent one in which fewer gates and components are shared.

Sharing is what makes a decision diagram large, and what hides independent modules. Three rules are repeated:

    coalescing      a or (b or c)           =  a or b or c
    absorption      a or f(a)               =  a or f(false)
    factoring       (a or b) and (a or c)   =  a or (b and c)

Each also holds with "and" and "or" exchanged. Constants are folded as the gates are written.
"""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

from .formula import CONSTANT, EVENT, Formula, Gate

DUALS = {"and": "or", "or": "and"}

_FALSE, _TRUE = range(2)  # the numbers of the constants in a `Writer`
_LEAST_GAIN = 0.01  # the share of the inputs that a round must remove, or it is the last
_WIDEST_FACTORED = 256  # inputs; factoring may copy a shared gate for each of its parents
_MOST_FACTS = 4096  # shared gates that absorption follows, at two bits each for every gate


class Writer:
    """Collects gates, each only once. It folds constants, and leaves out gates that only pass an input on."""

    def __init__(self) -> None:
        self.gates = [Gate(CONSTANT, False), Gate(CONSTANT, True)]
        self._numbers = {gate: number for number, gate in enumerate(self.gates)}

    def add(self, operator: str, value: Any, inputs: Sequence[int]) -> int:
        """Return the number of a gate that is equivalent to this one."""
        if operator == CONSTANT:
            return int(value)
        if operator == EVENT:
            return self._number(Gate(EVENT, value))
        if operator == "not":
            return self._negation(inputs[0])
        if operator == "xor":
            return self._parity(inputs)
        if operator == "atleast":
            return self._vote(value, inputs)
        return self.join(operator, inputs)

    def join(self, operator: str, inputs: Iterable[int]) -> int:
        """Return the number of the "and" or the "or" of the inputs."""
        neutral, decisive = (_TRUE, _FALSE) if operator == "and" else (_FALSE, _TRUE)
        distinct = set(inputs) - {neutral}
        if decisive in distinct:
            return decisive
        if len(distinct) < 2:
            return min(distinct, default=neutral)
        return self._number(Gate(operator, None, tuple(sorted(distinct))))

    def formula(self, top: int) -> Formula:
        """Return the gate `top`, and the gates under it."""
        needed = {top}
        for number in range(top, -1, -1):
            if number in needed:
                needed.update(self.gates[number].inputs)
        places = {number: place for place, number in enumerate(sorted(needed))}
        kept = (self.gates[number] for number in places)
        return Formula(tuple(Gate(kind, value, tuple(places[n] for n in inputs)) for kind, value, inputs in kept))

    def _negation(self, operand: int) -> int:
        if operand in (_FALSE, _TRUE):
            return _TRUE - operand
        gate = self.gates[operand]
        return gate.inputs[0] if gate.operator == "not" else self._number(Gate("not", None, (operand,)))

    def _parity(self, inputs: Sequence[int]) -> int:
        odd = sorted(number for number, count in Counter(inputs).items() if count % 2 and number > _TRUE)
        parity = self._number(Gate("xor", None, tuple(odd))) if len(odd) > 1 else min(odd, default=_FALSE)
        return self._negation(parity) if inputs.count(_TRUE) % 2 else parity

    def _vote(self, least: int, inputs: Sequence[int]) -> int:
        least -= inputs.count(_TRUE)
        undecided = sorted(number for number in inputs if number > _TRUE)
        if not 1 <= least <= len(undecided):
            return _TRUE if least < 1 else _FALSE
        if least in (1, len(undecided)):
            return self.join("or" if least == 1 else "and", undecided)
        return self._number(Gate("atleast", least, tuple(undecided)))

    def _number(self, gate: Gate) -> int:
        number = self._numbers.setdefault(gate, len(self.gates))
        if number == len(self.gates):
            self.gates.append(gate)
        return number


def simplified(formula: Formula) -> Formula:
    """Return an equivalent formula. It may lack components that have no effect."""
    formula = _coalesced(formula)
    while True:
        before = _size(formula)
        formula = _coalesced(_absorbed(formula))
        formula = _coalesced(_factored(formula))
        if _size(formula) >= (1 - _LEAST_GAIN) * before:
            return formula


def _size(formula: Formula) -> int:
    return sum(len(gate.inputs) for gate in formula.gates)


def _coalesced(formula: Formula) -> Formula:
    """Merge each "and" or "or" into its parent, if it has only one and that is of the same kind."""
    gates = formula.gates
    merged = {
        number
        for gate in gates
        for number in gate.inputs
        if gate.operator in DUALS and gates[number].operator == gate.operator and len(formula.parents[number]) == 1
    }
    writer = Writer()
    new: dict[int, int] = {}
    for number, (operator, value, inputs) in enumerate(gates):
        if number not in merged:
            reached = list(inputs)
            for operand in reached:  # the list grows as it is read
                if operand in merged:
                    reached += gates[operand].inputs
            new[number] = writer.add(operator, value, [new[operand] for operand in reached if operand not in merged])
    return writer.formula(new[len(gates) - 1])


def _absorbed(formula: Formula) -> Formula:
    """Replace an input by a constant wherever its other value would make the gate irrelevant.

    An input of an "or" matters only if the inputs before it are false, and so are their own inputs if they are "or"
    gates too. Such facts are passed down, and a gate keeps those that hold on every path from the top. A set of facts
    is an integer, with one bit for "is false" and one for "is true" for each shared gate.
    """
    gates = formula.gates
    shared = [number for number, parents in enumerate(formula.parents) if len(parents) > 1][:_MOST_FACTS]
    bits = {number: 2 * place for place, number in enumerate(shared)}
    implied: list[tuple[int, int]] = []  # the facts that follow if a gate is false, and if it is true
    for number, gate in enumerate(gates):
        facts = [1 << bits[number], 2 << bits[number]] if number in bits else [0, 0]
        if gate.operator in DUALS:
            truth = gate.operator == "and"
            for operand in gate.inputs:
                facts[truth] |= implied[operand][truth]
        implied.append((facts[False], facts[True]))

    known = {len(gates) - 1: 0}
    remaining: dict[int, list[int]] = {}  # the inputs, with a negative number for a constant
    for number in reversed(range(len(gates))):
        if number not in known:
            continue
        gate = gates[number]
        facts_so_far = known.pop(number)
        remaining[number] = []
        for operand in sorted(gate.inputs, key=lambda operand: bool(gates[operand].inputs)):
            fact = facts_so_far >> bits[operand] & 3 if operand in bits else 0
            if fact:
                remaining[number].append(~_TRUE if fact > 1 else ~_FALSE)
                continue
            remaining[number].append(operand)
            known[operand] = known.get(operand, facts_so_far) & facts_so_far
            if gate.operator in DUALS:
                facts_so_far |= implied[operand][gate.operator == "and"]

    writer = Writer()
    new = {~_FALSE: _FALSE, ~_TRUE: _TRUE}
    for number, inputs in reversed(remaining.items()):
        new[number] = writer.add(gates[number].operator, gates[number].value, [new[operand] for operand in inputs])
    return writer.formula(new[len(gates) - 1])


def _factored(formula: Formula) -> Formula:
    """Move what all the inputs of a gate have in common above that gate."""
    writer = Writer()
    new: list[int] = []
    for operator, value, old_inputs in formula.gates:
        inputs = [new[operand] for operand in old_inputs]
        new.append(_factored_gate(writer, operator, value, inputs))
    return writer.formula(new[-1])


def _factored_gate(writer: Writer, operator: str, value: Any, inputs: list[int]) -> int:
    for inner in {"and": ["or"], "or": ["and"], "atleast": ["or", "and"]}.get(operator, []):
        terms = [_terms(writer.gates[number], inner) or {number} for number in inputs]
        if common := set.intersection(*terms):
            rest = writer.add(operator, value, [writer.join(inner, term - common) for term in terms])
            return writer.join(inner, [*common, rest])
    return writer.add(operator, value, inputs)


def _terms(gate: Gate, operator: str) -> set[int]:
    """Return the inputs of a gate if it is of this kind, and not too wide to be factored."""
    return set(gate.inputs) if gate.operator == operator and len(gate.inputs) <= _WIDEST_FACTORED else set()
