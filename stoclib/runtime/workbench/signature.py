"""Read the parameters of a user's kernel, and check the arguments against them."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ... import _arrays as arrays

_TYPES = {"float": "f4", "double": "f8", "int": "i4", "uint": "u4", "long": "i8", "ulong": "u8"}
_QUALIFIERS = {"__global", "global", "const", "restrict", "volatile"}
_COMMENT = re.compile(r"//[^\n]*|/\*.*?\*/", re.DOTALL)
_KERNEL = re.compile(r"\b(?:__)?kernel\s+void\s+(\w+)\s*\(([^)]*)\)")
_OWN_ARGUMENTS = ("items", "group", "width", "chunks")


class Argument(NamedTuple):
    """`values` is a number, or a flat array for a pointer. An array that `is_output` comes back in its `shape`."""

    name: str
    values: NDArray[Any]
    shape: tuple[int, ...]
    is_output: bool

    @property
    def is_array(self) -> bool:
        """Whether the kernel gets a pointer."""
        return self.values.ndim > 0


def bound(source: str, given: Mapping[str, Any], real: np.dtype[Any]) -> tuple[str, list[Argument]]:
    """Return the name of the one kernel in `source`, and its arguments in order."""
    kernels = _KERNEL.findall(_COMMENT.sub("", source))
    if len(kernels) != 1:
        raise ValueError(f"source must hold one `__kernel void name(...)`, but has {len(kernels)}")
    kernel, parameters = kernels[0]
    declarations = [" ".join(text.split()) for text in parameters.split(",") if text.strip() not in ("", "void")]
    arguments = [_argument(declaration, given, real) for declaration in declarations]
    if unknown := given.keys() - {argument.name for argument in arguments}:
        raise ValueError(f"the kernel {kernel} has no parameter {min(unknown)!r}")
    if not any(argument.is_output for argument in arguments):
        raise ValueError(f"the kernel {kernel} has no output, which is a __global pointer without const")
    return kernel, arguments


def _argument(declaration: str, given: Mapping[str, Any], real: np.dtype[Any]) -> Argument:
    types = {"real": real.name, **_TYPES}
    words = [word for word in re.findall(r"\w+", declaration) if word not in _QUALIFIERS]
    if len(words) != 2 or words[0] not in types:
        raise ValueError(
            f"the parameter `{declaration}` must be one of {', '.join(types)}, or a __global pointer to one; "
            "declare local memory inside the kernel"
        )
    kind, name = words
    if name in _OWN_ARGUMENTS:
        raise ValueError(f"{name} is an argument of run_kernel itself: rename the kernel's parameter")
    if name not in given:
        raise ValueError(f"the kernel's parameter `{declaration}` needs an argument {name}=...")

    pointee, star, _ = declaration.partition("*")
    values = _converted(given[name], name, np.dtype(types[kind]))
    if not star:
        if values.ndim:
            raise ValueError(f"{name} must be one number, as `{declaration}` is no pointer")
        return Argument(name, values, (), is_output=False)
    if not (values.ndim and values.size):
        raise ValueError(f"{name} must be an array that is not empty, as `{declaration}` is a pointer")
    return Argument(name, values.ravel(), values.shape, is_output="const" not in pointee.split())


def _converted(values: Any, name: str, dtype: np.dtype[Any]) -> NDArray[Any]:
    numbers = arrays.numbers(values, name)
    with np.errstate(over="ignore", invalid="ignore"):
        converted = numbers.astype(dtype, copy=False)
    if dtype.kind != "f":
        arrays.require(converted == numbers, numbers, name, f"whole numbers that fit {dtype.name}")
    return converted
