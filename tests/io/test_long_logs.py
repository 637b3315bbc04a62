"""The memory that a long log takes, and a sweep of random logs."""

import io
import tracemalloc
import warnings

import numpy as np
import pytest

from stoclib import read_samples
from tests.io.random_logs import random_log

pytestmark = [pytest.mark.once, pytest.mark.filterwarnings("error::UserWarning")]


@pytest.mark.parametrize("prefix", ["", "INFO ", "the worker "])
def test_memory_for_each_line(prefix):
    def peak(count):
        stamps = np.datetime64("2024-05-01T00:00:00.000") + np.arange(count)[::-1]
        lines = [prefix + stamp if k % 3 == 1 else stamp for k, stamp in enumerate(stamps.astype(str).tolist())]
        file = io.BytesIO("\n".join(lines).encode())
        tracemalloc.start()
        gaps = read_samples(file, kind="log")
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert gaps.tolist() == [0.001] * (count - 1)
        return size

    assert peak(400_000) - peak(200_000) < 100 * 200_000


def test_random_logs_are_read_rightly_or_with_a_warning():
    for seed in range(200):
        log = random_log(seed, 1000)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                gaps = read_samples(io.BytesIO(log.text.encode()), kind="log")
            except ValueError:  # too few lines are left
                assert not log.has_one_spelling, seed
                continue
        if log.has_one_spelling and not (log.has_quotes and caught):
            assert gaps == pytest.approx(log.gaps, abs=1e-7, rel=0), seed
        if gaps.size < log.gaps.size:
            assert any("left out" in str(warning.message) for warning in caught), seed
