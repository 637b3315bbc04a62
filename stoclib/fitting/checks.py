"""The safety net of every fitter: reasons not to take a fit at face value.

Each check returns its messages, none or one. A message names the cause, and what to try. A model counts as
contradicted only if the difference is both large and far beyond chance, so that clean data raise no warning.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Floats
from ..numerics import TINY
from .messages import Message, warn
from .result import Fit
from .rounding.detection import ValueCounts
from .rounding.grid import Grid

INTERRUPTION = Message("interrupted", "the fit was interrupted: returning the best model so far")
LEVELS = np.array([0.001, 0.01, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 0.99, 0.999])  # of the quantiles checked

_FAR_MEAN = 1.25  # as a ratio
_STANDARD_ERRORS = 3.0
_FAR_SHARE = 0.1  # as a difference
_FAR_TAIL = 4.0  # as a ratio
_BEYOND_CHANCE = 10.0  # the log of a likelihood ratio: chance gives more once in 100,000 times
_INSTANT = 0.01  # of a step
_MANY_INSTANTS = 0.1
_LAST_ITERATIONS = 10


class Survival(NamedTuple):
    """The data's `shares` beyond some `points`, each as sure as that of a sample of `sizes` values."""

    points: Floats
    shares: Floats
    sizes: Any
    source: str = "the data"

    @classmethod
    def of(cls, value_counts: ValueCounts, grid: Grid | None) -> "Survival":
        """Return that of a plain sample, at its quantiles."""
        points = np.unique(value_counts.quantiles(LEVELS))
        beyond_jitter = grid.step / 2 if grid else 0.0
        return cls(points, value_counts.shares_beyond(points + beyond_jitter), value_counts.size)

    def borders(self, grid: Grid | None) -> Floats:
        """Return two rows of true values: from which on one is surely recorded beyond each point, and possibly."""
        if grid is None:
            return np.array([self.points, self.points])
        surely = self.points + grid.above
        return np.array([surely, self.points if grid.rounding == "clock" else surely])


def convergence(fit: Fit) -> list[Message]:
    """Check a finished EM fit."""
    if fit.converged:
        return []
    last = fit.history[-_LAST_ITERATIONS - 1 :]
    message = f"the fit did not converge: it {fit.stop_reason}"
    if last.size > 1:
        message += f", and its last {last.size - 1} iterations still gained {last[-1] - last[0]:.2g} in log-likelihood"
    return [
        Message("not-converged", f"{message}; raise max_iter, or go on with start=fit.model, or fit a smaller model")
    ]


def is_far_from_the_mean(model_mean: float, mean: float, deviation: float, size: float, grid: Grid | None) -> bool:
    """Return whether a model's mean contradicts that of `size` times with this standard deviation."""
    least, most = grid.true_mean(mean) if grid else (mean, mean)
    slack = _STANDARD_ERRORS * deviation / math.sqrt(size)
    return not min(least / _FAR_MEAN, least - slack) <= model_mean <= max(most * _FAR_MEAN, most + slack)


def contradiction(seen: Survival, model_shares: Floats, advice: str, has_lower_tail: bool = False) -> list[Message]:
    """Compare the data with a model's survival function at their `borders`."""
    if not seen.points.size:
        return []
    share = np.clip(seen.shares, 0.0, 1.0)
    model = np.clip(share, *model_shares)  # as near to the data as the model allows
    is_far = (np.abs(model - share) > _FAR_SHARE) | _is_far_ratio(share, model)
    if has_lower_tail:
        is_far |= _is_far_ratio(1 - share, 1 - model)
    evidence = is_far * seen.sizes * (_relative_entropy(share, model) + _relative_entropy(1 - share, 1 - model))
    worst = int(np.argmax(evidence))
    if not evidence[worst] > _BEYOND_CHANCE:
        return []
    side = "above"
    if share[worst] > 0.5:
        side = "up to"
        share = 1 - share
        model = 1 - model
    text = (
        f"the model contradicts {seen.source}, with a share of {share[worst]:.3g} {side} {seen.points[worst]:.6g} "
        f"where the model has {model[worst]:.3g}; {advice}"
    )
    return [Message("misfit", text)]


def below_the_grid(model: Any, grid: Grid | None) -> list[Message]:
    """Check a model of times for rates on their way to the bound, where the grid tells nothing of them."""
    if grid is None:
        return []
    instant = _INSTANT * min(grid.step, model.mean())
    share = 1 - float(model._survival(np.array(instant)))
    if not share > _MANY_INSTANTS:
        return []
    text = (
        f"the shortest times are not identified: the model puts {share:.0%} of them below {instant:.3g}, far under the "
        "resolution, with rates at or near their bound; check `rounding`, and rely on nothing finer than the resolution"
    )
    return [Message("not-identified", text)]


def notice(grid: Grid | None, name: str) -> list[Message]:
    """A fit that has chosen a resolution by itself says so."""
    return [Message("rounded", grid.notice(name))] if grid and grid.was_found else []


def announced(fit: Fit) -> Fit:
    """Issue the warnings of a fit, and return it."""
    for message in fit.warnings:
        warn(message.code, message)
    return fit


def warn_of_many(fits: Sequence[Any]) -> None:
    """Issue one warning for all the fits that have some of their own."""
    doubtful = [index for index, fit in enumerate(fits) if isinstance(fit, Fit) and fit.warnings]
    if doubtful:
        first = doubtful[0]
        example = f"such as fit {first}: {fits[first].warnings[0]}"
        warn("fits-have-warnings", f"{len(doubtful)} of {len(fits)} fits have `warnings`, {example}")


def _is_far_ratio(one: Floats, other: Floats) -> Any:
    return (one > _FAR_TAIL * other) | (other > _FAR_TAIL * one)


def _relative_entropy(share: Floats, model: Floats) -> Floats:
    return share * np.log(np.maximum(share, TINY) / np.maximum(model, TINY))
