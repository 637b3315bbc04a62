"""Run forward-backward by the cheapest route that proves exact for each model."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from .._arrays import Floats
from .shard import FLOOR_SHARE, LOGLIK, MISMATCH, REPORT, Batch, Family, condensed

_FIRST_LOOKAHEAD, _LONGEST_LOOKAHEAD = 64, 1024


class Runner(Protocol):
    """A trace on devices, near or far."""

    dtype: np.dtype[Any]

    def capacity(self, family: Family, sums: int) -> int:
        """Return how many models may share a launch."""

    def run(self, batch: Batch) -> tuple[Floats, Floats | None]:
        """Return the reports of all tiles, and the record."""


@dataclass
class Route:
    """What earlier passes found out about a model; the next model of the same run will be much like it."""

    lookahead: int = _FIRST_LOOKAHEAD
    logarithmic: bool = False
    passes: int = 0  # since the route last changed

    def succeeded(self, slack: bool) -> None:
        """Every so often, try a cheaper route again."""
        self.passes += 1
        if self.passes >= (8 if slack and self.lookahead else 24):
            if self.logarithmic:
                self.logarithmic = False
            elif slack:
                self.lookahead = max(16, self.lookahead * 3 // 4) if self.lookahead else _LONGEST_LOOKAHEAD // 2
            self.passes = 0

    def missed(self, mismatch: float, tolerance: float) -> None:
        """Forgetting is exponential, so the mismatch says how much further to look."""
        factor = 1.3 * math.log(tolerance) / math.log(mismatch) if mismatch < 0.01 else 6.0
        further = int(self.lookahead * factor)
        self.lookahead, self.passes = further if further <= _LONGEST_LOOKAHEAD else 0, 0


@dataclass(frozen=True)
class Encoded:
    """Models as kernel parameters. `decode` turns their rows of raw sums into expected counts."""

    parameters: Floats
    sums: int
    decode: Callable[[Floats], Any]


def floor_of(dtype: np.dtype[Any]) -> float:
    """Return FLOOR of `cl/chain/arithmetic.cl`. It stands in for anything smaller."""
    return 2.0 ** (-450 if dtype == np.float64 else -62)


def log2_of(values: Floats) -> Floats:
    """Return log2, with the kernels' stand-in for log 0."""
    return np.log2(values, out=np.full(values.shape, -1e30), where=values > 0)


def forward_backward(
    trace: Runner,
    family: Family,
    routes: Sequence[Route],
    encode: Callable[[list[int], bool], Encoded],
    record: str = "",
) -> list[tuple[float, Any, Floats | None]]:
    """Return each model's log-likelihood, expected counts and record.

    `encode(indices, logarithmic)` gives those models' parameters. A model whose guesses or whose range
    fail their checks goes round again by a more careful route.
    """
    eps = float(np.finfo(trace.dtype).eps)
    tolerance = 1e-12 if trace.dtype == np.float64 else 2e-5
    results: dict[int, tuple[float, Any, Floats | None]] = {}
    largest = 1 << 30
    while waiting := [i for i in range(len(routes)) if i not in results]:
        logarithmic, exact = routes[waiting[0]].logarithmic, _exact(routes[waiting[0]])
        group = [i for i in waiting if (routes[i].logarithmic, _exact(routes[i])) == (logarithmic, exact)]
        group = group[: 1 if logarithmic else min(largest, trace.capacity(family, 0))]
        encoded = encode(group, logarithmic)
        if len(group) > trace.capacity(family, encoded.sums):
            largest = trace.capacity(family, encoded.sums)
            continue
        lookaheads = tuple(0 if exact else routes[i].lookahead for i in group)
        reports, recorded = trace.run(Batch(family, encoded.parameters, encoded.sums, lookaheads, logarithmic, record))
        totals = condensed(reports)[:, 0]
        mismatches, sound = totals[:, MISMATCH], np.asarray(np.isfinite(totals).all(axis=1))
        counts = encoded.decode(np.where(sound[:, None], totals[:, REPORT:], 0.0))
        for k, i in enumerate(group):
            if not exact and not mismatches[k] <= tolerance:
                routes[i].missed(mismatches[k], tolerance)
            elif not logarithmic and not (sound[k] and totals[k, FLOOR_SHARE] < eps):
                routes[i].logarithmic, routes[i].passes = True, 0
            else:
                routes[i].succeeded(mismatches[k] < tolerance / 30)
                possible = sound[k] and totals[k, LOGLIK] > -1e29
                results[i] = (float(totals[k, LOGLIK]) * math.log(2) if possible else -math.inf, counts[k], recorded)
    return [results[i] for i in range(len(routes))]


def _exact(route: Route) -> bool:
    return route.logarithmic or not route.lookahead
