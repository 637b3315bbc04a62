"""What a multi-state model and its fit need of a kind of data. `model` is always a `MultiState`."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import numpy as np

from .._arrays import Floats
from ..fitting.covariates import Columns
from ..fitting.figures import Panel
from ..fitting.messages import Message
from ..fitting.problem import Finding
from ..fitting.result import Fit
from .log_linear import Coefficients

# From a batch of coefficients to the log-likelihoods, (batch,), and their gradients. A point that is out of reach has a
# log-likelihood of -inf, and any finite gradient.
Likelihood = Callable[[Coefficients], tuple[Floats, Coefficients]]


class MultiStateData:
    """Observations of a multi-state process. A subclass is immutable, and can be pickled."""

    _n_starts: ClassVar[int] = 1  # how many starts a fit compares by default; the others are perturbed copies
    _longest_move: ClassVar[float] = 2.0  # of a log-rate in one iteration; shorter moves meet fewer local maxima

    @classmethod
    def _joined(cls, parts: Sequence[Self]) -> "MultiStateData":
        """Return the data that a list of these objects stands for."""
        raise ValueError(f"data must be one {cls.__name__}, not a list of them")

    def _whole(self) -> "MultiStateData":
        """Return the data that this object stands for, when it is given alone."""
        return self

    # ---- Fitting

    @property
    def _size(self) -> int:
        """The number of observations."""
        raise NotImplementedError

    def _conditions(self) -> tuple[Columns, int]:
        """Return the covariates as columns, with a row for each generator that the likelihood needs, and the rows."""
        raise NotImplementedError

    def _likelihood(self, model: Any) -> Likelihood:
        """Check the data against the model's structure, put them on the device, and return their likelihood."""
        raise NotImplementedError

    def _loglik(self, model: Any) -> float:
        """Return the log-likelihood of one model."""
        return float(self._likelihood(model)(model._coefficients)[0][0])

    def _explain_zero_likelihood(self, model: Any) -> None:
        """Raise a ValueError that names an observation which the model forbids, if there is one."""

    def _rough_rates(self, model: Any) -> Floats | None:
        """Return a guess of each link's rate at the mean covariates, (links,), for a second start; or None."""
        return None

    def _subsample(self) -> "MultiStateData | None":
        """Return a small part of large data, on which the starts are compared and the curvature is learnt; or None."""
        return None

    def _check(self, fit: Fit) -> list[Message]:
        """Return the warnings that are particular to this kind of data."""
        return []

    # ---- Hidden states

    def _posterior(self, model: Any) -> Any:
        """Return what `MultiState.posterior` does."""
        raise NotImplementedError

    def _viterbi(self, model: Any) -> Any:
        """Return what `MultiState.viterbi` does."""
        raise NotImplementedError

    # ---- Replicates and pictures: see the methods of `FitProblem` with the same names

    @property
    def _is_ordered(self) -> bool:
        return True

    @property
    def _best_replicates(self) -> str | None:
        return None

    def _tail_probabilities(self, model: Any) -> tuple[Floats, Floats]:
        raise NotImplementedError

    def _own_tests(self, model: Any) -> dict[str, Finding]:
        return {}

    def _series(self) -> Floats:
        return np.empty(0)

    def _plan(self, model: Any, rng: np.random.Generator) -> "MultiStateData":
        """Return the data whose manner of observation the replicates follow."""
        return self

    def _simulate(self, model: Any, count: int, size: int, rng: np.random.Generator) -> Sequence["MultiStateData"]:
        raise NotImplementedError

    def _resample(self, block: int, rng: np.random.Generator) -> "MultiStateData":
        raise NotImplementedError

    def _panels(self, models: list[Any]) -> list[Panel]:
        """Return the panels that follow the diagram of states."""
        raise NotImplementedError


def as_data(data: Any) -> MultiStateData:
    """Check the argument `data` of a multi-state model."""
    if isinstance(data, MultiStateData):
        return data._whole()
    is_list = isinstance(data, list | tuple) and len(data) > 0
    if is_list and isinstance(data[0], MultiStateData) and all(type(part) is type(data[0]) for part in data):
        return type(data[0])._joined(data)
    raise ValueError(f"data must be Visits, Dwells or a list of Dwells, not {type(data).__name__}")
