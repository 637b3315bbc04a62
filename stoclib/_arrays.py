"""Argument conversion and checks, shared by every model family."""

import reprlib
from collections.abc import Collection, Iterator, Set, ValuesView
from datetime import timedelta
from numbers import Integral, Real
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .runtime import Buffer
from .runtime.device_arrays import check_output, is_device_array, to_host
from .runtime.formulas import survey

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Bools: TypeAlias = NDArray[np.bool_]
Seed: TypeAlias = int | np.random.Generator | None
Size: TypeAlias = int | tuple[int, ...] | None


def numbers(values: Any, name: str) -> NDArray[Any]:
    """Return `values` as an array of real numbers. A numeric NumPy array keeps its type, and is not copied.

    A device array is copied to the host, and durations are turned into seconds.
    """
    if is_device_array(values):
        values = to_host(values, name)
    try:
        if np.ma.is_masked(values):
            values = values.astype(float).filled(np.nan)
        array = np.asarray(values)
        if array.dtype.kind == "O" and array.size and isinstance(array.flat[0], timedelta):
            array = array.astype("m8[us]")
        if array.dtype.kind == "m":
            array = np.asarray(array / np.timedelta64(1, "s"))
        elif array.dtype.kind == "O":
            array = array.astype(np.float64)
    except (TypeError, ValueError, OverflowError):
        raise ValueError(f"{name} must be an array of real numbers, {_what_else(values)}") from None
    if array.dtype.kind == "M":
        raise ValueError(
            f"{name} must be real numbers or durations, not dates: pass their differences, np.diff({name})"
        )
    if array.dtype.kind not in "fiub":
        raise ValueError(f"{name} must be real numbers, not {'text' if array.dtype.kind in 'US' else array.dtype.name}")
    return array


def _what_else(values: Any) -> str:
    """Say what is wrong with something that NumPy could not turn into real numbers."""
    if hasattr(values, "num_censored"):
        return "not CensoredData: only a phase-type distribution takes censored values"
    if not (isinstance(values, list | tuple) or hasattr(values, "__array__")):
        hint = ": pass list(...) of it" if isinstance(values, Iterator | Set | ValuesView) else ""
        return f"not {type(values).__name__}{hint}"
    entries = values if isinstance(values, list | tuple) else np.asarray(values, object).ravel()
    for entry in entries:
        if isinstance(entry, list | tuple | np.ndarray):
            return "but its rows differ in length, or hold something else"
        try:
            float(entry)
        except (TypeError, ValueError, OverflowError):
            return f"but it holds {reprlib.repr(entry)}"
    return "but it mixes them with something else"


def floats(values: Any, name: str, ndim: int | None = None) -> Floats:
    """Return `values` as float64, without a copy if it already is. With `ndim`, check the number of dimensions."""
    array = numbers(values, name).astype(np.float64, copy=False)
    if ndim == 1:
        array = one_column(array)
    if ndim is not None and array.ndim != ndim:
        kind = ["a single number", "one-dimensional", "a matrix", "a list of matrices"][ndim]
        raise ValueError(f"{name} must be {kind}, but has shape {array.shape}")
    return array


def one_column(array: NDArray[Any]) -> NDArray[Any]:
    """Return a matrix with one column or one row as a vector. Return any other array unchanged."""
    return array.reshape(-1) if array.ndim == 2 and 1 in array.shape else array


def frozen(values: NDArray[Any]) -> NDArray[Any]:
    """Return a read-only copy."""
    copy = np.array(values)
    copy.flags.writeable = False
    return copy


def require(holds: Any, values: NDArray[Any], name: str, rule: str, offset: int = 0) -> None:
    """Raise a ValueError that names the first entry of `values` for which `holds` is false.

    The message says that `name` must be `rule`, and adds `offset` to the entry's index.
    """
    if np.asarray(holds).all():
        return
    index = np.unravel_index(np.argmin(holds), np.shape(holds))
    value = values[index].item()
    entry = f"{name}[{', '.join(str(i + offset) for i in index)}]" if index else "it"
    raise ValueError(f"{name} must be {rule}, but {entry} is {'NaN' if value != value else value}")


def finite(values: NDArray[Any], name: str, offset: int = 0) -> None:
    """Refuse NaN and infinity."""
    require(np.isfinite(values), values, name, "finite (not NaN or infinite)", offset)


