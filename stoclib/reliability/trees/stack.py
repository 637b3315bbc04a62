"""Give OxiDD enough stack. It recurses once for each variable, and an overflow would crash the process."""

import threading
from collections.abc import Callable
from concurrent.futures import CancelledError, Future
from typing import Any, TypeVar

Result = TypeVar("Result")

_SHALLOW = 200  # variables that fit in the stack of any thread
_STACK_BYTES = 64 << 20  # 8 MiB hold the 10,000 components that a tree may have

_starting = threading.Lock()  # the stack size of new threads is a setting of the whole process
_this_thread = threading.local()


def call(variables: int, function: Callable[..., Result], *arguments: Any) -> Result:
    """Call a function that works on diagrams of so many `variables`, if need be in a thread with a large stack."""
    if variables <= _SHALLOW or hasattr(_this_thread, "is_abandoned"):
        return function(*arguments)
    outcome: Future[Result] = Future()
    is_abandoned = threading.Event()

    def work() -> None:
        _this_thread.is_abandoned = is_abandoned
        try:
            outcome.set_result(function(*arguments))
        except BaseException as error:
            outcome.set_exception(error)

    try:
        with _starting:
            former_size = threading.stack_size(_STACK_BYTES)
            try:
                threading.Thread(target=work, name="stoclib diagram").start()
            finally:
                threading.stack_size(former_size)
        return outcome.result()
    finally:
        is_abandoned.set()


def stop_if_abandoned() -> None:
    """End the work of a thread whose caller no longer waits for it, as after Ctrl-C."""
    if hasattr(_this_thread, "is_abandoned") and _this_thread.is_abandoned.is_set():
        raise CancelledError
