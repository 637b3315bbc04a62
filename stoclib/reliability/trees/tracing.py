"""Record NumPy arithmetic on random draws as a list of instructions, which `cl/reliability/draws.cl` then executes.

    trace = DrawTrace()
    rate = np.exp(2 * trace.normal())       # three instructions: NORMAL, MULTIPLY, EXP

Arithmetic on plain numbers is done at once, by NumPy, and leaves no instruction.
"""

from dataclasses import dataclass
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

# The NumPy functions that the kernel has, and their OpenCL C in terms of the operands a, b and c.
FUNCTIONS = {
    "add": "a + b",
    "subtract": "a - b",
    "multiply": "a * b",
    "divide": "a / b",
    "negative": "-a",
    "absolute": "fabs(a)",
    "minimum": "smaller(a, b)",
    "maximum": "larger(a, b)",
    "equal": "truth(a == b)",
    "not_equal": "truth(a != b)",
    "less": "truth(a < b)",
    "less_equal": "truth(a <= b)",
    "greater": "truth(a > b)",
    "greater_equal": "truth(a >= b)",
    "where": "a != 0.0 ? b : c",
    "power": "pow(a, b)",
    "fmod": "fmod(a, b)",
    **{f"arc{name}": f"a{name}(a)" for name in ("cos", "sin", "tan")},
    **{name: f"{name}(a)" for name in ("cos", "sin", "tan", "cosh", "sinh", "tanh")},
    **{name: f"{name}(a)" for name in ("exp", "expm1", "log", "log10", "sqrt", "ceil", "floor")},
}
_SOURCES = ("draw_given", "draw_uniform", "draw_normal", "draw_log_gamma")
Opcode = IntEnum("Opcode", [f"OP_{name.upper()}" for name in (*_SOURCES, *FUNCTIONS)])  # type: ignore[misc]


class Instruction(NamedTuple):
    """One operation. Its `depth` exceeds that of its operands, and `stream` numbers its source of draws, if any."""

    opcode: int
    operands: tuple[Any, ...]
    depth: int
    stream: int


@dataclass(eq=False)
class RandomRow(NDArrayOperatorsMixin):
    """The draws that instruction `number` of a trace will compute."""

    trace: "DrawTrace"
    number: int

    def __array_ufunc__(self, function: np.ufunc, method: str, *operands: Any) -> Any:
        return self.trace.record(function.__name__, *operands)

    def __array_function__(self, function: Any, types: Any, operands: tuple[Any, ...], keywords: Any) -> Any:
        return self.trace.record(function.__name__, *operands)


class DrawTrace:
    """A list of instructions. The k-th random variable that is asked for has the k-th stream of random numbers."""

    def __init__(self) -> None:
        self.instructions: list[Instruction] = []
        self._streams = 0

    def uniform(self) -> RandomRow:
        """Return a new random variable, uniform between 0 and 1."""
        return self._draw("draw_uniform")

    def normal(self) -> RandomRow:
        """Return a new standard normal random variable."""
        return self._draw("draw_normal")

    def log_gamma(self, shape: Any) -> RandomRow:
        """Return the logarithm of a new gamma random variable of scale 1. The variable itself could underflow."""
        return self._draw("draw_log_gamma", shape)

    def given(self, row: int) -> RandomRow:
        """Return a row of the table of draws that the host has made."""
        return self._append("draw_given", (), row)

    def record(self, function: str, *operands: Any) -> Any:
        """Return the result of one of `FUNCTIONS`. No instruction is added if the result is known without it."""
        if function == "where" and not isinstance(operands[0], RandomRow):
            return operands[1] if operands[0] else operands[2]
        if function in ("add", "multiply"):
            for known, other in (operands, operands[::-1]):
                if not isinstance(known, RandomRow) and known == (0 if function == "add" else 1):
                    return other
        return self._append(function, operands, 0)

    def _draw(self, source: str, *operands: Any) -> RandomRow:
        self._streams += 1
        return self._append(source, operands, self._streams)

    def _append(self, name: str, operands: tuple[Any, ...], stream: int) -> RandomRow:
        depths = [self.instructions[operand.number].depth for operand in operands if isinstance(operand, RandomRow)]
        self.instructions.append(
            Instruction(Opcode[f"OP_{name.upper()}"], operands, 1 + max(depths, default=0), stream)
        )
        return RandomRow(self, len(self.instructions) - 1)
