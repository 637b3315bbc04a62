"""What a lifetime fit refuses, and what it warns of. The checks run on the host, on a sample of many rows."""

import math
from collections.abc import Iterator

import numpy as np
from scipy import special

from .._arrays import Bools, Floats
from ..fitting.covariates import Categorical
from ..fitting.messages import Message
from ..fitting.result import Fit
from .coordinates import LOG_SHAPE, Coordinates, Structure
from .data import LifeData
from .model import LifetimeModel

_MOST_ROWS = 10_000
_BANDS = np.array([0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 0.98])  # shares of the failures, in the order of their clock times
_SIGNIFICANT = 11.0  # a log-likelihood ratio that chance exceeds in one of the bands once in 50,000 times
_LARGE_RATIO = 1.3  # of seen to expected failures, or its inverse
_FEWEST_FAILURES = (
    5  # for each parameter; with fewer, a 95% interval of the shape holds the truth under 90% of the time
)
_FEWEST_IN_A_GROUP = 10

NOT_QUADRATIC = Message(
    "unreliable-stderr",
    "the standard errors are not reliable, and the estimates may be far off: the log-likelihood has no clear peak, as "
    "when there are too few failures for the parameters; use fewer covariates, or another transform",
)


def refuse_impossible_data(data: LifeData) -> None:
    """Refuse data whose likelihood has no maximum."""
    if not data.upper.all():
        zeros = np.flatnonzero(data.upper == 0)
        raise ValueError(
            f"{zeros.size} of {len(data)} failures are at time 0, first at index {zeros[0]}, where the density is 0 or "
            "infinite: leave them out, or give an `upper` time by which they had happened"
        )
    if not (data.time > data.entry).any():
        raise ValueError("no unit is known to have survived for any time after its entry, so no rate can be estimated")


