"""Checks that all fitters share: reasons not to take a fit at face value.

Each check returns a list of at most one message, which names the cause and what to try. The data count as contradicting
a model only if the difference is both large and statistically significant, so that clean data raise no warning.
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

_MEAN_RATIO = 1.25  # a model's mean that is within this factor of the data's raises no warning
_SIGNIFICANT = 10.0  # a log-likelihood ratio that chance exceeds once in 100,000 times


class Survival(NamedTuple):
    """An empirical survival function: the `shares` of the data that exceed some `points`.

    `sizes` is the effective sample size behind each share, and `source` names the estimate in a warning.
    """

    points: Floats
    shares: Floats
    sizes: Any
    source: str = "the data"

    @classmethod
    def of(cls, value_counts: ValueCounts, grid: Grid | None) -> "Survival":
        """Return the survival function of an uncensored sample, at its quantiles."""
        points = np.unique(value_counts.quantiles(LEVELS))
        beyond_jitter = grid.step / 2 if grid else 0.0
        return cls(points, value_counts.shares_beyond(points + beyond_jitter), value_counts.size)

    def borders(self, grid: Grid | None) -> Floats:
        """Return the true values above which a value is recorded beyond each point, as (2, point).

        Above the first row that is certain, and above the second it is possible. They differ only for a clock.
        """
        if grid is None:
            return np.array([self.points, self.points])
        surely = self.points + grid.above
        return np.array([surely, self.points if grid.rounding == "clock" else surely])


def convergence(fit: Fit) -> list[Message]:
    """Return a warning if an EM fit stopped before it converged."""
    if fit.converged:
        return []
    last = fit.history[-11:]  # spans the last ten iterations
    message = f"the fit did not converge: it {fit.stop_reason}"
    if last.size > 1:
        message += f", and its last {last.size - 1} iterations still gained {last[-1] - last[0]:.2g} in log-likelihood"
    advice = "raise max_iter, or go on with start=fit.model, or fit a smaller model"
    return [Message("not-converged", f"{message}; {advice}")]


def is_far_from_the_mean(model_mean: float, mean: float, deviation: float, size: float, grid: Grid | None) -> bool:
    """Return whether a model's mean contradicts a sample of `size` times with this `mean` and standard `deviation`."""
    least, most = grid.true_mean(mean) if grid else (mean, mean)
    slack = 3 * deviation / math.sqrt(size)  # three standard errors
    return not min(least / _MEAN_RATIO, least - slack) <= model_mean <= max(most * _MEAN_RATIO, most + slack)


def contradiction(seen: Survival, model_shares: Floats, advice: str, has_lower_tail: bool = False) -> list[Message]:
    """Return a warning if the data contradict `model_shares`, the model's survival function at `seen.borders`."""
    if not seen.points.size:
        return []
    share = np.clip(seen.shares, 0.0, 1.0)
    model = np.clip(share, *model_shares)  # as near to the data as the model allows
    is_far = (np.abs(model - share) > 0.1) | _differ_fourfold(share, model)
    if has_lower_tail:
        is_far |= _differ_fourfold(1 - share, 1 - model)
    evidence = is_far * seen.sizes * (_relative_entropy(share, model) + _relative_entropy(1 - share, 1 - model))
    worst = int(np.argmax(evidence))
    if not evidence[worst] > _SIGNIFICANT:
        return []
    side = "above"
    if share[worst] > 0.5:
        side = "at or below"
        share = 1 - share
        model = 1 - model
    text = (
        f"the model contradicts {seen.source}: {100 * share[worst]:.3g}% of the values lie {side} "
        f"{seen.points[worst]:.6g}, where the model expects {100 * model[worst]:.3g}%; {advice}"
    )
    return [Message("misfit", text)]


def below_the_grid(model: Any, grid: Grid | None) -> list[Message]:
    """Return a warning if a model has much of its mass far below the resolution, where rates are not identified."""
    if grid is None:
        return []
    instant = 0.01 * min(grid.step, model.mean())
    share = 1 - float(model._survival(np.array(instant)))
    if not share > 0.1:
        return []
    text = (
        f"the shortest times are not identified: the model puts {share:.0%} of them below {instant:.3g}, far under the "
        "resolution, with rates at or near their bound; check `rounding`, and rely on nothing finer than the resolution"
    )
    return [Message("not-identified", text)]


def notice(grid: Grid | None, name: str) -> list[Message]:
    """Return the message that tells the user of a resolution that was detected, and not given."""
    return [Message("rounded", grid.notice(name))] if grid and grid.was_found else []


def announced(fit: Fit) -> Fit:
    """Issue the warnings of a fit, and return it."""
    for message in fit.warnings:
        warn(message.code, message)
    return fit


def warn_of_many(fits: Sequence[Any]) -> None:
    """Issue a single warning that counts the fits which have warnings."""
    doubtful = [index for index, fit in enumerate(fits) if isinstance(fit, Fit) and fit.warnings]
    if doubtful:
        first = doubtful[0]
        example = f"such as fit {first}: {fits[first].warnings[0]}"
        warn("fits-have-warnings", f"{len(doubtful)} of {len(fits)} fits have `warnings`, {example}")


def _differ_fourfold(one: Floats, other: Floats) -> Any:
    return (one > 4 * other) | (other > 4 * one)


def _relative_entropy(share: Floats, model: Floats) -> Floats:
    return share * np.log(np.maximum(share, TINY) / np.maximum(model, TINY))
