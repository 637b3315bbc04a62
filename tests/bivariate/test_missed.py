"""Dead times, complete records and detailed balance."""

import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

import stoclib
from stoclib import BivariateChain, FitWarning, fit_bivariate
from stoclib.bivariate.apparent_dwell import ApparentDwell
from stoclib.hmm import passes
from tests.support import TRUE_CHAIN, assert_never_falls, steps

CHANNEL = BivariateChain([[-1000, 1000], [15_000, -15_000]], 1)
DEAD = 30e-6


def chain_of(rates, hidden, initial=None):
    rates = np.array(rates, float) * (1 - np.eye(len(rates)))
    return BivariateChain(rates - np.diag(rates.sum(axis=1)), hidden, initial)


def exact_loglik(chain, states, durations, complete):
    """With a dead time of 1, by steps: the block of exp(Z r) for each number of earlier dead times, in 60 digits."""
    with mpmath.workdps(60):
        size, owners = len(chain.generator), chain._observable_states
        q = mpmath.matrix(chain.generator.tolist())
        for i in range(size):
            q[i, i] -= mpmath.fsum(q[i, :])
        inside = [mpmath.diag((owners == state).astype(int).tolist()) for state in (0, 1)]
        lasting = [own * mpmath.expm(own * q * own) for own in inside]
        endings = [inside[s] * q * lasting[1 - s] for s in (0, 1)]

        def times(a, b):
            return [sum((a[k] * b[n - k] for k in range(n + 1)), mpmath.zeros(size)) for n in range(len(a))]

        def series(state, r, count):
            """The first coefficients of exp((Q - z C) r), as a power series in z."""
            term = total = [mpmath.eye(size)] + [mpmath.zeros(size)] * count
            for k in range(1, 22):
                before = [mpmath.zeros(size), *term]
                term = [
                    (own * q - earlier * endings[state]) * r / 2**14 / k
                    for own, earlier in zip(term, before, strict=False)
                ]
                total = [a + b for a, b in zip(total, term, strict=True)]
            for _ in range(14):
                total = times(total, total)
            return total

        def chances(state, u):
            return sum((series(state, u - k, k)[k] for k in range(int(u) + 1)), mpmath.zeros(size))

        def onward(s):
            brief = inside[1 - s] * q * inside[1 - s] - inside[s]
            returning = inside[s] * q * brief**-1 * (lasting[1 - s] - inside[1 - s]) * q * inside[s]
            return (inside[1 - s] - inside[s] * q * inside[s] - returning) ** -1 * endings[s]

        vector = mpmath.ones(1, size) * (onward(states[0]) * onward(1 - states[0])) ** 4000
        vector /= mpmath.fsum(vector)
        for k, (state, t) in enumerate(zip(states, map(mpmath.mpf, durations), strict=True)):
            vector *= chances(state, t - 1) * endings[state] if complete or k < len(states) - 1 else chances(state, t)
        return float(mpmath.log(mpmath.fsum(vector)))


def by_laplace(chain, state, t):
    """The density of a dwell of a chain of two states, with a dead time of 1, from the root of its transform."""
    a, f = -chain.generator.diagonal()[[state, 1 - state]]

    def w(s):
        return s + a + a * f * mpmath.expm1(-(s + f)) / (s + f)

    root = mpmath.findroot(w, (-mpmath.mpf(a) * (1 + mpmath.pi * 1e-9), 0), solver="anderson")
    return float(root * (t - 1) - mpmath.log(mpmath.diff(w, root)) + mpmath.log(a) - f)


@pytest.mark.parametrize(
    ("rates", "hidden", "complete"),
    [
        ([[0, 0.5], [0.9, 0]], 1, False),
        ([[0, 2, 0], [0, 0, 2], [0.7, 0, 0]], (2, 1), True),  # a cycle, whose block is defective
        ([[0, 0.1, 300], [0.02, 0, 0.3], [1.5, 0.1, 0]], (2, 1), False),
    ],
)
def test_short_dwells_against_sixty_digits(profile, rates, hidden, complete):
    chain, states, durations = chain_of(rates, hidden), [1, 0, 1, 0], [1.3, 2.003, 1.0, 3.6]
    found = chain.loglik(states, durations, dead_time=1, complete=complete)
    assert found == pytest.approx(exact_loglik(chain, states, durations, complete), abs=2e-8)


