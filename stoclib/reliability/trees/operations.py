"""The operations of the Open-PSA format's stochastic layer: their arguments, values and random draws."""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from . import built_ins
from .tracing import DrawTrace, RandomRow


class Domain(NamedTuple):
    """The values that an argument may have, in words and as a test."""

    words: str
    holds: Callable[[float], bool]


_ANY = Domain("of any size", lambda x: True)
_FINITE = Domain("that is finite", math.isfinite)
_NON_NEGATIVE = Domain("0 or more", lambda x: 0 <= x < math.inf)
_POSITIVE = Domain("above 0", lambda x: 0 < x < math.inf)
_PROBABILITY = Domain("from 0 to 1", lambda x: 0 <= x <= 1)

# The domain of each argument, by its name.
_DOMAINS = {
    **dict.fromkeys(("x", "y", "condition"), _ANY),
    **dict.fromkeys(("lower bound", "upper bound", "location", "availability in a test"), _FINITE),
    **dict.fromkeys(("rate", "rate in a test", "repair rate", "standard deviation", "weight"), _NON_NEGATIVE),
    **dict.fromkeys(("time", "shift", "first test", "test duration"), _NON_NEGATIVE),
    **dict.fromkeys(("scale", "shape", "second shape", "mean", "test interval"), _POSITIVE),
    **dict.fromkeys(("failure on demand", "failure by a test", "test coverage", "bad restart"), _PROBABILITY),
    "error factor": Domain("1 or more", lambda x: 1 <= x < math.inf),
    "confidence level": Domain("between 0.5 and 1", lambda x: 0.5 < x < 1),
}

# A formula may give a probability for a negative value of these, but a meaningless one. (A negative failure rate gives
# one below 0, which is clipped and counted.)
NEVER_NEGATIVE = ("repair rate", "rate in a test", "test interval", "test duration", "scale", "shape", "weight")


class Operation(NamedTuple):
    """The names of an operation's arguments, and its `value`. For a deviate that is the mean, and `draw` draws it."""

    arguments: Sequence[str]
    value: Callable[..., Any]
    draw: Callable[..., Any] | None = None


