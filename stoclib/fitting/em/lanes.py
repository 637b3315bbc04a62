"""The data and the launches of `cl/fitting/iterate.cl`, which iterates a run of EM in each vector lane."""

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

# A model is doubtful if it comes near the end of the kernels' numerical range, where a search would get stuck.
DOUBTFUL_LIKELIHOODS = {"double": 1e-100, "float": 1e-20}
DOUBTFUL_SHARE = 1 / 16  # of the largest rate that the kernel can handle
VECTORS = ("fastest", "root", "plain", "gradient", "direction")  # of a run's state, before its two matrices
TERM = Record("Term", Field("row", "real"), Field("column", "real"), Field("factor", "real"))

_WORKING_VECTORS = 10  # the temporaries of one step
_RATE_MARGIN = 4  # the uniformisation rate may exceed a chain's fastest rate by this factor
_MOST_MATRIX_ENTRIES = 1 << 21  # of the BFGS matrices of all runs in a batch, which bounds the host's memory


class Number(IntEnum):
    """The positions of the scalars in a run's state."""

    SET = 0
    ROWS = 1
    LONGEST_TIME = 2
    PER_FASTEST = 3  # the reciprocal of the largest sum of rates that the stored matrix powers can cover
    LEAST_GAIN = 4
    CURRENT_LOGLIK = 5
    ITERATIONS = 6
    LENGTH = 7  # of the next proposal, along the direction
    FAILURES = 8  # consecutive failed proposals; after PROPOSALS of them, a plain EM step is taken
    STRETCH = 9  # scales the EM step in the first guess at the inverse Hessian
    IS_FRESH = 10  # not yet evaluated on its data
    IS_STUCK = 11  # not even the plain EM step raises the likelihood
    IS_DOUBTFUL = 12


class LaneData(NamedTuple):
    """One data set in its internal unit of time: the `rows` that the kernel reads, for `size` observations."""

    rows: Floats
    size: float
    longest_time: float


@dataclass(frozen=True, eq=False)
class LaneLayout:
    """The linear maps between theta, which has `size` parameters, and the parameters of a kernel.

    The kernel's parameters are `constants + encoding @ theta`. From its derivatives, the expected counts are
    `theta * (counting @ derivatives)`, and the rates' exposures `exposing @ derivatives`.
    """

    template: str
    options: dict[str, Any]
    constants: Floats  # (parameter)
    encoding: Floats  # (parameter, size)
    counting: Floats  # (size, derivative)
    exposing: Floats  # (size, derivative)
    distributions: Ints  # (size): for each probability, the index of its probability vector; then -1 for each rate
    padding: Floats  # a row that adds nothing to the likelihood
    cost: Callable[[Target, Floats], plan.Cost]  # of an E-step on these rows
    has_powers: bool = True

    @cached_property
    def sparse(self) -> tuple[Floats, Ints]:
        """The non-zero entries of the three matrices as TERM records, and the index at which each matrix begins."""
        terms = []
        for matrix in self.encoding, self.counting, self.exposing:
            rows, columns = np.nonzero(matrix)
            terms.append(TERM.rows(rows.size, row=rows, column=columns, factor=matrix[rows, columns]))
        return np.concatenate(terms), np.cumsum([0, *map(len, terms)])

    @property
    def state_size(self) -> int:
        """The number of reals that a run keeps between launches."""
        size = self.distributions.size
        return len(Number) + WINDOW + len(VECTORS) * size + 2 * size**2

    @property
    def report_size(self) -> int:
        """The number of reals that an E-step returns: two about the likelihood, and then the derivatives."""
        return int(2 + self.counting.shape[1])

    def cost_of_a_step(self, target: Target, rows: Floats) -> plan.Cost:
        """Return the cost for one run of an E-step on these rows, and of computing its next proposal."""
        size = self.distributions.size
        e_step = self.cost(target, rows)
        entries = 8 * (size + _WORKING_VECTORS) * size + self.state_size  # a step makes 8 passes over a matrix
        scratch = self.state_size + _WORKING_VECTORS * size + self.constants.size + self.report_size
        nanoseconds = e_step.nanoseconds + 0.2 * entries
        return plan.Cost(nanoseconds, e_step.reals + scratch, e_step.loops + entries)


class LaneForm(NamedTuple):
    """One structure on one data set, ready for a kernel. Adding `offset` puts a log-likelihood in the user's unit."""

    layout: LaneLayout
    data: LaneData
    offset: float
    rough: LaneData | None = None  # cheaper data, to compare the starts on
    exact: LaneData | None = None  # costlier data, for the log-likelihood that is reported
    checked: Callable[[Fit], Fit] = lambda fit: fit  # corrects a fit for which even `exact` is too inexact


def in_batches(forms: Sequence[LaneForm], starts: int) -> Iterator[list[int]]:
    """Yield the indices of forms that share one layout, in batches that fit in host memory and in a buffer.

    A vector of runs takes as long as its longest data set, so the lengths in a batch differ by at most a factor of 4.
    """
    layout = forms[0].layout
    lengths = [max(len(form.data.rows), 64) for form in forms]  # shorter ones all take about equally long
    host_limit = _MOST_MATRIX_ENTRIES // (starts * layout.distributions.size**2)
    batch: list[int] = []
    for index in sorted(range(len(forms)), key=lengths.__getitem__):
        most = min(host_limit, plan.fitting_in_a_buffer(target(), lengths[index] * layout.padding.size))
        if batch and (len(batch) >= most or lengths[index] > 4 * lengths[batch[0]]):
            yield batch
            batch = []
        batch.append(index)
    yield batch


class LaneBatch:
    """Data sets on the device that share one layout, each with the parameter space of its models.

    `heads` is (3, data set): the values of ROWS, LONGEST_TIME and PER_FASTEST. `fastest` is (parameter, data set), and
    holds the upper bounds of the rates.
    """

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
        self.fastest = np.column_stack([space.project(np.full(self.parameters, 1e300)) for space in spaces])

        rows = np.tile(layout.padding, (len(samples), max(lengths), 1))
        for padded, sample in zip(rows, samples, strict=True):
            padded[: len(sample.rows)] = sample.rows
        table = plan.table_for_lanes(device, rows.reshape(len(samples), -1))
        terms, firsts = layout.sparse
        self._arguments = {
            "table": device.upload(table.numbers, name="data sets"),
            "set_stride": table.row_stride,
            "stride": table.stride,
            "scratch_size": self._cost.reals,
            "size": self.parameters,
            "parameter_count": layout.constants.size,
            "report_size": layout.report_size,
            "terms": device.upload(terms, name="terms"),
            "firsts": device.upload(firsts, np.int32, "firsts"),
            "distributions": device.upload(layout.distributions, np.int32, "distributions"),
            "constants": device.upload(layout.constants, name="constants"),
        }

    def iterate(self, states: Floats, live: Ints, until: int) -> tuple[Ints, Floats]:
        """Advance as many `live` columns of `states` as fit in one launch towards iteration `until`, in place.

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
