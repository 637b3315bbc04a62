"""Draw the components' probabilities on the device: the host half of `cl/reliability/draws.cl`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._arrays import Floats, Ints
from ...runtime import Buffer, Field, Record, Target, plan
from .tracing import DrawTrace, RandomRow

INSTRUCTION = Record(
    "Instruction",
    Field("opcode", "int"),
    Field("a", "int"),
    Field("b", "int"),
    Field("c", "int"),
    Field("stream", "int", "of random numbers; or the row of `given`"),
)
CHANCES = Record("Chances", Field("working", "int", "an operand"), Field("failed", "int"))

_OPERANDS = 3
_NANOSECONDS_PER_INSTRUCTION = 5.0  # for one draw


class DrawnChances:
    """The instructions of a trace on a device, which give the probabilities at each level of a diagram.

    `chances` has a pair for each level: the probabilities of working and of being failed, as numbers or traced rows.
    `given` holds the rows of draws that the host has made, each of length `count`.
    """

    def __init__(
        self,
        target: Target,
        trace: DrawTrace,
        chances: Sequence[tuple[Any, Any]],
        given: Sequence[Floats],
        count: int,
        key: np.uint64,
    ) -> None:
        self._target = target
        self._given = given
        self._count = count
        self._key = key
        self._levels = len(chances)

        # Instructions of one depth do not depend on each other. They take consecutive rows, and share a launch.
        depths = np.array([instruction.depth for instruction in trace.instructions], int)
        order = np.argsort(depths, kind="stable")
        rows = np.argsort(order)
        self._stages = np.unique(depths[order], return_index=True, return_counts=True)[1:]
        self._rows = max(len(rows), 1)
        constants = [0.0]

        def operand(value: Any) -> int:
            if isinstance(value, RandomRow):
                return int(rows[value.number])
            constants.append(float(value))
            return ~(len(constants) - 1)

        instructions = []
        for number in order:
            opcode, operands, _, stream = trace.instructions[number]
            a, b, c = [*map(operand, operands), *[~0] * (_OPERANDS - len(operands))]
            instructions.append(INSTRUCTION.row(opcode=opcode, a=a, b=b, c=c, stream=stream))
        pairs = [CHANCES.row(working=operand(working), failed=operand(failed)) for working, failed in chances]
        self._instructions = target.upload(instructions or [0], np.int32, "instructions")
        self._operands = target.upload(pairs, np.int32, "operands")
        with np.errstate(over="ignore"):
            self._constants = target.upload(constants, name="constants")
        self._tallies = target.upload(np.zeros((self._levels, 2)), np.int32, "tallies")

    @property
    def cost(self) -> plan.Cost:
        """The time of one draw, and the reals that it takes in the largest buffer."""
        return plan.Cost((self._rows + self._levels) * _NANOSECONDS_PER_INSTRUCTION, max(self._rows, 2 * self._levels))

    def table(self, first_draw: int, columns: int) -> Buffer:
        """Return the probabilities of some consecutive draws, as (level, 2, draw). `columns` fills whole vectors."""
        device = self._target
        draws = np.arange(first_draw, first_draw + columns)
        given = device.upload([row.take(draws, mode="clip") for row in self._given]) if self._given else None
        table = device.empty(self._rows * columns)
        for first, count in zip(*self._stages, strict=True):
            device.kernel("reliability/draws", "execute").launch(
                plan.vectors(device, int(count), columns),
                first=first,
                count=count,
                columns=columns,
                first_draw=first_draw,
                key=self._key,
                instructions=self._instructions,
                constants=self._constants,
                given=given,
                table=table,
            )
        chances = device.empty(2 * self._levels * columns)
        device.kernel("reliability/draws", "collect").launch(
            plan.vectors(device, self._levels, columns),
            levels=self._levels,
            columns=columns,
            wanted=min(self._count - first_draw, columns),
            operands=self._operands,
            constants=self._constants,
            table=table,
            chances=chances,
            tallies=self._tallies,
        )
        return chances

    def tallies(self) -> Ints:
        """Return the draws so far whose probability lay outside [0, 1], and those where it was NaN, as (2, level)."""
        return self._target.download(self._tallies, (self._levels, 2), "tallies").T.astype(np.int64)
