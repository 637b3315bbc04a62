"""The lifetime model, which is also the distribution of a lifetime once its covariates are given."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _arrays as arrays
from .. import _limits
from .._arrays import Seed, Size, scalar_or_array
from .._model import TimeModel
from ..fitting import covariates as coding
from ..fitting.printed_table import FittedValue
from ..phase_type.distribution import PhaseType
from .baselines import Baseline, baseline_of
from .conditional import Conditional
from .data import LifeData, life_data_of
from .transforms import TRANSFORMS, WITHOUT_PHASES, transform_of

_LARGEST_LOG_RATE = 230.0  # rates stay within 1e-100 and 1e100, so that their squares and reciprocals exist
_CLASSIC_NAMES = {"identity": "exponential", "weibull": "Weibull", "pareto": "Lomax", "gompertz": "Gompertz"}
_CLASSIC_NAMES |= {"lognormal": "log-normal", "loglogistic": "log-logistic"}


class LifetimeModel(TimeModel):
    """A phase-type distribution on a transformed clock, whose speed depends on covariates.

    The survival function of a unit with the covariates x is ``baseline.sf(exp(intercept + x @ b) * g(t))``. A model
    without covariates is a distribution. One with covariates gives a distribution for each unit: see `given`.

    Parameters
    ----------
    transform : {"identity", "weibull", "pareto", "gompertz", "lognormal", "loglogistic"}
        The clock g(t): t, t^shape, log(1 + t / shape) or (e^(shape t) - 1) / shape. The last two names are the
        classic distributions, with a median of 1, at the time ``t * exp(intercept + x @ b)``.
    shape : float or None
        None for "identity". For "lognormal" it is the standard deviation of the log of the lifetime.
    baseline : PhaseType or None
        None for "lognormal" and "loglogistic".
    coefficients : dict, optional
        The coefficient b of each covariate. A positive one shortens the lifetime. That of a category is named
        "column=category".
    intercept : float
        A fitted model with a baseline has an intercept of 0, unless its rates would then be beyond 1e-100 or 1e100.
    categories : dict, optional
        The categories of each text covariate. The first is the reference, and has no coefficient.

    Raises
    ------
    ValueError
        If the shape or the baseline does not suit the transform, or a coefficient is not finite.

    Examples
    --------
    >>> import stoclib
    >>> model = stoclib.LifetimeModel("weibull", 2.0, stoclib.PhaseType([1], [[-0.01]]), {"load": 0.5})
    >>> print(f"{model.given({'load': 1}).ppf(0.1):.3f}")
    2.528
    """

    _fields = ("transform", "shape", "baseline", "coefficients", "intercept", "categories")
    transform: str
    shape: float | None
    baseline: PhaseType | None
    coefficients: dict[str, float]
    intercept: float
    categories: dict[str, list[str]]

    def __init__(
        self,
        transform: str,
        shape: float | None = None,
        baseline: PhaseType | None = None,
        coefficients: Mapping[str, float] | None = None,
        *,
        intercept: float = 0.0,
        categories: Mapping[str, Sequence[str]] | None = None,
    ) -> None:
        arrays.one_of(transform, "transform", TRANSFORMS)
        if (shape is None) != (transform == "identity"):
            raise ValueError(f"transform={transform!r} {'needs a' if shape is None else 'has no'} shape")
        if transform in WITHOUT_PHASES and baseline is not None:
            raise ValueError(f"transform={transform!r} has no baseline: its median is exp(-intercept)")
        if transform not in WITHOUT_PHASES and not isinstance(baseline, PhaseType):
            raise ValueError(f"baseline must be a PhaseType, not {type(baseline).__name__}")
        if not isinstance(coefficients, Mapping | None) or not isinstance(categories, Mapping | None):
            raise ValueError("coefficients and categories must be dicts, by the names of the covariates")
        effects = {str(name): _finite(b, f"the coefficient of {name!r}") for name, b in (coefficients or {}).items()}
        known = {str(name): list(map(str, each)) for name, each in (categories or {}).items()}
        if missing := [term for term in coding.term_names(known, known) if term not in effects]:
            raise ValueError(f"coefficients lacks {missing[0]!r}, which is among the categories")
        self._set(
            transform=transform,
            shape=None if shape is None else arrays.positive_number(shape, "shape"),
            baseline=baseline,
            coefficients=effects,
            intercept=_finite(intercept, "intercept"),
            categories=known,
        )

    @property
    def phases(self) -> int:
        """The number of phases of the baseline; 0 for the log-normal and the log-logistic.

        Examples
        --------
        >>> import stoclib
        >>> stoclib.LifetimeModel("weibull", 2.0, stoclib.PhaseType([1], [[-0.01]])).phases
        1
        """
        return self.baseline.phases if self.baseline else 0

    def given(self, covariates: Any = None) -> "LifetimeModel":
        """Return the distribution of the lifetime of a unit with these covariates.

        Parameters
        ----------
        covariates : dict or Series
            One value for each covariate of the model. Other entries are ignored.

        Returns
        -------
        LifetimeModel
            It has no covariates, and so has `sf`, `ppf`, `hazard`, `mean` and the other methods of a distribution.

        Raises
        ------
        ValueError
            If a covariate is missing, or a category is unknown.

        Examples
        --------
        >>> import stoclib
        >>> model = stoclib.LifetimeModel("weibull", 2.0, stoclib.PhaseType([1], [[-0.01]]), {"load": 0.5})
        >>> print(f"{model.given({'load': 1}).hazard(3) / model.given({'load': 0}).hazard(3):.4f}")
        1.6487
        """
        values = coding.one_row(covariates, list(self.coefficients), self.categories)
        intercept = self.intercept + float(values @ list(self.coefficients.values()))
        baseline, intercept = folded(self.baseline, intercept)
        return LifetimeModel(self.transform, self.shape, baseline, intercept=intercept)

    def pdf(self, t: ArrayLike) -> Any:
        """Return the density at `t`.

        Parameters
        ----------
        t : array_like
            The times.

        Returns
        -------
        float or ndarray
            In the shape of `t`.

        Examples
        --------
        >>> import stoclib
        >>> model = stoclib.LifetimeModel("weibull", 2.0, stoclib.PhaseType([1], [[-0.01]]))
        >>> print(f"{model.pdf(10):.4f}")
        0.0736
        """
        return scalar_or_array(np.exp(self._alone.logpdf(arrays.floats(t, "t"))))

    def logpdf(self, t: ArrayLike) -> Any:
        """Return the log-density at `t`.

        Parameters
        ----------
        t : array_like
            The times.

        Returns
        -------
        float or ndarray
            In the shape of `t`.

        Examples
        --------
        >>> import stoclib
        >>> model = stoclib.LifetimeModel("weibull", 2.0, stoclib.PhaseType([1], [[-0.01]]))
        >>> print(f"{model.logpdf(10):.4f}")
        -2.6094
        """
        return scalar_or_array(self._alone.logpdf(arrays.floats(t, "t")))

    def cdf(self, t: ArrayLike) -> Any:
        """Return the probability of failing by `t`.

        Parameters
        ----------
        t : array_like
            The times.

        Returns
        -------
        float or ndarray
            In the shape of `t`.

        Examples
        --------
        >>> import stoclib
        >>> model = stoclib.LifetimeModel("weibull", 2.0, stoclib.PhaseType([1], [[-0.01]]))
        >>> print(f"{model.cdf(10):.4f}")
        0.6321
        """
        return scalar_or_array(np.exp(self._alone.logcdf(arrays.floats(t, "t"))))

    def logcdf(self, t: ArrayLike) -> Any:
        """Return the log of the probability of failing by `t`.

        Parameters
        ----------
        t : array_like
            The times.

        Returns
        -------
        float or ndarray
            In the shape of `t`.

        Examples
        --------
        >>> import stoclib
        >>> model = stoclib.LifetimeModel("weibull", 2.0, stoclib.PhaseType([1], [[-0.01]]))
        >>> print(f"{model.logcdf(10):.4f}")
        -0.4587
        """
        return scalar_or_array(self._alone.logcdf(arrays.floats(t, "t")))

    def sf(self, t: ArrayLike) -> Any:
        """Return the probability of surviving beyond `t`.

        Parameters
        ----------
        t : array_like
            The times.

        Returns
        -------
        float or ndarray
            In the shape of `t`.

        Examples
        --------
        >>> import stoclib
        >>> model = stoclib.LifetimeModel("weibull", 2.0, stoclib.PhaseType([1], [[-0.01]]))
        >>> print(f"{model.sf(10):.4f}")
        0.3679
        """
        return scalar_or_array(self._alone.sf(arrays.floats(t, "t")))

    def logsf(self, t: ArrayLike) -> Any:
        """Return the log of the survival function at `t`: minus the cumulative hazard.

        Parameters
        ----------
        t : array_like
            The times.

        Returns
        -------
        float or ndarray
            In the shape of `t`.

        Examples
        --------
        >>> import stoclib
        >>> model = stoclib.LifetimeModel("weibull", 2.0, stoclib.PhaseType([1], [[-0.01]]))
        >>> print(f"{model.logsf(10):.4f}")
        -1.0000
        """
        return scalar_or_array(self._alone.logsf(arrays.floats(t, "t")))

    def hazard(self, t: ArrayLike) -> Any:
        """Return the failure rate at `t`: the density over the survival function.

        Parameters
        ----------
        t : array_like
            The times.

        Returns
        -------
        float or ndarray
            Failures per unit of time, in the shape of `t`.

        Examples
        --------
        >>> import stoclib
        >>> model = stoclib.LifetimeModel("weibull", 2.0, stoclib.PhaseType([1], [[-0.01]]))
        >>> print(f"{model.hazard(10):.4f}")
        0.2000
        """
        with np.errstate(over="ignore"):
            return scalar_or_array(np.exp(self._alone.log_hazard(arrays.floats(t, "t"))))

    def ppf(self, p: ArrayLike) -> Any:
        """Return the time by which the share `p` has failed. `ppf(0.1)` is the B10 life.

        Parameters
        ----------
        p : array_like
            The probabilities.

        Returns
        -------
        float or ndarray
            In the shape of `p`.

        Examples
        --------
        >>> import stoclib
        >>> model = stoclib.LifetimeModel("weibull", 2.0, stoclib.PhaseType([1], [[-0.01]]))
        >>> print(f"{model.ppf(0.1):.4f}")
        3.2459
        """
        return scalar_or_array(self._alone.ppf(arrays.probabilities(p)))

    def isf(self, p: ArrayLike) -> Any:
        """Return the time that the share `p` outlasts.

        Parameters
        ----------
        p : array_like
            The probabilities.

        Returns
        -------
        float or ndarray
            In the shape of `p`.

        Examples
        --------
        >>> import stoclib
        >>> model = stoclib.LifetimeModel("weibull", 2.0, stoclib.PhaseType([1], [[-0.01]]))
        >>> print(f"{model.isf(0.9):.4f}")
        3.2459
        """
        return scalar_or_array(self._alone.isf(arrays.probabilities(p)))

    def median(self) -> float:
        """Return the median lifetime.

        Returns
        -------
        float
            In the unit of time.

        Examples
        --------
        >>> import stoclib
        >>> model = stoclib.LifetimeModel("weibull", 2.0, stoclib.PhaseType([1], [[-0.01]]))
        >>> print(f"{model.median():.4f}")
        8.3255
        """
        return float(self.ppf(0.5))

    def moment(self, k: ArrayLike) -> Any:
        """Return the k-th raw moment. It is infinite if the tail is too heavy.

        Parameters
        ----------
        k : int or array_like of int
            The order.

        Returns
        -------
        float or ndarray
            In the shape of `k`.

        Examples
        --------
        >>> import stoclib
        >>> model = stoclib.LifetimeModel("weibull", 2.0, stoclib.PhaseType([1], [[-0.01]]))
        >>> print(f"{model.moment(2):.4f}")
        100.0000
        """
        powers = arrays.integers(k, "k", 0, _limits.MOMENT)
        moments = [self._alone.moment(power) for power in powers.ravel().tolist()]
        return scalar_or_array(np.reshape(moments, powers.shape))

    def var(self) -> float:
        """Return the variance. It is infinite if the tail is too heavy.

        Returns
        -------
        float
            In the unit of time, squared.

        Examples
        --------
        >>> import stoclib
        >>> model = stoclib.LifetimeModel("weibull", 2.0, stoclib.PhaseType([1], [[-0.01]]))
        >>> print(f"{model.var():.4f}")
        21.4602
        """
        return super().var() if self.moment(2) < math.inf else math.inf

    def mean_residual_life(self, t: ArrayLike) -> Any:
        """Return the mean of the lifetime that is left to a unit that has survived to `t`.

        Parameters
        ----------
        t : array_like
            The ages.

        Returns
        -------
        float or ndarray
            In the unit of time, and the shape of `t`.

        Examples
        --------
        >>> import stoclib
        >>> model = stoclib.LifetimeModel("weibull", 2.0, stoclib.PhaseType([1], [[-0.01]]))
        >>> print(f"{model.mean_residual_life(10):.4f}")
        3.7894
        """
        ages = arrays.floats(t, "t")
        means = self._alone.mean_residual_life(np.maximum(ages, 0.0).ravel()).reshape(ages.shape)
        return scalar_or_array(np.asarray(means - np.minimum(ages, 0.0)))

    def support(self) -> tuple[float, float]:
        """Return the ends of the support.

        Returns
        -------
        low, high : float
            0 and infinity.

        Examples
        --------
        >>> import stoclib
        >>> model = stoclib.LifetimeModel("weibull", 2.0, stoclib.PhaseType([1], [[-0.01]]))
        >>> model.support()
        (0.0, inf)
        """
        return 0.0, math.inf

    def rvs(self, size: Size = None, rng: Seed = None, *, random_state: Seed = None) -> Any:
        """Draw independent lifetimes.

        Parameters
        ----------
        size : int or tuple of int, optional
            The shape of the result.
        rng, random_state : int or numpy.random.Generator, optional
            The seed, under either name.

        Returns
        -------
        float or ndarray
            In the unit of time.

        Examples
        --------
        >>> import stoclib
        >>> model = stoclib.LifetimeModel("weibull", 2.0, stoclib.PhaseType([1], [[-0.01]]))
        >>> model.rvs(3, rng=0).shape
        (3,)
        """
        generator = arrays.generator(random_state if rng is None else rng)
        return scalar_or_array(self._alone.rvs(arrays.shape_of(size), generator))

    def loglik(self, data: Any) -> float:
        """Return the log-likelihood of data, as `fit_lifetime` defines it.

        Parameters
        ----------
        data : LifeData, array_like or scipy.stats.CensoredData
            It must have the model's covariates.

        Returns
        -------
        float
            The sum over the rows, with their weights.

        Examples
        --------
        >>> import stoclib
        >>> model = stoclib.LifetimeModel("weibull", 2.0, stoclib.PhaseType([1], [[-0.01]]))
        >>> print(f"{model.loglik(stoclib.LifeData([10, 10], [1, 0])):.4f}")
        -3.6094
        """
        data = life_data_of(data)
        units = self._of_rows(data)
        low, high, weights, entry = data._rows
        is_exact = low == high
        is_censored = high == np.inf
        is_interval = ~is_exact & ~is_censored
        is_late = entry > 0
        total = weights[is_exact] @ units.at_rows(is_exact).logpdf(low[is_exact])
        total += weights[is_censored] @ units.at_rows(is_censored).logsf(low[is_censored])
        total += weights[is_interval] @ units.at_rows(is_interval).log_probabilities(
            low[is_interval], high[is_interval]
        )
        total -= weights[is_late] @ units.at_rows(is_late).logsf(entry[is_late])
        return float(total)

    @property
    def _name(self) -> str:
        """The classic distribution's name, or the transform's with the number of phases."""
        if self.phases > 1:
            return f"{self.transform!r} transform of {self.phases} phases"
        return _CLASSIC_NAMES[self.transform]

    @property
    def _description(self) -> str:
        return f"Lifetime model: {self._name}"

    def _estimates(self) -> list[FittedValue]:
        """Only with one phase are the hazards proportional."""
        ratio = ("acceleration", "hazard ratio", "clock speed")[min(self.phases, 2)]
        effects = [FittedValue(name, b, ratio=ratio) for name, b in self.coefficients.items()]
        return effects if self.shape is None else [*effects, FittedValue("shape", self.shape, "log")]

    @cached_property
    def _baseline(self) -> Baseline:
        return baseline_of(self.transform, self.baseline)

    @property
    def _alone(self) -> Conditional:
        """The distribution of a model without covariates."""
        if self.coefficients:
            indicators = coding.term_names(self.categories, self.categories)
            names = [*(name for name in self.coefficients if name not in indicators), *self.categories]
            example = ", ".join(f"{name!r}: ..." for name in names)
            raise ValueError(f"this model has covariates, so choose their values first: model.given({{{example}}})")
        return self._with_effects(0.0)

    def _of_rows(self, data: LifeData) -> Conditional:
        """Return the distribution of each row's lifetime."""
        values = coding.design(data._columns, list(self.coefficients), self.categories, len(data))
        return self._with_effects(np.array(list(self.coefficients.values())) @ values)

    def _with_effects(self, effects: Any) -> Conditional:
        """Return the distribution for x @ b. Without phases, that scales the time and not the clock."""
        transform = transform_of(self.transform, self.shape)
        log_speed = self.intercept + effects
        return Conditional(transform, self._baseline, log_speed if self.baseline else transform.log_clock(log_speed))


def folded(baseline: PhaseType | None, intercept: float) -> tuple[PhaseType | None, float]:
    """Return a baseline and an intercept for the same model. The intercept is 0 if the rates can absorb it."""
    if baseline is None or not intercept:
        return baseline, intercept
    if max(np.abs(np.log(-baseline.generator.diagonal()) + intercept).max(), abs(intercept) / 3) > _LARGEST_LOG_RATE:
        return baseline, intercept
    return PhaseType(baseline.initial, baseline.generator * math.exp(intercept)), 0.0


def _finite(value: Any, name: str) -> float:
    number = arrays.floats(value, name, 0)
    arrays.finite(number, name)
    return float(number)
