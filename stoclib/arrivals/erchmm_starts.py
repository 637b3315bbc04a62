"""The starts of an ER-CHMM, and how its best model is perturbed. The numbers of starts were found by trial."""

from collections.abc import Sequence
from functools import partial
from itertools import islice

import numpy as np

from ..fitting.em.engine import Candidate
from ..fitting.em.mixtures import Histogram
from ..fitting.options import Options
from ..hmm import gaps
from ..hmm.events import Events
from .erchmm_space import BranchSpace, Orders


def candidates(
    spaces: Sequence[BranchSpace], events: Events, excerpt: Events, options: Options, structures: int, is_alone: bool
) -> list[Candidate]:
    """Return the candidates of some of the `structures` of a search. Made-up starts keep the zeros of the user's."""
    given = [] if options.start is None else [options.start._theta(events.unit)]
    is_allowed = given[0] > 0 if given else True
    times = np.sort(gaps.typical_times(excerpt))
    is_short = events.size < 2 * gaps.EXCERPT
    is_thorough = is_short and structures == 1
    # Among many structures, or several on a long trace, similar ones make up for each other's bad luck.
    is_searched = not (given or options.n_starts) and times.any() and structures <= (50 if is_short else 1)
    histogram = Histogram(times, np.ones(times.size)) if is_searched else None

    found = []
    for space in spaces:
        orders = space.structure
        rng = options.generator(*orders)
        starts = list(given)
        for number in range(options.starts(_start_count(orders, structures))):
            starts.append(space.project(space.start(times, rng, is_first=number == 0) * is_allowed))
        if histogram and len(orders) > 1:
            count = (10 if is_alone else 4) if is_thorough else 1
            mixtures = islice(histogram.suggestions(orders, rng, is_thorough), count)
            starts += [space.of_mixture(weights, means) for weights, means in mixtures]
        can_exchange = is_searched and structures == 1 and len(set(orders)) > 1
        found.append(Candidate.of(space, starts, partial(space.exchanged, rng=rng) if can_exchange else None))
    return found


def _start_count(orders: Orders, structures: int) -> int:
    """There are more starts, the more ways the orders can be arranged."""
    if len(orders) == 1:
        return 1
    arrangements = len(orders) * len(set(orders))
    return min(4 + arrangements, 16) if structures == 1 else min(2 + arrangements // 2, 6)
