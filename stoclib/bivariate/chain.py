"""The continuous-time bivariate Markov chain (Mark and Ephraim)."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _arrays as arrays
from .. import _limits, _markov
from .._arrays import Floats, Ints, Seed
from .._model import Model
from ..chain import simulation
from ..chain.dwell import Rates, Records, evaluate
from ..chain.events import per_record
from ..chain.panel_family import STATES
from ..phase_type.distribution import PhaseType
from . import missed
from .blocks import block_sizes, split
from .records import apparent_events, dwell_records, forbidden, without_brief_dwells

_IMPOSSIBLE = 1e-100  # a smaller probability is the kernels' floor, and stands for 0
_STATIONARY = 1e-9
_MOST_MISSED = 10_000  # true dwells for each apparent one, in a simulation
_MOST_AT_ONCE = 1 << 22
_SPARE_DWELLS = 100
_END_SLACK = 1 + 1e-12  # the user's sum of the durations may round differently


class BivariateChain(Model):
    """A Markov chain of which only the block is seen: the observable state, from 0 up.

    `hidden` is the size of the blocks of `generator`: one integer, or one per observable state. `initial`, by
    default the stationary distribution, is normalised within the first state of a record; where it has no
    weight there, the stationary distribution stands in.
    """

    _fields = ("generator", "hidden", "initial")
    generator: Floats
    hidden: Any
    initial: Floats
    _sizes: Ints

    def __init__(self, generator: ArrayLike, hidden: ArrayLike, initial: ArrayLike | None = None) -> None:
        matrix = _markov.square(generator, "generator")
        given = arrays.integers(hidden, "hidden", 1, _limits.HIDDEN_STATES)
        states = given.size if given.ndim else len(matrix) // int(given)
        if given.ndim <= 1 and np.broadcast_to(given, states).sum() != len(matrix):
            raise ValueError(f"blocks of hidden={hidden!r} states do not add up to the {len(matrix)} rows of generator")
        sizes = block_sizes(hidden, states)
        _markov.check_rates(matrix, "generator")
        matrix = _markov.balanced(matrix, 0.0, "generator")
        first = _markov.stationary(matrix) if initial is None else arrays.floats(initial, "initial", 1)
        arrays.non_negative(first, "initial")
        if first.size != len(matrix) or not first.any():
            raise ValueError(f"initial must have {len(matrix)} entries, one per joint state, and not all zero")
        self._set(generator=matrix, hidden=given, initial=first, _sizes=sizes)

    def stationary(self) -> Floats:
        """Return the long-run probability of each joint state."""
        return _markov.stationary(self.generator, self.initial / self.initial.sum())

    def loglik(self, states: Any, durations: Any, *, dead_time: float | None = None, complete: bool = False) -> float:
        """Return the log-likelihood of a record, or of lists of records."""
        complete = arrays.flag(complete, "complete")
        if dead_time := missed.checked_dead_time(dead_time, self._sizes.size):
            events = apparent_events(states, durations, dead_time, complete, allow_nan=True)
            return missed.evaluate(events, dead_time, self._apparent_rates())[0]
        records, _ = dwell_records(states, durations, self._sizes.size, allow_nan=True, complete=complete)
        return evaluate(records, self._rates())[0]

    def filter(self, states: Any, durations: Any, times: ArrayLike | None = None) -> Any:
        """Return the probabilities of the hidden states, given the record so far.

        There is a row for the start of each dwell (equation 25 of the paper), or for each of `times` since the
        start of one record (equation 29). Smaller blocks are padded with zeros.
        """
        records, paths = dwell_records(states, durations, self._sizes.size)
        if times is not None:
            return self._filter_at(records, paths, arrays.floats(times, "times"))
        rates = self._rates()
        loglik, after = evaluate(records, rates, "forward")
        if loglik == -np.inf:
            raise forbidden(records, paths, rates, "the model")
        rows = np.roll(after, 1, axis=0)
        first_rows = np.cumsum([0, *map(len, paths)])[:-1]
        rows[first_rows] = rates.initial[[path[0] for path in paths]]
        return per_record(durations, np.where(rows > _IMPOSSIBLE, rows, 0.0))

    def simulate(self, n: int, rng: Seed = None, *, dead_time: float | None = None) -> tuple[Ints, Floats]:
        """Return `n` consecutive observable states and how long each lasted, from a start drawn from `initial`."""
        n = arrays.count(n, "n", 0)
        generator = arrays.generator(rng)
        dead_time = missed.checked_dead_time(dead_time, STATES)  # missing dwells is simple for any number of states
        states, durations, following = self._walk(self.initial / self.initial.sum(), n, generator)
        drawn = n
        while dead_time:
            states, durations = without_brief_dwells(states, durations, dead_time)
            if states.size > n:  # the last may go on
                break
            per_apparent_dwell = drawn / max(states.size, 1)
            if per_apparent_dwell > _MOST_MISSED and drawn > _MOST_AT_ONCE:
                raise ValueError(f"dead_time is so long that fewer than one dwell in {_MOST_MISSED} would be seen")
            count = min(int((n - states.size + _SPARE_DWELLS) * per_apparent_dwell) + _SPARE_DWELLS, _MOST_AT_ONCE)
            more_states, more_durations, following = self._walk(following, count, generator)
            states = np.append(states, more_states)
            durations = np.append(durations, more_durations)
            drawn += count
        return states[:n], durations[:n]

    def dwell_time(self, state: int) -> PhaseType:
        """Return the distribution of a stay in an observable state, in the long run."""
        inside = self._owners == arrays.count(state, "state", 0, self._sizes.size - 1)
        entering = (self.stationary() @ self._inner_and_exits()[1])[inside]
        if not entering.any():
            raise ValueError(f"state {state} is never entered in the long run, so it has no dwell time")
        return PhaseType(entering / entering.sum(), self.generator[np.ix_(inside, inside)])

    @property
    def _owners(self) -> Ints:
        return np.arange(self._sizes.size).repeat(self._sizes)

    def _inner_and_exits(self) -> tuple[Floats, Floats]:
        same = self._owners[:, None] == self._owners
        rates = _markov.off_diagonal(self.generator)
        return rates * same, rates * ~same

    def _walk(self, first: Floats, count: int, rng: np.random.Generator) -> tuple[Ints, Floats, Floats]:
        """Return so many true dwells from a distribution of the first joint state, and that of the next."""
        inner, exits = self._inner_and_exits()
        _markov.check_exits(inner, exits.sum(axis=1), "a simulation", "an observable jump")
        embedded = _markov.occupation(inner, exits.sum(axis=1)) @ exits
        path = simulation.walk(first, embedded, count + 1, rng)
        durations = simulation.absorption_times(inner, exits, path[:-1], path[1:], rng)
        return self._owners[path[:-1]], durations, np.eye(len(inner))[path[-1]]

    def _apparent_rates(self, in_equilibrium: bool = False) -> Rates:
        """A stationary `initial` becomes zeros, which ask for the equilibrium of the apparent dwells."""
        rates = self._rates()
        is_stationary = np.allclose(self.initial / self.initial.sum(), self.stationary(), rtol=_STATIONARY, atol=0)
        return rates._replace(initial=0 * rates.initial) if is_stationary or in_equilibrium else rates

    def _rates(self) -> Rates:
        first = self.initial
        owners = self._owners
        if not np.bincount(owners, first).all():
            for fallback in self.stationary(), 1.0:
                first = np.where(np.bincount(owners, first)[owners] > 0, first, fallback)
        return split(_markov.off_diagonal(self.generator), first / np.bincount(owners, first)[owners], self._sizes)

    def _filter_at(self, records: Records, paths: list[Ints], times: Floats) -> Floats:
        """Cut the dwells at `times`: each cut is a row that repeats its state."""
        if len(paths) != 1:
            raise ValueError("times goes with one record, which must not be empty")
        durations = records.events.times[0]
        starts = np.append(0.0, np.cumsum(durations, dtype=float))
        is_within = (times >= 0) & (times <= starts[-1] * _END_SLACK)
        arrays.require(is_within, times, "times", f"within the record, from 0 to {starts[-1]:g}")
        cuts = times.ravel()
        cut_rows = np.minimum(np.searchsorted(starts, cuts, side="right"), durations.size) - 1

        # A piece begins at the start of each row, and at each cut.
        rows = np.append(np.arange(durations.size), cut_rows)
        begins = np.append(np.zeros(durations.size), cuts - starts[cut_rows])
        order = np.lexsort((begins, rows))
        rows = rows[order]
        begins = begins[order]
        is_last_of_its_row = np.diff(rows, append=-1) != 0
        ends = np.where(is_last_of_its_row, durations[rows], np.roll(begins, -1))

        at_each_piece: Floats = self.filter(paths[0][rows], np.maximum(ends - begins, 0.0))
        pieces_of_cuts = np.argsort(order)[durations.size :]
        return at_each_piece[pieces_of_cuts].reshape(*times.shape, int(self._sizes.max()))
