import pickle
from functools import cache

import numpy as np
import pytest
from numpy.random import default_rng as R
from numpy.testing import assert_allclose
from scipy import stats

import stoclib
from stoclib import Counts, FitWarning, Queue, fit_traffic, replay
from stoclib.queues.intervals import sample_waits
from stoclib.queues.traffic import targets
from stoclib.queues.traffic.calibration import Calibration
from stoclib.queues.traffic.pool_replay import needed_speeds
from stoclib.queues.traffic.regimes import Regimes
from tests.support import ERCHMM, mmpp, mmpp_counts, swinging_gaps
from tests.traffic import judging

once = pytest.mark.once
silent = pytest.mark.filterwarnings("error::stoclib.FitWarning")
SWINGS = 1e-3 * swinging_gaps(150_000)


@cache
def swings_fit():
    return fit_traffic(SWINGS)


def assert_predicts(model, x, loads):
    misses = judging.queue_misses(model, x, loads=loads)
    assert misses["mean"] < 1.3
    assert misses["quantile"] < (1.75 if x.size >= 100_000 else 2)
    assert max(misses["loss"], misses["four servers"], judging.dispersion_miss(model, x)) < 2
    assert model.mean() == pytest.approx(x.mean(), rel=1e-9)
    least = judging.kolmogorov(stoclib.fit_phase_type(x, 10).model, x)
    assert judging.kolmogorov(model.marginal(), x) < least + 0.05


@once
def test_other_loads_and_laws_are_predicted():
    fit = swings_fit()
    assert_predicts(fit.model, SWINGS, (0.3, 0.7, 0.9))
    assert (fit.warnings, fit.stop_reason, fit.n_samples) == ((), "calibrated", SWINGS.size)
    assert fit.loglik == fit.model.loglik(SWINGS)
    assert 1 < fit.calibration["mean wait"] < 1.2


@once
@pytest.mark.parametrize(
    ("name", "reading"),
    [("bc_paug89_iat.txt.gz", {}), ("azure_llm_code.csv.gz", {"column": "TIMESTAMP", "kind": "timestamps"})],
)
def test_real_traces(name, reading, shared):
    x = stoclib.read_samples(shared(name), **reading)
    assert_predicts(fit_traffic(x).model, x, (0.3, 0.8))


@once
@silent
@pytest.mark.parametrize("process", [stoclib.MAP([[-3]], [[3]]), mmpp([0.5, 3], [0.02, 0.1])])
def test_a_markov_trace_gets_its_own_model(process):
    model = fit_traffic(process.rvs(1_000_000, rng=0)).model
    assert model.initial.size == process.initial.size
    for load in 0.3, 0.9:
        service = stats.expon(scale=load * process.mean())
        assert Queue(model, service).mean_wait() == pytest.approx(Queue(process, service).mean_wait(), rel=0.1)


