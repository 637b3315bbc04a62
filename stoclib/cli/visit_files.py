"""The two files of `stoclib fit multistate`: the model, and the table of visits."""

import json
import re
from argparse import Namespace
from collections.abc import Hashable
from pathlib import Path
from typing import Any

import numpy as np

from ..fitting.registry import as_fit
from ..io.data_table import Column, Format, Table
from ..io.reading import read_table
from ..io.saving import is_saved, load
from ..multistate.multi_state import MultiState
from ..multistate.specification import listed, name_array
from ..multistate.visits import Visits

_TIME_NAMES = ("time", "years", "months", "weeks", "days")
_SEPARATORS = {"rates": "->", "effects": "->", "misread": " as "}  # in the keys that stand for pairs


def read_model(path: str) -> MultiState:
    """Read a saved model or fit, or a JSON object with the arguments of `MultiState` and keys such as "well->ill"."""
    if is_saved(path):
        model = as_fit(load(path)).model
        if not isinstance(model, MultiState):
            raise ValueError(f"--model {path} holds a {type(model).__name__}, not a MultiState")
        return model
    try:
        arguments = json.loads(Path(path).read_bytes())
        if not (isinstance(arguments, dict) and "rates" in arguments and set(arguments) <= set(MultiState._fields)):
            raise ValueError(f'it must be an object with "rates", and no keys but {listed(MultiState._fields)}')
        for name, separator in _SEPARATORS.items():
            if isinstance(table := arguments.get(name), dict):
                arguments[name] = {tuple(map(_name, key.split(separator))): value for key, value in table.items()}
        if isinstance(observed := arguments.get("observed"), dict):
            arguments["observed"] = {_name(state): _name(str(label)) for state, label in observed.items()}
        return MultiState(**arguments)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"--model {path}: {error}") from None


def read_visits(arguments: Namespace, model: MultiState) -> tuple[Table, Visits, list[str]]:
    """Return the table, its visits, and those of `--covariates` that the model does not use yet."""
    if arguments.kind != "values":
        raise ValueError("the times of visits are plain numbers: leave --kind unset")
    used = [*model._design.factors, *(name for names in model.effects.values() for name in names)]
    added = [name for name in _split(arguments.covariates) if name not in used]
    names = list(dict.fromkeys(used + added))
    wanted = [
        Column(arguments.column, usual=_TIME_NAMES),
        *(Column(key, is_text=True) for key in (arguments.subject, arguments.state_column)),  # 1.1 is not 1.10
        *(Column(key, may_be_text=True) for key in names),
        *([] if arguments.certain is None else [Column(arguments.certain)]),
    ]
    options: Any = {name: getattr(arguments, name) for name in Format.__annotations__}
    table = read_table(arguments.file, wanted, options)
    times, subjects, states, *others = table.columns
    if subjects.dtype.kind == "f":  # an array file holds only numbers
        subjects = subjects.astype(str)
    cells, numbers = np.unique(states, return_inverse=True)
    visits = Visits(
        subjects,
        times,
        name_array([_seen(cell, model) for cell in cells.tolist()])[numbers],
        exact=[_seen(text, model) for text in _split(arguments.exact)],
        certain=None if arguments.certain is None else others.pop(),
        covariates=dict(zip(names, others, strict=True)),
    )
    return table, visits, added


def _split(options: list[str] | None) -> list[str]:
    """Return the names in an option that may be repeated, and may hold commas."""
    return [name.strip() for option in options or () for name in option.split(",")]


def _name(text: str) -> Hashable:
    """Return a state's name, as a whole number if it is written as one."""
    return int(text) if re.fullmatch(r"\s*(0|-?[1-9][0-9]{0,17})\s*", text) else text.strip()


def _seen(cell: str | float, model: MultiState) -> Hashable:
    """Return the state that a cell names, or the set that "a|b" does."""
    text = cell.strip() if isinstance(cell, str) else f"{cell:.15g}"
    for name in (*model._labels, *model.states):
        if str(name) in (text, text.removesuffix(".0")) or cell == name:
            return name
    return frozenset(_seen(part, model) for part in text.split("|")) if "|" in text else _name(text)
