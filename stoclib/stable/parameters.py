"""The parameters of a stable law, and the host computations that the modules behind `Stable` share."""

from functools import cached_property
from typing import Any, Self

import numpy as np

from .. import _arrays as arrays
from .._arrays import Floats, scalar_or_array
from .._model import Model
from ..runtime import target
from . import tiers
from .launches import DEFAULT_ORDER, Quantity, StandardPoints
from .shape import MIN_ALPHA, TINIEST_ALPHA, has_z, s0_minus_s1


class StableParameters(Model):
    """The base class of `Stable`, which checks the parameters and adds the public methods.

    Each of `alpha`, `beta`, `loc` and `scale` is a float or an array, and they broadcast together.
    """

    _fields = ("alpha", "beta", "loc", "scale", "parameterization")
    alpha: Any
    beta: Any
    loc: Any
    scale: Any
    parameterization: str

    def _shape(self, *others: tuple[int, ...]) -> tuple[int, ...]:
        """Return the shape to which the parameters and the `others` broadcast."""
        shapes = [*(getattr(v, "shape", ()) for v in (self.alpha, self.beta, self.loc, self.scale)), *others]
        try:
            return np.broadcast_shapes(*shapes)
        except ValueError:
            names = "alpha, beta, loc, scale" + (" and the argument" if others else "")
            raise ValueError(f"{names} must broadcast together, but have shapes {shapes}") from None

    def _broadcast(self, values: Floats) -> Any:
        """Return a copy of `values` in the shape of the parameters."""
        return scalar_or_array(np.broadcast_to(values, self._shape()).copy())

    def _loc_in(self, parameterization: str) -> Any:
        """Return the location in "S0" or in "S1"."""
        if parameterization == self.parameterization:
            return self.loc
        offset = s0_minus_s1(self.alpha, self.beta, self.scale)
        return self.loc + offset if parameterization == "S0" else self.loc - offset

    def _standard_form(self) -> tuple[Any, Any]:
        """Return the `loc` that standardises a value, and whether (value - loc) / scale is then z (S1) or x (S0)."""
        if self.parameterization == "S0":
            return self.loc, False
        is_z = has_z(self.alpha, target().dtype)
        if is_z.all():
            return self.loc, is_z
        return np.where(is_z, self.loc, self._loc_in("S0")), is_z

    def _kernel_standardises(self, loc: Any) -> bool:
        """Return whether a kernel may apply `loc` and the scale. In float32, a large `loc` would cancel digits."""
        return np.ndim(loc) == 0 and np.ndim(self.scale) == 0 and target().dtype == np.float64

    def _check_alpha(self) -> None:
        """Refuse an alpha that is too small for accurate evaluation in the device's precision."""
        alpha = np.asarray(self.alpha)
        if (alpha >= MIN_ALPHA).all():
            return
        arrays.require(alpha >= TINIEST_ALPHA, alpha, "alpha", f"at least {TINIEST_ALPHA} for accurate evaluation")
        if target().dtype == np.float32:
            arrays.require(alpha >= MIN_ALPHA, alpha, "alpha", f"at least {MIN_ALPHA} in float32: use dtype='float64'")

    def _selected(self, mask: Any) -> Self:
        """Return the stable laws at which `mask` is true. The parameters must broadcast to its shape."""
        parameters = self._arguments().items()
        selected = {name: np.broadcast_to(value, mask.shape)[mask] for name, value in parameters if np.ndim(value)}
        return type(self)(**self._arguments() | selected)

    @cached_property
    def _is_scalar(self) -> bool:
        return not any(isinstance(value, np.ndarray) for value in (self.alpha, self.beta, self.loc, self.scale))

    @cached_property
    def _support(self) -> tuple[Any, Any]:
        end = self._loc_in("S1")
        low = np.where((self.alpha < 1) & (self.beta == 1), end, -np.inf)
        high = np.where((self.alpha < 1) & (self.beta == -1), end, np.inf)
        return self._broadcast(low), self._broadcast(high)

    def _evaluate_array(
        self, x: Floats, what: tuple[int, ...], method: str = "auto", order: int = DEFAULT_ORDER
    ) -> list[Floats]:
        """Return each `Quantity` in `what` at the host array `x`, in the broadcast shape."""
        shape = self._shape(x.shape)
        if shape != x.shape:
            x = np.broadcast_to(x, shape)
        loc, is_z = self._standard_form()
        request = self.alpha, self.beta, what, method, order
        if self._kernel_standardises(loc):
            return tiers.evaluate(StandardPoints(x, bool(np.any(is_z)), float(loc), self.scale), *request)

        with np.errstate(over="ignore"):
            standard = (x - loc) / self.scale
        results = tiers.evaluate(StandardPoints(standard, bool(np.any(is_z))), *request)
        for quantity, result in zip(what, results, strict=True):
            if quantity in (Quantity.PDF, ~Quantity.PDF):
                result /= self.scale
            elif quantity == Quantity.LOGPDF:
                result -= np.log(self.scale)
        return results
