"""The likelihood of counts under a MAP, and the E-step.

    likelihood = initial P[n_1] P[n_2] ... P[n_T] 1

The host computes a matrix P[n] for each distinct count. The forward-backward pass on the device then treats an interval
as a sojourn of length zero, whose kind of jump is the count. The pass gives the expected number of uses of each matrix
entry. The chain rule turns these into gradients with respect to the rates, and a rate times its gradient is the
expected number of such transitions.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import Floats
from ...fitting.messages import warn
from ...hmm.dwell import DwellTrace, Rates, Records
from ...hmm.dwell_family import LABEL_BASE
from ...hmm.events import Events
from ...hmm.passes import Route
from ...numerics import markov
from . import power_series
from .data import Counts
from .fourier import Inversion

_DOUBTFUL_ERROR = 1e-3  # a larger error bound on a log-likelihood gives a warning


class CountsOutcome(NamedTuple):
    """A log-likelihood, a bound on what rounding has added to it, and the expected counts if they were asked for."""

    loglik: float
    error: float
    counts: Rates | None


class CountsTrace:
    """The counts on the devices, for MAPs with a given number of `states`. Rates are per interval."""

    def __init__(self, data: Counts, states: int, record: str = "") -> None:
        self._distinct, kinds = data._kinds
        self._frequencies = np.bincount(kinds)
        pairs = np.column_stack([np.zeros(self._distinct.size, int), np.arange(self._distinct.size)])
        events = Events([np.zeros(kinds.size)], [LABEL_BASE * kinds])
        self._trace = DwellTrace(Records(events, pairs, kinds.size), 1, states, record=record)
        self._uses_series = power_series.is_suitable(self._distinct, states)
        self.dtype = self._trace.dtype

    def run(self, models: Sequence[Rates], routes: Sequence[Route], has_e_step: bool) -> list[CountsOutcome]:
        """Return each model's log-likelihood, with its expected counts if `has_e_step`."""
        if not self._uses_series:
            return [self._by_inversion(model, route, has_e_step) for model, route in zip(models, routes, strict=True)]
        d1 = np.array([model.jumps[0, 0] for model in models])
        d0 = np.array([markov.with_diagonal(model.hidden[0], model.jumps[0, 0].sum(axis=1)) for model in models])
        table = power_series.PowerSeries(d0, d1, self._distinct)
        accurate = np.flatnonzero(table.is_accurate).tolist()
        logliks = np.zeros(len(models))
        starts = np.zeros((len(models), *models[0].initial.shape))
        matrices_gradient = np.zeros(table.matrices.shape)
        if accurate:
            chosen = [models[k] for k in accurate], table.matrices[accurate], [routes[k] for k in accurate]
            logliks[accurate], starts[accurate], matrices_gradient[accurate] = self._forward_backward(*chosen)

        expected: list[Rates | None] = [None] * len(models)
        if has_e_step:
            expected = list(map(_expected, models, starts, *table.gradients(matrices_gradient)))
        return [
            CountsOutcome(logliks[k], 0.0, expected[k])
            if k in accurate
            else self._by_inversion(models[k], routes[k], has_e_step)
            for k in range(len(models))
        ]

    def filtered(self, model: Rates, matrices: Floats) -> tuple[float, Any]:
        """Return the log-likelihood up to a constant, and the recorded vectors, given each distinct count's matrix."""
        jumps = matrices / matrices.max(axis=(1, 2), keepdims=True)
        (outcome,) = self._trace.run([Rates(model.initial, np.zeros(model.hidden.shape), jumps[None])], [Route()])
        return outcome.loglik, outcome.record

    def _by_inversion(self, model: Rates, route: Route, has_e_step: bool) -> CountsOutcome:
        table = Inversion(model.hidden[0], model.jumps[0, 0], self._distinct)
        (loglik,), (starts,), (matrices_gradient,) = self._forward_backward([model], table.matrices[None], [route])
        expected = _expected(model, starts, *table.gradients(matrices_gradient)) if has_e_step else None
        error = float((matrices_gradient * table.noise).sum())
        return CountsOutcome(loglik + self._frequencies @ table.logs, error, expected)

    def _forward_backward(
        self, models: Sequence[Rates], matrices: Floats, routes: Sequence[Route]
    ) -> tuple[Floats, Floats, Floats]:
        """Return the log-likelihoods, the first state's posteriors, and the gradients with respect to `matrices`."""
        scales = matrices.max(axis=(2, 3), keepdims=True)
        chains = [
            Rates(model.initial, np.zeros(model.hidden.shape), jumps[None])
            for model, jumps in zip(models, matrices / scales, strict=True)
        ]
        outcomes = self._trace.run(chains, routes)
        logliks = np.array([outcome.loglik for outcome in outcomes]) + np.log(scales[..., 0, 0]) @ self._frequencies
        uses = np.array([outcome.counts.jumps[0] for outcome in outcomes])
        matrices_gradient = np.divide(uses, matrices, out=np.zeros(uses.shape), where=matrices > 0)
        return logliks, np.array([outcome.counts.initial for outcome in outcomes]), matrices_gradient


def loglik(data: Counts, model: Rates) -> float:
    """Return the log of the probability of the counts."""
    if not len(data):
        return 0.0
    trace = CountsTrace(data, model.initial.size)
    (outcome,) = trace.run([model.scaled(data.width)], [Route()], has_e_step=False)
    if outcome.error > _DOUBTFUL_ERROR and outcome.loglik > -math.inf:
        warn(
            "inaccurate",
            "the log-likelihood may be too high: some counts are so unlikely in the states that the model can be in "
            "that their probabilities are lost in rounding; let every state reach the others",
        )
    return float(outcome.loglik)


def _expected(model: Rates, starts: Floats, d0_gradient: Floats, d1_gradient: Floats) -> Rates:
    """Return the expected counts. The gradient for a diagonal entry of D0 is the time spent in that state."""
    hidden = (model.hidden[0] + np.eye(len(d0_gradient))) * d0_gradient
    return Rates(starts, np.maximum(hidden, 0.0)[None], np.maximum(model.jumps * d1_gradient, 0.0))
