"""The result of every `fit_*` function."""

import math
from dataclasses import KW_ONLY, dataclass, field, fields, replace
from typing import Any

import numpy as np

from .._arrays import Floats, frozen
from .._model import same


class FitWarning(UserWarning):
    """The fit ran, and its answer should not be taken at face value. The message says why, and what to try."""


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A fitted model, and how it was reached.

    `loglik` is that of `model` on all the data. `history[k]` is the log-likelihood after iteration k + 1
    of the winning run. `candidates` holds every structure of a search, best first. `stderr` (stable
    laws), `kl` (approximations) and `mse` (software reliability) are None where they do not apply.
    `warnings` has the message of each `FitWarning`. With a `resolution`, the values were taken as rounded in the
    way of `rounding`, and `loglik` is the sum of log(probability / resolution). A traffic model's `calibration`
    has the largest factor by which it misses each statistic of the trace that it was fitted to. `settings` has
    those arguments of the fitter that the model does not show and a refit needs, or is None.
    """

    model: Any
    loglik: float
    history: Floats
    converged: bool
    stop_reason: str
    n_params: int
    n_samples: float
    candidates: list["Fit"] = field(default_factory=list)
    stderr: dict[str, float] | None = None
    kl: float | None = None
    mse: float | None = None
    _: KW_ONLY
    warnings: tuple[str, ...] = ()
    resolution: float = 0.0
    rounding: str | None = None
    calibration: dict[str, float] | None = None
    settings: dict[str, Any] | None = None
    # The arguments that belong to the data, such as weights. Like the data, they are neither saved nor compared.
    _beside_data: dict[str, Any] | None = field(default=None, compare=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "history", frozen(np.asarray(self.history, float)))
        object.__setattr__(self, "warnings", tuple(self.warnings))

    @property
    def n_iter(self) -> int:
        """The iterations of the winning run."""
        return len(self.history)

    @property
    def aic(self) -> float:
        """Akaike's information criterion."""
        return 2 * self.n_params - 2 * self.loglik

    @property
    def bic(self) -> float:
        """Schwarz's Bayesian information criterion."""
        return self.n_params * math.log(self.n_samples) - 2 * self.loglik

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Fit):
            return NotImplemented
        return all(same(getattr(self, name), getattr(other, name)) for name in SAVED_FIELDS)

    def __repr__(self) -> str:
        doubts = f", warnings={self.warnings!r}" if self.warnings else ""
        return (
            f"Fit(model={self.model!r}, loglik={self.loglik:.10g}, n_iter={self.n_iter}, "
            f"converged={self.converged}, stop_reason={self.stop_reason!r}{doubts})"
        )


SAVED_FIELDS = tuple(entry.name for entry in fields(Fit) if entry.compare)


def with_candidates(fit: Fit, **changes: Any) -> Fit:
    """Return the fit with some fields replaced, in its candidates too."""
    return replace(fit, **changes, candidates=[replace(candidate, **changes) for candidate in fit.candidates])
