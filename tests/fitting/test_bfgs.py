"""BFGS, the information matrix and the design matrix, against closed forms and SciPy."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

from stoclib.fitting import covariates
from stoclib.fitting.bfgs import BFGS
from stoclib.fitting.covariance import Covariance, observed_information
from stoclib.fitting.printed_table import FittedValue


def rosenbrock(_, points):
    return -np.array([optimize.rosen(x) for x in points]), -np.array([optimize.rosen_der(x) for x in points])


def test_every_start_reaches_the_maximum_of_rosenbrocks_function():
    runs = BFGS(rosenbrock, np.random.default_rng(0).normal(0, 2, (20, 3)), 1e-14)
    runs.run(500)
    assert runs.has_converged.all()
    np.testing.assert_allclose(runs.points, 1.0, atol=1e-5)
    assert (np.diff(runs.history(3)) > 0).all()


@given(st.integers(0, 1000))
def test_a_bounded_quadratic_ends_where_scipy_does(seed):
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(8, 5))
    wanted = 3 * rng.normal(size=8)

    def objective(_, points):
        residuals = wanted - points @ matrix.T
        return -(residuals**2).sum(axis=1) / 2, residuals @ matrix

    runs = BFGS(objective, np.zeros((1, 5)), 1e-12, low=-0.5, high=1.0)
    runs.run(500)
    assert runs.values[0] == pytest.approx(-optimize.lsq_linear(matrix, wanted, (-0.5, 1.0), "bvls").cost, abs=1e-7)


def test_only_the_parameters_on_a_flat_direction_are_not_identified():
    hessian = np.array([[4.0, 0, 0], [0, 9, 9], [0, 9, 9]])
    information = observed_information(lambda points: -points @ hessian, np.ones(3), 1e-4)
    stderr = Covariance.of(information, np.array([[1.0, 0, 0], [0, 1, 0], [0, 1, 1]])).stderr(["a", "b", "b + c"])
    assert stderr == pytest.approx({"a": 1 / 2, "b": np.inf, "b + c": 1 / 3})


def test_intervals_are_symmetric_on_their_own_scale():
    assert FittedValue("rate", 2.0, "log").interval(1.0, 0.95) == pytest.approx(2 * np.exp([-0.97998, 0.97998]), 1e-4)
    assert FittedValue("share", 0.5, "logit").interval(0.25, 0.95) == pytest.approx([0.12347, 0.87653], 1e-4)


def test_categories_become_indicators_as_in_pandas():
    frame = pd.DataFrame({"age": [3, 1, 4, 1], "arm": ["b", "c", "a", "b"]})
    columns = covariates.columns_of(frame, 4)
    categories = covariates.categories_of(columns)
    terms = covariates.term_names(columns, categories)
    expected = pd.get_dummies(frame, prefix_sep="=", drop_first=True)
    assert terms == list(expected)
    np.testing.assert_array_equal(covariates.design(columns, terms, categories, 4).T, expected.to_numpy(float))
    np.testing.assert_array_equal(covariates.one_row(frame.iloc[1], terms, categories), [1, 0, 1])


@pytest.mark.parametrize(
    ("column", "message"),
    [
        ([1.0, np.nan, 2, 3], "'z' is missing .* first at index 1"),
        (["a", "b", None, "a"], "'z' is missing .* first at index 2"),
        (["a", "b", np.nan, "a"], "'z' is missing .* first at index 2"),
        (pd.array([1, None, 2, 3], "Int64"), "'z' is missing"),
        ([1, "n/a", 2, 3], "'z' mixes numbers with text"),
        ([0.1] * 4, "'z' is 0.1 in every row"),
        (["a"] * 4, "'z' is 'a' in every row"),
        ([7, 3, 9, 3], "'z' is collinear with 'x',"),
        ([1, 2], "'z' must have one value for each of the 4 rows"),
    ],
)
def test_a_bad_column_is_named(column, message):
    def whiten():
        columns = covariates.columns_of({"x": [3, 1, 4, 1], "y": [0, 1, 1, 0], "z": column}, 4)
        categories = covariates.categories_of(columns)
        terms = covariates.term_names(columns, categories)
        covariates.Whitening.of(covariates.design(columns, terms, categories, 4), terms)

    with pytest.raises(ValueError, match=message):
        whiten()