def test_the_jacobian_is_that_of_the_residuals():
    x = swinging_gaps(5000)
    wanted = targets.of_gaps(x, R(0)).with_pools(needed_speeds(x, R(0)))
    assert wanted.constant_loads.size
    regimes = Regimes(ERCHMM, 2)
    descent = Calibration(regimes, wanted, regimes.start(np.array([1, 1.5]), np.array([200, 30]), np.ones(2)))
    row = descent.point.row
    direction = R(1).normal(size=row.size)
    up, down = (descent._evaluate(row + step * direction).residuals for step in (1e-4, -1e-4))
    assert_allclose(descent._jacobian(descent.point) @ direction, (up - down) / 2e-4, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("mean", [0.3, 5, 2000])
def test_counts_wait_as_their_arrivals_would(mean, profile):
    """The arrivals are spread over their intervals here, and replayed one by one."""
    counts = R(0).poisson(mean * np.resize([0.4, 1.6, 1, 1], int(1e6 / mean)))
    times = np.sort(np.arange(counts.size).repeat(counts) + R(1).random(counts.sum())) * counts.mean()
    expected = replay(np.diff(times, prepend=0), stats.expon(scale=0.75), rng=2)
    found = sample_waits(counts, 0.75, 200_000, R(3))
    assert_allclose([found.mean(), (found > 0).mean()], [expected.mean(), (expected > 0).mean()], rtol=0.04)


@pytest.mark.parametrize("mean", [0.5, 5, 500])
def test_poisson_counts_have_the_textbook_wait_at_a_light_load(mean):
    waits = sample_waits(R(0).poisson(mean, 50_000), 0.05, 200_000, R(1))
    assert waits.mean() == pytest.approx(0.05**2 / 0.95, rel=0.08)


@once
@silent
def test_counts_predict_the_waits_at_high_loads():
    counts = np.bincount((np.cumsum(SWINGS) / 0.02).astype(int))[:-1]
    model = fit_traffic(Counts(counts, 0.02)).model
    assert np.count_nonzero(model.D1) == len(model.D1)
    assert 0.02 / model.mean() == pytest.approx(counts.mean())
    assert judging.queue_misses(model, SWINGS, ["exponential"], (0.7, 0.8, 0.9))["mean"] < 1.3


@once
@silent
def test_counts_in_the_millions():
    rates, switching = [1e6, 3e6], [0.2, 0.6]
    model = fit_traffic(mmpp_counts(rates, switching, 3000)).model
    for load in 0.3, 0.7:
        service = stats.expon(scale=load / 1.5e6)
        assert Queue(model, service).mean_wait() == pytest.approx(
            Queue(mmpp(rates, switching), service).mean_wait(), rel=0.3
        )


@once
@pytest.mark.parametrize("states", [1, 2, 5, 12])
@pytest.mark.filterwarnings("ignore::stoclib.FitWarning")
def test_states_is_a_bound(states):
    fit = fit_traffic(SWINGS[:30_000], states=states)
    assert fit.model.orders.sum() <= states
    assert states > 1 or [message.code for message in fit.warnings[-2:]] == ["misfit", "many-servers"]


@once
@pytest.mark.parametrize(
    ("x", "message"),
    [
        (R(0).exponential(1, 300), "too short"),
        (Counts(R(0).poisson(500, 30), 1), "too short.*30 intervals"),
        (R(0).exponential(np.repeat([0.1, 2], [5000, 500])), "not stationary"),
        (R(0).exponential(np.repeat([2, 0.4, 2], [1000, 6000, 1000])), "not stationary.*one busy period"),
        (Counts(R(0).poisson(np.linspace(5, 50, 500)), 1), "not stationary"),
        (np.resize([0, 0, 0, 0, 0, 0, 0, 9.0], 5000), "misses the trace"),
    ],
)
def test_doubtful_traces_warn(x, message):
    with pytest.warns(FitWarning, match=message):
        fit_traffic(x, states=8)


@once
def test_a_fit_is_saved_and_drawn(tmp_path):
    stoclib.save(swings_fit(), tmp_path / "fit.json")
    loaded = stoclib.load(tmp_path / "fit.json")
    assert loaded == swings_fit() == pickle.loads(pickle.dumps(loaded))
    _, dispersion, waits = stoclib.plot(loaded, SWINGS).axes
    assert dispersion.get_title() == "Dispersion"
    (loads, replayed), _, (curve_loads, predicted), _ = (line.get_data() for line in waits.lines)
    assert_allclose(np.interp(loads, curve_loads, predicted), replayed, rtol=0.3)


@once
@pytest.mark.parametrize(
    ("x", "keywords", "message"),
    [
        ([], {}, "empty"),
        ([1, 2, 3], {}, "too few"),
        (np.zeros(99), {}, "zero"),
        ([1, np.nan] * 50, {}, r"x\[1\] is NaN"),
        (np.ones((50, 2)), {}, "one-dimensional"),
        (Counts([0] * 200, 1), {}, "zero"),
        (np.ones(99), {"states": 101}, "limit"),
    ],
)
def test_bad_arguments(x, keywords, message):
    with pytest.raises(ValueError, match=message):
        fit_traffic(x, **keywords)


def test_unknown_counts_are_interpolated():
    counts = np.random.default_rng(0).poisson(20, 3000).astype(float)
    counts[::20] = np.nan
    data = Counts(counts, 2)
    with pytest.warns(FitWarning, match="150 of the 3000 counts are unknown"):
        fit = fit_traffic(data)
    assert [message.code for message in fit.warnings] == ["unknown-counts"]
    assert 1 / fit.model.mean() == pytest.approx(np.nanmean(counts) / 2, rel=0.003)
    assert len(stoclib.plot(fit, data).axes) == 3
    with pytest.warns(FitWarning, match="1 of the 3 counts"):
        assert replay(Counts([2, np.nan, 6], 1), 0.0).size == 12
