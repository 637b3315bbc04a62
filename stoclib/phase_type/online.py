"""Fit a phase-type distribution to a stream, in constant memory."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from .. import _arrays as arrays
from .._arrays import Floats, Seed
from ..fitting.em.space import Expectation
from ..fitting.messages import Message, warn, with_a_code
from ..fitting.options import Options
from ..fitting.result import Fit, completed
from ..fitting.rounding.detection import Request
from ..hmm.events import summarise
from . import compression, expectation
from .change import Detector
from .data import Observations
from .distribution import PhaseType
from .fit import unchecked_fit
from .scale import scale_of
from .shapes import shapes_of
from .spaces import Mixture, PhaseSpace, point_of
from .summaries import summarised

_FIRST = 16384  # values of the first fit
_LONGEST = 65536  # values of the longest block
_BLOCKS_IN_THE_PAST = 4  # a block is this much shorter than all that was learnt before it
_DECAY = 0.6  # the exponent of the step; between 0.5 and 1, the average converges at the best rate
_SIGNIFICANT_BITS = 4  # of the number of values in an early fit
_FEWEST_AFTER_A_CHANGE = 64  # values; with fewer, the model from before the change is the better guess
_FIRST_FIT = Options(tol=1e-6, max_iter=200, progress=False)
_FEW_LEARNERS = 8  # up to which mixtures are quicker on a block as it is than it could be compressed
_BLOCKS_BETWEEN_CHECKS = 4  # of the average, against the running estimate
_OUTLYING = 30  # times the largest of the rest
_MOST_OUTLIERS = 5  # in one block; more are a part of the distribution
_FEWEST_BESIDE_AN_OUTLIER = 1000
_MOST_WARNINGS = 100  # that are kept
_AS_EXACT = "an online fit takes them as exact, which may bias it: fit_phase_type can take them as rounded"
_STALE = 0.005  # the log-likelihood per value by which the average may trail it


@dataclass(eq=False)
class _Learner:
    """One structure's running statistics per value, as (counts, exposure), and their average."""

    space: PhaseSpace
    theta: Floats
    running: Floats
    average: Floats
    score: float = 0.0  # the log-likelihood of each block before it was learnt, summed

    def maximised(self, statistics: Floats) -> Floats:
        """Return the parameters that an M-step makes of (counts, exposure)."""
        return self.space.maximise(self.theta, Expectation(0.0, *statistics))

    def step(self, statistics: Floats, share: float) -> None:
        """Move towards the statistics of a block that is `share` of all the values learnt."""
        self.running += share**_DECAY * (statistics - self.running)
        self.average += share * (2 - share) * (self.running - self.average)  # weights rise with time
        self.theta = self.maximised(self.running)


