"""Refit a calibrated traffic model."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from ...arrivals.counts.data import Counts
from ...queues.traffic.fit import recalibrate
from ...runtime import distribute
from ..many import attempted
from ..progress import Progress
from .study import Study

_AT_ONCE = 8  # replicates, between two updates of the bar


def recalibrated(study: Study, replicates: Sequence[Any], executor: Any, progress: Progress) -> list[Any]:
    """Return the model of each replicate, or its error. Each has its own queues to replay."""
    traces = [replicate if isinstance(replicate, Counts) else replicate[0][0] for replicate in replicates]
    models: list[Any] = []
    for first in range(0, len(traces), _AT_ONCE):
        group = traces[first : first + _AT_ONCE]
        models += distribute(partial(attempted, recalibrate, study.settings), group, executor)
        progress.update(len(group), "calibrating")
    return models
