"""What a model family tells the forward-backward pass, and what the pass reports."""

from dataclasses import dataclass
from functools import cache
from typing import Any, ClassVar

import numpy as np

from .._arrays import Floats
from ..runtime import Field, Record
from ..runtime.reduction import combined

# The log2 of FLOOR in `cl/hmm/arithmetic.cl`. Its square is still a normal number, and those are not slow.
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
    """A kind of model of one size. It is a `plan.Recurrence`, and names the template that makes its matrices."""

    template: ClassVar[str]
    states: int

    @property
    def options(self) -> dict[str, Any]:
        """The template's own options."""
        raise NotImplementedError

    @property
    def nanoseconds(self) -> float:
        """What one core needs for an event, at worst."""
        raise NotImplementedError

    @property
    def loops(self) -> float:
        """The loop iterations of one work-item for an event, if nothing is unrolled."""
        raise NotImplementedError

    @property
    def registers(self) -> int:
        """The reals that a work-item would keep at hand if it owned all states."""
        raise NotImplementedError

    @property
    def usual_sums(self) -> int:
        """Roughly the reals that a tile reports."""
        raise NotImplementedError

    @property
    def block_in_lookaheads(self) -> int:
        """Longer blocks repeat less work, but need more cache."""
        raise NotImplementedError

    def event(self, owned: int) -> Record:
        """Return what the template's `observe` makes of a sample, for a work-item that owns so many states."""
        raise NotImplementedError

    def slot_size(self, owned: int) -> int:
        """Return the vectors that a work-item keeps for each step of a block."""
        return slot_record(self.event(owned), owned).size

    def history_size(self, owned: int) -> int:
        """Return the vectors that a work-item needs within one step of the tally."""
        return 0

    def size_with_ties(self, distinct: int, width: int) -> int:
        """Return the reals of a model with a row for each distinct sample; 0 if the template has no such rows."""
        return 0


@dataclass(frozen=True, eq=False)
class Batch:
    """Models to run together. Their lookaheads are all 0, or none is."""

    family: Family
    parameters: Floats  # (model, reals of the template's Model)
    sums: int  # for each model
    lookaheads: tuple[int, ...]
    logarithmic: bool = False
    record: str = ""  # "posterior" or "forward": also return that vector for every event

    @property
    def models(self) -> int:
        """How many there are."""
        return len(self.parameters)

    @property
    def report_size(self) -> int:
        """The reals of one model's report: its sums, its CHECKS, and padding."""
        return aligned(self.sums + CHECKS.size)

    def column_of(self, check: str) -> int:
        """Return where one of the CHECKS is in a report."""
        return self.sums + CHECKS.column(check)

    def merged(self, reports: list[Floats]) -> Floats:
        """Return the report of a whole trace from those of its parts, each (model, report_size)."""
        return combined(np.stack(reports, axis=1), self.column_of("mismatch"))


@cache
def slot_record(event: Record, owned: int) -> Record:
    """Return what the forward pass keeps of one step for the way back."""
    return Record(
        "Slot",
        Field("event", event),
        Field("before", "vreal", "the forward vector before the step", (owned,)),
        Field("factor", "vreal", "by which that after the step was scaled"),
    )


def aligned(reals: int, alignment: int = ALIGNMENT) -> int:
    """Round up to whole vectors."""
    return -(-reals // alignment) * alignment


def floor_of(dtype: np.dtype[Any]) -> float:
    """Return FLOOR of `cl/hmm/arithmetic.cl`. It stands in for anything smaller."""
    return 2.0 ** FLOOR_EXPONENTS["double" if dtype == np.float64 else "float"]


def negligible_count(dtype: np.dtype[Any]) -> float:
    """Return the expected count below which a state is unvisited: all it has gathered may be the floor's."""
    return float(floor_of(dtype) ** 0.6)  # well above the floor times any trace's length, and far below one visit
