"""Forward-backward over apparent dwells. The kernel takes the tables of `history.py`, and returns their gradient."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .. import _arrays as arrays
from .. import _limits
from .._arrays import Floats, Ints
from ..hmm.events import Events
from ..hmm.family import aligned, floor_of
from ..hmm.matrices import trace_for
from ..hmm.passes import Encoded, Outcome, Route, forward_backward
from ..numerics import exponentials
from ..numerics.adjoints import Traced, backpropagate
from ..runtime import plan, targets
from .apparent import Apparent
from .history import FINE, Accuracy, History, Panels
from .panel_family import CUT_OFF, FIRST_PANEL_ENTRY, HEAD, STATES, TABLE_START, PanelFamily

SHUT, OPEN = range(STATES)
_FEW_EVENTS = 1 << 17  # with more, finding each state's longest dwell costs more than a shorter table saves


class ApparentRates(NamedTuple):
    """A `generator` whose two observable states have `sizes` hidden states.

    `initial` is (observable state, hidden state), padded. Without it, a record starts in the equilibrium of the
    apparent dwells.
    """

    generator: Floats
    sizes: Ints
    initial: Floats | None = None


def checked_dead_time(dead_time: Any, states: int) -> float:
    """Check the argument `dead_time` and return it, or 0 if it is None."""
    number = arrays.floats(0.0 if dead_time is None else dead_time, "dead_time", 0)
    arrays.non_negative(number, "dead_time")
    if number and states != STATES:
        raise ValueError(f"dead_time is for two observable states, such as shut and open, but there are {states}")
    return float(number)


class ApparentTrace:
    """`events`, labelled for `cl/bivariate/panels.cl`, on the devices. The two states have `sizes` hidden states.

    With a `critical_time`, each record is a burst: it begins open, after an apparent shut time longer than that.
    """

    def __init__(
        self,
        events: Events,
        dead_time: float,
        sizes: Ints,
        accuracy: Accuracy = FINE,
        record: str = "",
        critical_time: float | None = None,
    ) -> None:
        size = int(sizes.max())
        arrays.count(size, "the number of hidden states with a dead time", 1, _limits.HIDDEN_STATES_WITH_A_DEAD_TIME)
        self._accuracy = accuracy
        self._sizes = sizes
        self._dead_time = dead_time / events.unit
        self._longest = np.maximum(_longest_dwells(events), [critical_time or 0.0, 0.0]) / dead_time
        self._critical_time = critical_time and critical_time / dead_time
        self._record = record
        width = plan.recurrence.common_width(targets())
        self._family = PanelFamily(size, aligned(size * (size + 1), width), is_vectorised=width > 1)
        self._trace = trace_for(record, events, self._family)
        self.dtype = self._trace.dtype

    def run(
        self, generators: Floats, routes: Sequence[Route], wants_gradient: bool = True, initial: Floats | None = None
    ) -> list[Outcome]:
        """Return the outcome of each of the `generators`, whose rates are in the unit of the events.

        Its `counts` are the gradient with respect to each entry of the generator, the diagonal too. `initial` is that
        of `ApparentRates`.
        """

        def encode(group: list[int], logarithmic: bool) -> Encoded:
            return self._encoded(generators[group], initial, logarithmic, wants_gradient)

        with np.errstate(all="ignore"):  # a model that is out of range fails the pass's checks
            return forward_backward(self._trace, self._family, routes, encode, self._record)

    def _encoded(self, generators: Floats, initial: Floats | None, logarithmic: bool, wants_gradient: bool) -> Encoded:
        tape: list[Traced] = []
        apparent = Apparent(generators * self._dead_time, self._sizes, tape if wants_gradient else None)
        histories = [apparent.history(state, self._longest[state], self._accuracy) for state in range(STATES)]
        tables = [history.panels(1 / self._dead_time) for history in histories]
        starts = first_hidden_states(apparent, initial)
        if self._critical_time:
            starts[OPEN] = after_a_long_gap(starts[SHUT], histories[SHUT], self._critical_time)
        rows = self._rows(tables, [np.maximum(start.value, 0.0) for start in starts], logarithmic, wants_gradient)
        entries = int(rows[0, HEAD.column("entries")])

        def decode(sums: Floats) -> list[Any]:
            if not wants_gradient:
                return [None] * len(sums)
            restarts, blocks = self._parts(sums.reshape(len(sums), entries, -1), tables)
            for start, restart in zip(starts, restarts, strict=True):
                gradient = restart.sum(axis=1, keepdims=True)
                if logarithmic:  # the kernel has multiplied by the entries
                    gradient = np.where(start.value > 0, gradient / start.value, 0.0)
                start.receive(gradient)
            for table, (densities, survivals) in zip(tables, blocks, strict=True):
                gradient = np.concatenate([densities, survivals], axis=-1)
                table.coefficients.receive(gradient.reshape(table.coefficients.value.shape))
            backpropagate(tape)
            return list(apparent.generators.derivative * self._dead_time)

        return Encoded(rows, entries * self._family.row * wants_gradient, decode)

    def _rows(self, tables: list[Panels], starts: list[Floats], logarithmic: bool, wants_sums: bool) -> Floats:
        """Return each model as the kernel reads it."""
        size = self._family.states
        logs = np.concatenate([np.stack([table.logs, table.slopes], axis=-1) for table in tables], axis=1)
        models, panels, _ = logs.shape
        terms = self._accuracy.degree + 1
        entries = FIRST_PANEL_ENTRY + panels * terms
        logs_start = TABLE_START + entries * self._family.row
        rows = np.zeros((models, aligned(logs_start + 2 * panels)))
        rows[:, : HEAD.size] = HEAD.rows(
            1,
            per_dead_time=1 / self._dead_time,
            units=[table.head_length for table in tables],
            octaves_per_unit=1 + tables[0].grades,
            per_first_octave=2.0 ** tables[0].grades,
            first_panels=tables[0].logs.shape[1],
            panels=self._accuracy.panels,
            terms=terms,
            entries=entries,
            wants_sums=wants_sums,
        )
        rows[:, logs_start : logs_start + 2 * panels] = logs.reshape(models, -1) / math.log(2)

        numbers = exponentials.arithmetic(logarithmic)
        whole_table = rows[:, TABLE_START:logs_start].reshape(models, entries, -1)
        whole_table[:, 0, : size * size] = numbers.of(np.eye(size).ravel())
        whole_table[:, 1:FIRST_PANEL_ENTRY, : size * size] = numbers.of(np.zeros(size * size))
        restarts, blocks = self._parts(whole_table, tables)
        for restart, start in zip(restarts, starts, strict=True):
            restart[:] = numbers.of(start)
        for table, (densities, survivals) in zip(tables, blocks, strict=True):
            coefficients = table.coefficients.value.reshape(*densities.shape[:-1], -1)
            coefficients = coefficients * (np.abs(coefficients) > floor_of(self.dtype))
            densities[:] = coefficients[..., :-1]
            survivals[:] = coefficients[..., -1:]
        return rows

    def _parts(self, entries: Floats, tables: list[Panels]) -> tuple[list[Floats], list[tuple[Floats, Floats]]]:
        """Return views without the padding of the kernel's table or of its sums, which are (model, entry, row).

        For each state these are its restart, (model, any state, hidden), and its densities and survival functions,
        (model, entry, hidden, column).
        """
        size = self._family.states
        restarts = []
        blocks = []
        first = FIRST_PANEL_ENTRY
        for state, (own, others) in enumerate([self._sizes, self._sizes[::-1]]):
            restarts.append(entries[:, 1 + state, : size * size].reshape(-1, size, size)[..., :own])
            count = math.prod(tables[state].coefficients.value.shape[1:3])
            matrices = entries[:, first : first + count, : size * (size + 1)].reshape(-1, count, size, size + 1)
            blocks.append((matrices[..., :own, :others], matrices[..., :own, size:]))
            first += count
        return restarts, blocks


def first_hidden_states(apparent: Apparent, initial: Floats | None) -> list[Traced]:
    """Return the hidden state one dead time into a record that begins in each state, as (model, 1, hidden)."""
    if initial is None:
        return apparent.equilibrium()
    return [apparent.after_dead_time(state, initial[state]) for state in range(STATES)]


def after_a_long_gap(shut: Traced, history: History, critical_time: float) -> Traced:
    """Return the hidden state one dead time into the first opening of a burst, as (model, 1, hidden).

    The shut time before it began in the state `shut`, and outlasted the `critical_time`, which is in dead times
    (Colquhoun, Hawkes and Srodzinski, 1996).
    """
    return (shut @ history.beyond(max(critical_time - 1, 0.0))).normalised()


def evaluate(events: Events, dead_time: float, model: ApparentRates, record: str = "") -> tuple[float, Any]:
    """Return the log-likelihood in the user's unit, and a vector for each event if `record` names one."""
    if not events.size or np.isnan(events.unit):
        return math.nan if events.size else 0.0, np.empty((0, model.sizes.max()))
    trace = ApparentTrace(events, dead_time, model.sizes, record=record)
    (outcome,) = trace.run(model.generator[None] * events.unit, [Route()], False, model.initial)
    return outcome.loglik - complete_dwells(events) * math.log(events.unit), outcome.record


def complete_dwells(events: Events) -> int:
    """Return the number of uncensored dwells. Only the last dwell of a record can be censored."""
    return events.size - sum(int(labels[-1] >= CUT_OFF) for labels in events.labels or ())


def _longest_dwells(events: Events) -> Floats:
    """Return a bound on the dwells in each observable state."""
    if events.size > _FEW_EVENTS:
        return np.full(STATES, events.largest)
    (lengths, labels), _ = events.read(0, events.size)
    return np.array([lengths[labels % CUT_OFF == state].max(initial=0.0) for state in range(STATES)], float)
