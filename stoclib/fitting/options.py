"""The keywords that all EM fitters share."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any, TypedDict

import numpy as np

from .. import _arrays as arrays
from .. import _limits
from .._arrays import Seed
from .result import Fit


class EMKeywords(TypedDict, total=False):
    """The keywords of every EM fitter.

    start       a model to start from; it sets the structure, and its zeros stay zero
    max_iter    the largest number of iterations of a run
    tol         stop once the log-likelihood per observation gains less than this; 0 never stops
    n_starts    how many starting points to compare, for each structure
    accelerate  take quasi-Newton steps where they raise the likelihood
    rng         seeds the starting points
    progress    show a bar; None shows one on a terminal or in a notebook, after a second
    callback    gets the current Fit after each iteration; a true result stops the fit
    executor    a concurrent.futures executor that fits the structures of a search in parallel
    """

    start: Any
    max_iter: int | None
    tol: float | None
    n_starts: int | None
    accelerate: bool
    rng: Seed
    progress: bool | None
    callback: Callable[[Fit], object] | None
    executor: Any


@dataclass(frozen=True)
class Options:
    """The `EMKeywords` of one fit, validated and with their defaults filled in."""

    start: Any = None
    max_iter: int = 2000
    tol: float = 1e-9
    n_starts: int | None = None
    accelerate: bool = True
    rng: int = 0
    progress: bool | None = None
    callback: Callable[[Fit], object] | None = None
    executor: Any = None

    @classmethod
    def of(cls, keywords: EMKeywords, start_type: type, **defaults: Any) -> "Options":
        """Validate a fitter's keywords. `defaults` override the defaults of this class for one family."""
        if unknown := set(keywords) - {entry.name for entry in fields(cls)}:
            raise TypeError(f"unexpected keyword argument {min(unknown)!r}")
        given: dict[str, Any] = {**defaults, **{key: value for key, value in keywords.items() if value is not None}}
        given["rng"] = int(arrays.random_key(keywords.get("rng", 0)))
        if "max_iter" in given:
            given["max_iter"] = arrays.count(given["max_iter"], "max_iter", 0)
        if "n_starts" in given:
            given["n_starts"] = arrays.count(given["n_starts"], "n_starts", 1, _limits.STARTS)
        options = cls(**given)
        if not (isinstance(options.tol, Real) and 0 <= options.tol < np.inf):
            raise ValueError(f"tol must be a non-negative number, not {options.tol!r}")
        if not (options.start is None or isinstance(options.start, start_type)):
            raise ValueError(f"start must be a {start_type.__name__}, not {type(options.start).__name__}")
        if not (options.callback is None or callable(options.callback)):
            raise ValueError(f"callback must be a function, not {options.callback!r}")
        return options

    def generator(self, *structure: int) -> np.random.Generator:
        """Return the random generator of one structure, which does not depend on the other structures searched."""
        return np.random.default_rng([self.rng, *structure])

    def starts(self, default: int) -> int:
        """Return how many starts to generate. A `start` that the user gave counts as one of `n_starts`."""
        if self.start is None:
            return self.n_starts or default
        return (self.n_starts or 1) - 1
