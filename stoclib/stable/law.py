"""The alpha-stable distribution."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _arrays as arrays
from .._arrays import Floats, Seed, Size, scalar_or_array
from ..fitting.rounding import detection
from ..numerics import scalars
from ..numerics.kronrod import ORDERS
from ..runtime.device_arrays import is_device_array
from . import gradient, launches, on_device, rounded, shortfall, single, tiers
from .algebra import StableAlgebra
from .launches import DEFAULT_ORDER, Quantity
from .weighted import Weighted

PARAMETERIZATIONS = ("S0", "S1")


def _evaluator(quantity: Quantity, summary: str, example: str) -> Any:
    """Return the method of `Stable` that evaluates `quantity`. `example` is what its docstring's example prints."""

    def method(
        self: "Stable", x: ArrayLike, *, method: str = "auto", order: int | None = None, return_error: bool = False
    ) -> Any:
        if method == "auto" and order is None and not return_error:
            result = self._evaluate_single(x, quantity)
            if result is not None:
                return scalars.shaped_like(x, result)
        results = self._evaluate(x, (quantity, ~quantity) if return_error else (quantity,), method, order)
        return results if return_error else results[0]

    method.__name__ = quantity.name.lower()
    method.__qualname__ = f"Stable.{method.__name__}"
    method.__doc__ = f"""Return {summary} at `x`.

        Parameters
        ----------
        x : array_like or device array
            Values. They broadcast with the parameters.
        method : {{"auto", "quadrature", "table"}}
            All methods have the same accuracy. "auto" chooses one by the number of points.
        order : {{15, 21, 31, 41, 51, 61}}, optional
            The number of Gauss-Kronrod nodes on each panel of a quadrature.
        return_error : bool
            Whether to return the quadrature's estimate of the absolute error too.

        Returns
        -------
        values : float, ndarray or device array
            In the broadcast shape.
        errors : float, ndarray or device array
            Only with `return_error`.

        Raises
        ------
        ValueError
            If the shapes do not broadcast, or `method="table"` is combined with `order` or `return_error`.

        Examples
        --------
        >>> import stoclib
        >>> cauchy = stoclib.Stable(1, 0)
        >>> print(f"{{cauchy.{method.__name__}(1.0):.4f}}")
        {example}
        """
    return method


