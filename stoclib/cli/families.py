"""For each family of `stoclib fit`: which columns it reads, and which fitter it calls."""

import re
import warnings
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
from ..fitting.problem import FitProblem
from ..fitting.result import Fit
from ..io.data_table import Column, Format, Table
from ..io.interval_counts import FILLERS, usual_period, with_absent_periods
from ..io.reading import naming, read_table, samples_of
from . import summary

_UNEVEN_PERIODS = 1.25  # the longest over the shortest; calendar months stay below it
_NAMED_HOLES = 3
_DAY = 86400  # seconds


@dataclass(frozen=True)
class Job:
    """The table that was read, a function that runs the fit, and the `data` in the form that `plot` takes."""

    table: Table
    fit: Callable[[], Fit]
    data: Any

    def quantities(self, fit: Fit, problem: FitProblem) -> dict[str, Callable[[Any], Any]]:
        """Return the functions of a model to which `--bootstrap` gives intervals."""
        return problem.quantities(fit.model)

    def summary(self, fit: Fit, problem: FitProblem, device: str) -> str:
        """Return what to print."""
        return summary.of(fit, problem, self.table.names[0], device)

    def extras(self, fit: Fit) -> dict[str, Any]:
        """Return what the JSON has beside the fit."""
        return {}


def read(arguments: Namespace, first: Column, **others: Column) -> tuple[Table, Floats, dict[str, Floats]]:
    """Read the file. Return its table, the samples from the column `first`, and the `others` by name.

    Only the other columns that the user asked for are returned. Their rows are aligned with the samples.
    """
    others = {name: column for name, column in others.items() if column.key is not None or column.place is not None}
    options: Any = _options(arguments, *Format.__annotations__)
    first = first._replace(key=arguments.column, instants=arguments.kind == "timestamps")
    if arguments.kind != "values":
        first = first._replace(role=arguments.kind)
    table = read_table(arguments.file, [first, *others.values()], options, arguments.kind == "log")
    x = samples_of(table, arguments.kind, arguments.sort, options)
    if x.size <= table.size:  # otherwise counts were filled in, which have no line
        arguments.table = table  # so that any later error can name its line
        table.dropped = table.size - x.size
    return (table, x, {name: column[table.dropped :] for name, column in zip(others, table.columns[1:], strict=True)})


@contextmanager
def naming_lines(arguments: Namespace) -> Iterator[None]:
    """Add the file's name to a ValueError, and replace an index into the samples from `read` by its line number."""
    arguments.table = None
    with naming(arguments.file):
        try:
            yield
        except ValueError as error:
            if arguments.table and (row := re.search(r"(?<=, )row (\d+)(?=, has)", str(error))):
                raise ValueError(str(error).replace(row[0], arguments.table.where(int(row[1])), 1)) from None
            index = re.search(r"but \w+\[(\d+)\] is", str(error))
            if not (index and arguments.table):
                raise
            place = arguments.table.where(int(index[1]) + arguments.table.dropped)
            raise ValueError(f"{place}: {str(error).replace(index[0], 'but this is')}") from None


def read_counts(arguments: Namespace) -> tuple[Table, Counts] | None:
    """Read the arrival counts if `--counts` is given. Return None otherwise, as the file then holds gaps."""
    if (arguments.counts is None) != (arguments.width is None):
        raise ValueError("--counts and --width go together: the column, and the time that each row covers")
    if arguments.counts is None:
        return None
    if arguments.column is not None or arguments.kind != "values":
        raise ValueError("--counts names the only column that is read: leave --column and --kind unset")
    arguments.column = arguments.counts
    arguments.kind = "counts"
    table, counts, _ = read(arguments, Column())
    return table, Counts(counts, arguments.width)


def _flags(table: Table, values: Floats, option: str) -> Any:
    """Check the column of zeros and ones that `option` names, and return it as booleans."""
    if option == "--status" and values.min() == 1 and values.max() == 2:  # R's survival package has 2 for an event
        values = values - 1
    if (bad := (values != 0) & (values != 1)).any():
        raise ValueError(
            f"{table.where(int(bad.argmax()) + table.dropped)}: the column of {option} must be 0 or 1, not "
            f"{values[bad][0]:g}; --status also takes R's coding, with 1 for censored and 2 for an event"
        )
    return values == 1


def _options(arguments: Namespace, *names: str) -> dict[str, Any]:
    """Return the named options as keywords, for a function that has the same names for them."""
    return {name: getattr(arguments, name) for name in names}


def _em(arguments: Namespace, *names: str) -> dict[str, Any]:
    """Return the keywords of an EM fitter: those that all have, and the options `names`."""
    keywords = _options(arguments, "max_iter", "tol", "progress", *names)
    return {**keywords, "n_starts": arguments.starts, "rng": arguments.seed}


