"""`diagnose`: goodness-of-fit tests for any model, with p-values from simulated replicates."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ... import _arrays as arrays
from ..._arrays import Floats, Seed
from ..many import attempted
from ..messages import Message, warn
from ..problem import Finding, FitProblem
from ..progress import Progress
from ..registry import as_fit
from .refits import batches, checked_problem, refitted
from .statistics import TESTS, Residuals

LEVEL = 0.05  # the probability that some check fails although the model is correct

_FEWEST_RESIDUALS = 8
_FEWEST_REPLICATES = 50
_LARGEST_REPLICATE = 3000  # observations; the distributions of the statistics have converged by then
_LEAST_PVALUE = 1e-6  # a smaller p-value is printed as this bound


@dataclass(frozen=True)
class Check:
    """One test of a `Diagnosis`.

    Attributes
    ----------
    pvalue : float
        The probability of a statistic at least this large, if the model is correct.
    statistic : float
        The test statistic of the data.
    size : float
        The effect size: a measure of the misfit that does not depend on the number of values.
    words : str
        A description of the effect size.
    verdict : str
        "ok"; or if the misfit is significant, "slight", "moderate" or "large".

    Examples
    --------
    >>> import numpy as np
    >>> import stoclib
    >>> lifetimes = np.random.default_rng(0).exponential(2.0, 400)
    >>> report = stoclib.diagnose(stoclib.fit_phase_type(lifetimes, 1), lifetimes)
    >>> report.checks["upper tail"].verdict
    'ok'
    """

    pvalue: float
    statistic: float
    size: float
    words: str
    verdict: str

    @property
    def ok(self) -> bool:
        """Whether chance explains the misfit.

        Examples
        --------
        >>> import numpy as np
        >>> import stoclib
        >>> lifetimes = np.random.default_rng(0).exponential(2.0, 400)
        >>> report = stoclib.diagnose(stoclib.fit_phase_type(lifetimes, 1), lifetimes)
        >>> report.checks["drift"].ok
        True
        """
        return self.verdict == "ok"


@dataclass(frozen=True, eq=False, repr=False)
class Diagnosis:
    """The tests of a model, as `diagnose` returns them. It prints as a table.

    Attributes
    ----------
    checks : dict of Check
        The tests by name: see :doc:`/uncertainty`.
    residuals : ndarray of shape (n,)
        Normal scores, which are independent and standard if the model is correct.
    is_ordered : bool
        Whether the residuals are in the order of the data.
    replicates : int
        The number of replicates that the p-values come from.
    was_refitted : bool
        Whether each replicate was refitted, which is needed when a fit is tested on the data it was fitted to.
    warnings : tuple of str
        Says so if a classic distribution fits clearly better than a phase-type fit, which the tests can miss. Each has
        a `code`, as the warnings of a fit do.

    Examples
    --------
    >>> import numpy as np
    >>> import stoclib
    >>> lifetimes = np.random.default_rng(0).exponential(2.0, 400)
    >>> report = stoclib.diagnose(stoclib.fit_phase_type(lifetimes, 1), lifetimes)
    >>> list(report.checks)
    ['distribution', 'upper tail', 'lower tail', 'correlation', 'clustering', 'drift']
    """

    checks: dict[str, Check]
    residuals: Floats = field(compare=False)
    is_ordered: bool
    replicates: int
    was_refitted: bool
    warnings: tuple[Message, ...] = ()

    @property
    def ok(self) -> bool:
        """Whether every check passes, and there are no `warnings`. A correct model fails at most 5% of the time.

        Examples
        --------
        >>> import numpy as np
        >>> import stoclib
        >>> lifetimes = np.random.default_rng(0).exponential(2.0, 400)
        >>> report = stoclib.diagnose(stoclib.fit_phase_type(lifetimes, 1), lifetimes)
        >>> report.ok
        True
        """
        return not self.warnings and all(check.ok for check in self.checks.values())

    def __repr__(self) -> str:
        lines = [f"{'check':14}{'p-value':10}{'misfit':10}size"]
        for name, check in self.checks.items():
            pvalue = f"{check.pvalue:.2g}" if check.pvalue >= _LEAST_PVALUE else f"<{_LEAST_PVALUE:g}"
            lines.append(f"{name:14}{pvalue:10}{check.verdict:10}{check.words}")
        verdicts = {check.verdict for check in self.checks.values()}
        if self.ok:
            summary = "No misfit shows"
        elif verdicts == {"ok"}:
            summary = "A better model exists, although no test fails"
        elif verdicts <= {"ok", "slight"}:
            summary = "The model is rejected, but its misfits are slight, and show only"
        else:
            summary = "The model does not fit: that shows"
        source = "refitted replicates" if self.was_refitted else "replicates of the model as it is"
        lines.append(f"{summary} in {self.residuals.size:,} residuals (p-values from {self.replicates} {source}).")
        return "\n".join(lines + [f"Warning: {message}" for message in self.warnings])


def diagnose(
    fit: Any,
    data: Any,
    n: int = 200,
    *,
    rng: Seed = 0,
    weights: ArrayLike | None = None,
    entry: ArrayLike | None = None,
    executor: Any = None,
    progress: bool | None = None,
) -> Diagnosis:
    """Test a fit, or a model, against data.

    The residuals are the normal scores of each observation in the model's distribution, given the past. If the model
    was fitted to these data, each replicate is refitted too, so that the p-values allow for the fitting.

    Parameters
    ----------
    fit : Fit or model
        It may be of any model family.
    data : object
        The data. If the fitter takes two arguments, give the pair: (x, sizes), (states, durations) or (times, counts).
    n : int
        How many replicates of the model the p-values come from; 50 at the least.
    rng : int or numpy.random.Generator
        Seeds the replicates.
    weights, entry : array_like, optional
        As for `fit_phase_type`. A fit remembers them, unless it was loaded from a file.
    executor : concurrent.futures.Executor, optional
        Runs batches of the refits on its workers.
    progress : bool, optional
        Whether to show a bar. By default one shows on a terminal or in a notebook, after a second.

    Returns
    -------
    Diagnosis
        It prints as a table, and has `ok` and `checks`.

    Raises
    ------
    ValueError
        If the data are too few, or not of the model's kind.

    Examples
    --------
    >>> import numpy as np
    >>> import stoclib
    >>> lifetimes = np.random.default_rng(0).lognormal(0, 0.5, 400)
    >>> report = stoclib.diagnose(stoclib.PhaseType([1], [[-1]]), lifetimes)
    >>> report.ok, report.checks["distribution"].verdict
    (False, 'large')
    """
    n = arrays.count(n, "n", _FEWEST_REPLICATES)
    generator = arrays.independent_generator(rng)
    fit = as_fit(fit)
    problem = checked_problem(fit, data, weights, entry)
    residuals = Residuals(problem.residuals(fit.model, generator))
    if residuals.scores.size < _FEWEST_RESIDUALS:
        raise ValueError(f"data give {residuals.scores.size} residuals, too few to test: it takes {_FEWEST_RESIDUALS}")
    tests = {name: test for name, test in TESTS.items() if problem.is_ordered or not test.needs_an_order}
    refits = problem.maximises_likelihood and problem.is_that_of(fit)  # other fits do not adapt to their residuals
    better_models = tuple(problem.better_models(fit)) if refits else ()  # AIC holds only on the fitted data
    if refits:
        problem = problem.for_refits(fit)

    def findings(data: FitProblem, model: Any, residuals: Residuals) -> dict[str, Finding]:
        shared = {name: Finding(*test.measure(residuals), test.moderate, test.large) for name, test in tests.items()}
        return shared | data.own_tests(model)

    found = findings(problem, fit.model, residuals)
    rows = []
    with Progress(progress, " replicates", n) as bar:
        for replicate, model, scores in _replicated_residuals(problem, fit.model, n, refits, generator, executor, bar):
            rows.append([finding.statistic for finding in findings(replicate, model, Residuals(scores)).values()])
    if len(rows) < _FEWEST_REPLICATES // 2:
        raise ValueError(f"only {len(rows)} of {n} replicates could be fitted, too few for a p-value: fit more data")
    if len(rows) < 0.9 * n:
        warn("failed-fits", f"{n - len(rows)} of {n} replicates could not be fitted, so the p-values may be off")

    checks = {}
    for (name, finding), null_statistics in zip(found.items(), np.transpose(rows), strict=True):
        statistic, size, words, moderate, large = finding
        pvalue = _pvalue(statistic, null_statistics)
        verdict = "ok"
        if pvalue < LEVEL / len(found):  # Bonferroni's bound
            verdict = ("slight", "moderate", "large")[int(size >= moderate) + int(size >= large)]
        checks[name] = Check(pvalue, float(statistic), float(size), words, verdict)
    return Diagnosis(checks, arrays.frozen(residuals.scores), problem.is_ordered, len(rows), refits, better_models)


def _replicated_residuals(
    problem: FitProblem,
    model: Any,
    count: int,
    refits: bool,
    rng: np.random.Generator,
    executor: Any,
    progress: Progress,
) -> Iterator[tuple[FitProblem, Any, Floats]]:
    """Yield each replicate that could be tested, with its model and its residuals."""
    size = min(problem.size, 100_000 if problem.needs_full_replicates else _LARGEST_REPLICATE)
    for at_once in batches(count, size):
        replicates = problem.simulate(model, at_once, size, rng)
        models = refitted(replicates, executor, progress) if refits else [model] * at_once
        for refit, replicate in zip(models, replicates, strict=True):
            scores = refit if isinstance(refit, Exception) else attempted(replicate.residuals, refit, rng)
            progress.update(int(not refits), "testing")
            if not isinstance(scores, Exception) and scores.size > 1:
                yield replicate, refit, scores


def _pvalue(statistic: float, null_statistics: Floats) -> float:
    """Return the Monte Carlo p-value of a statistic.

    Among the largest 5% of the replicates and beyond, it is extrapolated by taking their excesses as exponential. The
    mean of that distribution is estimated, so the predictive tail is a Pareto tail.
    """
    ordered = np.sort(null_statistics)[::-1]
    tail = math.ceil(0.05 * ordered.size)
    mean_excess = ordered[:tail].mean() - ordered[tail]
    if statistic <= ordered[tail] or not mean_excess > 0:
        return float(1 + np.count_nonzero(ordered >= statistic)) / (1 + ordered.size)
    excess = (statistic - ordered[tail]) / mean_excess
    return float((1 + tail) / (1 + ordered.size) * (1 + excess / tail) ** -tail)
