"""The interface between a model family and the forward-backward pass."""

from dataclasses import dataclass
from functools import cache
from typing import Any, ClassVar

import numpy as np

from .._arrays import Floats
from ..runtime import Field, Record
from ..runtime.reduction import combined

# The log2 of FLOOR in `cl/hmm/arithmetic.cl`. The square of FLOOR is a normal number, as subnormal numbers are slow.
FLOOR_EXPONENTS = {"double": -450, "float": -62}
ALIGNMENT = 16  # reals: a whole number of vectors of any width

CHECKS = Record(
    "Checks",
    Field("loglik", "real", "as log2"),
    Field("floor_share", "real", "a bound on the share of the likelihood that comes from FLOOR"),
    Field("mismatch", "real", "the largest error of a guessed vector"),
)


@dataclass(frozen=True)
class Family:
    """A kind of model with a given number of states.

    It implements `plan.Recurrence`, and names the kernel template that turns each event into a matrix.
    """

    template: ClassVar[str]
    states: int

    @property
    def options(self) -> dict[str, Any]:
        """The options specific to the template."""
        raise NotImplementedError

    @property
    def nanoseconds(self) -> float:
        """The worst-case time that one core needs for an event."""
        raise NotImplementedError

    @property
    def loops(self) -> float:
        """The loop iterations of one work-item for an event, if nothing is unrolled."""
        raise NotImplementedError

    @property
    def registers(self) -> int:
        """The reals that a work-item would keep in registers if it owned all states."""
        raise NotImplementedError

    @property
    def usual_sums(self) -> int:
        """The typical number of reals in the report of one tile."""
        raise NotImplementedError

    @property
    def block_in_lookaheads(self) -> int:
        """The length of a block, in lookaheads. Longer blocks repeat less work, but need more cache."""
        raise NotImplementedError

    def event(self, owned: int) -> Record:
        """Return the record that the template's `observe` fills, for a work-item that owns `owned` states."""
        raise NotImplementedError

    def slot_size(self, owned: int) -> int:
        """Return the number of vectors that a work-item stores for each step of a block."""
        return slot_record(self.event(owned), owned).size

    def history_size(self, owned: int) -> int:
        """Return the number of scratch vectors that a work-item needs within one accumulation step."""
        return 0

    def size_with_ties(self, distinct: int, width: int) -> int:
        """Return a model's size in reals with a table of `distinct` samples; 0 if the template has no such table."""
        return 0


@dataclass(frozen=True, eq=False)
class Batch:
    """Models that run in one launch. Either all their lookaheads are 0, or none is."""

    family: Family
    parameters: Floats  # (model, reals of the template's Model)
    sums: int  # the number of sums for each model
    lookaheads: tuple[int, ...]
    logarithmic: bool = False
    record: str = ""  # "posterior" or "forward": also return that vector for every event

    @property
    def models(self) -> int:
        """The number of models."""
        return len(self.parameters)

    @property
    def report_size(self) -> int:
        """The number of reals in one model's report: its sums, its CHECKS, and padding."""
        return aligned(self.sums + CHECKS.size)

    def column_of(self, check: str) -> int:
        """Return the column of a report that holds the named field of CHECKS."""
        return self.sums + CHECKS.column(check)

    def merged(self, reports: list[Floats]) -> Floats:
        """Combine the reports of a trace's parts, each (model, report_size), into the report of the whole trace."""
        return combined(np.stack(reports, axis=1), self.column_of("mismatch"))


@cache
def slot_record(event: Record, owned: int) -> Record:
    """Return the record that the forward pass stores at each step for the backward pass."""
    return Record(
        "Slot",
        Field("event", event),
        Field("before", "vreal", "the forward vector before the step", (owned,)),
        Field("factor", "vreal", "that scaled the forward vector after the step"),
    )


def aligned(reals: int, alignment: int = ALIGNMENT) -> int:
    """Round up to whole vectors."""
    return -(-reals // alignment) * alignment


def floor_of(dtype: np.dtype[Any]) -> float:
    """Return FLOOR of `cl/hmm/arithmetic.cl`, the value that replaces any smaller scaled number."""
    return 2.0 ** FLOOR_EXPONENTS["double" if dtype == np.float64 else "float"]


def negligible_count(dtype: np.dtype[Any]) -> float:
    """Return the expected count below which a state counts as unvisited, since FLOOR alone could explain it."""
    return float(floor_of(dtype) ** 0.6)  # well above the floor times any trace's length, and far below one visit
