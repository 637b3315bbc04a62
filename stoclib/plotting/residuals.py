"""The residuals of a diagnosis: their distribution, their correlation, and their course."""

from functools import partial
from typing import Any

import numpy as np
from scipy import special

from .._arrays import Floats
from ..fitting.uncertainty.diagnosis import Diagnosis
from ..fitting.uncertainty.statistics import autocorrelations
from .distributions import ranks_to_draw
from .style import BAND, BAND_LEVELS, DOTS, LARGE_DOTS, LINE, SECOND_COLOUR, Panel, finish

_BINS = 20
_LAGS = 30
_STRETCHES = 50
_VALUES_PER_POINT = 4  # at the least, for each lag or stretch
_BY_CHANCE = {**BAND, "label": "95% by chance"}
_NORMAL_REACH = float(special.ndtri(BAND_LEVELS[1]))


def panels(report: Diagnosis) -> list[Panel]:
    """Return those of the distribution, and if the residuals have an order, of that."""
    drawers = [_histogram, _quantiles, *((_correlation, _course) if report.is_ordered else ())]
    return [partial(draw, scores=report.residuals) for draw in drawers]


def _histogram(axes: Any, scores: Floats) -> None:
    bins = min(_BINS, max(scores.size // (2 * _VALUES_PER_POINT), 2))
    heights, edges = np.histogram(special.ndtr(scores), bins, (0, 1), density=True)
    reach = _NORMAL_REACH * np.sqrt((bins - 1) / scores.size)
    axes.stairs(heights, edges, color=DOTS["color"], linewidth=1.4, label="data")
    axes.fill_between([0, 1], max(1 - reach, 0), 1 + reach, **_BY_CHANCE)
    axes.plot([0, 1], [1, 1], **LINE)
    finish(axes, "Residuals", "the model's probability of a smaller value", "density")


def _quantiles(axes: Any, scores: Floats) -> None:
    """A Q-Q plot less its diagonal, so that small misfits show."""
    ranks = ranks_to_draw(scores.size) + 1
    expected = special.ndtri(ranks / (scores.size + 1))
    ends = special.ndtri(special.betaincinv(ranks, scores.size + 1 - ranks, np.reshape(BAND_LEVELS, (2, 1))))
    axes.fill_between(expected, *(ends - expected), **_BY_CHANCE)
    axes.plot(expected, np.sort(scores)[ranks - 1] - expected, **DOTS)
    axes.plot(expected, 0 * expected, **LINE)
    finish(axes, "Tails", "expected normal score", "score, less the expected one")


def _correlation(axes: Any, scores: Floats) -> None:
    lags = np.arange(1, 1 + np.clip(scores.size // _VALUES_PER_POINT, 2, _LAGS))
    reach = _NORMAL_REACH / np.sqrt(scores.size)
    axes.fill_between(lags, -reach, reach, **_BY_CHANCE)
    axes.plot(lags, autocorrelations(scores, lags.size), **{**LARGE_DOTS, "label": "scores"})
    of_sizes = {**LARGE_DOTS, "label": "their sizes", "color": SECOND_COLOUR}
    axes.plot(lags, autocorrelations(np.abs(scores), lags.size), **of_sizes)
    finish(axes, "Correlation", "lag", "correlation")


def _course(axes: Any, scores: Floats) -> None:
    stretches = np.array_split(scores, np.clip(scores.size // _VALUES_PER_POINT, 2, _STRETCHES))
    lengths = np.array([stretch.size for stretch in stretches])
    middles = np.cumsum(lengths) - lengths / 2
    reach = _NORMAL_REACH / np.sqrt(lengths.mean())
    axes.fill_between(middles, -reach, reach, **_BY_CHANCE)
    axes.plot(middles, [stretch.mean() for stretch in stretches], **LARGE_DOTS)
    finish(axes, "Drift", "observation", "mean score")
