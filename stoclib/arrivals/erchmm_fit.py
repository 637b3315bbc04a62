"""Fit an ER-CHMM by EM, for given Erlang orders or by a search over them."""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from .. import _arrays as arrays
from .. import _limits
from .._arrays import Floats
from .._markov import stationary
from ..chain import gaps
from ..chain.cluster import ClusterEvents, ClusterTrace
from ..chain.events import Events, is_dask
from ..chain.passes import Route, Runner, floor_of, forward_backward
from ..chain.trace import Trace
from ..fitting.em import Race, fit_em, ranked
from ..fitting.options import EMKeywords, Options
from ..fitting.problem import Expectation, Point, Problem, Space, normalised
from ..fitting.result import Fit
from ..fitting.structures import order_sets, search
from ..runtime import target
from . import erlang_pass
from .erchmm import ERCHMM, checked_orders
from .variants import METHODS, VariantTrace

_EXCERPT = 8000  # the events that starts race on


def fit_erchmm(
    x: Any,
    orders: ArrayLike | None = None,
    *,
    states: int | None = None,
    method: str = "auto",
    partitions: int | None = None,
    initial: str = "first",
    **em: Unpack[EMKeywords],
) -> Fit:
    """Fit an ER-CHMM to inter-arrival times: an array, a list of independent traces, or a Dask array.

    Give the branches' Erlang `orders`, or `states` to search every set of orders with that sum (ranked by
    log-likelihood in `candidates`), or a `start`. `method` is "auto" or one of the algorithms of Brazenas,
    Horvath and Telek: "serial", "P-1", "P-2", "P-2-D", "P-3", "P-3-D". All give the same result.
    `initial` updates the initial vector from the "first" sample (exact EM), from the "mean" over all samples,
    or as the "stationary" vector. For the other keywords see `docs/fitting.md`.
    """
    options = Options.of(em, ERCHMM)
    arrays.one_of(method, "method", ("auto", *METHODS))
    arrays.one_of(initial, "initial", ("first", "mean", "stationary"))
    partitions = None if partitions is None else arrays.count(partitions, "partitions")
    structures = _structures(orders, states, options.start)
    if is_dask(x) and (method != "auto" or partitions or options.executor):
        raise ValueError("a Dask array is fitted where it lies: leave method, partitions and executor unset")
    events = ClusterEvents(x) if is_dask(x) else Events.checked(x)
    gaps.check_fittable(events)
    if events.zeros:
        structures = [structure for structure in structures if 1 in structure]
        if not structures:
            raise ValueError("x has gaps of zero, which only a branch of order 1 can produce: add one to orders")
    fits = search(partial(_fit, events, method, partitions, initial), structures, options)
    return ranked(fits, searched=orders is None and options.start is None)


def _structures(orders: ArrayLike | None, states: int | None, start: ERCHMM | None) -> list[tuple[int, ...]]:
    given = None if orders is None else tuple(checked_orders(orders).tolist())
    if start is not None:
        if given not in (None, tuple(start.orders.tolist())):
            raise ValueError(f"orders {given} differ from those of start, {tuple(start.orders.tolist())}")
        given = tuple(start.orders.tolist())
    if given is None and states is None:
        raise ValueError("give orders, states or start")
    if given is None:
        return order_sets(arrays.count(states, "states", 1, _limits.BRANCHES), "states")
    if orders is not None and states is not None or states not in (None, sum(given)):
        raise ValueError(f"give either states or the orders, {given}, not both")
    return [given]