def stable(arguments: Namespace) -> Job:
    """Prepare the fit of a stable law to one column of values, which may be weighted."""
    table, x, more = read(arguments, Column(), weights=Column(arguments.weights, role="weights"))
    keywords = _options(arguments, "method", "parameterization", "resolution", "rounding")
    keywords["weights"] = more.get("weights")
    return Job(table, partial(stoclib.fit_stable, x, fixed=dict(arguments.fixed or ()), **keywords), x)


def erchmm(arguments: Namespace) -> Job:
    """Prepare the fit of an ER-CHMM to one column of gaps."""
    table, x, _ = read(arguments, Column())
    states = 5 if arguments.states is None and arguments.orders is None else arguments.states
    keywords = _em(arguments, "orders", "method", "resolution", "rounding")
    return Job(table, partial(stoclib.fit_erchmm, x, states=states, **keywords), x)


def map_(arguments: Namespace) -> Job:
    """Prepare the fit of a MAP to gaps or to counts, or of a BMAP to gaps and batch sizes."""
    keywords = _em(arguments, "structure", "resolution", "rounding")
    if counted := read_counts(arguments):
        if arguments.sizes is not None:
            raise ValueError("give only one of --sizes and --counts")
        table, data = counted
        return Job(table, partial(stoclib.fit_map, data, arguments.states, **keywords), data)
    table, x, more = read(arguments, Column(), sizes=Column(arguments.sizes))
    if not more:
        return Job(table, partial(stoclib.fit_map, x, arguments.states, **keywords), x)
    if arguments.structure != "general" or arguments.resolution not in ("auto", 0):
        raise ValueError("--sizes cannot go with --structure mmpp, or with --resolution")
    batches = x, more["sizes"]
    return Job(table, partial(stoclib.fit_bmap, *batches, arguments.states, **_em(arguments)), batches)


def traffic(arguments: Namespace) -> Job:
    """Prepare the fit of a traffic model to gaps or to counts."""
    table, data = read_counts(arguments) or read(arguments, Column())[:2]
    fit = partial(stoclib.fit_traffic, data, states=arguments.states, rng=arguments.seed, progress=arguments.progress)
    return Job(table, fit, data)


def srm(arguments: Namespace) -> Job:
    """Prepare the fit of a software reliability model to counts in intervals, or to failure times.

    If the file holds timestamps, time is measured from the first failure, or from the start of the first period.
    With `--missing zero` or `unknown`, evenly spaced rows cover one period each, and the absent periods are filled in.
    """
    columns = {"counts": Column(arguments.counts, role="counts"), "status": Column(arguments.status)}
    table, times, more = read(arguments, Column(place=0 if arguments.counts else None), **columns)
    if len(more) > 1:
        raise ValueError("give only one of --counts and --status")
    if arguments.gaps or arguments.kind in ("timestamps", "log"):
        times = np.cumsum(times)
    counts = more.get("counts")
    steps = np.diff(times, prepend=0.0) if arguments.kind == "timestamps" else np.diff(times)
    period = None if arguments.gaps else usual_period(steps)
    is_filled = arguments.missing in FILLERS
    if period and not is_filled and np.mean(steps < 1.5 * period) <= 0.5:
        period = None  # most periods are longer than the shortest, so they are uneven by design
    if counts is not None and arguments.kind == "timestamps":
        if period:
            steps = np.array([period]) if is_filled else steps[steps < 1.5 * period]
        first_period = _first_period(table, steps, arguments.first_period)
        if first_period:
            times = first_period + np.append(0.0, times)
            counts = table.columns[1]
            table.dropped = 0
    elif arguments.first_period is not None:
        raise ValueError("--first-period goes with --counts and --kind timestamps")
    if counts is not None:
        if arguments.column is None and table.names[0] and table.names[0] == table.names[1]:
            raise ValueError("name the column of the periods' ends with --column; for dates, add --kind timestamps")
        if period and not is_filled:
            _warn_of_absent_periods(table, times, period, arguments.first_period)
        elif period:
            arrays.integers(
                np.where(np.isnan(counts), 0, counts), "counts", 0, 1 << 53
            )  # while an index is still a row
            times, counts = with_absent_periods(
                times, counts, period, FILLERS[arguments.missing], arguments.first_period
            )
    end = float(times[-1]) if arguments.end is None else arguments.end
    if table.has_dates:
        _check_seconds("--end", end, float(times[-1]))
        _check_seconds("--until", arguments.until, end)
    if "status" in more:
        is_in_order = np.diff(times, prepend=0) >= 0
        arrays.require(is_in_order, times, "times", "in order (pass --gaps for times between failures)")
        times = times[_flags(table, more["status"], "--status")]
    fit = partial(stoclib.fit_software_reliability, times, counts, end=end, **_em(arguments, "model", "phases"))
    return Job(table, fit, (times, counts, end))


