"""The stages between the rough data and all the data, against the search without them."""

from collections import Counter

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import stoclib
from stoclib import fit_erchmm, fit_map
from stoclib.arrivals.erchmm_problem import ERCHMMProblem
from stoclib.arrivals.map_problem import MAPProblem
from stoclib.fitting.em.space import Expectation, gain_by_gradients
from stoclib.hmm.trace import Trace
from tests.support import ERCHMM, MAP, assert_never_falls, changing_gaps, gaps_with_a_rare_regime

pytestmark = pytest.mark.filterwarnings("ignore::stoclib.FitWarning")

SIZE = 260_000  # just long enough to have stages


@pytest.fixture
def passes(monkeypatch):
    """Count the passes over all the data, by their type."""
    counts = Counter()
    run = Trace.run

    def counted(trace, batch):
        if sum(shard.cut.events for shard in trace.shards) == SIZE:
            counts[trace.dtype.name] += batch.models
        return run(trace, batch)

    monkeypatch.setattr(Trace, "run", counted)
    return counts


@pytest.mark.parametrize("gaps", [changing_gaps, gaps_with_a_rare_regime])
@pytest.mark.parametrize(
    ("problem", "fitter", "states"), [(ERCHMMProblem, fit_erchmm, 4), (MAPProblem, fit_map, 3)], ids=["erchmm", "map"]
)
def test_stages_save_passes_and_end_as_high(problem, fitter, states, gaps, passes, monkeypatch):
    x = gaps(SIZE)
    staged = fitter(x, states=states)
    staged_passes = passes.pop("float64")
    monkeypatch.setattr(problem, "stages", lambda self, candidates: ())
    direct = fitter(x, states=states)

    assert staged_passes < passes["float64"] / 2
    assert staged.converged
    assert (staged.n_samples, len(staged.candidates)) == (SIZE, len(direct.candidates))
    assert staged.loglik > direct.loglik - 0.01
    for fit in staged, *staged.candidates:
        assert fit.loglik == pytest.approx(fit.model.loglik(x), rel=1e-11)
        assert_never_falls(fit)


def test_a_callback_sees_only_exact_fits_and_changes_nothing():
    x = MAP.rvs(SIZE, rng=0)
    seen = []
    fit = fit_map(x, 3, max_iter=20, callback=seen.append)
    assert fit.loglik == fit_map(x, 3, max_iter=20).loglik
    assert len(seen) == fit.n_iter
    assert seen[0].loglik == pytest.approx(seen[0].model.loglik(x), rel=1e-11)


def test_the_zeros_of_a_start_stay_zero():
    x = ERCHMM.rvs(SIZE, rng=0)
    start = stoclib.ERCHMM([1, 2, 3], [0.2, 1, 5], [[0.5, 0.5, 0], [0.3, 0.3, 0.4], [0.3, 0.3, 0.4]])
    assert fit_erchmm(x, start=start, n_starts=3).model.transitions[0, 2] == 0


@pytest.mark.parametrize("passes_before", [0, 3])
def test_ctrl_c_in_float32_returns_a_model_with_its_own_loglik(passes_before, monkeypatch):
    x = changing_gaps(SIZE)
    run = Trace.run
    left = iter(range(passes_before))

    def interrupted(trace, batch):
        if trace.dtype == np.float32 and next(left, None) is None:
            raise KeyboardInterrupt
        return run(trace, batch)

    monkeypatch.setattr(Trace, "run", interrupted)
    fit = fit_erchmm(x, states=4)
    assert "interrupted" in fit.stop_reason
    assert fit.loglik == pytest.approx(fit.model.loglik(x), rel=1e-11)


@settings(max_examples=30)
@given(st.floats(1e-3, 1e3), st.floats(0.1, 0.9), st.floats(-1e-3, 1e-3))
def test_gradients_give_the_gain_of_an_exponential_likelihood(rate, ratio, change):
    count = 1e6
    exposure = ratio * count / rate
    expectation = Expectation(np.nan, np.array([count, 0.0]), np.array([exposure, 1.0]))
    found = gain_by_gradients(np.array([rate, 0.0]), expectation, np.array([rate * (1 + change), 0.0]), expectation)
    assert found == pytest.approx(count * np.log1p(change) - exposure * rate * change, rel=1e-6, abs=1e-8)