@given(st.floats(1e-5, 2), st.floats(1e-5, 2), st.floats(25, 1e6))
def test_long_dwells_against_the_root_of_the_transform(a, f, t):
    chain = chain_of([[0, a], [f, 0]], 1)
    assert chain.loglik([0], [t], dead_time=1, complete=True) == pytest.approx(
        by_laplace(chain, 0, t), rel=1e-9, abs=1e-8
    )


@pytest.mark.parametrize("rate", [4e-7, 1e-3])
def test_the_history_is_long_enough_for_slow_rates(rate):
    chain = chain_of([[0, rate], [rate, 0]], 1)
    found = chain.loglik([0], [3 / rate], dead_time=1, complete=True)
    assert found == pytest.approx(by_laplace(chain, 0, 3 / rate), abs=2e-14 / rate)


def test_a_vanishing_dead_time_and_every_route(monkeypatch):
    states, durations = TRUE_CHAIN.simulate(3000, rng=0)
    chain = BivariateChain(TRUE_CHAIN.generator, 2, [1, 2, 3, 4])
    found = chain.loglik(states, durations, dead_time=1e-9)
    assert found == pytest.approx(chain.loglik(states, durations), abs=1e-3)
    in_pieces = np.repeat(states, 2), np.repeat(durations / 2, 2)
    assert chain.loglik(*in_pieces, dead_time=1e-9) == pytest.approx(found, rel=1e-12)
    step = fit_bivariate(states, durations, start=chain, dead_time=1e-6 * durations.min(), **steps(1))
    monkeypatch.setattr(passes.Route.__init__, "__defaults__", (0, True, 0, False))
    again = fit_bivariate(states, durations, start=chain, dead_time=1e-6 * durations.min(), **steps(1))
    np.testing.assert_allclose(again.model.generator, step.model.generator, rtol=1e-5)


def test_a_two_state_channel():
    record = CHANNEL.simulate(50_000, rng=0, dead_time=DEAD)
    assert (record[0].size, record[1].min() >= DEAD, np.abs(np.diff(record[0])).min()) == (50_000, True, 1)
    fit = fit_bivariate(*record, 1, dead_time=DEAD)
    np.testing.assert_allclose(fit.model.generator, CHANNEL.generator, rtol=0.03)
    assert (fit.warnings, fit.loglik) == ((), pytest.approx(fit.model.loglik(*record, dead_time=DEAD), rel=1e-12))
    with pytest.warns(FitWarning, match="stop sharply.*dead_time=3e-05"):
        assert fit_bivariate(*record, 1).model.generator[1, 0] < 11_000


@pytest.mark.parametrize("dead_time", [None, 0.2])
def test_a_reversible_fit_is_balanced_and_at_its_maximum(profile, dead_time):
    def balanced(logs):
        rates = np.zeros((3, 3))
        rates[[0, 0, 1], [1, 2, 2]] = np.exp(logs[:3])
        return (rates + rates.T) / np.exp([0, *logs[3:]])[:, None]

    true = chain_of(balanced([-2, 0.5, -1, 0.7, 0]), (2, 1))
    records = [np.split(column, 3) for column in true.simulate(1500, rng=1, dead_time=dead_time)]
    keywords = {"dead_time": dead_time, "complete": True}
    fit = fit_bivariate(*records, start=true, structure="reversible", n_starts=1, **keywords)
    flows = fit.model.stationary()[:, None] * fit.model.generator
    np.testing.assert_allclose(flows, flows.T, rtol=1e-9)
    assert_never_falls(fit)

    def loss(logs):
        return -chain_of(balanced(logs), (2, 1), None if dead_time else fit.model.initial).loglik(*records, **keywords)

    weights = fit.model.stationary() / fit.model.stationary()[0]
    found = np.log([*(flows / fit.model.stationary()[0])[[0, 0, 1], [1, 2, 2]], *weights[1:]])
    assert (fit.n_params, -loss(found)) == (5, pytest.approx(fit.loglik, rel=1e-10))
    assert -optimize.minimize(loss, found, options={"maxiter": 5}).fun < fit.loglik + 1e-3


