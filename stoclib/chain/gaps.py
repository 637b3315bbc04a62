"""What fitters of hidden chains need to know about their durations."""

import warnings
from typing import Any

import numpy as np

from .._arrays import Floats
from .events import Events


def check_fittable(events: Any, name: str = "x") -> None:
    """Refuse data that no process fits, and warn of zeros. `events` is `Events`, or has its summary."""
    if not events.size:
        raise ValueError(f"{name} is empty")
    if not events.largest:
        raise ValueError(f"every value of {name} is zero, so the likelihood is unbounded")
    if events.zeros:
        warnings.warn(
            f"{events.zeros} of {events.size} values of {name} are zero, as from a coarse clock: rates are "
            f"held to what its tick, {events.least:g}, can resolve",
            stacklevel=3,
        )


def fastest_rate(events: Any) -> float:
    """Return the bound on rates in the data's own unit: zeros alone would drive a rate to infinity."""
    return min(2 * events.unit / events.least, 1e12) if events.zeros else 1e30


def band_means(times: Floats, count: int, rng: np.random.Generator, even: bool) -> Floats:
    """Cut sorted durations into `count` bands, of `even` or random shares, and return their means."""
    shares = np.full(count, 1 / count) if even else rng.dirichlet(np.full(count, 2.0))
    edges = np.append(0, np.cumsum(shares)) * times.size
    area = np.interp(edges, np.arange(times.size + 1), np.append(0, np.cumsum(times)))
    means: Floats = np.maximum(np.diff(area) / np.diff(edges), 1e-6 * times.mean() + 1e-12)
    return means * np.exp(0.05 * rng.standard_normal(count))  # equal branches would never part


def sorted_times(events: Events) -> Floats:
    """Return the durations of a short trace or an excerpt, sorted, in the data's own unit."""
    return np.sort(events.read(0, events.size)[0][0] / np.float64(events.unit))
