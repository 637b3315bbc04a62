"""Panels for traffic at every time scale, and for queues."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np

from .. import _arrays as arrays
from .._arrays import Floats
from ..arrivals.counts.data import Counts
from ..arrivals.erchmm import ERCHMM
from ..arrivals.map import MAP
from ..fitting.rounding.detection import Request
from ..hmm.events import Events
from ..hmm.gaps import check_fittable
from ..queues.intervals import sample_waits
from ..queues.queue import Queue
from ..queues.replay import replay
from ..queues.traffic import predictions
from ..queues.traffic.targets import BEYOND, EXPONENTIAL, dispersion_of
from . import distributions
from .style import CURVE_POINTS, DOTS, LARGE_DOTS, LINE, Panel, curve, finish

_REPLAYED_LOADS = np.arange(0.1, 0.95, 0.1)  # none of which a fit is calibrated on
_CURVE_LOADS = np.linspace(0.08, 0.91, 60)
_SAMPLED_WAITS = 60_000
_WIDTHS = 24
_NARROWEST_WINDOW = 0.1  # in mean gaps
_FEWEST_WINDOWS = 50
_LEAST_CHANCE = 1e-4  # of the waits and lengths that are drawn
_SLICES = 500
_QUANTILE_DOTS = {**LARGE_DOTS, "marker": "x", "markersize": 4, "label": None}
_QUANTILE_LINE = {**LINE, "linestyle": "--", "linewidth": 1.0, "label": "99th percentile"}


def trace_panels(models: list[ERCHMM | MAP], x: Any, request: Request) -> list[Panel]:
    """Return the gaps' distribution, the dispersion by window, and the wait by load."""
    gaps = arrays.floats(x, "data", 1)
    events = Events.checked(gaps, "data")
    check_fittable(events, "data")
    widths = events.mean * np.geomspace(_NARROWEST_WINDOW, max(gaps.size / _FEWEST_WINDOWS, 1), _WIDTHS)
    services = EXPONENTIAL.rvs(gaps.size, arrays.own_generator(0))
    return [
        distributions.panels([model.marginal() for model in models], gaps, request)[0],
        partial(_dispersion, models=models, widths=widths, seen=dispersion_of(gaps, widths)),
        partial(_waits_by_load, models=models, waits_at=lambda load: replay(gaps / events.mean, load * services)),
    ]


def count_panels(models: list[ERCHMM | MAP], data: Counts) -> list[Panel]:
    """Return the counts beside the model's mean, the dispersion by window, and the wait by load."""
    data._check_fittable()
    intervals = np.unique(np.geomspace(1, max(len(data) / _FEWEST_WINDOWS, 1), _WIDTHS).astype(np.int64))
    rng = arrays.own_generator(0)

    def over_time(axes: Any) -> None:
        _by_slices(axes, data.width * np.arange(len(data), dtype=float), data.counts)
        axes.axhline(data.width / models[0].mean(), **LINE)
        finish(axes, "Counts", "time", "arrivals in an interval")

    return [
        over_time,
        partial(
            _dispersion, models=models, widths=intervals.astype(float) * data.width, seen=data._dispersion(intervals)
        ),
        partial(
            _waits_by_load, models=models, waits_at=lambda load: sample_waits(data.counts, load, _SAMPLED_WAITS, rng)
        ),
    ]


def queue_panels(queue: Queue, x: Any) -> list[Panel]:
    """Return the distributions of the wait and of the length. With gaps, the first has their replayed waits too."""
    rarest = _LEAST_CHANCE * queue.wait_sf(0.0)

    def waits(axes: Any) -> None:
        times = np.linspace(0, queue.wait_ppf(1 - rarest), CURVE_POINTS)
        if x is not None:
            _tail(axes, replay(x, queue.service, servers=queue.servers, capacity=queue.capacity, rng=0))
        axes.plot(times, queue.wait_sf(times), **LINE)
        finish(axes, "Wait", "time", "chance to wait longer", yscale="log" if rarest else "linear")

    def lengths(axes: Any) -> None:
        waiting = queue.wait_ppf(1 - rarest) / queue._mean_service * queue.servers
        longest = queue.capacity or 2 * queue.servers + waiting
        numbers = np.unique(np.linspace(0, longest, CURVE_POINTS).round())
        chances = queue.length_pmf(numbers)
        axes.plot(numbers, chances, **{**LINE, "drawstyle": "steps-mid"})
        finish(axes, "Length", "in the system", "share of the time", yscale="log")

    return [waits, lengths]


def replay_panels(gaps: Floats, waits: Floats) -> list[Panel]:
    """Return the waits of a trace over time, and their distribution."""

    def over_time(axes: Any) -> None:
        _by_slices(axes, np.cumsum(gaps), waits)
        finish(axes, "Waits", "time", "wait")

    def distribution(axes: Any) -> None:
        _tail(axes, waits)
        finish(axes, "Wait", "time", "chance to wait longer", yscale="log")

    return [over_time, distribution]


def _dispersion(axes: Any, models: list[ERCHMM | MAP], widths: Floats, seen: Floats) -> None:
    axes.plot(widths, seen, **LARGE_DOTS)
    curve(axes, widths, models, lambda model: model.idc(widths))
    finish(axes, "Dispersion", "window", "variance over mean of the count", xscale="log", yscale="log")


def _waits_by_load(axes: Any, models: list[ERCHMM | MAP], waits_at: Callable[[float], Floats]) -> None:
    replayed = [(waits.mean(), np.quantile(waits, 1 - BEYOND)) for waits in map(waits_at, _REPLAYED_LOADS.tolist())]
    means, quantiles = np.transpose(replayed)

    @cache  # the fit's own model gives two curves
    def predicted(model: ERCHMM | MAP) -> predictions.Waits:
        matrices, _ = predictions.forms_of(model.scaled(model.mean()))
        return predictions.Waits(matrices, _CURVE_LOADS)

    axes.plot(_REPLAYED_LOADS, means, **{**LARGE_DOTS, "label": "trace"})
    axes.plot(_REPLAYED_LOADS, quantiles, **_QUANTILE_DOTS)
    curve(axes, _CURVE_LOADS, models, lambda model: predicted(model).means(), label="model: mean")
    axes.plot(_CURVE_LOADS, predicted(models[0]).quantiles(BEYOND), **_QUANTILE_LINE)
    finish(axes, "Wait at one exponential server", "load", "wait, in mean gaps", yscale="log")


def _tail(axes: Any, waits: Floats) -> None:
    admitted = waits[~np.isnan(waits)]
    chances = np.geomspace(1 / admitted.size, 1, CURVE_POINTS)
    axes.plot(np.quantile(admitted, 1 - chances), chances, **DOTS)


def _by_slices(axes: Any, times: Floats, values: Any) -> None:
    """Draw the range of the values in each of some slices, as there are too many to draw each."""
    starts = np.unique(np.linspace(0, times.size - 1, _SLICES).astype(int))
    lows = np.fmin.reduceat(values, starts)
    highs = np.fmax.reduceat(values, starts)
    axes.fill_between(times[starts], lows, highs, color=DOTS["color"], linewidth=0.8, label="data")
