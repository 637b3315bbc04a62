"""The parameter spaces of the four structures, for EM. Rates are per `Scale.unit` of time."""

import math
from typing import NamedTuple

import numpy as np

from .._arrays import Floats, Ints
from ..fitting.em.space import SLOWEST_RATE, TINY_EXPOSURE, Expectation, Space, normalised
from ..numerics import markov
from .canonical import sorted_series
from .distribution import PhaseType

STRUCTURES = ("cf1", "general", "hyper-erlang", "hyperexponential")

_LEAST_EXIT = 2e-15  # relative to a phase's total rate; a smaller exit rate is lost in rounding the row sum
_NEARLY_EQUAL = 1 - 1e-15  # a ratio of rates that rounding alone has put out of order


class Scale(NamedTuple):
    """The unit of time in which a fit works, and the upper bound on rates in that unit."""

    unit: float
    fastest: float


class PhaseSpace(Space):
    """A space whose theta holds `entries` initial probabilities, and then the rates.

    `edges` has a row (source, target) for each transition, where the target `phases` is the absorbing state. `shape`
    holds the phases, the lower and the upper bandwidth, and the number of edges, for `general_layout.SHAPE`.
    """

    def __init__(self, entries: int, phases: int, edges: Ints, scale: Scale) -> None:
        self.entries = entries
        self.phases = phases
        self.scale = scale
        self.edges = edges.astype(np.int32).ravel()
        reach = edges[:, 1] - edges[:, 0]
        self.shape = [phases, max(-int(reach.min()), 0), int(reach.max()), len(edges)]

    def encode(self, theta: Floats) -> Floats:
        """Return the initial vector and the rate of each edge."""
        return theta

    def expectation(self, loglik: float, starts: Floats, times: Floats, jumps: Floats) -> Expectation:
        """Return counts and exposures, from the starts and time in each phase and the jumps along each edge."""
        exposure = np.concatenate([np.full(self.entries, starts.sum()), times[self.edges[::2]]])
        return Expectation(loglik, np.concatenate([starts, jumps]), exposure)

    def model(self, theta: Floats) -> PhaseType:
        size = self.phases
        encoded = self.encode(theta)
        rates = np.zeros((size, size + 1))
        rates[self.edges[::2], self.edges[1::2]] = encoded[size:] / self.scale.unit
        exits = np.where(rates[:, size] > 0, np.maximum(rates[:, size], _LEAST_EXIT * rates.sum(axis=1)), 0.0)
        return PhaseType(encoded[:size], markov.with_diagonal(rates[:, :size], exits))

    def n_params(self, start: Floats) -> int:
        return int(np.count_nonzero(start)) - 1

    def project(self, theta: Floats) -> Floats:
        normalised(theta[: self.entries])
        rates = theta[self.entries :]
        np.minimum(np.maximum(rates, SLOWEST_RATE, out=rates), self.scale.fastest, out=rates)
        return theta


class General(PhaseSpace):
    """The general structure. `pattern`, of shape (phases, phases + 1), is non-zero where a rate is allowed.

    Its last column is for the exits.
    """

    def __init__(self, pattern: Floats, scale: Scale) -> None:
        super().__init__(len(pattern), len(pattern), np.argwhere(pattern), scale)
        self.structure = self.phases


class Series(PhaseSpace):
    """CF1: phases in series with ascending rates."""

    def __init__(self, phases: int, scale: Scale) -> None:
        super().__init__(phases, phases, _in_series(phases), scale)
        self.structure = phases

    def canonical(self, theta: Floats) -> Floats:
        rates = theta[self.phases :]
        if (rates[1:] >= rates[:-1] * _NEARLY_EQUAL).all():
            return theta
        return np.concatenate(sorted_series(theta[: self.phases], rates))


class Mixture(PhaseSpace):
    """A mixture of Erlang branches with fixed `orders`. theta holds their weights, and then their rates."""

    def __init__(self, orders: tuple[int, ...], scale: Scale) -> None:
        self.structure = orders
        self.orders = np.array(orders)
        self._firsts = np.cumsum(orders) - orders
        phases = sum(orders)
        edges = _in_series(phases)
        edges[self._firsts + orders - 1, 1] = phases  # the last phase of a branch leads to the exit
        self.log_factorials = np.array([math.lgamma(order) for order in orders])
        super().__init__(len(orders), phases, edges, scale)

    def encode(self, theta: Floats) -> Floats:
        initial = np.zeros(self.phases)
        initial[self._firsts] = theta[: self.entries]
        return np.concatenate([initial, theta[self.entries :].repeat(self.orders)])

    def expectation(self, loglik: float, starts: Floats, times: Floats, jumps: Floats) -> Expectation:
        return self.of_branches(loglik, starts[self._firsts], np.add.reduceat(times, self._firsts))

    def of_branches(self, loglik: float, visits: Floats, times: Floats) -> Expectation:
        """Return counts and exposures, from the visits to each branch and the time in it."""
        exposure = np.concatenate([np.full(self.entries, visits.sum()), times + TINY_EXPOSURE * (visits > 0)])
        return Expectation(loglik, np.concatenate([visits, visits * self.orders]), exposure)


def point_of(start: PhaseType, structure: str, scale: Scale) -> tuple[PhaseSpace, Floats]:
    """Return the space and the theta of the model `start`.

    The space has the requested `structure` if the model does. Otherwise it is a mixture or general, as the model
    allows.
    """
    jumps = markov.off_diagonal(start.generator)
    rates = -np.diag(start.generator) * scale.unit
    scale = Scale(scale.unit, max(scale.fastest, rates.max()))

    # In branches, each phase leads either to the next one or to the exit.
    onward = np.append(np.diag(jumps, 1), 0.0)
    is_in_branches = np.count_nonzero(jumps) == np.count_nonzero(onward) and not (start.exits * onward).any()
    firsts = np.flatnonzero(np.append(True, onward[:-1] == 0))
    if is_in_branches and structure == "cf1" and firsts.size == 1:
        return Series(start.phases, scale), np.concatenate([start.initial, rates])

    orders = np.diff(firsts, append=start.phases)
    has_one_rate_per_branch = np.array_equal(rates[firsts].repeat(orders), rates)
    enters_at_the_firsts = not np.delete(start.initial, firsts).any()
    if is_in_branches and has_one_rate_per_branch and enters_at_the_firsts and structure != "general":
        return Mixture(tuple(orders.tolist()), scale), np.concatenate([start.initial[firsts], rates[firsts]])

    if structure.startswith("hyper"):
        raise ValueError(f"start must be {structure}, as from PhaseType.hyper_erlang; or pass structure='general'")
    pattern = np.column_stack([jumps, start.exits]) * scale.unit
    return General(pattern, scale), np.concatenate([start.initial, pattern[pattern > 0]])


def _in_series(phases: int) -> Ints:
    """Return the edges from each phase to the next, as (phases, 2)."""
    return np.column_stack([np.arange(phases), np.arange(phases) + 1])
