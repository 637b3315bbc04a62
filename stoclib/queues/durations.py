"""Service times and patience times, in each of the forms that a user may give."""

import math
import warnings
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import logit

from .. import _arrays as arrays
from .._arrays import Floats
from ..phase_type import quantiles
from ..phase_type.distribution import PhaseType

# A table of quantiles reaches 2^-TABLE_OCTAVES of each half of a distribution, in 2^TABLE_BITS steps an octave.
TABLE_OCTAVES = 28
TABLE_BITS = 7

_octaves, _steps = np.divmod(np.arange((TABLE_OCTAVES << TABLE_BITS) + 1), 1 << TABLE_BITS)
_TAILS = np.ldexp(1 + _steps / (1 << TABLE_BITS), _octaves - TABLE_OCTAVES - 1)  # beyond each point, up to a half
_MAX_ERLANG_ORDER = 64  # up to which SciPy's gamma distribution is taken as a phase-type distribution
_FEW_ATOMS = 1500  # a discrete distribution with more values is drawn like a continuous one
_POOL_SIZE = 1 << 20  # of the equally likely values that stand for a discrete distribution
_RECURRENCES = 20  # a time that is expected so often in a simulation shows in the spread between its runs
_SMALL_BIAS = 0.003  # a table's mean is off by less through interpolation, and by more only if it lacks a heavy tail


