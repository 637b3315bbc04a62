"""The statistics of `targets.py` as a MAP of rate 1 predicts them, with gradients with respect to its matrices.

The server is exponential, with rate mu. An arrival then finds k or more customers in the system with probability mu
shares R^(k + 1) 1, where R is the minimal solution of D1 + R (D0 - mu) + mu R^2 = 0. These are the formulas of
`queues/`, but in ordinary arithmetic and for all loads at once, because calibration needs them hundreds of times and
only to a few digits. The first axis of an array runs over the loads, windows or points.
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

_QUANTILE_BITS = 28  # a quantile is bisected to this many bits below its upper bound, and then interpolated


class Matrices(NamedTuple):
    """A MAP and its stationary distribution; or a stack of gradients with respect to these three arrays."""

    d0: Floats
    d1: Floats
    shares: Floats

    def flat(self) -> Floats:
        """Return a stack as a matrix, with all the entries of each member in one row."""
        return np.concatenate([part.reshape(len(part), math.prod(part.shape[1:])) for part in self], axis=1)


class BranchForm(NamedTuple):
    """An ER-CHMM, and the fraction of the arrivals in each branch. Arrays other than `orders` may be complex stacks."""

    orders: Ints
    rates: Any
    transitions: Any
    weights: Any


def forms_of(model: ERCHMM | MAP) -> tuple[Matrices, BranchForm]:
    """Return a model as matrices and as branches. A MAP is only compared with counts, so its branches are empty."""
    process = model.to_map() if isinstance(model, ERCHMM) else model
    matrices = Matrices(process.D0, process.D1, process._time_shares())
    if isinstance(model, ERCHMM):
        return matrices, BranchForm(model.orders, model.rates, model.transitions, model._weights)
    return matrices, BranchForm(np.empty(0, np.int64), np.empty(0), np.empty((0, 0)), np.empty(0))


def of_gaps(branches: BranchForm, gaps: Floats, services: Floats) -> tuple[Any, Any]:
    """Return the gap's survival function at `gaps`, and E[max(s - gap, 0)] for each s in `services`."""
    rates = branches.rates[..., None]
    expected = rates * np.append(gaps, services)  # the mean number of phases completed in each time
    term = np.exp(-expected)  # the Poisson probability of `passed` phases
    survival = np.zeros_like(term)
    truncated = np.zeros_like(term)  # E[min(gap, time)]
    for passed in range(branches.orders.max(initial=0)):
        exists = (passed < branches.orders)[:, None]
        survival += exists * term
        truncated += exists * (1 - survival) / rates
        term = term * expected / (passed + 1)
    weights = branches.weights[..., None]
    overlaps = services - (weights * truncated[..., gaps.size :]).sum(axis=-2)
    return (weights * survival[..., : gaps.size]).sum(axis=-2), overlaps


