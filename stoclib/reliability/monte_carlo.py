"""Estimate the probabilities of a regenerative process from independent runs, within a budget of work."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .._arrays import Floats
from ..phase_type import quantiles
from .expanded import ExpandedChain
from .runs import ProcessTables, SimulatedRuns, step_cost

DEVIATIONS = 3.0  # the standard errors in a stated error

_FEWEST_RUNS = 256
_RUNS_PER_NANOSECOND = 1e-3  # of the budget; a run also costs the host some time
_BATCH_NUMBERS = 1 << 22  # the most numbers that one batch of runs keeps
_LONGEST_HORIZON = 2.0**44  # in shortest time scales, each of which then still has 2^16 ticks
_PATIENCE = 8  # a run may take this many times the steps that were planned for it
_PILOT_SHARE = 8  # the first runs, which measure the steps that a time takes, get this fraction of the budget
_WINDOWS = np.array([0.2, 0.6, 1.0])  # of the horizon: the ends of the warm-up, and of two halves of the average


class StateShares(NamedTuple):
    """Probabilities and their errors, as (time, state). Where nothing is known, the error is 1."""

    rows: Floats
    errors: Floats


def simulate(tables: ProcessTables, times: Floats, nanoseconds: float) -> StateShares:
    """Return the estimates at distinct ascending times, for about `nanoseconds` of one core's work."""
    rows = np.zeros((times.size, tables.states))
    errors = np.ones(rows.shape)
    budget = int(nanoseconds / step_cost(tables).nanoseconds)  # in steps
    is_near = (times > 0) & (times <= _LONGEST_HORIZON * tables.time_scales.min())
    near = np.flatnonzero(is_near)
    if near.size:
        # Times that cost about the same share their runs, so that a late time takes no runs from an early one.
        steps = _steps_to(tables, times[near], budget // _FEWEST_RUNS)
        classes = np.ceil(np.log(steps / steps[0]) / np.log(16)) if steps[0] < np.inf else steps
        for cost_class in np.unique(classes[steps < np.inf]):
            chosen = near[classes == cost_class]
            most = int(steps[classes == cost_class].max())
            count = max(min(budget // most, int(nanoseconds * _RUNS_PER_NANOSECOND)), _FEWEST_RUNS)
            rows[chosen], errors[chosen] = _at_times(tables, times[chosen], count, most)
    rows[times == 0] = tables.start
    errors[times == 0] = 0.0
    if times[-1] == np.inf:
        rows[-1], errors[-1] = _long_run(tables, budget // _FEWEST_RUNS)
    return StateShares(rows, np.minimum(errors, 1.0))


def _steps_to(tables: ProcessTables, times: Floats, most: int) -> Floats:
    """Return the steps in which a few runs all reach each time; infinite if that is over `most`."""
    pilot = SimulatedRuns(tables, times, 16)
    steps = np.full(times.size, np.inf)
    while pilot.steps < most + times.size and steps[-1] == np.inf:
        made = pilot.advance(pilot.steps // 2 + 4)
        steps[:made] = np.minimum(steps[:made], pilot.steps)
    return steps


def _at_times(tables: ProcessTables, times: Floats, count: int, steps: int) -> StateShares:
    """Return the share of about `count` runs in each state, where a run takes about `steps` steps."""
    batch = max(min(count, _BATCH_NUMBERS // (times.size + 2 * tables.clocks + 32)) // 16, 1) * 16
    counts = np.zeros((times.size, tables.states + 1))
    for first in range(0, max(count - batch, 0) + 1, batch):
        runs = SimulatedRuns(tables, times, batch, first)
        runs.advance(_PATIENCE * steps + 1000)
        counts += runs.counts()
    total = counts[0].sum()
    shares = counts[:, :-1] / np.maximum(total - counts[:, -1:], 1)
    # The second term is the error of a count near 0, and the third is from the runs that did not get there.
    errors = DEVIATIONS * np.sqrt(shares * (1 - shares) / total) + 2 * DEVIATIONS / total + counts[:, -1:] / total
    return StateShares(shares, errors)


def _long_run(tables: ProcessTables, steps: int) -> StateShares:
    """Return the mean share of the time in each state, after a warm-up, in runs of about `steps` steps."""
    runs = _long_runs(tables, steps)
    if runs is None:
        return StateShares(np.zeros(tables.states), np.ones(tables.states))

    stays, firings = runs.totals()
    count = len(stays)
    horizon = stays[0].sum()
    halves = stays[:, 1:] / stays[:, 1:].sum(axis=2, keepdims=True)  # (run, half, state)
    shares = halves.mean(axis=(0, 1))
    noise = DEVIATIONS * halves.mean(axis=1).std(axis=0, ddof=1) / np.sqrt(count)
    drift = np.abs(halves[:, 1].mean(axis=0) - halves[:, 0].mean(axis=0))
    exposures = stays.sum(axis=(0, 1))
    imbalance = np.abs(_balanced(tables, firings, exposures) - shares)
    # Runs of a finite length miss part of a period, and the far tail of a distribution.
    missed = tables.delays.max() / horizon + _share_beyond(tables, horizon * _WINDOWS[0])
    unseen = 2 * DEVIATIONS / (count * max(runs.steps, 1)) + 2 * DEVIATIONS / count * _may_split(tables)
    return StateShares(shares, noise + np.maximum(drift, imbalance) + missed * np.sqrt(shares * (1 - shares)) + unseen)


def _long_runs(tables: ProcessTables, steps: int) -> SimulatedRuns | None:
    """Return finished runs to about the longest horizon that `steps` steps reach; None if none is found."""
    scales = tables.time_scales
    farthest = np.array([min(steps * scales.max(), _LONGEST_HORIZON * scales.min())])
    most_runs = max(_BATCH_NUMBERS // (tables.states * (tables.clocks + 3)) // 16, 2) * 16
    to_absorption = _steps_to(tables, farthest, steps // _PILOT_SHARE)[0]
    if to_absorption < np.inf:  # the runs are short, so there can be many
        count = min(_FEWEST_RUNS * max(int(steps / to_absorption / 2), 1), most_runs)
        runs = SimulatedRuns(tables, farthest * _WINDOWS, count, keep_totals=True)
        if runs.advance(_PATIENCE * int(to_absorption) + 64) == _WINDOWS.size:
            return runs
    else:
        runs = SimulatedRuns(tables, farthest, 16)
        runs.advance(steps // _PILOT_SHARE + 1)

    for caution in 1, 2, 4:
        horizon = max(runs.elapsed().min(), scales.min()) * steps / runs.steps / caution
        runs = SimulatedRuns(
            tables, min(horizon, farthest[0]) * _WINDOWS, min(_FEWEST_RUNS, most_runs), keep_totals=True
        )
        if runs.advance(2 * steps + 16) == _WINDOWS.size:
            return runs
    return None


def _balanced(tables: ProcessTables, firings: Floats, exposures: Floats) -> Floats:
    """Return the long run of the Markov chain in which each clock fires at the mean rate that the runs saw.

    In the long run the flows balance, so this equals the shares of the time. It differs if the runs were too short for
    a rare transition to have its effect. Every clock is given one more firing, in case it never fired.
    """
    firing_rates = (firings + 1.0) / (exposures[:, None] + tables.means)  # (state, clock)
    factors = np.column_stack([firing_rates, np.ones(tables.states)])[tables.sources, tables.movers]
    rates = sparse.csr_array((tables.weights * factors, (tables.sources, tables.targets)), (tables.states,) * 2)
    return ExpandedChain.plain(rates).steady_state(tables.start)


def _may_split(tables: ProcessTables) -> bool:
    """Return whether runs may end in different closed classes of states, so that each run is a single trial."""
    moves = sparse.csr_array((tables.weights, (tables.sources, tables.targets)), (tables.states,) * 2)
    count, classes = connected_components(moves, connection="strong")
    is_leaving = classes[tables.sources] != classes[tables.targets]
    return bool(count - np.unique(classes[tables.sources[is_leaving]]).size > 1)


def _share_beyond(tables: ProcessTables, age: float) -> float:
    """Return the largest share of a distribution's mean that lies beyond `age`."""
    shares = []
    for (dist, _), logs, tabulated in zip(tables.transitions.general, tables.log_quantiles, tables.means, strict=True):
        mean = float(dist.mean()) if hasattr(dist, "mean") else tabulated
        shares.append(1 - quantiles.mean_of(np.minimum(np.exp(logs), age)) / mean if np.isfinite(mean) else np.inf)
    return float(np.clip(max(shares), 0.0, 1e9))
