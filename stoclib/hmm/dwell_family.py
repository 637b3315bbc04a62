"""What `cl/hmm/dwell.cl` and the host agree on."""

from dataclasses import dataclass
from functools import cache
from typing import Any

from .. import _limits
from ..runtime import Field, Record
from .family import Family, aligned

LABEL_BASE = _limits.OBSERVABLE_STATES  # a label is the observable state + LABEL_BASE * the kind of jump
MOST_PLACES = 24  # of high digits
# The terms after which the series in the rest of a step, which is under 1/256, is exact to rounding.
TAYLOR_TERMS = {"double": 5, "float": 3}
_USUAL_ENTRIES = 100  # six hexadecimal digits
_VECTORS_AT_HAND = 6  # of one step of the tally, beside P and its derivative

HEAD = Record(
    "Model",
    Field("steps_per_time", "real"),
    Field("rate_times_step", "real", "q step"),
    Field("observable_states", "real"),
    Field("low_radix", "real"),
    Field("per_low_radix", "real"),
    Field("radix", "real"),
    Field("per_radix", "real"),
    Field("places", "real", "of high digits"),
    Field("first_stochastic", "real", "the entry of the first P"),
    Field("first_high", "real", "that of the first high digit"),
    Field("first_low", "real", "that of the first low digit"),
    Field("entries", "real"),
)
TABLE_START = aligned(HEAD.size)

EVENT = Record(
    "Event",
    Field("sample", "vreal"),
    Field("state", "vreal", "the observable one"),
    Field("rest", "vreal", "q times what is left after the whole steps"),
    Field("low_entry", "vreal"),
    Field("high", "vreal", "the number that the high digits spell"),
)


@cache
def stage_record(owned: int) -> Record:
    """Return what the tally keeps of one factor of an event's matrix."""
    return Record(
        "Stage",
        Field("before", "vreal", "the forward vector before it", (owned,)),
        Field("entry", "vreal", "of the table, for a digit"),
    )


def history_length(states: int) -> int:
    """Return the most factors of an event's matrix: the terms of the series, and the digits."""
    return max(TAYLOR_TERMS.values()) + states + MOST_PLACES


@dataclass(frozen=True)
class DwellFamily(Family):
    """Chains of dwells and jumps, with `states` hidden states in each observable one."""

    template = "hmm/dwell"
    has_one_state: bool  # whether there is a single observable state
    is_labelled: bool  # whether events are of more than one kind
    row: int  # the reals from one matrix of a table to the next

    @property
    def options(self) -> dict[str, Any]:
        return {"single": self.has_one_state, "labelled": self.is_labelled, "row": self.row}

    @property
    def nanoseconds(self) -> float:
        """Splitting time into digits, some twenty products with a vector, and the matrix pass."""
        return 60 + 5 * self.states**2 + self.states**3 / 2

    @property
    def loops(self) -> float:
        """Each factor of the matrix is a product with a vector, there and back, in five passes or for every row."""
        factors = self.states + 9
        return factors * max(5, self.states) * 2 * self.states * (self.states + 2)

    @property
    def registers(self) -> int:
        return 2 * self.states**2 + _VECTORS_AT_HAND * self.states

    @property
    def usual_sums(self) -> int:
        return _USUAL_ENTRIES * self.row

    @property
    def block_in_lookaheads(self) -> int:
        """A step is dear and keeps little."""
        return 5

    def event(self, owned: int) -> Record:
        return EVENT

    def history_size(self, owned: int) -> int:
        return history_length(self.states) * stage_record(owned).size
