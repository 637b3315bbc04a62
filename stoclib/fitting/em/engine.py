"""What the search asks of an engine, which makes the iterations of EM either on the host or in a kernel."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, Protocol, Self, TypeVar

from ..._arrays import Bools, Floats, Ints
from .space import Space
from .stages import Stage


class Candidate(NamedTuple):
    """One structure of model on one data set.

    `perturb` returns a random new start near a local optimum, which EM could not reach from there.
    """

    space: Space
    starts: Sequence[Floats]
    n_params: int
    perturb: Callable[[Floats], Floats] | None = None

    @classmethod
    def of(cls, space: Space, starts: Sequence[Floats], perturb: Callable[[Floats], Floats] | None = None) -> Self:
        """Return the candidate whose free parameters are those that are not zero in its first start."""
        return cls(space, starts, space.n_params(starts[0]), perturb)


class Runs(Protocol):
    """Runs of EM, each from one start. Every array has an entry for each run."""

    @property
    def owners(self) -> Ints:
        """The index of each run's candidate."""

    @property
    def loglik(self) -> Floats:
        """The latest log-likelihoods, in the engine's unit of time."""

    @property
    def is_over(self) -> Bools:
        """Which runs have converged, or were stopped."""

    def __getitem__(self, indices: Ints) -> Self: ...

    def __add__(self, others: Self) -> Self: ...

    def theta(self, index: int) -> Floats:
        """Return the parameters of one run."""

    def histories(self) -> list[Floats]:
        """Return each run's log-likelihood after each of its iterations."""

    def stop(self, is_stopped: Bools) -> None:
        """Let some runs iterate no more."""

    def restart(self, indices: Ints, thetas: Sequence[Floats]) -> None:
        """Let some runs go on from other parameters of the same models."""


EngineRuns = TypeVar("EngineRuns", bound=Runs)


class Engine(Protocol[EngineRuns]):
    """Iterates on the data of some candidates. Starts are compared on rough data, a cheaper stand-in, if it has any."""

    has_rough_data: bool
    stages: Iterable[Stage]  # between the rough data and all the data
    rough_sizes: Floats  # (candidate): the observations in the rough data
    sizes: Floats  # (candidate): the observations in all the data
    offsets: Floats  # (candidate): added to a log-likelihood on all the data, they give it in the user's unit

    def start(self, owners: Ints, thetas: Sequence[Floats]) -> EngineRuns:
        """Return new runs on the rough data."""

    def on_stage(self, runs: EngineRuns, stage: Stage) -> EngineRuns:
        """Return new runs on one of the `stages`, which begin where these stand."""

    def on_all_data(self, runs: EngineRuns) -> EngineRuns:
        """Return new runs on all the data, which begin where these stand."""

    def advance(self, runs: EngineRuns, until: int, tol: float, report: Callable[[int], None]) -> None:
        """Take each run to iteration `until`, or until it gains less than `tol` for each observation.

        `report` gets the number of steps made, whenever the engine has made some.
        """

    def final_loglik(self, runs: EngineRuns) -> Floats:
        """Return the log-likelihoods to report, in the engine's unit; NaN where a result cannot be trusted."""
