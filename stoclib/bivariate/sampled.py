"""The baseline of Mark and Ephraim's section 4.1: sample the path, and fit a discrete chain by Baum's algorithm.

A run of n equal samples is the (n - 1)-th power of a block, so the tables of `chain.dwell` serve here too.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import expm, logm

from .. import _limits
from .._arrays import Floats, Ints
from ..fitting.em.loop import fit_em, ranked
from ..fitting.options import Options
from ..fitting.result import Fit
from ..hmm.dwell import Rates
from ..hmm.dwell_fit import problem
from ..hmm.dwell_space import FASTEST_RATE, DwellSpace, Pattern
from ..numerics import markov
from .blocks import joined, split, unpadded
from .chain import BivariateChain
from .observations import dwell_records, dwells


class _Probabilities(DwellSpace):
    """As its parent, but with probabilities per sample in place of rates."""

    def project(self, theta: Floats) -> Floats:
        rates = self.rates(super().project(theta))
        sums = self._exposure(rates)
        theta[rates.initial.size :] /= self.pattern.totals(sums[..., None], sums[:, None, :, None])
        return theta

    def _exposure(self, counts: Rates) -> Floats:
        return counts.hidden.sum(axis=-1) + counts.jumps.sum(axis=(1, 3))  # type: ignore[no-any-return]


def fit_sampled(
    paths: list[Ints],
    durations: list[Any],
    interval: float,
    start: BivariateChain,
    build: Callable[[Rates], Any],
    options: Options,
) -> Fit:
    """Fit samples taken every `interval`. `history` has their log-likelihood, and `loglik` that of the records."""
    samples = sum(float(np.sum(times)) for times in durations) / interval
    if not 1 <= samples <= _limits.SAMPLED_STEPS:
        raise ValueError(
            f"interval={interval:g} gives {samples:.3g} samples; it must give from 1 to {_limits.SAMPLED_STEPS}"
        )
    sizes = start._sizes
    runs = [_runs(path, times, interval) for path, times in zip(paths, durations, strict=True)]
    records, _ = dwell_records([states for states, _ in runs], [lengths - 1 for _, lengths in runs], sizes.size)
    records.events.unit = 1.0

    def model_of(chances: Rates) -> Any:
        matrix = joined(chances, sizes)
        has_a_logarithm = np.diag(matrix).min() > 0.5
        logarithm = logm(matrix).real if has_a_logarithm else matrix - np.eye(len(matrix))
        rates = np.maximum(markov.off_diagonal(logarithm), 0) / interval
        return build(split(rates, chances.initial[unpadded(sizes)], sizes))

    first = split(np.maximum(expm(start.generator * interval), 0), start._rates().initial[unpadded(sizes)], sizes)
    space = _Probabilities(Pattern.of(first), model_of, 1.0, FASTEST_RATE)
    sampled = problem(records, sizes.size, int(sizes.max()), sampled=True)
    fit = ranked(fit_em(sampled, [(space, space.theta(first))], options), searched=False)
    return replace(
        fit,
        loglik=fit.model.loglik(paths, durations),
        n_params=int(sizes.sum() * (sizes.sum() - 1)),
        n_samples=sum(map(len, paths)),
    )


def _runs(path: Ints, durations: Floats, interval: float) -> tuple[Ints, Floats]:
    """The state and the length of each run of equal samples. A short dwell may fall between two samples."""
    ends = np.cumsum(durations, dtype=float) / interval
    samples_so_far = np.append(np.ceil(ends[:-1]), np.floor(ends[-1]) + 1)
    counts = np.diff(samples_so_far, prepend=0)
    return dwells(path[counts > 0], counts[counts > 0])
