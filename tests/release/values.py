"""Describe an object by JSON's types and its public attributes alone, so that two releases can be compared."""

from collections.abc import Mapping

import numpy as np

# What each class stores. A release records the attributes that it has.
ATTRIBUTES = {
    "Stable": "alpha beta loc scale parameterization",
    "PhaseType": "initial generator",
    "ERCHMM": "orders rates transitions initial",
    "MAP": "D0 D1 initial",
    "BMAP": "D initial",
    "BivariateChain": "generator hidden initial",
    "SoftwareReliability": "total_faults detection inflection",
    "DetectionTime": "name shape scale",
    "Grouped": "breaks counts",
    "Counts": "counts width",
    "RegenerativeProcess": "exponential general states",
    "FaultTree": "tree components max_nodes",
    "Queue": "arrivals service servers capacity",
    "Fit": "model loglik history converged stop_reason n_params n_samples n_iter candidates stderr kl mse "
    "warnings resolution rounding calibration settings",
    "FailedFit": "args",
    "Bootstrap": "fit models block degrees failures warnings method n_failed",
    "Diagnosis": "checks residuals is_ordered replicates was_refitted ok",
    "Check": "pvalue statistic size words verdict ok",
    "Forecast": "mean low high level end until models warnings",
    "Event": "kind name start end bytes work_items device",
    "OnlinePhaseType": "phases structure adaptive n_seen changes warnings",
    "FrozenLevyStable": "args kwds parameterization",
    "rv_continuous_frozen": "args kwds",
}

# What an object computes, from its private state too.
ANSWERS = {
    "Stable": lambda law: law.cdf(0.3),
    "FrozenLevyStable": lambda law: law.cdf(0.3),
    "PhaseType": lambda model: model.moment([1, 2]),
    "ERCHMM": lambda model: model.moment([1, 2]),
    "MAP": lambda model: model.moment([1, 2]),
    "BMAP": lambda model: model.moment([1, 2]),
    "BivariateChain": lambda model: model.dwell_time(0).mean(),
    "SoftwareReliability": lambda model: model.mean_value(5.0),
    "DetectionTime": lambda model: model.cdf(5.0),
    "RegenerativeProcess": lambda process: process.steady_state(),
    "FaultTree": lambda tree: tree.probability(1.0),
    "Queue": lambda queue: [queue.load, queue.loss(), queue.mean_wait()],
    "Fit": lambda fit: [fit.aic, fit.bic],
    "Bootstrap": lambda found: found.interval(lambda model: model.mean(), 0.5),
    "OnlinePhaseType": lambda learner: learner.model.moment([1, 2]),
}


def plain(value):
    """The stored values of an object. A mapping becomes a list of pairs, as its keys need not be text."""
    name = type(value).__name__
    if name in ATTRIBUTES:
        present = [attribute for attribute in ATTRIBUTES[name].split() if hasattr(value, attribute)]
        return {"class": name, **{attribute: plain(getattr(value, attribute)) for attribute in present}}
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, Mapping):
        return plain(list(value.items()))
    if isinstance(value, list | tuple):
        return [plain(entry) for entry in value]
    if isinstance(value, float) and not np.isfinite(value):
        return repr(value)
    return value


def answers(value):
    """Some numbers that the object computes."""
    return np.ravel(ANSWERS.get(type(value).__name__, lambda _: [])(value)).tolist()


def differences(recorded, found, path=""):
    """The places where `found` lacks a recorded value, or has another. It may have more attributes."""
    if isinstance(recorded, dict) and isinstance(found, dict):
        pairs = {f"{path}.{name}": (value, found.get(name, "missing")) for name, value in recorded.items()}
    elif isinstance(recorded, list) and isinstance(found, list) and len(recorded) == len(found):
        pairs = {f"{path}[{index}]": pair for index, pair in enumerate(zip(recorded, found, strict=True))}
    else:
        return [] if recorded == found else [f"{path} was {recorded!r}, and is {found!r}"]
    return [difference for place, pair in pairs.items() for difference in differences(*pair, place)]
