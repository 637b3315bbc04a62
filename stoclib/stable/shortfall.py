"""The expected shortfall, by quadrature of the distribution function:

    E[X | X <= q] = q - (integral of cdf(x) dx up to q) / p,        p = cdf(q)

Beyond the median m, where q may be far larger than the result, the survival function takes over:

    p E[X | X <= q] = m - (integral of cdf(x) dx up to m) + (integral of sf(x) dx from m to q) - (1 - p) q

An error of q changes either only in the second order. The integrals are taken in the coordinate y of `panels.py`, in
which a power tail falls exponentially. Far out, the tail is a power to within rounding, and the rest has a closed form.
"""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._arrays import Floats, Ints
from ..numerics.kronrod import gauss_kronrod
from ..runtime import DeviceError, target
from . import panels, tiers
from .launches import Points, Quantity
from .shape import SMALL_ALPHA, tangent

if TYPE_CHECKING:
    from .law import Stable

_ORDER = 15
_TOLERANCE_POWER = 0.6  # of the rounding error, for the gap to the Gauss rule, which far overstates the error
_MOST_HALVINGS = 40
_TAIL_REACH = {"float64": 48.0, "float32": 20.0}  # of y, after which the second term of a tail's series is lost
_GRADES = np.append(0.0, 4.0 ** np.arange(-12, 1))  # distances below a quantile, as shares of the way to go


def expected(law: "Stable", p: Floats) -> Floats:
    """Return the expected shortfalls, in the shape to which the parameters and `p` broadcast."""
    shape = law._shape(p.shape)
    p, alphas, betas = (np.broadcast_to(values, shape).ravel() for values in (p, law.alpha, law.beta))
    is_finite = (alphas > 1) | (betas == 1)
    is_inside = is_finite & (p > 0) & (p < 1)
    standard = np.zeros(p.size)  # as w
    for alpha, beta in np.unique(np.stack([alphas, betas], axis=1)[is_inside], axis=0).tolist():
        own = is_inside & (alphas == alpha) & (betas == beta)
        standard[own] = _of_one_law(p[own], alpha, beta)

    loc = np.where(np.less(law.alpha, SMALL_ALPHA), law.to("S1").loc, law.to("S0").loc)
    with np.errstate(over="ignore"):
        shortfalls = loc + law.scale * standard.reshape(shape)
    p = p.reshape(shape)
    cases = [np.isnan(p), ~is_finite.reshape(shape), p == 0, p == 1]
    return np.select(cases, [np.nan, -np.inf, law.support()[0], law.mean()], shortfalls)


def _of_one_law(p: Floats, alpha: float, beta: float) -> Floats:
    """The quantiles are taken in ascending order, so that each integral goes on from the one before."""
    chances, places = np.unique(np.append(p, 0.5), return_inverse=True)
    quantiles = tiers.quantiles(chances, alpha, beta, False, alpha < SMALL_ALPHA)
    ends = np.maximum.accumulate(panels.y_at(quantiles, alpha))
    lower = slice(places[-1] + 1)
    upper = slice(places[-1] + 1, None)
    shortfalls = np.empty(chances.size)
    shortfalls[lower] = quantiles[lower] - _mean_gaps(ends[lower], np.log(chances[lower]), alpha, beta)

    highs = ends[upper]
    if highs.size:
        lows = ends[places[-1] : -1]
        pieces = _integrals(lows, highs, np.arange(highs.size), np.zeros(highs.size), alpha, beta, Quantity.LOGSF)
        up_to_the_median = (quantiles[places[-1]] + shortfalls[places[-1]]) / 2
        beyond = np.cumsum(pieces) - (1 - chances[upper]) * quantiles[upper]
        shortfalls[upper] = (up_to_the_median + beyond) / chances[upper]
    return shortfalls[places[:-1]]


