"""Known models of every family, with how to draw from them, how to fit them, and what to ask of them."""

from collections import namedtuple

import numpy as np

import stoclib
from tests.support import ERCHMM, exponential, mmpp

Family = namedtuple("Family", "true draw fit questions statistic")

CF1 = stoclib.PhaseType.cf1([0.3, 0.3, 0.4], [0.5, 2, 6])
MMPP = mmpp([0.5, 3], [0.05, 0.1])
STABLE = stoclib.Stable(1.5, 0.3)
WEEKS = np.arange(1.0, 41)


def variates(model, size, seed):
    return model.rvs(size, rng=seed)


def upper_quantile(law):
    """The 95% point, without a launch for each of thousands of models."""
    times = law.mean() * np.geomspace(0.5, 20, 60)
    return np.interp(-0.05, -law._survival(times), times)


def fault_model(size):
    return stoclib.SoftwareReliability(size, stoclib.DetectionTime("weibull", 1.5, 25))


def fault_log(model, _, seed):
    return WEEKS, np.random.default_rng(seed).poisson(np.diff(model.mean_value(WEEKS), prepend=0))


FAMILIES = {
    "stable": Family(
        lambda _: STABLE, variates, stoclib.fit_stable, ("1% quantile", "alpha"), lambda m: [m.ppf(0.01), m.alpha]
    ),
    "CF1(3)": Family(
        lambda _: CF1,
        variates,
        lambda x: stoclib.fit_phase_type(x, 3),
        ("95% quantile", "mean"),
        lambda m: [m.ppf(0.95), m.mean()],
    ),
    "ER-CHMM (1, 2, 3)": Family(
        lambda _: ERCHMM,
        variates,
        lambda x: stoclib.fit_erchmm(x, (1, 2, 3), n_starts=12),
        ("95% quantile", "lag-1 correlation"),
        lambda m: [m.marginal().ppf(0.95), m.acf(1)],
    ),
    "MMPP(2)": Family(
        lambda _: MMPP,
        variates,
        lambda x: stoclib.fit_map(x, 2, structure="mmpp", n_starts=4),
        ("95% quantile", "mean wait at load 0.3"),
        lambda m: [upper_quantile(m.marginal()), stoclib.Queue(m, exponential(4.4)).mean_wait()],
    ),
    "bivariate (2, 1)": Family(
        lambda _: stoclib.BivariateChain([[-12, 2, 10], [0.3, -1.3, 1], [2, 1, -3]], [2, 1]),
        lambda model, size, seed: model.simulate(size, seed),
        lambda data: stoclib.fit_bivariate(*data, [2, 1], n_starts=4),
        ("95% quantile of a dwell", "availability"),
        lambda m: [upper_quantile(m.dwell_time(0)), m.stationary()[:2].sum()],
    ),
    "Weibull fault log": Family(
        fault_model,
        fault_log,
        lambda data: stoclib.fit_software_reliability(*data, model="weibull"),
        ("median detection time", "faults left"),
        lambda m: [m.detection.isf(0.5), m.residual_faults(40)],
    ),
}


def trial(name, size, seed, replicates):
    """Return whether each interval holds the truth."""
    family = FAMILIES[name]
    true = family.true(size)
    data = family.draw(true, size, seed)
    low, high = stoclib.bootstrap(family.fit(data), data, replicates, rng=seed).interval(family.statistic)
    return (low <= family.statistic(true)) & (family.statistic(true) <= high)


def passes(name, size, seed, replicates=200):
    """Return whether data from a family pass its diagnosis."""
    family = FAMILIES[name]
    data = family.draw(family.true(size), size, seed)
    return stoclib.diagnose(family.fit(data), data, replicates, rng=seed).ok


def misfit(name, seed):
    """Return the diagnosis of a wrong model."""
    rng = np.random.default_rng(seed)
    if name == "Student's t(3) as stable":
        x = rng.standard_t(3, 20_000)
        return stoclib.diagnose(stoclib.fit_stable(x), x, rng=seed)
    is_correlated = name == "MMPP as independent"
    x = mmpp([0.9, 4], [0.03, 0.09]).rvs(2000, rng) if is_correlated else rng.lognormal(0, 1, 2000)
    return stoclib.diagnose(stoclib.fit_phase_type(x, 1 + is_correlated), x, rng=seed)


MISFITS = {
    "log-normal as 1 phase": "distribution",
    "MMPP as independent": "correlation",
    "Student's t(3) as stable": "distribution",
}
