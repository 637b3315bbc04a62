"""The components of a fault tree: fixed probabilities, and lifetime distributions."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ... import _arrays as arrays
from ..._arrays import Floats
from ...numerics.quadrature import refined
from ...phase_type.distribution import PhaseType
from ...runtime import target

_QUANTILE_LEVELS = (1e-9, 0.25, 0.5, 0.75, 1 - 1e-9)  # these quantiles locate a distribution
_NARROW = 1.5  # with a smaller ratio of its quartiles, a distribution is a step that quadrature could miss
_LOG_STEP = 2.0  # the distance between the initial edges, in log time
_LOG_REACH_DOWN = 36.0  # the edges reach this far below the log of the smallest median
_LARGEST_LOG = 690.0  # just below overflow
_MIN_DECAY = 1e-6  # the mean is finite only if log(t S(t)) falls at least this fast in log t


def checked(component: Any, name: Any) -> Any:
    """Check a component. Return a probability as a float, and a distribution unchanged."""
    what = f"component {name!r}"
    if arrays.is_number(component):
        chance = arrays.floats(component, what, 0)
        wanted = "a probability, in [0, 1], or a lifetime distribution"
        arrays.require((chance >= 0) & (chance <= 1), chance, what, wanted)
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


def has_lifetime(component: Any) -> bool:
    """Return whether a checked component is a lifetime distribution, and not a fixed probability."""
    return not isinstance(component, float)


def chances(components: Sequence[Any], times: Floats) -> Floats:
    """Return the probabilities that each component works and that it has failed, as (component, 2, time).

    Both are computed directly, so either can be tiny without losing accuracy.
    """
    distinct = {id(component): component for component in components}
    known = {key: _chances_of_one(component, times) for key, component in distinct.items()}
    table = np.empty((len(components), 2, times.size))
    for row, component in zip(table, components, strict=True):
        row[0], row[1] = known[id(component)]
    return table


def mean_lifetime(survival: Callable[[Floats], Floats], dists: Sequence[Any]) -> float:
    """Return the integral of a system's `survival` function over all times, computed in log t."""

    def integrand(log_times: Floats) -> Floats:
        times = np.exp(log_times)
        return times * survival(times)

    if survival(np.array([np.inf]))[0] > 0:
        return np.inf
    typical, breakpoints = _landmarks(dists)
    grid = np.arange(np.log(typical.min()) - _LOG_REACH_DOWN, _LARGEST_LOG, _LOG_STEP)
    heights = integrand(grid)
    if not heights.any():
        return 0.0
    last = np.flatnonzero(heights > target().eps ** 2 * heights.max())[-1]
    beyond = 0.0
    if last == grid.size - 1:  # a power tail, whose remaining integral has a closed form
        decay = np.log(heights[-2] / heights[-1]) / _LOG_STEP
        beyond = heights[-1] / decay if decay > _MIN_DECAY else np.inf
    grid = grid[: last + 2]
    edges = np.union1d(grid, np.clip(np.log(breakpoints), grid[0], grid[-1]))
    tolerance = target().eps ** 0.6  # the difference from the Gauss rule far overstates the error
    return float(heights[0] + refined(integrand, edges, tolerance)[-1] + beyond)


@np.errstate(all="ignore")
def _chances_of_one(component: Any, times: Floats) -> tuple[Any, Any]:
    if not has_lifetime(component):
        return 1 - component, component
    if isinstance(component, PhaseType):
        logs = -component.exits[0] * np.maximum(times, 0.0) if component.phases == 1 else component.logsf(times)
        return np.exp(logs), -np.expm1(logs)
    failed = component.cdf(times)
    working = component.sf(times)
    is_nan = np.isnan(failed + working)  # some of SciPy's formulas overflow far out
    if is_nan.any():
        is_late = times >= component.ppf(0.5)
        return np.where(is_nan, ~is_late, working), np.where(is_nan, is_late, failed)
    return working, failed


def _landmarks(dists: Sequence[Any]) -> tuple[Floats, Floats]:
    """Return a typical time for each distribution, and the times at which any has a kink or a steep step."""
    typical = []
    breakpoints = []
    for dist in {id(dist): dist for dist in dists}.values():
        if isinstance(dist, PhaseType):
            typical.append(1 / -dist.generator.min())
            continue
        quantiles = dist.ppf(_QUANTILE_LEVELS)
        _, lower_quartile, median, upper_quartile, highest = quantiles
        typical.append(median if median > 0 else abs(highest) or 1.0)
        breakpoints += [*dist.support(), *(quantiles if upper_quartile < _NARROW * lower_quartile else ())]
    return np.array(typical), np.array([time for time in breakpoints if 0 < time < np.inf])
