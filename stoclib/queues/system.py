"""The arguments that describe a queueing system, checked: servers, capacity and service times."""

import math
from numbers import Real
from typing import Any

import numpy as np

from .. import _arrays as arrays
from ..phase_type.distribution import PhaseType


def servers_and_capacity(servers: Any, capacity: Any) -> tuple[int, int | None]:
    """Check the number of servers and the capacity, and return them as integers. An infinite capacity is None."""
    count = arrays.count(servers, "servers")
    if capacity is None or (isinstance(capacity, Real) and capacity == math.inf):
        return count, None
    limit = arrays.count(capacity, "capacity")
    if limit < count:
        raise ValueError(f"capacity counts those in service too, so it must be at least servers, {count}, not {limit}")
    return count, limit


def is_distribution(service: Any) -> bool:
    """Return whether `service` is a distribution. Raise ValueError if it is invalid or takes negative values."""
    if isinstance(service, PhaseType):
        return True
    if not all(hasattr(service, method) for method in ("rvs", "support", "ppf")):
        return False
    try:
        lowest, _ = service.support()
    except TypeError:
        raise ValueError("service must be a frozen distribution, with its parameters: stats.gamma(2), say") from None
    if np.ndim(lowest):
        raise ValueError("service must be a single distribution, but its parameters are arrays")
    if math.isnan(lowest):
        raise ValueError("service has invalid parameters")
    if lowest < 0:
        raise ValueError(f"service times cannot be negative, but this distribution reaches down to {lowest:g}")
    return True
