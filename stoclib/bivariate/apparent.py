"""The apparent dwells of a chain with two observable states, of which dwells under a dead time are missed.

Time is counted in dead times, and from one dead time into an apparent dwell. With A its own hidden states and F the
others, p(u) is the chance of each, with no stay in F of a whole dead time so far. Hawkes, Jalali and Colquhoun (1990,
1992) call its part on A the matrix R. It follows a delay equation, and gives the density:

    p'(u) = p(u) Q - p(u - 1) C,        C = Q_AF exp(Q_FF),        density(t) = R(t - 1) C,        survival(t) = p(t) 1

They solve it exactly for three dead times, and asymptotically beyond. Here it is solved at all times. The *history*
(p(u), p(u - 1), p(u - 2), ...) follows an ordinary equation between whole numbers u, in which each older term counts
for less, as 1 / k! does. So a dozen terms are exact to rounding, and one matrix steps the history on by a dead time.

The result is a polynomial on each panel of `cl/bivariate/panels.cl`.
Arrays begin with the axes (model, observable state).
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from .._arrays import Floats
from ..numerics.adjoints import Traced, joined, placed, stacked

_RESOLVED_RATE = 4.0  # per length of the first panels together; a faster one needs finer panels after each whole number
_MOST_GRADES = 40
_TERMS_PER_DECAY = 4  # more terms of the history, for each unit of the slowest rate: the older ones are then the larger
_FASTEST_DECAY = 8.0
_LEAK = 1e-13  # keeps the equilibrium of a reducible chain defined
_TINY = 1e-300


class Accuracy(NamedTuple):
    """The `terms` of the history, the `panels` in an octave of time, and the `degree` on each: both powers of two."""

    terms: int
    panels: int
    degree: int

    @property
    def nodes(self) -> int:
        """In an octave; and the dead times before the tail, in which the nodes are whole numbers."""
        return self.panels * self.degree

    @property
    def bits(self) -> int:
        """The log2 of the nodes."""
        return self.nodes.bit_length() - 1


FINE = Accuracy(terms=12, panels=4, degree=8)  # about 1e-10 for each dwell
ROUGH = Accuracy(terms=4, panels=2, degree=4)  # about 1e-4: enough to compare starts


class Panels(NamedTuple):
    """`coefficients` is (model, state, panel, power of x, size, size + 1): the density, and then the survival.

    Each lacks a factor, whose logarithm is `logs` at x = 0, and has these `slopes`. Each of the first dead times is cut
    into 1 + `grades` octaves, and the tail follows those.
    """

    coefficients: Traced
    logs: Floats
    slopes: Floats
    grades: int


class Apparent:
    """Chains whose rates, for each dead time, are `inner` (Q_AA, with its diagonal) and `across` (Q_AF)."""

    def __init__(self, inner: Floats, across: Floats, tape: list[Traced] | None = None) -> None:
        self._size = size = inner.shape[-1]
        self._exists = (inner.any(axis=-1) | inner.any(axis=-2) | across[:, ::-1].any(axis=-2)).astype(float)
        self.tape = tape
        self.inner = Traced(inner - (1 - self._exists)[..., None] * np.eye(size), self.tape)  # padding must decay
        self.across = Traced(across, self.tape)
        self._other = self.inner[:, ::-1]
        self._back = self.across[:, ::-1]
        # One exponential gives both exp(Q_FF) and its integral over a dead time.
        both = placed(np.eye(2 * size, k=size), (self._other, 0, 0)).exponential()
        self.lasting = both[..., :size, :size]
        self._brief = both[..., :size, size:]
        self._ending = self.across @ self.lasting

    def equilibrium(self) -> Traced:
        """Return (model, state, 1, size): the hidden state one dead time into an apparent dwell, in the long run."""
        size = self._size
        generator = self.inner + self.across @ self._brief @ self._back
        onward = (generator * -1.0 + _TINY * np.eye(size)).inverse() @ self._ending
        round_trip = onward @ onward[:, ::-1]
        ones = Traced(np.ones((1, size)), self.tape)
        return ones @ (round_trip * -1.0 + ((1 + _LEAK) * np.eye(size) + 1.0)).inverse()

    def mean_lengths(self) -> Floats:
        """Return (model, state, size): the mean apparent dwell, from each hidden state one dead time into it.

        Its first dead time is as long as the part of the next dwell that ends it, so that is counted in its place.
        """
        across = self.across.value
        brief = self._brief.value
        generator = self.inner.value + across @ brief @ self._back.value
        time_for_each_own = 1 + (across @ brief).sum(axis=-1, keepdims=True)
        return np.asarray(np.linalg.solve(_TINY * np.eye(self._size) - generator, time_for_each_own)[..., 0])

    def panels(self, longest: float, accuracy: Accuracy, time_unit: float) -> Panels:
        """Return them up to the `longest` time. Densities are for each `time_unit`."""
        size = self._size
        leaving = -self.inner.value.diagonal(axis1=-2, axis2=-1)
        slowest = np.where(self._exists > 0, leaving, np.inf).min(axis=-1).max()
        terms = accuracy.terms + (accuracy == FINE) * int(_TERMS_PER_DECAY * min(slowest, _FASTEST_DECAY))
        grades = max(math.ceil(math.log2(max(leaving.max(), _TINY) / _RESOLVED_RATE)), 0)
        if grades > _MOST_GRADES:
            raise ValueError(f"a rate of {leaving.max():.3g} for each dead time is too fast to compute with")
        octaves = max(math.frexp(longest / accuracy.nodes)[1], 0) + 1

        # Powers for the parts of a dead time, from the spacing of its finest nodes up; and then for whole dead times.
        fractions = [(self._generator(terms) * 2.0 ** -(accuracy.bits + grades)).exponential()]
        while len(fractions) <= accuracy.bits + grades:
            fractions.append(fractions[-1] @ fractions[-1])
        wholes, log_sizes = _squares(self._step(fractions[-1], terms), accuracy.bits + octaves)

        history = 2 * size * terms
        readout = np.zeros((history + size, size + 1))
        readout[: 2 * size, size] = 1.0
        readouts = placed(readout, (self._ending * time_unit, 0, 0))
        starts = Traced(np.tile(np.eye(size, history), (*leaving.shape[:2], 1, 1)), self.tape)

        at_each_unit = starts
        for power, log_size in zip(wholes[: accuracy.bits], log_sizes, strict=False):
            later = at_each_unit @ power * np.exp(log_size)[..., None, None]
            at_each_unit = joined([at_each_unit, later], axis=-2)
        head = _head(at_each_unit, fractions, readouts, accuracy)
        tail = _tail(starts, stacked(wholes), readouts[..., :history, :], accuracy)

        logs_in_the_head = np.zeros(head.value.shape[:-1])
        node_logs = np.concatenate([logs_in_the_head, _logs_in_the_tail(np.array(log_sizes), accuracy)], axis=2)
        return Panels(*_polynomials(joined([head, tail], axis=2), node_logs), grades)

    def _generator(self, terms: int) -> Traced:
        """That of the history. One more block gathers what enters F from now on, which is all that may stay there."""
        size = self._size
        own = 2 * size * np.arange(terms)
        others = own + size
        fresh = 2 * size * terms
        return placed(
            np.zeros((fresh + size, fresh + size)),
            (self.inner, own, own),
            (self.across, np.append(own, 0), np.append(others, fresh)),
            (self._back, others, own),
            (self._other, np.append(others, fresh), np.append(others, fresh)),
            (self._ending * -1.0, own[1:], others[:-1]),
        )

    def _step(self, over_a_dead_time: Traced, terms: int) -> Traced:
        """The matrix that makes the newest term of the history, and moves the others back."""
        size = self._size
        history = 2 * size * terms
        in_own_states = over_a_dead_time[..., :history, :size]
        in_the_others = over_a_dead_time[..., :history, history:]
        step = placed(np.eye(history, k=2 * size), (in_own_states, 0, 0), (in_the_others, 0, size))
        exists = np.tile(np.concatenate([self._exists, self._exists[:, ::-1]], axis=-1), terms)
        return step * exists[..., None]


def _head(at_each_unit: Traced, fractions: list[Traced], readouts: Traced, accuracy: Accuracy) -> Traced:
    """Return the values within the first dead times, as (model, state, panel, node, entry).

    `at_each_unit` is (model, state, unit * size, history), and `readouts` turns a history into a row of values.
    """
    grades = len(fractions) - 1 - accuracy.bits
    firsts = stacked([readouts, *(power @ readouts for power in fractions[accuracy.bits : -1])])
    steps = [stacked([fractions[bit], *fractions[bit : bit + grades]]) for bit in range(accuracy.bits + 1)]
    models, states, _, history = at_each_unit.value.shape
    values = at_each_unit @ _at_nodes(firsts, steps)[..., :history, :]

    size = readouts.value.shape[-1] - 1
    split = values.reshape(1 + grades, models, states, accuracy.nodes, size, accuracy.nodes + 1, size + 1)
    ordered = split.transpose(1, 2, 3, 0, 5, 4, 6)  # (model, state, unit, octave, node, row, column)
    by_octave = ordered.reshape(models, states, -1, accuracy.nodes + 1, size * (size + 1))
    first_nodes = range(0, accuracy.nodes, accuracy.degree)
    panels = [by_octave[..., first : first + accuracy.degree + 1, :] for first in first_nodes]
    return joined(panels, axis=-2).reshape(models, states, -1, accuracy.degree + 1, size * (size + 1))


def _tail(starts: Traced, powers: Traced, readouts: Traced, accuracy: Accuracy) -> Traced:
    """Return the same for later times, where `powers[k]` steps 2^k dead times on.

    Rows lead to the start of each panel, and columns from there to each of its nodes.
    """
    octaves = len(powers.value) - accuracy.bits
    steps = [powers[bit : bit + octaves] for bit in range(accuracy.bits + 1)]
    bits_of_a_panel = accuracy.degree.bit_length()
    rows = starts @ steps[-1]
    for step in steps[bits_of_a_panel - 1 : -1]:
        rows = joined([rows, rows @ step], axis=-2)
    values = rows @ _at_nodes(stacked([readouts] * octaves), steps[:bits_of_a_panel])

    models, states, size, _ = starts.value.shape
    split = values.reshape(octaves, models, states, accuracy.panels, size, accuracy.degree + 1, size + 1)
    ordered = split.transpose(1, 2, 0, 3, 5, 4, 6)  # (model, state, octave, panel, node, row, column)
    return ordered.reshape(models, states, -1, accuracy.degree + 1, size * (size + 1))


def _squares(matrix: Traced, count: int) -> tuple[list[Traced], list[Floats]]:
    """Return so many of a matrix, its square and so on, each scaled to size 1, and the logs of their sizes."""
    powers: list[Traced] = []
    logs = []
    log_size = np.zeros(matrix.value.shape[:2])
    while len(powers) < count:
        matrix = powers[-1] @ powers[-1] if powers else matrix
        size = np.abs(matrix.value).max(axis=(-2, -1), initial=_TINY)
        log_size = 2 * log_size + np.log(size)
        powers.append(matrix * (1 / size)[..., None, None])
        logs.append(log_size)
    return powers, logs


def _at_nodes(firsts: Traced, powers: list[Traced]) -> Traced:
    """Return the columns for all nodes of each octave. `powers` lead 1, 2, 4, ... nodes on from `firsts`."""
    columns = firsts
    for power in powers[:-1]:
        columns = joined([columns, power @ columns], axis=-1)
    return joined([columns, powers[-1] @ firsts], axis=-1)


def _logs_in_the_tail(log_sizes: Floats, accuracy: Accuracy) -> Floats:
    """What the scaling of the powers has left out at (model, state, panel, node)."""
    bits = accuracy.bits + 1
    panel_starts = accuracy.nodes + accuracy.degree * np.arange(accuracy.panels)
    digits = np.arange(bits)
    uses_of_rows = panel_starts[:, None, None] >> digits & 1
    uses_of_columns = np.arange(accuracy.degree + 1)[:, None] >> digits & 1
    uses = (uses_of_rows + uses_of_columns).reshape(-1, bits)
    windows = np.lib.stride_tricks.sliding_window_view(log_sizes, bits, axis=0)  # (octave, model, state, bit)
    logs = np.moveaxis(windows @ uses.T, 0, 2)
    return np.asarray(logs.reshape(*logs.shape[:2], -1, accuracy.degree + 1))


def _polynomials(values: Traced, node_logs: Floats) -> tuple[Traced, Floats, Floats]:
    """Take out the exponential that joins the ends of each panel, and interpolate the rest."""
    places, to_powers = _interpolation(node_logs.shape[-1])
    ends = node_logs[..., [0, -1]] + np.log(np.abs(values.value[..., [0, -1], :]).max(axis=-1, initial=_TINY))
    logs = ends.mean(axis=-1)
    slopes = np.diff(ends)[..., 0] / 2
    factors = np.exp(np.minimum(node_logs - logs[..., None] - slopes[..., None] * places, -math.log(_TINY)))
    return Traced(to_powers, values.tape) @ (values * factors[..., None]), logs, slopes


@cache
def _interpolation(nodes: int) -> tuple[Floats, Floats]:
    places = np.linspace(-1.0, 1.0, nodes)
    return places, np.asarray(np.linalg.inv(np.vander(places, increasing=True)), float)
