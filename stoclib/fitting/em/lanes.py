"""Data sets on the device that share one structure of model, and the launches of any runs on them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import Floats, Ints
from ...numerics.exponentials import NO_LOG
from ...runtime import Field, Record, Target, plan, target
from ..result import Fit
from .acceleration import PROPOSALS, WINDOW
from .graphs import CELL, MOST_POWERS
from .space import Space

# The kernels' range is limited. A model is doubtful if it comes near the end of that, where a search would stick.
DOUBTFUL_LIKELIHOODS = {"double": 1e-100, "float": 1e-20}
DOUBTFUL_SHARE = 1 / 16  # of the fastest rate
VECTORS = ("fastest", "root", "plain", "gradient", "direction")  # of a run's state, before its two matrices
TERM = Record("Term", Field("row", "real"), Field("column", "real"), Field("factor", "real"))

_WORKING_VECTORS = 10  # of one step
_HEAD_OF_A_REPORT = 2
_PASSES_OVER_A_MATRIX = 8  # in one step
_NANOSECONDS_PER_ENTRY = 0.2
_RATE_MARGIN = 4  # the rate of uniformisation may be this much above a chain's own
_HUGE = 1e300
_MOST_MATRIX_ENTRIES = 1 << 21  # of all the runs of one search
_LENGTHS_TOGETHER = 4  # as a ratio: a vector of runs lasts as long as its longest


class Number(IntEnum):
    """The single numbers of a run's state."""

    SET = 0
    ROWS = 1
    LONGEST_TIME = 2
    PER_FASTEST = 3  # one over the largest sum of rates that the powers of a matrix can reach
    LEAST_GAIN = 4
    CURRENT_LOGLIK = 5
    ITERATIONS = 6
    LENGTH = 7  # of the next proposal, along the direction
    FAILURES = 8  # proposals in a row; after PROPOSALS comes the plain step
    STRETCH = 9  # of the EM step, in the first guess
    IS_FRESH = 10  # not yet evaluated on its data
    IS_STUCK = 11  # not even the plain step rises
    IS_DOUBTFUL = 12


class LaneData(NamedTuple):
    """One data set in its own unit: its `rows` as the kernel reads them, and how many observations they stand for."""

    rows: Floats
    size: float
    longest_time: float


@dataclass(frozen=True, eq=False)
class LaneLayout:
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
    distributions: Ints  # (size): the number of the distribution that a probability belongs to; then -1 for each rate
    padding: Floats  # a row that counts for nothing
    cost: Callable[[Target, Floats], plan.Cost]  # of an E-step on these rows
    has_powers: bool = True

    @cached_property
    def sparse(self) -> tuple[Floats, Ints]:
        """The TERMs of the three matrices, and where those of each begin."""
        terms = []
        for matrix in self.encoding, self.counting, self.exposing:
            rows, columns = np.nonzero(matrix)
            terms.append(TERM.rows(rows.size, row=rows, column=columns, factor=matrix[rows, columns]))
        return np.concatenate(terms), np.cumsum([0, *map(len, terms)])

    @property
    def state_size(self) -> int:
        """The numbers that a run keeps between launches."""
        size = self.distributions.size
        return len(Number) + WINDOW + len(VECTORS) * size + 2 * size**2

    @property
    def report_size(self) -> int:
        """The numbers that an E-step finds."""
        return int(_HEAD_OF_A_REPORT + self.counting.shape[1])

    def cost_of_a_step(self, target: Target, rows: Floats) -> plan.Cost:
        """Return what one run takes for an E-step on these rows, and for its next proposal."""
        size = self.distributions.size
        expecting = self.cost(target, rows)
        entries = _PASSES_OVER_A_MATRIX * (size + _WORKING_VECTORS) * size + self.state_size
        room = self.state_size + _WORKING_VECTORS * size + self.constants.size + self.report_size
        return plan.Cost(
            expecting.nanoseconds + entries * _NANOSECONDS_PER_ENTRY, expecting.reals + room, expecting.loops + entries
        )


class LaneForm(NamedTuple):
    """One structure on one data set, as a kernel takes it. `offset` takes a log-likelihood to the user's unit."""

    layout: LaneLayout
    data: LaneData
    offset: float
    rough: LaneData | None = None  # cheaper data, to compare the starts on
    exact: LaneData | None = None  # costlier data, for the log-likelihood that is reported
    checked: Callable[[Fit], Fit] = lambda fit: fit  # corrects a fit where even those are not exact enough


