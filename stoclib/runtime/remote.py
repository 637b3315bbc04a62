"""Hand work to a `concurrent.futures` executor, whose workers have devices of their own. The caller needs none."""

import os
import uuid
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any, TypeVar

from .errors import DeviceError
from .placement import own_device
from .selection import Choice, choice_so_far, targets, use_device, using
from .sharing import share

Item = TypeVar("Item")
Result = TypeVar("Result")

_RUN = uuid.uuid4().hex  # tells this process from one with the same number on another host
_lent: dict[int, Choice] = {}


@dataclass(frozen=True)
class Setting:
    """The caller's choice of device, in a form that travels. None leaves a choice to the worker."""

    process: tuple[str, int]
    key: int | None = None
    dtype: str | None = None
    device: str | None = None

    @classmethod
    def current(cls) -> "Setting":
        """Describe this thread's choice, without touching OpenCL."""
        choice = choice_so_far()
        if choice is None:
            return cls(_this_process())
        _lent[hash(choice)] = choice
        first = choice.targets[0]
        names_one = choice.is_named and len({str(target.device) for target in choice.targets}) == 1
        return cls(_this_process(), hash(choice), first.dtype.name, str(first.device) if names_one else None)

    def applied(self) -> AbstractContextManager[object]:
        """Use the same targets in the caller's process; elsewhere the same type, on the worker's own device."""
        if self.process != _this_process():
            return use_device(own_device(self.dtype, self.device), dtype=self.dtype)
        if self.key is None:
            return nullcontext()
        return using(*_lent[self.key])

    def call(self, function: Callable[..., Result], *arguments: Any) -> Result:
        """Call `function` with this setting applied."""
        with self.applied():
            return function(*arguments)


def distribute(function: Callable[[Item], Result], items: Sequence[Item], executor: Any) -> list[Result]:
    """Return `function` of each item: through `executor`, or if that is None on this thread's devices."""
    if executor is None:
        return share(function, items)
    if not hasattr(executor, "submit"):
        raise ValueError(f"executor must be a concurrent.futures executor, not {executor!r}")
    setting = Setting.current()
    futures = [executor.submit(setting.call, function, item) for item in items]
    try:
        return [future.result() for future in futures]
    finally:
        for future in futures:
            if not future.done():
                future.cancel()


def here_or_there(function: Callable[[Item], Result], item: Item, executor: Any) -> Result:
    """Return `function` of one item: from this process if it has a device, and else from `executor`."""
    if executor is not None:
        try:
            targets()
        except DeviceError:
            return distribute(function, [item], executor)[0]
    return function(item)


def _this_process() -> tuple[str, int]:
    return _RUN, os.getpid()
