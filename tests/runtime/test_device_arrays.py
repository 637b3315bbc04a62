"""Device arrays give what NumPy arrays give, and stay on the device."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import stoclib
from stoclib.runtime.driver import opencl
from tests.support import ERCHMM, GENERAL, MAP, TRUE_CHAIN, error, on_device, steps

ODD_VALUES = [0.0, -0.0, -3.0, 1e-300, 1e-9, 700.0, 1e6, 1e300, np.inf, -np.inf, np.nan]
X = np.append(np.random.default_rng(0).exponential(3, 289), ODD_VALUES)
P = np.append(np.random.default_rng(0).random(295), [0, 1, 1e-200, 1 - 1e-15, np.nan])
MODELS = {
    "stable": stoclib.Stable(1.4, 0.3, 2, 3),
    "one-sided S1": stoclib.Stable(0.6, 1, -1, 0.5, parameterization="S1"),
    "parameters for each value": stoclib.Stable(
        np.linspace(0.5, 2, 300), 0.2, np.arange(300) / 99, np.linspace(1, 2, 300)
    ),
    "phase-type": GENERAL,
    "erlang": stoclib.PhaseType.hyper_erlang([1], [4], [2]),
}
METHODS = ["pdf", "logpdf", "cdf", "logcdf", "sf", "logsf"]


def assert_same(found, true, tolerance=1e-12):
    assert type(found).__module__ == "pyopencl.array"
    found = found.get()
    assert found.shape == np.shape(true)
    np.testing.assert_array_equal(np.isnan(found), np.isnan(true))
    assert np.nanmax(error(found, true), initial=0) <= tolerance


@pytest.mark.parametrize("name", MODELS)
def test_every_method(name):
    model = MODELS[name]
    for method in METHODS + ["hazard"] * hasattr(model, "hazard"):
        assert_same(getattr(model, method)(on_device(X)), getattr(model, method)(X))
    for method in "ppf", "isf":
        assert_same(getattr(model, method)(on_device(P)), getattr(model, method)(P), 1e-10)


def test_the_methods_that_only_stable_laws_have():
    model, x = MODELS["stable"], X[:20]
    for found, true in zip(model.pdf_cdf(on_device(x)), model.pdf_cdf(x), strict=True):
        assert_same(found, true)
    assert_same(model.logpdf_grad(on_device(x)), model.logpdf_grad(x))
    assert_same(model.pdf(on_device(x), return_error=True)[1], model.pdf(x, return_error=True)[1])


@pytest.mark.parametrize("name", ["stable", "phase-type"])
def test_a_long_array_never_crosses_the_bus(profile, name):
    model, x = MODELS[name], np.geomspace(1e-3, 30, 400_000)
    there = on_device(x)
    with stoclib.record() as timeline:
        found = model.logpdf(there), model.ppf(model.cdf(there)), model.rvs(rng=0, out=there)
    moved = [event.bytes for event in timeline.events if event.kind in ("upload", "download")]
    assert max(moved, default=0) < x.nbytes / 10
    assert_same(found[0], model.logpdf(x))
    assert_same(found[1], x, 1e-8)
    assert found[2] is there
    assert_same(there, model.rvs(x.size, rng=0))


@given(st.integers(0, 9), st.integers(0, 30), st.sampled_from([1, 2, 7, -1, -3]), st.booleans())
def test_views(start, stop, stride, is_transposed):
    x = X[:90].reshape(30, 3)
    views = [array[start : max(start, stop)] for array in (on_device(x), x)]
    if views[1].size:
        views = [view[::stride] for view in views]
    there, here = [view.T for view in views] if is_transposed else views
    assert_same(GENERAL.logsf(there), GENERAL.logsf(here))
    assert_same(MODELS["stable"].logpdf(there), MODELS["stable"].logpdf(here))


def test_broadcasting_and_a_single_number():
    model = stoclib.Stable([[0.7], [1.8]], 0.1, scale=[[1], [2]])
    assert_same(model.cdf(on_device(X[:5])), model.cdf(X[:5]))
    assert_same(GENERAL.cdf(on_device(1.5)), GENERAL.cdf(1.5))


@pytest.mark.parametrize("name", ["stable", "phase-type"])
def test_float32_gives_float32_and_whole_numbers_give_reals(name):
    model, x = MODELS[name], X[:200].astype(np.float32)
    found = model.logpdf(on_device(x, np.float32))
    assert found.dtype == np.float32
    assert_same(found, model.logpdf(x), 1e-4)
    assert_same(model.cdf(on_device(range(9), np.int16)), model.cdf(range(9)))
    assert_same(model.rvs(rng=0, out=on_device(x, np.float32))[:0], [])


def test_drawing_into_a_slice_leaves_the_rest_alone():
    for model in MODELS["stable"], GENERAL:
        whole = on_device(np.full(50, -7.0))
        model.rvs(21, rng=3, out=whole[5:26])
        assert_same(whole, [*[-7] * 5, *model.rvs(21, rng=3), *[-7] * 24])
        np.testing.assert_array_equal(model.rvs(rng=3, out=np.empty((3, 7))), model.rvs((3, 7), rng=3))


def test_an_array_of_the_users_own_context_with_work_still_queued(device):
    cl = opencl()
    import pyopencl.array

    context = cl.Context([device._handle])
    queue = cl.CommandQueue(context)
    x = pyopencl.array.to_device(queue, X[:200]) * 2 + 1
    found = GENERAL.logpdf(x)
    assert found.queue == queue
    assert_same(found + 1, GENERAL.logpdf(X[:200] * 2 + 1) + 1)


def test_results_are_not_handed_out_twice():
    results = [GENERAL.cdf(on_device(X[:200] + k)) for k in range(6)]
    for k, found in enumerate(results):
        assert_same(found, GENERAL.cdf(X[:200] + k))


def test_bad_arrays():
    model = MODELS["stable"]
    with pytest.raises(ValueError, match=r"p\[1\] is 1.5"):
        GENERAL.ppf(on_device([0.5, 1.5]))
    with pytest.raises(ValueError, match="real numbers"):
        model.pdf(on_device([1j], np.complex64))
    with pytest.raises(ValueError, match="contiguous"):
        model.rvs(out=on_device(X)[::2])
    with pytest.raises(ValueError, match="float64 or float32"):
        GENERAL.rvs(out=on_device([1], np.int32))
    with pytest.raises(ValueError, match="out has shape"):
        model.rvs(3, out=on_device(X))
    with pytest.raises(ValueError, match=r"x\[2\] is -1"):
        stoclib.fit_erchmm(on_device([1, 2, -1]), (1, 2))


FITTERS = {
    "stable": lambda put, x: stoclib.fit_stable(put(x)),
    "many stable": lambda put, x: stoclib.fit_stable_many(put(x.reshape(2, -1)))[1],
    "list of stable": lambda put, x: stoclib.fit_stable_many([put(x), put(x[:99])])[1],
    "erchmm": lambda put, x: stoclib.fit_erchmm(put(x), (1, 2), n_starts=2),
    "traces": lambda put, x: stoclib.fit_erchmm([put(x), put(x)[3:40]], start=ERCHMM, **steps(2)),
    "map": lambda put, x: stoclib.fit_map(put(x), start=MAP, **steps(2)),
    "bmap": lambda put, x: stoclib.fit_bmap(put(x), put(1 + (x > 1)), 2, n_starts=1, max_iter=3),
    "phase-type": lambda put, x: stoclib.fit_phase_type(put(x), 2, weights=put(1 + x), n_starts=1),
    "bivariate": lambda put, x: stoclib.fit_bivariate(
        put(np.arange(x.size) % 2), put(x / 99), start=TRUE_CHAIN, **steps(2)
    ),
    "software": lambda put, x: stoclib.fit_software_reliability(put(np.sort(x)), phases=1),
}


@pytest.mark.parametrize("name", FITTERS)
def test_every_fitter(name):
    x = X[:280]
    found = FITTERS[name](lambda values: on_device(values, values.dtype), x)
    assert found.loglik == FITTERS[name](np.asarray, x).loglik


def test_likelihoods_and_learning_online():
    x = X[:280]
    for model in GENERAL, ERCHMM, MAP:
        assert model.loglik(on_device(x)) == model.loglik(x)
    found, true = (stoclib.OnlinePhaseType(2).update(values).model for values in (on_device(x), x))
    assert found.mean() == true.mean()


@pytest.mark.parametrize("kind", ["f8", "f4", "i2"])
def test_the_other_byte_order(kind):
    x = (9 * X[:30]).astype(np.dtype(kind).newbyteorder())
    there = on_device(x, x.dtype)
    for view in slice(None), slice(None, 3, -2):
        assert_same(GENERAL.logsf(there[view]), GENERAL.logsf(x[view]), 1e-4 if kind == "f4" else 1e-12)
        assert GENERAL.loglik(there[view]) == GENERAL.loglik(x[view])
    with pytest.raises(ValueError, match="byte order"):
        GENERAL.rvs(out=there)


def test_a_field_of_packed_records():
    import pyopencl.array

    records = np.zeros(20, [("flag", "u1"), ("time", "f8")])
    records["time"] = X[:20]
    whole = on_device(records.view(np.uint8), np.uint8)
    for count in 20, 1:
        there = pyopencl.array.Array(whole.queue, count, float, data=whole.data, offset=1, strides=(9,))
        assert_same(GENERAL.cdf(there), GENERAL.cdf(X[:count]))
        # A model that has been asked for several single values reads the next from a table.
        one, other = (stoclib.PhaseType(GENERAL.initial, GENERAL.generator) for _ in range(2))
        assert one.loglik(there) == other.loglik(X[:count])
        with pytest.raises(ValueError, match="contiguous"):
            GENERAL.rvs(out=there)


@pytest.mark.parametrize("is_pooled", [False, True])
def test_shared_virtual_memory(device, is_pooled):
    import pyopencl.array
    from pyopencl import characterize, tools

    if not characterize.has_coarse_grain_buffer_svm(device._handle):
        pytest.skip("this device has no shared virtual memory")
    allocator = tools.SVMAllocator(device.queue.context, queue=device.queue)
    x, law = X[:40], MODELS["stable"]
    there = pyopencl.array.to_device(device.queue, x, allocator=tools.SVMPool(allocator) if is_pooled else allocator)
    assert_same(law.logpdf(there).copy(), law.logpdf(x))
    assert_same(law.logpdf_grad(there[3:9])[2:], law.logpdf_grad(x[3:9])[2:])
    assert GENERAL.loglik(there[5::2]) == GENERAL.loglik(x[5::2])
    assert_same(there + GENERAL.cdf(there), x + GENERAL.cdf(x))
    law.rvs(rng=0, out=there[20:])
    assert_same(there, [*x[:20], *law.rvs(20, rng=0)])
