"""The likelihood of counts under a MAP, and the E-step.

    likelihood = initial P[n_1] P[n_2] ... P[n_T] 1

The host computes a matrix P[n] for each distinct count. The forward-backward pass on the device then treats an interval
as a sojourn of length zero, whose kind of jump is the count. The pass gives the expected number of uses of each matrix
entry. The chain rule turns these into gradients with respect to the rates, and a rate times its gradient is the
expected number of such transitions.

An interval whose count is unknown is one more kind of jump, with the matrix of `unknown.py`.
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
from . import power_series, unknown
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
        self._has_unknown = not data.known.all()
        pairs = np.column_stack([np.zeros(self._frequencies.size, int), np.arange(self._frequencies.size)])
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
        matrices_gradient = np.zeros((len(models), self._frequencies.size, *d0.shape[1:]))
        if accurate:
            chosen = [models[k] for k in accurate], table.matrices[accurate], [routes[k] for k in accurate]
            logliks[accurate], starts[accurate], matrices_gradient[accurate] = self._forward_backward(*chosen)

        expected: list[Rates | None] = [None] * len(models)
        if has_e_step:
            known_gradient, unknown_gradient = np.split(matrices_gradient, [self._distinct.size], axis=1)
            expected = list(map(_expected, models, starts, *table.gradients(known_gradient), unknown_gradient))
        return [
            CountsOutcome(logliks[k], 0.0, expected[k])
            if k in accurate
            else self._by_inversion(models[k], routes[k], has_e_step)
            for k in range(len(models))
        ]

    def filtered(self, model: Rates, matrices: Floats) -> tuple[float, Any]:
        """Return the log-likelihood up to a constant, and the recorded vectors, given each distinct count's matrix."""
        (matrices,) = self._with_the_unknown([model], matrices[None])
        jumps = matrices / matrices.max(axis=(1, 2), keepdims=True)
        (outcome,) = self._trace.run([Rates(model.initial, np.zeros(model.hidden.shape), jumps[None])], [Route()])
        return outcome.loglik, outcome.record

    def _by_inversion(self, model: Rates, route: Route, has_e_step: bool) -> CountsOutcome:
        table = Inversion(model.hidden[0], model.jumps[0, 0], self._distinct)
        (loglik,), (starts,), (matrices_gradient,) = self._forward_backward([model], table.matrices[None], [route])
        known_gradient, unknown_gradient = np.split(matrices_gradient, [self._distinct.size])
        expected = _expected(model, starts, *table.gradients(known_gradient), unknown_gradient) if has_e_step else None
        error = float((known_gradient * table.noise).sum())
        return CountsOutcome(loglik + self._frequencies[: self._distinct.size] @ table.logs, error, expected)

    def _with_the_unknown(self, models: Sequence[Rates], matrices: Floats) -> Floats:
        """Append the matrix of an unknown count, if there is one, to `matrices`: (model, count, state, state)."""
        if not self._has_unknown:
            return matrices
        return np.concatenate([matrices, [[unknown.matrix(model)] for model in models]], axis=1)

    def _forward_backward(
        self, models: Sequence[Rates], matrices: Floats, routes: Sequence[Route]
    ) -> tuple[Floats, Floats, Floats]:
        """Return the log-likelihoods, the first state's posteriors, and the gradients with respect to `matrices`.

        The gradients end with that for the matrix of an unknown count, if there is one.
        """
        matrices = self._with_the_unknown(models, matrices)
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
    if not data.known.any():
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


def _expected(
    model: Rates, starts: Floats, d0_gradient: Floats, d1_gradient: Floats, unknown_gradient: Floats
) -> Rates:
    """Return the expected counts. The gradient for a diagonal entry of D0 is the time spent in that state.

    The gradients for D0 and D1 come from the known intervals. `unknown_gradient` is that for the matrix of the others,
    as (1, state, state), or is empty.
    """
    if unknown_gradient.size:
        generator_gradient = unknown.gradient(model, unknown_gradient[0])
        d0_gradient = d0_gradient + generator_gradient
        d1_gradient = d1_gradient + generator_gradient
    hidden = (model.hidden[0] + np.eye(len(d0_gradient))) * d0_gradient
    return Rates(starts, np.maximum(hidden, 0.0)[None], np.maximum(model.jumps * d1_gradient, 0.0))
