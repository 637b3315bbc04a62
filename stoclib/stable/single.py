"""Evaluate a stable law at a single value from its table, on the host. `cl/stable/table.cl` does so for arrays.

A function here returns None where the table is not valid, and the kernels then take over.
"""

import math
from bisect import bisect_right
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

from ..numerics import scalars
from ..runtime import Target, target
from . import table
from .launches import Quantity
from .panels import CELLS_PER_UNIT, origin
from .shape import MIN_ALPHA

_DENSITIES = (Quantity.PDF, Quantity.LOGPDF)
_UPPER_TAILS = (Quantity.SF, Quantity.LOGSF)
_LOGARITHMS = (Quantity.LOGPDF, Quantity.LOGCDF, Quantity.LOGSF)
_LARGEST_LOG = 709.0  # the exponential of a larger number overflows


class _ScalarPanel(NamedTuple):
    """A `table.PANEL` within the support. Coefficients begin with the highest power's."""

    centre: float
    per_radius: float
    has_upper_tail: bool
    density: list[float]
    tail: list[float]

    def log_odds(self, t: float) -> float:
        """Return log(cdf / sf) at the panel's coordinate `t`, in [-1, 1]."""
        log_tail = scalars.polynomial(self.tail, t)
        tail_log_odds = log_tail - math.log1p(-math.exp(log_tail))
        return -tail_log_odds if self.has_upper_tail else tail_log_odds


class PanelReader:
    """The table of a standard stable law, for values that are z (S1) if `is_z`, and else x (S0)."""

    def __init__(self, alpha: float, beta: float, is_z: bool) -> None:
        built = table.of(alpha, beta)
        self._unit = built.unit
        self._is_symmetric = beta == 0
        self._origin, self._origin_low = origin(alpha, beta, is_z)
        rows = built.panels.reshape(-1, table.PANEL.size).tolist()
        panels = [_panel(row) for row in rows]
        self._cells = [panels[index] for index in (built.cells // table.PANEL.size).astype(int).tolist()]
        self._ascending = sorted(filter(None, panels))
        self._left_ends = [panel.log_odds(-1.0) for panel in self._ascending]
        self._right_ends = [panel.log_odds(1.0) for panel in self._ascending]

    def evaluate(self, value: float, scale: float, quantity: int) -> float | None:
        """Return a quantity at a standard `value`."""
        w = (value - self._origin) - self._origin_low
        size = math.log1p(abs(w) / self._unit)
        half_cells = len(self._cells) // 2
        if not size * CELLS_PER_UNIT < half_cells:
            return None
        cell = int(size * CELLS_PER_UNIT)
        panel = self._cells[half_cells - 1 - cell if w < 0 else half_cells + cell]
        if panel is None:
            return None
        t = (math.copysign(size, w) - panel.centre) * panel.per_radius

        if quantity in _DENSITIES:
            logarithm = scalars.polynomial(panel.density, t) - math.log(scale)
        else:
            logarithm = scalars.polynomial(panel.tail, t)
            if panel.has_upper_tail != (quantity in _UPPER_TAILS):
                logarithm = math.log1p(-math.exp(logarithm))
        if quantity in _LOGARITHMS:
            return logarithm
        return math.exp(logarithm) if logarithm < _LARGEST_LOG else None

    def quantile(self, p: float, upper: bool) -> float | None:
        """Return the standard quantile of a lower or `upper` tail probability."""
        if not 0 < p < 1:
            return None
        if p == 0.5 and self._is_symmetric:
            return 0.0
        log_sf, log_cdf = (math.log(p), math.log1p(-p)) if upper else (math.log1p(-p), math.log(p))
        log_odds = log_cdf - log_sf
        index = bisect_right(self._left_ends, log_odds) - 1
        if index < 0 or log_odds > self._right_ends[index]:
            return None
        panel = self._ascending[index]
        t = scalars.root(panel.tail, log_sf if panel.has_upper_tail else log_cdf)
        y = panel.centre + t / panel.per_radius
        w = math.copysign(self._unit * math.expm1(abs(y)), y)
        return self._origin + (self._origin_low + w)


@dataclass
class _Usage:
    """How often a stable law has been evaluated at a single value, and its table once that is often enough."""

    calls: int = 0
    reader: PanelReader | None = None


def reader(alpha: float, beta: float, is_z: bool) -> PanelReader | None:
    """Count a call with a single value, and return the stable law's table if there have been enough such calls."""
    usage = _usage_of(target(), alpha, beta, is_z)
    if usage.reader is None and alpha >= MIN_ALPHA:
        usage.calls += 1
        if usage.calls > scalars.CALLS_BEFORE_A_TABLE:
            usage.reader = PanelReader(alpha, beta, is_z)
    return usage.reader


@lru_cache(maxsize=128)
def _usage_of(target: Target, alpha: float, beta: float, is_z: bool) -> _Usage:
    return _Usage()


def _panel(row: list[float]) -> _ScalarPanel | None:
    field = {name: row[columns] for name, columns in table.PANEL.columns.items()}
    if field["constant_term"] != [0.0]:
        return None
    has_upper_tail = field["has_upper_tail"] == [1.0]
    return _ScalarPanel(
        field["centre"][0], field["per_radius"][0], has_upper_tail, field["density"][::-1], field["tail"][::-1]
    )
