"""The records that `cl/phase_type/expect.cl` shares with the host, and the layout of a team's scratch buffer."""

from enum import IntEnum
from itertools import accumulate

from ..runtime import Field, Record

ALIGNMENT = 16  # reals: a whole number of vectors of any width
FIRST_USED_POWER = 4  # the Poisson series covers 2^4 steps of length 1/4
HORNER_TERMS = {"double": 12, "float": 7}  # the terms that make exp(P / 4) exact to rounding
SERIES_TERMS = {"double": 32, "float": 20}  # the terms that make a Poisson series of mean 4 exact to rounding
MAX_EXTRA_TERMS = 32  # the series has one extra term for each phase, up to this number
MAX_TERMS = max(SERIES_TERMS.values()) + MAX_EXTRA_TERMS
AT_INFINITY = -1  # in place of an interval's high point


class Kind(IntEnum):
    """The kind of an observation."""

    VALUE = 0
    INTERVAL = 1
    WINDOW = 2
    MISSING = 3
    ENTRY = 4


SHAPE = Record(
    "Shape",
    Field("phases", "int"),
    Field("below", "int", "the lower bandwidth of the generator"),
    Field("above", "int", "its upper bandwidth"),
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
    Field("low", "int", "the index of a point of its chunk"),
    Field("high", "int", "the index of the same point or of a later one"),
)
POINT = Record(
    "Point",
    Field("exponent", "real", "of the power of two that was factored out of its quantities"),
    Field("quantity", "real", "density, survival function and cdf", (3,)),
    Field("quantity_gradient", "real", shape=(3,)),
)


def _arrays(size: int, points: int, powers: int) -> list[tuple[str, int, str]]:
    """Return the name, size in reals and meaning of each scratch array of a team, for matrices of `size` rows."""
    area = size * size
    padded = points + ALIGNMENT
    return [
        ("stochastic", area, "P"),
        ("stochastic_gradient", area, ""),
        ("transpose", area, "of P or of a power"),
        ("horner", max(HORNER_TERMS.values()) * area, "the inner sums of Horner's rule"),
        ("all_powers", powers * area, ""),
        ("power_exponents", powers, "each power is its matrix times 2 to this exponent"),
        ("power_factors", powers, "the factor that scaled each power after squaring"),
        ("power_gradient", area, ""),
        ("root_gradient", area, ""),
        ("exits", size, "the rate of absorption from each phase"),
        ("exits_gradient", size, ""),
        ("per_phase", size, "one number per phase, for the members to exchange"),
        ("unfinished", size, "the weight of censored paths in each phase"),
        ("series", MAX_TERMS * size, "(term, size)"),
        ("poisson", MAX_TERMS * padded, "(term, point)"),
        ("cells", padded, "the whole cells of each point"),
        ("point_records", POINT.size * points, ""),
        ("point_factors", powers * padded, "(power, listed point): the factor that scaled each point"),
        ("vectors", points * size, "(point, size)"),
        ("gathered", points * size, "(listed point, size)"),
        ("rows_gradient", (points + MAX_TERMS) * size, "for the gathered rows, or for the series"),
        ("saved", powers * points * size, "the listed points' rows before each power"),
    ]


SCRATCH_LAYOUT = Record("ScratchLayout", *(Field(name, "int", meaning) for name, _, meaning in _arrays(0, 0, 0)))


def scratch_layout(phases: int, points: int, powers: int) -> tuple[list[int], int]:
    """Return the offsets of SCRATCH_LAYOUT for jobs of at most these sizes, and the total size in reals."""
    sizes = [-(-reals // ALIGNMENT) * ALIGNMENT for _, reals, _ in _arrays(_padded_size(phases), points, powers)]
    *starts, end = accumulate(sizes, initial=0)
    return starts, end


def reals_per_point(phases: int, powers: int) -> int:
    """Return the reals that one more point adds to the scratch buffer."""
    return (scratch_layout(phases, ALIGNMENT, powers)[1] - scratch_layout(phases, 0, powers)[1]) // ALIGNMENT


def _padded_size(phases: int) -> int:
    """Return the number of states, including the absorbing one, rounded up to whole vectors."""
    return (phases // ALIGNMENT + 1) * ALIGNMENT
