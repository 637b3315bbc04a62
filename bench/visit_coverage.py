"""How often the intervals of a multi-state fit hold the truth, and how often clean visits raise an alarm."""

import numpy as np

import stoclib
from tests.multistate import plain

from .harness import publish, table

SIMULATIONS = 400
DIAGNOSES = 40
SUBJECTS = 600

RATES = {(1, 2): 0.2, (1, 4): 0.05, (2, 1): 0.2, (2, 3): 0.3, (3, 2): 0.15, (3, 4): 0.3}
EFFECTS = {(1, 2): ["x"], (3, 4): ["x"]}
MODELS = {
    "6 rates, 2 effects": stoclib.MultiState(RATES, {"1->2:x": 0.4, "3->4:x": -0.3}, effects=EFFECTS),
    "4 rates, 2 effects, 2 misreadings": stoclib.MultiState(
        {link: rate for link, rate in RATES.items() if link[0] < link[1]},
        {"1->2:x": 0.4, "3->4:x": -0.3},
        misread={(1, 2): 0.08, (2, 1): 0.15},
        effects=EFFECTS,
    ),
}


def simulated_fits(truth):
    rng = np.random.default_rng(0)
    plan = plain.plan(rng, SUBJECTS, 8, [1], decades=0.3, covariates=["x"])
    is_first = np.arange(len(plan)) % 8 == 0
    plan = stoclib.Visits(plan.subject, plan.time, plan.state, exact=[4], certain=is_first, covariates=plan.covariates)
    start = stoclib.MultiState(dict.fromkeys(truth.rates, 1.0), misread=dict.fromkeys(truth.misread, 0.1))
    for visits in plan._simulate(truth, SIMULATIONS, len(plan), rng):
        yield stoclib.fit_multistate(start, visits, effects=EFFECTS), visits


def answers(model):
    return [model.mean_time_to(4, 1)]


def main():
    rows = []
    for name, truth in MODELS.items():
        covered = []
        warned = rejected = 0
        for seed, (fit, visits) in enumerate(simulated_fits(truth)):
            limits = [each.interval(fit.stderr[each.name], 0.95) for each in fit.model._estimates()]
            limits += zip(*fit.interval(answers, n=200, rng=seed), strict=True)
            low, high = np.transpose(limits)
            true = [*truth.parameters.values(), *answers(truth)]
            covered.append((low <= true) & (true <= high))
            warned += bool(fit.warnings)
            rejected += seed < DIAGNOSES and not stoclib.diagnose(fit, visits, 50, rng=seed).ok
        shares = np.mean(covered, axis=0)
        ranges = [f"{shares[:-1].min():.1%} to {shares[:-1].max():.1%}", f"{shares[-1]:.1%}"]
        rows.append([name, *ranges, f"{warned} of {SIMULATIONS}", f"{rejected} of {DIAGNOSES}"])
        print(rows[-1], flush=True)
    header = [
        f"{SUBJECTS} subjects, 8 visits",
        "95% intervals that hold each parameter",
        "that hold the mean time to death",
    ]
    publish("multistate.md", "visit-coverage", table([*header, "fits with a warning", "diagnoses not `ok`"], rows))
