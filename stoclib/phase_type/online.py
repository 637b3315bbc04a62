"""Fit a phase-type distribution to a stream, in constant memory."""

import warnings
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .. import _arrays as arrays
from .._arrays import Floats, Seed
from ..chain.events import summarise
from ..fitting.em import completed
from ..fitting.options import Options
from ..fitting.problem import Expectation
from ..fitting.result import Fit
from . import compression, expectation
from .change import Detector
from .data import Observations
from .distribution import PhaseType
from .fit import fit_observations, scale_of, summarised
from .shapes import shapes_of
from .spaces import Mixture, PhaseSpace, point_of

_FIRST, _LONGEST = 16384, 65536  # values of the first fit, and of the longest block
_DECAY = 0.6


@dataclass(eq=False)
class _Learner:
    """One structure's running statistics per value, as (counts, exposure), and their average."""

    space: PhaseSpace
    theta: Floats
    running: Floats
    average: Floats
    score: float = 0.0  # the log-likelihood of each block before it was learnt, summed

    def maximised(self, statistics: Floats) -> Floats:
        return self.space.maximise(self.theta, Expectation(0.0, *statistics))


class OnlinePhaseType:
    """Online EM. The result does not depend on how the stream is cut into pieces, and the object pickles.

    The first 16,384 values are fitted as a sample. After them, blocks of values move the expected counts by
    a decaying step, and `model` comes from the average of those. "hyper-erlang" runs every set of orders, and
    reports the one that has predicted best. With `adaptive`, a change in the stream starts all this afresh;
    `changes` has the number of values seen at each detection.
    """

    _count: int  # values held
    _learnt: int  # values in blocks since the last change
    _blocks: int
    _fitted: int  # held values behind `_model`
    _detector: Detector | None

    def __init__(
        self, phases: int, *, structure: str = "hyperexponential", adaptive: bool = False, rng: Seed = 0
    ) -> None:
        self.phases, self.structure, self.adaptive = arrays.count(phases, "phases"), structure, bool(adaptive)
        shapes_of(self.phases, structure)
        self.n_seen = 0
        self.changes: list[int] = []
        self._key, self._held = int(arrays.random_key(rng)), np.zeros(_LONGEST)
        self._model: PhaseType | None = None
        self._restart()

    def __repr__(self) -> str:
        return f"<OnlinePhaseType: {self.structure}({self.phases}), {self.n_seen} values seen>"

    def update(self, x: ArrayLike) -> "OnlinePhaseType":
        """Learn from one value or from many. A piece with a bad value is refused whole."""
        values = arrays.floats(np.atleast_1d(arrays.floats(x, "x")), "x", 1)
        summarise(values, "x")
        while values.size:
            block = min(self._learnt // 4, _LONGEST) if self._learners else _FIRST
            part = values[: block - self._count]
            alarm = self._detector.scan(part) if self._detector else None
            part = part[:alarm]
            self._held[self._count : self._count + part.size] = part
            self._count, self.n_seen, values = (self._count + part.size, self.n_seen + part.size, values[part.size :])
            if alarm is not None:
                self.changes.append(self.n_seen)
                self._model = self._best() if self._learners else self._sample_model()
                self._restart()
            elif self._count == block:
                self._learn(self._held[:block])
                self._count = 0
        return self

    @property
    def model(self) -> PhaseType:
        """The current estimate. It trails the stream by at most a fifth of the values."""
        model = self._best() if self._learners else self._sample_model()
        if model is None:
            raise ValueError("there is no model yet: update with a positive value first")
        return model

    def _restart(self) -> None:
        self._learners: list[_Learner] = []
        self._count = self._learnt = self._blocks = self._fitted = 0
        self._detector = Detector() if self.adaptive else None

    def _sample_model(self) -> PhaseType | None:
        """Fit the first values. Their number is rounded down, so that asking after each value stays cheap."""
        dropped = max(self._count.bit_length() - 4, 0)
        count = self._count >> dropped << dropped
        if count != self._fitted and count >= (64 if self.changes else 1) and self._held[:count].any():
            self._model, self._fitted = self._fit(Observations(self._held[:count])).model, count
        return self._model

    def _fit(self, data: Observations) -> Fit:
        few = 2 if self.structure == "hyperexponential" else None  # its likelihood has few local maxima
        options = Options(tol=1e-6, max_iter=200, n_starts=few, rng=self._key, progress=False)
        with warnings.catch_warnings():
            if self._fitted or self.changes:  # zeros have been warned of
                warnings.simplefilter("ignore")
            return completed(fit_observations(data, self.phases, self.structure, options))

    def _leader(self) -> _Learner:
        return max(self._learners, key=lambda learner: learner.score)

    def _best(self) -> PhaseType:
        best = self._leader()
        return best.space.model(best.space.canonical(best.maximised(best.average)))

    def _learn(self, block: Floats) -> None:
        data = Observations(block)
        if not self._learners:
            if not block.any():
                return
            fit, scale = self._fit(data), scale_of(data, self.phases)
            for space, theta in (point_of(one.model, self.structure, scale) for one in fit.candidates or [fit]):
                self._learners.append(_Learner(space, theta, *np.zeros((2, 2, theta.size))))
        mixtures = isinstance(self._learners[0].space, Mixture)
        if not mixtures or len(self._learners) > 8:
            data = summarised(summarised(data, compression.fine), compression.coarse)
        problem = expectation.problem(data, self._learners[0].space.scale.unit, mixtures)
        leader = self._leader()
        points = [(learner.space, learner.theta) for learner in self._learners]
        self._blocks += 1
        found = problem.expect(points + [(leader.space, leader.maximised(leader.average))] * (self._blocks % 4 == 0))
        if (
            len(found) > len(points)
            and found.pop().loglik < found[self._learners.index(leader)].loglik - 0.005 * block.size
        ):
            leader.average = leader.running.copy()  # it still holds an outlier, or a past that is over
        self._learnt += block.size
        share, best = block.size / self._learnt, max(one.loglik for one in found)
        for learner, (loglik, counts, exposure) in zip(self._learners, found, strict=True):
            if loglik > -np.inf:
                learner.running += share**_DECAY * (np.array([counts, exposure]) / block.size - learner.running)
                learner.average += share * (2 - share) * (learner.running - learner.average)  # weights rise with time
                learner.theta = learner.maximised(learner.running)
            learner.score += loglik - best if best > -np.inf else 0.0
