"""Run an element-wise kernel over arrays of any length: in chunks, on two queues, on every device."""

import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from .execution import Buffer, Program, Target
from .selection import targets, using

Item = TypeVar("Item")
Result = TypeVar("Result")

_LAUNCH_NANOSECONDS = 5e7  # Ctrl-C is seen only between launches, and displays reset after long ones


@dataclass(frozen=True)
class Chunk:
    """`count` elements from `start` on, with one buffer per input and then per output."""

    target: Target
    queue: int
    start: int
    count: int
    buffers: list[Buffer]

    def launch(self, program: Program, name: str, items: int, *arguments: Any, team: int = 0) -> None:
        """Queue `name(count, inputs..., outputs..., arguments...)`."""
        program.launch(name, items, self.count, *self.buffers, *arguments, queue=self.queue, team=team)

    @property
    def spans(self) -> int:
        """The work-items that a kernel written with FOR_EACH_VECTOR needs."""
        return -(-self.count // self.target.span)


def stream(
    run: Callable[[Chunk], None], count: int, inputs: Sequence[NDArray[Any]], outputs: int, cost: float
) -> list[NDArray[np.float64]]:
    """Have `run` queue a kernel for each chunk of `count` elements, and return its `outputs` arrays.

    Floating inputs become reals. `cost` is roughly the nanoseconds that one core needs per element.
    """
    chosen = targets()
    results = [np.empty(count) for _ in range(outputs)]
    size = min(min(int(_LAUNCH_NANOSECONDS / cost * t.units), t.buffer_limit // 8, 1 << 22) for t in chosen)
    if len(chosen) > 1:
        size = min(size, max(count // (8 * len(chosen)), int(1e6 / cost)))
    size = max(size - size % 64, min(size, 64), 1)

    def work(starts: Iterable[int]) -> None:
        target = targets()[0]
        flying: list[tuple[Chunk, list[NDArray[Any]]]] = []

        def land() -> None:
            chunk, arrays = flying[0]
            for result, array, buffer in zip(results, arrays[len(inputs) :], chunk.buffers[len(inputs) :], strict=True):
                target.read(buffer, array, chunk.queue)
                if array.base is not result:
                    result[chunk.start : chunk.start + chunk.count] = array
            del flying[0]

        try:
            for turn, start in enumerate(starts):
                part, queue = slice(start, min(start + size, count)), turn % 2
                n = part.stop - start
                arrays = [target.convert(a[part], None if a.dtype.kind == "f" else a.dtype) for a in inputs]
                arrays += [r[part] if r.dtype == target.dtype else np.empty(n, target.dtype) for r in results]
                buffers = [target.attach(a, queue, output=i >= len(inputs)) for i, a in enumerate(arrays)]
                flying.append((Chunk(target, queue, start, n, buffers), arrays))
                run(flying[-1][0])
                if len(flying) == 2:
                    land()
            while flying:
                land()
        finally:
            if flying:  # interrupted: no kernel may outlive the arrays it works in
                target.finish()

    _on_each_target(work, range(0, count, size))
    return results


def share(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """Return `function` of each item. Each call runs on one device; a faster device takes more items."""
    results: dict[int, Result] = {}

    def work(indices: Iterable[int]) -> None:
        for index in indices:
            results[index] = function(items[index])

    _on_each_target(work, range(len(items)))
    return [results[index] for index in range(len(items))]


def _on_each_target(work: Callable[[Iterable[int]], None], jobs: range) -> None:
    """Run `work` once per target, in a thread that sees that target alone, drawing on common jobs."""
    chosen = targets()
    if len(chosen) == 1 or len(jobs) <= 1:
        with using(chosen[:1]):
            return work(jobs)
    remaining, stop = iter(jobs), threading.Event()

    def draw() -> Iterator[int]:
        for job in remaining:
            if stop.is_set():
                return
            yield job

    def serve(target: Target) -> None:
        with using((target,)):
            work(draw())

    with ThreadPoolExecutor(len(chosen)) as pool:
        try:
            for future in [pool.submit(partial(serve, target)) for target in chosen]:
                future.result()
        finally:
            stop.set()
    return None