@settings(max_examples=5)
@given(st.integers(2, 4))
def test_a_complete_record_ends_in_any_jump(count):
    chain = chain_of(np.random.default_rng(count).random((2 * count, 2 * count)), 2)
    states, durations = chain.simulate(40, rng=0)
    goals = [goal for goal in range(count) if goal != states[-1]]
    true = np.logaddexp.reduce([chain.loglik([*states, goal], [*durations, 0]) for goal in goals])
    assert chain.loglik(states, durations, complete=True) == pytest.approx(true, rel=1e-12)


def test_a_complete_fit_counts_its_last_jumps():
    states, durations = [[0, 1, 2], [2, 0], [1, 0, 2, 1]], [[1, 2, 3], [4, 5], [6, 7, 8, 9]]
    fit = fit_bivariate(states, durations, 1, complete=True)
    np.testing.assert_allclose(-fit.model.generator.diagonal(), [3 / 13, 3 / 17, 3 / 15], rtol=1e-5)


def test_apparent_dwells_pass_the_diagnosis_and_get_intervals(tmp_path):
    record = CHANNEL.simulate(2000, rng=3, dead_time=DEAD)
    fit = fit_bivariate(*record, 1, dead_time=DEAD, complete=True)
    stoclib.save(fit, tmp_path / "fit.json")
    fit = stoclib.load(tmp_path / "fit.json")
    assert stoclib.diagnose(fit, record, 50).ok
    for method in "model", "data":
        low, high = stoclib.bootstrap(fit, record, 50, method=method).interval(lambda m: m.generator[1, 0], 0.95)
        assert 13_000 < low < 15_000 < high < 17_000
    mean = ApparentDwell(fit.model._apparent_rates(), DEAD, 1).mean()
    a, f = -fit.model.generator.diagonal()[::-1]
    assert mean == pytest.approx(np.exp(f * DEAD) * (1 / a + 1 / f) - 1 / f, rel=1e-9)  # Colquhoun and Sigworth
    axes = stoclib.plot(fit, record).axes[1]
    (line,) = axes.lines
    logs, heights = np.log(line.get_xdata()), line.get_ydata()
    assert np.trapezoid(heights * line.get_xdata(), logs) / np.trapezoid(heights, logs) == pytest.approx(
        record[1][record[0] == 1].mean(), rel=0.07
    )


@pytest.mark.once
def test_the_glycine_receptor(shared):
    record = [stoclib.read_samples(shared("glyr_1000uM_dwell.csv"), name) for name in ("state", "duration")]
    links = np.zeros((5, 5))
    links[[3, 4, 0, 0], [0, 1, 1, 2]] = 1000
    start = chain_of(links + links.T, (3, 2))
    fit = fit_bivariate(*record, start=start, dead_time=DEAD, complete=True, structure="reversible")
    assert (fit.loglik > 52166.5, fit.n_params) == (True, 8)
    assert ((fit.model.generator == 0) == (start.generator == 0)).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: CHANNEL.loglik([0, 0, 1, 0], [1, 1, 1e-5, 1], dead_time=DEAD), "row 2 lasts 1e-05"),
        (lambda: CHANNEL.loglik([0, 1], [1, 0], dead_time=DEAD, complete=True), "row 1"),
        (lambda: CHANNEL.loglik([0], [1], dead_time=-1), "dead_time"),
        (lambda: CHANNEL.loglik([0], [1], complete="yes"), "True or False"),
        (lambda: CHANNEL.simulate(10, dead_time=1), "so long"),
        (lambda: fit_bivariate([0, 1, 2], [1, 1, 1], 1, dead_time=0.1), "two observable states"),
        (lambda: fit_bivariate([0, 1], [1, 1], start=TRUE_CHAIN, structure="reversible"), "none back"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
