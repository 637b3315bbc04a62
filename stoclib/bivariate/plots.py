"""Panels that compare a bivariate chain with its dwell times."""

from typing import Any

import numpy as np

from .._arrays import Floats, Ints
from ..fitting import sample_figures
from ..fitting.figures import Panel
from ..fitting.rounding.detection import ValueCounts
from .apparent_dwell import ApparentDwell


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
