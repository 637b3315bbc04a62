"""The solution of the delay equation of `apparent.py`, as a polynomial on each panel of `cl/bivariate/panels.cl`.

    p'(u) = p(u) Q - p(u - 1) C

Between integer values of u, the *history* (p(u), p(u - 1), p(u - 2), ...) follows an ordinary differential equation.
Its k-th term acts on p(u) only through k round trips between the observable states within one dead time, so a few
terms are exact to rounding. One matrix then advances the history by a dead time, and its repeated squares go further.

The kinks of p at the integers fade as fast as those terms do. The *head* of the table has panels within each dead
time, for as long as the kinks matter. In the *tail*, the panels double in length from each octave of time to the next.

A value at a node is (a row: the history at a whole time) times (a column: what a history gives a little later).
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from .._arrays import Bools, Floats
from ..numerics import TINY
from ..numerics.adjoints import Traced, joined, placed, squares

_RESOLVED_RATE = 4.0  # the fastest that one octave of panels resolves; faster rates need finer panels
_MOST_GRADES = 40
_FASTEST_DECAY = 8.0  # per dead time, for which the history is made longer
_KINKS = 100.0  # a kink may be this many times the error of a step, because a dwell meets it only once
_USUAL_STEPS = 100.0  # dead times in a dwell, for which `step_error` is meant
_TAYLOR_ERROR = 1e-17
_ROUNDING = 1 + 1e-6  # the kernel may find the longest dwell longer by this factor, in float32
LEAK = 1e-13  # per dead time: keeps the mean times of a reducible chain finite


class Accuracy(NamedTuple):
    """The `panels` per octave of time, and the polynomial `degree` on each. Both are 2, 4, 8, ...

    The history is cut where its terms fall below `step_error`. It has at most `terms` terms, and `terms_per_decay` more
    for each unit of the slowest rate, since fast decay makes the older terms larger.
    """

    panels: int
    degree: int
    step_error: float
    terms: int
    terms_per_decay: int

    @property
    def nodes(self) -> int:
        """The nodes per octave. The head is at most this many dead times long."""
        return self.panels * self.degree

    @property
    def bits(self) -> int:
        """The log2 of `nodes`."""
        return self.nodes.bit_length() - 1


FINE = Accuracy(panels=4, degree=8, step_error=1e-13, terms=12, terms_per_decay=4)  # errs by about 1e-10 per dwell
ROUGH = Accuracy(panels=2, degree=4, step_error=1e-7, terms=4, terms_per_decay=0)  # 1e-4: enough to compare starts


class RateBlocks(NamedTuple):
    """The rates per dead time, seen from the hidden states A of one observable state. F are the other ones.

    Each block is (model, from, to). `lasting` is exp(Q_FF), and `completion` is C = Q_AF exp(Q_FF).
    """

    inner: Traced  # Q_AA
    across: Traced  # Q_AF
    back: Traced  # Q_FA
    other: Traced  # Q_FF
    lasting: Traced
    completion: Traced


class Panels(NamedTuple):
    """The density and the survival function of the apparent dwells in one state, as piecewise polynomials.

    `coefficients` is (model, panel, power of x, entry of a matrix). The matrix has a row for each hidden state of A,
    which holds the density of ending in each state of F, and then the survival function. An exponential factor is left
    out of each polynomial; its logarithm is `logs` + `slopes` * x. Each of the first `head_length` dead times is cut
    into 1 + `grades` octaves, which are finest just after each integer.
    """

    coefficients: Traced
    logs: Floats
    slopes: Floats
    head_length: int
    grades: int


class History:
    """The solution for the dwells of one observable state, up to the time `longest`.

    `exists` is (model, state of A and then of F), and is false for a state without any rate.
    """

    def __init__(self, blocks: RateBlocks, exists: Bools, longest: float, accuracy: Accuracy) -> None:
        self._blocks = blocks
        self._accuracy = accuracy
        self._tape = blocks.inner.tape
        self._models, self._own, self._others = blocks.across.value.shape
        self._size = self._own + self._others

        leaving = -np.concatenate([part.value.diagonal(axis1=1, axis2=2) for part in (blocks.inner, blocks.other)], 1)
        if not leaving.max() <= _RESOLVED_RATE * 2.0**_MOST_GRADES:
            raise ValueError(f"a rate of {leaving.max():.3g} for each dead time is too fast to compute with")
        self._grades = max(math.ceil(math.log2(max(leaving.max(), TINY) / _RESOLVED_RATE)), 0)
        slowest = np.where(exists, leaving, np.inf)[:, : self._own].min(axis=1)
        self._terms, self._head_length = _lengths(blocks, np.minimum(slowest, _FASTEST_DECAY), accuracy)
        self._length = self._terms * self._size + self._others
        self._octaves = max(math.frexp(longest * _ROUNDING / self._head_length)[1], 1)

        # Power j advances the history by 2^(j - whole) dead times: first by fractions of one, and then by whole ones.
        self._whole = accuracy.bits + self._grades
        fractions, _ = squares(self._shortest_move(), self._whole + 1, rescales=False)
        self._step = self._whole_step(fractions[-1], exists)
        wholes, log_sizes = squares(self._step, self._head_length.bit_length() + self._octaves - 1, rescales=True)
        self._powers = joined([fractions[:-1], wholes], axis=0)  # (power, model, length, length)
        self._log_sizes = np.concatenate([np.zeros((self._whole, self._models)), log_sizes])

        self._starts = Traced(np.tile(np.eye(self._own, self._length), (self._models, 1, 1)), self._tape)
        survival = np.zeros((self._length, self._others + 1))
        survival[: self._size, -1] = 1.0
        self._readouts = placed(survival, (blocks.completion, 0, 0))  # turns a history into a row of the table
        self._head_columns = self._within_a_dead_time()

    def panels(self, time_unit: float) -> Panels:
        """Return the table, with densities per `time_unit`."""
        head = self._head()
        values = joined([head, self._tail()], axis=1)
        node_logs = np.concatenate([np.zeros(head.value.shape[:-1]), self._tail_logs()], axis=1)
        per_unit = np.tile(np.append(np.full(self._others, time_unit), 1.0), self._own)
        return Panels(*_polynomials(values * per_unit, node_logs), self._head_length, self._grades)

    def beyond(self, u: float) -> Traced:
        """Return the integral of the density from `u` on, as (model, A, F), up to a factor for each model."""
        whole, fraction = divmod(u, 1.0)
        rows = self._starts
        for bit in range(int(whole).bit_length()):
            if int(whole) >> bit & 1:
                rows = rows @ self._powers[self._whole + bit]
        all_later = self._step @ (self._step * -1.0 + (1 + LEAK) * np.eye(self._length)).inverse()
        return (rows @ self._integral(fraction) + rows @ all_later @ self._integral(0.0))[..., :-1]

    def _generator(self) -> Traced:
        """Return the generator of the history.

        An extra block collects the probability that enters F during the current dead time, because only that
        probability can still be in F at its end.
        """
        blocks = self._blocks
        own = self._size * np.arange(self._terms)
        others = own + self._own
        fresh = self._size * self._terms
        return placed(
            np.zeros((self._length, self._length)),
            (blocks.inner, own, own),
            (blocks.across, np.append(own, 0), np.append(others, fresh)),
            (blocks.back, others, own),
            (blocks.other, np.append(others, fresh), np.append(others, fresh)),
            (blocks.completion * -1.0, own[1:], others[:-1]),
        )

    def _shortest_move(self) -> Traced:
        """Return the exponential of the generator over the least distance between two nodes.

        Every term of the history moves as the newest one does. So Taylor's series is summed only for the columns of
        that term and of the extra block, and the other columns are copies.
        """
        generator = self._generator() * 2.0**-self._whole
        norm = float(np.abs(generator.value).sum(axis=-1).max())
        order = next(k for k in range(1, 30) if norm**k / math.factorial(k) <= _TAYLOR_ERROR)
        fresh = self._size * self._terms
        identity = np.eye(self._length)[:, np.r_[: self._size, fresh : self._length]]
        columns = generator.exponential_times(identity, order)
        newest = self._size * np.arange(self._terms)
        copies = [(columns[:, : fresh - first, : self._size], first, first) for first in newest.tolist()]
        return placed(np.zeros((self._length, self._length)), (columns[..., self._size :], 0, fresh), *copies)

    def _whole_step(self, over_a_dead_time: Traced, exists: Bools) -> Traced:
        """Return the matrix that computes the newest term of the history, and shifts the older terms back."""
        fresh = self._size * self._terms
        into_own_states = over_a_dead_time[:, :fresh, : self._own]
        into_other_states = over_a_dead_time[:, :fresh, fresh:]
        shift = np.eye(self._length, k=self._size)
        shift[:, fresh:] = 0.0
        step = placed(shift, (into_own_states, 0, 0), (into_other_states, 0, self._own))
        return step * np.tile(exists, self._terms + 1)[:, : self._length, None]

    def _within_a_dead_time(self) -> Traced:
        """Return the columns for the nodes of one dead time, as (octave, model, length, panel * node * column)."""
        accuracy = self._accuracy
        readouts = self._readouts[None]
        firsts = joined([readouts, self._powers[accuracy.bits : self._whole] @ readouts], axis=0)
        spacings = np.maximum(np.arange(-1, self._grades), 0)  # the first two octaves are equally long
        steps = [self._powers.taken(spacings + bit) for bit in range(accuracy.bits)]
        panel_bits = accuracy.degree.bit_length()
        columns = _at_nodes(firsts, steps[:panel_bits])
        for step in steps[panel_bits - 1 :]:
            columns = joined([columns, step @ columns], axis=-1)
        return columns

    def _head(self) -> Traced:
        """Return the values at the nodes of the head, as (model, panel, node, entry)."""
        rows = self._starts
        for power in range(self._whole, self._whole + self._head_length.bit_length() - 1):
            later = rows @ self._powers[power] * np.exp(self._log_sizes[power])[:, None, None]
            rows = joined([rows, later], axis=1)
        values = rows @ self._head_columns

        split = values.reshape(1 + self._grades, self._models, self._head_length, self._own, -1, self._others + 1)
        ordered = split.transpose(1, 2, 0, 4, 3, 5)  # (model, unit, octave, panel and node, row, column)
        return ordered.reshape(self._models, -1, self._accuracy.degree + 1, self._own * (self._others + 1))

    @property
    def _tail_spacing(self) -> int:
        """The power that advances by one node in the first octave of the tail."""
        return self._grades + self._head_length.bit_length() - 1

    def _tail(self) -> Traced:
        """Return the values at the nodes of the tail, as (model, panel, node, entry).

        Rows advance to the start of each panel, and columns from there to each of its nodes.
        """
        accuracy = self._accuracy
        spacing = self._tail_spacing
        steps = [self._powers[spacing + bit : spacing + bit + self._octaves] for bit in range(accuracy.bits + 1)]
        panel_bits = accuracy.degree.bit_length()
        rows = steps[-1][:, :, : self._own]
        for step in steps[panel_bits - 1 : -1]:
            rows = joined([rows, rows @ step], axis=-2)
        values = rows @ _at_nodes(self._readouts * np.ones((self._octaves, 1, 1, 1)), steps[:panel_bits])

        split = values.reshape(self._octaves, self._models, accuracy.panels, self._own, -1, self._others + 1)
        ordered = split.transpose(1, 0, 2, 4, 3, 5)  # (model, octave, panel, node, row, column)
        return ordered.reshape(self._models, -1, accuracy.degree + 1, self._own * (self._others + 1))

    def _tail_logs(self) -> Floats:
        """Return the log of the factor that scaling the powers has left out, as (model, panel, node)."""
        uses = _uses_of_powers(self._accuracy)  # (node of an octave, bit)
        powers = self._tail_spacing + np.arange(self._octaves)[:, None] + np.arange(uses.shape[1])
        logs = self._log_sizes.T[:, powers] @ uses.T  # (model, octave, node of an octave)
        return np.asarray(logs.reshape(self._models, -1, self._accuracy.degree + 1))

    def _integral(self, start: float) -> Traced:
        """Return the integral of the columns from `start` to 1, as (model, length, column)."""
        accuracy = self._accuracy
        octave_ends = 2.0 ** np.arange(-self._grades, 1)
        edges = np.linspace(np.append(0.0, octave_ends[:-1]), octave_ends, accuracy.panels + 1, axis=1)
        half_widths = np.diff(edges)[..., None] / 2  # (octave, panel, 1)
        first_x = np.clip((start - edges[:, :-1, None]) / half_widths - 1, -1.0, 1.0)
        powers = np.arange(1, accuracy.degree + 2)
        weights = half_widths * (1 - first_x**powers) / powers @ _interpolation(accuracy.degree + 1)[1]
        per_column = np.kron(weights.reshape(len(edges), 1, -1, 1), np.eye(self._others + 1))
        return (self._head_columns @ Traced(np.asarray(per_column, float), None)).sum(axis=0)


def _lengths(blocks: RateBlocks, decay: Floats, accuracy: Accuracy) -> tuple[int, int]:
    """Return the terms of the history and the dead times of the head. `decay` is the slowest rate of each model.

    Term k acts through k jumps by C, each followed by a jump back. Three bounds on the probability of that hold: from
    the rate of the jumps by C, from the rate of those back, and from both rates.
    """
    parts = blocks.completion, blocks.back, blocks.lasting
    forth, back, lasting = (part.value.sum(axis=-1).max(axis=-1, initial=TINY) for part in parts)
    k = np.arange(1, accuracy.nodes + 1)[:, None]
    log_factorials = np.cumsum(np.log(np.arange(1, 2 * k.size + 1)))[:, None]
    one_way = k * np.log(np.minimum(forth, back * lasting) + TINY) - log_factorials[: k.size]
    both_ways = k * np.log(forth * back + TINY) - log_factorials[1::2]
    log_steps = -np.log(np.minimum(_USUAL_STEPS * forth, 1.0))  # a longer dwell adds up the errors of more steps
    log_bounds = (np.minimum(one_way, both_ways) + (k + 1) * decay + log_steps).max(axis=1)

    def count_above(error: float) -> int:
        return int(k[log_bounds > math.log(error)].max(initial=0))

    most_terms = accuracy.terms + int(accuracy.terms_per_decay * decay.max())
    terms = count_above(accuracy.step_error) + 1
    head_length = 1 << count_above(_KINKS * accuracy.step_error).bit_length()
    is_bounded = terms <= min(most_terms, k.size)
    return terms if is_bounded else most_terms, min(max(head_length, accuracy.panels), accuracy.nodes)


def _at_nodes(firsts: Traced, powers: list[Traced]) -> Traced:
    """Return the columns for the nodes of a panel. `powers` advance 1, 2, 4, ... nodes from `firsts`."""
    columns = firsts
    for power in powers[:-1]:
        columns = joined([columns, power @ columns], axis=-1)
    return joined([columns, powers[-1] @ firsts], axis=-1)


@cache
def _uses_of_powers(accuracy: Accuracy) -> Floats:
    """Return how often a node of a tail's octave uses the power that advances 2^bit nodes, as (node, bit)."""
    bits = np.arange(accuracy.bits + 1)
    panel_starts = accuracy.nodes + accuracy.degree * np.arange(accuracy.panels)
    uses_of_rows = panel_starts[:, None, None] >> bits & 1
    uses_of_columns = np.arange(accuracy.degree + 1)[:, None] >> bits & 1
    return np.asarray(uses_of_rows + uses_of_columns, float).reshape(-1, bits.size)


def _polynomials(values: Traced, node_logs: Floats) -> tuple[Traced, Floats, Floats]:
    """Factor out the exponential through the ends of each panel, and interpolate the remainder.

    Returns the `coefficients`, `logs` and `slopes` of `Panels`.
    """
    places, to_powers = _interpolation(node_logs.shape[-1])
    at_ends = slice(None, None, places.size - 1)
    ends = node_logs[..., at_ends] + np.log(np.abs(values.value[..., at_ends, :]).max(axis=-1, initial=TINY))
    logs = ends.mean(axis=-1)
    slopes = np.diff(ends)[..., 0] / 2
    factors = np.exp(np.minimum(node_logs - logs[..., None] - slopes[..., None] * places, -math.log(TINY)))
    return Traced(to_powers, None) @ (values * factors[..., None]), logs, slopes


@cache
def _interpolation(nodes: int) -> tuple[Floats, Floats]:
    """Return equally spaced nodes from -1 to 1, and the matrix that turns values there into coefficients."""
    places = np.linspace(-1.0, 1.0, nodes)
    return places, np.asarray(np.linalg.inv(np.vander(places, increasing=True)), float)
