"""The standard log-density and its derivatives, for a sampler that asks for a new alpha and beta at every step.

A patch is the row of boxes (`boxes.py`) that covers the points of one call. It serves every alpha and beta that all its
boxes hold. Putting those two into the boxes' polynomials leaves a polynomial in y for each panel.

This runs on the host: for a few thousand points it takes less time than one launch.
"""

from collections import deque
from functools import cache

import numpy as np

from .._arrays import Floats
from ..runtime import Target, target
from . import boxes, panels
from .boxes import HIGHEST_Y, PARAMETER_TERMS, Interval
from .panels import TERMS

# The derivatives up to each order, as the number of times that they are taken with respect to (w, alpha, beta).
DERIVATIVES = (
    *[(0, 0, 0)],
    *[(1, 0, 0), (0, 1, 0), (0, 0, 1)],
    *[(2, 0, 0), (1, 1, 0), (1, 0, 1), (0, 2, 0), (0, 1, 1), (0, 0, 2)],
)
COUNTS = (1, 4, 10)  # of the derivatives up to each order
_BY_W, _BY_ALPHA, _BY_BETA = np.transpose(DERIVATIVES)

_RECENT_PATCHES = 16  # enough for several chains
_POINTS_AT_ONCE = 2048  # their coefficients stay in the cache
_SLOPE = np.diag(np.arange(1.0, TERMS), -1)  # coefficients @ _SLOPE are those of a polynomial's derivative
_POWERS_SLOPE = np.diag(np.arange(1.0, PARAMETER_TERMS), 1)  # powers @ _POWERS_SLOPE are the powers' derivatives


class Patch:
    """The boxes that hold `alpha` and `beta`, from the `lowest` y to the `highest`."""

    def __init__(self, alpha: float, beta: float, lowest: float, highest: float) -> None:
        row, coefficients = zip(*boxes.along_y(alpha, beta, lowest, highest), strict=True)
        self._low = row[0].low
        self._high = row[-1].high
        self._alphas = _intersection([box.alphas for box in row])
        self._betas = _intersection([box.betas for box in row])
        low, high = np.array([(box.low, box.high) for box in row], float).T
        self._inner_edges = low[1:]
        self._centres = (low + high) / 2
        self._per_radius = 2 / (high - low)
        given_up = np.full((PARAMETER_TERMS, PARAMETER_TERMS, TERMS), np.nan)
        stacked = np.stack([given_up if each is None else each for each in coefficients])
        self._coefficients = stacked.reshape(len(row), PARAMETER_TERMS, -1)  # (panel, alpha, beta and y)
        scales = np.array([[box.alphas.logit_scale(), box.betas.logit_scale()] for box in row])
        self._floor, self._ceiling, self._centre, self._radius = np.moveaxis(scales, -1, 0).copy()  # (panel, 2)

    def holds(self, alpha: float, beta: float, lowest: float, highest: float) -> bool:
        """Return whether the patch serves this stable law, from the `lowest` y to the `highest`."""
        return self._low <= lowest and highest < self._high and self._alphas.holds(alpha) and self._betas.holds(beta)

    def polynomials(self, alpha: float, beta: float, order: int) -> Floats:
        """Return each panel's polynomials, (panel, derivative, term), with derivatives in y in place of w."""
        powers = self._powers(np.array([alpha, beta]), order)
        in_beta = (powers[:, 0] @ self._coefficients).reshape(-1, order + 1, PARAMETER_TERMS, TERMS)
        in_y = powers[:, 1, None] @ in_beta  # (panel, order in alpha, order in beta, term)
        count = COUNTS[order]
        polynomials: Floats = in_y[:, _BY_ALPHA[:count], _BY_BETA[:count]]
        for derivative, times in enumerate(_BY_W[:count].tolist()):
            for _ in range(times):
                polynomials[:, derivative] = polynomials[:, derivative] @ _SLOPE * self._per_radius[:, None]
        return polynomials

    def evaluate(self, polynomials: Floats, y: Floats) -> Floats:
        """Return the values of the `polynomials` at `y`, (derivative, point)."""
        panel = self._inner_edges.searchsorted(y, side="right")
        powers = np.empty((TERMS, y.size))
        powers[0] = 1.0
        powers[1] = (y - self._centres[panel]) * self._per_radius[panel]
        known = 2
        while known < TERMS:
            np.multiply(powers[:known], powers[known - 1] * powers[1], out=powers[known : 2 * known])
            known *= 2
        return np.asarray(np.einsum("pdt,pt->dp", polynomials.take(panel, axis=0), powers.T.copy()))

    def _powers(self, parameters: Floats, order: int) -> Floats:
        """Return the powers of each box's coordinates, and their derivatives: (panel, parameter, order, power)."""
        above = parameters - self._floor
        below = self._ceiling - parameters
        t = (np.log(above / below) - self._centre) / self._radius
        powers = np.empty((*t.shape, order + 1, PARAMETER_TERMS))
        powers[:, :, 0] = t[..., None]
        powers[:, :, 0, 0] = 1.0
        np.multiply.accumulate(powers[:, :, 0], axis=-1, out=powers[:, :, 0])
        if order >= 1:
            slope = ((1 / above + 1 / below) / self._radius)[..., None]
            by_t = powers[:, :, 0] @ _POWERS_SLOPE
            powers[:, :, 1] = by_t * slope
        if order == 2:
            curvature = ((1 / below**2 - 1 / above**2) / self._radius)[..., None]
            powers[:, :, 2] = by_t @ _POWERS_SLOPE * slope**2 + by_t * curvature
        return powers


