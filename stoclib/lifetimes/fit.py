"""Fit lifetime models with covariates."""

from collections.abc import Iterable
from typing import Any, Unpack

from .. import _arrays as arrays
from .. import _limits
from ..fitting.options import EMKeywords, Options
from ..fitting.problem import fitter
from .coordinates import Structure
from .data import life_data_of
from .model import LifetimeModel
from .problem import LifetimeProblem
from .transforms import TRANSFORMS, WITHOUT_PHASES

_DEFAULT_PHASES = range(1, 4)


@fitter()
def fit_lifetime(
    data: Any,
    phases: int | Iterable[int] = _DEFAULT_PHASES,
    *,
    transform: str | Iterable[str] = "auto",
    **em: Unpack[EMKeywords],
) -> LifetimeProblem:
    """Fit a lifetime distribution, and the effects of covariates, by maximum likelihood.

    The model is a phase-type distribution on a transformed clock. With one phase it is the exponential, Weibull, Lomax
    or Gompertz model with proportional hazards.

    Parameters
    ----------
    data : LifeData, array_like of shape (n,), scipy.stats.CensoredData or Grouped
        The lifetimes, in any one unit.
    phases : int or range
        The number of phases of the baseline. Given several, the number with the lowest AIC is chosen.
    transform : {"auto", "identity", "weibull", "pareto", "gompertz", "lognormal", "loglogistic"}, or a list
        The clock: see `LifetimeModel`. "auto" tries them all, and chooses by AIC. The last two have no phases.
    **em
        The keywords that the fitters share: `start` (a model, which sets the transform and the phases), `max_iter`,
        `tol`, `n_starts`, `rng`, `progress`, `callback` and `executor`. See :ref:`keywords`.

    Returns
    -------
    Fit
        Its `model` is a `LifetimeModel`, and `stderr` has the standard errors of the coefficients and of the shape. It
        prints as a table. After a choice by AIC, `candidates` has every model that was tried, best first.

    Raises
    ------
    ValueError
        If no unit failed, a failure is at time 0, or a covariate is constant or collinear with others.

    Warns
    -----
    FitWarning
        If the answer should not be taken at face value. The message names the cause: see :ref:`warnings`.

    Examples
    --------
    >>> import numpy as np
    >>> import stoclib
    >>> rng = np.random.default_rng(0)
    >>> load = rng.random(2000)
    >>> lifetimes = 1000 * rng.weibull(4, 2000) * np.exp(-load / 4)
    >>> data = stoclib.LifeData(np.minimum(lifetimes, 900), lifetimes < 900, covariates={"load": load})
    >>> fit = stoclib.fit_lifetime(data, 1, transform="weibull")
    >>> print(f"{fit.model.shape:.0f} {fit.model.coefficients['load']:.0f} {fit.stderr['load']:.1f}")
    4 1 0.1
    """
    options = Options.of(em, LifetimeModel, tol=1e-10)
    structures = _structures(phases, transform)
    is_searched = len(structures) > 1 or isinstance(phases, Iterable)
    if options.start is not None:
        wanted = Structure.of(options.start)
        arrays.count(wanted.phases, "the number of phases of start", 1, _limits.LIFETIME_PHASES)
        if wanted not in _structures([wanted.phases] if phases is _DEFAULT_PHASES else phases, transform):
            raise ValueError(f"start has the transform and the phases {tuple(wanted)}, but others were asked for")
        structures = [wanted]
        is_searched = False
    return LifetimeProblem(data=life_data_of(data), structures=structures, is_searched=is_searched, options=options)


def _structures(phases: Any, transform: Any) -> list[Structure]:
    """Return every pair of a transform and a number of phases that was asked for."""
    names = list(transform) if isinstance(transform, Iterable) and not isinstance(transform, str) else [transform]
    for name in names:
        arrays.one_of(name, "transform", ("auto", *TRANSFORMS))
    if isinstance(phases, str):
        raise ValueError(f"phases must be a number or a range, not {phases!r}; the transform is a keyword argument")
    numbers = phases if isinstance(phases, Iterable) else [phases]
    counts = sorted({arrays.count(number, "phases", 1, _limits.LIFETIME_PHASES) for number in numbers})
    if not counts or not names:
        raise ValueError(f"{'transform' if counts else 'phases'} is empty")
    chosen = [name for name in TRANSFORMS if name in names or "auto" in names]
    return [Structure(name, count) for name in chosen for count in ([1] if name in WITHOUT_PHASES else counts)]
