"""The components of a fault tree: fixed probabilities, and laws of the time to failure."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ... import _arrays as arrays
from ..._arrays import Floats
from ...numerics.quadrature import refined
from ...phase_type.distribution import PhaseType
from ...runtime import target

_LEVELS = (1e-9, 0.25, 0.5, 0.75, 1 - 1e-9)  # of the quantiles that say where a law lies
_NARROW = 1.5  # the ratio of its quartiles below which a law is a step that quadrature could miss
_LOG_STEP = 2.0  # of the time, between the first edges
_LOG_REACH_DOWN = 36.0  # below the least median
_LARGEST_LOG = 690.0
_TOLERANCE_POWER = 0.6  # of the rounding error, for the gap to the Gauss rule, which far overstates the error
_LEAST_DECAY = 1e-6  # of t S(t) with log t: a tail that falls more slowly than that has no mean


def checked(component: Any, name: Any) -> Any:
    """Return a probability as a float, or a law as it is."""
    what = f"component {name!r}"
    if arrays.is_number(component):
        chance = arrays.floats(component, what, 0)
        arrays.require((chance >= 0) & (chance <= 1), chance, what, "a probability, in [0, 1], or a lifetime law")
        return float(chance)
    if isinstance(component, PhaseType):
        return component
    if not all(hasattr(component, method) for method in ("cdf", "sf", "ppf", "support")):
        raise ValueError(f"{what} must be a probability, a PhaseType or a frozen SciPy distribution, not {component!r}")
    try:
        lowest, _ = component.support()
    except TypeError:
        raise ValueError(
            f"{what} must be a frozen distribution, with its parameters: stats.expon(scale=9), say"
        ) from None
    if np.ndim(lowest) or np.isnan(lowest):
        raise ValueError(f"{what} must be one distribution with valid parameters")
    return component


def is_law(component: Any) -> bool:
    """Return whether a checked component depends on the time."""
    return not isinstance(component, float)


def chances(components: Sequence[Any], times: Floats) -> Floats:
    """Return (component, 2, time): the chance that each still works, and that it has failed. Both keep their digits."""
    distinct = {id(component): component for component in components}
    known = {key: _chances_of_one(component, times) for key, component in distinct.items()}
    table = np.empty((len(components), 2, times.size))
    for row, component in zip(table, components, strict=True):
        row[0], row[1] = known[id(component)]
    return table


def mean_life(survival: Callable[[Floats], Floats], laws: Sequence[Any]) -> float:
    """Return the integral of a system's `survival` over all times. It is taken in log t."""

    def integrand(log_times: Floats) -> Floats:
        times = np.exp(log_times)
        return times * survival(times)

    if survival(np.array([np.inf]))[0] > 0:
        return np.inf
    typical, marks = _landmarks(laws)
    grid = np.arange(np.log(typical.min()) - _LOG_REACH_DOWN, _LARGEST_LOG, _LOG_STEP)
    heights = integrand(grid)
    if not heights.any():
        return 0.0
    last = np.flatnonzero(heights > target().eps ** 2 * heights.max())[-1]
    beyond = 0.0
    if last == grid.size - 1:  # a power tail, of which the rest has a closed form
        decay = np.log(heights[-2] / heights[-1]) / _LOG_STEP
        beyond = heights[-1] / decay if decay > _LEAST_DECAY else np.inf
    grid = grid[: last + 2]
    edges = np.union1d(grid, np.clip(np.log(marks), grid[0], grid[-1]))
    return float(heights[0] + refined(integrand, edges, target().eps ** _TOLERANCE_POWER)[-1] + beyond)


@np.errstate(all="ignore")
def _chances_of_one(component: Any, times: Floats) -> tuple[Any, Any]:
    if not is_law(component):
        return 1 - component, component
    if isinstance(component, PhaseType):
        logs = -component.exits[0] * np.maximum(times, 0.0) if component.phases == 1 else component.logsf(times)
        return np.exp(logs), -np.expm1(logs)
    failed = component.cdf(times)
    working = component.sf(times)
    is_lost = np.isnan(failed + working)  # some of SciPy's formulas overflow far out
    if is_lost.any():
        return np.where(is_lost, times < component.ppf(0.5), working), np.where(
            is_lost, times >= component.ppf(0.5), failed
        )
    return working, failed


def _landmarks(laws: Sequence[Any]) -> tuple[Floats, Floats]:
    """A typical time of each law, and the times at which one of them has a corner or a steep step."""
    typical = []
    marks = []
    for law in {id(law): law for law in laws}.values():
        if isinstance(law, PhaseType):
            typical.append(1 / -law.generator.min())
            continue
        quantiles = law.ppf(_LEVELS)
        _, lower_quartile, median, upper_quartile, highest = quantiles
        typical.append(median if median > 0 else abs(highest) or 1.0)
        marks += [*law.support(), *(quantiles if upper_quartile < _NARROW * lower_quartile else ())]
    return np.array(typical), np.array([mark for mark in marks if 0 < mark < np.inf])
