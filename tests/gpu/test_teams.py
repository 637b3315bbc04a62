"""Wide models in the GPU's layout, where teams of work-items share local memory, against their serial twins."""

import numpy as np
import pytest

import stoclib
from stoclib import runtime
from stoclib.hmm import passes
from stoclib.reference import bivariate, erchmm, phase_type
from tests.support import assert_same_model, error, steps, wide_erchmm, wide_map

X = np.random.default_rng(0).exponential(size=1500) ** 1.2


@pytest.fixture(autouse=True)
def teams(device, monkeypatch):
    """The sizes of the work-groups that each kernel was launched with as teams."""
    seen, launch = {}, runtime.Kernel.launch

    def watched(kernel, grid, /, **arguments):
        if grid.is_fixed:
            seen[kernel.name] = grid.group
        launch(kernel, grid, **arguments)

    monkeypatch.setattr(runtime.Kernel, "launch", watched)
    with stoclib.use_device(device, profile="gpu"):
        if device.platform.startswith("Portable") and not runtime.target().has_teams:
            pytest.skip("PoCL takes minutes to compile barriers for a CPU")
        yield seen


@pytest.mark.parametrize(("branches", "method"), [(5, "auto"), (8, "auto"), (21, "auto"), (6, "P-2"), (6, "P-3-D")])
def test_erchmm(teams, branches, method):
    start, traces = wide_erchmm(branches), [X, X[:1], X[:70]]
    fit = stoclib.fit_erchmm(traces, start=start, method=method, **steps(1))
    assert_same_model(fit.model, erchmm.em_step(start, traces), 1e-10)
    assert teams.keys() & {"sweep", "cumulate", "forward_vectors"}


def test_posteriors_of_a_chain_that_does_not_mix(teams):
    mixing = wide_erchmm(6)
    model = stoclib.ERCHMM(mixing.orders, mixing.rates, np.eye(6), np.full(6, 1 / 6))
    np.testing.assert_allclose(model.posterior(X), erchmm.forward_backward(model, X)[1], atol=1e-9)
    assert teams.keys() >= {"sweep", "transfer"}


@pytest.mark.parametrize(("states", "logarithmic"), [(4, False), (4, True), (7, False), (16, False)])
def test_map_against_the_cpus_layout(device, teams, monkeypatch, states, logarithmic):
    start = wide_map(states)
    with stoclib.use_device(device, profile="cpu"):
        true = stoclib.fit_map(X, start=start, **steps(1))
    monkeypatch.setattr(passes.Route.__init__, "__defaults__", (64, logarithmic, 0, False))
    fit = stoclib.fit_map(X, start=start, **steps(1))
    assert_same_model(fit.model, true.model, 1e-10)
    assert fit.loglik == pytest.approx(true.loglik, rel=1e-12)
    assert "sweep" in teams


def test_bivariate_chain(teams):
    rates = np.random.default_rng(0).uniform(0.1, 1, (12, 12)) * (1 - np.eye(12))
    start = stoclib.BivariateChain(rates - np.diag(rates.sum(axis=1)), 4)
    record = start.simulate(300, rng=0)
    fit = stoclib.fit_bivariate(*record, start=start, **steps(1))
    assert_same_model(fit.model, bivariate.em_step(start, [record]), 1e-9)
    assert "sweep" in teams


@pytest.mark.parametrize("phases", [3, 20, 70])
def test_phase_type(teams, phases):
    start = stoclib.PhaseType.cf1(np.full(phases, 1 / phases), np.geomspace(0.5, 30, phases))
    fit = stoclib.fit_phase_type(X[:200], start=start, **steps(1))
    assert_same_model(fit.model, phase_type.em_step(start, X[:200])[1].canonical(), 1e-9)
    assert teams["expect"] > 1


def test_a_few_stable_values(device, teams):
    law, x = stoclib.Stable([0.4, 0.999, 1.7], [1, -0.5, 0.2]), np.array([[-3], [0.1], [50]])
    found = law.logpdf(x), law.logcdf(x), stoclib.fit_stable(X[:100]).loglik
    assert "likelihood" in teams
    with stoclib.use_device(device, profile="cpu"):
        true = law.logpdf(x), law.logcdf(x), stoclib.fit_stable(X[:100]).loglik
    assert max(error(*pair).max() for pair in zip(found, true, strict=True)) < 1e-8
