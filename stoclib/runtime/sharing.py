"""Share independent jobs among this thread's devices."""

import threading
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import takewhile
from typing import TypeVar

from .execution import Target
from .selection import targets, using

Item = TypeVar("Item")
Result = TypeVar("Result")


def share(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """Return `function(item)` for each item. Each call runs on one device; a faster device takes more items."""
    results: dict[int, Result] = {}

    def work(indices: Iterable[int]) -> None:
        for index in indices:
            results[index] = function(items[index])

    on_each_target(work, range(len(items)))
    return [results[index] for index in range(len(items))]


def on_each_target(work: Callable[[Iterable[int]], None], jobs: range) -> None:
    """Run `work` once per target, each time in a thread that sees only that target. The threads share `jobs`."""
    chosen = targets()
    if len(chosen) == 1:
        work(jobs)
    elif len(jobs) <= 1:
        with using(chosen[:1]):
            work(jobs)
    else:
        _in_threads(work, jobs, chosen)


def _in_threads(work: Callable[[Iterable[int]], None], jobs: range, chosen: tuple[Target, ...]) -> None:
    remaining = iter(jobs)
    stop = threading.Event()

    def serve(target: Target) -> None:
        with using((target,)):
            work(takewhile(lambda _: not stop.is_set(), remaining))

    with ThreadPoolExecutor(len(chosen)) as pool:
        try:
            for future in [pool.submit(serve, target) for target in chosen]:
                future.result()
        finally:
            stop.set()  # after an error or Ctrl-C, the other threads stop when their current job ends
