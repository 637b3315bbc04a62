"""Fit a classic law to fault logs, by Newton's method on the likelihood with the best total.

Given their number, the detection times are a sample that was truncated at the end of the log. Time is in lengths of
the log. A row of the search is the log of the scale, and then the shape: as its log, or if it is a centre its asinh.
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

_LOG_SCALES = np.arange(-6.0, 5.0, 0.75)  # of the grid of starts
_LOG_SHAPES = np.arange(-1.5, 3.0, 0.5)
_ASINH_CENTRES = np.arange(-2.0, 4.0, 0.66)
_STARTS = 3  # the best of the grid
_WIDEST_LOG_SCALE = 30.0
_LOG_SHAPE_BOUNDS = (-7.0, 16.0)
_WIDEST_ASINH_CENTRE = 5.3  # a centre of 100 scales; beyond, the logs of a normal tail would lose their differences
_STEP = 2e-4  # of a difference
_LEAST_LOG_FOUND = -200.0  # of the share of the faults: their total must stay a number
_LEAST_GAIN = 1e-7
_MOST_TERMS = 1 << 18  # that are held at once
_USUAL_OPTIONS = Options(max_iter=200)


class Logs:
    """Some logs under one law, as padded arrays of (log, row). Long ones are first reduced on the device."""

    def __init__(self, logs: Sequence[FaultLog], name: str) -> None:
        self._law = DISTRIBUTIONS[name]
        self._logs = logs
        self._name = name
        self.found = np.array([log.counts.sum() for log in logs])
        rules = [summarised(log.observations(), compression.fine) for log in logs]
        ends = [log.end for log in logs]
        self._offsets = [
            rule.constant - rule.value_weight * math.log(end) for rule, end in zip(rules, ends, strict=True)
        ]
        self._times = _padded([rule.values / end for rule, end in zip(rules, ends, strict=True)], 1.0)
        self._weights = _padded([np.asarray(rule.weights) for rule in rules], 0.0)
        self._lows = _padded([rule.intervals[:, 0] / end for rule, end in zip(rules, ends, strict=True)], 0.0)
        self._highs = _padded([rule.intervals[:, 1] / end for rule, end in zip(rules, ends, strict=True)], 1.0)
        self._counts = _padded([rule.intervals[:, 2] for rule in rules], 0.0)

    def loglik(self, numbers: Ints, rows: Floats) -> Floats:
        """Return the log-likelihood of each row on the log of its number, up to that log's constant."""
        at_once = max(_MOST_TERMS // (self._times.shape[1] + self._lows.shape[1]), 1)
        parts = [slice(first, first + at_once) for first in range(0, len(rows), at_once)]
        return np.concatenate([self._loglik(numbers[part], rows[part]) for part in parts])

    def shares(self, rows: Floats, starts: Floats | float, stops: Floats) -> Floats:
        """Return the faults that each row expects in some intervals, for each one found, as (row, interval)."""
        scales, shapes = self._parameters(rows)
        within = self._law.log_probability(starts / scales, stops / scales, shapes)
        return np.asarray(np.exp(within - self._law.log_probability(0 * scales, 1 / scales, shapes)))

    def fits(self, options: Sequence[Options]) -> list[list[Fit]]:
        """Return each log's fit, or none if it is impossible. The `options` must agree in `tol` and `max_iter`."""
        given = [self._row(own.start, log) for own, log in zip(options, self._logs, strict=True) if own.start]
        ascent, histories = self.climb(options[0], np.array(given)[:, None] if len(given) == len(options) else None)
        best = self.best(ascent)
        return [
            [self._fit(number, ascent, place, histories, options[0])] if ascent.values[place] > -np.inf else []
            for number, place in enumerate(best.tolist())
        ]

    def climb(self, options: Options = _USUAL_OPTIONS, starts: Floats | None = None) -> tuple[Ascent, list[Floats]]:
        """Climb from `starts`, (log, start, parameter), or from the best of a grid. Also returns each step's values."""
        starts = self._starts() if starts is None else starts
        _, each, size = starts.shape
        lowest, highest = _LOG_SHAPE_BOUNDS
        if self._law.is_truncated:
            lowest, highest = -_WIDEST_ASINH_CENTRE, _WIDEST_ASINH_CENTRE
        low = np.array([-_WIDEST_LOG_SCALE, lowest])
        high = np.array([_WIDEST_LOG_SCALE, highest])
        box = Box(low[:size], high[:size], np.full(size, _STEP), np.ones(size))
        least_gains = np.maximum(options.tol * self.found, _LEAST_GAIN).repeat(each)
        ascent = Ascent(
            lambda places, rows: self.loglik(places // each, rows), starts.reshape(-1, size), box, least_gains
        )
        ascent.step()
        histories: list[Floats] = []
        while ascent.is_going.any() and len(histories) < options.max_iter:
            ascent.step()
            histories.append(ascent.values.copy())
            if options.callback and options.callback(self._fit(0, ascent, self.best(ascent)[0], histories, options)):
                ascent.is_going[:] = False
        return ascent, histories

    def best(self, ascent: Ascent) -> Ints:
        """Return the place of each log's best row."""
        values = ascent.values.reshape(self.found.size, -1)
        return np.asarray(values.argmax(axis=1) + values.shape[1] * np.arange(len(values)))

    @np.errstate(all="ignore")
    def _loglik(self, numbers: Ints, rows: Floats) -> Floats:
        law = self._law
        scales, shapes = self._parameters(rows)
        log_densities = law.logpdf(self._times[numbers] / scales, shapes) - np.log(scales)
        log_probabilities = law.log_probability(self._lows[numbers] / scales, self._highs[numbers] / scales, shapes)
        log_found = law.log_probability(0 * scales, 1 / scales, shapes)
        logliks = np.zeros(len(rows))
        for weights, logs in (self._weights[numbers], log_densities), (self._counts[numbers], log_probabilities):
            logliks += np.where(weights > 0, weights * (logs - log_found), 0.0).sum(axis=1)
        is_in_range = (log_found - law.logsf(0 * scales, shapes))[:, 0] > _LEAST_LOG_FOUND
        return np.where(is_in_range & np.isfinite(logliks), logliks, -np.inf)

    def _parameters(self, rows: Floats) -> tuple[Floats, Any]:
        """The scales and the shapes, as columns."""
        return np.exp(rows[:, :1]), (np.sinh if self._law.is_truncated else np.exp)(rows[:, 1:])

    def _starts(self) -> Floats:
        grid = _LOG_SCALES[:, None]
        if self._law.has_shape:
            shapes = _ASINH_CENTRES if self._law.is_truncated else _LOG_SHAPES
            grid = np.array([(log_scale, shape) for log_scale in _LOG_SCALES for shape in shapes])
        count = self.found.size
        values = self.loglik(np.arange(count).repeat(len(grid)), np.tile(grid, (count, 1))).reshape(count, -1)
        return np.asarray(grid[np.argsort(-values, axis=1)[:, :_STARTS]])

    def _row(self, start: SoftwareReliability, log: FaultLog) -> list[float]:
        detection = start.detection
        assert isinstance(detection, DetectionTime)
        return [
            math.log(detection.scale / log.end),
            (math.asinh if self._law.is_truncated else math.log)(detection.shape),
        ]

    def _fit(self, number: int, ascent: Ascent, place: int, histories: list[Floats], options: Options) -> Fit:
        end = self._logs[number].end
        scale, shape = self._parameters(ascent.rows[place, None])
        detection = DetectionTime(self._name, shape.item(), scale.item() * end)
        model = SoftwareReliability(self.found[number] / detection.cdf(end), detection)
        history = np.unique([values[place] for values in histories]) + self._offsets[number]
        has_converged = bool(ascent.has_converged[place])
        reason = "converged"
        if not has_converged:
            reason = (
                f"{OUT_OF_ITERATIONS} ({options.max_iter})" if ascent.is_going[place] else "stopped by the callback"
            )
        loglik = float(ascent.values[place] + self._offsets[number])
        n_params = 1 + ascent.rows.shape[1]
        engine = "host: Newton's method, as the detection time has at most two parameters"
        return Fit(model, loglik, history, has_converged, reason, n_params, int(self.found[number]), engine=engine)


def _padded(rows: Sequence[Floats], filler: float) -> Floats:
    table = np.full((len(rows), max(map(len, rows))), filler)
    for padded, row in zip(table, rows, strict=True):
        padded[: len(row)] = row
    return table
