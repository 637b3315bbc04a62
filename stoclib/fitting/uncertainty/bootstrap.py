"""`bootstrap`: confidence intervals and standard errors for any quantity of a fitted model."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from ... import _arrays as arrays
from ..._arrays import Floats, Seed, scalar_or_array
from ..many import attempted
from ..messages import InfiniteValue, Message, warn
from ..problem import FitProblem
from ..progress import Progress
from ..result import Fit
from . import dependence
from .refits import batches, checked_problem, refitted
from .statistics import Residuals

METHODS = ("auto", "model", "data")

_LARGEST_BIAS = 0.5  # a larger bias comes from a parameter bound, where the correction is not valid
# With fewer observations, a 95% interval of an exponential mean covers well under 95%: see docs/uncertainty.md.
_FEWEST_TO_SIMULATE = 3
_FEWEST_TO_RESAMPLE = 20
_FEWEST_BLOCKS = 5  # only a `block` that the user gives can leave fewer


@dataclass(frozen=True, eq=False, repr=False)
class Bootstrap:
    """The models that were fitted to replicates of some data, as `bootstrap` returns them.

    Attributes
    ----------
    fit : Fit
        The fit to the original data.
    models : list
        The model fitted to each replicate.
    block : int or None
        The length of the blocks, if the data were resampled.
    degrees : float
        The number of independent observations or blocks in the data.
    failures : tuple of str
        The error of each refit that failed.
    warnings : tuple of str
        The message of each `FitWarning`.

    Examples
    --------
    >>> import numpy as np
    >>> import stoclib
    >>> lifetimes = np.random.default_rng(0).exponential(2.0, 400)
    >>> b = stoclib.bootstrap(stoclib.fit_phase_type(lifetimes, 1), lifetimes)
    >>> len(b.models)
    500
    """

    fit: Fit
    models: list[Any]
    block: int | None
    degrees: float
    failures: tuple[str, ...]
    warnings: tuple[Message, ...]
    _has_few_events: bool = False

    @property
    def method(self) -> str:
        """How the replicates were made: "model" if they were simulated, and "data" if they were resampled.

        Examples
        --------
        >>> import numpy as np
        >>> import stoclib
        >>> lifetimes = np.random.default_rng(0).exponential(2.0, 400)
        >>> b = stoclib.bootstrap(stoclib.fit_phase_type(lifetimes, 1), lifetimes)
        >>> b.method
        'model'
        """
        return "data" if self.block else "model"

    @property
    def n_failed(self) -> int:
        """How many refits failed.

        Examples
        --------
        >>> import numpy as np
        >>> import stoclib
        >>> lifetimes = np.random.default_rng(0).exponential(2.0, 400)
        >>> b = stoclib.bootstrap(stoclib.fit_phase_type(lifetimes, 1), lifetimes)
        >>> b.n_failed
        0
        """
        return len(self.failures)

    def interval(self, statistic: Callable[[Any], ArrayLike], level: float = 0.95) -> tuple[Any, Any]:
        """Return a confidence interval for a quantity of the model.

        It is the union of the percentile interval and Efron's bias-corrected interval, because either alone has too
        low a coverage for some models. An unstable `Queue` counts as an infinite value. Censored lifetimes with up to
        20 failures, and logs of up to 20 faults, get an interval that is close to the exact one for so few events.

        Parameters
        ----------
        statistic : function
            Takes a model, and returns a number or an array.
        level : float
            The confidence level: the fraction of such intervals that should contain the true value.

        Returns
        -------
        low, high : float or ndarray
            In the shape and the unit of the statistic.

        Warns
        -----
        FitWarning
            If the statistic fails for some models, or the replicates are too few for the level.

        Examples
        --------
        >>> import numpy as np
        >>> import stoclib
        >>> lifetimes = np.random.default_rng(0).exponential(2.0, 400)
        >>> b = stoclib.bootstrap(stoclib.fit_phase_type(lifetimes, 1), lifetimes)
        >>> print("{:.0f} to {:.0f}".format(*b.interval(lambda model: model.ppf(0.99))))
        9 to 11
        """
        level = arrays.level(level)
        values = np.sort(self._values(statistic), axis=0)
        # With few events, half of the replicates stand for the lower limit and half for the upper one.
        tail = (1 - level) / (4 if self._has_few_events else 2)
        if (len(values) + 1) * tail < 1:
            text = f"{len(values)} replicates are too few for level={level:g}, so the interval is too narrow: raise n"
            warn("too-few-replicates", text)
        if self._has_few_events:
            tails = np.full(values.shape[1:], tail)
            return _percentile(values, tails), _percentile(values, 1 - tails)
        critical = self._critical_value(level)
        shift = 2 * _bias(values, attempted(statistic, self.fit.model))
        low = _percentile(values, special.ndtr(np.minimum(shift, 0) - critical))
        high = _percentile(values, special.ndtr(np.maximum(shift, 0) + critical))
        return low, high

    def stderr(self, statistic: Callable[[Any], ArrayLike]) -> Any:
        """Return the standard error of a quantity of the model.

        Parameters
        ----------
        statistic : function
            Takes a model, and returns a number or an array.

        Returns
        -------
        float or ndarray
            In the shape and the unit of the statistic.

        Examples
        --------
        >>> import numpy as np
        >>> import stoclib
        >>> lifetimes = np.random.default_rng(0).exponential(2.0, 400)
        >>> b = stoclib.bootstrap(stoclib.fit_phase_type(lifetimes, 1), lifetimes)
        >>> print(f"{b.stderr(lambda model: model.mean()):.1f}")
        0.1
        """
        values = self._values(statistic)
        is_finite = np.isfinite(values).all(axis=0)
        return scalar_or_array(np.where(is_finite, np.where(is_finite, values, 0.0).std(axis=0, ddof=1), np.inf))

    def __repr__(self) -> str:
        return f"Bootstrap({self._source})"

    @property
    def _source(self) -> str:
        source = "simulated from the model" if self.method == "model" else "resampled from the data"
        if self.block and self.block > 1:
            source += f" in blocks of {self.block}"
        return f"{len(self.models)} refits of replicates {source}; {self.n_failed} failed"

    def _critical_value(self, level: float) -> float:
        """Return the half-width in standard deviations, widened by Student's t for small samples (Hesterberg)."""
        degrees = max(self.degrees - 1, 1)
        return float(special.stdtrit(degrees, (1 + level) / 2) * np.sqrt(1 + 1 / degrees))

    def _values(self, statistic: Callable[[Any], ArrayLike]) -> Floats:
        """Return the statistic of each model as (replicate, ...), leaving out the models for which it is undefined."""
        if not callable(statistic):
            raise ValueError(f"statistic must be a function of a model, such as lambda m: m.mean(), not {statistic!r}")
        results = [attempted(statistic, model) for model in self.models]
        values = [arrays.floats(result, "statistic(model)") for result in results if not isinstance(result, Exception)]
        errors = [result for result in results if isinstance(result, Exception)]
        if not values:
            raise errors[0]
        if len({value.shape for value in values}) > 1:
            raise ValueError("statistic(model) must have the same shape for every model")
        defined = [value for value in values if not np.isnan(value).any()]
        if len(defined) < 2:
            raise ValueError("statistic(model) is NaN, or fails, for nearly every model")

        unstable = sum(isinstance(error, InfiniteValue) for error in errors)
        if unstable:
            text = f"the queue is unstable under {unstable} of {len(results)} models, whose values count as infinite"
            warn("unstable-queue", text)
        if left_out := len(results) - len(defined) - unstable:
            cause = next((f"fails ({error})" for error in errors if not isinstance(error, InfiniteValue)), "is NaN")
            text = f"the statistic {cause} for {left_out} of {len(results)} models: the rest may understate its range"
            warn("undefined-statistic", text)
        return np.array(defined + [np.full(defined[0].shape, np.inf)] * unstable)


