"""The progress bar."""

import math
import sys
import time
import warnings
from typing import Any


class Progress:
    """A progress bar on standard error. If `wanted` is None, it appears after a second in a terminal or a notebook."""

    def __init__(self, wanted: bool | None, unit: str = " steps", total: int | None = None) -> None:
        is_watched = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
        self._due = math.inf
        if wanted:
            self._due = time.monotonic()
        elif wanted is None and is_watched:
            self._due = time.monotonic() + 1.0  # seconds
        self._bar: Any = None
        self._count = 0
        self._unit = unit
        self._total = total

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def update(self, steps: int, stage: str, loglik: float | None = None) -> None:
        """Advance the bar by `steps`, and show the stage and the log-likelihood."""
        self._count += steps
        if self._bar is None and time.monotonic() >= self._due:
            with warnings.catch_warnings(action="ignore"):  # in a notebook without widgets, a bar of text will do
                from tqdm.auto import tqdm

            self._bar = tqdm(desc=stage, unit=self._unit, total=self._total, leave=False)
        if self._bar is not None:
            self._bar.set_description_str(stage, refresh=False)
            self._bar.set_postfix_str("" if loglik is None else f"log-likelihood {loglik:.8g}", refresh=False)
            self._bar.update(self._count - self._bar.n)
