"""The methods of `Stable` for device arrays. They take the same steps as on the host, each as a kernel."""

from typing import Any

import numpy as np

from .. import _arrays as arrays
from ..runtime import Buffer, device_arrays, target
from ..runtime.formulas import formula
from . import launches, tiers
from .gradient import from_table, of_log_density
from .gradient_table import COLUMNS
from .launches import Quantity, StandardPoints
from .parameters import StableParameters

_WITHIN_THE_SUPPORT = "isnan(x) ? x : p == first ? low : p == 1.0 - first ? high : clamp(x, low, high)"


def evaluate(law: StableParameters, x: Any, what: tuple[int, ...], method: str, order: int) -> tuple[Any, ...]:
    """Return each `Quantity` in `what` at `x`, as device arrays of the same kind as `x`."""
    with device_arrays.opened(x, "x") as given:
        shape = law._shape(given.shape)
        values = given.flat(shape)
        loc, is_z = law._standard_form()
        if law._kernel_standardises(loc):
            points = StandardPoints(values, bool(np.any(is_z)), float(loc), law.scale)
            results = tiers.evaluate(points, law.alpha, law.beta, what, method, order, shape)
        else:
            scale = _operand(law.scale, shape)
            points = StandardPoints(_standardised(values, loc, scale, shape), bool(np.any(is_z)))
            results = tiers.evaluate(points, law.alpha, law.beta, what, method, order, shape)
            for quantity, result in zip(what, results, strict=True):
                if quantity in (Quantity.PDF, ~Quantity.PDF):
                    formula("density / scale", out=result, density=result, scale=scale)
                elif quantity == Quantity.LOGPDF:
                    formula("density - log(scale)", out=result, density=result, scale=scale)
        return tuple(given.like(result, shape) for result in results)


def quantiles(law: StableParameters, p: Any, upper: bool) -> Any:
    """Return the quantiles of lower or `upper` tail probabilities."""
    with device_arrays.opened(p, "p") as given:
        shape = law._shape(given.shape)
        probabilities = arrays.probabilities_on_device(given.flat(shape), p)
        loc, is_z = law._standard_form()
        x = tiers.quantiles(probabilities, law.alpha, law.beta, upper, bool(np.any(is_z)), shape=shape)
        _from_standard(x, law, loc, shape)
        if np.any(law.alpha < 1):
            low, high = (_operand(end, shape) for end in law._support)
            formula(_WITHIN_THE_SUPPORT, out=x, x=x, p=probabilities, first=int(upper), low=low, high=high)
        return given.like(x, shape)


def gradient(law: StableParameters, x: Any) -> Any:
    """Return `logpdf_grad` at `x`. Where no table applies, adaptive finite differences are taken on the host."""
    with device_arrays.opened(x, "x") as given:
        shape = law._shape(given.shape)
        derivatives = None
        if law._is_scalar:
            loc, _ = law._standard_form()
            standard = _standardised(given.flat(shape), loc, law.scale, shape)
            derivatives = from_table(law, standard)
        if derivatives is None:
            derivatives = target().upload(of_log_density(law, arrays.floats(x, "x")), name="gradient")
        return given.like(derivatives, (*shape, COLUMNS))


def draw_into(law: StableParameters, out: Any, key: np.uint64) -> None:
    """Fill the device array `out`, whose shape has been checked, with variates."""
    with device_arrays.opened(out, "out") as given:
        values = given.flat(given.shape)
        loc, is_z = law._standard_form()
        if law._kernel_standardises(loc):
            launches.draw_into(values, given.shape, law.alpha, law.beta, float(loc), law.scale, is_z, key)
        else:
            launches.draw_into(values, given.shape, law.alpha, law.beta, 0.0, 1.0, is_z, key)
            _from_standard(values, law, loc, given.shape)


def _standardised(x: Buffer, loc: Any, scale: Any, shape: tuple[int, ...]) -> Buffer:
    return formula("((x - loc) - loc_low) / scale", x=x, **_location(loc, shape), scale=scale)


def _from_standard(x: Buffer, law: StableParameters, loc: Any, shape: tuple[int, ...]) -> None:
    formula("loc + (loc_low + scale * x)", out=x, x=x, **_location(loc, shape), scale=_operand(law.scale, shape))


def _location(loc: Any, shape: tuple[int, ...]) -> dict[str, Any]:
    """Return `loc` as the sum of two reals, since rounding a large location to float32 would lose the data's digits."""
    high = target().convert(loc).astype(float).reshape(np.shape(loc))
    return {"loc": _operand(high, shape), "loc_low": _operand(loc - high, shape)}


def _operand(parameter: Any, shape: tuple[int, ...]) -> Any:
    """Return a scalar parameter as it is, and an array parameter flattened, with an entry for each point."""
    return np.broadcast_to(parameter, shape).reshape(-1) if np.ndim(parameter) else parameter
