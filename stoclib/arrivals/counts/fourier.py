"""The matrices of large counts, by inverting their generating function on circles (`bands.py` chooses those).

    P[n] = exp(-s n) / L * sum over k < L of exp(D0 + z_k D1) exp(2 pi i k n / L),      z_k = exp(s - 2 pi i k / L)

An MMPP's count is a mixture of Poisson counts, so near n its probabilities are smooth over about sqrt(n) counts. Only
the lowest frequencies are then needed: the sum is tapered off, taken by an FFT on a coarse grid, and interpolated with
Gaussians (Greengard and Lee, "Accelerating the Nonuniform Fast Fourier Transform").
"""

import math
from typing import Any

import numpy as np
from scipy import fft, sparse
from scipy.special import erfc

from ..._arrays import Floats, Ints
from ...numerics import markov
from ...numerics.frechet import exponential
from . import bands

_DEVIATIONS = 9.0  # beyond this number of standard deviations, a Gaussian vanishes in float64
_TAPER_REACH = 30.0  # in Poisson standard deviations: the distance over which the taper mixes neighbouring counts
_OVERSAMPLING = 8  # grid points per frequency
_GAUSSIAN_VARIANCE = 2.5  # in steps of the grid; with that oversampling, its aliases are below rounding
_TAPS = np.arange(-14, 16)
_MAX_WORK = 4e9  # nodes times the cube of the states
_MAX_NUMBERS = 1e8  # nodes times the square of the states
_MAX_GENERAL_NUMBERS = 2e7  # the same for a MAP that is no MMPP: about 1 GB, and a minute
_NUMBERS_AT_ONCE = 1 << 15  # a piece of this size stays in the cache
_MAX_ELEMENTWISE_STATES = 4  # for matrices this small, the overhead of a BLAS call exceeds the product
_ROUNDING = 4e-16  # the relative error of a matrix exponential, before its squarings


class _Circle:
    """The nodes of one band, and the linear map from the generating function there to the band's probabilities."""

    def __init__(self, band: bands.Band, counts: Ints, is_mmpp: bool) -> None:
        self.band = band
        smallest = max(int(counts[0]), 1)
        reach = min(smallest / 2, _TAPER_REACH * math.sqrt(smallest))
        taper = _DEVIATIONS / reach  # the deviation of the edge of the filter, in radians
        flat = _DEVIATIONS / math.sqrt(smallest - reach)
        cutoff = flat + 2 * _DEVIATIONS * taper
        self._is_filtered = is_mmpp and cutoff * _OVERSAMPLING < 2 * math.pi
        self._edge = (flat + _DEVIATIONS * taper, taper)
        self._counts = counts
        if self._is_filtered:
            self._period = math.ceil(band.period + reach)
            self.size = math.ceil(cutoff * self._period / (2 * math.pi))
            self._points = fft.next_fast_len(_OVERSAMPLING * self.size, real=True)
        else:
            self._period = self._points = 2 * fft.next_fast_len(math.ceil(band.period / 2), real=True)
            self.size = self._period // 2 + 1

    def logs(self) -> Any:
        """Return the logs of the nodes, in the lower half of the circle; the others are their conjugates."""
        return self.band.tilt - 2j * math.pi / self._period * np.arange(self.size)

    def invert(self, values: Any) -> Floats:
        """Map the generating function, of shape (node, entry), to probabilities of shape (count, entry)."""
        return np.asarray(self._interpolation() @ fft.irfft(values * self._weights(), self._points, axis=0))

    def adjoint(self, counts_gradient: Floats) -> Any:
        """Return the adjoint of `invert`: complex weights for the values, whose weighted sum's real part is meant."""
        spectrum = fft.rfft(self._interpolation().T @ counts_gradient, axis=0)[: self.size].conj()
        has_conjugate = 2 * np.arange(self.size)[:, None] % self._points > 0
        return spectrum * self._weights() * (1 + has_conjugate) / self._points

    def noise(self, errors: Floats) -> Floats:
        """Return the error in each entry of the result of `invert`, given the `errors` in its values."""
        return np.asarray(2 * np.sqrt((errors**2).sum(axis=0)) / self._period)

    def _weights(self) -> Floats:
        if not self._is_filtered:
            return np.ones((self.size, 1))
        turns = 2 * math.pi * np.arange(self.size)[:, None]
        middle, taper = self._edge
        window = erfc((turns / self._period - middle) / (math.sqrt(2) * taper)) / 2
        deconvolution = np.exp(_GAUSSIAN_VARIANCE / 2 * (turns / self._points) ** 2)
        return np.asarray(window * deconvolution * self._points / self._period)

    def _interpolation(self) -> sparse.csr_array:
        places, remainders = np.divmod(self._counts[:, None] % self._period * self._points, self._period)
        weights = np.ones(places.shape)
        if self._is_filtered:
            distances = _TAPS - remainders / self._period
            weights = np.exp(-(distances**2) / (2 * _GAUSSIAN_VARIANCE)) / math.sqrt(2 * math.pi * _GAUSSIAN_VARIANCE)
            places = (places + _TAPS) % self._points
        row_starts = np.arange(len(places) + 1) * places.shape[1]
        return sparse.csr_array((weights.ravel(), places.ravel(), row_starts), (len(places), self._points))


