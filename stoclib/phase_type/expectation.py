"""E-steps on the device: the host halves of `cl/phase_type/expect.cl` and `mixture.cl`."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._arrays import Floats
from ..chain.shard import Workspace
from ..fitting.problem import Expectation, Problem
from ..runtime import target
from .data import Observations, narrow_nodes

VALUE, INTERVAL, WINDOW, MISSING = range(4)  # of cl/phase_type/observations.cl
_JOB = 11
_CHUNK = 1024  # observations of one job
_LAUNCH_OPERATIONS = 2e9


def problem(data: Observations, unit: float, mixtures: bool) -> Problem:
    """Put the data on the device. `mixtures` says that every model will be hyper-Erlang."""
    offset = data.constant - data.value_weight * math.log(unit)
    if mixtures and not data.intervals.size and not data.missing.size:
        return Problem(_Mixtures(data, unit), data.size, offset, target().eps)
    general = _General(data, unit)
    return Problem(general, data.size, offset + general.offset, target().eps)


def _failed(theta: Floats) -> Expectation:
    return Expectation(-math.inf, np.zeros(theta.size), np.zeros(theta.size))


class _Mixtures:
    def __init__(self, data: Observations, unit: float) -> None:
        self._target = device = target()
        self._space, self._weighted = Workspace(device), data.weights is not None
        single, size = device.dtype == np.float32, min(device.buffer_limit // 8, 1 << 20)
        self._unit, self._mean_weight = 1.0 if single else unit, data.value_weight / data.values.size
        self._parts = []
        for start in range(0, data.values.size, size):
            part = data.values[start : start + size]
            values = device.upload(part / unit if single else part)
            weights = (
                values
                if data.weights is None
                else device.upload(data.weights[start : start + size] / self._mean_weight)
            )
            self._parts.append((part.size, values, weights))

    def __call__(self, points: Sequence[Any]) -> list[Expectation]:
        step = max(1, min(1 << 24, self._target.buffer_limit) // max(self._parts[0][0], 2048))
        return [found for first in range(0, len(points), step) for found in self._launch(points[first : first + step])]

    def _launch(self, points: Sequence[Any]) -> list[Expectation]:
        device, sizes = self._target, [space.entries for space, _ in points]
        rows = [
            (theta[:n], theta[n:], space.orders, space.log_factorials)
            for n, (space, theta) in zip(sizes, points, strict=True)
        ]
        weights, rates, orders, log_factorials = np.concatenate(rows, axis=1)
        constants = (
            np.log(weights, out=np.full(weights.size, -1e30), where=weights > 0)
            + orders * np.log(rates)
            - log_factorials
        )
        firsts = np.cumsum([0, *sizes])
        tables = device.upload(firsts, np.int32), device.upload(np.array([constants, orders - 1, rates]).T)
        program, total = device.program("phase_type/mixture", most=16 if max(sizes) <= 16 else 64), 0.0
        for count, *buffers in self._parts:
            length = max(
                4096 if device.profile == "cpu" else 64, -(-count * weights.size * 2 // device.buffer_limit) * 16
            )
            parts = -(-count // length)
            out, head = (
                self._space.get("reports", 3 * parts * weights.size),
                (count, length, len(points), self._weighted, self._unit),
            )
            program.launch(
                "mixture", parts * len(points), *head, *tables, *buffers, out, team=int(device.profile == "cpu")
            )
            total = total + device.download(out, parts, weights.size, 3).sum(axis=0).T
        logliks, visits, times = np.asarray(total) * self._mean_weight
        return [
            space.of_branches(float(logliks[a]), visits[a:b], times[a:b])
            if logliks[a] > -1e15 * self._mean_weight
            else _failed(theta)
            for (space, theta), a, b in zip(points, firsts[:-1].tolist(), firsts[1:].tolist(), strict=True)
        ]


class _General:
    def __init__(self, data: Observations, unit: float) -> None:
        self._target = device = target()
        self._space = Workspace(device)
        low, high, counts = (data.intervals / [unit, unit, 1.0]).T
        narrow, nodes = narrow_nodes(low, high)
        self.offset = float(counts[narrow] @ np.log((high - low)[narrow]))
        values, weights = (data.values / unit, np.ones(data.values.size) if data.weights is None else data.weights)
        rows = np.concatenate([
            _rows(VALUE, values, values, weights),
            _rows(VALUE, nodes[0], nodes[1], counts[narrow]),
            _rows(INTERVAL, low[~narrow], high[~narrow], counts[~narrow]),
        ])  # fmt: skip
        self._mean_weight = rows[:, 3].mean()
        rows[:, 3] /= self._mean_weight
        unseen = [
            _rows(kind, pairs[:, 0] / unit, pairs[:, 1] / unit, np.zeros(len(pairs)))
            for kind, pairs in ((WINDOW, data.window), (MISSING, data.missing))
        ]
        self._rows, self._unseen = rows, np.concatenate(unseen)
        ends = np.concatenate([rows, self._unseen])[:, 1:3]
        self._largest = float(ends[ends < np.inf].max())
        self._cuts: dict[int, list[tuple[list[list[int]], list[Any]]]] = {}

    def _cut(self, chunks: int) -> list[tuple[list[list[int]], list[Any]]]:
        """Return the observations in that many chunks: for each set of buffers, where its chunks lie."""
        if chunks not in self._cuts:
            device, self._cuts[chunks] = self._target, []
            together = max(1, device.buffer_limit // (32 * (len(self._rows) // chunks + 1 + len(self._unseen))))
            for first in range(0, chunks, together):
                places, xs, links, weights, at = [], [], [], [], np.zeros(2, int)
                for chunk in range(first, min(first + together, chunks)):
                    rows = np.concatenate([self._rows[chunk::chunks], self._unseen])
                    x = np.unique(rows[:, 1:3][rows[:, 1:3] < np.inf])
                    where = np.where(rows[:, 1:3] < np.inf, np.searchsorted(x, rows[:, 1:3]), -1)
                    places.append([x.size, int(at[0]), len(rows), int(at[1])])
                    at += x.size, len(rows)

                    xs.append(x)
                    links.append(np.column_stack([rows[:, 0], where]))
                    weights.append(rows[:, 3])
                buffers = (
                    device.upload(np.concatenate(xs)),
                    device.upload(np.concatenate(links), np.int32),
                    device.upload(np.concatenate(weights)),
                )
                self._cuts[chunks].append((places, list(buffers)))
        return self._cuts[chunks]

    def __call__(self, points: Sequence[Any]) -> list[Expectation]:
        step = max(
            1, min(self._target.buffer_limit, 1 << 26) // (64 * max(space.edges.size + 40 for space, _ in points))
        )
        return [found for first in range(0, len(points), step) for found in self._expect(points[first : first + step])]

    def _expect(self, points: Sequence[Any]) -> list[Expectation]:
        device, encoded = self._target, [space.encode(theta) for space, theta in points]
        models, phases = np.concatenate(encoded), max(space.phases for space, _ in points)
        rungs = 6 + max(math.frexp(float(models.max()) * phases * self._largest)[1], 0)
        size = phases // 16 * 16 + 16
        # A job's room holds its ladder, and the points' vectors before each rung.
        fixed, per_point = (
            (17 + rungs) * size * size + 140 * size + 4 * rungs + 16 * (80 + rungs),
            (rungs + 3) * size + 80 + rungs,
        )
        fits = (
            (min(device.buffer_limit, 1 << 30) // device.dtype.itemsize - fixed) // (2 * per_point)
            - len(self._unseen)
            - 1
        )
        # A member of a team makes this many loop iterations for each row of a matrix, and so for each point.
        per_row = (1 + phases // 64) * (phases + 12) * 1.2
        spare = device.repeats(per_row * (phases + 8) * (8 + rungs), "so many phases")
        fits = min(
            fits, int(device.loop_limit * (1 - 1 / max(spare, 1.2)) / (per_row * (12 + rungs))) - len(self._unseen)
        )
        chunks = -(-len(self._rows) // min(_CHUNK, 1 << max(fits, 1).bit_length() - 1))
        if len(points) * chunks == 1 and device.units > 1 and len(self._rows) > max(2 * phases, 200) and phases > 15:
            chunks = 2
        lengths = [1 + 2 * space.phases + space.shape[3] for space, _ in points]
        total, buffer = np.zeros(sum(lengths)), device.upload(models)
        for places, buffers in self._cut(chunks):
            most = max(place[0] for place in places)
            room = -(-(fixed + most * per_point) // 16) * 16
            together = min(
                min(device.buffer_limit, 1 << 28) // (8 * room), int(_LAUNCH_OPERATIONS * device.units / (room * size))
            )
            step = max(1, min(device.buffer_limit, 1 << 26) // (8 * total.size + 64 * len(points)))
            for first in range(0, len(places), step):
                part = places[first : first + step]
                reports = self._launch(
                    points, lengths, part, max(together, 1), (room, rungs, rungs * (most + 1)), [buffer, *buffers]
                )
                with np.errstate(invalid="ignore", over="ignore"):
                    total += reports.sum(axis=0) * self._mean_weight
        results, at, sound = [], 0, np.isfinite(total)
        for (space, theta), length in zip(points, lengths, strict=True):
            report, n = np.maximum(total[at + 1 : at + length], 0.0), space.phases
            good = sound[at : at + length].all()
            results.append(
                space.expectation(float(total[at]), report[:n], report[n : 2 * n], report[2 * n :])
                if good
                else _failed(theta)
            )
            at += length
        return results

    def _launch(
        self,
        points: Sequence[Any],
        lengths: list[int],
        places: list[list[int]],
        together: int,
        sizes: tuple[int, int, int],
        buffers: list[Any],
    ) -> Floats:
        """Return the reports of every model on each chunk in `places`."""
        device, (room, rungs, list_room), jobs, width = (self._target, sizes, len(points) * len(places), sum(lengths))
        layout, edges_at, model_at, report_at = [], _JOB * jobs, 0, 0
        for (space, _), length in zip(points, lengths, strict=True):
            for index, place in enumerate(places):
                layout += [*space.shape, edges_at, model_at, *place, index * width + report_at]
            edges_at, model_at, report_at = (
                edges_at + space.edges.size,
                model_at + length - 1 - space.phases,
                report_at + length,
            )
        table = device.upload(np.concatenate([layout, *(space.edges for space, _ in points)]), np.int32)
        together = min(together, jobs)
        scratch, lists = (self._space.get("scratch", together * room), self._space.get("lists", together * list_room))
        reports, program = (
            self._space.get("reports", len(places) * width),
            device.program("phase_type/expect", cooperative=device.has_teams),
        )
        for first in range(0, jobs, together):
            count, team = min(together, jobs - first), 64 if device.has_teams else 1
            program.launch(
                "expect",
                count,
                count,
                first,
                room,
                rungs,
                table,
                *buffers,
                scratch,
                lists,
                list_room,
                reports,
                team=team,
            )
            if first + together < jobs:
                device.finish()  # so that Ctrl-C is seen
        return device.download(reports, len(places), width)


def _rows(kind: int, low: Floats, high: Floats, weights: Floats) -> Floats:
    return np.column_stack([np.full(low.size, kind), low, high, weights])
