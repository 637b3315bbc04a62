"""Simulate a multi-state model at given visits.

The state at a visit is drawn from the transition probabilities, so fast rates cost no more than slow ones. Only an
entry into an exactly timed state needs its moment, which bisection finds.
"""

from dataclasses import replace

import numpy as np

from .._arrays import Bools, Floats, Ints
from .multi_state import MultiState
from .visit_codes import ORDINARY, VisitCodes
from .visit_pass import advanced
from .visit_rows import VisitRows

_BISECTIONS = 30  # of the logarithm of an entry's delay, which they find to 7 digits
_SHORTEST_DELAY = 2.0**-64  # as a share of the time to the next visit
_MOST_ENTRIES = 10_000  # between two visits of one subject
_ROWS_AT_ONCE = 1 << 20  # of the replicates that are simulated together


def simulated_visits(plan: VisitRows, model: MultiState, count: int, rng: np.random.Generator) -> list[VisitRows]:
    """Return `count` replicates with the subjects, times and covariates of `plan`, and its first rows."""
    simulation = VisitSimulation(plan, model, rng)
    at_once = max(_ROWS_AT_ONCE // plan.time.size, 1)
    return [rows for first in range(0, count, at_once) for rows in simulation.run(min(at_once, count - first))]


def with_missed_visits(rows: VisitRows, model: MultiState, rng: np.random.Generator) -> VisitRows:
    """Replace each exactly timed death by the later visits of a random survivor who was followed for longer.

    Otherwise a replicate's subjects would end at their real deaths as well as at their simulated ones, and so be
    followed for less time than the real subjects were.
    """
    codes = VisitCodes(rows, model)
    is_death = codes.is_timed & ~(codes.possible & model._design.can_be_left).any(axis=1)
    firsts, lasts = rows.firsts[:-1], rows.firsts[1:] - 1
    elapsed = rows.time - np.repeat(rows.time[firsts], np.diff(rows.firsts))
    has_died = is_death[codes.of_rows[lasts]]
    survivors = np.flatnonzero(~has_died)
    survivors = survivors[np.argsort(elapsed[lasts[survivors]])]
    shorter = np.searchsorted(elapsed[lasts[survivors]], elapsed[lasts], side="right")
    dead = np.flatnonzero(has_died & (shorter < survivors.size))
    donors = survivors[rng.integers(shorter[dead], survivors.size)] if dead.size else dead

    # Pair each of those subjects with every row of its donor, and keep the rows after the death.
    lengths = lasts[donors] + 1 - firsts[donors]
    takers = np.repeat(dead, lengths)
    lent = np.arange(lengths.sum()) + np.repeat(firsts[donors] - (np.cumsum(lengths) - lengths), lengths)
    is_later = elapsed[lent] > elapsed[lasts[takers]]
    takers, lent = takers[is_later], lent[is_later]
    kept = np.delete(np.arange(rows.time.size), lasts[dead])
    order = np.argsort(np.append(kept, lasts[takers]), kind="stable")
    sources = np.append(kept, lasts[takers])[order]  # the new rows take the covariates of the death's row
    looks = np.append(kept, lent)[order]
    times = np.append(rows.time[kept], rows.time[firsts[takers]] + elapsed[lent])[order]
    longer = rows.taken(sources, rows.is_first[sources])
    return replace(longer, time=times, seen=rows.seen[looks], certain=rows.certain[looks])


def drawn(weights: Floats, rng: np.random.Generator) -> Ints:
    """Draw a column for each row of `weights`, with chances in proportion to them."""
    totals = np.cumsum(weights, axis=1)
    return np.asarray((totals >= (1 - rng.random((len(totals), 1))) * totals[:, -1:]).argmax(axis=1))


class VisitSimulation:
    """All subjects advance in step: each to its next visit, or to its next entry if that comes first."""

    def __init__(self, plan: VisitRows, model: MultiState, rng: np.random.Generator) -> None:
        self._plan = plan
        self._model = model
        self._rng = rng
        self._codes = VisitCodes(plan, model)
        self._links = self._codes.links_without_entries
        self._features = model._features(plan.columns, plan.time.size)
        self._identity = np.eye(len(model.states))

    def run(self, count: int) -> list[VisitRows]:
        """Return `count` replicates."""
        plan = self._plan
        is_final = self._codes.is_exact & ~self._model._design.can_be_left
        is_last = np.append(plan.is_first[1:], True)

        rows = np.tile(plan.firsts[:-1], count)  # the latest planned row of each subject
        subjects = np.arange(rows.size)
        times = plan.time[rows]
        states = drawn(self._codes.distributions(self._model._coefficients.readings)[rows], self._rng)
        entries = np.zeros(rows.size, np.int64)  # since that row
        log = [(subjects, rows, times, states, entries > 0)]
        while (is_going := ~is_last[rows] & ~is_final[states]).any():
            subjects, rows, times, states, entries = (
                each[is_going] for each in (subjects, rows, times, states, entries)
            )
            times, states, has_entered = self._step(rows, times, states)
            rows = rows + ~has_entered
            entries = (entries + 1) * has_entered
            if entries.max() > _MOST_ENTRIES:
                raise ValueError(
                    f"the model enters its exactly timed states over {_MOST_ENTRIES} times between two visits: check "
                    "the unit of its rates"
                )
            log.append((subjects, rows, times, states, has_entered))
        return self._replicates(count, *map(np.concatenate, zip(*log, strict=True)))

    def _step(self, rows: Ints, times: Floats, states: Ints) -> tuple[Floats, Ints, Bools]:
        """Return the time and the state of each subject's next row, and whether that is an entry."""
        next_times = self._plan.time[rows + 1]
        ahead = self._ahead(rows, states, next_times - times)
        levels = self._rng.random(rows.size)  # an entry comes when the chance of none so far falls to this
        has_entered = (ahead.sum(axis=1) < levels) & (self._links[:, 2] != ORDINARY).any()
        next_states = drawn(ahead, self._rng)
        if has_entered.any():
            at = np.flatnonzero(has_entered)
            delays, next_states[at] = self._entries(rows[at], states[at], next_times[at] - times[at], levels[at])
            next_times[at] = np.minimum(times[at] + delays, next_times[at])
        return next_times, next_states, has_entered

    def _entries(self, rows: Ints, states: Ints, gaps: Floats, levels: Floats) -> tuple[Floats, Ints]:
        """Return the delay and the target state of entries that are known to come within the `gaps`."""
        delays = gaps
        factor = _SHORTEST_DELAY
        for _ in range(_BISECTIONS):
            factor **= 0.5
            is_earlier = self._ahead(rows, states, delays * factor).sum(axis=1) < levels
            delays = np.where(is_earlier, delays * factor, delays)
        sources, targets, kinds = self._links.T
        rates = np.exp(self._model._coefficients.rates[0] @ self._features[:, rows]).T
        flows = self._ahead(rows, states, delays)[:, sources] * rates * (kinds != ORDINARY)
        return delays, targets[drawn(flows, self._rng)]

    def _ahead(self, rows: Ints, states: Ints, gaps: Floats) -> Floats:
        """Return the chance of each state after the `gaps`, with no entry meanwhile."""
        return advanced(self._model, self._links, self._identity[states], gaps, self._features[:, rows])

    def _replicates(
        self, count: int, subjects: Ints, rows: Ints, times: Floats, states: Ints, is_entry: Bools
    ) -> list[VisitRows]:
        """Read the true states as the plan's rows were read, and divide the rows among the replicates."""
        plan = self._plan
        model = self._model
        misread = drawn(model._coefficients.readings[0, states], self._rng)
        labels = np.where(plan.certain[rows], model._design.label_of[states], misread)
        is_first = plan.is_first[rows] & ~is_entry

        # A first row stays as it is. So does a set, if it holds the label.
        codes = self._codes.of_rows[rows]
        is_in_set = (self._codes.labels.sum(axis=1) > 1)[codes] & self._codes.labels[codes, labels]
        outcomes = tuple(dict.fromkeys([*model._labels, *plan.outcomes]))
        planned = np.array([outcomes.index(outcome) for outcome in plan.outcomes])[plan.seen[rows]]
        seen = np.where(is_first | is_in_set & ~is_entry & ~self._codes.is_timed[codes], planned, labels)

        order = np.argsort(subjects, kind="stable")
        cuts = np.searchsorted(subjects[order], np.arange(1, count) * (plan.firsts.size - 1))
        return [
            replace(plan.taken(rows[some], is_first[some]), time=times[some], seen=seen[some], outcomes=outcomes)
            for some in np.split(order, cuts)
        ]
