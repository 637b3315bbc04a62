"""Reduction, scan, records and launches by name, each on its own."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import stoclib
from stoclib import runtime
from stoclib.runtime import Field, Operator, Place, Record, Scan, Sums, plan


@given(st.lists(st.integers(1, 3000), min_size=1, max_size=3), st.integers(1, 3), st.integers(1, 19), st.data())
def test_sums_and_maxima_of_several_launches(profile, row_counts, batch, columns, data):
    first_maximum = data.draw(st.integers(0, columns))
    rng, target = np.random.default_rng(columns), runtime.target()
    tables = [rng.standard_normal((batch, rows, columns)) for rows in row_counts]
    sums = Sums(target, batch, columns, first_maximum)
    for table in tables:
        sums.add(target.upload(table), table.shape[1])
    whole = np.concatenate(tables, axis=1)
    true = np.where(np.arange(columns) < first_maximum, whole.sum(axis=1), whole.max(axis=1))
    np.testing.assert_allclose(sums.result(), true, rtol=1e-12, atol=1e-11)


def test_a_float32_sum_of_a_million_rows_has_more_than_float32s_digits(device):
    terms = np.random.default_rng(0).exponential(size=1_000_000).astype(np.float32)
    with stoclib.use_device(device, dtype="float32", profile="gpu"):
        sums = Sums(runtime.target(), 1, 1)
        sums.add(runtime.target().upload(terms), terms.size)
        assert sums.result()[0, 0] == pytest.approx(math.fsum(terms.tolist()), rel=1e-11)


def test_infinity_and_nan_reach_the_total(profile):
    table = np.ones((200, 2))
    table[77] = -np.inf, np.nan
    sums = Sums(runtime.target(), 1, 2)
    sums.add(runtime.target().upload(table), 200)
    np.testing.assert_array_equal(sums.result(), [[-np.inf, np.nan]])


def filled(scan, maps, dtype=None):
    """A scan's maps are written by a kernel; here the uploaded ones take their place."""
    scan.maps = runtime.target().upload(maps, dtype)
    scan._levels = [(scan.maps, scan.count)]
    return scan


@given(st.integers(1, 700), st.integers(1, 6), st.integers(1, 3))
def test_a_scan_of_functions_is_the_serial_walk(profile, count, states, sequences):
    target = runtime.target()
    functions = np.random.default_rng(count).permuted(np.tile(np.arange(states), (sequences, count, 1)), axis=2)
    true = np.zeros((sequences, count + 1), int)
    for k in range(count):
        true[:, k + 1] = functions[range(sequences), k, true[:, k]]
    scan = Scan(target, Operator("hmm/compose", states, 1, dtype=np.int32), sequences, count)
    vectors = filled(scan, functions, np.int32).vectors(Place(None))
    np.testing.assert_array_equal(target.download(vectors, true.shape), true)


@given(st.integers(1, 700), st.integers(1, 5))
def test_a_scan_of_matrices_is_the_serial_product_both_ways(profile, count, states):
    target = runtime.target()
    logs = np.random.default_rng(count).uniform(-40, 0, (count, states, states))
    true = np.zeros((2, count + 1, states))
    for k in range(count):
        true[0, k + 1] = np.logaddexp2.reduce(true[0, k][:, None] + logs[k], axis=0)
        true[1, -k - 2] = np.logaddexp2.reduce(logs[-k - 1] + true[1, -k - 1], axis=1)
    scan = Scan(target, Operator("hmm/link", states, states + 1, directions=2), 1, count)
    vectors = filled(scan, np.pad(logs, [(0, 0), (0, 0), (0, 1)])).vectors(Place(None))
    found = target.download(vectors, (2, count + 1, states + 1))[..., :states]
    np.testing.assert_allclose(found - found[..., :1], true - true[..., :1], atol=1e-9)


def test_a_record_is_the_same_row_and_struct():
    record = Record("Job", Field("weight", "real", "of the job"), Field("ends", "real", shape=(2,)))
    assert record.declaration() == "typedef struct {\n    real weight;  // of the job\n    real ends[2];\n} Job;"
    np.testing.assert_array_equal(record.rows(2, ends=[[1, 2], [3, 4]], weight=9), [[9, 1, 2], [9, 3, 4]])
    with pytest.raises(TypeError, match="has the fields"):
        record.rows(1, weight=1)
    with pytest.raises(TypeError, match="one type"):
        Record("Padded", Field("count", "int"), Field("weight", "real"))


def test_a_launch_names_the_arguments_that_do_not_match():
    target = runtime.target()
    with pytest.raises(TypeError, match=r"lacks \['never'\], and has \['nevre'\] too many"):
        target.kernel("common/speed", "speed").launch(plan.each(target, 1), count=1, nevre=None)
