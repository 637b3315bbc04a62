"""A `Device` that is made from the user's command queue or context computes there."""

import numpy as np
import pytest

import stoclib
from stoclib import runtime
from stoclib.runtime.driver import opencl

pytestmark = pytest.mark.once

X = np.linspace(-3, 3, 50)
CAUCHY = stoclib.Stable(1, 0)
CAUCHY_CDF = 0.5 + np.arctan(X) / np.pi


@pytest.fixture(scope="module")
def context():
    return opencl().Context([runtime.target().device._handle])


@pytest.fixture
def queue(context):
    return opencl().CommandQueue(context)


@pytest.fixture
def launch_queues(monkeypatch):
    """The queue of each kernel that is launched, as OpenCL reports it."""
    found = []
    issued = runtime.kernels.issued

    def watched(queue, blocks, event):
        found.append(event.command_queue)
        issued(queue, blocks, event)

    monkeypatch.setattr(runtime.kernels, "issued", watched)
    return found


def compute_on(device):
    with stoclib.use_device(device) as chosen:
        assert chosen is device
        np.testing.assert_allclose(CAUCHY.cdf(X), CAUCHY_CDF, rtol=1e-12)


@pytest.mark.parametrize("by_name", [False, True])
def test_kernels_run_on_the_given_queue(queue, launch_queues, by_name):
    device = stoclib.Device(queue.device, queue=queue) if by_name else stoclib.Device(queue.device, queue)
    compute_on(device)
    assert device.queue is queue
    assert set(launch_queues) == {queue}


@pytest.mark.parametrize("by_name", [False, True])
def test_kernels_run_in_the_given_context(context, launch_queues, by_name):
    (handle,) = context.devices
    device = stoclib.Device(handle, context=context) if by_name else stoclib.Device(handle, context)
    compute_on(device)
    assert device.queue.context == context
    assert {queue.context for queue in launch_queues} == {context}


def test_an_out_of_order_queue_supplies_only_its_context(context, launch_queues):
    cl = opencl()
    out_of_order = cl.command_queue_properties.OUT_OF_ORDER_EXEC_MODE_ENABLE
    if not context.devices[0].queue_properties & out_of_order:
        pytest.skip("this device has no out-of-order queues")
    queue = cl.CommandQueue(context, properties=out_of_order)
    compute_on(stoclib.Device(queue.device, queue))
    assert {(used.context, used.properties & out_of_order) for used in launch_queues} == {(context, 0)}


def test_a_device_array_is_computed_on_the_chosen_queue(queue, launch_queues):
    import pyopencl.array

    with stoclib.use_device(stoclib.Device(queue.device, queue)):
        found = CAUCHY.cdf(pyopencl.array.to_device(queue, X))
    np.testing.assert_allclose(found.get(), CAUCHY_CDF, rtol=1e-12)
    assert set(launch_queues) == {queue}


def test_a_queue_without_profiling_can_be_recorded(queue):
    source = "__kernel void twice(__global real *x) { x[get_global_id(0)] *= 2; }"
    device = stoclib.Device(queue.device, queue)
    with stoclib.record() as timeline:
        compute_on(device)
        with stoclib.use_device(device):
            np.testing.assert_array_equal(stoclib.run_kernel(source, X.size, chunks=2, x=X), 2 * X)
    kernels = [event for event in timeline.events if event.kind == "kernel"]
    assert [event.work_items for event in kernels if event.name == "twice"] == [25, 25]
    assert len(kernels) > 2
    assert all(0 < event.start <= event.end for event in kernels)


def test_arguments_that_do_not_belong_together(queue):
    with pytest.raises(ValueError, match="queue must be"):
        stoclib.Device(queue.device, "a queue")
    with pytest.raises(ValueError, match="context must be"):
        stoclib.Device(queue.device, context=queue)
    with pytest.raises(ValueError, match="another context"):
        stoclib.Device(queue.device, queue, opencl().Context([queue.device]))
