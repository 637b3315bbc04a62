"""Erlang branches on rounded samples: the host half of `cl/arrivals/cells.cl`."""

import math
from collections.abc import Sequence
from functools import cache

import numpy as np

from .._arrays import Floats
from ..fitting.rounding import cells
from ..fitting.rounding.grid import Grid
from ..numerics.exponentials import Logarithmic
from ..runtime import Field, Record

TERM = Record(
    "Term",
    Field("log_factor", "real", "log2 of rate^j / j! w[r - j] / step"),
    Field("mean", "real", "of the last r - j phases, given that they end in the cell"),
)


@cache
def grid_record(branches: int) -> Record:
    """Return what the kernel must know of the grid, and of each branch in the half cell of zero."""
    return Record(
        "Grid",
        Field("below", "real", "how far under its sample a cell begins"),
        Field("zero_below", "real"),
        Field("terms", "real", "for each branch"),
        Field("order", "real", shape=(branches,)),
        Field("log_chance_of_zero", "real", shape=(branches,)),
        Field("mean_of_zero", "real", shape=(branches,)),
    )


def encode(all_orders: Sequence[tuple[int, ...]], rates: Floats, grid: Grid) -> Floats:
    """Return a row for each model: its Grid and its Terms. `rates` is (model, branch), in the unit of the grid."""
    from scipy.special import gammaln

    orders = np.array(all_orders)
    models, branches = orders.shape
    terms = int(orders.max())
    # (model, branch, cell, phases - 1). The time of m phases has t f_m(t) = m / rate f_(m + 1)(t), which gives means.
    chances = cells.erlang_chances(rates * grid.step, terms + 1, grid.rounding)
    ratios = np.divide(
        chances[..., 1:], chances[..., :-1], out=np.zeros_like(chances[..., 1:]), where=chances[..., :-1] > 0
    )
    means = ratios * np.arange(1, terms + 1) / rates[..., None, None]
    logs = Logarithmic().of(chances[..., :-1]) - math.log2(grid.step)

    def of_last_phases(table: Floats, cell: int) -> Floats:
        """The entry of r - j phases, as (model, branch, j)."""
        places = np.maximum(orders[..., None] - 1 - np.arange(terms), 0)
        return np.take_along_axis(table[:, :, cell], places, axis=-1)

    passed = np.arange(terms)
    log_factors = (
        passed * np.log2(rates)[..., None] - gammaln(passed + 1) / math.log(2) + of_last_phases(logs, cells.WHOLE)
    )
    heads = grid_record(branches).rows(
        models,
        below=grid.below,
        zero_below=grid.zero_below,
        terms=terms,
        order=orders,
        log_chance_of_zero=of_last_phases(logs, cells.HALF)[..., 0],
        mean_of_zero=of_last_phases(means, cells.HALF)[..., 0],
    )
    rows = TERM.rows(log_factors.size, log_factor=log_factors.ravel(), mean=of_last_phases(means, cells.WHOLE).ravel())
    return np.concatenate([heads, rows.reshape(models, -1)], axis=1)
