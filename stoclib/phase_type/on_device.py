"""A phase-type distribution's methods for device arrays. They take the same steps as on the host, each as a kernel."""

import math
from typing import Any

import numpy as np

from .. import _arrays as arrays
from ..runtime import Buffer, device_arrays
from ..runtime.formulas import formula, survey
from . import table
from .evaluation import DENSITY, FAR, LOG_ODDS, Evaluator

# In these formulas, `sign` is 0 for the density, 1 for the cdf and -1 for the sf.
_STEPS_IF_UNKNOWN = "isnan(known) && x * rate > 0.0 && x * rate < INF ? x * rate : 0.0"
_FROM_LOG_ODDS = "sign == 0.0 ? found : fmin(sign * found, 0.0) - log1p(exp(-fabs(found)))"
_WITH_ENDPOINTS = (
    "isnan(x) ? x"
    " : x * rate > 0.0 && x * rate < INF ? known + shift"
    " : sign == 0.0 ? (x == 0.0 ? at_zero : -INF)"
    " : (x * rate > 0.0) == (sign > 0.0) ? (vreal)0.0 : -INF"
)


def evaluate(evaluator: Evaluator, x: Any, sign: int, as_logarithm: bool) -> Any:
    """Return the density, the cdf or the sf, or its logarithm."""
    with device_arrays.opened(x, "x") as given:
        logs = _logarithm(evaluator, given.flat(given.shape), sign)
        return given.like(logs if as_logarithm else formula("exp(logs)", out=logs, logs=logs), given.shape)


def hazard(evaluator: Evaluator, x: Any, horizon: float) -> Any:
    """Return the failure rate, which is taken as constant beyond `horizon`."""
    with device_arrays.opened(x, "x") as given:
        values = formula("x > horizon ? horizon : x", x=given.flat(given.shape), horizon=horizon)
        rates = formula("exp(pdf - sf)", pdf=_logarithm(evaluator, values, 0), sf=_logarithm(evaluator, values, -1))
        return given.like(rates, given.shape)


def quantiles(evaluator: Evaluator, p: Any, sign: int) -> Any:
    """Return the quantiles of lower (`sign` 1) or upper (-1) tail probabilities."""
    with device_arrays.opened(p, "p") as given:
        probabilities = arrays.probabilities_on_device(given.flat(given.shape), p)
        return given.like(quantiles_into(None, evaluator, probabilities, sign), given.shape)


def quantiles_into(out: Buffer | None, evaluator: Evaluator, probabilities: Buffer, sign: int) -> Buffer:
    """Return the quantiles of checked probabilities, in `out` if it is given."""
    log_odds = formula("sign * (log(p) - log1p(-p))", p=probabilities, sign=sign)
    finite = survey(formula("isfinite(odds) ? odds : NAN", odds=log_odds))
    steps = log_odds
    floor = np.inf  # the log-odds below which a quantile is 0
    if finite.lowest <= finite.highest:
        brackets = table.Brackets(evaluator, finite.lowest, finite.highest)
        floor = brackets.log_odds[0]
        steps = brackets.table(max(finite.lowest, floor), max(finite.highest, floor)).invert(log_odds)
    expression = "isnan(odds) || odds == INF ? odds : odds < least ? 0.0 : steps / rate"
    return formula(expression, out=out, odds=log_odds, steps=steps, least=floor, rate=evaluator.rate)


def _logarithm(evaluator: Evaluator, x: Buffer, sign: int) -> Buffer:
    """Return the log of the density, the cdf or the sf.

    A table is used first, if it pays. Values that are still NaN are computed in plain numbers, and then in logarithms.
    """
    row = LOG_ODDS if sign else DENSITY
    found = survey(x)
    pieces = table.table_for(evaluator, row, x.size, found.least, found.largest) if found.largest else None
    known = pieces.look_up(x, sign) if pieces else formula("x * NAN", x=x)

    for logarithmic in False, True:
        steps = formula(_STEPS_IF_UNKNOWN, known=known, x=x, rate=evaluator.rate)
        longest = survey(steps).largest
        if not longest:
            break
        clipped = formula("fmin(steps, limit)", steps=steps, limit=FAR)
        exact = evaluator.run(clipped, min(longest, FAR), logarithmic)[row]
        exact = formula("exact * fmax(steps / limit, 1.0)", exact=exact, steps=steps, limit=FAR)
        new = f"steps > 0.0 ? (isnan(found) ? found : {_FROM_LOG_ODDS}) : known"
        known = formula(new, steps=steps, found=exact, known=known, sign=sign)

    with np.errstate(divide="ignore"):
        at_zero = np.log(evaluator.density_at_zero)
    shift = 0.0 if sign else math.log(evaluator.rate)
    return formula(_WITH_ENDPOINTS, x=x, known=known, rate=evaluator.rate, sign=sign, shift=shift, at_zero=at_zero)
