"""The quick way to the maximum: many samples climb in step, each on its rule from `rules.py`.

It serves where the likelihood is smooth and has one top. The careful search of `search.py` takes the rest.
"""

from collections.abc import Sequence

import numpy as np

from .._arrays import Floats, Ints
from ..fitting.newton import Ascent, Box
from ..runtime import target
from . import rules, starts
from .estimate import ALPHA, BETA, HIGH, LOC, LOG_SCALE, LOW, Estimate, ranges
from .samples import Samples

LOWEST_ALPHA = 0.6  # below it the peak is a spike

_USUAL_SIZE = 1000  # of a sample
_ERROR_ORDER = 8  # a rule's error goes as this power of the width of its bins
_STANDARD_LAW = np.array([1.0, 0.0, 0.0, 0.0, 0.0])
_STEP = 1e-3  # of a difference, in ranges
_STEP_PER_NOISE = 30
_MOST_STEPS = 12
_LAST_MOVE = 10  # steps, at most: so the last Hessian is that of the top, even where the likelihood is flat
_HIGHEST_ALPHA = 1.99  # above it the power tail fades within a few steps
_FAR_FROM_THE_BOUND = 8.0  # standard errors of beta, beyond which a one-sided law cannot be the better
_ONE_SIDED_ALPHA = 1.1  # below it, the light tail of a law on beta's bound is as sharp as the end of a support


def climb(
    samples: Samples,
    numbers: Ints,
    values: Sequence[Floats],
    rows: Floats,
    free: list[int],
    width: float,
    least_gain: float,
) -> list[Estimate]:
    """Climb from S0 `rows`, on the samples of these `numbers`, whose sorted `values` are given.

    `width` is that of the bins of a sample of the usual size. The last move, which promises less than `least_gain`, is
    taken on trust: so an estimate's value is a forecast of its log-likelihood.
    """
    eps = target().eps
    sizes = samples.lengths[numbers]
    widths = width * np.minimum(_USUAL_SIZE / sizes, 1.0) ** (1 / _ERROR_ORDER)
    stand_ins = rules.stand_ins(samples, numbers, values, rows, widths)

    # The parameters that climb are a row's own, but for its location, which is counted in its first scale.
    units = np.ones(rows.shape)
    units[:, LOC] = np.exp(rows[:, LOG_SCALE])
    origins = rows.copy()
    origins[:, [ALPHA, BETA]] = 0.0
    firsts = (rows - origins)[:, free]

    def completed(owners: Ints, parameters: Floats) -> Floats:
        complete: Floats = rows[owners]
        complete[:, free] = origins[owners][:, free] + units[owners][:, free] * parameters
        return complete

    def loglik(owners: Ints, parameters: Floats) -> Floats:
        return stand_ins.loglik(owners, completed(owners, parameters))

    large_moves = ranges(_STANDARD_LAW)[free]
    step = max(_STEP, _STEP_PER_NOISE * np.sqrt(eps))
    box = Box(LOW[free], HIGH[free], step * large_moves, large_moves, _LAST_MOVE * step)
    ascent = Ascent(loglik, firsts, box, np.maximum(least_gain, eps * sizes))
    paths: list[Floats] = []
    while ascent.is_going.any() and len(paths) < _MOST_STEPS:
        ascent.step()
        paths.append(ascent.values.copy())

    tops = completed(np.arange(len(rows)), ascent.rows + ascent.moves)
    hessians = ascent.hessians / (units[:, free, None] * units[:, None, free])
    estimates = []
    for k, top in enumerate(tops):
        forecast = float(ascent.values[k] + ascent.promised_gains[k])
        history = [*sorted({float(path[k]) for path in paths}), forecast]
        has_converged = bool(ascent.has_converged[k]) and _is_regular(top, free, hessians[k])
        estimates.append(Estimate(top, forecast, history, has_converged, hessians[k]))
    return estimates


def _is_regular(row: Floats, free: list[int], hessian: Floats) -> bool:
    """Whether the careful search would have no other place to look."""
    if ALPHA in free and row[ALPHA] > _HIGHEST_ALPHA:
        return False
    if starts.may_be_one_sided(row, free):
        variance = np.linalg.pinv(-hessian).diagonal()[free.index(BETA)]
        if not 0 < _FAR_FROM_THE_BOUND**2 * variance < (1 - abs(row[BETA])) ** 2:
            return False
    return bool(row[ALPHA] >= (_ONE_SIDED_ALPHA if abs(row[BETA]) == 1 else LOWEST_ALPHA))
