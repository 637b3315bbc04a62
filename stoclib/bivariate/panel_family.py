"""The records and sizes that `cl/bivariate/panels.cl` shares with the host."""

from dataclasses import dataclass
from typing import Any

from ..hmm.family import Family, aligned
from ..runtime import Field, Record

STATES = 2  # observable states
CUT_OFF = STATES  # added to the label of a censored dwell
FIRST_PANEL_ENTRY = 1 + STATES  # after the identity and the restarts

HEAD = Record(
    "Model",
    Field("per_dead_time", "real"),
    Field("units", "real", "dead times before the tail, for each observable state", (STATES,)),
    Field("octaves_per_unit", "real"),
    Field("per_first_octave", "real", "1 / the length of the first octave"),
    Field("first_panels", "real", "the number of panels of observable state 0"),
    Field("panels", "real", "of an octave"),
    Field("terms", "real", "of a polynomial"),
    Field("entries", "real"),
    Field("wants_sums", "real"),
)
TABLE_START = aligned(HEAD.size)


def event_record(states: int, is_vectorised: bool) -> Record:
    """Return the record of a dwell and its panel.

    On a CPU it also caches the dwell's matrix for the backward pass. A GPU evaluates the polynomials again.
    """
    fields = [
        Field("sample", "vreal"),
        Field("label", "vreal"),
        Field("entry", "vreal", "the table index at which its panel begins"),
        Field("x", "vreal", "its position in the panel"),
    ]
    if is_vectorised:
        fields.append(Field("matrix", "vreal", shape=(states, states)))
    return Record("Event", *fields)


@dataclass(frozen=True)
class PanelFamily(Family):
    """Chains with `states` hidden states in each of two observable ones, whose matrices are piecewise polynomials."""

    template = "bivariate/panels"
    row: int  # the stride between the entries of the table, in reals
    is_vectorised: bool  # whether any of the devices uses vectors

    @property
    def options(self) -> dict[str, Any]:
        return {"row": self.row}

    @property
    def nanoseconds(self) -> float:
        """The time to find the panel, and to evaluate its polynomials in each pass or for every row of a matrix."""
        return 20 + 3 * self.row + self.states * self.row

    @property
    def loops(self) -> float:
        return max(5, self.states) * self.row * 11  # usually nine terms in a polynomial, and two loops around them

    @property
    def registers(self) -> int:
        """A matrix, and the eight vectors of an accumulation step."""
        return self.states**2 + 8 * self.states

    @property
    def usual_sums(self) -> int:
        return 4000 * self.row  # the entries of a typical table

    @property
    def block_in_lookaheads(self) -> int:
        """A step is expensive and stores little, so blocks can be long."""
        return 5

    def event(self, owned: int) -> Record:
        return event_record(self.states, self.is_vectorised)
