"""An arrival process of any kind, as the two matrices of a stationary MAP."""

from typing import Any, NamedTuple

import numpy as np

from .._arrays import Floats
from ..arrivals.map import MAP, as_markovian
from ..numerics import markov

_NEGLIGIBLE_SHARE = 1e-200  # a state with a smaller stationary probability is dropped


class Arrivals(NamedTuple):
    """D0 without its diagonal (`hidden`), D1 (`arriving`), and the stationary distribution (`shares`).

    Every state is recurrent.
    """

    hidden: Floats
    arriving: Floats
    shares: Floats

    @classmethod
    def of(cls, arrivals: Any) -> "Arrivals":
        """Check the user's argument `arrivals`, and drop its transient states."""
        process = as_markovian(arrivals, "arrivals")
        assert isinstance(process, MAP)
        hidden = markov.off_diagonal(process.D0)
        shares = process._time_shares()
        recurs = shares > _NEGLIGIBLE_SHARE
        if not markov.reaches(hidden + process.D1, np.arange(shares.size) == shares.argmax())[recurs].all():
            raise ValueError(
                "arrivals has several classes of states that it never leaves, so the queue has no single steady "
                "state: set its `initial` to start in one"
            )
        kept = np.ix_(recurs, recurs)
        return cls(hidden[kept], process.D1[kept], shares[recurs])

    @property
    def states(self) -> int:
        """The number of states."""
        return self.shares.size

    @property
    def rates(self) -> Floats:
        """The rate of arrivals in each state."""
        return np.asarray(self.arriving.sum(axis=1))

    @property
    def rate(self) -> float:
        """The long-run number of arrivals per unit of time."""
        return float(self.shares @ self.rates)
