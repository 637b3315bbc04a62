"""The fast search for the maximum likelihood: Newton's method on many compressed samples at once.

It works where the likelihood is smooth and has one maximum. The slower search of `search.py` handles the other cases.
"""

from collections.abc import Sequence

import numpy as np

from .._arrays import Floats, Ints
from ..fitting.newton import Ascent, Box
from ..runtime import target
from . import compression, starts
from .estimate import ALPHA, BETA, HIGH, LOC, LOG_SCALE, LOW, Estimate, large_moves
from .samples import Samples

LOWEST_ALPHA = 0.6  # below it, the peak of the density is too sharp for this search

_USUAL_SIZE = 1000  # the sample size to which a bin width refers
_ERROR_ORDER = 8  # the error of compression is proportional to this power of the bin width
_LAST_MOVE = 10  # in difference steps, at most; so the last Hessian is taken near the maximum, even a flat one
_HIGHEST_ALPHA = 1.99  # above it, the power tail vanishes within a few difference steps
_FAR_FROM_THE_BOUND = 8.0  # in standard errors of beta; further from its bound, a one-sided law cannot fit better
_ONE_SIDED_ALPHA = 1.1  # below it, the light tail of a stable law with beta = ±1 is as sharp as a support's end


def maximise(
    samples: Samples,
    indices: Ints,
    values: Sequence[Floats],
    rows: Floats,
    free: list[int],
    width: float,
    least_gain: float,
) -> list[Estimate]:
    """Maximise from the S0 `rows`, on the samples with these `indices`, whose sorted `values` are given.

    `width` is the bin width for a sample of 1000 values. The last Newton move, which promises less than `least_gain`,
    is made without evaluating its end. So an estimate's `value` is only a prediction of its log-likelihood.
    """
    eps = target().eps
    sizes = samples.sizes[indices]
    widths = width * np.minimum(_USUAL_SIZE / sizes, 1.0) ** (1 / _ERROR_ORDER)
    compressed = compression.compressed(samples, indices, values, rows, widths)

    # The location and the log scale are measured from their initial values, the location in units of the initial scale.
    units = np.ones(rows.shape)
    units[:, LOC] = np.exp(rows[:, LOG_SCALE])
    origins = rows.copy()
    origins[:, [ALPHA, BETA]] = 0.0
    initial = (rows - origins)[:, free]

    def completed(owners: Ints, parameters: Floats) -> Floats:
        complete: Floats = rows[owners]
        complete[:, free] = origins[owners][:, free] + units[owners][:, free] * parameters
        return complete

    def loglik(owners: Ints, parameters: Floats) -> Floats:
        return compressed.loglik(owners, completed(owners, parameters))

    scales = large_moves(np.array([1.0, 0.0, 0.0, 0.0, 0.0]))[free]  # at alpha = 1 and a scale of 1
    step = max(1e-3, 30 * np.sqrt(eps))  # of the differences, as a fraction of a large move
    box = Box(LOW[free], HIGH[free], step * scales, scales, _LAST_MOVE * step)
    ascent = Ascent(loglik, initial, box, np.maximum(least_gain, eps * sizes))
    values_by_step: list[Floats] = []
    while ascent.is_going.any() and len(values_by_step) < 12:
        ascent.step()
        values_by_step.append(ascent.values.copy())

    maxima = completed(np.arange(len(rows)), ascent.rows + ascent.moves)
    hessians = ascent.hessians / (units[:, free, None] * units[:, None, free])
    estimates = []
    for k, maximum in enumerate(maxima):
        predicted = float(ascent.values[k] + ascent.promised_gains[k])
        history = [*sorted({float(after_step[k]) for after_step in values_by_step}), predicted]
        has_converged = bool(ascent.has_converged[k]) and _is_regular(maximum, free, hessians[k])
        estimates.append(Estimate(maximum, predicted, history, has_converged, hessians[k]))
    return estimates


def _is_regular(row: Floats, free: list[int], hessian: Floats) -> bool:
    """Return whether the maximum at `row` can be trusted: `search.py` would have no other region to try."""
    if ALPHA in free and row[ALPHA] > _HIGHEST_ALPHA:
        return False
    if starts.may_be_one_sided(row, free):
        variance = np.linalg.pinv(-hessian).diagonal()[free.index(BETA)]
        if not 0 < _FAR_FROM_THE_BOUND**2 * variance < (1 - abs(row[BETA])) ** 2:
            return False
    return bool(row[ALPHA] >= (_ONE_SIDED_ALPHA if abs(row[BETA]) == 1 else LOWEST_ALPHA))
