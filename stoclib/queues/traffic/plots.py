"""Panels that compare a traffic model with its trace, at every time scale and in a queue."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from ... import _arrays as arrays
from ..._arrays import Floats
from ...arrivals.counts.data import Counts
from ...arrivals.counts.plots import FEWEST_WINDOWS, dispersion_panel, time_scale_panels
from ...fitting import sample_figures
from ...fitting.figures import Curve, Panel, Points
from ...hmm.events import Events
from ...hmm.gaps import check_fittable
from ..intervals import sample_waits
from ..replay import replay
from . import predictions
from .targets import EXPONENTIAL, TAIL_PROBABILITY, dispersion_of

_REPLAYED_LOADS = np.arange(0.1, 0.95, 0.1).tolist()  # a fit is calibrated on none of these loads


def panels(models: list[Any], data: Any) -> list[Panel]:
    """Return the density of the gaps or the `Counts` over time, the index of dispersion, and the wait by load."""
    rng = arrays.independent_generator(0)
    if isinstance(data, Counts):
        waits = (sample_waits(data.counts, load, 60_000, rng) for load in _REPLAYED_LOADS)
        return [*time_scale_panels(models, data), _waits_by_load(models, waits)]
    gaps = arrays.floats(data, "data", 1)
    events = Events.checked(gaps, "data")
    check_fittable(events, "data")
    density, *_ = sample_figures.panels([model.marginal() for model in models], gaps)
    widths = events.mean * np.geomspace(0.1, max(gaps.size / FEWEST_WINDOWS, 1), 24)
    services = EXPONENTIAL.rvs(gaps.size, rng)
    waits = (replay(gaps / events.mean, load * services) for load in _REPLAYED_LOADS)
    return [density, dispersion_panel(models, widths, dispersion_of(gaps, widths)), _waits_by_load(models, waits)]


def _waits_by_load(models: list[Any], replayed: Iterable[Floats]) -> Panel:
    """Return the mean and the 99th percentile of the wait. `replayed` has the trace's waits at each replayed load."""
    means, quantiles = np.transpose([(waits.mean(), np.quantile(waits, 1 - TAIL_PROBABILITY)) for waits in replayed])
    loads = np.linspace(0.08, 0.91, 60)
    predicted = [predictions.Waits(predictions.forms_of(model.scaled(model.mean()))[0], loads) for model in models]
    layers = (
        Points(_REPLAYED_LOADS, means, "trace", "large dots"),
        Points(_REPLAYED_LOADS, quantiles, "", "crosses"),
        Curve(loads, [waits.means() for waits in predicted], "model: mean"),
        Curve(loads, [predicted[0].quantiles(TAIL_PROBABILITY)], "99th percentile", "thin dashed"),
    )
    return Panel("Wait at one exponential server", "load", "wait, in mean gaps", layers, yscale="log")
