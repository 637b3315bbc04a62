"""Fit a MAP to counts by EM: its starts, and its checks."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import Floats
from ...fitting import checks
from ...fitting.em.loop import fit_em, ranked
from ...fitting.em.space import EStep, Expectation, Point
from ...fitting.options import Options
from ...fitting.race import Race
from ...fitting.result import Fit
from ...fitting.task import Task
from ...hmm import gaps
from ...hmm.dwell import Rates
from ...hmm.dwell_space import DwellSpace, Pattern
from ...hmm.family import negligible_count
from .data import Counts
from .expectation import CountsTrace

_STARTS_PER_STATE = 2
_MOST_STARTS = 12
_FIRST_ROUND = 6  # iterations
_FASTEST = 1000.0  # times the largest count: a faster rate is as good as infinite
_LOG_SWITCHES = (-4.0, 0.0)  # the range of the log of a start's changes of state in an interval
_SLOWEST_START = 0.02  # of the mean count
_ARRIVALS_THAT_SWITCH = 0.5  # of a start's changes of state, where arrivals may bring them
_FAR_DISPERSION = 2.0  # as a ratio
_FEWEST_JUDGED = 100  # intervals


def task(data: Counts, allowed: Rates, build: Callable[[Rates], Any], options: Options) -> Task:
    """Check the counts."""
    data._check_fittable()

    def finish(fits: list[Fit]) -> Fit:
        fit = ranked(fits, searched=False)
        messages = checks.convergence(fit) + _contradiction(fit.model, data) if checks.is_finished(fit, options) else []
        return checks.announced(fit, messages)

    return Task(Intervals(data, allowed, build, options), finish)


class Intervals(NamedTuple):
    """Counts, to be fitted by the rates that are non-zero in `allowed`, from the given start or from made-up ones."""

    data: Counts
    allowed: Rates
    build: Callable[[Rates], Any]
    options: Options

    def search(self) -> list[Fit]:
        """Return the fit in a list, which is empty if the data are impossible."""
        data, allowed, build, options = self
        states = allowed.initial.size
        pattern = Pattern.of(allowed)
        given = [] if options.start is None else [options.start._rates().scaled(data.width)]
        rng = options.generator(states)
        count = options.starts(min(_STARTS_PER_STATE * states, _MOST_STARTS) if states > 1 else 1)
        starts = given + [_start(data, allowed, rng, number) for number in range(count)]
        fastest = max([_FASTEST * data.counts.max(), *(max(rates.hidden.max(), rates.jumps.max()) for rates in given)])

        def point(rates: Rates) -> Point:
            space = DwellSpace(pattern, build, data.width, fastest)
            return space, space.theta(rates)

        return fit_em(_problem(data, states), list(map(point, starts)), options, Race(first_round=_FIRST_ROUND))


def _problem(data: Counts, states: int) -> EStep:
    trace = CountsTrace(data, states)
    negligible = negligible_count(trace.dtype)

    def expect(points: Sequence[Any]) -> list[Expectation]:
        models = [space.rates(theta) for space, theta in points]
        outcomes = trace.run(models, [space.route for space, _ in points], has_e_step=True)
        return [
            space.expectation(outcome.loglik, outcome.expected, negligible)
            for (space, _), outcome in zip(points, outcomes, strict=True)
        ]

    return EStep(expect, len(data), 0.0, float(np.finfo(trace.dtype).eps))


def _start(data: Counts, allowed: Rates, rng: np.random.Generator, number: int) -> Rates:
    """The states' rates are the means of bands of the counts, or in every second start span their whole range."""
    states = allowed.initial.size
    ordered = np.sort(data.counts).astype(float)
    levels: Floats = gaps.band_means(ordered, states, rng, even=number == 0)
    if number % 2:
        levels = np.interp(np.linspace(0, 1, states), [0, 0.5, 1], [ordered[0], ordered.mean(), ordered[-1]])
    levels = np.maximum(levels, _SLOWEST_START * ordered.mean())

    same = np.eye(states)
    switches = np.exp(rng.uniform(*_LOG_SWITCHES)) * rng.dirichlet(np.ones(states), states) * (1 - same)
    arriving = same * levels + _ARRIVALS_THAT_SWITCH * switches
    return Rates(np.sign(allowed.initial), switches * (allowed.hidden > 0), arriving * (allowed.jumps > 0))


def _contradiction(model: Any, data: Counts) -> list[str]:
    mean = data.width / model.mean()
    seen_mean = float(data.counts.mean())
    if checks.is_far_from_the_mean(mean, seen_mean, float(data.counts.std()), len(data), None):
        return [
            "the counts are not stationary, or too few to show their slowest changes: the model's long-run mean count "
            f"is {mean:.4g}, but the data's is {seen_mean:.4g}; fit each regime by itself, or a longer trace"
        ]
    dispersion = float(model.idc(data.width))
    seen = float(data.counts.var()) / seen_mean
    if len(data) >= _FEWEST_JUDGED and not seen / _FAR_DISPERSION < dispersion < seen * _FAR_DISPERSION:
        advice = "try more states" if seen > 1 else "no MMPP is more regular than Poisson: try a general MAP"
        return [
            f"the model contradicts the data: a count's variance over its mean is {dispersion:.3g}, but the data's is "
            f"{seen:.3g}; {advice}"
        ]
    return []
