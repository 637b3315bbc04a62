"""Notice when a stream of independent values changes its distribution."""

import numpy as np

from .._arrays import Floats
from ..runtime import target

_STRETCH = 256  # values between tests
_FIRST, _WINDOW = 2, 4  # stretches that set the bins, and recent ones that are tested
_LEVELS = (0.01, 0.05, 0.15, 0.3, 0.5, 0.7, 0.85, 0.95, 0.99)
_THRESHOLD = 46.0  # chi-squared with 9 degrees of freedom passes this once in 1.6 million tests


class Detector:
    """Compares the histogram of the latest values with that of all before them, by a likelihood ratio.

    It needs no model, so a poor fit raises no alarm.
    """

    def __init__(self) -> None:
        self._held, self._count = np.zeros(_FIRST * _STRETCH), 0
        self._edges, self._unit, self._ready = np.zeros(len(_LEVELS)), 1.0, False
        self._sums = np.zeros((_WINDOW, len(_LEVELS) + 1))  # the running histogram after each recent stretch

    def scan(self, x: Floats) -> int | None:
        """Take in `x`. On a change, return how many of its values were seen; the detector is then spent."""
        before = self._count
        if before + x.size < (_STRETCH if self._ready else self._held.size):
            self._held[before : before + x.size], self._count = x, before + x.size
            return None
        x = np.append(self._held[:before], x)
        if not self._ready:
            edges = np.quantile(x[: self._held.size], _LEVELS)
            self._unit = float(edges[-1]) or 1.0
            self._edges, self._ready = edges / self._unit, True
        stretches, self._count = divmod(x.size, _STRETCH)
        sums = np.concatenate([self._sums, self._sums[-1] + np.cumsum(self._histograms(x, stretches), axis=0)])
        self._held[: self._count], self._sums = x[stretches * _STRETCH :], sums[-_WINDOW:]
        earlier, both = sums[:-_WINDOW], sums[_WINDOW:]
        ratio = 2 * (_loglik(earlier) + _loglik(both - earlier) - _loglik(both))
        alarms = np.flatnonzero((ratio > _THRESHOLD) & (earlier.sum(axis=1) >= _FIRST * _STRETCH))
        return int(alarms[0] + 1) * _STRETCH - before if alarms.size else None

    def _histograms(self, x: Floats, stretches: int) -> Floats:
        device, edges = target(), self._edges.size
        with np.errstate(over="ignore"):
            buffers = (device.upload(self._edges), device.upload(x / self._unit), device.empty(stretches * edges))
        device.program("phase_type/summary").launch(
            "exceedances", stretches * edges, stretches, _STRETCH, edges, *buffers
        )
        return -np.diff(device.download(buffers[2], stretches, edges), prepend=_STRETCH, append=0)


def _loglik(counts: Floats) -> Floats:
    shares = counts / np.maximum(counts.sum(axis=1, keepdims=True), 1)
    return (counts * np.log(shares + (counts == 0))).sum(axis=1)  # type: ignore[no-any-return]
