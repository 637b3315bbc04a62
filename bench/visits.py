"""Multi-state models of visits: R's msm as a peer, a million rows, and the kernel against SciPy's exponential.

If `Rscript` has the package msm, it is run here, on its other data sets too. Otherwise its stored answers are used.
"""

import shutil
import subprocess
import tempfile
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import stoclib
from tests.multistate import plain

from .harness import SHARED, MissingData, allowed, duration, publish, table, timed

CAV = {(1, 2): 0.25, (1, 4): 0.25, (2, 1): 0.166, (2, 3): 0.166, (2, 4): 0.166, (3, 2): 0.25, (3, 4): 0.25}
FORWARD = {link: rate for link, rate in CAV.items() if link[0] < link[1]}
STAGES = {(1, 2): 0.1, (2, 3): 0.1, (3, 4): 0.1}
BOS = {(1, 2): 0.02, (1, 5): 0.01, (2, 3): 0.05, (2, 5): 0.01, (3, 4): 0.1, (3, 5): 0.02, (4, 5): 0.05}
NEIGHBOURS = [(1, 2), (2, 1), (2, 3), (3, 2), (3, 4), (4, 3)]

# The name, the data set and its column of times, the rates, our keywords, and the seconds allowed.
CASES = [
    ("cav", "cav", "years", CAV, {"exact": [4]}, 0.05),
    ("cav, two covariates", "cav", "years", CAV, {"exact": [4], "effects": ["dage", "sex"]}, 1.0),
    ("cav, misread", "cav", "years", FORWARD, {"exact": [4], "misread": NEIGHBOURS[:4]}, 0.2),
    ("psor", "psor", "months", STAGES, {}, None),
    ("psor, two covariates", "psor", "months", STAGES, {"effects": ["ollwsdrt", "hieffusn"]}, None),
    ("bos, exact deaths", "bos", "time", BOS, {"exact": [5]}, None),
    ("bos, all exact", "bos", "time", BOS, {"exact": [1, 2, 3, 4, 5]}, None),
    ("aneur, misread", "aneur", "age", STAGES, {"misread": NEIGHBOURS}, None),
]
# The best -2 log L that msm 1.8.2 reaches, and the standard errors of the first model's rates.
STORED = {"cav": 3968.798, "cav, two covariates": 3917.415, "cav, misread": 3933.738}
STORED_ERRORS = [0.0090, 0.0048, 0.0339, 0.0396, 0.0261, 0.0331, 0.0394]


def r(code):
    """Return what some R code prints, or None without R or msm, or after two minutes."""
    if not shutil.which("Rscript"):
        return None
    try:
        done = subprocess.run(["Rscript", "-e", f"library(msm); {code}"], capture_output=True, text=True, timeout=120)
    except subprocess.TimeoutExpired:  # as when msm follows an effect that the data do not identify
        return None
    return None if done.returncode else done.stdout


def data_set(name, folder):
    path = SHARED / "cav.csv" if name == "cav" else Path(folder) / f"{name}.csv"
    if name != "cav":
        r(f"write.csv({name}, '{path}', row.names=FALSE)")
    return pd.read_csv(path).rename(columns={"patient": "ptnum"}) if path.exists() else None


def ours(frame, time, rates, exact=(), effects=(), misread=()):
    covariates = frame[list(effects)]
    visits = stoclib.Visits(
        frame.ptnum, frame[time], frame.state, exact=exact, certain=frame.sure, covariates=covariates
    )
    model = stoclib.MultiState(rates, misread=dict.fromkeys(misread, 0.1))
    return stoclib.fit_multistate(model, visits, effects=effects)


def msm(path, time, rates, exact=(), effects=(), misread=()):
    """Return msm's seconds, its -2 log L, and the errors of its rates, effects and log-odds, by our names."""
    size = max(map(max, rates))
    setup = f"d = read.csv('{path}'); Q = E = matrix(0, {size}, {size}); "
    setup += "".join(f"Q[{a}, {b}] = {rate}; " for (a, b), rate in rates.items())
    setup += "".join(f"E[{a}, {b}] = 0.1; " for a, b in misread)
    options = ", exacttimes=TRUE" if len(exact) > 1 else f", deathexact={exact[0]}" if exact else ""
    options += f", covariates=~{'+'.join(effects)}" * bool(effects) + ", ematrix=E, obstrue=sure" * bool(misread)
    # Without fnscale it overflows. It is timed at its default tolerance, and compared at a tighter one.
    options += ", control=list(fnscale=4000, maxit=10000, reltol=tol)"
    setup += f"fit = function(tol) msm(state ~ {time}, subject=ptnum, data=d, qmatrix=Q{options}); options(digits=12); "
    errors = "t(qmatrix.msm(m, covariates=0)$SE)[t(Q) > 0]"
    errors += f", sqrt(diag(m$covmat))[{len(rates)} + 1:{len(rates) * len(effects)}]" * bool(effects)
    errors += f", tail(Filter(function(x) x > 0, sqrt(diag(m$covmat))), {len(misread)})" * bool(misread)
    printed = r(f"{setup} s = system.time(fit(1e-8))[3]; m = fit(1e-12); cat(s, m$minus2loglik, {errors})")
    if printed is None:
        return None
    seconds, deviance, *stderr = map(float, printed.split())
    names = [f"{a}->{b}" for a, b in sorted(rates)]
    names += [f"{link}:{name}" for name in effects for link in names] + [f"{a} as {b}" for a, b in sorted(misread)]
    return seconds, deviance, dict(zip(names, stderr, strict=True))


