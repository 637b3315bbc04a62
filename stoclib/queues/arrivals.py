"""Any arrival process as the two matrices of a MAP in its steady state."""

from typing import Any, NamedTuple

import numpy as np

from .._arrays import Floats
from ..arrivals.map import BMAP, as_markovian
from ..numerics import markov
from ..numerics.markov import kron

_NEVER = 1e-200  # the share of the time in a state that is left out


class Arrivals(NamedTuple):
    """D0 without its diagonal, D1, and the share of the time in each state. Every state recurs."""

    hidden: Floats
    arriving: Floats
    shares: Floats

    @classmethod
    def of(cls, arrivals: Any) -> "Arrivals":
        """Check the argument `arrivals`."""
        process = as_markovian(arrivals, "arrivals")
        if isinstance(process, BMAP):
            raise ValueError("a Queue takes no batches: `replay` a simulated trace, with gaps of 0 within each batch")
        hidden = markov.off_diagonal(process.D0)
        shares = process._time_shares()
        recurs = shares > _NEVER
        if not markov.reaches(hidden + process.D1, np.arange(shares.size) == shares.argmax())[recurs].all():
            raise ValueError(
                "arrivals has several classes of states that it never leaves, so the queue has no single steady "
                "state: set its `initial` to start in one"
            )
        kept = np.ix_(recurs, recurs)
        return cls(hidden[kept], process.D1[kept], shares[recurs])

    @property
    def states(self) -> int:
        """How many there are."""
        return self.shares.size

    @property
    def rates(self) -> Floats:
        """The rate of arrivals in each state."""
        return np.asarray(self.arriving.sum(axis=1))

    @property
    def rate(self) -> float:
        """The arrivals in a unit of time, in the long run."""
        return float(self.shares @ self.rates)

    def every(self, count: int) -> "Arrivals":
        """Return the process of every `count`-th arrival. A state is (those passed over since the last, state)."""
        onward = np.eye(count, k=1)
        around = np.eye(count, k=1 - count)
        hidden = kron(np.eye(count), self.hidden) + kron(onward, self.arriving)
        return Arrivals(hidden, kron(around, self.arriving), np.tile(self.shares / count, count))
