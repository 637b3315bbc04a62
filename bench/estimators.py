"""The bias of each stable estimator: Figures 13 and 14 of Julián-Moreno et al., for every method."""

import time

import numpy as np
from matplotlib.figure import Figure

import stoclib
from stoclib.stable.fit import METHODS

from .harness import duration, publish, save, table

ALPHAS, BETAS = np.linspace(0.6, 2, 8), np.linspace(0, 1, 5)
SAMPLES, SIZE = 20, 1000
NAMES = ("α", "β", "loc / scale", "scale, relative")


def errors_of(method, laws, x):
    """Return (alpha, beta, sample, parameter), and the seconds of a fit."""
    start = time.perf_counter()
    fits = stoclib.fit_stable_many(x.reshape(-1, SIZE), method=method)
    seconds = (time.perf_counter() - start) / len(fits)
    found = np.reshape([[f.model.alpha, f.model.beta, f.model.loc, f.model.scale] for f in fits], laws.shape)
    errors = found - laws
    errors[..., 2:] /= laws[..., 3:]
    errors[-1, ..., 1] = np.nan  # beta has no effect at alpha = 2
    return errors, seconds


def main():
    rng, shape = np.random.default_rng(0), (ALPHAS.size, BETAS.size, SAMPLES)
    parameters = ALPHAS[:, None, None], BETAS[:, None], rng.uniform(-1, 1, shape), rng.uniform(0.5, 3, shape)
    laws = np.stack(np.broadcast_arrays(*parameters), axis=-1)
    x = stoclib.Stable(*np.moveaxis(laws, -1, 0)[..., None]).rvs((*shape, SIZE), rng)
    results = {}
    for method in METHODS:
        stoclib.fit_stable(x[3, 2, 0], method=method)  # builds the kernels
        results[method] = errors_of(method, laws, x)

    maps = Figure(figsize=(11, 7.5), layout="constrained")
    grid = maps.subplots(len(NAMES), len(METHODS), sharex=True, sharey=True)
    boxes = Figure(figsize=(11, 3.4), layout="constrained")
    for k, (name, row, box) in enumerate(zip(NAMES, grid, boxes.subplots(1, len(NAMES)), strict=True)):
        limit = 0.3 if k == 1 else 0.08
        for axes, (errors, _) in zip(row, results.values(), strict=True):
            mesh = axes.pcolormesh(ALPHAS, BETAS, errors[..., k].mean(axis=2).T, cmap="RdBu_r", vmin=-limit, vmax=limit)
        maps.colorbar(mesh, ax=row, label=f"bias of {name}", extend="both")
        row[0].set_ylabel("β")
        box.boxplot([own[np.isfinite(own)] for own in (e[..., k] for e, _ in results.values())], showfliers=False)
        box.axhline(0, color="0.7", linewidth=0.8)
        box.set_xticks(range(1, len(METHODS) + 1), METHODS, rotation=35, ha="right")
        box.set_title(f"error of {name}")
    for top, bottom, method in zip(grid[0], grid[-1], METHODS, strict=True):
        top.set_title(method)
        bottom.set_xlabel("α")
    save(maps, "bias")
    save(boxes, "errors")

    rows = []
    for method, (errors, seconds) in results.items():
        flat = errors.reshape(-1, len(NAMES))
        pairs = zip(np.nanmean(flat, axis=0), np.sqrt(np.nanmean(flat**2, axis=0)), strict=True)
        rows.append([method, *(f"{bias:+.3f} ({spread:.3f})" for bias, spread in pairs), duration(seconds)])
    publish("stable.md", "bias", table(["method", *NAMES, "one fit"], rows))
