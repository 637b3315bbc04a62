"""The dwells of a filmed chain. Each is a whole number of frames, with a discrete phase-type distribution.

The matrix P = exp(Q h) of one frame splits into A, whose moves keep the observable state, and B, whose moves change it.
A dwell that begins with the vector v lasts more than n frames with probability v A^n 1.
"""

from functools import cached_property

import numpy as np

from .._arrays import Floats, Ints
from ..hmm import simulation
from ..numerics import markov
from ..numerics.frechet import exponential
from .chain import BivariateChain

_MOST_SQUARINGS = 53  # a float holds no larger number of frames exactly
_NEGLIGIBLE = 1e-18  # the probability of a longer dwell than the powers of A can make up
_NUMBERS_AT_ONCE = 1 << 18  # bounds the memory of a simulation


class FilmedDwells:
    """A `model` that is seen only at frames, `interval` apart. `transitions` is P, over the joint states."""

    def __init__(self, model: BivariateChain, interval: float) -> None:
        (transitions,), _ = exponential(model.generator[None] * interval)
        self.transitions = np.maximum(transitions, 0.0)
        self._model = model
        self._observable = model._observable_states
        is_same = self._observable[:, None] == self._observable
        self._staying = self.transitions * is_same
        self._leaving = self.transitions * ~is_same

    @property
    def exits(self) -> Floats:
        """The probability that the next frame shows another observable state, from each joint state."""
        return np.asarray(self._leaving.sum(axis=1))

    def survival(self, state: int, frames: Ints) -> Floats:
        """Return the probability that a dwell in `state` outlasts so many `frames`, as (frames, hidden state)."""
        inside = self._observable == state
        power = self._staying[np.ix_(inside, inside)]
        distinct, places = np.unique(frames, return_inverse=True)
        columns = np.ones((distinct.size, len(power)))
        for bit in range(int(distinct[-1]).bit_length()):
            has_the_bit = (distinct >> bit) % 2 == 1
            columns[has_the_bit] = columns[has_the_bit] @ power.T
            power = power @ power
        return np.asarray(columns[places])

    def entering(self, state: int) -> Floats:
        """Return the long-run distribution of the hidden state in the first frame of a dwell in `state`."""
        flows = (self._model.stationary() @ self._leaving)[self._observable == state]
        if not flows.any():
            raise ValueError(f"state {state} is never entered in the long run, so it has no dwell time")
        return np.asarray(flows / flows.sum())

    def simulate(self, count: int, rng: np.random.Generator) -> tuple[Ints, Floats]:
        """Return the observable state and the number of frames of `count` consecutive dwells."""
        first = self._model.initial / self._model.initial.sum()
        path = simulation.walk(first, self._embedded, count + 1, rng).astype(np.int64)
        pieces = np.array_split(np.arange(count), 1 + count * len(first) // _NUMBERS_AT_ONCE)
        frames = [self._lengths(path[piece], path[piece + 1], rng) for piece in pieces]
        return self._observable[path[:-1]], np.concatenate(frames)

    @cached_property
    def _embedded(self) -> Floats:
        """E = (I - A)^-1 B, which leads from the first frame of a dwell to the first frame of the next."""
        moves = markov.off_diagonal(self._staying)
        markov.check_exits(moves, self.exits, "a simulation", "an observable jump")
        return np.asarray(markov.occupation(moves, self.exits) @ self._leaving)

    @cached_property
    def _powers(self) -> list[Floats]:
        """A, A^2, A^4 and so on."""
        powers = [self._staying]
        while powers[-1].max() > _NEGLIGIBLE and len(powers) < _MOST_SQUARINGS:
            powers.append(powers[-1] @ powers[-1])
        return powers

    def _lengths(self, sources: Ints, targets: Ints, rng: np.random.Generator) -> Floats:
        """Draw the frames of dwells that begin in the joint states `sources`, and are followed by `targets`.

        From i to j, more than n frames have the probability (A^n E)[i, j] / E[i, j]. The largest n at which that
        exceeds a uniform number is found a binary digit at a time.
        """
        levels = rng.random(sources.size) * self._embedded[sources, targets]
        endings = self._embedded.T[targets]
        rows = np.eye(self._observable.size)[sources]
        frames = np.ones(sources.size)
        for bit in reversed(range(len(self._powers))):
            advanced = rows @ self._powers[bit]
            goes_on = np.einsum("ij,ij->i", advanced, endings) > levels
            rows = np.where(goes_on[:, None], advanced, rows)
            frames += goes_on * 2.0**bit
        return frames
