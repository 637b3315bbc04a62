"""Exponentials of a stack of matrices, with their Fréchet derivatives, by scaling and squaring.

The derivative of exp at A in a direction E also gives the adjoint. If G is the gradient of a scalar with respect to
exp(A), then its gradient with respect to A is the transpose of the derivative in the direction of G transposed.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

SHORT = 1 / 16  # up to this norm, _TERMS terms of the Taylor series are exact to rounding
_TERMS = 8
_NEGLIGIBLE = 1e-100  # products of smaller entries would be subnormal, which is slow


def exponential(
    matrices: Any,
    directions: Any = None,
    product: Callable[[Any, Any], Any] = np.matmul,
    norm: float | None = None,
) -> tuple[Any, Any]:
    """Return exp of each matrix, and its derivative in each of the `directions`, if any.

    With another `product`, the arrays may represent elements of any algebra whose unit element is stored as the
    identity matrix. `norm` must then bound the norm of those elements.
    """
    if norm is None:
        norm = float(np.abs(matrices).sum(axis=-1).max(initial=0.0))
    halvings = max(int(np.frexp(norm / SHORT)[1]), 0)
    identity = np.eye(*matrices.shape[-2:])
    step = np.ldexp(1.0, -halvings)

    value = identity + matrices * (step / _TERMS)
    derivative = None if directions is None else directions * (step / _TERMS)
    for term in range(_TERMS - 1, 0, -1):  # Horner's rule
        if derivative is not None:
            derivative = (product(directions, value) + product(matrices, derivative)) * (step / term)
        value = identity + product(matrices, value) * (step / term)

    for squaring in range(halvings):
        if derivative is not None:
            derivative = product(value, derivative) + product(derivative, value)
        value = product(value, value)
        if squaring % 2:  # every other squaring is often enough
            flush(value)
    return value, derivative


def flush(values: Any) -> Any:
    """Set negligible entries to zero, in place."""
    values[np.abs(values) < _NEGLIGIBLE] = 0.0
    return values
