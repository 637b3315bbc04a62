"""The ER-CHMM for the EM loop: its parameters, its E-step and its starts."""

from collections.abc import Callable, Sequence
from typing import Any, Self, TypeAlias

import numpy as np

from .._arrays import Floats
from ..fitting.em.space import SLOWEST_RATE, TINY_EXPOSURE, EStep, Expectation, Space, normalised
from ..hmm import gaps
from ..hmm.events import Events
from ..hmm.family import negligible_count
from ..hmm.passes import Encoded, Route, Runner, forward_backward
from ..numerics.markov import stationary
from . import erlang_pass
from .erchmm import ERCHMM
from .erlang_pass import ErlangFamily

Orders: TypeAlias = tuple[int, ...]  # of the Erlang branches

_STICKIEST = 0.9  # the largest extra chance of staying in a branch, in a start
_SLIGHT_STICKINESS = 0.2
_REVIVED_CHANCE = 1e-3  # added to each transition of a variation
_ROW_CONCENTRATION = 3.0  # of a start's random rows: they differ, but no entry is tiny


class BranchSpace(Space):
    """theta is (transitions, initial, rates), with rates in the data's own unit. `rule` updates the initial vector."""

    structure: Orders

    def __init__(self, orders: Orders, rule: str, events: Events) -> None:
        self.structure = orders
        self.route = Route()
        self._orders = np.array(orders)
        self._size = size = len(orders)
        self._rule = rule
        self._unit = events.unit
        self._fastest = gaps.fastest_rate(events) * self._orders
        if rule != "first":
            self.dependent = slice(size * size, size * size + size)

    def for_a_run(self) -> Self:
        space = super().for_a_run()
        space.route = Route()
        return space

    def model(self, theta: Floats) -> ERCHMM:
        transitions, initial, rates = self._parts(theta)
        return ERCHMM(self._orders, rates / self._unit, transitions, initial)

    def n_params(self, start: Floats) -> int:
        """The rates and the free transition probabilities; the initial vector is not counted."""
        transitions, _, _ = self._parts(start)
        return int(np.count_nonzero(transitions))  # each row has one constraint, and its branch one rate

    def project(self, theta: Floats) -> Floats:
        transitions, initial, rates = self._parts(theta)
        normalised(theta[: -self._size].reshape(-1, self._size))
        if self._rule == "stationary":
            initial[:] = stationary(transitions, initial)
        np.maximum(rates, SLOWEST_RATE, out=rates)
        np.minimum(rates, self._fastest, out=rates)
        return theta

    def expectation(self, loglik: float, sums: Floats, negligible: float) -> Expectation:
        """Equations 12 to 14 of the paper, as counts and exposures. `sums` is laid out like theta, and is reused."""
        size = self._size
        moves = sums[:-size].reshape(size + 1, size)  # the last row comes from the start of a trace
        visits = moves.sum(axis=0)
        if self._rule == "mean":
            moves[size] = visits
        times = sums[-size:] + TINY_EXPOSURE
        leaving = moves.sum(axis=1)
        if visits.min() <= negligible:  # what a branch that no sample visits has gathered is the floor's
            leaving[:size][visits <= negligible] = 0.0
            times[visits <= negligible] = 0.0
        sums[-size:] = visits * self._orders  # each visit passes all of the branch's phases
        return Expectation(loglik, sums, np.concatenate([leaving.repeat(size), times]))

    def start(self, times: Floats, rng: np.random.Generator, is_first: bool) -> Floats:
        """Give each branch a band of the sorted `times`, in a random order, and make the chain somewhat sticky."""
        size = self._size
        means = rng.permutation(gaps.band_means(times, size, rng, even=is_first))
        stickiness = rng.uniform(0.0, _STICKIEST)
        rows = rng.dirichlet(np.full(size, _ROW_CONCENTRATION), size)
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
        chances = np.append(transitions[np.ix_(places, places)], initial[places]) + _REVIVED_CHANCE
        return self.project(np.append(chances, self._orders * (rates / self._orders)[places]))

    def _parts(self, theta: Floats) -> tuple[Floats, Floats, Floats]:
        size = self._size
        return theta[: size * size].reshape(size, size), theta[-2 * size : -size], theta[-size:]


def e_step(events: Events, trace_for: Callable[[ErlangFamily], Runner], dtype: np.dtype[Any]) -> EStep:
    """Return the E-step on `events`. Models with one number of branches share a launch, on `trace_for` their family."""

    def expect(points: Sequence[Any]) -> list[Expectation]:
        indices_by_size: dict[int, list[int]] = {}
        for index, (space, _) in enumerate(points):
            indices_by_size.setdefault(len(space.structure), []).append(index)
        found: dict[int, Expectation] = {}
        for indices in indices_by_size.values():
            group = [points[index] for index in indices]
            family = erlang_pass.family_of([space.structure for space, _ in group], events)
            expectations = _expect(trace_for(family), family, group, events)
            found.update(zip(indices, expectations, strict=True))
        return [found[index] for index in range(len(points))]

    return EStep(expect, events.size, -events.size * np.log(events.unit), float(np.finfo(dtype).eps))


def _expect(
    trace: Runner, family: ErlangFamily, points: list[tuple[BranchSpace, Floats]], events: Events
) -> list[Expectation]:
    spaces, thetas = zip(*points, strict=True)

    def encode(group: list[int], logarithmic: bool) -> Encoded:
        orders = [spaces[index].structure for index in group]
        return erlang_pass.encode(orders, [thetas[index] for index in group], logarithmic, trace.dtype, events)

    outcomes = forward_backward(trace, family, [space.route for space in spaces], encode)
    negligible = negligible_count(trace.dtype)
    return [
        space.expectation(outcome.loglik, outcome.counts, negligible)
        for space, outcome in zip(spaces, outcomes, strict=True)
    ]
