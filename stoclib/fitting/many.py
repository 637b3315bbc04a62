"""`fit_many`."""

import inspect
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from itertools import repeat
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np

from .. import _arrays as arrays
from ..arrivals import erchmm_fit, map_fit
from ..bivariate import fit as bivariate_fit
from ..many.sharing import search_together
from ..phase_type import fit as phase_type_fit
from ..reliability.growth import fit
from ..runtime import DeviceError, distribute, targets
from ..runtime.device_arrays import is_device_array
from ..stable import fit as stable_fit
from ..stable.batches import fit_series
from . import checks
from .em.loop import completed
from .progress import Progress
from .result import Fit
from .task import Task

Result = TypeVar("Result")
Fitter: TypeAlias = Callable[..., Fit]

# For each fitter, the function that checks its arguments.
_TASKS: dict[Fitter, Callable[..., Task]] = {
    phase_type_fit.fit_phase_type: phase_type_fit.task,
    erchmm_fit.fit_erchmm: erchmm_fit.task,
    map_fit.fit_map: map_fit.map_task,
    map_fit.fit_bmap: map_fit.bmap_task,
    bivariate_fit.fit_bivariate: bivariate_fit.task,
    fit.fit_software_reliability: fit.task,
}
_TAKING_PAIRS = (map_fit.fit_bmap, bivariate_fit.fit_bivariate, fit.fit_software_reliability)
_BATCH = 1024  # data sets that share launches
_SHARED_BATCHES = (8, 128)  # the smallest and the largest, where several devices or workers take turns
_BATCHES_TO_SHARE = 8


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
    """The arguments of one fit."""

    arguments: tuple[Any, ...]
    keywords: dict[str, Any]


def fit_many(
    fitter: Fitter, samples: Any, *arguments: Any, executor: Any = None, progress: bool | None = None, **keywords: Any
) -> list[Any]:
    """Return `fitter(sample, *arguments, **keywords)` for each of `samples`, in shared launches.

    Parameters
    ----------
    fitter : function
        Any of stoclib's fitters.
    samples : list, array, data frame or mapping
        The data sets: its entries, rows, columns or values. Where a fitter takes its data in two arguments, each is
        that pair. One may also be a mapping of keywords, such as `{"data": lives, "entry": ages}`.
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
    named = _named(samples)
    calls = [_call(fitter, sample, arguments, keywords) for _, sample in named]
    with Progress(progress, " fits", len(calls)) as bar:
        results: list[Any] = fit_all(fitter, calls, executor, bar)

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
        checks.warn(f"{len(failures)} of {len(results)} data sets have a FailedFit in the list, such as {failures[0]}")
    checks.warn_of_many(results)
    return results


def fit_all(
    fitter: Fitter, calls: Sequence[Call], executor: Any, progress: Progress, finishes: bool = True
) -> list[Fit | Exception]:
    """Return each call's fit or error, and issue no warning. Unless it `finishes` them, fits may be left unchecked."""
    size = _BATCH
    if executor is not None or len(targets()) > 1:
        size = int(np.clip(len(calls) // _BATCHES_TO_SHARE, *_SHARED_BATCHES))
    batches = [calls[first : first + size] for first in range(0, len(calls), size)]
    fit_batch = partial(_fit_batch, fitter, finishes, Progress(False) if executor else progress)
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


def _named(samples: Any) -> list[tuple[str, Any]]:
    if is_device_array(samples):
        samples = arrays.floats(samples, "samples")
    if isinstance(samples, Mapping) or hasattr(samples, "columns"):  # iterating over those gives their keys
        return [(f"samples[{key!r}]", samples[key]) for key in samples]
    if isinstance(samples, str) or not isinstance(samples, Iterable):
        raise ValueError(f"samples must be a list of data sets, not {samples!r}")
    return [(f"samples[{index}]", sample) for index, sample in enumerate(samples)]


def _call(fitter: Fitter, sample: Any, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> Call:
    if isinstance(sample, Mapping):  # the common arguments follow those that it names
        names = [name for name in inspect.signature(fitter).parameters if name not in sample]
        return Call((), {**dict(zip(names, arguments, strict=False)), **keywords, **sample})
    is_pair = isinstance(sample, tuple | list) and len(sample) == 2 and hasattr(sample[0], "__len__")
    if fitter in _TAKING_PAIRS and is_pair:
        return Call((*sample, *arguments), keywords)
    return Call((sample, *arguments), keywords)


def _by_name(fitter: Fitter, call: Call) -> dict[str, Any]:
    bound = inspect.signature(fitter).bind(*call.arguments, **call.keywords)
    bound.apply_defaults()
    return dict(bound.arguments)


def _fit_batch(fitter: Fitter, finishes: bool, progress: Progress, calls: Sequence[Call]) -> list[Fit | Exception]:
    results: Iterable[Fit | Exception]
    if fitter is stable_fit.fit_stable:
        results = _fit_stable_laws(calls)
    elif fitter in _TASKS:
        results = _fit_tasks(fitter, calls, finishes)
    else:
        results = (attempted(fitter, *call.arguments, **call.keywords) for call in calls)
    fits = []
    with checks.quietly():
        for result in results:
            fits.append(completed(result) if isinstance(result, Fit) else result)
            progress.update(1, "fitting")
    return fits


def _task(fitter: Fitter, call: Call) -> Task:
    return _TASKS[fitter](**_by_name(fitter, call))


def _fit_tasks(fitter: Fitter, calls: Sequence[Call], finishes: bool) -> Iterator[Fit | Exception]:
    tasks = [attempted(_task, fitter, call) for call in calls]
    subjects = [task.subject for task in tasks if isinstance(task, Task)]
    found = attempted(search_together, subjects)
    shared = repeat(None) if isinstance(found, Exception) else iter(found)  # alone, the one at fault will show
    for task in tasks:
        if isinstance(task, Exception):
            yield task
        elif fits := next(shared):
            yield attempted(task.finish, fits) if finishes else fits[0]
        else:
            yield attempted(task.run)


def _fit_stable_laws(calls: Sequence[Call]) -> list[Fit | Exception]:
    """Their searches have no starts to race, so they go in step as they are."""
    requests = [_by_name(stable_fit.fit_stable, call) for call in calls]
    results: list[Any] = [attempted(stable_fit.checked_series, **request) for request in requests]
    groups: dict[tuple[str, str], list[int]] = {}
    for index, request in enumerate(requests):
        if not isinstance(results[index], Exception):
            groups.setdefault((request["method"], request["parameterization"]), []).append(index)
    for (method, _), indices in groups.items():
        for index, one in zip(indices, _halving(method, [results[index] for index in indices]), strict=True):
            results[index] = one
    return results


def _halving(method: str, series: list[Any]) -> list[Fit | Exception]:
    """Few errors show only in the search, so it is rare that a half must be fitted again."""
    fits = attempted(fit_series, series, method)
    if not isinstance(fits, Exception):
        return list(fits)
    middle = len(series) // 2
    return _halving(method, series[:middle]) + _halving(method, series[middle:]) if middle else [fits]
