"""How often fits miss the true model's likelihood, and how often they warn."""

import warnings

from tests.fitting import sweep
from tests.fitting.test_safety_net import CLEAN

from .harness import publish, table

FITS = 100


def main():
    rows = []
    for family in sweep.FAMILIES:
        trials = [sweep.trial(family, seed) for seed in range(1000, 1000 + FITS)]
        silent_misses = sum(sweep.is_silent_miss(gap, fit) for gap, fit in trials)
        rows.append([f"random: {family}", sum(bool(fit.warnings) for _, fit in trials), silent_misses])
        print(*rows[-1], flush=True)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for family, fit in CLEAN.items():
            rows.append([f"clean: {family}", sum(bool(fit(seed).warnings) for seed in range(FITS)), ""])
            print(*rows[-1], flush=True)
    header = [f"of {FITS} fits", "with a warning", "below the true model's likelihood, yet converged"]
    publish("fitting.md", "safety", table(header, rows))
