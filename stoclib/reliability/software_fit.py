"""Fit software reliability models to a log of faults."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from .. import _arrays as arrays
from ..fitting import checks
from ..fitting.options import EMKeywords, Options
from ..fitting.result import Fit
from ..phase_type.fit import fit_observations
from .fault_log import FaultLog
from .inflection import fit_inflection
from .software import SoftwareReliability

MODELS = ("cf1", "hyper-erlang", "goel-okumoto", "inflection-s")

_SIMPLE_MODELS = ("goel-okumoto", "inflection-s")
_SIMPLE_TOLERANCE = 1e-10
_TOLERANCE = 2e-6  # with many phases the likelihood creeps up for ever, and the predictions hardly move
_USUAL_PHASES = range(1, 11)
_MOST_FAULTS_PER_FOUND_ONE = 20


def fit_software_reliability(
    times: ArrayLike,
    counts: ArrayLike | None = None,
    *,
    end: float | None = None,
    model: str = "cf1",
    phases: int | Iterable[int] | None = None,
    **em: Unpack[EMKeywords],
) -> Fit:
    """Fit `counts` of faults in the intervals that end at `times`; or, without counts, failure `times`.

    The log runs until `end`, by default the last of `times`. `model` is "cf1", "hyper-erlang", "goel-okumoto"
    or "inflection-s". The first two take `phases`: a number, or a range in which AIC chooses (1 to 10 by
    default). `n_params` counts every free parameter, the total among them: 2n for a CF1 of n phases.
    `mse` compares the mean value function with the cumulative counts.
    """
    arrays.one_of(model, "model", MODELS)
    is_simple = model in _SIMPLE_MODELS
    options = Options.of(em, SoftwareReliability, tol=_SIMPLE_TOLERANCE if is_simple else _TOLERANCE)
    log = FaultLog.of(times, counts, end)
    if is_simple and phases not in (None, 1):
        raise ValueError(f"phases cannot go with model={model!r}")
    callback = options.callback
    if callback:
        options = replace(options, callback=lambda fit: callback(_finished(fit, log)))

    if model == "inflection-s":
        fit = fit_inflection(log.observations(), log.end, options)
    else:
        fit = _fit_detection(log, model, phases, options)
    fit = _finished(fit, log)
    messages = checks.convergence(fit) if checks.is_finished(fit, options) else []
    return checks.announced(fit, messages + _identifiability(fit.model, log))


def _fit_detection(log: FaultLog, model: str, phases: int | Iterable[int] | None, options: Options) -> Fit:
    """Fit the detection time alone."""
    start = options.start
    if start is not None:
        if start.inflection:
            raise ValueError(f"start has an inflection, which model={model!r} does not")
        options = replace(options, start=start.detection)
    if model == "goel-okumoto":
        return fit_observations(log.observations(), 1, "cf1", options)
    if phases is None and start is None:
        phases = _USUAL_PHASES
    return fit_observations(log.observations(), phases, model, options)


def _finished(fit: Fit, log: FaultLog) -> Fit:
    """Give a fitted detection time its total, and every fit its mean squared error."""
    if not isinstance(fit.model, SoftwareReliability):
        total = log.counts.sum() / float(fit.model.cdf(log.end))
        fit = replace(fit, model=SoftwareReliability(total, fit.model), n_params=fit.n_params + 1)
    errors = fit.model.mean_value(log.times) - np.cumsum(log.counts)
    return replace(fit, mse=float(np.mean(errors**2)), candidates=[_finished(other, log) for other in fit.candidates])


def _identifiability(model: SoftwareReliability, log: FaultLog) -> list[str]:
    if not log.slows():
        cause = "the faults show no slowing by the end of the log"
    elif model.total_faults > _MOST_FAULTS_PER_FOUND_ONE * log.counts.sum():
        cause = "this model puts nearly all faults after the end of the log"
    else:
        return []
    advice = "do not rely on total_faults or residual_faults"
    return [f"{cause}, so their total is not identifiable: {advice}"]
