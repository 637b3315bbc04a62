"""The kernel, against SciPy's matrix exponential and closed forms."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import stoclib
from stoclib import MultiState, Visits
from stoclib.multistate import visit_pass
from stoclib.multistate.log_linear import Coefficients
from tests.multistate import plain

STAGES = MultiState({(0, 1): 0.5, (1, 2): 0.5, (2, 3): 0.5})


@settings(max_examples=15, derandomize=True, deadline=None)
@given(st.integers(0, 10_000), st.sampled_from([0.5, 3.0]))
def test_random_models(seed, decades):
    model, visits = plain.random_case(seed, decades=decades, subjects=5)
    assert model.loglik(visits) == pytest.approx(plain.loglik(model, visits), rel=1e-9, abs=1e-9)
    assert_allclose(plain.our_gradient(model, visits), plain.gradient(model, visits), rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("seed", range(8))
def test_the_posterior_and_the_best_path_by_enumeration(seed):
    model, visits = plain.random_case(seed)
    order = np.random.default_rng(seed).permutation(len(visits))
    covariates = {"x": visits.covariates["x"][order]}
    columns = visits.subject[order], visits.time[order], visits.state[order]
    visits = Visits(*columns, exact=visits.exact, covariates=covariates)
    posterior, path = model.posterior(visits), model.viterbi(visits)
    for rows, joint in plain.paths(model, visits):
        marginals = [np.moveaxis(joint, k, 0).reshape(4, -1).sum(axis=1) for k in range(len(rows))]
        assert_allclose(posterior[rows], marginals, atol=1e-10)
        assert joint[tuple(model.states.index(state) for state in path[rows])] == pytest.approx(joint.max())


def test_sets_certain_rows_and_a_fixed_misreading():
    model = MultiState(plain.CAV_RATES, misread={(2, 1): 0.2, (2, 3): 0.1, (1, 2): 0.1}, fixed=["2 as 3"])
    states = [2, {1, 2}, 3, 4, 1, 2, {1, 2, 3}, {2, 3}, 1, {3, 4}]
    visits = Visits([0] * 4 + [1] * 3 + [2] * 3, range(10), states, exact=[4], certain=np.arange(10) % 5 == 0)
    first_two = Visits(visits.subject[:7], visits.time[:7], states[:7], exact=[4], certain=visits.certain[:7])
    assert model.loglik(first_two) == pytest.approx(plain.loglik(model, first_two), rel=1e-12)
    is_free = [name not in model.fixed for name in model.parameters]
    assert_allclose(plain.our_gradient(model, first_two)[is_free], plain.gradient(model, first_two)[is_free], atol=1e-8)
    assert model._at(model._theta + 0.3 * np.eye(10)[7]).misread[2, 3] == 0.1
    assert model.posterior(visits)[-1, model.states.index(4)] > 0.1  # a set may hold an exactly timed state


@pytest.mark.parametrize("gap", [1e-12, 1e-3, 31.9, 32.1, 1e4, 1e6])
def test_equal_rates_give_poisson_chances_far_below_the_smallest_float(gap):
    visits = Visits([0, 0], [0, gap], [0, 2])
    assert STAGES.loglik(visits) == pytest.approx(np.log((gap / 2) ** 2 / 2) - gap / 2, rel=1e-12)
    expected = np.array([1, 1, 0]) - gap / 6  # each of the three stages has a third of the time
    assert_allclose(plain.our_gradient(STAGES, visits), expected, rtol=1e-9)


def test_a_slow_exit_from_a_fast_pair_keeps_its_digits():
    model = MultiState({(0, 1): 1e12, (1, 0): 3e12, (1, 2): 4e-3, (2, 3): 1e-30})
    assert model.loglik(Visits([0, 0], [0, 500], [0, 1])) == pytest.approx(np.log(0.25) - 0.5, rel=1e-12)


def test_exact_entries_into_states_that_can_be_left():
    model = MultiState(plain.CAV_RATES)
    everything = Visits([0] * 5, [0, 1, 3, 3.5, 60], [1, 2, 3, 2, 2], exact=[1, 2, 3, 4])
    assert model.loglik(everything) == pytest.approx(np.log(0.13 * 0.34 * 0.13) - 0.17 - 0.61 * 58.5 - 0.44 * 0.5)
    some = Visits([0] * 5, [0, 1, 3, 40, 90], [1, 3, 3, 1, 4], exact=[3, 4])
    assert model.loglik(some) == pytest.approx(plain.loglik(model, some), rel=1e-12)
    assert_allclose(plain.our_gradient(model, some), plain.gradient(model, some), atol=1e-8)


@pytest.mark.parametrize(
    ("times", "states", "message"),
    [
        ([0, 1, 2], [0, 2, 1], "subject 'B', row 4, has 1 at time 2 after 2 at time 1"),
        ([2, 1, 0], [0, (0, 1), 1], "subject 'B', row 2, has 0 at time 2"),
        ([0, 1, 1], [0, 1, 2], "row 4.*different times"),
        ([0, 1, 2], [0, "1", 2], "subject 'B', row 3, has '1' at time 1, but the states"),
    ],
)
def test_a_forbidden_row_is_named(times, states, message):
    visits = Visits(["A", "A", "B", "B", "B"], [0, 1, *times], [0, 1, *states])
    for call in STAGES.loglik, STAGES.posterior, STAGES.viterbi, lambda data: stoclib.fit_multistate(STAGES, data):
        with pytest.raises(ValueError, match=message):
            call(visits)


def test_a_covariate_of_zero_closes_a_link():
    model = MultiState({(0, 1): "k * dose", (1, 2): 1, (2, 3): 1}, {"k": 2})
    assert model.loglik(Visits([0] * 3, [0, 1, 2], [0, 0, 0], covariates={"dose": [0, 3, 0]})) == pytest.approx(-6)
    with pytest.raises(ValueError, match="subject 0, row 1"):
        model.loglik(Visits([0] * 3, [0, 1, 2], [0, 1, 1], covariates={"dose": [0, 3, 0]}))


def test_stretches_and_batches_change_nothing(monkeypatch):
    model = MultiState(plain.CAV_RATES, misread={(1, 2): 0.1})
    visits = model.simulate(plain.plan(np.random.default_rng(0), 40, 9, [1], exact=[4]), rng=0)
    batch = Coefficients(*(np.repeat(part, 3, axis=0) for part in model._coefficients))
    expected = plain.loglik(model, visits), model.posterior(visits), model.viterbi(visits)
    monkeypatch.setattr(visit_pass, "_longest_stretch", lambda *_: 30)
    monkeypatch.setattr(visit_pass, "_MOST_FORWARD_REALS", 300)
    assert_allclose(visits._likelihood(model)(batch)[0], expected[0], rtol=1e-12)
    assert_allclose(model.posterior(visits), expected[1], atol=1e-13)
    assert (model.viterbi(visits) == expected[2]).all()


def test_the_layout_for_a_gpu():
    """It has another form of the gradient."""
    for seed in range(4):
        model, visits = plain.random_case(seed, states=3, decades=2)
        with stoclib.use_device(profile="gpu"):
            found = plain.our_gradient(model, visits)
        assert_allclose(found, plain.gradient(model, visits), rtol=1e-6, atol=1e-6)
