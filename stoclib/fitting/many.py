"""`fit_many`."""

import inspect
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .. import _arrays as arrays
from .._model import Model
from ..runtime import DeviceError, distribute, targets
from ..runtime.device_arrays import is_device_array
from . import checks
from .messages import quietly, warn
from .problem import FitProblem
from .progress import Progress
from .result import Fit, completed

Result = TypeVar("Result")

_BATCH = 1024  # data sets that share launches


class FailedFit(ValueError):
    """Stands in the list of `fit_many` for a data set that could not be fitted.

    Its message names that data set, and the cause.

    Examples
    --------
    >>> import stoclib
    >>> import warnings
    >>> with warnings.catch_warnings(action="ignore", category=stoclib.FitWarning):
    ...     fits = stoclib.fit_many(stoclib.fit_phase_type, [[0.5, 1.7], [0.3, -1]], 1)
    >>> [isinstance(fit, stoclib.FailedFit) for fit in fits]
    [False, True]
    """

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(f"a failed fit has no {name!r}: {self}")


class Call(NamedTuple):
    """A fitter, and its arguments for one data set."""

    fitter: Any
    arguments: tuple[Any, ...]
    keywords: dict[str, Any]


def fit_many(
    fitter: Callable[..., Fit],
    samples: Any,
    *arguments: Any,
    executor: Any = None,
    progress: bool | None = None,
    **keywords: Any,
) -> list[Any]:
    """Return `fitter(sample, *arguments, **keywords)` for each of `samples`, in shared launches.

    Parameters
    ----------
    fitter : function
        Any of stoclib's fitters.
    samples : list, array, data frame or mapping
        The data sets: its entries, rows, columns or values. Where a fitter takes its data in two arguments, each is
        that pair. One may also be a mapping of keywords, such as `{"data": lifetimes, "entry": ages}`.
    *arguments
        What follows the data in each call.
    executor : concurrent.futures.Executor, optional
        Takes batches of the fits to its workers.
    progress : bool, optional
        Whether to show a bar. By default one shows on a terminal or in a notebook, after a second.
    **keywords
        The fitter's own.

    Returns
    -------
    list of Fit
        A data set that cannot be fitted has a `FailedFit` in its place.

    Raises
    ------
    ValueError
        The first error, if none can be fitted.

    Warns
    -----
    FitWarning
        To name the data sets that failed, and to say how many fits have warnings of their own.

    Examples
    --------
    >>> import numpy as np
    >>> import stoclib
    >>> samples = np.random.default_rng(0).exponential(2.0, size=(100, 200))
    >>> fits = stoclib.fit_many(stoclib.fit_phase_type, samples, 1)
    >>> print(f"{np.mean([fit.model.mean() for fit in fits]):.1f}")
    2.0
    """
    while isinstance(fitter, partial) and not fitter.args:
        keywords = {**fitter.keywords, **keywords}
        fitter = fitter.func
    if not callable(fitter):
        raise ValueError(f"fitter must be a function such as stoclib.fit_phase_type, not {fitter!r}")
    named = named_samples(samples)
    calls = [_call(fitter, sample, arguments, keywords) for _, sample in named]
    with Progress(progress, " fits", len(calls)) as bar:
        results: list[Any] = fit_all(calls, executor, bar)

    failures = []
    for index, (name, _) in enumerate(named):
        if isinstance(results[index], Exception):
            cause = results[index]
            results[index] = FailedFit(f"{name}: {cause}")
            results[index].__cause__ = cause
            failures.append(results[index])
    if failures and len(failures) == len(results):
        raise failures[0] if isinstance(failures[0].__cause__, ValueError) else failures[0].__cause__
    if failures:
        text = f"{len(failures)} of {len(results)} data sets have a FailedFit in the list, such as {failures[0]}"
        warn("failed-fits", text)
    checks.warn_of_many(results)
    return results


