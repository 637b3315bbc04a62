"""Forecast the faults that further testing will find, without trusting any one model.

The forecast is the median of the classic models' forecasts. The true number of faults is modelled as Poisson, with a
mean that is log-normal around that median. The variance of the log-normal adds the disagreement between the models to
the uncertainty of their parameters. It has a lower limit, because the rate of real tests drifts as the effort and the
software change. That limit is relaxed if the fault log is long, and too smooth to hide such a drift.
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
from ...fitting.options import Options
from . import fault_log
from .classic import ClassicLikelihood
from .classic_distributions import DISTRIBUTIONS
from .fault_log import FaultLog

_PARTS = 8  # the log is cut into this many parts, whose counts measure its overdispersion
_MAX_DEFICIT = 10.0  # a model is left out if its score, divided by the dispersion, is this far below the best
_DIFFERENCE_STEP = 1e-4  # for numerical derivatives
# Standard deviations of the log of the mean. The drift was measured on ten public logs: `docs/software-reliability.md`.
_DRIFT = 0.6
_DRIFT_PER_NOISE = 2.5  # the drift is at most this times the relative standard deviation of a part's count
_MAX_SPREAD = 0.8  # a wider spread comes only from models whose forecasts diverge, which real tests do not
_MAX_FAULTS = 1e13  # so that whole numbers stay exact


@dataclass(frozen=True)
class Forecast:
    """The faults that will be found after the end of a log, as `forecast_faults` returns them.

    Attributes
    ----------
    mean, low, high : float or ndarray
        The expected number of faults, and the ends of its prediction interval, for each `until`.
    level : float
        The probability that the interval is meant to cover.
    end, until : float or ndarray
        The times at which the forecast period begins and ends.
    models : dict
        The expected number of faults under each classic model, except for models that fit the log much worse than the
        best.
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


class _ModelForecast(NamedTuple):
    """The forecast of one fitted model.

    `faults` has an entry for each horizon. `gradients` holds the derivatives of log(1 + faults), as (parameter,
    horizon), and `information` is the observed information matrix.
    """

    score: float  # the log-likelihood, minus 1 for each parameter
    faults: Floats
    gradients: Floats
    information: Floats
    in_parts: Floats  # the expected faults in each part of the log

    def variance(self, dispersion: float) -> Floats:
        """Return the variance of log(1 + faults), by the delta method. A weak prior keeps it finite."""
        curvatures, axes = np.linalg.eigh(self.information / dispersion)
        return np.asarray((1 / (1 + np.maximum(curvatures, 0.0))) @ (axes.T @ self.gradients) ** 2)


