"""Checks of the arguments of `MultiState`. Each table may be a dict, or the list of rows that a saved file holds."""

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from numbers import Real
from typing import Any, cast

import numpy as np

from .. import _arrays as arrays

Link = tuple[Hashable, Hashable]


def state_name(value: Any) -> Hashable:
    """Return the name of a state as a plain Python value. A saved file holds a tuple as a list."""
    if isinstance(value, list | tuple):
        return tuple(map(state_name, value))
    name: Any = value.item() if isinstance(value, np.generic) else value
    if not isinstance(name, str | Real) or name != name:
        raise ValueError(f"a state must be named by a string, a number or a tuple of those, not {value!r}")
    return cast(Hashable, name)


def link_name(link: Link) -> str:
    """Return the name of a link, and of its rate if that is a parameter."""
    return f"{link[0]}->{link[1]}"


def listed(names: Iterable[Any]) -> str:
    """Return names for a message."""
    return ", ".join(map(repr, names))


def table(value: Any, name: str, form: str) -> dict[Any, Any]:
    """Return a dict, given one or its items. `form` shows the user what is expected."""
    if value is None:
        return {}
    items = list(value.items()) if hasattr(value, "items") else value
    if not (isinstance(items, list | tuple) and all(_is_pair(item) for item in items)):
        raise ValueError(f"{name} must be a dict of the form {form}, not {type(value).__name__}")
    return {state_name(key): entry for key, entry in items}


def table_of_pairs(value: Any, name: str, form: str) -> dict[Link, Any]:
    """Return a `table` whose keys are pairs."""
    result = table(value, name, form)
    for key in result:
        if not _is_pair(key):
            raise ValueError(f"{name} must be a dict of the form {form}, but has the key {key!r}")
    return result


def checked_rates(rates: Any) -> dict[Link, float | str]:
    """Check the argument `rates`, all but the grammar of its strings."""
    result = table_of_pairs(rates, "rates", "{(from, to): rate}")
    if not result:
        raise ValueError("rates is empty: give at least one link, as in {('well', 'ill'): 0.1}")
    for link, rate in result.items():
        if link[0] == link[1]:
            raise ValueError(f"rates has a link from {link[0]!r} to itself: leave the diagonal out")
        if not isinstance(rate, str):
            if arrays.is_number(rate) and rate == 0:
                raise ValueError(f"the rate of {link_name(link)} is 0: leave out a link that does not exist")
            result[link] = arrays.positive_number(rate, f"the rate of {link_name(link)}")
    if len({link_name(link) for link in result}) < len(result):
        raise ValueError("rates has two links that print alike: name each state in one way, as either 1 or '1'")
    return result


def checked_observed(observed: Any, states: Sequence[Hashable]) -> dict[Hashable, Hashable]:
    """Return the label of every state. A state that `observed` leaves out shows its own name."""
    given = table(observed, "observed", "{state: what is seen}")
    for state in given:
        if state not in states:
            raise ValueError(f"observed names {state!r}, which is not among the states {listed(states)}")
    return {state: state_name(given.get(state, state)) for state in states}


def checked_misread(misread: Any, observed: Mapping[Hashable, Hashable]) -> dict[Link, float]:
    """Check the keys of the argument `misread`."""
    result = table_of_pairs(misread, "misread", "{(true, seen): probability}")
    for state, label in result:
        if state not in observed:
            raise ValueError(f"misread names {state!r}, which is not among the states {listed(observed)}")
        if label not in observed.values():
            labels = listed(dict.fromkeys(observed.values()))
            raise ValueError(f"misread has {state!r} seen as {label!r}, but what can be seen is {labels}")
        if label == observed[state]:
            raise ValueError(f"misread has {state!r} seen as {label!r}, which is the correct reading: leave it out")
    return result


def checked_effects(effects: Any, links: Sequence[Link]) -> dict[Link, tuple[str, ...]]:
    """Return the covariates that act on each link, in the order of the links. A link without any is left out."""
    effects = [effects] if isinstance(effects, str) else () if effects is None else effects
    if not hasattr(effects, "items") and isinstance(effects, Iterable):
        effects = list(effects)
        if all(isinstance(name, str) for name in effects):
            effects = dict.fromkeys(links, effects)
    given = table_of_pairs(effects, "effects", "{(from, to): [names]}, or a list of names")
    for link in given:
        if link not in links:
            raise ValueError(f"effects names the link {link_name(link)}, which the model does not have")
    result = {link: names(given[link], f"effects[{link!r}]") for link in links if link in given}
    return {link: covariates for link, covariates in result.items() if covariates}


def checked_categories(categories: Any) -> dict[str, tuple[str, ...]]:
    """Check the argument `categories`."""
    given = table(categories, "categories", "{covariate: [texts]}")
    return {name: names(texts, f"categories[{name!r}]") for name, texts in given.items()}


def names(value: Any, name: str) -> tuple[str, ...]:
    """Return one name or several as a tuple, without repeats."""
    found = list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    if not all(isinstance(each, str) for each in found):
        raise ValueError(f"{name} must be a list of names, not {value!r}")
    return tuple(dict.fromkeys(map(str, found)))


def finite_number(value: Any, name: str) -> float:
    """Return `value` as one finite float."""
    number = float(arrays.floats(value, name, 0))
    if not math.isfinite(number):
        raise ValueError(f"{name} must be finite, not {number}")
    return number


def _is_pair(value: Any) -> bool:
    return isinstance(value, list | tuple) and len(value) == 2


def name_array(values: Sequence[Hashable]) -> Any:
    """Return names as an array: of numbers or of strings if all are of one kind, and otherwise of objects."""
    if len(set(map(type, values))) == 1 and not isinstance(values[0], tuple):
        return np.array(values)
    return np.fromiter(values, object, len(values))
