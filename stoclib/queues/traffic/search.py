"""The search for a model that predicts the queues of a trace.

The likelihood of single gaps does not see the slow swings that fill a queue. So unless the likeliest simple model
already has the trace's queues, regimes are laid over the likeliest fast model, and calibrated to those queues.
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
from .regimes import Regimes
from .targets import INSTANT, Statistics, Targets

_FEWEST_ARRIVALS = 10
_USUAL_STATES = 32  # queues of several servers stay within reach
_LARGEST_FAST_MODEL = 11  # states
_REGIMES = (4, 8)  # the fewest and the most, unless `states` says otherwise
_REGIMES_OF_COUNTS = 10
_MOST_REGIMES = 12
_ROUNDS = ((6, 8), (3, 16), (1, 40))  # of the race: so many starts, until so many steps
_CLOSE_ENOUGH = 2.0  # a cost at which the race is won
_LAST_STEPS = 12  # on all the targets
_STEPS_OF_A_REFIT = 8

# A simple model stands if it is this near, as logs of ratios, and its mean waits are within chance.
_NEAR = Statistics(
    means=0.2, quantiles=0.5, constant_means=0.2, losses=0.6, dispersion=0.6, survival=0.02, overlaps=0.15
)
_SLACK_AT_HIGH_LOADS = 2.0  # where a trace has few busy periods
_STANDARD_ERRORS = 6.0  # as batches of a trace understate them
_SURELY_NEAR = 0.03
_SIMPLE = Options(max_iter=200, tol=1e-8, n_starts=3, progress=False)


class _Found(NamedTuple):
    """A model in mean gaps, and the factors by which it misses the trace."""

    model: ERCHMM | MAP
    n_params: int
    misses: dict[str, float]
    is_simple: bool = False
    settings: dict[str, Any] | None = None


def fit(trace: Floats | Counts, most: int | None, rng: np.random.Generator, progress: Progress) -> Fit:
    """Return the model of gaps or counts, with at `most` so many states."""
    if isinstance(trace, Counts):
        _check_length(int(trace.counts.sum()))
        found = _fit_counts(trace, most, rng, progress)
    else:
        _check_length(trace.size)
        found = _fit_gaps(trace / _mean_gap(trace), most, rng, progress)
    model = found.model.scaled(found.model.mean() / _mean_gap(trace))
    reason = "the likeliest simple model has the trace's queues" if found.is_simple else "calibrated"
    engine = (
        "host: EM, as a simple model was enough" if found.is_simple else "host: least squares on the trace's queues"
    )
    fit = Fit(model, model.loglik(trace), np.empty(0), True, reason, found.n_params, len(trace))
    return replace(fit, calibration=found.misses, settings=found.settings, engine=engine)


def recalibrated(settings: dict[str, Any], data: Floats | Counts) -> ERCHMM | MAP:
    """Return the model of a trace that is much like another, given the `settings` of that one's fit."""
    rng = arrays.independent_generator(0)
    targets = measured.of_counts(data, rng) if isinstance(data, Counts) else measured.of_gaps(data / data.mean(), rng)
    size = len(settings["orders"])
    fast = ERCHMM(settings["orders"], np.ones(size), np.full((size, size), 1 / size))  # only its orders count
    regimes = Regimes(fast, settings["regimes"], is_mmpp=isinstance(data, Counts))
    calibration = Calibration(regimes, targets.fewer(), np.array(settings["row"]))
    calibration.advance(_STEPS_OF_A_REFIT)
    model = regimes.model(calibration.point.row)
    return model.scaled(model.mean() / _mean_gap(data))


def _mean_gap(trace: Floats | Counts) -> float:
    return float(trace.width / trace.counts.mean() if isinstance(trace, Counts) else trace.mean())


def _best_mmpp(data: Counts) -> MAP:
    """Return the stationary MMPP of two states that has the highest likelihood."""
    problem = CountsProblem(data=data, states=2, is_mmpp=True, options=_SIMPLE)
    model = completed(problem.best(problem.search())).model
    return MAP(model.D0, model.D1)


def _check_length(arrivals: int) -> None:
    if arrivals < _FEWEST_ARRIVALS:
        raise ValueError(f"x has {arrivals} arrivals, too few to tell anything of a queue: it needs thousands")


