"""The structure of a small model, which the kernels in `cl/fitting/` are compiled for."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...numerics import markov
from ...runtime import Target, plan

CELL = 0.25  # the unit in which time is split: the mean number of jumps of the uniformised chain in it
MOST_POWERS = {"double": 50, "float": 21}  # the bits of the largest integer that the kernel's rounding handles
MOST_PATHS = 150  # with more, the unrolled products take long to compile, and one data set keeps a device busy

_TERMS = {"double": 11, "float": 6}  # terms that sum a Poisson series of mean CELL to full precision


@dataclass(frozen=True, order=True)
class Graph:
    """The transition graph of a chain. `owners` gives the observable state of each hidden state.

    An absorbing sink is numbered after the last state. `edges` are the unobserved transitions, as (source, target).
    `jumps` are the transitions whose kind is observed, as (kind, source, target).
    """

    owners: tuple[int, ...]
    edges: tuple[tuple[int, int], ...] = ()
    jumps: tuple[tuple[int, int, int], ...] = ()

    @property
    def states(self) -> int:
        """The number of states, without the sink."""
        return len(self.owners)

    @property
    def kinds(self) -> int:
        """The number of kinds of jump."""
        return 1 + max(kind for kind, _, _ in self.jumps)

    @property
    def exits(self) -> list[tuple[int, int]]:
        """The index and the source state of each edge into the sink."""
        return [(number, source) for number, (source, end) in enumerate(self.edges) if end == self.states]

    @cached_property
    def paths(self) -> list[tuple[int, int]]:
        """The entries of the matrix exponential that are not zero."""
        size = self.states + 1
        links = np.zeros((size, size))
        links[tuple(np.transpose(self.edges))] = 1.0
        sources = [np.flatnonzero(markov.reaches(links, np.arange(size) == end)) for end in range(size)]
        return [(int(source), end) for end in range(size) for source in sources[end]]

    def terms(self, real: str) -> int:
        """Return the length of the Poisson series. Each edge of the longest path delays that path by one term."""
        return _TERMS[real] + max(map(self.owners.count, self.owners))

    def cost(self, target: Target, advances: int, stored_advances: int, more_vectors: int = 0) -> plan.Cost:
        """Return the cost of a run that calls the kernel's `advance` and its adjoint `advances` times.

        The forward vectors of `stored_advances` calls are kept at once. The estimate assumes that a time has 8 bits,
        and that the lanes together make 10 multiplications per nanosecond, adjoints included.
        """
        size = self.states + 1
        terms = self.terms(target.real)
        powers = MOST_POWERS[target.real]
        multiplications = terms * (len(self.edges) + 2 * size) + 8 * len(self.paths) + len(self.jumps)
        return plan.Cost(
            nanoseconds=(advances + size) * multiplications / 10,
            reals=2 * powers * size**2 + stored_advances * (terms + powers) * size + len(self.jumps) + more_vectors,
            loops=2 * (advances + size) * (terms + powers + 2) + 2 * powers * size * (size + 1),
        )
