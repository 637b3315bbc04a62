"""Exact steady states of queues, on the host. `solve` chooses the method."""

from typing import Any

import numpy as np

from ...phase_type.distribution import PhaseType
from ..arrivals import Arrivals
from .constant import ConstantService
from .costs import NoExactMethod
from .erlang_loss import ErlangLoss
from .markovian import solve_markovian
from .single_server import solve_single_server
from .solution import Solution

__all__ = ["NoExactMethod", "Solution", "solve"]


def solve(
    arrivals: Arrivals, service: Any, servers: int, capacity: int | None, impatience: float, seconds: float
) -> Solution:
    """Return the steady state of a stable queue, or raise `NoExactMethod`.

    `service` is a `PhaseType`, a constant time, a frozen SciPy distribution, or an array of equally probable times.
    `impatience` is the rate of exponential patience, or 0. The solution may take `seconds` by the model in `costs.py`,
    and so may each distribution that is asked of it.
    """
    if isinstance(service, float | int):
        service = np.array([service], float)
    if capacity == servers:
        if arrivals.states == 1:
            return ErlangLoss(arrivals.rate, service, servers)
        impatience = 0.0  # nobody waits
    if isinstance(service, PhaseType):
        return solve_markovian(arrivals, service, servers, capacity, impatience, seconds)
    if impatience:
        raise NoExactMethod("customers who give up have an exact method only if the service time is phase-type")
    if capacity is None and isinstance(service, np.ndarray) and service.min() == service.max():
        return ConstantService(arrivals, float(service[0]), servers, seconds)
    if servers == 1:
        return solve_single_server(arrivals, service, capacity, seconds)
    raise NoExactMethod(
        "several servers have an exact method only if the service time is phase-type, or constant without a capacity"
    )
