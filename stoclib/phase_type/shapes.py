"""The shapes of model that a phase-type fit tries. A shape is a number of phases, or a tuple of Erlang orders."""

from collections.abc import Iterable
from typing import Any, TypeAlias

from numpy.typing import ArrayLike

from .. import _arrays as arrays
from .. import _limits
from ..fitting.em.structures import order_sets
from .distribution import PhaseType
from .spaces import STRUCTURES

Shape: TypeAlias = int | tuple[int, ...]


def phases_of(shape: Shape) -> int:
    """Return the number of phases of a shape."""
    return sum(shape) if isinstance(shape, tuple) else shape


def shapes_of(
    phases: Any, structure: str, start: PhaseType | None = None, orders: ArrayLike | None = None
) -> list[Shape]:
    """Check the arguments of a fit that describe its structure, and return the shapes to try."""
    arrays.one_of(structure, "structure", STRUCTURES)
    limit = _limits.BRANCHES if structure == "hyperexponential" else _limits.FITTED_PHASES
    sizes = _sizes(phases, limit)
    if orders is not None:
        if structure != "hyper-erlang" or start is not None:
            raise ValueError("orders go with structure='hyper-erlang', and without start")
        given = tuple(arrays.integers(orders, "orders", 1, limit).ravel().tolist())
        arrays.count(len(given), "the number of branches", 1, _limits.BRANCHES)
        return _only(given, sizes, f"phases is {phases}, but orders sum to")
    if start is not None:
        return _only(start.phases, sizes, f"phases is {phases}, but start has")
    if not sizes:
        raise ValueError("give phases, one number or a range, or a start")
    if structure == "hyperexponential":
        return [(1,) * size for size in sizes]
    if structure != "hyper-erlang":
        return list(sizes)
    shapes: list[Shape] = []
    for size in reversed(sizes):  # the largest first, so that exceeding the limit is found early
        shapes += order_sets(size, "phases")
        arrays.count(len(shapes), "the number of structures to search", 1, _limits.STRUCTURES)
    return shapes


def _sizes(phases: Any, limit: int) -> list[int]:
    """Check the argument `phases`, and return the numbers that it stands for, in ascending order."""
    if phases is None:
        return []
    if isinstance(phases, range) and phases:  # refuse a huge range without going through it
        arrays.count(max(phases[0], phases[-1]), "phases", 1, limit)
    asked = phases if isinstance(phases, Iterable) else [phases]
    return sorted({arrays.count(size, "phases", 1, limit) for size in asked})


def _only(shape: Shape, sizes: list[int], complaint: str) -> list[Shape]:
    """Return `shape` as the only shape to try, after checking that it agrees with the requested `sizes`."""
    phases = arrays.count(phases_of(shape), "phases", 1, _limits.FITTED_PHASES)
    if sizes not in ([], [phases]):
        raise ValueError(f"{complaint} {phases}")
    return [shape]
