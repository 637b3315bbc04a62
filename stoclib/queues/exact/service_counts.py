"""The arrivals of a MAP during one service time of any distribution, by uniformisation, without subtraction."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.special import pdtrc

from ..._arrays import Floats
from ...numerics import TINY, quadrature
from ..arrivals import Arrivals
from .costs import NoExactMethod, WorkBudget, cost
from .counting import uniformised_steps
from .waits import poisson_pmf

_TAIL_PROBABILITIES = 10.0 ** -np.array([0.3, 0.6, 1, 2, 3, 4, 6, 8, 11, 14])  # their quantiles are edges of panels
_OCTAVES = np.arange(-60, 900)  # of the service times that are looked at, from the median
_NEGLIGIBLE_TAIL = 1e-100  # of the mean service time
_MASS_ERROR = 1e-8  # tolerated in the probability and the mean that the quadrature finds
_MAX_ATOMS = 1 << 20  # of a discrete distribution
_MIXED = 1e-10  # a relative distance from the stationary distribution
_REACH = 12.0  # Poisson probabilities are kept while the square roots of the count and the mean are this close
_TIMES_AT_ONCE = 512


class ServiceCounts(NamedTuple):
    """Both are (count, first state, state). The last count stands for that many arrivals or more."""

    pmf: Floats  # the probabilities at the end of the service
    times: Floats  # the mean time during the service

    @classmethod
    def of(cls, arrivals: Arrivals, service: Any, last: int, tolerance: float, budget: WorkBudget) -> "ServiceCounts":
        """Count up to `last` arrivals, or fewer if more never come.

        After many uniformised steps, the count is taken to be the last one, and the state to be stationary. At most the
        share `tolerance` of the service time is misplaced by this.
        """
        without, with_arrival, rate = uniformised_steps(arrivals)
        steps = _steps_needed(arrivals, _atoms(service, 0.0, 0, budget), last, tolerance)
        last = min(last, steps)
        states = arrivals.states
        budget.spend(steps * cost(flops=last * states**2 * (4 * states + 120), calls=12))
        ending, later, later_steps = _steps_in_a_service(_atoms(service, rate, steps, budget), rate, steps, budget)

        pmf = np.zeros((last + 1, states, states))
        times = np.zeros(pmf.shape)
        now = np.zeros(((last + 1) * states, states))
        now[:states] = np.eye(states)
        for step in range(steps):
            pmf += ending[step] * now.reshape(pmf.shape)
            times += later[step] * now.reshape(pmf.shape)
            arriving = now @ with_arrival
            now = now @ without
            now[states:] += arriving[:-states]
            now[-states:] += arriving[-states:]
            now[now < TINY] = 0.0
        pmf[-1] += later[-1] * arrivals.shares
        times[-1] += later_steps * arrivals.shares
        return cls(pmf / pmf.sum(axis=(0, 2), keepdims=True), times / rate)


def _atoms(service: Any, rate: float, steps: int, budget: WorkBudget) -> tuple[Floats, Floats]:
    """Return ascending times and their probabilities. They stand for `service` in so many `steps` at this `rate`."""
    if isinstance(service, np.ndarray):
        budget.spend(cost(flops=1000 * service.size))
        times, counts = np.unique(service, return_counts=True)
        return times, counts / service.size
    with np.errstate(all="ignore"):
        times, weights = _discrete(service) if hasattr(service, "pmf") else _continuous(service, rate, steps)
    errors = [weights.sum() - 1, weights @ times / service.mean() - 1]
    if not np.abs(errors).max() < _MASS_ERROR:
        raise NoExactMethod("the distribution of the service time could not be integrated accurately")
    return times[weights > 0], weights[weights > 0]


def _discrete(service: Any) -> tuple[Floats, Floats]:
    lowest, highest = service.support()
    listed = getattr(service, "dist", service)
    if hasattr(listed, "xk"):
        return listed.xk + float(lowest - listed.xk[0]), listed.pk
    count = 64
    while lowest + count <= highest and count < _MAX_ATOMS:
        if lowest + count > service.mean() and count**2 * service.pmf(lowest + count) < _NEGLIGIBLE_TAIL:
            break
        count *= 2
    times = lowest + np.arange(count, dtype=float)
    return times, service.pmf(times)


def _continuous(service: Any, rate: float, steps: int) -> tuple[Floats, Floats]:
    """Return a quadrature rule. Its panels follow the octaves, the quantiles, and the spread of the number of steps."""
    lowest, highest = service.support()
    median = float(service.median())
    octaves = median * 2.0**_OCTAVES
    has_ended = (octaves > median) & ~(octaves**2 * service.pdf(octaves) > _NEGLIGIBLE_TAIL * median)
    octaves = octaves[: np.argmax(has_ended) + 2]
    quantiles = np.append(service.ppf(_TAIL_PROBABILITIES), service.isf(_TAIL_PROBABILITIES))
    spreads = np.arange(1, math.sqrt(steps) + _REACH) ** 2 / rate if steps else np.empty(0)
    edges = np.concatenate([octaves, quantiles[np.isfinite(quantiles)], spreads, [lowest, highest]])
    edges = np.unique(np.clip(edges, max(lowest, octaves[0]), min(highest, max(octaves[-1], quantiles[-1]))))

    def density(times: Floats) -> Floats:
        return np.asarray(np.nan_to_num(service.pdf(times), posinf=0.0))

    lows, highs, _ = quadrature.refined(density, edges, 1e-13)
    radii = (highs - lows)[:, None] / 2
    times = (lows[:, None] + radii * (1 + quadrature.NODES)).ravel()
    weights = (radii * quadrature.KRONROD).ravel() * density(times)
    return np.append(edges[0], times), np.append(service.cdf(edges[0]), weights)


def _steps_needed(arrivals: Arrivals, atoms: tuple[Floats, Floats], last: int, tolerance: float) -> int:
    """Return a number of steps after which the service is over, or else count and state have reached their limits."""
    without, with_arrival, rate = uniformised_steps(arrivals)
    times, weights = atoms
    time_from = np.append(np.cumsum((times * weights)[::-1])[::-1], 0.0)
    marks = np.array([1, 0.99, 0.9, 0.5, 0.1])
    powers = without + marks[:, None, None] * with_arrival  # the generating function of the count, at the marks
    steps = 1
    while steps < 2**40:
        with np.errstate(divide="ignore"):
            log_of_fewer = (np.log(powers.sum(axis=2).max(axis=1)) - last * np.log(marks)).min()  # Chernoff's bound
        unmixed = np.abs(powers[0] / powers[0].sum(axis=1, keepdims=True) / arrivals.shares - 1).max()
        distance = math.exp(min(log_of_fewer, 0.0)) + (min(unmixed, 1.0) if unmixed > _MIXED else 0.0)
        shorter = steps / rate * np.linspace(0, 1, 33)[1:]  # a service outlasts the steps if it or they are unusual
        left = time_from[np.searchsorted(times, shorter)] / time_from[0] + pdtrc(steps - 1, rate * shorter)
        if steps >= 64 and left.min() * distance < tolerance:
            break
        powers = powers @ powers
        steps *= 2
    return steps


def _steps_in_a_service(
    atoms: tuple[Floats, Floats], rate: float, steps: int, budget: WorkBudget
) -> tuple[Floats, Floats, float]:
    """Return, for n below `steps`, the probabilities of n steps and of more; and the mean number beyond `steps`."""
    means = rate * atoms[0]
    weights = atoms[1]
    roots = np.sqrt(means)
    inside = int(np.searchsorted(roots, math.sqrt(steps) + _REACH))
    widths = np.minimum((roots[:inside] + _REACH) ** 2, steps) - np.maximum(roots[:inside] - _REACH, 0) ** 2
    budget.spend(cost(flops=600 * widths.sum() + 10_000 * means.size))

    ending = np.zeros(steps)
    for first in range(0, inside, _TIMES_AT_ONCE):
        some = slice(first, min(first + _TIMES_AT_ONCE, inside))
        low = int(max(roots[first] - _REACH, 0) ** 2)
        high = min(int((roots[some][-1] + _REACH) ** 2), steps)
        ending[low:high] += weights[some] @ poisson_pmf(np.arange(low, high), means[some, None])
    at_least = pdtrc(steps - 1, means)
    later = np.cumsum(np.append(weights @ at_least, ending[:0:-1]))[::-1]
    return ending, later, float(weights @ np.maximum(means * at_least - steps * pdtrc(steps, means), 0.0))
