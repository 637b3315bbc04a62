"""The host half of `cl/hmm/dwell.cl`: the table of matrices for every digit, and the way back to expected counts.

There:  rates -> P -> its powers A[j] -> a table for each digit -> (times the jumps, for the low digit) -> kernel
Back:   expected counts <- derivatives by the rates <- ... <- derivatives by the table's entries <- kernel

A rate times the log-likelihood's derivative by it is the expected number of such jumps, so the way back is the chain
rule through the same steps. Arrays begin with the axes (model, observable state), and `by_x` is the derivative by x.
"""

import math
from typing import NamedTuple

import numpy as np

from .._arrays import Floats, Ints
from ..numerics import exponentials
from . import digits, dwell_powers
from .dwell_family import HEAD, TABLE_START
from .dwell_powers import STEP
from .family import aligned

_MOST_BITS = 100  # of a number of steps; more would leave the range of float32
_ROUNDING_MARGIN = 1.000001  # a kernel's product may round up
_LEAST_JUMP_RATE = 1e-300


class Blocks(NamedTuple):
    """Models as matrices of `size` hidden states. The same shapes hold their expected counts."""

    initial: Floats  # (model, state, size)
    hidden: Floats  # (model, state, size, size): rates within the state; on the diagonal of counts, time
    jumps: Floats  # (model, kind, size, size)
    exits: Floats  # (model, state, size): the rate of all jumps, seen in the data or not


class Demands(NamedTuple):
    """What the tables depend on besides the models."""

    sources: Ints  # the observable state that each kind of jump leaves
    longest: float  # duration
    budget: float | None  # see `digits.choose`
    row: int  # the reals from one matrix to the next
    floor: float  # what plain numbers are never below in the kernel
    is_sampled: bool = False  # whether the chain has probabilities and whole steps, in place of rates and times


