"""Element-wise formulas and summary statistics of arrays that stay on the device."""

from typing import Any, NamedTuple

import numpy as np

from . import plan
from .memory import Buffer
from .records import Field, Record
from .reduction import Sums
from .selection import target
from .streaming import Chunk, stream

# The sums come first, and then the maxima. A minimum is stored negated, so that it too is reduced as a maximum.
SURVEY = Record(
    "Survey",
    Field("total", "real", "of the finite values"),
    Field("zeros", "real"),
    Field("nans", "real"),
    Field("highest", "real"),
    Field("minus_lowest", "real"),
    Field("largest", "real", "among the finite positive values"),
    Field("minus_least", "real", "among the finite positive values"),
)


class Survey(NamedTuple):
    """Summary statistics of an array, from one pass over it.

    `total` is the sum of the finite values, and `zeros` and `nans` are counts. `lowest` and `highest` bound all values.
    `least` and `largest` bound the finite positive values, and are inf and 0 if there are none.
    """

    total: float
    zeros: int
    nans: int
    lowest: float
    highest: float
    least: float
    largest: float


def formula(expression: str, /, out: Buffer | None = None, **operands: Any) -> Buffer:
    """Evaluate an OpenCL C expression of vreals for each element, and return the buffer of results.

    Each operand is a number, or a flat array on the host or on the device.
    """
    array_names = tuple(name for name, value in operands.items() if isinstance(value, Buffer) or np.ndim(value))
    number_names = tuple(name for name in operands if name not in array_names)
    arrays = {f"{name}_array": operands[name] for name in array_names}
    numbers = {f"{name}_number": float(operands[name]) for name in number_names}
    result = out or target().empty(operands[array_names[0]].size)

    def run(chunk: Chunk) -> None:
        options = {"expression": expression, "arrays": array_names, "numbers": number_names}
        chunk.launch(chunk.target.kernel("common/formula", "formula", **options), **numbers)

    stream(run, arrays, {"out": result}, nanoseconds=10.0)
    return result


def survey(values: Buffer) -> Survey:
    """Return the summary statistics of a buffer of reals. The values themselves stay on the device."""
    if not values.size:
        return Survey(0.0, 0, 0, np.inf, -np.inf, np.inf, 0.0)
    device = target()
    work = plan.Work(each=plan.Cost(nanoseconds=2.0, loops=1), once=plan.Cost(reals=SURVEY.size))
    length = plan.stretch_length(device, work)
    sums = Sums(device, 1, SURVEY.size, first_maximum=SURVEY.column("highest"))
    for start in range(0, values.size, length):
        stretch = values[start : start + length]
        parts = plan.parts(device, work, stretch.size)
        surveys = device.empty(parts.count * SURVEY.size)
        device.kernel("common/survey", "survey").launch(
            parts.grid(device, parts.count), count=stretch.size, parts=parts.count, values=stretch, surveys=surveys
        )
        sums.add(surveys, parts.count)
    total, zeros, nans, highest, minus_lowest, largest, minus_least = sums.result()[0].tolist()
    return Survey(total, int(zeros), int(nans), -minus_lowest, highest, -minus_least, largest)
