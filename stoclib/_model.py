"""Base classes of the models, which are immutable and are defined by their constructor's arguments."""

import math
from typing import Any, ClassVar

import numpy as np

from ._arrays import frozen


class Immutable:
    """An object whose attributes are set once, by its constructor."""

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"{type(self).__name__} is immutable: make a new one")

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)


class Model(Immutable):
    """An immutable, comparable and picklable model. `_fields` names its constructor's arguments, kept as attributes."""

    _fields: ClassVar[tuple[str, ...]]

    def _set(self, **values: Any) -> None:
        for name, value in values.items():
            if isinstance(value, np.ndarray):
                value = frozen(value) if value.ndim else value.item()
            object.__setattr__(self, name, value)

    def _arguments(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self._fields}

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuild, (type(self), self._arguments())

    def __eq__(self, other: object) -> bool:
        if type(other) is not type(self):
            return NotImplemented
        return all(same(value, getattr(other, name)) for name, value in self._arguments().items())

    def __hash__(self) -> int:
        values = (value for value in self._arguments().values() if isinstance(value, np.ndarray | float))
        return hash((type(self), *(tuple(np.nan_to_num(value).ravel().tolist()) for value in values)))

    def __repr__(self) -> str:
        shown = (f"{name}={_show(value)}" for name, value in self._arguments().items())
        return f"{type(self).__name__}({', '.join(shown)})"


class TimeModel(Model):
    """A model of a time, or of times between arrivals, that knows its moments."""

    def moment(self, k: Any) -> Any:
        """Return the k-th raw moment of the time."""
        raise NotImplementedError

    def mean(self) -> float:
        """Return the mean of the time.

        Returns
        -------
        float
            In the unit of time.

        Examples
        --------
        >>> import stoclib
        >>> distribution = stoclib.PhaseType([1, 0], [[-2, 2], [0, -2]])
        >>> print(f"{distribution.mean():.4f}")
        1.0000
        """
        return float(self.moment(1))

    def var(self) -> float:
        """Return the variance of the time.

        Returns
        -------
        float
            In the unit of time, squared.

        Examples
        --------
        >>> import stoclib
        >>> distribution = stoclib.PhaseType([1, 0], [[-2, 2], [0, -2]])
        >>> print(f"{distribution.var():.4f}")
        0.5000
        """
        return float(self.moment(2)) - self.mean() ** 2

    def std(self) -> float:
        """Return the standard deviation of the time.

        Returns
        -------
        float
            In the unit of time.

        Examples
        --------
        >>> import stoclib
        >>> distribution = stoclib.PhaseType([1, 0], [[-2, 2], [0, -2]])
        >>> print(f"{distribution.std():.4f}")
        0.7071
        """
        return math.sqrt(self.var())


def same(a: Any, b: Any) -> bool:
    """Return whether two attributes are equal, counting NaN as equal to itself."""
    if isinstance(a, dict) and isinstance(b, dict):
        return a.keys() == b.keys() and all(same(a[key], b[key]) for key in a)
    arrays = isinstance(a, np.ndarray | float) and isinstance(b, np.ndarray | float)
    return bool(np.array_equal(a, b, equal_nan=True) if arrays else np.array_equal(a, b))


def distribution_key(distribution: Any) -> Any:
    """Return a key that is equal for equal distributions. SciPy's frozen distributions compare only by identity."""
    family: Any = getattr(distribution, "dist", None)
    if getattr(family, "name", None) and type(family).__name__.endswith("_gen"):
        return family.name, distribution.args, distribution.kwds
    return distribution


def _rebuild(kind: type[Model], arguments: dict[str, Any]) -> Model:
    return kind(**arguments)


def _show(value: Any) -> str:
    if not isinstance(value, np.ndarray):
        return repr(value)
    text = np.array2string(value, separator=", ", threshold=144, formatter={"float_kind": "{:.6g}".format})
    return " ".join(text.split())
