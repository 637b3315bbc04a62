"""For each family of `stoclib fit`: which columns it reads, and what it calls."""

import re
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

import stoclib

from .. import _arrays as arrays
from .. import _limits
from .._arrays import Floats
from ..arrivals.counts.data import Counts
from ..fitting.result import Fit
from ..io.data_table import Column, Format, Table
from ..io.reading import naming, read_table, samples_of

_USUAL_STATES = 5
_USUAL_PHASES = range(1, 9)


@dataclass(frozen=True)
class Job:
    """What was read, the call that fits it, and its `data` as `plot` takes them."""

    table: Table
    fit: Callable[[], Fit]
    data: Any


def read(arguments: Namespace, first: Column, **others: Column) -> tuple[Table, Floats, dict[str, Floats]]:
    """Return the samples, and those of the other columns that were asked for, row for row."""
    others = {name: column for name, column in others.items() if column.key is not None or column.place is not None}
    options: Any = {key: getattr(arguments, key) for key in Format.__annotations__}
    first = first._replace(key=arguments.column, instants=arguments.kind == "timestamps")
    table = read_table(arguments.file, [first, *others.values()], options, arguments.kind == "log")
    x = samples_of(table, arguments.kind, arguments.sort)
    arguments.table = table  # so that any later error can name its line
    table.dropped = len(table.columns[0]) - x.size
    return (table, x, {name: column[table.dropped :] for name, column in zip(others, table.columns[1:], strict=True)})


@contextmanager
def naming_lines(arguments: Namespace) -> Iterator[None]:
    """Name the file in a ValueError, and the line in place of an index into what was `read`."""
    arguments.table = None
    with naming(arguments.file):
        try:
            yield
        except ValueError as error:
            index = re.search(r"but \w+\[(\d+)\] is", str(error))
            if not (index and arguments.table):
                raise
            place = arguments.table.where(int(index[1]) + arguments.table.dropped)
            raise ValueError(f"{place}: {str(error).replace(index[0], 'but this is')}") from None


def _counts(arguments: Namespace) -> tuple[Table, Counts] | None:
    """Return the counts, if the file has those in place of gaps."""
    if (arguments.counts is None) != (arguments.width is None):
        raise ValueError("--counts and --width go together: the column, and the time that each row covers")
    if arguments.counts is None:
        return None
    if arguments.column is not None or arguments.kind != "values":
        raise ValueError("--counts names the only column that is read: leave --column and --kind unset")
    arguments.column = arguments.counts
    table, counts, _ = read(arguments, Column())
    return table, Counts(counts, arguments.width)


def _flags(table: Table, values: Floats, option: str) -> Any:
    if option == "--status" and values.min() == 1 and values.max() == 2:  # R's survival package has 2 for an event
        values = values - 1
    if (bad := (values != 0) & (values != 1)).any():
        raise ValueError(
            f"{table.where(int(bad.argmax()) + table.dropped)}: the column of {option} must be 0 or 1, not "
            f"{values[bad][0]:g}; --status also takes R's coding, with 1 for censored and 2 for an event"
        )
    return values == 1


def _grid(arguments: Namespace) -> dict[str, Any]:
    return {"resolution": arguments.resolution, "rounding": arguments.rounding}


def _em(arguments: Namespace) -> dict[str, Any]:
    limits = {"max_iter": arguments.max_iter, "tol": arguments.tol, "n_starts": arguments.starts}
    return {**limits, "rng": arguments.seed, "progress": arguments.progress}


def stable(arguments: Namespace) -> Job:
    """One column."""
    table, x, _ = read(arguments, Column())
    options = {
        "method": arguments.method,
        "parameterization": arguments.parameterization,
        "fixed": dict(arguments.fixed or ()),
        **_grid(arguments),
    }
    return Job(table, partial(stoclib.fit_stable, x, **options), x)


def erchmm(arguments: Namespace) -> Job:
    """One column."""
    table, x, _ = read(arguments, Column())
    states = _USUAL_STATES if arguments.states is None and arguments.orders is None else arguments.states
    fit = partial(
        stoclib.fit_erchmm,
        x,
        arguments.orders,
        states=states,
        method=arguments.method,
        **_grid(arguments),
        **_em(arguments),
    )
    return Job(table, fit, x)


def map_(arguments: Namespace) -> Job:
    """Times, and perhaps batch sizes; or counts."""
    keywords = {"structure": arguments.structure, **_grid(arguments), **_em(arguments)}
    if counted := _counts(arguments):
        if arguments.sizes is not None:
            raise ValueError("give only one of --sizes and --counts")
        table, data = counted
        return Job(table, partial(stoclib.fit_map, data, arguments.states, **keywords), data)
    table, x, more = read(arguments, Column(), sizes=Column(arguments.sizes))
    if not more:
        return Job(table, partial(stoclib.fit_map, x, arguments.states, **keywords), x)
    if arguments.structure != "general" or arguments.resolution not in ("auto", 0):
        raise ValueError("--sizes cannot go with --structure mmpp, or with --resolution")
    return Job(
        table, partial(stoclib.fit_bmap, x, more["sizes"], arguments.states, **_em(arguments)), (x, more["sizes"])
    )


