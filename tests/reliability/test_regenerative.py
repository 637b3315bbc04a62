import numpy as np
import pytest
from scipy import stats
from scipy.linalg import expm

import stoclib
from stoclib import PhaseType, RegenerativeProcess
from stoclib.reliability import expanded
from tests.support import DATA, GENERAL, exponential, paper_densities, two_machines


@pytest.mark.parametrize("name", ["WEI1", "WEI2", "LOG1", "LOG2"])
def test_the_availability_of_two_machines(name):
    rows = np.genfromtxt(DATA / "availability.csv", delimiter=",", names=True, dtype=None, encoding="ascii")
    rows, process = rows[rows["repair"] == name], two_machines(paper_densities()[name])
    assert process.states == ("up", "A", "B", "AB", "BA")
    for start, column in ("up", "both_up_at_0"), ("A", "repair_starts_at_0"):
        np.testing.assert_allclose(
            process.transient(rows["t"], start, phases=100)[:, :3].sum(axis=1), rows[column], atol=1e-5
        )


def test_exponential_repair_is_a_markov_chain():
    generator = np.array(
        [[-0.2, 0.1, 0.1, 0, 0], [1, -1.1, 0, 0.1, 0], [1, 0, -1.1, 0, 0.1], [0, 0, 1, -1, 0], [0, 1, 0, 0, -1]]
    )
    process, times = two_machines(exponential(1)), [0, 0.3, 7]
    np.testing.assert_allclose(process.transient(times, start="A"), [expm(generator * t)[1] for t in times], atol=1e-14)
    np.testing.assert_allclose(process.steady_state(), expm(generator * 200)[0], rtol=1e-11)


def test_weibull_failures_against_a_simulation():
    lifetime, repair = stats.weibull_min(2, scale=2), stats.lognorm(0.5)
    moves = {
        "up": [(lifetime, "A"), (lifetime, "B")],
        "A": [(lifetime, "AB"), (repair, "up")],
        "B": [(lifetime, "BA"), (repair, "up")],
        "AB": [(repair, "B")],
        "BA": [(repair, "A")],
    }
    process = RegenerativeProcess(
        general=[(dist, {state: target}) for state, clocks in moves.items() for dist, target in clocks]
    )
    rng, states, left = np.random.default_rng(0), np.full(100_000, "up"), np.full(100_000, 4.0)
    while (left > 0).any():
        for state, clocks in moves.items():
            at = np.flatnonzero((states == state) & (left > 0))
            draws = np.array([dist.rvs(at.size, random_state=rng) for dist, _ in clocks])
            left[at] -= draws.min(axis=0)
            states[at] = np.where(left[at] > 0, np.array([target for _, target in clocks])[draws.argmin(axis=0)], state)
    np.testing.assert_allclose(
        process.transient([4], "up", phases=25)[0], [np.mean(states == s) for s in process.states], atol=0.006
    )


def test_competing_clocks_restart_together_and_others_do_not():
    erlang = PhaseType.cf1([1, 0, 0], [3, 3, 3])
    together = RegenerativeProcess(general=[(erlang, {"s": "done"}), (exponential(2), {"s": "s"})])
    apart = RegenerativeProcess(general=[(erlang, {"s": "done"}), (exponential(2), {"s": "s", "other": "s"})])
    restarted = PhaseType([1, 0, 0], [[-3, 3, 0], [2, -5, 3], [2, 0, -5]])
    assert together.transient(1.5)[1] == pytest.approx(restarted.cdf(1.5), rel=1e-12)
    assert apart.transient(1.5)[1] == pytest.approx(erlang.cdf(1.5), rel=1e-12)


