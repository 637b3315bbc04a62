"""The stages that lead a long trace from its rough data to all of it.

    rough data  ->  excerpts, each about ten times longer  ->  all the data in float32  ->  all the data in float64

Each stage leaves the next a model near its optimum, and the curvature there. So the costliest makes few iterations.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...runtime import target
from ...runtime.precision import in_float32
from .space import EStep

_GROWTH = 10  # from one excerpt to the next
_FLOAT32_NOISE = 1e-6  # a bound on the rounding error of a difference of log-likelihoods, for each observation


class Stage(NamedTuple):
    """An E-step that stands in for the one on all the data. If it is on an excerpt, its optimum is off by chance."""

    e_step: EStep
    is_excerpt: bool


def stages_between(
    rough_size: int, size: int, on_excerpt: Callable[[int], EStep], on_all_data: Callable[[], EStep] | None
) -> Iterator[Stage]:
    """Yield the stages, each of which is put on the device only when it is reached. A short trace has none.

    `on_excerpt` returns the E-step on about so many observations. Without `on_all_data`, no stage is in float32.
    """
    steps = round(math.log(size / rough_size, _GROWTH))
    if steps < 2:
        return
    for length in np.geomspace(rough_size, size, steps + 1)[1:-1]:
        yield Stage(on_excerpt(int(length)), is_excerpt=True)
    if on_all_data and target().dtype == np.float64:
        with in_float32():
            e_step = on_all_data()
        yield Stage(replace(e_step, noise=_FLOAT32_NOISE * size), is_excerpt=False)
