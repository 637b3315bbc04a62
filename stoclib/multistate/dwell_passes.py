"""The forward-backward pass of `fit_bivariate` on a recording, with a dead time or without one.

The likelihood of a record is start M[0] M[1] ... M[last] 1, where each dwell has a matrix M. A burst is a record that
ends in a shut time which is censored at the critical time, and whose start is conditional on such a shut time before it
(Colquhoun, Hawkes and Srodzinski, 1996). Generators have the order of a `Layout`, and the user's unit of time.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Floats, Ints
from ..bivariate import blocks, missed
from ..bivariate.apparent import Apparent
from ..bivariate.apparent_dwell import ApparentDwell
from ..bivariate.history import FINE, ROUGH
from ..bivariate.missed import OPEN, SHUT, ApparentRates
from ..bivariate.panel_family import CUT_OFF
from ..hmm.dwell import NO_JUMP, DwellTrace, Rates, Records, first_impossible
from ..hmm.matrices import MATRICES
from ..hmm.passes import Outcome, Route
from ..numerics import exponentials, markov
from ..numerics.adjoints import Traced, backpropagate
from .dwell_layout import Layout
from .dwell_recording import JoinedRecords, Recording

_FASTEST_PER_DEAD_TIME = 1e6  # the tables grow with the logarithm of the fastest rate
_FASTEST_WHEN_ROUGH = 300.0  # per dead time; a record tells nothing of a faster rate, so a search need not follow it
_MODELS_AT_ONCE = 8  # more would save little, and their tables would fill the memory
_FASTEST_PER_DWELL = 1e25  # for the longest dwell; the digits of a time must stay within the range of float32


class Mechanism(NamedTuple):
    """One `generator` as it is recorded: what its dwells look like, on the host."""

    generator: Floats
    layout: Layout
    dead_time: float
    critical_time: float | None

    def starts(self) -> Floats:
        """Return the hidden state at the start of a record in each block, as (block, hidden state).

        With a dead time, that is the state one dead time into the first dwell.
        """
        if not self.dead_time:
            vectors = _exact_starts(Traced(self.generator[None], None), self.layout, self.critical_time)
            return self.layout.padded([vector.value for vector in vectors])
        apparent = Apparent(self.generator[None] * self.dead_time, self.layout.sizes)
        vectors = missed.first_hidden_states(apparent, _initial(self.generator, self.layout))
        if self.critical_time:
            gap = self.critical_time / self.dead_time
            vectors[OPEN] = missed.after_a_long_gap(vectors[SHUT], apparent.history(SHUT, gap, FINE), gap)
        return self.layout.padded([np.maximum(vector.value, 0.0) for vector in vectors])

    def entries(self) -> Floats:
        """Return the hidden state at the start of a dwell in the long run, like `starts`. It needs an equilibrium."""
        if self.dead_time:
            return self._replace(critical_time=None).starts()
        is_jump = self.layout.block_of[:, None] != self.layout.block_of
        flows = markov.stationary(self.generator) @ (self.generator * is_jump)
        return self.layout.padded([flows[part] / flows[part].sum() for part in self.layout.parts])

    def survivals(self, block: int, times: Floats) -> Floats:
        """Return the probability that a dwell outlasts each time, from each hidden state: (time, hidden state)."""
        if self.dead_time:
            rates = ApparentRates(self.generator, self.layout.sizes)
            return ApparentDwell(rates, self.dead_time, block).survivals(times)
        is_inside = self.layout.block_of == block
        evolution = exponentials.Evolution(markov.off_diagonal(self.generator) * is_inside[:, None])
        columns = [evolution.distributions(start, times) @ is_inside for start in np.eye(is_inside.size)[is_inside]]
        return np.asarray(np.clip(np.column_stack(columns), 0.0, 1.0))


class Pass:
    """A recording on the devices, for the generators of one layout. `record` names what else the pass returns.

    A pass that records MATRICES takes only the `chosen` dwells, and no record starts among them.
    """

    fastest_rate: float

    def __init__(self, recording: Recording, layout: Layout, record: str, chosen: Ints | None) -> None:
        closed = recording.closed
        dwells = np.arange(closed.size) if chosen is None else chosen
        self._layout = layout
        self._events = JoinedRecords(closed.lengths[dwells], closed.firsts if chosen is None else chosen[:0])
        self._blocks = layout.blocks(closed.states[dwells])
        self._next_blocks = layout.blocks(closed.states[(dwells + 1) % closed.size])
        self._is_last = closed.is_last[dwells]
        self._is_censored = self._is_last & (not closed.complete)
        self._route = Route(lookahead=0) if record == MATRICES else Route()

    def run(self, generators: Floats, wants_gradient: bool = True) -> list[Outcome]:
        """Return each generator's outcome, whose `counts` are the gradient by the logarithm of each of its rates.

        A generator with a rate above `fastest_rate` gets a log-likelihood of -inf.
        """
        if len(generators) > _MODELS_AT_ONCE:
            halves = np.array_split(generators, 2)
            return [outcome for half in halves for outcome in self.run(half, wants_gradient)]
        outcomes = [Outcome(-math.inf, np.zeros(generators.shape[1:]), None)] * len(generators)
        in_range = np.flatnonzero(np.abs(generators).max(axis=(1, 2)) <= self.fastest_rate)
        if not in_range.size:
            return outcomes
        routes = [replace(self._route) for _ in in_range]
        unit = self._events.unit
        with np.errstate(all="ignore"):
            found = self._outcomes(generators[in_range] * unit, routes, wants_gradient)
        if not routes[0].logarithmic:  # one extreme trial of a search must not slow down the later ones
            self._route = routes[0]
        densities = np.count_nonzero(~self._is_censored)
        for index, outcome in zip(in_range, found, strict=True):
            outcomes[index] = outcome._replace(loglik=outcome.loglik - densities * math.log(unit))
        return outcomes

    def _outcomes(self, generators: Floats, routes: Sequence[Route], wants_gradient: bool) -> list[Outcome]:
        """Do the work of `run`, in the unit of the events."""
        raise NotImplementedError


class ApparentPass(Pass):
    """The pass over apparent dwells."""

    def __init__(self, recording: Recording, layout: Layout, record: str, chosen: Ints | None, is_rough: bool) -> None:
        super().__init__(recording, layout, record, chosen)
        self.fastest_rate = (_FASTEST_WHEN_ROUGH if is_rough else _FASTEST_PER_DEAD_TIME) / recording.dead_time
        self._events.labels = [self._blocks + CUT_OFF * self._is_censored]
        accuracy = ROUGH if is_rough else FINE
        self._trace = missed.ApparentTrace(
            self._events, recording.dead_time, layout.sizes, accuracy, record, recording.critical_time
        )

    def _outcomes(self, generators: Floats, routes: Sequence[Route], wants_gradient: bool) -> list[Outcome]:
        outcomes = self._trace.run(generators, routes, wants_gradient, _initial(generators[0], self._layout))
        if not wants_gradient:
            return outcomes
        return [
            outcome._replace(counts=_by_log_rates(generator, outcome.counts))
            for generator, outcome in zip(generators, outcomes, strict=True)
        ]


class ExactPass(Pass):
    """The pass over dwells of which none was missed."""

    def __init__(self, recording: Recording, layout: Layout, record: str, chosen: Ints | None) -> None:
        super().__init__(recording, layout, record, chosen)
        self.fastest_rate = _FASTEST_PER_DWELL / (self._events.largest or 1.0)
        self._critical_time = recording.critical_time and recording.critical_time / self._events.unit
        unknown_targets = 1 - self._blocks if layout.sizes.size == 2 else self._blocks  # as `Records` codes them
        jumps = np.select([self._is_censored, self._is_last], [NO_JUMP, unknown_targets], self._next_blocks)
        self._records = Records.of(self._events, [self._blocks], [jumps])
        self._trace = DwellTrace(self._records, layout.sizes.size, int(layout.sizes.max()), record=record)

    def first_impossible(self, generator: Floats) -> tuple[int, int]:
        """Return the record, and the dwell in it, at which the likelihood becomes zero."""
        scaled = Traced(generator[None] * self._events.unit, None)
        (rates,) = self._rates(scaled.value, _exact_starts(scaled, self._layout, self._critical_time))
        return first_impossible(self._records, rates.scaled(1 / self._events.unit))

    def _outcomes(self, generators: Floats, routes: Sequence[Route], wants_gradient: bool) -> list[Outcome]:
        """The pass gives expected counts. A rate's gradient is its count less the rate times the time in its source."""
        tape: list[Traced] = []
        traced = Traced(generators, tape)
        starts = _exact_starts(traced, self._layout, self._critical_time)
        outcomes = self._trace.run(self._rates(generators, starts), routes)
        if not wants_gradient:
            return outcomes
        first_counts = np.array([outcome.counts.initial for outcome in outcomes])
        for block, start in enumerate(starts):
            counts = first_counts[:, block, None, : self._layout.sizes[block]]
            start.receive(np.where(start.value > 0, counts / start.value, 0.0))
        backpropagate(tape)

        result = []
        for generator, starts_gradient, outcome in zip(generators, traced.derivative, outcomes, strict=True):
            counts = blocks.joined(outcome.counts, self._layout.sizes)
            gradient = markov.off_diagonal(counts - generator * counts.diagonal()[:, None])
            result.append(outcome._replace(counts=gradient + _by_log_rates(generator, starts_gradient)))
        return result

    def _rates(self, generators: Floats, starts: list[Traced]) -> list[Rates]:
        initials = np.concatenate([np.maximum(start.value[:, 0], 0.0) for start in starts], axis=1)
        return [
            blocks.split(markov.off_diagonal(generator), initial, self._layout.sizes)
            for generator, initial in zip(generators, initials, strict=True)
        ]


