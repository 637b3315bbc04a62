"""Compress a sample into a few weighted values that give any smooth function almost the same sum.

For the `fine` sample, a kernel sums four moments in each 256th of an octave, which determine a two-point Gauss
quadrature rule there. The `coarse` sample is the six-point Gauss rule of the fine sample in each quarter of an octave.
The `rough` sample has a two-point rule in each half of an octave.
"""

import math

import numpy as np

from .._arrays import Floats, Ints
from ..fitting.gauss import MOMENTS, rules_of_bins, two_point_rules
from ..hmm.events import summarise
from ..runtime import Loan, Sums, plan, target

WeightedValues = tuple[Floats, Floats]  # a compressed sample: ascending values, and their weights

BIN_BITS = 8
_BINS = 1 << BIN_BITS  # per octave
_COARSE_BINS = 4  # per octave
_ROUGH_BINS = 2  # per octave
_COARSE_NODES = 6  # per bin
MAX_SORTED_VALUES = 4000  # up to this many values, sorting is quicker than binning

# The kernel reads bins off the bits of normal numbers, so values are scaled to lie within these exponents.
_LOWEST_EXPONENT = {"float64": -1020, "float32": -120}


def merged(values: Floats, weights: Floats | None) -> WeightedValues:
    """Return the distinct values and their total weights, which loses nothing."""
    distinct, position = np.unique(values, return_inverse=True)
    return distinct, np.bincount(position, weights, distinct.size).astype(float)


def fine(values: Floats, weights: Floats | None) -> WeightedValues:
    """Return a compressed sample whose size depends only on the range of the values."""
    if values.size <= MAX_SORTED_VALUES:
        return merged(values, weights)
    summary = summarise(values, "data")
    if not summary.largest:
        return merged(values, weights)
    first, count, shift = _bins_for(summary.least, summary.largest)
    histogram = _histogram(values, weights, first, count, shift)
    weight_of_zeros = histogram[-1, 0]
    filled = np.flatnonzero(histogram[:-1, 0])
    places, masses = two_point_rules(histogram[filled])

    octave, bin_in_octave = np.divmod(filled + first, _BINS)
    nodes = np.ldexp(1 + (bin_in_octave + places) / _BINS, octave + shift)
    return _without_zero_weights(np.append(0.0, nodes), np.append(weight_of_zeros, masses))


