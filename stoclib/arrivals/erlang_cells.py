"""Erlang branches on rounded samples: the host side of `cl/arrivals/cells.cl`."""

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
    """Return the record that describes the grid, and each branch's probability and mean in the half cell of zero."""
    return Record(
        "Grid",
        Field("below", "real", "the distance from a cell's start to its sample"),
        Field("zero_below", "real"),
        Field("terms", "real", "the number of Terms of each branch"),
        Field("order", "real", shape=(branches,)),
        Field("log_zero_probability", "real", shape=(branches,)),
        Field("mean_of_zero", "real", shape=(branches,)),
    )


def encode(all_orders: Sequence[tuple[int, ...]], rates: Floats, grid: Grid) -> Floats:
    """Return a row for each model: its Grid and its Terms. `rates` is (model, branch), in the unit of the grid.

    The means follow from the identity t f[m](t) = m / rate * f[m + 1](t) for the Erlang density f[m] of m phases.
    """
    from scipy.special import gammaln

    orders = np.array(all_orders)
    models, branches = orders.shape
    terms = int(orders.max())
    probabilities = cells.erlang_probabilities(rates * grid.step, terms + 1, grid.rounding)  # (..., cell, order)
    current = probabilities[..., :-1]
    ratios = np.divide(probabilities[..., 1:], current, out=np.zeros(current.shape), where=current > 0)
    means = ratios * np.arange(1, terms + 1) / rates[..., None, None]
    logs = Logarithmic().of(current) - math.log2(grid.step)

    def of_last_phases(table: Floats, cell: int) -> Floats:
        """Return the table's entries for the last r - j phases, as (model, branch, j)."""
        places = np.maximum(orders[..., None] - 1 - np.arange(terms), 0)
        return np.take_along_axis(table[:, :, cell], places, axis=-1)

    passed = np.arange(terms)
    log_coefficients = passed * np.log2(rates)[..., None] - gammaln(passed + 1) / math.log(2)
    log_factors = log_coefficients + of_last_phases(logs, cells.WHOLE)
    heads = grid_record(branches).rows(
        models,
        below=grid.below,
        zero_below=grid.zero_below,
        terms=terms,
        order=orders,
        log_zero_probability=of_last_phases(logs, cells.HALF)[..., 0],
        mean_of_zero=of_last_phases(means, cells.HALF)[..., 0],
    )
    rows = TERM.rows(log_factors.size, log_factor=log_factors.ravel(), mean=of_last_phases(means, cells.WHOLE).ravel())
    return np.concatenate([heads, rows.reshape(models, -1)], axis=1)
