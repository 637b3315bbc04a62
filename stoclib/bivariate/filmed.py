"""The problem of a filmed record, whose dwells are whole frames: maximum likelihood of the rates, given the frames.

The frames are a discrete chain with the matrix P = exp(Q h), for the generator Q and the interval h. Its E-step gives
the gradient of the log-likelihood with respect to P, and the chain rule gives that with respect to Q. A rate times its
gradient is the expected number of such jumps, seen or not, and a diagonal entry's gradient is the time spent there.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._arrays import Floats, Ints
from ..fitting.em.engine import Candidate
from ..fitting.em.space import EStep
from ..fitting.figures import Panel
from ..fitting.messages import Message
from ..fitting.replicates import cut_like
from ..fitting.result import Fit
from ..hmm import gaps
from ..hmm.dwell import DwellTrace, Rates, Records
from ..hmm.dwell_problem import e_step_of
from ..hmm.passes import Outcome, Route
from ..numerics import markov
from ..numerics.frechet import exponential
from . import checks, frames, plots
from .blocks import joined, split, unpadded
from .chain import BivariateChain
from .filmed_dwells import FilmedDwells
from .observations import dwell_records
from .sampled import SampledProblem

_FASTEST_RATE = 100.0  # per frame; a film tells nothing of a faster one
_FASTEST_SEEN = 3.0  # per frame; a state that is left faster outlasts a frame once in 20 times


@dataclass(frozen=True, eq=False, kw_only=True)
class FilmedProblem(SampledProblem):
    """Records that are samples already, `interval` apart. The likelihood is the probability of the frames."""

    def loglik(self, model: Any) -> float:
        return float(self._pass(model).loglik)

    def is_that_of(self, fit: Fit) -> bool:
        """A saved fit may hold the log-likelihood of the dwells taken as exact."""
        as_exact = SampledProblem(**{field.name: getattr(self, field.name) for field in fields(self)})
        return super().is_that_of(fit) or as_exact.is_that_of(fit)

    def search(self) -> list[Fit]:
        engine = "host: EM on the frames"
        fits = self.search_on_the_host(self.structures)
        return [replace(fit, loglik=self.loglik(fit.model), n_samples=self.n_samples, engine=engine) for fit in fits]

    def e_steps(self, candidates: Sequence[Candidate]) -> tuple[EStep, EStep | None]:
        sizes = self.sizes
        records = self._runs
        trace = DwellTrace(records, sizes.size, int(sizes.max()), True)
        frame = self.interval / self.records.events.unit

        def run(models: list[Rates], routes: list[Route]) -> list[Outcome]:
            exponents = frame * np.array([markov.with_diagonal(joined(model, sizes)) for model in models])
            transitions = np.maximum(exponential(exponents)[0], 0.0)
            chains = [self._as_rates(matrix, model) for matrix, model in zip(transitions, models, strict=True)]
            outcomes = trace.run(chains, routes)
            uses = np.array([joined(outcome.counts, sizes) for outcome in outcomes])
            transitions_gradient = np.divide(uses, transitions, out=np.zeros(uses.shape), where=transitions > 0)
            _, exponents_gradient = exponential(exponents.mT, transitions_gradient)
            factors = markov.off_diagonal(exponents) + frame * np.eye(sizes.sum())
            expected = np.maximum(factors * exponents_gradient, 0.0)
            return [
                outcome._replace(counts=self._as_rates(counts, outcome.counts))
                for outcome, counts in zip(outcomes, expected, strict=True)
            ]

        return e_step_of(run, records.events.size, 0.0, trace.dtype), None

    def check(self, fit: Fit) -> list[Message]:
        states, lengths, is_complete = self._all_dwells
        if mistaken := checks.shortest_frames(states[is_complete], lengths[is_complete], self.interval):
            return mistaken
        generator = fit.model.generator
        fastest = -generator.diagonal().min()
        if fastest * self.interval > _FASTEST_SEEN:
            text = (
                f"the fastest rates are not identified: a state lasts {1 / fastest:.3g} on average, far under a frame; "
                "rely only on the slower ones, or fit fewer states"
            )
            return [Message("not-identified", text)]
        exit_rates = FilmedDwells(fit.model, self.interval).exits / self.interval
        return self._check_longest_dwells() + checks.stationarity(fit.model, *self._all_dwells, exit_rates)

    def panels(self, models: list[Any]) -> list[Panel]:
        states, lengths, is_complete = self._all_dwells
        counts = frames.counted(lengths[is_complete], self.interval)
        return plots.filmed_panels(models, states[is_complete], counts, self.interval)

    @cached_property
    def _runs(self) -> Records:
        """The dwells as the discrete chain takes them: how often each one's first frame is repeated."""
        paths, lengths = self._dwells
        repeats = [frames.counted(record, self.interval) - 1.0 for record in lengths]
        records, _ = dwell_records(paths, repeats, self.sizes.size)
        records.events.unit = 1.0
        return records

    def _pass(self, model: BivariateChain, record: str = "") -> Outcome:
        """Run the discrete chain over the frames, and keep a vector for each dwell if `record` names one."""
        chain = self._as_rates(FilmedDwells(model, self.interval).transitions, model._rates())
        trace = DwellTrace(self._runs, self.sizes.size, int(self.sizes.max()), True, record)
        (outcome,) = trace.run([chain], [Route()])
        return outcome

    def _simulated(self, model: BivariateChain, count: int, rng: np.random.Generator) -> tuple[Ints, Floats]:
        states, counts = FilmedDwells(model, self.interval).simulate(count, rng)
        return states, counts * self.interval

    def _hidden_states(self, model: BivariateChain) -> list[Floats]:
        paths, _ = self._dwells
        outcome = self._pass(model, "forward")
        assert outcome.record is not None
        initial = model._rates().initial[[path[0] for path in paths]]
        return cut_like(paths, gaps.states_before(outcome.loglik, outcome.record, paths, initial))

    def _tail_probabilities_in(self, state: int, model: BivariateChain, before: Floats, lengths: Floats) -> Floats:
        dwells = FilmedDwells(model, self.interval)
        counts = frames.counted(lengths, self.interval)
        weights = before[:, : self.sizes[state]]
        return np.array([(weights * dwells.survival(state, least)).sum(axis=1) for least in (counts - 1, counts)])

    @property
    def _fastest(self) -> float:
        return _FASTEST_RATE * self.records.events.unit / self.interval

    def _as_rates(self, matrix: Floats, with_initial: Any) -> Rates:
        """Return a matrix over the joint states as blocks, with the initial vectors of other `Rates`."""
        return split(matrix, with_initial.initial[unpadded(self.sizes)], self.sizes)