def _folded(function: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    return lambda *values: reduce(function, values)


def _as_number(comparison: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    """Return a comparison that gives 0 or 1, and that keeps a NaN, as the kernel does."""
    return lambda x, y: np.where((x == x) * (y == y), 1.0 * comparison(x, y), np.nan)


_differs = _as_number(np.not_equal)
_equals = _as_number(np.equal)


def _switch(*values: Any) -> Any:
    """Return the value after the first true condition, or else the last value."""
    chosen = values[-1]
    for condition, value in reversed(list(zip(values[:-1:2], values[1::2], strict=True))):
        chosen = np.where(condition == condition, np.where(condition, value, chosen), np.nan)
    return chosen


def _draw_lognormal(trace: DrawTrace, mean: Any, error_factor: Any, level: Any) -> Any:
    """The error factor is the quantile at `level`, divided by the median."""
    if isinstance(level, RandomRow):
        raise ValueError("the confidence level of a lognormal-deviate cannot itself be a deviate")
    sigma = np.log(error_factor) / ndtri(level)
    return mean * np.exp(sigma * trace.normal() - sigma * sigma / 2)


def _draw_beta(trace: DrawTrace, shape: Any, second_shape: Any) -> Any:
    """If X and Y are gamma variables with these shapes, X / (X + Y) is a beta variable."""
    return 1 / (1 + np.exp(trace.log_gamma(second_shape) - trace.log_gamma(shape)))


def _mean_of_histogram(*values: Any) -> Any:
    """The values are the lowest bound, and then each bin's upper bound and weight."""
    bounds, weights = (values[0], *values[1::2]), values[2::2]
    middles = [(lower + upper) / 2 for lower, upper in itertools.pairwise(bounds)]
    return sum(weight * middle for weight, middle in zip(weights, middles, strict=True)) / sum(weights)


def _draw_histogram(trace: DrawTrace, *values: Any) -> Any:
    """Invert the distribution function, which is linear in each bin."""
    bounds, weights = (values[0], *values[1::2]), values[2::2]
    level = trace.uniform() * sum(weights)
    drawn = bounds[0]
    below = 0.0
    for weight, (lower, upper) in zip(weights, itertools.pairwise(bounds), strict=True):
        is_reached = (level > below) * (weight > 0)
        drawn = np.where(is_reached, lower + (upper - lower) * (level - below) / weight, drawn)
        below = below + weight
    return drawn


def _mean_of_discrete(*values: Any) -> Any:
    """The values are pairs of a weight and an outcome."""
    return sum(weight * outcome for weight, outcome in zip(values[::2], values[1::2], strict=True)) / sum(values[::2])


def _draw_discrete(trace: DrawTrace, *values: Any) -> Any:
    level = trace.uniform() * sum(values[::2])
    drawn = values[1]
    for below, outcome in zip(itertools.accumulate(values[:-2:2]), values[3::2], strict=True):
        drawn = np.where(level > below, outcome, drawn)
    return drawn


_OF_ONE = {
    **{
        name: getattr(np, name) for name in ("abs", "acos", "asin", "atan", "cos", "sin", "tan", "cosh", "sinh", "tanh")
    },
    **{name: getattr(np, name) for name in ("exp", "log", "log10", "sqrt", "ceil", "floor")},
    "neg": np.negative,
    "not": lambda x: _equals(x, 0.0),
}
_OF_TWO: dict[str, Callable[..., Any]] = {
    "mod": np.fmod,
    "pow": np.power,
    "eq": _equals,
    "df": _differs,
    "lt": _as_number(np.less),
    "gt": _as_number(np.greater),
    "leq": _as_number(np.less_equal),
    "geq": _as_number(np.greater_equal),
}
_OF_MANY = {
    "add": _folded(np.add),
    "sub": _folded(np.subtract),
    "mul": _folded(np.multiply),
    "div": _folded(np.divide),
    "min": _folded(np.minimum),
    "max": _folded(np.maximum),
    "mean": lambda *values: sum(values) / len(values),
    "and": lambda *values: reduce(np.minimum, [_differs(value, 0.0) for value in values]),
    "or": lambda *values: reduce(np.maximum, [_differs(value, 0.0) for value in values]),
}
_GLM = Operation(("failure on demand", "rate", "repair rate", "time"), built_ins.repairable)
_SCHEDULE = ("test interval", "first test")
_FLAWS = ("failure by a test", "test duration", "availability in a test", "test coverage", "bad restart")

# An operator may have several forms, which differ in their number of arguments.
BUILT_INS = {
    "exponential": [Operation(("rate", "time"), built_ins.exponential), _GLM],
    "GLM": [_GLM],
    "Weibull": [Operation(("scale", "shape", "shift", "time"), built_ins.weibull)],
    "periodic-test": [
        Operation(("rate", *_SCHEDULE, "time"), built_ins.renewed_by_tests),
        Operation(("rate", "repair rate", *_SCHEDULE, "time"), built_ins.repaired_after_tests),
        Operation(
            ("rate", "rate in a test", "repair rate", *_SCHEDULE, *_FLAWS, "time"), built_ins.periodically_tested
        ),
    ],
}
_DEVIATES = {
    "uniform-deviate": [
        Operation(
            ("lower bound", "upper bound"),
            lambda lower, upper: (lower + upper) / 2,
            lambda trace, lower, upper: lower + (upper - lower) * trace.uniform(),
        )
    ],
    "normal-deviate": [
        Operation(
            ("location", "standard deviation"),
            lambda mean, sigma: mean,
            lambda trace, mean, sigma: mean + sigma * trace.normal(),
        )
    ],
    "lognormal-deviate": [
        Operation(("mean", "error factor", "confidence level"), lambda mean, *_: mean, _draw_lognormal),
        Operation(
            ("location", "standard deviation"),
            lambda mu, sigma: np.exp(mu + sigma * sigma / 2),
            lambda trace, mu, sigma: np.exp(mu + sigma * trace.normal()),
        ),
    ],
    "gamma-deviate": [
        Operation(("shape", "scale"), np.multiply, lambda trace, shape, scale: scale * np.exp(trace.log_gamma(shape)))
    ],
    "beta-deviate": [Operation(("shape", "second shape"), lambda a, b: a / (a + b), _draw_beta)],
}
_FORMS = {
    "pi": [Operation((), lambda: np.pi)],
    **{name: [Operation(("x",), function)] for name, function in _OF_ONE.items()},
    **{name: [Operation(("x", "y"), function)] for name, function in _OF_TWO.items()},
    "ite": [Operation(("condition", "x", "y"), _switch)],
    **BUILT_INS,
    **_DEVIATES,
}
OPERATORS = frozenset({*_FORMS, *_OF_MANY, "switch", "histogram", "discrete-deviate"})


def operation(operator: str, count: int) -> Operation:
    """Return the form of one of the `OPERATORS` that takes `count` arguments."""
    if operator in _OF_MANY:
        forms = [Operation(("x",) * max(count, 1), _OF_MANY[operator])]
    elif operator == "switch":
        forms = [Operation(("condition", "x") * (count // 2) + ("y",), _switch)]
    elif operator == "histogram":
        arguments = ("lower bound",) + ("upper bound", "weight") * max(count // 2, 1)
        forms = [Operation(arguments, _mean_of_histogram, _draw_histogram)]
    elif operator == "discrete-deviate":
        forms = [Operation(("weight", "x") * max(count // 2, 1), _mean_of_discrete, _draw_discrete)]
    else:
        forms = _FORMS[operator]
    for form in forms:
        if len(form.arguments) == count:
            return form
    needed = "; or ".join(f"{len(form.arguments)}: {', '.join(form.arguments) or 'none'}" for form in forms)
    raise ValueError(f"has {count} arguments, and needs {needed}")


def check_arguments(form: Operation, values: Sequence[float | None]) -> None:
    """Refuse arguments outside their domains. None stands for an argument that depends on the time."""
    known = [(name, value) for name, value in zip(form.arguments, values, strict=True) if value is not None]
    for name, value in known:
        if not _DOMAINS[name].holds(value):
            raise ValueError(f"needs a number for its {name}, {_DOMAINS[name].words}, not {value:g}")
    for lower, upper in itertools.pairwise(value for name, value in known if name.endswith("bound")):
        if upper < lower:
            raise ValueError(f"needs bounds that increase, but {upper:g} follows {lower:g}")
    weights = [value for name, value in zip(form.arguments, values, strict=True) if name == "weight"]
    if weights and all(weight == 0 for weight in weights):
        raise ValueError("needs a weight above 0")
    by_name = dict(known)
    if by_name.get("test duration", 0) > by_name.get("test interval", math.inf):
        raise ValueError("has a test duration that is longer than its test interval")
