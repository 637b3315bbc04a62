"""What `rv_continuous` promises beyond SciPy's own tests: keyword names, bounds, moments and invalid shapes."""

import inspect
from functools import partial

import numpy as np
import pytest
from scipy import integrate, optimize, stats

import stoclib
from stoclib import Stable, levy_stable

PUBLIC = [name for name, _ in inspect.getmembers(stats.rv_continuous, inspect.isfunction) if name[0] != "_"]


def test_every_method_has_scipys_argument_names():
    for name in PUBLIC:
        ours, theirs = (inspect.signature(getattr(kind, name)) for kind in (type(levy_stable), stats.rv_continuous))
        assert list(ours.parameters) == list(theirs.parameters), name


@pytest.mark.parametrize("q", [0.3, [0.3, 0.9]])
def test_quantiles_by_keyword(q):
    arguments = {"alpha": 1, "beta": 0.5, "loc": 1, "scale": 3}
    np.testing.assert_allclose(levy_stable.cdf(x=levy_stable.ppf(q=q, **arguments), **arguments), q)
    np.testing.assert_allclose(levy_stable.sf(x=levy_stable.isf(q=q, **arguments), **arguments), q)


def at_the_corners(objective, bounds, **_):
    """An optimiser that tries each corner of its box."""
    corners = np.stack(np.meshgrid(*bounds), axis=-1).reshape(-1, len(bounds))
    values = [objective(corner) for corner in corners]
    assert not np.isnan(values).any()
    return optimize.OptimizeResult(x=corners[np.argmin(values)], success=True)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("method", ["mle", "mse"])
def test_scipys_fit_may_evaluate_its_bounds(device, dtype, method):
    x = np.random.default_rng(0).normal(size=30)
    bounds = {"alpha": (0, 2), "beta": (-1, 1), "loc": (-9, 0), "scale": (0, 1)}
    with stoclib.use_device(device, dtype=dtype):
        assert stats.fit(levy_stable, x, bounds, method=method, optimizer=at_the_corners).params.alpha == 2
        assert levy_stable.nnlf((1e-9, 0, 0, 1), x) == np.inf


def test_scipys_fit_over_the_whole_range_of_alpha():
    x = levy_stable.rvs(1.5, 0, size=100, random_state=0)
    optimizer = partial(optimize.differential_evolution, rng=0, popsize=4)
    found = stats.fit(levy_stable, x, {"alpha": (0, 2), "beta": (0, 0)}, guess={"alpha": 1}, optimizer=optimizer)
    assert found.params.alpha == pytest.approx(levy_stable.fit(x, fbeta=0, floc=0, fscale=1)[0], abs=1e-3)


def test_moments():
    for order in range(9):
        assert levy_stable.moment(order, 2, 0.5, 1, 3) == pytest.approx(stats.norm.moment(order, 1, 3 * 2**0.5))
    found = [levy_stable.moment(order, [0.5, 1.5, 1.5, 3], [1, -1, 0.5, 0], 2) for order in (1, 2, 5, 6)]
    inf, nan = np.inf, np.nan
    expected = [[inf, 2, 2, nan], [inf, inf, inf, nan], [inf, -inf, nan, nan], [inf, inf, inf, nan]]
    np.testing.assert_array_equal(found, expected)


def test_entropy():
    levy = (1 + 3 * np.euler_gamma + np.log(16 * np.pi)) / 2
    known = [levy, stats.cauchy.entropy(), stats.norm(0, 2**0.5).entropy()]
    np.testing.assert_allclose(levy_stable.entropy([0.5, 1, 2], [1, 0, 0]), known, rtol=1e-11)
    np.testing.assert_allclose(levy_stable.entropy([1 - 1e-8, 1 + 1e-8], 1), levy_stable.entropy(1, 1), rtol=1e-7)
    with pytest.raises(ValueError, match="too small for the entropy"):
        levy_stable.entropy(0.001, 0)


@pytest.mark.parametrize(("alpha", "beta"), [(0.1, 0.5), (0.75, 1), (1.99, -1)])
def test_entropy_against_an_integral_over_the_probabilities(alpha, beta):
    law = Stable(alpha, beta, parameterization="S1")
    expected, _ = integrate.quad(lambda p: -law.logpdf(law.ppf(p)), 0, 1, points=[law.cdf(0) or 0.5], limit=200)
    assert levy_stable.entropy(alpha, beta) == pytest.approx(expected, rel=1e-7)


def test_invalid_shapes_give_nan_in_scipys_new_interface():
    laws = stats.make_distribution(levy_stable)(alpha=[1.5, 3], beta=0)
    for values in laws.pdf(1), laws.icdf(0.2), laws.mean(), laws.entropy(), laws.sample(rng=0):
        assert np.isnan(values).tolist() == [False, True]