def _fit_gaps(gaps: Floats, most: int | None, rng: np.random.Generator, progress: Progress) -> _Found:
    """Fit gaps of mean 1."""
    targets = measured.of_gaps(gaps, rng)
    if found := _poisson(targets, most):
        return found
    largest_fast = _LARGEST_FAST_MODEL if most is None else max(most // _REGIMES[0], 1)
    fast = starts.fast_model(gaps, targets, largest_fast, rng)
    for model in _simple_models(gaps, targets, fast, most):
        if found := _if_it_stands(model, targets):
            return found

    phases = int(fast.orders.sum())
    count = int(np.clip(_USUAL_STATES // phases, *_REGIMES)) if most is None else min(most // phases, _MOST_REGIMES)
    return _calibrated(Regimes(fast, count), targets, rng, progress)


def _fit_counts(data: Counts, most: int | None, rng: np.random.Generator, progress: Progress) -> _Found:
    targets = measured.of_counts(data, rng)
    if found := _poisson(targets, most, is_mmpp=True) or _if_it_stands(_best_mmpp(data), targets):
        return found
    regimes = Regimes(starts.POISSON, min(most or _REGIMES_OF_COUNTS, _MOST_REGIMES), is_mmpp=True)
    return _calibrated(regimes, targets, rng, progress)


def _poisson(targets: Targets, most: int | None, is_mmpp: bool = False) -> _Found | None:
    """Return a Poisson process if it stands, or if nothing else is allowed."""
    model = starts.POISSON.to_map() if is_mmpp else starts.POISSON
    found = _if_it_stands(model, targets)
    if found or most != 1:
        return found
    return _Found(model, 1, checks.misses(Prediction(*predictions.forms_of(model), targets).values, targets))


def _simple_models(gaps: Floats, targets: Targets, fast: ERCHMM, most: int | None) -> Iterator[ERCHMM]:
    """Yield the likeliest models of a few structures, but none that an excerpt shows to miss the gaps' distribution."""
    events = Events([np.maximum(gaps, INSTANT * (gaps == 0))])
    for orders in dict.fromkeys([(1, 1), tuple(fast.orders.tolist())]):
        if most is not None and sum(orders) > most:
            continue
        (rough,) = unchecked_fits(events.excerpt(EXCERPT), [orders], _SIMPLE)
        if np.abs(rough.model._survival(targets.gaps) - targets.values.survival).max(initial=0) < 2 * _NEAR.survival:
            (whole,) = unchecked_fits(events, [orders], replace(_SIMPLE, start=rough.model, n_starts=1))
            yield ERCHMM(orders, whole.model.rates, whole.model.transitions)


def _if_it_stands(model: ERCHMM | MAP, targets: Targets) -> _Found | None:
    """Return a simple model, unless the trace's queues tell it apart. It is surer than a calibrated one."""
    model = model.scaled(model.mean())
    with np.errstate(all="ignore"):
        try:
            values = Prediction(*predictions.forms_of(model), targets).values
        except np.linalg.LinAlgError:  # a state is never left
            return None
        logs = log_ratios(values, targets)
    slack = np.where(targets.loads > HIGH_LOAD, _SLACK_AT_HIGH_LOADS, 1.0)
    limits = _NEAR._replace(means=_NEAR.means * slack, quantiles=_NEAR.quantiles * slack)
    is_near = all((np.abs(ratios) < limit).all() for ratios, limit in zip(logs, limits, strict=True))
    is_within_chance = (np.abs(logs.means) < _STANDARD_ERRORS * targets.errors + _SURELY_NEAR).all()
    if not (is_near and is_within_chance):
        return None
    return _Found(model, model.initial.size**2, checks.misses(values, targets), is_simple=True)


def _calibrated(regimes: Regimes, targets: Targets, rng: np.random.Generator, progress: Progress) -> _Found:
    """Race some starts on the quicker targets, and finish the best on all."""
    rows = starts.rows(regimes, targets, _ROUNDS[0][0], rng)
    live = [Calibration(regimes, targets.fewer(), row) for row in rows]
    with progress:
        for count, until in _ROUNDS:
            live = sorted(live, key=lambda calibration: calibration.point.cost)[:count]
            for steps, calibration in product(range(until + 1), live):
                if min(rival.point.cost for rival in live) < _CLOSE_ENOUGH:
                    break
                calibration.advance(steps)
                progress.update(1, "calibrating", None)
        best = live[0].continued(targets)
        best.advance(_LAST_STEPS)
    misses = checks.misses(best.point.values, best.targets)
    settings = {"regimes": regimes.count, "orders": regimes.fast_orders.tolist(), "row": best.point.row.tolist()}
    return _Found(regimes.model(best.point.row), regimes.n_params, misses, settings=settings)
