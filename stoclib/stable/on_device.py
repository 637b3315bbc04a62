"""A stable law's methods for device arrays. The steps are those of the host's, each as a kernel."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .. import _arrays as arrays
from ..runtime import Buffer, device_arrays, target
from ..runtime.formulas import formula
from . import launches, tiers
from .gradient import looked_up
from .gradient_table import COLUMNS
from .launches import Points, Quantity

if TYPE_CHECKING:
    from .law import Stable

_WITHIN_THE_SUPPORT = "isnan(x) ? x : p == first ? low : p == 1.0 - first ? high : clamp(x, low, high)"


def evaluate(law: "Stable", x: Any, what: tuple[int, ...], method: str, order: int) -> tuple[Any, ...]:
    """Return each quantity in `what`."""
    with device_arrays.opened(x, "x") as given:
        shape = law._shape(given.shape)
        values = given.flat(shape)
        loc, is_z = law._standard_form()
        if law._kernel_scales(loc):
            points = Points(values, bool(np.any(is_z)), float(loc), law.scale)
            results = tiers.evaluate(points, law.alpha, law.beta, what, method, order, shape)
        else:
            scale = _operand(law.scale, shape)
            standard = formula("((x - loc) - loc_low) / scale", x=values, **_location(loc, shape), scale=scale)
            results = tiers.evaluate(
                Points(standard, bool(np.any(is_z))), law.alpha, law.beta, what, method, order, shape
            )
            for quantity, result in zip(what, results, strict=True):
                if quantity in (Quantity.PDF, ~Quantity.PDF):
                    formula("density / scale", out=result, density=result, scale=scale)
                elif quantity == Quantity.LOGPDF:
                    formula("density - log(scale)", out=result, density=result, scale=scale)
        return tuple(given.like(result, shape) for result in results)


def quantiles(law: "Stable", p: Any, upper: bool) -> Any:
    """Return the quantiles of lower or `upper` tail probabilities."""
    with device_arrays.opened(p, "p") as given:
        shape = law._shape(given.shape)
        chances = arrays.probabilities_on_device(given.flat(shape), p)
        loc, is_z = law._standard_form()
        x = tiers.quantiles(chances, law.alpha, law.beta, upper, bool(np.any(is_z)), shape=shape)
        _from_standard(x, law, loc, shape)
        if np.any(law.alpha < 1):
            low, high = (_operand(end, shape) for end in law.support())
            formula(_WITHIN_THE_SUPPORT, out=x, x=x, p=chances, first=int(upper), low=low, high=high)
        return given.like(x, shape)


def gradient(law: "Stable", x: Any) -> Any:
    """Return `logpdf_grad`. Where no table serves, differences adapt their steps on the host."""
    with device_arrays.opened(x, "x") as given:
        shape = law._shape(given.shape)
        derivatives = None
        if law._is_one_law:
            loc, _ = law._standard_form()
            standard = formula(
                "((x - loc) - loc_low) / scale", x=given.flat(shape), **_location(loc, shape), scale=law.scale
            )
            derivatives = looked_up(law, standard)
        if derivatives is None:
            derivatives = target().upload(law.logpdf_grad(arrays.floats(x, "x")), name="gradient")
        return given.like(derivatives, (*shape, COLUMNS))


def draw_into(law: "Stable", out: Any, key: np.uint64) -> None:
    """Fill a checked array with variates."""
    with device_arrays.opened(out, "out") as given:
        values = given.flat(given.shape)
        loc, is_z = law._standard_form()
        if law._kernel_scales(loc):
            launches.draw_into(values, given.shape, law.alpha, law.beta, float(loc), law.scale, is_z, key)
        else:
            launches.draw_into(values, given.shape, law.alpha, law.beta, 0.0, 1.0, is_z, key)
            _from_standard(values, law, loc, given.shape)


def _from_standard(x: Buffer, law: "Stable", loc: Any, shape: tuple[int, ...]) -> None:
    formula("loc + (loc_low + scale * x)", out=x, x=x, **_location(loc, shape), scale=_operand(law.scale, shape))


def _location(loc: Any, shape: tuple[int, ...]) -> dict[str, Any]:
    """A location as the sum of two reals: rounded to float32, a large one would take the data's digits with it."""
    high = target().convert(loc).astype(float).reshape(np.shape(loc))
    return {"loc": _operand(high, shape), "loc_low": _operand(loc - high, shape)}


def _operand(parameter: Any, shape: tuple[int, ...]) -> Any:
    """A number as it is, and an array with an entry for each point."""
    return np.broadcast_to(parameter, shape).reshape(-1) if np.ndim(parameter) else parameter