def non_negative(values: NDArray[Any], name: str, offset: int = 0) -> None:
    """Refuse NaN, infinity and negative values."""
    finite(values, name, offset)
    require(values >= 0, values, name, "non-negative", offset)


def positive(values: NDArray[Any], name: str) -> None:
    """Refuse anything but finite values above zero."""
    require(np.isfinite(values) & (values > 0), values, name, "positive and finite")


def is_number(value: Any) -> bool:
    """Return whether `value` is one number, or one duration."""
    is_scalar = isinstance(value, Real | timedelta | np.timedelta64) or getattr(value, "shape", None) == ()
    return is_scalar and not isinstance(value, bool)


def positive_number(value: Any, name: str) -> float:
    """Return `value` as one positive, finite float, such as a rate or a time."""
    number = floats(value, name, 0)
    positive(number, name)
    return float(number)


def level(value: Any) -> float:
    """Check and return the argument `level` of an interval or a test, which lies strictly between 0 and 1."""
    number = floats(value, "level", 0)
    require((number > 0) & (number < 1), number, "level", "between 0 and 1, as in 0.95")
    return float(number)


def probabilities(values: Any) -> Floats:
    """Check and return the argument `p`, each entry of which lies in [0, 1] or is NaN."""
    p = floats(values, "p")
    require(~((p < 0) | (p > 1)), p, "p", "in [0, 1]")
    return p


def probabilities_on_device(flat: Buffer, given: Any) -> Buffer:
    """Check that the buffer `flat` holds probabilities, and return it.

    Only if the check fails is the user's array `given` copied to the host, so that the error can name the bad entry.
    """
    found = survey(flat)
    if found.lowest < 0 or found.highest > 1:
        probabilities(given)
    return flat


def integers(values: Any, name: str, low: int, high: int, copy: bool = True) -> Ints:
    """Return `values` as integers from `low` to `high`. Without `copy`, the result may be the user's array itself."""
    array = numbers(values, name)
    if array.dtype.kind in "iub" and array.size and low <= array.min() and array.max() <= high:
        return array.astype(np.int64, copy=copy)
    whole = array == np.floor(array) if array.dtype.kind == "f" else True
    require(whole & (array >= low) & (array <= high), array, name, f"whole numbers from {low} to {high}")
    return array.astype(np.int64)


def count(value: Any, name: str, low: int = 1, high: int | None = None) -> int:
    """Return `value` as one integer from `low` to `high`."""
    whole = isinstance(value, Integral) or (isinstance(value, Real) and float(value).is_integer())
    if isinstance(value, bool) or not whole or value < low:
        raise ValueError(f"{name} must be an integer of at least {low}, not {value!r}")
    if high is not None and value > high:
        raise ValueError(f"{name} is {value}, above the limit of {high}")
    return int(value)


def flag(value: Any, name: str) -> bool:
    """Return an argument that is true or false."""
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def one_of(value: Any, name: str, choices: Collection[Any]) -> None:
    """Refuse a value that is not among `choices`."""
    if not any(isinstance(value, str | Integral) and value == choice for choice in choices):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")


def shape_of(size: Size) -> tuple[int, ...]:
    """Return the shape that a `size=` argument asks for."""
    if size is None:
        return ()
    return tuple(count(n, "size", 0) for n in (size if isinstance(size, tuple | list) else (size,)))


def shape_to_fill(size: Size, out: Any) -> tuple[int, ...]:
    """Check an `out=` argument against `size=`, and return its shape."""
    check_output(out)
    shape: tuple[int, ...] = out.shape
    if size is not None and shape_of(size) != shape:
        raise ValueError(f"size is {shape_of(size)}, but out has shape {shape}")
    return shape


def generator(rng: Seed) -> np.random.Generator:
    """Return the generator that an `rng=` argument names."""
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError):
        raise ValueError(f"rng must be None, a non-negative int or a numpy Generator, not {rng!r}") from None


def independent_generator(rng: Seed) -> np.random.Generator:
    """Return a generator derived from `rng`, whose draws are independent of data simulated with the same seed."""
    return np.random.default_rng(random_key(rng))


def random_key(rng: Seed) -> np.uint64:
    """Draw the key of one Philox stream."""
    return np.uint64(generator(rng).integers(1 << 64, dtype=np.uint64))


def scalar_or_array(values: NDArray[Any]) -> Any:
    """Return a 0-d array as a NumPy scalar, and any other array unchanged."""
    return values[()]
