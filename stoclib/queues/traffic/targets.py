"""What a traffic model must reproduce of a trace. Times are in mean gaps, so a load is also a mean service time."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import Floats
from ...arrivals.counts.data import Counts
from ...phase_type.distribution import PhaseType
from ..intervals import sample_waits
from ..replay import replay

BEYOND = 0.01  # the chance of a wait beyond the quantile
EXPONENTIAL = PhaseType([1.0], [[-1.0]])
CAPACITY = 40  # at which losses are counted
INSTANT = 1e-3  # a shorter gap counts as this long: no model has an atom at 0, and no queue can tell

# Waits grow ever faster with the load, so the loads lie ever closer.
_LOADS = np.array([0.05, 0.15, 0.26, 0.35, 0.44, 0.53, 0.61, 0.68, 0.73, 0.78, 0.82, 0.86, 0.89, 0.91])
_FEW = [1, 3, 5, 7, 9, 11, 13]  # of those
_CONSTANT_LOADS = _LOADS[2:4]
_LIKE_EXPONENTIAL = 0.8  # constant service that waits this share as long tells nothing new
_LOSS_LOADS = np.array([0.26, 0.44, 0.65, 0.86])
_SERVICES = np.array([0.15, 0.26, 0.35, 0.53])
_GAP_LEVELS = np.linspace(0.03, 0.97, 24)
_NARROWEST_WINDOW = 0.3
_FEWEST_WINDOWS = 80  # of the widest kind, in the trace
_WIDTHS = 12
_WINDOWS_SAMPLED = 1 << 16
_ARRIVALS_REPLAYED = 3_000_000  # a shorter trace is replayed with several draws of the service times
_INTERVALS_REPLAYED = 50_000
_MOST_REPLAYS = 12
_WAITS_KEPT = 60_000  # of one replay
_BATCHES = 20


class Statistics(NamedTuple):
    """Of a trace or a model; or something for each statistic."""

    means: Any  # of the wait at one exponential server, by load
    quantiles: Any  # of that wait
    constant_means: Any  # at a server of constant time
    losses: Any  # at that server, with CAPACITY
    dispersion: Any  # the index, by window
    survival: Any  # of a gap
    overlaps: Any  # the mean of what is left of a constant service time after one gap; light loads wait for that


class Targets(NamedTuple):
    """A trace's statistics, and where they were taken. Counts give only exponential waits and dispersion."""

    values: Statistics
    errors: Floats  # of the mean waits, relative to them: by how much another such trace would differ
    arrivals: float
    widths: Floats
    loads: Floats = _LOADS
    constant_loads: Floats = np.empty(0)
    loss_loads: Floats = np.empty(0)
    gaps: Floats = np.empty(0)
    services: Floats = np.empty(0)

    def without_constant_service(self) -> "Targets":
        """Return the others."""
        return self._replace(values=self.values._replace(constant_means=np.empty(0)), constant_loads=np.empty(0))

    def fewer(self) -> "Targets":
        """Return some that are quicker to predict, and enough to compare starts on."""
        none = np.empty(0)
        values = self.values._replace(
            means=self.values.means[_FEW], quantiles=self.values.quantiles[_FEW], constant_means=none, losses=none
        )
        return self._replace(values=values, loads=self.loads[_FEW], constant_loads=none, loss_loads=none)


def of_gaps(gaps: Floats, rng: np.random.Generator) -> Targets:
    """Measure gaps of mean 1."""
    stride = 1 + gaps.size // _WAITS_KEPT
    waits = []
    losses = []
    for _ in range(_replays(_ARRIVALS_REPLAYED, gaps.size)):
        services = EXPONENTIAL.rvs(gaps.size, rng)
        services /= services.mean()
        waits.append(_summaries(replay(gaps, load * services)[::stride] for load in _LOADS))
        losses.append([np.isnan(replay(gaps, load * services, capacity=CAPACITY)).mean() for load in _LOSS_LOADS])
    means, quantiles, errors = np.mean(waits, axis=0)

    constant_means = np.array([replay(gaps, load).mean() for load in _CONSTANT_LOADS])
    is_telling = constant_means < _LIKE_EXPONENTIAL * np.interp(_CONSTANT_LOADS, _LOADS, means)

    widths = np.geomspace(_NARROWEST_WINDOW, max(gaps.size / _FEWEST_WINDOWS, 1.0), _WIDTHS)
    sample = np.sort(gaps if stride == 1 else rng.choice(gaps, _WAITS_KEPT))
    points = np.unique(np.quantile(sample, _GAP_LEVELS))
    points = points[points > INSTANT]
    # Of the values tied at a point, half count as beyond it.
    below = (np.searchsorted(sample, points, "left") + np.searchsorted(sample, points, "right")) / 2
    overlaps = np.maximum(_SERVICES[:, None] - sample, 0.0).mean(axis=1)
    values = Statistics(
        means=means,
        quantiles=quantiles,
        constant_means=constant_means[is_telling],
        losses=np.mean(losses, axis=0),
        dispersion=dispersion_of(gaps, widths),
        survival=1 - below / sample.size,
        overlaps=overlaps,
    )
    return Targets(
        values, errors, gaps.size, widths, _LOADS, _CONSTANT_LOADS[is_telling], _LOSS_LOADS, points, _SERVICES
    )


def of_counts(data: Counts, rng: np.random.Generator) -> Targets:
    """Measure counts."""
    replays = _replays(_INTERVALS_REPLAYED, len(data))
    size = _WAITS_KEPT // replays
    waits = [_summaries(sample_waits(data.counts, load, size, rng) for load in _LOADS) for _ in range(replays)]
    means, quantiles, errors = np.mean(waits, axis=0)
    intervals = np.unique(np.geomspace(1, max(len(data) / _FEWEST_WINDOWS, 1), _WIDTHS).round().astype(np.int64))
    none = np.empty(0)
    values = Statistics(means, quantiles, none, none, data._dispersion(intervals), none, none)
    return Targets(values, errors, float(data.counts.sum()), intervals * data.counts.mean())


def dispersion_of(gaps: Floats, widths: Floats) -> Floats:
    """Return the variance over the mean of a trace's count in a window of each width, placed all over."""
    times = np.cumsum(gaps)
    rate = gaps.size / times[-1]
    # Multiples of the golden ratio spread evenly, and keep step with no clock.
    places = np.sort(np.arange(_WINDOWS_SAMPLED) * (np.sqrt(5) - 1) / 2 % 1)
    indices = []
    for width in widths:
        starts = places * max(times[-1] - width, 0.0)
        counts = np.searchsorted(times, starts + width) - np.searchsorted(times, starts)
        indices.append(counts.var() / (rate * width))
    return np.array(indices)


def _replays(wanted: int, size: int) -> int:
    return min(max(round(wanted / size), 1), _MOST_REPLAYS)


def _summaries(waits_by_load: Iterable[Floats]) -> Floats:
    """Return three rows: the means, the quantiles, and the relative standard errors of the means, from batches."""
    rows = []
    for waits in waits_by_load:
        batches = np.array([batch.mean() for batch in np.array_split(waits, min(_BATCHES, waits.size))])
        mean = waits.mean()
        error = batches.std() / np.sqrt(batches.size) / mean if mean else 1.0
        rows.append((mean, np.quantile(waits, 1 - BEYOND), error))
    return np.array(rows).T
