"""A parallel scan, which carries vectors through long sequences of maps: the host half of `cl/common/scan.cl`."""

from typing import Any, NamedTuple

from . import plan
from .execution import Target
from .memory import Buffer


class Operator(NamedTuple):
    """The template that defines a map, and the shape of a map: `rows` vectors of `length` numbers."""

    template: str
    rows: int
    length: int
    directions: int = 1  # 2 to go backward as well
    dtype: Any = None  # reals by default


class Place(NamedTuple):
    """A position in the scan one level up: map `index` of the `count` maps in each of its sequences.

    `buffer` holds that scan's maps, or its vectors.
    """

    buffer: Buffer | None
    index: int = 0  # type: ignore[assignment]
    count: int = 1  # type: ignore[assignment]


class Scan:
    """`sequences` sequences of `count` maps. The caller gives or fills `maps`, as (sequence, map, row, length)."""

    def __init__(
        self, target: Target, operator: Operator, sequences: int, count: int, maps: Buffer | None = None
    ) -> None:
        self._target = target
        self._operator = operator
        self._sequences = sequences
        self.count = count
        self.maps = self._allocate(count * operator.rows) if maps is None else maps
        self._levels = [(self.maps, count)]  # each level holds the products of the runs of maps in the level before

    def product(self, into: Place) -> None:
        """Queue the product of each whole sequence, to be written at `into`."""
        self._fold_up()
        maps, count = self._levels[-1]
        self._fold(maps, count, count, into)

    def vectors(self, ends: Place) -> Buffer:
        """Queue and return the vectors at every boundary, as (sequence, direction, count + 1, length).

        `ends` holds the vectors that enter each sequence, in the same layout. If it has no buffer, they are all zeros.
        """
        self._fold_up()
        upper = ends
        run = self._levels[-1][1]  # the top level is a single run
        for maps, count in reversed(self._levels):
            vectors = self._unfold(maps, count, run, upper)
            upper = Place(vectors, 0, count)
            run = plan.SCAN_RUN
        return vectors

    def _fold_up(self) -> None:
        """Add levels until the last is short enough for one work-item."""
        maps, count = self._levels[-1]
        while count > plan.longest_serial_scan(self._target):
            runs = -(-count // plan.SCAN_RUN)
            products = self._allocate(runs * self._operator.rows)
            self._fold(maps, count, plan.SCAN_RUN, Place(products, 0, runs))
            maps = products
            count = runs
            self._levels.append((maps, count))

    def _fold(self, maps: Buffer, count: int, run: int, into: Place) -> None:
        rows = -(-count // run) * self._operator.rows
        self._launch(
            "fold",
            rows,
            count=count,
            run=run,
            maps=maps,
            first_upper=into.index,
            upper_count=into.count,
            products=into.buffer,
            spare=self._allocate(rows),
        )

    def _unfold(self, maps: Buffer, count: int, run: int, upper: Place) -> Buffer:
        directions = self._operator.directions
        vectors = self._allocate(directions * (count + 1))
        self._launch(
            "unfold",
            directions * -(-count // run),
            count=count,
            run=run,
            directions=directions,
            maps=maps,
            first_upper=upper.index,
            upper_count=upper.count,
            upper=upper.buffer,
            vectors=vectors,
        )
        return vectors

    def _launch(self, name: str, tasks_each: int, **arguments: Any) -> None:
        operator = self._operator
        grid = plan.tasks(self._target, self._sequences * tasks_each)
        kernel = self._target.kernel(operator.template, name, width=1)
        kernel.launch(grid, sequences=self._sequences, rows=operator.rows, length=operator.length, **arguments)

    def _allocate(self, vectors_each: int) -> Buffer:
        return self._target.empty(self._sequences * vectors_each * self._operator.length, self._operator.dtype)
