"""Stable laws for NumPyro."""

from functools import lru_cache
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from . import jax as adapter
from ._extras import optional
from .runtime import Target, targets
from .stable import adapting

if TYPE_CHECKING:
    import jax
    from numpyro import distributions
else:
    distributions = optional("numpyro.distributions", "stoclib.numpyro")
    jax = optional("jax", "stoclib.numpyro")

__all__ = ["Stable"]

_NO_VARIATE_DERIVATIVES = "a stable variate has derivatives only with respect to loc and scale, not alpha or beta"


class _AlphaConstraint(distributions.constraints.interval):  # type: ignore[misc]
    """The interval (0, 2]."""

    def __call__(self, value: Any) -> Any:
        return (value > self.lower_bound) & (value <= self.upper_bound)


distributions.biject_to.register(
    _AlphaConstraint, lambda _: distributions.biject_to(distributions.constraints.interval(0.0, 2.0))
)


class Stable(distributions.Distribution):  # type: ignore[misc]
    """A stable law as a NumPyro distribution, in Nolan's S0.

    Parameters
    ----------
    alpha, beta, loc, scale : array_like
        As for `stoclib.Stable`. They broadcast to the `batch_shape`.
    validate_args : bool, optional
        If false, a parameter out of range gives NaN and a warning, as it does when it is traced.

    Raises
    ------
    ValueError
        If a parameter is out of its range.
    NotImplementedError
        If asked for a third derivative, or for that of a quantile, or of a variate with respect to `alpha` or `beta`.

    Examples
    --------
    >>> import stoclib
    >>> import numpyro
    >>> def model(returns):
    ...     alpha = numpyro.sample("alpha", numpyro.distributions.Uniform(1, 2))
    ...     numpyro.sample("returns", stoclib.numpyro.Stable(alpha, 0.5), obs=returns)
    >>> print(f"{numpyro.infer.util.log_density(model, (1.0,), {}, {'alpha': 1.5})[0]:.4f}")
    -1.6166
    """

    arg_constraints: ClassVar[dict[str, Any]] = {
        "alpha": _AlphaConstraint(0.0, 2.0),
        "beta": distributions.constraints.interval(-1.0, 1.0),
        "loc": distributions.constraints.real,
        "scale": distributions.constraints.positive,
    }
    support = distributions.constraints.real
    reparametrized_params: ClassVar[list[str]] = ["loc", "scale"]

    def __init__(
        self, alpha: Any, beta: Any, loc: Any = 0.0, scale: Any = 1.0, *, validate_args: bool | None = None
    ) -> None:
        given = [
            jax.numpy.asarray(each) if isinstance(each, list | tuple) else each for each in (alpha, beta, loc, scale)
        ]
        self.alpha, self.beta, self.loc, self.scale = distributions.util.promote_shapes(*given)
        super().__init__(jax.numpy.broadcast_shapes(*map(jax.numpy.shape, given)), validate_args=validate_args)

    def validate_args(self, strict: bool = True) -> None:
        """Check the parameters as NumPyro does, but in NumPy: JAX would compile each comparison by itself.

        Parameters
        ----------
        strict : bool
            Whether it is an error that a parameter is traced, and so cannot be checked.

        Raises
        ------
        ValueError
            If a parameter is out of its range.

        Examples
        --------
        >>> import stoclib
        >>> stoclib.numpyro.Stable(1.5, 0.5, validate_args=False).validate_args()
        """
        distributions.Distribution.validate_args(jax.tree.map(_in_numpy_if_known, self), strict)

    def log_prob(self, value: Any) -> Any:
        """Return the log-density, with first and second derivatives with respect to `value` and every parameter.

        Parameters
        ----------
        value : array_like
            Values. They broadcast with the parameters.

        Returns
        -------
        jax.Array
            In the broadcast shape.

        Examples
        --------
        >>> import stoclib
        >>> print(f"{stoclib.numpyro.Stable(1.5, 0.5).log_prob(1.0):.4f}")
        -1.6166
        """
        found = self._at(value, adapting.logpdf_in_a_sampler)
        if not self._validate_args:
            return found
        is_in_support = self._validate_sample(_in_numpy_if_known(value))
        if not isinstance(is_in_support, jax.core.Tracer) and np.all(is_in_support):
            return found
        return jax.numpy.where(is_in_support, found, -np.inf)

    def cdf(self, value: Any) -> Any:
        """Return the distribution function, with first and second derivatives.

        Parameters
        ----------
        value : array_like
            Values. They broadcast with the parameters.

        Returns
        -------
        jax.Array
            In the broadcast shape.

        Examples
        --------
        >>> import stoclib
        >>> print(f"{stoclib.numpyro.Stable(1.5, 0.5).cdf(1.0):.4f}")
        0.7121
        """
        return self._at(value, adapting.cdf)

    def icdf(self, q: Any) -> Any:
        """Return the quantiles, which have no derivatives.

        Parameters
        ----------
        q : array_like
            Probabilities. They broadcast with the parameters.

        Returns
        -------
        jax.Array
            In the broadcast shape.

        Examples
        --------
        >>> import stoclib
        >>> print(f"{stoclib.numpyro.Stable(1.5, 0.5).icdf(0.5):.4f}")
        0.1339
        """
        return self._at(q, adapting.ppf)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Any:
        """Draw variates, which have derivatives with respect to `loc` and `scale`.

        Parameters
        ----------
        key : jax.Array
            A random key of JAX.
        sample_shape : tuple of int
            How many variates to draw for each set of parameters.

        Returns
        -------
        jax.Array
            Its shape is `sample_shape` and then `batch_shape`.

        Examples
        --------
        >>> import stoclib
        >>> import jax
        >>> stoclib.numpyro.Stable(1.5, 0.5).sample(jax.random.key(0), (4, 2)).shape
        (4, 2)
        """
        alpha, beta, loc, scale = adapter.aligned(self.alpha, self.beta, self.loc, self.scale)
        draw = _standard_variates(tuple(sample_shape) + self.batch_shape, loc.dtype, targets())
        return loc + scale * draw(jax.random.bits(key, (2,), np.uint32), alpha, beta)

    @property
    def mean(self) -> Any:
        """The mean. For alpha <= 1 it is infinite if beta = ±1, and else undefined: NaN.

        Examples
        --------
        >>> import stoclib
        >>> print(f"{stoclib.numpyro.Stable(1.5, 0.5).mean:.4f}")
        0.5000
        """
        alpha, beta, loc, scale = adapter.aligned(self.alpha, self.beta, self.loc, self.scale)
        finite = loc + beta * scale * jax.numpy.tan(np.pi / 2 * (2 - alpha))
        divergent = jax.numpy.where(abs(beta) == 1, jax.numpy.copysign(np.inf, beta), np.nan)
        return jax.numpy.where(alpha > 1, finite, jax.lax.stop_gradient(divergent))

    @property
    def variance(self) -> Any:
        """The variance, which is infinite unless alpha = 2.

        Examples
        --------
        >>> import stoclib
        >>> print(stoclib.numpyro.Stable(2.0, 0.0).variance)
        2.0
        """
        alpha, scale = adapter.aligned(self.alpha, self.scale)
        return jax.numpy.broadcast_to(jax.numpy.where(alpha == 2, 2 * scale**2, np.inf), self.batch_shape)

    def _at(self, value: Any, function: Any) -> Any:
        return adapter.evaluate(function, value, self.alpha, self.beta, self.loc, self.scale)


def _in_numpy_if_known(value: Any) -> Any:
    """Return a JAX array as a NumPy array if its values are known, as they are under `grad` but not under `jit`."""
    known = value.to_concrete_value() if isinstance(value, jax.core.Tracer) else value
    return np.asarray(known) if isinstance(known, jax.Array) else value


@lru_cache(maxsize=64)
def _standard_variates(shape: tuple[int, ...], dtype: Any, chosen: tuple[Target, ...]) -> Any:
    """Return a JAX function that draws variates of this shape, given the two words of a seed, alpha and beta."""

    def draw(words: Any, alpha: Any, beta: Any) -> Any:
        return adapting.variates(int(words[0]) << 32 | int(words[1]), shape, alpha, beta, 0.0, 1.0)

    # Under `vmap`, each key must give the variates that it gives alone.
    compiled = jax.jit(adapter.callback(draw, jax.ShapeDtypeStruct(shape, dtype), "sequential", chosen))
    return adapter.without_derivatives(compiled, _NO_VARIATE_DERIVATIVES)
