"""Mechanisms fitted to dwells and to bursts, against hjcfit and against the true rates."""

import numpy as np
from HJCFIT.likelihood import Log10Likelihood

import stoclib
from tests.multistate.test_dwell_fits import DEAD, PUBLISHED, TRUE_RATES, binding, bursts, flip, glycine
from tests.support import SHARED

from .harness import MissingData, allowed, duration, on_each_runtime, publish, ratio, timed

GROUPS = SHARED / "glyr_groups.csv.gz"
MAXIMUM = 238933.2
# The relative standard errors at hjcfit's maximum, in percent, in the order of PUBLISHED.
PEER_ERRORS = [5, 14, 6, 10, 18, 5, 15, 5, 17, 6, 9, 9, 12, 7]


def likelihood(data):
    """hjcfit takes the open states first."""
    model = flip(PUBLISHED)
    order = np.argsort([-label for label in model.observed.values()], kind="stable")
    generator = model.generator(data.covariates)[np.ix_(order, order)]
    peer = Log10Likelihood([record.tolist() for record in data.durations], 3, DEAD, tcritical=data.critical_time)
    peer_seconds, log10 = timed(lambda: peer(generator), 10)

    def ours():
        seconds, found = timed(lambda: model.loglik(data), 10)
        assert abs(found - log10 * np.log(10)) < 0.05  # hjcfit is asymptotic beyond three dead times
        return ratio(seconds, peer_seconds)

    what = f"{sum(map(len, data.states)):,} dwells in {'bursts' if data.critical_time else 'records'}"
    return f"the likelihood of a new flip mechanism, {what}", f"hjcfit: {duration(peer_seconds)}", "1×", ours


def from_the_published_rates(data):
    seconds, fit = timed(lambda: stoclib.fit_multistate(flip(PUBLISHED), data), 1)
    errors = np.array([100 * fit.stderr[name] / fit.model.parameters[name] for name in PUBLISHED])
    off = np.abs(errors / PEER_ERRORS - 1).max()
    assert fit.loglik > MAXIMUM
    assert off < 0.2
    return f"{fit.loglik:.1f} in {duration(seconds)}; errors within {off:.0%}"


def from_far_starts(data):
    factors = 3 ** np.random.default_rng(0).uniform(-1, 1, (10, len(PUBLISHED)))
    starts = [dict(zip(PUBLISHED, row * list(PUBLISHED.values()), strict=True)) for row in factors]
    return f"{sum(stoclib.fit_multistate(flip(start), data).loglik > MAXIMUM for start in starts)} of 10"


def rates_within_bursts():
    start = binding(["binding"], unbinding=1000, opening=5000, shutting=3000)
    found = stoclib.fit_multistate(start, bursts(100_000, 0)).model.parameters
    names = "unbinding", "opening", "shutting"
    off = max(abs(found[name] / TRUE_RATES[name] - 1) for name in names)
    assert off < 0.05
    return f"{', '.join(f'{found[name]:,.0f}' for name in names)}: within {off:.1%}"


def coverage():
    """Bursts at two concentrations, cut from raw records."""
    links = {("R", "B"): "k_on * c", ("B", "R"): "k_off", ("B", "O"): "opening", ("O", "B"): "shutting"}
    rates = {"k_on": 1e7, "k_off": 3000, "opening": 12_000, "shutting": 1000}
    true = stoclib.MultiState(links, rates, observed={"R": 0, "B": 0, "O": 1})
    plans = [stoclib.Dwells([0], [seconds], covariates={"c": c}) for c, seconds in [(2e-6, 15), (5e-5, 3)]]
    covered, warned = [], 0
    for seed in range(400):
        data = [
            stoclib.Dwells.cut(raw.states, raw.durations, dead_time=DEAD, critical_time=2e-3, covariates=raw.covariates)
            for raw in true.simulate(plans, rng=seed)
        ]
        fit = stoclib.fit_multistate(true, data)
        found = fit.model.parameters
        covered.append([abs(np.log(found[k] / rates[k])) < 1.96 * fit.stderr[k] / found[k] for k in rates])
        warned += bool(fit.warnings)
    shares = np.mean(covered, axis=0)
    return f"{shares.min():.1%} to {shares.max():.1%}; {warned} fits warn"


def main():
    if not GROUPS.exists():
        raise MissingData(f"it needs {GROUPS}")
    data = glycine(GROUPS)
    checks = [
        likelihood(data[0]),
        likelihood(data[1]),
        (
            "its fit from the published rates, with standard errors",
            "hjcfit with SciPy: 238933.5 in 62 s, without them",
            f"{MAXIMUM} in {duration(allowed(6))}; errors within 20%",
            lambda: from_the_published_rates(data),
        ),
    ]
    publish("dwells.md", "channel_times", on_each_runtime(checks))
    checks = [
        ("that maximum, from starts up to 3 times off", "", "8 of 10", lambda: from_far_starts(data)),
        (
            "rates of 3,000, 12,000 and 1,000 a second, from 100,000 dwells in bursts cut at 2 ms; dead time 30 µs",
            "",
            "within 5%",
            rates_within_bursts,
        ),
        ("95% intervals of four rates, in 400 simulations of bursts at two concentrations", "", "92% to 98%", coverage),
    ]
    publish("dwells.md", "channels", on_each_runtime(checks))
