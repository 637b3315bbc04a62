"""The family of models that is calibrated: a slow chain of regimes, each with a copy of a fast ER-CHMM.

At each arrival the regime may change. The next branch is then drawn by the fast chain of the new regime:

    P((regime, branch) -> (new regime, new branch)) = slow[regime, new regime] fast[new regime, branch, new branch]

The parameters are logarithms, so any values give a valid model, which is then scaled to a rate of 1. A row of
parameters may also be a stack of complex rows, for complex-step differentiation: the imaginary part of f(p + i h) is h
f'(p), without cancellation.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import Floats
from ...arrivals.erchmm import ERCHMM
from ...arrivals.map import MAP
from ...numerics import markov
from .predictions import BranchForm, Matrices


class Parameters(NamedTuple):
    """The logs of a model's parameters, or one setting for each group of them. The shapes omit the stack's axes."""

    speeds: Any  # (regime): a factor on all of the regime's rates
    stays: Any  # (regime): the odds against leaving the regime at an arrival
    entries: Any  # (regime): the regime's weight when the next regime is drawn
    routes: Any  # (regime, new regime): a factor on that weight
    rates: Any  # (regime, branch)
    moves: Any  # (regime, branch, new branch)


class Regimes:
    """`count` regimes over the branches of `fast`. An MMPP has one exponential branch, and switches at any time."""

    def __init__(self, fast: ERCHMM, count: int, is_mmpp: bool = False) -> None:
        self.count = count
        self.fast_orders = fast.orders
        self._fast = fast
        self._is_mmpp = is_mmpp
        self._orders = np.tile(fast.orders, count)
        self._last = np.cumsum(self._orders) - 1  # the last phase of each branch
        self._first = self._last + 1 - self._orders
        branches = fast.orders.size
        self._shapes = Parameters(
            speeds=(count,),
            stays=(count,),
            entries=(count,),
            routes=(count, count),
            rates=(count, branches),
            moves=(count, branches, branches),
        )

    @property
    def n_params(self) -> int:
        """The number of free parameters: each branch's rate and fast transitions, and the slow transitions."""
        return self.count * self._fast.orders.size**2 + self.count * (self.count - 1)

    def row(self, parts: Parameters) -> Floats:
        """Broadcast the parts to their shapes, and concatenate them into one row of parameters."""
        filled = (np.broadcast_to(part, shape) for part, shape in zip(parts, self._shapes, strict=True))
        return np.concatenate([part.ravel() for part in filled], dtype=float)

    def start(self, speeds: Floats, stays: Floats, shares: Floats, routes: Floats | float = 0.0) -> Floats:
        """Return a starting row of parameters.

        Each regime runs the fast model at one of `speeds`, lasts for about `stays` arrivals, and has the fraction
        `shares` of all arrivals.
        """
        rates = np.log(self._fast.rates * self._fast.mean())
        moves = np.log(self._fast.transitions + 0.003)  # calibration could never raise a probability of 0
        return self.row(Parameters(np.log(speeds), np.log(stays), np.log(shares / stays), routes, rates, moves))

    def model(self, row: Floats) -> ERCHMM | MAP:
        """Return the model of one row."""
        branches = self.branches(row)
        if not self._is_mmpp:
            return ERCHMM(self._orders, branches.rates, branches.transitions)
        d0, d1, _ = self.matrices(branches)
        return MAP(markov.with_diagonal(d0, d1.sum(axis=1)), d1)

    def branches(self, rows: Any) -> BranchForm:
        """Return the ER-CHMM of each row."""
        parts = self._parts(rows)
        stack = rows.shape[:-1]
        size = self._orders.size
        rates = np.exp(parts.rates + parts.speeds[..., None]).reshape(*stack, size)
        fast = _normalised(np.exp(parts.moves))
        same = np.eye(self.count)
        leaving = 1 / (1 + np.exp(parts.stays[..., None]))
        others = _normalised(np.exp(parts.routes + parts.entries[..., None, :]) * (1 - same))
        slow = same * (1 - leaving) + others * leaving
        transitions = np.einsum("...kl,...lfg->...kflg", slow, fast).reshape(*stack, size, size)

        balance = _generator(transitions)
        balance[..., 0] = 1.0  # the normalisation replaces one balance equation
        weights = np.linalg.solve(balance.mT, np.eye(size)[0])
        mean = (weights * self._orders / rates).sum(axis=-1, keepdims=True)
        return BranchForm(self._orders, rates * mean, transitions, weights)

    def matrices(self, branches: BranchForm) -> Matrices:
        """Return the MAP of each ER-CHMM in `branches`."""
        rates = branches.rates.repeat(self._orders, axis=-1)[..., None]
        shares = (branches.weights / branches.rates).repeat(self._orders, axis=-1)
        identity = np.eye(shares.shape[-1])
        if self._is_mmpp:
            return Matrices(rates * (_generator(branches.transitions) - identity), rates * identity, shares)
        next_phase = np.eye(len(identity), k=1)
        next_phase[self._last] = 0.0
        d0 = rates * (next_phase - identity)
        d1 = np.zeros_like(d0)
        d1[..., self._last[:, None], self._first] = branches.rates[..., None] * branches.transitions
        return Matrices(d0, d1, shares)

    def _parts(self, rows: Any) -> Parameters:
        ends = np.cumsum([math.prod(shape) for shape in self._shapes])
        pieces = zip(np.split(rows, ends[:-1], axis=-1), self._shapes, strict=True)
        return Parameters(*(piece.reshape(*rows.shape[:-1], *shape) for piece, shape in pieces))


def _generator(transitions: Any) -> Any:
    """Return P - I. Its diagonal is summed, as 1 - p would cancel."""
    identity = np.eye(transitions.shape[-1])
    moves = transitions * (1 - identity)
    return moves - identity * moves.sum(axis=-1, keepdims=True)


def _normalised(weights: Any) -> Any:
    return weights / weights.sum(axis=-1, keepdims=True)
