"""Replace many values by a few weighted ones that give any smooth function the same sum.

A kernel takes four moments in each 256th of an octave, which fix a two-point Gauss rule there: the fine
rule. The coarse rule is the six-point Gauss rule of the fine one in each quarter of an octave.
"""

import math

import numpy as np

from .._arrays import Floats
from ..chain.events import scan
from ..runtime import target

Rule = tuple[Floats, Floats]  # ascending values, and their weights

_BINS = 256  # per octave, as in cl/phase_type/summary.cl
_COARSE_BINS, _COARSE_NODES = 4, 6
FEW = 400  # values that are not worth compressing


def merged(values: Floats, weights: Floats | None) -> Rule:
    """Return the distinct values and their weights: an exact rule."""
    distinct, position = np.unique(values, return_inverse=True)
    return distinct, np.bincount(position, weights, distinct.size).astype(float)


def fine(values: Floats, weights: Floats | None) -> Rule:
    """Return a rule whose size depends on the range of the values alone."""
    if values.size <= 10 * FEW:
        return merged(values, weights)
    _, _, least, largest = scan(values, "data")
    if not largest:
        return merged(values, weights)
    moments, first, shift = _moments(values, weights, least, largest)
    at = np.flatnonzero(moments[:-1, 0])
    mass, (mean, second, third) = moments[at, 0], (moments[at, 1:] / moments[at, :1]).T
    variance = second - mean**2
    two = variance > 100 * target().eps ** 0.75  # the others hold one value, to rounding
    variance = np.where(two, variance, 1.0)
    skew = np.where(two, (third - 3 * mean * second + 2 * mean**3) / (2 * variance), 0.0)
    offsets = skew + np.sqrt(skew**2 + variance) * np.array([[-1.0], [1.0]])
    shares = np.abs(offsets[::-1]) / np.ptp(offsets, axis=0)
    octave, part = np.divmod(at + first, _BINS)
    nodes = np.ldexp(1 + (part + np.clip(0.5 + mean + two * offsets, 0, 1)) / _BINS, octave + shift)
    nodes, shares = np.append(0.0, nodes), np.append(moments[-1, 0], mass * shares)
    return merged(nodes[shares > 0], shares[shares > 0])


def _moments(values: Floats, weights: Floats | None, least: float, largest: float) -> tuple[Floats, int, int]:
    """Return the bins' moments, the first bin, and the power of two taken out of the values."""
    device = target()
    single = device.dtype == np.float32
    top, bottom = math.frexp(largest)[1], math.frexp(least)[1] - 1
    shift = max(top - 100, -1000) if single or top < -900 else 0
    first = max(bottom - shift, -120 if single else -1020) * _BINS
    bins = (top - shift + 1) * _BINS - first
    total, program = np.zeros((bins + 1, 4)), device.program("phase_type/summary")
    most = max(1, min(device.tuning.chain_items, min(device.buffer_limit, 1 << 26) // (32 * (bins + 1))))
    longest = (device.repeats(bins, "data of so wide a range") - 1) * bins // 64 * 16 + 16
    size = min(device.buffer_limit // 8, most * min(1 << (14 if single else 21), longest))
    heaviest = 1.0 if weights is None or not single else float(weights.max())
    for start in range(0, values.size, size):
        part, scale = values[start : start + size], math.ldexp(1.0, -shift)
        part, scale = (device.convert(part * scale), 1.0) if single else (device.convert(part), scale)
        shares = part if weights is None else device.convert(weights[start : start + size] / heaviest)
        length = min(max(-(-part.size // (16 * most)) * 16, -(-bins // 4) * 16), longest)
        items = -(-part.size // length)
        out, sizes = device.empty(items * total.size), (part.size, length, first, bins, weights is not None)
        try:
            buffers = device.attach(part), device.attach(shares), out
            program.launch("moments", items, *sizes, scale, *buffers, team=int(device.profile == "cpu"))
            total += device.download(out, items, *total.shape).sum(axis=0)
        finally:
            device.finish()  # `part` must outlive the kernel
    return total * heaviest, first, shift


def coarse(values: Floats, weights: Floats, per_octave: int = _COARSE_BINS) -> Rule:
    """Return the Gauss rules of a rule's bins, by Lanczos's process on all bins at once."""
    if values.size <= FEW // 4:
        return values, weights
    mantissas, exponents = np.frexp(values)
    _, firsts, counts = np.unique(
        np.where(values > 0, exponents * per_octave + (2 * mantissas - 1) * per_octave // 1, -np.inf),
        return_index=True,
        return_counts=True,
    )
    crowded = counts > _COARSE_NODES
    if not crowded.any():
        return values, weights
    kept, firsts, counts = ~crowded.repeat(counts), firsts[crowded, None], counts[crowded, None]
    columns = np.arange(counts.max())
    at = firsts + np.minimum(columns, counts - 1)
    low, width = values[firsts], values[firsts + counts - 1] - values[firsts]
    x, shares = (values[at] - low) / width, np.where(columns < counts, weights[at], 0.0)
    mass = shares.sum(axis=1, keepdims=True)
    basis = np.zeros((len(x), _COARSE_NODES, columns.size))
    basis[:, 0] = np.sqrt(shares / mass)
    for k in range(1, _COARSE_NODES):
        vector = x * basis[:, k - 1]
        for _ in range(2):
            vector -= ((basis @ vector[..., None]) * basis).sum(axis=1)
        norm = np.linalg.norm(vector, axis=1, keepdims=True)
        basis[:, k] = np.divide(vector, norm, out=np.zeros_like(vector), where=norm > 1e-10)
    nodes, vectors = np.linalg.eigh((basis * x[:, None]) @ basis.transpose(0, 2, 1))
    nodes = np.append(values[kept], low + width * np.clip(nodes, 0, 1))
    shares = np.append(weights[kept], mass * vectors[:, 0] ** 2)
    return merged(nodes[shares > 0], shares[shares > 0])
