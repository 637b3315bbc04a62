"""A measure of a queue with its error, and the interface that exact, simulated and replayed queues share."""

from typing import Any, Literal, NamedTuple

import numpy as np
from scipy.special import stdtrit

from .._arrays import Floats, Ints
from ..fitting.messages import warn
from ..numerics import TINY

ACCURACY = 0.01  # the relative error at which a simulation stops, and above which an answer warns
_UNSEEN_EVENTS = 100  # rare events come in clusters, so a simulation may miss this many

Mean = Literal["loss", "abandonment", "mean_wait", "mean_response", "mean_length"]
Time = Literal["wait", "response"]


class Answer(NamedTuple):
    """Values, and half the widths of their 95% intervals. `why` explains an error that is too large.

    A `flaw` is a reason why the values may be off by more than their errors.
    """

    value: Any
    error: Any = 0.0
    why: str = ""
    flaw: str = ""

    @property
    def is_accurate(self) -> Any:
        """Whether each error is within `ACCURACY`."""
        return self.error <= ACCURACY * self.value


class Measures:
    """The measures of one queue. Arguments are flat arrays of finite times, of shares, or of lengths, from 0 on."""

    def mean(self, name: Mean) -> Answer:
        """Return a measure that is one number."""
        raise NotImplementedError

    def sf(self, kind: Time, times: Floats) -> Answer:
        """Return the share of the served customers whose wait or response exceeds each time."""
        raise NotImplementedError

    def isf(self, kind: Time, beyond: Floats) -> Answer:
        """Invert `sf`."""
        raise NotImplementedError

    def service_level(self, times: Floats) -> Answer:
        """Return the share of all arrivals whose service starts within each time."""
        raise NotImplementedError

    def length_pmf(self, lengths: Ints) -> Answer:
        """Return the share of the time with each number of customers in the system."""
        raise NotImplementedError


def ratio(totals: Floats, sizes: Floats, unit: float = 1.0) -> Answer:
    """Estimate the sum of `totals`, (run, measure), over the sum of `sizes`, (run,), from the spread between the runs.

    A total that is 0 in every run shows only that its event is rare. Such events come in clusters, so its error is
    that of a hundred events, each of the size `unit`.
    """
    runs = sizes.size
    values = totals.sum(axis=0) / sizes.sum()
    if runs == 1:  # nothing was random
        return Answer(values, np.zeros(values.shape))
    residuals = (totals - values * sizes[:, None]) / sizes.mean() / unit  # `unit` keeps the squares within range
    errors = stdtrit(runs - 1, 0.975) * residuals.std(axis=0, ddof=1) / np.sqrt(runs) * unit

    # Where a few runs hold most of a total, it is skewed, and Student's interval is too short.
    shares = totals / np.where(values > 0, totals.sum(axis=0), 1.0)
    errors *= 1 + 2 * ((shares**2).sum(axis=0) - 1 / runs)
    return Answer(values, np.where(values > 0, errors, _UNSEEN_EVENTS * unit / sizes.sum()))


def complement(late: Floats, arrivals: Floats) -> Answer:
    """Estimate the share of the `arrivals`, (run,), that are not `late`, (run, measure). Either kind may be rare."""
    in_time = ratio(arrivals[:, None] - late, arrivals)
    spread = np.maximum(in_time.error, ratio(late, arrivals).error)
    unseen = _UNSEEN_EVENTS / arrivals.sum() * (arrivals.size > 1)  # a few late arrivals do not show their clusters
    return Answer(in_time.value, np.maximum(spread, unseen))


def warn_if_inaccurate(found: Answer, what: str, advice: str = "") -> None:
    """Warn of a flaw, or of an error above `ACCURACY`. The warning quotes the value with the largest relative error."""
    values, errors = (np.ravel(each) for each in np.broadcast_arrays(found.value, found.error))
    if found.flaw:
        warn(
            "inaccurate",
            f"{what} may be far off: the simulation has not reached a steady state, as {found.flaw}{advice}",
        )
    elif not np.all(found.is_accurate):
        with np.errstate(over="ignore"):
            worst = np.argmax(errors / np.maximum(values, TINY))
        value, error = values[worst], errors[worst]
        size = f"{value:.3g} +- {error:.2g}, an error of {error / value:.1%}" if value else f"0, or up to {error:.2g}"
        warn("inaccurate", f"{what} is {size}: {found.why}{advice}")
