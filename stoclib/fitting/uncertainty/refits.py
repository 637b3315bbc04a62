"""What `bootstrap` and `diagnose` share: checking their data, and refitting replicates a batch at a time."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ..many import fit_all
from ..problem import FitProblem
from ..progress import Progress
from ..registry import problem_of
from ..result import Fit

_MOST_VALUES_AT_ONCE = 1 << 23  # bounds the memory of a batch of replicates: 64 MB


def checked_problem(fit: Fit, data: Any, weights: Any, entry: Any) -> FitProblem:
    """Return the problem that pairs the structure of a fit with some data. An approximation is refused."""
    if fit.kl is not None:
        raise ValueError("an approximation was not fitted to data: its `kl` says how good it is")
    return problem_of(fit, data, weights=weights, entry=entry)


def batches(count: int, size: int) -> Iterator[int]:
    """Split `count` replicates of `size` observations each into batches, and yield the size of each batch."""
    at_once = int(np.clip(_MOST_VALUES_AT_ONCE // size, 1, 512))
    for first in range(0, count, at_once):
        yield min(at_once, count - first)


def refitted(replicates: Sequence[FitProblem], executor: Any, progress: Progress) -> list[Any]:
    """Return the model of each replicate, or the error of its fit."""
    fits = fit_all(replicates, executor, progress, is_checked=False)
    return [fit.model if isinstance(fit, Fit) else fit for fit in fits]
