"""Find the grid that values lie on, judge whether it matters, and guess how they were rounded.

Every test looks at a sample of bounded size.
"""

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ... import _arrays as arrays
from ..._arrays import Floats
from .grid import ROUNDINGS, Grid

SAMPLE = 8192  # the number of values that the tests look at
JITTER = 0.005  # steps; a real clock's ticks are not quite even

_NOISE = 1e-9  # steps; a smaller deviation is floating-point error
_FEW_CELLS = 3  # this many cells, or fewer, are weak evidence
_LEVEL_RATIO = 1 / (4 * JITTER)  # a difference this much larger than the next smaller one may be the step
_FARTHEST = 1e9  # steps; beyond, a float cannot show whether a value is on the grid
_EXACT_GRID = 1e-6  # steps; if nearly all values are this near the grid, the others are strays and not jitter
_STRAY_SHARE = 0.01  # of the values may lie off the grid, as when a few were typed in or imputed
_STRAY_SHARE_OF_OTHERS = 0.1  # and this share at most of the values other than the most frequent one
_FEWEST_WITH_A_STRAY = 30  # values, not counting the most frequent one

_WIDE_CELL = 0.08  # of the interquartile range; the fullest cell then has 4% of the values
_FULL_CELL = 0.08  # of the values, as at the sharp peak of a heavy-tailed distribution
_NARROWEST_FULL_CELL = 0.001  # interquartile ranges
_MIN_CROWDED_COUNT = 10  # the fewest values that make a cell crowded

_ODDS_FACTORS = np.exp(np.linspace(-0.5, 0.5, 1001))  # times the odds of the geometric ratio of cells 1, 2, ...
_MIN_LOGLIK_GAIN = 4.0  # by which another rounding must beat "clock"
_GOOD_FIT = 3.0  # standard deviations of Pearson's statistic
_MIN_EXPECTED = 5  # values per cell of that statistic


class Request(NamedTuple):
    """The arguments `resolution` and `rounding`, checked. None stands for "auto"."""

    step: float | None
    rounding: str | None

    @classmethod
    def of(cls, resolution: Any, rounding: Any, as_given: bool = False) -> "Request":
        """Check the two arguments. `as_given` turns off the search for a grid."""
        if rounding is not None:  # a fit of exact values reports None
            arrays.one_of(rounding, "rounding", ("auto", *ROUNDINGS))
        rounding = None if rounding == "auto" else rounding
        if isinstance(resolution, str) and resolution == "auto":
            return cls(0.0 if as_given else None, rounding)
        if isinstance(resolution, np.timedelta64) or hasattr(resolution, "total_seconds"):
            resolution = float(arrays.floats(resolution, "resolution", 0))
        if isinstance(resolution, bool) or not (isinstance(resolution, Real) and 0 <= float(resolution) < math.inf):
            raise ValueError(f"resolution must be 'auto', 0 for exact values, or a positive step, not {resolution!r}")
        return cls(float(resolution), rounding)


EXACT = Request(0.0, None)


