"""Checks, rate bounds and starting means that the fitters of hidden chains derive from the durations."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._arrays import Floats
from ..fitting.messages import Message
from .events import Events

EXCERPT = 8000  # the number of events on which the starts are compared

_FASTEST_WITH_ZEROS = 1e12  # the bound on rates where the data are rounded or have zeros
_CHECKED_FOR_ORDER = 1 << 16  # the first so many durations
_RISES_PER_FALL = 10  # independent values have 1; a log may have a few time stamps out of order
_FEWEST_IN_ORDER = 8  # steps in one direction: 9 independent values are sorted once in 180,000 times
_NEARLY_SORTED = 0.97  # a rank correlation; gaps that slow down through three separate regimes have 0.89
_FEWEST_FOR_A_TREND = 12  # distinct values


def check_fittable(events: Events, name: str = "x") -> None:
    """Refuse data that are empty or all zero, for which no maximum-likelihood fit exists."""
    if not events.size:
        raise ValueError(f"{name} is empty")
    if not events.largest:
        raise ValueError(f"every value of {name} is zero, so the likelihood is unbounded")


def zeros(events: Events, name: str = "x") -> list[Message]:
    """Return the warning for zeros that are taken as exact, if there are any."""
    if not events.zeros or events.grid:
        return []
    text = (
        f"{events.zeros} of {events.size} values of {name} are zero, as from a coarse clock: rates are held below "
        f"{fastest_rate(events) / events.unit:.3g}, since the least positive value is {events.least:g}"
    )
    return [Message("zeros", text)]


def time_stamps(events: Events, name: str = "x") -> list[Message]:
    """Return a warning if the durations are in order, or nearly, as the times of the events would be."""
    columns, begins = events.read(0, min(events.size, _CHECKED_FOR_ORDER))
    times = columns[0].astype(float)
    firsts = begins[begins > 0]  # of the traces after the first
    steps = np.delete(np.diff(times), firsts - 1)
    rises = np.count_nonzero(steps > 0)
    falls = np.count_nonzero(steps < 0)
    fewest = _FEWEST_IN_ORDER + 2 * np.sqrt(firsts.size)  # short traces are in order by chance
    are_pairs = steps.size < 3 * begins.size  # such as a long dwell and then a short one, in each record
    seen = f"from one to the next they rise {rises} times, and fall {falls} times"
    if rises >= fewest + _RISES_PER_FALL * falls:
        kind, example = "time stamps", "np.diff(stamps)"
    elif falls >= fewest + _RISES_PER_FALL * rises and not are_pairs:
        kind, example = "time stamps, newest first", "np.diff(stamps[::-1])"
    elif abs(trend := _trend(max(np.split(times, firsts), key=len))) > _NEARLY_SORTED:
        kind, example = "time stamps, a little out of order", "np.diff(np.sort(stamps))"
        seen = f"their rank correlation with their position is {trend:.3f}"
    else:
        return []
    text = (
        f"the values of {name} look like {kind}, or were sorted: {seen}; give the times between events in their own "
        f"order, such as {example}"
    )
    return [Message("time-stamps", text)]


def _trend(times: Floats) -> float:
    """Return Spearman's correlation of the values with their position; 0 if too few are distinct to tell."""
    _, position, counts = np.unique(times, return_inverse=True, return_counts=True)
    if counts.size < _FEWEST_FOR_A_TREND:
        return 0.0
    ranks = np.cumsum(counts) - counts / 2  # equal values share their mean rank
    return float(np.corrcoef(ranks[position], np.arange(times.size))[0, 1])


def fastest_rate(events: Events) -> float:
    """Return the upper bound on rates, in the internal unit. Without it, zeros would drive a rate to infinity."""
    if events.grid:
        return min(events.grid.in_unit(events.unit).fastest_rate(mean=1.0), _FASTEST_WITH_ZEROS)
    if not events.zeros:
        return 1e30  # as good as no bound
    return min(2 * events.unit / events.least, _FASTEST_WITH_ZEROS)  # a clock resolves about 2 jumps per tick


def band_means(times: Floats, count: int, rng: np.random.Generator, even: bool) -> Floats:
    """Split sorted durations into `count` bands of `even` or random sizes, and return their means, jittered by 5%."""
    shares = np.full(count, 1 / count) if even else rng.dirichlet(np.full(count, 2.0))  # 2 avoids tiny shares
    edges = np.append(0, np.cumsum(shares)) * times.size
    sums_below = np.interp(edges, np.arange(times.size + 1), np.append(0, np.cumsum(times)))
    means: Floats = np.diff(sums_below) / np.diff(edges)
    means = np.maximum(means, 1e-6 * times.mean() + 1e-12)  # a band of only zeros would give an infinite rate
    jittered: Floats = means * np.exp(0.05 * rng.standard_normal(count))  # EM never separates equal branches
    return jittered


def typical_times(events: Events) -> Floats:
    """Return the durations of a short trace in the internal unit, with rounded values spread over their cells."""
    columns, _ = events.read(0, events.size)
    times: Floats = columns[0] / np.float64(events.unit)
    if events.grid:
        return events.grid.in_unit(events.unit).spread(times, np.random.default_rng(0))
    return times


def states_before(loglik: float, after: Floats, records: Sequence[Any], initial: Floats) -> Floats:
    """Return the hidden state's distribution before each event, from that `after` each. Both are (event, state)."""
    if not loglik > -np.inf:
        raise ValueError("the data have likelihood zero under the model")
    before = np.roll(after, 1, axis=0)
    before[np.cumsum([0, *map(len, records)])[:-1]] = initial
    return before
