import numpy as np
import pytest
from scipy import optimize, stats

import stoclib
from stoclib import SoftwareReliability, fit_software_reliability
from stoclib.reliability.growth.detection_time import NAMES
from tests.support import assert_never_falls, exponential, steps

TRUE = SoftwareReliability(300, exponential(0.12), 8.0)
TIMES = np.ceil(TRUE.simulate(rng=0) * 4) / 4  # with ties
TIMES, DAYS = TIMES[TIMES <= 50], np.arange(1.0, 51)
COUNTS = np.bincount(np.ceil(TIMES).astype(int), minlength=51)[1:]
MODELS = [("goel-okumoto", None, 2), ("inflection-s", None, 3), ("cf1", 3, 6), ("hyper-erlang", 2, 2)]
MODELS += [("delayed-s", None, 2), ("hyperexponential", None, 4), ("hypoexponential", None, 3)]
MODELS += [(name, None, 3) for name in NAMES]


@pytest.mark.parametrize(("model", "phases", "n_params"), MODELS)
def test_the_likelihood_is_the_poisson_one(model, phases, n_params):
    grouped = fit_software_reliability(DAYS, COUNTS, model=model, phases=phases)
    means = grouped.model.mean_value(DAYS)
    assert grouped.loglik == pytest.approx(stats.poisson.logpmf(COUNTS, np.diff(means, prepend=0)).sum(), rel=1e-10)
    assert grouped.mse == pytest.approx(np.mean((means - np.cumsum(COUNTS)) ** 2))
    assert grouped.n_params == n_params
    timed = fit_software_reliability(TIMES, end=50, model=model, phases=phases)
    assert timed.loglik == pytest.approx(
        np.log(timed.model.intensity(TIMES)).sum() - timed.model.mean_value(50), rel=1e-10
    )


def test_the_inflection_model_reaches_the_maximum():
    def loss(logs):
        total, rate, bend = np.exp(logs)
        means = total * -np.expm1(-rate * DAYS) / (1 + bend * np.exp(-rate * DAYS))
        return -stats.poisson.logpmf(COUNTS, np.diff(means, prepend=0)).sum()

    best = -optimize.minimize(loss, np.log([300, 0.12, 8]), method="Nelder-Mead", tol=1e-9).fun
    poor = SoftwareReliability(100, exponential(0.05), 1.0)
    for keywords in {}, {"start": poor}:
        assert fit_software_reliability(DAYS, COUNTS, model="inflection-s", **keywords).loglik == pytest.approx(
            best, abs=1e-5
        )
    assert_never_falls(fit_software_reliability(DAYS, COUNTS, model="inflection-s", start=poor, **steps(50)))


def test_predictions_agree():
    assert TRUE.mean_value(20) + TRUE.residual_faults(20) == pytest.approx(300)
    assert TRUE.intensity(20) == pytest.approx((TRUE.mean_value(20.001) - TRUE.mean_value(19.999)) / 0.002, rel=1e-6)
    assert TRUE.reliability(2, after=60) == pytest.approx(np.exp(TRUE.mean_value(60) - TRUE.mean_value(62)))


def test_tohmas_data(shared):
    days, faults = (stoclib.read_samples(shared("tohma.csv"), name) for name in ("day", "faults"))
    for model, loglik, mse in ("goel-okumoto", -359.878, 990.2), ("inflection-s", -317.927, 295.3):
        fit = fit_software_reliability(days, faults, model=model)
        assert (fit.loglik, fit.mse) == (pytest.approx(loglik, abs=1e-3), pytest.approx(mse, abs=0.1))
    assert fit_software_reliability(days, faults, phases=31).loglik >= -238.9


@pytest.mark.parametrize(("model", "phases", "_"), MODELS)
@pytest.mark.parametrize("counts", [np.full(50, 4), np.arange(50)], ids=["steady", "rising"])
def test_no_slowing_warns(model, phases, _, counts):
    with pytest.warns(UserWarning, match="not identifiable"):
        fit = fit_software_reliability(DAYS, counts, model=model, phases=phases)
    assert fit.model.mean_value(50) == pytest.approx(counts.sum())


@pytest.mark.parametrize(
    ("arguments", "keywords", "message"),
    [
        (([1, 3, 2],), {}, r"times\[2\]"),
        (([1, 2], [1, -1]), {}, r"counts\[1\]"),
        (([1, 2], [0, 0]), {}, "no fault"),
        (([1, 2],), {"end": 1}, "end"),
        (([1, 2],), {"model": "rayleigh"}, "model"),
    ],
)
def test_bad_input(arguments, keywords, message):
    with pytest.raises(ValueError, match=message):
        fit_software_reliability(*arguments, **keywords)
