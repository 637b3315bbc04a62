"""Warnings: a text for people, with a code for programs. `docs/fitting.md` lists the codes."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from .result import FitWarning

_PACKAGE = __name__.partition(".")[0]
_is_quiet = ContextVar("is_quiet", default=False)


class Message(str):
    """The text of a warning. Its `code`, such as "not-stationary", stays the same when the text is reworded."""

    code: str

    def __new__(cls, code: str, text: str) -> "Message":
        message = super().__new__(cls, text)
        message.code = code
        return message

    def __reduce__(self) -> tuple[Any, ...]:
        return Message, (self.code, str(self))


def warn(code: str, text: str) -> None:
    """Issue a `FitWarning` for the line of the user's program that called the library."""
    if _is_quiet.get():
        return
    level = 1
    frame = sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] == _PACKAGE:
        frame = frame.f_back
        level += 1
    warnings.warn(Message(code, text), FitWarning, stacklevel=level)


@contextmanager
def quietly() -> Iterator[None]:
    """Let this thread's fits keep their warnings without issuing them."""
    token = _is_quiet.set(True)
    try:
        yield
    finally:
        _is_quiet.reset(token)
