"""`stoclib sample`."""

import sys
from argparse import Namespace
from typing import Any

import numpy as np

from .. import _arrays as arrays
from ..io.saving import load
from . import devices


def run(arguments: Namespace) -> int:
    """Print draws in a form that `stoclib fit` reads: one column, or CSV with a header."""
    saved, count = load(arguments.file), arrays.count(arguments.n, "-n", 0, 1 << 40)
    model, rng = getattr(saved, "model", saved), arrays.generator(arguments.seed)
    kind = type(model).__name__
    columns: Any
    with devices.chosen(arguments):
        if kind == "BivariateChain":
            header, columns = "state,duration\n", model.simulate(count, rng)
        elif kind == "BMAP":
            header, columns = "gap,size\n", model.rvs(count, rng)
        elif kind == "SoftwareReliability":
            logs = [model.simulate(rng) for _ in range(count)]
            header, columns = (
                "log,time\n",
                (np.arange(count).repeat([log.size for log in logs]), np.concatenate([[], *logs])),
            )
        elif hasattr(model, "rvs"):
            header, columns = "", [model.rvs(count, rng)]
        else:
            raise ValueError(f"{arguments.file} holds a {kind}, which has no samples")
    sys.stdout.write(header)
    for start in range(0, len(columns[0]), 1 << 16):
        texts = [map(repr, column[start : start + (1 << 16)].tolist()) for column in columns]
        sys.stdout.write("\n".join(map(",".join, zip(*texts, strict=True))) + "\n")
    return 0
