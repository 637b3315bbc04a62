"""Fit software reliability models to a log of faults."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Unpack

import numpy as np
from numpy.typing import ArrayLike

from ... import _arrays as arrays
from ... import _limits
from ...fitting import checks
from ...fitting.em.loop import ranked
from ...fitting.options import EMKeywords, Options
from ...fitting.result import Fit, with_candidates
from ...fitting.task import Task
from ...phase_type.distribution import PhaseType
from ...phase_type.fit import Lives
from .classic import Classic
from .classic_distributions import LAWS
from .detection_time import NAMES
from .fault_log import FaultLog
from .inflection import Inflection
from .software import SoftwareReliability

_SEARCHED_MODELS = ("cf1", "hyper-erlang")
_WITH_PHASES = (*_SEARCHED_MODELS, "hyperexponential", "hypoexponential")
_CLASSIC_MODELS = (*LAWS, "hyperexponential", "hypoexponential")
MODELS = (*_SEARCHED_MODELS, *_CLASSIC_MODELS, "auto")

_CLASSIC_TOLERANCE = 1e-10
_TOLERANCE = 2e-6  # with many phases the likelihood creeps up for ever, and the predictions hardly move
_USUAL_PHASES = range(1, 11)
_CLASSIC_PHASES = 2
_STARTS_OF_A_SERIES = 6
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
    """Fit a software reliability model to a fault log, by maximum likelihood.

    Parameters
    ----------
    times : array_like of shape (n,)
        The ends of the test periods; or, without `counts`, the failure times. Testing began at 0.
    counts : array_like of int, of shape (n,), optional
        The faults found in each period.
    end : float, optional
        When observation ended; by default, the last of `times`.
    model : str
        "cf1" or "hyper-erlang"; one of the twelve classic models of :doc:`/software-reliability`; or "auto", which
        ranks those by AIC in `candidates`.
    phases : int or range, optional
        For a phase-type model. In a range, AIC chooses; the default is 1 to 10.
    **em
        The keywords of every EM fitter: `start` (a model, whose zeros stay zero), `max_iter`, `tol`, `n_starts`,
        `accelerate`, `rng`, `progress`, `callback` and `executor`. See :ref:`keywords`.

    Returns
    -------
    Fit
        Its `model` is a `SoftwareReliability`. `n_params` counts every free parameter, the total among them: 2n for a
        CF1 of n phases. `mse` compares the mean value function with the cumulative counts.

    Raises
    ------
    ValueError
        If the times do not ascend, a count is negative, or there is no fault.

    Warns
    -----
    FitWarning
        If the log does not identify the total, or for another of the :ref:`causes <warnings>`.

    Examples
    --------
    >>> import stoclib
    >>> faults = [4, 9, 15, 22, 25, 21, 18, 12, 9, 7, 4, 3, 2, 1, 1]
    >>> fit = stoclib.fit_software_reliability(range(1, 16), faults, model="gamma")
    >>> print(f"{fit.model.residual_faults(15):.1f}")
    1.7
    """
    return task(times, counts, end, model, phases, em).run()


def task(
    times: ArrayLike, counts: ArrayLike | None, end: float | None, model: str, phases: Any, em: EMKeywords
) -> Task:
    """Check the arguments of `fit_software_reliability`."""
    arrays.one_of(model, "model", MODELS)
    options = Options.of(em, SoftwareReliability, tol=_TOLERANCE if model in _SEARCHED_MODELS else _CLASSIC_TOLERANCE)
    log = FaultLog.of(times, counts, end)
    if model not in _WITH_PHASES and phases not in (None, 1):
        raise ValueError(f"phases cannot go with model={model!r}")
    callback = options.callback
    if callback:
        options = replace(options, callback=lambda fit: callback(_finished(fit, log)))
    subject, choose = _task_of_all(log, options) if model == "auto" else _task_of_one(log, model, phases, options)

    def finish(fits: list[Fit]) -> Fit:
        fit = choose(fits)
        messages = checks.convergence(fit) if checks.is_finished(fit, options) else []
        return checks.announced(fit, messages + _identifiability(fit.model, log))

    return Task(subject, finish)


class _Rivals(NamedTuple):
    tasks: list[Task]

    def search(self) -> list[Fit]:
        fits = []
        for rival in self.tasks:
            fits.append(rival.run())
            if fits[-1].stop_reason == checks.INTERRUPTED:
                break
        return fits


def _task_of_all(log: FaultLog, options: Options) -> Task:
    if options.start is not None:
        raise ValueError("start cannot go with model='auto'")
    names = [name for name in _CLASSIC_MODELS if log.times.all() or _takes_zeros(name)]
    rivals = _Rivals([_task_of_one(log, name, None, options) for name in names])
    return Task(rivals, lambda fits: ranked(fits, searched=True, key=lambda fit: fit.aic))


def _task_of_one(log: FaultLog, model: str, phases: Any, options: Options) -> Task:
    """The task of one model, without the warnings."""
    if not (log.times.all() or _takes_zeros(model)):
        raise ValueError(f"times has a failure at 0, which model={model!r} cannot have: fit counts, or another model")
    detection = options.start and options.start.detection
    if detection and getattr(detection, "name", None) != (model if model in NAMES else None):
        raise ValueError(f"start is not of model={model!r}: its detection time is {detection!r}")
    subject: Classic | Inflection | Lives
    choose: Callable[[list[Fit]], Fit] = partial(ranked, searched=False)
    if model == "inflection-s":
        subject = Inflection(log.observations(), log.end, options)
    elif options.start and options.start.inflection:
        raise ValueError(f"start has an inflection, which model={model!r} does not")
    elif model in NAMES:
        subject = Classic(log, model, options)
    else:
        subject = _of_phase_type(log, model, phases, replace(options, start=detection))
        choose = subject.best
    settings = {"model": model, "end": log.end}
    return Task(subject, lambda fits: with_candidates(_finished(choose(fits), log), settings=settings))


def _takes_zeros(model: str) -> bool:
    return LAWS[model].takes_zeros if model in LAWS else model != "hypoexponential"


def _of_phase_type(log: FaultLog, model: str, phases: Any, options: Options) -> Lives:
    """The fit of the detection time alone."""
    data = log.observations()
    if model == "goel-okumoto":
        return Lives(data, 1, "cf1", options)
    if model == "delayed-s":
        return Lives(data, 2, "hyper-erlang", options, orders=None if options.start else [2])
    if phases is None and options.start is None:
        phases = _USUAL_PHASES if model in _SEARCHED_MODELS else _CLASSIC_PHASES
    if model != "hypoexponential":
        return Lives(data, phases, model, options)
    if options.start is None:  # a series that is entered at its head; the zeros of a start stay zero
        size = arrays.count(phases, "phases", 1, _limits.FITTED_PHASES)
        start = PhaseType.cf1(np.eye(size)[0], size / log.end * np.arange(1, size + 1))
        options = replace(options, start=start, n_starts=options.n_starts or _STARTS_OF_A_SERIES)
    return Lives(data, phases, "cf1", options)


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
