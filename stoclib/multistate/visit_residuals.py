"""What a model forecasts for each row of `Visits`, given the subject's earlier rows, and how the rows compare with it.

Two things are forecast, so that it does not matter when a subject would have been seen had it not died:

- the time to the next entry into an exactly timed state, which the subject's last row may censor;
- the label of each row, given whether the row is such an entry.
"""

import numpy as np

from .._arrays import Floats, Ints
from ..fitting.problem import Finding
from ..numerics import TINY
from .multi_state import MultiState
from .visit_codes import ORDINARY
from .visit_pass import VisitPass, advanced
from .visit_rows import VisitRows

_FOREGONE = 1e-6  # a label whose alternatives are less probable than this tells nothing
_MODERATE, _LARGE = 0.03, 0.1  # differences between an observed and an expected share of the rows
_GAP_CLASSES = ("the shortest third", "the middle third", "the longest third")


class Forecasts:
    """The forecasts of a model for each interval."""

    def __init__(self, rows: VisitRows, model: MultiState, on_device: VisitPass) -> None:
        self._rows = rows
        self._names = model._labels
        codes = on_device.codes
        readings = model._coefficients.readings[0]
        filtered, _ = on_device.distributions(model._coefficients)
        ahead = advanced(model, codes.links_without_entries, filtered, rows.gaps, on_device.features)
        self._survivals = np.clip(ahead.sum(axis=1), TINY, 1.0)  # the chance of no entry within the interval
        self._has_entries = bool((codes.links[:, 2] != ORDINARY).any())
        self._is_timed = codes.is_timed[codes.of_rows[rows.ends]]

        own_labels = np.eye(len(self._names))[model._design.label_of]
        weights = np.where(rows.certain[rows.ends, None], ahead @ own_labels, ahead @ readings)
        sources, targets, kinds = codes.links.T
        rates = np.exp(model._coefficients.rates[0] @ on_device.features[:, self._is_timed]).T
        weights[self._is_timed] = (ahead[self._is_timed][:, sources] * rates * (kinds != ORDINARY)) @ own_labels[
            targets
        ]
        self._chances = weights / np.maximum(weights.sum(axis=1, keepdims=True), TINY)  # (intervals, labels)

        is_single = codes.labels.sum(axis=1) == 1
        self._labels = np.where(is_single, codes.labels.argmax(axis=1), len(self._names))[codes.of_rows]  # or a set
        self._is_telling = (self._labels[rows.ends] < len(self._names)) & (self._chances.max(axis=1) < 1 - _FOREGONE)

    def tail_probabilities(self) -> tuple[Floats, Floats]:
        """Return the chance of at least each observation, and of more: first of the labels, and then of the times."""
        chances = self._chances[self._is_telling]
        labels = self._labels[self._rows.ends[self._is_telling], None]
        positions = np.arange(len(self._names))
        at_least = (chances * (positions >= labels)).sum(axis=1)
        beyond = (chances * (positions > labels)).sum(axis=1)
        if not self._has_entries:
            return at_least, beyond
        begins_a_wait = self._rows.is_first[self._rows.ends - 1] | np.append(False, self._is_timed[:-1])
        heads = np.flatnonzero(begins_a_wait)
        survivals = np.multiply.reduceat(self._survivals, heads)
        has_ended = np.logical_or.reduceat(self._is_timed, heads)
        is_at_risk = has_ended | (survivals < 1 - _FOREGONE)
        return np.append(at_least, survivals[is_at_risk]), np.append(beyond, (survivals * has_ended)[is_at_risk])

    def tests(self) -> dict[str, Finding]:
        """Compare the counts of the next label with the forecasts: by the last two labels, and by the gap's length."""
        rows = self._rows
        shown = [*map(repr, self._names), "a set"]
        last = self._labels[rows.ends - 1]
        earlier = np.where(rows.is_first[rows.ends - 1], len(shown), self._labels[rows.ends - 2])
        histories = [f"after {first} and then {second}" for first in shown for second in shown]
        histories += [f"after a first row with {label}" for label in shown]
        thirds = np.searchsorted(np.quantile(rows.gaps, [1 / 3, 2 / 3]), rows.gaps)
        gaps = [f"after {label} and {third} of gaps" for third in _GAP_CLASSES for label in shown]
        return {
            "next state": self._pearson(earlier * len(shown) + last, histories),
            "gap length": self._pearson(thirds * len(shown) + last, gaps),
        }

    def _pearson(self, groups: Ints, descriptions: list[str]) -> Finding:
        """Return Pearson's statistic of the table of groups by labels, and describe its worst cell."""
        shape = len(descriptions), len(self._names)
        groups = groups[self._is_telling]
        labels = self._labels[self._rows.ends[self._is_telling]]
        observed = np.bincount(groups * shape[1] + labels, minlength=shape[0] * shape[1]).reshape(shape)
        expected = np.transpose([np.bincount(groups, each, shape[0]) for each in self._chances[self._is_telling].T])
        terms = (observed - expected) ** 2 / (expected + 1)  # the 1 keeps nearly empty cells from dominating
        group, label = np.unravel_index(terms.argmax(), shape)
        size = abs(observed[group, label] - expected[group, label]) / max(observed[group].sum(), 1)
        words = (
            f"{descriptions[group]}, {observed[group, label]} of {observed[group].sum()} rows show "
            f"{self._names[label]!r}, where the model expects {expected[group, label]:.1f}"
        )
        return Finding(float(terms.sum()), float(size), words, _MODERATE, _LARGE)
