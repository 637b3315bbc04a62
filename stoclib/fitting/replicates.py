"""What the families share in making replicates of their data, and in refitting them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._arrays import Floats, Ints
from .options import Options
from .rounding.grid import Grid

REVIVED = 0.01  # of a distribution, or of a state's rate, that a refit's start spreads over what EM has all but killed

FEW_EVENTS = 20  # with more, ordinary replicates give nearly the exact interval

_MANY_RECORDS = 20  # that are resampled whole


def refit_options(start: Any) -> Options:
    """Return the options of a refit. An interval needs fewer digits than a fit."""
    return Options(start=start, tol=1e-8)


def is_in_some_order(values: Floats) -> bool:
    """Return whether independent values may still have the order in which they were observed: they are not sorted."""
    steps = np.diff(values)
    return bool((steps < 0).any() and (steps > 0).any())


def pair(data: Any, names: str) -> Sequence[Any]:
    """Refuse data that are not the two arguments of a fitter."""
    if not isinstance(data, tuple | list) or len(data) != 2:
        raise ValueError(f"data must be the pair {names}")
    return data


def in_blocks(size: int, block: int, rng: np.random.Generator) -> Ints:
    """Return `size` indices, in runs of `block` that begin anywhere and wrap around the end (Politis and Romano)."""
    firsts = rng.integers(size, size=-(-size // block))
    return np.asarray((firsts[:, None] + np.arange(block)).ravel()[:size] % size)


def whole_records(records: Sequence[Any], rng: np.random.Generator) -> Ints | None:
    """Draw the indices of independent records, or return None if there are too few short ones to resample whole."""
    lengths = np.array([len(record) for record in records])
    if lengths.size < _MANY_RECORDS or lengths.max() * _MANY_RECORDS >= 2 * lengths.sum():
        return None
    return rng.integers(lengths.size, size=lengths.size)


def cut_like(records: Sequence[Any], values: Any) -> list[Any]:
    """Cut values into records as long as the given ones. The last is shorter if the values run out."""
    ends = np.cumsum([len(record) for record in records])
    return np.split(values, ends[ends < len(values)])


def rounded(values: Floats, grid: Grid | None, rng: np.random.Generator, like: Floats) -> Floats:
    """Return values as they are recorded on the grid of the values in `like`. A clock runs along the last axis."""
    if grid is None:
        return values
    origin = _origin(like, grid)
    steps = (values - origin) / grid.step
    if grid.rounding == "clock":
        stamps = np.floor(rng.random((*values.shape[:-1], 1)) + np.cumsum(steps, axis=-1))
        steps = np.diff(stamps, prepend=0.0, axis=-1)
    elif grid.rounding == "up":
        steps = np.ceil(steps)
    else:
        steps = np.floor(steps + grid.below / grid.step)
    return np.asarray(origin + steps * grid.step)


def _origin(values: Floats, grid: Grid) -> float:
    """Return the least point of the values' grid that is not negative. The middles of classes lie off the multiples."""
    if grid.rounding == "clock" or not values.size:
        return 0.0
    shares = np.sort(values[:101] / grid.step % 1)
    share = float(shares[shares.size // 2])  # the median, as a few values may be off the grid
    return share * grid.step if 0.02 < share < 0.98 else 0.0
