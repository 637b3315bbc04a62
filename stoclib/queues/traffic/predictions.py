"""What a MAP of rate 1 predicts of the statistics in `targets.py`, with gradients by its matrices.

The server is exponential, of rate mu. An arrival then finds k or more in the system with the chance
mu shares R^(k + 1) 1, where R is the least solution of D1 + R (D0 - mu) + mu R^2 = 0. These are the formulas of
`queues/`, in plain arithmetic and for all loads at once: calibration needs them hundreds of times, to a few digits.
Arrays begin with the axis of the loads, windows or points, and `by_x` is the gradient by x.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import schur
from scipy.linalg.lapack import dtrsyl

from ..._arrays import Floats, Ints
from ...arrivals.erchmm import ERCHMM
from ...arrivals.map import MAP
from ...numerics.frechet import exponential, flush

_MOST_REDUCTIONS = 60
_SETTLED = 1e-14
_QUANTILE_BITS = 28  # below the bound on a quantile; the rest is interpolated


class Matrices(NamedTuple):
    """A MAP with the share of the time in each state; or the gradients by those three of a stack of statistics."""

    d0: Floats
    d1: Floats
    shares: Floats

    def flat(self) -> Floats:
        """Return a row for each of a stack."""
        return np.concatenate([part.reshape(len(part), math.prod(part.shape[1:])) for part in self], axis=1)


class BranchForm(NamedTuple):
    """An ER-CHMM with the share of the arrivals in each branch. All but `orders` may be complex, and stacks."""

    orders: Ints
    rates: Any
    transitions: Any
    weights: Any


def forms_of(model: ERCHMM | MAP) -> tuple[Matrices, BranchForm]:
    """Return a model in both forms. A MAP is judged on counts alone, so it needs no branches."""
    process = model.to_map() if isinstance(model, ERCHMM) else model
    matrices = Matrices(process.D0, process.D1, process._time_shares())
    if isinstance(model, ERCHMM):
        return matrices, BranchForm(model.orders, model.rates, model.transitions, model._weights)
    return matrices, BranchForm(np.empty(0, np.int64), np.empty(0), np.empty((0, 0)), np.empty(0))


def of_gaps(branches: BranchForm, gaps: Floats, services: Floats) -> tuple[Any, Any]:
    """Return the chance of a gap longer than each of `gaps`, and the mean of what it leaves of each of `services`."""
    rates = branches.rates[..., None]
    expected = rates * np.append(gaps, services)  # phases passed in each time
    term = np.exp(-expected)  # the chance of `passed` of them
    survival = np.zeros_like(term)
    truncated = np.zeros_like(term)  # the mean of the lesser of gap and time
    for passed in range(branches.orders.max(initial=0)):
        exists = (passed < branches.orders)[:, None]
        survival += exists * term
        truncated += exists * (1 - survival) / rates
        term = term * expected / (passed + 1)
    weights = branches.weights[..., None]
    return (weights * survival[..., : gaps.size]).sum(axis=-2), services - (weights * truncated[..., gaps.size :]).sum(
        axis=-2
    )


class Waits:
    """The waits at one exponential server, at each of `loads`."""

    def __init__(self, model: Matrices, loads: Floats) -> None:
        self._model = model
        self._mu = 1 / loads[:, None, None]
        self._identity = np.eye(model.shares.size)
        self._ones = np.ones((model.shares.size, 1))
        self._ratio = _rate_matrix(model, self._mu)
        self._ratio_sum = np.linalg.inv(self._identity - self._ratio)
        self._waiting = model.shares[None] @ self._ratio @ self._ratio  # over mu: the chance to wait, by state
        self._decay = self._mu * (self._ratio - self._identity)  # P(wait > t) = mu waiting exp(decay t) 1

    def means(self) -> Floats:
        """Return the mean waits."""
        return np.asarray((self._waiting @ self._ratio_sum).sum(axis=(1, 2)))

    def returns(self) -> Floats:
        """Return G: the chances of the state in which a busy period ends, from the state in which it began."""
        return np.asarray(-self._mu * np.linalg.inv(self._model.d0 + self._decay))

    def quantiles(self, chance: float) -> Floats:
        """Return the wait that is exceeded with some chance. Below 0, the log of the sf goes on straight."""
        bounds = self.means() / chance  # Markov's inequality
        steps = np.ldexp(bounds, -_QUANTILE_BITS)
        powers = [exponential(self._decay * steps[:, None, None])[0]]
        for _ in range(_QUANTILE_BITS - 1):
            powers.append(flush(powers[-1] @ powers[-1]))

        rows = self._mu * self._waiting
        times = np.zeros(bounds.size)
        for bit in reversed(range(_QUANTILE_BITS)):
            later = rows @ powers[bit]
            is_short = later.sum(axis=(1, 2)) > chance
            rows[is_short] = later[is_short]
            times += is_short * np.ldexp(steps, bit)
        survival = rows.sum(axis=(1, 2))
        hazard = -(rows @ self._decay).sum(axis=(1, 2)) / survival
        return np.asarray(times + np.log(survival / chance) / hazard)

    def gradients(self, quantiles: Floats) -> Matrices:
        """Return those of the means, and then those of the `quantiles`."""
        remaining = self._ratio_sum @ self._ones
        times = quantiles[:, None, None]
        moved, by_decay = exponential(self._decay * times, self._ones @ self._waiting)
        density = -(self._waiting @ moved @ self._decay @ self._ones)  # over mu, like the rest
        per_chance = (times > 0) / density  # how far the quantile moves
        by_waiting = [remaining, moved @ self._ones * per_chance]
        by_ratio = [(self._waiting @ self._ratio_sum).mT @ remaining.mT, by_decay.mT * times * self._mu * per_chance]

        shares = self._model.shares[None]
        columns = np.array(by_waiting)
        onward = self._ratio @ columns
        by_both_factors = shares.T @ onward.mT + (shares @ self._ratio).mT @ columns.mT
        by_d1 = self._by_d1(np.array(by_ratio) + by_both_factors)
        by_d0 = self._ratio.mT @ by_d1
        by_shares = self._ratio @ onward
        return Matrices(*(np.concatenate(part) for part in (by_d0, by_d1, by_shares)))

    def _by_d1(self, by_ratio: Floats) -> Floats:
        """R's equation, differentiated, is a Sylvester equation. Its adjoint takes gradients by R to those by D1."""
        lefts = self._mu * self._ratio
        rights = self._model.d0 + self._decay
        by_d1 = np.empty(by_ratio.shape)
        for load, (left, right) in enumerate(zip(lefts, rights, strict=True)):
            left_form, left_basis = schur(left.T, check_finite=False)
            right_form, right_basis = schur(right.T, check_finite=False)
            for statistic, gradient in enumerate(by_ratio[:, load]):
                solution, scale, _ = dtrsyl(left_form, right_form, left_basis.T @ gradient @ right_basis)
                by_d1[statistic, load] = -left_basis @ solution @ right_basis.T / scale
        return by_d1


