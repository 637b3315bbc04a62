"""The canonical forms of acyclic distributions (Cumani), by steps that subtract nothing.

All rest on one identity: for mu <= lam, an exponential time of rate mu is one of rate lam, followed with
probability 1 - mu / lam by one of rate mu.
"""

from graphlib import CycleError, TopologicalSorter

import numpy as np

from .._arrays import Floats
from .._markov import off_diagonal, with_diagonal


def sorted_series(initial: Floats, rates: Floats) -> tuple[Floats, Floats]:
    """Return the same series of phases with ascending rates: Algorithm 3 of Okamura and Dohi."""
    weights, speeds = initial.tolist(), rates.tolist()
    for last in range(1, len(speeds)):
        j = last - 1
        while j >= 0 and speeds[j] > speeds[j + 1]:
            ratio = speeds[j + 1] / speeds[j]
            weights[j], weights[j + 1] = weights[j] + weights[j + 1] * (1 - ratio), weights[j + 1] * ratio
            speeds[j], speeds[j + 1] = speeds[j + 1], speeds[j]
            j -= 1
    return np.array(weights), np.array(speeds)


def series_of(initial: Floats, generator: Floats, exits: Floats) -> tuple[Floats, Floats]:
    """Return the initial vector and the ascending rates of CF1."""
    jumps = off_diagonal(generator)
    try:
        order = list(TopologicalSorter({i: np.flatnonzero(row).tolist() for i, row in enumerate(jumps)}).static_order())
    except CycleError as error:
        cycle = ", ".join(map(str, sorted(set(error.args[1]))))
        raise ValueError(f"only an acyclic distribution has canonical forms, but phases {cycle} form a cycle") from None
    # Row i says where phase i enters the series so far. A phase joins after all those it leads to.
    entries, rates = np.zeros((len(order), 0)), np.empty(0)
    for phase in order:
        rate = -generator[phase, phase]
        at = int(np.searchsorted(rates, rate))
        own, carried = np.append(jumps[phase] @ entries, exits[phase]) / rate, 0.0
        for k in range(rates.size, at, -1):  # what follows the new phase lacks these faster ones
            carried += own[k]
            own[k], carried = carried * rate / rates[k - 1], carried * (1 - rate / rates[k - 1])
        own[at] += carried
        grown, ratios = np.insert(entries, at, 0.0, axis=1), rates[:at] / rate
        grown[:, :at] *= 1 - ratios
        grown[:, 1 : at + 1] += entries[:, :at] * ratios
        grown[phase] = own
        entries, rates = grown, np.insert(rates, at, rate)
    return initial @ entries, rates


def form(number: int, initial: Floats, rates: Floats) -> tuple[Floats, Floats]:
    """Return the initial vector and generator of CF1, CF2 or CF3, given those of `series_of`."""
    size = rates.size
    exits, first = np.zeros(size), np.eye(size)[0]
    if number == 1:
        return initial, np.diag(rates[:-1], 1) - np.diag(rates)
    if number == 2:  # the fastest phase comes first, and chooses where to enter the rest
        jumps = np.diag(np.append(0.0, rates[:-2])[: size - 1], 1)
        jumps[0, 1:], exits[-1] = rates[-1] * initial[:-1], rates[size - 2]
        exits[0] = rates[-1] * initial[-1]
        return first, with_diagonal(jumps, exits)
    reached = np.cumsum(initial)[::-1]  # Coxian: the series reversed, with an exit from every phase
    going_on = np.divide(reached[1:], reached[:-1], out=np.zeros(size - 1), where=reached[:-1] > 0)
    return first, np.diag(rates[:0:-1] * going_on, 1) - np.diag(rates[::-1])
