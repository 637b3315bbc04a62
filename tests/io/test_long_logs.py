"""The memory that a long log takes."""

import io
import tracemalloc

import numpy as np
import pytest

from stoclib import read_samples

pytestmark = [pytest.mark.once, pytest.mark.filterwarnings("error::UserWarning")]


@pytest.mark.parametrize("prefix", ["", "INFO "])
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