class Tables:
    """`parameters` has a row for each model, and `counts` turns the kernel's rows of `sums` into `Blocks`."""

    def __init__(self, blocks: Blocks, demands: Demands, logarithmic: bool) -> None:
        self._blocks = blocks
        self._demands = demands
        self._logarithmic = logarithmic
        self._numbers = numbers = exponentials.arithmetic(logarithmic)
        self._models, self._states, self._size = map(int, blocks.initial.shape)

        if demands.is_sampled:
            self._rate = self._steps_per_time = 1.0
            self._stochastic = blocks.hidden
            one_step = numbers.of(blocks.hidden), numbers.of(blocks.exits[..., None])
        else:
            self._stochastic, self._rate = exponentials.uniformised(blocks.hidden, blocks.exits)
            self._steps_per_time = self._rate / STEP
            self._first_power = dwell_powers.FirstPower(self._stochastic, blocks.exits / self._rate, numbers)
            one_step = self._first_power.matrix, self._first_power.gone

        self._digits = digits.choose(self._bits(), self._states, demands.sources.size, demands.budget)
        self._powers, self._is_lost = dwell_powers.squares(*one_step, self._digits.bits, numbers)
        self._digit_tables = [self._digit_table(span) for span in self._digits.spans]
        self._entries, log_factors = self._all_entries()
        self.sums = self._entries.shape[1] * demands.row
        self.parameters = self._rows(log_factors)

    def counts(self, sums: Floats) -> Blocks:
        """Return the expected counts, from the derivatives by the entries: (model, entry * row)."""
        numbers = self._numbers
        blocks = self._blocks
        by_entries = sums.reshape(self._models, -1, self._demands.row)[..., : self._size**2]
        if self._logarithmic:  # the kernel has multiplied by the entries, to keep its sums in range
            by_entries = numbers.over(numbers.of(by_entries), self._entries)
        by_restarts, by_stochastic, by_high_tables, by_low_entries = self._sections(by_entries)

        by_low_table, by_jumps = self._undo_jumps(by_low_entries)
        by_one_step = self._by_first_power([by_low_table, *by_high_tables])
        stochastic = numbers.of(self._stochastic)
        if self._demands.is_sampled:
            by_stochastic = by_one_step
        else:
            by_stochastic = self._first_power.by_stochastic(by_one_step, stochastic, by_stochastic)

        moves = numbers.numbers(numbers.times(by_stochastic, stochastic))
        if not self._demands.is_sampled:  # P's diagonal counts the steps that stay, which come at this rate
            _diagonal(moves)[...] /= _diagonal(self._stochastic) * self._rate
        by_initial = numbers.total(by_restarts, -2)[..., 0, :]
        starts = numbers.numbers(numbers.times(by_initial, numbers.of(blocks.initial)))
        jumps = numbers.numbers(numbers.times(by_jumps, self._jumps))
        return Blocks(starts, moves, jumps, blocks.exits)

    # ---- There

    def _bits(self) -> int:
        """The bits of the longest duration's number of steps."""
        longest = self._demands.longest
        _, bits = math.frexp(longest * self._steps_per_time * _ROUNDING_MARGIN)
        if bits > _MOST_BITS:
            raise ValueError(
                f"the longest time is {longest * self._rate:.3g} times the model's shortest, which is too stiff"
            )
        return max(bits, 1)

    def _digit_table(self, span: range) -> tuple[Floats, Floats]:
        """Return a digit's matrices, stacked as (model, state, digit * size, size), and the log2 of their factors.

        The table doubles with each bit: its second half is its first half times that bit's power.
        """
        size = self._size
        radix = 1 << len(span)
        table = np.empty((self._models, self._states, radix * size, size))
        log_factors = np.zeros((self._models, self._states, radix))
        table[..., :size, :] = self._numbers.of(np.eye(size))
        for bit, power in enumerate(self._powers[span.start : span.stop]):
            half = 1 << bit
            table[..., half * size : 2 * half * size, :] = self._numbers.product(
                table[..., : half * size, :], power.matrix
            )
            log_factors[..., half : 2 * half] = log_factors[..., :half] + power.exponent[..., 0]
        return table, log_factors

    def _all_entries(self) -> tuple[Floats, Floats]:
        """Return the table in the kernel's order, as (model, entry, size * size), and each entry's log2 factor."""
        numbers = self._numbers
        blocks = self._blocks
        sources = self._demands.sources
        (low_table, low_factors), *high_tables = self._digit_tables
        largest_exits = np.maximum(blocks.jumps.sum(axis=-1).max(axis=-1), _LEAST_JUMP_RATE)
        self._jumps = numbers.of(blocks.jumps / largest_exits[..., None, None])

        identities = numbers.of(np.eye(self._size))[None].repeat(self._models, axis=0)
        restarts = numbers.of(blocks.initial)[:, :, None].repeat(self._size, axis=2)
        sections = [identities, restarts, numbers.of(self._stochastic)]
        log_factors = [np.zeros((self._models, self._first_high))]
        for table, factors in high_tables:
            sections.append(table)
            log_factors.append(factors)
        sections.append(numbers.product(low_table[:, sources], self._jumps))
        log_factors.append(low_factors[:, sources] + np.log2(largest_exits[..., None]))
        return (
            np.concatenate([section.reshape(self._models, -1, self._size**2) for section in sections], axis=1),
            np.concatenate([factors.reshape(self._models, -1) for factors in log_factors], axis=1),
        )

    @property
    def _first_stochastic(self) -> int:
        return 1 + self._states

    @property
    def _first_high(self) -> int:
        return self._first_stochastic + self._states

    @property
    def _first_low(self) -> int:
        return self._first_high + self._digits.places * (self._states << self._digits.high_bits)

    def _rows(self, log_factors: Floats) -> Floats:
        """Return each model as the kernel reads it: head, table and factors."""
        entries = self._entries.shape[1]
        factors_start = TABLE_START + self.sums
        rows = np.zeros((self._models, aligned(factors_start + entries)))
        rows[:, : HEAD.size] = HEAD.row(
            steps_per_time=self._steps_per_time,
            rate_times_step=STEP,
            observable_states=self._states,
            low_radix=2.0**self._digits.low_bits,
            per_low_radix=2.0**-self._digits.low_bits,
            radix=2.0**self._digits.high_bits,
            per_radix=2.0**-self._digits.high_bits,
            places=self._digits.places,
            first_stochastic=self._first_stochastic,
            first_high=self._first_high,
            first_low=self._first_low,
            entries=entries,
        )
        matrices = self._entries
        if not self._logarithmic:
            matrices = matrices * (matrices > self._demands.floor)  # smaller entries would give subnormal products
        table = rows[:, TABLE_START:factors_start].reshape(self._models, entries, self._demands.row)
        table[..., : self._size**2] = matrices
        log_factors[self._is_lost] = np.nan  # which fails the pass's checks, and sends the model to logarithms
        rows[:, factors_start : factors_start + entries] = log_factors
        return rows

    # ---- Back

    def _sections(self, by_entries: Floats) -> tuple[Floats, Floats, list[Floats], Floats]:
        """Split derivatives like the table, each section in the shape that it was made in."""
        per_state = self._models, self._states, -1, self._size
        by_restarts = by_entries[:, 1 : self._first_stochastic].reshape(per_state)
        by_stochastic = by_entries[:, self._first_stochastic : self._first_high].reshape(per_state)
        each = self._states << self._digits.high_bits
        firsts = range(self._first_high, self._first_low, each)
        by_high_tables = [by_entries[:, first : first + each].reshape(per_state) for first in firsts]
        by_low_entries = by_entries[:, self._first_low :].reshape(
            self._models, self._demands.sources.size, -1, self._size
        )
        return by_restarts, by_stochastic, by_high_tables, by_low_entries

    def _undo_jumps(self, by_low_entries: Floats) -> tuple[Floats, Floats]:
        """Return the derivatives by the low digit's table and by the jumps, whose products the low entries are."""
        numbers = self._numbers
        sources = self._demands.sources
        low_table, _ = self._digit_tables[0]
        by_jumps = numbers.product(low_table[:, sources].mT, by_low_entries)
        by_table_per_kind = numbers.product(by_low_entries, self._jumps.mT)
        by_table = np.full(low_table.shape, numbers.zero)
        for state in set(sources.tolist()):
            by_table[:, state] = numbers.total(by_table_per_kind[:, sources == state], 1)[:, 0]
        return by_table, by_jumps

    def _by_first_power(self, by_tables: list[Floats]) -> Floats:
        """Undo the doubling of the tables and the squaring of the powers, from the highest bit down."""
        numbers = self._numbers
        by_power = np.full(self._stochastic.shape, numbers.zero)
        digit_data = list(zip(self._digits.spans, self._digit_tables, by_tables, strict=True))
        for span, (table, _), by_table in reversed(digit_data):
            for bit in reversed(span):
                power = self._powers[bit]
                half = self._size << (bit - span.start)
                by_second_half = by_table[..., half:, :]
                from_square = dwell_powers.by_root(by_power, power.matrix, numbers)
                from_table = numbers.product(table[..., :half, :].mT, by_second_half)
                by_power = numbers.over(numbers.plus(from_square, from_table), power.divisor)
                by_table = numbers.plus(by_table[..., :half, :], numbers.product(by_second_half, power.matrix.mT))
        return by_power


def _diagonal(matrices: Floats) -> Floats:
    """Return a view of each matrix's diagonal, which can be written."""
    return np.einsum("...ii->...i", matrices)  # type: ignore[no-any-return]
