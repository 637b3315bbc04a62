"""The standard log-density and its derivatives, for a sampler that asks for a new alpha and beta at every step.

A patch is the row of boxes (`boxes.py`) that covers the points of one call. It serves every alpha and beta that all its
boxes hold. Putting those two into the boxes' polynomials leaves a polynomial in y for each panel.

This runs on the host: for a thousand points a kernel is no faster, and on a busy machine it is slower. Much of the time
is NumPy's cost for each call, so a patch prepares all that it can in advance.
"""

from functools import cache, lru_cache
from math import perm

import numpy as np

from .._arrays import Floats, Ints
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
_CELLS_PER_UNIT = 128  # of y; every panel consists of whole cells
# The factor that differentiating in y gives each term, (term, derivative). It is zero for the terms that are lost.
_FALLING_FACTORIALS = np.array([[perm(k + n, n) * (k + n < TERMS) for n in _BY_W] for k in range(TERMS)])
_POWERS_SLOPE = np.diag(np.arange(1.0, PARAMETER_TERMS), -1)  # _POWERS_SLOPE @ powers are the powers' derivatives


class Patch:
    """The boxes that hold `alpha` and `beta`, from the `lowest` y to the `highest`."""

    def __init__(self, alpha: float, beta: float, lowest: float, highest: float) -> None:
        row, coefficients = zip(*boxes.along_y(alpha, beta, lowest, highest), strict=True)
        self._low = row[0].low
        self._high = row[-1].high
        self._alphas = _intersection([box.alphas for box in row])
        self._betas = _intersection([box.betas for box in row])
        low, high = np.array([(box.low, box.high) for box in row], float).T
        self._centres = (low + high) / 2
        self._per_radius = 2 / (high - low)
        self._first_cell = int(self._low * _CELLS_PER_UNIT)
        self._panel_of_cell = np.arange(len(row)).repeat(((high - low) * _CELLS_PER_UNIT).astype(int))

        given_up = np.full((PARAMETER_TERMS, PARAMETER_TERMS, TERMS), np.nan)
        stacked = np.stack([given_up if each is None else each for each in coefficients]).swapaxes(2, 3)
        self._coefficients = stacked.reshape(len(row), PARAMETER_TERMS, -1)  # (panel, alpha, y and beta)
        scales = np.array([[box.alphas.logit_scale(), box.betas.logit_scale()] for box in row])
        self._floor, self._ceiling, self._centre, self._radius = scales.T.reshape(4, -1)  # (parameter and panel)
        self._factors = [
            _FALLING_FACTORIALS[:, None, :count] * self._per_radius[:, None] ** _BY_W[:count] for count in COUNTS
        ]

    def holds(self, alpha: float, beta: float, lowest: float, highest: float) -> bool:
        """Return whether the patch serves this stable law, from the `lowest` y to the `highest`."""
        return self._alphas.holds(alpha) and self._betas.holds(beta) and self._low <= lowest and highest < self._high

    def polynomials(self, alpha: float, beta: float, order: int) -> Floats:
        """Return each panel's polynomials, (term, panel, derivative), with derivatives in y in place of w."""
        of_alpha, of_beta = self._powers(alpha, beta, order)
        in_beta = (of_alpha @ self._coefficients).reshape(len(of_alpha), -1, PARAMETER_TERMS)
        in_y = in_beta @ of_beta.swapaxes(1, 2)  # (panel, order in alpha and term, order in beta)
        polynomials: Floats = in_y.take(_sources(len(in_y), order)) * self._factors[order]
        return polynomials

    def evaluate(self, polynomials: Floats, y: Floats) -> Floats:
        """Return the values of the `polynomials` at `y`, (point, derivative), by Horner's rule."""
        cell = np.floor(y * _CELLS_PER_UNIT).astype(np.intp)
        panel = self._panel_of_cell.take(cell - self._first_cell)
        t = (y - self._centres.take(panel)) * self._per_radius.take(panel)

        # Flat arrays of one size are NumPy's fastest case, and the mode "clip" spares it a check of each index.
        terms = polynomials.take(panel, axis=1, mode="clip").reshape(TERMS, -1)
        t = t.repeat(polynomials.shape[-1])
        total: Floats = terms[-1].copy()
        for term in terms[-2::-1]:
            total *= t
            total += term
        return total.reshape(y.size, -1)

    def _powers(self, alpha: float, beta: float, order: int) -> Floats:
        """Return the powers of each box's coordinates, and their derivatives: (parameter, panel, order, power)."""
        parameters = np.array([alpha, beta]).repeat(self._centres.size)
        above = parameters - self._floor
        below = self._ceiling - parameters
        of_t = np.empty((PARAMETER_TERMS, parameters.size))
        of_t[0] = 1.0
        of_t[1:] = (np.log(above / below) - self._centre) / self._radius
        np.multiply.accumulate(of_t, out=of_t)
        powers = [of_t]
        if order >= 1:
            slope = (np.reciprocal(above) + np.reciprocal(below)) / self._radius
            by_t = _POWERS_SLOPE.dot(of_t)
            powers.append(by_t * slope)
        if order == 2:
            curvature = (1 / below**2 - 1 / above**2) / self._radius
            powers.append(_POWERS_SLOPE.dot(by_t) * slope**2 + by_t * curvature)
        return np.concatenate(powers).T.copy().reshape(2, -1, order + 1, PARAMETER_TERMS)