class Losses:
    """The `shares` that are lost with a capacity, at each of `loads`. The levels are reduced from the empty one up.

    The probabilities of level k are those of level k + 1 times `downs[k]`. So each unit of probability of a state at
    level k + 1 stands for `below[k]` at all lower levels.
    """

    def __init__(self, model: Matrices, loads: Floats, capacity: int) -> None:
        self._model = model
        self._mu = mu = 1 / loads[:, None, None]
        serving = mu * np.eye(model.shares.size)
        ones = np.ones((model.shares.size, 1))
        self._downs = downs = [-mu * np.linalg.inv(model.d0)]
        self._below = below = [downs[0] @ ones]
        for _ in range(capacity - 1):
            downs.append(mu * np.linalg.inv(serving - model.d0 - downs[-1] @ model.d1))
            below.append(downs[-1] @ (1 + below[-1]))

        at_full = model.d0 + model.d1 - serving + downs[-1] @ model.d1
        total = 1 + below[-1]
        self._inverse = np.linalg.inv(total / total.max(axis=1, keepdims=True) - at_full)
        self._full = ones.T @ self._inverse
        self._full /= self._full @ total
        self._lost = self._full @ model.d1 @ ones
        self.shares: Floats = self._lost.ravel()

    def gradients(self) -> Matrices:
        """Go through the same steps backward."""
        d1 = self._model.d1
        surplus = d1.sum(axis=1, keepdims=True) - self._lost * (1 + self._below[-1])
        by_local = (self._inverse @ surplus @ self._full).mT  # of the level above the one at hand
        by_d0 = by_local.copy()
        by_d1 = by_local + self._full.mT
        by_below = -self._lost * self._full
        lower = [np.zeros(surplus.shape), *self._below[:-1]]
        for down, below in zip(reversed(self._downs), reversed(lower), strict=True):
            by_d1 += down.mT @ by_local
            by_down = by_local @ d1.T + ((1 + below) @ by_below).mT
            by_local = down.mT @ by_down @ down.mT / self._mu
            by_d0 += by_local
            by_below = by_below @ down
        return Matrices(by_d0, by_d1, np.zeros(by_d0.shape[:2]))