def pass_over(
    recording: Recording, layout: Layout, record: str = "", chosen: Ints | None = None, is_rough: bool = False
) -> Pass:
    """Put a recording on the devices. A rough pass has smaller tables, and errs by up to 1e-4 for each dwell."""
    if recording.dead_time:
        return ApparentPass(recording, layout, record, chosen, is_rough)
    return ExactPass(recording, layout, record, chosen)


def _initial(generator: Floats, layout: Layout) -> Any:
    """Return the `initial` of `ApparentRates`: without an equilibrium, a record begins in a block's first state."""
    if layout.has_equilibrium(generator):
        return None
    return np.eye(1, layout.sizes.max()).repeat(layout.sizes.size, axis=0)


def _exact_starts(generators: Traced, layout: Layout, critical_time: float | None) -> list[Traced]:
    """Return the hidden state at the start of a record in each block, as (model, 1, hidden), without a dead time.

    A burst follows a shut time that had the critical time still to go at some moment: in equilibrium, the shut states
    then had their stationary probabilities.
    """
    models, size, _ = generators.value.shape
    if layout.has_equilibrium(generators.value[0]):
        shares = layout.long_run(generators)
    else:
        shares = Traced(np.tile(np.isin(np.arange(size), layout.first_states) * 1.0, (models, 1, 1)), None)
    starts = [shares[..., part].normalised() for part in layout.parts]
    if critical_time:
        shut, open_ = layout.parts
        inner = generators[:, shut, shut]
        decays = np.linalg.eigvals(inner.value).real.max(axis=1)[:, None, None]  # left out, so nothing underflows
        lasting = ((inner + -decays * np.eye(layout.sizes[SHUT])) * critical_time).exponential()
        starts[OPEN] = (starts[SHUT] @ lasting @ generators[:, shut, open_]).normalised()
    return starts


def _by_log_rates(generator: Floats, entries_gradient: Floats) -> Floats:
    """Return the gradient by the logarithm of each rate, which also enters the diagonal of its row."""
    return np.asarray(generator * (entries_gradient - entries_gradient.diagonal()[:, None]))
