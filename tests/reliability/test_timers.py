"""Constant delays, exact long runs, and the errors of expansions."""

import warnings

import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

import stoclib
from stoclib import FitWarning, RegenerativeProcess
from stoclib.reliability import verification
from tests.reliability.sweeping import simulated
from tests.support import GENERAL, two_machines


@pytest.fixture(autouse=True)
def short_simulations(monkeypatch):
    monkeypatch.setattr(verification, "_CHECK_NANOSECONDS", 2e7)
    monkeypatch.setattr(verification, "_FULL_NANOSECONDS", 2e8)


def queue(load, service, capacity=20):
    return RegenerativeProcess(
        [(n, n + 1, load) for n in range(capacity)], [(service, {n + 1: n for n in range(capacity)})]
    )


def blocking(load, capacity=20):
    """Of M/D/1/K, in closed form (Brun and Garcia)."""
    with mpmath.workdps(100):
        rho = mpmath.mpf(load)
        b = sum(
            (-rho * (capacity - 1 - k)) ** k / mpmath.factorial(k) * mpmath.exp((capacity - 1 - k) * rho)
            for k in range(capacity)
        )
        return float(1 - b / (1 + rho * b))


def ageing(repair=None):
    """It wears and fails, and is reset a day after it was last new."""
    exponential = [("new", "worn", 0.05), ("worn", "down", 0.04), ("reset", "new", 2.0)]
    timer = (24.0, {"new": "reset", "worn": "reset"})
    return RegenerativeProcess(exponential, [timer, (repair or 3.0, {"down": "new"})])


@pytest.mark.parametrize("load", [0.1, 0.5, 0.8, 1.0, 1.2])
def test_the_blocking_of_constant_service(load):
    found, error = queue(load, 1).steady_state(return_error=True)
    assert abs(found[-1] - blocking(load)) <= error[-1] <= 1e-9 * found[-1]


@pytest.mark.parametrize(
    "dist",
    [
        stats.pareto(1.02),
        stats.pareto(2.5, scale=1e-4),
        stats.weibull_min(0.3),
        stats.uniform(2, 1e-3),
        stats.beta(0.5, 0.5, 1, 3),
        stats.lognorm(3),
        stats.norm(100, 2),
    ],
    ids=lambda dist: dist.dist.name,
)
def test_availability_depends_only_on_the_mean_repair(dist):
    process = RegenerativeProcess([("up", "down", 0.01)], [(dist, {"down": "up"})])
    found, error = process.steady_state(return_error=True)
    assert found[1] == pytest.approx(dist.mean() / (100 + dist.mean()), rel=1e-9)
    assert error.max() < 1e-8
    assert process.mean_time_to("up", start="down") == pytest.approx(dist.mean(), rel=1e-9)


@pytest.mark.parametrize(
    "dist", [stats.pareto(1.5), stats.gamma(0.4, scale=1e5), stats.beta(2, 0.5)], ids=["pareto", "stiff", "pole"]
)
def test_two_machines_by_the_laplace_transform(dist):
    survives = integrate.quad(lambda u: np.exp(-0.1 * dist.ppf(u)), 0, 1, epsabs=0, epsrel=1e-12, points=[0.01, 0.1])[0]
    assert two_machines(dist).steady_state()[0] == pytest.approx(survives / (survives + 0.2 * dist.mean()), rel=1e-8)
    assert two_machines(dist).mean_time_to(["AB", "BA"]) == pytest.approx(10 + 5 / (1 - survives), rel=1e-8)


def test_a_density_function_is_exact_too():
    found = queue(0.7, lambda t: GENERAL.pdf(t), 5).steady_state()
    np.testing.assert_allclose(found, queue(0.7, GENERAL, 5).steady_state(), rtol=1e-8)


@settings(max_examples=15)
@given(st.floats(0.5, 4), st.floats(0.1, 3))
def test_replacement_by_age(shape, age):
    lifetime = stats.weibull_min(shape)
    process = RegenerativeProcess(
        [("down", "up", 0.5), ("swap", "up", 9)], [(lifetime, {"up": "down"}), (age, {"up": "swap"})]
    )
    times = np.array(
        [2 * lifetime.cdf(age), integrate.quad(lifetime.sf, 0, age, epsrel=1e-12)[0], lifetime.sf(age) / 9]
    )
    np.testing.assert_allclose(process.steady_state(), times / times.sum(), rtol=1e-8)


def test_distributions_without_a_mean_and_states_that_are_never_reached():
    process = RegenerativeProcess([("up", "down", 1), ("other", "up", 1)], [(stats.pareto(0.8), {"down": "up"})])
    np.testing.assert_allclose(process.steady_state(), [0, 1, 0], atol=1e-100)
    assert process.mean_time_to("up", "down") == process.mean_time_to("other") == np.inf
    assert (process.mean_time_to("up"), process.mean_time_to("down", {"up": 0.5, "down": 0.5})) == pytest.approx(
        (0, 0.5)
    )


