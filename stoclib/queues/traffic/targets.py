"""The statistics of a trace that a traffic model must reproduce.

Times are in units of the mean gap, so a load is also a mean service time.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import Floats
from ...arrivals.counts.data import Counts
from ...phase_type.distribution import PhaseType
from ..intervals import sample_waits
from ..replay import replay

TAIL_PROBABILITY = 0.01  # the probability that a wait exceeds the calibrated quantile
EXPONENTIAL = PhaseType([1.0], [[-1.0]])
CAPACITY = 40  # the capacity at which losses are counted
INSTANT = 1e-3  # shorter gaps are raised to this: no model has an atom at 0, and no queue can tell the difference

# Waits grow ever faster with the load, so the loads lie ever closer.
_LOADS = np.array([0.05, 0.15, 0.26, 0.35, 0.44, 0.53, 0.61, 0.68, 0.73, 0.78, 0.82, 0.86, 0.89, 0.91])
_SCREENING_LOADS = [1, 3, 5, 7, 9, 11, 13]  # the indices of the loads on which starts are compared
_CONSTANT_LOADS = _LOADS[2:4]  # for a constant service time
_LOSS_LOADS = np.array([0.26, 0.44, 0.65, 0.86])  # for the loss probability
_SERVICES = np.array([0.15, 0.26, 0.35, 0.53])  # the service times of the `overlaps`
_MIN_WINDOWS = 80  # the trace must hold this many of the widest windows
_WIDTHS = 12  # the number of window widths
_WAITS_KEPT = 60_000  # per replay


class Statistics(NamedTuple):
    """The statistics of a trace or a model, or one setting for each kind of statistic."""

    means: Any  # the mean wait at one exponential server, by load
    quantiles: Any  # the quantile of that wait, by load
    constant_means: Any  # the mean wait at a server with constant service time, by load
    losses: Any  # the loss probability at one exponential server with CAPACITY, by load
    speeds: Any  # the servers per erlang that a large pool needs, as in `pools.SpeedSearch`
    dispersion: Any  # the index of dispersion, by window width
    survival: Any  # the survival function of a gap
    # The mean of what remains of a constant service time after one gap, which sets the wait at light loads.
    overlaps: Any


class Targets(NamedTuple):
    """A trace's statistics, and the points at which they were measured.

    Counts give only the waits at an exponential server and the index of dispersion. The speeds of pools are slow to
    predict, so they are left out until `with_pools` adds them.
    """

    values: Statistics
    errors: Floats  # the relative standard errors of the mean waits
    arrivals: float
    widths: Floats
    loads: Floats = _LOADS
    constant_loads: Floats = np.empty(0)
    loss_loads: Floats = np.empty(0)
    gaps: Floats = np.empty(0)
    services: Floats = np.empty(0)

    def without_constant_service(self) -> "Targets":
        """Return the targets without the waits at a server with constant service time."""
        return self._replace(values=self.values._replace(constant_means=np.empty(0)), constant_loads=np.empty(0))

    def with_pools(self, speeds: Floats) -> "Targets":
        """Return the targets with the `speeds` that large pools need."""
        return self._replace(values=self.values._replace(speeds=speeds))

    def without_pools(self) -> "Targets":
        """Return the targets without those speeds."""
        return self.with_pools(np.empty(0))

    def fewer(self) -> "Targets":
        """Return a subset of the targets that is quicker to predict, and is enough to compare starts."""
        none = np.empty(0)
        kept = _SCREENING_LOADS
        values = self.values._replace(
            means=self.values.means[kept], quantiles=self.values.quantiles[kept], constant_means=none, losses=none
        )
        return self._replace(values=values, loads=self.loads[kept], constant_loads=none, loss_loads=none)


def of_gaps(gaps: Floats, rng: np.random.Generator) -> Targets:
    """Return the targets of a trace of gaps, whose mean must be 1."""
    stride = 1 + gaps.size // _WAITS_KEPT
    waits = []
    losses = []
    for _ in range(_replays(wanted=3_000_000, size=gaps.size)):
        services = EXPONENTIAL.rvs(gaps.size, rng)
        services /= services.mean()
        waits.append(_summaries(replay(gaps, load * services)[::stride] for load in _LOADS))
        losses.append([np.isnan(replay(gaps, load * services, capacity=CAPACITY)).mean() for load in _LOSS_LOADS])
    means, quantiles, errors = np.mean(waits, axis=0)

    constant_means = np.array([replay(gaps, load).mean() for load in _CONSTANT_LOADS])
    # Constant service adds no information if its mean wait is nearly that of exponential service.
    is_informative = constant_means < 0.8 * np.interp(_CONSTANT_LOADS, _LOADS, means)

    widths = np.geomspace(0.3, max(gaps.size / _MIN_WINDOWS, 1.0), _WIDTHS)
    sample = np.sort(gaps if stride == 1 else rng.choice(gaps, _WAITS_KEPT))
    points = np.unique(np.quantile(sample, np.linspace(0.03, 0.97, 24)))
    points = points[points > INSTANT]
    # Of the values tied at a point, half count as beyond it.
    below = (np.searchsorted(sample, points, "left") + np.searchsorted(sample, points, "right")) / 2
    overlaps = np.maximum(_SERVICES[:, None] - sample, 0.0).mean(axis=1)
    values = Statistics(
        means=means,
        quantiles=quantiles,
        constant_means=constant_means[is_informative],
        losses=np.mean(losses, axis=0),
        speeds=np.empty(0),
        dispersion=dispersion_of(gaps, widths),
        survival=1 - below / sample.size,
        overlaps=overlaps,
    )
    constant_loads = _CONSTANT_LOADS[is_informative]
    return Targets(values, errors, gaps.size, widths, _LOADS, constant_loads, _LOSS_LOADS, points, _SERVICES)


def of_counts(data: Counts, rng: np.random.Generator) -> Targets:
    """Return the targets of a trace of counts."""
    replays = _replays(wanted=50_000, size=len(data))
    size = _WAITS_KEPT // replays
    waits = [_summaries(sample_waits(data.counts, load, size, rng) for load in _LOADS) for _ in range(replays)]
    means, quantiles, errors = np.mean(waits, axis=0)
    intervals = np.unique(np.geomspace(1, max(len(data) / _MIN_WINDOWS, 1), _WIDTHS).round().astype(np.int64))
    none = np.empty(0)
    values = Statistics(means, quantiles, none, none, none, data._dispersion(intervals), none, none)
    return Targets(values, errors, float(data.counts.sum()), intervals * data.counts.mean())


def dispersion_of(gaps: Floats, widths: Floats) -> Floats:
    """Return the index of dispersion of a trace for each window width, from windows spread over the whole trace."""
    times = np.cumsum(gaps)
    rate = gaps.size / times[-1]
    # Multiples of the golden ratio spread evenly, and do not resonate with any period in the trace.
    places = np.sort(np.arange(1 << 16) * (np.sqrt(5) - 1) / 2 % 1)  # of the windows, as fractions of the trace
    indices = []
    for width in widths:
        starts = places * max(times[-1] - width, 0.0)
        counts = np.searchsorted(times, starts + width) - np.searchsorted(times, starts)
        indices.append(counts.var() / (rate * width))
    return np.array(indices)


def _replays(wanted: int, size: int) -> int:
    """Return how often to replay a trace of this `size`, with new service times, for about `wanted` values in all."""
    return min(max(round(wanted / size), 1), 12)


def _summaries(waits_by_load: Iterable[Floats]) -> Floats:
    """Return the means, the quantiles, and the means' relative standard errors by batch means, as (3, load)."""
    rows = []
    for waits in waits_by_load:
        batches = np.array([batch.mean() for batch in np.array_split(waits, min(20, waits.size))])
        mean = waits.mean()
        error = batches.std() / np.sqrt(batches.size) / mean if mean else 1.0
        rows.append((mean, np.quantile(waits, 1 - TAIL_PROBABILITY), error))
    return np.array(rows).T
