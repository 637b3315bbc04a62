"""Double-double arithmetic: a number is the unevaluated sum of two floats, which doubles its digits.

`numpy.longdouble` will not do: on Windows and on Apple silicon it is float64. The functions take floats or arrays
(Dekker, "A Floating-Point Technique for Extending the Available Precision").
"""

from typing import Any, TypeAlias

Pair: TypeAlias = tuple[Any, Any]  # the rounded value, and the rest

_SPLITTER = 2.0**27 + 1  # cuts a float into halves whose products are exact


def product(a: Pair, b: Pair) -> Pair:
    """Return a * b."""
    high = a[0] * b[0]
    a_top, a_bottom = _halves(a[0])
    b_top, b_bottom = _halves(b[0])
    rounding = ((a_top * b_top - high) + a_top * b_bottom + a_bottom * b_top) + a_bottom * b_bottom
    return _normalised(high, rounding + (a[0] * b[1] + a[1] * b[0]))


def difference(a: Pair, b: Pair) -> Pair:
    """Return a - b."""
    high = a[0] - b[0]
    moved = high - a[0]
    rounding = (a[0] - (high - moved)) - (b[0] + moved)
    return _normalised(high, rounding + (a[1] - b[1]))


def quotient(a: Pair, b: Pair) -> Pair:
    """Return a / b."""
    high = a[0] / b[0]
    left_over, _ = difference(a, product((high, 0.0), b))
    return _normalised(high, left_over / b[0])


def _halves(value: Any) -> Pair:
    scaled = _SPLITTER * value
    top = scaled - (scaled - value)
    return top, value - top


def _normalised(high: Any, low: Any) -> Pair:
    total = high + low
    return total, low - (total - high)
