"""The host side of `cl/hmm/dwell.cl`: the table of matrices for every digit, and the expected counts from its gradient.

Forward:  rates -> P -> its powers A[j] -> a table for each digit -> (times the jumps, for the low digit) -> kernel
Reverse:  expected counts <- gradient for the rates <- ... <- gradient for the table's entries <- kernel

The expected number of transitions of one kind is their rate times the log-likelihood's derivative with respect to it.
So the reverse pass applies the chain rule to the forward steps. Arrays begin with the axes (model, observable state),
and `x_gradient` is the gradient of the log-likelihood with respect to x.
"""

import math
from typing import NamedTuple

import numpy as np

from .._arrays import Floats, Ints
from ..numerics import TINY, exponentials
from . import digits, dwell_powers
from .dwell_family import HEAD, TABLE_START
from .dwell_powers import STEP
from .family import aligned

_MAX_BITS = 100  # in a number of steps; more would exceed the range of float32
_ROUNDING_MARGIN = 1.000001  # a kernel's product may round up


class Blocks(NamedTuple):
    """Models as matrices of `size` hidden states. The same shapes hold their expected counts."""

    initial: Floats  # (model, state, size)
    hidden: Floats  # (model, state, size, size): hidden rates; counts have times on the diagonal
    jumps: Floats  # (model, kind, size, size)
    exits: Floats  # (model, state, size): the rate of all jumps, seen in the data or not


class TableSettings(NamedTuple):
    """Everything that the tables depend on, apart from the models."""

    sources: Ints  # the observable state that each kind of jump leaves
    longest: float  # the longest duration
    budget: float | None  # see `digits.choose`
    row: int  # the stride between matrices, in reals
    floor: float  # the kernel's lower bound on scaled numbers
    is_sampled: bool = False  # whether the chain has probabilities and whole steps, in place of rates and times


