"""Intervals from a few failures among many units, or from a few faults, against the exact binomial and Poisson ones."""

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


@pytest.mark.parametrize("method", ["auto", "model"])
@pytest.mark.parametrize(("make", "failures"), [(censored, 1), (censored, 3), (inspected, 2), (inspected, 10)])
def test_the_share_failed(make, failures, method):
    data = make(failures)
    found = stoclib.bootstrap(stoclib.fit_phase_type(data, 1), data, method=method)
    low, high = found.interval(lambda model: model.cdf(1))
    exact = stats.binomtest(failures, 200).proportion_ci()
    assert found.n_failed == 0
    assert low == pytest.approx(exact.low, rel=0.7 / failures**0.5)
    assert high == pytest.approx(exact.high, rel=0.15)


@pytest.mark.parametrize("method", ["auto", "model"])
def test_the_share_of_a_few_survivors(method):
    data = inspected(199)
    found = stoclib.bootstrap(stoclib.fit_phase_type(data, 1), data, method=method)
    low, high = found.interval(lambda model: model.sf(1))
    assert 3e-5 < low < 3e-4
    assert high == pytest.approx(stats.binomtest(1, 200).proportion_ci().high, rel=0.15)


@pytest.mark.filterwarnings("ignore:the faults show no slowing")
@pytest.mark.parametrize(
    ("log", "faults", "model", "method"),
    [
        (([1, 2, 3, 4], [0, 1, 0, 0], 4), 1, "goel-okumoto", "model"),
        (([1, 2, 3, 4], [2, 1, 1, 0], 4), 4, "weibull", "data"),
        (([0.3, 1.4], None, 4), 2, "delayed-s", "model"),
    ],
)
def test_the_faults_expected_by_the_end(log, faults, model, method):
    fit = stoclib.fit_software_reliability(*log[:2], end=4, model=model)
    found = stoclib.bootstrap(fit, log, 1000, method=method)
    low, high = found.interval(lambda model: model.mean_value(4))
    assert found.n_failed == 0
    assert low == pytest.approx(stats.gamma.ppf(0.025, faults), rel=0.7 / faults**0.5)
    assert high == pytest.approx(stats.gamma.ppf(0.975, faults + 1), rel=0.15)


@pytest.mark.filterwarnings("ignore:the faults show no slowing")
@pytest.mark.parametrize("faults", [[0, 0, 1, 0, 0, 0, 1, 0, 1, 0], [3] * 9 + [4]])
def test_a_log_without_slowing_does_not_rule_it_out(faults):
    log = np.arange(1, 11), faults
    found = stoclib.bootstrap(stoclib.fit_software_reliability(*log, model="goel-okumoto"), log, 100)
    low, high = found.interval(lambda model: model.residual_faults(10), level=0.9)
    assert low < 2 * sum(faults) < 1e6 < high
