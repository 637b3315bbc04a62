"""The E-step of hyper-Erlang models on weighted values: the host side of `cl/phase_type/mixture.cl`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .. import _limits
from .._arrays import Floats
from ..fitting.em.space import Expectation
from ..numerics.exponentials import NO_LOG
from ..runtime import Field, Record, Sums, plan, target
from .data import Observations
from .spaces import Mixture

BRANCH = Record(
    "Branch",
    Field("log_constant", "real", "log (weight rate^order / (order - 1)!)"),
    Field("power", "real", "order - 1"),
    Field("rate", "real"),
)

_FEW_BRANCHES = 16  # one program serves all models up to this size, and another serves the rest
_REALS_PER_BRANCH = 3  # a work-item holds each branch's responsibility, visits and time
_IMPOSSIBLE = -1e15  # per unit of weight; a lower log-likelihood means that some density is zero


class MixtureStep:
    """Weighted values on the device. Calling it with (`Mixture`, theta) pairs returns their E-steps."""

    def __init__(self, data: Observations, unit: float) -> None:
        self._target = device = target()
        self._mean_weight = data.value_weight / data.values.size  # factored out, to keep any weights in range
        self._unit = unit
        values = data.values
        if device.dtype == np.float32:  # the user's unit may be outside the range of float32
            values = values / unit
            self._unit = 1.0

        self._stretches = []
        length = plan.stretch_length(device, self._work(_limits.BRANCHES))
        self._longest = min(values.size, length)
        for start in range(0, values.size, length):
            part = slice(start, start + length)
            weights = None
            if data.weights is not None:
                weights = device.upload(data.weights[part] / self._mean_weight, name="weights")
            self._stretches.append((device.upload(values[part], name="values"), weights))
        self._plans: dict[tuple[int, int], plan.Parts] = {}

    def __call__(self, points: Sequence[Any]) -> list[Expectation]:
        max_branches = max(space.entries for space, _ in points)
        parts = self._parts(len(points), max_branches)
        at_once = min(parts.batch_at_once, plan.fitting_in_a_buffer(self._target, BRANCH.size * max_branches))
        groups = [points[first : first + at_once] for first in range(0, len(points), at_once)]
        return [found for group in groups for found in self._expect(group, parts)]

    def _expect(self, points: Sequence[tuple[Mixture, Floats]], parts: plan.Parts) -> list[Expectation]:
        device = self._target
        sizes = [space.entries for space, _ in points]
        max_branches = max(sizes)
        firsts = device.upload(np.cumsum([0, *sizes]), np.int32, "firsts")
        branches = device.upload(_branches(points), name="branches")
        capacity = _FEW_BRANCHES if max_branches <= _FEW_BRANCHES and parts.team.members == 1 else _limits.BRANCHES
        kernel = device.kernel("phase_type/mixture", "mixture", most=capacity, **parts.team.options)

        report_size = 1 + 2 * max_branches
        sums = Sums(device, len(points), report_size)
        reports = device.empty(len(points) * parts.count * report_size)
        for values, weights in self._stretches:
            kernel.launch(
                parts.grid(device, len(points) * parts.count),
                count=values.size,
                parts=parts.count,
                model_count=len(points),
                max_branches=max_branches,
                unit=self._unit,
                firsts=firsts,
                branches=branches,
                values=values,
                weights=weights,
                reports=reports,
            )
            sums.add(reports, parts.count)

        totals = sums.result() * self._mean_weight
        logliks = totals[:, 0].tolist()
        visits = totals[:, 1 : 1 + max_branches]
        times = totals[:, 1 + max_branches :]
        expectations = []
        for k, (space, theta) in enumerate(points):
            if logliks[k] > _IMPOSSIBLE * self._mean_weight:
                expectations.append(space.of_branches(logliks[k], visits[k, : sizes[k]], times[k, : sizes[k]]))
            else:
                expectations.append(Expectation.impossible(theta))
        return expectations

    def _parts(self, models: int, branches: int) -> plan.Parts:
        if (models, branches) not in self._plans:
            self._plans[models, branches] = plan.parts(self._target, self._work(branches), self._longest, models)
        return self._plans[models, branches]

    def _work(self, branches: int) -> plan.Work:
        each = plan.Cost(2.0 * (1 + branches), loops=_REALS_PER_BRANCH * _limits.BRANCHES)
        team = plan.team_if_wide(self._target, _limits.BRANCHES, _REALS_PER_BRANCH * branches)
        return plan.Work(each, once=plan.Cost(reals=1 + 2 * branches), team=team)


def _branches(points: Sequence[tuple[Mixture, Floats]]) -> Floats:
    """Return a BRANCH for every branch of every model."""
    columns = [
        (theta[: space.entries], theta[space.entries :], space.orders, space.log_factorials) for space, theta in points
    ]
    weights, rates, orders, log_factorials = np.concatenate(columns, axis=1)
    log_weights = np.log(weights, out=np.full(weights.size, NO_LOG), where=weights > 0)
    log_constants = log_weights + orders * np.log(rates) - log_factorials
    return BRANCH.rows(weights.size, log_constant=log_constants, power=orders - 1, rate=rates)
