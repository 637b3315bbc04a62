"""The structure of a small model, which the kernels in `cl/fitting/` are compiled for."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...numerics import markov
from ...runtime import Target, plan

CELL = 0.25  # jumps of the uniformised chain, on average
MOST_POWERS = {"double": 50, "float": 21}  # the digits of a whole number that rounding can find
MOST_PATHS = 150  # with more, the unrolled products take long to compile, and one data set keeps a device busy

_TERMS = {"double": 11, "float": 6}  # that make a Poisson series of mean CELL exact to rounding
_USUAL_DIGITS = 8
_MULTIPLICATIONS_PER_NANOSECOND = 10  # there and back, across the lanes


@dataclass(frozen=True, order=True)
class Graph:
    """Hidden states, each with the observable state that `owners` gives. After the last one comes the sink.

    `edges` are (from, to), and are not seen. `jumps` are (kind, from, to), and their kind is seen.
    """

    owners: tuple[int, ...]
    edges: tuple[tuple[int, int], ...] = ()
    jumps: tuple[tuple[int, int, int], ...] = ()

    @property
    def states(self) -> int:
        """How many there are, without the sink."""
        return len(self.owners)

    @property
    def kinds(self) -> int:
        """How many kinds of jump there are."""
        return 1 + max(kind for kind, _, _ in self.jumps)

    @property
    def exits(self) -> list[tuple[int, int]]:
        """The number and the source of each edge into the sink."""
        return [(number, source) for number, (source, goal) in enumerate(self.edges) if goal == self.states]

    @cached_property
    def paths(self) -> list[tuple[int, int]]:
        """The entries of the matrix exponential that are not zero."""
        size = self.states + 1
        links = np.zeros((size, size))
        links[tuple(np.transpose(self.edges))] = 1.0
        sources = [np.flatnonzero(markov.reaches(links, np.arange(size) == goal)) for goal in range(size)]
        return [(int(source), goal) for goal in range(size) for source in sources[goal]]

    def terms(self, real: str) -> int:
        """Return the terms of the series. The longest path needs one for each of its edges before it even begins."""
        return _TERMS[real] + max(map(self.owners.count, self.owners))

    def cost(self, target: Target, advances: int, trails: int, more_vectors: int = 0) -> plan.Cost:
        """Return what a run takes that advances the chain so often, there and back."""
        size = self.states + 1
        terms = self.terms(target.real)
        powers = MOST_POWERS[target.real]
        multiplications = terms * (len(self.edges) + 2 * size) + _USUAL_DIGITS * len(self.paths) + len(self.jumps)
        return plan.Cost(
            nanoseconds=(advances + size) * multiplications / _MULTIPLICATIONS_PER_NANOSECOND,
            reals=2 * powers * size**2 + trails * (terms + powers) * size + len(self.jumps) + more_vectors,
            loops=2 * (advances + size) * (terms + powers + 2) + 2 * powers * size * (size + 1),
        )
