"""The optima that the search finds on small samples: by default, with a callback, in the GPU profile, and in a release.

Run with the argument `--print`, it prints the log-likelihoods of one tree, through the public interface alone.
"""

import json
import subprocess
import sys
import tempfile
import warnings

import numpy as np

import stoclib

SAMPLES = 40
SIZE = 300
ARRIVALS = stoclib.MAP([[-0.6, 0.1, 0], [0.2, -3, 0.3], [0, 1, -16]], [[0.4, 0.1, 0], [0.3, 2, 0.2], [0.5, 0.5, 14]])
BRANCHES = stoclib.ERCHMM([1, 2, 3], [0.1, 1, 6], [[0.6, 0.3, 0.1], [0.2, 0.5, 0.3], [0.25, 0.25, 0.5]])
CASES = {
    "CF1(5)": (stoclib.fit_phase_type, lambda rng: rng.lognormal(size=SIZE), 5),
    "MAP(3)": (stoclib.fit_map, lambda rng: ARRIVALS.rvs(SIZE, rng=rng), 3),
    "ER-CHMM (1, 2, 3)": (stoclib.fit_erchmm, lambda rng: BRANCHES.rvs(SIZE, rng=rng), (1, 2, 3)),
}


def logliks(**keywords):
    """Return those of each case's samples."""
    found = {}
    for name, (fitter, draw, structure) in CASES.items():
        samples = [draw(np.random.default_rng(seed)) for seed in range(SAMPLES)]
        with warnings.catch_warnings(action="ignore"):
            found[name] = [fitter(x, structure, **keywords).loglik for x in samples]
    return found


def of_the_release(commit, device):
    from .release import environment, extract

    with tempfile.TemporaryDirectory() as folder:
        extract(folder, commit)
        command = [sys.executable, "-P", __file__, "--print"]
        printed = subprocess.run(command, env=environment(folder, device), cwd=folder, capture_output=True, check=True)
    return json.loads(printed.stdout)


def main(commit="5517174"):
    from .harness import publish, table

    device = stoclib.devices()[0]
    default = logliks()
    others = {"with a callback": logliks(callback=lambda fit: None)}
    with stoclib.use_device(device, profile="gpu"):
        others["in the GPU profile"] = logliks()
    others[f"release {commit}"] = of_the_release(commit, device)

    def cell(name, other):
        gains = np.subtract(default[name], other[name])
        return f"{np.mean(np.abs(gains) < 0.01):.0%} within 0.01; default ahead by {gains.mean():+.4f}"

    def rows(columns):
        return table(["", *columns], [[name, *(cell(name, others[column]) for column in columns)] for name in CASES])

    publish("fitting.md", "search", rows(list(others)[:2]))
    print(rows(list(others)[2:]))


if __name__ == "__main__":
    print(json.dumps(logliks())) if sys.argv[1:] == ["--print"] else main(*sys.argv[1:])
