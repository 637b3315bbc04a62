"""The list of the tour's steps, and the data that they share."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..._arrays import Floats, frozen

Comparisons: TypeAlias = Iterator[tuple[Any, Any]]  # pairs of the values found and the right values


class Step(NamedTuple):
    """One computation of the tour. A simulator is too slow for one that `is_large`."""

    run: Callable[[], Comparisons]
    is_large: bool


STEPS: dict[str, Step] = {}


def step(function: Callable[[], Comparisons], is_large: bool = False) -> Callable[[], Comparisons]:
    """Add a function to the tour, under its own name."""
    if function.__name__ in STEPS:
        raise TypeError(f"the tour already has a step {function.__name__}")
    STEPS[function.__name__] = Step(function, is_large)
    return function


def large_step(function: Callable[[], Comparisons]) -> Callable[[], Comparisons]:
    """Add a step whose data are large enough to fill a GPU, and to cross its bus in several pieces."""
    return step(function, is_large=True)


def exponential_times(count: int) -> Floats:
    """Return times with an exponential histogram. Unlike random draws, they are the same with every NumPy."""
    golden_ratio = (1 + 5**0.5) / 2
    return frozen(-np.log(np.arange(1, count + 1) * golden_ratio % 1))


def em_steps(count: int) -> dict[str, Any]:
    """Return a fitter's keywords for exactly `count` plain EM steps."""
    return {"accelerate": False, "tol": 0, "max_iter": count, "progress": False}


TIMES = exponential_times(40)