def test_a_jump_is_sharp():
    process = RegenerativeProcess([("waiting", "gone", 0.1)], [(5, {"waiting": "rung"})])
    times = np.linspace(0, 10, 101)
    gone = -np.expm1(-0.1 * np.minimum(times, 5))
    true = np.column_stack([(1 - gone) * (times < 5), gone, (1 - gone) * (times >= 5)])
    with warnings.catch_warnings(action="ignore", category=FitWarning):
        found, error = process.transient(times, return_error=True)
    assert (np.abs(found - true) <= error + 1e-14).all()
    assert error.max() < 0.02
    with warnings.catch_warnings(action="error"):
        process.transient([0, 1, 4, 6.5, 50])


@pytest.mark.filterwarnings("ignore::stoclib.FitWarning")
@pytest.mark.parametrize("repair", [None, stats.pareto(1.8)], ids=["constant", "pareto"])
def test_a_system_that_a_timer_resets_against_a_simulation(repair):
    times = [5, 18, 23.9, 24.1, 30, 40, 60, 150]
    found, error = ageing(repair).transient(times, return_error=True)
    true, noise = simulated(ageing(repair), times, 50_000)
    assert (np.abs(found - true) <= error + 1.3 * noise).all()
    assert error.max() < 0.01


def test_a_ripple_that_the_phases_hide_is_in_the_error():
    process = RegenerativeProcess([("up", "down", 0.5)], [(1, {"up": "up", "down": "up"})])
    with pytest.warns(FitWarning):
        found, error = process.transient([3.5, 5000.1, 5000.9], return_error=True)
    assert (np.abs(found[:, 0] - np.exp(-0.5 * np.array([0.5, 0.1, 0.9]))) <= error[:, 0]).all()
    assert error[0, 0] < 1e-3


def test_two_clocks_at_once():
    """Repairs that go on side by side are independent, so the long run is a product."""
    dist, states = stats.gamma(2.5), [(a, b) for a in (0, 1) for b in (0, 1)]
    failures = [((0, b), (1, b), 0.3) for b in (0, 1)] + [((a, 0), (a, 1), 0.2) for a in (0, 1)]
    process = RegenerativeProcess(
        failures, [(2, {(1, b): (0, b) for b in (0, 1)}), (dist, {(a, 1): (a, 0) for a in (0, 1)})]
    )
    found, error = process.steady_state(16, return_error=True)
    true = {(a, b): 0.6**a * 0.5**b / 1.6 / 1.5 for a, b in states}
    assert (np.abs(found - [true[state] for state in process.states]) <= error).all()
    assert error.max() < 1e-3


def test_timers_that_keep_in_step_warn():
    both = [(1, {(a, b): (1 - a, b) for a in (0, 1) for b in (0, 1)}), (1, {(0, 0): (0, 1), (1, 0): (1, 1)})]
    process = RegenerativeProcess(general=[*both, (1, {(0, 1): (0, 0), (1, 1): (1, 0)})])
    with pytest.warns(FitWarning) as caught:
        process.steady_state()
    assert "keep in step" in str(caught[0].message)


@pytest.mark.parametrize("shape", [0.03, 0.003, 1e-6])
def test_a_repair_time_with_a_steep_pole(shape):
    repair = stats.gamma(shape, scale=1 / shape)
    process = RegenerativeProcess([("up", "down", 1)], [(repair, {"down": "up"})])
    np.testing.assert_allclose(process.steady_state(), 0.5, rtol=1e-9)


@pytest.mark.filterwarnings("ignore::stoclib.FitWarning")
def test_a_race_between_steep_poles():
    """Of two gamma times, the first's share of their sum has a beta distribution."""
    race = [(stats.gamma(0.003), {"s": "a"}), (stats.gamma(0.001), {"s": "b"})]
    process = RegenerativeProcess(general=race)
    assert process.steady_state()[1] == pytest.approx(stats.beta(0.003, 0.001).cdf(0.5), rel=1e-8)
    found, error = process.transient(30.0, return_error=True)
    assert abs(found[1] - 0.25) < error[1] < 0.005


def test_saving_and_bad_delays(tmp_path):
    stoclib.save(ageing(stats.pareto(2)), tmp_path / "m.json")
    assert stoclib.load(tmp_path / "m.json") == ageing(stats.pareto(2)) != ageing()
    for delay in 0, -1, np.inf, np.nan:
        with pytest.raises(ValueError, match=r"delay of general\[0\]"):
            queue(1, delay)
    with pytest.raises(ValueError, match="'lost'"):
        ageing().mean_time_to(["down", "lost"])
