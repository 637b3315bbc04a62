"""What `cl/phase_type/expect.cl` and the host agree on: its records, and the scratch memory of a team."""

from enum import IntEnum
from itertools import accumulate

from ..runtime import Field, Record

ALIGNMENT = 16  # reals: a whole number of vectors of any width
FIRST_USED_POWER = 4  # 2^4 steps of 1/4 are what the Poisson series covers
HORNER_TERMS = {"double": 12, "float": 7}  # that make exp(P / 4) exact to rounding
SERIES_TERMS = {"double": 32, "float": 20}  # that do so for a Poisson series of mean 4
MOST_EXTRA_TERMS = 32  # one for each phase, up to this
MOST_TERMS = max(SERIES_TERMS.values()) + MOST_EXTRA_TERMS
AT_INFINITY = -1  # in place of an interval's high point


class Kind(IntEnum):
    """Of an observation."""

    VALUE = 0
    INTERVAL = 1
    WINDOW = 2
    MISSING = 3
    ENTRY = 4


SHAPE = Record(
    "Shape",
    Field("phases", "int"),
    Field("below", "int", "how far an edge may lead back"),
    Field("above", "int", "and forward"),
    Field("edges", "int"),
    Field("first_edge", "int"),
    Field("first_parameter", "int"),
)
EDGE = Record("Edge", Field("from", "int"), Field("to", "int", "a phase, or the number of phases for the exit"))
CHUNK = Record(
    "Chunk",
    Field("points", "int"),
    Field("first_point", "int"),
    Field("observations", "int"),
    Field("first_observation", "int"),
)
OBSERVATION = Record(
    "Observation",
    Field("kind", "int"),
    Field("low", "int", "a point of its chunk"),
    Field("high", "int", "another, or the same"),
)
POINT = Record(
    "Point",
    Field("exponent", "real", "of the power of two that was taken out of its quantities"),
    Field("quantity", "real", "density, survival function and cdf", (3,)),
    Field("by_quantity", "real", shape=(3,)),
)


def _arrays(size: int, points: int, powers: int) -> list[tuple[str, int, str]]:
    """The name, reals and meaning of each array of a team, for matrices of `size` rows."""
    area = size * size
    padded = points + ALIGNMENT
    return [
        ("stochastic", area, "P"),
        ("by_stochastic", area, ""),
        ("transpose", area, "of P or of a power"),
        ("horner", max(HORNER_TERMS.values()) * area, "the inner sums of Horner's rule"),
        ("all_powers", powers * area, ""),
        ("power_exponents", powers, "each power is its matrix times 2 to this"),
        ("power_factors", powers, "what the square below it was scaled by"),
        ("by_power", area, ""),
        ("by_root", area, ""),
        ("exits", size, "the rate of absorption from each phase"),
        ("by_exits", size, ""),
        ("per_phase", size, "for the members to share a number of each"),
        ("unfinished", size, "the weight of censored paths in each phase"),
        ("series", MOST_TERMS * size, "(term, size)"),
        ("poisson", MOST_TERMS * padded, "(term, point)"),
        ("cells", padded, "the whole cells of each point"),
        ("point_records", POINT.size * points, ""),
        ("point_factors", powers * padded, "(power, listed point): what each was scaled by there"),
        ("vectors", points * size, "(point, size)"),
        ("gathered", points * size, "(listed point, size)"),
        ("by_rows", (points + MOST_TERMS) * size, "by the gathered rows, or by the series"),
        ("saved", powers * points * size, "the listed points' rows before each power"),
    ]


ROOM = Record("Room", *(Field(name, "int", meaning) for name, _, meaning in _arrays(0, 0, 0)))


def room(phases: int, points: int, powers: int) -> tuple[list[int], int]:
    """Return a ROOM for jobs of at most these sizes, and its reals."""
    sizes = [-(-reals // ALIGNMENT) * ALIGNMENT for _, reals, _ in _arrays(_padded_size(phases), points, powers)]
    *starts, end = accumulate(sizes, initial=0)
    return starts, end


def reals_per_point(phases: int, powers: int) -> int:
    """Return what one more point adds to a room."""
    return (room(phases, ALIGNMENT, powers)[1] - room(phases, 0, powers)[1]) // ALIGNMENT


def _padded_size(phases: int) -> int:
    """With the absorbing state, in whole vectors."""
    return (phases // ALIGNMENT + 1) * ALIGNMENT
