"""Piecewise polynomials of the log-density or the log-odds, checked against the exact values."""

import math
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from .._arrays import Floats, Ints
from ..numerics.scalars import chebyshev_to_powers
from ..runtime import Buffer, Chunk, Field, Record, Values, empty_like, stream, target
from .evaluation import LOG_ODDS, Evaluator

OCTAVE = Record("Octave", Field("first_piece", "real"), Field("pieces", "real"))
PIECE = Record("Piece", Field("value_at_left", "real"), Field("left", "real", "its left end"), Field("width", "real"))

_TERMS = 12
_NODES = chebyshev.chebpts1(_TERMS + 2)  # the two extra coefficients measure the error
_TO_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(_NODES, _TERMS + 1)).T
_TO_POWERS = chebyshev_to_powers(_TERMS)
_PIECES = (4, 16, 64, 256, 1024)  # per octave; each number is tried in turn
_TOLERANCES = {"float64": 300, "float32": 30}  # in machine epsilons
_OCTAVES = {"float64": (-1020, 1000), "float32": (-120, 120)}  # the range of steps that a kernel can hold

# A table pays if it serves three times as many values as are computed exactly to build it.
_VALUES_PER_OCTAVE = 3 * _PIECES[0] * _NODES.size
_MIN_VALUES = 20 * _PIECES[0] * _NODES.size


class OctaveTable:
    """Piecewise polynomials for one row of `Evaluator.exact`, from 2^lowest to 2^(highest + 1) steps.

    Where no polynomial is accurate, `look_up` gives NaN.
    """

    def __init__(self, evaluator: Evaluator, row: int, lowest: int, highest: int) -> None:
        self._rate = evaluator.rate
        self._octaves = np.arange(lowest, highest + 1)
        polynomials: dict[int, Floats] = {}
        self._inaccurate = self._octaves  # the octaves that have not passed the check
        for pieces in _PIECES:
            coefficients, is_accurate = _interpolate(evaluator, row, self._inaccurate, pieces)
            polynomials.update(zip(self._inaccurate.tolist(), coefficients, strict=True))
            self._inaccurate = self._inaccurate[~is_accurate]
            if not self._inaccurate.size:
                break
        ordered = [polynomials[octave] for octave in self._octaves.tolist()]
        self._counts = np.array([len(pieces) for pieces in ordered])
        self._coefficients = np.concatenate(ordered)

    def powers(self) -> Floats:
        """Return the coefficients of 1, t, t^2, ... in each piece, as (piece, term); empty if any is inaccurate."""
        return np.empty((0, _TERMS)) if self._inaccurate.size else self._coefficients @ _TO_POWERS

    def look_up(self, x: Values, sign: int) -> Any:
        """Return the function at `x`. For log-odds, `sign` 1 gives the log of the cdf and -1 the log of the sf."""
        counts = self._counts
        is_inaccurate = np.isin(self._octaves, self._inaccurate).repeat(counts)
        arguments = {
            "scale": self._rate,
            "lowest": int(self._octaves[0]),
            "highest": int(self._octaves[-1]),
            "sign": sign,
            "octaves": OCTAVE.rows(counts.size, first_piece=np.cumsum(counts) - counts, pieces=counts),
            "coefficients": np.where(is_inaccurate[:, None], np.nan, self._coefficients),
        }
        if target().dtype == np.float32 and not isinstance(x, Buffer):  # the user's unit may be outside that range
            with np.errstate(over="ignore"):
                x = x * self._rate
            arguments["scale"] = 1.0
        return _run("look_up", "values", x, arguments, nanoseconds=20.0)

    def invert(self, log_odds: Values) -> Any:
        """Return the steps at which a table of log-odds takes these values."""
        widths = np.ldexp(1 / self._counts, self._octaves).repeat(self._counts)
        lefts = widths * np.concatenate([np.arange(count, 2 * count) for count in self._counts])
        values_at_left = self._coefficients @ (-1.0) ** np.arange(_TERMS)
        pieces = PIECE.rows(widths.size, value_at_left=values_at_left, left=lefts, width=widths)
        arguments = {"size": len(pieces), "pieces": pieces, "coefficients": self._coefficients}
        return _run("invert", "log_odds", log_odds, arguments, nanoseconds=60.0)


