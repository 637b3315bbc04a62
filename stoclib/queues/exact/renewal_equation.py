"""The distribution of the wait in the M/G/1 queue, from Pollaczek and Khinchine's renewal equation.

With the arrival rate r and the service time S, the probability W(t) of a wait longer than t satisfies

    W(t) = r E[max(S - t, 0)] + r * integral from 0 to t of P(S > x) W(t - x) dx

It is solved by the trapezoidal rule. All terms are positive, so small probabilities keep their digits.
"""

import math
from typing import Any

import numpy as np
from scipy.integrate import tanhsinh

from ..._arrays import Floats
from ...numerics import TINY
from .costs import NoExactMethod

ERROR = 1e-4  # relative; the results on two grids must agree so well

_CELLS = 1 << 13  # of the finer grid
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)


class PoissonWaits:
    """`service` is a frozen SciPy distribution that is continuous, or an array of equally probable times."""

    def __init__(self, rate: float, service: Any) -> None:
        self._rate = rate
        self._service = service
        self._mean = float(service.mean())
        self._octaves: dict[int, tuple[Floats, Floats]] = {}

    def sf(self, times: Floats) -> Floats:
        """Return the probability of a longer wait. Each time is read off a grid that ends at most twice as far out."""
        octaves = np.ceil(np.log2(np.clip(times / self._mean, 1e-6, 1e30))).astype(int)
        logs = np.empty((2, times.size))
        for octave in np.unique(octaves).tolist():
            end = math.ldexp(self._mean, octave)
            if octave not in self._octaves:
                self._octaves[octave] = self._on_two_grids(end)
            for row, values in zip(logs, self._octaves[octave], strict=True):
                row[octaves == octave] = np.interp(times[octaves == octave], np.linspace(0, end, values.size), values)
        fine, coarse = logs
        if not (np.abs(fine - coarse) < ERROR).all():
            raise NoExactMethod("this wait is too long beside the service time for the grid of the exact method")
        return np.asarray(np.exp(fine + (fine - coarse) / 3) * (fine > math.log(TINY)))  # Richardson's correction

    def _on_two_grids(self, end: float) -> tuple[Floats, Floats]:
        """Return log W from 0 to `end`, in _CELLS steps and in half as many."""
        masses, beyond = self._residual_masses(np.linspace(0, end, _CELLS + 1))
        return self._solved(masses, beyond), self._solved(masses.reshape(-1, 2).sum(axis=1), beyond)

    def _residual_masses(self, edges: Floats) -> tuple[Floats, float]:
        """Return the integral of P(S > x) over each cell, and beyond the last."""
        service = self._service
        step = edges[1]
        if isinstance(service, np.ndarray):
            whole_cells, rests = np.divmod(np.minimum(service, edges[-1] + step / 2), step)
            cells = whole_cells.astype(int)
            passing = service.size - np.cumsum(np.bincount(cells, minlength=_CELLS + 1))
            masses = (passing * step + np.bincount(cells, rests, _CELLS + 1)) / service.size
            return masses[:-1], float(np.maximum(service - edges[-1], 0.0).mean())

        with np.errstate(all="ignore"):
            masses = service.sf(edges[:-1, None] + step * (_NODES + 1) / 2) @ _WEIGHTS * step / 2
            longest = max(float(service.support()[1]), edges[-1]) / edges[-1]
            tail = tanhsinh(lambda x: service.sf(x * edges[-1]), 1.0, longest, atol=TINY, rtol=1e-8)
        beyond = self._mean - masses.sum()
        if beyond < 1e-3 * self._mean:  # the difference has lost its digits
            beyond = float(tail.integral) * edges[-1]
        if not abs(masses.sum() + beyond - self._mean) < ERROR * (1 / self._rate - self._mean) / 100:
            raise NoExactMethod("the service time varies too quickly for the grid of the exact method")
        return masses, beyond

    def _solved(self, masses: Floats, beyond: float) -> Floats:
        """Return log W at the edges of the cells. Half of a cell's mass goes to each of its edges."""
        from scipy.signal import lfilter  # it is slow to import, and few queues need it

        tails = self._rate * np.cumsum(np.append(masses, beyond)[::-1])[::-1]
        halves = self._rate * np.append(masses, 0.0) / 2
        feedback = -halves - np.append(0.0, halves[:-1])
        feedback[0] += 1
        # The integral up to an edge ends there, so W(0) lacks the half of the cell that follows.
        return np.asarray(np.log(np.maximum(lfilter([1.0], feedback, tails - halves * tails[0]), TINY)))
