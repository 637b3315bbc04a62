"""A small real fit of every family and variant: its data, its call, and the structure that a refit must keep."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import stats

import stoclib
from tests.support import ERCHMM, GENERAL, MAP, TRUE_CHAIN, mmpp, mmpp_counts, swinging_gaps

FAULTS = [4, 9, 15, 22, 25, 21, 18, 12, 9, 7, 4, 3, 2, 1, 1]


def simulated_arrays():
    """The arrays that are fitted. They are stored with the fits, so that the tests depend on no random generator."""
    rng = np.random.default_rng(0)
    lifetimes = GENERAL.rvs(300, rng=0)
    batch_gaps, batch_sizes = stoclib.BMAP([MAP.D0, 0.7 * MAP.D1, 0 * MAP.D1, 0.3 * MAP.D1]).rvs(200, rng=0)
    states, durations = TRUE_CHAIN.simulate(300, 0)
    channel = stoclib.BivariateChain([[-3, 1, 2], [0.5, -0.5, 0], [5, 0, -5]], (2, 1))
    apparent_states, apparent_durations = channel.simulate(300, 0, dead_time=0.05)
    return {
        "returns": stoclib.Stable(1.5, 0.2, 0.1, 1.1).rvs(300, rng=0),
        "lifetimes": lifetimes,
        "weights": rng.integers(1, 5, 300).astype(float),
        "entry": lifetimes * rng.uniform(0, 0.5, 300),
        "narrow": rng.lognormal(0, 0.2, 300),
        "erchmm gaps": ERCHMM.rvs(300, rng=0),
        "gaps": mmpp([0.5, 6], [0.05, 0.1]).rvs(300, rng=0),
        "counts": mmpp_counts([1, 6], [0.05, 0.1], 200).counts,
        "batch gaps": batch_gaps,
        "batch sizes": batch_sizes,
        "states": states,
        "durations": durations,
        "apparent states": apparent_states,
        "apparent durations": apparent_durations,
        "failure times": np.sort(rng.gamma(2, 10, 60)),
        "poisson gaps": np.random.default_rng(2).exponential(1, 2000).astype(np.float32),
        "swinging gaps": swinging_gaps(5000).astype(np.float32),
    }


# Each takes the stored arrays, and returns the data as `bootstrap` takes them.
DATA = {
    "rounded returns": lambda arrays: np.round(2 * arrays["returns"]) / 2,
    "rounded lifetimes": lambda arrays: np.floor(2 * arrays["lifetimes"]) / 2,
    "rounded gaps": lambda arrays: np.diff(np.floor(10 * np.cumsum(arrays["gaps"]))) / 10,
    "censored": lambda arrays: stats.CensoredData.right_censored(
        np.minimum(arrays["lifetimes"], 4), arrays["lifetimes"] > 4
    ),
    "grouped": lambda arrays: _grouped(arrays["lifetimes"], [0, 0.25, 0.5, 1, 2, 4, 8, np.inf]),
    "counts": lambda arrays: stoclib.Counts(arrays["counts"], 1),
    "batches": lambda arrays: (arrays["batch gaps"], arrays["batch sizes"]),
    "record": lambda arrays: (arrays["states"], arrays["durations"]),
    "apparent record": lambda arrays: (arrays["apparent states"], arrays["apparent durations"]),
    "fault log": lambda arrays: (np.arange(1.0, 16), np.array(FAULTS)),
    "poisson gaps": lambda arrays: arrays["poisson gaps"].astype(float),
    "swinging gaps": lambda arrays: arrays["swinging gaps"].astype(float),
    "density": lambda arrays: stats.lognorm(0.8),
}


def _grouped(values, breaks):
    return stoclib.Grouped(breaks, np.histogram(values, breaks)[0])


# Each of the following returns what a refit must have in common with the fitted model.


def attributes(*names):
    return lambda model: [np.asarray(getattr(model, name)).tolist() for name in names]


def phase_type_pattern(model):
    """The number of phases, and whether the chain is acyclic, a single series, or free of transitions."""
    moves = model.generator - np.diag(np.diag(model.generator))
    exits = -model.generator.sum(axis=1)
    is_series = not np.triu(moves, 2).any() and np.allclose(exits[:-1], 0)
    return model.phases, not np.tril(moves).any(), is_series, not moves.any()


def erlang_orders(model):
    """The sorted orders of the branches, each of which must have a single rate and be entered at its first phase."""
    starts = np.flatnonzero(np.append(True, np.diag(model.generator, 1) == 0))
    branches = np.split(np.diag(model.generator), starts[1:])
    assert all(np.ptp(rates) == 0 for rates in branches)
    assert not np.delete(model.initial, starts).any()
    return sorted(map(len, branches))


def erchmm_orders(model):
    return sorted(model.orders)


def map_pattern(model):
    """The number of states, and whether the model is an MMPP."""
    return len(model.D1), not (model.D1 - np.diag(np.diag(model.D1))).any()


def batch_sizes(model):
    return model.D.shape, model.D.any(axis=(1, 2)).tolist()


def bivariate_pattern(model):
    """The hidden states, and whether the chain is an MMMP, or in detailed balance."""
    rates = model.generator
    is_mmmp = len(rates) == 4 and (rates[0, 1], rates[1, 0]) == (rates[2, 3], rates[3, 2])
    is_mmmp = is_mmmp and not np.fliplr(rates).diagonal().any()
    flows = model.stationary().reshape(-1, 1) * rates
    return model.hidden, is_mmmp, np.allclose(flows, flows.T, rtol=1e-6, atol=0)


def detection_pattern(model):
    detection = model.detection
    pattern = phase_type_pattern(detection) if isinstance(detection, stoclib.PhaseType) else detection.name
    return pattern, bool(model.inflection)


def detection_orders(model):
    return erlang_orders(model.detection)


class Case(NamedTuple):
    """A call of a fitter. `weights` and `entry` among its keywords name stored arrays."""

    fitter: str
    data_name: str
    keywords: dict
    structure: Callable | None  # None if the fit has no bootstrap

    def data(self, arrays):
        return DATA[self.data_name](arrays) if self.data_name in DATA else arrays[self.data_name]

    def data_keywords(self, arrays):
        return {name: arrays[self.keywords[name]] for name in ("weights", "entry") if name in self.keywords}

    def fit(self, arrays):
        data = self.data(arrays)
        arguments = data if isinstance(data, tuple) else (data,)
        return getattr(stoclib, self.fitter)(*arguments, **self.keywords | self.data_keywords(arrays))


def _stable(data="returns", **keywords):
    return Case("fit_stable", data, keywords, attributes("parameterization", *keywords.get("fixed", ())))


def _phase_type(data="lifetimes", **keywords):
    is_erlang = keywords.get("structure") == "hyper-erlang"
    return Case("fit_phase_type", data, keywords, erlang_orders if is_erlang else phase_type_pattern)


def _erchmm(data="erchmm gaps", **keywords):
    return Case("fit_erchmm", data, keywords, erchmm_orders)


def _map(data="gaps", **keywords):
    return Case("fit_map", data, {"states": 2, **keywords}, map_pattern)


def _bivariate(data="record", pattern=bivariate_pattern, **keywords):
    return Case("fit_bivariate", data, {"hidden": 2, **keywords}, pattern)


def _software(data="fault log", **keywords):
    is_erlang = keywords.get("model") == "hyper-erlang"
    return Case("fit_software_reliability", data, keywords, detection_orders if is_erlang else detection_pattern)


SINCE_931312E = {
    "stable": _stable(),
    "stable-fixed": _stable(fixed={"beta": 0.2, "scale": 1.1}, parameterization="S1"),
    "stable-grid": _stable(method="grid"),
    "stable-grid-2d": _stable(method="grid-2d"),
    "stable-mcculloch": _stable(method="mcculloch"),
    "stable-koutrouvelis": _stable(method="koutrouvelis", fixed={"beta": 0.0}),
    "cf1": _phase_type(phases=3),
    "cf1-candidates": _phase_type(phases=range(1, 4)),
    "cf1-weights": _phase_type(phases=3, weights="weights"),
    "cf1-censored": _phase_type("censored", phases=3),
    "cf1-grouped": _phase_type("grouped", phases=3),
    "cf1-unconverged": _phase_type(phases=3, max_iter=2),
    "exponential-misfit": _phase_type("narrow", phases=1),
    "general": _phase_type(phases=3, structure="general"),
    "hyperexponential": _phase_type(phases=3, structure="hyperexponential"),
    "hyper-erlang": _phase_type(orders=(1, 2), structure="hyper-erlang"),
    "hyper-erlang-candidates": _phase_type(phases=3, structure="hyper-erlang"),
    "erlang": _phase_type("narrow", orders=[3], structure="hyper-erlang"),
    "approximation": Case("approximate_phase_type", "density", {"phases": 3}, None),
    "erchmm": _erchmm(orders=(1, 2)),
    "erchmm-candidates": _erchmm(states=3),
    "erchmm-stationary": _erchmm(orders=(1, 2), initial="stationary"),
    "map": _map(),
    "mmpp": _map(structure="mmpp"),
    "bmap": Case("fit_bmap", "batches", {"states": 2}, batch_sizes),
    "bivariate": _bivariate(),
    "bivariate-mmmp": _bivariate(structure="mmmp"),
    "bivariate-sampled": _bivariate(pattern=attributes("hidden"), method="sampled", interval=0.005),
    "software-goel-okumoto": _software(model="goel-okumoto"),
    "software-inflection": _software(model="inflection-s"),
    "software-cf1": _software(phases=3),
    "software-hyper-erlang": _software(model="hyper-erlang", phases=3),
    "software-failure-times": _software("failure times", phases=3),
}
SINCE_5517174 = {
    "stable-rounded": _stable("rounded returns", resolution=0.5, rounding="nearest"),
    "cf1-entry": _phase_type(phases=3, entry="entry"),
    "cf1-rounded": _phase_type("rounded lifetimes", phases=3, resolution=0.5, rounding="down"),
    "erchmm-rounded": _erchmm("rounded gaps", orders=(1, 2), resolution=0.1, rounding="clock"),
    "mmpp-rounded": _map("rounded gaps", structure="mmpp", resolution=0.1, rounding="clock"),
    "map-counts": _map("counts"),
    "mmpp-counts": _map("counts", structure="mmpp"),
    "bivariate-reversible": _bivariate(structure="reversible"),
    "bivariate-complete": _bivariate(complete=True),
    "bivariate-dead-time": _bivariate("apparent record", attributes("hidden"), hidden=(2, 1), dead_time=0.05),
    "software-weibull": _software(model="weibull"),
    "software-hypoexponential": _software(model="hypoexponential"),
    "software-auto": _software(model="auto"),
    "software-end": _software("failure times", model="gamma", end=90.0),
    "traffic-simple": Case("fit_traffic", "poisson gaps", {}, erchmm_orders),
    "traffic-calibrated": Case("fit_traffic", "swinging gaps", {"states": 8}, erchmm_orders),
    "traffic-counts": Case("fit_traffic", "counts", {"states": 4}, map_pattern),
}
CASES = SINCE_931312E | SINCE_5517174


def statistic(model):
    """A number of a refit that hardly depends on which local maximum the search found."""
    if isinstance(model, stoclib.Stable):
        return model.alpha
    if isinstance(model, stoclib.BivariateChain):
        return model.dwell_time(0).mean()
    if isinstance(model, stoclib.SoftwareReliability):
        return model.mean_value(15.0)
    return model.mean()
