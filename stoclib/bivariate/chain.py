"""The continuous-time bivariate Markov chain (Mark and Ephraim)."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _arrays as arrays
from .. import _limits, _markov
from .._arrays import Floats, Ints, Seed
from .._model import Model
from ..chain import simulation
from ..chain.dwell import Rates, Records, evaluate, first_impossible
from ..chain.events import Events, matching_records, per_record
from ..phase_type.distribution import PhaseType


def block_sizes(hidden: Any, states: int) -> Ints:
    """Return the hidden states of each of the observable `states`."""
    sizes = arrays.integers(hidden, "hidden", 1, _limits.HIDDEN_STATES)
    if sizes.shape not in ((), (states,)):
        raise ValueError(
            f"hidden must be one integer or one for each of the {states} observable states, not {hidden!r}"
        )
    return np.broadcast_to(sizes, arrays.count(states, "the number of observable states", 2, _limits.OBSERVABLE_STATES))


def dwell_records(states: Any, durations: Any, count: int, allow_nan: bool = False) -> tuple[Records, list[Ints]]:
    """Check records of `count` observable states. A row that repeats a state continues its dwell."""
    events = Events.checked(durations, "durations", allow_nan=allow_nan)
    paths = [
        arrays.integers(part, name, 0, count - 1)
        for part, name in matching_records(states, "states", durations, "durations")
    ]
    kinds = [np.append(np.where(path[1:] == path[:-1], -1, path[1:]), -1)[: path.size] for path in paths]
    return Records.of(events, paths, kinds), [path for path in paths if path.size]


def forbidden(records: Records, paths: list[Ints], rates: Rates, whose: str) -> ValueError:
    """Return the error for records of likelihood zero."""
    record, row = first_impossible(records, rates)
    where = f"row {row + 1}" + f" of record {record}" * (len(paths) > 1)
    jump = " to ".join(f"state {state}" for state in paths[record][row : row + 2])
    return ValueError(f"the zeros of {whose} forbid the jump into {where}, from {jump} (after row {row})")


def joined(rates: Rates, sizes: Ints) -> Floats:
    """Return blocks as one matrix, without their padding."""
    states, size = rates.initial.shape
    blocks, real = rates.jumps.copy(), (np.arange(size) < sizes[:, None]).ravel()
    blocks[np.arange(states), np.arange(states)] = rates.hidden
    return blocks.transpose(0, 2, 1, 3).reshape(states * size, -1)[np.ix_(real, real)]


def split(matrix: Floats, initial: Floats, sizes: Ints) -> Rates:
    """Undo `joined`."""
    states, size = sizes.size, int(sizes.max())
    real, padded, first = (
        (np.arange(size) < sizes[:, None]).ravel(),
        np.zeros((states * size,) * 2),
        np.zeros(states * size),
    )
    padded[np.ix_(real, real)], first[real] = matrix, initial
    blocks = padded.reshape(states, size, states, size).transpose(0, 2, 1, 3)
    return Rates(
        first.reshape(states, size),
        blocks[np.arange(states), np.arange(states)],
        blocks * (1 - np.eye(states))[..., None, None],
    )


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
        matrix, given = (
            _markov.square(generator, "generator"),
            arrays.integers(hidden, "hidden", 1, _limits.HIDDEN_STATES),
        )
        if len(matrix) % given if given.ndim == 0 else given.sum() != len(matrix):
            raise ValueError(f"blocks of hidden={hidden!r} states do not add up to the {len(matrix)} rows of generator")
        sizes = block_sizes(hidden, given.size if given.ndim else len(matrix) // int(given))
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

    def loglik(self, states: Any, durations: Any) -> float:
        """Return the log-likelihood of a record, or of lists of records. The last dwell of each is cut off."""
        return evaluate(dwell_records(states, durations, self._sizes.size, allow_nan=True)[0], self._rates())[0]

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
        rows[np.cumsum([0, *map(len, paths)])[:-1]] = rates.initial[[path[0] for path in paths]]
        return per_record(durations, np.where(rows > 1e-100, rows, 0.0))

    def simulate(self, n: int, rng: Seed = None) -> tuple[Ints, Floats]:
        """Return `n` consecutive observable states and how long each lasted, from a start drawn from `initial`."""
        n, generator, owners = arrays.count(n, "n", 0), arrays.generator(rng), self._owners
        inner, exits = self._inner_and_exits()
        _markov.check_exits(inner, exits.sum(axis=1), "a simulation", "an observable jump")
        embedded = _markov.occupation(inner, exits.sum(axis=1)) @ exits
        path = simulation.walk(self.initial / self.initial.sum(), embedded, n + 1, generator)
        return owners[path[:-1]], simulation.absorption_times(inner, exits, path[:-1], path[1:], generator)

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
        same, rates = self._owners[:, None] == self._owners, _markov.off_diagonal(self.generator)
        return rates * same, rates * ~same

    def _rates(self) -> Rates:
        first, owners = self.initial, self._owners
        if not np.bincount(owners, first).all():
            for fallback in self.stationary(), 1.0:
                first = np.where(np.bincount(owners, first)[owners] > 0, first, fallback)
        return split(_markov.off_diagonal(self.generator), first / np.bincount(owners, first)[owners], self._sizes)

    def _filter_at(self, records: Records, paths: list[Ints], times: Floats) -> Floats:
        """Cut the dwells at `times`: each cut is a row that repeats its state."""
        if len(paths) != 1:
            raise ValueError("times goes with one record, which must not be empty")
        durations, cuts = records.events.times[0], times.ravel()
        starts = np.append(0.0, np.cumsum(durations, dtype=float))
        arrays.require(
            (times >= 0) & (times <= starts[-1] * (1 + 1e-12)),
            times,
            "times",
            f"within the record, from 0 to {starts[-1]:g}",
        )
        within = np.minimum(np.searchsorted(starts, cuts, side="right"), durations.size) - 1
        dwells, offsets = (
            np.append(np.arange(durations.size), within),
            np.append(np.zeros(durations.size), cuts - starts[within]),
        )
        order = np.lexsort((offsets, dwells))
        dwells, offsets = dwells[order], offsets[order]
        ends = np.where(np.diff(dwells, append=-1) == 0, np.roll(offsets, -1), durations[dwells])
        rows: Floats = self.filter(paths[0][dwells], np.maximum(ends - offsets, 0.0))[
            np.argsort(order)[durations.size :]
        ]
        return rows.reshape(*times.shape, int(self._sizes.max()))
