"""Arrays that remember how they were computed, so that the chain rule can be run backwards through them.

Each operation notes its way back on a tape: how a derivative by the result adds to those by the operands.
For a product C = A B, that is by_A += by_C B' and by_B += A' by_C.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._arrays import Floats
from . import frechet

WayBack = Callable[[Floats], None]


class Traced:
    """A `value`, whose last two axes are a matrix. After `run_back`, `derivative` is that of the goal by it.

    With None for a `tape` nothing is remembered, so the operands' memory is soon used again.
    """

    __array_ufunc__ = None  # so that NumPy leaves an operation with a plain array to the methods below

    def __init__(self, value: Floats, tape: list["Traced"] | None, way_back: WayBack | None = None) -> None:
        self.value = value
        self.tape = tape
        self._way_back = None if tape is None else way_back
        self._derivative: Floats | None = None
        self._owns_derivative = False  # what was received may be a view of another's, and must not be written to
        if tape is not None:
            tape.append(self)

    @property
    def derivative(self) -> Floats:
        """Of the same shape as the value."""
        if self._derivative is None:
            self._derivative = np.zeros(self.value.shape)
        elif not self._owns_derivative:
            self._derivative = self._derivative.copy()
        self._owns_derivative = True
        return self._derivative

    def receive(self, derivative: Floats) -> None:
        """Add to the derivative. Along an axis over which the value was broadcast, that is a sum."""
        if derivative.shape != self.value.shape:
            derivative = derivative.sum(axis=tuple(range(derivative.ndim - self.value.ndim)))
            derivative = derivative.sum(axis=tuple(np.flatnonzero(np.equal(self.value.shape, 1))), keepdims=True)
        if self._derivative is None:
            self._derivative = derivative
        elif self._owns_derivative:
            self._derivative += derivative
        else:
            self._derivative = self._derivative + derivative
            self._owns_derivative = True

    def __matmul__(self, other: "Traced") -> "Traced":
        def way_back(by_product: Floats) -> None:
            self.receive(by_product @ other.value.mT)
            other.receive(self.value.mT @ by_product)

        return Traced(self.value @ other.value, self.tape, way_back)

    def __add__(self, other: Any) -> "Traced":
        def way_back(by_sum: Floats) -> None:
            self.receive(by_sum)
            if isinstance(other, Traced):
                other.receive(by_sum)

        return Traced(self.value + getattr(other, "value", other), self.tape, way_back)

    def __mul__(self, factor: Any) -> "Traced":
        """The factor is a constant."""
        return Traced(self.value * factor, self.tape, lambda by_product: self.receive(by_product * factor))

    def __getitem__(self, index: Any) -> "Traced":
        """The index must name no entry twice."""

        def way_back(by_part: Floats) -> None:
            self.derivative[index] += by_part

        return Traced(self.value[index], self.tape, way_back)

    def reshape(self, *shape: int) -> "Traced":
        """As NumPy's."""
        return Traced(self.value.reshape(shape), self.tape, lambda by: self.receive(by.reshape(self.value.shape)))

    def transpose(self, *axes: int) -> "Traced":
        """As NumPy's."""
        return Traced(self.value.transpose(axes), self.tape, lambda by: self.receive(by.transpose(np.argsort(axes))))

    def inverse(self) -> "Traced":
        """Return that of each matrix."""
        inverse: Floats = np.asarray(np.linalg.inv(self.value), float)
        return Traced(inverse, self.tape, lambda by_inverse: self.receive(-inverse.mT @ by_inverse @ inverse.mT))

    def exponential(self) -> "Traced":
        """Return that of each matrix."""

        def way_back(by_exponential: Floats) -> None:
            self.receive(frechet.exponential(self.value, by_exponential.mT)[1].mT)

        return Traced(frechet.exponential(self.value)[0], self.tape, way_back)


def joined(parts: Sequence[Traced], axis: int) -> Traced:
    """Concatenate along an axis."""
    cuts = np.cumsum([part.value.shape[axis] for part in parts])[:-1]

    def way_back(by_whole: Floats) -> None:
        for part, by_part in zip(parts, np.split(by_whole, cuts, axis), strict=True):
            part.receive(by_part)

    return Traced(np.concatenate([part.value for part in parts], axis), parts[0].tape, way_back)


def stacked(parts: Sequence[Traced]) -> Traced:
    """Stack along a new first axis."""

    def way_back(by_whole: Floats) -> None:
        for part, by_part in zip(parts, by_whole, strict=True):
            part.receive(by_part)

    return Traced(np.array([part.value for part in parts]), parts[0].tape, way_back)


def placed(constant: Floats, *blocks: tuple[Traced, Any, Any]) -> Traced:
    """Return a `constant` matrix with blocks in it. Each has the rows and the columns at which its copies begin."""
    first = blocks[0][0]
    whole = np.tile(constant, (*first.value.shape[:-2], 1, 1))
    places = []
    for block, first_rows, first_columns in blocks:
        height, width = block.value.shape[-2:]
        rows = np.reshape(first_rows, (-1, 1, 1)) + np.arange(height)[:, None]
        places.append((..., rows, np.reshape(first_columns, (-1, 1, 1)) + np.arange(width)))
        whole[places[-1]] = block.value[..., None, :, :]

    def way_back(by_whole: Floats) -> None:
        for (block, _, _), place in zip(blocks, places, strict=True):
            block.receive(by_whole[place].sum(axis=-3))

    return Traced(whole, first.tape, way_back)


def run_back(tape: list[Traced]) -> None:
    """Pass on all that the results have received, from the last operation to the first. That uses the tape up."""
    while tape:
        result = tape.pop()
        if result._way_back is not None and result._derivative is not None:
            result._way_back(result._derivative)
