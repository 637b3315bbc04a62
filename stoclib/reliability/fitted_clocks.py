"""Phase-type fits of the distributions of a process, only as fine as its time scales need.

A density with a pole at 0 spreads its mass over hundreds of decades. A fit to all of them is slow, and leaves few
phases for the times that matter. So the times that are negligible beside the rest of the process are left-censored.
More phases censor less, so that the effect shows when fits of different sizes are compared.
"""

import math
from functools import cached_property
from typing import Any

import numpy as np

from .._arrays import Floats
from ..fitting.messages import quietly
from ..fitting.options import Options
from ..fitting.result import completed
from ..phase_type.data import Observations
from ..phase_type.distribution import PhaseType
from ..phase_type.double_exponential import guarded, weighted_values
from ..phase_type.fit import unchecked_fit
from .transitions import Transitions

# A short search suffices, since a poor fit shows in the error estimate. The first 6 starts are not random.
_SHORT_SEARCH = Options.of({"n_starts": 6, "max_iter": 60, "tol": 1e-8}, PhaseType)
_FULL_SEARCH = Options.of({"max_iter": 400, "tol": 1e-8}, PhaseType)
_DEFAULT_PHASES = 50  # whoever asks for more wants accuracy before speed, and gets the full search
_FEWEST_DECADES = 5  # that a fit resolves below the shortest time scale
_PHASES_PER_DECADE = 8  # for each further decade
_SAME_SCALE = 1000.0  # times within this factor share their fits
_BULK = 0.9  # the level of the quantile that is a distribution's time scale; its mean may be infinite
_MISSED_TAIL = 0.01  # the relative error from which a fit misses a tail
_LOG_DISTANCES = np.append(0.0, np.geomspace(1e-6, 200, 2000))  # from a time, at which a density's tails are summed


class FittedClocks:
    """The fits for a process that is solved with `phases` phases at `times`. `cache` keeps them between calls."""

    def __init__(self, transitions: Transitions, phases: int, times: Floats, cache: dict[Any, Any]) -> None:
        self._transitions = transitions
        self._search = _FULL_SEARCH if phases > _DEFAULT_PHASES else _SHORT_SEARCH
        self._times = times
        self._cache = cache

    def of(self, dist: Any, phases: int) -> PhaseType:
        """Return the fit of a frozen SciPy distribution or a density function."""
        key = id(dist), phases, self._shortest_scale, self._search
        if key not in self._cache:
            decades = _FEWEST_DECADES + phases / _PHASES_PER_DECADE
            negligible = self._shortest_scale * 10.0**-decades
            self._cache[key] = _fitted(*self._rule(dist), phases, negligible, self._search)
        model: PhaseType = self._cache[key]
        return model

    def missed_tails(self, phases: int, times: Floats) -> Floats:
        """Return the probability that the fits misplace in their tails, below and above each finite positive time."""
        total = np.zeros(times.size)
        for dist in self._transitions.fitted_distributions:
            fit = self.of(dist, phases)
            true = _tails(dist, times)
            gaps = np.abs(true - [fit.cdf(times), fit.sf(times)])
            total += np.where(gaps > _MISSED_TAIL * true, gaps, 0.0).max(axis=0)
        return total

    @cached_property
    def _shortest_scale(self) -> float:
        """The shortest time scale of any transition, or roughly the earliest time, if that is far shorter."""
        scales = [1 / rate for *_, rate in self._transitions.exponential if rate]
        for dist, _ in self._transitions.general:
            if isinstance(dist, float):
                scales.append(dist)
            elif isinstance(dist, PhaseType):
                scales.append(dist.mean())
            else:
                values, weights = self._rule(dist)
                scales.append(values[np.searchsorted(np.cumsum(weights), _BULK)])
        shortest = float(min(scales))
        earliest = float(self._times[self._times > 0].min(initial=shortest))
        steps_down = math.floor(math.log(shortest, _SAME_SCALE) - math.log(earliest, _SAME_SCALE))
        return shortest * _SAME_SCALE**-steps_down

    def _rule(self, dist: Any) -> tuple[Floats, Floats]:
        """Return the ascending values and the weights of a quadrature rule for the density."""
        key = id(dist), "rule"
        if key not in self._cache:
            self._cache[key] = weighted_values(dist)[:2]
        values, weights = self._cache[key]
        return values, weights


def _tails(dist: Any, times: Floats) -> Floats:
    """Return the probabilities below and above each time, as (2, time)."""
    if hasattr(dist, "cdf") and hasattr(dist, "sf"):
        with np.errstate(all="ignore"):
            return np.array([dist.cdf(times), dist.sf(times)])
    density = guarded(getattr(dist, "pdf", dist))
    tails = np.empty((2, times.size))
    for column, time in enumerate(times):
        with np.errstate(all="ignore"):
            values = np.clip(time * np.exp([-_LOG_DISTANCES, _LOG_DISTANCES]), 1e-300, 1e300)
        heights = density(values.ravel()).reshape(values.shape) * values
        tails[:, column] = (heights[:, 1:] + heights[:, :-1]) / 2 @ np.diff(_LOG_DISTANCES)
    return np.where(tails > tails[::-1], 1 - tails[::-1], tails)  # the smaller tail has the smaller error


def _fitted(values: Floats, weights: Floats, phases: int, negligible: float, search: Options) -> PhaseType:
    """Return the CF1 that fits weighted values, without resolving the times below `negligible`."""
    data = _censored(values, weights, below=negligible)
    searches = [search]
    mean = values @ weights
    with np.errstate(over="ignore"):
        variance = (values / mean - 1) ** 2 @ weights  # in squared means
    if variance * phases < 1:  # no phases are so narrow; an Erlang time comes nearest, and EM approaches it slowly
        erlang = PhaseType.cf1(np.eye(phases)[0], np.full(phases, phases / mean))
        searches.append(Options(start=erlang, max_iter=1))
    with quietly():
        fits = [completed(unchecked_fit(data, phases, "cf1", options)) for options in searches]
    model: PhaseType = max(fits, key=lambda fit: fit.loglik).model
    return model


def _censored(values: Floats, weights: Floats, below: float) -> Observations:
    """Return weighted values, of which those `below` a time are known only to lie there."""
    is_censored = values < below
    if not is_censored.any():
        return Observations(values, weights)
    interval = np.array([[0.0, below, weights[is_censored].sum()]])
    return Observations(values[~is_censored], weights[~is_censored], interval)
