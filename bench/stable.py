"""Stable laws against SciPy and levy-stable."""

import itertools

import levy
import numpy as np
from scipy import optimize, stats

from stoclib import Stable, fit_stable

from .harness import duration, on_each_runtime, publish, ratio, timed


def main():
    stats.levy_stable.parameterization = "S0"
    rng, law, turns = np.random.default_rng(0), Stable(1.5, 0.5), itertools.count()
    x, many, p = np.linspace(-10, 10, 1000), law.rvs(1_000_000, rng=0), np.linspace(0.001, 0.999, 1000)
    alpha, beta, own = rng.uniform(1.1, 1.9, 10_000), rng.uniform(-1, 1, 10_000), rng.uniform(-10, 10, 10_000)
    sample = many[:1000]

    def fresh():  # nothing kept from an earlier call can serve
        return Stable(1.5 + 1e-13 * next(turns), 0.5)

    def versus(name, peer_name, goal, ours, theirs, agrees, share=1):
        """SciPy is timed on one point in `share`, since its cost per point is constant."""
        peer, true = timed(theirs, 2)

        def measure():
            seconds, found = timed(ours, 30 if peer * share < 5 and share > 1 else 7)
            assert agrees(found, true), name
            return ratio(seconds, peer * share)

        return name, f"{peer_name}: {duration(peer * share)}", f"{goal:,}×", measure

    def close(share, tolerance):
        return lambda found, true: np.allclose(np.asarray(found)[..., ::share], true, rtol=0, atol=tolerance)

    def at_maximum(fit, _):
        start = [fit.model.alpha, fit.model.beta, fit.model.loc, fit.model.scale]
        return (
            -optimize.minimize(lambda v: -Stable(*v).logpdf(sample).sum(), start, method="Nelder-Mead").fun
            < fit.loglik + 1e-4
        )

    def both():
        return levy.pdf(many, alpha=1.5, beta=0.5), levy.cdf(many, alpha=1.5, beta=0.5)

    def gradient(count, make):
        def measure():
            values, _ = timed(lambda: make().logpdf(many[:count]), 15)
            seconds, found = timed(lambda: make().logpdf_grad(many[:count]), 15)
            slopes = (law.logpdf(many[:99] + 1e-5) - law.logpdf(many[:99] - 1e-5)) / 2e-5
            assert np.allclose(found[:99, 0], slopes, rtol=0, atol=1e-8)
            return f"{duration(seconds)}, **{seconds / values:.2g} times**"

        name = f"`logpdf_grad`, {count:,} points" + ", new (α, β) each call" * (make is fresh)
        return name, "our own `logpdf`", "4 times" * (make is not fresh), measure

    checks = [
        versus(
            "pdf, 1,000 points, new (α, β) each call",
            "SciPy",
            1500,
            lambda: fresh().pdf(x),
            lambda: stats.levy_stable.pdf(x[::2], 1.5, 0.5),
            close(2, 1e-6),
            2,
        ),
        versus(
            "pdf, 10,000 points, each with its own α and β",
            "SciPy",
            250,
            lambda: Stable(alpha, beta).pdf(own),
            lambda: stats.levy_stable.pdf(own[::20], alpha[::20], beta[::20]),
            close(20, 1e-6),
            20,
        ),
        versus(
            "pdf and cdf, 1,000,000 points, with building the table",
            "levy-stable",
            30,
            lambda: fresh().pdf_cdf(many),
            both,
            close(1, 1e-3),
        ),
        versus(
            "ppf, 1,000 points",
            "SciPy",
            2000,
            lambda: fresh().ppf(p),
            lambda: stats.levy_stable.ppf(p[::20], 1.5, 0.5),
            close(20, 1e-2),
            20,
        ),
        versus(
            "10,000,000 variates",
            "levy-stable",
            5,
            lambda: law.rvs(10**7, rng=1),
            lambda: levy.rvs(alpha=1.5, beta=0.5, size=10**7),
            lambda a, b: stats.ks_2samp(a[:50_000], b[:50_000]).pvalue > 1e-4,
        ),
        versus(
            "fit of 1,000 values, to within 1e-4 of the maximum",
            "levy-stable",
            15,
            lambda: fit_stable(sample),
            lambda: levy.fit(sample),
            at_maximum,
        ),
        *(gradient(count, make) for make in (lambda: law, fresh) for count in (1000, 1_000_000)),
    ]
    publish("benchmarks.md", "stable", on_each_runtime(checks))
