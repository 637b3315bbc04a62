"""The problem of a stable law, on a sample of independent values."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from operator import attrgetter
from typing import Any, Self

import numpy as np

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

_COMPARED_LEVELS = (0.01, 0.25, 0.5, 0.75, 0.99)  # a stable law has no variance, and perhaps no mean


@dataclass(frozen=True, eq=False, kw_only=True)
class StableProblem(FitProblem):
    """The values `x`, which messages call `name`, with the arguments of `fit_stable`. A refit begins `near` a law."""

    x: Floats
    request: Request
    name: str = "x"
    method: str = "auto"
    fixed: dict[str, float] = field(default_factory=dict)
    parameterization: str = "S0"
    near: Stable | None = None

    @classmethod
    def of(cls, fit: Fit, data: Any, **beside_data: Any) -> Self:
        if fit.model._shape():
            raise ValueError(f"the model must be one law, but its parameters have shape {fit.model._shape()}")
        x = arrays.floats(data, "data", 1)
        arrays.finite(x, "data")
        return cls(x=x, request=Request(fit.resolution, fit.rounding))

    @cached_property
    def sample(self) -> StandardSample:
        """The checked, sorted and standardised values."""
        return StandardSample(self.x, self.name, self.fixed, self.parameterization, self.request)

    @property
    def size(self) -> int:
        return self.x.size

    @property
    def grid(self) -> Grid | None:
        step, rounding = self.request
        if step is None:
            return self.sample.given_grid
        return Grid(step, rounding or "nearest") if step else None

    def loglik(self, model: Any) -> float:
        step, rounding = self.request
        return float(model.loglik(self.x, resolution=step, rounding=rounding))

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
                found = fit_nearby(near, [problems[index].x for index in indices], problems[indices[0]].fixed)
                fits.update(zip(indices, found, strict=True))
                indices = [index for index in indices if not fits[index] and problems[index]._has_a_sample()]
            samples = [problems[index].sample for index in indices]
            fits.update(zip(indices, _fits_where_possible(samples, method), strict=True))
        return [[fit] if (fit := fits[index]) else None for index in range(len(problems))]

    def best(self, fits: list[Fit]) -> Fit:
        is_usual = self.method == "auto" and not self.fixed
        return fits[0] if is_usual else replace(fits[0], settings={"method": self.method, "fixed": self.fixed})

    def notices(self) -> list[Message]:
        return self.sample.notices()

    @property
    def is_ordered(self) -> bool:
        return is_in_some_order(self.x)

    @property
    def needs_full_replicates(self) -> bool:
        return False

    def tail_probabilities(self, model: Any) -> tuple[Floats, Floats]:
        grid = self.grid
        if grid is None:
            chances = model.sf(self.x)
            return chances, chances
        if grid.rounding != "clock":
            return model.sf(self.x - grid.below), model.sf(self.x + grid.above)
        within_a_step = self.x + grid.step * (np.arange(8)[:, None] + 0.5) / 8
        return model.sf(within_a_step - grid.step).mean(axis=0), model.sf(within_a_step).mean(axis=0)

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
        values = rounded(model.rvs((count, size), rng)[..., None], self.grid, rng, like=self.x)
        return [replace(self, x=x) for x in values[..., 0]]

    def resample(self, fit: Fit, block: int, rng: np.random.Generator) -> Self:
        return replace(self, x=self.x[in_blocks(self.size, block, rng)])

    def panels(self, models: list[Any]) -> list[Panel]:
        return sample_figures.panels(models, self.x, are_times=False, grid=self.grid)

    def comparisons(self, model: Any) -> list[Comparison]:
        names = summary_statistics.quantiles(_COMPARED_LEVELS)
        return list(map(Comparison, names, np.quantile(self.x, _COMPARED_LEVELS), model.ppf(_COMPARED_LEVELS)))

    def quantities(self, model: Any) -> dict[str, Callable[[Any], Any]]:
        return {name: attrgetter(name) for name in NAMES} | summary_statistics.quantiles((0.01, 0.99))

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
