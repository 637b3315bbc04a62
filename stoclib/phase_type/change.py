"""Notice when a stream of independent values changes its distribution."""

import numpy as np

from .._arrays import Floats
from ..runtime import plan, target

_STRETCH = 256  # values between tests
_FIRST = 2  # stretches that set the bins
_WINDOW = 4  # recent stretches that are tested
_LEVELS = (0.01, 0.05, 0.15, 0.3, 0.5, 0.7, 0.85, 0.95, 0.99)
_THRESHOLD = 46.0  # chi-squared with 9 degrees of freedom passes this once in 1.6 million tests


class Detector:
    """Compares the histogram of the latest values with that of all before them, by a likelihood ratio.

    It needs no model, so a poor fit raises no alarm.
    """

    def __init__(self) -> None:
        self._held = np.zeros(_FIRST * _STRETCH)  # `_count` values that await a whole stretch, or the edges
        self._count = 0
        self._ready = False  # whether the edges are set
        self._edges = np.zeros(len(_LEVELS))
        self._unit = 1.0
        self._sums = np.zeros((_WINDOW, len(_LEVELS) + 1))  # the running histogram after each recent stretch

    def scan(self, x: Floats) -> int | None:
        """Take in `x`. On a change, return how many of its values were seen; the detector is then spent."""
        held = self._count
        needed = _STRETCH if self._ready else self._held.size
        if held + x.size < needed:
            self._held[held : held + x.size] = x
            self._count += x.size
            return None
        x = np.append(self._held[:held], x)
        if not self._ready:
            self._set_edges(x[: self._held.size])
        stretches, self._count = divmod(x.size, _STRETCH)
        self._held[: self._count] = x[stretches * _STRETCH :]

        new_sums = self._sums[-1] + np.cumsum(self._histograms(x, stretches), axis=0)
        sums = np.concatenate([self._sums, new_sums])
        self._sums = sums[-_WINDOW:]
        earlier = sums[:-_WINDOW]
        ratios = 2 * (_loglik(earlier) + _loglik(new_sums - earlier) - _loglik(new_sums))
        alarms = np.flatnonzero((ratios > _THRESHOLD) & (earlier.sum(axis=1) >= _FIRST * _STRETCH))
        return int(alarms[0] + 1) * _STRETCH - held if alarms.size else None

    def _set_edges(self, first_values: Floats) -> None:
        edges = np.quantile(first_values, _LEVELS)
        self._unit = float(edges[-1]) or 1.0
        self._edges = edges / self._unit
        self._ready = True

    def _histograms(self, x: Floats, stretches: int) -> Floats:
        """Return the counts between the edges, as (stretch, bin)."""
        device = target()
        with np.errstate(over="ignore"):
            values = x / self._unit
        exceedances = device.empty(stretches * self._edges.size)
        device.kernel("phase_type/summary", "exceedances").launch(
            plan.each(device, exceedances.size),
            stretches=stretches,
            length=_STRETCH,
            edge_count=self._edges.size,
            edges=self._edges,
            values=values,
            counts=exceedances,
        )
        above = device.download(exceedances, (stretches, self._edges.size), "counts")
        return -np.diff(above, prepend=_STRETCH, append=0)


def _loglik(counts: Floats) -> Floats:
    shares = counts / np.maximum(counts.sum(axis=1, keepdims=True), 1)
    return (counts * np.log(shares + (counts == 0))).sum(axis=1)  # type: ignore[no-any-return]
