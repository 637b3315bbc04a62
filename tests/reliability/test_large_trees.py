"""Trees of 10,000 components."""

import subprocess
import sys
import threading
from concurrent.futures import CancelledError, Future

import pytest
from scipy import stats

from stoclib import FaultTree
from stoclib.reliability.trees import functions, stack
from tests.support import ROOT

IN_A_SMALL_STACK = """
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import reduce
from stoclib import FaultTree

def solve(logic):
    tree = FaultTree(logic, dict.fromkeys(range(10_000), 1e-4))
    return tree.probability(), len(tree.cut_sets(1))

wide = ("xor", ("or", *range(10_000)), ("and", *range(10_000)))
deep = reduce(lambda below, k: ("or" if k % 2 else "and", below, k), range(10_000))
threading.stack_size(512 << 10)
with ThreadPoolExecutor(1) as pool:
    print(*pool.submit(solve, wide).result(), *pool.submit(solve, deep).result(), threading.stack_size())
"""


@pytest.mark.once
def test_wide_and_deep_trees_in_a_thread_with_a_small_stack():
    done = subprocess.run(
        [sys.executable, "-c", IN_A_SMALL_STACK], cwd=ROOT, capture_output=True, text=True, check=True
    )
    p = 1e-4
    expected = [1 - (1 - p) ** 10_000, 10_000, p / (1 - p * (1 - p)), 1, 512 << 10]
    assert list(map(float, done.stdout.split())) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("more", [(), (("and", 0, 1),)])
def test_too_large_a_vote_is_refused_before_anything_is_built(monkeypatch, more):
    monkeypatch.delattr(functions, "of")
    with pytest.raises(ValueError, match="limit of 16,000,000"):
        FaultTree(("atleast", 5000, *range(10_000), *more), dict.fromkeys(range(10_000), 0.5))


@pytest.mark.parametrize(("least", "chance"), [(100, 0.01), (9990, 0.999)])
def test_a_vote_among_many(least, chance):
    tree = FaultTree(("atleast", least, *range(10_000)), dict.fromkeys(range(10_000), chance))
    assert tree.probability() == pytest.approx(stats.binom.sf(least - 1, 10_000, chance), rel=1e-9)


def test_an_interrupted_caller_stops_its_thread(monkeypatch):
    is_interrupted, is_stopped = threading.Event(), threading.Event()

    def work():
        is_interrupted.wait()
        with pytest.raises(CancelledError):
            stack.stop_if_abandoned()
        is_stopped.set()

    def interrupt(self):
        raise KeyboardInterrupt

    monkeypatch.setattr(Future, "result", interrupt)
    with pytest.raises(KeyboardInterrupt):
        stack.call(10_000, work)
    is_interrupted.set()
    assert is_stopped.wait(60)
