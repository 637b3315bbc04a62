"""EM for chains of dwells and jumps. A structure only says which rates exist, and which are tied."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._arrays import Floats, Ints
from ..fitting.em import Race, fit_em
from ..fitting.options import Options
from ..fitting.problem import Expectation, Point, Problem, Space
from ..fitting.result import Fit
from ..runtime import target
from . import gaps
from .dwell import DwellTrace, Rates, Records
from .passes import Route, floor_of

_EXCERPT = 8000  # the events that starts race on


@dataclass(frozen=True)
class Pattern:
    """For each entry of `Rates.hidden` and `Rates.jumps`, the number of its parameter, or -1 if it is zero."""

    hidden: Ints
    jumps: Ints

    @classmethod
    def of(cls, allowed: Rates, tied_hidden: bool = False) -> "Pattern":
        """Give a parameter to every non-zero rate; with `tied_hidden`, all observable states share hidden rates."""
        inner = allowed.hidden[:1] > 0 if tied_hidden else allowed.hidden > 0
        hidden = np.where(inner, np.cumsum(inner).reshape(inner.shape) - 1, -1)
        jumps = np.where(
            allowed.jumps > 0, np.cumsum(allowed.jumps > 0).reshape(allowed.jumps.shape) + inner.sum() - 1, -1
        )
        return cls(np.broadcast_to(hidden, allowed.hidden.shape), jumps)

    def totals(self, hidden: Floats, jumps: Floats) -> Floats:
        """Sum values, given for each entry, over the entries of each parameter."""
        values = np.concatenate(
            [np.broadcast_to(hidden, self.hidden.shape).ravel(), np.broadcast_to(jumps, self.jumps.shape).ravel()]
        )
        return np.bincount(np.append(self.hidden, self.jumps) + 1, values)[1:].astype(float)


class DwellSpace(Space):
    """theta is the initial vector of each observable state, and then the rates in the data's own unit."""

    def __init__(self, pattern: Pattern, build: Callable[[Rates], Any], unit: float, fastest: float) -> None:
        self.pattern, self._build, self._unit, self._fastest = pattern, build, unit, min(fastest, 1e15)
        self._shape, self.route = pattern.hidden.shape[:2], Route()
        self._first = math.prod(self._shape)

    def theta(self, rates: Rates) -> Floats:
        """Return the parameters nearest to `rates`."""
        ones = np.ones(1)
        return self.project(
            np.append(rates.initial, self.pattern.totals(rates.hidden, rates.jumps) / self.pattern.totals(ones, ones))
        )

    def rates(self, theta: Floats) -> Rates:
        """Undo `theta`."""
        values = np.append(theta[self._first :], 0.0)
        return Rates(theta[: self._first].reshape(self._shape), values[self.pattern.hidden], values[self.pattern.jumps])

    def model(self, theta: Floats) -> Any:
        return self._build(self.rates(theta).scaled(1 / self._unit))

    def n_params(self, start: Floats) -> int:
        """The rates; the initial vector is not counted."""
        return start.size - self._first

    def project(self, theta: Floats) -> Floats:
        initial = theta[: self._first].reshape(self._shape)
        initial /= initial.sum(axis=1, keepdims=True)
        np.clip(theta[self._first :], 1e-30, self._fastest, out=theta[self._first :])
        return theta

    def expectation(self, loglik: float, counts: Rates, negligible: float) -> Expectation:
        """Each rate has its expected jumps as count, and the time in their source as exposure."""
        times = self._exposure(counts)
        times = np.where(times > negligible, times, 0.0)  # what an unvisited state has gathered is the floor's
        starts = counts.initial.sum(axis=1)
        exposure = np.append(
            (starts * (starts > 0.5)).repeat(self._shape[1]),
            self.pattern.totals(times[..., None], times[:, None, :, None]),
        )
        return Expectation(
            loglik, np.append(counts.initial, self.pattern.totals(counts.hidden, counts.jumps)), exposure
        )

    def _exposure(self, counts: Rates) -> Floats:
        return np.einsum("sii->si", counts.hidden)  # type: ignore[no-any-return]


def problem(records: Records, states: int, size: int, sampled: bool = False) -> Problem:
    """Put the records on the devices."""
    trace = DwellTrace(records, states, size, sampled)

    def expect(points: Sequence[Any]) -> list[Expectation]:
        results = trace.run([space.rates(theta) for space, theta in points], [space.route for space, _ in points])
        return [
            space.expectation(loglik, counts, floor_of(trace.dtype) ** 0.6)
            for (space, _), (loglik, counts, _) in zip(points, results, strict=True)
        ]

    return Problem(expect, records.events.size, -records.jumps * math.log(records.events.unit), target().eps)


