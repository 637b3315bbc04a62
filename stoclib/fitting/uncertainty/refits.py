"""What `bootstrap` and `diagnose` share: checking their data, and refitting replicates a batch at a time."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ..many import fit_all
from ..problem import FitProblem
from ..progress import Progress
from ..registry import problem_of
from ..result import Fit

_MOST_VALUES_AT_ONCE = 1 << 23


def checked_problem(fit: Fit, data: Any, weights: Any, entry: Any) -> FitProblem:
    """Return the problem of a fit on some data."""
    if fit.kl is not None:
        raise ValueError("an approximation was not fitted to data: its `kl` says how good it is")
    return problem_of(fit, data, weights=weights, entry=entry)


def batches(count: int, size: int) -> Iterator[int]:
    """Yield how many of `count` replicates to hold at once, if each has `size` observations."""
    at_once = int(np.clip(_MOST_VALUES_AT_ONCE // size, 1, 512))
    for first in range(0, count, at_once):
        yield min(at_once, count - first)


def refitted(replicates: Sequence[FitProblem], executor: Any, progress: Progress) -> list[Any]:
    """Return the model of each replicate, or the error of its fit."""
    fits = fit_all(replicates, executor, progress, is_checked=False)
    return [fit.model if isinstance(fit, Fit) else fit for fit in fits]
