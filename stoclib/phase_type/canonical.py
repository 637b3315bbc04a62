"""The canonical forms of acyclic distributions (Cumani), by steps that subtract nothing.

All rest on one identity: for mu <= lam, an exponential time of rate mu is one of rate lam, followed with
probability 1 - mu / lam by one of rate mu.
"""

from graphlib import CycleError, TopologicalSorter

import numpy as np

from .._arrays import Floats
from ..numerics.markov import off_diagonal, with_diagonal


def sorted_series(initial: Floats, rates: Floats) -> tuple[Floats, Floats]:
    """Return the same series of phases with ascending rates: Algorithm 3 of Okamura and Dohi."""
    weights = initial.tolist()
    speeds = rates.tolist()
    for last in range(1, len(speeds)):
        j = last - 1
        while j >= 0 and speeds[j] > speeds[j + 1]:
            ratio = speeds[j + 1] / speeds[j]
            weights[j] += weights[j + 1] * (1 - ratio)
            weights[j + 1] *= ratio
            speeds[j], speeds[j + 1] = speeds[j + 1], speeds[j]
            j -= 1
    return np.array(weights), np.array(speeds)


def series_of(initial: Floats, generator: Floats, exits: Floats) -> tuple[Floats, Floats]:
    """Return the initial vector and the ascending rates of CF1."""
    jumps = off_diagonal(generator)
    # Row i says where phase i enters the series so far. A phase joins after all those it leads to.
    entries = np.zeros((len(jumps), 0))
    rates = np.empty(0)
    for phase in _last_first(jumps):
        rate = -generator[phase, phase]
        place = int(np.searchsorted(rates, rate))
        next_entries = np.append(jumps[phase] @ entries, exits[phase]) / rate
        entries = _with_a_new_phase(entries, rates, rate, place)
        entries[phase] = _entries_of_the_new_phase(next_entries, rates, rate, place)
        rates = np.insert(rates, place, rate)
    return initial @ entries, rates


def form(number: int, initial: Floats, rates: Floats) -> tuple[Floats, Floats]:
    """Return the initial vector and generator of CF1, CF2 or CF3, given those of `series_of`."""
    size = rates.size
    if number == 1:
        return initial, np.diag(rates[:-1], 1) - np.diag(rates)
    first = np.eye(size)[0]
    if number == 2:  # the fastest phase comes first, and chooses where to enter the rest
        jumps = np.diag(np.append(0.0, rates[:-2])[: size - 1], 1)
        jumps[0, 1:] = rates[-1] * initial[:-1]
        exits = np.zeros(size)
        exits[-1] = rates[size - 2]
        exits[0] = rates[-1] * initial[-1]
        return first, with_diagonal(jumps, exits)
    reached = np.cumsum(initial)[::-1]  # Coxian: the series reversed, with an exit from every phase
    going_on = np.divide(reached[1:], reached[:-1], out=np.zeros(size - 1), where=reached[:-1] > 0)
    return first, np.diag(rates[:0:-1] * going_on, 1) - np.diag(rates[::-1])


def _last_first(jumps: Floats) -> list[int]:
    """The phases, each after all those that it leads to."""
    successors = {phase: np.flatnonzero(row).tolist() for phase, row in enumerate(jumps)}
    try:
        return list(TopologicalSorter(successors).static_order())
    except CycleError as error:
        cycle = ", ".join(map(str, sorted(set(error.args[1]))))
        raise ValueError(f"only an acyclic distribution has canonical forms, but phases {cycle} form a cycle") from None


def _with_a_new_phase(entries: Floats, rates: Floats, rate: float, place: int) -> Floats:
    """A path that enters before the new phase now passes it too, and makes up for that by the identity."""
    ratios = rates[:place] / rate
    grown = np.insert(entries, place, 0.0, axis=1)
    grown[:, :place] *= 1 - ratios
    grown[:, 1 : place + 1] += entries[:, :place] * ratios
    return grown


def _entries_of_the_new_phase(next_entries: Floats, rates: Floats, rate: float, place: int) -> Floats:
    """What follows the new phase may lack some faster ones, which the identity takes out of the new one's time."""
    entries = next_entries.copy()
    carried = 0.0
    for k in range(rates.size, place, -1):
        carried += entries[k]
        entries[k] = carried * rate / rates[k - 1]
        carried *= 1 - rate / rates[k - 1]
    entries[place] += carried
    return entries
