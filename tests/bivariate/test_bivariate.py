import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.linalg import expm, logm

import stoclib
from stoclib import BivariateChain, fit_bivariate
from stoclib.numerics.markov import with_diagonal
from stoclib.reference import bivariate as twin
from tests.support import START_CHAIN, TRUE_CHAIN, assert_never_falls, assert_same_model, steps


def chain(first_block, exits):
    """Three hidden states with these rates, and then two."""
    rates = np.ones((5, 5))
    rates[:3, :3], rates[:3, 3:] = first_block, np.outer(exits, [0.7, 0.3])
    return BivariateChain(with_diagonal(rates), [3, 2])


HARD = {
    "stiff": chain([[0, 1e4, 1], [3e3, 0, 1e-2], [1e-3, 0, 0]], [5e3, 1, 0.1]),
    "defective": chain([[0, 2, 0], [0, 0, 2], [0, 0, 0]], [0, 0, 2]),
    "complex": chain([[0, 9, 0], [0, 0, 9], [9, 0, 0]], [1, 0.1, 0]),
}
MMMP = BivariateChain(with_diagonal(np.array([[0, 1, 9, 0], [2, 0, 0, 1], [20, 0, 0, 1], [0, 3, 2, 0.0]])), 2)


@pytest.mark.parametrize("name", HARD)
def test_a_step_against_van_loans_exponentials(name):
    records = [HARD[name].simulate(n, rng=n) for n in (1500, 1, 40)]
    fit = fit_bivariate(*zip(*records, strict=True), start=HARD[name], **steps(1))
    assert_same_model(fit.model, twin.em_step(HARD[name], records), 1e-9)
    assert fit.loglik == pytest.approx(sum(twin.forward(fit.model, *record)[0] for record in records), rel=1e-10)


def test_the_tied_step_of_an_mmmp(profile):
    record = MMMP.simulate(3000, rng=0)
    fit = fit_bivariate(*record, start=MMMP, structure="mmmp", **steps(1))
    assert_same_model(fit.model, twin.em_step(MMMP, [record], tied=True), 1e-9)
    assert fit.n_params == 6


def test_an_mmmp_from_default_starts():
    record = MMMP.simulate(3000, rng=0)
    fit = fit_bivariate(*record, 2, structure="mmmp")
    assert fit.loglik >= MMMP.loglik(*record)
    assert fit.model.generator[0, 1] == fit.model.generator[2, 3]
    assert fit.model.generator[0, 3] == 0


def test_a_reducible_block_far_beyond_the_range_of_floats():
    """Only the fast state is ever occupied, though the slow one would explain the long dwell."""
    model = BivariateChain([[-50, 0, 50, 0], [0, -1e-3, 0, 1e-3], [2, 0, -2, 0], [0, 1, 0, -1]], 2, [1, 0, 0, 0])
    states, durations = [0, 1, 0, 1], np.array([1.0, 2, 300, 1])
    assert model.loglik(states, durations) == pytest.approx(np.log(50 * 2 * 50) - durations @ [50, 2, 50, 2], rel=1e-12)
    fitted = fit_bivariate(states, durations, start=model, **steps(1)).model
    assert (fitted.generator[0, 2], fitted.generator[2, 0]) == pytest.approx((2 / 301, 1 / 3), rel=1e-9)


def test_table_1_of_the_paper():
    record = TRUE_CHAIN.simulate(10_000, rng=0)
    fit = fit_bivariate(*record, start=START_CHAIN)
    assert_never_falls(fit)
    assert fit.loglik > TRUE_CHAIN.loglik(*record)
    assert fit.model.generator[2, 1] == fit.model.generator[3, 0] == 0


