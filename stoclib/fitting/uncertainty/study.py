"""What `bootstrap` and `diagnose` need from a model family, and what the families share."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtri

from ..._arrays import Floats, Ints
from ...runtime import target
from ..many import Call, fit_all
from ..progress import Progress
from ..result import Fit
from ..rounding.grid import Grid

REVIVED = 0.01  # of a distribution, or of a state's rate, spread over what EM has all but killed, for a refit's start
REFIT_TOLERANCE = 1e-8  # per observation

_OFF_THE_MULTIPLES = 0.02  # steps; a grid may lie so, as the middles of classes do
_MOST_AT_ONCE = 512  # replicates
_MOST_VALUES_AT_ONCE = 1 << 23


class Study:
    """A model, its `data` in the family's own form, and how it was fitted. `size` counts the observations."""

    data: Any
    size: int
    samples: float | None = None  # what the fitter counts, if not `size`
    is_ordered = True  # whether the residuals come in an order that may mean something
    is_independent = True  # whether the model takes the observations as such
    is_better_resampled = False  # whether simulating the data would take a guess at how they were observed
    needs_finishing = False  # whether the fitter changes the model after its search
    sample_matters = False  # whether the residuals of a smaller replicate would behave differently

    def __init__(self, fit: Fit) -> None:
        self.fit = fit
        self.model = fit.model
        self.settings = fit.settings or {}
        self.grid = Grid(fit.resolution, fit.rounding or "nearest") if fit.resolution else None

    def loglik(self) -> float:
        """Return that of the data."""
        raise NotImplementedError

    def simulate(self, count: int, size: int, rng: np.random.Generator) -> list[Any]:
        """Return `count` replicates from the model, observed as the data were, with about `size` observations each."""
        raise NotImplementedError

    def resample(self, block: int, rng: np.random.Generator) -> Any:
        """Return a replicate made of the data themselves, in blocks of this length."""
        raise NotImplementedError

    def series(self) -> Floats:
        """Return a number for each observation, whose dependence the blocks must keep."""
        raise NotImplementedError

    def borders(self, model: Any, data: Any) -> tuple[Floats, Floats]:
        """Return the chance, given the past, of at least each observation, and of more than it."""
        raise NotImplementedError

    def refit(self, replicates: Sequence[Any], executor: Any, progress: Progress) -> list[Any]:
        """Return the model of each replicate, or its error."""
        fitter, keywords = self._refitting
        calls = [Call(self._arguments(replicate), keywords) for replicate in replicates]
        fits = fit_all(fitter, calls, executor, progress, self.needs_finishing)
        return [fit.model if isinstance(fit, Fit) else fit for fit in fits]

    def residuals(self, model: Any, data: Any, rng: np.random.Generator) -> Floats:
        """Return normal scores, which are independent and standard if the model is right.

        An observation that stands for an interval gets a random place in it (Dunn and Smyth).
        """
        at_least, beyond = self.borders(model, data)
        chances = beyond + rng.random(beyond.size) * (at_least - beyond)
        eps = target().eps
        return np.asarray(-ndtri(np.clip(chances, eps, 1 - eps)))

    @cached_property
    def _refitting(self) -> tuple[Callable[..., Fit], dict[str, Any]]:
        return self._fitter_and_keywords()

    def _fitter_and_keywords(self) -> tuple[Callable[..., Fit], dict[str, Any]]:
        raise NotImplementedError

    def _arguments(self, replicate: Any) -> tuple[Any, ...]:
        return (replicate,)

    @property
    def _on_the_grid(self) -> dict[str, Any]:
        return {"resolution": self.fit.resolution, "rounding": self.fit.rounding}


def batches(count: int, size: int) -> Iterator[int]:
    """Yield how many of `count` replicates of this size to hold at once."""
    at_once = int(np.clip(_MOST_VALUES_AT_ONCE // size, 1, _MOST_AT_ONCE))
    for first in range(0, count, at_once):
        yield min(at_once, count - first)


def in_blocks(size: int, block: int, rng: np.random.Generator) -> Ints:
    """Return `size` places, in runs of `block` that begin anywhere, and go round at the end (Politis and Romano)."""
    firsts = rng.integers(size, size=-(-size // block))
    return np.asarray((firsts[:, None] + np.arange(block)).ravel()[:size] % size)


def rounded(values: Floats, grid: Grid | None, rng: np.random.Generator, origin: float = 0.0) -> Floats:
    """Return values as recorded on a grid that passes through `origin`. A clock runs along the last axis."""
    if grid is None:
        return values
    steps = (values - origin) / grid.step
    if grid.rounding == "clock":
        stamps = np.floor(rng.random((*values.shape[:-1], 1)) + np.cumsum(steps, axis=-1))
        steps = np.diff(stamps, prepend=0.0, axis=-1)
    elif grid.rounding == "up":
        steps = np.ceil(steps)
    else:
        steps = np.floor(steps + grid.below / grid.step)
    return np.asarray(origin + steps * grid.step)


def origin_of(values: Floats, grid: Grid | None) -> float:
    """Return the point of the values' grid that is nearest to 0, and not below it."""
    if grid is None or grid.rounding == "clock" or not values.size:
        return 0.0
    share = float(values[0] / grid.step % 1)
    return share * grid.step if _OFF_THE_MULTIPLES < share < 1 - _OFF_THE_MULTIPLES else 0.0
