"""Detect a change in the distribution of a stream of values."""

import numpy as np

from .._arrays import Floats
from ..runtime import plan, target

_STRETCH = 256  # values between tests
_FIRST = 2  # the first stretches, whose quantiles become the bin edges
_WINDOW = 4  # recent stretches that are tested
_LEVELS = (0.01, 0.05, 0.15, 0.3, 0.5, 0.7, 0.85, 0.95, 0.99)
_THRESHOLD = 46.0  # chi-squared with 9 degrees of freedom exceeds this once in 1.6 million tests

_FIRST_GUESS_WEIGHT = 8  # the weight of the guess from the first values, in stretches
_NOTICEABLE_DISPERSION = 1.5  # a smaller estimate is treated as noise around 1


class Detector:
    """Compares the histogram of the latest values with the histogram of all earlier ones, by a likelihood ratio.

    The test needs no model, so a poor fit raises no alarm. Correlated values make a histogram vary more than
    independent values do. The factor is called the dispersion, and is learnt from the stream. A new detector inherits
    its estimate from the `earlier` one.

    `_dispersion` and `_weight` are the sum and the weight of the dispersions before the window. Those within the window
    are kept apart in `_recent`, because the window may contain a change.
    """

    _dispersion = float(_FIRST_GUESS_WEIGHT)
    _weight = float(_FIRST_GUESS_WEIGHT)
    _recent = np.ones(_WINDOW)

    def __init__(self, earlier: "Detector | None" = None) -> None:
        self._held = np.zeros(_FIRST * _STRETCH)  # `_count` values that wait for a whole stretch, or for the edges
        self._count = 0
        self._ready = False  # whether the edges are set
        self._edges = np.zeros(len(_LEVELS))
        self._unit = 1.0
        self._sums = np.zeros((_WINDOW, len(_LEVELS) + 1))  # the running histogram after each recent stretch
        if earlier:
            self._dispersion = earlier._dispersion / earlier._weight * _FIRST_GUESS_WEIGHT

    def scan(self, x: Floats) -> int | None:
        """Process `x`. On a change, return how many of its values were used; the detector must then be replaced."""
        held = self._count
        needed = _STRETCH if self._ready else self._held.size
        if held + x.size < needed:
            self._held[held : held + x.size] = x
            self._count += x.size
            return None
        x = np.append(self._held[:held], x)
        if not self._ready:
            self._begin(x[: self._held.size])
        stretches, self._count = divmod(x.size, _STRETCH)
        self._held[: self._count] = x[stretches * _STRETCH :]

        new_sums = self._sums[-1] + np.cumsum(self._histograms(x, stretches), axis=0)
        sums = np.concatenate([self._sums, new_sums])
        self._sums = sums[-_WINDOW:]
        earlier = sums[:-_WINDOW]
        ratios = 2 * (_loglik(earlier) + _loglik(new_sums - earlier) - _loglik(new_sums))

        dispersions = np.append(self._recent, self._dispersions(sums[_WINDOW - 2 :]))
        totals = self._dispersion + np.cumsum(dispersions[:stretches])
        weights = self._weight + np.arange(1, stretches + 1)
        factors = np.where(totals > _NOTICEABLE_DISPERSION * weights, totals / weights, 1.0)
        alarms = np.flatnonzero((ratios > _THRESHOLD * factors) & (earlier.sum(axis=1) >= _FIRST * _STRETCH))

        last = int(alarms[0]) if alarms.size else -1
        self._dispersion = float(totals[last])
        self._weight = float(weights[last])
        self._recent = dispersions[-_WINDOW:]
        return (last + 1) * _STRETCH - held if alarms.size else None

    def _begin(self, first_values: Floats) -> None:
        """Set the bin edges, and guess the dispersion from an AR(1) process with the lag-1 correlation of the ranks."""
        edges = np.quantile(first_values, _LEVELS)
        self._unit = float(edges[-1]) or 1.0
        self._edges = edges / self._unit
        self._ready = True

        ranks = np.searchsorted(edges, first_values).astype(float)
        ranks -= ranks.mean()
        correlation = min(ranks[1:] @ ranks[:-1] / (ranks @ ranks or 1.0), 0.99)
        if correlation > 3.0 / np.sqrt(ranks.size):  # three standard errors
            self._dispersion = max(self._dispersion, self._weight * (1 + correlation) / (1 - correlation))
        self._recent = np.full(_WINDOW, self._dispersion / self._weight)

    def _dispersions(self, sums: Floats) -> Floats:
        """Return a dispersion for each stretch after the first two rows of `sums`.

        It is the squared difference between the stretch and the previous one, divided by its expectation for
        independent values. A change affects only one such difference, so it hardly biases the estimate.
        """
        below = np.cumsum(sums, axis=1)
        differences = np.diff(below[:, :-1], 2, axis=0)
        shares = below[2:, :-1] / below[2:, -1:]
        if_independent = 2 * _STRETCH * (shares * (1 - shares)).sum(axis=1)
        is_first = below[1:-1, -1] == 0
        dispersions = (differences**2).sum(axis=1) / np.maximum(if_independent, 1.0)
        return np.asarray(np.where(is_first, self._recent[0], dispersions))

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
    return np.asarray((counts * np.log(shares + (counts == 0))).sum(axis=1))