def _mean_gaps(ends: Floats, log_chances: Floats, alpha: float, beta: float) -> Floats:
    """Return the integral of the cdf up to each of the ascending `ends`, over the cdf there."""
    start = min(ends[0], 0.0) - _TAIL_REACH[target().dtype.name]
    if alpha < 1:  # the support begins at zeta
        start = float(panels.y_at(np.array(0.0 if alpha < SMALL_ALPHA else -tangent(alpha)), alpha))
    # Below each end, intervals grow geometrically until the end before: a light tail falls off in a very short way.
    lengths = np.diff(ends, prepend=min(start, ends[0]))
    is_steep = np.diff(log_chances, prepend=-np.inf) > 1
    edges = ends[is_steep, None] - lengths[is_steep, None] * _GRADES
    lows = np.append(edges[:, 1:], (ends - lengths)[~is_steep])
    highs = np.append(edges[:, :-1], ends[~is_steep])
    owners = np.append(np.repeat(np.flatnonzero(is_steep), _GRADES.size - 1), np.flatnonzero(~is_steep))
    pieces = _integrals(lows, highs, owners, log_chances, alpha, beta, Quantity.LOGCDF)

    if alpha > 1 and beta < 1:
        far = panels.w_at(np.array([start]), alpha)
        pieces[0] += np.exp(_at(far, alpha, beta, Quantity.LOGCDF)[0] - log_chances[0]) * -far[0] / (alpha - 1)
    with np.errstate(divide="ignore"):
        return np.asarray(np.exp(np.logaddexp.accumulate(np.log(pieces) + log_chances) - log_chances))


def _integrals(
    lows: Floats, highs: Floats, owners: Ints, log_chances: Floats, alpha: float, beta: float, log_tail: Quantity
) -> Floats:
    """Return each owner's integral of a tail over its chance. Its intervals of y are halved until the rule serves."""
    nodes, kronrod, gauss = gauss_kronrod(_ORDER)
    tolerance = target().eps ** _TOLERANCE_POWER
    unit = panels.unit_of(alpha)
    has_the_kink = (lows < 0) & (highs > 0)  # y is not smooth in w at 0
    lows, highs, owners = _split(lows, highs, owners, np.zeros(lows.size), has_the_kink, ~has_the_kink)

    totals = np.zeros(log_chances.size)
    for _ in range(_MOST_HALVINGS):
        centres = (lows + highs) / 2
        radii = (highs - lows) / 2
        w = panels.w_at(centres[:, None] + radii[:, None] * nodes, alpha)
        tails = np.exp(_at(w, alpha, beta, log_tail) - log_chances[owners, None])
        integrand = tails * (unit + np.abs(w))
        estimates = radii * (integrand @ kronrod)
        errors = radii * np.abs(integrand @ (kronrod - gauss))
        wholes = totals + np.bincount(owners, estimates, totals.size)
        rounding = target().eps * (tails * np.abs(w)).max(axis=1)  # of the nodes themselves
        is_done = errors <= tolerance * wholes[owners] + rounding
        totals += np.bincount(owners[is_done], estimates[is_done], totals.size)
        if is_done.all():
            return totals
        lows, highs, owners = _split(lows, highs, owners, centres, ~is_done, np.zeros_like(is_done))
    raise DeviceError(f"the expected shortfall did not converge for alpha={alpha}, beta={beta} on {target().device}")


def _split(
    lows: Floats, highs: Floats, owners: Ints, cuts: Floats, is_cut: Any, is_kept: Any
) -> tuple[Floats, Floats, Ints]:
    return (
        np.concatenate([lows[is_kept], lows[is_cut], cuts[is_cut]]),
        np.concatenate([highs[is_kept], cuts[is_cut], highs[is_cut]]),
        np.concatenate([owners[is_kept], owners[is_cut], owners[is_cut]]),
    )


def _at(w: Floats, alpha: float, beta: float, quantity: Quantity) -> Floats:
    return np.asarray(tiers.evaluate(Points(w, alpha < SMALL_ALPHA), alpha, beta, (quantity,))[0])
