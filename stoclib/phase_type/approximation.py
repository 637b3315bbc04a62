"""Approximate a known distribution by a phase-type one."""

from dataclasses import replace
from typing import Any, Unpack

import numpy as np

from .. import _arrays as arrays
from ..fitting.options import EMKeywords, Options
from ..fitting.result import Fit
from . import moments
from .data import Observations
from .distribution import PhaseType
from .fit import fit_observations, phases_of, shapes_of
from .quadrature import weighted_values


def approximate_phase_type(
    dist: Any, phases: int | None = None, *, structure: str = "cf1", method: str = "kl", **em: Unpack[EMKeywords]
) -> Fit:
    """Approximate a frozen SciPy distribution, or a density function, with `phases` phases.

    "kl" minimises the Kullback-Leibler divergence. "moments" matches the first three moments exactly, by a CF1
    with as few of the phases as that takes. Either way `kl` is the divergence, and `loglik` the expected
    log-density.
    """
    arrays.one_of(method, "method", ("kl", "moments"))
    options = Options.of(em, PhaseType, tol=1e-8)
    phases = None if phases is None else arrays.count(phases, "phases")
    size = phases_of(shapes_of(phases, structure, options.start)[0])
    values, weights, heights = weighted_values(dist)
    data = Observations(values, weights)
    if method == "kl":
        if em.get("max_iter") is None:  # past this, large models gain nothing that shows
            options = replace(options, max_iter=int(np.clip(40_000 / size, 300, 2000)))
        fit = fit_observations(data, phases, structure, options)
    else:
        if structure != "cf1":
            raise ValueError(f"method='moments' gives a CF1, so structure cannot be {structure!r}")
        raw = [float(dist.moment(k)) if hasattr(dist, "ppf") else float(values**k @ weights) for k in (1, 2, 3)]
        if not (np.isfinite(raw).all() and min(raw) > 0):
            raise ValueError("method='moments' needs three finite moments, which dist does not have")
        model = moments.matched(raw[0], raw[1], raw[2], size)
        fit = Fit(
            model, data.loglik(model), np.empty(0), True, "three moments matched", min(2 * model.phases - 1, 3), 1
        )
    entropy = float(np.log(heights) @ weights)

    def with_divergence(one: Fit) -> Fit:
        return replace(one, kl=max(entropy - one.loglik, 0.0), n_samples=1)

    return replace(with_divergence(fit), candidates=[with_divergence(other) for other in fit.candidates])
