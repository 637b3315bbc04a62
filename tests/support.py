"""Models and checks that several test files use."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
from scipy import optimize, special, stats

import stoclib
from stoclib import runtime

ROOT = Path(__file__).resolve().parents[1]
DATA = ROOT / "tests" / "data"
SHARED = Path(os.environ.get("STOCLIB_DATA") or ROOT.parent / "shared" / "data")

ERCHMM = stoclib.ERCHMM([1, 2, 3], [0.1, 1, 6], [[0.6, 0.3, 0.1], [0.2, 0.5, 0.3], [0.25, 0.25, 0.5]], [0.5, 0.3, 0.2])
MAP = stoclib.MAP([[-1.5, 0.2], [0.6, -12]], [[1.2, 0.1], [0.4, 11]])
GENERAL = stoclib.PhaseType([0.5, 0.3, 0.2], [[-0.5, 0.1, 0.05], [0.2, -1.5, 0.3], [0.1, 0.4, -4]])
# Table 1 of Mark and Ephraim.
TRUE_CHAIN = stoclib.BivariateChain([[-70, 10, 50, 10], [20, -55, 25, 10], [50, 0, -60, 10], [0, 10, 20, -30]], 2)
START_CHAIN = stoclib.BivariateChain([[-120, 30, 70, 20], [2, -8, 5, 1], [70, 0, -100, 30], [0, 1, 2, -3]], 2)


def steps(count):
    """The keywords for exactly that many plain EM steps."""
    return {"accelerate": False, "tol": 0, "max_iter": count}


def wide_erchmm(branches):
    orders = 1 + np.arange(branches) % 3
    return stoclib.ERCHMM(orders, orders * np.geomspace(0.3, 9, branches), 0.5 * np.eye(branches) + 0.5 / branches)


def wide_map(states):
    rng = np.random.default_rng(0)
    arrivals = rng.uniform(0.1, 1, (states, states)) * np.geomspace(0.3, 9, states)[:, None] / states
    hidden = rng.uniform(0.1, 1, (states, states)) * (1 - np.eye(states)) / states
    return stoclib.MAP(hidden - np.diag(hidden.sum(axis=1) + arrivals.sum(axis=1)), arrivals)


def on_device(values, dtype=None):
    """A pyopencl array on the current device, by default in the current real type."""
    import pyopencl.array

    target = runtime.target()
    return pyopencl.array.to_device(target.device.queue, np.asarray(values, dtype or target.dtype, order="C"))


def exponential(rate):
    return stoclib.PhaseType([1], [[-rate]])


def error(found, true):
    """|found - true| / max(1, |true|), with equal infinities counting as right."""
    found, true = np.broadcast_arrays(found, true)
    with np.errstate(invalid="ignore"):
        return np.where(found == true, 0.0, np.abs(found - true) / np.maximum(1, np.abs(true)))


def assert_same_model(found, true, tolerance):
    for name in true._fields:
        np.testing.assert_allclose(getattr(found, name), getattr(true, name), rtol=tolerance, atol=tolerance * 1e-3)


def assert_never_falls(fit):
    assert np.isfinite(fit.loglik)
    assert np.diff(fit.history, prepend=fit.history[0]).min() >= -1e-11 * max(1, abs(fit.loglik))


def stable_table():
    return np.genfromtxt(DATA / "stable.csv", delimiter=",", names=True, dtype=None, encoding="ascii")


def paper_densities():
    """The four distributions of mean 1 in Table 4 of Okamura and Dohi."""

    def weibull(variation):
        shape = optimize.brentq(
            lambda k: special.gamma(1 + 2 / k) / special.gamma(1 + 1 / k) ** 2 - 1 - variation, 0.2, 20
        )
        return stats.weibull_min(shape, scale=1 / special.gamma(1 + 1 / shape))

    def lognormal(variation):
        return stats.lognorm(np.log1p(variation) ** 0.5, scale=(1 + variation) ** -0.5)

    return {"WEI1": weibull(0.1), "WEI2": weibull(2), "LOG1": lognormal(0.1), "LOG2": lognormal(2)}


def two_machines(repair):
    return stoclib.RegenerativeProcess(
        exponential=[("up", "A", 0.1), ("up", "B", 0.1), ("A", "AB", 0.1), ("B", "BA", 0.1)],
        general=[(repair, {"A": "up", "AB": "B"}), (repair, {"B": "up", "BA": "A"})],
    )


def python(*arguments, wrapper=(), cwd=ROOT, stdin=None, **environment):
    """Run Python in a new process. An environment variable given as None is removed."""
    merged = {**os.environ, "PYTHONPATH": str(ROOT), **environment}
    variables = {name: str(value) for name, value in merged.items() if value is not None}
    command = [*wrapper, sys.executable, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, env=variables, cwd=cwd, input=stdin, timeout=900)


def mmpp(rates, switching):
    """The MMPP of two states, with their rates of arrivals and of leaving."""
    return stoclib.MAP(np.array([[-1, 1], [1, -1]]) * np.array(switching)[:, None] - np.diag(rates), np.diag(rates))


def mmpp_counts(rates, switching, intervals, seed=0):
    """Its counts in intervals of width 1, without drawing each arrival."""
    rng = np.random.default_rng(seed)
    states = np.arange(int(3 * intervals * max(switching)) + 20) % 2
    stays = rng.exponential(1 / np.array(switching)[states])
    ends, expected = (np.append(0, np.cumsum(each)) for each in (stays, stays * np.array(rates)[states]))
    return stoclib.Counts(rng.poisson(np.diff(np.interp(np.arange(intervals + 1), ends, expected))), 1)


def swinging_gaps(size, seed=0):
    """Gamma gaps of mean 1, whose pace swings at five time scales. No small Markov model gives them."""
    rng = np.random.default_rng(seed)
    swings = [
        np.resize(rng.normal(0, 0.22, size // scale + 1).repeat(scale), size) for scale in (7, 31, 149, 701, 3001)
    ]
    gaps = rng.gamma(2, 1, size) * np.exp(np.sum(swings, axis=0))
    return gaps / gaps.mean()


def changing_gaps(size):
    """Three regimes, one after another, under a clock that slows down."""
    last = np.random.default_rng(0).gamma(4, 0.05, size // 5)
    middle = MAP.rvs(size // 4, rng=1)
    first = ERCHMM.rvs(size - middle.size - last.size, rng=2)
    return np.concatenate([first, middle, last]) * np.exp(np.linspace(0, 1, size))


def gaps_with_a_rare_regime(size):
    """Two short bursts and ten long pauses, which an excerpt is likely to miss."""
    rng = np.random.default_rng(0)
    x = MAP.rvs(size, rng=3)
    for first in size // 9, size // 2:
        x[first : first + 200] = rng.gamma(2, 5e-4, 200)
    x[rng.integers(size, size=10)] = rng.exponential(100, 10)
    return x
