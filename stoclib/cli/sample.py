"""`stoclib sample`: draw from a saved model."""

import sys
from argparse import Namespace
from typing import Any

import numpy as np

from .. import _arrays as arrays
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
    with devices.chosen(arguments):
        header, columns = _draw(model, count, rng)

    sys.stdout.write(header)
    for start in range(0, len(columns[0]), _ROWS_AT_ONCE):
        texts = [map(repr, column[start : start + _ROWS_AT_ONCE].tolist()) for column in columns]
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