def comparable_errors(fit):
    """Our standard errors, with those of the misreadings for their log-odds against a correct reading, as in msm."""
    design = fit.model._design
    block = design.of_misreadings, design.of_misreadings
    inverse = np.linalg.inv(design.values_jacobian(fit.model._theta)[block])
    variances = (inverse @ fit.covariance[block] @ inverse.T).diagonal()
    return fit.stderr | dict(zip(design.names[design.of_misreadings], np.sqrt(variances), strict=True))


def against_msm(folder):
    for name, source, time, rates, keywords, goal in CASES:
        frame = data_set(source, folder)
        if frame is None:
            continue
        frame = frame.dropna(subset=keywords.get("effects", []))
        frame = frame.assign(sure=(~frame.ptnum.duplicated()).astype(int))
        frame.to_csv(path := Path(folder) / "case.csv", index=False)
        seconds, fit = timed(partial(ours, frame, time, rates, **keywords))
        stored_errors = dict(zip(fit.stderr, STORED_ERRORS, strict=False)) if name == "cav" else {}
        peer_seconds, deviance, errors = msm(path, time, rates, **keywords) or (None, STORED[name], stored_errors)
        assert -2 * fit.loglik < deviance + 0.01
        own = comparable_errors(fit)
        found = f"−2 log L {-2 * fit.loglik:.3f}, msm {deviance:.3f}"
        if known := [abs(own[key] / error - 1) for key, error in errors.items() if np.isfinite(own[key])]:
            found += f"; standard errors within {max(known):.1%}"
        times = duration(seconds) + (f"; msm {duration(peer_seconds)}" if peer_seconds else "")
        yield [name, found, times, duration(allowed(goal)) if goal else ""]


def a_million(count, goal):
    rng = np.random.default_rng(count)
    names = [f"x{k}" for k in range(count)]
    effects = {f"{a}->{b}:{name}": rng.normal(0, 0.2) for a, b in CAV for name in names}
    truth = stoclib.MultiState(plain.CAV_RATES, effects, effects=names)
    drawn = truth.simulate(plain.plan(rng, 130_000, 10, [1], decades=0.4, covariates=names, exact=[4]), rng=rng)
    columns = [drawn.subject, drawn.time, drawn.state]
    covariates = drawn.covariates

    def fit(rows):
        some = {name: column[:rows] for name, column in covariates.items()}
        visits = stoclib.Visits(*(column[:rows] for column in columns), exact=[4], covariates=some)
        assert len(visits) == rows
        return stoclib.fit_multistate(stoclib.MultiState(CAV), visits, effects=names)

    def bytes_per_row(rows):
        tracemalloc.start()
        fit(rows)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak / rows

    memory = f"{bytes_per_row(250_000):.0f} and {bytes_per_row(1_000_000):.0f} bytes a row"
    seconds, found = timed(partial(fit, 1_000_000), repeats=1)
    worst = max(
        abs(found.model.parameters[name] - true) / found.stderr[name] for name, true in truth.parameters.items()
    )
    assert found.converged
    assert worst < 4
    name = f"1,000,000 visits, {count} covariates on every rate"
    return [
        name,
        f"within {worst:.1f} standard errors of the truth; host memory {memory} at 250,000 and 1,000,000",
        duration(seconds),
        duration(allowed(goal)),
    ]


def sweep(count=60):
    """Random models, of which a quarter are defective, with rates and gaps over two or six decades."""
    errors = []
    for seed in range(count):
        model, visits = plain.random_case(seed, states=(2, 3, 4, 6)[seed % 4], decades=(1, 3, 3)[seed % 3])
        loglik, gradient = plain.loglik(model, visits), plain.gradient(model, visits)
        gradient_error = np.abs(plain.our_gradient(model, visits) - gradient).max() / max(np.abs(gradient).max(), 1)
        errors.append((abs(model.loglik(visits) - loglik) / max(abs(loglik), 1), gradient_error))
    found = "log-likelihood to {:.0e}, gradient to {:.0e}".format(*np.max(errors, axis=0))
    return [f"{count} random models, against `scipy.linalg.expm`", found, "", "1e-9; 1e-6"]


def main():
    if not (SHARED / "cav.csv").exists():
        raise MissingData(f"cav.csv is not in {SHARED}")
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for row in against_msm(folder):
            rows.append(row)
            print(row, flush=True)
    for measure in sweep, partial(a_million, 0, 2.0), partial(a_million, 5, 15.0):
        rows.append(measure())
        print(rows[-1], flush=True)
    header = ["data", "result", "time, with standard errors"]
    publish("multistate.md", "visits", table(header, [row[:3] for row in rows]))
