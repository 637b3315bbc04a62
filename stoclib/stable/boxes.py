"""Polynomials for the standard log-density in all three of alpha, beta and y, the coordinate of `panels.py`.

The space is cut into boxes. On each, the log-density is interpolated at Chebyshev nodes, and a box whose series has not
converged is split along its worst axis. A box is built when it is first needed, and then kept. Its polynomial does not
depend on what was built before, so a sampler with the same seed repeats its draws.
"""

import math
import threading
from bisect import bisect_right
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from .._arrays import Floats
from ..numerics.scalars import chebyshev_to_powers
from ..runtime import Target, target
from . import panels
from .differences import on_shared_nodes
from .shape import SMALL_ALPHA

LOWEST_ALPHA = 0.3  # below it, the boxes of one stable law would take seconds to build
PARAMETER_TERMS = 12  # of the polynomials in alpha and in beta
_NODES = chebyshev.chebpts2(PARAMETER_TERMS)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, PARAMETER_TERMS - 1))
_TO_POWERS = chebyshev_to_powers(PARAMETER_TERMS).T

# The edges of the boxes before any is split.
_ALPHA_EDGES = (LOWEST_ALPHA, 0.4, 0.5, 0.62, SMALL_ALPHA, 0.9, 1.1, 1.35, 1.6, 1.8, 1.93, 2.0)
_BETA_EDGES = (-1.0, -0.93, -0.8, -0.55, -0.2, 0.2, 0.55, 0.8, 0.93, 1.0)
_POSITIVE_Y_EDGES = (0.5, 1, 1.5, 1.75, 2, 2.5, 3, 5, 8, 16, 32, 64)  # close where the body turns into the tail
_Y_EDGES = (*(-edge for edge in reversed(_POSITIVE_Y_EDGES)), 0, *_POSITIVE_Y_EDGES)
HIGHEST_Y = _Y_EDGES[-1]

_TOLERANCE = 1e-11  # on the last coefficients; the log-density's error is under a tenth of it
_SLOPE_TOLERANCE = 4e-11  # on the same, as a share of `_rise`; a derivative's error is up to 20 times it
_LAST_TWO = panels.TO_SERIES[:, -2:] * [0.2, 1.0]  # in y: the last alone may be small by chance
_NOISE = 1e-15  # of the quadrature, relative to the log-density
_LEAST_RISE = 1.5e-4  # relative to the log-density; with less, that noise would spoil the derivatives
_NARROWEST_PARAMETER = 3e-4
_NARROWEST_Y = 1 / 32
_END_SHARE = 0.3  # of an interval that reaches a bound, the share that still reaches it after a split
_GAIN_OF_A_SPLIT = 500  # the factor by which it lowers the last coefficients, roughly
_MOST_SPLITS = 5  # at once
_MOST_BOXES = 4096  # 75 MB of coefficients

_ALPHA, _BETA, _Y = range(3)


class Interval(NamedTuple):
    """The values of alpha or beta from `low` to `high`. The parameter's bounds are `lowest` and `highest`.

    A power tail's weight vanishes at alpha = 2 and at beta = ±1, so its logarithm is singular there. The polynomials
    are therefore in the logit, log((value - floor) / (ceiling - value)), with its two poles at the bounds. In an
    interval that reaches a bound the poles are moved away, and only the body of the density converges.
    """

    low: float
    high: float
    lowest: float
    highest: float

    @property
    def reaches_a_bound(self) -> bool:
        """Whether one end is a bound of the parameter."""
        return self.low == self.lowest or self.high == self.highest

    def holds(self, value: float) -> bool:
        """Return whether `value` is inside. An edge belongs to the interval above it, if there is one."""
        return self.low <= value < self.high or value == self.high == self.highest

    def logit_scale(self) -> tuple[float, float, float, float]:
        """Return the floor and the ceiling, and the centre and the radius of the interval in the logit."""
        floor = self.lowest - self.reaches_a_bound
        ceiling = self.highest + self.reaches_a_bound
        low, high = (math.log((end - floor) / (ceiling - end)) for end in (self.low, self.high))
        return floor, ceiling, (low + high) / 2, (high - low) / 2

    def at(self, t: Floats) -> Floats:
        """Return the values at the coordinates `t`, in [-1, 1]."""
        floor, ceiling, centre, radius = self.logit_scale()
        values: Floats = floor + (ceiling - floor) / (1 + np.exp(-centre - radius * t))
        return np.clip(values, self.low, self.high)

    @property
    def can_be_split(self) -> bool:
        """Whether its parts would be wide enough."""
        return self.high - self.low > _NARROWEST_PARAMETER / _END_SHARE

    def part_with(self, value: float, splits: int) -> "Interval":
        """Split the interval up to so many times, and return the part that holds `value`."""
        if not splits or not self.can_be_split:
            return self
        if self.high == self.highest:
            middle = self.high - _END_SHARE * (self.high - self.low)
        elif self.low == self.lowest:
            middle = self.low + _END_SHARE * (self.high - self.low)
        else:
            middle = float(self.at(np.zeros(1))[0])
        part = self._replace(high=middle) if value < middle else self._replace(low=middle)
        has_left_the_bound = self.reaches_a_bound and not part.reaches_a_bound  # and with it the singularity
        return part if has_left_the_bound else part.part_with(value, splits - 1)


