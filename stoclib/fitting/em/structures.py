"""Searches over structures: listing them, and sharing them among devices or workers."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import TypeVar

from ... import _limits
from ...runtime import distribute, targets
from ..options import Options
from ..result import Fit

Structure = TypeVar("Structure")

_HOPELESS_TOTAL = 100  # it has far more sets than the limit, and listing those of a larger one would recurse too deep
_GROUPS = 8  # enough to keep a few workers busy, and few enough that many structures still share each launch


def order_sets(total: int, name: str) -> list[tuple[int, ...]]:
    """Return every ascending tuple of Erlang orders that sums to `total`."""

    def parts(left: int, least: int) -> Iterator[tuple[int, ...]]:
        yield (left,)
        for first in range(least, left // 2 + 1):
            yield from ((first, *rest) for rest in parts(left - first, first))

    found = list(islice(parts(min(total, _HOPELESS_TOTAL), 1), _limits.STRUCTURES + 1))
    if len(found) > _limits.STRUCTURES:
        raise ValueError(
            f"{name}={total} means more sets of orders than the limit of {_limits.STRUCTURES} for a search; "
            "ask for 32 or fewer, or give the orders"
        )
    return found


def search(
    fit: Callable[[Options, Sequence[Structure]], list[Fit]], structures: Sequence[Structure], options: Options
) -> list[Fit]:
    """Return `fit` of all the structures: at once, or in groups where there are several places to work."""
    if len(structures) == 1 or (options.executor is None and (len(targets()) == 1 or options.callback)):
        return fit(options, structures)
    if options.callback:
        raise ValueError("callback cannot follow a search that runs through an executor")
    groups = [structures[first::_GROUPS] for first in range(min(_GROUPS, len(structures)))]
    quiet = replace(options, executor=None, progress=False)
    return [found for fits in distribute(partial(fit, quiet), groups, options.executor) for found in fits]
