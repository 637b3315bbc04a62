"""Replicates and residuals of arrival processes, given their gaps."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..._arrays import Floats, Ints
from ...arrivals.erchmm import ERCHMM
from ...arrivals.erchmm_fit import fit_erchmm
from ...arrivals.map import BMAP, MAP, batch_records
from ...arrivals.map_fit import fit_bmap, fit_map
from ...hmm.dwell import Records, evaluate
from ...hmm.events import Events, split_records
from ...numerics import markov
from ...phase_type import tail_bounds
from ...phase_type.distribution import PhaseType
from ..result import Fit
from .study import REFIT_TOLERANCE, REVIVED, Study, in_blocks, origin_of, rounded

_MANY_RECORDS = 20  # that are resampled whole


class RecordsStudy(Study):
    """Independent records. `data` has a list of them for each of the fitter's arguments, with the durations first."""

    is_independent = False

    def _take(self, *columns: list[Any]) -> None:
        self.data = tuple([record for record in column if record.size] for column in columns)
        self._lengths = np.array([record.size for record in self.data[0]], int)
        self.size = int(self._lengths.sum())

    def resample(self, block: int, rng: np.random.Generator) -> Any:
        records = self._lengths.size
        if records >= _MANY_RECORDS and self._lengths.max() * _MANY_RECORDS < 2 * self.size:
            chosen = rng.integers(records, size=records)
            return tuple([column[index] for index in chosen] for column in self.data)
        return self._records_of(in_blocks(self.size, block, rng))

    def series(self) -> Floats:
        return np.concatenate(self.data[0], dtype=float)

    def _records_of(self, places: Ints) -> Any:
        """The replicate that has the events at these places."""
        return tuple([np.concatenate(column)[places]] for column in self.data)

    def _split(self, size: int, *columns: Any) -> list[Any]:
        """Cut columns of (replicate, event) into records as long as the data's, up to `size` in all."""
        ends = np.cumsum(self._lengths)
        return [tuple(np.split(column, ends[ends < size]) for column in own) for own in zip(*columns, strict=True)]

    def _arguments(self, replicate: Any) -> tuple[Any, ...]:
        return tuple(replicate)


class GapsStudy(RecordsStudy):
    """An ER-CHMM or a MAP."""

    def __init__(self, fit: Fit, data: Any) -> None:
        super().__init__(fit)
        Events.checked(data, "data")
        self._take([record for record, _ in split_records(data, "data")])
        self.sample_matters = fit.rounding == "clock"

    def loglik(self) -> float:
        return float(self.model.loglik(self.data[0], **self._on_the_grid))

    def simulate(self, count: int, size: int, rng: np.random.Generator) -> list[Any]:
        gaps = self.model.rvs((count, size), rng)
        return self._split(size, rounded(gaps, self.grid, rng, origin_of(self.data[0][0], self.grid)))

    def borders(self, model: Any, data: Any) -> tuple[Floats, Floats]:
        (traces,) = data
        events = Events(traces)
        events.grid = self.grid
        if isinstance(model, ERCHMM):
            loglik, filtered = model._pass(events, "forward")
            after = filtered @ model.transitions
            laws = [PhaseType.hyper_erlang([1], [k], [rate]) for k, rate in zip(model.orders, model.rates, strict=True)]
        else:
            loglik, after = evaluate(Records.of(events), model._rates(), "forward")
            laws = tail_bounds.from_each_phase(model.D0)
        before = predicted(loglik, after, traces, [model.initial] * len(traces))
        at_least, beyond = tail_bounds.mixed_borders(before, laws, np.concatenate(traces, dtype=float), self.grid)
        return at_least, beyond

    def _fitter_and_keywords(self) -> tuple[Callable[..., Fit], dict[str, Any]]:
        model = self.model
        keywords = {"tol": REFIT_TOLERANCE, **self._on_the_grid}
        if isinstance(model, MAP):
            return fit_map, {"start": revived(model), **keywords}
        is_free = (model.transitions > 0) | (self.fit.n_params == model.transitions.size)
        transitions = (1 - REVIVED) * model.transitions + REVIVED * is_free / is_free.sum(axis=1, keepdims=True)
        start = ERCHMM(model.orders, model.rates, transitions, np.full(model.orders.size, 1 / model.orders.size))
        return fit_erchmm, {"start": start, "initial": self.settings.get("initial", "first"), **keywords}


class BatchesStudy(RecordsStudy):
    """A BMAP. The residuals are those of the times."""

    def __init__(self, fit: Fit, data: Any) -> None:
        super().__init__(fit)
        times, sizes = pair(data, "(x, sizes)")
        batch_records(times, sizes)
        self._take(*([record for record, _ in split_records(column, "data")] for column in (times, sizes)))

    def loglik(self) -> float:
        return float(self.model.loglik(*self.data))

    def simulate(self, count: int, size: int, rng: np.random.Generator) -> list[Any]:
        return self._split(size, *self.model.rvs((count, size), rng))

    def borders(self, model: Any, data: Any) -> tuple[Floats, Floats]:
        traces, _ = data
        if not model.loglik(*data) > -np.inf:
            raise ValueError("the data have likelihood zero under the model")
        loglik, after = evaluate(batch_records(*data), model._rates(), "forward")
        before = predicted(loglik, after, traces, [model.initial] * len(traces))
        laws = tail_bounds.from_each_phase(model.D[0])
        at_least, beyond = tail_bounds.mixed_borders(before, laws, np.concatenate(traces, dtype=float), None)
        return at_least, beyond

    def _fitter_and_keywords(self) -> tuple[Callable[..., Fit], dict[str, Any]]:
        return fit_bmap, {"start": revived(self.model), "tol": REFIT_TOLERANCE}


def pair(data: Any, names: str) -> Sequence[Any]:
    """Refuse data that are not the two arguments of a fitter."""
    if not isinstance(data, tuple | list) or len(data) != 2:
        raise ValueError(f"data must be the pair {names}")
    return data


def predicted(loglik: float, after: Floats, records: Sequence[Floats], initials: Sequence[Floats]) -> Floats:
    """Return the hidden state's distribution before each event, given those after each, and at each record's start."""
    if not loglik > -np.inf:
        raise ValueError("the data have likelihood zero under the model")
    before = np.roll(after, 1, axis=0)
    before[np.cumsum([0, *map(len, records)])[:-1]] = initials
    return before


def revived(model: MAP | BMAP) -> MAP | BMAP:
    """Return a start for refits, which may begin in any state. A fitted rate is zero only if the structure says so."""
    matrices = np.array(model._matrices)
    is_free = matrices > 0
    matrices += REVIVED * is_free * (-np.diag(matrices[0]) / is_free.sum(axis=(0, 2)))[:, None]
    matrices[0] = markov.with_diagonal(matrices[0], matrices[1:].sum(axis=(0, 2)))
    initial = np.full(model.initial.size, 1 / model.initial.size)
    return BMAP(matrices, initial) if isinstance(model, BMAP) else MAP(matrices[0], matrices[1], initial)
