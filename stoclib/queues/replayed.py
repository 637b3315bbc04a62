"""The measures of one replay of a trace. Nothing in it is random, so they have no error."""

from functools import cached_property

import numpy as np

from .._arrays import Floats, Ints
from .estimates import Answer, Mean, Measures, Time
from .exact.solution import looked_up
from .replay import Customers
from .station import Station

NOBODY_SERVED = "no customer is ever served, so there are no waits: all are lost, or give up before a server comes"


class Replayed(Measures):
    """The customers of a trace at a station."""

    def __init__(self, customers: Customers, station: Station) -> None:
        self._customers = customers
        self._tolerance = customers.tolerance(station)
        self.waits = customers.replayed(station)
        self._is_served = np.isfinite(self.waits)

    def mean(self, name: Mean) -> Answer:
        if name == "loss":
            return Answer(np.isnan(self.waits).mean())
        if name == "abandonment":
            return Answer(np.isinf(self.waits).mean())
        if name == "mean_length":
            return Answer(self.stays.sum() / self._customers.gaps.sum())  # Little's law
        return Answer(self._of_the_served("wait" if name == "mean_wait" else "response").mean())

    def sf(self, kind: Time, times: Floats) -> Answer:
        ascending = self._of_the_served(kind)
        return Answer(1 - np.searchsorted(ascending, times + self._tolerance, side="right") / ascending.size)

    def isf(self, kind: Time, beyond: Floats) -> Answer:
        return Answer(np.quantile(self._of_the_served(kind), 1 - beyond))

    def service_level(self, times: Floats) -> Answer:
        in_time = np.searchsorted(self._sorted_waits, times + self._tolerance, side="right")
        return Answer(in_time / self.waits.size)

    def length_pmf(self, lengths: Ints) -> Answer:
        return Answer(looked_up(self._length_pmf, lengths))

    def _of_the_served(self, kind: Time) -> Floats:
        if not self._sorted_waits.size:
            raise ValueError(NOBODY_SERVED)
        return self._sorted_waits if kind == "wait" else self._sorted_responses

    @cached_property
    def _sorted_waits(self) -> Floats:
        return np.sort(self.waits[self._is_served])

    @cached_property
    def _sorted_responses(self) -> Floats:
        return np.sort((self.waits + self._customers.services)[self._is_served])

    @cached_property
    def stays(self) -> Floats:
        """The time that each customer spends in the system."""
        stays = np.where(self._is_served, self.waits + self._customers.services, self._customers.patiences)
        return np.where(np.isnan(self.waits), 0.0, stays)

    @cached_property
    def _length_pmf(self) -> Floats:
        """The share of the time up to the last arrival with 0, 1, 2, ... customers in the system."""
        arrivals = np.cumsum(self._customers.gaps)
        times = np.append(arrivals, np.minimum(arrivals + self.stays, arrivals[-1]))
        order = np.argsort(times, kind="stable")  # so that nobody leaves before arriving
        lengths = np.cumsum(np.where(order < arrivals.size, 1, -1))
        spans = np.diff(times[order], prepend=0.0)
        return np.asarray(np.bincount(np.append(0, lengths[:-1]), spans) / arrivals[-1])
