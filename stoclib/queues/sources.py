"""The arrivals of a queue, in each of the forms that a user may give: a model, or a trace of gaps or counts."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from .. import _arrays as arrays
from .. import _limits
from .._arrays import Floats
from ..arrivals.counts.data import Counts
from ..arrivals.map import BMAP, MAP, as_markovian
from ..arrivals.process import ArrivalProcess
from ..fitting.messages import Message, warn
from ..hmm.events import summarise
from ..numerics import markov
from ..phase_type.distribution import PhaseType
from .arrivals import Arrivals
from .durations import Durations, is_distribution

_NEGLIGIBLE_SHARE = 1e-6  # of the time and of the arrivals; a simulation need not visit a rarer state


class Source:
    """Arrivals at the long-run `rate`. A trace has `size` arrivals, and a model the size 0."""

    rate: float
    size = 0
    markovian: Arrivals | None = None  # the form that the exact methods take, if the arrivals have it

    def rates_over_a_cycle(self, steps: int, duration: float) -> Floats:
        """Return the mean arrival rate in each of the `steps` steps of a cycle."""
        if not self.size:
            return np.full(steps, self.rate)
        lasts = self.size / self.rate
        count = arrays.count(math.floor(lasts / duration) + 1, "the steps in the trace", 1, _limits.QUEUE_STEPS)
        arrivals = np.diff(self._arrived_before(np.arange(count + 1, dtype=float) * duration))
        in_each_step = np.bincount(np.arange(count) % steps, arrivals, steps)
        return np.asarray(in_each_step / np.maximum(self.time_over_a_cycle(steps, duration), duration))

    def time_over_a_cycle(self, steps: int, duration: float) -> Floats:
        """Return the time that a trace spends in each step of a cycle."""
        cycles, rest = divmod(self.size / self.rate, steps * duration)
        return np.asarray(cycles * duration + np.clip(rest - np.arange(steps) * duration, 0.0, duration))

    def _arrived_before(self, times: Floats) -> Floats:
        """Return the mean number of a trace's arrivals before each time."""
        raise NotImplementedError


class Renewal(Source):
    """Independent gaps from one distribution."""

    def __init__(self, distribution: Any) -> None:
        self.gaps = Durations(distribution, "arrivals")
        if not 0 < self.gaps.mean < math.inf:
            raise ValueError(f"the gaps between arrivals must have a positive, finite mean, not {self.gaps.mean:g}")
        self.rate = 1 / self.gaps.mean
        if isinstance(self.gaps.simplest, PhaseType):
            self.markovian = Arrivals.of(self.gaps.simplest)


class Modulated(Source):
    """A Markov arrival process, perhaps with batches.

    `rates` is (batch size, state, state), without the diagonal of D0. `shares` is the states' stationary distribution.
    """

    def __init__(self, process: MAP | BMAP) -> None:
        matrices = process._matrices
        of_batches = Arrivals.of(MAP(matrices[0], matrices[1:].sum(axis=0), process.initial))  # checks the classes
        shares = process._time_shares()
        recurs = shares >= of_batches.shares.min()
        self.shares = shares[recurs] / shares[recurs].sum()
        self.rates = matrices[:, recurs][:, :, recurs]
        self.rates[0] = markov.off_diagonal(self.rates[0])
        self._arrival_rates = np.arange(len(matrices)) @ self.rates.sum(axis=2)
        self.rate = float(self.shares @ self._arrival_rates)
        if not self.rates[2:].any():
            self.markovian = of_batches

    @property
    def jumps_per_arrival(self) -> float:
        """The long-run number of jumps of the chain for each arrival."""
        return float(self.shares @ self.rates.sum(axis=(0, 2))) / self.rate

    @cached_property
    def longest_search(self) -> float:
        """The mean number of arrivals until the chain first visits a state, for the state that takes longest."""
        moves = markov.off_diagonal(self.rates.sum(axis=0)) / self.rate
        generator = markov.with_diagonal(moves)
        deviations = np.linalg.inv(self.shares - generator) - self.shares  # the deviation matrix
        matters = self.shares * np.maximum(self._arrival_rates / self.rate, 1.0) > _NEGLIGIBLE_SHARE
        return float((deviations.diagonal() / self.shares)[matters].max())