class ValueCounts(NamedTuple):
    """The distinct values of a sample, ascending, and how often each occurs."""

    values: Floats
    counts: Floats

    @classmethod
    def of(cls, records: Sequence[NDArray[Any]], weights: Floats | None = None) -> "ValueCounts":
        """Count a sample from all parts of the records. `weights` require a single record."""
        total = sum(record.size for record in records)
        stride = max(total // SAMPLE, 1)
        indices = [_sampled(record.size, stride) for record in records]
        sample = np.concatenate([[], *(record[chosen] for record, chosen in zip(records, indices, strict=True))])
        if weights is None:
            values, counts = np.unique(sample, return_counts=True)
            return cls(values, counts.astype(float))
        values, position = np.unique(sample, return_inverse=True)
        return cls(values, np.bincount(position, weights[indices[0]], values.size).astype(float))

    @property
    def size(self) -> float:
        """The number of values, counting repeats."""
        return float(self.counts.sum())

    @property
    def mean(self) -> float:
        """The mean of the values."""
        return float(self.values @ self.counts) / self.size

    def where(self, is_kept: Any) -> "ValueCounts":
        """Return the distinct values that a mask selects, with their counts."""
        return ValueCounts(self.values[is_kept], self.counts[is_kept])

    def quantiles(self, levels: Any) -> Floats:
        """Return the smallest values at which the empirical distribution function reaches `levels`."""
        indices = np.searchsorted(np.cumsum(self.counts), np.multiply(levels, self.size))
        return np.asarray(self.values[np.minimum(indices, self.values.size - 1)])

    def shares_beyond(self, points: Floats) -> Floats:
        """Return the fraction of the values that exceed each point."""
        at_or_below = np.append(0.0, np.cumsum(self.counts))[np.searchsorted(self.values, points, side="right")]
        return np.asarray(np.maximum(1 - at_or_below / self.size, 0.0))

    def in_cell(self, number: int, step: float) -> float:
        """Return how many values round to `number` times `step`."""
        return float(self.counts[np.abs(self.values / step - number) < 0.5].sum())


def grid_of_times(request: Request, value_counts: ValueCounts, has_zeros: bool, name: str) -> Grid | None:
    """Return the grid to use for non-negative values, or None to take them as exact."""
    step = request.step
    if step is None:
        step = step_of(value_counts)
        if step and not (request.rounding or matters_for_times(value_counts, step)):
            return None
    if not step:
        return None
    rounding = request.rounding or _rounding_of_times(value_counts, step, has_zeros)
    if rounding == "up" and has_zeros:
        raise ValueError(f"{name} has zeros, which rounding='up' cannot give: choose 'down', 'nearest' or 'clock'")
    return Grid(step, rounding, was_found=request.step is None)


def grid_of_reals(request: Request, value_counts: ValueCounts) -> Grid | None:
    """Return the grid to use for values of any sign, or None to take them as exact.

    Rounding down or up only shifts such values, so the data cannot reveal the rounding.
    """
    step = request.step
    if step is None:
        step = step_of(value_counts)
        if step and not (request.rounding or _is_wide(value_counts, step)):
            return None
    if not step:
        return None
    return Grid(step, request.rounding or "nearest", was_found=request.step is None)


def _sampled(size: int, stride: int) -> Any:
    """Return one index in each stride, chosen at random so as not to alias a period of the data."""
    if stride == 1:
        return slice(None)
    firsts = np.arange(0, size - stride + 1, stride)
    return firsts + np.random.default_rng(0).integers(stride, size=firsts.size)


# ---- The step


def step_of(value_counts: ValueCounts) -> float | None:
    """Return the largest step that puts all values, or all but a few strays, near grid points.

    A stray would hide the grid, or suggest a finer one. So the step is first sought among the repeated values.
    """
    values, counts = value_counts
    allowed = _allowed_strays(counts)
    for most_repeats in sorted({allowed, min(allowed, 3), min(allowed, 1)} - {0}, reverse=True):  # of one stray
        step = step_of_all(value_counts.where(counts > most_repeats))
        if step is None:
            continue
        errors = grid_errors(values - values[counts.argmax()], step)
        is_stray = errors > _EXACT_GRID
        if counts[is_stray].sum() > allowed:  # the clock may be uneven
            is_stray = errors > JITTER
            if counts[(values != 0) & (np.abs(values) < step / 2)].sum() > allowed:
                break  # it also times the events within one tick, so it is finer than the step
        if not is_stray.any():
            break
        if counts[is_stray].sum() <= allowed and (step := step_of_all(value_counts.where(~is_stray))):
            return step
    return step_of_all(value_counts)


def _allowed_strays(counts: Floats) -> int:
    """Return how many values may lie off a grid. The most frequent value is on any grid, so it is no evidence."""
    others = counts.sum() - counts.max(initial=0.0)
    if others < _FEWEST_WITH_A_STRAY:
        return 0
    allowed: float = min(_STRAY_SHARE * counts.sum(), _STRAY_SHARE_OF_OTHERS * others)
    return math.ceil(allowed)


def step_of_all(value_counts: ValueCounts) -> float | None:
    """Return the largest step that puts all values near grid points, with the most frequent value as the origin.

    The evidence for a grid is that there are ties, and that every value is near a multiple of the step.
    """
    values, counts = value_counts
    if values.size < 2 or not np.array_equal(counts, np.rint(counts)) or not np.isfinite(values).all():
        return None
    differences = np.sort(np.diff(values))
    is_level = np.append(True, differences[1:] > _LEVEL_RATIO * differences[:-1])
    for guess in differences[is_level][::-1].tolist():
        cells = 1 + int(np.count_nonzero(differences > guess / 2))
        if value_counts.size - cells < max(12, 0.1 * value_counts.size):  # too few ties
            break
        step = _refined(values - values[counts.argmax()], guess)
        if step and _is_convincing(value_counts, step, cells):
            return _shortest_decimal(values - values[counts.argmax()], step)
    return None


def _refined(distances: Floats, step: float) -> float | None:
    """Refine a step by least squares, over a growing range of distances. Returns None if one is off the grid."""
    reach = 1.0
    farthest = min(float(np.abs(distances).max()) / step, _FARTHEST)
    while reach <= farthest + JITTER:
        reach *= 8
        near = distances[np.abs(distances) <= min(reach, _FARTHEST) * step]
        numbers = np.rint(near / step)
        if numbers.any():
            step = float(numbers @ near / (numbers @ numbers))
        if _largest_grid_error(near, step) > JITTER:
            return None
    is_checked = np.abs(distances) <= _FARTHEST * step
    return step if reach > 1 and 2 * is_checked.sum() > distances.size else None


def _largest_grid_error(distances: Floats, step: float) -> float:
    return float(grid_errors(distances, step).max())


def grid_errors(distances: Floats, step: float) -> Floats:
    """Return how far each distance is from a multiple of the step, in steps; 0 if it is too large to tell."""
    steps = np.where(np.abs(distances) <= _FARTHEST * step, distances, 0.0) / step
    return np.asarray(np.abs(steps - np.rint(steps)))


def _is_convincing(value_counts: ValueCounts, step: float, cells: int) -> bool:
    """Return whether the grid is more than a coincidence.

    Any two values lie on some grid, and so does any sample with one far outlier.
    """
    values, counts = value_counts
    if cells == 2 and not (values == 0).any():
        return False
    if cells == values.size:
        return True
    # Some cells hold several distinct values. Decide whether that is jitter, or the real spread of the data.
    cell_of = np.cumsum(np.append(0, np.diff(values) > step / 2))
    fullest = np.bincount(cell_of, counts).argmax()
    in_fullest = values[cell_of == fullest]
    if np.abs(in_fullest).min() < step / 2:  # equal time stamps differ by exactly zero, and noise is far below a step
        return in_fullest.size == 1 or (cells > _FEW_CELLS and np.ptp(in_fullest) < _NOISE * step)
    return bool(cells > _FEW_CELLS or (values == 0).any())


def _shortest_decimal(distances: Floats, step: float) -> float:
    """Return the step with the fewest significant digits that fits the distances equally well."""
    allowed = 2 * _largest_grid_error(distances, step) + np.finfo(float).eps ** 0.5
    for digits in range(1, 18):  # 17 digits identify any float
        rounded = float(f"{step:.{digits}g}")
        if abs(rounded / step - 1) < JITTER and _largest_grid_error(distances, rounded) <= allowed:
            return rounded
    return step


# ---- Whether the grid matters


def matters_for_times(value_counts: ValueCounts, step: float) -> bool:
    """Return whether a fit to non-negative values would change if it took them as exact."""
    return _is_wide(value_counts, step) or _crowds_near_zero(value_counts, step)


def _is_wide(value_counts: ValueCounts, step: float) -> bool:
    """Return whether the cells are wide compared with the spread of the values, so that the grid matters."""
    lower_quartile, upper_quartile = value_counts.quantiles([1 / 4, 3 / 4])
    spread = upper_quartile - lower_quartile
    has_a_full_cell = value_counts.counts.max() > max(_MIN_CROWDED_COUNT, _FULL_CELL * value_counts.size)
    return bool(step > (_NARROWEST_FULL_CELL if has_a_full_cell else _WIDE_CELL) * spread)


def _crowds_near_zero(value_counts: ValueCounts, step: float) -> bool:
    """Return whether so many times fall in the first two cells that the grid matters."""
    zeros = value_counts.in_cell(0, step)
    if zeros > 0.005 * value_counts.size:
        return True
    return zeros + value_counts.in_cell(1, step) >= _MIN_CROWDED_COUNT and step > 0.005 * value_counts.mean


# ---- The rounding


def _rounding_of_times(value_counts: ValueCounts, step: float, has_zeros: bool) -> str:
    """Guess how non-negative values were rounded. Values off the multiples of the step are class midpoints.

    Without zeros, rounding to the nearest is ruled out if it should have produced some. Their expected number is
    extrapolated from cells 1 and 2, and divided by 8: zero has half a cell, and the density may fall towards it.
    """
    is_off = grid_errors(value_counts.values, step) > 2 * JITTER
    if not value_counts.size or value_counts.counts[is_off].sum() > _allowed_strays(value_counts.counts):
        return "nearest"
    value_counts = value_counts.where(~is_off)
    if not has_zeros:
        expected_zeros = value_counts.in_cell(1, step) ** 2 / max(value_counts.in_cell(2, step), 1) / 8
        return "up" if expected_zeros > 3 else "nearest"
    return _rounding_with_zeros(np.rint(value_counts.values / step), value_counts.counts)


def _rounding_with_zeros(numbers: Floats, counts: Floats) -> str:
    """Guess the rounding of times that include zeros.

    "clock" preserves the mean, so it is the safe guess. Another rounding is chosen only if it makes the data clearly
    exponential. Rounded exponential times are geometric from cell 1 on, and the roundings differ only in the
    probability of 0.
    """
    zeros = counts[numbers == 0].sum()
    others = counts.sum() - zeros
    excess = numbers @ counts - others  # the steps beyond the first
    if not excess:
        return "clock"
    ratio = excess / (excess + others)
    ratios = 1 / (1 + (1 / ratio - 1) * _ODDS_FACTORS)
    nonzero_probabilities = {"clock": (1 - ratios) / -np.log(ratios), "nearest": np.sqrt(ratios), "down": ratios}
    nonzero_loglik = others * np.log1p(-ratios) + excess * np.log(ratios)
    logliks = {
        rounding: np.max(nonzero_loglik + zeros * np.log1p(-probabilities) + others * np.log(probabilities))
        for rounding, probabilities in nonzero_probabilities.items()
    }
    best = max(logliks, key=logliks.__getitem__)
    zero_split_loglik = zeros * np.log(max(zeros, 1) / counts.sum()) + others * np.log(others / counts.sum())
    unconstrained = nonzero_loglik.max() + zero_split_loglik
    fits_well = unconstrained - logliks[best] < _GOOD_FIT**2 / 2 and _is_geometric(numbers, counts, ratio)
    return best if fits_well and logliks[best] > logliks["clock"] + _MIN_LOGLIK_GAIN else "clock"


def _is_geometric(numbers: Floats, counts: Floats, ratio: float) -> bool:
    """Return whether cells 1, 2, ... pass Pearson's test for a geometric distribution, with rare cells pooled."""
    total = counts[numbers > 0].sum()
    cells = int(np.clip(np.log(_MIN_EXPECTED / (total * (1 - ratio))) / np.log(ratio), 0, SAMPLE)) + 1
    expected = total * np.append((1 - ratio) * ratio ** np.arange(cells), ratio**cells)
    seen = np.bincount(np.minimum(numbers, cells + 1).astype(int), counts, cells + 2)[1:]
    return bool(((seen - expected) ** 2 / expected).sum() < cells + _GOOD_FIT * np.sqrt(2 * cells))
