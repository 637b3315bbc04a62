"""The parameters of a chain of dwells and jumps. A structure only says which rates exist, and which are tied."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._arrays import Floats, Ints
from ..fitting.em.space import SLOWEST_RATE, Expectation
from .dwell import Rates
from .passes import Route, RoutedSpace

FASTEST_RATE = 1e15  # in the internal unit of time; the tables for a faster rate would have too many digits
ABSENT = -1  # in place of a parameter's number, for a rate that is zero


@dataclass(frozen=True)
class Pattern:
    """For each entry of `Rates.hidden` and `Rates.jumps`, the number of its parameter, or ABSENT."""

    hidden: Ints
    jumps: Ints

    @classmethod
    def of(cls, allowed: Rates, tied_hidden: bool = False) -> "Pattern":
        """Give a parameter to every non-zero rate; with `tied_hidden`, all observable states share hidden rates."""
        has_hidden = (allowed.hidden[:1] if tied_hidden else allowed.hidden) > 0
        hidden = _numbered(has_hidden, first=0)
        jumps = _numbered(allowed.jumps > 0, first=int(has_hidden.sum()))
        return cls(np.broadcast_to(hidden, allowed.hidden.shape), jumps)

    def totals(self, hidden: Floats, jumps: Floats) -> Floats:
        """Sum values, which broadcast to the entries, over the entries of each parameter."""
        values = np.empty(self._bins.size)
        values[: self.hidden.size].reshape(self.hidden.shape)[...] = hidden
        values[self.hidden.size :].reshape(self.jumps.shape)[...] = jumps
        return np.bincount(self._bins, values)[1:].astype(float)

    @cached_property
    def entries(self) -> Floats:
        """The number of entries that share each parameter."""
        return self.totals(np.ones(1), np.ones(1))

    @cached_property
    def _bins(self) -> Ints:
        """Each entry's parameter, counted from 1, so that the absent ones fall into bin 0."""
        return np.append(self.hidden, self.jumps) - ABSENT


class DwellSpace(RoutedSpace):
    """The parameters theta: the initial vector of each observable state, and then the rates in the internal unit."""

    def __init__(self, pattern: Pattern, build: Callable[[Rates], Any], unit: float, fastest: float) -> None:
        self.pattern = pattern
        self.route = Route()
        self._build = build
        self._unit = unit
        self._fastest = min(fastest, FASTEST_RATE)
        self._initial_shape = pattern.hidden.shape[:2]
        self._first_rate = math.prod(self._initial_shape)

    def theta(self, rates: Rates) -> Floats:
        """Return the parameters nearest to `rates`. A parameter that ties several rates gets their mean."""
        means = self.pattern.totals(rates.hidden, rates.jumps) / self.pattern.entries
        return self.project(np.append(rates.initial, means))

    def rates(self, theta: Floats) -> Rates:
        """Return the `Rates` that the parameters stand for: the inverse of `theta`."""
        initial = theta[: self._first_rate].reshape(self._initial_shape)
        values = np.append(theta[self._first_rate :], 0.0)  # where ABSENT points
        return Rates(initial, values[self.pattern.hidden], values[self.pattern.jumps])

    def model(self, theta: Floats) -> Any:
        return self._build(self.rates(theta).scaled(1 / self._unit))

    def n_params(self, start: Floats) -> int:
        """Count the rates, but not the initial vectors."""
        return start.size - self._first_rate

    def project(self, theta: Floats) -> Floats:
        initial = theta[: self._first_rate].reshape(self._initial_shape)
        initial /= initial.sum(axis=1, keepdims=True)
        rates = theta[self._first_rate :]
        np.maximum(rates, SLOWEST_RATE, out=rates)
        np.minimum(rates, self._fastest, out=rates)
        return theta

    def expectation(self, loglik: float, counts: Rates, negligible: float) -> Expectation:
        """Return the E-step. A rate's count is its expected transitions, and its exposure the time in its source."""
        times = self._exposure(counts)
        times = np.where(times > negligible, times, 0.0)  # an unvisited state's time comes only from FLOOR
        rate_exposure = self.pattern.totals(times[..., None], times[:, None, :, None])
        records = counts.initial.sum(axis=1)  # that begin in each observable state: a whole number, to rounding
        initial_exposure = (records * (records > 0.5)).repeat(self._initial_shape[1])
        jumps = self.pattern.totals(counts.hidden, counts.jumps)
        return Expectation(loglik, np.append(counts.initial, jumps), np.append(initial_exposure, rate_exposure))

    def _exposure(self, counts: Rates) -> Floats:
        return counts.hidden.diagonal(axis1=1, axis2=2)


def _numbered(exists: Any, first: int) -> Ints:
    numbers = first - 1 + np.cumsum(exists).reshape(exists.shape)
    return np.where(exists, numbers, ABSENT)
