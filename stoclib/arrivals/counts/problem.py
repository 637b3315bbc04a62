"""The problem of a MAP on counts: its starts, its checks and its replicates."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from ..._arrays import Floats
from ...fitting import checks, summary_statistics
from ...fitting.em.effort import Difficulty
from ...fitting.em.engine import Candidate
from ...fitting.em.problem import EMProblem
from ...fitting.em.space import EStep
from ...fitting.figures import Panel
from ...fitting.messages import Message
from ...fitting.problem import Comparison, FitProblem
from ...fitting.replicates import in_blocks, refit_options
from ...fitting.result import Fit
from ...hmm import gaps
from ...hmm.dwell import Rates
from ...hmm.dwell_problem import e_step_of
from ...hmm.dwell_space import DwellSpace, Pattern
from ...numerics import markov
from ..map_space import allowed_rates, as_map, revived
from . import fourier, plots, power_series, probabilities
from .data import Counts
from .expectation import CountsTrace

_FASTEST = 1000.0  # times the largest count: a faster rate is as good as infinite
_MAX_FITTED_NUMBERS = 4e6  # see `fourier.numbers_needed`: an E-step takes about 20 s, and a fit needs hundreds


@dataclass(frozen=True, eq=False, kw_only=True)
class CountsProblem(EMProblem):
    """Counts, and the structure of a MAP as in `MAPProblem`. The observations are the known counts."""

    data: Counts
    states: int = 1
    is_mmpp: bool = False

    is_independent = False

    @property
    def size(self) -> int:
        return self.data._known_counts.size

    def loglik(self, model: Any) -> float:
        return float(model.loglik(self.data))

    def validate(self) -> None:
        self.data._check_fittable()

    @property
    def difficulty(self) -> Difficulty:
        return Difficulty(first_round=6)

    def candidates(self, structures: Sequence[Any], is_alone: bool = True) -> list[Candidate]:
        data = self.data
        options = self.options
        allowed = allowed_rates(options.start, self.states, self.is_mmpp)
        given = [] if options.start is None else [options.start._rates().scaled(data.width)]
        rng = options.generator(self.states)
        count = options.starts(min(2 * self.states, 12) if self.states > 1 else 1)
        starts = given + [_start(data, allowed, rng, number) for number in range(count)]
        if options.max_iter >= 100:  # a few steps may cost as much as a likelihood may
            _refuse_costly_starts(starts, data)
        given_rates = [max(rates.hidden.max(), rates.jumps.max()) for rates in given]
        fastest = max([_FASTEST * data._known_counts.max(), *given_rates])
        space = DwellSpace(Pattern.of(allowed), as_map, data.width, fastest)
        return [Candidate.of(space, list(map(space.theta, starts)))]

    def e_steps(self, candidates: Sequence[Candidate]) -> tuple[EStep, EStep | None]:
        trace = CountsTrace(self.data, self.states)
        return e_step_of(partial(trace.run, has_e_step=True), self.size, 0.0, trace.dtype), None

    def check(self, fit: Fit) -> list[Message]:
        return _contradiction(fit.model, self.data)

    def tail_probabilities(self, model: Any) -> tuple[Floats, Floats]:
        rates = model._as_markovian()._rates().scaled(self.data.width)
        loglik, after, below, up_to = probabilities.filtered(self.data, rates)
        before = gaps.states_before(loglik, after, [self.data.counts], rates.initial[0])[self.data.known]
        return 1 - (before * below).sum(axis=1), 1 - (before * up_to).sum(axis=1)

    def series(self) -> Floats:
        return np.asarray(self.data._known_counts, float)

    def for_refits(self, fit: Fit) -> FitProblem:
        return replace(self, states=fit.model.initial.size, options=refit_options(revived(fit.model)))

    def simulate(self, model: Any, count: int, size: int, rng: np.random.Generator) -> list[Self]:
        """A replicate has the data's unknown intervals, up to its last known one."""
        known = self.data.known[: np.flatnonzero(self.data.known)[size - 1] + 1]
        process = model._as_markovian()
        rates = process._rates().scaled(self.data.width)
        shares = process._time_shares()
        drawn = (probabilities.simulate(rates, shares, known.size, rng) for _ in range(count))
        return [self._with_counts(np.where(known, counts, np.nan)) for counts in drawn]

    def resample(self, fit: Fit, block: int, rng: np.random.Generator) -> Self:
        """Each known count takes along the unknown intervals that follow it."""
        indices = in_blocks(self.size, block, rng)
        spans = np.diff(np.flatnonzero(self.data.known), append=len(self.data))[indices]
        counts = np.full(spans.sum(), np.nan)
        counts[np.cumsum(spans) - spans] = self.data._known_counts[indices]
        return self._with_counts(counts)

    def panels(self, models: list[Any]) -> list[Panel]:
        return plots.panels(models, self.data)

    def facts(self, fit: Fit) -> dict[str, str]:
        unknown = len(self.data) - self.size
        return {"unknown": f"{unknown} of {len(self.data)} intervals"} if unknown else {}

    def comparisons(self, model: Any) -> list[Comparison]:
        counts = self.data._known_counts
        return [
            Comparison("mean count", counts.mean(), self.data.width / model.mean()),
            Comparison("variance / mean", counts.var() / counts.mean(), model.idc(self.data.width)),
        ]

    def quantities(self, model: Any) -> dict[str, Callable[[Any], Any]]:
        return summary_statistics.OF_A_PROCESS

    def _with_counts(self, counts: Any) -> Self:
        return replace(self, data=Counts(counts, self.data.width))


