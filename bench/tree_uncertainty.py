"""The uncertainty of a large fault tree, against SCRAM. Both read the file, build the diagram, and draw."""

import gzip
import re
import shutil
import tempfile
import time
from pathlib import Path

import stoclib
from tests.reliability.open_psa_models import scram, tag
from tests.support import SHARED

from .harness import MissingData, duration, on_each_runtime, publish, ratio, timed

TREE = SHARED / "aralia" / "edf9203.xml.gz"
DRAWS = 10_000


def with_deviates(text):
    """Give every probability a log-normal deviate with that mean, and an error factor of 3."""
    changed, count = re.subn(r"<float [^>]*/>", lambda mean: tag("lognormal-deviate", mean[0], 3, 0.95), text)
    assert count == text.count("<define-basic-event")
    return changed


def main():
    if not (TREE.exists() and shutil.which("scram")):
        raise MissingData(f"it needs {TREE} and Debian's scram")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "tree.xml"
        path.write_text(with_deviates(gzip.decompress(TREE.read_bytes()).decode()))
        start = time.perf_counter()
        ((mean, deviation),) = scram([path], 8760, DRAWS).values()
        peer_seconds = time.perf_counter() - start

        def ours():
            seconds, draws = timed(lambda: stoclib.read_fault_tree(path).uncertainty(n=DRAWS), 1)
            assert abs(draws.mean() - mean) < 4 * deviation * (2 / DRAWS) ** 0.5
            assert abs(draws.std() / deviation - 1) < 0.05
            return ratio(seconds, peer_seconds)

        check = "edf9203 with log-normal deviates: read, built and drawn 10,000 times"
        rows = on_each_runtime([(check, f"SCRAM: {duration(peer_seconds)}", "5×", ours)])
    publish("benchmarks.md", "tree_uncertainty", rows)
