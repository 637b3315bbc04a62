"""Timing, the yardstick, and writing results into the docs."""

import re
import time
from functools import cache

import numpy as np
from hmmlearn.hmm import GaussianHMM
from threadpoolctl import threadpool_limits

import stoclib
from tests.support import ROOT, SHARED

DOCS = ROOT / "docs"


class MissingData(Exception):
    pass


def real(name, column=None, **keywords):
    if not (SHARED / name).exists():
        raise MissingData(f"{name} is not in {SHARED}")
    return stoclib.read_samples(SHARED / name, column, **keywords)


@cache
def bellcore():
    return real("bc_paug89_iat.txt.gz")


def runtimes():
    """The float64 devices, by a short name."""
    names = {"Portable": "PoCL", "Intel(R)": "Intel"}
    return {names.get(d.platform.split()[0], d.name): d for d in stoclib.devices() if d.supports_float64}


def timed(function, repeats=5):
    """Return the best warm wall time and the last result. The first call, which builds, does not count."""
    result, best = function(), np.inf
    for _ in range(repeats):
        start = time.perf_counter()
        result = function()
        best = min(best, time.perf_counter() - start)
    return best, result


def iteration(fitter, *data, count=15, **keywords):
    """Return the best time of one plain EM iteration inside the public call, and the fit."""
    stamps = []
    fit = fitter(
        *data,
        accelerate=False,
        tol=0,
        max_iter=count,
        callback=lambda _: stamps.append(time.perf_counter()),
        **keywords,
    )
    return np.diff(stamps).min(), fit


@cache
def hmmlearn(states):
    """The best time of one iteration of hmmlearn on the logarithms of all of Bellcore."""
    x, stamps = np.log(bellcore())[:, None], []
    model = GaussianHMM(states, implementation="scaling", n_iter=12, tol=-np.inf, init_params="")
    model.startprob_, model.transmat_ = np.full(states, 1 / states), 0.5 * np.eye(states) + 0.5 / states
    model.means_ = np.quantile(x, (np.arange(states) + 0.5) / states)[:, None]
    model.covars_ = np.full((states, 1), x.var() / states)
    report = model.monitor_.report
    model.monitor_.report = lambda value: stamps.append(time.perf_counter()) or report(value)
    with threadpool_limits(1):  # it is faster so
        model.fit(x)
    return np.diff(stamps).min()


def allowed(seconds):
    """Scale a time stated for a machine where the yardstick takes 0.25 s."""
    return seconds * hmmlearn(5) / 0.25


def duration(seconds):
    if seconds < 1e-4:
        return f"{1e6 * seconds:.3g} µs"
    return f"{seconds:.3g} s" if seconds >= 0.1 else f"{1e3 * seconds:.3g} ms"


def ratio(ours, peer):
    return f"{duration(ours)}, **{float(f'{peer / ours:.3g}'):,.10g}×**"


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def on_each_runtime(checks):
    """Return a table. A check is (name, reference, goal, function), and the function returns a cell."""
    rows = []
    for *head, measure in checks:
        cells = []
        for device in runtimes().values():
            with stoclib.use_device(device):
                cells.append(measure())
        rows.append([*head, *cells])
        print(*rows[-1], sep=" | ", flush=True)
    return table(["check", "peer", "goal", *runtimes()], rows)


def publish(page, name, text):
    """Replace what stands between <!-- name --> and <!-- end --> in a page."""
    path = DOCS / page
    changed, found = re.subn(
        rf"(<!-- {name} -->\n).*?(<!-- end -->)",
        lambda m: f"{m[1]}{text}\n{m[2]}",
        path.read_text("utf-8"),
        flags=re.DOTALL,
    )
    assert found == 1, f"{page} has no section {name}"
    path.write_text(changed, "utf-8")


def save(figure, name):
    figure.savefig(DOCS / "figures" / f"{name}.png", dpi=90)
