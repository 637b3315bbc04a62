"""No plan for a GPU makes a launch so long that Windows resets the card, or asks for more scratch than it uses."""

from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import stoclib
from stoclib import runtime
from stoclib.arrivals.erlang_pass import ErlangFamily
from stoclib.runtime import plan
from stoclib.runtime.plan import limits
from stoclib.runtime.tuning import Tuning
from tests.support import ERCHMM, assert_same_model, steps

pytestmark = pytest.mark.once

LONGEST = 2.1e8  # nanoseconds: the aim of 100 ms, and room for rounding
SLOWDOWN = 20  # of one work-item, beside a CPU core

many = settings(max_examples=300)
gpus = st.builds(
    lambda units, dtype: SimpleNamespace(
        profile="gpu",
        units=units,
        dtype=np.dtype(dtype),
        tuning=Tuning(1, 64, 256 * units),
        buffer_limit=1 << 30,
        loop_limit=1 << 60,
        largest_group=256,
        has_teams=True,
        shares_memory=False,
    ),
    st.sampled_from([2, 24, 108]),
    st.sampled_from(["float32", "float64"]),
)


def magnitudes(low, high):
    return st.floats(low, high).map(lambda exponent: int(10**exponent))


def in_sequence(count, nanoseconds, members=1):
    return count * nanoseconds * max(SLOWDOWN / members, 1)


@many
@given(gpus, magnitudes(0, 6), magnitudes(2, 6.3), magnitudes(0, 6), st.sampled_from([1, 128]))
def test_lanes(gpu, runs, nanoseconds, reals, members):
    found = plan.lanes(gpu, runs, plan.Cost(nanoseconds, reals, 10), 50, 1000, plan.Team(members, 1))
    turns = -(-found.count // found.workers)
    assert in_sequence(turns * found.steps, nanoseconds, members) <= LONGEST
    assert found.count * found.steps * nanoseconds / gpu.units <= LONGEST


@many
@given(gpus, magnitudes(0, 7), magnitudes(0, 5), magnitudes(0, 5), st.sampled_from([0, 1000]))
def test_parts(gpu, count, batch, nanoseconds, set_up):
    work = plan.Work(plan.Cost(nanoseconds, loops=1), plan.Cost(set_up, reals=4))
    count = min(count, plan.stretch_length(gpu, work))
    found = plan.parts(gpu, work, count, batch)
    assert in_sequence(-(-count // found.count), nanoseconds) <= LONGEST
    assert set_up or found.count_at_once == found.count


@many
@given(gpus, magnitudes(0, 8), st.integers(1, 64), st.none() | magnitudes(0, 5))
def test_recurrences(gpu, events, states, partitions):
    family = ErlangFamily(states)
    shard = min(events, plan.recurrence.shard_length(gpu, family, 1, partitions))
    if partitions is None:
        cut = plan.Partitioning.default(gpu, family, shard)
    else:
        cut = plan.Partitioning.given(gpu, family, shard, round(partitions * shard / events))
        assert cut.partitions <= partitions
    layout = plan.PartitionLayout.of(gpu, family)
    models = cut.models_at_once(family, family.usual_sums)
    sweep = cut.sweep(family, layout, models, family.usual_sums, 64)
    turns = -(-models * sweep.tiles_at_once // sweep.workers)
    assert in_sequence(turns * cut.steps, family.nanoseconds, layout.team.members) <= LONGEST


@many
@given(gpus, magnitudes(0, 8), magnitudes(0, 5.3))
def test_short_steps(gpu, count, servers):
    found = plan.guessed_runs(gpu, count, plan.Cost(4 + servers / 2, servers, servers), 16 * servers, "a queue")
    assert in_sequence(found.length, found.nanoseconds) <= LONGEST
    assert found.partitions(found.chunk) * servers * gpu.dtype.itemsize <= gpu.buffer_limit
    for other in plan.runs(gpu, count, plan.Cost(4)), plan.blocks(gpu, 256, plan.Cost(4 + servers / 2), "a queue"):
        assert in_sequence(other.length, other.nanoseconds) <= LONGEST


@pytest.mark.parametrize(("method", "partitions"), [("auto", None), ("auto", 2), ("serial", None), ("P-2", 3)])
def test_short_launches_change_no_result(profile, monkeypatch, method, partitions):
    def fit():
        with stoclib.record() as timeline:
            model = stoclib.fit_erchmm(x, start=ERCHMM, method=method, partitions=partitions, **steps(1)).model
        return model, sum(event.kind == "kernel" for event in timeline.events)

    x = ERCHMM.rvs(3000, rng=0)
    true, launches = fit()
    monkeypatch.setattr(limits, "LAUNCH_NANOSECONDS", 2e4)
    found, more_launches = fit()
    assert_same_model(found, true, 1e-10)
    assert more_launches > launches


def test_a_fault_tree_needs_scratch_only_for_the_times_that_it_is_asked_for(device, small_buffers):
    names = [f"e{k}" for k in range(200)]
    tree = stoclib.FaultTree(("atleast", 100, *names), dict.fromkeys(names, 0.45))
    nodes = 100 * 101
    with stoclib.use_device(device, profile="gpu"):
        small_buffers(8 * (2 * nodes + 2 * 201 * 128) * 2)  # twice what the importances at one time need
        before = runtime.target().allocated
        assert tree.probability() == pytest.approx(stats.binom.sf(99, 200, 0.45), rel=1e-12)
        assert runtime.target().allocated - before < 4 * 8 * nodes  # the nodes themselves take half of that
        assert tree.importance()["e7"]["birnbaum"] == pytest.approx(stats.binom.pmf(99, 199, 0.45), rel=1e-11)