def forecast_faults(
    times: ArrayLike, counts: ArrayLike | None = None, *, until: ArrayLike, end: float | None = None, level: float = 0.9
) -> Forecast:
    """Forecast how many faults will be found after the end of a log.

    The interval includes the uncertainty about which model is right.

    Parameters
    ----------
    times : array_like of shape (n,)
        The ends of the test periods; or, without `counts`, the failure times. Testing began at 0.
    counts : array_like of int, of shape (n,), optional
        The faults found in each period. NaN marks a period whose count is unknown.
    until : float or array_like
        The end of the forecast, as a time since testing began.
    end : float, optional
        When observation ended; by default, the last of `times`.
    level : float
        The probability that the interval is meant to cover.

    Returns
    -------
    Forecast
        It has `mean`, `low` and `high`, each in the shape of `until`.

    Raises
    ------
    ValueError
        If `times` and `counts` are not a valid fault log, or `until` is before the end of the log.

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
    names = [name for name, dist in DISTRIBUTIONS.items() if dist.takes_zeros or log.times.all()]
    forecasts = {name: _model_forecast(log, name, horizons.ravel(), edges) for name in names}
    forecasts = {name: forecast for name, forecast in forecasts.items() if np.isfinite(forecast.score)}
    best = max(forecasts.values(), key=lambda forecast: forecast.score)
    degrees = max(seen.size - 3, 1)  # a model has up to three parameters
    dispersion = max(fault_log.dispersion(seen, best.in_parts, degrees), 1.0)
    forecasts = {name: one for name, one in forecasts.items() if best.score - one.score < _MAX_DEFICIT * dispersion}

    log_faults = np.log1p([forecast.faults for forecast in forecasts.values()])
    mean = np.expm1(np.median(log_faults, axis=0))
    variance = log_faults.var(axis=0) + np.median([one.variance(dispersion) for one in forecasts.values()], axis=0)
    noise = math.sqrt(dispersion * _PARTS / log.counts.sum())
    spread = np.clip(np.sqrt(variance), min(_DRIFT, _DRIFT_PER_NOISE * noise), _MAX_SPREAD)
    normal_quantiles = special.ndtri((np.arange(1000) + 0.5) / 1000)
    means = mean[:, None] * np.exp(spread[:, None] * (normal_quantiles - spread[:, None] / 2))
    low = np.minimum(_quantiles(means, (1 - level) / 2), np.floor(mean))
    high = np.maximum(_quantiles(means, (1 + level) / 2), np.ceil(mean))

    def shaped(values: Any) -> Any:
        return scalar_or_array(values.reshape(horizons.shape))

    messages = _warnings(log, horizons)
    for message in messages:
        warn(message.code, message)
    models = {name: shaped(forecast.faults) for name, forecast in forecasts.items()}
    ends = shaped(low.astype(int)), shaped(high.astype(int))
    return Forecast(shaped(mean), *ends, level, log.end, shaped(horizons), models, tuple(messages))


def _model_forecast(log: FaultLog, name: str, horizons: Floats, edges: Floats) -> _ModelForecast:
    """Fit the classic model `name`, and return its forecast. `edges` are the times between the parts of the log."""
    likelihood = ClassicLikelihood([log], name)
    ascent, _ = likelihood.maximise(Options(max_iter=200))
    (place,) = likelihood.best(ascent)
    row = ascent.rows[place]
    neighbours = row + _DIFFERENCE_STEP * np.eye(row.size + 1, row.size, k=-1)  # the row itself comes first
    faults = np.minimum(
        likelihood.found * likelihood.expected_per_fault(neighbours, 1.0, horizons / log.end), _MAX_FAULTS
    )
    gradients = (np.log1p(faults[1:]) - np.log1p(faults[0])) / _DIFFERENCE_STEP

    def expected(starts: Floats, stops: Floats) -> Any:
        return likelihood.found * likelihood.expected_per_fault(row[None], starts / log.end, stops / log.end)[0]

    in_parts = log.expected_in_parts(edges, expected)
    return _ModelForecast(ascent.values[place] - row.size, faults[0], gradients, -ascent.hessians[place], in_parts)


def _quantiles(means: Floats, level: float) -> Floats:
    """Return a quantile of each Poisson mixture, by bisection. `means` is (mixture, component), with equal weights."""
    below = np.full(len(means), -1.0)
    above = np.ceil(2 * means.max(axis=1) + 64)  # a larger count has negligible probability
    while (above - below > 1).any():
        middle = np.ceil((below + above) / 2)
        is_reached = special.pdtr(middle[:, None], means).mean(axis=1) >= level
        below = np.where(is_reached, below, np.minimum(middle, above - 1))
        above = np.where(is_reached, middle, above)
    return np.asarray(above)


def _warnings(log: FaultLog, horizons: Floats) -> list[Message]:
    messages = []
    if log.counts.sum() < 10 or log.times.size < 5:
        text = (
            f"the log is too short to show a trend, with {log.counts.sum():g} faults in {log.times.size} rows: the "
            "forecast may be far off, and its interval too narrow"
        )
        messages.append(Message("too-short", text))
    reach = log.window[-1, 1]
    if (horizons > 3 * reach).any():
        text = (
            f"until is {horizons.max() / reach:.3g} times as far as the log reaches: the forecast may be far off, "
            "and its interval too narrow; forecast a shorter time"
        )
        messages.append(Message("far-extrapolation", text))
    return messages
