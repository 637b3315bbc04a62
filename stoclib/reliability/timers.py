"""Find timers that stay synchronised for ever. An expansion lets them drift apart, however many phases it has."""

from collections.abc import Mapping
from itertools import combinations
from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components

from ..numerics import markov
from .transitions import Transitions


def may_keep_in_step(transitions: Transitions, start: Mapping[Any, float]) -> bool:
    """Return whether two timers run concurrently that are never started by a random event or by each other."""
    reachable = transitions.reachable(start)
    clocks = list(transitions.clocks.items())
    owners = {number: place for place, (_, numbers) in enumerate(clocks) for number in numbers}
    is_delay = [isinstance(dist, float) for dist, _ in transitions.general]
    is_random = np.array([not all(is_delay[number] for number in numbers) for _, numbers in clocks])
    starts = np.zeros((len(clocks), len(clocks)))  # whether the column's firing may start the row
    for source, target, number in transitions.moves():
        for place, (states, _) in enumerate(clocks):
            if source in reachable and target in states and source not in states:
                if number is None:
                    is_random[place] = True
                else:
                    starts[place, owners[number]] = 1.0
    deterministic = np.flatnonzero(~markov.reaches(starts, is_random))
    _, families = connected_components(starts, directed=False)
    pairs = combinations(deterministic.tolist(), 2)
    return any(families[a] != families[b] and clocks[a][0] & clocks[b][0] & reachable for a, b in pairs)
