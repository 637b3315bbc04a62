"""Choose among three ways to evaluate a stable law, called tiers.

Adaptive quadrature for each point needs no set-up. Points with the same alpha and beta can share quadrature nodes,
which is faster. A table of polynomials is the fastest for each point, but takes the longest to build.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .._arrays import Floats
from ..runtime import Buffer, DeviceError, Values, empty_like, target
from ..runtime.formulas import survey
from . import launches, table
from .launches import DEFAULT_ORDER, StandardPoints
from .shape import MIN_ALPHA

# The number of points with the same alpha and beta from which a tier repays its set-up.
_SHARED_FROM = 200
_TABLE_FROM = 20_000

# Takes flat values, alpha, beta, and the order of adaptive quadrature. The order is None for scalar alpha and beta.
Tier = Callable[[Values, Any, Any, int | None], list[Any]]


def evaluate(
    points: StandardPoints,
    alpha: Any,
    beta: Any,
    what: tuple[int, ...],
    method: str = "auto",
    order: int = DEFAULT_ORDER,
    shape: tuple[int, ...] | None = None,
) -> list[Any]:
    """Return each quantity in `what`, shaped like `points.x`. A flat buffer needs the `shape` that it stands for."""

    def tier(x: Values, alpha: Any, beta: Any, order: int | None) -> list[Any]:
        if order is None and (method == "table" or x.size >= _TABLE_FROM):
            return table.evaluate(points._replace(x=x), alpha, beta, what)
        return launches.evaluate(points._replace(x=x), alpha, beta, what, order)

    return _dispatch(tier, points.x, shape, alpha, beta, len(what), method, order)


def quantiles(
    p: Values,
    alpha: Any,
    beta: Any,
    upper: bool,
    is_z: bool,
    method: str = "auto",
    shape: tuple[int, ...] | None = None,
) -> Any:
    """Return the standard quantiles of lower or `upper` tail probabilities `p`, shaped like `p`."""

    def tier(p: Values, alpha: Any, beta: Any, order: int | None) -> list[Any]:
        return [launches.quantiles(p, alpha, beta, upper, is_z, order)]

    return _dispatch(tier, p, shape, alpha, beta, 1, method, DEFAULT_ORDER)[0]


def _dispatch(
    tier: Tier, values: Any, shape: Any, alpha: Any, beta: Any, outputs: int, method: str, order: int
) -> list[Any]:
    is_on_device = isinstance(values, Buffer)
    shape = shape if is_on_device else values.shape
    flat = values if is_on_device else values.reshape(-1)
    laws = np.broadcast(alpha, beta).size
    if np.less(alpha, MIN_ALPHA).any():
        method = "quadrature"
    # Only the host can group points by alpha and beta, so points on the device get adaptive quadrature instead.
    is_worth_grouping = method == "table" or (method == "auto" and flat.size >= _SHARED_FROM * laws)

    if not flat.size:
        results = [empty_like(flat) for _ in range(outputs)]
    elif method != "quadrature" and laws == 1:
        results = tier(flat, float(np.ravel(alpha)[0]), float(np.ravel(beta)[0]), None)
    elif is_worth_grouping and not is_on_device:
        results = [np.empty(flat.size) for _ in range(outputs)]
        for law, members in by_law(alpha, beta, shape):
            for result, part in zip(results, tier(flat[members], law.real, law.imag, None), strict=True):
                result[members] = part
    else:
        results = tier(flat, _flat_broadcast(alpha, shape), _flat_broadcast(beta, shape), order)

    _check_convergence(flat, results[0], alpha, beta, shape)
    return results if is_on_device else [result.reshape(shape) for result in results]


def _check_convergence(values: Any, results: Any, alpha: Any, beta: Any, shape: tuple[int, ...]) -> None:
    """Raise if a result is NaN although its argument is not: that is how a kernel reports a failure."""
    if isinstance(results, Buffer):
        nans = survey(results).nans
        if not nans or nans == survey(values).nans:
            return
        values = target().download(values, (values.size,), "x")
        results = target().download(results, (results.size,), "results")
    if not np.isnan(results.max(initial=0.0)):
        return
    has_failed = np.isnan(results) & ~np.isnan(values)
    if has_failed.any():
        i = int(np.argmax(has_failed))
        raise DeviceError(
            f"the quadrature did not converge at {values[i]} for alpha={_flat_broadcast(alpha, shape)[i]}, "
            f"beta={_flat_broadcast(beta, shape)[i]} in {target().dtype} on {target().device}"
        )


def _flat_broadcast(parameter: Any, shape: tuple[int, ...]) -> Floats:
    return np.broadcast_to(parameter, shape).reshape(-1)


def by_law(alpha: Any, beta: Any, shape: tuple[int, ...]) -> Iterator[tuple[complex, Any]]:
    """Yield each distinct alpha + i beta with the flat indices of its points."""
    given = np.asarray(alpha + 1j * np.asarray(beta))
    laws, label = np.unique(given, return_inverse=True)
    labels = _flat_broadcast(label.reshape(given.shape), shape).astype(int, copy=False)
    ends = np.cumsum(np.bincount(labels))
    groups = np.split(np.argsort(labels, kind="stable"), ends[:-1])
    yield from zip(map(complex, laws), groups, strict=True)
