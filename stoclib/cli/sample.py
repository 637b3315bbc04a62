"""`stoclib sample`: draw from a saved model."""

import sys
from argparse import Namespace
from datetime import UTC, datetime
from typing import Any

import numpy as np

from .. import _arrays as arrays
from .._arrays import Floats, Ints
from ..io.saving import load
from . import devices

_ROWS_AT_ONCE = 1 << 16


def run(arguments: Namespace) -> int:
    """Print draws in a form that `stoclib fit` reads: one column, or CSV with a header."""
    saved = load(arguments.file)
    model = getattr(saved, "model", saved)
    count = arrays.count(arguments.n, "-n", 0, 1 << 40)
    rng = arrays.generator(arguments.seed)
    if not (hasattr(model, "rvs") or hasattr(model, "simulate")):
        raise ValueError(f"{arguments.file} holds a {type(model).__name__}, which has no samples")
    if hasattr(model, "_diagram"):
        raise ValueError(f"{arguments.file} holds a MultiState, whose draws need visits: use its simulate in Python")
    if arguments.start is not None and not arguments.timestamps:
        raise ValueError("--start goes with --timestamps")
    if arguments.timestamps and not hasattr(model, "moment"):
        raise ValueError(f"--timestamps needs a model of the gaps between arrivals, not a {type(model).__name__}")
    with devices.chosen(arguments):
        header, columns = _draw(model, count, rng)
    if arguments.timestamps:
        header, columns = "", [_time_stamps(arguments.start or "0", *columns)]

    sys.stdout.write(header)
    for start in range(0, len(columns[0]), _ROWS_AT_ONCE):
        texts = [map(str, column[start : start + _ROWS_AT_ONCE].tolist()) for column in columns]
        sys.stdout.write("\n".join(map(",".join, zip(*texts, strict=True))) + "\n")
    return 0


def _draw(model: Any, count: int, rng: np.random.Generator) -> tuple[str, Any]:
    """Draw from a model. Return the header line, which is empty for a single column, and the columns."""
    if hasattr(model, "rvs"):
        draws = model.rvs(count, rng)
        has_batch_sizes = isinstance(draws, tuple)
        return ("gap,size\n", draws) if has_batch_sizes else ("", [draws])
    if hasattr(model, "total_faults"):  # each simulation is a whole fault log, of random length
        logs = [model.simulate(rng) for _ in range(count)]
        numbers = np.arange(count).repeat([log.size for log in logs])
        return "log,time\n", [numbers, np.concatenate([[], *logs])]
    return "state,duration\n", model.simulate(count, rng)


def _time_stamps(start: str, gaps: Floats, batch_sizes: Ints | int = 1) -> Any:
    """Return the time of each arrival. If `start` is a date, the gaps are seconds and the times are dates."""
    times = np.cumsum(gaps).repeat(batch_sizes)
    try:
        origin = float(start)
    except ValueError:
        return _dates(start, times)
    arrays.finite(np.asarray(origin), "--start")
    return origin + times


def _dates(start: str, seconds: Floats) -> Any:
    """Return ISO 8601 dates to the microsecond. They are in UTC if `start` names a time zone."""
    try:
        origin = datetime.fromisoformat(start)
    except ValueError:
        raise ValueError(f"--start must be a number, or a date such as 2030-01-31T09:00, not {start!r}") from None
    in_utc = (origin.astimezone(UTC) if origin.tzinfo else origin).replace(tzinfo=None)
    if seconds.max(initial=0.0) > (datetime.max - in_utc).total_seconds():
        raise ValueError("the times would pass the year 9999: after a date, the model's gaps count as seconds")
    dates = np.datetime64(in_utc, "us") + np.round(seconds * 1e6).astype("m8[us]")
    return np.datetime_as_string(dates, timezone="UTC" if origin.tzinfo else "naive")
