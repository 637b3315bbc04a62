"""Panels that compare a stable law with a sample."""

from typing import Any

from ..fitting import sample_figures
from ..fitting.figures import Panel
from ..fitting.rounding.grid import Grid


def panels(models: list[Any], x: Any, grid: Grid | None) -> list[Panel]:
    """Return the density, both tails and the Q-Q plot. Without a `grid`, one is detected."""
    return sample_figures.panels(models, x, are_times=False, grid=grid)