class OnlinePhaseType:
    """Fit a phase-type distribution to a stream, by online EM in constant memory.

    The first 16,384 values are fitted as a sample. After them, blocks of values move the expected counts by a decaying
    step, and `model` comes from the average of those. The result does not depend on how the stream is cut into pieces.
    Pickle the object to go on later.

    Parameters
    ----------
    phases : int
        How many.
    structure : {"hyperexponential", "hyper-erlang", "cf1", "general"}
        "hyper-erlang" runs every set of orders, and reports the one that has predicted best.
    adaptive : bool
        Whether to start afresh when the stream changes.
    rng : int or numpy.random.Generator
        Seeds the starts.

    Attributes
    ----------
    n_seen : int
        The values so far.
    changes : list of int
        The number of values seen at each detection of a change.
    warnings : tuple of str
        The message of each `FitWarning`.

    Raises
    ------
    ValueError
        If the model is past the :ref:`limits <limits>`.

    Examples
    --------
    >>> import numpy as np
    >>> import stoclib
    >>> online = stoclib.OnlinePhaseType(1)
    >>> for piece in np.random.default_rng(0).exponential(2.0, (10, 10_000)):
    ...     _ = online.update(piece)
    >>> print(online.n_seen, f"{online.model.mean():.1f}")
    100000 2.0
    """

    _count: int  # values held
    _learnt: int  # values in blocks since the last change
    _blocks: int
    _fitted: int  # held values behind `_model`
    _detector: Detector | None
    _largest = 0.0  # of the values that were learnt
    warnings: tuple[str, ...] = ()
    _unissued: tuple[str, ...] = ()

    def __init__(
        self, phases: int, *, structure: str = "hyperexponential", adaptive: bool = False, rng: Seed = 0
    ) -> None:
        self.phases = arrays.count(phases, "phases")
        self.structure = structure
        self.adaptive = bool(adaptive)
        shapes_of(self.phases, structure)
        self.n_seen = 0
        self.changes: list[int] = []
        self._key = int(arrays.random_key(rng))
        self._held = np.zeros(_LONGEST)
        self._model: PhaseType | None = None
        self._detector = None
        self._restart()

    def __repr__(self) -> str:
        return f"<OnlinePhaseType: {self.structure}({self.phases}), {self.n_seen} values seen>"

    def update(self, x: ArrayLike) -> "OnlinePhaseType":
        """Learn from one value or from many.

        Parameters
        ----------
        x : float or array_like of shape (n,)
            The next times of the stream.

        Returns
        -------
        OnlinePhaseType
            This object.

        Raises
        ------
        ValueError
            If a value is negative or not finite. The piece is then refused whole.

        Examples
        --------
        >>> import stoclib
        >>> online = stoclib.OnlinePhaseType(1)
        >>> online.update([0.5, 1.7]).update(0.9).n_seen
        3
        """
        values = arrays.floats(np.atleast_1d(arrays.floats(x, "x")), "x", 1)
        summarise(values, "x")
        while values.size:
            block_length = self._block_length()
            part = values[: block_length - self._count]
            alarm = self._detector.scan(part) if self._detector else None
            part = part[:alarm]
            self._hold(part)
            values = values[part.size :]
            if alarm is not None:
                self.changes.append(self.n_seen)
                self._model = self._estimate()
                self._restart()
            elif self._count == block_length:
                self._learn(self._held[:block_length])
                self._count = 0
        self._issue_warnings()
        return self

    @property
    def model(self) -> PhaseType:
        """The current estimate, a `PhaseType`. It trails the stream by at most a fifth of the values.

        Examples
        --------
        >>> import stoclib
        >>> online = stoclib.OnlinePhaseType(1)
        >>> print(f"{online.update([0.5, 1.7, 0.8]).model.mean():.2f}")
        1.00
        """
        model = self._estimate()
        self._issue_warnings()
        if model is None:
            raise ValueError("there is no model yet: update with a positive value first")
        return model

    def _restart(self) -> None:
        self._learners: list[_Learner] = []
        self._largest = 0.0
        self._count = self._learnt = self._blocks = self._fitted = 0
        self._detector = Detector(self._detector) if self.adaptive else None

    def _block_length(self) -> int:
        if not self._learners:
            return _FIRST
        return min(self._learnt // _BLOCKS_IN_THE_PAST, _LONGEST)

    def _hold(self, values: Floats) -> None:
        self._held[self._count : self._count + values.size] = values
        self._count += values.size
        self.n_seen += values.size

    def _estimate(self) -> PhaseType | None:
        if not self._learners:
            return self._sample_model()
        best = self._best_learner()
        return best.space.model(best.space.canonical(best.maximised(best.average)))

    def _sample_model(self) -> PhaseType | None:
        """Fit the first values. Their number is rounded down, so that asking after each value stays cheap."""
        dropped_bits = max(self._count.bit_length() - _SIGNIFICANT_BITS, 0)
        count = self._count >> dropped_bits << dropped_bits
        fewest = _FEWEST_AFTER_A_CHANGE if self.changes else 1
        if count != self._fitted and count >= fewest and self._held[:count].any():
            self._check_for_an_outlier(self._held[:count])
            self._model = self._fit(Observations(self._held[:count])).model
            self._fitted = count
        return self._model

    def _fit(self, data: Observations) -> Fit:
        options = replace(_FIRST_FIT, rng=self._key)
        if self.structure == "hyperexponential":  # its likelihood has few local maxima
            options = replace(options, n_starts=2)
        fit = completed(unchecked_fit(data, self.phases, self.structure, options))
        if not any(with_a_code(message).code in ("rounded", "zeros") for message in self.warnings):
            grid = data.on_grid(Request.of("auto", "auto")).grid
            causes = (
                [Message("rounded", f"the values lie on a grid of step {grid.step:.10g}")] if grid else fit.warnings
            )
            for cause in causes:
                self._warn(cause.code, f"{cause}; {_AS_EXACT}")
        return fit

    def _check_for_an_outlier(self, values: Floats) -> None:
        """`values` are the first of those held."""
        place = int(values.argmax())
        if values[place] <= _OUTLYING * self._largest or self._learnt + values.size < _FEWEST_BESIDE_AN_OUTLIER:
            return
        descending = np.sort(np.append(values, self._largest))[::-1][: _MOST_OUTLIERS + 1]
        breaks = np.flatnonzero((descending[:-1] > _OUTLYING * descending[1:]) & (descending[1:] > 0))
        if breaks.size:
            self._warn(
                "outlier",
                f"value {self.n_seen - self._count + place} of the stream, {values[place]:.6g}, is far above the rest, "
                f"which end at {descending[breaks[-1] + 1]:.6g}: it takes a phase, and distorts the model for good; if "
                "it is an error, start a new OnlinePhaseType without it",
            )

    def _warn(self, code: str, text: str) -> None:
        message = Message(code, text)
        same_cause = message.partition(",")[0]
        if not any(earlier.startswith(same_cause) for earlier in self.warnings):
            self.warnings = (*self.warnings[-_MOST_WARNINGS:], message)
            self._unissued += (message,)

    def _issue_warnings(self) -> None:
        """Only once the state is whole, as a warning may be raised as an error."""
        messages = self._unissued
        self._unissued = ()
        for message in messages:
            warn(with_a_code(message).code, message)

    def _best_learner(self) -> _Learner:
        return max(self._learners, key=lambda learner: learner.score)

    def _learn(self, block: Floats) -> None:
        self._check_for_an_outlier(block)
        self._largest = max(self._largest, float(block.max()))
        data = Observations(block)
        if not self._learners:
            if not block.any():
                return
            self._start_learners(data)
        expectations = self._expectations(data)

        self._learnt += block.size
        best_loglik = max(found.loglik for found in expectations)
        for learner, (loglik, counts, exposure) in zip(self._learners, expectations, strict=True):
            if loglik > -np.inf:
                learner.step(np.array([counts, exposure]) / block.size, block.size / self._learnt)
            if best_loglik > -np.inf:
                learner.score += loglik - best_loglik

    def _start_learners(self, data: Observations) -> None:
        fit = self._fit(data)
        scale = scale_of(data, self.phases)
        for candidate in fit.candidates or [fit]:
            space, theta = point_of(candidate.model, self.structure, scale)
            no_statistics = np.zeros((2, theta.size))
            self._learners.append(_Learner(space, theta, no_statistics, no_statistics.copy()))

    def _expectations(self, data: Observations) -> list[Expectation]:
        """Return each learner's E-step on a block. Now and then, the same launch tests the best one's average."""
        size = data.size
        are_mixtures = isinstance(self._learners[0].space, Mixture)
        if not are_mixtures or len(self._learners) > _FEW_LEARNERS:
            data = summarised(summarised(data, compression.fine), compression.coarse)
        e_step = expectation.e_step(data, self._learners[0].space.scale.unit, are_mixtures)
        points = [(learner.space, learner.theta) for learner in self._learners]
        self._blocks += 1
        if self._blocks % _BLOCKS_BETWEEN_CHECKS:
            return e_step.expect(points)

        best = self._best_learner()
        *expectations, of_average = e_step.expect([*points, (best.space, best.maximised(best.average))])
        if of_average.loglik < expectations[self._learners.index(best)].loglik - _STALE * size:
            best.average = best.running.copy()  # it still holds an outlier, or a past that is over
        return expectations
