"""The problem of a filmed record, whose dwells are whole frames: maximum likelihood of the rates, given the frames.

The frames are a discrete chain with the matrix P = exp(Q h), for the generator Q and the interval h. Its E-step gives
the gradient of the log-likelihood with respect to P, and the chain rule gives that with respect to Q. A rate times its
gradient is the expected number of such jumps, seen or not, and a diagonal entry's gradient is the time spent there.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._arrays import Floats
from ..fitting.em.engine import Candidate
from ..fitting.em.space import EStep
from ..fitting.messages import Message
from ..fitting.result import Fit
from ..hmm.dwell import DwellTrace, Rates
from ..hmm.dwell_problem import e_step_of
from ..hmm.passes import Outcome, Route
from ..numerics import markov
from ..numerics.frechet import exponential
from . import checks
from .blocks import joined, split, unpadded
from .observations import dwell_records
from .sampled import SampledProblem

_FASTEST_RATE = 100.0  # per frame; a film tells nothing of a faster one
_FASTEST_SEEN = 3.0  # per frame; a state that is left faster outlasts a frame once in 20 times


@dataclass(frozen=True, eq=False, kw_only=True)
class FilmedProblem(SampledProblem):
    """Records that are samples already, `interval` apart."""

    def search(self) -> list[Fit]:
        engine = "host: EM on the frames"
        fits = self.search_on_the_host(self.structures)
        return [replace(fit, loglik=self.loglik(fit.model), n_samples=self.n_samples, engine=engine) for fit in fits]

    def e_steps(self, candidates: Sequence[Candidate]) -> tuple[EStep, EStep | None]:
        sizes = self.sizes
        paths, lengths = self._dwells
        # Each dwell is rounded by itself, so that errors in the frames' times do not add up.
        repeats = [np.maximum(np.rint(record.astype(float) / self.interval) - 1, 0) for record in lengths]
        records, _ = dwell_records(paths, repeats, sizes.size)
        records.events.unit = 1.0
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
        generator = fit.model.generator
        fastest = -generator.diagonal().min()
        if fastest * self.interval > _FASTEST_SEEN:
            text = (
                f"the fastest rates are not identified: a state lasts {1 / fastest:.3g} on average, far under a frame; "
                "rely only on the slower ones, or fit fewer states"
            )
            return [Message("not-identified", text)]
        observable = fit.model._observable_states
        transitions, _ = exponential(generator[None] * self.interval)
        exit_rates = (transitions[0] * (observable[:, None] != observable)).sum(axis=1) / self.interval
        return self._check_longest_dwells() + checks.stationarity(fit.model, *self._all_dwells, exit_rates)

    @property
    def best_replicates(self) -> str | None:
        """A simulated record would not be whole frames."""
        return "data"

    @property
    def _fastest(self) -> float:
        return _FASTEST_RATE * self.records.events.unit / self.interval

    def _as_rates(self, matrix: Floats, with_initial: Any) -> Rates:
        """Return a matrix over the joint states as blocks, with the initial vectors of other `Rates`."""
        return split(matrix, with_initial.initial[unpadded(self.sizes)], self.sizes)
