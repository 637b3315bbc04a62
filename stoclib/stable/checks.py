"""Reasons not to take a fitted stable law at face value."""

from collections.abc import Sequence

import numpy as np

from ..fitting import checks
from ..fitting.messages import Message
from ..fitting.result import Fit
from .estimate import ALPHA, BETA, LOC
from .information import on_a_bound
from .law import Stable
from .standardised import DIRECT_METHODS, StandardSample

_ADVICE = "the data may not be stable: look at stoclib.plot(fit, x)"
_DIRECT_ADVICE = "this quick estimator may be far off: use method='auto'"
_NEAR_ONE = 3.0  # standard errors of alpha; any nearer, the interval of an S1 location covers too seldom


def problems(fits: Sequence[Fit], series: Sequence[StandardSample], method: str) -> list[list[Message]]:
    """Return the messages of each fit."""
    advice = _DIRECT_ADVICE if method in DIRECT_METHODS else _ADVICE
    all_messages = []
    for fit, one, contradiction in zip(fits, series, _contradictions(fits, series, advice), strict=True):
        messages = []
        if method not in DIRECT_METHODS and one.free:
            messages += _convergence(fit) + (_bounds(fit.model, one.free) or _standard_errors(fit, one.free))
        all_messages.append(messages + contradiction)
    return all_messages


def _convergence(fit: Fit) -> list[Message]:
    if fit.converged:
        return []
    text = "the fit did not converge: try method='grid', or hold a parameter with `fixed`, or use more values"
    return [Message("not-converged", text)]


def _bounds(model: Stable, free: list[int]) -> list[Message]:
    bounded = on_a_bound(model, free)
    if ALPHA in bounded and model.alpha == 2:
        text = (
            "alpha is on its bound, 2: the data look normal, so beta has no effect, and the sample is too small to "
            "rule out a thin power tail; for standard errors, hold both with fixed={'alpha': 2, 'beta': 0}"
        )
        return [Message("on-a-bound", text)]
    if ALPHA in bounded:
        text = (
            f"alpha is on its bound, {model.alpha:g}: the tails may be heavier still; look for wrong values, or fit "
            "the logarithms"
        )
        return [Message("on-a-bound", text)]
    if bounded:
        text = (
            f"beta is on its bound, {model.beta:g}: the model has only one heavy tail, though a larger sample may show "
            "the other, and beta has no standard error; if the law is known to be so, hold beta with `fixed`"
        )
        return [Message("on-a-bound", text)]
    return []


def _standard_errors(fit: Fit, free: list[int]) -> list[Message]:
    if fit.stderr is None:
        return []
    model = fit.model
    of_alpha = fit.stderr["alpha"]
    if not np.isfinite(list(fit.stderr.values())).all():
        text = "the parameters are not identified, so their standard errors are infinite: hold some with `fixed`"
        return [Message("not-identified", text)]
    may_be_skewed = BETA in free or model.beta != 0
    if model.parameterization == "S1" and LOC in free and may_be_skewed and abs(model.alpha - 1) < _NEAR_ONE * of_alpha:
        text = (
            f"loc and its standard error are not reliable: in S1 it runs off to infinity as alpha, {model.alpha:.3g}, "
            "nears 1; use parameterization='S0'"
        )
        return [Message("unreliable-stderr", text)]
    return []


def _contradictions(fits: Sequence[Fit], series: Sequence[StandardSample], advice: str) -> list[list[Message]]:
    """One call gives all the laws' probabilities."""
    seen = [checks.Survival.of(one.value_counts, one.given_grid) for one in series]
    borders = [own.borders(one.given_grid) for own, one in zip(seen, series, strict=True)]
    counts = [own.shape[1] for own in borders]
    parameters = np.repeat(
        [[fit.model.alpha, fit.model.beta, fit.model.loc, fit.model.scale] for fit in fits], counts, 0
    )
    laws = fits[0].model
    if len(fits) > 1:
        laws = Stable(*parameters.T, parameterization=series[0].parameterization)
    shares = np.split(laws.sf(np.concatenate(borders, axis=1)), np.cumsum(counts)[:-1], axis=1)
    return [
        checks.contradiction(own, model, advice, has_lower_tail=True) for own, model in zip(seen, shares, strict=True)
    ]
