"""Hand work to a `concurrent.futures` executor, whose workers may have devices of their own."""

import os
import uuid
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, TypeVar

from .discovery import devices
from .execution import Target
from .selection import targets, use_device, using
from .streaming import share

Item = TypeVar("Item")
Result = TypeVar("Result")

_PROCESS = uuid.uuid4().hex
_lent: dict[int, tuple[Target, ...]] = {}


@dataclass(frozen=True)
class Setting:
    """The caller's choice of device, in a form that travels."""

    process: tuple[str, int]
    key: int
    dtype: str
    device: str

    @classmethod
    def current(cls) -> "Setting":
        """Describe this thread's choice."""
        chosen = targets()
        _lent[hash(chosen)] = chosen
        return cls((_PROCESS, os.getpid()), hash(chosen), chosen[0].dtype.name, str(chosen[0].device))

    def applied(self) -> AbstractContextManager[None]:
        """Use the same targets in this process; elsewhere the same type, on a like device or the best."""
        if self.process == (_PROCESS, os.getpid()):
            return using(_lent[self.key])
        own_choice = os.environ.get("STOCLIB_DEVICE") or os.environ.get("PYOPENCL_CTX")
        alike = None if own_choice else next((d for d in devices() if str(d) == self.device), None)
        return use_device(alike, dtype=self.dtype)


def distribute(function: Callable[[Item], Result], items: Sequence[Item], executor: Any) -> list[Result]:
    """Return `function` of each item: through `executor`, or if that is None on this thread's devices."""
    if executor is None:
        return share(function, items)
    if not (isinstance(executor, Executor) or hasattr(executor, "submit")):
        raise ValueError(f"executor must be a concurrent.futures executor, not {executor!r}")
    setting = Setting.current()
    futures = [executor.submit(_call, setting, function, item) for item in items]
    try:
        return [future.result() for future in futures]
    finally:
        for future in futures:
            if not future.done():
                future.cancel()


def _call(setting: Setting, function: Callable[[Item], Result], item: Item) -> Result:
    with setting.applied():
        return function(item)
