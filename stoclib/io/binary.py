"""Read columns of a `.npy` file."""

from collections.abc import Sequence
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from . import instants
from .cell_values import DATE, NUMBER, TEXT
from .data_table import Column, Table, column_index

_KINDS = {**dict.fromkeys("fiub", NUMBER), **dict.fromkeys("Mm", DATE)}  # by `dtype.kind`


def read_array(file: IO[bytes], wanted: Sequence[Column], skips_missing: bool) -> Table:
    """Return the wanted columns of a vector, a matrix or a structured array."""
    names, columns = _load(file)
    kinds = [_KINDS.get(values.dtype.kind, TEXT) for values in columns]
    places = [column_index(column, names, kinds) for column in wanted]

    absent = np.zeros(len(columns[0]), bool)
    for column, place in zip(wanted, places, strict=True):
        if kinds[place] == TEXT or (kinds[place] == DATE and not column.instants):
            raise ValueError(
                f"it holds {columns[place].dtype}, not real numbers; dates need kind='timestamps' (--kind timestamps)"
            )
        if not column.open_ended:
            absent |= ~np.isfinite(columns[place])
    if absent.all() or (absent.any() and not skips_missing):
        raise ValueError(
            f"index {absent.argmax()}: a value is NaN or infinite; missing='skip' (--missing skip) leaves out such rows"
        )

    indices: Any = range(absent.size)
    if absent.any():
        indices = np.flatnonzero(~absent)
        columns = [values[indices] for values in columns]
    table = Table([names[place] for place in places], word="index", has_dates=kinds[places[0]] == DATE)
    table.note(indices)
    for column, place in zip(wanted, places, strict=True):
        values = columns[place]
        table.columns.append(instants.of_array(values) if column.instants else values.astype(np.float64, copy=False))
    return table


def _load(file: IO[bytes]) -> tuple[list[str], list[NDArray[Any]]]:
    try:
        array = np.load(file, allow_pickle=False)
    except (EOFError, MemoryError) as error:
        raise ValueError(f"it is not a readable .npy file: {error}") from None
    if array.ndim not in (1, 2) or not array.size:
        raise ValueError(f"it must hold a column or a table, but has shape {array.shape}")
    if array.dtype.names:
        return list(array.dtype.names), [array[name].ravel() for name in array.dtype.names]
    columns = list(array.reshape(len(array), -1).T)
    return [""] * len(columns), columns
