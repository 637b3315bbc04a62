"""The measures of a queue that has an exact solution."""

import numpy as np

from .._arrays import Floats, Ints
from .estimates import Answer, Mean, Measures, Time
from .exact import Solution
from .exact.renewal_equation import ERROR


class Solved(Measures):
    """A solution, and the mean service time. A measure that the solution lacks raises `NoExactMethod`."""

    def __init__(self, solution: Solution, mean_service: float) -> None:
        self.is_complete = solution.is_complete
        self._solution = solution
        self._mean_service = mean_service

    def mean(self, name: Mean) -> Answer:
        if name == "mean_response":
            return self._estimate(self._solution.mean_wait + self._mean_service)
        return self._estimate(getattr(self._solution, name))

    def sf(self, kind: Time, times: Floats) -> Answer:
        return self._estimate(np.minimum(getattr(self._solution, f"{kind}_sf")(times), 1.0))

    def isf(self, kind: Time, beyond: Floats) -> Answer:
        return self._estimate(getattr(self._solution, f"{kind}_isf")(beyond))

    def service_level(self, times: Floats) -> Answer:
        served = max(1 - self._solution.loss - self._solution.abandonment, 0.0)
        return self._estimate(served * (1 - self.sf("wait", times).value))

    def length_pmf(self, lengths: Ints) -> Answer:
        return self._estimate(self._solution.length_pmf(lengths))

    def _estimate(self, value: Floats | float) -> Answer:
        """The solutions that are not complete integrate numerically over a general service time."""
        return Answer(value, 0.0 if self.is_complete else ERROR * value)