def _refuse_costly_starts(starts: list[Rates], data: Counts) -> None:
    """Refuse a general MAP whose fit would take hours. Its cost grows with the range of the counts."""
    distinct, _ = data._kinds
    for start in starts:
        hidden = start.hidden[0]
        arriving = start.jumps[0, 0]
        if power_series.is_suitable(distinct, len(hidden)) or not markov.off_diagonal(arriving).any():
            continue
        if fourier.numbers_needed(hidden, arriving, distinct) > _MAX_FITTED_NUMBERS:
            raise fourier.too_large(distinct, is_mmpp=False)


def _start(data: Counts, allowed: Rates, rng: np.random.Generator, number: int) -> Rates:
    """Return a random start, with rates per interval.

    The arrival rates are the means of bands of the sorted counts, or in every second start span the range of the
    counts. The state changes between exp(-4) and 1 times per interval, and half as often again at arrivals, if the
    structure allows that.
    """
    states = allowed.initial.size
    ordered = np.sort(data._known_counts).astype(float)
    levels: Floats = gaps.band_means(ordered, states, rng, even=number == 0)
    if number % 2:
        levels = np.interp(np.linspace(0, 1, states), [0, 0.5, 1], [ordered[0], ordered.mean(), ordered[-1]])
    levels = np.maximum(levels, 0.02 * ordered.mean())  # no state starts silent

    same = np.eye(states)
    switches = np.exp(rng.uniform(-4.0, 0.0)) * rng.dirichlet(np.ones(states), states) * (1 - same)
    arriving = same * levels + 0.5 * switches
    return Rates(np.sign(allowed.initial), switches * (allowed.hidden > 0), arriving * (allowed.jumps > 0))


def _contradiction(model: Any, data: Counts) -> list[Message]:
    """Return a warning if the model misses the mean count, or the index of dispersion by a factor of 2."""
    mean = data.width / model.mean()
    counts = data._known_counts
    seen_mean = float(counts.mean())
    if checks.is_far_from_the_mean(mean, seen_mean, float(counts.std()), counts.size, None):
        text = (
            "the counts are not stationary, or too few to show their slowest changes: the model's long-run mean count "
            f"is {mean:.4g}, but the data's is {seen_mean:.4g}; fit each regime by itself, or a longer trace"
        )
        return [Message("not-stationary", text)]
    dispersion = float(model.idc(data.width))
    seen = float(counts.var()) / seen_mean
    if counts.size >= 100 and not seen / 2 < dispersion < 2 * seen:
        advice = "try more states" if seen > 1 else "no MMPP is more regular than Poisson: try a general MAP"
        text = (
            f"the model contradicts the data: a count's variance over its mean is {dispersion:.3g}, but the data's is "
            f"{seen:.3g}; {advice}"
        )
        return [Message("misfit", text)]
    return []
