"""Fit many samples whose laws lie near a known one, as those of a bootstrap do.

A Gauss rule stands in for each sample, and all climb in step from that law. Values are in its location and scale.
"""

from collections.abc import Sequence

import numpy as np

from .._arrays import Floats, Ints
from ..fitting.gauss import rules_of_bins
from ..fitting.newton import Ascent, Box
from ..runtime import target
from .estimate import ALPHA, BETA, HIGH, LOC, LOG_SCALE, LOW, ranges
from .law import Stable
from .samples import Samples
from .search import NEARLY_NORMAL
from .series import NAMES

_LOWEST_ALPHA = 0.8  # below it the peak is too sharp for the rule
_ONE_SIDED_ALPHA = 1.1  # and below this, so is the light tail of a law on beta's bound
_BIN_WIDTH = 0.25  # in asinh(x), for a sample of _USUAL_SIZE. A rule's error goes as its fourth power.
_USUAL_SIZE = 1000
_STEP = 0.05  # of a difference: in ranges, over the root of the sample's size
_STEP_PER_NOISE = 30
_LEAST_GAIN = 2e-3  # the move that promises it is still made, and leaves about its square
_MOST_STEPS = 15


def fit_nearby(law: Stable, samples: Sequence[Floats], fixed: dict[str, float]) -> list[Stable | None]:
    """Return the likeliest law of each sample, or None where that needs the careful search of `fit_stable`."""
    free = [axis for axis, name in enumerate(NAMES) if name not in fixed]
    holds_the_s1_location = "loc" in fixed and law.parameterization == "S1"
    if law.alpha < _LOWEST_ALPHA or holds_the_s1_location or not free:
        return [None] * len(samples)
    centred = law.to("S0")
    size = samples[0].size
    width = _BIN_WIDTH * min((_USUAL_SIZE / size) ** (1 / 8), 1.0)
    rules = [_rule((x - centred.loc) / centred.scale, width) for x in samples]
    on_device = Samples(*zip(*rules, strict=True))
    origin = np.array([law.alpha, law.beta, 0.0, 0.0, 0.0])

    def completed(parameters: Floats) -> Floats:
        rows = np.tile(origin, (len(parameters), 1))
        rows[:, free] = parameters
        return rows

    def loglik(numbers: Ints, parameters: Floats) -> Floats:
        return on_device.loglik(numbers, completed(parameters))

    large_moves = ranges(origin)[free]
    share = max(_STEP / np.sqrt(size), _STEP_PER_NOISE * np.sqrt(target().eps))
    box = Box(LOW[free], HIGH[free], share * large_moves, large_moves)
    least_gain = max(_LEAST_GAIN, target().eps * size)
    ascent = Ascent(loglik, np.tile(origin[free], (len(samples), 1)), box, least_gain)
    for _ in range(_MOST_STEPS):
        if ascent.is_going.any():
            ascent.step()

    laws: list[Stable | None] = []
    for row, has_converged in zip(completed(ascent.rows + ascent.moves), ascent.has_converged, strict=True):
        loc = centred.loc + centred.scale * row[LOC]
        found = Stable(row[ALPHA], row[BETA], loc, centred.scale * np.exp(row[LOG_SCALE])).to(law.parameterization)
        laws.append(found if has_converged and _is_regular(row, free) else None)
    return laws


def _rule(x: Floats, width: float) -> tuple[Floats, Floats]:
    """In asinh(x), both the body and a power tail are smooth."""
    bins, places = np.divmod(np.arcsinh(x) / width, 1)
    distinct, places, weights = rules_of_bins(bins.astype(int), places, np.ones(x.size))
    is_one_value = places[0] == places[1]
    weights[:, is_one_value] *= [[2.0], [0.0]]
    return np.sinh((distinct + places) * width)[weights > 0], weights[weights > 0]


def _is_regular(row: Floats, free: list[int]) -> bool:
    if ALPHA in free and row[ALPHA] > NEARLY_NORMAL:
        return False
    return bool(row[ALPHA] >= (_ONE_SIDED_ALPHA if abs(row[BETA]) == 1 else _LOWEST_ALPHA))
