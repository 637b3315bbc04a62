"""The log-density and its derivatives as a sampler gets them."""

from itertools import pairwise

import numpy as np
import pytest
from gmpy2 import mpfr
from hypothesis import given, settings
from hypothesis import strategies as st

import stoclib
from stoclib import Stable
from stoclib.stable import adapting, boxes, log_density, patches
from tests.stable_oracle import oracle
from tests.support import error, stable_table

with_gradient = adapting.logpdf.with_gradient
hessian = adapting.logpdf.hessian


def from_patches(x, alpha, beta):
    return log_density._from_patches(np.asarray(x, float), float(alpha), float(beta), 0, np.inf)[0]


def forget_the_boxes():
    boxes._outcomes.clear()
    patches._recent_patches.cache_clear()


def by_the_oracle(x, alpha, beta):
    """The gradient and the Hessian with respect to (x, alpha, beta), by one-sided differences in 384 bits."""
    steps = [mpfr(2) ** -32 * sign for sign in (1, -1, -1 if beta > 0 else 1)]

    def moved(*axes):
        point = [mpfr(value) + steps[k] * axes.count(k) for k, value in enumerate((x, alpha, beta))]
        return oracle(point[1], point[2], point[0]).logpdf

    centre, once = moved(), [moved(k) for k in range(3)]
    second = np.empty((3, 3))
    for i, j in zip(*np.triu_indices(3), strict=True):
        second[i, j] = second[j, i] = (moved(i, j) - once[i] - once[j] + centre) / steps[i] / steps[j]
    return [float((once[k] - centre) / steps[k] - second[k, k] * steps[k] / 2) for k in range(3)], second


def test_against_the_reference_table():
    table = stable_table()
    table = table[table["alpha"] >= boxes.LOWEST_ALPHA]
    found = np.empty(table.size)
    for alpha, beta in np.unique(table[["alpha", "beta"]]).tolist():
        rows = (table["alpha"] == alpha) & (table["beta"] == beta)
        found[rows] = from_patches(table["x"][rows], alpha, beta)
    is_covered = ~np.isnan(found)
    errors = error(found, table["logpdf"])[is_covered]
    assert errors.max() < 1e-11
    assert np.quantile(errors, 0.99) < 1e-12
    assert is_covered[np.abs(table["beta"]) < 0.99].mean() > 0.9


@pytest.mark.parametrize("has_patches", [True, False])
@pytest.mark.parametrize(
    "point",
    [
        (0.0, 1.35, 0.2),  # a corner of eight boxes
        (-3.0, 1.001, 0.3),
        (-0.4, 0.45, 0.5),
        (0.3, 0.7501, 0.1),
        (1e7, 1.2, -0.5),
        (5.0, 2.0, 0.0),
        (7.0, 1.997, 0.2),
        (-2.5, 1.5, 1.0),
        (-0.8, 0.5, 1.0),
    ],
)
def test_derivatives_against_the_oracle(point, has_patches, monkeypatch):
    if has_patches:
        assert not np.isnan(from_patches(point[:1], *point[1:]))
    else:
        monkeypatch.setattr(patches, "applies", lambda _: False)
    gradient, second = by_the_oracle(*point)
    assert error(with_gradient(*point, 0, 1)[1:4], gradient).max() < 1e-9
    assert error(hessian(*point, 0, 1)[:3, :3], second).max() < 1e-6


@settings(max_examples=12)
@given(st.floats(0.2, 2), st.floats(-1, 1))
def test_against_the_direct_path(alpha, beta):
    law = Stable(alpha, beta, 0.5, 2.0)
    x = np.append(law.rvs(100, rng=0), [-1e30, -40, 40, 1e9, np.inf])
    found = with_gradient(x, alpha, beta, 0.5, 2.0)
    assert error(found[:, 0], law.logpdf(x)).max() < 1e-11
    if alpha > 0.5:  # below, the direct path's own error is larger near the peak
        assert error(found[:, 1:], law.logpdf_grad(x)).max() < 1e-7


@pytest.mark.parametrize(("alpha", "beta"), [(0.5, 0.9), (1, 0), (1.2, 1), (1.5, 0.5), (1.99, -0.99), (2, 0)])
def test_the_patches_cover_a_sample(alpha, beta):
    assert not np.isnan(from_patches(Stable(alpha, beta).rvs(1000, rng=1), alpha, beta)).any()


