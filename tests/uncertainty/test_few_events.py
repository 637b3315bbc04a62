"""Intervals from a few failures among many units, against Clopper and Pearson's."""

import numpy as np
import pytest
from scipy import stats

import stoclib


def censored(failures):
    times = np.ones(200)
    times[:failures] = (np.arange(failures) + 0.5) / failures
    return stats.CensoredData.right_censored(times, np.arange(200) >= failures)


def inspected(failures):
    return stoclib.Grouped([0, 1, np.inf], [failures, 200 - failures])


@pytest.mark.parametrize(("make", "failures"), [(censored, 1), (censored, 3), (inspected, 2), (inspected, 10)])
def test_the_share_failed(make, failures):
    data = make(failures)
    found = stoclib.bootstrap(stoclib.fit_phase_type(data, 1), data)
    low, high = found.interval(lambda model: model.cdf(1))
    exact = stats.binomtest(failures, 200).proportion_ci()
    assert found.n_failed == 0
    assert low == pytest.approx(exact.low, rel=0.7 / failures**0.5)
    assert high == pytest.approx(exact.high, rel=0.15)


def test_the_share_of_a_few_survivors():
    data = inspected(199)
    found = stoclib.bootstrap(stoclib.fit_phase_type(data, 1), data)
    low, high = found.interval(lambda model: model.sf(1))
    assert 3e-5 < low < 3e-4
    assert high == pytest.approx(stats.binomtest(1, 200).proportion_ci().high, rel=0.15)
