"""The expected shortfall, by quadrature of the distribution function:

    E[X | X <= q] = q - (integral of cdf(x) dx up to q) / p,        p = cdf(q)

Beyond the median m, where q may be far larger than the result, the survival function takes over:

    p E[X | X <= q] = m - (integral of cdf(x) dx up to m) + (integral of sf(x) dx from m to q) - (1 - p) q

An error in q has only a second-order effect on either formula. The integrals are taken in the coordinate y of
`panels.py`, in which a power tail decays exponentially. Far out, the tail is a power law to within rounding, and the
rest of the integral has a closed form.
"""

import numpy as np

from .._arrays import Floats, Ints
from ..numerics import quadrature
from ..runtime import DeviceError, target
from . import panels, tiers
from .launches import Quantity, StandardPoints
from .parameters import StableParameters
from .shape import SMALL_ALPHA, tangent

_TOLERANCE_POWER = 0.6  # the tolerance is eps to this power, as the Gauss-Kronrod estimate far overstates the error
_TAIL_REACH = {"float64": 48.0, "float32": 20.0}  # in y; beyond it, a tail's series is exact with one term
_GRADED_MESH = np.append(0.0, 4.0 ** np.arange(-12, 1))  # distances below a quantile, as fractions of the interval


def expected(law: StableParameters, p: Floats) -> Floats:
    """Return the expected shortfalls, in the shape to which the parameters and `p` broadcast."""
    shape = law._shape(p.shape)
    p, alphas, betas = (np.broadcast_to(values, shape).ravel() for values in (p, law.alpha, law.beta))
    is_finite = (alphas > 1) | (betas == 1)
    is_inside = is_finite & (p > 0) & (p < 1)
    standard = np.zeros(p.size)  # as w
    for alpha, beta in np.unique(np.stack([alphas, betas], axis=1)[is_inside], axis=0).tolist():
        selected = is_inside & (alphas == alpha) & (betas == beta)
        standard[selected] = _of_standard_law(p[selected], alpha, beta)

    loc = np.where(np.less(law.alpha, SMALL_ALPHA), law._loc_in("S1"), law._loc_in("S0"))
    with np.errstate(over="ignore"):
        shortfalls = loc + law.scale * standard.reshape(shape)
    p = p.reshape(shape)
    mean = np.where(law.alpha > 1, law._loc_in("S1"), np.inf)
    cases = [np.isnan(p), ~is_finite.reshape(shape), p == 0, p == 1]
    return np.select(cases, [np.nan, -np.inf, law._support[0], mean], shortfalls)


def _of_standard_law(p: Floats, alpha: float, beta: float) -> Floats:
    """Return the shortfalls as w. The quantiles are sorted, so that each integral continues from the previous one."""
    probabilities, positions = np.unique(np.append(p, 0.5), return_inverse=True)
    quantiles = tiers.quantiles(probabilities, alpha, beta, False, alpha < SMALL_ALPHA)
    ends = np.maximum.accumulate(panels.y_at(quantiles, alpha))
    lower = slice(positions[-1] + 1)
    upper = slice(positions[-1] + 1, None)
    shortfalls = np.empty(probabilities.size)
    shortfalls[lower] = quantiles[lower] - _mean_distances(ends[lower], np.log(probabilities[lower]), alpha, beta)

    highs = ends[upper]
    if highs.size:
        lows = ends[positions[-1] : -1]
        pieces = _integrals(lows, highs, np.arange(highs.size), np.zeros(highs.size), alpha, beta, Quantity.LOGSF)
        up_to_the_median = (quantiles[positions[-1]] + shortfalls[positions[-1]]) / 2
        beyond = np.cumsum(pieces) - (1 - probabilities[upper]) * quantiles[upper]
        shortfalls[upper] = (up_to_the_median + beyond) / probabilities[upper]
    return shortfalls[positions[:-1]]


def _mean_distances(ends: Floats, log_probabilities: Floats, alpha: float, beta: float) -> Floats:
    """Return the integral of the cdf up to each of the ascending `ends`, divided by the cdf there."""
    start = min(ends[0], 0.0) - _TAIL_REACH[target().dtype.name]
    if alpha < 1:  # the support begins at zeta
        start = float(panels.y_at(np.array(0.0 if alpha < SMALL_ALPHA else -tangent(alpha)), alpha))
    # A light tail decays over a very short distance, so the intervals grow geometrically from each end to the previous.
    lengths = np.diff(ends, prepend=min(start, ends[0]))
    is_steep = np.diff(log_probabilities, prepend=-np.inf) > 1
    edges = ends[is_steep, None] - lengths[is_steep, None] * _GRADED_MESH
    lows = np.append(edges[:, 1:], (ends - lengths)[~is_steep])
    highs = np.append(edges[:, :-1], ends[~is_steep])
    owners = np.append(np.repeat(np.flatnonzero(is_steep), _GRADED_MESH.size - 1), np.flatnonzero(~is_steep))
    pieces = _integrals(lows, highs, owners, log_probabilities, alpha, beta, Quantity.LOGCDF)

    if alpha > 1 and beta < 1:
        far = panels.w_at(np.array([start]), alpha)
        far_cdf = np.exp(_evaluate(far, alpha, beta, Quantity.LOGCDF)[0] - log_probabilities[0])
        pieces[0] += far_cdf * -far[0] / (alpha - 1)
    with np.errstate(divide="ignore"):
        return np.asarray(np.exp(np.logaddexp.accumulate(np.log(pieces) + log_probabilities) - log_probabilities))


def _integrals(
    lows: Floats, highs: Floats, owners: Ints, log_probabilities: Floats, alpha: float, beta: float, log_tail: Quantity
) -> Floats:
    """Return the integrals of a tail probability dx, each divided by its entry of exp(`log_probabilities`).

    Interval k of y runs from `lows[k]` to `highs[k]`, and is part of integral `owners[k]`.
    """
    eps = target().eps

    def integrand(y: Floats, owners: Ints) -> tuple[Floats, Floats]:
        w = panels.w_at(y, alpha)
        tails = np.exp(_evaluate(w, alpha, beta, log_tail) - log_probabilities[owners, None])
        rounding = eps * (tails * np.abs(w)).max(axis=1)  # the effect of rounding the nodes themselves
        return tails * (panels.unit_of(alpha) + np.abs(w)), rounding

    has_the_kink = (lows < 0) & (highs > 0)  # y is not smooth in w at 0, so such an interval is cut there
    lows = np.append(lows, np.zeros(has_the_kink.sum()))
    highs = np.append(np.where(has_the_kink, 0.0, highs), highs[has_the_kink])
    owners = np.append(owners, owners[has_the_kink])
    totals, _, has_converged = quadrature.integrals(integrand, lows, highs, owners, eps**_TOLERANCE_POWER)
    if has_converged and not np.isnan(totals).any():
        return totals
    raise DeviceError(f"the expected shortfall did not converge for alpha={alpha}, beta={beta} on {target().device}")


def _evaluate(w: Floats, alpha: float, beta: float, quantity: Quantity) -> Floats:
    return np.asarray(tiers.evaluate(StandardPoints(w, alpha < SMALL_ALPHA), alpha, beta, (quantity,))[0])
