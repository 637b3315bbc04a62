"""Read probabilities and quantiles off the histograms of `cl/queues/tallies.cl`.

Bin 0 counts the zeros. Bin k counts the times above `EDGES[k - 1]` and up to `EDGES[k]`, in multiples of a unit. Each
octave has 128 bins of equal width, so a bin is 0.4% to 0.8% wide, and small whole multiples of the unit are edges.
"""

from typing import NamedTuple

import numpy as np

from ..._arrays import Floats, Ints

BITS_PER_OCTAVE = 7
OCTAVES_BELOW = 26  # the unit; as many lie above it

_octaves, _steps = np.divmod(np.arange(2 * OCTAVES_BELOW << BITS_PER_OCTAVE), 1 << BITS_PER_OCTAVE)
EDGES = np.append(0.0, np.ldexp(1 + _steps / (1 << BITS_PER_OCTAVE), _octaves - OCTAVES_BELOW))
BINS = EDGES.size  # the last bin also takes all longer times
WIDEST_BIN = 2.0**-BITS_PER_OCTAVE  # relative to the times in it
_WIDTHS = np.append(1.0, np.diff(EDGES))
_ON_AN_EDGE = 1e-10  # as a fraction of a bin's width


class TimeHistogram(NamedTuple):
    """The `counts` of times in each run, as (run, bin), and the `unit` of the edges."""

    counts: Floats
    unit: float

    @property
    def longest(self) -> float:
        """The time beyond which the histogram tells nothing apart."""
        return float(EDGES[-2] * self.unit)

    def above(self, times: Floats) -> Floats:
        """Return the number of longer times in each run, as (run, time). Within a bin, times are taken as uniform."""
        bins, fractions = self._places(times)
        up_to = np.cumsum(self.counts, axis=1)
        return np.asarray(up_to[:, -1:] - up_to[:, bins] + self.counts[:, bins] * (1 - fractions))

    def doubt(self, times: Floats) -> Floats:
        """Return by how many times, in all runs, `above` may be wrong because a bin holds many equal times."""
        bins, fractions = self._places(times)
        in_the_bin = np.where(fractions == 1, 0.0, self._lumps()[bins])
        return np.asarray(in_the_bin + (times > self.longest) * self.counts[:, -1].sum())

    def inverse(self, beyond: Floats) -> tuple[Floats, Floats]:
        """Return the times that the shares `beyond` of all runs' times exceed, and how far off a bin may put them."""
        pooled = self.counts.sum(axis=0)
        up_to = np.cumsum(pooled)
        ranks = np.clip(1 - beyond, 1e-300, 1.0) * up_to[-1]
        bins = np.searchsorted(up_to, ranks)
        is_lumpy = (self._lumps()[bins] > 0.5 * pooled[bins]) & (bins > 0)  # the equal times are often on the edge
        below_the_edge = np.where(is_lumpy | (bins == 0), 0.0, (up_to[bins] - ranks) / pooled[bins])
        doubts = np.where(bins == BINS - 1, np.inf, _WIDTHS[bins] * (is_lumpy | (bins == 1)))
        return (EDGES[bins] - below_the_edge * _WIDTHS[bins]) * self.unit, doubts * self.unit

    def _places(self, times: Floats) -> tuple[Ints, Floats]:
        """Return each time's bin, and the fraction of that bin that lies up to the time."""
        scaled = np.minimum(times, self.longest) / self.unit
        bins = np.searchsorted(EDGES + _ON_AN_EDGE * _WIDTHS * (EDGES > 0), scaled)
        fractions = 1 - (EDGES[bins] - scaled) / _WIDTHS[bins]
        return bins, np.where(fractions > 1 - _ON_AN_EDGE, 1.0, fractions)

    def _lumps(self) -> Floats:
        """Return the count in each bin beyond what its neighbours and chance explain."""
        pooled = self.counts.sum(axis=0)
        densities = np.pad(pooled[1:] / _WIDTHS[1:], (2, 1))
        expected = (densities[:-2] + densities[2:]) / 2 * _WIDTHS
        return np.asarray(np.maximum(pooled - expected - 3 * np.sqrt(expected), 0.0))
