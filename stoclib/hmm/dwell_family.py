"""The records and sizes that `cl/hmm/dwell.cl` shares with the host."""

from dataclasses import dataclass
from functools import cache
from typing import Any

from .. import _limits
from ..runtime import Field, Record
from .family import Family, aligned

LABEL_BASE = _limits.OBSERVABLE_STATES  # a label is the observable state + LABEL_BASE * the kind of jump
MOST_PLACES = 24  # of high digits
# The Taylor terms that are exact to rounding on the remainder of a step, which is below 1/256.
TAYLOR_TERMS = {"double": 5, "float": 3}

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
    Field("first_stochastic", "real", "table index of the first P"),
    Field("first_high", "real", "table index of the first high digit"),
    Field("first_low", "real", "table index of the first low digit"),
    Field("entries", "real"),
)
TABLE_START = aligned(HEAD.size)

EVENT = Record(
    "Event",
    Field("sample", "vreal"),
    Field("state", "vreal", "the observable state"),
    Field("rest", "vreal", "q times the time left after the whole steps"),
    Field("low_entry", "vreal"),
    Field("high", "vreal", "the value of the high digits together"),
)


@cache
def stage_record(owned: int) -> Record:
    """Return the record that the accumulation step stores for one factor of an event's matrix."""
    return Record(
        "Stage",
        Field("before", "vreal", "the forward vector before the factor", (owned,)),
        Field("entry", "vreal", "table index, if the factor is a digit"),
    )


def history_length(states: int) -> int:
    """Return the largest number of factors in an event's matrix: the Taylor terms and the digits."""
    return max(TAYLOR_TERMS.values()) + states + MOST_PLACES


@dataclass(frozen=True)
class DwellFamily(Family):
    """Chains of dwells and jumps, with `states` hidden states in each observable one."""

    template = "hmm/dwell"
    has_one_state: bool  # whether there is a single observable state
    is_labelled: bool  # whether events are of more than one kind
    row: int  # the stride between the matrices of a table, in reals
    is_approximate: bool = False  # whether the series is cut short, for a pass that only guides a search

    @property
    def options(self) -> dict[str, Any]:
        options = {"single": self.has_one_state, "labelled": self.is_labelled, "row": self.row}
        return options | {"approximate": True} if self.is_approximate else options

    @property
    def nanoseconds(self) -> float:
        """The time to split a duration into digits, for about twenty vector products, and for the matrix pass."""
        return 60 + 5 * self.states**2 + self.states**3 / 2

    @property
    def loops(self) -> float:
        """Each factor costs a forward and a backward vector product, in five passes or once for every row."""
        factors = self.states + 9
        return factors * max(5, self.states) * 2 * self.states * (self.states + 2)

    @property
    def registers(self) -> int:
        """P and its gradient, and the six vectors of an accumulation step."""
        return 2 * self.states**2 + 6 * self.states

    @property
    def usual_sums(self) -> int:
        return 100 * self.row  # the table entries of six hexadecimal digits

    @property
    def block_in_lookaheads(self) -> int:
        """A step is expensive and stores little, so blocks can be long."""
        return 5

    def event(self, owned: int) -> Record:
        return EVENT

    def history_size(self, owned: int) -> int:
        return history_length(self.states) * stage_record(owned).size
