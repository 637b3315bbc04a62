"""The fits that stand for a process's distributions."""

import numpy as np
import pytest
from scipy import stats

from stoclib import FitWarning, RegenerativeProcess
from stoclib.reliability.fitted_clocks import FittedClocks


def fit_of(dist, phases, time, exponential=()):
    process = RegenerativeProcess(exponential, [(dist, {"waiting": "done"})])
    return FittedClocks(process._transitions, phases, np.array([time]), {}).of(dist, phases)


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_a_steep_pole_leaves_the_phases_for_the_times_that_matter(unit):
    dist = stats.gamma(0.05, scale=20 * unit)
    times = unit * np.geomspace(1e-4, 30, 20)
    np.testing.assert_allclose(fit_of(dist, 12, unit).cdf(times), dist.cdf(times), atol=2e-3)


@pytest.mark.parametrize(("time", "rate"), [(1e-12, 1.0), (1.0, 1e12)], ids=["an early time", "a fast transition"])
def test_the_pole_is_resolved_where_the_process_sees_it(time, rate):
    dist = stats.gamma(0.1)
    fit = fit_of(dist, 30, time, [("waiting", "lost", rate)])
    assert fit.cdf(1e-12) == pytest.approx(dist.cdf(1e-12), rel=0.02)


def test_a_narrow_distribution_gets_the_least_variance_that_phases_can_have():
    dist = stats.lognorm(0.08058, scale=2)
    fit = fit_of(dist, 50, 1.0)
    assert fit.mean() == pytest.approx(dist.mean(), rel=1e-4)
    assert fit.var() / fit.mean() ** 2 == pytest.approx(1 / 50, rel=1e-4)


@pytest.mark.parametrize(
    ("dist", "times", "is_density"),
    [(stats.lognorm(1.5), [5e3, 1e4, 1e6], False), (stats.gamma(0.5), [1e-14], False), (stats.lomax(2.5), [1e5], True)],
)
def test_the_error_covers_a_tail_that_every_fit_misses(dist, times, is_density):
    process = RegenerativeProcess([], [(dist.pdf if is_density else dist, {"up": "down"})])
    with pytest.warns(FitWarning, match="may be off"):
        rows, errors = process.transient(times, return_error=True)
    true = np.transpose([dist.sf(times), dist.cdf(times)])
    assert (np.abs(rows - true) <= errors).all()
    assert (errors.min(axis=1) < 5 * true.min(axis=1)).all()
