"""Structs that the host and the kernels share. Each is declared once in Python, and a template prints it as C."""

import math
from collections.abc import Sequence
from enum import IntEnum
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

Kind: TypeAlias = "str | Record"


class Field(NamedTuple):
    """A member of a record. `kind` is "int", "real", "vreal" or another record; `meaning` becomes its comment."""

    name: str
    kind: Kind
    meaning: str = ""
    shape: tuple[int, ...] = ()

    @property
    def size(self) -> int:
        """How many numbers the field holds."""
        each = self.kind.size if isinstance(self.kind, Record) else 1
        return each * math.prod(self.shape)


class Record:
    """A struct whose numbers all have one type, so that no compiler pads it and the host can treat it as a row."""

    def __init__(self, name: str, *fields: Field) -> None:
        self.name = name
        self.fields = fields
        self.size = sum(field.size for field in fields)
        kinds = {field.kind.kind if isinstance(field.kind, Record) else field.kind for field in fields}
        if len(kinds) != 1:
            raise TypeError(f"the fields of {name} must have one type, not {sorted(kinds)}")
        self.kind: str = kinds.pop()

    def declaration(self) -> str:
        """Return the OpenCL C declaration of the struct, preceded by the declarations of its nested records."""
        lines = [field.kind.declaration() for field in self.fields if isinstance(field.kind, Record)]
        lines.append("typedef struct {")
        for field in self.fields:
            kind = field.kind.name if isinstance(field.kind, Record) else field.kind
            dimensions = "".join(f"[{length}]" for length in field.shape)
            comment = f"  // {field.meaning}" if field.meaning else ""
            lines.append(f"    {kind} {field.name}{dimensions};{comment}")
        lines.append(f"}} {self.name};")
        return "\n".join(lines)

    @cached_property
    def columns(self) -> dict[str, slice]:
        """The slice of a row that each field occupies, by the field's name."""
        columns = {}
        start = 0
        for field in self.fields:
            columns[field.name] = slice(start, start + field.size)
            start += field.size
        return columns

    def column(self, name: str) -> int:
        """Return the index in a row at which a field begins."""
        return int(self.columns[name].start)

    def row(self, **values: float) -> list[float]:
        """Return one record as a list. Every field must be a single number."""
        self._check(values)
        return [values[field.name] for field in self.fields]

    def rows(self, count: int, /, **values: ArrayLike) -> NDArray[Any]:
        """Return `count` records, as (count, size). Each value is a number, or has one entry or row per record."""
        self._check(values)
        rows = np.empty((count, self.size), np.int32 if self.kind == "int" else np.float64)
        for field in self.fields:
            where = self.columns[field.name]
            rows[:, where if field.shape else where.start] = values[field.name]
        return rows

    def _check(self, values: dict[str, Any]) -> None:
        if values.keys() != self.columns.keys():
            raise TypeError(f"{self.name} has the fields {list(self.columns)}, not {list(values)}")


def enumeration(members: type[IntEnum] | Sequence[IntEnum]) -> str:
    """Return the OpenCL C `enum` that declares the same constants as `members`."""
    return "enum { " + ", ".join(f"{member.name} = {member.value}" for member in members) + " };"
