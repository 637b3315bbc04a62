"""The result of every `fit_*` function."""

import math
from collections.abc import Callable, Iterable
from dataclasses import KW_ONLY, dataclass, field, fields, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _arrays as arrays
from .._arrays import Floats, Seed, frozen
from .._model import same
from .messages import FitWarning as FitWarning  # where pickles look for it
from .messages import Message, warn, with_a_code
from .printed_table import FittedValue, table
from .rounding.grid import Grid

INTERRUPTED = "interrupted"
OUT_OF_ITERATIONS = "reached max_iter"


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A fitted model, and how it was reached. Every fitter returns one.

    Attributes
    ----------
    model : object
        The fitted model.
    loglik : float
        Its log-likelihood on all the data. With a `resolution`, the sum of log(probability / resolution).
    history : ndarray of shape (n_iter,)
        The log-likelihood after each iteration of the winning run.
    converged : bool
        Reaching `max_iter` is not convergence.
    stop_reason : str
        Why the run ended.
    n_params, n_samples : int or float
        What `aic` and `bic` count. The initial vector of a hidden chain is not counted; that of a phase-type
        distribution is.
    candidates : list of Fit
        After a search, every structure, best first. One that could not catch up was stopped early.
    stderr : dict or None
        The standard errors of the parameters, by name, for stable laws, lifetime models and multi-state models. One is
        infinite if the data do not identify its parameter.
    covariance : ndarray or None
        The covariance matrix of those parameters, in the order of `stderr`, for lifetime and multi-state models.
    kl : float or None
        The divergence of an approximation.
    mse : float or None
        The mean squared error of a fault log's mean value function.
    warnings : tuple of str
        The message of each `FitWarning`. Each also has a `code`, such as "not-stationary", for programs to test.
    resolution : float
        The step of the grid that the values were taken to lie on; 0.0 for exact ones.
    rounding : str or None
        How they were taken to be rounded.
    calibration : dict or None
        The largest factor by which a traffic model misses each statistic of its trace.
    settings : dict or None
        Those arguments of the fitter that the model does not show, and that a refit needs.
    engine : str
        What made the iterations, and why, in a few words: see :ref:`engines`. Empty in a file that does not say.

    Examples
    --------
    >>> import stoclib
    >>> fit = stoclib.fit_phase_type([0.5, 1.7, 0.8], 1)
    >>> print(f"{fit.model.mean():.2f} {fit.loglik:.2f}", fit.converged, fit.warnings)
    1.00 -3.00 True ()
    """

    model: Any
    loglik: float
    history: Floats
    converged: bool
    stop_reason: str
    n_params: int
    n_samples: float
    candidates: list["Fit"] = field(default_factory=list)
    stderr: dict[str, float] | None = None
    kl: float | None = None
    mse: float | None = None
    _: KW_ONLY
    warnings: tuple[Message, ...] = ()
    resolution: float = 0.0
    rounding: str | None = None
    calibration: dict[str, float] | None = None
    settings: dict[str, Any] | None = None
    covariance: Floats | None = field(default=None, compare=False)
    engine: str = field(default="", compare=False)
    # The `spec` of its problem. A fit of format version 1 or 2 has none.
    _spec: dict[str, Any] | None = field(default=None, compare=False)
    # The arguments that belong to the data, such as weights. Like the data, they are neither saved nor compared.
    _beside_data: dict[str, Any] | None = field(default=None, compare=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "history", frozen(np.asarray(self.history, float)))
        object.__setattr__(self, "warnings", tuple(map(with_a_code, self.warnings)))
        if self.covariance is not None:
            size = len(self.stderr or ())
            object.__setattr__(self, "covariance", frozen(np.asarray(self.covariance, float).reshape(size, size)))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.__post_init__()

    @property
    def n_iter(self) -> int:
        """The iterations of the winning run.

        Examples
        --------
        >>> import stoclib
        >>> fit = stoclib.fit_phase_type([0.5, 1.7, 0.8], 1)
        >>> fit.n_iter == len(fit.history)
        True
        """
        return len(self.history)

    @property
    def aic(self) -> float:
        """Akaike's information criterion. Lower is better.

        Examples
        --------
        >>> import stoclib
        >>> fit = stoclib.fit_phase_type([0.5, 1.7, 0.8], 1)
        >>> round(fit.aic, 2)
        8.0
        """
        return 2 * self.n_params - 2 * self.loglik

    @property
    def bic(self) -> float:
        """Schwarz's Bayesian information criterion. Lower is better.

        Examples
        --------
        >>> import stoclib
        >>> fit = stoclib.fit_phase_type([0.5, 1.7, 0.8], 1)
        >>> round(fit.bic, 2)
        7.1
        """
        return self.n_params * math.log(self.n_samples) - 2 * self.loglik

    def summary(self, level: float = 0.95) -> str:
        """Return a table of the estimates, with their standard errors and confidence intervals.

        The intervals are Wald's. For a family without standard errors it shows the model; use `bootstrap` there.

        Parameters
        ----------
        level : float
            The confidence level.

        Returns
        -------
        str
            Lines to print. They end with any warnings.

        Examples
        --------
        >>> import stoclib
        >>> fit = stoclib.fit_phase_type([0.5, 1.7, 0.8], 1)
        >>> print(fit.summary().splitlines()[1])
        log-likelihood -3.000, AIC 8.000, observations 3, parameters 1
        """
        level = arrays.level(level)
        stderr = self.stderr or {}
        if hasattr(self.model, "_estimates"):
            estimates = self.model._estimates()
        else:
            estimates = [FittedValue(name, getattr(self.model, name)) for name in stderr]
        heading = (
            f"{getattr(self.model, '_description', None) or repr(self.model)}\n"
            f"log-likelihood {self.loglik:.3f}, AIC {self.aic:.3f}, observations {self.n_samples:.10g}, "
            f"parameters {self.n_params}"
        )
        if estimates and len(self.candidates) > 1:
            heading += f"\nChosen among {len(self.candidates)} candidates. The intervals take that choice as right."
        warnings = "\n".join(f"Warning: {message}" for message in self.warnings)
        return "\n\n".join(filter(None, [heading, table(estimates, stderr, level), warnings]))

    def interval(
        self, statistic: Callable[[Any], ArrayLike], level: float = 0.95, *, n: int = 1000, rng: Seed = 0
    ) -> tuple[Any, Any]:
        """Return a confidence interval for any quantity of a multi-state model, without refitting.

        The parameters are drawn from the normal distribution that `covariance` describes, with rates in logarithms.
        For other families, and for few data, use `bootstrap`.

        Parameters
        ----------
        statistic : function
            Takes a model, and returns a number or an array.
        level : float
            The confidence level.
        n : int
            The number of draws.
        rng : int or numpy.random.Generator
            Seeds the draws.

        Returns
        -------
        low, high : float or ndarray
            In the shape and the unit of the statistic.

        Warns
        -----
        FitWarning
            If a parameter has no standard error, and so is held at its estimate.

        Examples
        --------
        >>> import stoclib
        >>> visits = stoclib.Visits(sorted([*range(50)] * 2), [0, 2] * 50, ["alive", "dead"] * 50, exact=["dead"])
        >>> fit = stoclib.fit_multistate(stoclib.MultiState({("alive", "dead"): 1}), visits)
        >>> print("{:.1f} to {:.1f}".format(*fit.interval(lambda model: model.mean_time_to("dead", "alive"))))
        1.5 to 2.6
        """
        level = arrays.level(level)
        n = arrays.count(n, "n", 2, 1_000_000)
        if not callable(statistic):
            raise ValueError(f"statistic must be a function of a model, not {statistic!r}")
        if self.covariance is None or self.stderr is None or not hasattr(self.model, "_drawn"):
            raise ValueError("this fit cannot draw its parameters: use stoclib.bootstrap(fit, data).interval")
        if unknown := [name for name, error in self.stderr.items() if not math.isfinite(error)]:
            text = f"{', '.join(map(repr, unknown))} cannot be drawn for want of a standard error, so the interval may"
            warn("not-identified", f"{text} be too narrow: use stoclib.bootstrap, or fit a smaller model")
        halves = arrays.generator(rng).normal(size=(-(-n // 2), len(self.stderr)))
        covariance = np.where(np.isfinite(self.covariance), self.covariance, 0.0)
        models = self.model._drawn(list(self.stderr), covariance, np.concatenate([halves, -halves]))
        values = np.array([arrays.floats(statistic(model), "statistic(model)") for model in models])
        if np.isnan(values).any():
            raise ValueError("statistic(model) is NaN for some of the models that were drawn")
        low, high = np.quantile(values, [(1 - level) / 2, (1 + level) / 2], axis=0, method="inverted_cdf")
        return low, high

    def __str__(self) -> str:
        return self.summary() if hasattr(self.model, "_estimates") else repr(self)

    @property
    def _grid(self) -> Grid | None:
        return Grid(self.resolution, self.rounding or "nearest") if self.resolution else None

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Fit):
            return NotImplemented
        return all(same(getattr(self, name), getattr(other, name)) for name in COMPARED_FIELDS)

    def __repr__(self) -> str:
        doubts = f", warnings={self.warnings!r}" if self.warnings else ""
        return (
            f"Fit(model={self.model!r}, loglik={self.loglik:.10g}, n_iter={self.n_iter}, "
            f"converged={self.converged}, stop_reason={self.stop_reason!r}{doubts})"
        )


COMPARED_FIELDS = tuple(entry.name for entry in fields(Fit) if entry.compare)


def with_candidates(fit: Fit, **changes: Any) -> Fit:
    """Return the fit with some fields replaced, in its candidates too."""
    return replace(fit, **changes, candidates=[replace(candidate, **changes) for candidate in fit.candidates])


def ranked(fits: Iterable[Fit], searched: bool, key: Callable[[Fit], Any] = lambda fit: -fit.loglik) -> Fit:
    """Return the fit with the least `key`. If structures were `searched`, it has all the fits as its candidates."""
    ordered = sorted(fits, key=key)
    if not ordered:
        raise ValueError(
            "the data have likelihood zero under the start, or some have a density that underflows: try another"
        )
    best = ordered[0]
    if any(fit.stop_reason == INTERRUPTED for fit in ordered):
        best = replace(best, converged=False, stop_reason=INTERRUPTED)
    return replace(best, candidates=ordered) if searched else best


def with_loglik(fit: Fit, loglik: float) -> Fit:
    """Return the fit with its log-likelihood on exacter data. The history is shifted to end there."""
    return replace(fit, loglik=loglik, history=fit.history + (loglik - fit.loglik))


def completed(fit: Fit) -> Fit:
    """Pass Ctrl-C on, for a fit that is only a step of something larger."""
    if fit.stop_reason == INTERRUPTED:
        raise KeyboardInterrupt
    return fit
