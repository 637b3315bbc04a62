"""Run a part of a computation in a narrower type than the user chose."""

from contextlib import AbstractContextManager

from .execution import target_for
from .selection import targets, using


def in_float32() -> AbstractContextManager[object]:
    """Return a context in which this thread's devices, each with its present profile, compute in float32."""
    return using(tuple(target_for(target.device, "float32", target.profile) for target in targets()))
