"""Warnings: a text for people, with a code for programs. `docs/fitting.md` lists the codes."""

import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

_PACKAGE = __name__.partition(".")[0]
_is_quiet = ContextVar("is_quiet", default=False)
# Format version 2 and its pickles have no codes. The first of these patterns that a text matches gives it one.
_CODES_OF_OLD_TEXTS = {
    "not-converged": "did not converge",
    "interrupted": "was interrupted",
    "not-stationary": "^the (trace is|record is|counts are) not stationary",
    "misfit": "^the model (contradicts|misses)|^the model's long-run mean",
    "not-identified": "not identifi",
    "on-a-bound": "is on its bound",
    "zeros": "are zero, as from",
    "ties": "has many ties",
    "rounded": "lie on a grid",
    "missed-dwells": "stop sharply",
    "unreliable-stderr": "are not reliable",
    "too-short": "too short to predict",
    "outlier": "far above the rest",
}


class FitWarning(UserWarning):
    """The fit ran, and its answer should not be taken at face value.

    The message says why, and what to try. A fit keeps it in `warnings`, with a `code`: see :ref:`warnings`.

    Examples
    --------
    >>> import numpy as np
    >>> import stoclib
    >>> import warnings
    >>> lifetimes = np.random.default_rng(0).lognormal(0, 0.2, 1000)
    >>> with warnings.catch_warnings(action="ignore", category=stoclib.FitWarning):
    ...     fit = stoclib.fit_phase_type(lifetimes, 1)
    >>> [message.code for message in fit.warnings]
    ['misfit', 'classic-fits-better']
    """


class InfiniteValue(ValueError):
    """A quantity has no value because it grows without bound, as the wait in an unstable queue does."""


class Message(str):
    """The text of a warning. Its `code`, such as "not-stationary", stays the same when the text is reworded."""

    code: str

    def __new__(cls, code: str, text: str) -> "Message":
        message = super().__new__(cls, text)
        message.code = code
        return message

    def __reduce__(self) -> tuple[Any, ...]:
        return Message, (self.code, str(self))


def with_a_code(text: str) -> Message:
    """Return a message as it is, and a plain text from an earlier release with the code that it would have now."""
    if isinstance(text, Message):
        return text
    return Message(next((code for code, old in _CODES_OF_OLD_TEXTS.items() if re.search(old, text)), "other"), text)


def warn(code: str, text: str) -> None:
    """Issue a `FitWarning`, unless this thread works `quietly`."""
    if not _is_quiet.get():
        warn_the_caller(Message(code, text), FitWarning)


def warn_the_caller(text: str, category: type[Warning] = UserWarning) -> None:
    """Issue a warning for the line of the user's program that called the library."""
    level = 1
    frame = sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] == _PACKAGE:
        frame = frame.f_back
        level += 1
    warnings.warn(text, category, stacklevel=level)


@contextmanager
def quietly() -> Iterator[None]:
    """Let this thread's fits keep their warnings without issuing them."""
    token = _is_quiet.set(True)
    try:
        yield
    finally:
        _is_quiet.reset(token)
