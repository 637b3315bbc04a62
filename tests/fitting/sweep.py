"""Fit samples of random true models. A fit must reach the true model's log-likelihood, or warn that it fell short.

Usage: python -m tests.fitting.sweep SEEDS [FAMILY ...]
"""

import sys
import warnings
from functools import partial

import numpy as np

import stoclib
from stoclib.numerics.markov import with_diagonal

DECADES = 6
SLACK = 1e-2  # in log-likelihood
EXCUSES = {"not-converged", "interrupted"}  # the codes that say that the maximum may not have been reached


def rates(rng, count):
    return 10 ** (rng.uniform(-DECADES / 2, DECADES / 2, count))


def chances(rng, count, *shape):
    return rng.dirichlet(np.ones(count), shape or None)


def stable(rng, size):
    beta = rng.choice([rng.uniform(-1, 1), rng.choice([-1, 1])], p=[0.8, 0.2])
    true = stoclib.Stable(rng.uniform(0.2, 2), beta, rng.normal(), rates(rng, 1)[0], parameterization="S1")
    x = true.rvs(size, rng)
    fixed = {name: getattr(true, name) for name in ("alpha", "beta", "loc", "scale") if rng.random() < 0.12}
    return true.loglik(x), partial(stoclib.fit_stable, x, fixed=fixed, parameterization="S1")


def phase_type(true, rng, size, **keywords):
    x = true.rvs(size, rng)
    return true.loglik(x), partial(stoclib.fit_phase_type, x, true.phases, **keywords)


def hyperexponential(rng, size):
    count = rng.integers(2, 6)
    true = stoclib.PhaseType.hyper_erlang(chances(rng, count), [1] * count, rates(rng, count))
    return phase_type(true, rng, size, structure="hyperexponential")


def hyper_erlang(rng, size):
    orders = rng.integers(1, 8, rng.integers(2, 5))
    true = stoclib.PhaseType.hyper_erlang(chances(rng, orders.size), orders, rates(rng, orders.size))
    return phase_type(true, rng, size, structure="hyper-erlang", orders=orders)


def cf1(rng, size):
    count = rng.integers(2, 8)
    return phase_type(stoclib.PhaseType.cf1(chances(rng, count), np.sort(rates(rng, count))), rng, size)


def general(rng, size):
    count = rng.integers(2, 5)
    leaving = chances(rng, count + 1, count) * rates(rng, count)[:, None]
    true = stoclib.PhaseType(chances(rng, count), with_diagonal(leaving[:, :-1], leaving[:, -1]))
    return phase_type(true, rng, size, structure="general")


def erchmm(rng, size):
    orders = rng.integers(1, 7, rng.integers(2, 5))
    stay = rng.uniform(0, 0.9)
    transitions = stay * np.eye(orders.size) + (1 - stay) * chances(rng, orders.size, orders.size)
    true = stoclib.ERCHMM(orders, rates(rng, orders.size), transitions)
    x = true.rvs(size, rng)
    return true.loglik(x), partial(stoclib.fit_erchmm, x, orders)


def map_(rng, size, structure="general"):
    count = rng.integers(2, 4)
    hidden, arrivals = np.split(chances(rng, 2 * count, count) * rates(rng, count)[:, None], 2, axis=1)
    if structure == "mmpp":
        arrivals = np.diag(arrivals.sum(axis=1)) * 10
    true = stoclib.MAP(with_diagonal(hidden, arrivals.sum(axis=1)), arrivals)
    x = true.rvs(size, rng)
    return true.loglik(x), partial(stoclib.fit_map, x, count, structure=structure)


def bivariate(rng, size):
    true = stoclib.BivariateChain(with_diagonal(chances(rng, 4, 4) * rates(rng, 4)[:, None]), 2)
    record = true.simulate(size, rng)
    return true.loglik(*record), partial(stoclib.fit_bivariate, *record, 2)


def software(rng, size):
    count = rng.integers(1, 4)
    detection = stoclib.PhaseType.cf1(chances(rng, count), np.sort(rates(rng, count)))
    true, end = stoclib.SoftwareReliability(size, detection), detection.ppf(0.95)
    times = true.simulate(rng)
    times = times[times < end]
    loglik = np.log(true.intensity(times)).sum() - true.mean_value(end)
    return loglik, partial(stoclib.fit_software_reliability, times, end=end, phases=count)


FAMILIES = {
    "stable": stable,
    "hyperexponential": hyperexponential,
    "hyper-erlang": hyper_erlang,
    "cf1": cf1,
    "general": general,
    "erchmm": erchmm,
    "map": map_,
    "mmpp": partial(map_, structure="mmpp"),
    "bivariate": bivariate,
    "software": software,
}


def trial(family, seed):
    """Return how far the fit is below the true model, and the fit."""
    rng = np.random.default_rng(seed)
    true_loglik, fitter = FAMILIES[family](rng, int(50 * 100 ** rng.random()))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", stoclib.FitWarning)
        fit = fitter()
    return true_loglik - fit.loglik, fit


def is_silent_miss(gap, fit):
    """Return whether a fit is below the true model, with no warning that bears on the maximum."""
    return not gap <= SLACK and not any(message.code in EXCUSES for message in fit.warnings)


def main(seeds, *families):
    for family in families or FAMILIES:
        trials = [trial(family, seed) for seed in range(int(seeds))]
        below = {seed: round(gap, 2) for seed, (gap, _) in enumerate(trials) if gap > SLACK}
        silent = [seed for seed in below if is_silent_miss(*trials[seed])]
        warned = {seed: [text.code for text in fit.warnings] for seed, (_, fit) in enumerate(trials) if fit.warnings}
        print(f"{family}: below {below}; of those silent {silent}; {len(warned)} warned {warned}", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
