"""The problem of a bivariate chain, on records of its observable state."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from .._arrays import Floats, Ints
from ..fitting.figures import Panel
from ..fitting.messages import Message
from ..fitting.problem import Comparison
from ..fitting.replicates import REVIVED, cut_like, in_blocks, refit_options, whole_records
from ..fitting.result import Fit
from ..hmm import gaps
from ..hmm.dwell import Rates, Records
from ..hmm.dwell_problem import DwellProblem
from ..hmm.dwell_space import DwellSpace, Pattern
from ..numerics import markov
from ..phase_type import recorded_tails
from . import checks, plots
from .blocks import joined, split, unpadded
from .chain import BivariateChain
from .observations import dwell_records, dwells, forbidden
from .reversible import Links, ReversibleSpace


@dataclass(frozen=True, eq=False, kw_only=True)
class ExactRecordsProblem(DwellProblem):
    """Records in which every jump was seen. `paths` has the state of each of their rows.

    `sizes` are the hidden states of each observable one, and `hidden` is the same as the user gave it.
    """

    checked_records: Records
    paths: list[Ints]
    sizes: Ints
    hidden: Any
    structure: str = "general"
    complete: bool = False

    is_independent = False

    @property
    def records(self) -> Records:
        return self.checked_records

    @cached_property
    def allowed(self) -> Rates:
        return _allowed_rates(self.sizes, self.structure, self.options.start and self.options.start._rates())

    @cached_property
    def pattern(self) -> Pattern:
        return Pattern.of(self.allowed, tied_hidden=self.structure == "mmmp")

    @property
    def settings(self) -> dict[str, Any]:
        """The `settings` of a fit."""
        settings = {"structure": self.structure, "method": "em", "interval": None}
        return {**settings, "complete": True} if self.complete else settings

    def model_of(self, rates: Rates) -> BivariateChain:
        openings = np.bincount([path[0] for path in self.paths], minlength=self.sizes.size) / len(self.paths)
        initial = (rates.initial * openings[:, None])[unpadded(self.sizes)]
        return BivariateChain(markov.with_diagonal(joined(rates, self.sizes)), self.hidden, initial)

    @property
    def size(self) -> int:
        return sum(path.size for path in self._dwells[0])

    @property
    def n_samples(self) -> float:
        return self.records.events.size

    def loglik(self, model: Any) -> float:
        return float(model.loglik(self.paths, self.records.events.times, complete=self.complete))

    def validate(self) -> None:
        events = self.records.events
        if events.zeros:  # only a whole dwell of no length, and not the last, makes the likelihood unbounded
            events.zeros = sum(int(np.count_nonzero(lengths[:-1] == 0)) for lengths in self._dwells[1])
        gaps.check_fittable(events, "durations")
        checks.check_every_state_is_seen(self.paths, self.records, self.sizes.size)
        _ = self.allowed  # refuses a start of another structure

    def best(self, fits: list[Fit]) -> Fit:
        if self.options.start and not fits:
            raise forbidden(self.records, self.paths, self.options.start._rates(), "start")
        is_plain = self.settings == {"structure": "general", "method": "em", "interval": None}
        return replace(super().best(fits), settings=None if is_plain else self.settings)

    def notices(self) -> list[Message]:
        return gaps.zeros(self.records.events, "durations")

    def check(self, fit: Fit) -> list[Message]:
        _, exits = fit.model._inner_and_exits()
        return self._check_dwells(dead_time=0.0) + checks.stationarity(fit.model, *self._all_dwells, exits.sum(axis=1))

    def tail_probabilities(self, model: Any) -> tuple[Floats, Floats]:
        """Only the complete dwells have residuals."""
        ended = slice(None if self.complete else -1)
        columns = self._hidden_states(model), *self._dwells
        before, states, lengths = (np.concatenate([record[ended] for record in column]) for column in columns)
        tails = np.empty((2, states.size))
        for state in np.unique(states).tolist():
            chosen = states == state
            tails[:, chosen] = self._tail_probabilities_in(state, model, before[chosen], lengths[chosen].astype(float))
        return tails[0], tails[1]

    def series(self) -> Floats:
        """The logarithm of each dwell, less the mean of those of its state."""
        states, lengths, _ = self._all_dwells
        logs = np.log(np.maximum(lengths, np.finfo(float).tiny, dtype=float))
        return np.asarray(logs - (np.bincount(states, logs) / np.maximum(np.bincount(states), 1))[states])

    def for_refits(self, fit: Fit) -> Self:
        rates = markov.off_diagonal(fit.model.generator)
        structure = (fit.settings or {}).get("structure", "general")
        if fit._spec is None and not fit.settings and fit.n_params < np.count_nonzero(rates):
            structure = "mmmp"  # format version 1 shows tied rates only in the number of parameters
        if structure == "general":
            is_free = rates > 0
            rates += REVIVED * is_free * (rates.sum(axis=1) / np.maximum(is_free.sum(axis=1), 1))[:, None]
        start = BivariateChain(markov.with_diagonal(rates), self.hidden, np.ones(len(rates)))
        return replace(self, structure=structure, options=refit_options(start))

    def simulate(self, model: Any, count: int, size: int, rng: np.random.Generator) -> list[Self]:
        """If a record's last dwell was cut off, it keeps a random part of its length."""
        states, durations = (column.reshape(count, size) for column in self._simulated(model, count * size, rng))
        records = self._dwells[0]
        if not self.complete:
            ends = np.cumsum([path.size for path in records])
            lasts = np.append(ends[ends < size], size) - 1
            durations[:, lasts] *= rng.random((count, lasts.size))
        return [
            self._with_records(cut_like(records, path), cut_like(records, lengths))
            for path, lengths in zip(states, durations, strict=True)
        ]

    def resample(self, fit: Fit, block: int, rng: np.random.Generator) -> Self:
        return self._with_records(*resampled(*self._dwells, self.complete, block, rng))

    def panels(self, models: list[Any]) -> list[Panel]:
        return plots.panels(models, *self._all_dwells, 0.0)

    def comparisons(self, model: Any) -> list[Comparison]:
        states, lengths, _ = self._all_dwells
        seen = np.bincount(states, lengths) / lengths.sum()
        return [Comparison(f"time in state {k}", seen[k], _share_of_time(k, model)) for k in range(seen.size)]

    def quantities(self, model: Any) -> dict[str, Callable[[Any], Any]]:
        states = range(self.sizes.size)
        shares = {f"time in state {state}": partial(_share_of_time, state) for state in states}
        return shares | {f"mean dwell in {state}": partial(_mean_dwell, state) for state in states}

    @cached_property
    def _dwells(self) -> tuple[list[Ints], list[Floats]]:
        """The states and the lengths of each record's dwells: rows that repeat a state are merged."""
        merged = list(map(dwells, self.paths, self.records.events.times))
        return [path for path, _ in merged], [lengths for _, lengths in merged]

    @property
    def _all_dwells(self) -> tuple[Ints, Floats, Any]:
        """The states and the lengths of the dwells of all records, and which of them ended in a jump."""
        paths, lengths = self._dwells
        is_complete = np.ones(self.size, bool)
        is_complete[np.cumsum([path.size for path in paths]) - 1] = self.complete
        return np.concatenate(paths), np.concatenate(lengths, dtype=float), is_complete

    @cached_property
    def _must_balance(self) -> bool:
        """A chain without cycles is always in detailed balance."""
        return self.structure == "reversible" and Links(self.pattern).cycles > 0

    @property
    def _suits_lanes(self) -> bool:
        return super()._suits_lanes and not self._must_balance

    def _check_dwells(self, dead_time: float) -> list[Message]:
        """Return the warnings of how the dwells were recorded."""
        states, lengths, is_complete = self._all_dwells
        is_exponential = bool(self.sizes.max() == 1)
        shortest = checks.shortest_dwells(states[is_complete], lengths[is_complete], dead_time, is_exponential)
        return gaps.time_stamps(self.records.events, "durations") or shortest + self._check_longest_dwells()

    def _check_longest_dwells(self) -> list[Message]:
        sizes = np.array([path.size for path in self._dwells[0]])
        return checks.longest_dwells(*self._all_dwells, sizes)

    def _space(self) -> DwellSpace:
        kind = ReversibleSpace if self._must_balance else DwellSpace
        return kind(self.pattern, self.model_of, self.records.events.unit, self._fastest)

    def _with_records(self, states: Sequence[Ints], durations: Sequence[Floats]) -> Self:
        records, paths = dwell_records(states, durations, self.sizes.size, complete=self.complete)
        return replace(self, checked_records=records, paths=paths)

    def _simulated(self, model: BivariateChain, count: int, rng: np.random.Generator) -> tuple[Ints, Floats]:
        return model.simulate(count, rng)

    def _hidden_states(self, model: BivariateChain) -> list[Floats]:
        """Return (dwell, hidden state) for each record: the probabilities when each dwell begins, given the past."""
        return list(model.filter(*self._dwells))

    def _tail_probabilities_in(self, state: int, model: BivariateChain, before: Floats, lengths: Floats) -> Floats:
        inside = model._observable_states == state
        dwell_times = recorded_tails.from_each_phase(model.generator[np.ix_(inside, inside)])
        return recorded_tails.of_a_mixture(before[:, : len(dwell_times)], dwell_times, lengths, None)


