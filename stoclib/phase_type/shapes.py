"""The shapes that a request for a phase-type fit stands for: numbers of phases, or sets of Erlang orders."""

from collections.abc import Iterable
from typing import Any, TypeAlias

from numpy.typing import ArrayLike

from .. import _arrays as arrays
from .. import _limits
from ..fitting.em.structures import order_sets
from .distribution import PhaseType
from .spaces import STRUCTURES

Shape: TypeAlias = int | tuple[int, ...]  # the phases, or the orders of a mixture


def phases_of(shape: Shape) -> int:
    """Return the phases of a shape."""
    return sum(shape) if isinstance(shape, tuple) else shape


def shapes_of(
    phases: Any, structure: str, start: PhaseType | None = None, orders: ArrayLike | None = None
) -> list[Shape]:
    """Check a request, and return the shapes to try."""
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
    for size in reversed(sizes):  # the largest first, as it would be the one to pass the limit
        shapes += order_sets(size, "phases")
        arrays.count(len(shapes), "the number of structures to search", 1, _limits.STRUCTURES)
    return shapes


def _sizes(phases: Any, limit: int) -> list[int]:
    if phases is None:
        return []
    if isinstance(phases, range) and phases:  # refuse a huge range without going through it
        arrays.count(max(phases[0], phases[-1]), "phases", 1, limit)
    asked = phases if isinstance(phases, Iterable) else [phases]
    return sorted({arrays.count(size, "phases", 1, limit) for size in asked})


def _only(shape: Shape, sizes: list[int], complaint: str) -> list[Shape]:
    phases = arrays.count(phases_of(shape), "phases", 1, _limits.FITTED_PHASES)
    if sizes not in ([], [phases]):
        raise ValueError(f"{complaint} {phases}")
    return [shape]