def distinct_outcomes(data: LifeData) -> int:
    """Return how many different times or intervals the failures have, counting the survivors as one more."""
    failed = np.flatnonzero(data.event)
    failed = failed[:: max(failed.size // _MOST_ROWS, 1)]
    return np.unique(data.time[failed] + 1j * data.upper[failed]).size + (not data.event.all())


def problems(fit: Fit, data: LifeData, coordinates: Coordinates) -> list[Message]:
    """Return the warnings for a finished fit."""
    sample = data
    if len(data) > _MOST_ROWS:
        sample = data._taken(np.random.default_rng(0).integers(len(data), size=_MOST_ROWS))
    separated = list(_separated_groups(data))
    messages = [Message("not-identified", text) for _, text in separated]
    messages += _unknown_coefficients(fit, {name for name, _ in separated})
    messages += _unknown_shape(fit, coordinates)
    messages += _unseen_head(fit.model, sample)
    return messages + _misfit(fit.model, sample) + _unseen_tail(fit.model, sample, last_time(data))


def too_few_failures(fit: Fit, data: LifeData) -> list[Message]:
    """Return a warning for `bootstrap`. It weights the failures that were seen, and cannot think of others."""
    if not data._rows.are_counts or (fit.n_params == 1 and len(fit.candidates) < 2):
        return []
    failures = data.weights * data.event
    shortages = [("", failures.sum(), _FEWEST_FAILURES * max(fit.n_params - 1, 1))]
    shortages += [
        (f" with {name} = {label}", failures @ is_member, _FEWEST_IN_A_GROUP)
        for name, label, is_member in groups_of(data)
    ]
    for which, count, needed in shortages:
        if count < needed:
            text = (
                f"only {count:.0f} of the units{which} failed, and resampling needs {needed} or more, so the intervals "
                "may be too narrow; compare them with those of print(fit)"
            )
            return [Message("small-sample", text)]
    return []


def _separated_groups(data: LifeData) -> Iterator[tuple[str, str]]:
    """Yield the column and a warning for each group whose effect is infinite: none of it failed, or none survived."""
    outcomes = {"failed": data.event, "is known to have survived for any time": data.time > data.entry}
    for name, label, is_member in groups_of(data):
        for outcome, happened in outcomes.items():
            if not (is_member & happened).any():
                text = (
                    f"none of the {data.weights[is_member].sum():.10g} units with {name} = {label} {outcome}, so the "
                    f"effect of {name!r} is infinite, and its estimate and standard error mean nothing; merge that "
                    "group with another, or leave it out"
                )
                yield name, text


def groups_of(data: LifeData) -> Iterator[tuple[str, str, Bools]]:
    """Yield the column, the value and the rows of each category. A numeric column with two values has two."""
    for name, column in data._columns.items():
        if isinstance(column, Categorical):
            for code, category in enumerate(column.categories):
                yield name, repr(category), column.codes == code
        elif np.unique(column[:100]).size <= 2 and (values := np.unique(column)).size == 2:
            for value in values:
                yield name, f"{value:g}", column == value


def _unknown_coefficients(fit: Fit, explained: set[str]) -> list[Message]:
    stderr = fit.stderr or {}
    unknown = [name for name in fit.model.coefficients if stderr[name] == math.inf]
    unknown = [name for name in unknown if not {name, name.partition("=")[0]} & explained]
    if not unknown:
        return []
    text = (
        f"the data do not determine the coefficient of {', '.join(map(repr, unknown))}: there are too few failures, "
        "or a covariate separates the failures from the survivors; use fewer covariates"
    )
    return [Message("not-identified", text)]


def _unknown_shape(fit: Fit, coordinates: Coordinates) -> list[Message]:
    model = fit.model
    if model.shape is None:
        return []
    log_shape = coordinates.point(model)[LOG_SHAPE]
    lowest, highest = coordinates.log_shape_bounds(model.transform)
    is_on_a_bound = not lowest + 1e-6 < log_shape < highest - 1e-6
    if not is_on_a_bound and (fit.stderr or {})["shape"] < math.inf:
        return []
    advice = "the failures are too few, or have too few different times: try transform='identity' with one phase"
    if model.transform == "pareto" and log_shape > 0 or model.transform == "gompertz" and log_shape < 0:
        advice = f"the {model.transform!r} clock is linear there, so transform='identity' fits as well"
    elif model.transform == "pareto":
        advice = "the lifetimes follow a power law from the earliest on, so any smaller shape fits as well"
    elif Structure.of(model).phases > 1 and not is_on_a_bound:
        advice = "other shapes fit as well with other phases: use fewer phases"
    return [
        Message("not-identified", f"the data do not determine the shape, which ended at {model.shape:.4g}; {advice}")
    ]


def _misfit(model: LifetimeModel, data: LifeData) -> list[Message]:
    """Compare the failures in bands of the cumulative hazard with the hazard that the units went through there.

    A failure in an interval is put at a random place in it, as the model would have it.
    """
    at_entry, at_low, at_high = -model._of_rows(data).logsf(np.array([data.entry, data.time, data.upper]))
    shares = np.random.default_rng(0).random(len(data))
    with np.errstate(invalid="ignore"):
        hazards = np.where(data.event, at_low - np.log1p(shares * np.expm1(at_low - at_high)), at_low)
    if not np.isfinite(hazards).all() or not data.event.any():
        return []
    weights = data.weights if data._rows.are_counts else data.weights / data.weights.mean()
    # A row of many units in one interval would put them all in one place.
    weights = weights / weights[data.event & (data.time < data.upper)].max(initial=1.0)

    edges = np.unique([0.0, *np.quantile(hazards[data.event], _BANDS, method="lower"), np.inf])
    bands = np.maximum(np.searchsorted(edges, hazards) - 1, 0)  # a failure on an edge ends the band before it
    seen = np.bincount(bands, weights * data.event, edges.size - 1)
    spent = np.clip(hazards[:, None], edges[:-1], edges[1:]) - np.clip(at_entry[:, None], edges[:-1], edges[1:])
    expected = np.maximum(weights @ spent, 1e-300)
    is_far = (seen > _LARGE_RATIO * expected) | (expected > _LARGE_RATIO * seen)
    evidence = is_far * special.kl_div(seen, expected)
    worst = int(np.argmax(evidence))
    if not evidence[worst] > _SIGNIFICANT:
        return []
    low, high = -100 * np.expm1(-edges[worst : worst + 2])
    text = (
        f"the model does not fit: between its own {low:.3g}% and {high:.3g}% quantiles there are "
        f"{seen[worst] / expected[worst]:.2g} times as many failures as it expects; give any rounded times as "
        "intervals, try more phases or another transform, and look at stoclib.plot(fit, data)"
    )
    return [Message("misfit", text)]


def last_time(data: LifeData) -> float:
    """Return the latest time that the data mention."""
    return float(max(data.time.max(), data.upper.max(initial=0.0, where=data.event)))


def _unseen_head(model: LifetimeModel, data: LifeData) -> list[Message]:
    """Warn if many lifetimes end before nearly any unit has entered. Phases extrapolate worse than a classic model."""
    if np.quantile(data.entry, 0.1) == 0:
        return []
    missed = np.exp(model._of_rows(data).logcdf(data.entry))
    share = float(np.median(missed))
    if not (share > 0.95 or (model.phases > 1 and np.quantile(missed, 0.1) > 0.2)):
        return []
    text = (
        f"the early lifetimes are not identified: the model has {share:.0%} of the units fail before they would have "
        "entered; rely only on hazards and on ratios such as sf(t) / sf(entry), and not on quantiles or the mean"
        + ", the coefficients or the shape"
        * (model.phases == 0)
    )
    return [Message("not-identified", text)]


def _unseen_tail(model: LifetimeModel, data: LifeData, last: float) -> list[Message]:
    """Warn if many units outlast the study. A classic distribution extrapolates as the user knows; phases do not."""
    if model.phases < 2 or data.event.all():
        return []
    units = model._of_rows(data)
    at_last: Floats = units.logsf(np.full(len(data), last))
    share = float(np.average(np.exp(at_last - units.logsf(data.entry)), weights=data.weights))
    if not share > 0.1:
        return []
    text = (
        f"the tail is not identified: nothing was observed beyond {last:.6g}, and the model has {share:.0%} of the "
        f"units outlast that; with {model.phases} phases, rely on neither the mean nor the quantiles past that time"
    )
    return [Message("not-identified", text)]
