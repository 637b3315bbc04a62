"""Searches on long traces without ties, by this tree and by another checkout, which take turns in two processes."""

import argparse
import json
import tempfile
from pathlib import Path

import numpy as np

from stoclib import devices, runtime
from tests.support import ROOT, changing_gaps, gaps_with_a_rare_regime

from . import long_calls
from .erchmm import PAPER, without_ties
from .harness import duration, table
from .release import LAST_RELEASE, ask, extract, worker

MILLION = 1_000_000
TRACES = {
    "bellcore": without_ties,
    "changing": lambda: changing_gaps(MILLION),
    "rare": lambda: gaps_with_a_rare_regime(MILLION),
    "paper": lambda: PAPER.rvs(MILLION, rng=0),
    "huge": lambda: np.concatenate([PAPER.rvs(MILLION, rng=k) for k in range(50)]),
}
STATES = {"fit_erchmm": 10, "fit_map": 4}


def compare(other, ours, fitter, path, seeds, is_huge):
    """Return the two mean times, their ratio, and the gain in log-likelihood for each seed."""

    def turn(seed):
        call = json.dumps([fitter, str(path), {"states": STATES[fitter], "rng": seed}])
        return [ask(other, call), ask(ours, call)]

    if not is_huge:  # building the kernels is a small part of a huge search
        turn(0)
    seconds, logliks = np.transpose([turn(seed) for seed in range(seeds)])
    theirs, mine = seconds.mean(axis=1)
    gains = ", ".join(f"{gain:+.2f}" for gain in logliks[1] - logliks[0])
    return duration(theirs), duration(mine), f"**{mine / theirs:.2f}×**", gains


def main(traces=("bellcore",), checkout=None, seeds=3):
    device = devices().index(runtime.target().device)
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        if checkout is None:
            extract(folder, LAST_RELEASE)
        root = Path(checkout or folder).resolve()
        path = Path(folder) / "gaps.npy"
        with worker(root, device, long_calls) as other, worker(ROOT, device, long_calls) as ours:
            for trace in traces:
                np.save(path, TRACES[trace]())
                is_huge = trace == "huge"
                for fitter in ["fit_erchmm"] if is_huge else STATES:
                    cells = compare(other, ours, fitter, path, 1 if is_huge else seeds, is_huge)
                    rows.append([trace, f"`{fitter}(states={STATES[fitter]})`", *cells])
                    print(*rows[-1], sep=" | ", flush=True)
    print(table(["trace", "call", "the other", "this tree", "ratio", "gain in log-likelihood"], rows))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m bench.long_traces", description=__doc__)
    parser.add_argument("--traces", nargs="+", choices=TRACES, default=["bellcore"], help="huge has 50,000,000 gaps")
    parser.add_argument("--checkout", help=f"the folder of the other checkout; by default commit {LAST_RELEASE}")
    parser.add_argument("--seeds", type=int, default=3, help="how many searches of each trace; by default %(default)s")
    main(**vars(parser.parse_args()))