def test_the_sparse_solver_equals_the_dense_one(monkeypatch):
    stiff = PhaseType.cf1(np.full(12, 1 / 12), np.geomspace(0.5, 1e6, 12))
    process = RegenerativeProcess(
        [("a", "b", 0.4), ("c", "a", 1)],
        [(stiff, {"a": {"a": 0.3, "c": 0.7}, "b": "a"}), (GENERAL, {"a": "b", "b": "c"})],
    )
    times = [0, 1e-5, 0.1, 0.1, 3, 500, np.inf]
    true = process.transient(times, {"a": 0.5, "c": 0.5})
    monkeypatch.setattr(expanded, "_DENSE", 1)
    np.testing.assert_allclose(process.transient(times, {"a": 0.5, "c": 0.5}), true, atol=1e-7)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: two_machines(GENERAL).transient([1], start="down"), "'down'"),
        (lambda: two_machines(GENERAL).transient([2, 1]), r"times\[1\]"),
        (lambda: RegenerativeProcess(general=[(GENERAL, {"a": {"b": 0.5, "c": 0.6}})]), "'a'.*sum to 1"),
        (lambda: RegenerativeProcess([("a", "b", -1)]), "rate"),
        (
            lambda: RegenerativeProcess(general=[(stats.gamma(k), {0: 0}) for k in range(1, 6)]).transient(1, 0, 100),
            "10000000000 states",
        ),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def disk_array(phases, failure=1e-6, rebuilt=None):
    """Eight disks, of which any three may fail. One is repaired at a time, in ten hours."""
    repair = stoclib.PhaseType.hyper_erlang([1], [phases], [phases / 10])
    failures = [(i, i + 1, (8 - i) * failure) for i in range(4)] + ([(4, 0, rebuilt)] if rebuilt else [])
    return stoclib.RegenerativeProcess(failures, [(repair, {1: 0, 2: 1, 3: 2})])


def test_a_rare_absorbing_state_gets_everything_in_the_end():
    np.testing.assert_allclose(disk_array(200).steady_state(), [0, 0, 0, 0, 1], atol=1e-300)


def test_rare_absorbing_states_share_by_their_rates():
    repair = stoclib.PhaseType.hyper_erlang([1], [700], [70])
    process = stoclib.RegenerativeProcess(
        [("up", "down", 1), ("down", "lost", 1e-20), ("down", "stolen", 1e-29)], [(repair, {"down": "up"})]
    )
    np.testing.assert_allclose(process.steady_state(), [0, 0, 1 - 1e-9, 1e-9], rtol=1e-8)


def test_a_long_chain_keeps_the_digits_of_its_far_end():
    births = [(i, i + 1, 0.9) for i in range(2999)]
    deaths = [(i + 1, i, 1.0) for i in range(2999)]
    true = 0.1 * 0.9 ** np.arange(3000)
    np.testing.assert_allclose(stoclib.RegenerativeProcess(births + deaths).steady_state(), true, rtol=1e-9)


@pytest.mark.parametrize("largest_dense", [2000, 0])
def test_every_way_to_small_probabilities_agrees_with_dense_squaring(monkeypatch, largest_dense):
    process, times = disk_array(200, rebuilt=1e-3), [1e-3, 5, 300, 1e5, 1e7, np.inf]
    monkeypatch.setattr(expanded, "_LARGEST_DENSE", largest_dense)
    found = process.transient(times)
    monkeypatch.setattr(expanded, "_DENSE", 9999)
    np.testing.assert_allclose(found, process.transient(times), rtol=1e-6)
    assert found[0, 4] == pytest.approx(8 * 7 * 6 * 5 * 1e-36 / 24, rel=1e-5)  # four failures before any repair


def test_a_probability_that_takes_many_jumps():
    from scipy import stats

    clock = stoclib.PhaseType.hyper_erlang([1], [60], [6])
    process = stoclib.RegenerativeProcess(general=[(clock, {"new": "worn"})])
    times = np.array([0.01, 1, 10, 60])
    np.testing.assert_allclose(process.transient(times)[:, 1], stats.gamma.cdf(times, 60, scale=1 / 6), rtol=1e-9)
    np.testing.assert_allclose(process.transient(times)[:, 0], stats.gamma.sf(times, 60, scale=1 / 6), rtol=1e-9)
