"""The starts of a phase-type fit, and how its best model is perturbed. The numbers of starts were found by trial."""

from dataclasses import dataclass
from functools import partial
from itertools import islice

import numpy as np

from .._arrays import Floats
from ..fitting.em.effort import MANY_STRUCTURES, SEVERAL_STRUCTURES
from ..fitting.em.engine import Candidate
from ..fitting.em.mixtures import Histogram
from ..fitting.options import Options
from . import series_starts, starts
from .canonical import series_of
from .compressed_sample import CompressedSample
from .data import Observations
from .perturbations import perturbed
from .shapes import Shape, phases_of
from .spaces import Mixture, PhaseSpace, Scale, point_of

LARGE_SAMPLE = 5000  # observations, on which a better optimum is worth more and costs no more

_LARGE_MODEL = 60  # phases; the starts of a larger model are costly, and its optima differ little
_FEW_PHASES = 3  # for which the many random starts of a CF1 seldom leave anything to find


@dataclass
class Candidates:
    """Makes the candidate of each shape in a search over a number of `shapes`. Each shape has its own random numbers.

    A CF1 gets dozens of starts if its problem `is_small`, or is not fitted alone, as a kernel's lanes make them cheap.
    """

    data: Observations
    structure: str
    scale: Scale
    options: Options
    shapes: int
    is_small: bool
    is_alone: bool

    def __post_init__(self) -> None:
        self._sample = CompressedSample(self.data, self.scale.unit)

    def of(self, shape: Shape) -> Candidate:
        """Return the candidate of one shape."""
        options = self.options
        space = starts.space_of(self.structure, shape, self.scale)
        is_searched = options.n_starts is None and space.entries > 1 and self.structure != "general"
        many_starts = []
        if is_searched and isinstance(shape, int) and (self.is_small or not self.is_alone):
            many_starts = list(series_starts.starts(shape, self._sample, self.data.size, options.rng))
            if shape <= _FEW_PHASES and not self.is_alone:
                return Candidate.of(space, many_starts)

        rng = options.generator(*np.atleast_1d(shape).tolist())
        thetas = starts.thetas(space, self._sample, rng, options.starts(self._start_count(shape)))
        if not is_searched:
            return Candidate.of(space, thetas)
        if not many_starts or space.phases <= _FEW_PHASES:
            thetas += self._from_a_histogram(space, shape, rng)
        thetas += map(space.project, many_starts)  # a kernel would do that itself, but this search may be on the host
        perturb = partial(perturbed, space, sample=self._sample, rng=rng)
        return Candidate.of(space, thetas, perturb if space.phases <= _LARGE_MODEL else None)

    def _start_count(self, shape: Shape) -> int:
        if isinstance(shape, tuple):
            if len(shape) == 1 or self.shapes >= MANY_STRUCTURES:
                return 1
            arrangements = 2 + len(shape) * (len(set(shape)) - 1)
            return min(arrangements, 12 if self.shapes == 1 else 8)
        if shape == 1:
            return 1
        if shape > _LARGE_MODEL:
            return 3
        return 5 if self.shapes > SEVERAL_STRUCTURES else 12

    def _from_a_histogram(self, space: PhaseSpace, shape: Shape, rng: np.random.Generator) -> list[Floats]:
        """Return starts from the optima of `mixtures.py`. A CF1 gets hyperexponential ones."""
        count = self._histogram_start_count(shape)
        if not count:
            return []
        orders = shape if isinstance(shape, tuple) else (1,) * shape
        histogram = Histogram(self._sample.values, self._sample.weights)
        thetas = []
        for weights, means in islice(histogram.suggestions(orders, rng, is_thorough=self.shapes == 1), count):
            rates = orders / means
            if not isinstance(space, Mixture):
                weights, rates = series_of(weights, -np.diag(rates), rates)
            thetas.append(space.project(np.concatenate([weights, rates])))
        return thetas

    def _histogram_start_count(self, shape: Shape) -> int:
        is_large = self.data.size > LARGE_SAMPLE
        if not isinstance(shape, tuple):  # on a large sample, the perturbed restarts are patient enough
            return 0 if is_large or phases_of(shape) > 12 else 2
        if self.shapes == 1:  # only a lone mixture is worth trying many arrangements of its orders
            return 14 if self.is_alone else 4
        return 0 if self.shapes > (SEVERAL_STRUCTURES if is_large else MANY_STRUCTURES) else 1


def around_the_start(structure: str, scale: Scale, options: Options) -> Candidate:
    """Return the user's start, and randomly scaled copies of it if more starts are asked for."""
    space, theta = point_of(options.start, structure, scale)
    thetas = [theta]
    for number in range(options.starts(1)):
        factors = np.exp(options.generator(number).standard_normal(theta.size))
        thetas.append(space.project(theta * factors))
    return Candidate.of(space, thetas)


def with_a_series(general: Candidate, series: Floats, rng: np.random.Generator) -> Candidate:
    """Return a candidate of the general structure with one more start: a fitted CF1, very slightly loosened."""
    start = general.space.project(starts.loosened(series, rng, share=1e-4))
    return general._replace(starts=[*general.starts, start])