class Waits:
    """The waits at one exponential server, at each of `loads`."""

    def __init__(self, model: Matrices, loads: Floats) -> None:
        self._model = model
        self._mu = 1 / loads[:, None, None]
        self._identity = np.eye(model.shares.size)
        self._ones = np.ones((model.shares.size, 1))
        self._ratio = _rate_matrix(model, self._mu)
        self._ratio_sum = np.linalg.inv(self._identity - self._ratio)
        self._waiting = model.shares[None] @ self._ratio @ self._ratio  # the probability of waiting, by state, over mu
        self._decay = self._mu * (self._ratio - self._identity)  # P(wait > t) = mu waiting exp(decay t) 1

    def means(self) -> Floats:
        """Return the mean waits."""
        return np.asarray((self._waiting @ self._ratio_sum).sum(axis=(1, 2)))

    def returns(self) -> Floats:
        """Return G: the distribution of the state in which a busy period ends, given the state in which it began."""
        return np.asarray(-self._mu * np.linalg.inv(self._model.d0 + self._decay))

    def quantiles(self, probability: float) -> Floats:
        """Return the wait that is exceeded with this `probability`, at each load.

        The log of the survival function is extended linearly below 0, so the result may be negative.
        """
        bounds = self.means() / probability  # Markov's inequality
        steps = np.ldexp(bounds, -_QUANTILE_BITS)
        powers = [exponential(self._decay * steps[:, None, None])[0]]
        for _ in range(_QUANTILE_BITS - 1):
            powers.append(flush(powers[-1] @ powers[-1]))

        rows = self._mu * self._waiting
        times = np.zeros(bounds.size)
        for bit in reversed(range(_QUANTILE_BITS)):
            later = rows @ powers[bit]
            is_short = later.sum(axis=(1, 2)) > probability
            rows[is_short] = later[is_short]
            times += is_short * np.ldexp(steps, bit)
        survival = rows.sum(axis=(1, 2))
        hazard = -(rows @ self._decay).sum(axis=(1, 2)) / survival
        return np.asarray(times + np.log(survival / probability) / hazard)

    def survival(self, index: Ints, times: Floats) -> Floats:
        """Return the probability that a wait exceeds each of `times`, at the load that `index` gives for it."""
        moved, _ = exponential(self._decay[index] * times[:, None, None])
        return np.asarray(((self._mu * self._waiting)[index] @ moved).sum(axis=(1, 2)))

    def survival_in_pool(self, from_below: Floats, time_below: Floats, times: Floats) -> Floats:
        """Return the probability that a wait exceeds one time for each load, if several servers share the speed.

        Above some level the pool is this queue. Its visits to lower levels add the generator `from_below` to that
        level's, as (load, state, state), and last `time_below` for each unit of time at that level, as (load, state).
        """
        balance = self._model.d0 + self._mu * self._ratio + from_below
        balance[..., 0] = 1.0  # the normalisation replaces one balance equation
        at_the_level = np.linalg.inv(balance)[:, :1]
        at_the_level /= at_the_level @ (time_below[..., None] + self._ratio_sum @ self._ones)
        moved, _ = exponential(self._decay * times[:, None, None])
        return np.asarray((self._mu * at_the_level @ self._ratio @ self._ratio_sum @ moved).sum(axis=(1, 2)))

    def survival_gradients(self, times: Floats) -> Matrices:
        """Return the gradients of `survival`. The first two axes of `times` and of each gradient are (time, load)."""
        times = times[..., None, None]
        moved, decay_gradient = exponential(self._decay * times, self._ones @ self._waiting)
        return self._matrix_gradients(self._mu * moved @ self._ones, decay_gradient.mT * times * self._mu**2)

    def gradients(self, quantiles: Floats) -> Matrices:
        """Return the gradients of the mean waits, followed by the gradients of the `quantiles`."""
        remaining = self._ratio_sum @ self._ones
        times = quantiles[:, None, None]
        moved, decay_gradient = exponential(self._decay * times, self._ones @ self._waiting)
        density = -(self._waiting @ moved @ self._decay @ self._ones)  # over mu, like the rest
        sensitivity = (times > 0) / density  # the quantile's change per unit of probability
        waiting_gradient = [remaining, moved @ self._ones * sensitivity]
        mean_term = (self._waiting @ self._ratio_sum).mT @ remaining.mT
        ratio_gradient = [mean_term, decay_gradient.mT * times * self._mu * sensitivity]
        gradients = self._matrix_gradients(np.array(waiting_gradient), np.array(ratio_gradient))
        return Matrices(*(np.concatenate(part) for part in gradients))

    def _matrix_gradients(self, waiting_gradient: Floats, ratio_gradient: Floats) -> Matrices:
        """Return the gradients with respect to the model's matrices, given those with respect to `_waiting` and R.

        The first two axes of each array are (statistic, load).
        """
        shares = self._model.shares[None]
        onward = self._ratio @ waiting_gradient
        through_waiting = shares.T @ onward.mT + (shares @ self._ratio).mT @ waiting_gradient.mT
        d1_gradient = self._d1_gradient(ratio_gradient + through_waiting)
        return Matrices(self._ratio.mT @ d1_gradient, d1_gradient, self._ratio @ onward)

    def _d1_gradient(self, ratio_gradient: Floats) -> Floats:
        """Return the gradient with respect to D1, given the gradient with respect to R.

        Differentiating the equation for R gives a Sylvester equation. This solves its adjoint.
        """
        lefts = self._mu * self._ratio
        rights = self._model.d0 + self._decay
        d1_gradient = np.empty(ratio_gradient.shape)
        for load, (left, right) in enumerate(zip(lefts, rights, strict=True)):
            left_form, left_basis = schur(left.T, check_finite=False)
            right_form, right_basis = schur(right.T, check_finite=False)
            for statistic, gradient in enumerate(ratio_gradient[:, load]):
                solution, scale, _ = dtrsyl(left_form, right_form, left_basis.T @ gradient @ right_basis)
                d1_gradient[statistic, load] = -left_basis @ solution @ right_basis.T / scale
        return d1_gradient