def fit_all(
    jobs: Sequence[Call | FitProblem], executor: Any, progress: Progress, is_checked: bool = True
) -> list[Fit | Exception]:
    """Return each job's fit or its error, and issue no warning. Unless it `is_checked`, a fit gets no warnings."""
    size = _BATCH
    if executor is not None or len(targets()) > 1:  # smaller batches let several devices or workers take turns
        size = int(np.clip(len(jobs) // 8, 8, 128))
    batches = [jobs[first : first + size] for first in range(0, len(jobs), size)]
    fit_batch = partial(_fit_batch, is_checked, Progress(False) if executor else progress)
    results = [result for batch in distribute(fit_batch, batches, executor) for result in batch]
    if executor:
        progress.update(len(results), "fitting")
    return results


def attempted(function: Callable[..., Result], *arguments: Any, **keywords: Any) -> Result | Exception:
    """Return the function's result, or its error. Trouble with the device is no fault of one data set."""
    try:
        return function(*arguments, **keywords)
    except DeviceError:
        raise
    except Exception as error:
        return error


def named_samples(samples: Any) -> list[tuple[str, Any]]:
    """Return each data set, after its name in messages."""
    if is_device_array(samples):
        samples = arrays.floats(samples, "samples")
    if isinstance(samples, Mapping) or hasattr(samples, "columns"):  # iterating over those gives their keys
        return [(f"samples[{key!r}]", samples[key]) for key in samples]
    if isinstance(samples, str) or not isinstance(samples, Iterable):
        raise ValueError(f"samples must be a list of data sets, not {samples!r}")
    return [(f"samples[{index}]", sample) for index, sample in enumerate(samples)]


def _call(fitter: Any, sample: Any, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> Call:
    if isinstance(sample, Mapping):  # the common arguments follow those that it names
        names = [name for name in inspect.signature(fitter).parameters if name not in sample]
        return Call(fitter, (), {**dict(zip(names, arguments, strict=False)), **keywords, **sample})
    is_pair = isinstance(sample, tuple | list) and len(sample) == 2
    takes_two_arrays = getattr(fitter, "data_arguments", 1) == 2
    if is_pair and ((takes_two_arrays and hasattr(sample[0], "__len__")) or isinstance(sample[0], Model)):
        return Call(fitter, (*sample, *arguments), keywords)
    return Call(fitter, (sample, *arguments), keywords)


def _fit_batch(is_checked: bool, progress: Progress, jobs: Sequence[Call | FitProblem]) -> list[Fit | Exception]:
    """Bad data show before or after the shared search. So an error in that is a bug, and is not contained."""
    results = []
    with quietly():
        prepared = [attempted(_prepared, job) for job in jobs]
        shared = _search_together({index: job for index, job in enumerate(prepared) if isinstance(job, FitProblem)})
        for index, job in enumerate(prepared):
            result = job if isinstance(job, Exception) else attempted(_finished, job, shared.get(index), is_checked)
            results.append(completed(result) if isinstance(result, Fit) else result)
            progress.update(1, "fitting")
    return results


def _prepared(job: Call | FitProblem) -> Call | FitProblem:
    """Return the validated problem of a job. The call of a user's own function stays as it is."""
    if isinstance(job, Call):
        # A decorator of the user's copies `make_problem` too, but its function wraps the fitter, and must be called.
        make_problem = getattr(job.fitter, "make_problem", None)
        if make_problem is None or make_problem is not job.fitter.__wrapped__:
            return job
        job = make_problem(*job.arguments, **job.keywords)
    assert isinstance(job, FitProblem)
    job.validate()
    return job


def _search_together(problems: dict[int, FitProblem]) -> dict[int, list[Fit] | None]:
    indices_by_family = defaultdict(list)
    for index, problem in problems.items():
        indices_by_family[type(problem)].append(index)
    found: dict[int, list[Fit] | None] = {}
    for family, indices in indices_by_family.items():
        found.update(zip(indices, family.search_together([problems[index] for index in indices]), strict=True))
    return found


def _finished(job: Call | FitProblem, fits: list[Fit] | None, is_checked: bool) -> Fit:
    if isinstance(job, Call):
        fit: Fit = job.fitter(*job.arguments, **job.keywords)
        return fit
    fits = fits or job.search()
    return job.finish(fits) if is_checked else job.best(fits)
