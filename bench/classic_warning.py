"""How often a phase-type fit says that a classic distribution fits better: when it should, and when it should not."""

import numpy as np

import stoclib

from .harness import publish, table

SAMPLES = 200
SIZE = 300
TRUE_MODELS = {
    "1 phase": stoclib.PhaseType([1], [[-1]]),
    "2 phases, hyperexponential": stoclib.PhaseType.hyper_erlang([0.7, 0.3], [1, 1], [1, 0.2]),
    "3 phases, Erlang": stoclib.PhaseType.hyper_erlang([1], [3], [1]),
    "3 phases, CF1": stoclib.PhaseType.cf1([0.7, 0.2, 0.1], [0.5, 2, 3]),
}


def censored(lifetimes, end):
    return stoclib.LifeData(np.minimum(lifetimes, end), lifetimes < end)


def observed(form, model, rng):
    """Return lifetimes of the model, seen in one way, and the keywords that describe it."""
    lifetimes = model.rvs(SIZE, rng)
    step = model.mean() / 4
    if form == "censored":
        return censored(lifetimes, model.median()), {}
    if form == "late entry":
        ages = rng.uniform(0, model.median(), SIZE) * (rng.random(SIZE) < 0.8)
        return stoclib.LifeData(lifetimes[lifetimes > ages], entry=ages[lifetimes > ages]), {}
    if form == "rounded":
        values, counts = np.unique(np.ceil(lifetimes / step) * step, return_counts=True)
        return stoclib.LifeData(values, weights=counts), {"resolution": step, "rounding": "up"}
    return lifetimes, {}


def warned(fits):
    return np.array([any(message.code == "classic-fits-better" for message in fit.warnings) for fit in fits])


def wear_out(rng):
    samples = [censored(1000 * rng.weibull(4, SIZE), 900) for _ in range(SAMPLES)]
    fits = stoclib.fit_many(stoclib.fit_phase_type, samples, range(1, 4))
    weibulls = stoclib.fit_many(stoclib.fit_lifetime, samples, 1, transform="weibull")
    is_worse = np.array([fit.aic > weibull.aic + 10 for fit, weibull in zip(fits, weibulls, strict=True)])
    found = warned(fits)
    return (
        f"Of {SAMPLES} samples of {SIZE} Weibull lifetimes (shape 4, scale 1,000, censored at 900) that were fitted\n"
        f"with 1 to 3 phases, {found.sum()} got the warning. The Weibull's AIC was better by over 10 in "
        f"{is_worse.sum()},\nand {found[is_worse].sum()} of those got it."
    )


def main():
    rng = np.random.default_rng(0)
    forms = ["exact", "censored", "late entry", "rounded"]
    rows = []
    for name, model in TRUE_MODELS.items():
        cells = []
        for form in forms:
            samples, keywords = zip(*(observed(form, model, rng) for _ in range(SAMPLES)), strict=True)
            fits = stoclib.fit_many(stoclib.fit_phase_type, list(samples), model.phases, **keywords[0])
            cells.append(f"{warned(fits).sum()} of {SAMPLES}")
        rows.append([name, *cells])
    false_alarms = table([f"false alarms: {SIZE} lifetimes from, and fitted with", *forms], rows)
    publish("fitting.md", "classic_warning", f"{wear_out(rng)}\n\n{false_alarms}")
