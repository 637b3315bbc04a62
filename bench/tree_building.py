"""Read and solve every Open-PSA fault tree in a folder, against SCRAM, by CPU time.

Usage: python -m bench.tree_building [FOLDER]. The default is the folder of the Aralia trees.
"""

import gzip
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

import stoclib
from tests.support import SHARED

from .harness import MissingData, duration, table

NOTICEABLE = 0.2  # seconds; the ratio of a quicker tree does not count


def scram(path):
    """Return the CPU seconds of SCRAM's process, and its probability."""
    with tempfile.TemporaryDirectory() as folder:
        plain, report = Path(folder, "tree.xml"), Path(folder, "report.xml")
        plain.write_bytes(gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes())
        before = resource.getrusage(resource.RUSAGE_CHILDREN)
        subprocess.run(
            ["scram", "--bdd", "--probability", "true", "--limit-order", "1", "-o", report, plain], check=True
        )
        after = resource.getrusage(resource.RUSAGE_CHILDREN)
        probability = float(ElementTree.parse(report).find(".//sum-of-products").get("probability"))
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime, probability


def main(folder=SHARED / "aralia"):
    paths = sorted([*folder.glob("*.xml"), *folder.glob("*.xml.gz")])
    if not (paths and shutil.which("scram")):
        raise MissingData(f"it needs fault trees in {folder}, and Debian's scram")
    stoclib.FaultTree("a", {"a": 0.5}).probability()  # builds the kernel
    rows, seconds = [], []
    for path in paths:
        peer, true = scram(path)
        start = time.process_time()
        tree = stoclib.read_fault_tree(path)
        found = tree.probability(8760)
        ours = time.process_time() - start
        np.testing.assert_allclose(found, true, rtol=5e-6, err_msg=path.name)
        seconds.append((peer, ours))
        rows.append([path.name, f"{tree.nodes:,}", duration(peer), duration(ours), f"{ours / peer:.2f}"])
    peer, ours = np.sum(seconds, axis=0)
    rows.append([f"all {len(paths)}", "", duration(peer), duration(ours), f"{ours / peer:.2f}"])
    print(table(["tree", "nodes", "SCRAM", "stoclib", "stoclib / SCRAM"], rows))
    worst = max((ours / peer for peer, ours in seconds if ours > NOTICEABLE), default=0)
    print(f"the largest ratio among the trees that take over {NOTICEABLE} s: {worst:.2f}")


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:2]))
