"""The uncertainty of the top event: draw the components' probabilities, and evaluate the diagram for each draw."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ... import _arrays as arrays
from ..._arrays import Floats
from ...fitting.messages import warn
from ...runtime import target
from . import components as parts
from .draws import DrawnChances
from .evaluation import DiagramEvaluator
from .expressions import Expression, Sampled, TupleParser, evaluated, in_order, is_random, is_scipy_distribution
from .formula import listed
from .tracing import DrawTrace

_NOTABLE_CLIPPING = 0.01  # of the draws; a log-normal probability always has a thin tail above 1


class _GivenDraws(Expression):
    """A probability that the user has drawn, once for each draw."""

    is_random = True
    draws: Floats

    def __init__(self, draws: Floats) -> None:
        vars(self).update(draws=draws, value=float(draws.mean()))


class _Ensemble(Expression):
    """The probability of failure by the mission time, from one of several lifetime distributions, equally likely."""

    is_random = True
    lifetimes: list[Any]

    def __init__(self, lifetimes: list[Any]) -> None:
        vars(self).update(lifetimes=lifetimes)


def uncertain_components(components: Mapping[Any, Any], count: int) -> dict[Any, Any]:
    """Check the argument `components` of `uncertainty`. An object that stands for several names is drawn once."""
    parser = TupleParser()
    samples: dict[int, Any] = {}
    checked = {}
    for name, given in components.items():
        if parts.is_expression(given) or is_scipy_distribution(given):
            checked[name] = parts.checked_expression(given, name, parser)
            continue
        if id(given) not in samples:
            samples[id(given)] = _from_samples(given, name, count)
        checked[name] = samples[id(given)]
    return checked


def top_event(
    evaluator: DiagramEvaluator,
    components: Mapping[Any, Any],
    variables: list[Any],
    times: Floats,
    count: int,
    rng: arrays.Seed,
) -> Floats:
    """Return draws of the top event's probability, as (time, draw). Every time has the same draws of the deviates.

    `variables` names the diagram's levels. Deviates take their random numbers in the order of `components`, so that the
    draws do not depend on how the diagram was built.
    """
    generator = arrays.generator(rng)
    key = arrays.random_key(generator)
    on_host = {leaf: _drawn_on_host(leaf, count, generator) for leaf in in_order(components.values())}
    certain = parts.at_means({name: components[name] for name in variables if not is_random(components[name])})

    found = np.full((times.size, count), np.nan)
    clipped = np.zeros(len(variables), np.int64)
    for row in np.flatnonzero(~np.isnan(times)):
        drawn = _drawn_chances(components, variables, certain, on_host, times[row], count, key)
        found[row] = evaluator.drawn_probability(drawn, count)
        clipped_now, undefined = drawn.tallies()[:, 1:]
        clipped = np.maximum(clipped, clipped_now)
        if undefined.any():
            raise ValueError(
                f"the probability of {variables[undefined.argmax()]!r} is undefined in {undefined.max():,} of "
                f"{count:,} draws, as when a repair rate, a test interval, a scale or a shape is drawn below 0: use "
                "deviates that stay in range, such as a log-normal or a gamma deviate"
            )
    if names := [name for name, draws in zip(variables, clipped, strict=True) if draws > _NOTABLE_CLIPPING * count]:
        warn(
            "clipped-draws",
            f"the probability of {listed(names)} lay outside [0, 1] in up to {clipped.max():,} of {count:,} draws, and "
            "was moved to the nearer end: use a narrower deviate, or a beta deviate",
        )
    return np.asarray(np.minimum(found, 1.0))


def _from_samples(given: Any, name: Any, count: int) -> Any:
    """Return the component for a bootstrap, a list of lifetime distributions, or probabilities."""
    models = getattr(given, "models", given)
    if isinstance(models, Sequence) and any(hasattr(model, "cdf") for model in models):
        lifetimes = parts.at_means({(name, k): parts.checked(model, name) for k, model in enumerate(models)})
        return _Ensemble(list(lifetimes.values()))
    if models is not given or hasattr(given, "cdf"):
        raise ValueError(
            f"components[{name!r}] must be probabilities, a SciPy distribution of the probability, an expression, or a "
            "bootstrap or a list of lifetime distributions"
        )
    draws = parts.checked_probabilities(given, name)
    if draws.shape not in ((), (count,)):
        raise ValueError(f"components[{name!r}] must have one probability for each of {count} draws, not {draws.shape}")
    return _GivenDraws(draws) if draws.ndim else float(draws)


def _drawn_on_host(expression: Expression, count: int, generator: np.random.Generator) -> Any:
    """Return the draws of a deviate that the device cannot draw; for an ensemble, the numbers of its members."""
    if isinstance(expression, _Ensemble):
        return generator.integers(len(expression.lifetimes), size=count)
    if isinstance(expression, _GivenDraws):
        return expression.draws
    if not isinstance(expression, Sampled):
        return None
    if hasattr(expression.distribution, "rvs"):
        return np.asarray(expression.distribution.rvs(size=count, random_state=generator), float)
    return np.asarray(expression.distribution.sample(count, rng=generator), float)


def _drawn_chances(
    components: Mapping[Any, Any],
    variables: list[Any],
    certain: Mapping[Any, Any],
    on_host: Mapping[Expression, Any],
    time: np.float64,
    count: int,
    key: np.uint64,
) -> DrawnChances:
    """Trace the components' probabilities at one time. The `certain` components are computed by the host."""
    trace = DrawTrace()
    rows: list[Floats] = []

    def given(expression: Expression) -> Any:
        draws = on_host[expression]
        if isinstance(expression, _Ensemble):
            draws = parts.chances(dict(enumerate(expression.lifetimes)), np.array([time]))[draws, 1, 0]
        rows.append(draws)
        return trace.given(len(rows) - 1)

    values = evaluated(filter(is_random, components.values()), time, trace, given)
    failed = {name: values[component] for name, component in components.items() if is_random(component)}
    known = dict(zip(certain, parts.chances(certain, np.array([time]))[..., 0], strict=True))
    chances = [known[name] if name in known else (1 - failed[name], failed[name]) for name in variables]
    return DrawnChances(target(), trace, [(0.0, 1.0), *chances], rows, count, key)  # level 0 holds the two terminals
