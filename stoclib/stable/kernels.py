"""Launches of the stable laws' quadrature and sampling kernels."""

import math
from dataclasses import dataclass
from enum import IntEnum
from functools import cache, lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._arrays import Floats
from ..runtime import Buffer, Chunk, Program, Target, stream
from .shape import tangent

DEFAULT_ORDER = 31
OWN_NODES_COST, SHARED_NODES_COST = 6000.0, 800.0  # nanoseconds per point


class Quantity(IntEnum):
    """What `cl/stable/output.cl` can write. The complement of one, `~quantity`, is its error."""

    PDF = 0
    LOGPDF = 1
    CDF = 2
    LOGCDF = 3
    SF = 4
    LOGSF = 5


@dataclass(frozen=True)
class Points:
    """Points (x - loc) / scale of a standard law: in S1 if `is_z` and `shape.has_z`, else in S0."""

    x: Floats
    is_z: bool
    loc: float = 0.0
    scale: float = 1.0

    def __getitem__(self, index: Any) -> "Points":
        return Points(self.x[index], self.is_z, self.loc, self.scale)


def shared_program(target: Target) -> Program:
    """Return the kernels that work on tabulated nodes."""
    return target.program("stable/evaluate", order=DEFAULT_ORDER, shared=True, cooperative=False)


@cache
def nodes_size(target: Target) -> int:
    """Return the bytes that one law's nodes take."""
    size, buffer = np.zeros(1, np.int32), target.empty(1, np.int32)
    shared_program(target).launch("nodes_size", 1, buffer)
    target.read(buffer, size)
    return 2 * int(size[0])


def place_nodes(target: Target, laws: ArrayLike, nodes: Buffer, queue: int = 0) -> None:
    """Queue the tabulation of the nodes of each law, a row of (alpha, beta)."""
    sides = int(np.size(laws))
    shared_program(target).launch("place_nodes", sides, sides, target.upload(laws), nodes, queue=queue, team=1)


@lru_cache(maxsize=16)
def _nodes_of(target: Target, queue: int, alpha: float, beta: float) -> Buffer:
    nodes = target.empty(nodes_size(target), np.uint8)
    place_nodes(target, [alpha, beta], nodes, queue)
    return nodes


def _run(
    kernel: str,
    values: Floats,
    alpha: float | Floats,
    beta: float | Floats,
    order: int | None,
    outputs: int,
    *arguments: object,
    passes: int = 1,
) -> list[Floats]:
    """Run a kernel on shared nodes if `order` is None, and else with each point's own nodes."""

    def on_shared_nodes(chunk: Chunk) -> None:
        nodes = _nodes_of(chunk.target, chunk.queue, float(alpha), float(beta))
        chunk.launch(shared_program(chunk.target), kernel, chunk.count, *arguments, nodes)

    def on_own_nodes(chunk: Chunk) -> None:
        gpu = chunk.target.profile == "gpu"
        program = chunk.target.program("stable/evaluate", order=order, shared=False, cooperative=gpu)
        team = 1 << (order or 0).bit_length() if gpu else 0
        chunk.launch(program, kernel, chunk.count, *arguments, team=team)

    if order is None:
        return stream(on_shared_nodes, values.size, [values], outputs, passes * SHARED_NODES_COST)
    inputs = [values, *(np.broadcast_to(shape, values.shape) for shape in (alpha, beta))]
    return stream(on_own_nodes, values.size, inputs, outputs, passes * OWN_NODES_COST)


def evaluate(
    points: Points, alpha: float | Floats, beta: float | Floats, what: tuple[int, ...], order: int | None
) -> list[Floats]:
    """Return up to three quantities at `points`; `order` None asks for the shared nodes of one law."""
    arguments = *map(int, what), points.loc, points.scale, points.is_z
    return _run(f"evaluate_{len(what)}", points.x, alpha, beta, order, len(what), *arguments)


def quantiles(
    p: Floats, alpha: float | Floats, beta: float | Floats, upper: bool, is_z: bool, order: int | None
) -> Floats:
    """Return standard quantiles of lower or `upper` tail probabilities."""
    # The nearer tail's logarithm, signed by the tail, is a real even where the probability is not.
    with np.errstate(divide="ignore"):
        logs = np.log(np.minimum(p, 1 - p))
    return _run("quantile", np.where((p > 0.5) != upper, -logs, logs), alpha, beta, order, 1, is_z, passes=6)[0]


def variates(
    shape: tuple[int, ...], alpha: Any, beta: Any, loc: float, scale: float, is_z: Any, key: np.uint64
) -> Floats:
    """Return loc + scale * standard variates, as z where `is_z` and else as x."""
    e = np.where(alpha == 1, 1e-18, np.maximum(alpha, 1e-7) - 1.0)  # the formulas are continuous in e
    zeta = beta * np.where(alpha == 1, 2 / np.pi / e, -tangent(alpha))
    varying = zeta.ndim > 0
    inputs = [np.broadcast_to(v, shape).ravel() for v in (e, zeta, 1.0 * is_z)] if varying else []

    def run(chunk: Chunk) -> None:
        program = chunk.target.program("stable/sample", varying=varying)
        law = () if varying else (float(e), float(zeta), float(is_z))
        chunk.launch(program, "sample", chunk.spans, *law, loc, scale, key, np.uint64(chunk.start))

    return stream(run, math.prod(shape), inputs, 1, 30.0)[0].reshape(shape)
