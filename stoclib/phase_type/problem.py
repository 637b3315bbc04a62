"""The problem of a phase-type distribution, on data of any kind."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from .._arrays import Floats
from ..fitting import summary_statistics
from ..fitting.figures import Panel
from ..fitting.messages import Message
from ..fitting.problem import Comparison
from ..fitting.replicates import in_blocks, is_in_some_order, refit_options
from ..fitting.result import Fit, ranked, with_candidates, with_loglik
from ..fitting.rounding.detection import EXACT, Request
from ..fitting.rounding.grid import Grid
from ..runtime.remote import locally_or_on_executor
from . import checks, compression, plots, replicates
from .competitors import better_classic
from .data import Observations, log_probabilities, rows_of_life_data
from .distribution import PhaseType
from .grouped import Grouped
from .replicates import Lifetimes
from .search import PhaseTypeSearch
from .spaces import STRUCTURES


@dataclass(frozen=True, eq=False, kw_only=True)
class PhaseTypeProblem(PhaseTypeSearch):
    """If several shapes were asked for, `ranking` is what chooses among them: "aic" or "loglik".

    `beside_data` has the weights and the entries as the user gave them. A replicate, or a `LifeData`, has
    `given_rows`. `request` has the fitter's `resolution` and `rounding`.
    """

    ranking: str | None = None
    beside_data: dict[str, Any] | None = None
    given_rows: Lifetimes | None = None
    request: Request = EXACT

    arguments_beside_data = ("weights", "entry")
    spec_choices = {"structure": STRUCTURES, "keeps_zeros": (False, True)}

    @classmethod
    def of(cls, fit: Fit, data: Any, **beside_data: Any) -> "PhaseTypeProblem":
        observations = Observations.of(data, **beside_data)
        if isinstance(data, Grouped):
            return GroupedProblem(data=observations, grouped=data)
        return cls(data=replace(observations, grid=fit._grid), given_rows=rows_of_life_data(data))

    @property
    def size(self) -> int:
        return int(self.data.size) if self._rows.are_counts else self._rows.low.size

    @property
    def n_samples(self) -> float:
        return self.data.size

    @property
    def grid(self) -> Grid | None:
        return self.data.grid

    def loglik(self, model: Any) -> float:
        return locally_or_on_executor(self.data.loglik, model, self.options.executor)

    def best(self, fits: list[Fit]) -> Fit:
        """Rank the fits. The best one's log-likelihood is computed on all the data, not on the compressed sample."""
        key: Callable[[Fit], float] = (lambda fit: fit.aic) if self.ranking == "aic" else (lambda fit: -fit.loglik)
        fits = sorted((replace(fit, n_samples=self.data.size) for fit in fits), key=key)
        if fits and self.options.tol and self.data.rows > max(self.fine.rows, compression.MAX_SORTED_VALUES):
            fits[0] = with_loglik(fits[0], self.loglik(fits[0].model))
        fit = ranked(fits, self.ranking is not None, key)
        if self.fine.entries.size and self.is_finished(fit):
            fit = self._without_unseen_starts(fit)
        return with_candidates(fit, _beside_data=self.beside_data) if self.beside_data else fit

    def notices(self) -> list[Message]:
        taken = checks.zeros(self.data, self.scale) if self.has_exact_zeros else super().notices()
        return taken + checks.partly_rounded(self.data, self.request)

    def check(self, fit: Fit) -> list[Message]:
        executor = self.options.executor
        problem = self if executor is None else self.for_a_worker()
        return checks.problems(fit.model, self.fine) + locally_or_on_executor(problem.better_models, fit, executor)

    def better_models(self, fit: Fit) -> list[Message]:
        return better_classic(fit, self.data, self.fine, self._rough)

    @property
    def spec(self) -> dict[str, Any]:
        keeps_zeros = replicates.has_fixed_zeros(self.options.start, self.structure)
        return {"structure": self.structure, "keeps_zeros": keeps_zeros}

    @property
    def is_ordered(self) -> bool:
        return self._is_plain and is_in_some_order(self.data.values)

    @property
    def best_replicates(self) -> str | None:
        """Simulating weights, censoring or entries would take a guess at how they came about."""
        return None if self._is_plain and not self._rows.entry.any() else "data"

    @property
    def has_few_events(self) -> bool:
        return self._rare_events is not None

    def tail_probabilities(self, model: Any) -> tuple[Floats, Floats]:
        return self._rows.tail_probabilities(model, self.grid)

    def series(self) -> Floats:
        return self._rows.low

    def for_refits(self, fit: Fit) -> Self:
        spec: Any = fit._spec or replicates.spec_of_an_old_fit(fit.model, fit.n_params)
        start = replicates.revived(fit.model, spec["structure"], spec["keeps_zeros"])
        return replace(self, structure=spec["structure"], shapes=[start.phases], options=refit_options(start))

    def simulate(self, model: Any, count: int, size: int, rng: np.random.Generator) -> list[Self]:
        return list(map(self._with_rows, self._rows.simulated(model, self.grid, count, size, rng)))

    def simulate_for_intervals(self, model: Any, count: int, rng: np.random.Generator) -> list[Self]:
        """With few events, a replicate that lacks failures or survivors is replaced by the data."""
        simulated = self.simulate(model, count, self.size, rng)
        if self._rare_events is None:
            return simulated
        usable = [each if each._rows.has_both_outcomes else self for each in simulated]
        return [each._with_weights(self._rows.weights_for(each._rows, self._rare_events, rng)) for each in usable]

    def resample(self, fit: Fit, block: int, rng: np.random.Generator) -> Self:
        rows = self._rows
        size = self.size
        if self._rare_events is not None and block == 1:
            return self._with_weights(rows.random_weights(self._rare_events, rng))
        if size != rows.low.size:  # the weights count lifetimes
            return self._with_weights(rng.multinomial(size, rows.weight / size).astype(float))
        indices = in_blocks(size, block, rng)
        return self._with_rows(Lifetimes(*(column[indices] for column in rows)))

    def panels(self, models: list[Any]) -> list[Panel]:
        return plots.panels(models, self.data)

    def comparisons(self, model: Any) -> list[Comparison]:
        has_moments = self._is_plain and not self.data.entries.size
        return summary_statistics.compared_moments(model, self.data.values) if has_moments else []

    def quantities(self, model: Any) -> dict[str, Callable[[Any], Any]]:
        return summary_statistics.MOMENTS | summary_statistics.quantiles()

    @cached_property
    def _rows(self) -> Lifetimes:
        return self.given_rows or Lifetimes.of(self.data)

    @cached_property
    def _rare_events(self) -> Floats | None:
        return self._rows.rare_events

    @property
    def _is_plain(self) -> bool:
        return self.data.weights is None and not self.data.intervals.size

    def _with_rows(self, rows: Lifetimes) -> Self:
        return replace(self, data=rows.observations(self.grid), given_rows=rows)

    def _with_weights(self, weights: Floats) -> Self:
        return self._with_rows(self._rows._replace(weight=weights))

    def _without_unseen_starts(self, fit: Fit) -> Fit:
        """A path that never lasts to the first entry has no bearing on the likelihood, so its weight is arbitrary."""
        from scipy.linalg import expm

        first_entry = self.fine.entries[:, 0].min()
        model = fit.model
        lasting = model.initial * expm(model.generator * first_entry).sum(axis=1)
        is_seen = lasting > 1e-7 * lasting.sum()  # as a fraction of the lifetimes that reach the first entry
        if not first_entry or not model.initial[~is_seen].any() or not is_seen.any():
            return fit
        model = PhaseType(model.initial * is_seen / model.initial[is_seen].sum(), model.generator)
        return with_loglik(replace(fit, model=model), self.loglik(model))


