"""Choose among the three tiers: each point's own nodes, one law's shared nodes, or its table."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .._arrays import Floats
from ..runtime import DeviceError, target
from . import kernels, table
from .kernels import DEFAULT_ORDER, Points

# The points per law from which a tier repays its set-up.
_SHARED_FROM, _TABLE_FROM = 200, 20_000


def evaluate(
    points: Points, alpha: Any, beta: Any, what: tuple[int, ...], method: str = "auto", order: int = DEFAULT_ORDER
) -> list[Floats]:
    """Return each quantity in `what`, shaped like `points.x`, to which the parameters broadcast."""

    def of_one_law(x: Floats, alpha: float, beta: float) -> list[Floats]:
        part = Points(x, points.is_z, points.loc, points.scale)
        if method == "table" or x.size >= _TABLE_FROM:
            return table.evaluate(part, alpha, beta, what)
        return kernels.evaluate(part, alpha, beta, what, None)

    def of_many_laws(x: Floats, alpha: Floats, beta: Floats) -> list[Floats]:
        return kernels.evaluate(Points(x, points.is_z, points.loc, points.scale), alpha, beta, what, order)

    return _dispatch(points.x, alpha, beta, len(what), method, of_one_law, of_many_laws)


def quantiles(p: Floats, alpha: Any, beta: Any, upper: bool, is_z: bool, method: str = "auto") -> Floats:
    """Return standard quantiles, shaped like `p`."""
    return _dispatch(
        p,
        alpha,
        beta,
        1,
        method,
        lambda p, alpha, beta: [kernels.quantiles(p, alpha, beta, upper, is_z, None)],
        lambda p, alpha, beta: [kernels.quantiles(p, alpha, beta, upper, is_z, DEFAULT_ORDER)],
    )[0]


def _dispatch(
    values: Floats,
    alpha: Any,
    beta: Any,
    outputs: int,
    method: str,
    of_one_law: Callable[[Floats, float, float], list[Floats]],
    of_many_laws: Callable[[Floats, Floats, Floats], list[Floats]],
) -> list[Floats]:
    flat, laws = values.reshape(-1), np.broadcast(alpha, beta).size
    if not flat.size:
        return [np.empty(values.shape) for _ in range(outputs)]

    def spread(parameter: Any) -> Floats:
        return np.broadcast_to(parameter, values.shape).reshape(-1)

    if method != "quadrature" and laws == 1:
        results = of_one_law(flat, float(np.ravel(alpha)[0]), float(np.ravel(beta)[0]))
    elif method == "table" or (method == "auto" and flat.size >= _SHARED_FROM * laws):
        results = [np.empty(flat.size) for _ in range(outputs)]
        for law, members in _by_law(alpha, beta, values.shape):
            for result, part in zip(results, of_one_law(flat[members], law.real, law.imag), strict=True):
                result[members] = part
    else:
        results = of_many_laws(flat, spread(alpha), spread(beta))

    if np.isnan(results[0].max()) and (failed := np.isnan(results[0]) & ~np.isnan(flat)).any():
        i = int(np.argmax(failed))
        raise DeviceError(
            f"the quadrature did not converge at {flat[i]} for alpha={spread(alpha)[i]}, "
            f"beta={spread(beta)[i]} in {target().dtype} on {target().device}"
        )
    return [result.reshape(values.shape) for result in results]


def _by_law(alpha: Any, beta: Any, shape: tuple[int, ...]) -> Iterator[tuple[complex, Any]]:
    """Yield each distinct alpha + i beta with the flat indices of its points."""
    given = np.asarray(alpha + 1j * np.asarray(beta))
    laws, label = np.unique(given, return_inverse=True)
    labels = np.broadcast_to(label.reshape(given.shape), shape).reshape(-1)
    groups = np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[:-1])
    yield from zip(map(complex, laws), groups, strict=True)
