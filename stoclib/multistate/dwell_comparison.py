"""Compare recordings with a model: residuals, the test of the next state, and histograms of the dwell times."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._arrays import Floats
from ..bivariate.missed import SHUT
from ..fitting import sample_figures
from ..fitting.figures import Panel
from ..fitting.problem import Finding
from ..fitting.rounding.detection import ValueCounts
from ..numerics import TINY, markov
from .dwell_decoding import filtered
from .dwell_passes import Mechanism
from .dwell_recording import Recording

_MOST_CONDITIONS = 4  # that get panels of their own; more are pooled
_DIFFERENCE = 1e-3  # the relative step in time that turns a survival function into a density for drawing
_MODERATE, _LARGE = 0.03, 0.1  # errors in the probability of a jump's target


def tail_probabilities(recording: Recording, mechanism: Mechanism) -> Floats:
    """Return the probability, given the past, of at least each dwell and of more than it, as (2, dwell).

    A censored dwell stands for all longer ones.
    """
    closed = recording.closed
    before = filtered(recording, mechanism)
    blocks = mechanism.layout.blocks(closed.states)
    at_least = np.empty(closed.size)
    for block in np.unique(blocks).tolist():
        chosen = blocks == block
        survivals = mechanism.survivals(block, closed.lengths[chosen])
        at_least[chosen] = (before[chosen, : survivals.shape[1]] * survivals).sum(axis=1)
    return np.array([at_least, at_least * closed.is_complete])


def next_state(recordings: Sequence[Recording], mechanisms: Sequence[Mechanism]) -> Finding:
    """Return Pearson's statistic of the jumps between observable states, by the state before the one that is left."""
    layout = mechanisms[0].layout
    count = layout.labels.size
    observed = np.zeros((count + 1, count, count))  # (the state before, or none; from; to)
    expected = np.zeros(observed.shape)
    for recording, mechanism in zip(recordings, mechanisms, strict=True):
        blocks = layout.blocks(recording.states)
        earlier = np.where(np.roll(recording.is_last, 1), count, np.roll(blocks, 1))
        jumps = np.flatnonzero(~recording.is_last)
        chances = (filtered(recording, mechanism)[jumps, None] @ _targets(mechanism)[blocks[jumps]])[:, 0]
        np.add.at(observed, (earlier[jumps], blocks[jumps], blocks[jumps + 1]), 1)
        np.add.at(expected, (earlier[jumps], blocks[jumps]), chances / (chances.sum(axis=1, keepdims=True) + TINY))

    terms = (observed - expected) ** 2 / (expected + 1)  # the 1 keeps nearly empty cells from dominating
    worst = before, source, target = np.unravel_index(terms.argmax(), terms.shape)
    total = observed[before, source].sum()
    history = f"entered from {layout.labels[before]}" if before < count else "that begin a record"
    words = (
        f"of {total:.0f} dwells in state {layout.labels[source]} {history}, {observed[worst]:.0f} lead to "
        f"{layout.labels[target]}, where the model expects {expected[worst]:.1f}"
    )
    size = abs(observed[worst] - expected[worst]) / max(total, 1)
    return Finding(float(terms.sum()), float(size), words, _MODERATE, _LARGE)


def _targets(mechanism: Mechanism) -> Floats:
    """Return the probability that a dwell leads to each block, as (block, hidden state, block)."""
    layout = mechanism.layout
    rates = markov.off_diagonal(mechanism.generator)
    is_inner = layout.block_of[:, None] == layout.block_of
    exits = (rates * ~is_inner) @ np.eye(layout.sizes.size)[layout.block_of]
    is_trapped = ~markov.reaches(rates * is_inner, exits.any(axis=1))
    chances = markov.occupation(rates * is_inner, exits.sum(axis=1) + is_trapped) @ exits
    by_target = [layout.padded([column[part] for part in layout.parts]) for column in chances.T]
    return np.asarray(np.stack(by_target, axis=-1))


def panels(recordings: Sequence[Recording], mechanisms: Sequence[Sequence[Mechanism]]) -> list[Panel]:
    """Return a histogram of the complete dwells in each state, under the density of each model.

    `mechanisms` has those of the recordings for each model.
    """
    numbers = list(range(len(recordings)))
    result = []
    for group in [[number] for number in numbers] if len(numbers) <= _MOST_CONDITIONS else [numbers]:
        for state in mechanisms[0][0].layout.labels.tolist():
            times = [_drawn_times(recordings[number], state) for number in group]
            shown = {number: part.size for number, part in zip(group, times, strict=True) if part.size}
            if not shown:
                continue
            densities = [
                _PooledDensity([_Density.of(recordings[number], of_a_model[number], state) for number in shown], shown)
                for of_a_model in mechanisms
            ]
            values = np.sort(np.concatenate(times))
            title = _title(recordings[group[0]], state, len(group) > 1)
            result.append(sample_figures.log_density(densities, ValueCounts(values, np.ones(values.size)), title=title))
    if not result:
        raise ValueError("data has no complete dwell to draw")
    return result


def _drawn_times(recording: Recording, state: int) -> Floats:
    is_drawn = recording.is_complete & (recording.states == state) & (recording.lengths > 0)
    return np.asarray(recording.lengths[is_drawn])


def _title(recording: Recording, state: int, is_pooled: bool) -> str:
    if is_pooled:
        return f"Dwells in state {state}, in all conditions"
    shown = (
        f", {name} = {value if isinstance(value, str) else f'{value:g}'}"
        for name, value in recording.covariates.items()
    )
    return f"Dwells in state {state}{' within bursts' if recording.critical_time else ''}{''.join(shown)}"


class _Density(NamedTuple):
    """The distribution of the dwells in one `block` that begin in the hidden state `entry` and end by `longest`."""

    mechanism: Mechanism
    block: int
    entry: Floats
    longest: float | None

    @classmethod
    def of(cls, recording: Recording, mechanism: Mechanism, state: int) -> "_Density":
        """Dwells begin as they do in the long run. A model without an equilibrium takes the mean over the data."""
        layout = mechanism.layout
        block = layout.labels.tolist().index(state)
        if layout.has_equilibrium(mechanism.generator):
            entry = mechanism.entries()[block]
        else:
            entry = filtered(recording, mechanism)[recording.closed.states == state].mean(axis=0)
        return cls(mechanism, block, entry[: layout.sizes[block]], recording.critical_time if state == SHUT else None)

    def pdf(self, times: Floats) -> Floats:
        """Return the density at each time."""
        steps = times * _DIFFERENCE
        survivals = self.mechanism.survivals(self.block, np.r_[times - steps, times + steps, self.longest or 0.0])
        below, above, beyond = np.split(survivals @ self.entry, [times.size, 2 * times.size])
        density = np.maximum(below - above, 0.0) / (2 * steps)
        return density * (times <= self.longest) / (1 - beyond) if self.longest else density


class _PooledDensity(NamedTuple):
    """The dwells of several recordings together. `counts` has their number in each."""

    parts: list[_Density]
    counts: dict[int, int]

    def pdf(self, times: Floats) -> Floats:
        """Return the density at each time."""
        return np.asarray(np.average([part.pdf(times) for part in self.parts], 0, list(self.counts.values())))
