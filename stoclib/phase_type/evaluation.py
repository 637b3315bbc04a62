"""The density and the log-odds at any points: the host side of `cl/phase_type/evaluate.cl`."""

import math
import threading
from enum import IntEnum
from typing import Any

import numpy as np

from .._arrays import Floats
from ..numerics import exponentials, markov
from ..runtime import Chunk, Values, empty_like, plan, stream

DENSITY = 0  # the rows of `Evaluator.exact`
LOG_ODDS = 1
FAR = 2.0**90  # steps beyond which the logarithms are linear to rounding
COLUMNS = 4

_TERMS = 18  # Taylor terms for a fraction of a step, plus one for each state
_MAX_PLAIN_TERMS = 150  # 1 / k! underflows soon after


class End(IntEnum):
    """The column vectors by which the state distribution is multiplied to give the density, the sf and the cdf."""

    EXITING = 0
    TRANSIENT = 1
    ABSORBED = 2


class Evaluator:
    """Evaluates one distribution on the device. Time is in steps of its uniformised chain: x is `steps / rate`."""

    def __init__(self, initial: Floats, generator: Floats, exits: Floats) -> None:
        self.density_at_zero = initial @ exits
        is_reached = markov.reaches(generator.T, initial > 0)
        phases = int(is_reached.sum())
        self.size = size = (phases // COLUMNS + 1) * COLUMNS  # with the absorbing state, and padding
        rates = np.zeros((size, size))
        rates[:phases, :phases] = markov.off_diagonal(generator[np.ix_(is_reached, is_reached)])
        rates[:phases, phases] = exits[is_reached]
        self._initial = np.zeros((1, size))
        self._initial[0, :phases] = initial[is_reached]
        self._stochastic, self.rate = exponentials.uniformised(rates)

        self._ends = np.zeros((len(End), size))
        self._ends[End.EXITING] = rates[:, phases] / self.rate
        self._ends[End.TRANSIENT, :phases] = 1.0
        self._ends[End.ABSORBED, phases] = 1.0
        self._below = size if np.tril(rates).any() else 0  # the powers' lower bandwidth: triangular matrices stay so
        self._tables: dict[bool, _PowerTables] = {}
        self._lock = threading.Lock()

    def exact(self, steps: Floats) -> Floats:
        """Return the log-density per step and the log-odds, as two rows, at positive finite `steps`."""
        longest = float(steps.max(initial=0.0))
        if longest > FAR:
            clipped = np.minimum(steps, FAR)
            with np.errstate(over="ignore"):
                return np.asarray(self.exact(clipped) * (steps / clipped))
        found = np.array(self.run(steps, longest, logarithmic=False))
        if np.isnan(found).any():
            has_underflowed = np.isnan(found).any(axis=0)
            again = steps[has_underflowed]
            found[:, has_underflowed] = self.run(again, float(again.max()), logarithmic=True)
        return found

    def run(self, steps: Values, longest: float, logarithmic: bool) -> tuple[Any, Any]:
        """Run the kernel once on `steps` of at most `longest`, on the host or on a device.

        Returns the log-density per step and the log-odds, with NaN where a result may have underflowed.
        """
        with self._lock:
            if logarithmic not in self._tables:
                self._tables[logarithmic] = _PowerTables(self._initial, self._stochastic, self._ends, logarithmic)
            tables = self._tables[logarithmic]
            powers = tables.powers(math.frexp(longest * 1.000001)[1])  # float32 may round the steps up
        size = self.size
        terms = len(tables.series)
        products = size * (terms + size * len(powers))
        cost = plan.Cost(reals=2 * size, loops=products + size * (len(End) + len(powers)))

        def run(chunk: Chunk) -> None:
            target = chunk.target
            workers, scratch_size = plan.workers(target, chunk.count, cost, "so many phases")
            chunk.launch(
                target.kernel("phase_type/evaluate", "evaluate", logarithmic=logarithmic),
                plan.tasks(target, workers),
                workers=workers,
                size=size,
                below=self._below,
                terms=terms,
                power_count=len(powers),
                series=tables.series,
                ends=tables.ends,
                powers=powers,
                scratch=target.empty(scratch_size),
            )

        results = {"log_density": empty_like(steps), "log_odds": empty_like(steps)}
        stream(run, {"steps": steps}, results, 20 + products * (2.0 if logarithmic else 0.1))  # nanoseconds per point
        return results["log_density"], results["log_odds"]


class _PowerTables:
    """The kernel's tables, as plain numbers or as logarithms. Powers are computed when first needed."""

    def __init__(self, initial: Floats, stochastic: Floats, ends: Floats, logarithmic: bool) -> None:
        numbers = exponentials.arithmetic(logarithmic)
        extra_terms = len(stochastic) if logarithmic else min(len(stochastic), _MAX_PLAIN_TERMS)
        matrix = numbers.of(stochastic)
        rows = [numbers.of(initial)]
        for term in range(1, _TERMS + extra_terms):
            rows.append(numbers.over(numbers.product(rows[-1], matrix), numbers.of(np.array(float(term)))))
        self.series = np.concatenate(rows)
        self.ends = numbers.of(ends)

        self._source = exponentials.powers(stochastic, numbers)
        is_transient = ends[End.TRANSIENT] > 0
        self._transient_block = np.ix_(is_transient, is_transient)
        self._powers: list[Floats] = []
        self._has_underflowed = False

    def powers(self, count: int) -> Floats:
        """Return `count` powers, or fewer if the last has underflowed."""
        while len(self._powers) < count and not self._has_underflowed:
            self._powers.append(next(self._source))
            self._has_underflowed = not self._powers[-1][self._transient_block].any()
        return np.array(self._powers[: max(count, 0)])
