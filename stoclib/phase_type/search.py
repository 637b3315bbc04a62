"""The starts and the variations of a phase-type fit."""

from collections.abc import Sequence

import numpy as np

from .._arrays import Floats
from ..fitting.em.mixtures import Histogram
from ..fitting.options import Options
from ..fitting.race import Variation
from . import effort, perturbations, starts
from .canonical import series_of
from .compressed_sample import CompressedSample
from .data import Observations
from .distribution import PhaseType
from .shapes import Shape
from .spaces import Mixture, PhaseSpace, Scale, point_of

_LOOSENING = 1e-4  # of the rates of a CF1 that a general fit begins from


class Search:
    """Makes up the starts and variations of some shapes, each shape from random numbers of its own."""

    def __init__(
        self, data: Observations, structure: str, scale: Scale, rivals: int, options: Options, shapes: Sequence[Shape]
    ) -> None:
        self._observations = data.size
        self._sketch = CompressedSample(data, scale.unit)
        self._structure = structure
        self._scale = scale
        self._rivals = rivals
        self._options = options
        self._generators = {shape: options.generator(*np.atleast_1d(shape).tolist()) for shape in shapes}

    def starts(self) -> list[tuple[PhaseSpace, Floats]]:
        """Return the starts of all shapes."""
        points: list[tuple[PhaseSpace, Floats]] = []
        for shape, rng in self._generators.items():
            count = self._options.starts(effort.starts(shape, self._rivals))
            points += starts.points(self._structure, shape, self._sketch, self._scale, rng, count)
        return points

    def loosened(self, series: PhaseType, points: list[tuple[PhaseSpace, Floats]]) -> tuple[PhaseSpace, Floats]:
        """Return a fitted CF1 as a start in the general space that `points` have for its phases."""
        _, theta = point_of(series, "cf1", self._scale)
        space = next(space for space, _ in points if space.phases == series.phases)
        return space, space.project(starts.loosened(theta, self._generators[series.phases], _LOOSENING))

    def rearrangement(self) -> tuple[Variation, ...]:
        """Return how each shape's best meets the optima of `mixtures.py`. A CF1 meets hyperexponential ones."""
        orders = {shape: shape if isinstance(shape, tuple) else (1,) * shape for shape in self._generators}
        count = effort.suggestions(list(self._generators), self._rivals, self._observations)
        if not count:
            return ()
        histogram = Histogram(self._sketch.values, self._sketch.weights)
        suggestions = {
            shape: histogram.suggestions(orders[shape], rng, self._rivals == 1)
            for shape, rng in self._generators.items()
        }

        def vary(space: PhaseSpace, _: Floats) -> Floats:
            weights, means = next(suggestions[space.structure])
            rates = orders[space.structure] / means
            if not isinstance(space, Mixture):
                weights, rates = series_of(weights, -np.diag(rates), rates)
            return space.project(np.concatenate([weights, rates]))

        rounds = effort.rounds_of_suggestions(list(orders), self._rivals)
        return (Variation(vary, count, rounds, rounds),)

    def variation(self) -> tuple[Variation, ...]:
        """Return how the best of each shape is varied, if at all."""

        def vary(space: PhaseSpace, theta: Floats) -> Floats:
            return perturbations.varied(space, theta, self._sketch, self._generators[space.structure])

        rounds = effort.rounds_of_variation(list(self._generators), self._rivals)
        if not rounds:
            return ()
        return (Variation(vary, effort.variations(self._rivals), effort.patience(self._observations), rounds),)


def around_the_start(structure: str, scale: Scale, options: Options) -> list[tuple[PhaseSpace, Floats]]:
    """Return the user's start, and if more are asked for, shaken copies of it."""
    space, theta = point_of(options.start, structure, scale)
    points = [(space, theta)]
    for number in range(options.starts(1)):
        shaken = theta * np.exp(options.generator(number).standard_normal(theta.size))
        points.append((space, space.project(shaken)))
    return points
