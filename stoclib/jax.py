"""The stable log-density for JAX. The work is done by stoclib, through a callback."""

from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from importlib import import_module, util
from typing import TYPE_CHECKING, Any

import numpy as np

from ._extras import optional
from ._jax_product import product
from .runtime import Target, targets, using
from .stable import adapting
from .stable.adapting import Derivatives, HostFunction
from .stable.law import Stable

if TYPE_CHECKING:
    import jax
else:
    jax = optional("jax", "stoclib.jax")

__all__ = ["stable_logpdf"]

_IN_PLACE = "jax.experimental.buffer_callback"  # older versions of JAX lack it


def stable_logpdf(x: Any, alpha: Any, beta: Any, loc: Any = 0.0, scale: Any = 1.0) -> Any:
    """Return the log-density of a stable law in Nolan's S0.

    It has first and second derivatives with respect to all its arguments, and works under `jit`, `vmap`, `grad`, `jvp`
    and `hessian`.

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
        If asked for a third derivative.

    Examples
    --------
    >>> import stoclib
    >>> import jax
    >>> print(f"{jax.grad(stoclib.jax.stable_logpdf, argnums=1)(9.0, 1.5, 0.5):.3f}")
    -2.935
    """
    if not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((alpha, beta, loc, scale))):
        Stable(*(np.asarray(value, float) for value in (alpha, beta, loc, scale)))
    return evaluate(adapting.logpdf, x, alpha, beta, loc, scale)


def evaluate(function: Derivatives | HostFunction, *values: Any) -> Any:
    """Apply a function of `adapting` to its five arguments. A bare `HostFunction` is the quantile's."""
    return _compiled(function, targets())(*map(jax.numpy.asarray, values))


@lru_cache(maxsize=32)
def _compiled(function: Derivatives | HostFunction, chosen: tuple[Target, ...]) -> Any:
    """Without this `jit`, a call from plain Python would compile its callback again, and each operation by itself."""
    if isinstance(function, Derivatives):
        of_aligned = _differentiable(function, chosen)
    else:
        of_aligned = without_derivatives(partial(_on_host, function, chosen), adapting.NO_QUANTILE_DERIVATIVES)
    return jax.jit(lambda *values: of_aligned(*aligned(*values)))


def aligned(*values: Any) -> list[Any]:
    """Return arrays with one floating type and one number of axes. They are not broadcast, so a scalar stays small."""
    given = [jax.numpy.asarray(value) for value in values]
    dtype = jax.numpy.result_type(float, *given)
    axes = max(value.ndim for value in given)
    reshaped = [value.astype(dtype).reshape((1,) * (axes - value.ndim) + value.shape) for value in given]
    return [_varying_with(given, value) for value in reshaped]


def _varying_with(others: Sequence[Any], value: Any) -> Any:
    """Under `shard_map`, mark a value as differing between devices wherever one of the `others` does.

    JAX's own operations do this, and the mark decides over which devices a gradient is summed. A callback does not.
    """
    for other in others:
        if _mesh_axes(other) - _mesh_axes(value):
            value = jax.numpy.where(True, value, other.ravel()[:1].sum().astype(value.dtype))
    return value


def _mesh_axes(value: Any) -> frozenset[Any]:
    kind = getattr(value, "aval", None)
    return frozenset(getattr(getattr(kind, "manual_axis_type", None), "varying", None) or getattr(kind, "vma", ()))


def callback(function: Callable[..., Any], result: Any, vmap_method: str, chosen: tuple[Target, ...]) -> Any:
    """Return a JAX function that calls a NumPy `function`. That runs on another thread, so it is given its devices."""

    def call(*values: Any) -> Any:
        with using(chosen), np.errstate(over="ignore"):
            return function(*map(np.asarray, values)).astype(result.dtype, copy=False)

    def call_in_place(_: Any, out: Any, *values: Any) -> None:
        np.asarray(out)[...] = call(*values)

    portable = partial(jax.pure_callback, call, result, vmap_method=vmap_method)
    if util.find_spec(_IN_PLACE) is None:
        return portable
    # On a CPU this kind works in JAX's own memory, which saves more time than 1,000 log-densities take.
    in_place = import_module(_IN_PLACE).buffer_callback(call_in_place, result, vmap_method=vmap_method)
    return partial(jax.lax.platform_dependent, cpu=in_place, default=portable)


def _on_host(function: HostFunction, chosen: tuple[Target, ...], *arguments: Any) -> Any:
    """Apply a `function` to five `aligned` arrays."""
    shape = jax.numpy.broadcast_shapes(*(argument.shape for argument in arguments))
    result = jax.ShapeDtypeStruct(shape + function.last_axes, arguments[0].dtype)
    return _varying_with(arguments, callback(function.__call__, result, "expand_dims", chosen)(*arguments))


def _change(derivatives: Any, tangents: tuple[Any, ...]) -> Any:
    """Return the sum of `derivatives[..., k] * tangents[k]`, where zero times infinity is zero."""
    terms = [
        product(derivatives[..., k], tangent)
        for k, tangent in enumerate(tangents)
        if not isinstance(tangent, jax.custom_derivatives.SymbolicZero)
    ]
    return sum(terms[1:], terms[0])


def _differentiable(derivatives: Derivatives, chosen: tuple[Target, ...]) -> Any:
    """Return a JAX function of five `aligned` arrays, with two orders of derivatives."""
    function = jax.custom_jvp(lambda *arguments: _on_host(derivatives.value, chosen, *arguments))
    first_order = jax.custom_jvp(lambda *arguments: _on_host(derivatives.with_gradient, chosen, *arguments))
    second_order = without_derivatives(partial(_on_host, derivatives.hessian, chosen), adapting.NO_THIRD_DERIVATIVES)

    def first_derivatives(arguments: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
        both = first_order(*arguments)
        return both[..., 0], _change(both[..., 1:], tangents)

    def second_derivatives(arguments: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
        both = first_order(*arguments)
        jacobian = jax.numpy.concatenate([both[..., None, 1:], second_order(*arguments)], axis=-2)
        zero = jax.custom_derivatives.SymbolicZero
        return both, _change(jacobian, tuple(each if isinstance(each, zero) else each[..., None] for each in tangents))

    function.defjvp(first_derivatives, symbolic_zeros=True)
    first_order.defjvp(second_derivatives, symbolic_zeros=True)
    return function


def without_derivatives(function: Callable[..., Any], message: str) -> Any:
    """Return `function`, such that differentiating it raises a NotImplementedError with this `message`."""

    def refuse(*_: Any) -> Any:
        raise NotImplementedError(message)

    guarded = jax.custom_jvp(lambda *arguments: function(*arguments))
    guarded.defjvp(refuse)
    return guarded
