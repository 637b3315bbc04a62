"""Fit a classic growth model to fault logs, by Newton's method on the profile likelihood.

The total number of faults has a closed-form estimate. Given how many faults were found, the detection times are a
sample that is truncated to the time in which faults were counted. The unit of time is the length of the fault log.

A row of parameters holds the logarithm of the scale, and then the shape if there is one. A positive shape is stored as
its logarithm, and the centre of a truncated distribution as its asinh.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._arrays import Floats, Ints
from ...fitting.newton import Ascent, Box
from ...fitting.options import Options
from ...fitting.result import OUT_OF_ITERATIONS, Fit
from ...phase_type import compression
from ...phase_type.summaries import summarised
from .classic_distributions import DISTRIBUTIONS
from .detection_time import DetectionTime
from .fault_log import FaultLog
from .software import SoftwareReliability

_MAX_ASINH_CENTRE = 5.3  # a centre of 100 scales; further out, differences of a normal tail's logarithms are lost
_DIFFERENCE_STEP = 2e-4  # for numerical derivatives
_MIN_LOG_FOUND = -200.0  # bounds the log of the fraction of all faults that were found, so that the total stays finite
_TERMS_AT_ONCE = 1 << 18  # bounds the memory of the likelihood's arrays


class ClassicLikelihood:
    """The likelihood of the classic model `name` on each of several fault logs.

    The data are padded arrays of shape (fault log, observation). A long log is first compressed on the device.
    """

    def __init__(self, logs: Sequence[FaultLog], name: str) -> None:
        self._dist = DISTRIBUTIONS[name]
        self._logs = logs
        self._name = name
        self.found = np.array([log.counts.sum() for log in logs])
        ends = np.array([[log.end] for log in logs])
        samples = [summarised(log.observations(), compression.fine) for log in logs]
        self._offsets = [x.constant - x.value_weight * math.log(log.end) for x, log in zip(samples, logs, strict=True)]
        self._times = _padded([sample.values for sample in samples], ends) / ends
        self._weights = _padded([np.asarray(sample.weights) for sample in samples], 0.0)
        self._lows = _padded([sample.intervals[:, 0] for sample in samples], 0.0) / ends
        self._highs = _padded([sample.intervals[:, 1] for sample in samples], ends) / ends
        self._counts = _padded([sample.intervals[:, 2] for sample in samples], 0.0)
        self._window_starts = _padded([log.window[:, 0] for log in logs], 0.0) / ends
        self._window_stops = _padded([log.window[:, 1] for log in logs], 0.0) / ends

    def loglik(self, indices: Ints, rows: Floats) -> Floats:
        """Return the log-likelihood of each `rows[i]` on the fault log `indices[i]`, without the constant term."""
        terms = self._times.shape[1] + self._lows.shape[1] + self._window_starts.shape[1]
        at_once = max(_TERMS_AT_ONCE // terms, 1)
        parts = [slice(first, first + at_once) for first in range(0, len(rows), at_once)]
        return np.concatenate([self._loglik(indices[part], rows[part]) for part in parts])

    def expected_per_fault(self, rows: Floats, starts: Floats | float, stops: Floats) -> Floats:
        """Return the expected faults in the intervals, divided by the number found so far, as (row, interval).

        All rows are for the first fault log.
        """
        scales, shapes = self._parameters(rows)
        within = self._dist.log_probability(starts / scales, stops / scales, shapes)
        return np.asarray(np.exp(within - self._log_found(np.zeros(len(rows), int), scales, shapes)))

    def fits(self, options: Sequence[Options]) -> list[list[Fit]]:
        """Return a list for each fault log: its one fit, or nothing if the likelihood is zero.

        `options` has an entry for each log. All must have the same `tol` and `max_iter`.
        """
        given = [self._row(each.start, log) for each, log in zip(options, self._logs, strict=True) if each.start]
        starts = np.array(given)[:, None] if len(given) == len(options) else None
        ascent, histories = self.maximise(options[0], starts)
        best = self.best(ascent)
        return [
            [self._fit(index, ascent, place, histories, options[0])] if ascent.values[place] > -np.inf else []
            for index, place in enumerate(best.tolist())
        ]

    def maximise(self, options: Options, starts: Floats | None = None) -> tuple[Ascent, list[Floats]]:
        """Run Newton's method. Return its final state, and the log-likelihoods of all rows after each iteration.

        `starts` has the shape (fault log, start, parameter). By default they are the best points of a grid.
        """
        starts = self._grid_starts() if starts is None else starts
        _, each, size = starts.shape
        lowest, highest = (-_MAX_ASINH_CENTRE, _MAX_ASINH_CENTRE) if self._dist.is_truncated else (-7.0, 16.0)
        low = np.array([-30.0, lowest])  # the log of the scale, and the stored shape
        high = np.array([30.0, highest])
        box = Box(low[:size], high[:size], np.full(size, _DIFFERENCE_STEP), np.ones(size))
        min_gains = np.maximum(options.tol * self.found, 1e-7).repeat(each)
        ascent = Ascent(lambda at, rows: self.loglik(at // each, rows), starts.reshape(-1, size), box, min_gains)
        ascent.step()
        histories: list[Floats] = []
        while ascent.is_going.any() and len(histories) < options.max_iter:
            ascent.step()
            histories.append(ascent.values.copy())
            if options.callback and options.callback(self._fit(0, ascent, self.best(ascent)[0], histories, options)):
                ascent.is_going[:] = False
        return ascent, histories

    def best(self, ascent: Ascent) -> Ints:
        """Return, for each fault log, the index of its row with the highest log-likelihood."""
        values = ascent.values.reshape(self.found.size, -1)
        return np.asarray(values.argmax(axis=1) + values.shape[1] * np.arange(len(values)))

    @np.errstate(all="ignore")
    def _loglik(self, indices: Ints, rows: Floats) -> Floats:
        dist = self._dist
        scales, shapes = self._parameters(rows)
        log_densities = dist.logpdf(self._times[indices] / scales, shapes) - np.log(scales)
        log_probabilities = dist.log_probability(self._lows[indices] / scales, self._highs[indices] / scales, shapes)
        log_found = self._log_found(indices, scales, shapes)
        logliks = np.zeros(len(rows))
        for weights, logs in (self._weights[indices], log_densities), (self._counts[indices], log_probabilities):
            logliks += np.where(weights > 0, weights * (logs - log_found), 0.0).sum(axis=1)
        is_in_range = (log_found - dist.logsf(0 * scales, shapes))[:, 0] > _MIN_LOG_FOUND
        return np.where(is_in_range & np.isfinite(logliks), logliks, -np.inf)

    @np.errstate(all="ignore")
    def _log_found(self, indices: Ints, scales: Floats, shapes: Any) -> Floats:
        """Return the log-probability of the window of each of the fault logs `indices`, as a column."""
        starts = self._window_starts[indices]
        stops = self._window_stops[indices]
        logs = self._dist.log_probability(starts / scales, stops / scales, shapes)
        return np.asarray(np.logaddexp.reduce(np.where(stops > 0, logs, -np.inf), axis=1, keepdims=True))

    def _parameters(self, rows: Floats) -> tuple[Floats, Any]:
        """Return the scales and the shapes that the rows stand for, as two columns."""
        return np.exp(rows[:, :1]), (np.sinh if self._dist.is_truncated else np.exp)(rows[:, 1:])

    def _grid_starts(self) -> Floats:
        """Return the three best points of a grid for each fault log, as (fault log, start, parameter)."""
        log_scales = np.arange(-6.0, 5.0, 0.75)
        grid = log_scales[:, None]
        if self._dist.has_shape:
            shapes = np.arange(-2.0, 4.0, 0.66) if self._dist.is_truncated else np.arange(-1.5, 3.0, 0.5)
            grid = np.array([(log_scale, shape) for log_scale in log_scales for shape in shapes])
        count = self.found.size
        values = self.loglik(np.arange(count).repeat(len(grid)), np.tile(grid, (count, 1))).reshape(count, -1)
        return np.asarray(grid[np.argsort(-values, axis=1)[:, :3]])

    def _row(self, start: SoftwareReliability, log: FaultLog) -> list[float]:
        """Return a model's parameters as a row."""
        detection = start.detection
        assert isinstance(detection, DetectionTime)
        transform = math.asinh if self._dist.is_truncated else math.log
        return [math.log(detection.scale / log.end), transform(detection.shape)]

    def _fit(self, index: int, ascent: Ascent, place: int, histories: list[Floats], options: Options) -> Fit:
        """Return the fit of the fault log `index`, from the row `place` of the Newton iteration."""
        log = self._logs[index]
        scale, shape = self._parameters(ascent.rows[place, None])
        detection = DetectionTime(self._name, shape.item(), scale.item() * log.end)
        model = with_fitted_total(detection, log)
        history = np.unique([values[place] for values in histories]) + self._offsets[index]
        has_converged = bool(ascent.has_converged[place])
        reason = f"{OUT_OF_ITERATIONS} ({options.max_iter})" if ascent.is_going[place] else "stopped by the callback"
        if has_converged:
            reason = "converged"
        loglik = float(ascent.values[place] + self._offsets[index])
        n_params = 1 + ascent.rows.shape[1]
        engine = "host: Newton's method, as the detection time has at most two parameters"
        return Fit(model, loglik, history, has_converged, reason, n_params, int(self.found[index]), engine=engine)


def with_fitted_total(detection: Any, log: FaultLog) -> SoftwareReliability:
    """Return the model with this detection time that expects as many faults in the log as were found."""
    share_found = SoftwareReliability(1.0, detection)._expected(*log.window.T).sum()
    return SoftwareReliability(log.counts.sum() / share_found, detection)


def _padded(rows: Sequence[Floats], filler: Floats | float) -> Floats:
    """Stack rows of unequal lengths. `filler` is one number, or a column with a number for each row."""
    table = np.full((len(rows), max(map(len, rows))), filler)
    for padded, row in zip(table, rows, strict=True):
        padded[: len(row)] = row
    return table
