"""Split a formula into modules: gates that share nothing under them with the rest of the tree.

To the rest of the tree a module is a single variable, so each has a small diagram of its own.
"""

from collections import defaultdict

from .formula import EVENT, Formula, Gate
from .simplification import Writer


def split(formula: Formula) -> tuple[Formula, dict[int, Formula]]:
    """Return an equivalent formula, and the modules by the numbers of their gates in it, from the bottom up.

    The last module is the top event. The events of a module's formula are named by numbers of gates too: those of
    components, and of other modules.
    """
    formula = _grouped(formula)
    top = len(formula.gates) - 1
    is_independent = _independent(formula)
    # A module with both signs would be spliced in twice, as itself and as its negation, and so on for those inside it.
    heads = {
        n for n, gate in enumerate(formula.gates) if gate.inputs and is_independent[n] and len(formula.signs[n]) == 1
    }
    return formula, {head: _module(formula, head, heads) for head in sorted(heads | {top})}


def _independent(formula: Formula) -> list[bool]:
    """Return whether each gate is a module, by the linear-time algorithm of Dutuit and Rauzy.

    It is one if a depth-first walk meets everything under it only between entering and leaving it.
    """
    gates = formula.gates
    entered: dict[int, int] = {}
    left: dict[int, int] = {}
    last_met: dict[int, int] = {}
    waiting = [(len(gates) - 1, False)]
    clock = 0
    while waiting:
        number, is_leaving = waiting.pop()
        clock += 1
        last_met[number] = clock
        if is_leaving:
            left[number] = clock
        elif number not in entered:
            entered[number] = clock
            waiting.append((number, True))
            waiting += [(operand, False) for operand in gates[number].inputs]

    earliest: list[int] = []
    latest: list[int] = []
    is_independent = []
    for number, gate in enumerate(gates):
        first = min((earliest[operand] for operand in gate.inputs), default=clock)
        last = max((latest[operand] for operand in gate.inputs), default=0)
        is_independent.append(entered[number] < first and last < left[number])
        earliest.append(min(first, entered[number]))
        latest.append(max(last, last_met[number]))
    return is_independent


def _grouped(formula: Formula) -> Formula:
    """Give a gate of their own to independent inputs that always occur together, in gates of one kind."""
    gates = formula.gates
    groups = defaultdict(list)
    for number, is_independent in enumerate(_independent(formula)):
        parents = formula.parents[number]
        if is_independent and {gates[parent].operator for parent in parents} in ({"and"}, {"or"}):
            groups[tuple(parents)].append(number)
    last_members = {members[-1]: members for members in groups.values()}
    others = {number for members in groups.values() for number in members[:-1]}

    writer = Writer()
    new: list[int] = []
    for number, (operator, value, inputs) in enumerate(gates):
        new.append(writer.add(operator, value, [new[operand] for operand in inputs if operand not in others]))
        if number in last_members:
            kind = gates[formula.parents[number][0]].operator
            new[number] = writer.join(kind, [new[member] for member in last_members[number]])
    return writer.formula(new[-1])


def _module(formula: Formula, head: int, heads: set[int]) -> Formula:
    """Return the gates under `head`, down to components and other modules."""
    found = {head: formula.gates[head]}
    waiting = list(found[head].inputs)
    while waiting:
        number = waiting.pop()
        if number not in found:
            found[number] = Gate(EVENT) if number in heads else formula.gates[number]
            waiting += found[number].inputs
    places = {number: place for place, number in enumerate(sorted(found))}
    gates = []
    for number in places:
        operator, value, inputs = found[number]
        gates.append(Gate(operator, number if operator == EVENT else value, tuple(places[n] for n in inputs)))
    return Formula(tuple(gates))