def traffic(arguments: Namespace) -> Job:
    """Gaps, or counts."""
    table, data = _counts(arguments) or read(arguments, Column())[:2]
    fit = partial(stoclib.fit_traffic, data, states=arguments.states, rng=arguments.seed, progress=arguments.progress)
    return Job(table, fit, data)


def ph(arguments: Namespace) -> Job:
    """Values with weights, or with censoring, or intervals with counts."""
    columns = {
        name: Column(getattr(arguments, name), open_ended=name == "counts")
        for name in ("weights", "status", "censored", "counts", "lower")
    }
    given = [name for name, column in columns.items() if column.key is not None]
    if len(given) > 1 and given != ["counts", "lower"] or given == ["lower"]:
        raise ValueError("give only one of --weights, --status, --censored and --counts; --lower goes with --counts")
    table, x, more = read(arguments, Column(open_ended="counts" in given), entry=Column(arguments.entry), **columns)
    entry = more.pop("entry", None)
    if entry is not None:
        arrays.require(entry <= x, entry, "entry", "at most the life that it belongs to")
    phases = _USUAL_PHASES if arguments.phases is None and arguments.orders is None else arguments.phases
    structure = arguments.structure or ("hyper-erlang" if arguments.orders else "cf1")
    fit = partial(
        stoclib.fit_phase_type,
        phases=phases,
        structure=structure,
        orders=arguments.orders,
        entry=entry,
        **_em(arguments),
        **_grid(arguments),
    )
    data: Any = x
    if "weights" in more:
        return Job(table, partial(fit, x, weights=more["weights"]), x)
    if "counts" in more:
        lower = more.get("lower", np.append(0.0, x[:-1]))
        if (apart := np.flatnonzero(lower[1:] != x[:-1])).size:
            raise ValueError(f"{table.where(int(apart[0]) + 1)}: the interval must begin where the one before ends")
        if (bad := np.flatnonzero(~(x > lower))).size:
            raise ValueError(f"{table.where(int(bad[0]))}: the interval must end after it begins, at {lower[bad[0]]:g}")
        data = stoclib.Grouped(np.append(lower[0], x), more["counts"])
    elif more:
        from scipy.stats import CensoredData

        arrays.non_negative(x, "data")  # checked here, while an index is still a row
        data = CensoredData.right_censored(x, _flags(table, more[given[0]], f"--{given[0]}") == (given == ["censored"]))
    return Job(table, partial(fit, data), data)


def srm(arguments: Namespace) -> Job:
    """Interval ends and counts, or failure times. Timestamps count from the first."""
    table, times, more = read(
        arguments,
        Column(place=0 if arguments.counts else None),
        counts=Column(arguments.counts),
        status=Column(arguments.status),
    )
    if len(more) > 1:
        raise ValueError("give only one of --counts and --status")
    if arguments.gaps or arguments.kind in ("timestamps", "log"):
        times = np.cumsum(times)
    end = float(times[-1]) if arguments.end is None else arguments.end
    if "status" in more:
        arrays.require(
            np.diff(times, prepend=0) >= 0, times, "times", "in order (pass --gaps for times between failures)"
        )
        times = times[_flags(table, more["status"], "--status")]
    fit = partial(
        stoclib.fit_software_reliability,
        times,
        more.get("counts"),
        end=end,
        model=arguments.model,
        phases=arguments.phases,
        **_em(arguments),
    )
    return Job(table, fit, (times, more.get("counts"), end))


def bivariate(arguments: Namespace) -> Job:
    """States and durations. An unusable row ends a record: its state was entered, but its length is unknown."""
    columns = {"states": Column(arguments.state_column, usual="state", place=0), "split": Column(arguments.split)}
    table, durations, more = read(
        arguments, Column(usual="duration", place=None if arguments.kind == "timestamps" else 1), **columns
    )
    states = table.columns[1][: durations.size]  # with timestamps, a row's state lasts until the next row
    arrays.integers(states, "states", 0, _limits.OBSERVABLE_STATES - 1)
    data: Any = states, durations
    if "split" in more:
        unusable = _flags(table, more["split"], "--split")
        arrays.non_negative(durations := np.where(unusable, 0.0, durations), "durations")
        cuts = np.flatnonzero(unusable[:-1]) + 1
        data = tuple(np.split(column, cuts) for column in (states, durations))
        if arguments.complete:  # a record then ends with the jump into the unusable row
            lengths = [np.count_nonzero(~own) for own in np.split(unusable, cuts)]
            data = tuple([own[:length] for own, length in zip(column, lengths, strict=True)] for column in data)
    hidden = arguments.states if len(arguments.states) > 1 else arguments.states[0]
    keywords = {name: getattr(arguments, name) for name in ("structure", "dead_time", "complete")}
    return Job(table, partial(stoclib.fit_bivariate, data[0], data[1], hidden, **keywords, **_em(arguments)), data)


FAMILIES = {
    "stable": stable,
    "erchmm": erchmm,
    "map": map_,
    "traffic": traffic,
    "ph": ph,
    "srm": srm,
    "bivariate": bivariate,
}
