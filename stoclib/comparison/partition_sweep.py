"""Time an EM iteration of an ER-CHMM for several numbers of partitions, as in section 5 of the MAP paper.

Brazenas, Horvath and Telek start from L*, the number of partitions that the device can run at once, and double it
twice. This sweep also goes below L*, where part of the device is idle.
"""

import time
import warnings
from dataclasses import dataclass

import numpy as np

from .._arrays import Floats
from ..arrivals.erchmm_fit import fit_erchmm
from ..runtime import DeviceError, Target, plan, using
from .timing import TOLERANCES
from .tour.chain_steps import ERLANGS
from .tour.steps import em_steps, exponential_times

METHODS = ("auto", "P-1", "P-2", "P-2-D", "P-3", "P-3-D")

_MULTIPLES = (1 / 16, 1 / 4, 1, 2, 4, 16)  # of L*
_FEWEST_SAMPLES = 100_000
_SAMPLES_PER_LANE = 64  # so that a partition has 4 samples even at the largest multiple
_ITERATIONS = 3  # the first also builds the kernels and uploads the trace, so it is not timed


@dataclass(frozen=True)
class IterationTime:
    """The `seconds` of one iteration over `samples` samples, or None if the device could not run it."""

    device: str
    dtype: str
    method: str
    partitions: int
    samples: int
    seconds: float | None
    correct: bool


def sweep_partitions(target: Target, device_name: str) -> list[IterationTime]:
    """Time every method for each number of partitions. Each must reach the log-likelihood of a default fit."""
    lanes = target.tuning.chain_items * plan.recurrence.width_of(target)
    x = exponential_times(max(_FEWEST_SAMPLES, _SAMPLES_PER_LANE * lanes))
    dtype = target.dtype.name
    found = []
    with using((target,)), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the fits are meant to be cut short
        _, right = _timed_fit(x, "auto", None)
        for partitions in sorted({max(int(multiple * lanes), 1) for multiple in _MULTIPLES}):
            for method in METHODS:
                seconds: float | None
                try:
                    seconds, loglik = _timed_fit(x, method, partitions)
                except DeviceError:
                    seconds, loglik = None, right
                is_correct = bool(abs(loglik - right) <= TOLERANCES[dtype] * abs(right))
                found.append(IterationTime(device_name, dtype, method, partitions, x.size, seconds, is_correct))
    return found


def _timed_fit(x: Floats, method: str, partitions: int | None) -> tuple[float, float]:
    """Return the seconds of the fastest iteration, and the last log-likelihood."""
    ends: list[float] = []
    fit = fit_erchmm(
        x,
        start=ERLANGS,
        method=method,
        partitions=partitions,
        resolution=0,
        callback=lambda _: ends.append(time.perf_counter()),
        **em_steps(_ITERATIONS),
    )
    return float(np.diff(ends).min()), fit.loglik
