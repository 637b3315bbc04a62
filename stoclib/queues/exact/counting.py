"""The number of arrivals of a MAP within a time, jointly with its final state, without subtraction.

The probabilities form a matrix polynomial, (count, initial state, final state). Doubling the time squares it.
"""

import math

import numpy as np

from ..._arrays import Floats
from ...numerics import TINY, markov
from ...numerics.exponentials import TERMS_OF_A_FRACTION, uniformised
from ..arrivals import Arrivals
from .costs import WorkBudget, cost

_NEGLIGIBLE = 1e-17  # the relative error that cutting off the large counts may cause
_TERMS = 2 * TERMS_OF_A_FRACTION  # of the Taylor series for the shortest time
_MIN_HALVINGS = 3  # so that even an improbable count has few arrivals in each of the shortest times


def uniformised_steps(arrivals: Arrivals) -> tuple[Floats, Floats, float]:
    """Return the probabilities of a uniformised step without and with an arrival, and the rate of the steps."""
    without, rate = uniformised(arrivals.hidden, arrivals.rates)
    return without, arrivals.arriving / rate, rate


class ArrivalCounts:
    """The counts within `time`, `pmf`, and within any shorter time.

    Large counts are cut off where they are negligible even with the weight exp(`tilt` count). A queue whose length has
    a tail with that decay rate therefore keeps its small probabilities.
    """

    def __init__(self, arrivals: Arrivals, time: float, tilt: float, budget: WorkBudget) -> None:
        self._rates = arrivals.rates
        self._without, self._with, rate = uniformised_steps(arrivals)
        halvings = max(math.ceil(math.log2(rate * time)), _MIN_HALVINGS)
        self._shortest = math.ldexp(time, -halvings)
        self._steps_in_shortest = rate * self._shortest
        self._tilt = tilt

        budget.spend(cost(flops=4 * _TERMS**2 * arrivals.states**3, calls=10 * _TERMS))
        terms = self._taylor_terms(np.eye(arrivals.states))
        pmf = self._cut(np.tensordot(self._steps_in_shortest ** np.arange(_TERMS), terms, 1), halvings)
        self._powers: list[Floats] = []  # for the shortest time, twice that, and so on up to half of `time`
        for left in reversed(range(halvings)):
            self._powers.append(pmf)
            budget.spend(cost_of_a_square(len(pmf), arrivals.states))
            pmf = self._cut(_product(pmf, pmf, 2 * len(pmf) - 1), left)
        self.pmf = pmf

    def rates_after(self, times: Floats) -> Floats:
        """Return the probability of each count times the final rate of arrivals, as (count, time, first state)."""
        steps = np.minimum(times // self._shortest, 2.0 ** len(self._powers) - 1)
        fractions = np.clip(times / self._shortest - steps, 0.0, 1.0)[:, None] * self._steps_in_shortest
        weights = np.exp(-fractions) * fractions ** np.arange(_TERMS)
        first = np.einsum("tn,nki->kti", weights, self._taylor_terms(self._rates[:, None])[..., 0])

        rates = np.zeros((len(self.pmf), times.size, self._rates.size))
        used = min(_TERMS, len(rates))
        rates[:used] = first[:used]
        for power in self._powers:
            steps, digits = np.divmod(steps, 2)
            if digits.any():
                longer = _product(rates[:used, digits > 0], power.mT, len(rates))
                used = len(longer)
                rates[:used, digits > 0] = longer
        return rates

    @property
    def cost_of_a_time(self) -> float:
        """The seconds that `rates_after` takes for each further time."""
        return cost(flops=2 * len(self.pmf) * sum(power.size for power in self._powers) / 4)

    def _taylor_terms(self, columns: Floats) -> Floats:
        """Return (step)^n `columns` / n!, as (n, count, state, column)."""
        terms = np.zeros((_TERMS, _TERMS, *columns.shape))
        terms[0, 0] = columns
        for n in range(1, _TERMS):
            terms[n, :n] = self._without @ terms[n - 1, :n] / n
            terms[n, 1 : n + 1] += self._with @ terms[n - 1, :n] / n
        return terms

    def _cut(self, pmf: Floats, squarings_left: int) -> Floats:
        """Normalise `pmf`, and cut off its large counts. Each further squaring doubles the error of the cut."""
        pmf /= pmf.sum(axis=(0, 2), keepdims=True)
        pmf[pmf < TINY] = 0.0
        with np.errstate(divide="ignore"):
            logs = np.log(pmf.sum(axis=2)) + self._tilt * np.arange(len(pmf))[:, None]
        matters = logs > logs.max(axis=0) + math.log(_NEGLIGIBLE) - squarings_left * math.log(2)
        return pmf[: np.flatnonzero(matters.any(axis=1))[-1] + 1]


def decay_rate(arrivals: Arrivals, service_rate: float) -> float:
    """Return roughly how fast the log of the probability falls with the length of a line, at a constant service rate.

    It is the tilt at which the effective bandwidth of the arrivals equals `service_rate`.
    """
    low = 2.0**-12
    high = 2.0**8
    for _ in range(10):
        tilt = math.sqrt(low * high)
        if _growth(arrivals, tilt) < service_rate * tilt:
            low = tilt
        else:
            high = tilt
    return low


def likely_counts(arrivals: Arrivals, time: float) -> tuple[float, float]:
    """Return roughly the smallest and the largest count within `time` that is not negligible, by Chernoff's bound."""
    tilts = 4.0 ** np.arange(-3, 2)
    log_chance = math.log(_NEGLIGIBLE)
    fewest = max((log_chance - time * _growth(arrivals, -tilt)) / tilt for tilt in tilts)
    most = min((time * _growth(arrivals, tilt) - log_chance) / tilt for tilt in tilts)
    return max(fewest, 0.0), most


def _growth(arrivals: Arrivals, tilt: float) -> float:
    """Return the rate at which the log of the mean of exp(`tilt` count) grows with the time."""
    generator = markov.with_diagonal(arrivals.hidden + arrivals.arriving)
    return float(np.linalg.eigvals(generator + math.expm1(tilt) * arrivals.arriving).real.max())


def _product(first: Floats, second: Floats, length: int) -> Floats:
    """Return at most `length` coefficients of the product of two polynomials, each (power, row, column)."""
    length = min(length, len(first) + len(second) - 1)
    _, rows, states = first.shape
    if states == 1:
        products = [np.convolve(row, second[:, 0, 0])[:length] for row in first[:, :, 0].T]
        return np.array(products).T[:, :, None]
    stacked = np.ascontiguousarray(first).reshape(-1, states)
    product = np.zeros((length * rows, states))
    for power, coefficient in enumerate(second[:length]):
        terms = stacked[: (length - power) * rows] @ coefficient
        product[power * rows : power * rows + len(terms)] += terms
    return product.reshape(length, rows, states)


def cost_of_a_square(length: float, states: int) -> float:
    """Return the seconds that squaring a polynomial of so many coefficients takes."""
    return cost(flops=(length * states) ** 2 * (2 * states + 20), calls=20 + 3 * length * (states > 1))
