"""Poisson arrivals without a waiting line. The length depends only on the mean service time (Erlang B)."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from ... import _limits
from ..._arrays import Floats, Ints
from ...phase_type.distribution import PhaseType
from .costs import NoExactMethod
from .solution import Solution, Survival, looked_up
from .waits import by_squaring


class ErlangLoss(Solution):
    """The M/G/c/c queue. `service` is a `PhaseType`, a frozen SciPy distribution, or an array of times."""

    mean_wait = 0.0

    def __init__(self, rate: float, service: Any, servers: int) -> None:
        if servers > _limits.QUEUE_LEVELS:
            raise NoExactMethod(f"servers is {servers}, above the limit of {_limits.QUEUE_LEVELS}")
        self._service: Any = np.sort(service) if isinstance(service, np.ndarray) else service
        self._mean_service = float(service.mean())

        # Multiply outwards from the most probable length, so that nothing overflows.
        offered = rate * self._mean_service
        mode = math.floor(min(offered, servers))
        below = np.cumprod(np.arange(mode, 0, -1) / offered)[::-1]
        above = np.cumprod(offered / np.arange(mode + 1, servers + 1))
        weights = np.concatenate([below, [1.0], above])
        self._pmf = weights / weights.sum()
        self.loss = float(self._pmf[-1])
        self.mean_length = float(self._pmf @ np.arange(servers + 1))

    def length_pmf(self, lengths: Ints) -> Floats:
        return looked_up(self._pmf, lengths)

    def wait_sf(self, times: Floats) -> Floats:
        return np.zeros(times.size)

    def response_sf(self, times: Floats) -> Floats:
        service = self._service
        if isinstance(service, np.ndarray):
            return np.asarray((service.size - np.searchsorted(service, times, side="right")) / service.size)
        if isinstance(service, PhaseType):
            return self._phase_type_survival(times)
        return np.asarray(service.sf(times), float)

    def response_isf(self, beyond: Floats) -> Floats:
        service = self._service
        if isinstance(service, np.ndarray):
            longer = np.floor(beyond * service.size * (1 + 1e-12)).astype(int)  # 1 - 0.9 is just below 0.1
            return np.asarray(service[np.maximum(service.size - 1 - longer, 0)], float)
        if isinstance(service, PhaseType):
            return super().response_isf(beyond)
        return np.asarray(service.isf(beyond), float)

    @cached_property
    def _phase_type_survival(self) -> Survival:
        return by_squaring(self._service.initial, self._service.generator, self._service.exits)
