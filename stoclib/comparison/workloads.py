"""One public call for each main kernel, and an independent answer to check it against."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from scipy import special

from ..arrivals.erchmm import ERCHMM
from ..arrivals.map import MAP
from ..phase_type.distribution import PhaseType
from ..phase_type.fit import fit_phase_type
from ..reference import phase_type
from ..stable.law import Stable


@dataclass(frozen=True)
class Workload:
    """`run` handles `items` things. `error` measures its result."""

    name: str
    items: int
    run: Callable[[], Any]
    error: Callable[[Any], float]
    chain: bool = False  # whether its speed depends on the number of partitions


def _against(truth: Any) -> Callable[[Any], float]:
    return lambda found: float(np.max(np.abs(found - truth) / np.maximum(1, np.abs(truth))))


def _stable(rng: np.random.Generator) -> list[Workload]:
    """The Levy law has closed forms, but the kernels integrate it like any other."""
    levy, count = Stable(0.5, 1.0, parameterization="S1"), 1_000_000
    x = 1 / rng.standard_normal(count) ** 2
    logpdf, p = -0.5 * np.log(2 * np.pi * x**3) - 0.5 / x, rng.uniform(0.01, 0.99, 20_000)
    sides = np.resize([1.0, -1.0], 5000)
    mirrored = Stable(0.5, sides, parameterization="S1")

    def distance(draws: Any) -> float:
        """How far the largest gap between the distribution functions exceeds what chance allows."""
        gap = np.abs(special.erfc(np.sqrt(0.5 / np.sort(draws))) - (np.arange(count) + 0.5) / count).max()
        return max(float(gap) - 2.5 / count**0.5, 0.0)

    return [
        Workload(
            "stable quadrature",
            sides.size,
            lambda: mirrored.logpdf(sides * x[: sides.size]),
            _against(logpdf[: sides.size]),
        ),
        Workload("stable table", count, lambda: levy.logpdf(x, method="table"), _against(logpdf)),
        Workload("stable quantiles", p.size, lambda: levy.ppf(p), _against(0.5 / special.erfcinv(p) ** 2)),
        Workload("stable variates", count, lambda: levy.rvs(count, rng=1), distance),
    ]


def _markovian(rng: np.random.Generator) -> list[Workload]:
    """A chain whose rows are all alike draws independent times from a mixture."""
    weights, orders, rates = (
        np.array([0.1, 0.3, 0.2, 0.25, 0.15]),
        np.array([1, 1, 2, 3, 3]),
        np.array([0.2, 2, 1, 4, 30]),
    )
    x = rng.exponential(size=1_000_000) ** 1.5

    def mixture(shares: Any, order: Any, rate: Any) -> Any:
        return np.log(
            sum(
                w * r * (r * x) ** (k - 1) * np.exp(-r * x) / special.gamma(k)
                for w, k, r in zip(shares, order, rate, strict=True)
            )
        )

    logpdf, shares, speeds = mixture(weights, orders, rates), np.full(4, 0.25), np.array([0.2, 1, 3, 20])
    erchmm, arrivals = (
        ERCHMM(orders, rates, np.tile(weights, (5, 1))),
        MAP(-np.diag(speeds), np.outer(speeds, shares)),
    )
    times, start = (
        PhaseType.hyper_erlang(weights, orders, rates),
        PhaseType.cf1(np.full(20, 0.05), np.geomspace(0.5, 50, 20)),
    )
    few = np.repeat(x[:200], 25) * np.tile(
        1 + np.linspace(-1, 1, 25) * 1e-9, 200
    )  # 5,000 distinct values, 200 to the twin
    stepped = np.diag(phase_type.em_step(start, x[:200])[1].generator)

    def step() -> Any:
        return np.diag(
            fit_phase_type(few, start=start, max_iter=1, tol=0, accelerate=False, progress=False).model.generator
        )

    return [
        Workload("ER-CHMM pass", x.size, lambda: erchmm.loglik(x), _against(logpdf.sum()), chain=True),
        Workload(
            "MAP pass",
            x.size,
            lambda: arrivals.loglik(x),
            _against(mixture(shares, np.ones(4), speeds).sum()),
            chain=True,
        ),
        Workload("phase-type density", x.size, lambda: times.logpdf(x), _against(logpdf)),
        Workload("phase-type EM step", few.size, step, _against(-np.sort(-stepped))),
    ]


@cache
def workloads() -> list[Workload]:
    """Return them all."""
    rng = np.random.default_rng(0)
    return _stable(rng) + _markovian(rng)
