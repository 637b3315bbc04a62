"""The search for a model that predicts the queues of a trace.

The likelihood of the gaps is insensitive to the slow changes of rate that fill a queue. So the search first tries
simple maximum-likelihood models, and keeps one if it already reproduces the trace's queues. Otherwise it adds a slow
chain of regimes to a small maximum-likelihood model of the gaps, and calibrates the whole to those queues: first
at one server, and then in large pools if it misjudges those.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from ... import _arrays as arrays
from ..._arrays import Floats
from ...arrivals.counts.data import Counts
from ...arrivals.counts.problem import CountsProblem
from ...arrivals.erchmm import ERCHMM
from ...arrivals.erchmm_problem import unchecked_fits
from ...arrivals.map import MAP
from ...fitting.options import Options
from ...fitting.progress import Progress
from ...fitting.result import Fit, completed
from ...hmm.events import Events
from ...hmm.gaps import EXCERPT
from . import checks, predictions, starts
from . import targets as measured
from .calibration import HIGH_LOAD, Calibration, Prediction, log_ratios
from .pool_replay import needed_speeds
from .refinement import refined
from .regimes import Regimes
from .targets import INSTANT, Statistics, Targets

_USUAL_STATES = 32  # the default size of a model, for which queues with several servers can still be solved
_FEWEST_REGIMES = 4  # unless `states` allows fewer
_MOST_REGIMES = 12
_ROUNDS = ((6, 8), (3, 16), (1, 40))  # of successive halving: the starts that are kept, and the total steps of each

# A simple model is accepted if the logs of its ratios to the trace's statistics are below these limits.
_LIMITS = Statistics(
    means=0.2,
    quantiles=0.5,
    constant_means=0.2,
    losses=0.6,
    speeds=np.log(checks.POOL_FACTOR),
    dispersion=0.6,
    survival=0.02,
    overlaps=0.15,
)
_EM_OPTIONS = Options(max_iter=200, tol=1e-8, n_starts=3, progress=False)  # for the simple models


class _Found(NamedTuple):
    """A model with a mean gap of 1, and the factors by which its statistics differ from the trace's."""

    model: ERCHMM | MAP
    n_params: int
    error_factors: dict[str, float]
    is_simple: bool = False
    settings: dict[str, Any] | None = None


def fit(trace: Floats | Counts, most_states: int | None, rng: np.random.Generator, progress: Progress) -> Fit:
    """Return the fit of a trace of gaps or counts. The model has no more than `most_states` states."""
    arrivals = checks.arrivals_in(trace)
    if arrivals < 10:
        raise ValueError(f"x has {arrivals} arrivals, too few to tell anything of a queue: it needs thousands")
    if isinstance(trace, Counts):
        found = _fit_counts(trace, most_states, rng, progress)
    else:
        found = _fit_gaps(trace / _mean_gap(trace), most_states, rng, progress)
    model = found.model.scaled(found.model.mean() / _mean_gap(trace))
    reason = "the likeliest simple model has the trace's queues" if found.is_simple else "calibrated"
    method = "EM, as a simple model was enough" if found.is_simple else "least squares on the trace's queues"
    fit = Fit(model, model.loglik(trace), np.empty(0), True, reason, found.n_params, len(trace))
    return replace(fit, calibration=found.error_factors, settings=found.settings, engine=f"host: {method}")


def recalibrated(settings: dict[str, Any], data: Floats | Counts) -> ERCHMM | MAP:
    """Return the model of `data`, in a few steps from the fit of a similar trace, whose `settings` are given."""
    rng = arrays.independent_generator(0)
    targets = measured.of_counts(data, rng) if isinstance(data, Counts) else measured.of_gaps(data / data.mean(), rng)
    if settings.get("pools"):
        targets = targets.with_pools(needed_speeds(data, rng))
    size = len(settings["orders"])
    fast = ERCHMM(settings["orders"], np.ones(size), np.full((size, size), 1 / size))  # only its orders are used
    regimes = Regimes(fast, settings["regimes"], is_mmpp=isinstance(data, Counts))
    calibration = Calibration(regimes, targets.fewer(), np.array(settings["row"]))
    calibration.advance(until=8)
    model = regimes.model(calibration.point.row)
    return model.scaled(model.mean() / _mean_gap(data))


