r"""The interval of true values that a rounded value stands for.

A value x stands for a cell, which begins `below` under it. With the step h, the probability of being recorded as x is

    nearest   ___|‾‾‾‾‾|___       from x - h/2 to x + h/2
    down      ______|‾‾‾‾‾|       from x to x + h
    up        |‾‾‾‾‾|______       from x - h to x
    clock     ___/\___            from x - h to x + h: the difference of two stamps, each rounded down

Times are not negative, so under "nearest" and "clock" the cell of zero is only the upper half.
"""

from typing import Any, NamedTuple

import numpy as np

from ..._arrays import Floats

ROUNDINGS = ("nearest", "down", "up", "clock")
ZERO_BELOW = 0.45  # steps: a time under this is in the cell of zero. Half a step is the middle of a whole cell.

_BELOW = {"nearest": 0.5, "down": 0.0, "up": 1.0, "clock": 1.0}
_ABOVE = {"nearest": 0.5, "down": 1.0, "up": 0.0, "clock": 1.0}
_DESCRIPTIONS = {
    "nearest": "rounded to the nearest",
    "down": "rounded down",
    "up": "rounded up",
    "clock": "differences of rounded time stamps",
}
_FASTEST_RATE = 1000.0  # per step, or per mean if that is shorter; rounded data cannot resolve faster rates


class Grid(NamedTuple):
    """The `step` between possible values, and their `rounding`. `was_found` says that the step was detected."""

    step: float
    rounding: str
    was_found: bool = False

    @property
    def below(self) -> float:
        """The distance from the start of a cell to its value."""
        return _BELOW[self.rounding] * self.step

    @property
    def above(self) -> float:
        """The distance from a cell's value to its end."""
        return _ABOVE[self.rounding] * self.step

    @property
    def zero_below(self) -> float:
        """The bound below which a time is in the half cell of zero; 0 if zero has a whole cell or none."""
        return ZERO_BELOW * self.step if self.rounding in ("nearest", "clock") else 0.0

    def in_unit(self, unit: float) -> "Grid":
        """Return the grid of the values divided by `unit`."""
        return self._replace(step=self.step / unit)

    def starts(self, times: Any) -> Floats:
        """Return where the cell of each time begins."""
        return np.asarray(np.maximum(np.subtract(times, self.below, dtype=float), 0.0))

    def ends(self, times: Floats) -> Floats:
        """Return where the cell of each time ends."""
        starts = self.starts(times)
        ends = np.maximum(starts + (self.below + self.above), np.nextafter(starts, np.inf))
        return np.asarray(np.where(times < self.zero_below, self.above, ends))

    def log_steps(self, times: Floats) -> Floats:
        """Return the log width of each cell as floating point represents it; the log of the step for the half cell."""
        return np.asarray(np.log(np.where(times < self.zero_below, self.step, self.ends(times) - self.starts(times))))

    def true_mean(self, mean: float) -> tuple[float, float]:
        """Return the lower and upper bounds on the true mean of times, given the mean of the rounded times."""
        if self.rounding == "clock":
            return mean, mean
        return max(mean - self.below, 0.0), mean + self.above

    def fastest_rate(self, mean: float) -> float:
        """Return the upper bound on the rates of a model fitted to times with this mean."""
        return _FASTEST_RATE / min(self.step, mean)

    def spread(self, times: Floats, rng: np.random.Generator) -> Floats:
        """Return random true values within the cells of `times`, from which to build starting models."""
        starts = self.starts(times)
        spread: Floats = starts + (self.ends(times) - starts) * (1 - rng.random(times.shape))
        if self.rounding == "clock" and times.any():  # if most are zero, the true times are far shorter than a step
            spread *= times.mean() / spread.mean()
        return spread

    def notice(self, name: str) -> str:
        """Return the warning of a fit that detected this grid in the argument `name`."""
        caution = "; a zero is a gap within a tick, of unknown length" if self.rounding == "clock" else ""
        return (
            f"the values of {name} lie on a grid, and were taken as {_DESCRIPTIONS[self.rounding]} "
            f"(resolution={self.step:.10g}, rounding={self.rounding!r}){caution}; give `resolution` and `rounding` to "
            "confirm or correct that, also in model.loglik, or resolution=0 to take them as exact"
        )
