"""Panels that suit a fit of any family: its history, and the residuals of its diagnosis."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from .._arrays import Floats
from ..fitting.figures import Area, Bars, Curve, Panel, Points, Scale
from ..fitting.result import Fit
from ..fitting.sample_figures import ranks_to_draw
from ..fitting.uncertainty.diagnosis import Diagnosis
from ..fitting.uncertainty.statistics import autocorrelations

_Z_95 = float(special.ndtri(0.975))  # 95% of normal values lie within this many standard deviations of the mean


def history_panel(fit: Fit) -> Panel:
    """Return the log-likelihood's distance from its final value, on a logarithmic axis that shows late gains too."""
    distances = np.abs(fit.history[-1] - fit.history[:-1])
    shown = np.flatnonzero(distances > 0)
    points = Points(shown + 1, distances[shown], "", "joined")
    yscale: Scale = "log" if shown.size else "linear"
    return Panel("History", "iteration", "log-likelihood below the final one", [points], "integer", yscale)


def residual_panels(report: Diagnosis) -> list[Panel]:
    """Return the distribution and the tails of the residuals; if they have an order, also their correlation and drift.

    The residuals are normal scores: under the true model they are independent and standard normal.
    """
    scores = report.residuals
    in_order = [_correlation(scores), _drift(scores)] if report.is_ordered else []
    return [_histogram(scores), _quantiles(scores), *in_order]


def _by_chance(x: ArrayLike, low: ArrayLike, high: ArrayLike) -> Area:
    return Area(x, low, high, "95% by chance", "model")


def _histogram(scores: Floats) -> Panel:
    bins = np.clip(scores.size // 8, 2, 20)
    heights, edges = np.histogram(special.ndtr(scores), bins, (0, 1), density=True)
    margin = _Z_95 * np.sqrt((bins - 1) / scores.size)
    band = _by_chance([0, 1], max(1 - margin, 0), 1 + margin)
    layers = Bars(edges, heights, style="outline"), band, Curve([0, 1], [[1, 1]])
    return Panel("Residuals", "the model's probability of a smaller value", "density", layers)


def _quantiles(scores: Floats) -> Panel:
    """Return a Q-Q plot with its diagonal subtracted, so that small misfits show."""
    ranks = ranks_to_draw(np.linspace(0, 1, scores.size, dtype=float)) + 1
    expected = special.ndtri(ranks / (scores.size + 1))
    low, high = special.ndtri(special.betaincinv(ranks, scores.size + 1 - ranks, [[0.025], [0.975]])) - expected
    points = Points(expected, np.sort(scores)[ranks - 1] - expected)
    layers = _by_chance(expected, low, high), points, Curve(expected, [np.zeros(ranks.size)])
    return Panel("Tails", "expected normal score", "score, less the expected one", layers)


def _correlation(scores: Floats) -> Panel:
    lags = np.arange(1, 1 + np.clip(scores.size // 4, 2, 30))
    margin = _Z_95 / np.sqrt(scores.size)
    signed = Points(lags, autocorrelations(scores, lags.size), "scores", "large dots")
    absolute = Points(lags, autocorrelations(np.abs(scores), lags.size), "absolute scores", "large green dots")
    return Panel("Correlation", "lag", "correlation", [_by_chance(lags, -margin, margin), signed, absolute])


def _drift(scores: Floats) -> Panel:
    """Return the mean score in each of up to 50 consecutive blocks."""
    blocks = np.array_split(scores, np.clip(scores.size // 4, 2, 50))
    lengths = np.array([block.size for block in blocks])
    middles = np.cumsum(lengths) - lengths / 2
    margin = _Z_95 / np.sqrt(lengths.mean())
    means = Points(middles, [block.mean() for block in blocks], style="large dots")
    return Panel("Drift", "observation", "mean score", [_by_chance(middles, -margin, margin), means])
