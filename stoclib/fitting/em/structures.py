"""The sets of Erlang orders that a search tries."""

from collections.abc import Iterator
from itertools import islice

from ... import _limits


def order_sets(total: int, name: str) -> list[tuple[int, ...]]:
    """Return every ascending tuple of Erlang orders that sums to `total`, or refuse if there are too many.

    The enumeration caps the total at 100, which is far past the limit already: a larger one would recurse too deep.
    """

    def parts(left: int, least: int) -> Iterator[tuple[int, ...]]:
        yield (left,)
        for first in range(least, left // 2 + 1):
            yield from ((first, *rest) for rest in parts(left - first, first))

    found = list(islice(parts(min(total, 100), 1), _limits.STRUCTURES + 1))
    if len(found) > _limits.STRUCTURES:
        raise ValueError(
            f"{name}={total} means more sets of orders than the limit of {_limits.STRUCTURES} for a search; "
            "ask for 32 or fewer, or give the orders"
        )
    return found