def coarse(values: Floats, weights: Floats) -> WeightedValues:
    """Compress a fine sample further, by a Gauss rule in each bin. A bin with at most six values keeps them."""
    if values.size <= 100:  # too few to be worth compressing
        return values, weights
    mantissas, exponents = np.frexp(values)
    bins = np.where(values > 0, exponents * _COARSE_BINS + (2 * mantissas - 1) * _COARSE_BINS // 1, -np.inf)
    _, firsts, counts = np.unique(bins, return_index=True, return_counts=True)
    is_crowded = counts > _COARSE_NODES
    if not is_crowded.any():
        return values, weights
    is_kept = ~is_crowded.repeat(counts)
    nodes, masses = _gauss_rules(values, weights, firsts[is_crowded, None], counts[is_crowded, None])
    return _without_zero_weights(np.append(values[is_kept], nodes), np.append(weights[is_kept], masses))


def rough(values: Floats, weights: Floats | None) -> WeightedValues:
    """Compress a fine sample by a two-point rule in each bin. This is quick, and accurate enough to compare starts."""
    assert weights is not None
    if values.size <= 40:  # too few to be worth compressing
        return values, weights
    mantissas, exponents = np.frexp(values[values > 0])
    bins_in_octave, places = np.divmod((2 * mantissas - 1) * _ROUGH_BINS, 1)
    bins, places, masses = rules_of_bins(
        exponents * _ROUGH_BINS + bins_in_octave.astype(int), places, weights[values > 0]
    )
    exponents, bins_in_octave = np.divmod(bins, _ROUGH_BINS)
    nodes = np.ldexp(1 + (bins_in_octave + places) / _ROUGH_BINS, exponents - 1)
    return _without_zero_weights(np.append(0.0, nodes), np.append(weights[values == 0].sum(), masses))


def _bins_for(least: float, largest: float) -> tuple[int, int, int]:
    """Return the first bin, the number of bins, and `shift`. They bin the values times 2^-shift; bin 0 begins at 1."""
    dtype = target().dtype.name
    top = math.frexp(largest)[1]
    bottom = math.frexp(least)[1] - 1
    shift = 0
    if dtype == "float32" or top < -900:  # other float64 data need no scaling
        shift = max(top - 100, -1000)  # the largest value goes to 2^100, but 2^-shift must stay finite
    first = max(bottom - shift, _LOWEST_EXPONENT[dtype]) * _BINS
    return first, (top - shift + 1) * _BINS - first, shift


def _histogram(values: Floats, weights: Floats | None, first: int, count: int, shift: int) -> Floats:
    """Return the moments in each bin and then the moments of the zeros, as (bins + 1, MOMENTS)."""
    device = target()
    size = (count + 1) * MOMENTS
    work = plan.Work(each=plan.Cost(nanoseconds=4.0, loops=2), once=plan.Cost(reals=size))
    length = plan.stretch_length(device, work)
    scale = math.ldexp(1.0, -shift)
    # The user's values and weights may be outside the range of float32, in which case the host scales them.
    scales_first = device.dtype == np.float32
    heaviest = float(weights.max()) if scales_first and weights is not None else 1.0

    sums = Sums(device, 1, size)
    for start in range(0, values.size, length):
        stretch = values[start : start + length]
        parts = plan.parts(device, work, stretch.size)
        histograms = device.empty(parts.count * size)
        clear = device.kernel("phase_type/summary", "clear")
        clear.launch(plan.elements(device, histograms.size), count=histograms.size, histograms=histograms)
        with Loan(device) as loan:
            device.kernel("phase_type/summary", "moments").launch(
                parts.grid(device, parts.count),
                count=stretch.size,
                parts=parts.count,
                first=first,
                bins=count,
                scale=1.0 if scales_first else scale,
                values=loan.input(stretch * scale if scales_first else stretch, "values"),
                weights=None if weights is None else loan.input(weights[start : start + length] / heaviest, "weights"),
                histograms=histograms,
            )
            sums.add(histograms, parts.count)
    return sums.result().reshape(-1, MOMENTS) * heaviest


def _gauss_rules(values: Floats, weights: Floats, firsts: Ints, counts: Ints) -> tuple[Floats, Floats]:
    """Return the nodes and weights of each bin, by Lanczos's process on all bins at once (Golub and Welsch).

    A bin is `counts` values from `firsts` on, both (bins, 1). Short bins are padded with values of zero weight.
    """
    columns = np.arange(counts.max())
    members = firsts + np.minimum(columns, counts - 1)
    low = values[firsts]
    width = values[firsts + counts - 1] - low
    x = (values[members] - low) / width
    shares = np.where(columns < counts, weights[members], 0.0)
    mass = shares.sum(axis=1, keepdims=True)

    basis = np.zeros((len(x), _COARSE_NODES, columns.size))  # the orthonormal polynomials, at each value
    basis[:, 0] = np.sqrt(shares / mass)
    for degree in range(1, _COARSE_NODES):
        vector = x * basis[:, degree - 1]
        for _ in range(2):  # the second pass removes the rounding error of the first
            vector -= ((basis @ vector[..., None]) * basis).sum(axis=1)
        norm = np.linalg.norm(vector, axis=1, keepdims=True)  # if tiny, the vector is only rounding error
        basis[:, degree] = np.divide(vector, norm, out=np.zeros_like(vector), where=norm > 1e-10)

    jacobi = (basis * x[:, None]) @ basis.mT
    nodes, vectors = np.linalg.eigh(jacobi)
    return low + width * np.clip(nodes, 0, 1), mass * vectors[:, 0] ** 2


def _without_zero_weights(values: Floats, weights: Floats) -> WeightedValues:
    return merged(values[weights > 0], weights[weights > 0])