def bootstrap(
    fit: Fit,
    data: Any,
    n: int = 500,
    *,
    rng: Seed = 0,
    method: str = "auto",
    block: int | None = None,
    weights: ArrayLike | None = None,
    entry: ArrayLike | None = None,
    executor: Any = None,
    progress: bool | None = None,
) -> Bootstrap:
    """Refit a model to replicates of its data, to measure the uncertainty of the fit.

    Parameters
    ----------
    fit : Fit
        It may be of any model family.
    data : object
        The data. If the fitter takes two arguments, give the pair: (x, sizes), (states, durations) or (times, counts).
    n : int
        The number of replicates.
    rng : int or numpy.random.Generator
        Seeds the replicates.
    method : {"auto", "model", "data"}
        "model" simulates from the fit. "data" resamples, in blocks if the data are dependent. "auto" simulates, unless
        the data contradict the model or are censored.
    block : int, optional
        The length of those blocks, in observations.
    weights, entry : array_like, optional
        As for `fit_phase_type`. A fit remembers them, unless it was loaded from a file.
    executor : concurrent.futures.Executor, optional
        Runs batches of the refits on its workers.
    progress : bool, optional
        Whether to show a bar. By default one shows on a terminal or in a notebook, after a second.

    Returns
    -------
    Bootstrap
        It has `interval`, `stderr` and the `models`.

    Raises
    ------
    ValueError
        If `data` are not those that were fitted.

    Warns
    -----
    FitWarning
        If refits fail, the sample is too small, or the data are correlated over a longer range than any block covers.

    Examples
    --------
    >>> import numpy as np
    >>> import stoclib
    >>> lifetimes = np.random.default_rng(0).exponential(2.0, 400)
    >>> b = stoclib.bootstrap(stoclib.fit_phase_type(lifetimes, 1), lifetimes)
    >>> print("{:.1f} to {:.1f}".format(*b.interval(lambda model: model.mean())))
    2.0 to 2.5
    """
    if not isinstance(fit, Fit):
        raise ValueError(f"fit must be the Fit that a fitter returned, not {type(fit).__name__}")
    n = arrays.count(n, "n", 2, 1_000_000)
    arrays.one_of(method, "method", METHODS)
    generator = arrays.independent_generator(rng)
    problem = checked_problem(fit, data, weights, entry)
    if not problem.is_that_of(fit):
        raise ValueError(
            f"data are not those of the fit, which has {fit.n_samples:.10g} observations and a log-likelihood of "
            f"{fit.loglik:.10g}: pass the same data, with any weights, entry or end"
        )
    if block is not None:
        if method == "model":
            raise ValueError("block cannot go with method='model'")
        block = arrays.count(block, "block", 1, max(problem.size // 2, 1))
    messages: list[Message] = []
    problem = problem.for_refits(fit)
    if block is None and method != "model":
        block, messages = _choose_block(problem, fit, method == "data", generator)
    has_few_events = problem.has_few_events and block in (None, 1)
    if not has_few_events:  # those intervals are nearly exact
        messages += _small_sample(problem, fit, block)
    if not any(message.code == "small-sample" for message in messages):
        messages += problem.small_sample(fit)

    results: list[Any] = []
    with Progress(progress, " fits", n) as bar:
        for count in batches(n, problem.size):
            replicates: Sequence[FitProblem]
            if block:
                replicates = [problem.resample(fit, block, generator) for _ in range(count)]
            else:
                replicates = problem.simulate_for_intervals(fit.model, count, generator)
            results += refitted(replicates, executor, bar)

    failures = tuple(str(result) for result in results if isinstance(result, Exception))
    if failures:
        ((commonest, _),) = Counter(failures).most_common(1)
        message = f"{len(failures)} of {n} refits failed, so the intervals may be too narrow; most often, {commonest}"
        if n - len(failures) < 2:
            raise ValueError(message)
        messages.append(Message("failed-fits", message))
    for warning in messages:
        warn(warning.code, warning)
    models = [result for result in results if not isinstance(result, Exception)]
    return Bootstrap(fit, models, block, problem.size / (block or 1), failures, tuple(messages), has_few_events)


def _choose_block(
    problem: FitProblem, fit: Fit, must_resample: bool, rng: np.random.Generator
) -> tuple[int | None, list[Message]]:
    """Return the length of the blocks, or None to simulate; and a warning if the blocks are too short."""
    must_resample = must_resample or problem.best_replicates == "data"
    if must_resample and problem.is_independent and not problem.is_ordered:
        return 1, []
    if problem.best_replicates == "model" and not must_resample:
        return None, []
    residuals = Residuals(problem.residuals(fit.model, rng))
    # A model that leaves its first regime for good has good residuals, but would simulate only the last regime.
    has_drifted = any(message.code == "not-stationary" for message in fit.warnings)
    are_dependent = has_drifted or (problem.is_ordered and dependence.are_dependent(residuals))
    if not (must_resample or are_dependent or dependence.is_contradicted(residuals)):
        return None, []
    series = problem.series()
    if not series.size or (problem.is_independent and not are_dependent):
        return 1, []
    wanted = dependence.wanted_length(series)
    longest = max(series.size // dependence.FEWEST_BLOCKS, 1)
    if wanted <= longest or not are_dependent:
        return min(wanted, longest), []
    text = (
        f"the data depend on each other for longer than blocks of {longest} can keep, so the intervals may be too "
        "narrow: the series is short beside its slowest changes, or not stationary"
    )
    return longest, [Message("long-memory", text)]


def _small_sample(problem: FitProblem, fit: Fit, block: int | None) -> list[Message]:
    """Return a warning if there are too few observations, or blocks, for an interval to have its level."""
    may_have_weights = "weights" in problem.arguments_beside_data  # whose sum need not count anything
    size = problem.size if may_have_weights else int(problem.n_samples)  # a log counts its faults, not its periods
    fewest_to_simulate = max(_FEWEST_TO_SIMULATE, fit.n_params + 1)
    fewest = _FEWEST_TO_RESAMPLE if block else fewest_to_simulate
    if size < fewest:
        seen = f"the sample size is {size}, and {'resampling' if block else 'simulating'} needs {fewest} or more"
        can_simulate = size >= fewest_to_simulate
        advice = "collect more data" + ", or use method='model' if the model can be trusted" * can_simulate
    elif block and size < _FEWEST_BLOCKS * block:
        seen = f"the {size} observations make only {size // block} blocks of {block}"
        advice = "collect more data, or use shorter blocks"
    else:
        return []
    return [Message("small-sample", f"{seen}, so the intervals may be too narrow; {advice}")]


def _bias(values: Floats, estimate: Any) -> Floats:
    """Return Efron's bias correction z0: the normal score of the estimate's rank among the replicates."""
    if isinstance(estimate, Exception):
        return np.zeros(values.shape[1:])
    estimate = arrays.floats(estimate, "statistic(model)")
    balance = (values < estimate).mean(axis=0) - (values > estimate).mean(axis=0)
    return np.asarray(np.clip(special.ndtri((1 + balance) / 2), -_LARGEST_BIAS, _LARGEST_BIAS))


def _percentile(ordered: Floats, shares: Floats) -> Any:
    """Return the order statistic of rank (n + 1) * share for each entry, interpolated. Values may be infinite."""
    places = np.clip((len(ordered) + 1) * shares - 1, 0, len(ordered) - 1)
    below, above = np.take_along_axis(ordered, np.array([np.floor(places), np.ceil(places)], int), axis=0)
    outward = np.where(shares < 0.5, below, above)
    with np.errstate(invalid="ignore"):
        return scalar_or_array(np.where(np.isfinite(above - below), below + places % 1 * (above - below), outward))
