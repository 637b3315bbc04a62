"""Forward-backward over apparent dwells. The kernel takes the tables of `apparent.py`, and returns their gradient."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .. import _arrays as arrays
from .. import _limits
from .._arrays import Floats
from ..hmm.dwell import Rates
from ..hmm.events import Events
from ..hmm.family import aligned, floor_of
from ..hmm.passes import Encoded, Outcome, Route, forward_backward
from ..hmm.trace import Trace
from ..numerics import exponentials, markov
from ..numerics.adjoints import Traced, backpropagate
from ..runtime import plan, targets
from .apparent import FINE, Accuracy, Apparent, Panels
from .panel_family import CUT_OFF, FIRST_PANEL_ENTRY, HEAD, STATES, TABLE_START, PanelFamily

_MIN_RATE_FACTOR = 0.01  # the start of a record may pull a rate down, but by at most this factor per EM step
_OTHER = [1, 0]  # the other observable state of each


def checked_dead_time(dead_time: Any, states: int) -> float:
    """Check the argument `dead_time` and return it, or 0 if it is None."""
    number = arrays.floats(0.0 if dead_time is None else dead_time, "dead_time", 0)
    arrays.non_negative(number, "dead_time")
    if number and states != STATES:
        raise ValueError(f"dead_time is for two observable states, such as shut and open, but there are {states}")
    return float(number)


class ApparentTrace:
    """`events`, labelled for `cl/bivariate/panels.cl`, on the devices. Each block has `size` hidden states."""

    def __init__(
        self, events: Events, dead_time: float, size: int, accuracy: Accuracy = FINE, record: str = ""
    ) -> None:
        arrays.count(size, "the number of hidden states with a dead time", 1, _limits.HIDDEN_STATES_WITH_A_DEAD_TIME)
        self._dead_time = dead_time / events.unit
        self._longest = events.largest / dead_time
        self._accuracy = accuracy
        self._record = record
        width = plan.recurrence.common_width(targets())
        self._family = PanelFamily(size, aligned(size * (size + 1), width), is_vectorised=width > 1)
        self._trace = Trace(events, self._family, reals_per_event=max(size if record else 0, 2))
        self.dtype = self._trace.dtype

    def run(self, models: Sequence[Rates], routes: Sequence[Route], wants_counts: bool = True) -> list[Outcome]:
        """Return each model's outcome. A model whose `initial` is all zeros starts each record in equilibrium."""

        def encode(group: list[int], logarithmic: bool) -> Encoded:
            rates = Rates(*map(np.array, zip(*(models[index] for index in group), strict=True)))
            return self._encoded(rates, logarithmic, wants_counts)

        with np.errstate(all="ignore"):  # a model that is out of range fails the pass's checks
            return forward_backward(self._trace, self._family, routes, encode, self._record)

    def _encoded(self, rates: Rates, logarithmic: bool, wants_counts: bool) -> Encoded:
        size = self._family.states
        tape: list[Traced] = []
        apparent = apparent_of(rates, self._dead_time, tape if wants_counts else None)
        panels = apparent.panels(self._longest, self._accuracy, 1 / self._dead_time)
        equilibrium = None if rates.initial.any() else apparent.equilibrium()
        if equilibrium is None:
            starts = state_after_dead_time(rates.initial, apparent)
        else:
            starts = np.maximum(equilibrium.value[..., 0, :], 0)
        rows = self._rows(panels, starts, logarithmic, wants_counts)
        entries = int(rows[0, HEAD.column("entries")])

        def decode(sums: Floats) -> list[Any]:
            if not wants_counts:
                return [None] * len(sums)
            entries_gradient = sums.reshape(len(sums), entries, -1)
            restarts_gradient = entries_gradient[:, 1:FIRST_PANEL_ENTRY, : size * size]
            starts_gradient = restarts_gradient.reshape(-1, STATES, size, size).sum(axis=2)
            if logarithmic:  # the kernel has multiplied by the entries
                starts_gradient = np.where(starts > 0, starts_gradient / starts, 0.0)
            if equilibrium is not None:
                equilibrium.receive(starts_gradient[..., None, :])
            coefficients_gradient = entries_gradient[:, FIRST_PANEL_ENTRY:, : size * (size + 1)]
            panels.coefficients.receive(coefficients_gradient.reshape(panels.coefficients.value.shape))
            backpropagate(tape)
            inner_gradient = apparent.inner.derivative * self._dead_time
            return _counts(rates, inner_gradient, apparent.across.derivative * self._dead_time)

        return Encoded(rows, entries * self._family.row * wants_counts, decode)

    def _rows(self, panels: Panels, starts: Floats, logarithmic: bool, wants_sums: bool) -> Floats:
        """Return each model as the kernel reads it."""
        size = self._family.states
        models, _, count, terms, width = panels.coefficients.value.shape
        entries = FIRST_PANEL_ENTRY + STATES * count * terms
        logs_start = TABLE_START + entries * self._family.row
        rows = np.zeros((models, aligned(logs_start + 2 * STATES * count)))
        rows[:, : HEAD.size] = HEAD.row(
            per_dead_time=1 / self._dead_time,
            units=self._accuracy.nodes,
            octaves_per_unit=1 + panels.grades,
            per_first_octave=2.0**panels.grades,
            octaves=count // self._accuracy.panels,
            panels=self._accuracy.panels,
            terms=terms,
            entries=entries,
            wants_sums=wants_sums,
        )
        numbers = exponentials.arithmetic(logarithmic)
        table = rows[:, TABLE_START:logs_start].reshape(models, entries, -1)
        table[:, 0, : size * size] = numbers.of(np.eye(size).ravel())
        table[:, 1:FIRST_PANEL_ENTRY, : size * size] = numbers.of(np.tile(starts, size))
        coefficients = panels.coefficients.value.reshape(models, -1, width)
        table[:, FIRST_PANEL_ENTRY:, :width] = coefficients * (np.abs(coefficients) > floor_of(self.dtype))
        logs = np.stack([panels.logs, panels.slopes], axis=-1).reshape(models, -1) / math.log(2)
        rows[:, logs_start : logs_start + logs.shape[1]] = logs
        return rows


