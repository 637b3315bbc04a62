"""Replicates and residuals of a bivariate chain."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..._arrays import Floats, Ints
from ...bivariate import missed
from ...bivariate.apparent_dwell import ApparentDwell
from ...bivariate.chain import BivariateChain
from ...bivariate.fit import fit_bivariate
from ...bivariate.observations import apparent_events, dwell_records, dwells
from ...numerics import markov
from ...phase_type import tail_bounds
from ..result import Fit
from .arrivals import RecordsStudy, pair
from .study import REFIT_TOLERANCE, REVIVED


class DwellsStudy(RecordsStudy):
    """`data` is (durations, states), with a row for each dwell. The residuals are those of the complete dwells."""

    def __init__(self, fit: Fit, data: Any) -> None:
        super().__init__(fit)
        states, durations = pair(data, "(states, durations)")
        records, paths = dwell_records(states, durations, self.model._sizes.size)
        merged = list(map(dwells, paths, records.events.times))
        self._take([lengths for _, lengths in merged], [path for path, _ in merged])
        self.samples = records.events.size
        self._dead_time = self.settings.get("dead_time")
        self._is_complete = self.settings.get("complete", False)

    def loglik(self) -> float:
        if self.settings.get("method") == "sampled":  # the fit's is that of the samples, and no check of the data
            return self.fit.loglik
        record = self._arguments(self.data)
        return float(self.model.loglik(*record, dead_time=self._dead_time, complete=self._is_complete))

    def simulate(self, count: int, size: int, rng: np.random.Generator) -> list[Any]:
        """If a record's last dwell was cut off, it keeps a random part of its length."""
        columns = self.model.simulate(count * size, rng, dead_time=self._dead_time)
        states, durations = (column.reshape(count, size) for column in columns)
        if not self._is_complete:
            ends = np.cumsum(self._lengths)
            lasts = np.append(ends[ends < size], size) - 1
            durations[:, lasts] *= rng.random((count, lasts.size))
        return self._split(size, durations, states)

    def series(self) -> Floats:
        """The logarithms of the dwells, each beside the usual one of its state."""
        states = np.concatenate(self.data[1])
        logs = np.log(np.maximum(super().series(), np.finfo(float).tiny))
        return np.asarray(logs - (np.bincount(states, logs) / np.maximum(np.bincount(states), 1))[states])

    def borders(self, model: Any, data: Any) -> tuple[Floats, Floats]:
        all_durations, paths = data
        ended = slice(None if self._is_complete else -1)
        before = np.concatenate([rows[ended] for rows in self._hidden_states(model, paths, all_durations)])
        states = np.concatenate([path[ended] for path in paths])
        durations = np.concatenate([own[ended] for own in all_durations], dtype=float)
        chances = np.empty((2, states.size))
        for state in np.unique(states).tolist():
            chosen = states == state
            if self._dead_time:
                dwell = ApparentDwell(model._apparent_rates(), self._dead_time, state)
                chances[:, chosen] = (before[chosen] * dwell.survivals(durations[chosen])).sum(axis=1)
                continue
            inside = model._owners == state
            laws = tail_bounds.from_each_phase(model.generator[np.ix_(inside, inside)])
            chances[:, chosen] = tail_bounds.mixed_borders(before[chosen, : len(laws)], laws, durations[chosen], None)
        return chances[0], chances[1]

    def _hidden_states(self, model: BivariateChain, paths: list[Ints], durations: list[Floats]) -> list[Floats]:
        """Return (dwell, hidden state) for each record: the chances when each dwell is first seen, given the past."""
        if not self._dead_time:
            return list(model.filter(paths, durations))
        rates = model._apparent_rates()
        events = apparent_events(paths, durations, self._dead_time, self._is_complete)
        _, after = missed.evaluate(events, self._dead_time, rates, "forward")
        starts = [ApparentDwell(rates, self._dead_time, state).start for state in range(len(rates.initial))]
        records = np.split(after, np.cumsum([path.size for path in paths])[:-1])
        return [np.vstack([starts[path[0]], rows[:-1]]) for path, rows in zip(paths, records, strict=True)]

    def _records_of(self, places: Ints) -> Any:
        """Each block is a record, as joining them would make up a jump. A dwell of no length completes its last one."""
        durations, states = map(np.concatenate, self.data)
        is_cut_off = np.isin(places + 1, np.cumsum(self._lengths))
        cuts = 1 + np.flatnonzero((np.diff(places) != 1) | is_cut_off[:-1])
        if self._is_complete:
            return np.split(durations[places], cuts), np.split(states[places], cuts)
        lasts = np.append(cuts, places.size) - 1
        following = states[places[lasts] + ~is_cut_off[lasts]]  # a dwell that was cut off goes on
        cuts_after_insertion = cuts + np.arange(1, cuts.size + 1)
        columns = np.insert(durations[places], lasts + 1, 0), np.insert(states[places], lasts + 1, following)
        return tuple(np.split(column, cuts_after_insertion) for column in columns)

    def _fitter_and_keywords(self) -> tuple[Callable[..., Fit], dict[str, Any]]:
        model = self.model
        rates = markov.off_diagonal(model.generator)
        is_tied = self.fit.n_params < np.count_nonzero(rates) and self.settings.get("method") != "sampled"
        settings = self.settings or {"structure": "mmmp" if is_tied else "general"}
        if settings["structure"] == "general":
            is_free = rates > 0
            rates += REVIVED * is_free * (rates.sum(axis=1) / np.maximum(is_free.sum(axis=1), 1))[:, None]
        start = BivariateChain(markov.with_diagonal(rates), model.hidden, np.ones(len(rates)))
        return fit_bivariate, {"start": start, "tol": REFIT_TOLERANCE, **settings}

    def _arguments(self, replicate: Any) -> tuple[Any, ...]:
        durations, states = replicate
        return states, durations
