"""Processes that no expansion can solve, and the runs that do."""

import numpy as np
import pytest
from scipy import stats

from stoclib import RegenerativeProcess
from stoclib.reliability.monte_carlo import simulate
from stoclib.reliability.runs import ProcessTables
from tests.reliability.sweeping import judge
from tests.support import GENERAL

pytestmark = pytest.mark.filterwarnings("ignore::stoclib.FitWarning")


def by_runs(process, times):
    return simulate(ProcessTables(process._transitions, {process.states[0]: 1.0}, {}), np.array(times), 3e7)


def test_narrow_times_keep_their_rhythm():
    narrow = stats.lognorm(0.02)
    process = RegenerativeProcess(general=[(narrow, {"a": "b"}), (narrow, {"b": "a"})])
    found, error = process.transient(60.5, return_error=True)
    sums = [stats.norm(n * narrow.mean(), np.sqrt(n) * narrow.std()) for n in (60, 61)]
    assert abs(found[0] - (sums[0].cdf(60.5) - sums[1].cdf(60.5))) < error[0] < 1e-3


def test_a_timer_that_is_a_second_longer_loses():
    rate = 1 / 3600
    process = RegenerativeProcess(
        [("A", "s", rate), ("B", "s", rate), ("x", "s", rate), ("s", "x", rate / 1e6)],
        [(3600, {"s": "A"}), (3601, {"s": "B", "x": "B"})],
    )
    found, error = process.steady_state(return_error=True)
    true = 0.5e-6 * (1 - np.exp(-1))  # to first order: x is entered, and not left before the longer timer fires
    assert found[2] + error[2] < 1e-5
    assert abs(found[2] - true) < error[2]


def test_the_same_race_decides_where_the_process_ends():
    process = RegenerativeProcess(general=[(3600, {"s": "A"}), (3601, {"s": "B", "x": "B"})])
    found, error = process.steady_state(return_error=True)
    assert found[2] <= error[2] < 1e-3


def test_sums_of_delays_tie_and_are_seen_at_their_instant():
    steps = [(0.1, {0: 1}), (0.1, {1: 2}), (0.1, {2: "steps"})]
    process = RegenerativeProcess(general=[*steps, (0.3, dict.fromkeys(range(3), "timer"))])
    found, error = by_runs(process, [0.2, 0.3 - 1e-12, 0.3])
    assert (np.abs(found - [[0, 0, 1, 0, 0], [0, 0, 1, 0, 0], [0, 0, 0, 0.5, 0.5]]) <= error).all()
    np.testing.assert_array_equal(found, by_runs(process, [0.2, 0.3 - 1e-12, 0.3]).rows)


@pytest.mark.parametrize("dist", [GENERAL, lambda t: GENERAL.pdf(t)], ids=["phase-type", "density"])
@pytest.mark.parametrize("others", [{}, {"other": "s"}], ids=["together", "apart"])
def test_runs_follow_the_rules_for_clocks(dist, others):
    def process(first):
        restart = type(GENERAL).cf1([1, 0], [3, 3])
        return RegenerativeProcess([("done", "s", 1)], [(first, {"s": "done"}), (restart, {"s": "s", **others})])

    times = [0.3, 2, np.inf]
    found, error = by_runs(process(dist), times)
    assert (np.abs(found - process(GENERAL).transient(times)) <= 1.5 * error).all()
    assert error.max() < 0.03


def test_short_runs_know_that_they_miss_a_rare_absorbing_state():
    process = RegenerativeProcess([("up", "down", 1), ("down", "lost", 1e-12)], [(1, {"down": "up"})])
    assert by_runs(process, [np.inf]).errors[0, -1] > 0.99


@pytest.mark.parametrize("seed", [2, 3, 5, 7])
def test_random_processes(seed):
    verdict = judge(seed)
    assert verdict.is_covered
    assert not verdict.is_silently_wrong
