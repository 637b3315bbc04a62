"""The parser of rates such as "3 * k_on * conc". Nothing is evaluated by Python.

product = power { ("*" | "/") power }
power   = factor [ "**" exponent ]
factor  = number | name | "(" product ")"
exponent = [ "+" | "-" ] power, which may hold no name
"""

import math
import re
from typing import NamedTuple, NoReturn

_TOKEN = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|[^\W\d][\w.]*|\*\*|\S")
_MOST_TOKENS = 200  # bounds the depth of the recursion
_LARGEST_LOG = 700.0  # of a number that a float can hold


class Monomial(NamedTuple):
    """The product of e^`log_factor` and of each name raised to its entry of `powers`."""

    log_factor: float
    powers: dict[str, float]

    def times(self, other: "Monomial") -> "Monomial":
        """Return the product with another monomial."""
        powers = {name: self.powers.get(name, 0.0) + other.powers.get(name, 0.0) for name in self.powers | other.powers}
        return Monomial(self.log_factor + other.log_factor, powers)

    def raised(self, exponent: float) -> "Monomial":
        """Return a power of this monomial."""
        return Monomial(self.log_factor * exponent, {name: power * exponent for name, power in self.powers.items()})


def parse_rate(text: str, link: str) -> Monomial:
    """Return the monomial that `text` spells. `link` names the rate in an error."""
    parser = _RateParser(text, link)
    result = parser.product()
    if parser.tokens:
        parser.refuse(f"{parser.tokens[-1]!r} is out of place")
    if not all(abs(value) < _LARGEST_LOG for value in (result.log_factor, *result.powers.values())):
        parser.refuse("a number in it is too large or too small")
    return result


class _RateParser:
    """Recursive descent. `tokens` holds what is still to be read, last token first."""

    def __init__(self, text: str, link: str) -> None:
        self._text = text
        self._link = link
        self.tokens: list[str] = _TOKEN.findall(text)[::-1]
        if len(self.tokens) > _MOST_TOKENS:
            self.refuse(f"it has more than {_MOST_TOKENS} parts")

    def refuse(self, reason: str) -> NoReturn:
        raise ValueError(
            f"the rate of {self._link}, {self._text[:80]!r}, cannot be read: {reason}. A rate is a product of positive "
            "numbers, parameters and covariates, with *, /, ** and brackets"
        )

    def product(self) -> Monomial:
        result = self._power()
        while operator := self._take("*", "/"):
            result = result.times(self._power().raised(1.0 if operator == "*" else -1.0))
        return result

    def _power(self) -> Monomial:
        base = self._factor()
        return base.raised(self._exponent()) if self._take("**") else base

    def _exponent(self) -> float:
        if self.tokens[-2:] in (["-", "("], ["+", "("]):  # a sign may stand inside the brackets, as in k ** (-1)
            self.tokens[-2:] = self.tokens[-2:][::-1]
        sign = -1.0 if self._take("+", "-") == "-" else 1.0
        size = self._power()
        if size.powers:
            self.refuse("an exponent must be a number")
        return sign * float(f"{math.exp(min(size.log_factor, _LARGEST_LOG)):.14g}")  # so that 3 stays exactly 3

    def _factor(self) -> Monomial:
        if not self.tokens:
            self.refuse("it ends too soon")
        token = self.tokens.pop()
        if token == "(":
            inner = self.product()
            if not self._take(")"):
                self.refuse(f"{self.tokens[-1]!r} is out of place" if self.tokens else "a bracket is not closed")
            return inner
        if re.match(r"[^\W\d]", token):
            return Monomial(0.0, {token: 1.0})
        if not re.match(r"\.?[0-9]", token):
            self.refuse(f"{token!r} is out of place")
        if not 0 < float(token) < math.inf:
            self.refuse(f"{token} is not positive and finite")
        return Monomial(math.log(float(token)), {})

    def _take(self, *wanted: str) -> str:
        """Read the next token if it is one of `wanted`. Return it, or else an empty string."""
        return self.tokens.pop() if self.tokens and self.tokens[-1] in wanted else ""
