"""Reasons not to take a traffic model at face value."""

import numpy as np

from ..._arrays import Floats
from ...arrivals.counts.data import Counts
from ...fitting.messages import Message
from .calibration import log_ratios
from .targets import Statistics, Targets

_FEWEST_ARRIVALS = 2000
_FEWEST_INTERVALS = 100
_SLICES = 200  # of equal time
_HEAVIEST_LOAD = 0.8  # that a trace should speak for
_LARGE_SHARE = 0.5  # of the arrivals, in one busy period
_FAR_RATES = 1.5  # of the two halves of a trace, as a ratio
_HIGHEST_JUDGED_LOAD = 0.9
_LOWEST_JUDGED_LOAD = 0.25
_FAR = {"mean wait": 1.3, "99th percentile of the wait": 2.0, "loss": 2.0, "index of dispersion": 2.0}  # as factors


def misses(values: Statistics, targets: Targets) -> dict[str, float]:
    """Return the largest factor between model and trace, for each kind of statistic that was calibrated on."""
    logs = log_ratios(values, targets)
    is_judged = (targets.loads > _LOWEST_JUDGED_LOAD) & (targets.loads < _HIGHEST_JUDGED_LOAD)
    means = np.append(logs.means[is_judged], logs.constant_means)
    quantiles = logs.quantiles[is_judged & (targets.loads < _HEAVIEST_LOAD)]
    named = zip(_FAR, (means, quantiles, logs.losses, logs.dispersion), strict=True)
    return {name: float(np.exp(np.abs(ratios).max())) for name, ratios in named if ratios.size}


def of_the_trace(data: Floats | Counts) -> list[Message]:
    """Check that gaps or counts can tell of their queues at all."""
    return _shortness(data) or _stationarity(_slices(data))


def _shortness(data: Floats | Counts) -> list[Message]:
    arrivals = int(data.counts.sum()) if isinstance(data, Counts) else data.size
    if arrivals < _FEWEST_ARRIVALS:
        size = f"{arrivals} arrivals"
    elif len(data) < _FEWEST_INTERVALS:
        size = f"{len(data)} intervals"
    else:
        return []
    text = (
        f"the trace is too short to predict queues from: its {size} hold few busy periods, and none of the slow swings "
        "that a longer one may show; record a longer trace"
    )
    return [Message("too-short", text)]


def _slices(data: Floats | Counts) -> Floats:
    """The share of the arrivals in each of _SLICES."""
    if isinstance(data, Counts):
        before = np.append(0, np.cumsum(data.counts))
        arrived = np.interp(np.linspace(0, len(data), _SLICES + 1), np.arange(before.size), before)
    else:
        times = np.cumsum(data)
        arrived = np.append(0, np.searchsorted(times, np.linspace(0, times[-1], _SLICES + 1)[1:], side="right"))
    return np.asarray(np.diff(arrived) / arrived[-1])


def _stationarity(shares: Floats) -> list[Message]:
    """A stationary model takes what the trace did once to recur for ever."""
    advice = "the model takes that to recur; fit each regime by itself, or a longer trace"
    first, second = shares.reshape(2, -1).sum(axis=1)
    if max(first, second) > _FAR_RATES * min(first, second):
        text = f"the trace is not stationary: {first:.0%} of its arrivals come in its first half, and {advice}"
        return [Message("not-stationary", text)]

    backlog = 0.0  # in slices of time
    served = 0.0  # in the busy period so far
    most = 0.0
    for share in shares.tolist():
        backlog = max(backlog + share * _SLICES * _HEAVIEST_LOAD - 1, 0.0)
        served = served + share if backlog else 0.0
        most = max(most, served)
    if most > _LARGE_SHARE:
        text = (
            f"the trace is not stationary, or too short for high loads: at load {_HEAVIEST_LOAD}, one busy period "
            f"holds {most:.0%} of its arrivals, and {advice}"
        )
        return [Message("not-stationary", text)]
    return []


def of_the_model(factors: dict[str, float]) -> list[Message]:
    """Check the `misses` of a calibration."""
    far = [f"its {name} by a factor of {factor:.3g}" for name, factor in factors.items() if not factor < _FAR[name]]
    if not far:
        return []
    text = (
        f"the model misses the trace, {' and '.join(far)}: the trace may be periodic, on a coarse clock, or far from "
        "stationary; try more `states`, look at stoclib.plot(fit, x), or rely on `replay`"
    )
    return [Message("misfit", text)]
