"""Visits on the device: the host side of `cl/multistate/visits.cl`, whose comment has the layout."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Floats, Ints
from ..fitting.covariates import rows_of
from ..numerics.exponentials import NO_LOG
from ..runtime import Sums, Target, plan, target
from .log_linear import Coefficients
from .multi_state import MultiState
from .visit_codes import VisitCodes
from .visit_rows import VisitRows

_CLASSES_OF_GAPS = 64  # segments of one length are sorted into these half-octaves, so that lanes need similar series
_MOST_FORWARD_REALS = 1 << 23  # of the forward vectors of one launch, unless a single set of parameters needs more
_FAINT_POWER = 0.01  # of a covariate in a rate: it keeps the rate near 1, unless the covariate is 0
_TYPICAL_TERMS = 25  # of a series


class DeviceUnits:
    """Times in units of a typical gap, and regressors about their means, so that float32 can hold any data."""

    def __init__(self, model: MultiState, gaps: Floats, features: Floats) -> None:
        self.time = float(gaps.mean()) if gaps.any() else 1.0
        self._centres = features[1:].sum(axis=1) / max(gaps.size, 1)
        self._centres[: len(model._design.factors)] = 0.0

    def features(self, features: Floats) -> Floats:
        """Return the features that the kernels take, which lack the constant one."""
        return np.asarray(features[1:] - self._centres[:, None])

    def coefficients(self, rates: Floats) -> Floats:
        """Convert coefficients, (..., features)."""
        converted = rates.copy()
        converted[..., 0] += rates[..., 1:] @ self._centres + np.log(self.time)
        return converted

    def gradient(self, gradient: Floats) -> Floats:
        """The adjoint of `coefficients`."""
        return np.asarray(gradient + gradient[..., :1] * np.append(0.0, self._centres))


class SegmentStretch(NamedTuple):
    """Segments that share buffers. `intervals` are at the `places`, and `heads` are the segments' first intervals."""

    intervals: Ints
    places: Ints
    heads: Ints
    work: plan.Work
    arguments: dict[str, Any]


