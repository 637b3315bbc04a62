"""A product for JAX in which zero times anything is zero, also in its derivatives of every order and mode.

A masked point has a tangent or a cotangent of zero, and a stable law's derivatives can be infinite there. With the
ordinary product, that point would turn a whole gradient or Hessian into NaN. A `where` cannot prevent it: the reverse
mode transposes the product, and refuses a test of the tangent as not linear. So this product is a JAX primitive.
"""

from functools import cache
from typing import TYPE_CHECKING, Any

from ._extras import optional

if TYPE_CHECKING:
    import jax
    from jax.extend import core
    from jax.interpreters import ad, batching, mlir
else:
    jax = optional("jax", "stoclib.jax")
    core = optional("jax.extend.core", "stoclib.jax")
    ad, batching, mlir = jax.interpreters.ad, jax.interpreters.batching, jax.interpreters.mlir


def product(a: Any, b: Any) -> Any:
    """Return a * b, or zero where either is zero. They broadcast, and have one floating type."""
    return _primitive().bind(*jax.numpy.broadcast_arrays(a, b))


def _value(a: Any, b: Any) -> Any:
    return jax.numpy.where((a == 0) | (b == 0), 0, a * b)


def _transposed(cotangent: Any, a: Any, b: Any) -> tuple[Any, Any]:
    """Return the cotangents of both factors. JAX marks as undefined the one whose cotangent it wants."""
    if isinstance(cotangent, ad.Zero):
        return None, None
    if ad.is_undefined_primal(a):
        return product(cotangent, b), None
    return None, product(a, cotangent)


def _batched(factors: tuple[Any, Any], axes: tuple[int | None, int | None]) -> tuple[Any, int]:
    """Return the product under `vmap`, and its batch axis. A factor whose axis is None is not batched."""
    pairs = zip(factors, axes, strict=True)
    return product(*(each[None] if axis is None else jax.numpy.moveaxis(each, axis, 0) for each, axis in pairs)), 0


@cache
def _primitive() -> Any:
    """Return the product of two arrays with one shape and type, and give JAX its rules."""
    primitive = core.Primitive("stoclib_product")
    primitive.def_impl(_value)
    primitive.def_abstract_eval(lambda a, b: a)
    mlir.register_lowering(primitive, mlir.lower_fun(_value, multiple_results=False))
    ad.defjvp(primitive, lambda tangent, a, b: product(tangent, b), lambda tangent, a, b: product(a, tangent))
    ad.primitive_transposes[primitive] = _transposed
    batching.primitive_batchers[primitive] = _batched
    return primitive
