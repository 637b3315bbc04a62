"""The components of a fault tree: fixed probabilities, lifetime distributions and expressions."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from ... import _arrays as arrays
from ..._arrays import Floats
from ...numerics.quadrature import refined
from ...phase_type.distribution import PhaseType
from ...runtime import target
from .expressions import TIME, Expression, Term, TupleParser, evaluated, is_random, value_of
from .formula import listed

_QUANTILE_LEVELS = (1e-9, 0.25, 0.5, 0.75, 1 - 1e-9)  # these quantiles locate a distribution
_NARROW = 1.5  # with a smaller ratio of its quartiles, a distribution is a step that quadrature could miss
_LOG_STEP = 2.0  # the distance between the initial edges, in log time
_LOG_REACH_DOWN = 36.0  # the edges reach this far below the log of the smallest median
_LARGEST_LOG = 690.0  # just below overflow
_MIN_DECAY = 1e-6  # the mean is finite only if log(t S(t)) falls at least this fast in log t
_SCANNED_TIMES = np.geomspace(1e-6, 1e12, 181)  # where the rise of an expression is looked for
_ROUNDING = 1e-9  # an expression may leave [0, 1] by this much


class Unavailability:
    """An expression of the time that is not known to be a lifetime distribution. With repairs, it falls at times."""

    def __init__(self, expression: Expression) -> None:
        self.expression = expression

    def ppf(self, level: float) -> float:
        """Return roughly when the probability first reaches the share `level` of its highest value, to scale a plot."""
        failed = evaluated([self.expression], _SCANNED_TIMES)[self.expression]
        failed = np.clip(np.nan_to_num(failed), 0.0, 1.0)
        return float(_SCANNED_TIMES[np.argmax(failed >= level * failed.max())])


class _RandomVariable:
    """One of SciPy's newer random variables, with the method names of a frozen distribution."""

    def __init__(self, variable: Any) -> None:
        self.support = variable.support
        self._variable = variable
        # A discrete one interpolates between the integers, where a frozen distribution has steps.
        self._is_discrete = any(kind.__name__ == "DiscreteDistribution" for kind in type(variable).__mro__)

    def cdf(self, times: Floats) -> Any:
        """Return the probability of a failure by each time."""
        return self._variable.cdf(np.floor(times) if self._is_discrete else times)

    def sf(self, times: Floats) -> Any:
        """Return the probability of no failure by each time."""
        return self._variable.ccdf(np.floor(times) if self._is_discrete else times)

    def ppf(self, levels: Any) -> Any:
        """Return quantiles."""
        return self._variable.icdf(np.asarray(levels))


def all_checked(components: Mapping[Any, Any]) -> dict[Any, Any]:
    """Check the components of a tree. An expression without a deviate becomes a lifetime distribution, if it is one."""
    parser = TupleParser()
    found = {
        name: checked_expression(given, name, parser) if is_expression(given) else checked(given, name)
        for name, given in components.items()
    }
    certain = at_means({name: x for name, x in found.items() if isinstance(x, Expression) and not x.is_random})
    return found | {name: x for name, x in certain.items() if not isinstance(x, Unavailability)}


def is_expression(given: Any) -> bool:
    """Return whether a component is an expression, or is written as one."""
    return isinstance(given, Expression) or (isinstance(given, tuple) and bool(given) and isinstance(given[0], str))


def checked_expression(given: Any, name: Any, parser: TupleParser) -> Term:
    """Parse and check an expression for a component's probability."""
    try:
        return as_probability(parser.parse(given))
    except ValueError as error:
        raise ValueError(f"component {name!r} {error}") from None
    except RecursionError:
        raise ValueError(f"component {name!r} is nested too deeply") from None


def as_probability(term: Term) -> Term:
    """Return a term, unless it is known not to be a probability."""
    if term is TIME:
        raise ValueError("has the mission time in place of a probability")
    value = value_of(term)
    if value is not None and not -_ROUNDING <= value <= 1 + _ROUNDING:
        raise ValueError(f"must have a probability in [0, 1], not {'a mean of ' * is_random(term)}{value:.10g}")
    return term if isinstance(term, Expression) else min(max(term, 0.0), 1.0)