def apparent_of(rates: Rates, dead_time: float, tape: list[Traced] | None = None) -> Apparent:
    """Return the apparent dwells of a stack of models."""
    across = rates.jumps[:, [0, 1], _OTHER] * dead_time
    hidden = rates.hidden * dead_time
    leaving = hidden.sum(axis=-1) + across.sum(axis=-1)
    return Apparent(hidden - leaving[..., None] * np.eye(hidden.shape[-1]), across, tape)


def state_after_dead_time(initial: Floats, apparent: Apparent) -> Floats:
    """Return the hidden state after one dead time, for dwells that start from `initial` and last that long."""
    later = (initial[..., None, :] @ apparent.lasting.value[:, _OTHER])[..., 0, :]
    return np.asarray(later / np.maximum(later.sum(axis=-1, keepdims=True), np.finfo(float).tiny))


def evaluate(events: Events, dead_time: float, model: Rates, record: str = "") -> tuple[float, Any]:
    """Return the log-likelihood in the user's unit, and a vector for each event if `record` names one."""
    size = model.initial.shape[1]
    if not events.size or np.isnan(events.unit):
        return math.nan if events.size else 0.0, np.empty((0, size))
    trace = ApparentTrace(events, dead_time, size, record=record)
    (outcome,) = trace.run([model.scaled(events.unit)], [Route()], wants_counts=False)
    return outcome.loglik - complete_dwells(events) * math.log(events.unit), outcome.record


def complete_dwells(events: Events) -> int:
    """Return the number of uncensored dwells. Only the last dwell of a record can be censored."""
    return events.size - sum(int(labels[-1] >= CUT_OFF) for labels in events.labels or ())


def _counts(rates: Rates, inner_gradient: Floats, across_gradient: Floats) -> list[Rates]:
    """Return the expected counts, from the gradients with respect to the rates.

    A rate times its gradient is the expected number of such jumps, and the gradient of a diagonal entry is the expected
    time in that state. The equilibrium at the start of a record can make either negative. Both are then shifted in a
    way that preserves the gradient.
    """
    diagonal_gradient = inner_gradient.diagonal(axis1=-2, axis2=-1)[..., None]
    times = np.abs(diagonal_gradient)
    shift = times - diagonal_gradient
    jumps_gradient = np.zeros(rates.jumps.shape)
    jumps_gradient[:, [0, 1], _OTHER] = np.maximum(across_gradient + shift, _MIN_RATE_FACTOR * times)
    moves = rates.hidden * np.maximum(inner_gradient + shift, _MIN_RATE_FACTOR * times)
    hidden = markov.off_diagonal(moves) + times * np.eye(moves.shape[-1])
    return list(map(Rates, np.zeros(rates.initial.shape), hidden, rates.jumps * jumps_gradient))
