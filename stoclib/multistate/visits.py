"""`Visits`: subjects whose state is seen now and then."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._arrays import Bools, Floats
from .._model import Immutable
from ..fitting.covariates import Categorical, Columns, rows_of
from ..fitting.figures import Panel
from ..fitting.problem import Finding
from .data import Likelihood, MultiStateData
from .multi_state import MultiState
from .prevalence import prevalence_panels
from .specification import name_array
from .visit_codes import VisitCodes
from .visit_pass import VisitPass
from .visit_residuals import Forecasts
from .visit_rows import VisitRows
from .visit_simulation import simulated_visits, with_missed_visits

_SUBSAMPLE = 30_000  # rows on which the starts of a large fit are compared
_PIECES = 200  # of consecutive rows, which make up that subsample
_FEWEST_SUBJECTS = 20  # to resample; with fewer, replicates are simulated


class Visits(Immutable, MultiStateData):
    """The states of some subjects, seen at visits: panel data, with a row for each look at a subject.

    What happened between two visits is unknown. The likelihood is conditional on each subject's first row. The rows may
    come in any order; those of one subject and one time keep theirs.

    Parameters
    ----------
    subject : array_like of shape (rows,)
        Who was seen: numbers or strings.
    time : array_like of shape (rows,)
        When, in any unit.
    state : array_like of shape (rows,)
        What was seen. An entry may be a set, which means one of those states.
    exact : list
        The states, such as death, whose every entry has a row at its exact time.
    certain : array_like of bool, optional
        The rows that are known not to be misread.
    covariates : DataFrame or dict of columns, optional
        A row's values hold until the subject's next row. Text columns are categories.

    Examples
    --------
    >>> import stoclib
    >>> stoclib.Visits(["A", "A", "B", "B"], [0, 1.5, 0, 2], ["well", "dead", "ill", {"well", "ill"}], exact=["dead"])
    Visits(4 rows of 2 subjects, exact=['dead'])
    """

    _rows: VisitRows

    def __init__(
        self,
        subject: ArrayLike,
        time: ArrayLike,
        state: Any,
        *,
        exact: Any = (),
        certain: ArrayLike | None = None,
        covariates: Any = None,
    ) -> None:
        vars(self)["_rows"] = VisitRows.of(subject, time, state, exact, certain, covariates)

    @classmethod
    def _of(cls, rows: VisitRows) -> "Visits":
        visits = cls.__new__(cls)
        vars(visits)["_rows"] = rows
        return visits

    def __len__(self) -> int:
        return self._rows.time.size

    def __repr__(self) -> str:
        rows = self._rows
        more = f", exact={list(rows.exact)}" * bool(rows.exact) + f", covariates={list(rows.columns)}" * bool(
            rows.columns
        )
        return f"Visits({len(self)} rows of {rows.firsts.size - 1} subjects{more})"

    @property
    def subject(self) -> NDArray[Any]:
        """The subject of each row.

        Examples
        --------
        >>> import stoclib
        >>> stoclib.Visits([7, 7], [0, 2], ["well", "ill"]).subject.tolist()
        [7, 7]
        """
        return self._rows.as_given(self._rows.subject)

    @property
    def time(self) -> Floats:
        """The time of each row.

        Examples
        --------
        >>> import stoclib
        >>> stoclib.Visits([7, 7], [0, 2], ["well", "ill"]).time.tolist()
        [0.0, 2.0]
        """
        return self._rows.as_given(self._rows.time)

    @property
    def state(self) -> NDArray[Any]:
        """What each row shows.

        Examples
        --------
        >>> import stoclib
        >>> stoclib.Visits([7, 7], [0, 2], ["well", "ill"]).state.tolist()
        ['well', 'ill']
        """
        return self._rows.as_given(name_array(self._rows.outcomes)[self._rows.seen])

    @property
    def exact(self) -> tuple[Hashable, ...]:
        """The states whose entries are timed exactly.

        Examples
        --------
        >>> import stoclib
        >>> stoclib.Visits([7, 7], [0, 2], ["well", "dead"], exact=["dead"]).exact
        ('dead',)
        """
        return self._rows.exact

    @property
    def certain(self) -> Bools:
        """Whether each row is known not to be misread.

        Examples
        --------
        >>> import stoclib
        >>> stoclib.Visits([7, 7], [0, 2], ["well", "ill"], certain=[1, 0]).certain.tolist()
        [True, False]
        """
        return self._rows.as_given(self._rows.certain)

    @property
    def covariates(self) -> dict[str, NDArray[Any]]:
        """The columns of covariates, by name.

        Examples
        --------
        >>> import stoclib
        >>> stoclib.Visits([7, 7], [0, 2], ["well", "ill"], covariates={"age": [60, 62]}).covariates
        {'age': array([60., 62.])}
        """
        return {
            name: self._rows.as_given(np.array(each.categories)[each.codes] if isinstance(each, Categorical) else each)
            for name, each in self._rows.columns.items()
        }

    # ---- Fitting

    @property
    def _size(self) -> int:
        return self._rows.ends.size

    def _conditions(self) -> tuple[Columns, int]:
        return rows_of(self._rows.columns, self._rows.ends - 1), self._size

    def _likelihood(self, model: MultiState) -> Likelihood:
        return VisitPass(self._rows, model)

    def _explain_zero_likelihood(self, model: MultiState) -> None:
        """Look for a row of probability zero where every rate and every gap is about 1, so that nothing underflows."""
        rows = self._rows
        steps = np.append(0.0, np.cumsum(np.diff(rows.time) != 0))
        on_device = VisitPass(replace(rows, time=steps), model)
        impossible = on_device.impossible_rows(model)
        if impossible.size:
            row = impossible[0]
            is_instant = rows.time[row] == rows.time[row - 1]
            advice = "give the rows different times" if is_instant else "add a link or `misread`, or correct the row"
            others = f"; the same holds for {impossible.size - 1} more" * (impossible.size > 1)
            raise ValueError(
                f"{rows.place(row)}, has {rows.shown(row)} after {rows.shown(row - 1)}, which the model forbids given "
                f"the subject's rows so far: {advice}{others}"
            )

    def _rough_rates(self, model: MultiState) -> Floats:
        """Take each change between two visits for one jump. Links that look alike keep the ratios of the model's."""
        rows = self._rows
        design = model._design
        codes = VisitCodes(rows, model)
        size = len(codes.labels)
        shares = codes.labels / codes.labels.sum(axis=1, keepdims=True)
        before = codes.of_rows[rows.ends - 1]
        counts = np.bincount(before * size + codes.of_rows[rows.ends], minlength=size**2).reshape(size, size)
        changes = shares.T @ counts @ shares + 0.5  # half a jump, so that no rate is 0
        exposures = np.bincount(before, rows.gaps, size) @ shares + (rows.gaps.mean() or 1.0)

        source, target = design.label_of[design.sources], design.label_of[design.targets]
        own = model._coefficients.rates[0, :, 0]
        is_alike = (source[:, None] == source) & (target[:, None] == target)
        shifts = np.log(changes[source, target] / exposures[source]) - is_alike @ own / is_alike.sum(axis=1)
        shifts[~design.changes_label] = shifts[design.changes_label].mean() if design.changes_label.any() else 0.0
        return np.asarray(np.exp(own + shifts))

    def _subsample(self) -> "Visits | None":
        if len(self) < 3 * _SUBSAMPLE:
            return None
        firsts = np.arange(_PIECES) * (len(self) // _PIECES)
        return Visits._of(self._rows.pieces(firsts, firsts + _SUBSAMPLE // _PIECES))

    # ---- Hidden states

    def _posterior(self, model: MultiState) -> Floats:
        return self._rows.as_given(self._checked_pass(model).distributions(model._coefficients)[1])

    def _viterbi(self, model: MultiState) -> Any:
        return model._named(self._rows.as_given(self._checked_pass(model).viterbi(model)))

    def _checked_pass(self, model: MultiState) -> VisitPass:
        on_device = VisitPass(self._rows, model)
        if on_device(model._coefficients)[0][0] == -np.inf:
            self._explain_zero_likelihood(model)
            raise ValueError("the likelihood of the data underflows under this model: check the unit of its rates")
        return on_device

    # ---- Replicates and pictures

    @property
    def _is_ordered(self) -> bool:
        return False

    @property
    def _best_replicates(self) -> str:
        """Simulation must guess the visits that death prevented, so resampling is better."""
        return "data" if self._rows.firsts.size > _FEWEST_SUBJECTS else "model"

    def _tail_probabilities(self, model: MultiState) -> tuple[Floats, Floats]:
        return self._forecasts(model).tail_probabilities()

    def _own_tests(self, model: MultiState) -> dict[str, Finding]:
        return self._forecasts(model).tests()

    def _forecasts(self, model: MultiState) -> Forecasts:
        return Forecasts(self._rows, model, self._checked_pass(model))

    def _plan(self, model: MultiState, rng: np.random.Generator) -> "Visits":
        return Visits._of(with_missed_visits(self._rows, model, rng))

    def _simulate(self, model: MultiState, count: int, size: int, rng: np.random.Generator) -> Sequence["Visits"]:
        """Replicates have the size of the data, or of its subsample: smaller ones have emptier tables of counts."""
        plan = self if size >= self._size else self._subsample() or self
        return [Visits._of(rows) for rows in simulated_visits(plan._rows, model, count, rng)]

    def _resample(self, block: int, rng: np.random.Generator) -> "Visits":
        firsts = self._rows.firsts
        if block > 1 or firsts.size < 3:
            raise ValueError(
                "visits are resampled by whole subjects: give no block, or for one subject, method='model'"
            )
        chosen = rng.integers(firsts.size - 1, size=firsts.size - 1)
        return Visits._of(self._rows.pieces(firsts[chosen], firsts[chosen + 1]))

    def _panels(self, models: list[MultiState]) -> list[Panel]:
        return prevalence_panels(self._rows, models)