def _mean_gap(trace: Floats | Counts) -> float:
    return float(trace.width / trace.counts.mean() if isinstance(trace, Counts) else trace.mean())


def _best_mmpp(data: Counts) -> MAP:
    """Return the stationary MMPP of two states that has the highest likelihood."""
    problem = CountsProblem(data=data, states=2, is_mmpp=True, options=_EM_OPTIONS)
    model = completed(problem.best(problem.search())).model
    return MAP(model.D0, model.D1)


def _fit_gaps(gaps: Floats, most_states: int | None, rng: np.random.Generator, progress: Progress) -> _Found:
    """Return the model of gaps whose mean is 1: a Poisson process, a simple ER-CHMM, or else calibrated regimes."""
    targets = measured.of_gaps(gaps, rng).with_pools(needed_speeds(gaps, rng.spawn(1)[0]))
    if found := _accepted(starts.POISSON, targets, is_only_choice=most_states == 1):
        return found
    most_fast_states = 11 if most_states is None else max(most_states // _FEWEST_REGIMES, 1)
    fast = starts.fast_model(gaps, targets.without_pools(), most_fast_states, rng)
    for model in _simple_models(gaps, targets, fast, most_states):
        if found := _accepted(model, targets):
            return found

    phases = int(fast.orders.sum())
    if most_states is None:
        count = int(np.clip(_USUAL_STATES // phases, _FEWEST_REGIMES, 8))
    else:
        count = min(most_states // phases, _MOST_REGIMES)
    regimes = Regimes(fast, count)
    return _calibrated(regimes, regimes, gaps, targets, rng, progress)


def _fit_counts(data: Counts, most_states: int | None, rng: np.random.Generator, progress: Progress) -> _Found:
    """Return the model of counts: a Poisson process, an MMPP of two states, or else a calibrated MMPP."""
    targets = measured.of_counts(data, rng).with_pools(needed_speeds(data, rng.spawn(1)[0]))
    poisson = _accepted(starts.POISSON.to_map(), targets, is_only_choice=most_states == 1)
    if found := poisson or _accepted(_best_mmpp(data), targets):
        return found
    regimes = Regimes(starts.POISSON, min(most_states or 10, _MOST_REGIMES), is_mmpp=True)  # a state is a regime
    largest = Regimes(starts.POISSON, min(most_states or _MOST_REGIMES, _MOST_REGIMES), is_mmpp=True)
    return _calibrated(regimes, largest, data, targets, rng, progress)


def _simple_models(gaps: Floats, targets: Targets, fast: ERCHMM, most_states: int | None) -> Iterator[ERCHMM]:
    """Yield the maximum-likelihood ER-CHMMs of a few structures.

    A structure is skipped if its fit to an excerpt is already far from the distribution of the gaps.
    """
    events = Events([np.maximum(gaps, INSTANT * (gaps == 0))])
    for orders in dict.fromkeys([(1, 1), tuple(fast.orders.tolist())]):
        if most_states is not None and sum(orders) > most_states:
            continue
        (on_excerpt,) = unchecked_fits(events.excerpt(EXCERPT), [orders], _EM_OPTIONS)
        errors = np.abs(on_excerpt.model._survival(targets.gaps) - targets.values.survival)
        if errors.max(initial=0) < 2 * _limits(targets).survival:
            (whole,) = unchecked_fits(events, [orders], replace(_EM_OPTIONS, start=on_excerpt.model, n_starts=1))
            yield ERCHMM(orders, whole.model.rates, whole.model.transitions)


def _accepted(model: ERCHMM | MAP, targets: Targets, is_only_choice: bool = False) -> _Found | None:
    """Return a simple model if it reproduces the targets, and else None. It is more reliable than a calibrated model.

    With `is_only_choice`, a model that fails is returned too, but not marked `is_simple`, so that its errors are
    checked like a calibrated model's.
    """
    model = model.scaled(model.mean())
    for tried in targets.without_pools(), targets:  # most models fail before the slower test of the pools
        with np.errstate(all="ignore"):
            try:
                values = Prediction(*predictions.forms_of(model), tried).values
            except np.linalg.LinAlgError:  # a state is never left
                return None
            pairs = zip(log_ratios(values, tried), _limits(tried), strict=True)
        is_simple = all((np.abs(ratios) < limit).all() for ratios, limit in pairs)
        if not (is_simple or is_only_choice):
            return None
    return _Found(model, model.initial.size**2, checks.error_factors(values, targets), is_simple)


def _limits(targets: Targets) -> Statistics:
    """Return the log-ratios to the trace's statistics within which a simple model is accepted.

    They are `_LIMITS`, and the mean waits must also be within sampling error of the trace's. That error is taken as 6
    standard errors, since batch means understate it, plus 3%. But no limit is below what chance alone gives a Poisson
    trace of this length. The multiples for that were set by simulation.
    """
    loads = targets.loads
    slack = np.where(loads > HIGH_LOAD, 2.0, 1.0)  # at high loads, a trace has few busy periods
    means = np.minimum(_LIMITS.means * slack, 6.0 * targets.errors + 0.03)
    limits = _LIMITS._replace(means=means, quantiles=_LIMITS.quantiles * slack)

    # The relative standard error of the mean of n waits in an M/M/1 queue is this over the square root of n.
    spread = np.sqrt((2 + 5 * loads - 4 * loads**2 + loads**3) / loads) / (1 - loads)
    chance = Statistics(
        means=2.2 * spread,
        quantiles=3.5 * spread,
        constant_means=14.0,
        losses=170.0,
        speeds=0.0,
        dispersion=0.0,
        survival=1.7,
        overlaps=10.0,
    )
    pairs = zip(limits, chance, strict=True)
    return Statistics(*(np.maximum(limit, each / np.sqrt(targets.arrivals)) for limit, each in pairs))


def _calibrated(
    regimes: Regimes,
    largest: Regimes,
    trace: Floats | Counts,
    targets: Targets,
    rng: np.random.Generator,
    progress: Progress,
) -> _Found:
    """Calibrate the regimes to one server, and then to large pools if they need it. That may take the `largest`."""
    with progress:
        first = _for_one_server(regimes, targets.without_pools(), rng, progress).continued(targets)
        best = refined(first, trace, largest, progress)
    regimes = best.regimes
    settings = {
        "regimes": regimes.count,
        "orders": regimes.fast_orders.tolist(),
        "row": best.point.row.tolist(),
        "pools": best is not first,
    }
    error_factors = checks.error_factors(best.point.values, best.targets)
    return _Found(regimes.model(best.point.row), regimes.n_params, error_factors, settings=settings)


def _for_one_server(regimes: Regimes, targets: Targets, rng: np.random.Generator, progress: Progress) -> Calibration:
    """Choose among several starts by successive halving on a subset of the targets, and refine the best on all."""
    rows = starts.rows(regimes, targets, _ROUNDS[0][0], rng)
    candidates = [Calibration(regimes, targets.fewer(), row) for row in rows]
    for count, until in _ROUNDS:
        candidates = sorted(candidates, key=lambda calibration: calibration.point.cost)[:count]
        for steps, calibration in product(range(until + 1), candidates):
            if min(other.point.cost for other in candidates) < 2.0:  # a cost that is low enough to stop at
                break
            calibration.advance(steps)
            progress.update(1, "calibrating", None)
    best = candidates[0].continued(targets)
    best.advance(until=12)
    return best
