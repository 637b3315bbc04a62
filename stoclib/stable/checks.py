"""The warnings of a stable fit: on its convergence, its bounds, its standard errors and its goodness of fit."""

from collections.abc import Sequence

import numpy as np

from ..fitting import checks
from ..fitting.messages import Message
from ..fitting.result import Fit
from .estimate import ALPHA, BETA, LOC
from .information import on_a_bound
from .law import Stable
from .standardised import DIRECT_METHODS, NAMES, StandardSample

_NEAR_ONE = 3.0  # in standard errors of alpha; nearer to 1, the interval of an S1 location has too little coverage


def warnings_of(fits: Sequence[Fit], batch: Sequence[StandardSample], method: str) -> list[list[Message]]:
    """Return the warnings of each fit, given the samples that were fitted."""
    advice = "the data may not be stable: look at stoclib.plot(fit, x)"
    if method in DIRECT_METHODS:
        advice = "this quick estimator may be far off: use method='auto'"
    all_messages = []
    for fit, sample, misfit in zip(fits, batch, _misfits(fits, batch, advice), strict=True):
        messages = []
        if not fit.converged:
            text = "the fit did not converge: try method='grid', or hold a parameter with `fixed`, or use more values"
            messages.append(Message("not-converged", text))
        if method not in DIRECT_METHODS:
            messages += _bounds(fit.model, sample.free) or _standard_errors(fit, sample)
        all_messages.append(messages + misfit)
    return all_messages


def _bounds(model: Stable, free: list[int]) -> list[Message]:
    """Return a warning if a free alpha or beta is at an end of its range."""
    bounded = on_a_bound(model, free)
    if not bounded:
        return []
    if ALPHA in bounded and model.alpha == 2:
        text = (
            "alpha is on its bound, 2: the data look normal, so beta has no effect, and the sample is too small to "
            "rule out a thin power tail; for standard errors, hold both with fixed={'alpha': 2, 'beta': 0}"
        )
    elif ALPHA in bounded:
        text = (
            f"alpha is on its bound, {model.alpha:g}: the tails may be heavier still; look for wrong values, or fit "
            "the logarithms"
        )
    else:
        text = (
            f"beta is on its bound, {model.beta:g}: the model has only one heavy tail, though a larger sample may show "
            "the other, and beta has no standard error; if the law is known to be so, hold beta with `fixed`"
        )
    return [Message("on-a-bound", text)]


def _standard_errors(fit: Fit, sample: StandardSample) -> list[Message]:
    """Return a warning if the standard errors are infinite, or if that of an S1 location is unreliable."""
    if fit.stderr is None:
        return []
    model = fit.model
    if not np.isfinite(list(fit.stderr.values())).all():
        text = "the parameters are not identified, so their standard errors are infinite: hold some with `fixed`"
        return [Message("not-identified", text)]
    free = sample.free
    alpha_error = fit.stderr["alpha"] * np.sqrt(sample.weight_unit)  # weights that add up to 1 are not one observation
    is_near_one = abs(model.alpha - 1) < _NEAR_ONE * alpha_error
    may_be_skewed = BETA in free or model.beta != 0
    if model.parameterization == "S1" and LOC in free and may_be_skewed and is_near_one:
        text = (
            f"loc and its standard error are not reliable: in S1 it runs off to infinity as alpha, {model.alpha:.3g}, "
            "nears 1; use parameterization='S0'"
        )
        return [Message("unreliable-stderr", text)]
    return []


def _misfits(fits: Sequence[Fit], batch: Sequence[StandardSample], advice: str) -> list[list[Message]]:
    """Compare each sample's empirical survival function with its model's. One call evaluates all the models."""
    empirical = [checks.Survival.of(sample.value_counts, sample.given_grid) for sample in batch]
    borders = [survival.borders(sample.given_grid) for survival, sample in zip(empirical, batch, strict=True)]
    counts = [points.shape[1] for points in borders]
    laws = fits[0].model
    if len(fits) > 1:
        parameters = [np.repeat([getattr(fit.model, name) for fit in fits], counts) for name in NAMES]
        laws = Stable(*parameters, parameterization=batch[0].parameterization)
    fitted = np.split(laws.sf(np.concatenate(borders, axis=1)), np.cumsum(counts)[:-1], axis=1)
    return [checks.contradiction(*pair, advice, has_lower_tail=True) for pair in zip(empirical, fitted, strict=True)]
