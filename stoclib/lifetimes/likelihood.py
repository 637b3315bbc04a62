"""The log-likelihood and its gradient on the device: the host side of `cl/lifetimes/likelihood.cl`."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Floats, Ints
from ..runtime import Buffer, Field, Record, Sums, plan, target

RUN = Record("Run", Field("first_row", "int"), Field("last_row", "int"), Field("transform", "int"))
LEVELS = 68  # binary digits of a time in steps; enough for rates that differ by a factor of 2^41

_TYPICAL_LEVELS = 16
_TABLE_REALS = 1 << 21  # for each lane, in one launch


def taylor_terms(phases: int, real: str) -> int:
    """Return the terms that give every phase its full precision over one step. Phase j first shows in term j."""
    return phases + (12 if real == "double" else 7)


class LogRows(NamedTuple):
    """One data set as the kernel takes it.

    The times are logarithms, each (row,), and `covariates` is (term, row). `entries` and `weights` may be None. The
    weights have a mean of about 1. The log-likelihood is `mean_weight` times the kernel's sum, plus `constant`.
    """

    lows: Floats
    highs: Floats
    entries: Floats | None
    weights: Floats | None
    covariates: Floats
    mean_weight: float
    constant: float


class Likelihood:
    """Data sets with the same number of terms, one after another on the device."""

    def __init__(self, data_sets: Sequence[LogRows], most_phases: int) -> None:
        self._target = device = target()
        self._width = plan.vector_width(device)
        self._terms = len(data_sets[0].covariates)
        sizes = np.array([rows.lows.size for rows in data_sets])
        self._ends = np.cumsum(sizes)
        self._firsts = self._ends - sizes
        self._mean_weights = np.array([rows.mean_weight for rows in data_sets])
        self._constants = np.array([rows.constant for rows in data_sets])
        columns = {name: _joined(data_sets, name) for name in ("lows", "highs", "entries", "weights", "covariates")}

        length = plan.stretch_length(device, self._work(most_phases))
        length = min(length, plan.fitting_in_a_buffer(device, max(self._terms, 1)))
        self._longest = min(int(sizes.max()), length)
        self._stretches: list[dict[str, Any]] = []  # the kernel's arguments for the rows of one launch
        for first in range(0, int(self._ends[-1]), length):
            stretch: dict[str, Any] = {"first_row": first, "count": min(length, int(self._ends[-1]) - first)}
            for name, column in columns.items():
                is_given = column is not None and column.size
                stretch[name] = device.upload(column[..., first : first + length], name=name) if is_given else None
            self._stretches.append(stretch)
        self._plans: dict[tuple[int, int], plan.Parts] = {}

    def __call__(self, data_sets: Ints, transforms: Ints, points: Floats) -> tuple[Floats, Floats]:
        """Return the log-likelihood at each of `points`, (run, parameter), and its gradient.

        Each run has the index of its data set, and the code of its transform. All have the same number of phases.
        """
        phases = (points.shape[1] - self._terms) // 2
        runs = RUN.rows(
            len(points), first_row=self._firsts[data_sets], last_row=self._ends[data_sets] - 1, transform=transforms
        )
        key = phases, len(points)
        if key not in self._plans:
            self._plans[key] = plan.parts(self._target, self._work(phases), self._longest, len(points))
        parts = self._plans[key]
        table_size = _table_size(phases, self._target.real)
        in_a_buffer = plan.fitting_in_a_buffer(self._target, self._width * table_size)
        tables_at_once = min(in_a_buffer, _TABLE_REALS // table_size)
        at_once = min(parts.batch_at_once, tables_at_once * self._width)
        batches = [slice(first, first + at_once) for first in range(0, len(points), at_once)]
        totals = np.concatenate([self._totals(runs[batch], points[batch], phases, parts) for batch in batches])
        with np.errstate(over="ignore"):
            totals *= self._mean_weights[data_sets, None]
        return totals[:, 0] + self._constants[data_sets], totals[:, 1:]

    def _totals(self, runs: Ints, points: Floats, phases: int, parts: plan.Parts) -> Floats:
        """Return the sum of the reports of each run, (run, 1 + parameter)."""
        device = self._target
        count, size = points.shape
        jobs = count * parts.count
        on_device = device.upload(points, name="points")
        tables = self._tables(on_device, count, size, phases) if phases > 1 else None
        effect_sums = device.empty(jobs * self._terms * self._width)
        reports = device.empty(jobs * (1 + size))
        sums = Sums(device, count, 1 + size)
        for stretch in self._stretches:
            device.kernel("lifetimes/likelihood", "lifetimes_gradient", phases=phases).launch(
                parts.grid(device, jobs),
                run_count=count,
                parts=parts.count,
                terms=self._terms,
                runs=runs,
                points=on_device,
                tables=tables,
                effect_sums=effect_sums,
                reports=reports,
                **stretch,
            )
            sums.add(reports, parts.count)
        return sums.result()

    def _tables(self, points: Buffer, count: int, size: int, phases: int) -> Buffer:
        device = self._target
        table_count = -(-count // self._width)
        tables = device.empty(table_count * self._width * _table_size(phases, device.real))
        device.kernel("lifetimes/likelihood", "tabulate_coxian", phases=phases).launch(
            plan.tasks(device, table_count), run_count=count, size=size, points=points, tables=tables
        )
        return tables

    def _work(self, phases: int) -> plan.Work:
        """A row may take three evaluations: at both ends of its interval, and at its entry."""
        steps = 0 if phases == 1 else _TYPICAL_LEVELS + taylor_terms(phases, self._target.real)
        loops = 2 * self._terms + 1 + (phases > 1) * 3 * (LEVELS + steps)
        each = plan.Cost(10.0 + 0.5 * self._terms + 0.2 * steps * phases**2, loops=loops)
        sums = 1 + 2 * phases + self._terms * (1 + self._width)
        return plan.Work(each, once=plan.Cost(reals=sums, loops=2 * self._terms))


def _table_size(phases: int, real: str) -> int:
    """Return the reals for each run in a `Table` of `cl/lifetimes/coxian.cl`."""
    state = 3 * phases + 1
    return 3 + 2 * phases + taylor_terms(phases, real) * state + LEVELS * (phases * state + 1)


def _joined(data_sets: Sequence[LogRows], name: str) -> Any:
    """Return one column of all the data sets, or None if none of them has it."""
    columns = [getattr(rows, name) for rows in data_sets]
    if len(columns) == 1 or all(column is None for column in columns):
        return columns[0]
    default = 1.0 if name == "weights" else -np.inf
    filled = [
        np.full(rows.lows.size, default) if column is None else column
        for rows, column in zip(data_sets, columns, strict=True)
    ]
    return np.concatenate(filled, axis=-1)
