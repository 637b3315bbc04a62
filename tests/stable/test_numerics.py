"""The Newton iteration and the adaptive quadrature, which the stable laws share with other families."""

import numpy as np

from stoclib.fitting.newton import Ascent, Box, Stencil
from stoclib.numerics.quadrature import integrals

BOX = Box(np.zeros(2), np.ones(2), np.full(2, 1e-3), np.ones(2))
HESSIAN = np.array([[-4.0, 1.0], [1.0, -2.0]])


def quadratic(points, peak):
    return np.einsum("...i,ij,...j->...", points - peak, HESSIAN, points - peak) / 2


def test_a_stencil_is_exact_for_a_quadratic_and_stays_within_the_bounds():
    rows = np.array([[0.5, 0.5], [0, 1], [1 - 1e-4, 1e-4]])
    stencil = Stencil(rows, BOX)
    values, gradients, hessians = stencil.quadratics(quadratic(stencil.points, 0.3))
    assert ((stencil.points >= 0) & (stencil.points <= 1)).all()
    np.testing.assert_array_equal(values, quadratic(rows, 0.3))
    np.testing.assert_allclose(gradients, (rows - 0.3) @ HESSIAN, atol=1e-10)
    np.testing.assert_allclose(hessians, [HESSIAN] * 3, atol=1e-7)


def test_newton_finds_a_maximum_inside_and_one_on_a_bound():
    peaks = np.array([[0.3, 0.6], [1.4, 0.6]])
    ascent = Ascent(lambda indices, points: quadratic(points, peaks[indices]), np.full((2, 2), 0.1), BOX, 1e-12)
    while ascent.is_going.any():
        ascent.step()
    assert ascent.has_converged.all()
    np.testing.assert_allclose(ascent.rows, [[0.3, 0.6], [1, 0.4]], atol=1e-6)


def test_each_integral_has_its_own_relative_accuracy():
    factors = np.array([1, 1e-30])

    def roots(x, owners):
        return factors[owners, None] * np.sqrt(x), 0.0

    totals, _, converged = integrals(roots, np.array([0, 0, 1.0]), np.array([1, 1, 4.0]), np.array([0, 1, 0]), 1e-12)
    assert converged
    np.testing.assert_allclose(totals, [16 / 3, 2e-30 / 3], rtol=1e-12)


def test_a_divergent_integral_is_reported():
    assert not integrals(lambda x, _: (1 / x, 0.0), np.zeros(1), np.ones(1), np.zeros(1, int), 1e-9)[2]