class Tables:
    """The digit tables of several models.

    `parameters` has one row for each model, as the kernel reads it. The kernel returns `sums` reals for each model,
    which `counts` converts to expected counts.
    """

    def __init__(self, blocks: Blocks, settings: TableSettings, logarithmic: bool) -> None:
        self._blocks = blocks
        self._settings = settings
        self._logarithmic = logarithmic
        self._numbers = numbers = exponentials.arithmetic(logarithmic)
        self._models, self._states, self._size = map(int, blocks.initial.shape)

        if settings.is_sampled:
            self._rate = self._steps_per_time = 1.0
            self._stochastic = blocks.hidden
            one_step = numbers.of(blocks.hidden), numbers.of(blocks.exits[..., None])
        else:
            self._stochastic, self._rate = exponentials.uniformised(blocks.hidden, blocks.exits)
            self._steps_per_time = self._rate / STEP
            self._first_power = dwell_powers.FirstPower(self._stochastic, blocks.exits / self._rate, numbers)
            one_step = self._first_power.matrix, self._first_power.absorbed

        self._digits = digits.choose(self._bits(), self._states, settings.sources.size, settings.budget)
        self._first_stochastic = 1 + self._states
        self._first_high = self._first_stochastic + self._states
        self._first_low = self._first_high + self._digits.places * (self._states << self._digits.high_bits)
        self._powers, self._has_underflowed = dwell_powers.squares(*one_step, self._digits.bits, numbers)
        self._digit_tables = [self._digit_table(span) for span in self._digits.spans]
        self._entries, log_factors = self._all_entries()
        self.sums = self._entries.shape[1] * settings.row
        self.parameters = self._rows(log_factors)

    def counts(self, sums: Floats) -> Blocks:
        """Return the expected counts, given the gradient for the table's entries as (model, entry * row)."""
        numbers = self._numbers
        blocks = self._blocks
        entries_gradient = sums.reshape(self._models, -1, self._settings.row)[..., : self._size**2]
        if self._logarithmic:  # the kernel has multiplied by the entries, to keep its sums in range
            entries_gradient = numbers.over(numbers.of(entries_gradient), self._entries)
        sections = self._sections(entries_gradient)
        restarts_gradient, stochastic_gradient, high_tables_gradient, low_entries_gradient = sections

        low_table_gradient, jumps_gradient = self._jumps_adjoint(low_entries_gradient)
        one_step_gradient = self._powers_adjoint([low_table_gradient, *high_tables_gradient])
        stochastic = numbers.of(self._stochastic)
        if self._settings.is_sampled:
            stochastic_gradient = one_step_gradient
        else:
            stochastic_gradient = self._first_power.adjoint(one_step_gradient, stochastic, stochastic_gradient)

        moves = numbers.numbers(numbers.times(stochastic_gradient, stochastic))
        if not self._settings.is_sampled:  # the diagonal counts the self-loops of P; their rate converts it to time
            _diagonal(moves)[...] /= _diagonal(self._stochastic) * self._rate
        initial_gradient = numbers.total(restarts_gradient, -2)[..., 0, :]
        starts = numbers.numbers(numbers.times(initial_gradient, numbers.of(blocks.initial)))
        jumps = numbers.numbers(numbers.times(jumps_gradient, self._jumps))
        return Blocks(starts, moves, jumps, blocks.exits)

    # ---- The forward pass

    def _bits(self) -> int:
        """Return the bits needed for the number of steps in the longest duration."""
        longest = self._settings.longest
        _, bits = math.frexp(longest * self._steps_per_time * _ROUNDING_MARGIN)
        if bits > _MAX_BITS:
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
            first_half = table[..., : half * size, :]
            table[..., half * size : 2 * half * size, :] = self._numbers.product(first_half, power.matrix)
            log_factors[..., half : 2 * half] = log_factors[..., :half] + power.exponent[..., 0]
        return table, log_factors

    def _all_entries(self) -> tuple[Floats, Floats]:
        """Return the table in the kernel's order, as (model, entry, size * size), and each entry's log2 factor."""
        numbers = self._numbers
        blocks = self._blocks
        sources = self._settings.sources
        (low_table, low_factors), *high_tables = self._digit_tables
        largest_exits = np.maximum(blocks.jumps.sum(axis=-1).max(axis=-1), TINY)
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
            matrices = matrices * (matrices > self._settings.floor)  # smaller entries would give subnormal products
        table = rows[:, TABLE_START:factors_start].reshape(self._models, entries, self._settings.row)
        table[..., : self._size**2] = matrices
        log_factors[self._has_underflowed] = np.nan  # fails the pass's checks, so it is redone in logarithms
        rows[:, factors_start : factors_start + entries] = log_factors
        return rows

    # ---- The reverse pass

    def _sections(self, entries_gradient: Floats) -> tuple[Floats, Floats, list[Floats], Floats]:
        """Split the gradient into the sections of the table, each in the shape in which it was built."""
        per_state = self._models, self._states, -1, self._size
        restarts_gradient = entries_gradient[:, 1 : self._first_stochastic].reshape(per_state)
        stochastic_gradient = entries_gradient[:, self._first_stochastic : self._first_high].reshape(per_state)
        each = self._states << self._digits.high_bits
        firsts = range(self._first_high, self._first_low, each)
        high_tables_gradient = [entries_gradient[:, first : first + each].reshape(per_state) for first in firsts]
        per_kind = self._models, self._settings.sources.size, -1, self._size
        low_entries_gradient = entries_gradient[:, self._first_low :].reshape(per_kind)
        return restarts_gradient, stochastic_gradient, high_tables_gradient, low_entries_gradient

    def _jumps_adjoint(self, low_entries_gradient: Floats) -> tuple[Floats, Floats]:
        """Return the gradients for the low digit's table and for the jumps, given the gradient for their products."""
        numbers = self._numbers
        sources = self._settings.sources
        low_table, _ = self._digit_tables[0]
        jumps_gradient = numbers.product(low_table[:, sources].mT, low_entries_gradient)
        table_per_kind_gradient = numbers.product(low_entries_gradient, self._jumps.mT)
        table_gradient = np.full(low_table.shape, numbers.zero)
        for state in set(sources.tolist()):
            table_gradient[:, state] = numbers.total(table_per_kind_gradient[:, sources == state], 1)[:, 0]
        return table_gradient, jumps_gradient

    def _powers_adjoint(self, tables_gradient: list[Floats]) -> Floats:
        """Return the gradient for A[0], by reversing the doubling and the squaring from the highest bit down."""
        numbers = self._numbers
        power_gradient = np.full(self._stochastic.shape, numbers.zero)
        digit_data = list(zip(self._digits.spans, self._digit_tables, tables_gradient, strict=True))
        for span, (table, _), table_gradient in reversed(digit_data):
            for bit in reversed(span):
                power = self._powers[bit]
                half = self._size << (bit - span.start)
                second_half_gradient = table_gradient[..., half:, :]
                from_square = dwell_powers.square_adjoint(power_gradient, power.matrix, numbers)
                from_table = numbers.product(table[..., :half, :].mT, second_half_gradient)
                power_gradient = numbers.over(numbers.plus(from_square, from_table), power.divisor)
                from_second_half = numbers.product(second_half_gradient, power.matrix.mT)
                table_gradient = numbers.plus(table_gradient[..., :half, :], from_second_half)
        return power_gradient


def _diagonal(matrices: Floats) -> Floats:
    """Return a writable view of each matrix's diagonal."""
    return np.einsum("...ii->...i", matrices)  # type: ignore[no-any-return]
