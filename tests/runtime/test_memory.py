"""The pool, memory lent in place, and transfers as on a device with separate memory."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import stoclib
from stoclib import runtime
from stoclib.runtime import Loan, command_queues, staging
from stoclib.runtime.memory import Block, Pool
from tests.support import ERCHMM, GENERAL, steps

FLOAT = np.dtype(float)


@pytest.fixture
def discrete(device):
    target = runtime.Target(device, "float64", runtime.target().profile)
    target.shares_memory = False
    with runtime.using((target,)):
        yield target


@given(st.lists(st.tuples(st.integers(0, 200_000), st.booleans()), max_size=60))
def test_a_pool_never_lends_a_block_twice_nor_keeps_too_much(requests):
    pool, held = Pool(lambda nbytes: Block(None, nbytes), capacity=4_000_000), []
    for size, drops_one in requests:
        held.append(pool.take(size, FLOAT, 1 << 30)[size // 2 :])  # a slice keeps the whole
        assert held[-1].block.nbytes >= 8 * size
        assert len({id(buffer.block) for buffer in held}) == len(held)
        assert pool._owned <= 4_000_000
        if drops_one:
            del held[0]


def test_later_iterations_allocate_nothing(discrete, monkeypatch):
    sizes, marks, allocate = [], [], discrete._allocate
    monkeypatch.setattr(discrete.pool, "_allocate", lambda nbytes: sizes.append(nbytes) or allocate(nbytes))
    x = np.random.default_rng(0).exponential(size=100_000)
    stoclib.fit_erchmm(x, start=ERCHMM, callback=lambda _: marks.append(len(sizes)), **steps(6))
    assert 0 < marks[2] == marks[-1]


def test_no_host_memory_is_wrapped_twice(monkeypatch):
    target, x = runtime.target(), np.linspace(1, 2, 100_000)
    wrapped, wrap = [], target.wrap
    monkeypatch.setattr(target, "wrap", lambda array, *rest: wrapped.append(array) or wrap(array, *rest))
    with Loan(target) as one, Loan(target) as other:
        buffers = one.input(x, "x"), one.input(x, "same"), other.input(x[50_000:], "overlapping")
        np.testing.assert_array_equal(target.download(buffers[2], (50_000,)), x[50_000:])
    assert len(wrapped) == 1
    assert stoclib.fit_phase_type(x, 1, weights=x).model.mean() == pytest.approx(x @ x / x.sum())


@given(st.lists(st.integers(1, 40_000), min_size=1, max_size=5))
def test_arrays_of_many_slots_come_back_whole(discrete, monkeypatch, sizes):
    monkeypatch.setattr(staging, "_SLOT_BYTES", 4096)
    monkeypatch.setattr(staging, "_SMALL_BYTES", 100_000)
    arrays = [np.random.default_rng(size).random(size) for size in sizes]
    found = [np.empty(size) for size in sizes]
    waits = [discrete.fetch(discrete.upload(array), into, "x") for array, into in zip(arrays, found, strict=True)]
    for wait in reversed(waits):
        wait()
    np.testing.assert_array_equal(np.concatenate(found), np.concatenate(arrays))


def test_the_next_chunk_is_on_its_way_before_the_host_waits(discrete, monkeypatch):
    stable, x = stoclib.Stable(1.5, 0.2), np.linspace(-9, 9, 2_000_000)
    stable.pdf(x)
    order = []

    def issued(queue, blocks, event):
        order.append(
            next(name for name in ("kernels", "uploads", "downloads") if queue is getattr(discrete.queues, name))
        )
        command_queues.issued(queue, blocks, event)

    monkeypatch.setattr(staging, "issued", issued)
    monkeypatch.setattr(discrete.queues, "wait", lambda event: order.append("wait") or event.wait())
    stable.pdf(x)
    stream = order[order.index("uploads") :]
    assert "uploads" in stream[stream.index("downloads") : stream.index("wait")]


def test_staged_transfers_change_no_result_even_from_four_threads(device, discrete):
    def results(seed, target):
        with runtime.using((target,)):
            x = GENERAL.rvs(700_000, rng=seed)
            return np.concatenate([x, stoclib.Stable(1.5, 0).logpdf(x), GENERAL.sf(x), [ERCHMM.loglik(x)]])

    with ThreadPoolExecutor(4) as threads:
        found = list(threads.map(results, range(4), [discrete] * 4))
    shared = runtime.Target(device, "float64", discrete.profile)
    for seed, values in enumerate(found):
        np.testing.assert_allclose(values, results(seed, shared), rtol=1e-13)
