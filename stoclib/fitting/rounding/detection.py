"""Find the grid that values lie on, judge whether it matters, and guess how they were rounded.

All of it looks at a sample of bounded size.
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

SAMPLE = 8192  # values

# Evidence of a grid: ties, and every value near a multiple of the step.
_FEWEST_TIES = 12
_LEAST_SHARE_OF_TIES = 0.1
_JITTER = 0.005  # steps; a real clock's ticks are not quite even
_NOISE = 1e-9  # steps; less than this is from arithmetic on the values
_FEW_CELLS = 3
_LEVEL_RATIO = 1 / (4 * _JITTER)  # a difference this much larger than the next smaller one may be the step
_REACH_GROWTH = 8  # the step is refined on ever farther values
_FARTHEST = 1e9  # steps; beyond, a float cannot show whether a value is on the grid
_DIGITS = range(1, 18)

# It matters if the cells are wide beside the spread, or if times crowd into the first ones.
_WIDE_CELL = 0.08  # of the interquartile range; the fullest cell then has 4% of the values
_FULL_CELL = 0.08  # of the values, as at the sharp peak of a heavy-tailed law
_NARROWEST_FULL_CELL = 0.001  # interquartile ranges
_FIRST_CELL_BESIDE_THE_MEAN = 0.005
_LEAST_SHARE_OF_ZEROS = 0.005
_CROWD = 10  # values

# Without zeros, rounding to the nearest is ruled out if it should have made some.
_ZEROS_PER_EXTRAPOLATED_ONE = 1 / 8  # half a cell, and the density may fall towards zero
_MISSED_ZEROS = 3
_ODDS_TRIED = np.exp(np.linspace(-0.5, 0.5, 1001))  # around those of the ratio that the cells from 1 on have
_CLEARLY_LIKELIER = 4.0  # in log-likelihood
_GOOD_FIT = 3.0  # standard deviations of Pearson's statistic
_LEAST_EXPECTED = 5  # values in a cell of that statistic


class Request(NamedTuple):
    """The arguments `resolution` and `rounding`, checked. None stands for "auto"."""

    step: float | None
    rounding: str | None

    @classmethod
    def of(cls, resolution: Any, rounding: Any, as_given: bool = False) -> "Request":
        """`as_given` turns the search for a grid off."""
        if rounding is not None:  # which is what a fit of exact values has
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


class Tally(NamedTuple):
    """The distinct values of a sample, ascending, and how often each occurs."""

    values: Floats
    counts: Floats

    @classmethod
    def of(cls, records: Sequence[NDArray[Any]], weights: Floats | None = None) -> "Tally":
        """Take a sample from all over the records. `weights` go with a single one."""
        total = sum(record.size for record in records)
        stride = max(total // SAMPLE, 1)
        places = [_sampled(record.size, stride) for record in records]
        sample = np.concatenate([[], *(record[own] for record, own in zip(records, places, strict=True))])
        if weights is None:
            values, counts = np.unique(sample, return_counts=True)
            return cls(values, counts.astype(float))
        values, position = np.unique(sample, return_inverse=True)
        return cls(values, np.bincount(position, weights[places[0]], values.size).astype(float))

    @property
    def size(self) -> float:
        """The values, counted with their repeats."""
        return float(self.counts.sum())

    @property
    def mean(self) -> float:
        """Their mean."""
        return float(self.values @ self.counts) / self.size

    def quantiles(self, levels: Any) -> Floats:
        """Return the least values that have these shares at or below them."""
        places = np.searchsorted(np.cumsum(self.counts), np.multiply(levels, self.size))
        return np.asarray(self.values[np.minimum(places, self.values.size - 1)])

    def shares_beyond(self, points: Floats) -> Floats:
        """Return the share of the values that exceed each point."""
        at_or_below = np.append(0.0, np.cumsum(self.counts))[np.searchsorted(self.values, points, side="right")]
        return np.asarray(np.maximum(1 - at_or_below / self.size, 0.0))

    def in_cell(self, number: int, step: float) -> float:
        """Return how many values are nearest to that multiple of the step."""
        return float(self.counts[np.abs(self.values / step - number) < 0.5].sum())


def grid_of_times(request: Request, tally: Tally, has_zeros: bool, name: str) -> Grid | None:
    """Return the grid to use for non-negative values, or None to take them as exact."""
    step = request.step
    if step is None:
        step = step_of(tally)
        if step and not (request.rounding or _is_wide(tally, step) or _crowds_near_zero(tally, step)):
            return None
    if not step:
        return None
    rounding = request.rounding or _rounding_of_times(tally, step, has_zeros)
    if rounding == "up" and has_zeros:
        raise ValueError(f"{name} has zeros, which rounding='up' cannot give: choose 'down', 'nearest' or 'clock'")
    return Grid(step, rounding, was_found=request.step is None)


def grid_of_reals(request: Request, tally: Tally) -> Grid | None:
    """Return the same for values of any sign. Rounding down or up only shifts those, so nothing can tell."""
    step = request.step
    if step is None:
        step = step_of(tally)
        if step and not (request.rounding or _is_wide(tally, step)):
            return None
    if not step:
        return None
    return Grid(step, request.rounding or "nearest", was_found=request.step is None)


def _sampled(size: int, stride: int) -> Any:
    """One place in each stride, at random so that no period of the data is met."""
    if stride == 1:
        return slice(None)
    firsts = np.arange(0, size - stride + 1, stride)
    return firsts + np.random.default_rng(0).integers(stride, size=firsts.size)


# ---- The step


def step_of(tally: Tally) -> float | None:
    """Return the largest step that has all values near its multiples, counted from the most frequent one."""
    values, counts = tally
    if values.size < 2 or not np.array_equal(counts, np.rint(counts)) or not np.isfinite(values).all():
        return None
    differences = np.sort(np.diff(values))
    is_level = np.append(True, differences[1:] > _LEVEL_RATIO * differences[:-1])
    for guess in differences[is_level][::-1].tolist():
        cells = 1 + int(np.count_nonzero(differences > guess / 2))
        if tally.size - cells < max(_FEWEST_TIES, _LEAST_SHARE_OF_TIES * tally.size):
            break
        step = _refined(values - values[counts.argmax()], guess)
        if step and _is_convincing(tally, step, cells):
            return _tidied(values - values[counts.argmax()], step)
    return None


def _refined(distances: Floats, step: float) -> float | None:
    """Improve a guess by least squares, on ever more of the distances; None if one is off the grid."""
    reach = 1.0
    farthest = min(float(np.abs(distances).max()) / step, _FARTHEST)
    while reach <= farthest + _JITTER:
        reach *= _REACH_GROWTH
        near = distances[np.abs(distances) <= min(reach, _FARTHEST) * step]
        numbers = np.rint(near / step)
        if numbers.any():
            step = float(numbers @ near / (numbers @ numbers))
        if _worst_miss(near, step) > _JITTER:
            return None
    is_checked = np.abs(distances) <= _FARTHEST * step
    return step if reach > 1 and 2 * is_checked.sum() > distances.size else None


def _worst_miss(distances: Floats, step: float) -> float:
    steps = distances[np.abs(distances) <= _FARTHEST * step] / step
    return float(np.abs(steps - np.rint(steps)).max())


def _is_convincing(tally: Tally, step: float, cells: int) -> bool:
    """Any two values are on some grid, and so is any sample beside one far outlier."""
    values, counts = tally
    if cells == 2 and not (values == 0).any():
        return False
    if cells == values.size:
        return True
    # Some cells hold several values. That is jitter, and not the data's real spread, if they hold few each.
    cell_of = np.cumsum(np.append(0, np.diff(values) > step / 2))
    fullest = np.bincount(cell_of, counts).argmax()
    in_fullest = values[cell_of == fullest]
    if np.abs(in_fullest).min() < step / 2:  # equal time stamps differ by exactly zero, and noise is far below a step
        return in_fullest.size == 1 or (cells > _FEW_CELLS and np.ptp(in_fullest) < _NOISE * step)
    return bool(cells > _FEW_CELLS or (values == 0).any())


def _tidied(distances: Floats, step: float) -> float:
    """The step with the fewest digits that is as good."""
    allowed = 2 * _worst_miss(distances, step) + np.finfo(float).eps ** 0.5
    for digits in _DIGITS:
        tidy = float(f"{step:.{digits}g}")
        if abs(tidy / step - 1) < _JITTER and _worst_miss(distances, tidy) <= allowed:
            return tidy
    return step


# ---- Whether it matters


def _is_wide(tally: Tally, step: float) -> bool:
    lower_quartile, upper_quartile = tally.quantiles([1 / 4, 3 / 4])
    spread = upper_quartile - lower_quartile
    has_a_full_cell = tally.counts.max() > max(_CROWD, _FULL_CELL * tally.size)
    return bool(step > (_NARROWEST_FULL_CELL if has_a_full_cell else _WIDE_CELL) * spread)


def _crowds_near_zero(tally: Tally, step: float) -> bool:
    zeros = tally.in_cell(0, step)
    if zeros > _LEAST_SHARE_OF_ZEROS * tally.size:
        return True
    return zeros + tally.in_cell(1, step) >= _CROWD and step > _FIRST_CELL_BESIDE_THE_MEAN * tally.mean


# ---- The rounding


def _rounding_of_times(tally: Tally, step: float, has_zeros: bool) -> str:
    if not tally.size or _worst_miss(tally.values, step) > 2 * _JITTER:  # not multiples, so middles of classes
        return "nearest"
    if not has_zeros:
        expected_zeros = _ZEROS_PER_EXTRAPOLATED_ONE * tally.in_cell(1, step) ** 2 / max(tally.in_cell(2, step), 1)
        return "up" if expected_zeros > _MISSED_ZEROS else "nearest"
    return _rounding_with_zeros(np.rint(tally.values / step), tally.counts)


def _rounding_with_zeros(numbers: Floats, counts: Floats) -> str:
    """A clock keeps the mean, so it is the safe guess. Another wins only if it makes the data plainly exponential.

    Rounded exponential times are geometric from 1 on, with one ratio, and the roundings differ in the chance of 0.
    """
    zeros = counts[numbers == 0].sum()
    others = counts.sum() - zeros
    excess = numbers @ counts - others  # the steps beyond the first
    if not excess:
        return "clock"
    ratio = excess / (excess + others)
    ratios = 1 / (1 + (1 / ratio - 1) * _ODDS_TRIED)
    chances_above_zero = {"clock": (1 - ratios) / -np.log(ratios), "nearest": np.sqrt(ratios), "down": ratios}
    of_others = others * np.log1p(-ratios) + excess * np.log(ratios)
    logliks = {
        rounding: np.max(of_others + zeros * np.log1p(-chances) + others * np.log(chances))
        for rounding, chances in chances_above_zero.items()
    }
    best = max(logliks, key=logliks.__getitem__)
    of_zero_or_not = zeros * np.log(max(zeros, 1) / counts.sum()) + others * np.log(others / counts.sum())
    unconstrained = of_others.max() + of_zero_or_not
    is_right = unconstrained - logliks[best] < _GOOD_FIT**2 / 2 and _is_geometric(numbers, counts, ratio)
    return best if is_right and logliks[best] > logliks["clock"] + _CLEARLY_LIKELIER else "clock"


def _is_geometric(numbers: Floats, counts: Floats, ratio: float) -> bool:
    """Pearson's test of the cells from 1 on, with the rare ones as one."""
    total = counts[numbers > 0].sum()
    cells = int(np.clip(np.log(_LEAST_EXPECTED / (total * (1 - ratio))) / np.log(ratio), 0, SAMPLE)) + 1
    expected = total * np.append((1 - ratio) * ratio ** np.arange(cells), ratio**cells)
    seen = np.bincount(np.minimum(numbers, cells + 1).astype(int), counts, cells + 2)[1:]
    return bool(((seen - expected) ** 2 / expected).sum() < cells + _GOOD_FIT * np.sqrt(2 * cells))
