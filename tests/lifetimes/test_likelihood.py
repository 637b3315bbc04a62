"""The kernel against the model's formula."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import stoclib
from stoclib.lifetimes.coordinates import Structure
from stoclib.lifetimes.likelihood import Likelihood
from stoclib.lifetimes.transforms import TRANSFORMS, WITHOUT_PHASES
from stoclib.runtime import plan
from tests.lifetimes import direct


def task_of(data):
    return stoclib.fit_lifetime.make_problem(data)._task


def evaluated(task, structure, points):
    points = np.atleast_2d(points)
    return Likelihood([task.rows], 3)(np.zeros(len(points), int), np.full(len(points), structure.code), points)


def mixed_data(size, seed):
    rng = np.random.default_rng(seed)
    return direct.observed(rng.uniform(1, 9, size), rng, covariates={"x": rng.normal(50, 3, size)})


@given(st.sampled_from(TRANSFORMS), st.integers(1, 3), st.integers(0, 10_000))
def test_the_likelihood_and_its_gradient(transform, phases, seed):
    data = mixed_data(21 + seed % 7, seed)
    task = task_of(data)
    structure = Structure(transform, 1 if transform in WITHOUT_PHASES else phases)
    point = np.random.default_rng(seed).uniform(-0.5, 0.5, 2 * structure.phases + 1)
    point[0] *= transform != "identity"
    point[2 : 2 * structure.phases] *= 6

    def formula(at):
        return direct.loglik_of(task.coordinates.model(structure, at), data)

    (loglik,), (gradient,) = evaluated(task, structure, point)
    assert loglik == pytest.approx(formula(point), rel=1e-9)
    assert task.coordinates.model(structure, point).loglik(data) == pytest.approx(loglik, rel=1e-10)
    differences = [(formula(point + step) - formula(point - step)) / 2e-5 for step in 1e-5 * np.eye(point.size)]
    np.testing.assert_allclose(gradient, differences, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("log_rates", [(0.0, 0.0, 0.0), (13.0, 0.0, -13.0), (-9.0, 9.0, -9.0 + 1e-9), (7.0, 8.0, 9.0)])
def test_equal_rates_stiff_rates_and_far_tails(log_rates):
    data = mixed_data(30, 0)
    task = task_of(data)
    structure = Structure("weibull", 3)
    point = np.array([0.3, *log_rates, -3.0, 1.0, 0.2])
    (loglik,), _ = evaluated(task, structure, point)
    assert loglik == pytest.approx(task.coordinates.model(structure, point).loglik(data), rel=1e-9)


@pytest.mark.parametrize("transform", WITHOUT_PHASES)
@pytest.mark.parametrize("location", [-25.0, 60.0])
def test_the_far_tails_of_the_classic_distributions(transform, location):
    data = mixed_data(30, 1)
    task = task_of(data)
    structure = Structure(transform, 1)
    point = np.array([0.0, location, 0.2])
    (loglik,), _ = evaluated(task, structure, point)
    assert loglik == pytest.approx(task.coordinates.model(structure, point).loglik(data), rel=1e-11)


def test_an_interval_too_narrow_for_a_difference():
    times = np.array([1.0, 2.0, 5.0])
    exact = task_of(stoclib.LifeData(times))
    narrow = task_of(stoclib.LifeData(times, upper=times + 2.0**-40))
    at_point = [evaluated(task, Structure("weibull", 1), [0.3, 0.1])[0][0] for task in (exact, narrow)]
    assert at_point[1] == pytest.approx(at_point[0] + 3 * np.log(2.0**-40), rel=1e-12)


def test_data_sets_that_straddle_launches(monkeypatch):
    tasks = [task_of(mixed_data(size, size)) for size in (9, 40, 23)]
    structure = Structure("weibull", 2)
    point = np.array([0.3, 1.0, -1.0, 0.5, 0.2])
    alone = [np.append(*evaluated(task, structure, point)) for task in tasks]
    monkeypatch.setattr(plan, "stretch_length", lambda *_: 17)
    together = Likelihood([task.rows for task in tasks], 2)(np.arange(3), np.full(3, 1), np.tile(point, (3, 1)))
    np.testing.assert_allclose(np.column_stack(together), alone, rtol=1e-12)
