"""The problem of a stable law, on a sample of independent values."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from operator import attrgetter
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .. import _arrays as arrays
from .._arrays import Floats
from ..fitting import sample_figures, summary_statistics
from ..fitting.figures import Panel
from ..fitting.messages import Message
from ..fitting.problem import Comparison, FitProblem
from ..fitting.replicates import in_blocks, is_in_some_order, rounded
from ..fitting.result import Fit
from ..fitting.rounding.detection import Request
from ..fitting.rounding.grid import Grid
from .batches import fit_samples
from .law import Stable
from .nearby import fit_nearby
from .standardised import NAMES, NoMaximum, StandardSample
from .weighted import Weighted

_COMPARED_LEVELS = (0.01, 0.25, 0.5, 0.75, 0.99)  # a stable law has no variance, and perhaps no mean
_MOST_RESIDUALS = 2_000_000  # larger counts are scaled down to this total
_MOST_REPEATS = 100_000_000  # the largest total of counts for which a replicate may hold every observation


@dataclass(frozen=True, eq=False, kw_only=True)
class StableProblem(FitProblem):
    """The `data`, which messages call `name`, with the arguments of `fit_stable`. A refit begins `near` a law.

    `given_weights` are the weights as the user gave them, with any zeros.
    """

    data: Weighted
    request: Request
    name: str = "x"
    method: str = "auto"
    fixed: dict[str, float] = field(default_factory=dict)
    parameterization: str = "S0"
    near: Stable | None = None
    given_weights: Floats | None = None

    arguments_beside_data = ("weights",)

    @classmethod
    def of(cls, fit: Fit, data: Any, **beside_data: Any) -> Self:
        if fit.model._shape():
            raise ValueError(f"the model must be one law, but its parameters have shape {fit.model._shape()}")
        x = arrays.floats(data, "data", 1)
        arrays.finite(x, "data")
        weighted = Weighted.of(x, beside_data.get("weights"), "data")
        return cls(data=weighted, request=Request(fit.resolution, fit.rounding))

    def with_data(self, x: ArrayLike, weights: ArrayLike | None, name: str = "x") -> Self:
        """Return the problem with these settings, and a user's values and weights."""
        x = arrays.floats(x, name, 1)
        if weights is None:
            return replace(self, data=Weighted(x), name=name)
        arrays.finite(x, name)  # while the indices in the message are still the user's
        data = Weighted.of(x, weights, name)
        return replace(self, data=data, name=name, given_weights=arrays.frozen(arrays.floats(weights, "weights")))

    @property
    def x(self) -> Floats:
        """The values, in the order given."""
        return self.data.values

    @cached_property
    def sample(self) -> StandardSample:
        """The checked, sorted and standardised values."""
        return StandardSample(self.data, self.name, self.fixed, self.parameterization, self.request)

    @property
    def size(self) -> int:
        return int(self.data.total) if self._has_counts else self.x.size

    @property
    def n_samples(self) -> float:
        return self.data.total

    @property
    def grid(self) -> Grid | None:
        step, rounding = self.request
        if step is None:
            return self.sample.given_grid
        return Grid(step, rounding or "nearest") if step else None

    def loglik(self, model: Any) -> float:
        step, rounding = self.request
        return float(model.loglik(self.x, weights=self.data.weights, resolution=step, rounding=rounding))

    def validate(self) -> None:
        if self.near is None:  # most refits never need the standard sample
            _ = self.sample

    def search(self) -> list[Fit]:
        """The fit has its warnings already, as a batch of fits finds all of them in one launch."""
        return fit_samples([self.sample], self.method)

    @classmethod
    def search_together(cls, problems: Sequence[Self]) -> list[list[Fit] | None]:
        groups = defaultdict(list)
        for index, problem in enumerate(problems):
            groups[problem.method, problem.parameterization, problem.near].append(index)
        fits: dict[int, Fit | None] = {}
        for (method, _, near), indices in groups.items():
            if near:
                found = fit_nearby(near, [problems[index].data for index in indices], problems[indices[0]].fixed)
                fits.update(zip(indices, found, strict=True))
                indices = [index for index in indices if not fits[index] and problems[index]._has_a_sample()]
            samples = [problems[index].sample for index in indices]
            fits.update(zip(indices, _fits_where_possible(samples, method), strict=True))
        return [[fit] if (fit := fits[index]) else None for index in range(len(problems))]

    def best(self, fits: list[Fit]) -> Fit:
        fit = fits[0]
        if self.method != "auto" or self.fixed:
            fit = replace(fit, settings={"method": self.method, "fixed": self.fixed})
        if self.given_weights is not None:
            fit = replace(fit, _beside_data={"weights": self.given_weights})
        return fit

    def notices(self) -> list[Message]:
        return self.sample.notices()

    @property
    def is_ordered(self) -> bool:
        return self.data.weights is None and is_in_some_order(self.x)

    @property
    def best_replicates(self) -> str | None:
        """Simulating weights would take a guess at how they came about."""
        return None if self.data.weights is None else "data"

    @property
    def needs_full_replicates(self) -> bool:
        return False

    def tail_probabilities(self, model: Any) -> tuple[Floats, Floats]:
        if self.data.weights is None:
            return self._tails_of_values(model)
        if not self._has_counts:
            raise ValueError("residuals need whole numbers of observations, but the weights are not such")
        totals = np.cumsum(self.data.weights) * min(_MOST_RESIDUALS / self.size, 1.0)
        repeats = np.diff(np.rint(totals), prepend=0).astype(int)
        at_least, beyond = self._tails_of_values(model)
        return at_least.repeat(repeats), beyond.repeat(repeats)

    def series(self) -> Floats:
        return self.x

    def for_refits(self, fit: Fit) -> Self:
        settings = fit.settings or _settings_of_an_old_fit(fit)
        method = settings.get("method", "auto")
        method = "auto" if method == "grid" else method  # which finds the same maximum sooner
        near = fit.model if method == "auto" and not self.grid else None
        fixed = settings.get("fixed", {})
        return replace(self, method=method, fixed=fixed, parameterization=fit.model.parameterization, near=near)

    def simulate(self, model: Any, count: int, size: int, rng: np.random.Generator) -> list[Self]:
        """Whole weights count observations, so each of those is drawn. Other weights stay with their rows."""
        self._check_repeats(size, "method='model'")
        values = rounded(model.rvs((count, size), rng)[..., None], self.grid, rng, like=self.x)
        weights = None if self._has_counts else self.data.weights
        return [replace(self, data=Weighted(x, weights)) for x in values[..., 0]]

    def resample(self, fit: Fit, block: int, rng: np.random.Generator) -> Self:
        weights = self.data.weights
        if weights is None or not self._has_counts:
            rows = in_blocks(self.size, block, rng)
            return replace(self, data=Weighted(self.x[rows], None if weights is None else weights[rows]))
        if block == 1:
            counts = rng.multinomial(self.size, weights / self.size)
        else:
            self._check_repeats(self.size, "block")
            rows = np.searchsorted(np.cumsum(weights), in_blocks(self.size, block, rng), side="right")
            counts = np.bincount(rows, minlength=weights.size)
        return replace(self, data=Weighted.of(self.x, counts, self.name))

    def panels(self, models: list[Any]) -> list[Panel]:
        return sample_figures.panels(models, self.x, self.data.weights, are_times=False, grid=self.grid)

    def comparisons(self, model: Any) -> list[Comparison]:
        names = summary_statistics.quantiles(_COMPARED_LEVELS)
        x = self.data.sorted()
        seen = x.at_ranks(np.multiply(_COMPARED_LEVELS, x.size - 1))
        return list(map(Comparison, names, seen, model.ppf(_COMPARED_LEVELS)))

    def quantities(self, model: Any) -> dict[str, Callable[[Any], Any]]:
        return {name: attrgetter(name) for name in NAMES} | summary_statistics.quantiles((0.01, 0.99))

    @cached_property
    def _has_counts(self) -> bool:
        """Whether there are weights, and they count observations."""
        return self.data.weights is not None and self.data.are_counts

    def _check_repeats(self, size: int, argument: str) -> None:
        """Refuse to make a replicate of `size` separate observations, where a few counts would fill the memory."""
        if size > max(_MOST_REPEATS, self.x.size):
            raise ValueError(f"the weights count {size:,} observations, too many to draw one by one: drop {argument}")

    def _tails_of_values(self, model: Any) -> tuple[Floats, Floats]:
        """Return `tail_probabilities` once for each value, whatever its weight."""
        grid = self.grid
        if grid is None:
            chances = model.sf(self.x)
            return chances, chances
        if grid.rounding != "clock":
            return model.sf(self.x - grid.below), model.sf(self.x + grid.above)
        within_a_step = self.x + grid.step * (np.arange(8)[:, None] + 0.5) / 8
        return model.sf(within_a_step - grid.step).mean(axis=0), model.sf(within_a_step).mean(axis=0)

    def _has_a_sample(self) -> bool:
        """Return whether the values can be fitted. If not, a search of this problem alone will say why."""
        try:
            return bool(self.sample)
        except ValueError:
            return False


def _fits_where_possible(samples: list[StandardSample], method: str) -> list[Fit | None]:
    """A few samples prove to have no maximum only in the search. Halving the batch finds them."""
    try:
        return list(fit_samples(samples, method)) if samples else []
    except NoMaximum:
        middle = len(samples) // 2
        if not middle:
            return [None]
        return _fits_where_possible(samples[:middle], method) + _fits_where_possible(samples[middle:], method)


def _settings_of_an_old_fit(fit: Fit) -> dict[str, Any]:
    """Format version 1 has no settings even for an unusual fit, but a fixed parameter has a standard error of 0."""
    fixed = {name: getattr(fit.model, name) for name, error in (fit.stderr or {}).items() if error == 0}
    was_direct = fit.stop_reason == "estimated directly" and fit.n_params > 0
    if len(NAMES) - len(fixed) != fit.n_params or was_direct:
        raise ValueError("this fit does not say which method it used, or which parameters it held: fit it again")
    return {"fixed": fixed}
