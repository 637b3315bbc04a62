"""Reverse-mode automatic differentiation of matrix expressions.

Each operation records its backward function on a tape. That function takes the gradient of the objective with respect
to the result, and adds to the gradients of the operands. For a product C = A B with gradient G, it adds G B' to the
gradient of A, and A' G to that of B.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._arrays import Floats, Ints
from . import TINY, frechet

Backward = Callable[[Floats], None]


class Traced:
    """A `value` that is a stack of matrices. After `backpropagate`, `derivative` is the objective's gradient in it.

    If `tape` is None, nothing is recorded, so the memory of the operands is freed early. Such a value may also be the
    constant factor of a product.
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
            if self.tape is not None:
                self.receive(gradient @ other.value.mT)
            if other.tape is not None:
                other.receive(self.value.mT @ gradient)

        return Traced(self.value @ other.value, other.tape if self.tape is None else self.tape, backward)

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

    def taken(self, indices: Ints) -> "Traced":
        """Select along the first axis. An index may be repeated."""

        def backward(gradient: Floats) -> None:
            for index, part_gradient in zip(indices.tolist(), gradient, strict=True):
                self.derivative[index] += part_gradient

        return Traced(self.value[indices], self.tape, backward)

    def sum(self, axis: int) -> "Traced":
        """Add up along an axis."""

        def backward(gradient: Floats) -> None:
            self.receive(np.broadcast_to(np.expand_dims(gradient, axis), self.value.shape))

        return Traced(self.value.sum(axis=axis), self.tape, backward)

    def normalised(self) -> "Traced":
        """Divide each row by its sum. A row of zeros stays as it is."""
        totals = np.maximum(self.value.sum(axis=-1, keepdims=True), TINY)
        shares = self.value / totals

        def backward(gradient: Floats) -> None:
            self.receive((gradient - (gradient * shares).sum(axis=-1, keepdims=True)) / totals)

        return Traced(shares, self.tape, backward)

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

    def exponential_times(self, columns: Floats, order: int) -> "Traced":
        """Return exp(A) times constant `columns`, from Taylor's series up to `order`. The matrices must be small."""
        sums = [np.broadcast_to(columns, (*self.value.shape[:-1], columns.shape[-1]))]
        for term in range(order, 0, -1):  # Horner's rule
            sums.append(columns + self.value @ sums[-1] / term)

        def backward(gradient: Floats) -> None:
            product_gradients = [gradient]
            for term in range(2, order + 1):
                product_gradients.append(self.value.mT @ product_gradients[-1] / term)
            self.receive(np.concatenate(product_gradients[::-1], axis=-1) @ np.concatenate(sums[:-1], axis=-1).mT)

        return Traced(sums[-1], self.tape, backward)


def squares(matrices: Traced, count: int, rescales: bool) -> tuple[Traced, Floats]:
    """Return `count` repeated squares of a stack of matrices, along a new first axis. The first is the stack itself.

    With `rescales`, each is divided by its largest entry. Also returns the logs of the factors that were left out.
    """
    powers = np.empty((count, *matrices.value.shape))
    powers[0] = matrices.value
    sizes = np.ones((count, len(matrices.value), 1, 1))
    for k, power in enumerate(powers):
        if k:
            np.matmul(powers[k - 1], powers[k - 1], out=power)
        if rescales:
            sizes[k] = np.abs(power).max(axis=(1, 2), keepdims=True, initial=TINY)
            power *= 1 / sizes[k]

    def backward(gradients: Floats) -> None:
        gradient = gradients[-1] * (1 / sizes[-1])
        for k in reversed(range(count - 1)):
            transposed = powers[k].mT
            gradient = gradient @ transposed + transposed @ gradient + gradients[k]
            if rescales:
                gradient *= 1 / sizes[k]
        matrices.receive(gradient)

    doublings = np.tril(2.0 ** (np.arange(count)[:, None] - np.arange(count)))
    return Traced(powers, matrices.tape, backward), doublings @ np.log(sizes[..., 0, 0])


def joined(parts: Sequence[Traced], axis: int) -> Traced:
    """Concatenate along an axis."""

    def backward(gradient: Floats) -> None:
        leading = (slice(None),) * (axis % gradient.ndim)
        start = 0
        for part in parts:
            stop = start + part.value.shape[axis]
            part.receive(gradient[(*leading, slice(start, stop))])
            start = stop

    return Traced(np.concatenate([part.value for part in parts], axis), parts[0].tape, backward)


def placed(constant: Floats, *blocks: tuple[Traced, Any, Any]) -> Traced:
    """Return a `constant` matrix with blocks written into it.

    Each of `blocks` is a matrix, followed by the rows and the columns at which its copies begin.
    """
    first = blocks[0][0]
    whole = np.empty((*first.value.shape[:-2], *constant.shape))
    whole[:] = constant
    copies = []
    for block, rows, columns in blocks:
        height, width = block.value.shape[-2:]
        for row, column in [(rows, columns)] if isinstance(rows, int) else zip(rows, columns, strict=True):
            index = np.s_[..., row : row + height, column : column + width]
            whole[index] = block.value
            copies.append((block, index))

    def backward(gradient: Floats) -> None:
        for block, index in copies:
            block.receive(gradient[index])

    return Traced(whole, first.tape, backward)


def backpropagate(tape: list[Traced]) -> None:
    """Propagate the gradients that the results have received back to all the operands. This empties the tape."""
    while tape:
        result = tape.pop()
        if result._backward is not None and result._derivative is not None:
            result._backward(result._derivative)
