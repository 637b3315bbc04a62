"""Fit software reliability models to a log of faults."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from .. import _arrays as arrays
from .._arrays import Floats
from ..fitting.options import EMKeywords, Options
from ..fitting.result import Fit
from ..phase_type.data import Observations
from ..phase_type.fit import fit_observations
from .inflection import fit_inflection
from .software import SoftwareReliability

MODELS = ("cf1", "hyper-erlang", "goel-okumoto", "inflection-s")


@dataclass(frozen=True)
class FaultLog:
    """`counts[k]` faults were found in (`starts[k]`, `times[k]`], which for a failure time is one instant."""

    starts: Floats
    times: Floats
    counts: Floats
    end: float

    @classmethod
    def of(cls, times: ArrayLike, counts: ArrayLike | None = None, end: float | None = None) -> "FaultLog":
        """Check what a user gives."""
        ends = arrays.floats(times, "times", 1)
        if not ends.size:
            raise ValueError("times is empty")
        arrays.non_negative(ends, "times")
        steps = np.diff(ends, prepend=0.0)
        if counts is None:
            arrays.require(steps >= 0, ends, "times", "in order (the time of each failure, not the time between)")
            starts, numbers = ends, np.ones(ends.size)
        else:
            arrays.require(steps > 0, ends, "times", "positive and increasing (the end of each interval)")
            starts, numbers = np.append(0.0, ends[:-1]), arrays.floats(counts, "counts", 1)
            if numbers.size != ends.size:
                raise ValueError(f"counts must have one entry per time, {ends.size}, but has {numbers.size}")
            arrays.integers(numbers, "counts", 0, 1 << 53)
        last = float(ends[-1] if end is None else arrays.floats(end, "end", 0))
        if not ends[-1] <= last < np.inf:
            raise ValueError(f"end must be finite and no earlier than the last of times, {ends[-1]:g}, not {last:g}")
        if not (numbers.any() and ends[-1]):
            raise ValueError("counts has no fault" if ends[-1] else "every one of times is zero")
        return cls(starts, ends, numbers, last)

    def observations(self) -> Observations:
        """Given their number, detection times are a sample truncated at the end; the constant restores that number."""
        from scipy.special import gammaln

        total, unseen = self.counts.sum(), np.array([[self.end, np.inf]])
        constant = float(total * np.log(total) - total - gammaln(self.counts + 1).sum())
        if self.starts is self.times:
            return Observations(self.times, missing=unseen, constant=constant)
        rows = np.column_stack([self.starts, self.times, self.counts])[self.counts > 0]
        return Observations(intervals=rows, missing=unseen, constant=constant)

    def slows(self) -> bool:
        """Return whether Laplace's trend test finds the rate falling, over all the log or a last part of it."""
        for share in (0.0, 0.25, 0.5, 0.75):
            late = self.starts >= share * self.end
            if total := self.counts[late].sum():
                begin = share * self.end if self.starts is self.times else self.starts[late][0]
                middles = ((self.starts + self.times)[late] / 2 - begin) / (self.end - begin)
                if (middles - 0.5) @ self.counts[late] < -2.3 * np.sqrt(total / 12):
                    return True
        return False


def fit_software_reliability(
    times: ArrayLike,
    counts: ArrayLike | None = None,
    *,
    end: float | None = None,
    model: str = "cf1",
    phases: int | Iterable[int] | None = None,
    **em: Unpack[EMKeywords],
) -> Fit:
    """Fit `counts` of faults in the intervals that end at `times`; or, without counts, failure `times`.

    The log runs until `end`, by default the last of `times`. `model` is "cf1", "hyper-erlang", "goel-okumoto"
    or "inflection-s". The first two take `phases`: a number, or a range in which AIC chooses (1 to 10 by
    default). `n_params` counts every free parameter, the total among them: 2n for a CF1 of n phases.
    `mse` compares the mean value function with the cumulative counts.
    """
    arrays.one_of(model, "model", MODELS)
    simple = model in ("goel-okumoto", "inflection-s")
    options, log = (Options.of(em, SoftwareReliability, tol=1e-10 if simple else 2e-6), FaultLog.of(times, counts, end))
    if simple and phases not in (None, 1):
        raise ValueError(f"phases cannot go with model={model!r}")
    data, start, callback = log.observations(), options.start, options.callback

    def finished(fit: Fit) -> Fit:
        if model != "inflection-s":
            fitted = SoftwareReliability(data.size / float(fit.model.cdf(log.end)), fit.model)
            fit = replace(fit, model=fitted, n_params=fit.n_params + 1)
        errors = fit.model.mean_value(log.times) - np.cumsum(log.counts)
        return replace(fit, mse=float(np.mean(errors**2)), candidates=[finished(other) for other in fit.candidates])

    options = replace(options, callback=callback and (lambda fit: callback(finished(fit))))
    if model == "inflection-s":
        fit = finished(fit_inflection(data, log.end, options))
    else:
        if start is not None and start.inflection:
            raise ValueError(f"start has an inflection, which model={model!r} does not")
        sizes = 1 if simple else range(1, 11) if phases is None and start is None else phases
        options = replace(options, start=start and start.detection)
        fit = finished(fit_observations(data, sizes, "cf1" if simple else model, options))
    if not log.slows() or fit.model.total_faults > 20 * data.size:
        cause = "this model puts nearly all faults after" if log.slows() else "the faults show no slowing by"
        advice = "do not rely on total_faults or residual_faults"
        warnings.warn(f"{cause} the end of the log, so their total is not identifiable: {advice}", stacklevel=2)
    return fit
