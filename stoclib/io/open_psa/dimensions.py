"""Follow units through an expression, to find those that do not fit, and those that the model converts by hand.

Some tools ignore units, so their models divide a yearly rate by 8760. The reader would then convert it a second time.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

from ...reliability.trees.operations import BUILT_INS, operation
from ..xml_elements import Element
from .syntax import assume
from .time_units import FIT, POWERS, YEAR

_SUSPECT_FACTORS = {YEAR: 365.0, FIT: 1e6}  # for each conversion, the least factor that may be a part of it
_SAME = 0.01  # a year may have 8766 or 8784 hours, and 1 / 8760 may be rounded
_COMPARISONS = ("eq", "df", "lt", "gt", "leq", "geq")
_SUMS = ("add", "sub", "min", "max", "mean", "mod", "neg", "abs", "ceil", "floor", "uniform-deviate", "normal-deviate")
_CHOICES = ("ite", "switch", "histogram", "lognormal-deviate", "gamma-deviate")
_NOT_VALUES = ("condition", "weight", "error factor", "confidence level", "shape")


class Dimension(NamedTuple):
    """What is known of a value's unit. The default is that of a plain number, which may have any unit."""

    power: int = 0  # of time, from the stated units and the mission time
    is_exact: bool = False  # no plain number is a factor, so `power` is the whole truth
    conversions: frozenset[float] = frozenset()  # the factors that the reader has applied
    growth: float = 1.0  # the product of the model's own factors above 1
    shrinkage: float = 1.0  # the product of the reciprocals of those below 1

    @classmethod
    def of_number(cls, value: float) -> "Dimension":
        """Return the dimension of a plain number."""
        size = abs(value) or 1.0
        return cls(growth=max(size, 1.0), shrinkage=max(1 / size, 1.0))

    def converted(self, power: int, factor: float) -> "Dimension":
        """Return the dimension once a unit of this `power` is stated, and is converted by a `factor`."""
        if factor != 1:
            return Dimension(power, True, frozenset({factor}))
        if power == 1:  # "8760 hours" may be meant as a conversion too
            return Dimension(power, True, growth=self.growth)
        return Dimension(power, True)

    def inverse(self) -> "Dimension":
        """Return the dimension of the reciprocal."""
        conversions = frozenset(1 / factor for factor in self.conversions)
        return Dimension(-self.power, self.is_exact, conversions, self.shrinkage, self.growth)


def require_power(element: Element, dimension: Dimension, power: int, what: str) -> None:
    """Refuse a value whose units are all stated, and do not give this `power` of time."""
    if dimension.is_exact and dimension.power != power:
        element.refuse(
            f"needs {_in_words(power)} for {what}, but the units give {_in_words(dimension.power)}: correct the units, "
            "and remove any factor that converts them"
        )


class DimensionChecker:
    """Finds the dimension of each operator's result. It warns once of each element.

    If the model `is_in_years`, the reader converts nothing, and `conversions` are those that would lead to hours.
    """

    def __init__(self, is_in_years: bool) -> None:
        self._is_in_years = is_in_years
        self._suspects: set[Element] = set()

    def result(self, element: Element, operands: Sequence[Dimension]) -> Dimension:
        """Return the dimension of an operator's result, from those of its operands."""
        names = operation(element.tag, len(operands)).arguments
        if element.tag == "mul":
            return self._product(element, operands)
        if element.tag == "div":
            return self._product(element, [operands[0], *(each.inverse() for each in operands[1:])])
        if element.tag in BUILT_INS:
            timed = [(name, each) for name, each in zip(names, operands, strict=True) if name in POWERS]
            for name, each in timed:
                require_power(element, each, POWERS[name], f"its argument {name!r}")
            self._compare(element, [each if POWERS[name] == 1 else each.inverse() for name, each in timed])
            return Dimension(is_exact=True)
        if element.tag in _COMPARISONS:
            self._compare(element, operands)
            return Dimension()
        if element.tag in _SUMS + _CHOICES:
            values = [each for name, each in zip(names, operands, strict=True) if name not in _NOT_VALUES]
            self._compare(element, values)
            dimension = max(values, key=lambda each: (bool(each.conversions), each.is_exact, abs(each.power)))
            return dimension if dimension.power or dimension.conversions else Dimension()
        if element.tag in ("sqrt", "pow"):
            return Dimension(conversions=operands[0].conversions)
        return Dimension()

    def _compare(self, element: Element, values: Sequence[Dimension]) -> None:
        """Check values that must have the same unit, through their ratios."""
        exact = [each for each in values if each.is_exact]
        if element.tag not in BUILT_INS:
            for each in exact[1:]:
                require_power(element, each, exact[0].power, "each value")
        for converted, other in itertools.product({each for each in values if each.conversions}, set(values)):
            if other != converted:
                self._product(element, [converted, other.inverse()._replace(conversions=frozenset())])

    def _product(self, element: Element, factors: Sequence[Dimension]) -> Dimension:
        product = Dimension(
            power=sum(each.power for each in factors),
            is_exact=all(each.is_exact for each in factors),
            conversions=frozenset().union(*(each.conversions for each in factors)),
            growth=math.prod(each.growth for each in factors),
            shrinkage=math.prod(each.shrinkage for each in factors),
        )
        if product.is_exact:
            return product
        for conversion in product.conversions:
            by_hand = product.growth if conversion > 1 else product.shrinkage
            size = max(conversion, 1 / conversion)
            is_same = math.isclose(by_hand, size, rel_tol=_SAME)
            if not is_same and (self._is_in_years or by_hand < _SUSPECT_FACTORS[FIT if size > 2 * YEAR else YEAR]):
                continue
            seen = f"scales a value by a factor of {by_hand:.6g}, but the reader converts that value's unit itself"
            if self._is_in_years:
                advice = "seems to convert years to hours, so it needs a time in hours, unlike the rest of a model in "
                self._warn(element, advice + "years: remove the factor")
            elif is_same:
                element.refuse(f"{seen}: remove the factor")
            else:
                self._warn(element, f"{seen}: remove the factor if it is meant as a conversion")
            return product._replace(conversions=frozenset())
        return product

    def _warn(self, element: Element, text: str) -> None:
        if element not in self._suspects:
            self._suspects.add(element)
            assume(element, text)


def _in_words(power: int) -> str:
    return {-1: "a rate", 0: "a pure number", 1: "a time"}.get(power, f"a time to the power {power}")
