"""Replicates and residuals of a stable law."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from ... import _arrays as arrays
from ..._arrays import Floats
from ...runtime import distribute
from ...stable.fit import fit_stable
from ...stable.nearby import fit_nearby
from ...stable.standardised import DIRECT_METHODS, NAMES
from ..progress import Progress
from ..result import Fit
from .study import Study, in_blocks, origin_of, rounded

_PLACES_IN_A_STEP = (np.arange(8) + 0.5) / 8
_BATCH = 128  # replicates that share launches, so that several devices or workers can take turns


class StableStudy(Study):
    """`data` is an array."""

    def __init__(self, fit: Fit, data: Any) -> None:
        super().__init__(fit)
        if self.model._shape():
            raise ValueError(f"the model must be one law, but its parameters have shape {self.model._shape()}")
        self.data = arrays.floats(data, "data", 1)
        arrays.finite(self.data, "data")
        self.size = self.data.size
        steps = np.diff(self.data)
        self.is_ordered = bool((steps < 0).any() and (steps > 0).any())

    def loglik(self) -> float:
        return float(self.model.loglik(self.data, **self._on_the_grid))

    def simulate(self, count: int, size: int, rng: np.random.Generator) -> list[Any]:
        values = self.model.rvs((count, size), rng)
        return list(rounded(values[..., None], self.grid, rng, origin_of(self.data, self.grid))[..., 0])

    def resample(self, block: int, rng: np.random.Generator) -> Any:
        return self.data[in_blocks(self.size, block, rng)]

    def series(self) -> Floats:
        return np.asarray(self.data)

    def borders(self, model: Any, data: Any) -> tuple[Floats, Floats]:
        grid = self.grid
        if grid is None:
            chances = model.sf(data)
            return chances, chances
        if grid.rounding != "clock":
            return model.sf(data - grid.below), model.sf(data + grid.above)
        within = data + grid.step * _PLACES_IN_A_STEP[:, None]
        return model.sf(within - grid.step).mean(axis=0), model.sf(within).mean(axis=0)

    def refit(self, replicates: Sequence[Any], executor: Any, progress: Progress) -> list[Any]:
        _, keywords = self._refitting
        if self.grid or keywords["method"] not in ("auto", "grid"):
            return super().refit(replicates, executor, progress)
        groups = [replicates[first : first + _BATCH] for first in range(0, len(replicates), _BATCH)]
        fit_group = partial(fit_nearby, self.model, fixed=keywords["fixed"])
        models: list[Any] = [model for group in distribute(fit_group, groups, executor) for model in group]
        hard = [index for index, model in enumerate(models) if model is None]
        progress.update(len(models) - len(hard), "fitting")
        for index, model in zip(hard, super().refit([replicates[k] for k in hard], executor, progress), strict=True):
            models[index] = model
        return models

    def _fitter_and_keywords(self) -> tuple[Callable[..., Fit], dict[str, Any]]:
        """An earlier release saved no settings, but gave a fixed parameter a standard error of 0."""
        held = [name for name, error in (self.fit.stderr or {}).items() if error == 0]
        fixed = self.settings.get("fixed", {name: getattr(self.model, name) for name in held})
        method = self.settings.get("method", "auto")
        was_direct = self.fit.stop_reason == "estimated directly" and self.fit.n_params > 0
        if len(NAMES) - len(fixed) != self.fit.n_params or (was_direct and method not in DIRECT_METHODS):
            raise ValueError("this fit does not say which method it used, or which parameters it held: fit it again")
        keywords = {"method": "auto" if method == "grid" else method, "fixed": fixed, **self._on_the_grid}
        return fit_stable, {**keywords, "parameterization": self.model.parameterization}
