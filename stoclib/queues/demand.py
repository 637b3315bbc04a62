"""The side of a queue that asks for service: the arrivals, with their service times and their patience."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from .. import _arrays as arrays
from .._arrays import Seed
from . import exact
from .durations import Durations
from .sources import GapTrace, source_of
from .station import Station

_ROUNDING = 1e-12  # relative; a load that is this near to 1 is 1


class Demand:
    """The checked arguments that describe a queue's customers. `rng` seeds the customers of a simulation."""

    def __init__(self, arrivals: Any, service: Any, patience: Any, rng: Seed) -> None:
        self.source = source_of(arrivals)
        paired = self.source.size if isinstance(self.source, GapTrace) else None
        self.service = Durations(service, "service", paired)
        self.patience = Durations(math.inf if patience is None else patience, "patience", paired)
        for times in (self.service, self.patience):
            times.check()
            times.array = None if times.array is None else arrays.frozen(times.array)  # questions may come later
        if not 0 < self.service.mean < math.inf:
            advice = ": truncate its tail, or use `replay`" if self.service.mean else ""
            raise ValueError(f"service must have a positive and finite mean, not {self.service.mean:g}{advice}")
        self.seed = int(arrays.random_key(rng))

    @property
    def erlangs(self) -> float:
        """The offered load: the arrival rate times the mean service time."""
        return self.source.rate * self.service.mean

    @property
    def is_patient(self) -> bool:
        """Whether nobody ever gives up."""
        return self.patience.support[0] == math.inf

    @property
    def is_random(self) -> bool:
        """Whether anything about the customers is drawn at random."""
        return not isinstance(self.source, GapTrace) or self.service.is_random or self.patience.is_random

    @cached_property
    def _patient_erlangs(self) -> float:
        """The offered load of the customers who never give up."""
        patiences = self.patience.array
        if patiences is None:
            return self.erlangs * self.is_patient
        if self.service.is_paired:
            return self.source.rate * float(np.mean(self.service.array * np.isinf(patiences)))
        return self.erlangs * float(np.isinf(patiences).mean())

    def is_stable(self, servers: float) -> bool:
        """Return whether this many servers keep up, without a capacity.

        A trace may have a load of just 1, as arrivals by a clock can. Its first gap may be 0, which must not matter.
        """
        if self.source.size:
            return self._patient_erlangs * (1 - min(1 / self.source.size, 0.01)) <= servers * (1 + _ROUNDING)
        return self._patient_erlangs < servers * (1 - _ROUNDING)

    def may_keep_up(self, station: Station) -> bool:
        """Return False if the line at a station surely grows without end."""
        if station.capacity is not None:
            return True
        if not station.is_scheduled:
            return self.is_stable(station.servers)
        # The last cycle of a trace may end in quiet hours, of which it has no record.
        cycles = self.source.size / self.source.rate / station.cycle
        stretch = math.ceil(cycles) / cycles if cycles else 1.0
        return self.is_stable(stretch * station.most_work(self.service.quantile(0.9999)))

    @property
    def fewest_stable(self) -> int:
        """The fewest servers that keep up, without a capacity."""
        erlangs = min(self._patient_erlangs, 1e300)
        servers = max(math.floor(erlangs * (1 - min(1 / self.source.size, 0.01)) if self.source.size else erlangs), 1)
        while erlangs < 1e300 and not self.is_stable(servers):
            servers += 1 + int(servers * _ROUNDING)
        return servers

    def exact_solution(self, station: Station, seconds: float) -> exact.Solution:
        """Return the steady state at a station, or raise `NoExactMethod` if it has none that takes about `seconds`."""
        if self.source.markovian is None:
            raise exact.NoExactMethod("it needs a Poisson rate, a PhaseType, a MAP or an ERCHMM as the arrivals")
        if station.is_scheduled:
            raise exact.NoExactMethod("it needs a fixed number of servers")
        impatience = 0.0 if self.is_patient or not station.has_waiting_room else self.patience.exponential_rate
        if impatience is None:
            raise exact.NoExactMethod("it needs exponential patience, or none")
        service = self.service.simplest
        return exact.solve(self.source.markovian, service, station.servers, station.capacity, impatience, seconds)
