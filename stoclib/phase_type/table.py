"""Piecewise polynomials of the log-density or the log-odds, checked against the exact values."""

import math
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from .._arrays import Floats
from ..runtime import Chunk, stream, target
from .evaluation import LOG_ODDS, Evaluator

_TERMS = 12
_NODES = chebyshev.chebpts1(_TERMS + 2)  # the two extra coefficients measure the error
_TO_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(_NODES, _TERMS + 1)).T
_MOST_PIECES = 1024  # of one octave
NODES_PER_OCTAVE = 4 * _NODES.size


def octave_range() -> tuple[int, int]:
    """Return the octaves of steps that a kernel can hold."""
    return (-1020, 1000) if target().dtype == np.float64 else (-120, 120)


class Table:
    """One row of `Evaluator.exact`, from 2^lowest to 2^(highest + 1) steps.

    Where no polynomial is accurate, `look_up` gives NaN.
    """

    def __init__(self, evaluator: Evaluator, row: int, lowest: int, highest: int) -> None:
        self._rate, self._lowest, self._highest = evaluator.rate, lowest, highest
        tolerance, pieces = (300 if target().dtype == np.float64 else 30) * target().eps, 4
        found: dict[int, Floats] = {}
        self._rough: list[int] = []
        waiting = np.arange(lowest, highest + 1)
        while waiting.size:
            along = 1 + (np.arange(pieces)[:, None] + (_NODES + 1) / 2) / pieces
            steps = np.ldexp(along, waiting[:, None, None])
            values = evaluator.exact(steps.ravel())[row].reshape(steps.shape)
            coefficients = values @ _TO_COEFFICIENTS
            # The rounding of a node itself moves the value by its slope.
            size = np.maximum(np.abs(values).min(axis=2), 1) + np.ptp(values, axis=2) * pieces / 16
            good = (np.abs(coefficients[..., _TERMS:]).sum(axis=2) <= tolerance * size).all(axis=1)
            found.update(zip(waiting.tolist(), coefficients[..., :_TERMS], strict=True))
            waiting, pieces = waiting[~good], 4 * pieces
            if pieces > _MOST_PIECES:
                self._rough, waiting = waiting.tolist(), waiting[:0]
        self._counts = np.array([len(found[octave]) for octave in range(lowest, highest + 1)])
        self._coefficients = np.concatenate([found[octave] for octave in range(lowest, highest + 1)])

    def look_up(self, x: Floats, sign: int) -> Floats:
        """Return the function at `x`; from log-odds, with `sign` 1 the log of the cdf and with -1 of the sf."""
        rough = np.isin(np.arange(self._lowest, self._highest + 1), self._rough).repeat(self._counts)
        coefficients = np.where(rough[:, None], np.nan, self._coefficients)
        octaves = np.column_stack([np.cumsum(self._counts) - self._counts, self._counts])
        scale = self._rate
        if target().dtype == np.float32:  # the user's unit may be outside its range
            with np.errstate(over="ignore"):
                x, scale = x * scale, 1.0

        def run(chunk: Chunk) -> None:
            tables = chunk.target.upload(octaves), chunk.target.upload(coefficients)
            program = chunk.target.program("phase_type/table", terms=_TERMS)
            chunk.launch(program, "look_up", chunk.spans, scale, self._lowest, self._highest, float(sign), *tables)

        return stream(run, x.size, [x], 1, 20.0)[0]

    def invert(self, log_odds: Floats) -> Floats:
        """Return the x at which a table of log-odds takes these values."""
        widths = np.ldexp(1 / self._counts, np.arange(self._lowest, self._highest + 1)).repeat(self._counts)
        lefts = widths * np.concatenate([np.arange(count, 2 * count) for count in self._counts])
        pieces = np.column_stack([self._coefficients @ (-1.0) ** np.arange(_TERMS), lefts, widths])

        def run(chunk: Chunk) -> None:
            tables = chunk.target.upload(pieces), chunk.target.upload(self._coefficients)
            chunk.launch(
                chunk.target.program("phase_type/table", terms=_TERMS), "invert", chunk.spans, len(pieces), *tables
            )

        return stream(run, log_odds.size, [log_odds], 1, 60.0)[0] / self._rate


def quantiles(evaluator: Evaluator, log_odds: Floats) -> Floats:
    """Return the x with these finite log-odds. One too small for the real type is 0."""
    least, most = octave_range()
    for down, up in ((16, 16), (64, 64), (1024, 64), (1024, 1024)):
        octaves = np.arange(max(-down, least), min(up, most) + 1)
        reached = evaluator.exact(np.ldexp(1.0, octaves))[LOG_ODDS]
        if reached[-1] > log_odds.max() and (reached[0] <= log_odds.min() or down > 64):
            break
    result = np.zeros(log_odds.size)
    if log_odds.size > 64:
        groups: list[Any] = [log_odds >= reached[0]]
    else:  # a few may lie far apart, and get tables of their own
        bands = (np.searchsorted(reached, log_odds, side="right") + 31) // 32
        groups = [bands == band for band in np.unique(bands[bands > 0])]
    for group in groups:
        if (goals := log_odds[group]).size:
            ends = octaves[np.searchsorted(reached, [goals.min(), goals.max()], side="right") - 1]
            result[group] = Table(evaluator, LOG_ODDS, *ends.tolist()).invert(goals)
    return result


def tabulated(evaluator: Evaluator, x: Floats, row: int, sign: int) -> Floats:
    """Return what a table gives for `x`, if one repays its making; NaN where exact values are needed."""
    if x.size > 20 * NODES_PER_OCTAVE:
        probe = x[:: 1 + x.size // 8192]
        probe = probe[(probe > 0) & (probe < np.inf)]
        if probe.size:
            shift, (least, most) = math.frexp(evaluator.rate)[1] - 2, octave_range()
            margin = 1 if probe.size * 2 < x.size else 0  # for the values that the probe missed
            lowest = max(math.frexp(probe.min())[1] + shift - 6 * margin, least)
            highest = min(math.frexp(probe.max())[1] + shift + margin, most)
            if 0 < 3 * NODES_PER_OCTAVE * (highest - lowest + 1) < x.size:
                return Table(evaluator, row, lowest, highest).look_up(x, sign)
    return np.full(x.size, np.nan)
