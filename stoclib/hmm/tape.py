"""Write down the products of matrices that a short trace needs: the host half of `cl/hmm/tape.cl`.

A time is a whole number of ticks, which is cut into pieces of PIECE_DIGITS binary digits, each beginning with a 1:

    1011010011 = 1011010000 + 11        exp(H (a + b)) = exp(H a) exp(H b)

Few pieces are distinct, and each is an earlier one with one more digit, so its matrix takes one product.
"""

import math

import numpy as np

from .._arrays import Floats, Ints
from ..fitting.em.graphs import Graph
from ..fitting.em.lanes import LaneData
from ..runtime import Target, plan
from .dwell import NO_JUMP, Records

MOST_DIGITS = 48  # of a time; the powers of a matrix have two more

_PIECE_DIGITS = 6
_NO_ROW = -1
_HEADER = 3  # the digits, the products and the rows
_NANOSECONDS_PER_ROW = 3.0
_NANOSECONDS_PER_ENTRY = 0.25


class _Tape:
    """The numbers of the matrices, as in the kernel. A piece is known by its observable state and its ticks."""

    def __init__(self, graph: Graph, digits: int) -> None:
        self._observable = len(set(graph.owners))
        self._kinds = graph.kinds
        self._digits = digits
        self._first_power = self._observable * (1 + self._kinds)
        self._count = self._first_power + self._observable * digits
        self.factors: list[Ints] = [np.empty((0, 2), int)]

    def jumps(self, states: Ints, kinds: Ints) -> Ints:
        """Return the matrices of some jumps."""
        return np.where(kinds == NO_JUMP, _NO_ROW, self._observable + states * self._kinds + kinds)

    def pieces(self, states: Ints, ticks: Ints) -> Ints:
        """Return the matrices of some pieces, and write the products that they need."""
        keys, places = np.unique(states << MOST_DIGITS + 1 | ticks, return_inverse=True)
        states, left = np.divmod(keys, 2 << MOST_DIGITS)
        numbers = np.full(keys.size, _NO_ROW)
        while left.any():  # take on each piece's next digit
            digits = _highest_digit(left)
            powers = np.where(left > 0, self._first_power + states * self._digits + digits, _NO_ROW)
            numbers = self.products(numbers, powers)
            left &= ~(1 << digits)
        return np.asarray(numbers[places])

    def products(self, lefts: Ints, rights: Ints) -> Ints:
        """Return the matrix of each pair, of which either may be missing. Equal pairs share a product."""
        numbers = np.maximum(lefts, rights)
        has_both = np.minimum(lefts, rights) != _NO_ROW
        pairs, places = np.unique(lefts[has_both] * self._count + rights[has_both], return_inverse=True)
        self.factors.append(np.column_stack(np.divmod(pairs, self._count)))
        numbers[has_both] = self._count + places
        self._count += pairs.size
        return numbers


def written(records: Records, graph: Graph, most_pieces: int) -> LaneData:
    """Return the tape of some records, with each time rounded to so many pieces."""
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
    """Return what an E-step takes."""
    digits, products, rows = table[:_HEADER, 0].astype(int).tolist()
    observable = len(set(graph.owners))
    hidden = graph.states // observable
    matrices = observable * (1 + graph.kinds + digits) + products
    of_chain = graph.cost(
        target, advances=digits, trails=1, more_vectors=2 * matrices * hidden**2 + rows * (hidden + 1)
    )
    entries = (rows + hidden * matrices) * hidden**2
    nanoseconds = of_chain.nanoseconds + rows * _NANOSECONDS_PER_ROW + entries * _NANOSECONDS_PER_ENTRY
    return plan.Cost(nanoseconds, of_chain.reals, of_chain.loops + 2 * rows + 4 * matrices * hidden**2)


def _pieces(ticks: Ints, most: int) -> Ints:
    """Return (time, piece). The last piece is rounded, and those that a time does not need are 0."""
    pieces: list[Ints] = []
    while len(pieces) < most and ticks.any():
        dropped = np.maximum(_highest_digit(ticks) + 1 - _PIECE_DIGITS, 0)
        half = (1 << dropped) // 2 if len(pieces) == most - 1 else 0
        pieces.append((ticks + half) >> dropped << dropped)
        ticks = ticks - pieces[-1]
    return np.column_stack(pieces)


def _highest_digit(numbers: Ints) -> Ints:
    """0 for 0 too."""
    return np.asarray(np.maximum(np.frexp(numbers)[1] - 1, 0), np.int64)
