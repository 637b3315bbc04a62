"""A binary decision diagram as arrays."""

import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

FALSE, TRUE = TERMINALS = range(2)


@dataclass(frozen=True, eq=False)
class Diagram:
    """Each node tests the variable of its level, and leads to its `high` child if that is true, else to its `low`.

    The terminals come first, and then the levels from the bottom up. So the terminals have level 0, and level k
    belongs to `variables[k - 1]`. The arrays have an entry for each node.
    """

    variables: list[int]
    levels: NDArray[np.int32]
    lows: NDArray[np.int32]
    highs: NDArray[np.int32]
    root: int

    @classmethod
    def of(cls, function: Any) -> "Diagram":
        """Convert an OxiDD function, through its text format: that is many times quicker than visiting each node."""
        if not function.satisfiable() or function.valid():
            nothing = np.zeros(len(TERMINALS), np.int32)
            return cls([], nothing, nothing, nothing, int(function.valid()))
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "diagram.dddmp")
            function.manager.export_dddmp(path, [function], ascii=True)
            with path.open(encoding="ascii") as file:
                header = {key: values for key, *values in map(str.split, iter(file.readline, ".nodes\n"))}
                terminals = [int(file.readline().split()[1] == "T") for _ in TERMINALS]
                rows = np.loadtxt(file, np.int32, comments=".", ndmin=2)  # number from 1, level from the top, high, low

        inner = np.arange(len(TERMINALS), len(TERMINALS) + len(rows))
        numbers = np.concatenate([[0], terminals, inner]).astype(np.int32)
        variables = [int(variable) for variable in reversed(header[".ids"])]
        columns = len(variables) - rows[:, 1], numbers[rows[:, 3]], numbers[rows[:, 2]]
        levels, lows, highs = (np.pad(column, (len(TERMINALS), 0)) for column in columns)
        return cls(variables, levels, lows, highs, int(numbers[int(header[".rootids"][0])]))

    @property
    def size(self) -> int:
        """The number of nodes, including the terminals."""
        return self.levels.size
