"""The ER-CHMM for the EM loop: its parameters, its E-step and its starts."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np

from .._arrays import Floats
from ..fitting.em.space import SLOWEST_RATE, TINY_EXPOSURE, EStep, Expectation, normalised
from ..hmm import gaps
from ..hmm.events import Events
from ..hmm.family import negligible_count
from ..hmm.passes import Encoded, Route, RoutedSpace, Runner, forward_backward
from ..numerics.markov import stationary
from . import erlang_pass
from .erchmm import ERCHMM
from .erlang_pass import ErlangFamily

Orders: TypeAlias = tuple[int, ...]  # of the Erlang branches

_SLIGHT_STICKINESS = 0.2  # the extra probability of staying in a branch, in a start made from a mixture


class BranchSpace(RoutedSpace):
    """The parameters of an ER-CHMM: theta is (transitions, initial, rates), with rates in the internal unit of time.

    `initial_update` says how the initial vector is estimated, as the argument `initial` of `fit_erchmm` does.
    """

    structure: Orders

    def __init__(self, orders: Orders, initial_update: str, events: Events) -> None:
        self.structure = orders
        self.route = Route()
        self._orders = np.array(orders)
        self._size = size = len(orders)
        self._initial_update = initial_update
        self._unit = events.unit
        self._fastest = gaps.fastest_rate(events) * self._orders
        if initial_update != "first":
            self.dependent = slice(size * size, size * size + size)

    def model(self, theta: Floats) -> ERCHMM:
        transitions, initial, rates = self._parts(theta)
        return ERCHMM(self._orders, rates / self._unit, transitions, initial)

    def n_params(self, start: Floats) -> int:
        """Count the rates and the free transition probabilities, but not the initial vector."""
        transitions, _, _ = self._parts(start)
        return int(np.count_nonzero(transitions))  # each row has one constraint, and its branch one rate

    def project(self, theta: Floats) -> Floats:
        transitions, initial, rates = self._parts(theta)
        normalised(theta[: -self._size].reshape(-1, self._size))
        if self._initial_update == "stationary":
            initial[:] = stationary(transitions, initial)
        np.maximum(rates, SLOWEST_RATE, out=rates)
        np.minimum(rates, self._fastest, out=rates)
        return theta

    def expectation(self, loglik: float, sums: Floats, negligible: float) -> Expectation:
        """Return the counts and exposures: equations 12 to 14 of Bražėnas, Horváth and Telek.

        `sums` is laid out like theta, and is overwritten.
        """
        size = self._size
        moves = sums[:-size].reshape(size + 1, size)  # the last row comes from the start of a trace
        visits = moves.sum(axis=0)
        if self._initial_update == "mean":
            moves[size] = visits
        times = sums[-size:] + TINY_EXPOSURE
        leaving = moves.sum(axis=1)
        if visits.min() <= negligible:  # the sums of an unvisited branch come only from the kernel's FLOOR
            leaving[:size][visits <= negligible] = 0.0
            times[visits <= negligible] = 0.0
        sums[-size:] = visits * self._orders  # each visit passes all of the branch's phases
        return Expectation(loglik, sums, np.concatenate([leaving.repeat(size), times]))

    def start(self, times: Floats, rng: np.random.Generator, is_first: bool) -> Floats:
        """Return a start in which each branch has the mean of a random band of the sorted `times`.

        The transitions are random, with an extra probability of staying in a branch.
        """
        size = self._size
        means = rng.permutation(gaps.band_means(times, size, rng, even=is_first))
        stickiness = rng.uniform(0.0, 0.9)  # the extra probability of staying in a branch
        rows = rng.dirichlet(np.full(size, 3.0), size)  # the rows differ, but no entry is tiny
        transitions = stickiness * np.eye(size) + (1 - stickiness) * rows
        return np.concatenate([transitions.ravel(), np.full(size, 1 / size), self._orders / means])

    def of_mixture(self, weights: Floats, means: Floats) -> Floats:
        """Return a start whose branches are those of a mixture, under a slightly sticky chain."""
        weights = weights / weights.sum()
        transitions = _SLIGHT_STICKINESS * np.eye(self._size) + (1 - _SLIGHT_STICKINESS) * weights
        return self.project(np.concatenate([transitions.ravel(), np.ones(self._size), self._orders / means]))

    def exchanged(self, theta: Floats, rng: np.random.Generator) -> Floats:
        """Return the same chain and means with the orders of some branches exchanged, which EM cannot do."""
        transitions, initial, rates = self._parts(theta)
        one = int(rng.integers(self._size))
        differs = self._orders != self._orders[one]
        other = int(rng.choice(self._size, p=differs / differs.sum()))
        places = np.arange(self._size)
        places[[one, other]] = other, one
        probabilities = np.append(transitions[np.ix_(places, places)], initial[places]) + 1e-3  # revives zeros
        return self.project(np.append(probabilities, self._orders * (rates / self._orders)[places]))

    def _parts(self, theta: Floats) -> tuple[Floats, Floats, Floats]:
        size = self._size
        return theta[: size * size].reshape(size, size), theta[-2 * size : -size], theta[-size:]


def e_step(
    events: Events, trace_for: Callable[[ErlangFamily], Runner], dtype: np.dtype[Any], is_approximate: bool = False
) -> EStep:
    """Return the E-step on `events`. Models with equally many branches share a launch, on `trace_for(family)`."""

    def expect(points: Sequence[Any]) -> list[Expectation]:
        indices_by_size: dict[int, list[int]] = {}
        for index, (space, _) in enumerate(points):
            indices_by_size.setdefault(len(space.structure), []).append(index)
        found: dict[int, Expectation] = {}
        for indices in indices_by_size.values():
            group = [points[index] for index in indices]
            family = erlang_pass.family_of([space.structure for space, _ in group], events)
            expectations = _expect(trace_for(family), family, group, events, is_approximate)
            found.update(zip(indices, expectations, strict=True))
        return [found[index] for index in range(len(points))]

    return EStep(expect, events.size, -events.size * np.log(events.unit), float(np.finfo(dtype).eps))


def _expect(
    trace: Runner, family: ErlangFamily, points: list[tuple[BranchSpace, Floats]], events: Events, is_approximate: bool
) -> list[Expectation]:
    spaces, thetas = zip(*points, strict=True)

    def encode(group: list[int], logarithmic: bool) -> Encoded:
        orders = [spaces[index].structure for index in group]
        return erlang_pass.encode(orders, [thetas[index] for index in group], logarithmic, trace.dtype, events)

    outcomes = forward_backward(trace, family, [space.route for space in spaces], encode, is_approximate=is_approximate)
    negligible = negligible_count(trace.dtype)
    return [
        space.expectation(outcome.loglik, outcome.counts, negligible)
        for space, outcome in zip(spaces, outcomes, strict=True)
    ]
