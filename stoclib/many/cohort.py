"""Data sets on the device that share one structure of model, and the E-step of any runs on them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Floats, Ints
from ..fitting.problem import SLOWEST_RATE, TINY_EXPOSURE, Space
from ..runtime import Target, plan, target
from .graphs import CELL, MOST_POWERS

_LOGLIK, _LEAST_LIKELIHOOD, _FIRST_DERIVATIVE = range(3)  # the columns of a report: see `cl/many/lanes.cl`
_HUGE = 1e300
# The kernels do not rescale. A model is doubtful if it comes near the end of their range, where a search would stick.
_DOUBTFUL_LIKELIHOODS = {"double": 1e-100, "float": 1e-20}
_DOUBTFUL_SHARE_OF_CELLS = 1 / 16


@dataclass(frozen=True, eq=False)
class Layout:
    """How a kernel sees theta, which has `size` parameters.

    The kernel's parameters are `constants + encoding @ theta`. From its derivatives, the expected counts are
    `theta * (counting @ derivatives)`, and the rates' exposures `exposing @ derivatives`.
    """

    template: str
    options: dict[str, Any]
    constants: Floats  # (parameter)
    encoding: Floats  # (parameter, size)
    counting: Floats  # (size, derivative)
    exposing: Floats  # (size, derivative)
    distributions: Ints  # (size): the number of the distribution that a probability belongs to; -1 for a rate
    padding: Floats  # a row that counts for nothing
    cost: Callable[[Target, int], plan.Cost]  # of a run on so many rows
    has_powers: bool = True


class Sample(NamedTuple):
    """One data set in its own unit: its `rows` as the kernel reads them, and how many observations they stand for."""

    rows: Floats
    size: float
    longest_time: float


class Expectations(NamedTuple):
    """The E-steps of some runs, along the last axis."""

    loglik: Floats
    counts: Floats
    exposure: Floats
    is_doubtful: Any


class Cohort:
    """`samples` on the device, each with the space of its models."""

    def __init__(self, layout: Layout, samples: Sequence[Sample], spaces: Sequence[Space]) -> None:
        self._target = device = target()
        self._layout = layout
        self.eps = device.eps
        self.sizes = np.array([sample.size for sample in samples], float)
        lengths = [len(sample.rows) for sample in samples]
        self._cost = layout.cost(device, max(lengths))
        self._heads = np.array([np.arange(len(samples)), lengths, [sample.longest_time for sample in samples]])

        rows = np.tile(layout.padding, (len(samples), max(lengths), 1))
        for own_rows, sample in zip(rows, samples, strict=True):
            own_rows[: len(sample.rows)] = sample.rows
        self._table = plan.table_for_lanes(device, rows.reshape(len(samples), -1))
        self._numbers = device.upload(self._table.numbers, name="data sets")

        numbers = layout.distributions
        self._is_rate = numbers[:, None] < 0
        self._is_together = ((numbers[:, None] == numbers) & ~self._is_rate).astype(float)
        self._fastest = np.column_stack([space.project(np.full(numbers.size, _HUGE)) for space in spaces])

    def project(self, sets: Ints, theta: Floats) -> Floats:
        """Return valid parameters: probabilities that sum to one, and rates within bounds. `theta` is (size, run)."""
        valid: Floats = np.clip(theta, SLOWEST_RATE, self._fastest[:, sets])
        np.divide(theta, self._is_together @ theta, out=valid, where=~self._is_rate)
        return valid

    @np.errstate(all="ignore")  # a model under which the data are impossible has any derivatives
    def expect(self, sets: Ints, theta: Floats) -> Expectations:
        """Return the E-step of each run, which has a column of `theta` and the data set of its number."""
        layout = self._layout
        heads = self._heads[:, sets]
        reports = self._launch(np.concatenate([heads, layout.constants[:, None] + layout.encoding @ theta]))
        derivatives = reports[_FIRST_DERIVATIVE:]
        counts = theta * (layout.counting @ derivatives)
        exposure = self._is_together @ counts + layout.exposing @ derivatives
        exposure += TINY_EXPOSURE * (counts > 0)

        real = self._target.real
        share_of_cells = np.zeros(sets.size)
        if layout.has_powers:
            share_of_cells = 2 * (theta * self._is_rate).sum(axis=0) * heads[-1] / CELL / 2.0 ** MOST_POWERS[real]
        is_possible = np.isfinite(reports[_LOGLIK] + exposure.sum(axis=0)) & (share_of_cells < 1)
        is_doubtful = reports[_LEAST_LIKELIHOOD] < _DOUBTFUL_LIKELIHOODS[real]
        is_doubtful |= ~is_possible | (share_of_cells > _DOUBTFUL_SHARE_OF_CELLS)
        return Expectations(np.where(is_possible, reports[_LOGLIK], -np.inf), counts, exposure, is_doubtful)

    def _launch(self, runs: Floats) -> Floats:
        """Return a report for each column of `runs`."""
        device = self._target
        layout = self._layout
        kernel = device.kernel(f"many/{layout.template}", f"many_{layout.template}", **layout.options)
        count = runs.shape[1]
        reports = np.empty((_FIRST_DERIVATIVE + layout.counting.shape[1], count))
        first = 0
        while first < count:
            lanes = plan.lanes(device, count - first, self._cost, max(len(runs), len(reports)))
            chosen = np.minimum(np.arange(first, first + lanes.count), count - 1)  # the last fills the spare lanes
            on_device = device.empty(len(reports) * lanes.count)
            kernel.launch(
                lanes.grid,
                run_count=lanes.count,
                workers=lanes.workers,
                room_size=self._cost.reals,
                set_stride=self._table.row_stride,
                stride=self._table.stride,
                table=self._numbers,
                runs=runs[:, chosen],
                scratch=device.empty(lanes.scratch),
                reports=on_device,
            )
            found = device.download(on_device, (len(reports), lanes.count), "reports")
            reports[:, first : first + lanes.count] = found[:, : count - first]
            first += lanes.count
        return reports