def test_the_sampled_baseline_against_baums_algorithm():
    (states, durations), step = TRUE_CHAIN.simulate(200, rng=0), 0.002
    samples = states[np.searchsorted(np.cumsum(durations), np.arange(0, durations.sum(), step), side="right")]
    matrix, seen = expm(START_CHAIN.generator * step), samples[:, None] == [0, 0, 1, 1]
    forward, backward = [START_CHAIN.initial * seen[0]], [np.ones(4)]
    for ahead, behind in zip(seen[1:], seen[:0:-1], strict=True):
        forward.append(forward[-1] @ matrix * ahead / forward[-1].sum())
        backward.append(matrix @ (behind * backward[-1]) / backward[-1].sum())
    pairs = np.array(forward[:-1])[:, :, None] * matrix * (seen[1:] * backward[-2::-1])[:, None]
    counts = (pairs / pairs.sum(axis=(1, 2), keepdims=True)).sum(axis=0)
    fit = fit_bivariate(states, durations, start=START_CHAIN, method="sampled", interval=step, **steps(1))
    true = with_diagonal(np.maximum(logm(counts / counts.sum(axis=1, keepdims=True)), 0) / step)
    np.testing.assert_allclose(fit.model.generator, true, rtol=1e-8, atol=1e-9)


def test_the_filter_at_jumps_and_between():
    states, durations = TRUE_CHAIN.simulate(50, rng=0)
    filters = twin.forward(TRUE_CHAIN, states, durations)[1]
    np.testing.assert_allclose(TRUE_CHAIN.filter(states, durations), filters[:-1], rtol=1e-11)
    partial = twin.forward(TRUE_CHAIN, states[:8], np.append(durations[:7], durations[7] / 3))[1][-1]
    times = [durations.sum(), durations[:7].sum() + durations[7] / 3, 0]
    np.testing.assert_allclose(
        TRUE_CHAIN.filter(states, durations, times), [filters[-1], partial, filters[0]], rtol=1e-9
    )


def test_simulated_dwells_follow_their_distribution():
    model = HARD["complex"]
    states, durations = model.simulate(100_000, rng=0)
    for state in 0, 1:
        assert stats.kstest(durations[states == state][::10], model.dwell_time(state).cdf).pvalue > 1e-3
    assert durations[states == 0].sum() / durations.sum() == pytest.approx(model.stationary()[:3].sum(), abs=0.01)


@given(st.lists(st.integers(1, 3), min_size=2, max_size=60))
def test_repeated_states_are_one_dwell(repeats):
    states, durations = TRUE_CHAIN.simulate(len(repeats), rng=0)
    cut = TRUE_CHAIN.loglik(states.repeat(repeats), (durations / repeats).repeat(repeats))
    assert cut == pytest.approx(TRUE_CHAIN.loglik(states, durations), rel=1e-11)


@pytest.mark.filterwarnings("ignore:the dwells in state 0 stop sharply")
def test_the_glycine_receptor(shared):
    states, durations = (stoclib.read_samples(shared("glyr_1000uM_dwell.csv"), name) for name in ("state", "duration"))
    durations[-1] = 0
    assert fit_bivariate(states, durations, 2).loglik >= 49285
    assert fit_bivariate(states, durations, 3).loglik >= 49878


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fit_bivariate([0, 1, 0], [1, -1, 1], 2), r"durations\[1\]"),
        (lambda: fit_bivariate([0, 1, 0], [1, 1], 2), "row 2"),
        (lambda: fit_bivariate([0, 2, 0], [1, 1, 1], 2), "state 1 is never seen.*row 1"),
        (lambda: fit_bivariate([0, 0.5], [1, 1], 2), r"states\[1\]"),
        (
            lambda: fit_bivariate([0, 1, 2, 1], [1] * 4, start=BivariateChain([[-1, 1, 0], [0, -1, 1], [1, 0, -1]], 1)),
            "row 3",
        ),
        (lambda: fit_bivariate([0, 1], [1, 1], start=TRUE_CHAIN, structure="mmmp"), "not an MMMP"),
        (lambda: fit_bivariate([0, 1], [1, 1], 2, method="sampled"), "interval"),
        (lambda: BivariateChain(TRUE_CHAIN.generator, 3), "add up"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