def dispersion(model: Matrices, widths: Floats) -> Floats:
    """Return the index of dispersion: the integral of `arrivals/dispersion.py` is the last column of an exponential."""
    value, _ = exponential(_bordered(model, widths))
    return np.asarray(1 + 2 * widths * (value[:, :-2, -1] @ (model.shares @ model.d1)))


def dispersion_gradients(model: Matrices, widths: Floats) -> Matrices:
    """Return its gradients."""
    bordered = _bordered(model, widths)
    directions = np.zeros(bordered.shape)
    directions[:, -1, :-2] = model.shares @ model.d1
    value, derivative = exponential(bordered, directions)
    by_entering = 2 * widths[:, None] * value[:, :-2, -1]
    by_bordered = 2 * widths[:, None, None] * derivative.mT
    by_d0 = by_bordered[:, :-2, :-2] * widths[:, None, None]
    by_d1 = by_d0 + by_bordered[:, :-2, -2, None] + model.shares[:, None] * by_entering[:, None]
    return Matrices(by_d0, by_d1, by_entering @ model.d1.T)


def _bordered(model: Matrices, widths: Floats) -> Floats:
    """The generator times each width, with two more states that integrate the excess rate twice."""
    size = model.shares.size + 2
    bordered = np.zeros((widths.size, size, size))
    bordered[:, :-2, :-2] = (model.d0 + model.d1) * widths[:, None, None]
    bordered[:, :-2, -2] = model.d1.sum(axis=1) - 1
    bordered[:, -2, -1] = 1.0
    return bordered


def _rate_matrix(model: Matrices, mu: Floats) -> Floats:
    """Cyclic reduction. A load is done when its steps up have died out."""
    identity = np.eye(model.shares.size)
    down = mu * identity
    up = np.broadcast_to(model.d1, down.shape)
    local = model.d0 - down
    lowest = local.copy()  # the level with nothing below it
    active = np.arange(len(mu))
    for _ in range(_MOST_REDUCTIONS):
        times = -np.linalg.inv(local)
        from_above = flush(up @ times)
        from_below = down @ times
        up_and_back = from_above @ down
        lowest[active] += up_and_back
        goes_on = np.abs(from_above).max(axis=(1, 2)) > _SETTLED
        if not goes_on.any():
            break
        active = active[goes_on]
        local = (local + up_and_back + from_below @ up)[goes_on]
        down = flush(from_below @ down)[goes_on]
        up = (from_above @ up)[goes_on]
    return np.asarray(-model.d1 @ np.linalg.inv(lowest))