def _warn_of_absent_periods(table: Table, ends: Floats, period: float, first_period: float | None) -> None:
    """Warn of the rows of a fault log that cover several periods, because the rows before them are absent."""
    lengths = np.maximum(np.rint(np.diff(ends, prepend=first_period or 0.0) / period), 1)
    rows = np.flatnonzero(lengths > 1)
    if not rows.size:
        return
    holes = [f"{lengths[row] - 1:.0f} before {table.where(int(row) + table.dropped)}" for row in rows[:_NAMED_HOLES]]
    if rows.size > _NAMED_HOLES:
        holes.append(f"and {rows.size - _NAMED_HOLES} more holes")
    warnings.warn(
        f"{(lengths - 1).sum():.0f} of {lengths.sum():.0f} periods have no row: {', '.join(holes)}. Each was merged "
        "with the next row's period, which is right if that row counts their faults too. If their faults were not "
        "recorded, pass --missing unknown; if none were found, --missing zero",
        stacklevel=2,
    )


def _check_seconds(option: str, time: float | None, end: float) -> None:
    """Refuse a time before the `end` of a dated log, as it was probably given in days or in periods."""
    if time is not None and time < end:
        raise ValueError(
            f"with dates, {option} is in seconds from the start of the log, and a day has {_DAY}: it must be no "
            f"earlier than the end of the log, {end:.10g} seconds ({end / _DAY:.4g} days), but is {time:g}"
        )


def _first_period(table: Table, periods: Floats, given: float | None) -> float:
    """Return the length of the period that ends at the first timestamp, given the lengths of the later `periods`.

    It is 0 if the first row has no faults, as that row then marks the start of testing.
    """
    if given is not None:
        return arrays.positive_number(given, "--first-period")
    if table.columns[1][0] == 0:
        return 0.0
    usual = float(np.median(periods))
    if periods.max() > _UNEVEN_PERIODS * periods.min():
        unit = " seconds" if table.has_dates else ""
        warnings.warn(
            f"the periods last from {periods.min():.10g} to {periods.max():.10g}{unit}, and the file does not say when "
            f"the first began. It was given the median length, {usual:.10g}; --first-period sets another",
            stacklevel=2,
        )
    return usual


def bivariate(arguments: Namespace) -> Job:
    """Prepare the fit of a bivariate chain to states and durations.

    An unusable row ends a record: its state was entered, but its duration is unknown. So does the end of a
    segment in a QuB file.
    """
    columns = {"states": Column(arguments.state_column, usual="state", place=0), "split": Column(arguments.split)}
    first = Column(usual="duration", place=None if arguments.kind == "timestamps" else 1, role="dwells")
    table, durations, more = read(arguments, first, **columns)
    states = table.columns[1][: durations.size]  # with timestamps, a row's state lasts until the next row
    arrays.integers(states, "states", 0, _limits.OBSERVABLE_STATES - 1)
    data: Any = states, durations
    if table.records is not None and table.unusable is not None:
        if "split" in more or arguments.kind != "values":
            raise ValueError("this format marks its own records and durations: leave --split and --kind unset")
        cuts = np.flatnonzero(np.diff(table.records)) + 1
        data = _records(states, durations, table.unusable, cuts, arguments.complete)
    elif "split" in more:
        unusable = _flags(table, more["split"], "--split")
        arrays.non_negative(durations := np.where(unusable, 0.0, durations), "durations")
        data = _records(states, durations, unusable, np.flatnonzero(unusable[:-1]) + 1, arguments.complete)
    hidden = arguments.states if len(arguments.states) > 1 else arguments.states[0]
    keywords = _em(arguments, "structure", "dead_time", "complete", "interval")
    keywords["method"] = "em" if arguments.interval is None else "sampled"
    return Job(table, partial(stoclib.fit_bivariate, data[0], data[1], hidden, **keywords), data)


def _records(states: Floats, durations: Floats, unusable: Any, cuts: Any, complete: bool) -> tuple[Any, ...]:
    """Split the rows before each of `cuts`. Return a list of the records' states, and a list of their durations."""
    data = tuple(np.split(column, cuts) for column in (states, durations))
    if not complete:
        return data
    # A complete record ends with the jump into the unusable row.
    lengths = [np.count_nonzero(~flags) for flags in np.split(unusable, cuts)]
    return tuple([part[:length] for part, length in zip(column, lengths, strict=True)] for column in data)


def multistate(arguments: Namespace) -> Job:
    """Prepare the fit of a multi-state model to visits."""
    from .visit_files import read_model, read_visits  # most commands need not import the family

    model = read_model(arguments.model)
    table, visits, effects = read_visits(arguments, model)
    arguments.table = table  # so that any later error can name its line
    return Job(table, partial(stoclib.fit_multistate, model, visits, effects=effects, **_em(arguments)), visits)


FAMILIES = {
    "stable": stable,
    "erchmm": erchmm,
    "map": map_,
    "traffic": traffic,
    "srm": srm,
    "bivariate": bivariate,
    "multistate": multistate,
}
