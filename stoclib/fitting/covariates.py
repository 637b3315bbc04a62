"""Covariates: from the user's columns to a design matrix.

A numeric column is one *term*. A text column holds categories: the first is the reference, and each other one gets a
term named "column=category", which is 1 in its rows and 0 elsewhere.
"""

from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .. import _arrays as arrays
from .. import _limits
from .._arrays import Floats, Ints

_COLLINEAR = 1e-10  # the share of a term's variance that the terms before it must leave unexplained
_CONSTANT = 1e-13  # a spread below this share of the mean is rounding error


class Categorical(NamedTuple):
    """A column of text: the index into `categories` of each row."""

    codes: Ints
    categories: tuple[str, ...]


Columns: TypeAlias = dict[str, Floats | Categorical]
Categories: TypeAlias = Mapping[str, Sequence[str]]  # of each text column, with the reference first


def columns_of(covariates: Any, size: int) -> Columns:
    """Check a DataFrame or a dict of columns, each of which has `size` rows."""
    if covariates is None:
        return {}
    if hasattr(covariates, "columns"):
        names = list(covariates.columns)
    elif isinstance(covariates, Mapping):
        names = list(covariates)
    elif getattr(getattr(covariates, "dtype", None), "names", None):
        names = list(covariates.dtype.names)
    else:
        raise ValueError(
            f"covariates must be a DataFrame or a dict of columns by name, not {type(covariates).__name__}"
        )
    labels = [str(name) for name in names]
    if repeated := [label for label in labels if labels.count(label) > 1]:
        raise ValueError(f"covariates has two columns named {repeated[0]!r}")
    return {str(name): _column(covariates[name], str(name), size) for name in names}


def rows_of(columns: Columns, rows: Any) -> Columns:
    """Return the columns with only these rows."""
    return {
        name: Categorical(column.codes[rows], column.categories) if isinstance(column, Categorical) else column[rows]
        for name, column in columns.items()
    }


def categories_of(columns: Columns) -> dict[str, list[str]]:
    """Return the categories of each text column."""
    return {name: list(column.categories) for name, column in columns.items() if isinstance(column, Categorical)}


def term_names(names: Iterable[str], categories: Categories) -> list[str]:
    """Return the terms of these columns, in order."""
    terms = []
    for name in names:
        if name in categories and len(categories[name]) < 2:
            raise ValueError(f"covariate {name!r} is {categories[name][0]!r} in every row, so it has no effect to fit")
        terms += [f"{name}={category}" for category in categories[name][1:]] if name in categories else [name]
    if repeated := [term for term in terms if terms.count(term) > 1]:
        raise ValueError(f"two covariates would both be named {repeated[0]!r}: rename one")
    return terms


def design(columns: Columns, terms: Sequence[str], categories: Categories, size: int) -> Floats:
    """Return the value of each term in each row, as (term, row). `terms` and `categories` are those of a model."""
    matrix = np.empty((len(terms), size))
    indicators = {f"{name}={each}": (name, each) for name, known in categories.items() for each in known[1:]}
    for row, term in zip(matrix, terms, strict=True):
        name, category = indicators.get(term, (term, None))
        if name not in columns:
            raise ValueError(f"the model needs the covariate {name!r}, but was given {list(columns) or 'none'}")
        column = columns[name]
        if category is None and not isinstance(column, Categorical):
            row[:] = column
        elif category is None or not isinstance(column, Categorical):
            wanted = "numbers" if category is None else f"one of {list(categories[name])}"
            raise ValueError(f"covariate {name!r} must be {wanted}, as in the model")
        elif unknown := [each for each in column.categories if each not in categories[name]]:
            raise ValueError(f"covariate {name!r} must be one of {list(categories[name])}, not {unknown[0]!r}")
        else:
            row[:] = np.array([each == category for each in column.categories])[column.codes]
    return matrix


def one_row(covariates: Any, terms: Sequence[str], categories: Categories) -> Floats:
    """Return the value of each term, (term,), for a dict or a Series with one value for each covariate."""
    if covariates is None:
        covariates = {}
    if not (hasattr(covariates, "items") or hasattr(covariates, "columns")):
        raise ValueError(f"covariates must be a dict with a value for each, not {type(covariates).__name__}")
    needed = {*terms, *categories}
    names = covariates.columns if hasattr(covariates, "columns") else covariates.keys()
    columns = {}
    for name in (name for name in names if str(name) in needed):
        values = np.asarray(covariates[name], object).ravel()
        if values.size != 1:
            raise ValueError(f"covariate {str(name)!r} must be a single value here, but it has {values.size}")
        if _is_missing(values[0]):
            raise ValueError(f"covariate {str(name)!r} must have a value, not {values[0]!r}")
        is_text = str(name) in categories
        columns[str(name)] = _column([str(values[0])] if is_text else values, str(name), 1)
    return design(columns, terms, categories, 1)[:, 0]