def in_batches(forms: Sequence[LaneForm], starts: int) -> Iterator[list[int]]:
    """Yield the indices of forms with one layout, in batches of similar lengths that the host and a buffer can hold."""
    layout = forms[0].layout
    lengths = [max(len(form.data.rows), 64) for form in forms]  # shorter ones all take about equally long
    fitting_the_host = _MOST_MATRIX_ENTRIES // (starts * layout.distributions.size**2)
    batch: list[int] = []
    for index in sorted(range(len(forms)), key=lengths.__getitem__):
        most = min(fitting_the_host, plan.fitting_in_a_buffer(target(), lengths[index] * layout.padding.size))
        if batch and (len(batch) >= most or lengths[index] > _LENGTHS_TOGETHER * lengths[batch[0]]):
            yield batch
            batch = []
        batch.append(index)
    yield batch


class LaneBatch:
    """`samples` on the device, each with the space of its models. `heads` and `fastest` have a column for each."""

    def __init__(self, layout: LaneLayout, samples: Sequence[LaneData], spaces: Sequence[Space]) -> None:
        self._target = device = target()
        self._layout = layout
        self.spaces = spaces
        self.parameters = layout.distributions.size
        self.eps = device.eps
        self.state_size = layout.state_size
        self.sizes = np.array([sample.size for sample in samples], float)
        lengths = [len(sample.rows) for sample in samples]
        self._cost = layout.cost_of_a_step(device, samples[int(np.argmax(lengths))].rows)

        longest = np.array([sample.longest_time for sample in samples])
        per_fastest = layout.has_powers * _RATE_MARGIN * longest / CELL / 2.0 ** MOST_POWERS[device.real]
        self.heads = np.array([lengths, longest, per_fastest])
        self.fastest = np.column_stack([space.project(np.full(layout.distributions.size, _HUGE)) for space in spaces])

        rows = np.tile(layout.padding, (len(samples), max(lengths), 1))
        for own_rows, sample in zip(rows, samples, strict=True):
            own_rows[: len(sample.rows)] = sample.rows
        table = plan.table_for_lanes(device, rows.reshape(len(samples), -1))
        terms, firsts = layout.sparse
        self._arguments = {
            "table": device.upload(table.numbers, name="data sets"),
            "set_stride": table.row_stride,
            "stride": table.stride,
            "room_size": self._cost.reals,
            "size": layout.distributions.size,
            "parameter_count": layout.constants.size,
            "report_size": layout.report_size,
            "terms": device.upload(terms, name="terms"),
            "firsts": device.upload(firsts, np.int32, "firsts"),
            "distributions": device.upload(layout.distributions, np.int32, "distributions"),
            "constants": device.upload(layout.constants, name="constants"),
        }

    def iterate(self, states: Floats, live: Ints, until: int) -> tuple[Ints, Floats]:
        """Take as many of the `live` columns as one launch may towards iteration `until`, in place.

        Returns the column and the log-likelihood of each iteration made.
        """
        device = self._target
        layout = self._layout
        iterations = until - int(states[Number.ITERATIONS, live].min())
        lanes = plan.lanes(device, live.size, self._cost, self.state_size, most_steps=1 + (1 + PROPOSALS) * iterations)
        taken = live[: lanes.count]
        filled = np.resize(taken, lanes.count)  # spare lanes repeat other runs
        on_device = device.upload(states[:, filled], name="runs")
        history = device.empty(lanes.steps * lanes.count)
        device.kernel(layout.template, "iterate", **layout.options).launch(
            lanes.grid,
            run_count=lanes.count,
            workers=lanes.workers,
            until=until,
            steps=lanes.steps,
            states=on_device,
            scratch=device.empty(lanes.scratch),
            history=history,
            **self._arguments,
        )
        states[:, taken] = device.download(on_device, (self.state_size, lanes.count), "runs")[:, : taken.size]
        logliks = device.download(history, (lanes.steps, lanes.count), "history")[:, : taken.size]
        steps, columns = np.nonzero(logliks > NO_LOG / 2)
        return taken[columns], logliks[steps, columns]