@pytest.mark.parametrize("function", [adapting.logpdf, adapting.cdf])
@pytest.mark.parametrize("alpha", [0.25, 0.6, 1.4])
def test_the_hessian_is_the_slope_of_the_gradient(alpha, function):
    point = np.array([1.7, alpha, 0.4, 0.3, 1.5])
    moved = [function.with_gradient(*point + h) - function.with_gradient(*point - h) for h in 1e-4 * np.eye(5)]
    np.testing.assert_allclose(function.hessian(*point), np.array(moved)[:, 1:] / 2e-4, rtol=1e-5, atol=1e-5)


def test_every_panel_consists_of_whole_cells():
    for low, high in pairwise(boxes._Y_EDGES):
        width = high - low
        while width > boxes._NARROWEST_Y:
            width /= 2
        assert low * patches._CELLS_PER_UNIT % 1 == width * patches._CELLS_PER_UNIT % 1 == 0


def test_results_do_not_depend_on_earlier_calls():
    x = Stable(1.5, 0.5).rvs(300, rng=0)
    forget_the_boxes()
    first = with_gradient(x, 1.5, 0.5, 0, 1)
    forget_the_boxes()
    with_gradient(100 * x, 1.51, 0.45, 0, 1)
    with_gradient(x[:5], 1.4, 0.21, 0, 1)
    np.testing.assert_array_equal(with_gradient(x, 1.5, 0.5, 0, 1), first)


def test_a_step_nearby_launches_nothing():
    x = Stable(1.5, 0.5).rvs(1000, rng=0)
    with_gradient(x, 1.5, 0.5, 0, 1)
    with stoclib.record() as timeline:
        with_gradient(x, np.array([[1.501], [1.502]]), 0.499, 0.01, 1.01)
    assert not timeline.events


def test_the_oldest_boxes_make_room(monkeypatch):
    monkeypatch.setattr(boxes, "_MOST_BOXES", 3)
    forget_the_boxes()
    x = np.linspace(-9, 9, 50)
    np.testing.assert_allclose(from_patches(x, 1.5, 0.0), Stable(1.5, 0).logpdf(x), rtol=1e-11)
    assert len(boxes._outcomes) == 3


@pytest.mark.parametrize("laws", [0, 2, 40])
def test_arrays_of_parameters(laws):
    alpha, x = np.linspace(0.6, 1.5, laws)[:, None], np.append(np.linspace(-5, 5, 19), np.nan)
    law = Stable(alpha, 0.1, np.linspace(0, 1, 20), 2)
    found = with_gradient(x, alpha, 0.1, law.loc, 2)
    np.testing.assert_allclose(found[..., 0], law.logpdf(x), rtol=1e-11)
    np.testing.assert_allclose(found[..., 1:], law.logpdf_grad(x), rtol=1e-8, atol=1e-9)
    assert hessian(x[:2], alpha[:2], 0.1, 0, 2).shape == (min(laws, 2), 2, 5, 5)


def test_a_derivative_beyond_the_range_of_floats_is_infinite():
    """At alpha = 2, d/dalpha is the weight of the power tail over the normal density."""
    found = Stable(2, 0).logpdf_grad([50, 55, 1e3])[:, 1]
    assert found[0] == pytest.approx(-np.exp(625) * 2 * np.pi**0.5 / 50**3, rel=0.01)
    assert found[1:].tolist() == [-np.inf, -np.inf]
    assert Stable(1.5, 1).logpdf_grad(-30.0)[2] == -np.inf
    second = hessian([20, 40], 2, 0, 0, 1)
    assert second[:, 1, 1] == pytest.approx([-(Stable(2, 0).logpdf_grad(20.0)[1] ** 2), -np.inf])
    assert second[:, 0, 0] == pytest.approx(-0.5)


def test_a_float32_device_has_no_patches():
    x, point = np.linspace(-4, 4, 9), (1.5, 0.5, 0, 1)
    true = with_gradient(x, *point), hessian(x, *point)
    with stoclib.use_device(stoclib.runtime.target().device, dtype="float32"):
        assert error(with_gradient(x, *point), true[0]).max() < 1e-3
        assert error(hessian(x, *point), true[1]).max() < 3e-2


def test_second_derivatives_on_a_sharp_peak_come_with_a_warning():
    with pytest.warns(stoclib.FitWarning, match="1 of 2 points lie on the sharp peak"):
        log_density.hessian(np.array([0.0, 1.0]), 0.15, 0.0, 0.0, 1.0)
