"""A number of servers that changes with the time of day."""

from typing import Any

from numpy.typing import ArrayLike

from .. import _arrays as arrays
from .. import _limits
from .._arrays import Ints
from .._model import Model


class Schedule(Model):
    """The servers on duty in each step of a cycle, which begins at time 0 and repeats.

    A service starts only while fewer customers are in service than servers are on duty. Where the number falls, those
    in service finish.

    Parameters
    ----------
    servers : array_like of int, of shape (steps,)
        `servers[k]` work from the time `k * step` to `(k + 1) * step`. A step may have none.
    step : float
        The length of every step.

    Raises
    ------
    ValueError
        If a number of servers is negative or not whole, all are 0, or `step` is not positive.

    Examples
    --------
    >>> import stoclib
    >>> opens_at_ten = stoclib.Schedule([0, 1], step=10)
    >>> stoclib.replay([4, 1], service=2, servers=opens_at_ten)
    array([6., 7.])
    """

    _fields = ("servers", "step")
    servers: Ints
    step: float

    def __init__(self, servers: ArrayLike, step: Any) -> None:
        numbers = arrays.integers(arrays.floats(servers, "servers", 1), "servers", 0, _limits.QUEUE_LEVELS)
        arrays.count(numbers.size, "the number of steps", 1, _limits.SCHEDULE_STEPS)
        if not numbers.any():
            raise ValueError("servers is 0 in every step, so nobody would ever be served")
        self._set(servers=numbers, step=arrays.positive_number(step, "step"))

    @property
    def cycle(self) -> float:
        """The time after which the schedule repeats.

        Examples
        --------
        >>> import stoclib
        >>> stoclib.Schedule([2, 5, 3], step=8).cycle
        24.0
        """
        return self.servers.size * self.step