def _allowed_rates(sizes: Ints, structure: str, start: Rates | None) -> Rates:
    """Return `Rates` that are non-zero where `structure` and `start` allow a rate. Refuse a start that does not fit."""
    total = int(sizes.sum())
    everything = split(1 - np.eye(total), np.ones(total), sizes)
    if structure == "reversible" and start is not None:
        is_linked = joined(start, sizes) > 0
        for source, target in np.argwhere(is_linked & ~is_linked.T).tolist():
            raise ValueError(
                f"start is not reversible: it has a rate from joint state {source} to {target}, but none back"
            )
    if structure != "mmmp":
        return start or everything
    if sizes.min() != sizes.max():
        raise ValueError("an MMMP has one hidden chain, so hidden must be the same for every observable state")
    if start is None:
        return everything._replace(jumps=everything.jumps * np.eye(sizes[0]))
    jumps_together = markov.off_diagonal(start.jumps).any()
    if jumps_together or not np.allclose(start.hidden, start.hidden[0], rtol=1e-9, atol=0):
        raise ValueError("start is not an MMMP: its diagonal blocks must have equal rates, and the others be diagonal")
    return start


def resampled(
    paths: list[Ints], lengths: list[Floats], complete: bool, block: int, rng: np.random.Generator
) -> tuple[list[Ints], list[Floats]]:
    """Resample records of dwells, without making up a jump.

    If there are many records, whole ones are drawn. Otherwise blocks of dwells are drawn, and each becomes a record.
    """
    chosen = whole_records(paths, rng)
    if chosen is not None:
        return [paths[index] for index in chosen], [lengths[index] for index in chosen]
    states = np.concatenate(paths)
    durations = np.concatenate(lengths)
    indices = in_blocks(states.size, block, rng)
    ends_a_record = np.isin(indices + 1, np.cumsum([path.size for path in paths]))
    cuts = 1 + np.flatnonzero((np.diff(indices) != 1) | ends_a_record[:-1])
    if complete:
        return np.split(states[indices], cuts), np.split(durations[indices], cuts)

    # A row of no length shows the jump that ends each block. A dwell that was cut off goes on in it instead.
    lasts = np.append(cuts, indices.size) - 1
    following = states[indices[lasts] + ~ends_a_record[lasts]]
    cuts_after_insertion = cuts + np.arange(1, cuts.size + 1)
    new_states = np.insert(states[indices], lasts + 1, following)
    new_durations = np.insert(durations[indices], lasts + 1, 0)
    return np.split(new_states, cuts_after_insertion), np.split(new_durations, cuts_after_insertion)


def _share_of_time(state: int, model: BivariateChain) -> float:
    return float(np.bincount(model._observable_states, model.stationary())[state])


def _mean_dwell(state: int, model: BivariateChain) -> float:
    return model.dwell_time(state).mean()