class Durations:
    """A constant, a distribution, or an array of times. Exactly one of `constant`, `distribution` and `array` is set.

    With `arrivals`, an array has one time for each of that many arrivals. Otherwise it is a pool to draw from.
    """

    def __init__(self, given: Any, name: str, arrivals: int | None = None) -> None:
        self.name = name
        self.constant: float | None = None
        self.distribution: Any = None
        self.array: Floats | None = None
        self.is_paired = False
        if arrays.is_number(given):
            self.constant = float(arrays.floats(given, name))
            self.check()
        elif is_distribution(given, name):
            self.distribution = given
        elif hasattr(given, "model"):
            raise ValueError(f"{name} must be a time, a distribution or an array of times, not a fit: pass its `model`")
        else:
            self.array = arrays.floats(given, name, 1)
            self.is_paired = arrivals is not None
            self._check_size(self.array.size, arrivals)

    def check(self) -> None:
        """Refuse NaN and negative times. Only a patience may be infinite."""
        if self.distribution is not None:
            return
        times = np.asarray(self.constant) if self.array is None else self.array
        if self.name == "patience":
            arrays.require(times >= 0, times, self.name, "non-negative")
        else:
            arrays.non_negative(times, self.name)

    @property
    def is_random(self) -> bool:
        """Whether a customer's time is drawn at random."""
        return self.constant is None and not self.is_paired

    @cached_property
    def mean(self) -> float:
        """The mean time."""
        if self.constant is not None:
            return self.constant
        with warnings.catch_warnings(action="ignore"):  # an infinite mean is the caller's to report
            return float((self.distribution if self.array is None else self.array).mean())

    @cached_property
    def support(self) -> tuple[float, float]:
        """The shortest and the longest possible time."""
        if self.constant is not None:
            return self.constant, self.constant
        if self.array is not None:
            return float(self.array.min()), float(self.array.max())
        if isinstance(self.distribution, PhaseType):
            return 0.0, math.inf
        shortest, longest = self.distribution.support()
        return float(shortest), float(longest)

    @cached_property
    def simplest(self) -> Any:
        """The times as a float if they are all equal, as a `PhaseType` if they have one, or else as they were given."""
        shortest, longest = self.support
        if shortest == longest:
            return shortest
        if self.array is not None:
            return self.array
        family = getattr(getattr(self.distribution, "dist", None), "name", None)
        if family in ("expon", "erlang", "gamma") and shortest == 0:
            order = self.mean**2 / float(self.distribution.var())
            if order < _MAX_ERLANG_ORDER + 0.5 and math.isclose(order, round(order)):
                return PhaseType.hyper_erlang([1.0], [round(order)], [round(order) / self.mean])
        return self.distribution

    @property
    def exponential_rate(self) -> float | None:
        """The rate of exponential times, and None for any others."""
        is_exponential = isinstance(self.simplest, PhaseType) and self.simplest.phases == 1
        return 1 / self.mean if is_exponential else None

    @cached_property
    def pool(self) -> Floats | None:
        """Equally likely values for a kernel to draw from: the array, or those of a discrete distribution."""
        if not hasattr(self.distribution, "pmf"):
            return self.array
        atoms = np.unique(self.distribution.ppf(quantiles.LEVELS))
        if atoms.size > _FEW_ATOMS:
            return None
        shares = (np.arange(_POOL_SIZE) + 0.5) / _POOL_SIZE
        return np.asarray(atoms[np.searchsorted(self.distribution.cdf(atoms[:-1]), shares)], float)

    @cached_property
    def table(self) -> Floats:
        """The quantiles from which a kernel draws a continuous distribution's times, as (half, point).

        They are scaled to the distribution's mean, to which a queue under a high load is sensitive.
        """
        if self.exponential_rate:
            table = -self.mean * np.array([np.log1p(-_TAILS), np.log(_TAILS)])
        else:
            log_odds = np.outer([1, -1], logit(_TAILS))
            table = np.exp(np.interp(log_odds, logit(quantiles.LEVELS), quantiles.log_quantiles(self.distribution)))
        ratio = self.mean / np.trapezoid(table, _TAILS).sum()
        return np.asarray(table * ratio if abs(ratio - 1) < _SMALL_BIAS else table)

    def quantile(self, share: float) -> float:
        """Return a time that this share of the times does not exceed."""
        if self.distribution is None:
            return self.mean if self.array is None else float(np.quantile(self.array, share, method="higher"))
        return float(self.distribution.ppf(share))

    def unseen_share(self, power: int, draws: float, longest: float = math.inf) -> float:
        """Return the share of the first or second moment that a simulation misses.

        It misses the times that are too rare to recur among this many `draws`, and whatever lasts beyond `longest`.
        """
        if not self.is_random:
            return 0.0
        values, weights = self._as_drawn
        beyond = np.cumsum(weights[::-1])[::-1]
        recurring = int(np.count_nonzero(beyond * draws >= _RECURRENCES))
        cut = min(values[max(recurring - 1, 0)], longest / self.mean)
        moment = 1.0 if power == 1 else self._second_moment
        return max(1 - float(weights @ np.minimum(values, cut) ** power) / moment, 0.0)

    @cached_property
    def _as_drawn(self) -> tuple[Floats, Floats]:
        """The times that a kernel draws, in ascending order and in units of the mean, and their probabilities."""
        if self.pool is not None:
            values, counts = np.unique(self.pool, return_counts=True)
            return values / self.mean, counts / self.pool.size
        cells = np.diff(_TAILS)
        lower, upper = (self.table[:, :-1] + self.table[:, 1:]) / 2 / self.mean
        return np.append(lower, upper[::-1]), np.append(cells, cells[::-1])

    @cached_property
    def _second_moment(self) -> float:
        """In units of the mean."""
        with warnings.catch_warnings(action="ignore"):
            deviation = float((self.distribution if self.array is None else self.array).std())
        return (deviation / self.mean) ** 2 + 1 if math.isfinite(deviation) else math.inf

    def for_each(self, count: int, rng: np.random.Generator) -> Floats | float:
        """Return a time for each of `count` arrivals, or the one time that they all have."""
        if self.constant is not None:
            return self.constant
        if self.array is not None:
            if self.is_paired:
                return self.array
            self.check()
            return rng.choice(self.array, count)
        if isinstance(self.distribution, PhaseType):
            return np.asarray(self.distribution.rvs(count, rng))
        return arrays.floats(self.distribution.rvs(size=count, random_state=rng), self.name)

    def _check_size(self, size: int, arrivals: int | None) -> None:
        if arrivals is None and not size:
            raise ValueError(f"{self.name} is empty, so there is no time to draw")
        if arrivals not in (None, size):
            raise ValueError(
                f"{self.name} must have one time for each of the {arrivals} arrivals, but has {size}; to take them "
                f"as a pool, draw from them with numpy.random.default_rng(0).choice({self.name}, {arrivals})"
            )


def is_distribution(given: Any, name: str) -> bool:
    """Return whether an argument is a distribution. Raise ValueError if it is invalid or takes negative values."""
    if isinstance(given, PhaseType):
        return True
    if not all(hasattr(given, method) for method in ("rvs", "support", "ppf")):
        return False
    try:
        lowest, _ = given.support()
    except TypeError:
        raise ValueError(f"{name} must be a frozen distribution, with its parameters: stats.gamma(2), say") from None
    if np.ndim(lowest):
        raise ValueError(f"{name} must be a single distribution, but its parameters are arrays")
    if math.isnan(lowest):
        raise ValueError(f"{name} has invalid parameters")
    if lowest < 0:
        raise ValueError(f"the times of {name} cannot be negative, but this distribution reaches down to {lowest:g}")
    return True
