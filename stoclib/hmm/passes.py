"""Run forward-backward by the cheapest route that proves exact for each model.

1. Guess the vectors at the ends of blocks, looking some steps ahead.
2. If a guess proves wrong, look further ahead; in the end, do the matrix pass and guess nothing.
3. If the floor under the scaled numbers may have mattered, do that in logarithms.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from .._arrays import Floats
from ..numerics.exponentials import NO_LOG
from .family import Batch, Family

_FIRST_LOOKAHEAD = 64
_SHORTEST_LOOKAHEAD = 16
_LONGEST_LOOKAHEAD = 1024
_TOLERANCES = {"float64": 1e-12, "float32": 2e-5}  # of a guessed vector
_AMPLE = 1 / 30  # of the tolerance: a smaller mismatch suggests that a shorter lookahead would do
_SHORTENING = 0.75
_PASSES_BEFORE_SHORTENING = 8
_PASSES_BEFORE_ANOTHER_ROUTE = 24
_TELLING_MISMATCH = 0.01  # below it, the rate of forgetting can be read off the mismatch
_LOOKAHEAD_MARGIN = 1.3
_BLIND_GROWTH = 6.0  # of the lookahead, where that rate is unknown
_IMPOSSIBLE = NO_LOG / 10  # a log-likelihood below it has a factor of zero in it


class Runner(Protocol):
    """A trace on devices, near or far."""

    dtype: np.dtype[Any]

    def capacity(self, family: Family, sums: int) -> int:
        """Return how many models may share a launch."""

    def run(self, batch: Batch) -> tuple[Floats, Floats | None]:
        """Return the reports, as (model, report_size), and the record."""


@dataclass
class Route:
    """What earlier passes found out about a model; the next model of the same run will be much like it."""

    lookahead: int = _FIRST_LOOKAHEAD  # 0 for the matrix pass
    logarithmic: bool = False
    passes: int = 0  # since the route last changed

    @property
    def kind(self) -> tuple[bool, bool]:
        """Whether it is in logarithms, and whether it guesses. Only models of one kind share a launch."""
        return self.logarithmic, self.lookahead > 0 and not self.logarithmic

    def succeeded(self, amply: bool) -> None:
        """Every so often, try a cheaper route again."""
        self.passes += 1
        patience = _PASSES_BEFORE_SHORTENING if amply and self.lookahead else _PASSES_BEFORE_ANOTHER_ROUTE
        if self.passes < patience:
            return
        self.passes = 0
        if self.logarithmic:
            self.logarithmic = False
        elif amply and self.lookahead:
            self.lookahead = max(int(_SHORTENING * self.lookahead), _SHORTEST_LOOKAHEAD)
        elif amply:
            self.lookahead = _LONGEST_LOOKAHEAD // 2

    def guessed_wrong(self, mismatch: float, tolerance: float) -> None:
        """Forgetting is exponential, so the mismatch says how much further to look."""
        growth = _BLIND_GROWTH
        if mismatch < _TELLING_MISMATCH:
            growth = _LOOKAHEAD_MARGIN * math.log(tolerance) / math.log(mismatch)
        further = int(self.lookahead * growth)
        self.lookahead = further if further <= _LONGEST_LOOKAHEAD else 0
        self.passes = 0

    def left_the_range(self) -> None:
        """Go on in logarithms."""
        self.logarithmic = True
        self.passes = 0


class Encoded(NamedTuple):
    """Models as kernel parameters, a row each. `decode` turns their rows of `sums` raw sums into expected counts."""

    parameters: Floats
    sums: int
    decode: Callable[[Floats], Any]


class Outcome(NamedTuple):
    """What a pass finds for one model."""

    loglik: float
    counts: Any
    record: Floats | None


def forward_backward(
    trace: Runner,
    family: Family,
    routes: Sequence[Route],
    encode: Callable[[list[int], bool], Encoded],
    record: str = "",
) -> list[Outcome]:
    """Return the outcome for each model. `encode(indices, logarithmic)` gives those models' parameters.

    A model whose guesses or whose range fail their checks goes round again by a more careful route.
    """
    outcomes: dict[int, Outcome] = {}
    capacity = trace.capacity(family, 0)
    while len(outcomes) < len(routes):
        waiting = [index for index in range(len(routes)) if index not in outcomes]
        kind = logarithmic, guesses = routes[waiting[0]].kind
        group = [index for index in waiting if routes[index].kind == kind][: 1 if logarithmic else capacity]
        encoded = encode(group, logarithmic)
        capacity = min(capacity, trace.capacity(family, encoded.sums))
        if len(group) > capacity:
            continue
        lookaheads = tuple(routes[index].lookahead if guesses else 0 for index in group)
        batch = Batch(family, encoded.parameters, encoded.sums, lookaheads, logarithmic, record)
        found = _attempt(trace, batch, encoded.decode, [routes[index] for index in group])
        outcomes.update((index, outcome) for index, outcome in zip(group, found, strict=True) if outcome)
    return [outcomes[index] for index in range(len(routes))]


def _attempt(trace: Runner, batch: Batch, decode: Callable[[Floats], Any], routes: list[Route]) -> list[Outcome | None]:
    """Run a batch, and tell each route how it went. A model that failed a check has no outcome."""
    reports, record = trace.run(batch)
    are_finite: Any = np.isfinite(reports).all(axis=1)
    sums = reports[:, : batch.sums]
    if not are_finite.all():
        sums = np.where(are_finite[:, None], sums, 0.0)
    counts = decode(sums)

    logliks = reports[:, batch.column_of("loglik")].tolist()
    floor_shares = reports[:, batch.column_of("floor_share")].tolist()
    mismatches = reports[:, batch.column_of("mismatch")].tolist()
    tolerance = _TOLERANCES["float64" if trace.dtype == np.float64 else "float32"]
    eps = float(np.finfo(trace.dtype).eps)
    outcomes: list[Outcome | None] = [None] * len(routes)
    for k, route in enumerate(routes):
        if batch.lookaheads[k] and not mismatches[k] <= tolerance:
            route.guessed_wrong(mismatches[k], tolerance)
        elif not batch.logarithmic and not (are_finite[k] and floor_shares[k] < eps):
            route.left_the_range()
        else:
            route.succeeded(amply=mismatches[k] < _AMPLE * tolerance)
            is_possible = are_finite[k] and logliks[k] > _IMPOSSIBLE
            outcomes[k] = Outcome(logliks[k] * math.log(2) if is_possible else -math.inf, counts[k], record)
    return outcomes
