"""Read the parameter lists of kernels from OpenCL C source, for stoclib's kernels and for those of `run_kernel`."""

import re
from typing import Any, NamedTuple

import numpy as np

_QUALIFIERS = {"__global", "global", "const", "restrict", "volatile"}
_COMMENT = re.compile(r"//[^\n]*|/\*.*?\*/", re.DOTALL)


class Parameter(NamedTuple):
    """One parameter of a kernel.

    For the `declaration` "__global const real *x", the `name` is "x" and the `kind` is "real". `is_const` says whether
    the values that a pointer points to are read-only.
    """

    declaration: str
    name: str
    kind: str
    is_pointer: bool
    is_const: bool


def kernels_in(source: str, keyword: str) -> list[tuple[str, list[Parameter]]]:
    """Return the name and the parameters of each kernel, which is a function marked by the pattern `keyword`.

    Nothing is refused here: the caller decides which kinds of parameter it can pass.
    """
    kernels = []
    for name, parameters in re.findall(rf"{keyword}\s+void\s+(\w+)\s*\(([^)]*)\)", _COMMENT.sub("", source)):
        declarations = [" ".join(text.split()) for text in parameters.split(",")]
        kernels.append((name, [_parameter(text) for text in declarations if text not in ("", "void")]))
    return kernels


def number_types(real: np.dtype[Any]) -> dict[str, np.dtype[Any]]:
    """Return the NumPy type of each kind of number that a kernel may take, given the type of `real`."""
    codes = {"real": real.name, "float": "f4", "double": "f8", "int": "i4", "uint": "u4", "long": "i8", "ulong": "u8"}
    return {kind: np.dtype(code) for kind, code in codes.items()}


def _parameter(declaration: str) -> Parameter:
    words = [word for word in re.findall(r"\w+", declaration) if word not in _QUALIFIERS]
    *kind, name = words or [""]
    pointee, star, _ = declaration.partition("*")
    return Parameter(declaration, name, " ".join(kind), is_pointer=bool(star), is_const="const" in pointee.split())
