"""The four structures, as parameters for the EM loop. Rates are in the data's own unit."""

import math
from typing import NamedTuple

import numpy as np

from .. import _markov
from .._arrays import Floats, Ints
from ..fitting.problem import Expectation, Space, normalised
from .canonical import sorted_series
from .distribution import PhaseType

STRUCTURES = ("cf1", "general", "hyper-erlang", "hyperexponential")


class Scale(NamedTuple):
    """The data's own unit, and the bound on rates in it."""

    unit: float
    fastest: float


class PhaseSpace(Space):
    """theta is `entries` starting probabilities and then rates. `edges` are (from, to); `phases` is the exit."""

    def __init__(self, entries: int, phases: int, edges: Ints, scale: Scale) -> None:
        self.entries, self.phases, self.scale = entries, phases, scale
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
        size, encoded = self.phases, self.encode(theta)
        rates = np.zeros((size, size + 1))
        rates[self.edges[::2], self.edges[1::2]] = encoded[size:] / self.scale.unit
        # A generator cannot hold an exit below the rounding of its row.
        exits = np.where(rates[:, size] > 0, np.maximum(rates[:, size], 2e-15 * rates.sum(axis=1)), 0.0)
        return PhaseType(encoded[:size], _markov.with_diagonal(rates[:, :size], exits))

    def n_params(self, start: Floats) -> int:
        return int(np.count_nonzero(start)) - 1

    def project(self, theta: Floats) -> Floats:
        normalised(theta[: self.entries])
        rates = theta[self.entries :]
        np.minimum(np.maximum(rates, 1e-30, out=rates), self.scale.fastest, out=rates)
        return theta


class General(PhaseSpace):
    """Any rates that `pattern`, of phases by phases and the exit, allows."""

    def __init__(self, pattern: Floats, scale: Scale) -> None:
        super().__init__(len(pattern), len(pattern), np.argwhere(pattern), scale)
        self.structure = self.phases


class Series(PhaseSpace):
    """CF1: phases in series with ascending rates."""

    def __init__(self, phases: int, scale: Scale) -> None:
        super().__init__(phases, phases, np.add.outer(np.arange(phases), [0, 1]), scale)
        self.structure = phases

    def canonical(self, theta: Floats) -> Floats:
        rates = theta[self.phases :]
        return (
            theta
            if (rates[1:] >= rates[:-1] * (1 - 1e-15)).all()
            else np.concatenate(sorted_series(theta[: self.phases], rates))
        )


class Mixture(PhaseSpace):
    """Erlang branches of fixed `orders`."""

    def __init__(self, orders: tuple[int, ...], scale: Scale) -> None:
        self.structure, self.orders, phases = orders, np.array(orders), sum(orders)
        self._firsts, edges = np.cumsum(orders) - orders, np.add.outer(np.arange(phases), [0, 1])
        edges[self._firsts + orders - 1, 1] = phases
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
        exposure = np.concatenate([np.full(self.entries, visits.sum()), times + 1e-300 * (visits > 0)])
        return Expectation(loglik, np.concatenate([visits, visits * self.orders]), exposure)


def point_of(start: PhaseType, structure: str, scale: Scale) -> tuple[PhaseSpace, Floats]:
    """Return a user's start in the structure asked for; as a general one if it does not have that structure."""
    jumps, size = _markov.off_diagonal(start.generator), start.phases
    rates, onward = -np.diag(start.generator) * scale.unit, np.append(np.diag(jumps, 1), 0.0)
    scale = Scale(scale.unit, max(scale.fastest, rates.max()))
    in_series = np.count_nonzero(jumps) == np.count_nonzero(onward) and not (start.exits * onward).any()
    firsts = np.flatnonzero(np.append(True, onward[:-1] == 0))
    orders = np.diff(firsts, append=size)
    if in_series and structure == "cf1" and firsts.size == 1:
        return Series(size, scale), np.concatenate([start.initial, rates])
    erlangs = np.array_equal(rates[firsts].repeat(orders), rates) and not np.delete(start.initial, firsts).any()
    if in_series and erlangs and structure != "general":
        return Mixture(tuple(orders.tolist()), scale), np.concatenate([start.initial[firsts], rates[firsts]])
    if structure.startswith("hyper"):
        raise ValueError(f"start must be {structure}, as from PhaseType.hyper_erlang; or pass structure='general'")
    pattern = np.column_stack([jumps, start.exits]) * scale.unit
    return General(pattern, scale), np.concatenate([start.initial, pattern[pattern > 0]])
