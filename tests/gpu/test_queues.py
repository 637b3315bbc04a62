"""Results do not depend on how long a command queue takes. Every command of one queue at a time is held back."""

import threading

import numpy as np
import pytest

import stoclib
from stoclib import runtime
from stoclib.comparison.checking import verdict_on
from stoclib.runtime import staging
from stoclib.runtime.driver import opencl
from stoclib.runtime.formulas import formula
from tests.support import GENERAL, on_device

pytestmark = pytest.mark.once

DELAY = 0.02  # seconds; far longer than a small command on another queue takes
LAW = stoclib.Stable(1.5, 0.3)
X = np.linspace(0.1, 4, 200)
# Steps of the tour that pass buffers between commands in different ways.
STEPS = "erchmm_step erchmm_posterior simulated_gaps phase_type_step replay_with_a_capacity fault_tree device_array"


@pytest.fixture(scope="module")
def separate(device):
    """A target that copies all arrays, as a discrete GPU does."""
    target = runtime.Target(device, "float64", "cpu")
    target.shares_memory = False
    return target


@pytest.fixture
def delay(separate, monkeypatch):
    """Returns a function that delays the queue of that name. Even the smallest transfers use their own queues."""
    cl = opencl()
    timers, slow = [], []

    def hold_back(owner, name, position):
        original = getattr(owner, name)

        def delayed(*arguments, **keywords):
            queue = arguments[position]
            if queue in slow:
                gate = cl.UserEvent(queue.context)
                cl.enqueue_barrier(queue, wait_for=[gate])
                timers.append(threading.Timer(DELAY, gate.set_status, [cl.command_execution_status.COMPLETE]))
                timers[-1].start()
            return original(*arguments, **keywords)

        monkeypatch.setattr(owner, name, delayed)

    hold_back(cl, "enqueue_copy", 0)
    hold_back(cl, "enqueue_nd_range_kernel", 0)
    hold_back(cl.Kernel, "__call__", 1)
    monkeypatch.setattr(staging, "_SMALL_BYTES", 0)
    with runtime.using((separate,)):
        yield lambda name: slow.append(getattr(separate.queues, name))
    assert timers
    for timer in timers:
        timer.join()
    separate.queues.finish()


every_queue = pytest.mark.parametrize("queue", ["uploads", "kernels", "downloads"])


@every_queue
def test_device_arrays_are_complete_when_they_are_returned(delay, queue):
    calls = [LAW.logpdf_grad, LAW.logpdf, stoclib.Stable(1.5, 0.3, loc=X / 2).cdf, GENERAL.hazard]
    x = X + len(queue) / 9  # so that no reused buffer already holds the right values
    true = [call(x) for call in calls]
    delay(queue)
    for call, values in zip(calls, true, strict=True):
        np.testing.assert_allclose(call(on_device(x)).get(), values, rtol=1e-9)


@every_queue
def test_steps_of_the_tour(delay, queue):
    delay(queue)
    assert [verdict for verdict in map(verdict_on, STEPS.split()) if verdict.status != "ok"] == []


@every_queue
def test_a_stream_with_more_pieces_than_pinned_slots(delay, queue):
    x = np.linspace(-9, 9 + len(queue), 5_000_000)
    delay(queue)
    doubled = np.empty(x.size)
    options = {"expression": "2.0 * x", "arrays": ("x",), "numbers": ()}

    def run(chunk):
        chunk.launch(chunk.target.kernel("common/formula", "formula", **options))

    runtime.stream(run, {"x_array": x}, {"out": doubled}, nanoseconds=10.0)
    np.testing.assert_array_equal(doubled, 2 * x)
    np.testing.assert_array_equal(runtime.target().download(runtime.target().upload(x), x.shape), x)


@every_queue
def test_a_pooled_buffer_is_not_overwritten_while_it_is_in_use(delay, separate, queue):
    delay(queue)
    found = np.empty((4, X.size))
    waits = [separate.fetch(formula("x + 1.0", x=separate.upload(X + k)), found[k], "sum") for k in range(4)]
    for wait in waits:
        wait()
    np.testing.assert_array_equal(found, X + np.arange(4)[:, None] + 1)


@every_queue
def test_a_users_kernel_in_chunks(delay, queue):
    source = "__kernel void twice(__global real *x) { x[get_global_id(0)] *= 2; }"
    delay(queue)
    np.testing.assert_array_equal(stoclib.run_kernel(source, X.size, chunks=4, x=X + len(queue)), 2 * (X + len(queue)))


def test_a_buffer_that_another_target_is_still_filling(delay, separate, device):
    delay("uploads")
    with stoclib.use_device(device, dtype="float64"):
        np.testing.assert_array_equal(runtime.target().download(separate.upload(X - 77), X.shape), X - 77)


def test_the_delay_shows_a_missing_dependency(delay, separate, monkeypatch):
    monkeypatch.setattr(staging, "prerequisites", lambda queue, blocks: [])
    delay("uploads")
    tries = [X - 99 - k for k in range(10)]  # a busy machine may delay a download just as long
    assert any((separate.download(separate.upload(x), x.shape) != x).any() for x in tries)
