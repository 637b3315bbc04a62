"""Queues whose service is not phase-type: solve them with more and more phases, until the answers agree.

A distribution with enough variance is fitted (`transforms.py`). One with less variance than the phases can represent,
such as a constant, is replaced by Erlang distributions of several orders, and the log of each answer is extrapolated to
the true variance. The "depth" of an answer is the number of solutions, in order of size, that it draws on.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Floats
from ..phase_type.distribution import PhaseType
from . import exact
from .arrivals import Arrivals
from .constant import CyclicAssignment, CyclicSolution
from .exact import Solution
from .transforms import ServiceDistribution

Measure = Callable[[Solution], Any]

_PHASE_COUNTS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)  # the sizes of successive approximations
_MAX_FITTED_PHASES = 32
_MIN_DEPTH = 3  # with fewer solutions, the answers may agree by accident
_MAX_WORK = 2e10  # the cube of the queue's phases, times its levels; this takes a few seconds
_LEVELS_OF_A_TAIL = 80  # the matrix-geometric tail costs as much as this number of levels
_TOLERANCE = 0.003  # on the relative change between successive answers
_VARIANCE_MARGIN = 1.01  # a fit with n phases needs a little more variance than an Erlang distribution of order n


class Approximations:
    """The solutions for each affordable number of service phases. Each is computed when it is first needed."""

    def __init__(self, arrivals: Arrivals, service: "Service", servers: int, capacity: int | None) -> None:
        self._arrivals = arrivals
        self._service = service
        self._servers = servers
        self._capacity = capacity
        self._solutions: dict[int, Solution] = {}
        self._cyclic: CyclicAssignment | None = None
        if service.dist is None and capacity is None:
            self.phases = _affordable(arrivals.states * servers, 1, None)
            self._cyclic = CyclicAssignment(arrivals, service.mean, servers)
        else:
            self.phases = _affordable(arrivals.states, servers, capacity)

        fitted = [n for n in self.phases if n * service.scv > _VARIANCE_MARGIN and n <= _MAX_FITTED_PHASES]
        self._is_fitted = len(fitted) > 1
        if self._is_fitted:
            self.phases = fitted

    def depth_for(self, measure: Measure, smallest: float, min_depth: int = 0) -> int:
        """Return the depth at which a measure converges. Values below `smallest` are ignored."""
        for depth in range(max(min_depth, _MIN_DEPTH), len(self.phases)):
            if self.change(measure, depth, smallest) < _TOLERANCE:
                return depth
        return len(self.phases)

    def change(self, measure: Measure, depth: int, smallest: float) -> float:
        """Return the largest relative change in a measure between `depth - 1` and `depth`.

        The change usually exceeds the error. Values below `smallest` are ignored.
        """
        value = self.value(measure, depth)
        before = self.value(measure, depth - 1)
        larger = np.maximum(value, before)
        changes = np.abs(value - before) / np.where(larger > smallest, larger, np.inf)
        return float(changes.max(initial=0.0))

    def value(self, measure: Measure, depth: int) -> Floats:
        """Return a measure from the first `depth` solutions."""
        if self._is_fitted:
            return np.asarray(measure(self._solution(depth - 1)), float)
        indices = range(max(depth - 4, 0), depth)  # a cubic through the last four orders
        values = np.array([measure(self._solution(index)) for index in indices])
        weights = _lagrange_weights([1 / self.phases[index] for index in indices], self._service.scv)
        are_positive = (values > 0).all(axis=0)
        logs = np.tensordot(weights, np.log(np.where(are_positive, values, 1.0)), axes=1)
        return np.where(are_positive, np.exp(logs), np.maximum(np.tensordot(weights, values, axes=1), 0.0))

    def _solution(self, index: int) -> Solution:
        if index not in self._solutions:
            service = self._phase_type_service(index)
            if self._cyclic:
                self._solutions[index] = CyclicSolution(self._cyclic, service)
            else:
                self._solutions[index] = exact.solve(self._arrivals, service, self._servers, self._capacity)
        return self._solutions[index]

    def _phase_type_service(self, index: int) -> PhaseType:
        service = self._service
        if not self._is_fitted:
            return erlang(self.phases[index], service.mean)
        distribution = ServiceDistribution.of(service.dist, service.mean, service.scv * service.mean**2)
        initial, rates = distribution.cf1(self.phases[: index + 1])
        return PhaseType.cf1(initial, rates / service.mean)


class Service(NamedTuple):
    """A service time's mean and squared coefficient of variation, and its SciPy distribution unless it is constant."""

    mean: float
    scv: float = 0.0
    dist: Any = None

    @classmethod
    def of(cls, dist: Any) -> "Service":
        """Check the moments of a frozen SciPy distribution, and return it as a `Service`."""
        mean = float(dist.mean())
        variance = float(dist.var())
        if not (0 < mean < math.inf and 0 <= variance < math.inf):
            raise ValueError(
                f"service must have a positive mean and a finite variance, but they are {mean:g} and {variance:g}: "
                "truncate its tail, or use `replay`"
            )
        return cls(mean, variance / mean**2, dist) if variance else cls(mean)

    def as_phase_type(self) -> PhaseType | None:
        """Return the equal `PhaseType` if the distribution is exponential or Erlang, and otherwise None."""
        family = getattr(getattr(self.dist, "dist", None), "name", None)
        if family not in ("expon", "erlang", "gamma") or self.dist.support()[0] != 0:
            return None
        order = round(1 / self.scv)
        if order > _PHASE_COUNTS[-1] or not math.isclose(order * self.scv, 1):
            return None
        return erlang(order, self.mean)


def erlang(order: int, mean: float) -> PhaseType:
    """Return an Erlang distribution."""
    return PhaseType.hyper_erlang([1.0], [order], [order / mean])


def _affordable(states: int, servers: int, capacity: int | None) -> list[int]:
    """Return the numbers of service phases that can be solved quickly; at least two, to estimate the error."""
    exact.check_size(states, _PHASE_COUNTS[1], servers, capacity)
    levels = capacity or servers + _LEVELS_OF_A_TAIL
    affordable = list(_PHASE_COUNTS[:2])
    for count in _PHASE_COUNTS[2:]:
        try:
            exact.check_size(states, count, servers, capacity)
        except exact.QueueTooLarge:
            break
        if levels * exact.phases_of(states, count, servers) ** 3 > _MAX_WORK:
            break
        affordable.append(count)
    return affordable


def _lagrange_weights(nodes: list[float], at: float) -> Floats:
    """Return the weights that evaluate, at the point `at`, the polynomial through values at the `nodes`."""
    return np.array([math.prod((at - other) / (node - other) for other in nodes if other != node) for node in nodes])