class GapTrace(Source):
    """The `gaps` of a trace."""

    def __init__(self, gaps: Floats) -> None:
        if not gaps.size:
            raise ValueError("arrivals is empty")
        with np.errstate(over="ignore"):
            duration = summarise(gaps, "arrivals").total
        if not 0 < duration < math.inf:
            raise ValueError(f"the gaps in arrivals must add up to a positive, finite time, not {duration:g}")
        if gaps.size > 20 and (gaps[1:] >= gaps[:-1]).all() and gaps[gaps.size // 2] > gaps[1]:
            text = "the values of arrivals never fall, as time stamps do, but were taken as gaps: pass np.diff of them"
            warn("time-stamps", text)
        self.gaps = gaps
        self.size = gaps.size
        self.rate = gaps.size / duration

    def _arrived_before(self, times: Floats) -> Floats:
        return np.asarray(np.searchsorted(np.cumsum(self.gaps), times * (1 - 1e-12)), float)


class CountTrace(Source):
    """The `counts` of a trace, in intervals of one `width`. Arrivals are spread at random within their intervals."""

    def __init__(self, data: Counts) -> None:
        filled, messages = without_unknowns(data)
        for message in messages:
            warn(message.code, message)
        self.counts = filled.counts
        self.width = data.width
        self.size = int(self.counts.sum())
        if self.size > _limits.QUEUE_ARRIVALS:
            raise ValueError(
                f"the counts add up to {self.size:,} arrivals, above the limit of {_limits.QUEUE_ARRIVALS:,}: take "
                "fewer intervals, or the model of `fit_traffic`"
            )
        self.rate = self.size / (self.counts.size * self.width) if self.size else 0.0

    def _arrived_before(self, times: Floats) -> Floats:
        intervals = np.round(times / self.width, 9)  # so that a step ends exactly where an interval does
        return np.asarray(np.interp(intervals, np.arange(self.counts.size + 1), np.append(0, np.cumsum(self.counts))))


def source_of(arrivals: Any) -> Source:
    """Check the user's argument `arrivals`."""
    if isinstance(arrivals, Counts):
        if not (trace := CountTrace(arrivals)).size:
            raise ValueError("the counts hold no arrival")
        return trace
    if arrays.is_number(arrivals):
        return Renewal(PhaseType([1.0], [[-arrays.positive_number(arrivals, "arrivals")]]))
    if is_distribution(arrivals, "arrivals"):
        return Renewal(arrivals)
    if isinstance(arrivals, ArrivalProcess):
        return Modulated(as_markovian(arrivals, "arrivals"))
    if hasattr(arrivals, "model") or not hasattr(arrivals, "__len__"):
        advice = "; pass its `model`" if hasattr(arrivals, "model") else ""
        raise ValueError(
            "arrivals must be a Poisson rate, an arrival process, a distribution of gaps, an array of gaps or Counts, "
            f"not {type(arrivals).__name__}{advice}"
        )
    return GapTrace(arrays.frozen(arrays.floats(arrivals, "arrivals", 1)))


def without_unknowns(data: Counts) -> tuple[Counts, list[Message]]:
    """Return counts in which each unknown one is interpolated between its known neighbours, and a warning if any is."""
    known = data.known
    if known.all():
        return data, []
    if not known.any():
        raise ValueError("every count is unknown (NaN)")
    text = (
        f"{np.count_nonzero(~known)} of the {known.size} counts are unknown; a queue needs them all, so they were "
        "interpolated between their neighbours"
    )
    interpolated = np.interp(np.arange(known.size), np.flatnonzero(known), data.counts[known])
    whole = np.diff(np.floor(np.cumsum(interpolated) + 0.5), prepend=0)  # rounding the sums keeps the total
    return Counts(np.where(known, data.counts, whole), data.width), [Message("unknown-counts", text)]
