"""Run an element-wise kernel over arrays of any length: in chunks, two at a time, on every device."""

from collections import deque
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from . import plan
from .execution import Target
from .kernels import Kernel, LaunchGrid
from .loans import Loan, Values
from .memory import Buffer
from .selection import target, targets
from .sharing import on_each_target

_IN_FLIGHT = 2  # chunks: one is computed while the other crosses the bus


class Chunk(NamedTuple):
    """`count` elements from `start` on, with a buffer for each named input and output."""

    target: Target
    start: int
    count: int  # type: ignore[assignment]
    buffers: dict[str, Buffer]
    nanoseconds: float  # the time that one core needs for the whole chunk

    def launch(self, kernel: Kernel, grid: LaunchGrid | None = None, /, **arguments: Any) -> None:
        """Queue a kernel with `count` and the buffers. The default grid suits one that uses FOR_EACH_VECTOR."""
        grid = plan.lasting(self.target, grid or plan.elements(self.target, self.count), self.nanoseconds)
        kernel.launch(grid, count=self.count, **self.buffers, **arguments)


def stream(
    run: Callable[[Chunk], None],
    inputs: Mapping[str, Values],
    outputs: Mapping[str, Values],
    nanoseconds: float,
    columns: int = 1,
) -> None:
    """Have `run` queue a kernel for each chunk of flat arrays of one length. Floating arrays become reals.

    `nanoseconds` is roughly the time that one core needs per element. Outputs on the host are complete on return. Each
    output has `columns` values for each element.
    """
    count = next(iter(outputs.values())).size // columns
    length = plan.chunk_length(targets(), count, nanoseconds, columns)

    def work(starts: Iterable[int]) -> None:
        device = target()
        loans: deque[Loan] = deque()
        try:
            for start in starts:
                stop = min(start + length, count)
                loans.append(Loan(device))
                buffers = _lend(loans[-1], inputs, outputs, slice(start, stop), columns)
                run(Chunk(device, start, stop - start, buffers, (stop - start) * nanoseconds))
                loans[-1].queue_downloads()
                if len(loans) == _IN_FLIGHT:
                    loans.popleft().close()
            while loans:
                loans.popleft().close()
        finally:
            for loan in loans:
                loan.cancel()

    on_each_target(work, range(0, count, length))


def empty_like(values: Values, dtype: Any = None) -> Any:
    """Return a flat array as long as `values`, on the device if `values` is. Reals on the host are float64."""
    if isinstance(values, Buffer):
        return target().empty(values.size, dtype)
    return np.empty(values.size, dtype)


def _lend(
    loan: Loan, inputs: Mapping[str, Values], outputs: Mapping[str, Values], part: slice, columns: int
) -> dict[str, Buffer]:
    buffers = {}
    for name, values in inputs.items():
        dtype = None if values.dtype.kind == "f" else values.dtype
        buffers[name] = loan.input(values[part], name, dtype)
    for name, values in outputs.items():
        buffers[name] = loan.output(values[part.start * columns : part.stop * columns], name)
    return buffers
