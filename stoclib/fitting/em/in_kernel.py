"""The engine that iterates in a kernel, with a run in each vector lane: the host half of `cl/fitting/iterate.cl`."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np

from ..._arrays import Bools, Floats, Ints
from .acceleration import WINDOW
from .engine import Candidate
from .lanes import VECTORS, LaneBatch, LaneForm, Number
from .stages import Stage

_EARLIER = slice(len(Number), len(Number) + WINDOW)  # the log-likelihoods of the last iterations, oldest first


class KernelRuns:
    """The `Runs` of `engine.py`, on the data of a `batch`. Each run is a column of `states`.

    `iterations` has a pair of arrays for each launch: the run and the log-likelihood of each iteration made.
    """

    def __init__(self, batch: LaneBatch, states: Floats) -> None:
        self.batch = batch
        self.states = states
        self.owners = states[Number.SET].astype(int)
        self.iterations: list[tuple[Ints, Floats]] = [(np.empty(0, int), np.empty(0))]

    @classmethod
    def start(cls, batch: LaneBatch, owners: Ints, thetas: Sequence[Floats]) -> "KernelRuns":
        """Return runs that begin at `thetas`, each on the data set that its owner numbers."""
        size = batch.parameters
        states = np.zeros((batch.state_size, owners.size))
        states[Number.SET] = owners
        states[Number.STRETCH] = 1.0
        states[_vector("root", size)] = np.sqrt(np.transpose(thetas))
        first_matrix = _EARLIER.stop + len(VECTORS) * size
        states[first_matrix : first_matrix + size * size : size + 1] = 1.0  # the identity
        return cls(batch, states).moved_to(batch)

    def moved_to(self, batch: LaneBatch) -> "KernelRuns":
        """Return runs that begin here, on other data of the same sets. They keep what they know of the curvature."""
        states = self.states.copy()
        states[[Number.ROWS, Number.LONGEST_TIME, Number.PER_FASTEST]] = batch.heads[:, self.owners]
        states[[Number.ITERATIONS, Number.IS_STUCK]] = 0.0
        states[Number.IS_FRESH] = 1.0
        states[Number.CURRENT_LOGLIK] = -np.inf
        states[_EARLIER] = -np.inf
        states[_vector("fastest", batch.parameters)] = batch.fastest[:, self.owners]
        return KernelRuns(batch, states)

    @property
    def loglik(self) -> Floats:
        return np.array(self.states[Number.CURRENT_LOGLIK])

    @property
    def is_over(self) -> Bools:
        with np.errstate(invalid="ignore"):
            gains = self.states[Number.CURRENT_LOGLIK] - self.states[_EARLIER.start]
        return np.asarray((self.states[Number.IS_STUCK] != 0) | (gains < self.states[Number.LEAST_GAIN]))

    def __getitem__(self, indices: Ints) -> "KernelRuns":
        return KernelRuns(self.batch, self.states[:, indices])

    def __add__(self, others: "KernelRuns") -> "KernelRuns":
        return KernelRuns(self.batch, np.hstack([self.states, others.states]))

    def theta(self, index: int) -> Floats:
        roots = self.states[_vector("root", self.batch.parameters), index]
        return self.batch.spaces[int(self.owners[index])].project(np.square(roots))

    def histories(self) -> list[Floats]:
        indices, logliks = map(np.concatenate, zip(*self.iterations, strict=True))
        order = np.argsort(indices, kind="stable")
        histories = np.split(logliks[order], np.searchsorted(indices[order], np.arange(1, self.owners.size)))
        # A run that could not move at all has made one iteration, as on the host.
        return [
            history if history.size or not is_over else np.array([loglik])
            for history, loglik, is_over in zip(histories, self.loglik, self.is_over, strict=True)
        ]

    def stop(self, is_stopped: Bools) -> None:
        self.states[Number.IS_STUCK, is_stopped] = 1.0

    def restart(self, indices: Ints, thetas: Sequence[Floats]) -> None:
        restarted = KernelRuns.start(self.batch, self.owners[indices], thetas)
        restarted.states[Number.ITERATIONS] = self.states[Number.ITERATIONS, indices]
        self.states[:, indices] = restarted.states


class KernelEngine:
    """The `Engine` of `engine.py`, for candidates whose `forms` share one layout. Each may have its own data set."""

    stages: Iterable[Stage] = ()  # its data are short

    def __init__(self, candidates: Sequence[Candidate], forms: Sequence[LaneForm]) -> None:
        layout = forms[0].layout
        spaces = [candidate.space for candidate in candidates]
        self._whole = self._rough = LaneBatch(layout, [form.data for form in forms], spaces)
        self._exact = None
        self.has_rough_data = any(form.rough for form in forms)
        if self.has_rough_data:
            self._rough = LaneBatch(layout, [form.rough or form.data for form in forms], spaces)
        if any(form.exact for form in forms):
            self._exact = LaneBatch(layout, [form.exact or form.data for form in forms], spaces)
        self.rough_sizes = self._rough.sizes
        self.sizes = self._whole.sizes
        self.offsets = np.array([form.offset for form in forms])

    def start(self, owners: Ints, thetas: Sequence[Floats]) -> KernelRuns:
        return KernelRuns.start(self._rough, owners, thetas)

    def on_stage(self, runs: KernelRuns, stage: Stage) -> KernelRuns:
        raise NotImplementedError

    def on_all_data(self, runs: KernelRuns) -> KernelRuns:
        return runs.moved_to(self._whole)

    def advance(self, runs: KernelRuns, until: int, tol: float, report: Callable[[int], None]) -> None:
        until = min(until, 1 << 24)  # the kernel counts iterations in a real, which may be float32
        states = runs.states
        states[Number.LEAST_GAIN] = max(tol, runs.batch.eps) * runs.batch.sizes[runs.owners]
        while True:
            may_iterate = ~runs.is_over & (states[Number.ITERATIONS] < until)
            live = np.flatnonzero(may_iterate | (states[Number.IS_FRESH] != 0))
            if not live.size:
                return
            indices, logliks = runs.batch.iterate(states, live, until)
            runs.iterations.append((indices, logliks))
            report(indices.size)

    def final_loglik(self, runs: KernelRuns) -> Floats:
        if self._exact:
            runs = runs.moved_to(self._exact)
            self.advance(runs, 0, 0.0, lambda steps: None)
        return np.where(runs.states[Number.IS_DOUBTFUL] != 0, np.nan, runs.loglik)


def _vector(name: str, size: int) -> slice:
    """Return the rows of the states that hold one of VECTORS."""
    first = _EARLIER.stop + VECTORS.index(name) * size
    return slice(first, first + size)
