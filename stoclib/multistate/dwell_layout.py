"""A multi-state model as a bivariate chain, whose states are in blocks that look alike, and how its records begin."""

from numbers import Real
from typing import Any

import numpy as np

from .. import _limits
from .._arrays import Floats, Ints
from ..numerics import markov
from ..numerics.adjoints import Traced
from .specification import listed


class Layout:
    """The states of a `MultiState`, sorted by what is seen of them.

    Attributes
    ----------
    labels, sizes : ndarray of shape (blocks,)
        What is seen of each block, in increasing order, and the number of its states.
    order, block_of : ndarray of shape (states,)
        The model's index, and the block, of each sorted state.
    parts : list of slice
        The sorted states of each block.
    sources, targets : ndarray of shape (links,)
        The sorted states that each of the model's links joins.
    """

    def __init__(self, model: Any) -> None:
        if model.misread:
            raise ValueError("misread is for Visits: the states of Dwells are never misread")
        seen = list(model.observed.values())
        if strange := [state for state, label in model.observed.items() if not _is_whole(label)]:
            raise ValueError(
                "the states of Dwells are whole numbers, such as 0 for shut and 1 for open: say in the model's "
                f"`observed` which of them is seen in {listed(strange)}"
            )
        self.order: Ints = np.argsort(np.array(seen, np.int64), kind="stable")
        self.labels, self.sizes = np.unique(np.array(seen, np.int64), return_counts=True)
        if self.labels.size < 2:
            raise ValueError(f"every state of the model is seen as {self.labels[0]}, so no dwell would ever end")
        self.block_of = np.arange(self.sizes.size).repeat(self.sizes)
        self.first_states = np.cumsum(self.sizes) - self.sizes
        self.parts = [slice(first, first + size) for first, size in zip(self.first_states, self.sizes, strict=True)]
        positions = np.argsort(self.order)
        self.sources = positions[model._design.sources]
        self.targets = positions[model._design.targets]

    def blocks(self, states: Ints) -> Ints:
        """Return the block of each observed state."""
        return np.searchsorted(self.labels, states)

    def generators(self, rates: Floats) -> Floats:
        """Return the generators, (..., states, states), whose links have the `rates`, (..., links)."""
        size = self.order.size
        result = np.zeros((*rates.shape[:-1], size, size))
        result[..., self.sources, self.targets] = rates
        result[..., range(size), range(size)] = -result.sum(axis=-1)
        return result

    def padded(self, vectors: list[Floats]) -> Floats:
        """Return a vector for each block as the rows of one matrix, (blocks, largest size)."""
        result = np.zeros((self.sizes.size, self.sizes.max()))
        for row, vector in zip(result, vectors, strict=True):
            row[: vector.size] = vector.ravel()
        return result

    def has_equilibrium(self, generator: Floats) -> bool:
        """Return whether, from any state, the chain ends up in one set of states that has some in every block."""
        reaches = (generator > 0) | np.eye(len(generator), dtype=bool)
        for _ in range(len(generator).bit_length()):
            reaches = reaches @ reaches
        return np.unique(self.block_of[reaches.all(axis=0)]).size == self.sizes.size

    def long_run(self, generators: Traced) -> Traced:
        """Return the stationary distribution of each generator, as (model, 1, states)."""
        shares = np.array([markov.stationary(generator) for generator in generators.value])[:, None]

        def backward(gradient: Floats) -> None:
            # A change dQ moves the shares by shares dQ (rate 1 shares - Q)^-1, whatever the rate.
            rates = np.abs(generators.value).max(axis=(1, 2), keepdims=True)
            generators.receive(shares.mT @ np.linalg.solve(rates * shares - generators.value, gradient.mT).mT)

        return Traced(shares, generators.tape, backward)


def _is_whole(label: Any) -> bool:
    return isinstance(label, Real | np.bool_) and label in range(_limits.OBSERVABLE_STATES)