class VisitPass:
    """Visits that are laid out for one structure of model. Calling it is their `Likelihood`."""

    def __init__(self, rows: VisitRows, model: MultiState) -> None:
        self._target = device = target()
        self._rows = rows
        self._states = len(model.states)
        self.codes = codes = VisitCodes(rows, model)
        self.features = model._features(rows_of(rows.columns, rows.ends - 1), rows.ends.size)
        self._units = DeviceUnits(model, rows.gaps, self.features)
        self._links = device.upload(_link_table(codes.links, self._states), np.int32, "links")
        self._columns = 1 + len(codes.links) * len(self.features) + codes.doubtful * self._states
        self._entries = int(np.bincount(codes.of_rows, minlength=len(codes.is_timed)) @ codes.is_timed)
        is_known = codes.possible.sum(axis=1) == 1
        self._is_head = (rows.is_first | is_known[codes.of_rows])[rows.ends - 1]  # whether an interval begins a segment
        self._stretches = [self._stretch(*segments) for segments in self._segments()]
        self._plans: dict[tuple[int, int], plan.Parts] = {}

    # ---- The layout

    def _segments(self) -> Iterator[tuple[Ints, Ints]]:
        """Yield the first interval and the length of each segment, a stretch at a time, longest first."""
        rows = self._rows
        if not rows.ends.size:
            return
        heads = np.flatnonzero(self._is_head)
        lengths = np.diff(heads, append=rows.ends.size)
        half_octaves = np.frexp(np.square(rows.gaps[heads] / self._units.time))[1]
        classes = np.clip(half_octaves + _CLASSES_OF_GAPS // 2, 0, _CLASSES_OF_GAPS - 1)
        keys = (lengths.max() - lengths) * _CLASSES_OF_GAPS + classes
        order = np.argsort(keys.astype(np.min_scalar_type(keys.max())), kind="stable")  # a radix sort, for small keys
        heads = heads[order]
        lengths = lengths[order]

        most = _longest_stretch(self._target, self._states, len(self.codes.links), len(self.features))
        count = -(-rows.ends.size // most)
        totals = np.cumsum(lengths)
        cuts = np.unique(np.searchsorted(totals, np.arange(count) * (totals[-1] / count), side="right"))[1:]
        yield from zip(np.split(heads, cuts), np.split(lengths, cuts), strict=True)

    def _stretch(self, heads: Ints, lengths: Ints) -> SegmentStretch:
        device = self._target
        counts = np.cumsum(np.bincount(lengths)[::-1])[::-1][1:]  # of the segments that have each step
        padded = _whole_vectors(device, counts)
        offsets = np.cumsum(padded) - padded
        size = int(padded.sum())
        steps = np.repeat(np.arange(counts.size), counts)
        segments = np.arange(steps.size) - (np.cumsum(counts) - counts)[steps]
        intervals = heads[segments] + steps
        places = offsets[steps] + segments

        def laid_out(values: Any, name: str) -> Any:
            result = np.zeros((*values.shape[:-1], size), device.dtype)
            result[..., places] = values
            return device.upload(result, name=name)

        ends = self._rows.ends
        padding = (0, padded[0] - heads.size)
        arguments = {
            "segment_count": int(padded[0]),
            "places": size,
            "lengths": device.upload(np.pad(lengths, padding), np.int32, "lengths"),
            "offsets": device.upload(offsets, np.int32, "offsets"),
            "first_codes": device.upload(np.pad(self.codes.of_rows[ends[heads] - 1], padding), name="first codes"),
            "codes": laid_out(self.codes.of_rows[ends[intervals]], "codes"),
            "gaps": laid_out(self._rows.gaps[intervals] / self._units.time, "gaps"),
            "features": laid_out(self._units.features(self.features.take(intervals, axis=1)), "features"),
        }
        each = _cost(self._states, len(self.codes.links), len(self.features))
        work = plan.Work(
            plan.Cost(each.nanoseconds * lengths.mean(), loops=each.loops * counts.size),
            once=plan.Cost(reals=self._columns * plan.vector_width(device), loops=self._columns),
            what=f"{counts.size} visits in a row of a model with {self._states} states",
        )
        return SegmentStretch(intervals, places, heads, work, arguments)

    # ---- Launches

    def __call__(self, coefficients: Coefficients) -> tuple[Floats, Coefficients]:
        batch = len(coefficients.rates)
        totals = np.zeros((batch, self._columns))
        for stretch in self._stretches:
            at_once = self._parts(stretch, batch).batch_at_once
            if stretch.places.size > stretch.heads.size:  # some segments have several intervals
                room = min(_MOST_FORWARD_REALS, plan.fitting_in_a_buffer(self._target, 1))
                at_once = min(at_once, max(room // (self._states * stretch.arguments["places"]), 1))
            for first in range(0, batch, at_once):
                some = Coefficients(*(part[first : first + at_once] for part in coefficients))
                totals[first : first + at_once] += self._sums(stretch, some, self._parts(stretch, batch))

        is_possible = (totals[:, 0] > NO_LOG / 2) & np.isfinite(totals).all(axis=1)
        totals[~is_possible] = 0.0
        logliks = np.where(is_possible, totals[:, 0] - self._entries * np.log(self._units.time), -np.inf)
        rates, counts = np.split(totals[:, 1:], [coefficients.rates[0].size], axis=1)
        counts = counts.reshape(batch, self.codes.doubtful, self._states)
        rates_gradient = self._units.gradient(rates.reshape(coefficients.rates.shape))
        return logliks, Coefficients(rates_gradient, self.codes.readings_gradient(coefficients.readings, counts))

    def distributions(self, coefficients: Coefficients) -> tuple[Floats, Floats]:
        """Return the distribution of the true state at each interval's start, given the rows so far, and the posterior.

        They are (intervals, states) and (rows, states). A distribution is all zeros after a row that is impossible.
        """
        device = self._target
        filtered = np.empty((self._rows.ends.size, self._states))
        posterior = self.codes.distributions(coefficients.readings)
        for stretch in self._stretches:
            size = stretch.arguments["places"]
            longer = size + stretch.arguments["segment_count"]
            outputs = {"forward": device.empty(self._states * size), "posteriors": device.empty(self._states * longer)}
            self._sums(stretch, coefficients, self._parts(stretch, 1), **outputs)
            filtered[stretch.intervals] = device.download(outputs["forward"], (self._states, size)).T[stretch.places]
            self._to_rows(stretch, device.download(outputs["posteriors"], (self._states, longer)).T, posterior)
        return filtered, posterior

    def impossible_rows(self, model: MultiState) -> Ints:
        """Return the first row of each segment that is impossible at any rates. The gaps should be 0 or 1."""
        neutral = np.zeros(model._coefficients.rates.shape)
        factors = slice(1, 1 + len(model._design.factors))
        neutral[0, :, factors] = _FAINT_POWER * (model._design.constant[:, factors] > 0)
        filtered, posterior = self.distributions(model._coefficients._replace(rates=neutral))
        ends = self._rows.ends
        is_alive = filtered.sum(axis=1) > 0
        is_last = np.append(self._is_head[1:], True)
        survives = np.where(is_last, posterior[ends].any(axis=1), np.append(is_alive[1:], True))
        return np.asarray(ends[is_alive & ~survives])

    def viterbi(self, model: MultiState) -> Ints:
        """Return the index of each row's state on the most probable path."""
        device = self._target
        states = self.codes.distributions(model._coefficients.readings).argmax(axis=1)
        kernel = device.kernel("multistate/visits", "viterbi", states=self._states)
        for stretch in self._stretches:
            size = stretch.arguments["places"]
            path = device.empty(size + stretch.arguments["segment_count"])
            sources = device.empty(self._states * size)
            for grid, arguments in self._jobs(stretch, model._coefficients, self._parts(stretch, 1)):
                kernel.launch(grid, **arguments, sources=sources, path=path)
            self._to_rows(stretch, device.download(path, (path.size,)), states)
        return np.asarray(states)

    def _to_rows(self, stretch: SegmentStretch, values: Any, of_rows: Any) -> None:
        """Copy a kernel's values, for each place and then for each segment's start, to their rows."""
        ends = self._rows.ends
        starts = ends[stretch.heads] - 1
        is_first = self._rows.is_first[starts]  # any other start also ends an interval
        of_rows[starts[is_first]] = values[stretch.arguments["places"] :][: starts.size][is_first]
        of_rows[ends[stretch.intervals]] = values[stretch.places]

    def _parts(self, stretch: SegmentStretch, batch: int) -> plan.Parts:
        key = id(stretch), batch
        if key not in self._plans:
            self._plans[key] = _parts(self._target, stretch.work, stretch.heads.size, batch)
        return self._plans[key]

    def _sums(self, stretch: SegmentStretch, coefficients: Coefficients, parts: plan.Parts, **outputs: Any) -> Floats:
        """Return the totals of the kernel's reports, (batch, columns)."""
        device = self._target
        batch = len(coefficients.rates)
        width = plan.vector_width(device)
        outputs = {"forward": None, "posteriors": None} | outputs
        if outputs["forward"] is None and stretch.places.size > stretch.heads.size:
            outputs["forward"] = device.empty(batch * self._states * stretch.arguments["places"])
        reports = device.empty(batch * parts.count_at_once * self._columns * width)
        sums = Sums(device, batch, self._columns * width)
        kernel = device.kernel("multistate/visits", "likelihood", states=self._states)
        for grid, arguments in self._jobs(stretch, coefficients, parts):
            kernel.launch(grid, **arguments, **outputs, doubtful=self.codes.doubtful, reports=reports)
            sums.add(reports, parts.count_at_once)
        with np.errstate(invalid="ignore", over="ignore"):
            return np.asarray(sums.result().reshape(batch, self._columns, width).sum(axis=2))

    def _jobs(
        self, stretch: SegmentStretch, coefficients: Coefficients, parts: plan.Parts
    ) -> Iterator[tuple[Any, Any]]:
        """Yield the grid and the `segment_arguments` of each launch."""
        batch, links, features = coefficients.rates.shape
        looks = np.empty((batch, len(self.codes.is_timed), self._states + 1))
        looks[..., :-1] = self.codes.looks(coefficients.readings)
        looks[..., -1] = self.codes.is_timed
        arguments = stretch.arguments | {
            "parts_at_once": parts.count_at_once,
            "parts": parts.count,
            "batch": batch,
            "link_count": links,
            "feature_count": features - 1,
            "code_count": looks.shape[1],
            "links": self._links,
            "coefficients": self._target.upload(self._units.coefficients(coefficients.rates), name="coefficients"),
            "looks": self._target.upload(looks, name="looks"),
        }
        for first_part in range(0, parts.count, parts.count_at_once):
            yield parts.grid(self._target, batch * parts.count_at_once), arguments | {"first_part": first_part}


def advanced(model: MultiState, links: Ints, vectors: Floats, gaps: Floats, features: Floats) -> Floats:
    """Return each of `vectors`, (intervals, states), times the transition probabilities of its own interval."""
    device = target()
    count, states = vectors.shape
    units = DeviceUnits(model, gaps, features)
    work = plan.Work(_cost(states, len(links), len(features)), what=f"a model with {states} states")
    length = _longest_stretch(device, states, len(links), len(features))
    result = np.empty((count, states))
    for first in range(0, count, length):
        some = slice(first, first + length)
        size = len(gaps[some])
        places = int(_whole_vectors(device, size))
        inputs = np.zeros((states + len(features), places))
        inputs[:, :size] = np.vstack([vectors[some].T, gaps[some] / units.time, units.features(features[:, some])])
        on_device = device.upload(inputs[:states], name="vectors")
        parts = _parts(device, work, size, 1)
        device.kernel("multistate/visits", "advance", states=states).launch(
            parts.grid(device, parts.count),
            places=places,
            link_count=len(links),
            feature_count=len(features) - 1,
            parts=parts.count,
            links=_link_table(links, states),
            coefficients=units.coefficients(model._coefficients.rates),
            gaps=inputs[states],
            features=inputs[states + 1 :],
            vectors=on_device,
        )
        result[some] = device.download(on_device, (states, places)).T[:size]
    return result


def _link_table(links: Ints, states: int) -> Ints:
    """Return the number and the kind of each link, as (source, target, 2), with -1 where there is none."""
    table = np.full((states, states, 2), -1, np.int64)
    table[links[:, 0], links[:, 1]] = np.column_stack([np.arange(len(links)), links[:, 2]])
    return table


def _cost(states: int, links: int, features: int) -> plan.Cost:
    """Return the cost of one interval. The loops are those of a stiff one, which takes a series for each state."""
    nanoseconds = 0.2 * _TYPICAL_TERMS * states**2 + links * (2 + 0.5 * features)
    inner_loops = 1 if states <= 6 else states**2  # the kernel unrolls those of a small model
    return plan.Cost(nanoseconds, loops=(8 + states) * states * _TYPICAL_TERMS * inner_loops + 3 * links * features)


def _longest_stretch(device: Target, states: int, links: int, features: int) -> int:
    """Return the most intervals of one launch. Each has features, and a distribution at each end."""
    in_a_launch = plan.stretch_length(device, plan.Work(plan.Cost(_cost(states, links, features).nanoseconds)))
    return min(in_a_launch, plan.fitting_in_a_buffer(device, 2 * max(2 * states, features)))


def _parts(device: Target, work: plan.Work, count: int, batch: int) -> plan.Parts:
    """Plan for `count` lanes. A vector of them runs its loops once."""
    width = plan.vector_width(device)
    each = work.each._replace(nanoseconds=work.each.nanoseconds * width)
    return plan.parts(device, work._replace(each=each), -(-count // width), batch)


def _whole_vectors(device: Target, counts: Any) -> Any:
    return -(-counts // plan.vector_width(device)) * plan.vector_width(device)
