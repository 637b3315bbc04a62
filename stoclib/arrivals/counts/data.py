"""Interval counts, the form in which monitoring systems record arrivals."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ... import _arrays as arrays
from ... import _limits
from ..._arrays import Floats, Ints
from ..._model import Model


class Counts(Model):
    """The numbers of arrivals in consecutive intervals.

    Parameters
    ----------
    counts : array_like of int, of shape (n,)
        The arrivals in each interval. NaN marks an interval whose count is unknown, as when the monitor was down.
    width : float
        The length of every interval. A model that is fitted to the counts has the same unit of time.

    Attributes
    ----------
    counts : ndarray of shape (n,)
        Integers; or, if some are unknown, floats with NaN in those places.
    known : ndarray of bool, of shape (n,)
        Whether each interval's count is known.

    Raises
    ------
    ValueError
        If a count is negative or not whole, or `width` is not positive.

    Examples
    --------
    >>> import stoclib
    >>> counts = stoclib.Counts([3, 5, 4, 8], width=60)
    >>> round(stoclib.MAP([[-0.1]], [[0.1]]).loglik(counts), 4)
    -8.5267
    >>> stoclib.Counts([3, float("nan"), 4], width=60).known
    array([ True, False,  True])
    """

    _fields = ("counts", "width")
    counts: NDArray[Any]
    known: NDArray[np.bool_]
    width: float

    def __init__(self, counts: ArrayLike, width: float) -> None:
        given = arrays.floats(counts, "counts", 1)
        known = ~np.isnan(given)
        numbers = arrays.integers(np.where(known, given, 0), "counts", 0, _limits.COUNT)
        kept = numbers if known.all() else np.where(known, numbers, np.nan)
        self._set(counts=kept, known=known, width=arrays.positive_number(width, "width"))

    def __len__(self) -> int:
        return self.counts.size

    @cached_property
    def _known_counts(self) -> Ints:
        """The counts without the unknown ones."""
        return self.counts if self.known.all() else self.counts[self.known].astype(np.int64)

    @cached_property
    def _kinds(self) -> tuple[Ints, Ints]:
        """The distinct counts in ascending order, and the index of each interval's count among them.

        An unknown count has the index after the last.
        """
        distinct, indices = np.unique(self._known_counts, return_inverse=True)
        kinds = np.full(len(self), distinct.size)
        kinds[self.known] = indices
        return distinct, kinds

    def _check_fittable(self) -> None:
        if not self.counts.size:
            raise ValueError("counts is empty")
        if not self.known.any():
            raise ValueError("every count is unknown (NaN), so there is nothing to fit")
        if not self._known_counts.any():
            raise ValueError("every count is zero, so there is no arrival to fit")

    def _dispersion(self, intervals: Ints) -> Floats:
        """Return the index of dispersion of the sums of m consecutive counts, for each m in `intervals`."""
        if self.known.all():
            before = np.append(0, np.cumsum(self.counts))
            windows = (before[length:] - before[:-length] for length in intervals.tolist())
            variances = np.array([window.var() for window in windows])
        else:  # few long windows are whole, so add up the covariances of the counts within a window instead
            covariances = self._autocovariances(int(intervals.max()))
            growth = 2 * np.cumsum(covariances) - covariances[0]  # of the variance, with each further count
            variances = np.maximum(np.cumsum(growth)[intervals - 1], 0.0)
        return np.asarray(variances / (intervals * self._known_counts.mean()))

    def _autocovariances(self, lags: int) -> Floats:
        """Return the covariance at each lag below `lags`, from the pairs of known counts.

        A lag that has no such pair is interpolated between the positive lags that have.
        """
        deviations = np.where(self.known, self.counts - self._known_counts.mean(), 0.0)
        padded = 1 << (2 * max(len(self), lags)).bit_length()  # so that no lag wraps around
        spectra = np.fft.rfft([deviations, self.known], padded)
        products, pairs = np.fft.irfft(np.abs(spectra) ** 2, padded)[:, : len(self)]
        seen = np.flatnonzero(pairs > 0.5)
        covariances = products[seen] / np.rint(pairs[seen])
        later = np.interp(np.arange(1, lags), seen[1:], covariances[1:]) if seen.size > 1 else np.zeros(lags - 1)
        return np.append(covariances[0], later)
