"""Observed against expected prevalence: the share of subjects with each label, by the time since their first row.

Subjects leave a study at different times, so the observed shares are estimates. Those of the labels that cannot be left
are Aalen and Johansen's cumulative incidences. The rest is divided as the visits around that time are.
"""

import numpy as np

from .._arrays import Floats
from ..fitting.figures import Curve, Panel, Points
from .multi_state import MultiState
from .visit_codes import ORDINARY, VisitCodes
from .visit_pass import advanced
from .visit_rows import VisitRows

_POINTS = 12  # of the observed shares, each from an equal number of rows
_CURVE_POINTS = 50
_MOST_SUBJECTS = 400  # whose forecasts are averaged


def prevalence_panels(rows: VisitRows, models: list[MultiState]) -> list[Panel]:
    """Return a panel for each label."""
    codes = VisitCodes(rows, models[0])
    times, observed = observed_prevalence(rows, models[0], codes)
    grid = np.linspace(0, 1.1 * times.max(), _CURVE_POINTS)
    expected = np.array([expected_prevalence(rows, model, codes, grid) for model in models])
    return [
        Panel(
            f"Prevalence of {label}",
            "time since the first visit",
            "share of subjects",
            [Points(times, observed[:, k], "observed", "large dots"), Curve(grid, list(expected[..., k]), "expected")],
            ylim=(0, None),
        )
        for k, label in enumerate(models[0]._labels)
    ]


def observed_prevalence(rows: VisitRows, model: MultiState, codes: VisitCodes) -> tuple[Floats, Floats]:
    """Return some times, and the observed share of each label at each, (times, labels)."""
    elapsed = rows.time - np.repeat(rows.time[rows.firsts[:-1]], np.diff(rows.firsts))
    labels = codes.labels[codes.of_rows]
    shares = labels / labels.sum(axis=1, keepdims=True)
    design = model._design
    is_final = ~np.isin(np.arange(labels.shape[1]), [*design.label_of[design.can_be_left], *design.misread_labels])
    has_ended = np.asarray(~(labels & ~is_final).any(axis=1))

    # Each subject leaves the risk set at its first row with a final label, or else at its last row.
    candidates = np.flatnonzero(has_ended | np.append(rows.is_first[1:], True))
    exits = candidates[np.searchsorted(candidates, rows.firsts[:-1])]
    exits = exits[np.lexsort((~has_ended[exits], elapsed[exits]))]
    hazards = has_ended[exits] / np.arange(exits.size, 0, -1)
    survivals = np.append(1.0, np.cumprod(1 - hazards))
    incidences = np.cumsum((survivals[:-1] * hazards)[:, None] * shares[exits], axis=0)
    incidences = np.vstack([np.zeros(labels.shape[1]), incidences])

    is_a_look = ~has_ended & ~codes.is_timed[codes.of_rows] & (labels.sum(axis=1) == 1)
    edges = np.unique(np.quantile(elapsed[rows.ends], np.arange(1, _POINTS) / _POINTS))
    bins = np.where(rows.is_first, -1, np.searchsorted(edges, elapsed))
    times = []
    observed = []
    for number in np.unique(bins):
        looks = (bins == number) & is_a_look
        times.append(elapsed[looks if looks.any() else bins == number].mean())
        passed = np.searchsorted(elapsed[exits], times[-1], side="right")
        unknown = np.where(is_final, 0.0, 1.0 if np.count_nonzero(~is_final) == 1 else np.nan)
        observed.append(
            incidences[passed] + survivals[passed] * (shares[looks].mean(axis=0) if looks.any() else unknown)
        )
    return np.array(times), np.array(observed)


def expected_prevalence(rows: VisitRows, model: MultiState, codes: VisitCodes, times: Floats) -> Floats:
    """Return the mean forecast of each label, (times, labels), from the subjects' first states and first covariates."""
    firsts = np.random.default_rng(0).permutation(rows.firsts[:-1])[:_MOST_SUBJECTS]
    looks = codes.looks(model._coefficients.readings)[0, codes.of_rows[firsts]]
    starts = np.tile(looks / looks.sum(axis=1, keepdims=True), (times.size, 1))
    features = np.tile(model._features(rows.taken(firsts, rows.is_first[firsts]).columns, firsts.size), times.size)
    links = codes.links.copy()
    links[:, 2] = ORDINARY
    ahead = advanced(model, links, starts, np.repeat(times, firsts.size), features)
    return np.asarray(ahead.reshape(times.size, firsts.size, -1).mean(axis=1) @ model._coefficients.readings[0])
