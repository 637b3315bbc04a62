"""Choose the `Study` of a fit, and tell whether the data are the ones that it was fitted to."""

import math
from typing import Any

import numpy as np

from ...arrivals.counts.data import Counts
from ...arrivals.erchmm import ERCHMM
from ...arrivals.map import BMAP, MAP
from ...bivariate.chain import BivariateChain
from ...phase_type.distribution import PhaseType
from ...phase_type.grouped import Grouped
from ...reliability.growth.software import SoftwareReliability
from ...runtime import target
from ...stable.law import Stable
from ..checks import quietly
from ..result import Fit
from .arrivals import BatchesStudy, GapsStudy
from .counts import CountsStudy
from .dwells import DwellsStudy
from .faults import FaultsStudy
from .lives import GroupedStudy, LivesStudy
from .stable import StableStudy
from .study import Study

_SAME_LOGLIK = 1e-4  # per observation: another precision, or a rule in place of the data, differs by less
_ROUNDINGS = 1000


def study_of(fit: Any, data: Any, weights: Any, entry: Any) -> Study:
    """Check the arguments of `bootstrap` and `diagnose`. A bare model counts as a fit to other data."""
    if not isinstance(fit, Fit):
        fit = Fit(fit, math.nan, np.empty(0), True, "", 0, 0)
    model = fit.model
    if fit.kl is not None:
        raise ValueError("an approximation was not fitted to data: its `kl` says how good it is")
    if data is None:
        raise ValueError("data must be given: what was fitted, as for plot")
    if (weights is not None or entry is not None) and (not isinstance(model, PhaseType) or isinstance(data, Grouped)):
        raise ValueError("weights and entry go with the values of a phase-type fit")

    study: Study
    if isinstance(model, Stable):
        study = StableStudy(fit, data)
    elif isinstance(model, PhaseType):
        study = GroupedStudy(fit, data) if isinstance(data, Grouped) else _of_lives(fit, data, weights, entry)
    elif isinstance(model, ERCHMM | MAP):
        study = CountsStudy(fit, data) if isinstance(data, Counts) else GapsStudy(fit, data)
    elif isinstance(model, BMAP):
        study = BatchesStudy(fit, data)
    elif isinstance(model, BivariateChain):
        study = DwellsStudy(fit, data)
    elif isinstance(model, SoftwareReliability):
        study = FaultsStudy(fit, data)
    else:
        raise ValueError(f"fit must be a Fit, or a model that can be fitted, not {type(model).__name__}")
    if not study.size:
        raise ValueError("data is empty")
    return study


def is_own(study: Study) -> bool:
    """Return whether the data have the log-likelihood that the fit reports."""
    if not study.fit.n_samples:
        return False
    with quietly():
        loglik = study.loglik()
    allowed = max(_SAME_LOGLIK, _ROUNDINGS * target().eps) * study.fit.n_samples
    has_the_size = study.fit.n_samples in (study.size, study.samples) or study.settings.get("method") == "sampled"
    return has_the_size and (loglik == study.fit.loglik or abs(loglik - study.fit.loglik) <= allowed)


def _of_lives(fit: Fit, data: Any, weights: Any, entry: Any) -> Study:
    """The fit remembers its own weights and entries, but they do not belong to other data."""
    if fit._beside_data and weights is None and entry is None:
        try:
            study = LivesStudy(fit, data, **fit._beside_data)
            if is_own(study):
                return study
        except ValueError:
            pass
    return LivesStudy(fit, data, weights, entry)
