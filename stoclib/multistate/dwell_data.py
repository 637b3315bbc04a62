"""One `Dwells` or a list of them, as the data of a multi-state model."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._arrays import Floats, Ints
from ..bivariate.problem import resampled
from ..fitting.covariates import Columns, columns_of
from ..fitting.figures import Panel
from ..fitting.messages import Message
from ..fitting.problem import Finding
from ..fitting.replicates import whole_records
from ..fitting.result import Fit
from ..numerics import TINY
from . import dwell_checks, dwell_comparison, dwell_decoding
from .data import Likelihood, MultiStateData
from .dwell_layout import Layout
from .dwell_passes import Mechanism, Pass, pass_over
from .dwell_recording import Recording
from .dwell_simulation import simulated
from .log_linear import Coefficients

_SUBSAMPLE = 50_000  # dwells; with fewer, a pass costs less than its tables
_FAST = 0.25  # jumps per dead time; from slower rates, a search does not reach the fast explanation of a record


@dataclass(frozen=True, eq=False)
class DwellData(MultiStateData):
    """The `recordings` of the user's `Dwells`. `wrap` turns a recording back into one of those.

    `is_list` says whether the user gave a list. Rough data have a cheaper and less exact likelihood.
    """

    recordings: tuple[Recording, ...]
    is_list: bool
    wrap: Callable[[Recording], Any]
    is_rough: bool = False

    _longest_move = 0.5  # longer moves often lead to a local maximum at which a hidden state has dropped out

    @cached_property
    def _merged(self) -> list[Recording]:
        """The recordings, of which those with the same settings are joined, so that they share tables and a pass."""
        groups: dict[tuple[Any, ...], list[Recording]] = {}
        for recording in self.recordings:
            groups.setdefault(recording.settings, []).append(recording)
        return [Recording.concatenated(parts) for parts in groups.values()]

    @property
    def _names(self) -> list[str]:
        """What messages call each recording."""
        return [f"data[{number}]" for number in range(len(self.recordings))] if self.is_list else ["the data"]

    def _as_given(self, results: list[Any]) -> Any:
        return results if self.is_list else results[0]

    def _layout(self, model: Any) -> Layout:
        layout = Layout(model)
        for recording, name in zip(self.recordings, self._names, strict=True):
            dwell_checks.require_known_states(recording, layout, name)
        return layout

    def _mechanisms(self, model: Any, recordings: Sequence[Recording]) -> list[Mechanism]:
        """Return the model as each of some recordings sees it."""
        layout = self._layout(model)
        log_rates = model._coefficients.rates[0] @ model._features(_columns(recordings), len(recordings))
        with np.errstate(over="ignore"):
            generators = layout.generators(np.exp(log_rates.T))
        return [
            Mechanism(generator, layout, recording.dead_time, recording.critical_time)
            for generator, recording in zip(generators, recordings, strict=True)
        ]

    # ---- Fitting

    @property
    def _size(self) -> int:
        return sum(recording.size for recording in self.recordings)

    def _conditions(self) -> tuple[Columns, int]:
        return _columns(self._merged), len(self._merged)

    def _likelihood(self, model: Any) -> Likelihood:
        layout = self._layout(model)
        features = model._features(*self._conditions())  # (features, recording)
        passes: list[Pass] = [pass_over(recording, layout, is_rough=self.is_rough) for recording in self._merged]

        def likelihood(coefficients: Coefficients) -> tuple[Floats, Coefficients]:
            with np.errstate(over="ignore"):
                rates = np.exp(coefficients.rates @ features)  # (batch, links, recording)
            logliks = np.zeros(len(rates))
            log_rates_gradient = np.empty(rates.shape)
            for number, on_devices in enumerate(passes):
                outcomes = on_devices.run(layout.generators(rates[..., number]))
                logliks += [outcome.loglik for outcome in outcomes]
                log_rates_gradient[..., number] = [each.counts[layout.sources, layout.targets] for each in outcomes]
            is_sound = np.isfinite(logliks) & np.isfinite(log_rates_gradient).all(axis=(1, 2))
            log_rates_gradient[~is_sound] = 0.0
            gradient = Coefficients(log_rates_gradient @ features.T, np.zeros_like(coefficients.readings))
            return np.where(is_sound, logliks, -np.inf), gradient

        return likelihood

    def _loglik(self, model: Any) -> float:
        total = 0.0
        for recording, mechanism in zip(self._merged, self._mechanisms(model, self._merged), strict=True):
            total += pass_over(recording, mechanism.layout).run(mechanism.generator[None], False)[0].loglik
        return float(total)

    def _explain_zero_likelihood(self, model: Any) -> None:
        for checked in zip(self.recordings, self._mechanisms(model, self.recordings), self._names, strict=True):
            dwell_checks.require_a_likelihood(*checked)

    def _rough_rates(self, model: Any) -> Floats | None:
        """Missed dwells give a record a slow and a fast explanation. A fast start is compared with a slowed copy."""
        layout = self._layout(model)
        with np.errstate(over="ignore"):
            rates = np.exp(model._coefficients.rates[0] @ model._features(*self._conditions()).mean(axis=1))
        slowest = np.minimum.reduceat(-layout.generators(rates).diagonal(), layout.first_states).max()  # in a block
        if not _FAST < slowest * max(recording.dead_time for recording in self._merged) < np.inf:
            return None
        typical_dwell = np.median(np.concatenate([recording.lengths for recording in self._merged]))
        return np.maximum(rates / (slowest * typical_dwell), TINY) if typical_dwell else None

    def _subsample(self) -> "DwellData | None":
        """With a dead time, even all the dwells are cheaper in rough tables."""
        share = 1.0 if self._size < 2 * _SUBSAMPLE else _SUBSAMPLE / self._size
        if share == 1 and not any(recording.dead_time for recording in self.recordings):
            return None
        return replace(self, recordings=tuple(each.shortened(share) for each in self._merged), is_rough=True)

    def _check(self, fit: Fit) -> list[Message]:
        return dwell_checks.signs_of_recording(self._merged, Layout(fit.model))

    # ---- Hidden states

    def _posterior(self, model: Any) -> Any:
        def by_state(recording: Recording, mechanism: Mechanism, first_states: Ints) -> Floats:
            hidden = dwell_decoding.posterior(recording, mechanism)
            layout = mechanism.layout
            result = np.zeros((len(hidden), layout.order.size))
            for part in layout.parts:
                dwells = np.flatnonzero(first_states == part.start)
                result[dwells[:, None], layout.order[part]] = hidden[dwells, : part.stop - part.start]
            return result

        return self._decoded(model, by_state)

    def _viterbi(self, model: Any) -> Any:
        def names(recording: Recording, mechanism: Mechanism, first_states: Ints) -> Any:
            return model._named(mechanism.layout.order[first_states + dwell_decoding.viterbi(recording, mechanism)])

        return self._decoded(model, names)

    def _decoded(self, model: Any, decode: Callable[[Recording, Mechanism, Ints], Any]) -> Any:
        """Return what `decode` finds for the user's rows. It also gets the first sorted state of each dwell's block."""
        self._explain_zero_likelihood(model)
        results = []
        for recording, mechanism in zip(self.recordings, self._mechanisms(model, self.recordings), strict=True):
            closed = recording.closed
            values = decode(recording, mechanism, mechanism.layout.first_states[mechanism.layout.blocks(closed.states)])
            results.append(recording.as_given(values[~closed.is_last] if recording.critical_time else values))
        return self._as_given(results)

    # ---- Replicates and pictures

    def _tail_probabilities(self, model: Any) -> tuple[Floats, Floats]:
        if self._loglik(model) == -np.inf:
            self._explain_zero_likelihood(model)
        tails = map(dwell_comparison.tail_probabilities, self._merged, self._mechanisms(model, self._merged))
        at_least, beyond = np.concatenate(list(tails), axis=1)
        return at_least, beyond

    def _own_tests(self, model: Any) -> dict[str, Finding]:
        if len(model._labels) == 2:  # the next state is always the other one
            return {}
        return {"next state": dwell_comparison.next_state(self._merged, self._mechanisms(model, self._merged))}

    def _series(self) -> Floats:
        """The logarithm of each dwell, less the mean of those of its state and its conditions."""
        parts = []
        for recording in self._merged:
            logs = np.log(np.maximum(recording.lengths, np.finfo(float).tiny))
            means = np.bincount(recording.states, logs) / np.maximum(np.bincount(recording.states), 1)
            parts.append(logs - means[recording.states])
        return np.concatenate(parts)

    def _simulate(self, model: Any, count: int, size: int, rng: np.random.Generator) -> list[Any]:
        columns = []
        for recording, mechanism in zip(self.recordings, self._mechanisms(model, self.recordings), strict=True):
            like = recording.shortened(size / self._size)
            replicates = np.arange(count * like.firsts.size).reshape(count, -1)
            together = simulated(like.records(replicates.ravel() % like.firsts.size), mechanism, rng)
            columns.append([self.wrap(replace(together.records(each), is_list=like.is_list)) for each in replicates])
        return [self._as_given(list(row)) for row in zip(*columns, strict=True)]

    def _resample(self, block: int, rng: np.random.Generator) -> "DwellData":
        """Bursts, and many short records or recordings, are drawn whole. Otherwise blocks of dwells are."""
        chosen = whole_records([recording.states for recording in self.recordings], rng)
        if chosen is not None and len(self._merged) > len(self.recordings) / 2:  # each has conditions of its own
            return replace(self, recordings=tuple(self.recordings[index] for index in chosen))
        return replace(self, recordings=tuple(_resampled(each, block, rng) for each in self._merged), is_list=True)

    def _panels(self, models: list[Any]) -> list[Panel]:
        return dwell_comparison.panels(self._merged, [self._mechanisms(model, self._merged) for model in models])


def _columns(recordings: Sequence[Recording]) -> Columns:
    """Return the covariates, with a row for each recording."""
    table = {name: [recording.covariates[name] for recording in recordings] for name in recordings[0].covariates}
    return columns_of(table, len(recordings))


def _resampled(recording: Recording, block: int, rng: np.random.Generator) -> Recording:
    if recording.critical_time:
        return recording.records(rng.integers(recording.firsts.size, size=recording.firsts.size))
    records = recording.split(recording.states), recording.split(recording.lengths)
    states, lengths = resampled(*records, recording.complete, block, rng)
    return recording.with_dwells(np.concatenate(states), np.concatenate(lengths), np.array(list(map(len, states))))
