"""Small steps on arrays that stay on the device: what NumPy does for arrays on the host."""

from typing import Any, NamedTuple

import numpy as np

from . import plan
from .memory import Buffer
from .records import Field, Record
from .reduction import Sums
from .selection import target
from .streaming import Chunk, stream

_FORMULA_NANOSECONDS = 10.0
_SURVEY_NANOSECONDS = 2.0

# Sums first, and then maxima. A least value is kept as the largest of its negatives.
SURVEY = Record(
    "Survey",
    Field("total", "real", "of the finite values"),
    Field("zeros", "real"),
    Field("nans", "real"),
    Field("highest", "real"),
    Field("minus_lowest", "real"),
    Field("largest", "real", "among the finite positive values"),
    Field("minus_least", "real", "among those too"),
)


class Survey(NamedTuple):
    """What one pass tells of an array. `least` and `largest` are of its finite positive values: inf and 0 if none."""

    total: float
    zeros: int
    nans: int
    lowest: float
    highest: float
    least: float
    largest: float


def formula(expression: str, /, out: Buffer | None = None, **operands: Any) -> Buffer:
    """Return an OpenCL C expression of vreals for each element. An operand is a number, or a flat array anywhere."""
    array_names = tuple(name for name, value in operands.items() if isinstance(value, Buffer) or np.ndim(value))
    number_names = tuple(name for name in operands if name not in array_names)
    arrays = {f"{name}_array": operands[name] for name in array_names}
    numbers = {f"{name}_number": float(operands[name]) for name in number_names}
    result = out or target().empty(operands[array_names[0]].size)

    def run(chunk: Chunk) -> None:
        options = {"expression": expression, "arrays": array_names, "numbers": number_names}
        chunk.launch(chunk.target.kernel("common/formula", "formula", **options), **numbers)

    stream(run, arrays, {"out": result}, _FORMULA_NANOSECONDS)
    return result


def survey(values: Buffer) -> Survey:
    """Survey a buffer of reals. Only the findings come back to the host."""
    if not values.size:
        return Survey(0.0, 0, 0, np.inf, -np.inf, np.inf, 0.0)
    device = target()
    work = plan.Work(each=plan.Cost(_SURVEY_NANOSECONDS, loops=1), once=plan.Cost(reals=SURVEY.size))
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
    found = dict(zip(SURVEY.columns, sums.result()[0].tolist(), strict=True))
    return Survey(
        total=found["total"],
        zeros=int(found["zeros"]),
        nans=int(found["nans"]),
        lowest=-found["minus_lowest"],
        highest=found["highest"],
        least=-found["minus_least"],
        largest=found["largest"],
    )
