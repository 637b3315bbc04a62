"""Reverse-mode automatic differentiation of matrix expressions.

Each operation records its backward function on a tape. That function takes the gradient of the objective with respect
to the result, and adds to the gradients of the operands. For a product C = A B with gradient G, it adds G B' to the
gradient of A, and A' G to that of B.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._arrays import Floats
from . import frechet

Backward = Callable[[Floats], None]


class Traced:
    """A `value` that is a stack of matrices. After `backpropagate`, `derivative` is the objective's gradient in it.

    If `tape` is None, nothing is recorded, so the memory of the operands is freed early.
    """

    __array_ufunc__ = None  # so that NumPy leaves an operation with a plain array to the methods below

    def __init__(self, value: Floats, tape: list["Traced"] | None, backward: Backward | None = None) -> None:
        self.value = value
        self.tape = tape
        self._backward = None if tape is None else backward
        self._derivative: Floats | None = None
        self._owns_derivative = False  # a received gradient may be shared, and must then not be written to
        if tape is not None:
            tape.append(self)

    @property
    def derivative(self) -> Floats:
        """The gradient accumulated so far, in the shape of `value`."""
        if self._derivative is None:
            self._derivative = np.zeros(self.value.shape)
        elif not self._owns_derivative:
            self._derivative = self._derivative.copy()
        self._owns_derivative = True
        return self._derivative

    def receive(self, derivative: Floats) -> None:
        """Add to the gradient, summing over any axes along which the value was broadcast."""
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
        def backward(gradient: Floats) -> None:
            self.receive(gradient @ other.value.mT)
            other.receive(self.value.mT @ gradient)

        return Traced(self.value @ other.value, self.tape, backward)

    def __add__(self, other: Any) -> "Traced":
        def backward(gradient: Floats) -> None:
            self.receive(gradient)
            if isinstance(other, Traced):
                other.receive(gradient)

        return Traced(self.value + getattr(other, "value", other), self.tape, backward)

    def __mul__(self, factor: Any) -> "Traced":
        """Multiply by a constant `factor`."""
        return Traced(self.value * factor, self.tape, lambda gradient: self.receive(gradient * factor))

    def __getitem__(self, index: Any) -> "Traced":
        """Select entries. The index must not select an entry twice."""

        def backward(part_gradient: Floats) -> None:
            self.derivative[index] += part_gradient

        return Traced(self.value[index], self.tape, backward)

    def reshape(self, *shape: int) -> "Traced":
        """Return the array in another shape, as `numpy.reshape` does."""
        old_shape = self.value.shape
        return Traced(self.value.reshape(shape), self.tape, lambda gradient: self.receive(gradient.reshape(old_shape)))

    def transpose(self, *axes: int) -> "Traced":
        """Return the array with its axes permuted, as `numpy.transpose` does."""
        return Traced(
            self.value.transpose(axes), self.tape, lambda gradient: self.receive(gradient.transpose(np.argsort(axes)))
        )

    def inverse(self) -> "Traced":
        """Return the inverse of each matrix."""
        inverse: Floats = np.asarray(np.linalg.inv(self.value), float)
        return Traced(inverse, self.tape, lambda gradient: self.receive(-inverse.mT @ gradient @ inverse.mT))

    def exponential(self) -> "Traced":
        """Return the exponential of each matrix."""

        def backward(gradient: Floats) -> None:
            self.receive(frechet.exponential(self.value, gradient.mT)[1].mT)

        return Traced(frechet.exponential(self.value)[0], self.tape, backward)


def joined(parts: Sequence[Traced], axis: int) -> Traced:
    """Concatenate along an axis."""
    cuts = np.cumsum([part.value.shape[axis] for part in parts])[:-1]

    def backward(gradient: Floats) -> None:
        for part, part_gradient in zip(parts, np.split(gradient, cuts, axis), strict=True):
            part.receive(part_gradient)

    return Traced(np.concatenate([part.value for part in parts], axis), parts[0].tape, backward)


def stacked(parts: Sequence[Traced]) -> Traced:
    """Stack along a new first axis."""

    def backward(gradient: Floats) -> None:
        for part, part_gradient in zip(parts, gradient, strict=True):
            part.receive(part_gradient)

    return Traced(np.array([part.value for part in parts]), parts[0].tape, backward)


def placed(constant: Floats, *blocks: tuple[Traced, Any, Any]) -> Traced:
    """Return a `constant` matrix with blocks written into it.

    Each of `blocks` is a matrix, followed by the rows and the columns at which its copies begin.
    """
    first = blocks[0][0]
    whole = np.tile(constant, (*first.value.shape[:-2], 1, 1))
    indices = []
    for block, first_rows, first_columns in blocks:
        height, width = block.value.shape[-2:]
        rows = np.reshape(first_rows, (-1, 1, 1)) + np.arange(height)[:, None]
        indices.append((..., rows, np.reshape(first_columns, (-1, 1, 1)) + np.arange(width)))
        whole[indices[-1]] = block.value[..., None, :, :]

    def backward(gradient: Floats) -> None:
        for (block, _, _), index in zip(blocks, indices, strict=True):
            block.receive(gradient[index].sum(axis=-3))

    return Traced(whole, first.tape, backward)


def backpropagate(tape: list[Traced]) -> None:
    """Propagate the gradients that the results have received back to all the operands. This empties the tape."""
    while tape:
        result = tape.pop()
        if result._backward is not None and result._derivative is not None:
            result._backward(result._derivative)