class PatchBox(NamedTuple):
    """Intervals of alpha and beta, and the panel of y from `low` to `high`. That y is the one of `alpha_of_y`."""

    alphas: Interval
    betas: Interval
    alpha_of_y: float
    low: float
    high: float


class Splits(NamedTuple):
    """How often to split a box along each axis."""

    alpha: int
    beta: int
    y: int


# A box's coefficients of powers, (alpha, beta, y); or how it is split; or None if it is given up.
_Outcome = Floats | Splits | None
_outcomes: dict[tuple[Target, PatchBox], _Outcome] = {}
_lock = threading.Lock()


def alpha_of_y(alpha: float) -> float:
    """Return the alpha whose coordinate y is used throughout the boxes that hold `alpha`."""
    return _first_interval(_ALPHA_EDGES, alpha, 0.0, 2.0).low


def along_y(alpha: float, beta: float, lowest: float, highest: float) -> list[tuple[PatchBox, Floats | None]]:
    """Return the boxes that hold this stable law from the `lowest` y to the `highest`, with their coefficients."""
    alphas = _first_interval(_ALPHA_EDGES, alpha, 0.0, 2.0)
    betas = _first_interval(_BETA_EDGES, beta, -1.0, 1.0)
    parts = [PatchBox(alphas, betas, alphas.low, low, high) for low, high in pairwise(_Y_EDGES)]
    found = []
    while pending := [box for box in parts if lowest < box.high and box.low <= highest]:
        parts = []
        for box, outcome in zip(pending, _outcomes_of(pending), strict=True):
            if isinstance(outcome, Splits):
                parts += _split(box, outcome, alpha, beta)
            else:
                found.append((box, outcome))
    return sorted(found, key=lambda pair: pair[0].low)


def _first_interval(edges: tuple[float, ...], value: float, lowest: float, highest: float) -> Interval:
    above = bisect_right(edges, value, hi=len(edges) - 1)
    return Interval(edges[above - 1], edges[above], lowest, highest)


def _split(box: PatchBox, splits: Splits, alpha: float, beta: float) -> list[PatchBox]:
    """Return the parts of a box that hold this stable law."""
    alphas = box.alphas.part_with(alpha, splits.alpha)
    betas = box.betas.part_with(beta, splits.beta)
    edges = np.linspace(box.low, box.high, 2**splits.y + 1).tolist()
    return [PatchBox(alphas, betas, box.alpha_of_y, low, high) for low, high in pairwise(edges)]


def _outcomes_of(boxes: list[PatchBox]) -> list[_Outcome]:
    """Return each box's outcome. Those that are not yet known are built, and the oldest make room."""
    device = target()
    with _lock:
        missing = [box for box in boxes if (device, box) not in _outcomes]
        if missing:
            for box, values in zip(missing, _at_nodes(missing), strict=True):
                _outcomes[device, box] = _interpolate(box, values)
        outcomes = [_outcomes[device, box] for box in boxes]
        while len(_outcomes) > _MOST_BOXES:
            del _outcomes[next(iter(_outcomes))]
    return outcomes


