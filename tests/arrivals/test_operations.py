import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from stoclib import BMAP, MAP, PhaseType
from stoclib.numerics.markov import with_diagonal
from tests.support import ERCHMM
from tests.support import MAP as GENERAL_MAP

pytestmark = pytest.mark.once

BATCHES = BMAP([[[-3, 1], [0.1, -1.1]], [[0.5, 0], [0, 0.5]], [[1, 0.5], [0, 0.5]]])
WIDTHS = np.array([0, 1e-3, 0.7, 40, 1e9])


def rate(process):
    if isinstance(process, BMAP):
        return process._time_shares() @ np.tensordot(range(len(process.D)), process.D, 1).sum(axis=1)
    return 1 / process.mean()


@pytest.mark.parametrize("switching", [1e-8, 1, 1e4])
def test_an_mmpp_has_its_closed_form(switching):
    process = MAP(with_diagonal(np.array([[0, 1], [3, 0]]) * switching, np.array([1, 9])), np.diag([1, 9]))
    x = 4 * switching * np.geomspace(1e-6, 1e14, 21)
    shape = np.where(x < 1e-4, x / 2 - x**2 / 6, 1 + np.expm1(-x) / x)
    assert_allclose(process.idc(x / 4 / switching), 1 + 2 * shape / switching, rtol=1e-9)


def test_a_renewal_process_ends_at_its_squared_cv():
    erlang = MAP([[-3, 3, 0], [0, -3, 3], [0, 0, -3]], [[0, 0, 0], [0, 0, 0], [3, 0, 0]])
    assert_allclose(erlang.idc([0, 1e12]), [1, 1 / 3], rtol=1e-9)


def test_batches_count_each_arrival():
    gaps, sizes = BATCHES.rvs(1_000_000, rng=0)
    counts = np.bincount((np.cumsum(gaps) / 3).astype(int), sizes)[:-1]
    assert_allclose(BATCHES.idc(3), counts.var() / counts.mean(), rtol=0.02)


@given(st.sampled_from([ERCHMM, GENERAL_MAP, BATCHES]), st.floats(1e-6, 1))
def test_thinning_shrinks_the_excess_dispersion(process, p):
    thinned = process.thin(p)
    assert_allclose(rate(thinned), p * rate(process), rtol=1e-9)
    assert_allclose(thinned.idc(WIDTHS), 1 + p * (process.idc(WIDTHS) - 1), rtol=1e-9)


@pytest.mark.parametrize("other", [ERCHMM, GENERAL_MAP, BATCHES])
def test_superposition_adds_means_and_variances(other):
    both = ERCHMM.superpose(other)
    assert type(both) is (BMAP if other is BATCHES else MAP)
    assert_allclose(rate(both), rate(ERCHMM) + rate(other), rtol=1e-9)
    variances = rate(ERCHMM) * ERCHMM.idc(WIDTHS) + rate(other) * other.idc(WIDTHS)
    assert_allclose(rate(both) * both.idc(WIDTHS), variances, rtol=1e-9)


def test_a_rate_or_a_distribution_may_be_superposed():
    assert GENERAL_MAP.superpose(2) == GENERAL_MAP.superpose(PhaseType([1], [[-2]]))


@pytest.mark.parametrize("process", [ERCHMM, GENERAL_MAP, BATCHES])
def test_scaling_changes_only_the_clock(process):
    faster = process.scaled(4)
    assert type(faster) is type(process)
    assert_allclose([4 * faster.mean(), faster.acf(2), faster.idc(1)], [process.mean(), process.acf(2), process.idc(4)])


@pytest.mark.parametrize(
    ("method", "value"),
    [("idc", -1), ("thin", 0), ("thin", 1.5), ("scaled", 0), ("scaled", np.nan), ("superpose", "a")],
)
def test_bad_arguments(method, value):
    with pytest.raises(ValueError, match="must be"):
        getattr(ERCHMM, method)(value)