@lru_cache(maxsize=128)
def _sources(panel_count: int, order: int) -> Ints:
    """Return the flat index of each (term, panel, derivative) in (panel, order in alpha, term, order in beta)."""
    term, panel, derivative = np.indices((TERMS, panel_count, COUNTS[order]))
    index = panel, _BY_ALPHA[derivative], term + _BY_W[derivative], _BY_BETA[derivative]
    return np.asarray(np.ravel_multi_index(index, (panel_count, order + 1, TERMS, order + 1), mode="clip"))


def applies(alpha: float) -> bool:
    """Return whether there are patches for `alpha`. In float32, interpolation would magnify the rounding errors."""
    return alpha >= boxes.LOWEST_ALPHA and target().dtype == np.float64


def derivatives(w: Floats, alpha: float, beta: float, order: int) -> Floats:
    """Return the `DERIVATIVES` up to `order` at the flat values `w`, (derivative, point); NaN where no box is valid."""
    alpha_of_y = boxes.alpha_of_y(alpha)
    y = panels.y_at(w, alpha_of_y)
    lowest = y.item(y.argmin())
    highest = y.item(y.argmax())
    if not -HIGHEST_Y < lowest <= highest < HIGHEST_Y:
        is_covered = np.abs(y) < HIGHEST_Y
        found = np.full((COUNTS[order], w.size), np.nan)
        if is_covered.any():
            found[:, is_covered] = derivatives(w[is_covered], alpha, beta, order)
        return found

    patch = _patch_for(alpha, beta, lowest, highest)
    polynomials = patch.polynomials(alpha, beta, order)
    parts = [patch.evaluate(polynomials, y[k : k + _POINTS_AT_ONCE]) for k in range(0, w.size, _POINTS_AT_ONCE)]
    found = (parts[0] if len(parts) == 1 else np.concatenate(parts)).T

    # From derivatives with respect to y, to those with respect to w.
    distance = panels.unit_of(alpha_of_y) + np.abs(w)
    if order == 2:
        found[4] = (found[4] - np.where(w < 0, -1.0, 1.0) * found[1]) / distance**2
        found[5:7] /= distance
    if order >= 1:
        found[1] /= distance
    return found


def _patch_for(alpha: float, beta: float, lowest: float, highest: float) -> Patch:
    recent = _recent_patches(target())
    known = recent.copy()  # another thread may change the list
    patch = next((each for each in known if each.holds(alpha, beta, lowest, highest)), None)
    patch = patch or Patch(alpha, beta, lowest, highest)
    if not known or patch is not known[0]:
        recent[:] = [patch, *(each for each in known if each is not patch)][:_RECENT_PATCHES]
    return patch


@cache
def _recent_patches(target: Target) -> list[Patch]:
    """Return the list of the patches that were used last, with the latest first."""
    return []


def _intersection(intervals: list[Interval]) -> Interval:
    return intervals[0]._replace(low=max(each.low for each in intervals), high=min(each.high for each in intervals))
