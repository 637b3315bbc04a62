"""Run a part of a computation in a narrower type than the user chose."""

from contextlib import AbstractContextManager

from .selection import targets, use_device


def in_float32() -> AbstractContextManager[object]:
    """Return a context in which this thread's devices, with their present profile, compute in float32."""
    chosen = targets()
    return use_device([target.device for target in chosen], dtype="float32", profile=chosen[0].profile)
