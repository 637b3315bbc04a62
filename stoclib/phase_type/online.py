"""Fit a phase-type distribution to a stream, in constant memory."""

from dataclasses import dataclass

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

_FIRST_BLOCK = 16384  # values, which are fitted as a sample
_LONGEST_BLOCK = 65536  # values
_DECAY = 0.6  # the exponent of the step size; between 0.5 and 1, the average converges at the best rate
_FEW_LEARNERS = 8  # with up to this many mixtures, compressing a block costs more than it saves
_OUTLIER_RATIO = 30  # of an outlier to the largest of the other values
_MOST_OUTLIERS = 5  # in one block; more are a part of the distribution
_AS_EXACT = "an online fit takes them as exact, which may bias it: fit_phase_type can take them as rounded"
_STALE = 0.005  # the log-likelihood per value by which the average may fall short of the running estimate


@dataclass(eq=False)
class _Learner:
    """The online EM of one structure.

    `running` holds the expected counts and exposures per value, as two rows, and `average` their average over time.
    """

    space: PhaseSpace
    theta: Floats
    running: Floats
    average: Floats
    score: float = 0.0  # the predictive log-likelihood: each block is scored before it is learnt

    def maximised(self, statistics: Floats) -> Floats:
        """Return the M-step for `statistics`, whose rows are the counts and the exposures."""
        return self.space.maximise(self.theta, Expectation(0.0, *statistics))

    def step(self, statistics: Floats, share: float) -> None:
        """Move towards the statistics of a block that is `share` of all the values learnt."""
        self.running += share**_DECAY * (statistics - self.running)
        self.average += share * (2 - share) * (self.running - self.average)  # later blocks weigh more
        self.theta = self.maximised(self.running)


class OnlinePhaseType:
    """Fit a phase-type distribution to a stream, by online EM in constant memory.

    The first 16,384 values are fitted as a sample. After them, each block of values updates the expected counts, with
    a decaying step size, and `model` comes from their average over time. The result does not depend on how the stream
    is cut into pieces. Pickle the object to continue later.

    Parameters
    ----------
    phases : int
        The number of phases.
    structure : {"hyperexponential", "hyper-erlang", "cf1", "general"}
        "hyper-erlang" runs every set of orders, and reports the one that has predicted best.
    adaptive : bool
        Whether to start afresh when the stream changes.
    rng : int or numpy.random.Generator
        Seeds the starts.

    Attributes
    ----------
    n_seen : int
        The number of values so far.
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
    _fitted: int  # the number of held values to which `_model` was fitted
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
        self._held = np.zeros(_LONGEST_BLOCK)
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
            self._held[self._count : self._count + part.size] = part
            self._count += part.size
            self.n_seen += part.size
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
        """The current estimate, a `PhaseType`. It lags behind the stream by at most a fifth of the values.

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
        """Return the length of the next block. After the first, it is a quarter of all the values learnt so far."""
        if not self._learners:
            return _FIRST_BLOCK
        return min(self._learnt // 4, _LONGEST_BLOCK)

    def _estimate(self) -> PhaseType | None:
        if not self._learners:
            return self._sample_model()
        best = self._best_learner()
        return best.space.model(best.space.canonical(best.maximised(best.average)))

    def _sample_model(self) -> PhaseType | None:
        """Fit the first values. Their number is rounded down, so that asking after each value stays cheap."""
        dropped_bits = max(self._count.bit_length() - 4, 0)  # keep four significant bits
        count = self._count >> dropped_bits << dropped_bits
        fewest = 64 if self.changes else 1  # until then, the model from before the change is the better guess
        if count != self._fitted and count >= fewest and self._held[:count].any():
            self._check_for_an_outlier(self._held[:count])
            self._model = self._fit(Observations(self._held[:count])).model
            self._fitted = count
        return self._model

    def _fit(self, data: Observations) -> Fit:
        n_starts = 2 if self.structure == "hyperexponential" else None  # its likelihood has few local maxima
        options = Options(tol=1e-6, max_iter=200, n_starts=n_starts, rng=self._key, progress=False)
        fit = completed(unchecked_fit(data, self.phases, self.structure, options))
        if not any(with_a_code(message).code in ("rounded", "zeros") for message in self.warnings):
            grid = data.on_grid(Request.of("auto", "auto")).grid
            rounded = [Message("rounded", f"the values lie on a grid of step {grid.step:.10g}")] if grid else []
            for cause in rounded or fit.warnings:
                self._warn(cause.code, f"{cause}; {_AS_EXACT}")
        return fit

    def _check_for_an_outlier(self, values: Floats) -> None:
        """Warn if a few of `values`, which are a prefix of the held values, lie far above all others.

        Nothing counts as an outlier until there are 1,000 values.
        """
        index = int(values.argmax())
        if values[index] <= _OUTLIER_RATIO * self._largest or self._learnt + values.size < 1000:
            return
        descending = np.sort(np.append(values, self._largest))[::-1][: _MOST_OUTLIERS + 1]
        breaks = np.flatnonzero((descending[:-1] > _OUTLIER_RATIO * descending[1:]) & (descending[1:] > 0))
        if breaks.size:
            self._warn(
                "outlier",
                f"value {self.n_seen - self._count + index} of the stream, {values[index]:.6g}, is far above the rest, "
                f"which end at {descending[breaks[-1] + 1]:.6g}: it takes a phase, and distorts the model for good; if "
                "it is an error, start a new OnlinePhaseType without it",
            )

    def _warn(self, code: str, text: str) -> None:
        message = Message(code, text)
        same_cause = message.partition(",")[0]
        if not any(earlier.startswith(same_cause) for earlier in self.warnings):
            self.warnings = (*self.warnings[-100:], message)  # the memory stays bounded
            self._unissued += (message,)

    def _issue_warnings(self) -> None:
        """Issue the pending warnings. The state must be consistent by now, since a warning may raise an error."""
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
        """Return each learner's E-step on a block.

        On every fourth block, the same launch compares the best learner's average with its running estimate.
        """
        size = data.size
        are_mixtures = isinstance(self._learners[0].space, Mixture)
        if not are_mixtures or len(self._learners) > _FEW_LEARNERS:
            data = summarised(summarised(data, compression.fine), compression.coarse)
        e_step = expectation.e_step(data, self._learners[0].space.scale.unit, are_mixtures)
        points = [(learner.space, learner.theta) for learner in self._learners]
        self._blocks += 1
        if self._blocks % 4:
            return e_step.expect(points)

        best = self._best_learner()
        *expectations, at_the_average = e_step.expect([*points, (best.space, best.maximised(best.average))])
        if at_the_average.loglik < expectations[self._learners.index(best)].loglik - _STALE * size:
            best.average = best.running.copy()  # the average still reflects an outlier, or an earlier regime
        return expectations
