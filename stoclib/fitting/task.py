"""A fit in two halves, so that many fits can share the launches of their searches."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from .result import Fit


class Subject(Protocol):
    """Checked data, and the models to try on them."""

    def search(self) -> list[Fit]:
        """Return the best fit of each structure."""


class Task(NamedTuple):
    """`finish` takes the fits of the `subject`, chooses among them, and issues the warnings."""

    subject: Subject
    finish: Callable[[list[Fit]], Fit]

    def run(self) -> Fit:
        """Do both halves."""
        return self.finish(self.subject.search())
