"""Warnings about a fitted phase-type distribution. The checks run on the host."""

from dataclasses import replace

import numpy as np

from ..fitting import checks
from ..fitting.checks import Survival
from ..fitting.messages import Message
from ..fitting.rounding import strays
from ..fitting.rounding.detection import Request, ValueCounts
from .data import Observations
from .distribution import PhaseType
from .kaplan_meier import kaplan_meier
from .spaces import Scale

_ADVICE = "try more phases or another structure, and look at stoclib.plot(fit, data)"
_FEWEST_AT_RISK = 10  # the smallest risk set for which the Kaplan-Meier curve is trusted


def zeros(data: Observations, scale: Scale) -> list[Message]:
    """Return the warning for zeros that are taken as exact."""
    text = (
        f"{np.count_nonzero(data.values == 0)} of {data.values.size} values are zero, as from a coarse clock: rates "
        f"are held below {scale.fastest / scale.unit:g}"
    )
    return [Message("zeros", text)]


def partly_rounded(data: Observations, request: Request) -> list[Message]:
    """Return a warning if most of the values lie on a grid that the fit does not use."""
    if request.step is not None:
        return []
    return strays.partly_rounded(request, ValueCounts.of([data.values], data.weights), data.grid, "data")


def problems(model: PhaseType, data: Observations) -> list[Message]:
    """Return the warnings for a finished fit. `data` is the compressed sample, which has weights."""
    unseen = _unseen_tail(model, data) + _unseen_head(model, data) + checks.below_the_grid(model, data.grid)
    return _contradiction(model, data) + unseen


def _contradiction(model: PhaseType, data: Observations) -> list[Message]:
    """Compare the model's survival function with the empirical one."""
    low, high, _ = data.intervals.T
    if data.missing.size or data.is_grouped:
        return _against_counts(model, data)
    if (high < np.inf).any() or (data.grid is None and not data.values.all()):  # no simple estimate, or an atom at 0
        return []
    value_counts = strays.moved_to_the_grid(ValueCounts(data.values, data.explicit_weights), data.grid)
    if not low.size and not data.entries.size:
        seen = Survival.of(value_counts, data.grid)
        return checks.contradiction(seen, model._survival(seen.borders(data.grid)), _ADVICE)
    curve = kaplan_meier(replace(data, values=value_counts.values, weights=value_counts.counts), _FEWEST_AT_RISK)
    shown = np.unique(np.linspace(0, curve.times.size - 1, min(checks.LEVELS.size, curve.times.size)).astype(int))
    source = "the Kaplan-Meier curve" + f" from {curve.origin:.6g} on" * bool(curve.origin)
    seen = Survival(curve.times[shown], curve.shares[shown], curve.sizes[shown], source)
    at_origin = max(float(model._survival(np.array(curve.origin))), np.finfo(float).tiny)
    return checks.contradiction(seen, model._survival(seen.borders(data.grid)) / at_origin, _ADVICE)


def _against_counts(model: PhaseType, data: Observations) -> list[Message]:
    """Compare the cumulative counts with the model's, conditional on the observation window."""
    low, high, counts = data.intervals[np.argsort(data.intervals[:, 0])].T
    seen = Survival.of(ValueCounts(high, counts), None)
    window = data.window if data.missing.size else np.array([[0.0, np.inf]])
    tails = model._survival(np.maximum(window, np.append(0.0, seen.points)[:, None, None]))  # (point, interval, end)
    beyond = (tails[..., 0] - tails[..., 1]).sum(axis=1)
    if not beyond[0] > 0:
        return []
    return checks.contradiction(seen, np.tile(beyond[1:] / beyond[0], (2, 1)), _ADVICE)


def _unseen_tail(model: PhaseType, data: Observations) -> list[Message]:
    """Warn if much of the mean lies beyond the last observation.

    A single phase extrapolates exponentially, as the user has asked. With several, the extrapolation is arbitrary.
    """
    ends = np.concatenate([data.intervals[:, :2], data.missing])
    if model.phases == 1 or not (ends[:, 1] == np.inf).any():
        return []
    last = max(data.values.max(initial=0.0), ends[ends < np.inf].max())
    share = model._mean_beyond(last) / model.mean()
    if not share > 0.2:
        return []
    text = (
        f"the tail is not identified: nothing was observed beyond {last:.6g}, and {share:.0%} of the model's mean, "
        f"{model.mean():.4g}, lies there; rely on neither the mean nor the quantiles past that time, or fit one phase"
    )
    return [Message("not-identified", text)]


def _unseen_head(model: PhaseType, data: Observations) -> list[Message]:
    """Warn if many of the model's lifetimes end before the first few units have entered."""
    if model.phases == 1 or not data.entries.size:
        return []
    age = float(ValueCounts(*data.entries.T).quantiles(min(_FEWEST_AT_RISK / data.size, 0.5)))
    share = 1 - float(model._survival(np.array(age)))
    if not share > 0.2:
        return []
    text = (
        f"the lifetimes that end before {age:.6g} are not identified, as hardly any had entered by then, and the model "
        f"has {share:.0%} of them there; rely only on ratios such as sf(t) / sf({age:.6g}), and not on the mean"
    )
    return [Message("not-identified", text)]