class Losses:
    """The loss probabilities, `shares`, of a finite queue at each of `loads`, by level reduction from level 0 up.

    The probabilities of level k are the probabilities of level k + 1 times `downs[k]`. So each unit of probability in a
    state of level k + 1 implies a total of `below[k]` in all lower levels.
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
        """Return the gradients of the loss probabilities, by reverse-mode differentiation of the reduction."""
        d1 = self._model.d1
        surplus = d1.sum(axis=1, keepdims=True) - self._lost * (1 + self._below[-1])
        local_gradient = (self._inverse @ surplus @ self._full).mT  # for the level above the current one
        d0_gradient = local_gradient.copy()
        d1_gradient = local_gradient + self._full.mT
        below_gradient = -self._lost * self._full
        lower = [np.zeros(surplus.shape), *self._below[:-1]]
        for down, below in zip(reversed(self._downs), reversed(lower), strict=True):
            d1_gradient += down.mT @ local_gradient
            down_gradient = local_gradient @ d1.T + ((1 + below) @ below_gradient).mT
            local_gradient = down.mT @ down_gradient @ down.mT / self._mu
            d0_gradient += local_gradient
            below_gradient = below_gradient @ down
        return Matrices(d0_gradient, d1_gradient, np.zeros(d0_gradient.shape[:2]))


def dispersion(model: Matrices, widths: Floats) -> Floats:
    """Return the index of dispersion for each window width.

    The integral in `arrivals/dispersion.py` is the last column of the exponential of a bordered generator.
    """
    value, _ = exponential(_bordered(model, widths))
    return np.asarray(1 + 2 * widths * (value[:, :-2, -1] @ (model.shares @ model.d1)))


def dispersion_gradients(model: Matrices, widths: Floats) -> Matrices:
    """Return the gradients of the index of dispersion, for each window width."""
    bordered = _bordered(model, widths)
    directions = np.zeros(bordered.shape)
    directions[:, -1, :-2] = model.shares @ model.d1
    value, derivative = exponential(bordered, directions)
    entering_gradient = 2 * widths[:, None] * value[:, :-2, -1]
    bordered_gradient = 2 * widths[:, None, None] * derivative.mT
    d0_gradient = bordered_gradient[:, :-2, :-2] * widths[:, None, None]
    d1_gradient = d0_gradient + bordered_gradient[:, :-2, -2, None]
    d1_gradient += model.shares[:, None] * entering_gradient[:, None]
    return Matrices(d0_gradient, d1_gradient, entering_gradient @ model.d1.T)


def _bordered(model: Matrices, widths: Floats) -> Floats:
    """Return the generator times each width, with two more states that integrate the excess rate twice."""
    size = model.shares.size + 2
    bordered = np.zeros((widths.size, size, size))
    bordered[:, :-2, :-2] = (model.d0 + model.d1) * widths[:, None, None]
    bordered[:, :-2, -2] = model.d1.sum(axis=1) - 1
    bordered[:, -2, -1] = 1.0
    return bordered


def _rate_matrix(model: Matrices, mu: Floats) -> Floats:
    """Return R for each service rate, by cyclic reduction. A load is finished when its upward steps are negligible."""
    identity = np.eye(model.shares.size)
    down = mu * identity
    up = np.broadcast_to(model.d1, down.shape)
    local = model.d0 - down
    lowest = local.copy()  # the level with nothing below it
    active = np.arange(len(mu))
    for _ in range(60):
        times = -np.linalg.inv(local)
        from_above = flush(up @ times)
        from_below = down @ times
        up_and_back = from_above @ down
        lowest[active] += up_and_back
        is_active = np.abs(from_above).max(axis=(1, 2)) > 1e-14
        if not is_active.any():
            break
        active = active[is_active]
        local = (local + up_and_back + from_below @ up)[is_active]
        down = flush(from_below @ down)[is_active]
        up = (from_above @ up)[is_active]
    return np.asarray(-model.d1 @ np.linalg.inv(lowest))
