"""How often the 95% intervals of `fit_lifetime` hold the truth. It takes about 20 minutes."""

import numpy as np
from scipy import stats

import stoclib

from .harness import publish, table

UNITS = 300
SAMPLES = 100
REPLICATES = 200
LIFETIMES = {f"Weibull, shape {shape}": stats.weibull_min(shape, scale=1000) for shape in (0.7, 5)}
LIFETIMES["log-normal, σ = 1"] = stats.lognorm(1, scale=1000)
FAILED = (0.3, 1.0)
EFFECTS = {"age": 0.03, "arm=b": -0.5}
MODELS = {
    "Weibull": ("weibull", 2.0, stoclib.PhaseType([1], [[-0.2]])),
    "log-normal": ("lognormal", 0.8, None),
    "Weibull clock, 2 phases": ("weibull", 2.0, stoclib.PhaseType([1, 0], [[-0.4, 0.16], [0, -0.02]])),
}


def b10_coverage(truth, failed, rng):
    """The default search, and then `bootstrap`. The study ends when the share `failed` is expected to have failed."""
    held = 0
    for _ in range(SAMPLES):
        lifetimes = truth.rvs(UNITS, random_state=rng)
        end = truth.ppf(failed)
        data = stoclib.LifeData(np.minimum(lifetimes, end), lifetimes < end)
        bootstrap = stoclib.bootstrap(stoclib.fit_lifetime(data), data, REPLICATES, rng=rng)
        low, high = bootstrap.interval(lambda model: model.ppf(0.1))
        held += low <= truth.ppf(0.1) <= high
    return held / SAMPLES


def regression(model, rng):
    """About a quarter of the lifetimes are censored, at random times."""
    covariates = {"age": rng.normal(0, 10, UNITS), "arm": rng.choice(["a", "b"], UNITS)}
    units = stoclib.LifeData(np.ones(UNITS), covariates=covariates)
    lifetimes = model._of_rows(units).rvs((UNITS,), rng)
    ends = rng.exponential(3.5 * np.median(lifetimes), UNITS)
    return stoclib.LifeData(np.minimum(lifetimes, ends), lifetimes < ends, covariates=covariates)


def coefficient_coverage(transform, shape, baseline, rng):
    """In 400 samples: the Wald intervals of the true structure, and then those of the structure that AIC chooses."""
    model = stoclib.LifetimeModel(transform, shape, baseline, EFFECTS, categories={"arm": ["a", "b"]})
    samples = [regression(model, rng) for _ in range(400)]
    cells = []
    for choice in ({"phases": max(model.phases, 1), "transform": transform}, {}):
        fits = stoclib.fit_many(stoclib.fit_lifetime, samples, **choice)
        held = [
            [abs(f.model.coefficients[name] - b) < 1.96 * f.stderr[name] for name, b in EFFECTS.items()] for f in fits
        ]
        cells.append(" and ".join(f"{share:.1%}" for share in np.mean(held, axis=0)))
    return cells


def main():
    rows = []
    for name, parts in MODELS.items():
        rows.append([name, *coefficient_coverage(*parts, np.random.default_rng(0))])
        print(*rows[-1], sep=" | ", flush=True)
    publish("lifetimes.md", "coefficients", table(["truth", "true structure", "chosen by AIC"], rows))

    rows = []
    for name, truth in LIFETIMES.items():
        rng = np.random.default_rng(len(rows))
        rows.append([name, *(f"{b10_coverage(truth, failed, rng):.0%}" for failed in FAILED)])
        print(*rows[-1], sep=" | ", flush=True)
    publish("lifetimes.md", "b10", table(["truth", *(f"{failed:.0%} failed" for failed in FAILED)], rows))
