"""Samples kept on the device, and the sums over them that fitting needs."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._arrays import Floats, Ints
from ..runtime import Buffer, Field, Kernel, Record, Sums, plan, target, using
from ..runtime.formulas import formula, survey
from . import launches, table
from .estimate import ALPHA, BETA, IS_Z, LOC, LOG_SCALE
from .launches import Quantity, StandardPoints

JOB = Record(
    "Job", Field("start", "int"), Field("count", "int", "of values"), Field("law", "int", "index of its nodes")
)
STANDARDISATION = Record("Standardisation", Field("loc", "real"), Field("per_scale", "real"), Field("is_z", "real"))
FREQUENCY = Record("Frequency", Field("loc", "real"), Field("t", "real"))
BIN = Record("Bin", Field("centre", "real"), Field("radius", "real"))
MOMENTS = 8  # of each bin; a Gauss quadrature rule with four nodes matches that many

_TABLE_FROM = 40_000  # the sample size from which it is faster to build a table for each alpha and beta
_LAWS_AT_ONCE = 64  # few enough for their nodes to stay in cache
_LOGPDF = plan.Cost(launches.SHARED_NODES_NANOSECONDS, loops=1000)  # a dozen panels, and now and then many more
_CHARACTERISTIC = plan.Cost(nanoseconds=20.0, loops=8)
_POWERS = plan.Cost(nanoseconds=3.0, loops=2)


class Samples:
    """Several samples of any lengths, concatenated on the device, with optional `weights` for their values.

    `lengths` has the number of values in each sample, and `sizes` their total weight. A sample whose entry of `weights`
    is None has weights of 1.

    A request names its sample by its index, so one launch serves many samples. The concatenation is stored in chunks
    that each fit in one buffer.
    """

    def __init__(self, samples: Sequence[Floats], weights: Sequence[Floats | None] = ()) -> None:
        self._target = device = target()
        self.lengths = np.array([x.size for x in samples])
        self._ends = np.cumsum(self.lengths)
        self._starts = self._ends - self.lengths
        values = np.concatenate(samples) if len(samples) > 1 else samples[0]
        self._length = plan.stretch_length(device, plan.Work(_LOGPDF, once=plan.Cost(reals=2)))
        starts = range(0, values.size, self._length)
        self._chunks = [device.upload(values[start : start + self._length], name="samples") for start in starts]
        self.sizes: Any = self.lengths
        self._weights: list[Buffer | None] = [None for _ in starts]
        if any(given is not None for given in weights):
            explicit = [np.ones(x.size) if given is None else given for x, given in zip(samples, weights, strict=True)]
            self.sizes = np.array([sample_weights.sum() for sample_weights in explicit])
            flat = np.concatenate(explicit)
            self._weights = [device.upload(flat[start : start + self._length], name="weights") for start in starts]

    def loglik(self, indices: Ints, rows: Floats) -> Floats:
        """Return the log-likelihood of each row (alpha, beta, loc, log scale, is_z) on its sample in `indices`."""
        totals = -self.sizes[indices] * rows[:, LOG_SCALE]
        is_long = self.lengths[indices] >= _TABLE_FROM
        if not is_long.all():
            totals[~is_long] += self._sums_by_quadrature(indices[~is_long], rows[~is_long])
        for index in np.flatnonzero(is_long):
            totals[index] += self._sum_from_table(indices[index], rows[index])
        return np.where(np.isnan(totals), -np.inf, totals)

    def characteristic(self, indices: Ints, rows: Floats) -> Floats:
        """Return the empirical characteristic function of x - loc at t, for each row (loc, t), as (re, im)."""
        kernel = self._target.kernel("stable/characteristic", "characteristic")
        settings = FREQUENCY.rows(len(rows), loc=rows[:, 0], t=rows[:, 1])
        work = plan.Work(_CHARACTERISTIC, once=plan.Cost(reals=2))
        sums = self._sums(kernel, work, self._starts[indices], self._ends[indices], settings)
        means: Floats = sums / self.sizes[indices, None]
        return means

    def moments(self, indices: Ints, firsts: Ints, ends: Ints, centres: Floats, radii: Floats) -> Floats:
        """Return the weighted sums of powers of (x - centre) / radius, (bin, MOMENTS). A bin is x[first:end]."""
        kernel = self._target.kernel("stable/moments", "moments")
        settings = BIN.rows(indices.size, centre=centres, radius=radii)
        work = plan.Work(_POWERS, once=plan.Cost(reals=MOMENTS))
        offsets = self._starts[indices]
        return self._sums(kernel, work, offsets + firsts, offsets + ends, settings)

    def _sum_from_table(self, sample: int, row: Floats) -> float:
        """Return the sum of the standard log-density over one long sample, from the table of the row's stable law."""
        start = self._starts[sample]
        end = self._ends[sample]
        total = 0.0
        with using((self._target,)):
            for index in range(start // self._length, (end - 1) // self._length + 1):
                offset = index * self._length
                part = slice(max(start - offset, 0), min(end - offset, self._length))
                points = StandardPoints(self._chunks[index][part], bool(row[IS_Z]), row[LOC], np.exp(row[LOG_SCALE]))
                (terms,) = table.evaluate(points, row[ALPHA], row[BETA], (Quantity.LOGPDF,))
                weights = self._weights[index]
                if weights is not None:
                    formula("weight * term", out=terms, term=terms, weight=weights[part])
                found = survey(terms)
                if found.nans or found.lowest == -np.inf:
                    return -np.inf
                total += found.total
        return float(total + self.sizes[sample] * row[LOG_SCALE])

    def _sums_by_quadrature(self, indices: Ints, rows: Floats) -> Floats:
        """Return each row's sum of the standard log-density over its sample, by quadrature on shared nodes."""
        device = self._target
        laws, law_of_row = np.unique(rows[:, ALPHA] + 1j * rows[:, BETA], return_inverse=True)
        settings = STANDARDISATION.rows(
            len(rows), loc=rows[:, LOC], per_scale=np.exp(-rows[:, LOG_SCALE]), is_z=rows[:, IS_Z]
        )
        reals_per_law = launches.reals_of_nodes(device)
        at_once = min(laws.size, _LAWS_AT_ONCE, plan.fitting_in_a_buffer(device, reals_per_law))
        nodes = device.empty(at_once * reals_per_law)

        totals = np.empty(len(rows))
        for first in range(0, laws.size, at_once):
            launches.place_nodes(device, laws[first : first + at_once].view(float).reshape(-1, 2), nodes)
            chosen = np.flatnonzero((law_of_row >= first) & (law_of_row < first + at_once))
            owners = indices[chosen]
            team = plan.team_if_few(device, int(self.lengths[owners].sum()), launches.DEFAULT_ORDER)
            work = plan.Work(_LOGPDF, once=plan.Cost(reals=1), team=team)
            kernel = launches.shared_kernel(device, "likelihood", team)
            bounds = self._starts[owners], self._ends[owners]
            sums = self._sums(kernel, work, *bounds, settings[chosen], law_of_row[chosen] - first, all_nodes=nodes)
            totals[chosen] = sums[:, 0]
        return totals

    def _sums(
        self,
        kernel: Kernel,
        work: plan.Work,
        starts: Ints,
        ends: Ints,
        settings: Floats,
        laws: Ints | None = None,
        **inputs: Buffer,
    ) -> Floats:
        """Return a kernel's sums over the values of each request, (request, column).

        A job is the part of one request that lies in one chunk. `inputs` has the kernel's other arguments.
        """
        device = self._target
        columns = work.once.reals
        if laws is None:
            laws = np.zeros_like(starts)
        queued = []
        for index in range(starts.min() // self._length, (ends.max() - 1) // self._length + 1):
            offset = index * self._length
            firsts = np.maximum(starts - offset, 0)
            counts = np.minimum(ends - offset, self._length) - firsts
            present = np.flatnonzero(counts > 0)
            if not present.size:
                continue
            parts = plan.parts(device, work, int(counts.max()), present.size)
            at_once = min(parts.batch_at_once, plan.fitting_in_a_buffer(device, JOB.size))
            for first in range(0, present.size, at_once):
                requests = present[first : first + at_once]
                partial_sums = device.empty(requests.size * parts.count * columns)
                kernel.launch(
                    parts.grid(device, requests.size * parts.count),
                    job_count=requests.size,
                    parts=parts.count,
                    jobs=JOB.rows(requests.size, start=firsts[requests], count=counts[requests], law=laws[requests]),
                    settings=settings[requests],
                    sums=partial_sums,
                    x=self._chunks[index],
                    weights=self._weights[index],
                    **inputs,
                )
                sums = Sums(device, requests.size, columns)
                sums.add(partial_sums, parts.count)
                queued.append((requests, sums))

        totals = np.zeros((starts.size, columns))
        for requests, sums in queued:
            totals[requests] += sums.result()
        return totals
