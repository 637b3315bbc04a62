"""Launches of the stable laws' quadrature and sampling kernels."""

from enum import IntEnum
from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._arrays import Floats
from ..runtime import Buffer, Chunk, Kernel, Target, Values, empty_like, plan, stream
from ..runtime.formulas import formula
from .shape import tangent

DEFAULT_ORDER = 31
# The time that one core takes for one point.
_ADAPTIVE_NANOSECONDS = 6000.0
SHARED_NODES_NANOSECONDS = 800.0
_VARIATE_NANOSECONDS = 30.0
_FIRST_KERNELS = ("nodes_size", "place_nodes", "evaluate_1")  # a first call needs all three: one program
_NEWTON_STEPS = 6  # of a quantile, on average


class Quantity(IntEnum):
    """What a kernel can write. The bitwise complement, `~quantity`, asks for the quantity's error estimate."""

    PDF = 0
    LOGPDF = 1
    CDF = 2
    LOGCDF = 3
    SF = 4
    LOGSF = 5


class StandardPoints(NamedTuple):
    """Points of a standard stable law, (x - loc) / scale. They are in S1 if `is_z` and `shape.has_z`, else in S0."""

    x: Any  # an array, or a flat buffer
    is_z: bool
    loc: float = 0.0
    scale: float = 1.0


def shared_kernel(target: Target, name: str, team: plan.Team) -> Kernel:
    """Return a kernel that works on tabulated nodes."""
    group = _FIRST_KERNELS if name in _FIRST_KERNELS else (name,)
    return target.kernel("stable/evaluate", name, order=DEFAULT_ORDER, shared=True, wanted=group, **team.options)


@cache
def reals_of_nodes(target: Target) -> int:
    """Return the number of reals that the shared nodes of one stable law take, for both of its sides."""
    size = target.empty(1)
    shared_kernel(target, "nodes_size", plan.team(target, DEFAULT_ORDER)).launch(plan.tasks(target, 1), bytes=size)
    return 2 * int(target.download(size, (1,), "size of nodes")[0]) // target.dtype.itemsize


def place_nodes(target: Target, laws: ArrayLike, nodes: Buffer) -> None:
    """Queue the computation of the shared `nodes` for `laws`, which has a row (alpha, beta) for each stable law."""
    count = len(np.asarray(laws))
    team = plan.team(target, DEFAULT_ORDER)
    kernel = shared_kernel(target, "place_nodes", team)
    kernel.launch(plan.tasks(target, 2 * count, team), laws=count, shapes=laws, all_nodes=nodes)


def evaluate(points: StandardPoints, alpha: Any, beta: Any, what: tuple[int, ...], order: int | None) -> list[Any]:
    """Return up to three quantities at flat `points`. `order=None` uses shared nodes, for scalar alpha and beta."""
    results = {f"out{k}": empty_like(points.x) for k in range(len(what))}
    arguments = {"loc": points.loc, "scale": points.scale, "is_z": points.is_z, **wanted(what)}
    _run(f"evaluate_{len(what)}", {"x": points.x}, results, arguments, alpha, beta, order, passes=1)
    return list(results.values())


def wanted(what: tuple[int, ...]) -> dict[str, int]:
    """Return the arguments that ask a kernel for these quantities."""
    return {f"what{k}": int(quantity) for k, quantity in enumerate(what)}


def quantiles(p: Values, alpha: Any, beta: Any, upper: bool, is_z: bool, order: int | None) -> Any:
    """Return standard quantiles of flat lower or `upper` tail probabilities."""
    # Pass the logarithm of the smaller tail, with a sign for which tail it is: p itself may underflow in float32.
    sign = -1.0 if upper else 1.0
    if isinstance(p, Buffer):
        tail = formula("sign * (p > 0.5 ? -log(1.0 - p) : log(p))", p=p, sign=sign)
    else:
        with np.errstate(divide="ignore"):
            tail = np.where(p > 0.5, -sign, sign) * np.log(np.minimum(p, 1 - p))
    out = empty_like(p)
    _run("quantile", {"tail": tail}, {"out": out}, {"is_z": is_z}, alpha, beta, order, passes=_NEWTON_STEPS)
    return out


def draw_into(
    out: Values, shape: tuple[int, ...], alpha: Any, beta: Any, loc: float, scale: float, is_z: Any, key: np.uint64
) -> None:
    """Fill a flat array with loc + scale * standard variates of that shape, as z where `is_z` and else as x.

    The sampler's formulas are continuous in e = alpha - 1, so it takes alpha = 1 as a tiny e. It divides by alpha, so
    alpha is kept away from 0.
    """
    e = np.where(alpha == 1, 1e-18, np.maximum(alpha, 1e-7) - 1.0)
    zeta = beta * np.where(alpha == 1, 2 / np.pi / e, -tangent(alpha))
    parameters = {"e": e, "zeta": zeta, "as_z": 1.0 * is_z}
    is_varying = zeta.ndim > 0
    inputs: dict[str, Floats] = {}
    arguments: dict[str, Any] = {"loc": loc, "scale": scale, "key": key}
    for name, values in parameters.items():
        if is_varying:
            inputs[name] = np.broadcast_to(values, shape).ravel()
        else:
            arguments[name] = float(values)

    def run(chunk: Chunk) -> None:
        chunk.launch(chunk.target.kernel("stable/sample", "sample", varying=is_varying), **arguments, first=chunk.start)

    stream(run, inputs, {"out": out}, _VARIATE_NANOSECONDS)


@lru_cache(maxsize=16)
def _nodes_of(target: Target, alpha: float, beta: float) -> Buffer:
    nodes = target.empty(reals_of_nodes(target))
    place_nodes(target, [[alpha, beta]], nodes)
    return nodes


def _run(
    name: str,
    inputs: dict[str, Values],
    outputs: dict[str, Values],
    arguments: dict[str, Any],
    alpha: Any,
    beta: Any,
    order: int | None,
    passes: int,
) -> None:
    """Run a kernel on shared nodes if `order` is None, and else with adaptive quadrature for each point."""

    def on_shared_nodes(chunk: Chunk) -> None:
        target = chunk.target
        team = plan.team_if_few(target, chunk.count, DEFAULT_ORDER)
        nodes = _nodes_of(target, float(alpha), float(beta))
        chunk.launch(shared_kernel(target, name, team), plan.each(target, chunk.count, team), **arguments, nodes=nodes)

    def adaptively(chunk: Chunk) -> None:
        target = chunk.target
        team = plan.team(target, order or DEFAULT_ORDER)  # neighbouring points would take different branches
        kernel = target.kernel("stable/evaluate", name, order=order, shared=False, wanted=(name,), **team.options)
        chunk.launch(kernel, plan.each(target, chunk.count, team), **arguments)

    if order is None:
        stream(on_shared_nodes, inputs, outputs, passes * SHARED_NODES_NANOSECONDS)
    else:
        stream(adaptively, {**inputs, "alpha": alpha, "beta": beta}, outputs, passes * _ADAPTIVE_NANOSECONDS)
