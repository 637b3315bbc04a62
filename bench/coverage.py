"""How often intervals hold the truth, and how often `diagnose` is right. All cores share the work."""

import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import numpy as np

from tests.uncertainty import simulations

from .harness import publish, table

SIMULATIONS = 400
REPLICATES = 80
DIAGNOSES = 100
MISFITS = 40


def main():
    quiet = partial(warnings.simplefilter, "ignore")
    with ProcessPoolExecutor(mp_context=get_context("spawn"), initializer=quiet) as pool:
        rows = []
        for name, family in simulations.FAMILIES.items():
            shares = []
            for size in 300, 3000:
                trial = partial(simulations.trial, name, size, replicates=REPLICATES)
                shares.append(np.mean(list(pool.map(trial, range(SIMULATIONS))), axis=0))
            rows += [[name, ask, *(f"{own[k]:.1%}" for own in shares)] for k, ask in enumerate(family.questions)]
            print(*rows[-2:], sep="\n", flush=True)
        publish("uncertainty.md", "coverage", table(["model", "quantity", "300 values", "3,000 values"], rows))

        rows = []
        for name in simulations.FAMILIES:
            passed = sum(pool.map(partial(simulations.passes, name, 500), range(DIAGNOSES)))
            rows.append([f"{name}, 500 values, as itself", "8% at most", f"{DIAGNOSES - passed} of {DIAGNOSES}"])
            print(rows[-1], flush=True)
        for name in simulations.MISFITS:
            failed = sum(not report.ok for report in pool.map(partial(simulations.misfit, name), range(MISFITS)))
            rows.append([name, "95% at least", f"{failed} of {MISFITS}"])
            print(rows[-1], flush=True)
        publish("uncertainty.md", "diagnoses", table(["data and model", "goal", "not `ok`"], rows))