class Stable(StableAlgebra):
    """An α-stable law. Its parameters broadcast.

    Parameters
    ----------
    alpha : array_like
        The stability index, in (0, 2]. The smaller it is, the heavier the tails. 2 gives the normal distribution.
    beta : array_like
        The skewness, in [-1, 1].
    loc : array_like
        The location, in the unit of the values.
    scale : array_like
        The scale, in the same unit. At `alpha` = 2 the standard deviation is √2 times the scale.
    parameterization : {"S0", "S1"}
        Nolan's S0 is continuous in `alpha`. SciPy uses S1.

    Raises
    ------
    ValueError
        If a parameter is out of its range, or their shapes do not broadcast.

    Notes
    -----
    The accuracy is stated for `alpha` from 0.1 up: see :doc:`/accuracy`.

    Arithmetic gives the distribution of the result: `a * law + b`, `law / a`, `-law`, `law + other` and `law - other`.
    Two stable laws must have equal `alpha`, and stand for independent variables. So `law + law` is `law.sum(2)`, and
    not `2 * law`. See :ref:`stable-sums`.

    Examples
    --------
    >>> import stoclib
    >>> law = stoclib.Stable(1.5, 0.5)
    >>> print(f"{law.pdf(0):.4f} {law.sf(1e6):.3e}")
    0.2843 2.992e-10
    """

    def __init__(
        self,
        alpha: ArrayLike,
        beta: ArrayLike,
        loc: ArrayLike = 0.0,
        scale: ArrayLike = 1.0,
        *,
        parameterization: str = "S0",
    ) -> None:
        arrays.one_of(parameterization, "parameterization", PARAMETERIZATIONS)
        alpha, beta, loc, scale = map(arrays.floats, (alpha, beta, loc, scale), self._fields)
        arrays.require((alpha > 0) & (alpha <= 2), alpha, "alpha", "in (0, 2]")
        arrays.require(np.abs(beta) <= 1, beta, "beta", "in [-1, 1]")
        arrays.finite(loc, "loc")
        arrays.positive(scale, "scale")
        self._set(alpha=alpha, beta=beta, loc=loc, scale=scale, parameterization=parameterization)
        self._shape()

    pdf = _evaluator(Quantity.PDF, "the density", example="0.1592")
    logpdf = _evaluator(Quantity.LOGPDF, "the log-density", example="-1.8379")
    cdf = _evaluator(Quantity.CDF, "the distribution function", example="0.7500")
    logcdf = _evaluator(Quantity.LOGCDF, "the log of the distribution function", example="-0.2877")
    sf = _evaluator(Quantity.SF, "the survival function", example="0.2500")
    logsf = _evaluator(Quantity.LOGSF, "the log of the survival function", example="-1.3863")

    def pdf_cdf(self, x: ArrayLike, *, method: str = "auto", order: int | None = None) -> tuple[Any, ...]:
        """Return the density and the distribution function at `x`, from one pass.

        Parameters
        ----------
        x : array_like or device array
            Values. They broadcast with the parameters.
        method, order
            As for `pdf`.

        Returns
        -------
        pdf, cdf : float, ndarray or device array
            Each in the broadcast shape.

        Examples
        --------
        >>> import stoclib
        >>> print("{:.4f} {:.4f}".format(*stoclib.Stable(1, 0).pdf_cdf(1.0)))
        0.1592 0.7500
        """
        return self._evaluate(x, (Quantity.PDF, Quantity.CDF), method, order)

    def ppf(self, p: ArrayLike) -> Any:
        """Return the quantiles of lower tail probabilities `p`; 0 and 1 give the ends of the support.

        Parameters
        ----------
        p : array_like or device array
            Probabilities, down to 1e-300. They broadcast with the parameters.

        Returns
        -------
        float, ndarray or device array
            One quantile for each probability.

        Raises
        ------
        ValueError
            If a probability is outside [0, 1].

        Examples
        --------
        >>> import stoclib
        >>> law = stoclib.Stable(1.5, 0.5)
        >>> law.ppf([0.01, 0.99]).round(3)
        array([-4.888, 10.292])
        """
        return self._quantiles(p, upper=False)

    def isf(self, p: ArrayLike) -> Any:
        """Return the quantiles of upper tail probabilities `p`.

        Parameters
        ----------
        p : array_like or device array
            Probabilities, down to 1e-300. They broadcast with the parameters.

        Returns
        -------
        float, ndarray or device array
            One quantile for each probability.

        Raises
        ------
        ValueError
            If a probability is outside [0, 1].

        Examples
        --------
        >>> import stoclib
        >>> law = stoclib.Stable(1.5, 0.5)
        >>> print(f"{law.isf(1e-12):.3e}")
        4.474e+07
        """
        return self._quantiles(p, upper=True)

    def loglik(
        self,
        x: ArrayLike,
        *,
        weights: ArrayLike | None = None,
        resolution: float | str = 0,
        rounding: str | None = "auto",
    ) -> float:
        """Return the log-likelihood of a sample.

        Parameters
        ----------
        x : array_like of shape (n,)
            The sample.
        weights : array_like of shape (n,), optional
            How many times each value counts.
        resolution : float or "auto"
            The step of the grid that the values lie on; 0 takes them as exact. With a step, the result is the sum of
            log(probability / resolution).
        rounding : {"auto", "nearest", "down", "up", "clock"}
            How the values were rounded: see :ref:`rounded-values`.

        Returns
        -------
        float
            It is -inf if a value is outside the support.

        Examples
        --------
        >>> import stoclib
        >>> law = stoclib.Stable(1.5, 0.5)
        >>> round(law.loglik([-1.0, 0.2, 30.0]), 4)
        -12.1057
        """
        request = detection.Request.of(resolution, rounding)
        values = arrays.floats(np.atleast_1d(arrays.floats(x, "x")), "x", 1)
        sample = Weighted.of(values, weights, "x")
        grid = None if request.step == 0 else detection.grid_of_reals(request, sample.counts_for_a_grid())
        if grid and not self._shape():
            distinct, counts = sample.merged()
            return float(rounded.log_probabilities(self, distinct, grid) @ counts)
        logs = rounded.log_probabilities(self, values, grid) if grid else self.logpdf(values)
        if weights is None:
            return float(np.sum(logs))
        weights = arrays.floats(weights, "weights").ravel()
        return float(np.sum(weights * np.where(weights > 0, logs, 0.0)))

    def logpdf_grad(self, x: ArrayLike) -> Any:
        """Return the log-density's derivatives with respect to x, alpha, beta, loc and scale.

        They are one-sided on the bounds of alpha and beta. Where the density is 0, only d/dscale is not 0.

        Parameters
        ----------
        x : array_like or device array
            Values. They broadcast with the parameters.

        Returns
        -------
        ndarray or device array of shape (..., 5)
            The derivatives along the last axis, in that order.

        Examples
        --------
        >>> import stoclib
        >>> law = stoclib.Stable(1.5, 0.5)
        >>> law.logpdf_grad(1.0).round(4)
        array([-0.5997,  0.2964, -0.0209,  0.5997, -0.4003])
        """
        self._check_alpha()
        if is_device_array(x):
            return on_device.gradient(self, x)
        return gradient.of_log_density(self, arrays.floats(x, "x"))

    def expected_shortfall(self, p: ArrayLike) -> Any:
        """Return E[X | X <= ppf(p)], the mean of the lowest fraction `p` of the outcomes.

        For the upper tail, take `-(-law).expected_shortfall(p)`.

        Parameters
        ----------
        p : array_like
            Probabilities. They broadcast with the parameters.

        Returns
        -------
        float or ndarray
            In the unit of the values. It is finite if alpha > 1 or beta = 1, and else -inf.

        Raises
        ------
        ValueError
            If a probability is outside [0, 1].

        Examples
        --------
        >>> import stoclib
        >>> law = stoclib.Stable(1.5, 0.5)
        >>> print(f"{law.ppf(0.01):.3f} {law.expected_shortfall(0.01):.3f}")
        -4.888 -13.962
        """
        self._check_alpha()
        return scalar_or_array(shortfall.expected(self, arrays.probabilities(p)))

    def rvs(self, size: Size = None, rng: Seed = None, *, out: Any = None) -> Any:
        """Draw independent variates.

        Parameters
        ----------
        size : int or tuple of int, optional
            The shape of the result. Without it, there is one draw for each set of parameters.
        rng : int or numpy.random.Generator, optional
            The seed. The same seed gives the same draws on every device, up to rounding.
        out : array or device array, optional
            An array to draw into, which is then returned.

        Returns
        -------
        float, ndarray or device array
            The variates.

        Raises
        ------
        ValueError
            If the parameters do not broadcast to `size`.

        Examples
        --------
        >>> import numpy as np
        >>> import stoclib
        >>> law = stoclib.Stable(1.5, 0.5)
        >>> print(f"{np.median(law.rvs(1_000_000, rng=0)):.1f}")
        0.1
        """
        if out is not None:
            shape = arrays.shape_to_fill(size, out)
        else:
            shape = self._shape() if size is None else arrays.shape_of(size)
        if self._shape(shape) != shape:
            raise ValueError(f"size {shape} must hold the parameters' shape, {self._shape()}")
        key = arrays.random_key(rng)
        if out is None:
            return scalar_or_array(self._variates(shape, key))
        if is_device_array(out):
            on_device.draw_into(self, out, key)
        else:
            out[...] = self._variates(shape, key)
        return out

    def mean(self) -> Any:
        """Return the mean. For alpha <= 1 it is infinite if beta = ±1, and else undefined: NaN.

        Returns
        -------
        float or ndarray
            One value for each set of parameters.

        Examples
        --------
        >>> import stoclib
        >>> law = stoclib.Stable(1.5, 0.5)
        >>> print(f"{law.mean():.4f}")
        0.5000
        """
        divergent = np.where(np.abs(self.beta) == 1, np.copysign(np.inf, self.beta), np.nan)
        return self._broadcast(np.where(self.alpha > 1, self._loc_in("S1"), divergent))

    def var(self) -> Any:
        """Return the variance, which is infinite unless alpha = 2.

        Returns
        -------
        float or ndarray
            One value for each set of parameters.

        Examples
        --------
        >>> import stoclib
        >>> stoclib.Stable([1.5, 2], 0).var()
        array([inf,  2.])
        """
        return self._broadcast(np.where(self.alpha == 2, 2 * np.square(self.scale), np.inf))

    def median(self) -> Any:
        """Return the median.

        Returns
        -------
        float or ndarray
            One value for each set of parameters.

        Examples
        --------
        >>> import stoclib
        >>> law = stoclib.Stable(1.5, 0.5)
        >>> print(f"{law.median():.4f}")
        0.1339
        """
        return self.ppf(0.5)

    def support(self) -> tuple[Any, Any]:
        """Return the ends of the support.

        Returns
        -------
        low, high : float or ndarray
            One end is finite if alpha < 1 and beta is -1 or 1.

        Examples
        --------
        >>> import stoclib
        >>> print("{:.1f} {:.1f}".format(*stoclib.Stable(0.5, 1).support()))
        -1.0 inf
        """
        low, high = self._support
        return self._broadcast(low), self._broadcast(high)

    def to(self, parameterization: str) -> "Stable":
        """Return the same distribution in another parameterization.

        Parameters
        ----------
        parameterization : {"S0", "S1"}
            The parameterization of the result.

        Returns
        -------
        Stable
            Only its `loc` differs.

        Examples
        --------
        >>> import stoclib
        >>> law = stoclib.Stable(1.5, 0.5)
        >>> print(f"{law.to('S1').loc:.4f}")
        0.5000
        """
        arrays.one_of(parameterization, "parameterization", PARAMETERIZATIONS)
        if parameterization == self.parameterization:
            return self
        loc = self._loc_in(parameterization)
        return Stable(self.alpha, self.beta, loc, self.scale, parameterization=parameterization)

    def _evaluate_single(self, x: Any, quantity: int) -> float | None:
        """Return a quantity from the host's table, or None unless `x` and the parameters are scalars with a table."""
        number = scalars.number_in(x)
        if number is None or not self._is_scalar:
            return None
        loc, is_z = self._standard_form()
        reader = single.reader(self.alpha, self.beta, bool(is_z))
        return reader.evaluate((number - float(loc)) / self.scale, self.scale, quantity) if reader else None

    def _single_quantile(self, p: Any, upper: bool) -> float | None:
        """Return a quantile from the host's table, or None unless `p` and the parameters are scalars with a table."""
        number = scalars.number_in(p)
        if number is None or not self._is_scalar:
            return None
        loc, is_z = self._standard_form()
        reader = single.reader(self.alpha, self.beta, bool(is_z))
        standard = reader.quantile(number, upper) if reader else None
        if standard is None:
            return None
        is_the_centre = number == 0.5 and (self.beta == 0 or self.alpha == 2)
        x: float = float(loc) + (0.0 if is_the_centre else self.scale * standard)
        if self.alpha < 1 and abs(self.beta) == 1:
            low, high = self._support
            x = min(max(x, low), high)
        return x

    def _evaluate(self, x: ArrayLike, what: tuple[int, ...], method: str, order: int | None) -> tuple[Any, ...]:
        """Check the arguments, and return each `Quantity` in `what` at the host or device array `x`."""
        arrays.one_of(method, "method", ("auto", "quadrature", "table"))
        if order is not None:
            arrays.one_of(order, "order", ORDERS)
        if order is not None or min(what) < 0:
            if method == "table":
                raise ValueError("order and return_error belong to method='quadrature', not 'table'")
            method = "quadrature"
        self._check_alpha()
        order = order or DEFAULT_ORDER
        if is_device_array(x):
            return on_device.evaluate(self, x, what, method, order)
        return tuple(map(scalar_or_array, self._evaluate_array(arrays.floats(x, "x"), what, method, order)))

    def _quantiles(self, p: ArrayLike, upper: bool) -> Any:
        quantile = self._single_quantile(p, upper)
        if quantile is not None:
            return scalars.shaped_like(p, quantile)
        self._check_alpha()
        if is_device_array(p):
            return on_device.quantiles(self, p, upper)
        p = arrays.probabilities(p)
        p = np.broadcast_to(p, self._shape(p.shape))
        loc, is_z = self._standard_form()
        with np.errstate(over="ignore"):
            x = loc + self.scale * tiers.quantiles(p, self.alpha, self.beta, upper, bool(np.any(is_z)))
        if np.any(self.alpha < 1):  # rounding must not move a quantile past the end of the support
            low, high = self._support
            x = np.where(p == int(upper), low, np.clip(x, low, high))
            x = np.where(p == int(not upper), high, x)
        return scalar_or_array(np.asarray(x))

    def _variates(self, shape: tuple[int, ...], key: np.uint64) -> Floats:
        loc, is_z = self._standard_form()
        x = np.empty(shape)
        if self._kernel_standardises(loc):
            launches.draw_into(x.reshape(-1), shape, self.alpha, self.beta, float(loc), self.scale, is_z, key)
            return x
        launches.draw_into(x.reshape(-1), shape, self.alpha, self.beta, 0.0, 1.0, is_z, key)
        with np.errstate(over="ignore"):
            return np.asarray(loc + self.scale * x)
