"""The density and the log-odds at any points: the host half of `cl/phase_type/evaluate.cl`."""

import math
import threading

import numpy as np

from .. import _ladder, _markov
from .._arrays import Floats
from ..runtime import Chunk, stream

DENSITY, LOG_ODDS = 0, 1
_FAR = 2.0**90  # steps beyond which the logarithms are linear to rounding


class Evaluator:
    """One distribution, in steps of its uniformised chain: x is `steps / rate`."""

    def __init__(self, initial: Floats, generator: Floats, exits: Floats) -> None:
        used = _markov.reaches(generator.T, initial > 0)
        phases = int(used.sum())
        self.size = size = phases // 4 * 4 + 4  # with the absorbing state, and padding
        rates, self._initial = np.zeros((size, size)), np.zeros((1, size))
        rates[:phases, :phases] = _markov.off_diagonal(generator[np.ix_(used, used)])
        rates[:phases, phases], self._initial[0, :phases] = exits[used], initial[used]
        self._stochastic, self.rate = _ladder.uniformised(rates)
        states = np.arange(size)
        self._ends = np.array([rates[:, phases] / self.rate, states < phases, states == phases])
        self._below = size if np.tril(rates).any() else 0  # of every power: only a triangle stays one
        self._ladders: dict[bool, _Ladder] = {}
        self._lock = threading.Lock()

    def exact(self, steps: Floats) -> Floats:
        """Return the log-density per step and the log-odds, as two rows, at positive finite `steps`."""
        held = np.minimum(steps, _FAR)
        found = self._run(held, logarithmic=False)
        if (again := np.isnan(found).any(axis=0)).any():
            found[:, again] = self._run(held[again], logarithmic=True)
        with np.errstate(over="ignore"):
            return found * (steps / held)

    def _run(self, steps: Floats, logarithmic: bool) -> Floats:
        with self._lock:
            if logarithmic not in self._ladders:
                self._ladders[logarithmic] = _Ladder(self._initial, self._stochastic, self._ends, logarithmic)
            ladder = self._ladders[logarithmic]
            rungs = ladder.first(math.frexp(float(steps.max(initial=0.0)) * 1.000001)[1])
        size, terms = self.size, len(ladder.series) - 3

        def run(chunk: Chunk) -> None:
            target = chunk.target
            room = target.buffer_limit // (16 * size * target.width)
            workers = max(1, min(-(-chunk.count // target.width), 4 * target.tuning.chain_items, room))
            turns = target.repeats(size * (terms + size * len(rungs) + 9) * 1.3, "so many phases")
            workers = max(workers, -(-chunk.count // turns))
            tables = (
                target.upload(ladder.series),
                target.upload(rungs),
                target.empty(workers * 2 * size * target.width),
            )
            program = target.program("phase_type/evaluate", logarithmic=logarithmic)
            sizes = workers, size, self._below, terms, len(rungs)
            chunk.launch(program, "evaluate", workers, *sizes, *tables, team=int(target.profile == "cpu"))

        cost = 20 + size * (terms + size * len(rungs)) * (2.0 if logarithmic else 0.1)
        return np.array(stream(run, steps.size, [steps], 2, cost))


class _Ladder:
    """The kernel's tables in one representation. Rungs are made when first needed."""

    def __init__(self, initial: Floats, stochastic: Floats, ends: Floats, logarithmic: bool) -> None:
        numbers, size = _ladder.arithmetic(logarithmic), len(stochastic)
        rows, matrix = [numbers.of(initial)], numbers.of(stochastic)
        for term in range(1, 18 + (size if logarithmic else min(size, 150))):
            rows.append(numbers.over(numbers.product(rows[-1], matrix), numbers.of(np.array(float(term)))))
        self.series = np.concatenate([*rows, numbers.of(ends)])
        self._source, self._transient = _ladder.rungs(stochastic, numbers), ends[1] > 0
        self._rungs: list[Floats] = []
        self._ended = False

    def first(self, count: int) -> Floats:
        """Return that many rungs, or fewer if the last has underflowed."""
        while len(self._rungs) < count and not self._ended:
            self._rungs.append(next(self._source))
            self._ended = not self._rungs[-1][np.ix_(self._transient, self._transient)].any()
        return np.array(self._rungs[: max(count, 0)])
