"""Waits and response times, as the time to absorption of a transient Markov chain."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import gammaln, xlogy

from ... import _limits
from ..._arrays import Floats
from ...numerics.exponentials import Evolution, without_tiny
from .costs import WorkBudget, cost
from .servers import Servers
from .solution import Survival

_SMALL_CHAIN = 150  # up to this number of states, squaring is quick
_PRODUCTS_OF_SQUARING = 50  # matrix products, for the Taylor series and the squares
_LOG_TAIL = 30  # a typical question reaches this many mean times into the tail


class TransientChain(NamedTuple):
    """A chain that starts in each state with the probabilities `start`, or else is absorbed at once."""

    start: Floats
    rates: Any  # a sparse matrix without a diagonal
    exits: Floats

    @classmethod
    def given_exit(cls, start: Floats, rates: Any, exits: Floats, chances: Floats) -> "TransientChain":
        """Return the paths of a chain that end in one of `exits`, which they do with the `chances` of each state.

        This is Doob's h-transform.
        """
        kept = np.flatnonzero(chances)
        among_kept = sparse.csr_array(rates)[kept][:, kept]
        chances = chances[kept]
        conditional = sparse.diags_array(1 / chances) @ among_kept @ sparse.diags_array(chances)
        return cls(start[kept] * chances, conditional, exits[kept] / chances)

    def then_service(self, servers: Servers, at_once: float) -> "TransientChain":
        """Return the chain that goes on through one service. `at_once` is the probability of starting with it."""
        if not self.start.any():
            return TransientChain(at_once * servers.initial, sparse.csr_array(servers.rates), servers.exits)
        begins = sparse.csr_array(self.exits[:, None]) @ sparse.csr_array(servers.initial[None])
        rates = sparse.block_array([[self.rates, begins], [None, sparse.csr_array(servers.rates)]], format="csr")
        start = np.append(self.start, at_once * servers.initial)
        return TransientChain(start, rates, np.append(np.zeros(self.exits.size), servers.exits))

    def survival(self, mean: float, budget: WorkBudget) -> Survival:
        """Return the survival function of the time to absorption, by the cheaper method. `mean` is its rough scale."""
        size = self.start.size
        if not self.start.any():
            return np.zeros_like
        if size > _SMALL_CHAIN:
            stepping = _Uniformised(self, budget)
            squaring = cost(flops=_PRODUCTS_OF_SQUARING * 2 * size**3)
            can_square = size <= 2 * _limits.QUEUE_PHASES and squaring <= budget.left
            if not can_square or stepping.cost_until(_LOG_TAIL * mean) < squaring:
                return stepping
        return by_squaring(self.start, self.rates.toarray(), self.exits)


def by_squaring(start: Floats, rates: Floats, exits: Floats) -> Survival:
    """Return t -> start exp(T t) 1, for the generator T with these off-diagonal rates and exits."""
    size = start.size
    with_absorption = np.zeros((size + 1, size + 1))
    with_absorption[:size] = np.column_stack([rates, exits])
    np.fill_diagonal(with_absorption, 0.0)
    evolution = Evolution(with_absorption)

    def survival(times: Floats) -> Floats:
        return np.asarray(evolution.distributions(np.append(start, 0.0), times)[:, :size].sum(axis=1))

    return lambda times: in_pieces(survival, times, size)


def poisson_pmf(counts: Any, means: Any) -> Floats:
    """Return the Poisson probabilities of the `counts`, which broadcast against the `means`."""
    return np.asarray(np.exp(xlogy(counts, means) - means - gammaln(counts + 1)))


def in_pieces(function: Any, arguments: Any, numbers_each: int) -> Floats:
    """Evaluate `function` in pieces, to bound the memory. Each of the `arguments` needs `numbers_each` numbers."""
    pieces = np.array_split(arguments, 1 + arguments.size * numbers_each // 2**22)
    return np.concatenate([function(piece) for piece in pieces])


class _Uniformised:
    """A survival function by uniformisation. `surviving[j]` is the probability of no absorption within j steps."""

    def __init__(self, chain: TransientChain, budget: WorkBudget) -> None:
        leaving = chain.rates.sum(axis=1) + chain.exits
        self._budget = budget
        self._rate = float(leaving.max())
        self._step = (chain.rates / self._rate + sparse.diags_array(1 - leaving / self._rate)).T.tocsr()
        self._cost_of_a_step = cost(flops=40 * (self._step.nnz + leaving.size), calls=8)
        self._known = (np.array([chain.start.sum()]), chain.start)  # `surviving`, and the distribution after it
        # With exponential service and no patience, every step is a departure, and moves down by one state.
        self._is_series = bool((np.append(chain.exits[0], chain.rates.diagonal(-1)) == self._rate).all())
        if self._is_series:
            self._known = (np.cumsum(chain.start[::-1])[::-1], np.zeros(leaving.size))

    def cost_until(self, time: float) -> float:
        """Return the seconds that the steps up to `time` take."""
        return 0.0 if self._is_series else self._rate * time * self._cost_of_a_step

    def __call__(self, times: Floats) -> Floats:
        means = self._rate * np.minimum(times, 1e18 / self._rate)
        max_mean = float(means.max(initial=0.0))
        surviving = self._surviving(max_mean + 12 * math.sqrt(max_mean) + 50)  # covers the Poisson tail
        steps = np.arange(surviving.size)
        return in_pieces(lambda some: poisson_pmf(steps, some[:, None]) @ surviving, means, surviving.size)

    def _surviving(self, steps: float) -> Floats:
        known, distribution = self._known
        more: list[float] = []
        try:
            while known.size + len(more) < steps and distribution.any():
                self._budget.spend(self._cost_of_a_step)
                distribution = without_tiny(self._step @ distribution)
                more.append(distribution.sum())
        finally:  # steps that were paid for are kept, even after a refusal
            surviving = np.append(known, more)
            self._known = (surviving, distribution)
        return surviving