def checked(component: Any, name: Any) -> Any:
    """Check a component that is not an expression. Return a probability as a float, and anything else unchanged."""
    what = f"component {name!r}"
    if isinstance(component, float) and 0 <= component <= 1:
        return float(component)
    if arrays.is_number(component):
        chance = arrays.floats(component, what, 0)
        wanted = "a probability, in [0, 1], or a lifetime distribution"
        arrays.require((chance >= 0) & (chance <= 1), chance, what, wanted)
        return float(chance)
    if component is None or isinstance(component, PhaseType):
        return component
    if not (_has_methods(component, "cdf", "sf", "ppf", "support") or _is_random_variable(component)):
        if hasattr(component, "models"):
            raise ValueError(f"{what} must be one model: give the fit's model here, and the bootstrap to uncertainty()")
        raise ValueError(
            f"{what} must be a probability, a PhaseType, a SciPy distribution or an expression, not {component!r}"
        )
    try:
        lowest, _ = component.support()
    except TypeError:
        raise ValueError(
            f"{what} must be a frozen distribution, with its parameters: stats.expon(scale=9), say"
        ) from None
    if np.ndim(lowest) or np.isnan(lowest):
        raise ValueError(f"{what} must be one distribution with valid parameters")
    return component


def checked_probabilities(values: Any, name: Any) -> Floats:
    """Check the probabilities that the argument `components` of a method gives for one name."""
    what = f"components[{name!r}]"
    if is_expression(values):
        raise ValueError(f"{what} must be probabilities: give an expression to FaultTree() or to uncertainty()")
    failed = arrays.floats(values, what)
    arrays.require((failed >= 0) & (failed <= 1), failed, what, "probabilities, in [0, 1]")
    return failed


def at_means(components: Mapping[Any, Any]) -> dict[Any, Any]:
    """Return checked components with each deviate at its mean.

    Each becomes a float, a lifetime distribution with `ppf`, or an `Unavailability`. None stays None.
    """
    distinct = {id(component): component for component in components.values()}
    known = {key: _at_mean(component) for key, component in distinct.items()}
    return {name: known[id(component)] for name, component in components.items()}


def depends_on_time(component: Any) -> bool:
    """Return whether the probability of a checked component changes with the time."""
    if isinstance(component, Expression):
        return component.value is None
    return not isinstance(component, float | None)


def chances(components: Mapping[Any, Any], times: Floats) -> Floats:
    """Return the probabilities that each component from `at_means` works and is failed, as (component, 2, time).

    For a lifetime distribution both are computed directly, so either can be tiny without losing accuracy.
    """
    if unknown := [name for name, component in components.items() if component is None]:
        raise ValueError(
            f"no probability is defined for {listed(unknown)}: define each in the model, or give it in components="
        )
    values = evaluated((x.expression for x in components.values() if isinstance(x, Unavailability)), times)
    known: dict[int, tuple[Any, Any]] = {}
    table = np.empty((len(components), 2, times.size))
    for row, (name, component) in zip(table, components.items(), strict=True):
        if isinstance(component, Unavailability):
            row[1] = _checked_over_time(values[component.expression], times, name)
            row[0] = 1 - row[1]
            continue
        if id(component) not in known:
            known[id(component)] = _chances_of_one(component, times)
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


def _has_methods(component: Any, *methods: str) -> bool:
    return all(hasattr(component, method) for method in methods)


def _is_random_variable(component: Any) -> bool:
    return _has_methods(component, "cdf", "ccdf", "icdf", "support")


def _at_mean(component: Any) -> Any:
    if not isinstance(component, Expression):
        return _RandomVariable(component) if _is_random_variable(component) else component
    if component.value is not None:
        return min(max(component.value, 0.0), 1.0)
    *parameters, time = component.arguments
    values = [value_of(parameter) for parameter in parameters]
    speed = _multiple_of_time(time)
    match component.operator, values:
        case "exponential", [float(rate)] if speed > 0:
            return PhaseType([1], [[-rate * speed]]) if rate else 0.0
        case "Weibull", [float(scale), float(shape), float(shift)] if speed > 0:
            from scipy import stats

            return stats.weibull_min(shape, loc=shift / speed, scale=scale / speed)
    return Unavailability(component)


def _multiple_of_time(term: Term) -> float:
    """Return c if a term is written as c times the mission time, and otherwise 0."""
    if not isinstance(term, Expression) or term.operator != "mul":
        return float(term is TIME)
    timed = [factor for factor in term.arguments if value_of(factor) is None]
    constants = [value for value in map(value_of, term.arguments) if value is not None]
    return math.prod(constants) * _multiple_of_time(timed[0]) if len(timed) == 1 else 0.0


def _checked_over_time(values: Any, times: Floats, name: Any) -> Floats:
    failed = np.broadcast_to(values, times.shape)
    is_valid = (failed >= -_ROUNDING) & (failed <= 1 + _ROUNDING)
    if not is_valid.all():
        first = np.argmin(is_valid)
        raise ValueError(
            f"component {name!r} must have a probability in [0, 1], but has {failed[first]:g} at time {times[first]:g}"
        )
    return np.asarray(np.clip(failed, 0.0, 1.0))


@np.errstate(all="ignore")
def _chances_of_one(component: Any, times: Floats) -> tuple[Any, Any]:
    if isinstance(component, float):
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
