"""The stable log-density for JAX. The work is done on stoclib's device, through a callback."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from ._extras import optional
from .runtime import targets, using
from .stable import adapting
from .stable.gradient_table import COLUMNS
from .stable.law import Stable

if TYPE_CHECKING:
    import jax
else:
    jax = optional("jax", "stoclib.jax")

__all__ = ["stable_logpdf"]


def stable_logpdf(x: Any, alpha: Any, beta: Any, loc: Any = 0.0, scale: Any = 1.0) -> Any:
    """Return the log-density of a stable law in Nolan's S0.

    It has first derivatives with respect to all its arguments, and works under `jit`, `vmap`, `grad` and `jvp`.

    Parameters
    ----------
    x : array_like
        Values.
    alpha, beta, loc, scale : array_like
        As for `stoclib.Stable`. All five broadcast.

    Returns
    -------
    jax.Array
        In the broadcast shape, and the arguments' floating type.

    Raises
    ------
    ValueError
        If a parameter is out of its range. When it is traced, the result is NaN with a warning.
    NotImplementedError
        If asked for a second derivative.

    Examples
    --------
    >>> import stoclib
    >>> import jax
    >>> print(f"{jax.grad(stoclib.jax.stable_logpdf, argnums=1)(9.0, 1.5, 0.5):.3f}")
    -2.935
    """
    given = [jax.numpy.asarray(value) for value in (x, alpha, beta, loc, scale)]
    if not any(isinstance(value, jax.core.Tracer) for value in given[1:]):
        Stable(*(np.asarray(value, float) for value in given[1:]))
    dtype = jax.numpy.result_type(float, *given)
    return _logpdf(*jax.numpy.broadcast_arrays(*(value.astype(dtype) for value in given)))


def _on_host(function: Callable[..., Any], last_axis: tuple[int, ...], *arguments: Any) -> Any:
    """Call a NumPy `function` from JAX. The callback runs on another thread, so it is given this thread's devices."""
    chosen = targets()
    dtype = arguments[0].dtype

    def call(*values: Any) -> Any:
        with using(chosen), np.errstate(over="ignore"):
            return function(*values).astype(dtype)

    result = jax.ShapeDtypeStruct((*arguments[0].shape, *last_axis), dtype)
    return jax.pure_callback(call, result, *arguments, vmap_method="broadcast_all")


def _first_derivatives(arguments: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    gradient = _gradient(*arguments)
    is_moving = [not isinstance(tangent, jax.custom_derivatives.SymbolicZero) for tangent in tangents]
    change = sum(gradient[..., k] * tangents[k] for k in range(COLUMNS) if is_moving[k])
    return _logpdf(*arguments), change


def _second_derivatives(*_: Any) -> Any:
    raise NotImplementedError(adapting.NO_SECOND_DERIVATIVES)


_logpdf = jax.custom_jvp(lambda *arguments: _on_host(adapting.logpdf, (), *arguments))
_logpdf.defjvp(_first_derivatives, symbolic_zeros=True)
_gradient = jax.custom_jvp(lambda *arguments: _on_host(adapting.logpdf_gradient, (COLUMNS,), *arguments))
_gradient.defjvp(_second_derivatives)
