"""The warnings of a traffic fit: a trace that is short or not stationary, or a model that misses its statistics."""

from typing import Any

import numpy as np

from ..._arrays import Floats
from ...arrivals.counts.data import Counts
from ...fitting.messages import Message
from .calibration import log_ratios
from .pools import ERLANGS, LATE_FRACTIONS
from .targets import Statistics, Targets

_SLICES = 200  # to test stationarity, the trace is cut into this many slices of equal duration
_HIGHEST_LOAD = 0.8  # up to which a trace should be long enough to give the tail of the wait
_SMALL_MEAN = 30.0  # whole gaps with a smaller mean would come from a clock too coarse for the queues
_STEADY_VARIATION = 0.5  # a coefficient of variation that large counts are usually under, and gaps over
_HIGH_CORRELATION = 0.5  # at lag 1; bursty counts are usually over it, and gaps under
# A model that differs from the trace by this factor or more gets a warning.
_ALLOWED_FACTORS = {"mean wait": 1.3, "99th percentile of the wait": 2.0, "loss": 2.0, "index of dispersion": 2.0}
_POOLS = [f"servers for {erlangs:g} erlangs" for erlangs in ERLANGS]  # the names of the pools' factors
POOL_FACTOR = 1.12  # the same for a pool. With the noise of its replay, and rounding to whole servers, that is 15%


def checked_loads(loads: Floats) -> tuple[Any, Any]:
    """Return the masks of the loads at which the mean wait, and at which its quantile, are checked."""
    has_mean = (loads > 0.25) & (loads < 0.9)
    return has_mean, has_mean & (loads < _HIGHEST_LOAD)


def error_factors(values: Statistics, targets: Targets) -> dict[str, float]:
    """Return, for each kind of calibrated statistic, the largest factor by which the model and the trace differ."""
    logs = log_ratios(values, targets)
    has_mean, has_quantile = checked_loads(targets.loads)
    means = np.append(logs.means[has_mean], logs.constant_means)
    quantiles = logs.quantiles[has_quantile]
    pools = logs.speeds.reshape(ERLANGS.size, -1)
    named = zip([*_ALLOWED_FACTORS, *_POOLS], (means, quantiles, logs.losses, logs.dispersion, *pools), strict=True)
    return {name: float(np.exp(np.abs(ratios).max())) for name, ratios in named if ratios.size}


def arrivals_in(data: Floats | Counts) -> int:
    """Return the number of arrivals in a trace of gaps or counts."""
    return int(data.counts.sum()) if isinstance(data, Counts) else data.size


def counts_as_gaps(gaps: Floats) -> list[Message]:
    """Return a warning if the gaps are whole numbers that look like counts, and not like ticks of a fine clock."""
    if np.count_nonzero(gaps % 1) > 0.01 * gaps.size:  # a few missing counts may have been interpolated
        return []
    mean = gaps.mean()
    deviations = gaps - mean
    is_steady = gaps.std() < _STEADY_VARIATION * mean
    is_correlated = deviations[1:] @ deviations[:-1] > _HIGH_CORRELATION * (deviations @ deviations)
    if not deviations.any() or not (mean < _SMALL_MEAN or is_steady or is_correlated):
        return []
    text = (
        f"the values of x are whole numbers, from {gaps.min():g} to {gaps.max():g}, and were taken as the gaps between "
        "arrivals; if they count the arrivals in intervals, give stoclib.Counts(x, width), and if they are gaps, "
        "ignore this"
    )
    return [Message("counts-as-gaps", text)]


def of_the_trace(data: Floats | Counts) -> list[Message]:
    """Return a warning if the gaps or counts are too few, or too far from stationary, to predict a queue from."""
    arrivals = arrivals_in(data)
    if arrivals < 2000:
        size = f"{arrivals} arrivals"
    elif len(data) < 100:
        size = f"{len(data)} intervals"
    else:
        return _stationarity(_slices(data))
    text = (
        f"the trace is too short to predict queues from: its {size} hold few busy periods, and none of the slow swings "
        "that a longer one may show; record a longer trace"
    )
    return [Message("too-short", text)]


def _slices(data: Floats | Counts) -> Floats:
    """Return the fraction of the arrivals in each slice of the trace, (_SLICES,)."""
    if isinstance(data, Counts):
        before = np.append(0, np.cumsum(data.counts))
        arrived = np.interp(np.linspace(0, len(data), _SLICES + 1), np.arange(before.size), before)
    else:
        times = np.cumsum(data)
        arrived = np.append(0, np.searchsorted(times, np.linspace(0, times[-1], _SLICES + 1)[1:], side="right"))
    return np.asarray(np.diff(arrived) / arrived[-1])


def _stationarity(fractions: Floats) -> list[Message]:
    """Return a warning if the trace's halves differ much in rate, or if one busy period holds most of its arrivals.

    `fractions` is the result of `_slices`. A stationary model assumes that whatever the trace did once will recur.
    """
    advice = "the model takes that to recur; fit each regime by itself, or a longer trace"
    first, second = fractions.reshape(2, -1).sum(axis=1)
    if max(first, second) > 1.5 * min(first, second):
        text = f"the trace is not stationary: {first:.0%} of its arrivals come in its first half, and {advice}"
        return [Message("not-stationary", text)]

    backlog = 0.0  # of a fluid queue, in slice durations
    served = 0.0  # the fraction of all arrivals that the current busy period has held so far
    largest = 0.0
    for fraction in fractions.tolist():
        backlog = max(backlog + fraction * _SLICES * _HIGHEST_LOAD - 1, 0.0)
        served = served + fraction if backlog else 0.0
        largest = max(largest, served)
    if largest > 0.5:
        text = (
            f"the trace is not stationary, or too short for high loads: at load {_HIGHEST_LOAD}, one busy period "
            f"holds {largest:.0%} of its arrivals, and {advice}"
        )
        return [Message("not-stationary", text)]
    return []


def of_the_model(factors: dict[str, float]) -> list[Message]:
    """Return warnings if any of a calibration's `error_factors` is too large."""
    return _of_one_server(factors) + _of_pools(factors)


def _of_pools(factors: dict[str, float]) -> list[Message]:
    pools = zip(ERLANGS, (factors.get(name, 1.0) for name in _POOLS), strict=True)
    far = [f"{factor:.3g} at {erlangs:g} erlangs" for erlangs, factor in pools if not factor < POOL_FACTOR]
    if not far:
        return []
    text = (
        f"the model misjudges large pools: the servers that it needs, for {1 - LATE_FRACTIONS[0]:.0%} to "
        f"{1 - LATE_FRACTIONS[-1]:.0%} of the arrivals to wait under a tenth of a service time, differ from the "
        f"trace's by a factor of up to {', '.join(far)}; to size such a pool, call `servers_needed` on the trace itself"
    )
    return [Message("many-servers", text)]


def _of_one_server(factors: dict[str, float]) -> list[Message]:
    names = [name for name, allowed in _ALLOWED_FACTORS.items() if not factors.get(name, 1.0) < allowed]
    if not names:
        return []
    far = [f"its {name} by a factor of {factors[name]:.3g}" for name in names]
    text = (
        f"the model misses the trace, {' and '.join(far)}: the trace may be periodic, on a coarse clock, or far from "
        "stationary; try more `states`, look at stoclib.plot(fit, x), or rely on `replay`"
    )
    return [Message("misfit", text)]
