"""Panels that compare a bivariate chain with its dwell times."""

from typing import Any

import numpy as np

from .._arrays import Floats, Ints
from ..fitting import sample_figures
from ..fitting.figures import Bars, Curve, Panel
from ..fitting.rounding.detection import ValueCounts
from .apparent_dwell import ApparentDwell
from .filmed_dwells import FilmedDwells


def panels(models: list[Any], states: Ints, lengths: Floats, is_complete: Any, dead_time: float) -> list[Panel]:
    """Return a histogram of the complete dwells in each observable state, under the model's density.

    The three arrays have an entry for each dwell. With a `dead_time`, the density is that of the apparent dwell times.
    """
    observed_states = np.unique(states[is_complete & (lengths > 0)]).tolist()
    if not observed_states:
        raise ValueError("data has no complete dwell to draw")
    result = []
    for state in observed_states:
        if dead_time:
            title = f"Apparent dwell times in state {state}"
            dwells = [ApparentDwell(model._apparent_rates(in_equilibrium=True), dead_time, state) for model in models]
        else:
            title = f"Dwell times in state {state}"
            dwells = [model.dwell_time(state) for model in models]
        times = np.sort(lengths[is_complete & (states == state)])
        result.append(sample_figures.log_density(dwells, ValueCounts(times, np.ones(times.size)), title=title))
    return result


def filmed_panels(models: list[Any], states: Ints, frames: Ints, interval: float) -> list[Panel]:
    """Return a histogram of the filmed dwells in each observable state, and the model's probabilities of its bins.

    `states` and `frames` have an entry for each complete dwell. A bin ends midway between two whole numbers of frames.
    """
    filmed = [FilmedDwells(model, interval) for model in models]
    result = []
    for state in np.unique(states).tolist():
        lengths = frames[states == state]
        bins = int(np.clip(2 * lengths.size**0.45, 5, 90))
        lasts = np.unique(
            [0, *np.geomspace(1, lengths.max(), bins).round().astype(np.int64)]
        )  # the most frames in a bin
        edges = (lasts + 0.5) * interval
        decades = np.diff(np.log10(edges))
        counts, _ = np.histogram(lengths, lasts + 0.5)
        heights = [-np.diff(dwells.survival(state, lasts) @ dwells.entering(state)) / decades for dwells in filmed]
        curve = Curve(edges, [np.append(row, row[-1]) for row in heights], style="steps")
        layers = Bars(edges, counts / lengths.size / decades), curve
        title = f"Filmed dwell times in state {state}"
        result.append(Panel(title, "time", "density per decade (square-root axis)", layers, "log", "sqrt", (0, None)))
    return result
