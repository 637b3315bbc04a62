"""Hand work to a `concurrent.futures` executor whose workers have devices. The calling process needs no device."""

import os
import uuid
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any, TypeVar

from .errors import DeviceError
from .placement import worker_device
from .selection import Choice, choice_so_far, targets, use_device, using
from .sharing import share

Item = TypeVar("Item")
Result = TypeVar("Result")

_PROCESS_TOKEN = uuid.uuid4().hex  # distinguishes this process from one with the same id on another host
_choices: dict[int, Choice] = {}  # by `Setting.key`, for workers that are threads of this process


@dataclass(frozen=True)
class Setting:
    """The caller's choice of device, in a form that can be pickled. A field that is None is left to the worker."""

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
        _choices[hash(choice)] = choice
        first = choice.targets[0]
        names_one = choice.is_named and len({str(target.device) for target in choice.targets}) == 1
        return cls(_this_process(), hash(choice), first.dtype.name, str(first.device) if names_one else None)

    def applied(self) -> AbstractContextManager[object]:
        """Return a context that applies the setting.

        In the caller's process it selects the caller's targets. In another process it selects the worker's device,
        with the caller's real type.
        """
        if self.process != _this_process():
            return use_device(worker_device(self.dtype, self.device), dtype=self.dtype)
        if self.key is None:
            return nullcontext()
        return using(*_choices[self.key])

    def call(self, function: Callable[..., Result], *arguments: Any) -> Result:
        """Call `function` with this setting applied."""
        with self.applied():
            return function(*arguments)


def distribute(function: Callable[[Item], Result], items: Sequence[Item], executor: Any) -> list[Result]:
    """Return `function(item)` for each item, computed by `executor`, or on this thread's devices if that is None."""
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


def locally_or_on_executor(function: Callable[[Item], Result], item: Item, executor: Any) -> Result:
    """Return `function(item)`, computed in this process if it has a device, and otherwise by `executor`."""
    if executor is not None:
        try:
            targets()
        except DeviceError:
            return distribute(function, [item], executor)[0]
    return function(item)


def _this_process() -> tuple[str, int]:
    return _PROCESS_TOKEN, os.getpid()
