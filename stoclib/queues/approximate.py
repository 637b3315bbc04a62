"""Queues whose service is not phase-type: solve them with more and more phases, until the answers agree.

A law that varies enough is fitted (`transforms.py`). One that varies less than the phases allow, such as a constant,
is taken as Erlang of several orders, and the log of each answer is extrapolated to the law's own variance.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Floats
from ..phase_type.distribution import PhaseType
from . import exact
from .arrivals import Arrivals
from .constant import InTurns, Turns
from .exact import Solution
from .transforms import ServiceDistribution

Measure = Callable[[Solution], Any]

_PHASES = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)
_MOST_FITTED_PHASES = 32
_FEWEST_SIZES = 3  # with fewer, answers may agree by chance
_QUICK_WORK = 2e10  # the cube of the queue's phases, times its levels; a few seconds
_LEVELS_OF_A_TAIL = 80  # that cost as much
_EXTRAPOLATED_ORDERS = 4
_AGREEMENT = 0.003
_SPARE_VARIANCE = 1.01  # a fit needs some, beyond that of an Erlang law


class Approximations:
    """The solutions with each number of service phases that is affordable, found when first needed."""

    def __init__(self, arrivals: Arrivals, service: "Service", servers: int, capacity: int | None) -> None:
        self._arrivals = arrivals
        self._service = service
        self._servers = servers
        self._capacity = capacity
        self._solutions: dict[int, Solution] = {}
        self._turns: Turns | None = None
        if service.dist is None and capacity is None:
            self.phases = _affordable(arrivals.states * servers, 1, None)
            self._turns = Turns(arrivals, service.mean, servers)
        else:
            self.phases = _affordable(arrivals.states, servers, capacity)

        fitted = [count for count in self.phases if count * service.scv > _SPARE_VARIANCE]
        fitted = [count for count in fitted if count <= _MOST_FITTED_PHASES]
        self._is_fitted = len(fitted) > 1
        if self._is_fitted:
            self.phases = fitted

    def depth_for(self, measure: Measure, smallest: float, least: int = 0) -> int:
        """Return how many of the solutions it takes to settle the values of a measure, down to the `smallest`."""
        for depth in range(max(least, _FEWEST_SIZES), len(self.phases)):
            if self.change(measure, depth, smallest) < _AGREEMENT:
                return depth
        return len(self.phases)

    def change(self, measure: Measure, depth: int, smallest: float) -> float:
        """Return the largest relative change that the last solution made. It usually exceeds the error."""
        value = self.value(measure, depth)
        before = self.value(measure, depth - 1)
        larger = np.maximum(value, before)
        changes = np.abs(value - before) / np.where(larger > smallest, larger, np.inf)
        return float(changes.max(initial=0.0))

    def value(self, measure: Measure, depth: int) -> Floats:
        """Return a measure from the first `depth` solutions."""
        if self._is_fitted:
            return np.asarray(measure(self._solution(depth - 1)), float)
        indices = range(max(depth - _EXTRAPOLATED_ORDERS, 0), depth)
        values = np.array([measure(self._solution(index)) for index in indices])
        weights = _lagrange_weights([1 / self.phases[index] for index in indices], self._service.scv)
        are_positive = (values > 0).all(axis=0)
        logs = np.tensordot(weights, np.log(np.where(are_positive, values, 1.0)), axes=1)
        return np.where(are_positive, np.exp(logs), np.maximum(np.tensordot(weights, values, axes=1), 0.0))

    def _solution(self, index: int) -> Solution:
        if index not in self._solutions:
            stand_in = self._stand_in(index)
            if self._turns:
                self._solutions[index] = InTurns(self._turns, stand_in)
            else:
                self._solutions[index] = exact.solve(self._arrivals, stand_in, self._servers, self._capacity)
        return self._solutions[index]

    def _stand_in(self, index: int) -> PhaseType:
        service = self._service
        if not self._is_fitted:
            return erlang(self.phases[index], service.mean)
        law = ServiceDistribution.of(service.dist, service.mean, service.scv * service.mean**2)
        initial, rates = law.cf1(self.phases[: index + 1])
        return PhaseType.cf1(initial, rates / service.mean)


class Service(NamedTuple):
    """A service time's mean and squared coefficient of variation, and its SciPy distribution unless it is constant."""

    mean: float
    scv: float = 0.0
    dist: Any = None

    @classmethod
    def of(cls, dist: Any) -> "Service":
        """Check a frozen SciPy distribution."""
        mean = float(dist.mean())
        variance = float(dist.var())
        if not (0 < mean < math.inf and 0 <= variance < math.inf):
            raise ValueError(
                f"service must have a positive mean and a finite variance, but they are {mean:g} and {variance:g}: "
                "truncate its tail, or use `replay`"
            )
        return cls(mean, variance / mean**2, dist) if variance else cls(mean)

    def as_phase_type(self) -> PhaseType | None:
        """Return an exponential or an Erlang distribution as what it is."""
        family = getattr(getattr(self.dist, "dist", None), "name", None)
        if family not in ("expon", "erlang", "gamma") or self.dist.support()[0] != 0:
            return None
        order = round(1 / self.scv)
        if order > _PHASES[-1] or not math.isclose(order * self.scv, 1):
            return None
        return erlang(order, self.mean)


def erlang(order: int, mean: float) -> PhaseType:
    """Return an Erlang distribution."""
    return PhaseType.hyper_erlang([1.0], [order], [order / mean])


def _affordable(states: int, servers: int, capacity: int | None) -> list[int]:
    """Two sizes are the least that tell anything of the error."""
    exact.check_size(states, _PHASES[1], servers, capacity)
    levels = capacity or servers + _LEVELS_OF_A_TAIL
    affordable = list(_PHASES[:2])
    for count in _PHASES[2:]:
        try:
            exact.check_size(states, count, servers, capacity)
        except exact.QueueTooLarge:
            break
        if levels * exact.phases_of(states, count, servers) ** 3 > _QUICK_WORK:
            break
        affordable.append(count)
    return affordable


def _lagrange_weights(nodes: list[float], at: float) -> Floats:
    """The weights of the values at `nodes` in the value of their polynomial `at` another point."""
    return np.array([math.prod((at - other) / (node - other) for other in nodes if other != node) for node in nodes])
