"""Run every fitter and the stable reference rows in one real type, and print the results as JSON.

Usage: python -m tests.portability.fits DTYPE
"""

import json
import sys

import numpy as np
from scipy import stats

import stoclib
from tests.support import START_CHAIN, stable_table


def fits():
    rng = np.random.default_rng(0)
    slow = np.cumsum(rng.random(20_000) < 0.05) % 2
    x, sizes = rng.gamma(1 + slow, 0.2 + slow), 1 + (rng.random(20_000) < 0.2 + slow / 2)
    days, few = np.arange(1.0, 41), {"n_starts": 3}
    faults = rng.poisson(300 * stats.gamma.pdf(days, 3, scale=4))
    yield "stable", stoclib.fit_stable(rng.standard_t(3, 1000))
    yield "stable grid", stoclib.fit_stable(rng.standard_t(3, 100), method="grid")
    yield "erchmm", stoclib.fit_erchmm(x, (1, 2, 2), **few)
    yield "map", stoclib.fit_map(x, 2, **few)
    yield "bmap", stoclib.fit_bmap(x, sizes, 2, **few)
    yield "bivariate", stoclib.fit_bivariate(np.arange(x.size) % 2, x / 40, start=START_CHAIN)
    for structure in "cf1", "general", "hyper-erlang", "hyperexponential":
        yield structure, stoclib.fit_phase_type(x, 3, structure=structure, **few)
    yield "20 phases", stoclib.fit_phase_type(x, 20, n_starts=1, max_iter=60)
    yield "censored", stoclib.fit_phase_type(stats.CensoredData.right_censored(x[:300], sizes[:300] == 2), 2, **few)
    ticks = np.diff(np.floor(np.cumsum(x[:5000])))
    yield "erchmm on a clock", stoclib.fit_erchmm(ticks, (1, 2), **few)
    yield "map on a clock", stoclib.fit_map(ticks, 2, **few)
    yield "phase-type on a clock", stoclib.fit_phase_type(ticks, 2, **few)
    yield "rounded stable", stoclib.fit_stable(np.round(rng.standard_t(3, 1000)))
    yield "late entry", stoclib.fit_phase_type(x[:300], 2, entry=x[:300] * rng.random(300) ** 4, **few)
    yield "approximation", stoclib.approximate_phase_type(stats.lognorm(1), 4, **few)
    yield "software", stoclib.fit_software_reliability(days, faults, phases=3, **few)
    model = stoclib.OnlinePhaseType(2).update(np.tile(x, 2)).model
    yield "online", stoclib.Fit(model, model.loglik(x), [], True, "", 0, 1)


if __name__ == "__main__":
    stoclib.set_device(dtype=sys.argv[1])
    rows = stable_table()
    alpha, beta, x = (rows[name][rows["region"] == "core"].astype(np.float32) for name in ("alpha", "beta", "x"))
    law = stoclib.Stable(alpha, beta)
    print(
        json.dumps(
            {
                "fits": {name: fit.loglik for name, fit in fits()},
                "stable": [law.logpdf(x).tolist(), law.logcdf(x).tolist()],
            }
        )
    )
