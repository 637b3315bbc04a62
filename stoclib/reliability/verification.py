"""Check a phase-type approximation against a simulation, which replaces it where it is wrong or less accurate."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._arrays import Floats
from ..fitting.messages import quietly
from ..phase_type import quantiles
from .extrapolation import TOLERANCE, Approximation, is_doubtful
from .fitted_clocks import FittedClocks
from .monte_carlo import StateShares, simulate
from .runs import ProcessTables
from .transitions import Transitions

_CHECK_NANOSECONDS = 1e8  # of one core, for the simulation that every approximation gets
_FULL_NANOSECONDS = 2e9  # and for the one that replaces it
_REFUTING = 1.5  # a difference of this many errors of a simulation is no accident, even among many probabilities
_UNKNOWN = 0.5  # a simulation with a larger error says nothing
_EXCESS_VARIANCE = 1.1  # a distribution is too narrow if its phases must have this many times its variance
_FORGOTTEN = 0.3  # in squared means: a sum of times with this variance leaves a ripple of 0.5% at most


def solve(
    transitions: Transitions, start: Mapping[Any, float], times: Floats, phases: int, cache: dict[Any, Any]
) -> StateShares:
    """Return the probabilities at distinct ascending times, of which the last may be infinite, and their errors."""
    approximation = Approximation(transitions, start, phases, FittedClocks(transitions, phases, times, cache))
    approximation.check_size()
    if not (transitions.delays or transitions.fitted_distributions):
        return StateShares(*approximation.solve(times))

    tables = ProcessTables(transitions, start, cache)
    try:
        rows, errors = approximation.solve(times)
    except ValueError:  # no phases fit a distribution, or the chain is too stiff
        simulated = simulate(tables, times, _FULL_NANOSECONDS)
        if not simulated.rows.any(axis=1).all():
            raise
        return simulated
    is_blurred = _is_blurred(tables, times, phases)
    check = simulate(tables, times, _CHECK_NANOSECONDS)
    is_unchecked = np.asarray((check.errors > _UNKNOWN).all(axis=1))
    disagrees = np.abs(rows - check.rows) > errors + check.errors
    can_improve = errors > check.errors * np.sqrt(_CHECK_NANOSECONDS / _FULL_NANOSECONDS)
    is_suspect = (is_doubtful(rows, errors, TOLERANCE) & can_improve | disagrees).any(axis=1)
    redone = np.flatnonzero(is_suspect | is_blurred | is_unchecked)
    if redone.size:
        full = simulate(tables, times[redone], _FULL_NANOSECONDS)
        is_unchecked[redone] = (full.errors > _UNKNOWN).all(axis=1)
        for row, *at_row in zip(redone, *full, strict=True):
            rows[row], errors[row] = _combined(
                StateShares(rows[row], errors[row]), StateShares(*at_row), is_blurred[row]
            )

    # No run gets to a very late time. The approximation is taken to be as wrong there as it is in the long run.
    is_late = is_unchecked & (times < np.inf)
    if is_late.any():
        long_run = np.array([np.inf])
        with quietly():
            approximate, _ = approximation.solve(long_run)
        simulated_long_run = simulate(tables, long_run, _CHECK_NANOSECONDS)
        gaps = np.abs(approximate - simulated_long_run.rows)
        errors[is_late] += np.where(gaps > _REFUTING * simulated_long_run.errors, gaps, 0.0)
    reachable = transitions.reachable(start)
    is_reachable = np.array([state in reachable for state in transitions.states])
    return StateShares(rows, np.minimum(errors, np.maximum(rows, 1 - rows)) * is_reachable)


def _combined(approximate: StateShares, simulated: StateShares, is_blurred: bool) -> StateShares:
    """Return the better estimate of each state's probability, at one time."""
    gaps = np.abs(approximate.rows - simulated.rows)
    is_refuted = gaps > approximate.errors + _REFUTING * simulated.errors
    errors = approximate.errors
    if is_blurred or is_refuted.any():  # its own estimate of its error is then worth nothing
        errors = np.maximum(errors, gaps + simulated.errors)
    else:
        errors = np.where(gaps > errors + simulated.errors, gaps, errors)

    # A probability too small for the runs to see keeps its digits.
    is_unseen = (approximate.rows < simulated.errors) & (simulated.rows < simulated.errors) & ~is_refuted.any()
    is_simulated = (simulated.errors < errors) & ~is_unseen & (simulated.errors < _UNKNOWN)
    rows = np.where(is_simulated, simulated.rows, approximate.rows)
    errors = np.where(is_simulated, simulated.errors, np.minimum(errors, gaps + simulated.errors))
    if not is_simulated.any():
        return StateShares(rows, errors)

    # The probabilities must add up to 1, and the least certain ones give way.
    slack = rows * errors
    if not slack.any():
        return simulated
    shifts = (1 - rows.sum()) * slack / slack.sum()
    return StateShares(rows + shifts, errors + np.abs(shifts))


def _is_blurred(tables: ProcessTables, times: Floats, phases: int) -> Any:
    """Return at which times a distribution that is too narrow for `phases` phases may still leave a ripple.

    No phase-type distribution has a variance below its squared mean over its number of phases. All fits of a narrower
    distribution smooth the same ripple away, so they agree with each other and are all wrong.
    """
    is_blurred = np.zeros(times.size, bool)
    fitted = {id(dist) for dist in tables.transitions.fitted_distributions}
    for (dist, _), logs, mean in zip(tables.transitions.general, tables.log_quantiles, tables.means, strict=True):
        with np.errstate(over="ignore"):
            variance = quantiles.mean_of((np.exp(logs) / mean - 1) ** 2)  # in squared means
        if id(dist) in fitted and _EXCESS_VARIANCE * variance * phases < 1:
            is_blurred |= (times > mean / 2) & (times / mean * variance < _FORGOTTEN)
    return is_blurred