def _circles(generator: bands.Generator, counts: Ints) -> list[_Circle]:
    is_mmpp = not markov.off_diagonal(generator.arriving).any()
    return [_Circle(band, counts[band.members], is_mmpp) for band in bands.plan(generator, counts)]


def numbers_needed(hidden: Floats, arriving: Floats, counts: Ints) -> int:
    """Return the nodes of an `Inversion` times the square of the states. Its time and memory grow with that."""
    generator = bands.Generator(markov.with_diagonal(hidden + arriving), arriving)
    return sum(circle.size for circle in _circles(generator, counts)) * hidden.size


def too_large(counts: Ints, is_mmpp: bool) -> ValueError:
    """Return the error for ascending counts whose matrices would cost too much."""
    advice = "fewer states" if is_mmpp else 'an MMPP (structure="mmpp"), which is quick at any size, or fewer states'
    return ValueError(f"counts up to {counts[-1]} are too large for this model: use {advice}, or shorter intervals")


class Inversion:
    """One model's matrices P[n], by Fourier inversion.

    `matrices` has the shape (count, state, state), and P[n] is a matrix times exp(`logs`). `noise` estimates each
    entry's rounding error. An entry below its noise level is raised to that level.
    """

    def __init__(self, hidden: Floats, arriving: Floats, counts: Ints) -> None:
        self._states = len(hidden)
        self._generator = bands.Generator(markov.with_diagonal(hidden + arriving), arriving)
        is_mmpp = not markov.off_diagonal(arriving).any()
        self._circles = _circles(self._generator, counts)
        sizes = [circle.size for circle in self._circles]
        numbers = sum(sizes) * self._states**2
        if numbers * self._states > _MAX_WORK or numbers > (_MAX_NUMBERS if is_mmpp else _MAX_GENERAL_NUMBERS):
            raise too_large(counts, is_mmpp)
        self._nodes = np.concatenate([circle.logs() for circle in self._circles])
        self._shifts = np.repeat([circle.band.cumulant for circle in self._circles], sizes)

        values, errors = zip(*map(self._values, self._pieces()), strict=True)
        ends = np.cumsum(sizes)[:-1]
        found = np.empty((counts.size, self._states**2))
        noise = np.empty(found.shape)
        self.logs = np.empty(counts.size)
        per_circle = np.split(np.concatenate(values), ends), np.split(np.concatenate(errors), ends)
        for circle, circle_values, circle_errors in zip(self._circles, *per_circle, strict=True):
            band = circle.band
            found[band.members] = circle.invert(circle_values)
            noise[band.members] = circle.noise(circle_errors)
            self.logs[band.members] = band.cumulant - band.tilt * counts[band.members]
        self.noise = noise.reshape(counts.size, self._states, self._states)
        self.matrices = np.maximum(found, noise).reshape(self.noise.shape)

    def gradients(self, matrices_gradient: Floats) -> tuple[Floats, Floats]:
        """Return the gradients with respect to D0 and D1, given the gradient with respect to `matrices`."""
        counts_gradient = np.where(self.matrices > self.noise, matrices_gradient, 0.0).mT.reshape(len(self.logs), -1)
        parts = [circle.adjoint(counts_gradient[circle.band.members]) for circle in self._circles]
        directions = np.concatenate(parts).reshape(-1, self._states, self._states)
        d0_gradient = np.zeros(directions.shape[1:])
        d1_gradient = np.zeros(d0_gradient.shape)
        for piece in self._pieces():
            _, derivatives = exponential(self._exponents(piece), self._laid_out(directions[piece]), self._product)
            d0_gradient += derivatives.sum(axis=0).real.T
            d1_gradient += np.tensordot(np.exp(self._nodes[piece]), derivatives, axes=1).real.T
        return d0_gradient, d1_gradient

    def _pieces(self) -> list[slice]:
        length = max(_NUMBERS_AT_ONCE // self._states**2, 1)
        return [slice(start, start + length) for start in range(0, self._nodes.size, length)]

    def _values(self, piece: slice) -> tuple[Any, Floats]:
        """Return the generating function at a piece of the nodes, and its error, which each squaring doubles."""
        exponents = self._exponents(piece)
        values, _ = exponential(exponents, product=self._product)
        values = values.reshape(len(values), -1)
        return values, np.abs(values) * _ROUNDING * (1 + np.abs(exponents).max())

    def _exponents(self, piece: slice) -> Any:
        shifts = self._shifts[piece, None, None] * np.eye(self._states)
        return self._laid_out(self._generator.at(self._nodes[piece]) - shifts)

    def _laid_out(self, stack: Any) -> Any:
        """Return the stack in the memory order for `_product`: small matrices have their nodes side by side."""
        return np.asfortranarray(stack) if self._states <= _MAX_ELEMENTWISE_STATES else stack

    def _product(self, first: Any, second: Any) -> Any:
        if self._states > _MAX_ELEMENTWISE_STATES:
            return first @ second
        total = first[:, :, :1] * second[:, :1]
        for k in range(1, self._states):
            total += first[:, :, k, None] * second[:, None, k]
        return total
