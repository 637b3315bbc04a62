"""The measures of a queue, each from as many rounds of simulation as it needs."""

import math
from collections.abc import Callable
from functools import partial
from operator import attrgetter
from typing import Any

import numpy as np

from ..._arrays import Floats, Ints
from ...fitting.messages import InfiniteValue
from ..demand import Demand
from ..estimates import ACCURACY, Answer, Mean, Measures, Time, complement, ratio
from ..replayed import NOBODY_SERVED
from ..sources import Modulated
from ..station import Station
from .histogram import WIDEST_BIN, TimeHistogram
from .rounds import Round, Simulation
from .tallies import LengthTally, WaitTally

_EFFORT_FOR_THE_UNSEEN = 1 / 16  # an event that has not happened by then is too rare to be measured
_MOST_RECOUNTS = 4  # of times that need histograms of their own, in one question
_LONGEST_LINE = 1 << 18  # customers whose number can be followed

_is_accurate = attrgetter("is_accurate")


class Simulated(Measures):
    """A queue with some randomness, at a station."""

    def __init__(self, demand: Demand, station: Station, effort: float) -> None:
        self._demand = demand
        self._station = station
        self._effort = effort
        self._by_unit: dict[float, Simulation] = {}
        self._lengths: dict[int, Simulation] = {}
        self._unit = self._unit_with_an_edge_at(demand.service.constant or 1.0)

    def mean(self, name: Mean) -> Answer:
        if name.startswith("mean"):
            self._check_that_the_mean_wait_exists()
        return self._until_accurate(self._waits(self._unit), partial(self._mean, name))

    def sf(self, kind: Time, times: Floats) -> Answer:
        return self._share(kind, times, lambda longer, table: ratio(longer, _served(table)), _is_accurate)

    def service_level(self, times: Floats) -> Answer:
        def in_time(longer: Floats, table: Floats) -> Answer:
            late = longer + table[:, [WaitTally.LOST]] + table[:, [WaitTally.GAVE_UP]]
            return complement(late, _arrivals(table))

        def is_enough(found: Answer) -> Any:
            """A planner also cares for the share that is late, but not for the last digits of a small one."""
            return found.error <= ACCURACY * np.minimum(found.value, np.maximum(1 - found.value, 0.05))

        return self._share("wait", times, in_time, is_enough)

    def isf(self, kind: Time, beyond: Floats) -> Answer:
        service = self._demand.service

        def measure(latest: Round) -> Answer:
            """Turn the interval of the share beyond a quantile into one of the quantile (Woodruff)."""
            histogram = _histogram(latest.table, kind, self._unit)
            times, doubts = histogram.inverse(beyond)
            share_errors = ratio(histogram.above(times), _served(latest.table)).error
            low, _ = histogram.inverse(beyond + share_errors)
            high, _ = histogram.inverse(beyond - share_errors)
            errors = np.maximum(times - low, high - times) + doubts
            if kind == "response" and (service.pool is not None or service.constant is not None):
                errors = np.maximum(errors, times * WIDEST_BIN)  # many equal times may lie anywhere in their bin
            is_beyond_the_sample = (beyond < share_errors) & (len(latest.table) > 1)
            why = "the share that waits at all is close to 1 - p" if ((low == 0) & (high > 0)).any() else ""
            return Answer(times, np.where(is_beyond_the_sample, np.inf, errors), why)

        return self._until_accurate(self._waits(self._unit), measure)

    def length_pmf(self, lengths: Ints) -> Answer:
        def measure(latest: Round) -> Answer:
            if latest.table[:, -1].any():
                raise OverflowError
            stays = latest.table[:, np.minimum(lengths, latest.table.shape[1] - 1)]
            return ratio(stays, latest.table.sum(axis=1), 1 / self._demand.source.rate)

        longest = self._station.capacity or min(2 * self._station.servers, 2 * self._demand.erlangs) + 1000
        slots = 1 << (int(longest) + 1).bit_length()
        while slots <= _LONGEST_LINE:
            if slots not in self._lengths:
                self._lengths[slots] = Simulation(self._demand, self._station, LengthTally(slots), self._effort)
            try:
                return self._until_accurate(self._lengths[slots], measure)
            except OverflowError:
                slots *= 8 if 8 * slots <= _LONGEST_LINE else 2
        raise ValueError(f"over {_LONGEST_LINE} customers are in the system at times, too many to follow their number")

    def _waits(self, unit: float) -> Simulation:
        if unit not in self._by_unit:
            self._by_unit[unit] = Simulation(self._demand, self._station, WaitTally(unit), self._effort)
        return self._by_unit[unit]

    def _unit_with_an_edge_at(self, time: float) -> float:
        """Return a unit for which `time` is an edge of the histograms, and the waits are within their range."""
        typical = max(self._demand.service.mean, self._station.cycle / 1000)
        return math.ldexp(time, round(math.log2(typical) - math.log2(time)))

    def _mean(self, name: Mean, latest: Round) -> Answer:
        table = latest.table
        service = self._demand.service
        if name in ("loss", "abandonment"):
            return ratio(table[:, [WaitTally.LOST if name == "loss" else WaitTally.GAVE_UP]], _arrivals(table))

        time = table[:, WaitTally.TIME_WAITING]
        if name != "mean_wait":  # a known mean is better than that of the sample
            served = table[:, WaitTally.WAITS].sum(axis=1)
            time = time + (table[:, WaitTally.TIME_IN_SERVICE] if service.is_paired else served * service.mean)
        if name == "mean_length":  # Little's law
            time = (time + table[:, WaitTally.TIME_IN_VAIN]) * self._demand.source.rate
            found = ratio(time[:, None], _arrivals(table))
        else:
            found = ratio(time[:, None], _served(table), service.mean)

        if self._feels_the_longest_services():
            unseen = service.unseen_share(2, latest.arrivals)
            why = "the longest service times are too rare to be sampled well" if unseen > ACCURACY / 2 else ""
            return Answer(found.value, found.error + found.value * unseen / max(1 - unseen, 1e-12), why)
        return found

    def _feels_the_longest_services(self) -> bool:
        """Return whether a single long service makes the line grow, so that the mean wait needs its second moment."""
        demand = self._demand
        is_unlimited = demand.is_patient and self._station.capacity is None and not demand.source.size
        return is_unlimited and self._station.levels.mean() - demand.erlangs < 1

    def _check_that_the_mean_wait_exists(self) -> None:
        if self._feels_the_longest_services() and self._demand.service.unseen_share(2, 1000) == 1:
            raise InfiniteValue(
                "the mean wait is infinite: the service time has no finite variance, and less than one server is "
                "spare; ask for a quantile or a service level"
            )

    def _share(
        self,
        kind: Time,
        times: Floats,
        estimate: Callable[[Floats, Floats], Answer],
        is_enough: Callable[[Answer], Any],
    ) -> Answer:
        """Return the `estimate` from each run's number of longer waits or responses, (run, time), and its tally.

        Many customers may have exactly the same time, as with constant service. If such a lump shares a bin with one
        of a few `times`, the runs are counted again, in bins that end at that time.
        """

        def counted(unit: float, some_times: Floats) -> tuple[Answer, Floats]:
            """Return the estimate, and how far off the lumps in its bins may put it."""

            def measure(latest: Round) -> Answer:
                return estimate(_histogram(latest.table, kind, unit).above(some_times), latest.table)

            found = self._until_accurate(self._waits(unit), measure, is_enough)
            histogram = _histogram(self._waits(unit).round(0).table, kind, unit)
            doubts = histogram.doubt(some_times) / max(histogram.counts.sum(), 1)
            return found, np.where(doubts > found.error / 2, doubts, 0.0)

        (values, errors, why, flaw), doubts = counted(self._unit, times)
        if np.count_nonzero(doubts) <= _MOST_RECOUNTS:
            for index in np.flatnonzero(doubts):
                again, (doubts[index],) = counted(self._unit_with_an_edge_at(times[index]), times[[index]])
                (values[index],), (errors[index],) = again.value, again.error
        if doubts.any():
            why = "many customers have nearly the times that were asked for, or extremely long ones"
        return Answer(values, errors + doubts, why, flaw)

    def _until_accurate(
        self,
        simulation: Simulation,
        measure: Callable[[Round], Answer],
        is_enough: Callable[[Answer], Any] = _is_accurate,
    ) -> Answer:
        """Return the estimate of the first round in which it is accurate, or else that of the last round."""
        for latest in simulation:
            found = measure(latest)
            is_unseen = (found.value == 0) & (found.error > 0) & (not found.why)
            is_hopeless = is_unseen & (latest.effort_spent >= _EFFORT_FOR_THE_UNSEEN)
            if (is_enough(found) | is_hopeless).all() and not latest.flaw:
                break
        if (found.is_accurate | is_unseen).all():
            why = f"it did not happen to any of {latest.arrivals:,} simulated arrivals"
        else:
            why = f"{latest.arrivals:,} arrivals were simulated, but {found.why or self._why_slow()}"
        errors = np.maximum(found.error, found.value) if latest.flaw else found.error
        return Answer(found.value, errors, why, latest.flaw)

    def _why_slow(self) -> str:
        """Return the likely reasons why an estimate needs very many arrivals."""
        source = self._demand.source
        load = self._demand.erlangs / self._station.levels.mean()
        reasons = {
            f"a queue changes slowly at a load of {load:.3g}": 0.9 < load < 1.1,
            "the arrivals come in long or rare bursts": isinstance(source, Modulated) and source.longest_search > 300,
            "the service times have a heavy tail": self._demand.service.unseen_share(2, 20_000) > 0.3,
        }
        return " and ".join(reason for reason, holds in reasons.items() if holds) or "it depends on rare events"


def _histogram(table: Floats, kind: Time, unit: float) -> TimeHistogram:
    return TimeHistogram(table[:, WaitTally.WAITS if kind == "wait" else WaitTally.RESPONSES], unit)


def _served(table: Floats) -> Floats:
    served = table[:, WaitTally.WAITS].sum(axis=1)
    if not served.any():
        raise ValueError(NOBODY_SERVED)
    return np.asarray(served)


def _arrivals(table: Floats) -> Floats:
    return np.asarray(table[:, WaitTally.WAITS].sum(axis=1) + table[:, WaitTally.LOST] + table[:, WaitTally.GAVE_UP])
