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

SLOWEST_RATE = 1e-30  # in the data's own unit: a rate of zero would have no logarithm, and could never grow again
TINY_EXPOSURE = 1e-300  # added to a time, so that values of zero alone send a rate to its bound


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

    structure: Any = None  # what tells it from the other structures of a search, such as its Erlang orders
    dependent = slice(0)  # parameters set by a rule of their own, which need not raise the likelihood

    def for_a_run(self) -> Self:
        """Return a copy for one run, in which an E-step may note what it learns about that run's models."""
        return copy(self)

    def model(self, theta: Floats) -> Any:
        """Return the model, in the user's units."""
        raise NotImplementedError

    def n_params(self, start: Floats) -> int:
        """Return the free parameters of a run that began at `start`, whose zeros stay zero."""
        raise NotImplementedError

    def project(self, theta: Floats) -> Floats:
        """Make `theta` valid in place (probabilities that sum to one, rates within bounds), and return it."""
        raise NotImplementedError

    def maximise(self, theta: Floats, expectation: Expectation) -> Floats:
        """Return the M-step. A parameter that no sample bears on keeps its value."""
        _, counts, exposure = expectation
        return self.project(np.divide(counts, exposure, out=theta.copy(), where=exposure > 0))

    def canonical(self, theta: Floats) -> Floats:
        """Return the preferred parameters of the same model; `theta` itself if they are."""
        return theta


Point = tuple[Space, Floats]


@dataclass(frozen=True)
class EStep:
    """Data on a device. `expect` works in a unit of its own, and `offset` restores the user's."""

    expect: Callable[[Sequence[Point]], list[Expectation]]
    size: float
    offset: float
    eps: float


def normalised(weights: Floats) -> Floats:
    """Scale the last axis in place to sum to one."""
    weights /= weights.sum(axis=-1, keepdims=True)
    return weights
