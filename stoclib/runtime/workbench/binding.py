"""Check the arguments of `run_kernel` against the parameters of the user's kernel, and convert them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ... import _arrays as arrays
from ..signatures import Parameter, kernels_in, number_types


class Argument(NamedTuple):
    """The value of one parameter: a number, or a flat array for a pointer. An output is returned in `shape`."""

    name: str
    values: NDArray[Any]
    shape: tuple[int, ...]
    is_output: bool

    @property
    def is_array(self) -> bool:
        """Whether the kernel gets a pointer."""
        return self.values.ndim > 0


def bind_arguments(source: str, given: Mapping[str, Any], real: np.dtype[Any]) -> tuple[str, list[Argument]]:
    """Return the name of the one kernel in `source`, and its arguments in order."""
    kernels = kernels_in(source, r"\b(?:__)?kernel")
    if len(kernels) != 1:
        raise ValueError(f"source must hold one `__kernel void name(...)`, but has {len(kernels)}")
    kernel, parameters = kernels[0]
    arguments = [_argument(parameter, given, number_types(real)) for parameter in parameters]
    if unknown := given.keys() - {argument.name for argument in arguments}:
        raise ValueError(f"the kernel {kernel} has no parameter {min(unknown)!r}")
    if not any(argument.is_output for argument in arguments):
        raise ValueError(f"the kernel {kernel} has no output, which is a __global pointer without const")
    return kernel, arguments


def _argument(parameter: Parameter, given: Mapping[str, Any], types: dict[str, np.dtype[Any]]) -> Argument:
    name = parameter.name
    declaration = parameter.declaration
    if parameter.kind not in types:
        raise ValueError(
            f"the parameter `{declaration}` must be one of {', '.join(types)}, or a __global pointer to one; "
            "declare local memory inside the kernel"
        )
    if name in ("items", "group", "width", "chunks"):
        raise ValueError(f"{name} is an argument of run_kernel itself: rename the kernel's parameter")
    if name not in given:
        raise ValueError(f"the kernel's parameter `{declaration}` needs an argument {name}=...")

    values = _converted(given[name], name, types[parameter.kind])
    if not parameter.is_pointer:
        if values.ndim:
            raise ValueError(f"{name} must be one number, as `{declaration}` is no pointer")
        return Argument(name, values, (), is_output=False)
    if not (values.ndim and values.size):
        raise ValueError(f"{name} must be an array that is not empty, as `{declaration}` is a pointer")
    return Argument(name, values.ravel(), values.shape, is_output=not parameter.is_const)


def _converted(values: Any, name: str, dtype: np.dtype[Any]) -> NDArray[Any]:
    numbers = arrays.numbers(values, name)
    with np.errstate(over="ignore", invalid="ignore"):
        converted = numbers.astype(dtype, copy=False)
    if dtype.kind != "f":
        arrays.require(converted == numbers, numbers, name, f"whole numbers that fit {dtype.name}")
    return converted
