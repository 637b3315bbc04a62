"""The servers that a large pool needs, with exponential service, if a wait may last a tenth of a service time.

Times are in units of the mean gap, so a pool that is offered a erlangs has the mean service time a. Its *speed* is its
number of servers per erlang, which need not give a whole number of servers. The speed that it needs is set by the upper
quantiles of the rate, averaged over about a service time, and by the backlogs that the highest rates leave.

`pool_replay.py` measures that speed for a trace, and `pool_predictions.py` computes it for a model.
"""

from collections.abc import Callable

import numpy as np

from ..._arrays import Floats, Ints

ERLANGS = np.array([10.0, 20.0, 45.0, 110.0, 300.0])  # one for each pool
# The fractions of the arrivals that may wait too long. They lie close, since rare spikes make the speed rise steeply.
LATE_FRACTIONS = np.array([20, 17.5, 15, 12.5, 10, 8, 6.5, 5, 3.5, 2.5, 2, 1.4, 1]) / 100
ALLOWED_WAIT = 0.1  # in mean service times

_OCTAVES = 32  # no speed above 2 to this power is tried
_FLOOR = 1e-4  # added to a fraction before its log is taken, since no arrival of a trace may be late


class SpeedSearch:
    """The speeds that the pools need, `values`, as (pool, late fraction) in one row.

    `late` takes the indices of some pools and a speed for each, and returns the fraction of each pool's arrivals that
    wait too long. A speed is bracketed by doubling from 1 and then by so many `bisections`, so that all values share
    one geometric grid. Its log is then interpolated.
    """

    def __init__(self, late: Callable[[Ints, Floats], Floats], bisections: int = 4) -> None:
        octave = 2**bisections  # in points of the grid
        self._log_step = np.log(2) / octave
        self._late = late
        self.pools = np.arange(ERLANGS.size).repeat(LATE_FRACTIONS.size)  # of each value
        self._known = np.full((ERLANGS.size, _OCTAVES * octave + 1), np.nan)  # by pool and point of the grid
        self._known[:, 0] = 1.0  # at a speed of 1, the waits grow without bound
        self._known[:, -1] = _FLOOR
        allowed = np.tile(LATE_FRACTIONS, ERLANGS.size) + _FLOOR

        too_slow = np.zeros(self.pools.size, np.int64)
        while (is_late := self._late_at(too_slow + octave) > allowed).any():
            too_slow += octave * is_late
        for step in 2 ** np.arange(bisections)[::-1]:
            too_slow += step * (self._late_at(too_slow + step) > allowed)

        self._ends = np.array([too_slow, too_slow + 1])
        self._at_the_ends = self._known[self.pools, self._ends]
        self._log_fall = np.log(self._at_the_ends[0] / self._at_the_ends[1])
        self._position = np.log(self._at_the_ends[0] / allowed) / self._log_fall  # in the bracket, from 0 to 1
        self.values: Floats = np.exp(self._log_step * (too_slow + self._position))

    def slopes(self) -> tuple[Floats, Floats]:
        """Return the speeds at the ends of the brackets, and each value's derivative by the late fraction there.

        Both have the shape (end, value). At a speed of 1 the late fraction is constant, so the next speed stands in.
        """
        position_slopes = np.array([1 - self._position, self._position]) / (self._log_fall * self._at_the_ends)
        slopes = (self._ends > 0) * position_slopes * self._log_step * self.values
        return np.exp(self._log_step * np.maximum(self._ends, 1)), slopes

    def _late_at(self, points: Ints) -> Floats:
        """Return the late fraction, plus `_FLOOR`, at one point of the grid for each value."""
        is_new = np.isnan(self._known[self.pools, points])
        if is_new.any():
            pools, new_points = np.unique([self.pools[is_new], points[is_new]], axis=1)
            fractions = self._late(pools, np.exp(self._log_step * new_points))
            if not np.isfinite(fractions).all():
                raise np.linalg.LinAlgError("the queue of a pool could not be solved")
            self._known[pools, new_points] = np.maximum(fractions, 0.0) + _FLOOR
        return np.asarray(self._known[self.pools, points])
