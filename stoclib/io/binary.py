"""Read columns of a `.npy` file, or of other arrays."""

from collections.abc import Sequence
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from .._arrays import Ints
from . import clock_changes, instants, zones
from .cell_values import DATE, NUMBER, TEXT, plain
from .data_table import Column, Format, Table, advice_on_missing, column_index, conditions, no_row_has
from .layout import folded

_KINDS = {**dict.fromkeys("fiub", NUMBER), **dict.fromkeys("Mm", DATE)}  # by `dtype.kind`


def read_array(file: IO[bytes], wanted: Sequence[Column], options: Format) -> Table:
    """Return the wanted columns of a vector, a matrix or a structured array."""
    names, columns = _load(file)
    table, _ = table_of_arrays(names, columns, range(len(columns[0])), wanted, options)
    return table


def table_of_arrays(
    names: list[str], columns: list[NDArray[Any]], positions: Any, wanted: Sequence[Column], options: Format
) -> tuple[Table, NDArray[Any]]:
    """Return the wanted `columns`, and a mask of the rows that were kept. Messages call the rows by `positions`."""
    kinds = [_KINDS.get(values.dtype.kind, TEXT) for values in columns]
    places = [column_index(column, names, kinds) for column in wanted]

    chosen = np.ones(len(columns[0]), bool)
    for place, value in conditions(options, names, kinds).items():
        matches = _matches(columns[place], value)
        if not (chosen & matches).any():
            raise no_row_has(names[place] or str(place), value, columns[place][chosen][:1000].astype(str).tolist())
        chosen &= matches

    absent = np.zeros(len(columns[0]), bool)
    for column, place in zip(wanted, places, strict=True):
        if column.may_be_text and columns[place].dtype.kind in "SU":
            absent |= chosen & (np.char.str_len(columns[place]) == 0)
            continue
        if kinds[place] == TEXT or (kinds[place] == DATE and not column.instants):
            raise ValueError(
                f"it holds {columns[place].dtype}, not real numbers; dates need kind='timestamps' (--kind timestamps)"
            )
        if not column.open_ended:
            absent |= chosen & ~np.isfinite(columns[place])
    kept = chosen & ~absent
    if not kept.any() or (absent.any() and options.get("missing") != "skip"):
        raise ValueError(f"index {absent.argmax()}: a value is NaN or infinite; {advice_on_missing(wanted)}")

    if not kept.all():
        positions = np.asarray(positions)[kept]
        columns = [values[kept] for values in columns]
    table = Table([names[place] for place in places], word="index", has_dates=kinds[places[0]] == DATE)
    table.note(positions)
    for column, place in zip(wanted, places, strict=True):
        values = columns[place]
        if column.instants:
            table.columns.append(_instants(values, positions, options.get("timezone")))
        elif kinds[place] == TEXT:
            table.columns.append(np.array(_texts(values)))
        else:
            table.columns.append(values.astype(np.float64, copy=False))
    if wanted[0].role in ("prices", "counts"):
        others = [place for place in range(len(names)) if place not in places]
        dated = [place for place in others if columns[place].dtype.kind == "M"]
        dated.sort(key=lambda place: bool((columns[place] == columns[place][0]).all()))  # a constant date comes last
        table.has_other_columns = len(columns) > len(set(places))
        table.days = columns[dated[0]].astype(str).tolist() if dated else []
        table.labels = {names[place]: _texts(columns[place]) for place in others if columns[place].dtype.kind in "SU"}
    return table, kept


def _instants(values: NDArray[Any], positions: Any, timezone: str | None) -> Ints:
    """Return n timestamps in shape (n, 2). NumPy's dates name no zone, so they are local times in `timezone`."""
    rows = instants.of_array(values)
    if timezone and values.dtype.kind != "M":
        zones.warn_of_unused_zone("durations" if values.dtype.kind == "m" else "plain numbers")
    elif timezone:
        clock_changes.to_utc(rows[:, 0], np.asarray(positions), clock_changes.zone_named(timezone), True, "index")
    return rows


def _texts(values: NDArray[Any]) -> list[str]:
    return [value.decode(errors="replace") if isinstance(value, bytes) else str(value) for value in values]


def _matches(values: NDArray[Any], value: str) -> NDArray[Any]:
    if _KINDS.get(values.dtype.kind) == NUMBER:
        return np.asarray(values == float(plain(value, ".") or "nan"))
    return np.array([folded(text) == folded(value) for text in _texts(values)])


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
