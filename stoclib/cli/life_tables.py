"""Read a life table: (time, status, quantity), or (lower, upper) for each unit, perhaps with entries and covariates."""

import warnings
from argparse import Namespace
from collections.abc import Sequence
from typing import Any

import numpy as np

import stoclib

from .._arrays import Bools, Floats
from ..io.data_table import Column, Table
from ..io.layout import folded
from .families import _flags, read

_FAILED = ("f", "failed", "failure", "fail", "event", "dead", "died", "death")
_CENSORED = ("s", "suspended", "suspension", "c", "censored", "right-censored", "running", "survived", "alive")
_TRUE = ("1", "true", "yes")
_FALSE = ("0", "false", "no")


def read_life_table(arguments: Namespace, covariates: Sequence[str] = ()) -> tuple[Table, Any]:
    """Return the file's table, and its rows as `LifeData`."""
    if arguments.status is not None and arguments.censored is not None:
        raise ValueError("give only one of --status and --censored")
    has_upper = arguments.upper is not None
    if arguments.lower is not None:
        if not has_upper or arguments.column is not None:
            raise ValueError("--lower goes with --upper, in place of --column")
        arguments.column = arguments.lower
    columns = {
        "status": Column(arguments.status, may_be_text=True),
        "censored": Column(arguments.censored, may_be_text=True),
        "upper": Column(arguments.upper, open_ended=True, role="bound"),
        "entry": Column(arguments.entry),
        "weights": Column(arguments.weights),
    }
    columns |= {f"covariate {index}": Column(key, may_be_text=True) for index, key in enumerate(covariates)}
    first = Column(open_ended=True, usual="lower", role="bound") if has_upper else Column(usual="time")
    table, times, more = read(arguments, first, **columns)
    names = dict(zip(more, table.names[1:], strict=True))
    for role in more.keys() - {"entry", "weights"}:
        if names[role] and names[role] == table.names[0]:
            raise ValueError(f"the column {names[role]!r} cannot also hold the times: name theirs with --column")

    has_failed = None
    for role in more.keys() & {"status", "censored"}:
        has_failed = _failures(table, more[role], f"--{role}")
        if arguments.family == "life" and more[role].dtype.kind == "f" and more[role].max() == 2:
            warnings.warn(
                f"the column of --status holds 1 and 2, and was read as in R: the {has_failed.sum()} rows with 2 are "
                f"failures, and the {(~has_failed).sum()} with 1 are censored. If not, recode it as 1 and 0",
                stacklevel=2,
            )
    if arguments.missing == "skip" and has_failed is not None and has_failed.all():
        warnings.warn(
            f"all {has_failed.size} rows that --missing skip kept are failures. If a blank status meant that a unit "
            "still works, those units were left out, and the lifetimes come out too short: write 0 or S there",
            stacklevel=2,
        )
    if has_upper:
        _check_intervals(table, times, more["upper"], has_failed)
    by_name = {}
    for index, key in enumerate(covariates):
        name = names[f"covariate {index}"] or f"column {key}"
        if name in by_name:
            raise ValueError(f"--covariates names the column {name!r} twice")
        by_name[name] = more[f"covariate {index}"]
        _warn_of_spellings(name, by_name[name])
    keywords = {role: more.get(role) for role in ("upper", "entry", "weights")}
    return table, stoclib.LifeData(times, has_failed, **keywords, covariates=by_name)


def _failures(table: Table, cells: Any, option: str) -> Bools:
    """Return whether each row is a failure, given the column of `option`: --status or --censored."""
    true_is_failed = option == "--status"
    if cells.dtype.kind == "f":
        return np.asarray(_flags(table, cells, option) == true_is_failed)
    failed = {*_FAILED, *(_TRUE if true_is_failed else _FALSE)}
    censored = {*_CENSORED, *(_FALSE if true_is_failed else _TRUE)}
    spellings, positions = np.unique(cells, return_inverse=True)
    words = list(map(folded, spellings.tolist()))
    is_unknown = np.array([word not in failed | censored for word in words])[positions]
    if is_unknown.any():
        row = int(is_unknown.argmax())
        raise ValueError(
            f"{table.where(row + table.dropped)}: the column of {option} has {str(cells[row])[:60]!r}, which is none "
            "of 0 or 1, true or false, yes or no, F or S, and failed, suspended or censored"
        )
    return np.array([word in failed for word in words])[positions]


def _check_intervals(table: Table, lower: Floats, upper: Floats, has_failed: Bools | None) -> None:
    """Refuse a row that has neither end, or whose status contradicts its interval."""
    is_bounded = upper < np.inf
    faults = {"it has neither a lower nor an upper time": np.isnan(lower) & ~is_bounded}
    if has_failed is not None:
        contradiction = "its status is censored, but it has an upper time by which it failed: leave that cell empty"
        faults[contradiction] = ~has_failed & is_bounded & ~(upper <= lower)
    for fault, rows in faults.items():
        if rows.any():
            raise ValueError(f"{table.where(int(rows.argmax()) + table.dropped)}: {fault}")


def _warn_of_spellings(name: str, cells: Any) -> None:
    """Warn of two categories that differ only in case, in spacing or by a full stop."""
    first_spellings: dict[str, str] = {}
    for category in np.unique(cells).tolist() if cells.dtype.kind == "U" else ():
        first = first_spellings.setdefault(folded(category).rstrip("."), category)
        if first != category:
            text = f"covariate {name!r} has both {first!r} and {category!r}, which count as two categories"
            warnings.warn(f"{text}: if they are one, spell them alike", stacklevel=2)
            return