def _at_nodes(boxes: list[PatchBox]) -> Floats:
    """Return the log-density at the nodes, (box, alpha, beta, y), of boxes that hold one stable law."""
    alphas = np.array([box.alphas.at(_NODES) for box in boxes])
    betas = np.array([box.betas.at(_NODES) for box in boxes])
    y = np.array([(box.low + box.high) / 2 + (box.high - box.low) / 2 * panels.NODES for box in boxes])
    w = panels.w_at(y, boxes[0].alpha_of_y)
    is_z = boxes[0].alpha_of_y < SMALL_ALPHA
    return on_shared_nodes(w[:, None, None, :], alphas[:, :, None, None], betas[:, None, :, None], is_z)


def _interpolate(box: PatchBox, values: Floats) -> _Outcome:
    """Return a box's outcome, given the log-density at its nodes, (alpha, beta, y)."""
    errors = _errors(box, values)
    if errors.max() <= 1:
        least_rise = _LEAST_RISE * np.abs(values).max(axis=(0, 1))
        if any(np.any(_rise(box, values, axis) < least_rise) for axis in (_ALPHA, _BETA)):
            return None
        series = _along_each_axis(values, _TO_SERIES, panels.TO_SERIES)
        return _along_each_axis(series, _TO_POWERS, panels.TO_POWERS)

    width_in_y = box.high - box.low
    alpha_error, beta_error, y_error = errors.max(axis=1)
    if box.alphas.reaches_a_bound or box.betas.reaches_a_bound:
        # A tail is singular at the bound. Make the box converge at its best y, and then cut that part from the rest.
        at_best_y = errors[:_Y, errors[:_Y].max(axis=0).argmin()]
        if at_best_y.max() > 1:
            alpha_error, beta_error, y_error = *at_best_y, 0.0
        elif width_in_y > 2 * _NARROWEST_Y:
            return Splits(0, 0, 1)
    if np.isinf(beta_error):  # the support ends here, which it does only at beta = ±1
        alpha_error = y_error = 0.0

    splits = Splits(
        _splits_for(alpha_error) if box.alphas.can_be_split else 0,
        _splits_for(beta_error) if box.betas.can_be_split else 0,
        int(y_error > 1 and width_in_y > _NARROWEST_Y),
    )
    is_hopeless = any(error > 1 and not count for error, count in zip((alpha_error, beta_error), splits, strict=False))
    return splits if any(splits) and not is_hopeless else None


def _splits_for(error: float) -> int:
    """Return how many splits should bring an error down to 1."""
    return math.ceil(min(math.log(max(error, 1.0), _GAIN_OF_A_SPLIT), _MOST_SPLITS))


def _errors(box: PatchBox, values: Floats) -> Floats:
    """Return the last Chebyshev coefficients along each axis, (axis, y), as multiples of what is allowed."""
    errors = np.empty((3, panels.TERMS))
    with np.errstate(invalid="ignore", over="ignore"):
        noise = _NOISE * np.abs(values).max(axis=(0, 1))
        for axis in _ALPHA, _BETA:
            allowed = np.minimum(_TOLERANCE, _SLOPE_TOLERANCE * _rise(box, values, axis)) + noise
            errors[axis] = np.abs(np.tensordot(_TO_SERIES[-1], values, axes=(0, axis))).max(axis=0) / allowed
        errors[_Y] = np.abs(values @ _LAST_TWO).max() / (_TOLERANCE + noise.min())
    return np.where(np.isnan(errors), np.inf, errors)


def _rise(box: PatchBox, values: Floats, axis: int) -> Floats:
    """Return how much the log-density changes along alpha or beta, at each y. A slope under 1 counts as 1."""
    interval = box.alphas if axis == _ALPHA else box.betas
    return np.asarray(np.maximum(interval.high - interval.low, np.ptp(values, axis=axis).min(axis=0)))


def _along_each_axis(values: Floats, for_parameters: Any, for_y: Any) -> Floats:
    """Apply one matrix along alpha and along beta, from the left, and another along y, from the right."""
    along_beta = for_parameters @ values @ for_y
    return np.tensordot(for_parameters, along_beta, axes=1)
