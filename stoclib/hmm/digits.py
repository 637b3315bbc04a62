"""Choose the digits in which a number of time steps is written.

Each digit position (a place) costs one matrix product per event, and each value of a digit costs one table entry.
"""

from functools import lru_cache
from typing import NamedTuple

from .dwell_family import MOST_PLACES

_MAX_BITS = 12  # per digit
_SMALL_BITS = 4  # per digit, when small tables are asked for


class Digits(NamedTuple):
    """A low digit of `low_bits` bits, and `places` high ones of `high_bits` each."""

    low_bits: int
    high_bits: int
    places: int

    @property
    def bits(self) -> int:
        """The total number of bits in all digits."""
        return self.low_bits + self.places * self.high_bits

    @property
    def spans(self) -> list[range]:
        """The bit positions of each digit, from the low digit up."""
        firsts = [self.low_bits + place * self.high_bits for place in range(self.places)]
        return [range(self.low_bits), *(range(first, first + self.high_bits) for first in firsts)]

    def entries(self, states: int, kinds: int) -> int:
        """Return the number of matrices in the tables. The low digit has one table for each kind of jump."""
        return (kinds << self.low_bits) + (self.places * states << self.high_bits)


@lru_cache(maxsize=1024)
def choose(bits: int, states: int, kinds: int, budget: float | None) -> Digits:
    """Return the cheapest digits that hold `bits` bits, given the numbers of observable states and of jump kinds.

    `budget` is the number of table entries that cost as much as one more place. None asks for small tables.
    """
    if budget is None:
        low_bits = max(_SMALL_BITS - (kinds // (1 << _SMALL_BITS)).bit_length(), 0)
        high_bits = max(_SMALL_BITS, -(-(bits - low_bits) // MOST_PLACES))
        return Digits(low_bits, high_bits, max(-(-(bits - low_bits) // high_bits), 0))

    def cost(digits: Digits) -> tuple[float, Digits]:
        return digits.places * budget + digits.entries(states, kinds), digits

    choices = [Digits(bits, 0, 0)] if bits <= _MAX_BITS else []
    for places in range(1, MOST_PLACES + 1):
        if choices and places * budget > min(map(cost, choices))[0]:
            break
        for low_bits in range(min(bits, _MAX_BITS) + 1):
            high_bits = -(-(bits - low_bits) // places)
            if high_bits <= _MAX_BITS:
                choices.append(Digits(low_bits, high_bits, places))
    return min(choices, key=cost)