@dataclass(frozen=True, eq=False, kw_only=True)
class GroupedProblem(PhaseTypeProblem):
    """Counts in intervals. A replicate has the same intervals, and the same ones are missing."""

    grouped: Grouped

    @property
    def best_replicates(self) -> str | None:
        return "data" if self.has_few_events else None

    def tail_probabilities(self, model: Any) -> tuple[Floats, Floats]:
        """The probabilities are conditional on the observation window."""
        breaks = self.grouped.breaks
        probabilities = self._probabilities(model) * ~np.isnan(self.grouped.counts)
        at_least = model.sf(breaks[-1]) + np.cumsum(probabilities[::-1])[::-1]
        total = at_least[0] + model.cdf(breaks[0])
        counts = np.nan_to_num(self.grouped.counts)
        rows = Lifetimes(at_least / total, (at_least - probabilities) / total, counts, probabilities).one_by_one()
        return rows.low, rows.high

    def simulate(self, model: Any, count: int, size: int, rng: np.random.Generator) -> list[Self]:
        probabilities = self._probabilities(model)
        return [self._drawn(probabilities, size, rng) for _ in range(count)]

    def resample(self, fit: Fit, block: int, rng: np.random.Generator) -> Self:
        if self._rare_events is None or block > 1:
            return self._drawn(self.grouped.counts, self.size, rng)
        return self._with_weights(self._rows.random_weights(self._rare_events, rng))

    def panels(self, models: list[Any]) -> list[Panel]:
        return plots.grouped_panels(models, self.grouped)

    def _probabilities(self, model: PhaseType) -> Floats:
        return np.exp(log_probabilities(model, self.grouped.breaks[:-1], self.grouped.breaks[1:]))

    def _drawn(self, weights: Floats, size: int, rng: np.random.Generator) -> Self:
        if not self._rows.are_counts:
            raise ValueError("the counts must be whole numbers, to tell how many observations there are")
        is_observed = ~np.isnan(self.grouped.counts)
        counts = np.full(weights.size, np.nan)
        counts[is_observed] = rng.multinomial(size, weights[is_observed] / weights[is_observed].sum())
        return self._with_counts(counts)

    def _with_weights(self, weights: Floats) -> Self:
        counts = self.grouped.counts.copy()
        counts[counts > 0] = weights
        return self._with_counts(counts)

    def _with_counts(self, counts: Floats) -> Self:
        grouped = Grouped(self.grouped.breaks, counts)
        return replace(self, data=Observations.grouped(grouped), grouped=grouped)