def fit_dwells(
    records: Records, allowed: Rates, tied: bool, build: Callable[[Rates], Any], options: Options, start: Rates | None
) -> list[Fit]:
    """Fit the rates that are non-zero in `allowed`, from `start` or from made-up starts.

    The list is empty if the data are impossible.
    """
    events, pattern, (states, size) = records.events, Pattern.of(allowed, tied), allowed.initial.shape
    fastest = max(
        gaps.fastest_rate(events), 0.0 if start is None else max(start.hidden.max(), start.jumps.max()) * events.unit
    )

    def point(rates: Rates) -> Point:
        space = DwellSpace(pattern, build, events.unit, fastest)
        return space, space.theta(rates)

    starts, race = [] if start is None else [point(start.scaled(events.unit))], None
    if count := options.starts(1 if size == 1 else min(4 + 3 * size, 16) if size < 9 else 4):
        excerpt, rng = records.excerpt(_EXCERPT), options.generator(states, size)
        starts += [point(_start(excerpt, allowed, rng, turn)) for turn in range(count)]
        race = Race(
            problem(excerpt, states, size), heat=8, finalists=2 if 2 * _EXCERPT < events.size < 20 * _EXCERPT else 1
        )
        if options.n_starts is None and 1 < size < 9:
            race = replace(
                race,
                vary=lambda space, theta: space.theta(_varied(space.rates(theta), allowed, rng)),
                brood=7,
                patience=3 if size > 2 else 1,
                generations=8,
            )
    return fit_em(problem(records, states, size), starts, options, race)


def _varied(rates: Rates, allowed: Rates, rng: np.random.Generator) -> Rates:
    """Give one hidden state a new job beside another, and revive the rates that EM has killed."""
    hidden, jumps, states = rates.hidden.copy(), rates.jumps.copy(), len(rates.hidden)
    state = rng.choice(np.flatnonzero(np.count_nonzero(allowed.initial, axis=1) > 1))
    new, old = rng.choice(np.flatnonzero(allowed.initial[state]), 2, replace=False)
    entering = jumps[:, state] if states > 1 else jumps[0]
    if (kind := rng.random()) < 0.5:  # a stage before the other, as a recorder's dead time needs
        speeds = (hidden[state].sum(axis=-1) + jumps[state].sum(axis=(0, 2))) * (np.arange(len(hidden[state])) != new)
        old = int(speeds.argmax()) if kind < 0.3 else old
        entering[..., new], entering[..., old] = entering[..., old] + entering[..., new], 0.0
        hidden[state, :, new], hidden[state, new], jumps[state, :, new] = 0.0, 0.0, 0.0
        hidden[state, new, old] = 3 * speeds[old]
        hidden[state, old] *= 1.5
        jumps[state, :, old] *= 1.5
    else:
        factor = np.exp(rng.choice([-1, 1]) * rng.uniform(1, 4))
        entering[..., new] = 0.5 * min(factor, 1) * entering[..., old]
        hidden[state, :, new] = 0.5 * min(factor, 1) * hidden[state, :, old]
        hidden[state, new], jumps[state, :, new] = factor * hidden[state, old], factor * jumps[state, :, old]
    leaving = hidden.sum(axis=-1) + jumps.sum(axis=(1, 3))
    hidden += 0.01 * leaving[..., None] * rng.random(hidden.shape)
    jumps += 0.01 / jumps.shape[1] * leaving[:, None, :, None] * rng.random(jumps.shape)
    return Rates(np.sign(allowed.initial), hidden, jumps)


def _start(records: Records, allowed: Rates, rng: np.random.Generator, turn: int) -> Rates:
    """Give each hidden state a band of its observable state's dwell times, and somewhere to go."""
    (times, labels), _ = records.events.read(0, records.events.size)
    times, size = times / np.float64(records.events.unit), allowed.initial.shape[1]
    chances = np.full(allowed.jumps.shape[:2], 0.5)
    np.add.at(chances, tuple(records.pairs[labels // 64].T), records.pairs[labels // 64, 1] >= 0)
    exists, means = (
        (allowed.initial + allowed.hidden.sum(axis=-1) + allowed.jumps.sum(axis=(1, 3))) > 0,
        np.ones(allowed.initial.shape),
    )
    for state, (row, real) in enumerate(zip(means, exists, strict=True)):
        own = np.sort(times[(labels % 64 == state) & (times > 0)])
        if own.size and turn % 2:  # dwell times span decades, and the longest are rare
            row[real] = np.exp(
                np.sort(rng.uniform(np.log(own[own.size // 10]), np.log(own[-1 - own.size // 3000] * 1.01), real.sum()))
            )
        elif own.size:
            row[real] = gaps.band_means(own, int(real.sum()), rng, even=turn == 0)
    sticky, inside = rng.uniform(0, 2 * size), rng.uniform(0.02, 0.7 if turn % 4 > 1 else 0.2, means.shape)
    hidden = (allowed.hidden > 0) * rng.gamma(1.0, size=allowed.hidden.shape)
    jumps = (
        (allowed.jumps > 0)
        * (rng.gamma(1.5, size=allowed.jumps.shape) + sticky * np.eye(size))
        * chances[..., None, None]
    )
    hidden *= (inside / means / np.maximum(hidden.sum(axis=-1), 1e-100))[..., None]
    jumps *= (1 / means / np.maximum(jumps.sum(axis=(1, 3)), 1e-100))[:, None, :, None]
    return Rates(np.sign(allowed.initial), hidden, jumps)
