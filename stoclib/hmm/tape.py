"""List the matrix products that a short trace needs (its tape): the host half of `cl/hmm/tape.cl`.

A time is a whole number of ticks, which is split into pieces of 6 bits, each beginning with a 1:

    1011010011 = 1011010000 + 11        exp(H (a + b)) = exp(H a) exp(H b)

Few pieces are distinct, and each extends an earlier piece by one set bit, so its matrix costs one product.
"""

import math

import numpy as np

from .._arrays import Floats, Ints
from ..fitting.em.graphs import Graph
from ..fitting.em.lanes import LaneData
from ..runtime import Target, plan
from .dwell import NO_JUMP, Records

MOST_DIGITS = 48  # the bits of a time; the kernel's matrix powers cover two more

_PIECE_DIGITS = 6  # the bits of a piece
_NO_ROW = -1


class _Tape:
    """Numbers the matrices as the kernel does, and collects the `factors` of each product.

    A piece is identified by its observable state and its ticks.
    """

    def __init__(self, graph: Graph, digits: int) -> None:
        self._observable = len(set(graph.owners))
        self._kinds = graph.kinds
        self._digits = digits
        self._first_power = self._observable * (1 + self._kinds)
        self._count = self._first_power + self._observable * digits
        self.factors: list[Ints] = [np.empty((0, 2), int)]

    def jumps(self, states: Ints, kinds: Ints) -> Ints:
        """Return the matrix number of each jump, or _NO_ROW where there is no jump."""
        return np.where(kinds == NO_JUMP, _NO_ROW, self._observable + states * self._kinds + kinds)

    def pieces(self, states: Ints, ticks: Ints) -> Ints:
        """Return the matrix number of each piece, and add the products that the pieces need to the tape."""
        keys, places = np.unique(states << MOST_DIGITS + 1 | ticks, return_inverse=True)
        states, left = np.divmod(keys, 2 << MOST_DIGITS)
        numbers = np.full(keys.size, _NO_ROW)
        while left.any():  # multiply by the power for each piece's next set bit
            digits = _highest_digit(left)
            powers = np.where(left > 0, self._first_power + states * self._digits + digits, _NO_ROW)
            numbers = self.products(numbers, powers)
            left &= ~(1 << digits)
        return np.asarray(numbers[places])

    def products(self, lefts: Ints, rights: Ints) -> Ints:
        """Return the matrix number of each product. Either factor may be _NO_ROW, and equal pairs share a number."""
        numbers = np.maximum(lefts, rights)
        has_both = np.minimum(lefts, rights) != _NO_ROW
        pairs, places = np.unique(lefts[has_both] * self._count + rights[has_both], return_inverse=True)
        self.factors.append(np.column_stack(np.divmod(pairs, self._count)))
        numbers[has_both] = self._count + places
        self._count += pairs.size
        return numbers


def written(records: Records, graph: Graph, most_pieces: int) -> LaneData:
    """Return the tape of some records, with each time rounded to at most `most_pieces` pieces."""
    times, states, kinds = records.table
    top = math.frexp(times.max())[1] + 1  # rounding may carry a time into one more digit
    tick = 2.0 ** (top - MOST_DIGITS)
    pieces = _pieces(np.rint(times / tick).astype(np.int64), most_pieces)
    all_digits = int(np.bitwise_or.reduce(pieces, axis=None))
    unused = (all_digits & -all_digits).bit_length() - 1
    digits = all_digits.bit_length() - unused

    tape = _Tape(graph, digits)
    dwells = tape.pieces(states[:, None], pieces >> unused).reshape(pieces.shape)
    jumps = tape.jumps(states, kinds)
    if most_pieces == 1:  # then few pairs of a dwell and a jump are distinct
        dwells = tape.products(dwells[:, 0], jumps)[:, None]
        jumps = np.full(jumps.size, _NO_ROW)
    _, begins = records.events.read(0, records.events.size)
    openings = np.full(times.size, _NO_ROW)
    openings[begins] = states[begins]
    rows = np.column_stack([openings, dwells, jumps])
    rows = rows[rows != _NO_ROW]

    factors = np.concatenate(tape.factors)
    table = np.concatenate([[digits, len(factors), rows.size], factors.ravel(), rows])
    return LaneData(table[:, None].astype(float), times.size, tick * 2.0 ** (all_digits.bit_length() - 1))


def cost(graph: Graph, target: Target, table: Floats) -> plan.Cost:
    """Return the cost of one E-step on the tape in `table`."""
    digits, products, rows = table[:3, 0].astype(int).tolist()
    observable = len(set(graph.owners))
    hidden = graph.states // observable
    matrices = observable * (1 + graph.kinds + digits) + products
    vectors = 2 * matrices * hidden**2 + rows * (hidden + 1)
    chain = graph.cost(target, advances=digits, stored_advances=1, more_vectors=vectors)
    entries = (rows + hidden * matrices) * hidden**2
    nanoseconds = chain.nanoseconds + rows * 3.0 + entries * 0.25
    return plan.Cost(nanoseconds, chain.reals, chain.loops + 2 * rows + 4 * matrices * hidden**2)


def _pieces(ticks: Ints, most: int) -> Ints:
    """Split the ticks into (time, piece). The last piece is rounded, and pieces that a time does not need are 0."""
    pieces: list[Ints] = []
    while len(pieces) < most and ticks.any():
        dropped = np.maximum(_highest_digit(ticks) + 1 - _PIECE_DIGITS, 0)
        half = (1 << dropped) // 2 if len(pieces) == most - 1 else 0
        pieces.append((ticks + half) >> dropped << dropped)
        ticks = ticks - pieces[-1]
    return np.column_stack(pieces)


def _highest_digit(numbers: Ints) -> Ints:
    """Return the position of the highest set bit of each number, and 0 for the number 0."""
    return np.asarray(np.maximum(np.frexp(numbers)[1] - 1, 0), np.int64)
