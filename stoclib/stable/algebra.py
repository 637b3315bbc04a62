"""Multiples and sums of stable variables, which are stable again.

For a number a and independent variables of one alpha:

    a X + b:     beta = sign(a) beta_X     scale = |a| scale_X     loc = a loc_X + b
    sum of X_k:  scale^alpha = sum of scale_k^alpha     beta = sum of beta_k (scale_k / scale)^alpha
                 loc = sum of loc_k

Each parameterization needs one correction to `loc`: S1 for a multiple at alpha = 1, and S0 for a sum.
"""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .. import _arrays as arrays
from .._arrays import Floats
from .parameters import StableParameters
from .shape import tangent


class StableAlgebra(StableParameters):
    """The arithmetic operators of `Stable`. A result has the parameterization of the stable law on the left."""

    # With these, an array or a pandas Series on the left leaves the operation to the reflected method.
    __array_ufunc__ = None
    __pandas_priority__ = 5000

    def __add__(self, other: Any) -> Self:
        if isinstance(other, StableAlgebra):
            return self._plus(other)
        shift = self._operand(other, "a number that is added to a stable law")
        return NotImplemented if shift is None else self._affine(1.0, shift)

    def __sub__(self, other: Any) -> Self:
        if isinstance(other, StableAlgebra):
            return self._plus(-other)
        shift = self._operand(other, "a number that is subtracted from a stable law")
        return NotImplemented if shift is None else self._affine(1.0, -shift)

    def __rsub__(self, other: Any) -> Self:
        return (-self).__add__(other)

    def __mul__(self, other: Any) -> Self:
        factor = self._operand(other, "the factor of a stable law")
        if factor is None:
            return NotImplemented
        arrays.require(factor != 0, factor, "the factor of a stable law", "non-zero, as a constant is no stable law")
        return self._affine(factor, 0.0)

    def __truediv__(self, other: Any) -> Self:
        divisor = self._operand(other, "the divisor of a stable law")
        if divisor is None:
            return NotImplemented
        arrays.require(divisor != 0, divisor, "the divisor of a stable law", "non-zero")
        with np.errstate(over="ignore"):
            return self._affine(1 / divisor, 0.0)

    def __neg__(self) -> Self:
        return self._affine(-1.0, 0.0)

    def __pos__(self) -> Self:
        return self

    __radd__ = __add__
    __rmul__ = __mul__

    @np.errstate(all="ignore")
    def sum(self, n: ArrayLike) -> Self:
        """Return the distribution of the sum of `n` independent variables with this distribution.

        Parameters
        ----------
        n : array_like
            How many; it broadcasts with the parameters. It need not be whole: for daily returns, 0.5 gives the return
            of half a day.

        Returns
        -------
        Stable
            In the same parameterization. Its scale is n^(1 / alpha) times as large.

        Raises
        ------
        ValueError
            If `n` is not positive.

        Examples
        --------
        >>> import stoclib
        >>> daily = stoclib.Stable(1.7, -0.2, loc=0.0005, scale=0.006)
        >>> print(f"{daily.ppf(0.01):.3f} {daily.sum(10).ppf(0.01):.3f}")
        -0.034 -0.131
        """
        n = arrays.floats(n, "n")
        arrays.positive(n, "n")
        self._shape(n.shape)
        loc = n * (self.loc + self._shift_in_a_sum(-np.log(n) / self.alpha))
        return self._result(self.alpha, self.beta, loc, self.scale * n ** (1 / self.alpha))

    def _operand(self, value: Any, name: str) -> Floats | None:
        """Return finite numbers that broadcast with the parameters, or None if `value` is something else."""
        if value is None:
            return None
        try:
            numbers = arrays.floats(value, name)
        except ValueError:
            return None
        arrays.finite(numbers, name)
        self._shape(numbers.shape)
        return numbers

    @np.errstate(all="ignore")
    def _affine(self, factor: Any, shift: Any) -> Self:
        """Return the distribution of factor * X + shift."""
        loc = self.loc
        if self.parameterization == "S1" and np.any(self.alpha == 1):
            correction = 2 / np.pi * self.beta * self.scale * np.log(np.abs(factor))
            loc = loc - np.where(self.alpha == 1, correction, 0.0)
        return self._result(self.alpha, np.sign(factor) * self.beta, factor * loc + shift, np.abs(factor) * self.scale)

    @np.errstate(all="ignore")
    def _plus(self, other: "StableAlgebra") -> Self:
        """Return the distribution of the sum of two independent variables."""
        self._shape(other._shape())
        alpha = _common_alpha(self.alpha, other.alpha)
        other = self._result(other.alpha, other.beta, other._loc_in(self.parameterization), other.scale)

        # The scales are taken relative to the larger one, so that their powers do not overflow.
        larger = np.maximum(self.scale, other.scale)
        own_log = np.log(self.scale / larger)
        other_log = np.log(other.scale / larger)
        total_log = np.logaddexp(alpha * own_log, alpha * other_log) / alpha

        other_share = np.exp(alpha * (other_log - total_log))
        beta = np.clip(self.beta + other_share * (other.beta - self.beta), -1, 1)
        shift = self._shift_in_a_sum(own_log - total_log) + other._shift_in_a_sum(other_log - total_log)
        return self._result(alpha, beta, self.loc + other.loc + shift, larger * np.exp(total_log))

    def _shift_in_a_sum(self, log_ratio: Any) -> Any:
        """Return what this term adds to the location of a sum, beyond its own `loc`.

        With r = scale / the sum's scale, whose logarithm is given, that is 0 in S1, and in S0

            beta scale tan(pi alpha / 2) (r^(alpha - 1) - 1)

        Near alpha = 1 the tangent diverges and the bracket vanishes, so `expm1` must keep the digits of the bracket.
        """
        if self.parameterization == "S1":
            return 0.0
        away_from_one = tangent(self.alpha) * np.expm1((self.alpha - 1) * log_ratio)
        at_one = -2 / np.pi * log_ratio
        return self.beta * self.scale * np.where(self.alpha == 1, at_one, away_from_one)

    def _result(self, alpha: Any, beta: Any, loc: Any, scale: Any) -> Self:
        """Return a stable law in this one's parameterization."""
        if not np.all(np.isfinite(loc) & np.isfinite(scale) & (scale > 0)):
            raise ValueError("the location or the scale of the result is out of the range of floats: use another unit")
        parameters = {"alpha": alpha, "beta": beta + 0.0, "loc": loc + 0.0, "scale": scale}  # -0.0 + 0.0 is 0.0
        return type(self)(**self._arguments() | parameters)


def _common_alpha(left: Any, right: Any) -> Floats:
    """Return the alpha of a sum, and refuse terms that differ in it."""
    left, right = np.broadcast_arrays(left, right)
    differs = left != right
    if differs.any():
        raise ValueError(
            f"a sum of stable laws is stable only if they have equal alpha, but these have {left[differs][0]} and "
            f"{right[differs][0]}: fit both with fixed={{'alpha': ...}}, or add their draws from `rvs`"
        )
    return np.asarray(left)
