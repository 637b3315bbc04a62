"""The parameters of a model as EM sees them, and the E-step.

Every family's complete-data log-likelihood is a sum of `count * log(theta) - theta * exposure` over its
parameters: rates, and probabilities, whose exposure is the total count of their distribution. So one
E-step gives both the M-step, `count / exposure`, and the gradient, `count / theta - exposure`.
"""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from ..._arrays import Floats

SLOWEST_RATE = 1e-30  # in the internal unit of time; a rate of zero has no logarithm, and could never grow again
TINY_EXPOSURE = 1e-300  # added to an expected time, so that data of only zeros drive a rate to its upper bound
_UNSEEN_COUNT = 0.01  # the expected count, in an excerpt, of a transition that it does not show


class Expectation(NamedTuple):
    """The result of an E-step."""

    loglik: float
    counts: Floats
    exposure: Floats

    @classmethod
    def impossible(cls, theta: Floats) -> "Expectation":
        """Return the E-step of parameters under which the data have likelihood zero."""
        return cls(-np.inf, np.zeros(theta.size), np.zeros(theta.size))


class Space:
    """The parameters of one structure, as a flat non-negative vector."""

    structure: Any = None  # what distinguishes it from the other structures of a search, such as its Erlang orders
    dependent = slice(0)  # parameters with an update other than the M-step, which need not raise the likelihood

    def for_a_run(self) -> Self:
        """Return a copy for one run, in which the E-step may cache what it learns about that run's models."""
        return copy(self)

    def model(self, theta: Floats) -> Any:
        """Return the model, in the user's units."""
        raise NotImplementedError

    def n_params(self, start: Floats) -> int:
        """Return the number of free parameters of a run that began at `start`, whose zeros stay zero."""
        raise NotImplementedError

    def project(self, theta: Floats) -> Floats:
        """Make `theta` valid in place (probabilities that sum to one, rates within bounds), and return it."""
        raise NotImplementedError

    def maximise(self, theta: Floats, expectation: Expectation) -> Floats:
        """Return the result of the M-step. A parameter with no exposure keeps its value."""
        _, counts, exposure = expectation
        return self.project(np.divide(counts, exposure, out=theta.copy(), where=exposure > 0))

    def revived(self, theta: Floats, expectation: Expectation) -> Floats:
        """Raise what an excerpt has driven towards zero: more data may need it, and it would grow too slowly.

        A parameter that is exactly zero stays so.
        """
        is_known = (theta > 0) & (expectation.exposure > 1)
        least = np.divide(_UNSEEN_COUNT, expectation.exposure, out=np.zeros(theta.size), where=is_known)
        return self.project(np.maximum(theta, least))

    def canonical(self, theta: Floats) -> Floats:
        """Return the canonical parameters of the same model, or `theta` itself if it is canonical."""
        return theta


Point = tuple[Space, Floats]


@dataclass(frozen=True)
class EStep:
    """The E-step on `size` observations that are on a device, with the machine precision `eps`.

    `expect` works in an internal unit of time. Adding `offset` converts its log-likelihoods to the user's unit.
    A difference of two log-likelihoods that is below `noise` is not to be trusted, but the counts still are.
    """

    expect: Callable[[Sequence[Point]], list[Expectation]]
    size: float
    offset: float
    eps: float
    noise: float = 0.0


def gain_by_gradients(theta: Floats, expectation: Expectation, new_theta: Floats, new: Expectation) -> float:
    """Return the rise of the log-likelihood over a short step, by the trapezoidal rule in the parameters' roots."""
    roots = np.sqrt([theta, new_theta])
    counts = np.array([expectation.counts, new.counts])
    exposures = np.array([expectation.exposure, new.exposure])
    half_gradients = np.divide(counts, roots, out=np.zeros(roots.shape), where=roots > 0) - exposures * roots
    return float(half_gradients.sum(axis=0) @ (roots[1] - roots[0]))


def normalised(weights: Floats) -> Floats:
    """Scale the last axis in place to sum to one."""
    weights /= weights.sum(axis=-1, keepdims=True)
    return weights