class Whitening(NamedTuple):
    """The map from terms x to z = matrix @ (x - means), which have mean 0, variance 1 and no correlation.

    A search in the effects c of z does not depend on the units or the origins of x. Those of x are `matrix.T @ c`.
    """

    means: Floats
    matrix: Floats

    @classmethod
    def of(cls, values: Floats, terms: Sequence[str], weights: Floats | None = None) -> "Whitening":
        """Return the map for a design, (term, row). Refuse a term that is constant, or follows from the others."""
        shares = np.full(values.shape[1], 1 / values.shape[1]) if weights is None else weights / weights.sum()
        means = values @ shares
        centred = values - means[:, None]
        sizes = np.maximum(centred.max(axis=1, initial=0.0), -centred.min(axis=1, initial=0.0))
        centred /= np.where(sizes > 0, sizes, 1.0)[:, None]  # so that no square overflows
        centred *= np.sqrt(shares)
        products = centred @ centred.T
        spreads = np.sqrt(products.diagonal())
        for term, mean, deviation in zip(terms, means, spreads * sizes, strict=True):
            if not deviation > _CONSTANT * abs(mean):
                raise ValueError(f"covariate {term!r} is {mean:.6g} in every row, so it has no effect to fit")
        factor = _cholesky(products / spreads / spreads[:, None], terms)
        return cls(means, np.linalg.inv(factor) / (spreads * sizes))

    def apply(self, values: Floats) -> Floats:
        """Return z, (term, row)."""
        return np.asarray(self.matrix @ (values - self.means[:, None]))


def _cholesky(correlations: Floats, terms: Sequence[str]) -> Floats:
    """Return the lower triangular factor, and name the first term that depends on those before it."""
    factor = np.zeros(correlations.shape)
    for k, term in enumerate(terms):
        remaining = correlations[k:, k] - factor[k:, :k] @ factor[k, :k]
        if not remaining[0] > _COLLINEAR:
            slopes = np.abs(np.linalg.solve(factor[:k, :k].T, factor[k, :k]))
            others = ", ".join(repr(terms[j]) for j in np.flatnonzero(slopes > 1e-3 * slopes.max()).tolist())
            raise ValueError(
                f"covariate {term!r} is collinear with {others}, so their effects cannot be told apart: leave one out"
            )
        factor[k:, k] = remaining / np.sqrt(remaining[0])
    return factor


def _column(values: Any, name: str, size: int) -> Floats | Categorical:
    """Return one column as numbers or as categories."""
    if isinstance(values, Categorical):
        return values
    array = arrays.one_column(np.ma.filled(values.astype(float), np.nan) if np.ma.is_masked(values) else _array(values))
    if array.shape != (size,):
        raise ValueError(f"covariate {name!r} must have one value for each of the {size} rows, not shape {array.shape}")
    if array.dtype.kind == "M":
        raise ValueError(f"covariate {name!r} holds dates: pass a number, such as the years since some date")
    order = getattr(getattr(values, "dtype", None), "categories", None)  # of a pandas column
    if array.dtype.kind in "OUS" or order is not None:
        entries = array.tolist()
        distinct = set(entries)
        _refuse_missing(entries, {each for each in distinct if _is_missing(each)}, name)
        if order is not None or not all(isinstance(each, Real | np.bool_) for each in distinct):
            return _categorical(entries, distinct, order, name)
    numbers = np.array(arrays.numbers(array, f"covariate {name!r}"), float)  # a copy, as the user may change theirs
    if not np.isfinite(numbers).all():
        rows = np.flatnonzero(~np.isfinite(numbers))
        raise ValueError(_missing(name, "missing (NaN) or infinite", rows))
    return numbers


def _array(values: Any) -> NDArray[Any]:
    """Return an array without letting NumPy turn the numbers in a list, such as NaN, into text."""
    array = np.asarray(values)
    return np.asarray(values, object) if array.dtype.kind in "US" and isinstance(values, list | tuple) else array


def _is_missing(entry: Any) -> bool:
    if isinstance(entry, str):
        return not entry.strip()
    return entry is None or type(entry).__name__ in ("NAType", "NaTType") or entry != entry


def _refuse_missing(entries: list[Any], missing: set[Any], name: str) -> None:
    if missing:
        raise ValueError(_missing(name, "missing", np.flatnonzero([_is_missing(entry) for entry in entries])))


def _missing(name: str, fault: str, rows: Ints) -> str:
    return (
        f"covariate {name!r} is {fault} in {rows.size} {'row' if rows.size == 1 else 'rows'}, first at index "
        f"{rows[0]}: leave out those rows, or fill them in"
    )


def _categorical(entries: list[Any], distinct: set[Any], order: Any, name: str) -> Categorical:
    """Number the categories in the given order, or else alphabetically."""
    if order is None and any(isinstance(each, Real) for each in distinct):
        text = next(each for each in distinct if not isinstance(each, Real))
        raise ValueError(f"covariate {name!r} mixes numbers with text, such as {text!r}: make it all one or the other")
    if len(distinct) > _limits.CATEGORIES:
        raise ValueError(
            f"covariate {name!r} is text with {len(distinct)} categories, above the limit of {_limits.CATEGORIES}: "
            "leave it out if it is an identifier, or convert it if it holds numbers"
        )
    ordered = (
        sorted(distinct, key=lambda each: (str(each).casefold(), str(each)))
        if order is None
        else [each for each in order if each in distinct]
    )
    code_of = {each: code for code, each in enumerate(ordered)}
    codes = np.fromiter(map(code_of.__getitem__, entries), np.int64, len(entries))
    return Categorical(codes, tuple(each.decode() if isinstance(each, bytes) else str(each) for each in ordered))
