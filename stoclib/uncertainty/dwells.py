"""Replicates and residuals of a bivariate chain."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .. import _markov
from .._arrays import Floats, Ints
from ..bivariate.chain import BivariateChain
from ..bivariate.fit import fit_bivariate
from ..bivariate.records import dwell_records, dwells
from ..fitting.result import Fit
from . import survival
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

    def loglik(self) -> float:
        if self.settings.get("method") == "sampled":  # the fit's is that of the samples, and no check of the data
            return self.fit.loglik
        return float(self.model.loglik(*self._arguments(self.data)))

    def simulate(self, count: int, size: int, rng: np.random.Generator) -> list[Any]:
        """A record's last dwell was cut off, so it keeps a random part of its length."""
        states, durations = (column.reshape(count, size) for column in self.model.simulate(count * size, rng))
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
        before = np.concatenate([rows[:-1] for rows in model.filter(paths, all_durations)])
        states = np.concatenate([path[:-1] for path in paths])
        durations = np.concatenate([own[:-1] for own in all_durations], dtype=float)
        chances = np.empty((2, states.size))
        for state in np.unique(states).tolist():
            inside = model._owners == state
            chosen = states == state
            laws = survival.from_each_phase(model.generator[np.ix_(inside, inside)])
            chances[:, chosen] = survival.mixed_borders(before[chosen, : len(laws)], laws, durations[chosen], None)
        return chances[0], chances[1]

    def _records_of(self, places: Ints) -> Any:
        """Each block is a record, as joining them would make up a jump. A dwell of no length completes its last one."""
        durations, states = map(np.concatenate, self.data)
        is_cut_off = np.isin(places + 1, np.cumsum(self._lengths))
        cuts = 1 + np.flatnonzero((np.diff(places) != 1) | is_cut_off[:-1])
        lasts = np.append(cuts, places.size) - 1
        following = states[places[lasts] + ~is_cut_off[lasts]]  # a dwell that was cut off goes on
        cuts_after_insertion = cuts + np.arange(1, cuts.size + 1)
        columns = np.insert(durations[places], lasts + 1, 0), np.insert(states[places], lasts + 1, following)
        return tuple(np.split(column, cuts_after_insertion) for column in columns)

    def _fitter_and_keywords(self) -> tuple[Callable[..., Fit], dict[str, Any]]:
        model = self.model
        rates = _markov.off_diagonal(model.generator)
        is_tied = self.fit.n_params < np.count_nonzero(rates) and self.settings.get("method") != "sampled"
        settings = self.settings or {"structure": "mmmp" if is_tied else "general"}
        if settings["structure"] == "general":
            is_free = rates > 0
            rates += REVIVED * is_free * (rates.sum(axis=1) / np.maximum(is_free.sum(axis=1), 1))[:, None]
        start = BivariateChain(_markov.with_diagonal(rates), model.hidden, np.ones(len(rates)))
        return fit_bivariate, {"start": start, "tol": REFIT_TOLERANCE, **settings}

    def _arguments(self, replicate: Any) -> tuple[Any, ...]:
        durations, states = replicate
        return states, durations
