"""What `cl/bivariate/panels.cl` and the host agree on."""

from dataclasses import dataclass
from typing import Any

from ..hmm.family import Family, aligned
from ..runtime import Field, Record

STATES = 2  # observable ones
CUT_OFF = STATES  # added to the label of a dwell that was
FIRST_PANEL_ENTRY = 1 + STATES  # after the identity and the restarts

_USUAL_ENTRIES = 4000
_USUAL_TERMS = 9
_VECTORS_AT_HAND = 8  # of one step of the tally

HEAD = Record(
    "Model",
    Field("per_dead_time", "real"),
    Field("units", "real", "dead times before the tail"),
    Field("octaves_per_unit", "real"),
    Field("per_first_octave", "real", "one over its length"),
    Field("octaves", "real", "of one observable state"),
    Field("panels", "real", "of an octave"),
    Field("terms", "real", "of a polynomial"),
    Field("entries", "real"),
    Field("wants_sums", "real"),
)
TABLE_START = aligned(HEAD.size)


def event_record(states: int, is_vectorised: bool) -> Record:
    """Return a dwell with its panel. A CPU's cache also holds its matrix for the way back; a GPU sums that again."""
    fields = [
        Field("sample", "vreal"),
        Field("label", "vreal"),
        Field("entry", "vreal", "of the table, at which its panel begins"),
        Field("x", "vreal", "its place in the panel"),
    ]
    if is_vectorised:
        fields.append(Field("matrix", "vreal", shape=(states, states)))
    return Record("Event", *fields)


@dataclass(frozen=True)
class PanelFamily(Family):
    """Chains with `states` hidden states in each of two observable ones, whose matrices are piecewise polynomials."""

    template = "bivariate/panels"
    row: int  # the reals from one entry of the table to the next
    is_vectorised: bool  # on some of the devices

    @property
    def options(self) -> dict[str, Any]:
        return {"row": self.row}

    @property
    def nanoseconds(self) -> float:
        """Finding the panel, and its polynomials in each pass, or for every row of the matrix pass."""
        return 20 + 3 * self.row + self.states * self.row

    @property
    def loops(self) -> float:
        return max(5, self.states) * self.row * (_USUAL_TERMS + 2)

    @property
    def registers(self) -> int:
        return self.states**2 + _VECTORS_AT_HAND * self.states

    @property
    def usual_sums(self) -> int:
        return _USUAL_ENTRIES * self.row

    @property
    def block_in_lookaheads(self) -> int:
        """A step is dear and keeps little."""
        return 5

    def event(self, owned: int) -> Record:
        return event_record(self.states, self.is_vectorised)
