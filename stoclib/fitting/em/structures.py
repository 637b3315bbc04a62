"""The sets of Erlang orders that a search tries."""

from collections.abc import Iterator
from itertools import islice

from ... import _limits

_HOPELESS_TOTAL = 100  # it has far more sets than the limit, and listing those of a larger one would recurse too deep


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