class _Branches(Space):
    """theta is (transitions, initial, rates), with rates in the data's own unit."""

    def __init__(self, orders: tuple[int, ...], rule: str, events: Events) -> None:
        self.structure, self.route = orders, Route()
        self._orders, self._rule, self._unit = np.array(orders), rule, events.unit
        self._size = size = len(orders)
        self._fastest = gaps.fastest_rate(events) * self._orders
        self.dependent = slice(0) if rule == "first" else slice(size * size, size * size + size)

    def _parts(self, theta: Floats) -> tuple[Floats, Floats, Floats]:
        size = self._size
        return theta[: size * size].reshape(size, size), theta[-2 * size : -size], theta[-size:]

    def model(self, theta: Floats) -> ERCHMM:
        transitions, initial, rates = self._parts(theta)
        return ERCHMM(self._orders, rates / self._unit, transitions, initial)

    def n_params(self, start: Floats) -> int:
        """The rates and the free transition probabilities; the initial vector is not counted."""
        return int(np.count_nonzero(self._parts(start)[0]))

    def project(self, theta: Floats) -> Floats:
        transitions, initial, rates = self._parts(theta)
        normalised(theta[: -self._size].reshape(-1, self._size))
        if self._rule == "stationary":
            initial[:] = stationary(transitions, initial)
        np.minimum(np.maximum(rates, 1e-30, out=rates), self._fastest, out=rates)
        return theta

    def expectation(self, loglik: float, sums: Floats, negligible: float) -> Expectation:
        """Equations 12 to 14 of the paper, as counts and exposures."""
        size = self._size
        moves = sums[:-size].reshape(size + 1, size)  # the last row comes from the start of a trace
        visits = moves.sum(axis=0)
        if self._rule == "mean":
            moves[size] = visits
        exposure = np.concatenate([moves.sum(axis=1).repeat(size), sums[-size:] + 1e-300])
        if visits.min() <= negligible:  # what a branch that no sample visits has gathered is the floor's
            exposure[np.concatenate([(visits <= negligible).repeat(size), [False] * size, visits <= negligible])] = 0.0
        sums[-size:] = visits * self._orders
        return Expectation(loglik, sums, exposure)


def _problem(events: Events, make_trace: Callable[..., Runner]) -> Problem:
    def expect(points: Sequence[Any]) -> list[Expectation]:
        found: dict[int, Expectation] = {}
        for size in {len(space.structure) for space, _ in points}:
            indices = [i for i, (space, _) in enumerate(points) if len(space.structure) == size]
            spaces, thetas = zip(*(points[i] for i in indices), strict=True)
            family, trace = erlang_pass.family(size), make_trace(size)

            def encode(group: list[int], logarithmic: bool, spaces: Any = spaces, thetas: Any = thetas) -> Any:
                orders = [spaces[k].structure for k in group]
                return erlang_pass.encode(orders, [thetas[k] for k in group], logarithmic, target().dtype)

            results = forward_backward(trace, family, [space.route for space in spaces], encode)
            for i, space, (loglik, sums, _) in zip(indices, spaces, results, strict=True):
                found[i] = space.expectation(loglik, sums, floor_of(trace.dtype) ** 0.6)
        return [found[i] for i in range(len(points))]

    return Problem(expect, events.size, -events.size * np.log(events.unit), target().eps)


def _fit(
    events: Events,
    method: str,
    partitions: int | None,
    rule: str,
    options: Options,
    structures: Sequence[tuple[int, ...]],
) -> list[Fit]:
    widest = erlang_pass.family(max(map(len, structures)))
    fused = cache(
        lambda: ClusterTrace(events, widest) if isinstance(events, ClusterEvents) else Trace(events, widest, partitions)
    )
    variant = cache(lambda size: VariantTrace(events, erlang_pass.family(size), method, partitions))
    problem = _problem(events, lambda size: fused() if method == "auto" else variant(size))

    searching, start = len(structures) > 1, options.start
    starts: list[Point] = []
    if start is not None:
        starts.append((_Branches(structures[0], rule, events), start._theta(events.unit)))
    if not options.starts(1):
        return fit_em(problem, starts, options)

    excerpt = events.excerpt(_EXCERPT)
    times = gaps.sorted_times(excerpt)
    for orders in structures:
        rng, size = options.generator(*orders), len(orders)
        arrangements = size * len(set(orders))
        for k in range(
            options.starts(
                1 if size == 1 else min(2 + arrangements // 2, 6) if searching else min(4 + arrangements, 16)
            )
        ):
            space = _Branches(orders, rule, events)
            theta = _start(np.array(orders), times, rng, k == 0)
            if start is not None:
                theta *= start._theta(events.unit) > 0
            starts.append((space, space.project(theta)))
    trace = Trace(excerpt, widest)
    rough = _problem(excerpt, lambda _: trace)
    return fit_em(
        problem,
        starts,
        options,
        Race(rough, heat=8, finalists=1 if searching else 2, abandon=events.size > 2 * _EXCERPT),
    )


def _start(orders: Any, times: Floats, rng: np.random.Generator, first: bool) -> Floats:
    """Give each branch a band of the data, in a random order, and make the chain somewhat sticky."""
    size = orders.size
    means = rng.permutation(gaps.band_means(times, size, rng, even=first))
    stickiness = rng.uniform(0.0, 0.9)
    transitions = stickiness * np.eye(size) + (1 - stickiness) * rng.dirichlet(np.full(size, 3.0), size)
    return np.concatenate([transitions.ravel(), np.full(size, 1 / size), orders / means])
