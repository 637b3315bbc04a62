"""The baseline of Mark and Ephraim's section 4.1: sample the path, and fit a discrete chain by Baum's algorithm.

A run of n equal samples contributes the (n - 1)-th power of a block, so the tables of `hmm/dwell.py` apply too.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import expm, logm

from .. import _limits
from .._arrays import Floats, Ints
from ..fitting.em.effort import NO_SELECTION
from ..fitting.em.engine import Candidate
from ..fitting.em.problem import search_by_e_steps
from ..fitting.result import Fit, ranked
from ..hmm.dwell import Rates
from ..hmm.dwell_problem import e_step_of_records
from ..hmm.dwell_space import FASTEST_RATE, DwellSpace, Pattern
from ..numerics import markov
from . import frames
from .blocks import joined, split, unpadded
from .chain import BivariateChain
from .observations import dwell_records, dwells
from .problem import ExactRecordsProblem


class _Probabilities(DwellSpace):
    """A `DwellSpace` whose parameters are transition probabilities per sample, in place of rates."""

    def project(self, theta: Floats) -> Floats:
        rates = self.rates(super().project(theta))
        sums = self._exposure(rates)
        theta[rates.initial.size :] /= self.pattern.totals(sums[..., None], sums[:, None, :, None])
        return theta

    def _exposure(self, counts: Rates) -> Floats:
        return counts.hidden.sum(axis=-1) + counts.jumps.sum(axis=(1, 3))  # type: ignore[no-any-return]


@dataclass(frozen=True, eq=False, kw_only=True)
class SampledProblem(ExactRecordsProblem):
    """Records that are sampled at times `interval` apart, and fitted as a discrete chain.

    The `history` of a fit holds log-likelihoods of the samples, but its `loglik` is the log-likelihood of the records.
    """

    interval: float

    @property
    def settings(self) -> dict[str, Any]:
        return super().settings | {"method": "sampled", "interval": self.interval}

    @property
    def is_filmed(self) -> bool:
        """Whether the records are samples already. A record's last dwell may end between frames."""
        if not self.paths:
            return False
        _, lengths, is_complete = self._all_dwells
        return bool(is_complete.any()) and frames.are_whole(lengths[is_complete], self.interval)

    def validate(self) -> None:
        super().validate()
        samples = self.records.events.mean * self.records.events.size / self.interval
        if not 1 <= samples <= _limits.SAMPLED_STEPS:
            allowed = f"from 1 to {_limits.SAMPLED_STEPS}"
            raise ValueError(f"interval={self.interval:g} gives {samples:.3g} samples; it must give {allowed}")

    def search(self) -> list[Fit]:
        sizes = self.sizes
        runs = [_runs(*record, self.interval) for record in zip(self.paths, self.records.events.times, strict=True)]
        records, _ = dwell_records([states for states, _ in runs], [lengths - 1 for _, lengths in runs], sizes.size)
        records.events.unit = 1.0
        e_step = e_step_of_records(records, sizes.size, int(sizes.max()), sampled=True)

        start = self.options.start or self._best_start()
        transitions = np.maximum(expm(start.generator * self.interval), 0)
        first = split(transitions, start._rates().initial[unpadded(sizes)], sizes)
        space = _Probabilities(Pattern.of(first), self._model_of_probabilities, 1.0, FASTEST_RATE)
        candidate = Candidate(space, [space.theta(first)], n_params=int(sizes.sum() * (sizes.sum() - 1)))
        fit = ranked(search_by_e_steps([candidate], e_step, None, NO_SELECTION, self.options), searched=False)
        engine = "host: Baum's algorithm on samples"
        return [replace(fit, loglik=self.loglik(fit.model), n_samples=self.n_samples, engine=engine)]

    @property
    def _suits_lanes(self) -> bool:
        return False

    def _best_start(self) -> Any:
        """Return the generated start with the highest log-likelihood."""
        without_iterations = replace(self, options=replace(self.options, max_iter=0, callback=None))
        return without_iterations.search_on_the_host(self.structures)[0].model

    def _model_of_probabilities(self, probabilities: Rates) -> BivariateChain:
        """Return the chain with these transition probabilities, to first order if the logarithm may not exist."""
        matrix = joined(probabilities, self.sizes)
        has_a_logarithm = np.diag(matrix).min() > 0.5
        logarithm = logm(matrix).real if has_a_logarithm else matrix - np.eye(len(matrix))
        rates = np.maximum(markov.off_diagonal(logarithm), 0) / self.interval
        return self.model_of(split(rates, probabilities.initial[unpadded(self.sizes)], self.sizes))


def _runs(path: Ints, durations: Floats, interval: float) -> tuple[Ints, Floats]:
    """Return the state and the length of each run of equal samples. A short dwell may fall between two samples."""
    ends = np.round(np.cumsum(durations, dtype=float) / interval, 6)  # a jump at a sample must not fall to either side
    samples_so_far = np.append(np.ceil(ends[:-1]), np.floor(ends[-1]) + 1)
    counts = np.diff(samples_so_far, prepend=0)
    return dwells(path[counts > 0], counts[counts > 0])
