"""Forecast the faults that further testing will find, without trusting any one model.

The forecast is the median of the classic models'. The true number is taken as Poisson, with a mean that is log-normal
around that. Its spread is what the models disagree by, with what their parameters leave open. But it is at least the
drift that real tests show, as effort and software change, unless the log is long and too smooth for that.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from ... import _arrays as arrays
from ..._arrays import Floats, scalar_or_array
from ...fitting.messages import Message, warn
from . import fault_log
from .classic import Logs
from .classic_distributions import DISTRIBUTIONS
from .fault_log import FaultLog

_PARTS = 8  # of the log, whose counts show how much more than Poisson it varies
_FITTED_PARAMETERS = 3
_REFUTED = 10.0  # in log-likelihood over the dispersion: a model so far behind the best is left out
_STEP = 1e-4  # of a difference
# Standard deviations of the log of the mean. The drift is that of ten public logs: see `docs/software-reliability.md`.
_DRIFT = 0.6
_DRIFT_PER_WANDER = 2.5  # over the relative standard deviation of a part's count
_WIDEST_SPREAD = 0.8  # beyond it lie only models that run off, which tests do not
_NORMAL_NODES = special.ndtri((np.arange(1000) + 0.5) / 1000)
_MOST_FAULTS = 1e13  # so that whole numbers stay exact
_FAR_COUNT = 64  # beyond twice the mean, where no Poisson law has a chance that shows
_FEWEST_FAULTS = 10
_FEWEST_ROWS = 5
_FARTHEST = 3.0  # lengths of the log


@dataclass(frozen=True)
class Forecast:
    """The faults that will be found after the end of a log, as `forecast_faults` returns them.

    Attributes
    ----------
    mean, low, high : float or ndarray
        Their expected number, and the ends of an interval, for each `until`.
    level : float
        That of the interval.
    end, until : float or ndarray
        From when and to when.
    models : dict
        What each classic model expects, unless the log refutes it.
    warnings : tuple of str
        The message of each `FitWarning`.

    Examples
    --------
    >>> import stoclib
    >>> faults = [4, 9, 15, 22, 25, 21, 18, 12, 9, 7, 4, 3, 2, 1, 1]
    >>> stoclib.forecast_faults(range(1, 16), faults, until=[16, 20]).mean.round(1)
    array([0.6, 1.6])
    """

    mean: Any
    low: Any
    high: Any
    level: float
    end: float
    until: Any
    models: dict[str, Any]
    warnings: tuple[str, ...]

    def __str__(self) -> str:
        rows = zip(*map(np.ravel, (self.until, self.mean, self.low, self.high)), strict=True)
        return "\n".join(
            f"{mean:.1f} more faults by {until:g} ({100 * self.level:g}% interval: {low} to {high})"
            for until, mean, low, high in rows
        )


class _Opinion(NamedTuple):
    """One fitted model. `faults` is (horizon), and `gradients` those of log(1 + faults), as (parameter, horizon)."""

    score: float  # the log-likelihood, less one for each parameter
    faults: Floats
    gradients: Floats
    information: Floats
    in_parts: Floats  # the faults that it expects in each part of the log

    def variance(self, dispersion: float) -> Floats:
        """Return that of log(1 + faults). A weak prior stands in where the likelihood is flat."""
        curvatures, axes = np.linalg.eigh(self.information / dispersion)
        return np.asarray((1 / (1 + np.maximum(curvatures, 0.0))) @ (axes.T @ self.gradients) ** 2)


def forecast_faults(
    times: ArrayLike, counts: ArrayLike | None = None, *, until: ArrayLike, end: float | None = None, level: float = 0.9
) -> Forecast:
    """Forecast how many faults will be found after the end of a log.

    The interval allows for not knowing the model.

    Parameters
    ----------
    times : array_like of shape (n,)
        The ends of the test periods; or, without `counts`, the failure times. Testing began at 0.
    counts : array_like of int, of shape (n,), optional
        The faults found in each period.
    until : float or array_like
        The end of the forecast, on the log's clock.
    end : float, optional
        When observation ended; by default, the last of `times`.
    level : float
        That of the interval.

    Returns
    -------
    Forecast
        It has `mean`, `low` and `high`, each in the shape of `until`.

    Raises
    ------
    ValueError
        If the log is not one, or `until` is before its end.

    Warns
    -----
    FitWarning
        If the log has under 10 faults or 5 rows, or `until` is beyond three times its length.

    Examples
    --------
    >>> import stoclib
    >>> faults = [4, 9, 15, 22, 25, 21, 18, 12, 9, 7, 4, 3, 2, 1, 1]
    >>> forecast = stoclib.forecast_faults(range(1, 16), faults, until=20)
    >>> print(f"{forecast.mean:.1f}: from {forecast.low:.0f} to {forecast.high:.0f}")
    1.6: from 0 to 5
    """
    log = FaultLog.of(times, counts, end)
    horizons = arrays.floats(until, "until")
    arrays.finite(horizons, "until")
    arrays.require(horizons >= log.end, horizons, "until", f"no earlier than the end of the log, {log.end:g}")
    level = arrays.level(level)

    edges, seen = log.in_parts(_PARTS)
    names = [name for name, law in DISTRIBUTIONS.items() if law.takes_zeros or log.times.all()]
    opinions = {name: _opinion(Logs([log], name), horizons.ravel() / log.end, edges / log.end) for name in names}
    opinions = {name: opinion for name, opinion in opinions.items() if np.isfinite(opinion.score)}
    best = max(opinions.values(), key=lambda opinion: opinion.score)
    dispersion = max(fault_log.dispersion(seen, best.in_parts, max(seen.size - _FITTED_PARAMETERS, 1)), 1.0)
    opinions = {name: one for name, one in opinions.items() if best.score - one.score < _REFUTED * dispersion}

    logs = np.log1p([opinion.faults for opinion in opinions.values()])
    mean = np.expm1(np.median(logs, axis=0))
    of_parameters = np.median([opinion.variance(dispersion) for opinion in opinions.values()], axis=0)
    wander = math.sqrt(dispersion * _PARTS / log.counts.sum())
    spread = np.clip(np.sqrt(logs.var(axis=0) + of_parameters), min(_DRIFT, _DRIFT_PER_WANDER * wander), _WIDEST_SPREAD)
    means = mean[:, None] * np.exp(spread[:, None] * (_NORMAL_NODES - spread[:, None] / 2))
    low = np.minimum(_quantiles(means, (1 - level) / 2), np.floor(mean))
    high = np.maximum(_quantiles(means, (1 + level) / 2), np.ceil(mean))

    def shaped(values: Any) -> Any:
        return scalar_or_array(values.reshape(horizons.shape))

    messages = _problems(log, horizons)
    for message in messages:
        warn(message.code, message)
    models = {name: shaped(opinion.faults) for name, opinion in opinions.items()}
    ends = shaped(low.astype(int)), shaped(high.astype(int))
    return Forecast(shaped(mean), *ends, level, log.end, shaped(horizons), models, tuple(messages))


def _opinion(logs: Logs, horizons: Floats, edges: Floats) -> _Opinion:
    ascent, _ = logs.climb()
    (place,) = logs.best(ascent)
    row = ascent.rows[place]
    neighbours = row + _STEP * np.eye(row.size + 1, row.size, k=-1)  # the row itself comes first
    faults = np.minimum(logs.found * logs.shares(neighbours, 1.0, horizons), _MOST_FAULTS)
    gradients = (np.log1p(faults[1:]) - np.log1p(faults[0])) / _STEP
    in_parts = logs.found * logs.shares(row[None], edges[:-1], edges[1:])[0]
    return _Opinion(ascent.values[place] - row.size, faults[0], gradients, -ascent.hessians[place], in_parts)


def _quantiles(means: Floats, level: float) -> Floats:
    """Those of mixtures of Poisson laws, whose equally likely `means` are (mixture, law), by bisection."""
    below = np.full(len(means), -1.0)
    above = np.ceil(2 * means.max(axis=1) + _FAR_COUNT)
    while (above - below > 1).any():
        middle = np.ceil((below + above) / 2)
        is_reached = special.pdtr(middle[:, None], means).mean(axis=1) >= level
        below = np.where(is_reached, below, np.minimum(middle, above - 1))
        above = np.where(is_reached, middle, above)
    return np.asarray(above)


def _problems(log: FaultLog, horizons: Floats) -> list[Message]:
    messages = []
    if log.counts.sum() < _FEWEST_FAULTS or log.times.size < _FEWEST_ROWS:
        text = (
            f"the log is too short to show a trend, with {log.counts.sum():g} faults in {log.times.size} rows: the "
            "forecast may be far off, and its interval too narrow"
        )
        messages.append(Message("too-short", text))
    if (horizons > _FARTHEST * log.end).any():
        text = (
            f"until is {horizons.max() / log.end:.3g} times as far as the log reaches: the forecast may be far off, "
            "and its interval too narrow; forecast a shorter time"
        )
        messages.append(Message("far-extrapolation", text))
    return messages
