"""The protocol between a model family and everything else: checked data under one structure of model.

The fitters, `fit_many`, `bootstrap`, `diagnose`, `plot` and the command line know a family only by this class.
`tests/fitting/test_new_family.py` defines a whole family with it.
"""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import wraps
from typing import Any, ClassVar, NamedTuple, ParamSpec, Self

import numpy as np

from .._arrays import Floats
from ..runtime import target
from . import checks
from .figures import Panel
from .messages import Message, quietly
from .options import Options
from .result import INTERRUPTED, OUT_OF_ITERATIONS, Fit, ranked, with_candidates
from .rounding.grid import Grid

Arguments = ParamSpec("Arguments")

_SAME_LOGLIK = 1e-4  # for each observation: another precision, or a quadrature rule for the data, differs by less


class Comparison(NamedTuple):
    """A statistic of the data, beside the value that the model gives it."""

    name: str
    in_the_data: float
    in_the_model: float


class Finding(NamedTuple):
    """The result of a test of `diagnose`, with the effect sizes at which its misfit is `moderate` and `large`."""

    statistic: float
    size: float
    words: str
    moderate: float
    large: float


@dataclass(frozen=True, eq=False, kw_only=True)
class FitProblem:
    """Checked data, with their weights, entries and grid, and the structure of model to fit.

    A subclass adds the data as fields. Making one is cheap and needs no device, and any data that have a likelihood
    will do. What only a fit needs is checked in `validate`.
    """

    options: Options = Options()

    data_name: ClassVar[str] = "data"  # in messages
    arguments_beside_data: ClassVar[tuple[str, ...]] = ()  # what else `of` takes, such as "weights" and "entry"
    is_independent: ClassVar[bool] = True  # whether the model takes the observations as independent
    maximises_likelihood: ClassVar[bool] = True
    spec_choices: ClassVar[dict[str, Sequence[Any]]] = {}  # the values that each entry of `spec` may have

    @classmethod
    def of(cls, fit: Fit, data: Any, **beside_data: Any) -> "FitProblem":
        """Check data against a fit's model, as `bootstrap`, `diagnose` and `plot` take them."""
        raise NotImplementedError

    @property
    def size(self) -> int:
        """The number of observations."""
        raise NotImplementedError

    @property
    def n_samples(self) -> float:
        """What a fit counts as its observations."""
        return self.size

    @property
    def grid(self) -> Grid | None:
        """The grid that the values were rounded to, if they are not taken as exact."""
        return None

    def loglik(self, model: Any) -> float:
        """Return the log-likelihood of the data."""
        raise NotImplementedError

    def is_that_of(self, fit: Fit) -> bool:
        """Return whether these are the data that were fitted: their number and their log-likelihood are the fit's."""
        if not fit.n_samples or fit.n_samples not in (self.size, self.n_samples):
            return False
        with quietly():
            loglik = self.loglik(fit.model)
        allowed = max(_SAME_LOGLIK, 1000 * target().eps) * fit.n_samples
        return loglik == fit.loglik or abs(loglik - fit.loglik) <= allowed

    # ---- Fitting

    def validate(self) -> None:
        """Refuse data that no model of the family fits."""

    def search(self) -> list[Fit]:
        """Return the best fit of each structure."""
        raise NotImplementedError

    @classmethod
    def search_together(cls, problems: Sequence[Self]) -> list[list[Fit] | None]:
        """Return the `search` of many problems, in shared launches; None for each that must be searched alone."""
        return [None] * len(problems)

    def best(self, fits: list[Fit]) -> Fit:
        """Return the fit to report, given those of a `search`."""
        return ranked(fits, searched=False)

    def is_finished(self, fit: Fit) -> bool:
        """Return whether a fit claims to be an answer: nobody asked for a fixed number of steps, or stopped it."""
        was_stopped = not fit.converged and not fit.stop_reason.startswith(OUT_OF_ITERATIONS)
        return bool(self.options.tol and self.options.max_iter and not was_stopped)

    def notices(self) -> list[Message]:
        """Return the warnings of how the data were taken, which hold for any model."""
        return checks.notice(self.grid, self.data_name)

    def check(self, fit: Fit) -> list[Message]:
        """Return the reasons not to take a finished fit at face value."""
        return []

    def better_models(self, fit: Fit) -> list[Message]:
        """Return a warning if a model of another family fits clearly better. `diagnose` repeats it."""
        return []

    @property
    def spec(self) -> dict[str, Any]:
        """What `for_refits` needs that neither the model nor the `settings` show, in JSON's types. A fit keeps it."""
        return {}

    def finish(self, fits: list[Fit]) -> Fit:
        """Return the best of the fits, with its warnings, which are not issued yet."""
        fit = self.best(fits)
        messages = [*self.notices(), *fit.warnings]
        if self.is_finished(fit):
            messages += checks.convergence(fit) + self.check(fit)
        if fit.stop_reason == INTERRUPTED:
            messages.append(checks.INTERRUPTION)
        shared: dict[str, Any] = {"_spec": self.spec}
        if self.grid:
            shared.update(resolution=self.grid.step, rounding=self.grid.rounding)
        return replace(with_candidates(fit, **shared), warnings=tuple(messages))

    def fit(self) -> Fit:
        """Take all the steps of a fit, and issue its warnings."""
        self.validate()
        return checks.announced(self.finish(self.search()))

    # ---- Residuals and replicates, for `bootstrap` and `diagnose`

    @property
    def is_ordered(self) -> bool:
        """Whether the observations come in an order that may mean something."""
        return True

    @property
    def best_replicates(self) -> str | None:
        """Whether replicates had better come from the "model" or from the "data"; None if the residuals must tell."""
        return None

    @property
    def has_few_events(self) -> bool:
        """Whether so few events were seen that an ordinary replicate might have none.

        `simulate_for_intervals`, and `resample` in blocks of 1, then give the k events a total weight of Gamma(k) or
        Gamma(k + 1), with equal chances. Those give the exact lower and upper limits of a rate.
        """
        return False

    @property
    def needs_full_replicates(self) -> bool:
        """Whether the residuals of a shorter replicate would behave differently, as those of a rounded clock do."""
        return self.grid is not None and self.grid.rounding == "clock"

    def small_sample(self, fit: Fit) -> list[Message]:
        """Return a warning if intervals may be too narrow although there are many observations."""
        return []

    def tail_probabilities(self, model: Any) -> tuple[Floats, Floats]:
        """Return the probability, given the past, of at least each observation, and of more than it."""
        raise NotImplementedError

    def residuals(self, model: Any, rng: np.random.Generator) -> Floats:
        """Return normal scores, which are independent and standard if the model is right.

        An observation that stands for an interval gets a random place in it (Dunn and Smyth).
        """
        from scipy.special import ndtri

        at_least, beyond = self.tail_probabilities(model)
        chances = beyond + rng.random(beyond.size) * (at_least - beyond)
        eps = target().eps
        return np.asarray(-ndtri(np.clip(chances, eps, 1 - eps)))

    def own_tests(self, model: Any) -> dict[str, Finding]:
        """Return the family's tests of what the residuals do not show, by name. A misfit makes a statistic large."""
        return {}

    def series(self) -> Floats:
        """Return a number for each observation, whose dependence the blocks of `resample` must keep."""
        raise NotImplementedError

    def for_refits(self, fit: Fit) -> "FitProblem":
        """Return the problem with the structure of a fit, for a quick search near its model. Replicates keep it."""
        return self

    def simulate(self, model: Any, count: int, size: int, rng: np.random.Generator) -> Sequence["FitProblem"]:
        """Return `count` replicates from the model, observed as the data were, with about `size` observations each."""
        raise NotImplementedError

    def simulate_for_intervals(self, model: Any, count: int, rng: np.random.Generator) -> Sequence["FitProblem"]:
        """Return `count` replicates from the model for `bootstrap`. They differ from `simulate` if events are few."""
        return self.simulate(model, count, self.size, rng)

    def resample(self, fit: Fit, block: int, rng: np.random.Generator) -> "FitProblem":
        """Return a replicate that is made of the data themselves, in blocks of this length."""
        raise NotImplementedError

    # ---- Pictures and summaries

    def panels(self, models: list[Any]) -> list[Panel]:
        """Return what to draw. The first model is the fitted one, and any others give it a band."""
        raise NotImplementedError

    def title(self, fit: Fit) -> str:
        """Return the heading of the panels."""
        return f"{type(fit.model).__name__}: log-likelihood {fit.loglik:.8g}, AIC {fit.aic:.8g}"

    def facts(self, fit: Fit) -> dict[str, str]:
        """Return what a summary should say beside the parameters and the log-likelihood."""
        return {}

    def comparisons(self, model: Any) -> list[Comparison]:
        """Return a few statistics that the data and the model should agree on."""
        return []

    def quantities(self, model: Any) -> dict[str, Callable[[Any], Any]]:
        """Return the functions of a model for which people want intervals, by name. `model` is the fitted one."""
        return {}


def fitter(data_arguments: int = 1) -> Callable[[Callable[Arguments, FitProblem]], Callable[Arguments, Fit]]:
    """Turn a function that checks its arguments into a problem into the fitter of that problem.

    The first `data_arguments` are the data. `fit_many` finds that number and the function on the fitter.
    """

    def decorate(make_problem: Callable[Arguments, FitProblem]) -> Callable[Arguments, Fit]:
        @wraps(make_problem)
        def fit(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Fit:
            return make_problem(*arguments, **keywords).fit()

        signature = inspect.signature(make_problem).replace(return_annotation=Fit)
        vars(fit).update(make_problem=make_problem, data_arguments=data_arguments, __signature__=signature)
        return fit

    return decorate
