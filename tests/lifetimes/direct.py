"""The model's formula, written out with SciPy alone, and data with every form of censoring."""

import numpy as np
from scipy import linalg, stats

import stoclib

CLOCKS = {
    "identity": (lambda t, shape: t, lambda t, shape: np.ones_like(t)),
    "weibull": (lambda t, shape: t**shape, lambda t, shape: shape * t ** (shape - 1)),
    "pareto": (lambda t, shape: np.log1p(t / shape), lambda t, shape: 1 / (shape + t)),
    "gompertz": (lambda t, shape: np.expm1(shape * t) / shape, lambda t, shape: np.exp(shape * t)),
}
CLASSIC = {"lognormal": stats.lognorm, "loglogistic": stats.fisk}


def sf_and_pdf(transform, shape, initial, generator, speeds, t):
    if transform in CLASSIC:
        family = CLASSIC[transform]
        return family.sf(t * speeds, shape), family.pdf(t * speeds, shape) * speeds
    clock, slope = CLOCKS[transform]
    exponents = np.multiply.outer(speeds * clock(t, shape), generator)
    phases = initial @ (np.exp(exponents) if len(generator) == 1 else linalg.expm(exponents))
    with np.errstate(divide="ignore", invalid="ignore"):
        return phases.sum(axis=1), -phases @ generator.sum(axis=1) * speeds * slope(t, shape)


def loglik(transform, shape, initial, generator, speeds, data):
    def at(t):
        return sf_and_pdf(transform, shape, initial, generator, speeds, t)

    at_time, density = at(data.time)
    at_upper = at(np.where(data.event, data.upper, 1.0))[0] * data.event
    likelihoods = np.where(data.time == data.upper, density, at_time - at_upper) / at(data.entry)[0]
    return data.weights @ np.log(likelihoods)


def loglik_of(model, data):
    effects = sum(b * data.covariates[name] for name, b in model.coefficients.items())
    speeds = np.exp(model.intercept + effects + np.zeros(len(data)))
    parts = (model.baseline.initial, model.baseline.generator) if model.baseline else (None, None)
    return loglik(model.transform, model.shape, *parts, speeds, data)


def observed(lifetimes, rng, kinds="erli", late=True, covariates=None):
    """Each row is at random exact, right-censored, left-censored or in an interval, if `kinds` has that letter."""
    size = lifetimes.size
    kind = rng.choice(list(kinds), size)
    low = np.select([kind == "e", kind == "l"], [lifetimes, 0.0], lifetimes * rng.uniform(0.5, 1, size))
    high = np.select([kind == "e", kind == "r"], [lifetimes, np.inf], lifetimes * rng.uniform(1, 1.5, size))
    entry = low * rng.random(size) * (rng.random(size) < 0.3 * late)
    return stoclib.LifeData(low, upper=high, entry=entry, weights=rng.integers(1, 4, size), covariates=covariates)