def applies(alpha: float) -> bool:
    """Return whether there are patches for `alpha`. In float32, interpolation would magnify the rounding errors."""
    return alpha >= boxes.LOWEST_ALPHA and target().dtype == np.float64


def derivatives(w: Floats, alpha: float, beta: float, order: int) -> Floats:
    """Return the `DERIVATIVES` up to `order` at the flat values `w`, (derivative, point); NaN where no box is valid."""
    alpha_of_y = boxes.alpha_of_y(alpha)
    y = panels.y_at(w, alpha_of_y)
    lowest = float(y.min())
    highest = float(y.max())
    if not -HIGHEST_Y < lowest <= highest < HIGHEST_Y:
        is_covered = np.abs(y) < HIGHEST_Y
        found = np.full((COUNTS[order], w.size), np.nan)
        if is_covered.any():
            found[:, is_covered] = derivatives(w[is_covered], alpha, beta, order)
        return found

    patch = _patch_for(alpha, beta, lowest, highest)
    polynomials = patch.polynomials(alpha, beta, order)
    found = np.empty((COUNTS[order], w.size))
    for start in range(0, w.size, _POINTS_AT_ONCE):
        part = slice(start, start + _POINTS_AT_ONCE)
        found[:, part] = patch.evaluate(polynomials, y[part])

    # From derivatives with respect to y, to those with respect to w.
    if order >= 1:
        slope = 1 / (panels.unit_of(alpha_of_y) + np.abs(w))
        if order == 2:
            found[4] = (found[4] - np.where(w < 0, -1.0, 1.0) * found[1]) * slope**2
            found[5:7] *= slope
        found[1] *= slope
    return found


def _patch_for(alpha: float, beta: float, lowest: float, highest: float) -> Patch:
    recent = _recent_patches(target())
    for patch in recent.copy():  # another thread may add one
        if patch.holds(alpha, beta, lowest, highest):
            return patch
    patch = Patch(alpha, beta, lowest, highest)
    recent.appendleft(patch)
    return patch


@cache
def _recent_patches(target: Target) -> deque[Patch]:
    return deque(maxlen=_RECENT_PATCHES)


def _intersection(intervals: list[Interval]) -> Interval:
    return intervals[0]._replace(low=max(each.low for each in intervals), high=min(each.high for each in intervals))
