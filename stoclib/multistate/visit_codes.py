"""What each row of `Visits` says about the true state, under one model's structure."""

from collections.abc import Hashable

import numpy as np

from .._arrays import Bools, Floats, Ints
from .multi_state import MultiState
from .specification import listed
from .visit_rows import Seen, VisitRows

ORDINARY, ENTRY, UNSEEN = range(3)  # the kinds of link: see cl/multistate/interval.cl


class VisitCodes:
    """Rows that say the same share a code. Code 0 says nothing, and codes 1 to `doubtful` may be misread.

    Attributes
    ----------
    of_rows : ndarray of shape (rows,)
    labels : ndarray of shape (codes, labels)
        Whether each label is among those that a code names.
    possible : ndarray of shape (codes, states)
        Whether a state can show a code.
    is_timed : ndarray of shape (codes,)
        Whether the row is the moment of entry into an exactly timed state.
    is_exact : ndarray of shape (states,)
    links : ndarray of shape (links, 3)
        The source, the target and the kind of each link.
    """

    def __init__(self, rows: VisitRows, model: MultiState) -> None:
        design = model._design
        self.is_exact = _exact_states(rows, model)
        self.links = _links(model, self.is_exact)
        named = np.array([_named_states(outcome, rows, model) for outcome in rows.outcomes])  # (outcome, states)
        is_label = np.array([_members(outcome, model) <= set(model._labels) for outcome in rows.outcomes])

        # A row in an exactly timed state is an entry, unless the row before was in that state too.
        is_all_exact = np.asarray(~(named & ~self.is_exact).any(axis=1))
        overlaps = is_all_exact[:, None] & (named @ named.T)  # (earlier outcome, later outcome)
        is_timed = is_all_exact[rows.seen] & ~rows.is_first
        candidates = np.flatnonzero(is_timed)
        is_timed[candidates] = ~overlaps[rows.seen[candidates - 1], rows.seen[candidates]]

        can_be_misread = is_label & ~is_all_exact & bool(design.misread_states.size)
        is_sure = rows.certain | ~can_be_misread[rows.seen]
        keys = (2 * is_sure + is_timed) * len(named) + rows.seen
        is_used = np.bincount(keys) > 0
        self.of_rows: Ints = np.cumsum(is_used)[keys]
        kinds, outcomes = np.divmod(np.flatnonzero(is_used), len(named))
        self.doubtful = int(np.count_nonzero(kinds < 2))
        self.is_timed: Bools = np.append(False, kinds % 2 == 1)
        self._named = np.concatenate([np.ones((1, len(model.states)), bool), named[outcomes]])
        self.labels: Bools = self._named @ np.eye(len(model._labels), dtype=bool)[design.label_of]
        self.possible: Bools = self.looks(model._coefficients.readings)[0] > 0

    def looks(self, readings: Floats) -> Floats:
        """Return the chance that each state shows each code, (batch, codes, states)."""
        result = np.repeat(self._named[None].astype(float), len(readings), axis=0)
        doubtful = slice(1, 1 + self.doubtful)
        result[:, doubtful] = self.labels[doubtful] @ readings.mT
        return result

    def distributions(self, readings: Floats) -> Floats:
        """Return the distribution of the true state at each row, given that row alone, as (rows, states)."""
        looks = self.looks(readings)[0]
        return np.asarray((looks / looks.sum(axis=1, keepdims=True))[self.of_rows])

    def readings_gradient(self, readings: Floats, counts: Floats) -> Floats:
        """Return the gradient by the logarithms of `readings`, given the expected rows, (batch, doubtful, states)."""
        if not self.doubtful:
            return np.zeros(readings.shape)
        doubtful = slice(1, 1 + self.doubtful)
        looks = self.looks(readings)[:, doubtful]
        by_looks = np.divide(counts, looks, out=np.zeros(looks.shape), where=looks > 0)
        return np.asarray(readings * (by_looks.mT @ self.labels[doubtful]))

    @property
    def links_without_entries(self) -> Ints:
        """The links of the process that ends at its next entry into any exactly timed state."""
        links = self.links.copy()
        links[links[:, 2] == ENTRY, 2] = UNSEEN
        return links


def _members(outcome: Seen, model: MultiState) -> frozenset[Hashable]:
    """Return the names in an entry. A tuple is a set too, unless it is a name."""
    if isinstance(outcome, frozenset) or (isinstance(outcome, tuple) and outcome not in model.states + model._labels):
        return frozenset(outcome)
    return frozenset([outcome])


def _states_called(name: Hashable, model: MultiState) -> Bools:
    """Return the states that show the label `name`; or if it is no label, the state with that name."""
    shown = model.observed.values() if name in model._labels else model.states
    return np.array([each == name for each in shown])


def _named_states(outcome: Seen, rows: VisitRows, model: MultiState) -> Bools:
    """Return the states that an entry of the column of states names."""
    found = np.array([_states_called(name, model) for name in _members(outcome, model)])
    if not (found.size and found.any(axis=1).all()):
        has_it = np.flatnonzero(rows.seen == rows.outcomes.index(outcome))
        if has_it.size:
            raise ValueError(
                f"{rows.place(has_it[0])}, has {rows.shown(has_it[0])}, but the states that the model can show are "
                f"{listed(model._labels)}"
            )
    return np.asarray(found.any(axis=0))


def _exact_states(rows: VisitRows, model: MultiState) -> Bools:
    design = model._design
    is_exact_label = np.zeros(len(model._labels), bool)
    for name in rows.exact:
        states = _states_called(name, model)
        if not states.any():
            raise ValueError(
                f"exact names {name!r}, but the states that the model can show are {listed(model._labels)}"
            )
        is_exact_label[design.label_of[states]] = True
    is_exact = is_exact_label[design.label_of]
    for pair, state, label in zip(model.misread, design.misread_states, design.misread_labels, strict=True):
        if is_exact[state] or is_exact_label[label]:
            raise ValueError(f"misread has {pair!r}, but an exactly timed state cannot be misread, or be seen in error")
    return np.asarray(is_exact)


def _links(model: MultiState, is_exact: Bools) -> Ints:
    """Return the links with their kinds.

    An entry into a label that cannot be left need not be UNSEEN, as no path returns from it. So a row whose set holds
    both such a label and others, as in "dead or alive", keeps the chance of both.
    """
    design = model._design
    is_entry = design.changes_label & is_exact[design.targets]
    kinds = np.where(is_entry, np.where(design.can_be_left[design.targets], UNSEEN, ENTRY), ORDINARY)
    return np.column_stack([design.sources, design.targets, kinds])