class Brackets:
    """The log-odds at powers of two, which bracket the log-odds `lowest` to `highest` if the real type allows."""

    def __init__(self, evaluator: Evaluator, lowest: float, highest: float) -> None:
        self._evaluator = evaluator
        least, most = _OCTAVES[target().dtype.name]
        for first, last in ((-16, 16), (-64, 64), (-1024, 64), (-1024, 1024)):  # ever wider ranges of octaves
            self._octaves = np.arange(max(first, least), min(last, most) + 1)
            self.log_odds = evaluator.exact(np.ldexp(1.0, self._octaves))[LOG_ODDS]
            if self.log_odds[-1] > highest and (self.log_odds[0] <= lowest or first <= least):
                break

    def number_below(self, log_odds: Any) -> Ints:
        """Return the number of powers of two whose log-odds are at or below each of `log_odds`."""
        return np.asarray(np.searchsorted(self.log_odds, log_odds, side="right"))

    def table(self, lowest: float, highest: float) -> OctaveTable:
        """Return a table for the log-odds `lowest` to `highest`, which must not be below the first bracket."""
        first, last = self._octaves[self.number_below([lowest, highest]) - 1].tolist()
        return OctaveTable(self._evaluator, LOG_ODDS, first, last)


def quantiles(evaluator: Evaluator, log_odds: Floats) -> Floats:
    """Return the quantiles with these finite log-odds. A quantile that is too small for the real type is 0."""
    brackets = Brackets(evaluator, log_odds.min(), log_odds.max())
    groups = [log_odds >= brackets.log_odds[0]]
    if log_odds.size <= 64:  # a few quantiles may lie far apart, so each band of 32 octaves gets a separate table
        bands = -(-brackets.number_below(log_odds) // 32)
        groups = [bands == band for band in np.unique(bands[bands > 0])]
    x = np.zeros(log_odds.size)
    for group in groups:
        targets = log_odds[group]
        if targets.size:
            x[group] = brackets.table(targets.min(), targets.max()).invert(targets) / evaluator.rate
    return x


def tabulated(evaluator: Evaluator, x: Floats, row: int, sign: int) -> Floats:
    """Return the tabulated function at `x` if building a table pays, with NaN where exact values are needed."""
    table = None
    if x.size > _MIN_VALUES:
        probe = x[:: 1 + x.size // 8192]  # enough to estimate the range
        probe = probe[(probe > 0) & (probe < np.inf)]
        if probe.size:
            table = table_for(evaluator, row, x.size, probe.min(), probe.max(), is_a_sample=2 * probe.size < x.size)
    return table.look_up(x, sign) if table else np.full(x.size, np.nan)


def table_for(
    evaluator: Evaluator, row: int, count: int, least: float, largest: float, is_a_sample: bool = False
) -> OctaveTable | None:
    """Return a table for `count` values from `least` to `largest`, or None if building it does not pay."""
    rate_exponent = math.frexp(evaluator.rate)[1] - 1
    lowest = math.frexp(least)[1] - 1 + rate_exponent
    highest = math.frexp(largest)[1] - 1 + rate_exponent
    if is_a_sample:
        lowest -= 6  # for the values that the sample missed: densities thin out slowly towards zero
        highest += 1
    first, last = _OCTAVES[target().dtype.name]
    lowest = max(lowest, first)
    highest = min(highest, last)
    is_worthwhile = 0 < _VALUES_PER_OCTAVE * (highest - lowest + 1) < count and count > _MIN_VALUES
    return OctaveTable(evaluator, row, lowest, highest) if is_worthwhile else None


def _interpolate(evaluator: Evaluator, row: int, octaves: Ints, pieces: int) -> tuple[Floats, Any]:
    """Return the coefficients, as (octave, piece, term), and which octaves they are accurate in."""
    mantissas = 1 + (np.arange(pieces)[:, None] + (_NODES + 1) / 2) / pieces
    steps = np.ldexp(mantissas, octaves[:, None, None])
    values = evaluator.exact(steps.ravel())[row].reshape(steps.shape)
    coefficients = values @ _TO_COEFFICIENTS

    errors = np.abs(coefficients[..., _TERMS:]).sum(axis=2)
    slopes = np.ptp(values, axis=2) * pieces
    sizes = np.maximum(np.abs(values).min(axis=2), 1) + slopes / 16  # rounding a node adds part of the slope
    tolerance = _TOLERANCES[target().dtype.name] * target().eps
    return coefficients[..., :_TERMS], (errors <= tolerance * sizes).all(axis=1)


def _run(kernel: str, name: str, values: Values, arguments: dict[str, Any], nanoseconds: float) -> Any:
    def run(chunk: Chunk) -> None:
        chunk.launch(chunk.target.kernel("phase_type/table", kernel, terms=_TERMS), **arguments)

    out = empty_like(values)
    stream(run, {name: values}, {"out": out}, nanoseconds)
    return out
