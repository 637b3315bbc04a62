"""What all EM fitters promise."""

import signal

import numpy as np
import pytest

import stoclib
from tests.support import ERCHMM, TRUE_CHAIN, assert_never_falls


@pytest.fixture(params=["erchmm", "map", "phase-type", "bivariate"])
def problem(request):
    """The fitter, and the log-likelihood of a model."""
    x, record = ERCHMM.rvs(1500, rng=0), TRUE_CHAIN.simulate(1500, rng=0)
    fitter, data, size = {
        "erchmm": (stoclib.fit_erchmm, [x], (1, 2, 3)),
        "map": (stoclib.fit_map, [x], 2),
        "phase-type": (stoclib.fit_phase_type, [x], 4),
        "bivariate": (stoclib.fit_bivariate, record, 2),
    }[request.param]
    return lambda **em: fitter(*data, size, **{"n_starts": 1, **em}), lambda model: model.loglik(*data)


def test_the_result_describes_its_model(problem):
    fit, loglik = problem
    result = fit(n_starts=3)
    assert_never_falls(result)
    assert result.converged
    assert result.loglik == result.history[-1] == pytest.approx(loglik(result.model), rel=1e-10)
    assert result.bic - result.aic == pytest.approx(result.n_params * (np.log(1500) - 2))
    assert fit(n_starts=3) == result


def test_acceleration_gets_further_and_the_cap_is_not_convergence(problem):
    plain, quick = (problem[0](accelerate=flag, max_iter=12, tol=0) for flag in (False, True))
    assert (plain.n_iter, plain.converged) == (12, False)
    assert "max_iter" in plain.stop_reason
    assert quick.loglik > plain.loglik


def test_a_callback_can_stop_it(problem):
    seen = []
    result = problem[0](callback=lambda fit: seen.append(fit.loglik) or fit.n_iter == 3)
    assert list(result.history) == pytest.approx(seen, rel=1e-12)
    assert (result.n_iter, result.converged) == (3, False)


def test_ctrl_c_keeps_the_best_model(problem):
    fit, loglik = problem
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.warns(UserWarning, match="interrupted"):
            result = fit(callback=lambda fit: fit.n_iter == 2 and signal.raise_signal(signal.SIGINT))
    finally:
        signal.signal(signal.SIGINT, previous)
    assert (result.n_iter, result.stop_reason) == (2, "interrupted")
    assert result.loglik == pytest.approx(loglik(result.model), rel=1e-10)


def test_it_is_silent_unless_asked(problem, capsys):
    problem[0](max_iter=3)
    assert capsys.readouterr() == ("", "")
    problem[0](max_iter=3, progress=True)
    assert "steps" in capsys.readouterr().err


@pytest.mark.parametrize("keywords", [{"max_iter": -1}, {"tol": np.nan}, {"n_starts": 0}, {"rng": "x"}, {"start": 3}])
def test_bad_keywords(keywords):
    with pytest.raises(ValueError, match=next(iter(keywords))):
        stoclib.fit_erchmm([1, 2], (1,), **keywords)
