"""One public call for each main kernel, and an independent answer to check it against."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from scipy import special

from .._arrays import Floats
from ..arrivals.erchmm import ERCHMM
from ..arrivals.map import MAP
from ..phase_type.distribution import PhaseType
from ..phase_type.fit import fit_phase_type
from ..reference import phase_type
from ..stable.law import Stable

# The sizes make each call last some milliseconds on a CPU.
_MANY = 1_000_000
_INTEGRALS = 5000
_QUANTILES = 20_000
_KOLMOGOROV_LIMIT = 2.5  # a sample from the right distribution exceeds this once in 100,000 times

_WEIGHTS = np.array([0.1, 0.3, 0.2, 0.25, 0.15])
_ORDERS = np.array([1, 1, 2, 3, 3])
_RATES = np.array([0.2, 2, 1, 4, 30])
_MAP_RATES = np.array([0.2, 1, 3, 20])
_CF1_RATES = np.geomspace(0.5, 50, 20)


@dataclass(frozen=True)
class Workload:
    """A call to time. `run` processes `items` items, and `error` returns the error of its result."""

    name: str
    items: int
    run: Callable[[], Any]
    error: Callable[[Any], float]
    chain: bool = False  # whether its speed depends on the number of partitions


def _against(truth: Any) -> Callable[[Any], float]:
    return lambda found: float(np.max(np.abs(found - truth) / np.maximum(1, np.abs(truth))))


def _stable(rng: np.random.Generator) -> list[Workload]:
    """Return the stable workloads. The Levy distribution has closed forms, but the kernels integrate it as usual."""
    levy = Stable(0.5, 1.0, parameterization="S1")
    x = 1 / rng.standard_normal(_MANY) ** 2
    logpdf = -0.5 * np.log(2 * np.pi * x**3) - 0.5 / x
    p = rng.uniform(0.01, 0.99, _QUANTILES)
    sides = np.resize([1.0, -1.0], _INTEGRALS)
    mirrored = Stable(0.5, sides, parameterization="S1")  # parameters for each point, so that no nodes are shared

    def integrate() -> Any:
        return mirrored.logpdf(sides * x[:_INTEGRALS])

    def distance(draws: Any) -> float:
        """Return how far the Kolmogorov-Smirnov distance of the draws exceeds its critical value, or 0."""
        cdf = special.erfc(np.sqrt(0.5 / np.sort(draws)))
        gap = np.abs(cdf - (np.arange(_MANY) + 0.5) / _MANY).max()
        return max(float(gap) - _KOLMOGOROV_LIMIT / _MANY**0.5, 0.0)

    return [
        Workload("stable quadrature", _INTEGRALS, integrate, _against(logpdf[:_INTEGRALS])),
        Workload("stable table", _MANY, lambda: levy.logpdf(x, method="table"), _against(logpdf)),
        Workload("stable quantiles", _QUANTILES, lambda: levy.ppf(p), _against(0.5 / special.erfcinv(p) ** 2)),
        Workload("stable variates", _MANY, lambda: levy.rvs(_MANY, rng=1), distance),
    ]


def _markovian(x: Floats) -> list[Workload]:
    """Return the Markovian workloads. A chain with equal rows draws independent times from a known mixture."""
    erchmm = ERCHMM(_ORDERS, _RATES, np.tile(_WEIGHTS, (_WEIGHTS.size, 1)))
    hyper_erlang = PhaseType.hyper_erlang(_WEIGHTS, _ORDERS, _RATES)
    logpdf = _mixture_logpdf(x, _WEIGHTS, _ORDERS, _RATES)

    even = np.full(_MAP_RATES.size, 1 / _MAP_RATES.size)
    arrivals = MAP(-np.diag(_MAP_RATES), np.outer(_MAP_RATES, even))
    map_loglik = _mixture_logpdf(x, even, np.ones(even.size), _MAP_RATES).sum()
    return [
        Workload("ER-CHMM pass", x.size, lambda: erchmm.loglik(x), _against(logpdf.sum()), chain=True),
        Workload("MAP pass", x.size, lambda: arrivals.loglik(x), _against(map_loglik), chain=True),
        Workload("phase-type density", x.size, lambda: hyper_erlang.logpdf(x), _against(logpdf)),
    ]


def _mixture_logpdf(x: Floats, weights: Floats, orders: Any, rates: Floats) -> Any:
    density = np.zeros(x.size)
    for weight, order, rate in zip(weights, orders, rates, strict=True):
        density += weight * rate * (rate * x) ** (order - 1) * np.exp(-rate * x) / special.gamma(order)
    return np.log(density)


def _em_step(x: Floats) -> Workload:
    """Return the EM workload. For each value that the slow reference gets, the device gets 25 nearly equal values."""
    start = PhaseType.cf1(np.full(_CF1_RATES.size, 1 / _CF1_RATES.size), _CF1_RATES)
    clusters = np.outer(x, 1 + 1e-9 * np.linspace(-1, 1, 25)).ravel()
    _, stepped = phase_type.em_step(start, x)

    def step() -> Any:
        fit = fit_phase_type(clusters, start=start, max_iter=1, tol=0, accelerate=False, progress=False)
        return -np.diag(fit.model.generator)

    return Workload("phase-type EM step", clusters.size, step, _against(np.sort(-np.diag(stepped.generator))))


@cache
def workloads() -> list[Workload]:
    """Return every workload."""
    rng = np.random.default_rng(0)
    stable = _stable(rng)
    times = rng.exponential(size=_MANY) ** 1.5  # a slightly heavy tail
    return [*stable, *_markovian(times), _em_step(times[:200])]
