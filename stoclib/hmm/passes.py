"""Run forward-backward by the cheapest route whose result is verified to be exact for each model.

1. Guess the vectors at the ends of blocks by looking some steps ahead.
2. If a guess proves wrong, look further ahead. As a last resort, run the matrix pass, which guesses nothing.
3. If the lower bound on scaled numbers may have affected the result, repeat the matrix pass in logarithms.

An approximate pass, which only brings a search near an optimum, has a wider tolerance and never takes route 3.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from .._arrays import Floats
from ..fitting.em.space import Space
from ..numerics.exponentials import NO_LOG
from .family import Batch, Family

_LONGEST_LOOKAHEAD = 1024
_TOLERANCES = {"float64": 1e-12, "float32": 2e-5}  # of a guessed vector
_APPROXIMATE_TOLERANCE = 1e-3  # the error is confined to the last few steps of the worst block
_SAFE_SHARE = 1 / 30  # of the tolerance: a smaller mismatch suggests that a shorter lookahead would do
_IMPOSSIBLE = NO_LOG / 10  # a lower log-likelihood means that some event has probability zero


class Runner(Protocol):
    """A trace on local devices or on a cluster."""

    dtype: np.dtype[Any]

    def capacity(self, family: Family, sums: int) -> int:
        """Return how many models may share a launch."""

    def run(self, batch: Batch) -> tuple[Floats, Floats | None]:
        """Return the reports, as (model, report_size), and the record."""


@dataclass
class Route:
    """The route that worked for a model in earlier passes. The next EM iterate will probably need the same."""

    lookahead: int = 64  # 0 for the matrix pass
    logarithmic: bool = False
    passes: int = 0  # since the route last changed
    is_approximate: bool = False  # whether the last pass was

    @property
    def kind(self) -> tuple[bool, bool]:
        """Whether the route uses logarithms, and whether it guesses. Only routes of one kind share a launch."""
        return self.logarithmic, self.lookahead > 0 and not self.logarithmic

    def prepare(self, is_approximate: bool) -> None:
        """Suit the route to the next pass, which may be of another accuracy than the last."""
        if is_approximate:
            self.logarithmic = False
        elif self.is_approximate:  # the exact pass needs four times the digits, so four times the steps
            self.lookahead = min(4 * self.lookahead, _LONGEST_LOOKAHEAD)
        self.is_approximate = is_approximate

    def succeeded(self, with_margin: bool) -> None:
        """Count a successful pass, and try a cheaper route after enough of them."""
        self.passes += 1
        patience = 8 if with_margin and self.lookahead else 24  # shortening is tried sooner than another route
        if self.passes < patience:
            return
        self.passes = 0
        if self.logarithmic:
            self.logarithmic = False
        elif with_margin and self.lookahead:
            self.lookahead = max(int(0.75 * self.lookahead), 16)
        elif with_margin:
            self.lookahead = _LONGEST_LOOKAHEAD // 2

    def guessed_wrong(self, mismatch: float, tolerance: float) -> None:
        """Lengthen the lookahead. The chain forgets exponentially, so the mismatch tells by how much."""
        growth = 6.0  # if the rate of forgetting is unknown
        if mismatch < 0.01:  # small enough to give the rate at which the chain forgets
            growth = 1.3 * math.log(tolerance) / math.log(mismatch)  # with a margin of 30%
        further = int(self.lookahead * growth)
        self.lookahead = further if further <= _LONGEST_LOOKAHEAD else 0
        self.passes = 0

    def switch_to_logarithms(self) -> None:
        """Use logarithms from now on, because scaled numbers went out of range."""
        self.logarithmic = True
        self.passes = 0


class RoutedSpace(Space):
    """A parameter space whose E-step is `forward_backward`. Each run of EM keeps a `route` between its passes."""

    route: Route

    def for_a_run(self) -> Self:
        space = super().for_a_run()
        space.route = Route()
        return space


class Encoded(NamedTuple):
    """Models as kernel parameters, one row each.

    The kernel returns `sums` reals for each model, and `decode` converts those rows to expected counts.
    """

    parameters: Floats
    sums: int
    decode: Callable[[Floats], Any]


class Outcome(NamedTuple):
    """The result of a pass for one model."""

    loglik: float
    counts: Any
    record: Floats | None


def forward_backward(
    trace: Runner,
    family: Family,
    routes: Sequence[Route],
    encode: Callable[[list[int], bool], Encoded],
    record: str = "",
    is_approximate: bool = False,
) -> list[Outcome]:
    """Return the outcome for each model. `encode(indices, logarithmic)` gives those models' parameters.

    A model that fails the check of its guesses or of its range is run again by a more careful route.
    """
    outcomes: dict[int, Outcome] = {}
    capacity = trace.capacity(family, 0)
    for route in routes:
        route.prepare(is_approximate)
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
        found = _attempt(trace, batch, encoded.decode, [routes[index] for index in group], is_approximate)
        outcomes.update((index, outcome) for index, outcome in zip(group, found, strict=True) if outcome)
    return [outcomes[index] for index in range(len(routes))]


def _attempt(
    trace: Runner, batch: Batch, decode: Callable[[Floats], Any], routes: list[Route], is_approximate: bool
) -> list[Outcome | None]:
    """Run a batch and update each model's route. The outcome of a model that failed a check is None."""
    reports, record = trace.run(batch)
    are_finite: Any = np.isfinite(reports).all(axis=1)
    sums = reports[:, : batch.sums]
    if not are_finite.all():
        sums = np.where(are_finite[:, None], sums, 0.0)
    counts = decode(sums)

    logliks = reports[:, batch.column_of("loglik")].tolist()
    floor_shares = reports[:, batch.column_of("floor_share")].tolist()
    mismatches = reports[:, batch.column_of("mismatch")].tolist()
    tolerance = _APPROXIMATE_TOLERANCE if is_approximate else _TOLERANCES[trace.dtype.name]
    eps = float(np.finfo(trace.dtype).eps)
    outcomes: list[Outcome | None] = [None] * len(routes)
    for k, route in enumerate(routes):
        if batch.lookaheads[k] and not mismatches[k] <= tolerance:
            route.guessed_wrong(mismatches[k], tolerance)
        elif not (batch.logarithmic or is_approximate) and not (are_finite[k] and floor_shares[k] < eps):
            route.switch_to_logarithms()
        else:
            route.succeeded(with_margin=mismatches[k] < _SAFE_SHARE * tolerance)
            is_possible = are_finite[k] and logliks[k] > _IMPOSSIBLE
            outcomes[k] = Outcome(logliks[k] * math.log(2) if is_possible else -math.inf, counts[k], record)
    return outcomes
