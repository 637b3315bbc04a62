"""The canonical forms of acyclic distributions (Cumani), computed without cancellation.

All steps rest on one identity. For mu <= lam, an exponential time of rate mu is an exponential time of rate lam,
followed with probability 1 - mu / lam by an exponential time of rate mu.
"""

from graphlib import CycleError, TopologicalSorter

import numpy as np

from .._arrays import Floats
from ..numerics.markov import off_diagonal, with_diagonal


def sorted_series(initial: Floats, rates: Floats) -> tuple[Floats, Floats]:
    """Return the same series of phases with ascending rates: Algorithm 3 of Okamura and Dohi."""
    weights = initial.tolist()
    sorted_rates = rates.tolist()
    for last in range(1, len(sorted_rates)):
        j = last - 1
        while j >= 0 and sorted_rates[j] > sorted_rates[j + 1]:
            ratio = sorted_rates[j + 1] / sorted_rates[j]
            weights[j] += weights[j + 1] * (1 - ratio)
            weights[j + 1] *= ratio
            sorted_rates[j], sorted_rates[j + 1] = sorted_rates[j + 1], sorted_rates[j]
            j -= 1
    return np.array(weights), np.array(sorted_rates)


def series_of(initial: Floats, generator: Floats, exits: Floats) -> tuple[Floats, Floats]:
    """Return the initial vector and the ascending rates of CF1."""
    jumps = off_diagonal(generator)
    # Row i is the distribution of the point at which phase i enters the series built so far. A phase is added after all
    # its successors.
    entries = np.zeros((len(jumps), 0))
    rates = np.empty(0)
    for phase in _reverse_topological_order(jumps):
        rate = -generator[phase, phase]
        place = int(np.searchsorted(rates, rate))
        next_entries = np.append(jumps[phase] @ entries, exits[phase]) / rate
        entries = _insert_phase(entries, rates, rate, place)
        entries[phase] = _new_phase_entries(next_entries, rates, rate, place)
        rates = np.insert(rates, place, rate)
    return initial @ entries, rates


def form(number: int, initial: Floats, rates: Floats) -> tuple[Floats, Floats]:
    """Return the initial vector and generator of CF1, CF2 or CF3, given the result of `series_of`."""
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
    continuing = np.divide(reached[1:], reached[:-1], out=np.zeros(size - 1), where=reached[:-1] > 0)
    return first, np.diag(rates[:0:-1] * continuing, 1) - np.diag(rates[::-1])


def _reverse_topological_order(jumps: Floats) -> list[int]:
    """Return the phases in an order in which each comes after all its successors."""
    successors = {phase: np.flatnonzero(row).tolist() for phase, row in enumerate(jumps)}
    try:
        return list(TopologicalSorter(successors).static_order())
    except CycleError as error:
        cycle = ", ".join(map(str, sorted(set(error.args[1]))))
        raise ValueError(f"only an acyclic distribution has canonical forms, but phases {cycle} form a cycle") from None


def _insert_phase(entries: Floats, rates: Floats, rate: float, place: int) -> Floats:
    """Insert a phase at `place`. Paths that enter before it now pass through it, which the identity compensates for."""
    ratios = rates[:place] / rate
    grown = np.insert(entries, place, 0.0, axis=1)
    grown[:, :place] *= 1 - ratios
    grown[:, 1 : place + 1] += entries[:, :place] * ratios
    return grown


def _new_phase_entries(next_entries: Floats, rates: Floats, rate: float, place: int) -> Floats:
    """Return where the new phase enters the series.

    The path that follows it may skip some faster phases. The identity splits those off the new phase's own time.
    """
    entries = next_entries.copy()
    carried = 0.0
    for k in range(rates.size, place, -1):
        carried += entries[k]
        entries[k] = carried * rate / rates[k - 1]
        carried *= 1 - rate / rates[k - 1]
    entries[place] += carried
    return entries
