"""What fitters of hidden chains need to know about their durations."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._arrays import Floats
from ..fitting.messages import Message
from .events import Events

EXCERPT = 8000  # the events on which the starts are compared

_JUMPS_PER_TICK = 2  # the fastest rate that a clock's tick can resolve
_FASTEST_WITH_ZEROS = 1e12
_FASTEST = 1e30
_BAND_CONCENTRATION = 2.0  # of random shares: they differ, but none is tiny
_LEAST_RELATIVE_MEAN = 1e-6  # of a band, as one of only zeros would have an infinite rate
_LEAST_MEAN = 1e-12
_JITTER = 0.05  # equal branches would never part


def check_fittable(events: Events, name: str = "x") -> None:
    """Refuse data that no process fits."""
    if not events.size:
        raise ValueError(f"{name} is empty")
    if not events.largest:
        raise ValueError(f"every value of {name} is zero, so the likelihood is unbounded")


def zeros(events: Events, name: str = "x") -> list[Message]:
    """Return the warning for zeros that are taken as exact, if there are any."""
    if not events.zeros or events.grid:
        return []
    text = (
        f"{events.zeros} of {events.size} values of {name} are zero, as from a coarse clock: rates are held to what "
        f"its tick, {events.least:g}, can resolve"
    )
    return [Message("zeros", text)]


def fastest_rate(events: Events) -> float:
    """Return the bound on rates in the data's own unit: zeros alone would drive a rate to infinity."""
    if events.grid:
        return min(events.grid.in_unit(events.unit).fastest_rate(mean=1.0), _FASTEST_WITH_ZEROS)
    if not events.zeros:
        return _FASTEST
    return min(_JUMPS_PER_TICK * events.unit / events.least, _FASTEST_WITH_ZEROS)


def band_means(times: Floats, count: int, rng: np.random.Generator, even: bool) -> Floats:
    """Cut sorted durations into `count` bands, of `even` or random shares, and return their means."""
    shares = np.full(count, 1 / count) if even else rng.dirichlet(np.full(count, _BAND_CONCENTRATION))
    edges = np.append(0, np.cumsum(shares)) * times.size
    sums_below = np.interp(edges, np.arange(times.size + 1), np.append(0, np.cumsum(times)))
    means: Floats = np.diff(sums_below) / np.diff(edges)
    means = np.maximum(means, _LEAST_RELATIVE_MEAN * times.mean() + _LEAST_MEAN)
    jittered: Floats = means * np.exp(_JITTER * rng.standard_normal(count))
    return jittered


def typical_times(events: Events) -> Floats:
    """Return the durations of a short trace or an excerpt in the data's own unit. Rounded ones are spread out."""
    columns, _ = events.read(0, events.size)
    times: Floats = columns[0] / np.float64(events.unit)
    if events.grid:
        return events.grid.in_unit(events.unit).spread(times, np.random.default_rng(0))
    return times


def states_before(loglik: float, after: Floats, records: Sequence[Any], initial: Floats) -> Floats:
    """Return the hidden state's distribution before each event, given those after each. Both are (event, state)."""
    if not loglik > -np.inf:
        raise ValueError("the data have likelihood zero under the model")
    before = np.roll(after, 1, axis=0)
    before[np.cumsum([0, *map(len, records)])[:-1]] = initial
    return before
