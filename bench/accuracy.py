"""Errors of the stable laws on the reference table, by region, beside SciPy's and levy-stable's."""

import contextlib
import warnings

import levy
import numpy as np
from scipy import stats

import stoclib
from tests.support import error, stable_table

from .harness import publish, runtimes, table

LOGS = ("logpdf", "logcdf", "logsf")


def ours(rows, dtype="float64"):
    alpha, beta, x = (rows[name].astype(dtype) for name in ("alpha", "beta", "x"))
    return np.array([getattr(stoclib.Stable(np.maximum(alpha.astype(float), 0.1), beta), name)(x) for name in LOGS])


def peer(rows, pdf, cdf):
    found = np.full((2, len(rows)), np.nan)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for k, row in enumerate(rows):
            with contextlib.suppress(Exception):  # a refusal counts as a miss
                found[:, k] = [np.ravel(f(row["x"], alpha=row["alpha"], beta=row["beta"]))[0] for f in (pdf, cdf)]
        return np.log([found[0], found[1], 1 - found[1]])


def main():
    stats.levy_stable.parameterization = "S0"
    rows, columns = stable_table(), {}
    true = np.array([rows[name] for name in LOGS])
    for name, device in runtimes().items():
        with stoclib.use_device(device):
            columns[f"{name}, float64"] = error(ours(rows), true)
            rounded = ours(rows, "float32")
        with stoclib.use_device(device, dtype="float32"):
            columns[f"{name}, float32"] = error(ours(rows, "float32"), rounded)
    columns["SciPy"] = error(peer(rows, stats.levy_stable.pdf, stats.levy_stable.cdf), true)
    columns["levy-stable"] = error(peer(rows, levy.pdf, levy.cdf), true)

    def cell(errors):
        ordered = np.sort(np.nan_to_num(errors.ravel(), nan=np.inf, posinf=np.inf))
        return " / ".join(f"{ordered[int(q * (ordered.size - 1))]:.0e}".replace("inf", "∞") for q in (0.5, 0.99, 1))

    lines = [
        [
            f"{region} ({np.sum(rows['region'] == region)})",
            *(cell(e[:, rows["region"] == region]) for e in columns.values()),
        ]
        for region in dict.fromkeys(rows["region"])
    ]
    publish("accuracy.md", "stable", text := table(["region (rows)", *columns], lines))
    print(text)
