"""The apparent dwells of a chain with two observable states, in which dwells shorter than a dead time are missed.

Time is measured in dead times, starting one dead time into an apparent dwell. Let A be the hidden states of the dwell's
observable state, and F the other hidden states. Then p(u) is the probability of being in each state at time u, without
having stayed in F for a whole dead time. Hawkes, Jalali and Colquhoun (1990, 1992) call its part on A the matrix R. It
follows a delay equation, and gives the density:

    p'(u) = p(u) Q - p(u - 1) C,        C = Q_AF exp(Q_FF),        density(t) = R(t - 1) C,        survival(t) = p(t) 1

They solve it exactly for three dead times, and asymptotically beyond. Here it is solved at all times. Between integer
values of u, the *history* (p(u), p(u - 1), p(u - 2), ...) follows an ordinary differential equation, in which the
influence of the k-th term falls like 1 / k!. So a dozen terms are exact to rounding, and one matrix advances the
history by a dead time.

The result is a polynomial on each panel of `cl/bivariate/panels.cl`.
Arrays begin with the axes (model, observable state).
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from .._arrays import Floats
from ..numerics import TINY
from ..numerics.adjoints import Traced, joined, placed, stacked

_RESOLVED_RATE = 4.0  # the fastest that one octave of panels resolves; faster rates need finer panels
_TERMS_PER_DECAY = 4  # extra history terms per unit of the slowest rate, since fast decay makes older terms larger
_LEAK = 1e-13  # keeps the equilibrium of a reducible chain defined


class Accuracy(NamedTuple):
    """The `terms` of the history, the `panels` per octave of time, and the polynomial `degree` on each panel.

    `panels` and `degree` are powers of two.
    """

    terms: int
    panels: int
    degree: int

    @property
    def nodes(self) -> int:
        """The nodes per octave. This is also the time at which the tail begins, where all nodes are integers."""
        return self.panels * self.degree

    @property
    def bits(self) -> int:
        """The log2 of `nodes`."""
        return self.nodes.bit_length() - 1


FINE = Accuracy(terms=12, panels=4, degree=8)  # an error of about 1e-10 per dwell
ROUGH = Accuracy(terms=4, panels=2, degree=4)  # about 1e-4: enough to compare starts


class Panels(NamedTuple):
    """The density and the survival function of apparent dwells, as piecewise polynomials.

    `coefficients` is (model, state, panel, power of x, size * (size + 1)). Each row of the flattened matrix holds the
    density and then the survival function. An exponential factor is left out of each polynomial; its logarithm is
    `logs` + `slopes` * x. Each dead time before the tail is cut into 1 + `grades` octaves, which are finest just
    after each integer.
    """

    coefficients: Traced
    logs: Floats
    slopes: Floats
    grades: int


class Apparent:
    """The apparent dwells of chains with the rates `inner` (Q_AA, with its diagonal) and `across` (Q_AF).

    The rates are per dead time, and have the shape (model, state, size, size). With a `tape`, the operations are
    recorded for reverse-mode differentiation.
    """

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
        self._completion = self.across @ self.lasting

    def equilibrium(self) -> Traced:
        """Return the equilibrium hidden state one dead time into an apparent dwell, as (model, state, 1, size)."""
        size = self._size
        generator = self.inner + self.across @ self._brief @ self._back
        onward = (generator * -1.0 + TINY * np.eye(size)).inverse() @ self._completion
        round_trip = onward @ onward[:, ::-1]
        ones = Traced(np.ones((1, size)), self.tape)
        return ones @ (round_trip * -1.0 + ((1 + _LEAK) * np.eye(size) + 1.0)).inverse()

    def mean_lengths(self) -> Floats:
        """Return the mean length of an apparent dwell, by its hidden state after one dead time: (model, state, size).

        The dwell's first dead time is left out. In its place counts the first dead time of the next dwell, which is
        equally long.
        """
        across = self.across.value
        brief = self._brief.value
        generator = self.inner.value + across @ brief @ self._back.value
        time_per_own_time = 1 + (across @ brief).sum(axis=-1, keepdims=True)
        return np.asarray(np.linalg.solve(TINY * np.eye(self._size) - generator, time_per_own_time)[..., 0])

    def panels(self, longest: float, accuracy: Accuracy, time_unit: float) -> Panels:
        """Return the panels up to the time `longest`. Densities are per `time_unit`."""
        size = self._size
        leaving = -self.inner.value.diagonal(axis1=-2, axis2=-1)
        slowest = np.where(self._exists > 0, leaving, np.inf).min(axis=-1).max()
        terms = accuracy.terms + (accuracy == FINE) * int(_TERMS_PER_DECAY * min(slowest, 8.0))  # up to a rate of 8
        grades = max(math.ceil(math.log2(max(leaving.max(), TINY) / _RESOLVED_RATE)), 0)
        if grades > 40:
            raise ValueError(f"a rate of {leaving.max():.3g} for each dead time is too fast to compute with")
        octaves = max(math.frexp(longest / accuracy.nodes)[1], 0) + 1

        # The powers for fractions of a dead time, from the finest node spacing up, and then those for whole dead times.
        fractions = [(self._generator(terms) * 2.0 ** -(accuracy.bits + grades)).exponential()]
        while len(fractions) <= accuracy.bits + grades:
            fractions.append(fractions[-1] @ fractions[-1])
        wholes, log_sizes = _squares(self._step(fractions[-1], terms), accuracy.bits + octaves)

        history = 2 * size * terms
        readout = np.zeros((history + size, size + 1))
        readout[: 2 * size, size] = 1.0
        readouts = placed(readout, (self._completion * time_unit, 0, 0))
        starts = Traced(np.tile(np.eye(size, history), (*leaving.shape[:2], 1, 1)), self.tape)

        at_whole_times = starts
        for power, log_size in zip(wholes[: accuracy.bits], log_sizes, strict=False):
            later = at_whole_times @ power * np.exp(log_size)[..., None, None]
            at_whole_times = joined([at_whole_times, later], axis=-2)
        head = _head(at_whole_times, fractions, readouts, accuracy)
        tail = _tail(starts, stacked(wholes), readouts[..., :history, :], accuracy)

        head_logs = np.zeros(head.value.shape[:-1])
        node_logs = np.concatenate([head_logs, _tail_logs(np.array(log_sizes), accuracy)], axis=2)
        return Panels(*_polynomials(joined([head, tail], axis=2), node_logs), grades)

    def _generator(self, terms: int) -> Traced:
        """Return the generator of the history.

        An extra block collects the probability that enters F during the current dead time, because only that
        probability can still be in F at its end.
        """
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
            (self._completion * -1.0, own[1:], others[:-1]),
        )

    def _step(self, over_a_dead_time: Traced, terms: int) -> Traced:
        """Return the matrix that computes the newest term of the history, and shifts the older terms back."""
        size = self._size
        history = 2 * size * terms
        into_own_states = over_a_dead_time[..., :history, :size]
        into_other_states = over_a_dead_time[..., :history, history:]
        step = placed(np.eye(history, k=2 * size), (into_own_states, 0, 0), (into_other_states, 0, size))
        exists = np.tile(np.concatenate([self._exists, self._exists[:, ::-1]], axis=-1), terms)
        return step * exists[..., None]


def _head(at_whole_times: Traced, fractions: list[Traced], readouts: Traced, accuracy: Accuracy) -> Traced:
    """Return the values at the nodes before the tail, as (model, state, panel, node, entry).

    `at_whole_times` is (model, state, unit * size, history), and `readouts` turns a history into a row of values.
    """
    grades = len(fractions) - 1 - accuracy.bits
    firsts = stacked([readouts, *(power @ readouts for power in fractions[accuracy.bits : -1])])
    steps = [stacked([fractions[bit], *fractions[bit : bit + grades]]) for bit in range(accuracy.bits + 1)]
    models, states, _, history = at_whole_times.value.shape
    values = at_whole_times @ _at_nodes(firsts, steps)[..., :history, :]

    size = readouts.value.shape[-1] - 1
    split = values.reshape(1 + grades, models, states, accuracy.nodes, size, accuracy.nodes + 1, size + 1)
    ordered = split.transpose(1, 2, 3, 0, 5, 4, 6)  # (model, state, unit, octave, node, row, column)
    by_octave = ordered.reshape(models, states, -1, accuracy.nodes + 1, size * (size + 1))
    first_nodes = range(0, accuracy.nodes, accuracy.degree)
    panels = [by_octave[..., first : first + accuracy.degree + 1, :] for first in first_nodes]
    return joined(panels, axis=-2).reshape(models, states, -1, accuracy.degree + 1, size * (size + 1))


def _tail(starts: Traced, powers: Traced, readouts: Traced, accuracy: Accuracy) -> Traced:
    """Return the values at the nodes of the tail, as (model, state, panel, node, entry).

    `powers[k]` advances 2^k dead times. Row vectors advance to the start of each panel, and column vectors from there
    to each of its nodes.
    """
    octaves = len(powers.value) - accuracy.bits
    steps = [powers[bit : bit + octaves] for bit in range(accuracy.bits + 1)]
    panel_bits = accuracy.degree.bit_length()
    rows = starts @ steps[-1]
    for step in steps[panel_bits - 1 : -1]:
        rows = joined([rows, rows @ step], axis=-2)
    values = rows @ _at_nodes(stacked([readouts] * octaves), steps[:panel_bits])

    models, states, size, _ = starts.value.shape
    split = values.reshape(octaves, models, states, accuracy.panels, size, accuracy.degree + 1, size + 1)
    ordered = split.transpose(1, 2, 0, 3, 5, 4, 6)  # (model, state, octave, panel, node, row, column)
    return ordered.reshape(models, states, -1, accuracy.degree + 1, size * (size + 1))


def _squares(matrix: Traced, count: int) -> tuple[list[Traced], list[Floats]]:
    """Return `count` repeated squares of `matrix`, itself first, scaled to a largest entry of 1, and the log scales."""
    powers: list[Traced] = []
    logs = []
    log_size = np.zeros(matrix.value.shape[:2])
    while len(powers) < count:
        matrix = powers[-1] @ powers[-1] if powers else matrix
        size = np.abs(matrix.value).max(axis=(-2, -1), initial=TINY)
        log_size = 2 * log_size + np.log(size)
        powers.append(matrix * (1 / size)[..., None, None])
        logs.append(log_size)
    return powers, logs


def _at_nodes(firsts: Traced, powers: list[Traced]) -> Traced:
    """Return the columns for all nodes of each octave. `powers` advance 1, 2, 4, ... nodes from `firsts`."""
    columns = firsts
    for power in powers[:-1]:
        columns = joined([columns, power @ columns], axis=-1)
    return joined([columns, powers[-1] @ firsts], axis=-1)


def _tail_logs(log_sizes: Floats, accuracy: Accuracy) -> Floats:
    """Return the log of the factor that scaling the powers has left out, as (model, state, panel, node)."""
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
    """Factor out the exponential through the ends of each panel, and interpolate the remainder.

    Returns the `coefficients`, `logs` and `slopes` of `Panels`.
    """
    places, to_powers = _interpolation(node_logs.shape[-1])
    ends = node_logs[..., [0, -1]] + np.log(np.abs(values.value[..., [0, -1], :]).max(axis=-1, initial=TINY))
    logs = ends.mean(axis=-1)
    slopes = np.diff(ends)[..., 0] / 2
    factors = np.exp(np.minimum(node_logs - logs[..., None] - slopes[..., None] * places, -math.log(TINY)))
    return Traced(to_powers, values.tape) @ (values * factors[..., None]), logs, slopes


@cache
def _interpolation(nodes: int) -> tuple[Floats, Floats]:
    places = np.linspace(-1.0, 1.0, nodes)
    return places, np.asarray(np.linalg.inv(np.vander(places, increasing=True)), float)
