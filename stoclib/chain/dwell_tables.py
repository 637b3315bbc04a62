"""The host half of `cl/chain/dwell.cl`: tables of matrix powers, and the way back from their derivatives.

Rung j is the matrix of 2^j steps, the square of the rung below. A digit's table doubles with each rung:
its second half is its first half times the rung. Arrays begin with the axes (model, observable state).
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .. import _ladder
from .._arrays import Floats, Ints

_HEAD, _MOST_DIGITS = 16, 24
_STEP = 2.0**-8  # times the rate of uniformisation


class Blocks(NamedTuple):
    """Models as matrices of `size` hidden states. The same shapes hold their expected counts."""

    initial: Floats  # (model, state, size)
    hidden: Floats  # (model, state, size, size): rates within the state; on the diagonal of counts, time
    jumps: Floats  # (model, kind, size, size)
    exits: Floats  # (model, state, size): the rate of all jumps, seen in the data or not


@dataclass(frozen=True)
class Plan:
    """What the tables depend on besides the models. A `sampled` chain has probabilities and whole steps."""

    sources: Ints  # the observable state that each kind of jump leaves
    longest: float
    budget: float  # table entries that cost as much as one more digit for every event
    sampled: bool = False

    def digits(self, bits: int, states: int) -> tuple[int, int, int]:
        """Return the bits of the low digit, those of the others, and how many others there are."""
        choices = []
        for count in range(_MOST_DIGITS + 1):
            for low in range(min(bits, 12) + 1):
                each = -(-(bits - low) // count) if count else 0
                if (count or low == bits) and each <= 12:
                    choices.append(
                        (count * self.budget + (self.sources.size << low) + (count * states << each), low, each, count)
                    )
            if choices and count * self.budget > min(choices)[0]:
                break
        return min(choices)[1:]


class Tables:
    """`parameters` has a row for each model, and `counts` turns the kernel's rows of `sums` into `Blocks`."""

    def __init__(self, blocks: Blocks, plan: Plan, logarithmic: bool, floor: float) -> None:
        self._numbers = numbers = _ladder.arithmetic(logarithmic)
        self._blocks, self._plan, self._logarithmic = blocks, plan, logarithmic
        models, states, size = blocks.initial.shape
        self._identity = numbers.of(np.eye(size))
        if plan.sampled:
            self._stochastic, self._rate, steps = blocks.hidden, 1.0, 1.0
            rung, gone = numbers.of(blocks.hidden), numbers.of(blocks.exits[..., None])
        else:
            leaving = blocks.hidden.sum(axis=-1) + blocks.exits
            self._rate = math.ldexp(1.0, math.frexp(1.125 * leaving.max())[1])
            self._stochastic, steps = (
                (blocks.hidden + np.eye(size) * (self._rate - leaving)[..., None]) / self._rate,
                self._rate / _STEP,
            )
            rung, gone = self._first_rung()
        if (bits := max(math.frexp(plan.longest * steps * 1.000001)[1], 1)) > 100:
            raise ValueError(
                f"the longest time is {plan.longest * self._rate:.3g} times the model's shortest, which is too stiff"
            )
        low, each, count = plan.digits(bits, states)
        self._climb(rung, gone, low + each * count)
        self._spans = [(0, low)] + [(low + each * place, each) for place in range(count)]
        self._tables, factors = zip(*(self._table(*span) for span in self._spans), strict=True)

        self._jump_scale = np.maximum(blocks.jumps.sum(axis=-1).max(axis=-1), 1e-300)[..., None, None]
        self._jumps = numbers.of(blocks.jumps / self._jump_scale)
        restarts = np.broadcast_to(numbers.of(blocks.initial)[:, :, None], blocks.hidden.shape)
        parts = [np.broadcast_to(self._identity, (models, size, size)), restarts, numbers.of(self._stochastic)]
        parts += [*self._tables[1:], numbers.product(self._tables[0][:, plan.sources], self._jumps)]
        self._matrices = np.concatenate([part.reshape(models, -1, size * size) for part in parts], axis=1)
        factors = (
            np.zeros((models, 1 + 2 * states)),
            *factors[1:],
            factors[0][:, plan.sources] + np.log2(self._jump_scale[..., 0]),
        )
        entries, row = self._matrices.shape[1], -(-size * size // 16) * 16
        self.sums, self.parameters = (entries * row, np.zeros((models, _HEAD + entries * row + -(-entries // 16) * 16)))
        self.parameters[:, :8] = (
            steps,
            _STEP,
            states,
            1 << low,
            1 << each,
            count,
            entries - (plan.sources.size << low),
            entries,
        )
        self.parameters[:, 8:10] = 2.0**-low, 2.0**-each
        stored = self.parameters[:, _HEAD : _HEAD + self.sums].reshape(models, entries, row)
        stored[..., : size * size] = self._matrices if logarithmic else self._matrices * (self._matrices > floor)
        self.parameters[:, _HEAD + self.sums :][:, :entries] = np.concatenate(
            [part.reshape(models, -1) for part in factors], axis=1
        )

    def _first_rung(self) -> tuple[Floats, Floats]:
        """Return exp((P - I) step) by Horner's rule, and the chance of a jump within the step."""
        numbers, size = self._numbers, len(self._identity)
        whole = np.zeros((*self._stochastic.shape[:2], size + 1, size + 1))
        whole[..., :size, :size], whole[..., :size, size], whole[..., size, size] = (
            self._stochastic,
            self._blocks.exits / self._rate,
            1.0,
        )
        series = identity = np.broadcast_to(numbers.of(np.eye(size + 1)), whole.shape)
        self._horner = []
        for term in range(size + 6, 0, -1):
            self._horner.append(series[..., :size, :size])
            series = numbers.plus(identity, numbers.product(numbers.of(whole * (_STEP / term)), series))
        series = numbers.times(series, numbers.of(np.exp([-_STEP])))
        return series[..., :size, :size], series[..., :size, size:]

    def _climb(self, rung: Floats, gone: Floats, count: int) -> None:
        """Square. Rows and `gone` are kept at a sum of 1, or a slow state's rounding error would double."""
        numbers, exponent = self._numbers, np.zeros((*rung.shape[:2], 1, 1))
        self._lost = np.zeros(len(rung), bool)
        self._rungs: list[tuple[Floats, Floats, Floats]] = []  # each with the divisor it got, and its exponent
        for _ in range(count):
            sums = numbers.total(rung, -1)
            if self._logarithmic:
                whole, top = numbers.plus(sums, gone), exponent
                rung, gone = numbers.over(rung, whole), numbers.over(gone, whole)
            else:
                whole, top = (sums * np.exp2(exponent) + gone, np.maximum(sums.max(axis=-2, keepdims=True), 1e-150))
                # A square this much smaller than its root has lost entries: NaN sends the model to logarithms.
                rung, gone, exponent = rung / (whole * top), gone / whole, exponent + np.log2(top)
                self._lost |= (top <= 1e-150).any(axis=(1, 2, 3))
            self._rungs.append((rung, top, exponent))
            later = numbers.product(rung, gone)
            gone = numbers.plus(gone, later if self._logarithmic else later * np.exp2(exponent))
            rung, exponent = numbers.product(rung, rung), 2 * exponent

    def _table(self, first: int, bits: int) -> tuple[Floats, Floats]:
        """Return a digit's matrices, stacked as rows, and the log2 of their factors."""
        size, shape = len(self._identity), self._stochastic.shape[:2]
        table, factors = np.empty((*shape, size << bits, size)), np.zeros((*shape, 1 << bits))
        table[..., :size, :] = self._identity
        if not self._logarithmic:
            factors[self._lost] = np.nan
        for bit, (rung, _, exponent) in enumerate(self._rungs[first : first + bits]):
            table[..., size << bit : 2 * size << bit, :] = self._numbers.product(table[..., : size << bit, :], rung)
            factors[..., 1 << bit : 2 << bit] = factors[..., : 1 << bit] + exponent[..., 0]
        return table, factors

    def counts(self, sums: Floats) -> Blocks:
        """Take the derivatives by the tables back to the models: times a rate, each is an expected count."""
        numbers, plan, (models, states, size) = self._numbers, self._plan, self._blocks.initial.shape
        by = sums.reshape(models, self._matrices.shape[1], -1)[..., : size * size]
        if self._logarithmic:  # the kernel has multiplied by the entries, to keep its sums in range
            by = numbers.over(numbers.of(by), self._matrices)
        edges = np.cumsum([1, states, states] + [states << bits for _, bits in self._spans[1:]])
        _, by_restart, by_stochastic, *by_tables, by_low = np.split(by, edges, axis=1)
        by_low = by_low.reshape(models, plan.sources.size, -1, size)
        by_jumps = numbers.product(self._tables[0][:, plan.sources].mT, by_low)
        by_low = numbers.product(by_low, self._jumps.mT)
        by_first = np.full(self._tables[0].shape, numbers.zero)
        for state in np.unique(plan.sources):
            by_first[:, state] = numbers.total(by_low[:, plan.sources == state], 1)[:, 0]

        by_rung = np.full(self._stochastic.shape, numbers.zero)
        for (first, bits), table, by_table in reversed(
            list(zip(self._spans, self._tables, [by_first, *by_tables], strict=True))
        ):
            by_table = by_table.reshape(table.shape)
            for bit in reversed(range(bits)):
                (rung, divisor, _), half = self._rungs[first + bit], size << bit
                by_rung = numbers.plus(numbers.product(by_rung, rung.mT), numbers.product(rung.mT, by_rung))
                by_rung = numbers.over(
                    numbers.plus(by_rung, numbers.product(table[..., :half, :].mT, by_table[..., half:, :])), divisor
                )
                by_table = numbers.plus(by_table[..., :half, :], numbers.product(by_table[..., half:, :], rung.mT))
        stochastic = numbers.of(self._stochastic)
        if plan.sampled:
            by_stochastic = by_rung
        else:
            by_stochastic = by_stochastic.reshape(stochastic.shape)
            for term, inner in enumerate(reversed(self._horner), 1):
                by_rung = numbers.times(
                    by_rung, numbers.of(np.array([_STEP / term * (math.exp(-_STEP) if term == 1 else 1)]))
                )
                by_stochastic = numbers.plus(by_stochastic, numbers.product(by_rung, inner.mT))
                by_rung = numbers.product(stochastic.mT, by_rung)
        moves = numbers.numbers(numbers.times(by_stochastic, stochastic))
        if not plan.sampled:
            np.einsum("...ii->...i", moves)[...] /= np.einsum("...ii->...i", self._stochastic) * self._rate
        firsts = numbers.total(by_restart.reshape(stochastic.shape), -2)[..., 0, :]
        firsts, jumps = (numbers.times(firsts, numbers.of(self._blocks.initial)), numbers.times(by_jumps, self._jumps))
        return Blocks(numbers.numbers(firsts), moves, numbers.numbers(jumps), self._blocks.exits)
