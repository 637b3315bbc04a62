"""The tables and figures of Okamura and Dohi, and of Mark and Ephraim, recomputed."""

import time
import warnings

import numpy as np
from matplotlib.figure import Figure

import stoclib
from tests.support import START_CHAIN, TRUE_CHAIN, exponential, paper_densities, two_machines

from .harness import duration, publish, real, save, table

# Table 5: the squared coefficient of variation and the third moment, for 10, 50, 100 and 200 phases.
PRINTED = {
    "WEI1": [(0.1168, 1.3695), (0.1001, 1.3013), (0.1000, 1.3009), (0.1000, 1.3008)],
    "WEI2": [(1.9851, 15.9087), (1.9977, 16.3110), (1.9983, 16.3349), (1.9999, 16.4147)],
    "LOG1": [(0.1000, 1.3201), (0.1000, 1.3311), (0.1000, 1.3310), (0.1000, 1.3310)],
    "LOG2": [(1.9418, 21.9953), (1.9801, 24.4015), (1.9481, 22.2787), (1.9811, 24.4760)],
}


def software():
    days, faults, rows = real("tohma.csv", "day"), real("tohma.csv", "faults"), []
    axes = Figure(figsize=(7, 4), layout="constrained").add_subplot(xlabel="test period", ylabel="faults found")
    axes.plot(days, np.cumsum(faults), "k.", markersize=4, label="data")
    for model, phases, printed in (
        ("goel-okumoto", None, ""),
        ("inflection-s", None, ""),
        ("cf1", 31, -246.43),
        ("hyper-erlang", 20, "-302.10"),
    ):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            fit = stoclib.fit_software_reliability(days, faults, model=model, phases=phases)
        name, total = (
            model + f"({phases})" * bool(phases),
            "not identifiable" if caught else f"{fit.model.total_faults:.0f}",
        )
        rows.append([name, f"{fit.mse:.1f}", f"{fit.loglik:.3f}", printed, fit.n_params, f"{fit.aic:.1f}", total])
        axes.plot(days, fit.model.mean_value(days), label=name)
    axes.legend(frameon=False)
    save(axes.figure, "software")
    publish(
        "software-reliability.md",
        "tohma",
        table(["model", "MSE", "log-likelihood", "the paper's", "parameters", "AIC", "total faults"], rows),
    )


def fault_tree():
    parts = {name: exponential(rate) for name, rate in zip("abcd", (0.1, 0.2, 0.3, 0.4), strict=True)}
    system, t = (
        stoclib.fault_tree(("or", "a", ("and", "b", "c"), ("and", "b", "d")), parts),
        np.array([0.1, 1, 5, 20, 100]),
    )
    naive = parts["a"].minimum(parts["b"].maximum(parts["c"])).minimum(parts["b"].maximum(parts["d"]))
    true = np.exp(-0.1 * t) * (np.exp(-0.2 * t) + np.exp(-0.7 * t) - np.exp(-0.9 * t))
    rows = [
        [f"{a:g}", f"{b:.10g}", f"{abs(b / c - 1):.0e}", f"{d:.4g}"]
        for a, b, c, d in zip(t, system.sf(t), true, naive.sf(t), strict=True)
    ]
    publish("fault-trees.md", "figure2", table(["t", "survival", "relative error", "with b counted twice"], rows))


def regenerative():
    stoclib.approximate_phase_type(exponential(1), 2)  # builds the kernels
    rows, figure, t = [], Figure(figsize=(11, 5.2), layout="constrained"), np.linspace(0, 10, 101)
    for column, (name, dist) in zip(figure.subplots(2, 4, sharex=True).T, paper_densities().items(), strict=True):
        models = {"3 moments": stoclib.approximate_phase_type(dist, 20, method="moments").model}
        rows.append([name, "exact", f"{dist.var():.4f}", f"{dist.moment(3):.4f}", "", "", "", ""])
        for phases, printed in zip((10, 50, 100, 200), PRINTED[name], strict=True):
            start = time.perf_counter()
            fit = stoclib.approximate_phase_type(dist, phases)
            seconds, model = time.perf_counter() - start, fit.model
            moments = model.var() / model.mean() ** 2, model.moment(3), *printed
            rows.append(["", phases, *(f"{value:.4f}" for value in moments), f"{fit.kl:.1e}", duration(seconds)])
            models |= {f"{phases} phases": model} if phases in (10, 100) else {}
        for axes, start in zip(column, ("up", "A"), strict=True):
            for (label, model), dashes in zip(models.items(), (":", "--", "-"), strict=True):
                axes.plot(t, two_machines(model).transient(t, start)[:, :3].sum(axis=1), dashes, label=label)
            axes.set(title=f"{name}, from {start!r}", xlabel="time" * (start == "A"))
    figure.supylabel("availability")
    figure.axes[0].legend(frameon=False)
    save(figure, "availability")
    publish(
        "regenerative.md",
        "table5",
        table(
            ["law", "phases", "CV²", "third moment", "the paper's CV²", "its third moment", "divergence", "time"], rows
        ),
    )


def bivariate():
    record = TRUE_CHAIN.simulate(10_000, rng=0)
    models = {"true": TRUE_CHAIN, "start": START_CHAIN}
    models["EM, 63 steps"] = stoclib.fit_bivariate(
        *record, start=START_CHAIN, accelerate=False, tol=0, max_iter=63
    ).model
    models["EM, converged"] = stoclib.fit_bivariate(*record, start=START_CHAIN).model
    sampled = {
        f"Δ = {step}": stoclib.fit_bivariate(
            *record, start=START_CHAIN, method="sampled", interval=step, accelerate=False, tol=1e-7
        ).model
        for step in (0.1, 0.01, 0.005, 0.0025)
    }
    for name, group in ("table1", models), ("table2", sampled):
        rows = [
            [
                f"H{a + 1}{b + 1}" * (i == 0),
                *(", ".join(f"{v:.2f}" for v in m.generator[2 * a + i, 2 * b : 2 * b + 2]) for m in group.values()),
            ]
            for a, b, i in np.ndindex(2, 2, 2)
        ]
        rows.append(["log-likelihood", *(f"{model.loglik(*record):.1f}" for model in group.values())])
        publish("bivariate.md", name, table(["", *group], rows))


def main():
    for part in fault_tree, regenerative, bivariate, software:
        part()
