"""The continuous-time bivariate Markov chain (Mark and Ephraim)."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _arrays as arrays
from .. import _limits
from .._arrays import Floats, Ints, Seed
from .._model import Model
from ..hmm import simulation
from ..hmm.dwell import Rates, Records, evaluate
from ..hmm.events import per_record
from ..numerics import markov
from ..phase_type.distribution import PhaseType
from . import missed
from .blocks import block_sizes, split
from .observations import apparent_events, dwell_records, forbidden, without_brief_dwells
from .panel_family import STATES

_IMPOSSIBLE = 1e-100  # a smaller probability comes from the kernels' lower bound, and stands for 0
_MAX_MISSED = 10_000  # true dwells per apparent dwell that a simulation allows
_MAX_AT_ONCE = 1 << 22  # true dwells that are simulated in one round
_SPARE_DWELLS = 100  # simulated beyond the estimate, so that one more round usually suffices


class BivariateChain(Model):
    """A Markov chain whose states are grouped into blocks, of which only the current block is observed.

    The number of the block, counted from 0, is the observable state. The position within it is the hidden state.

    Parameters
    ----------
    generator : array_like of shape (joint states, joint states)
        The rates between the pairs of an observable and a hidden state, block by block. Rows add up to 0.
    hidden : int or sequence of int
        The size of the blocks: one size for all, or one for each observable state.
    initial : array_like of shape (joint states,), optional
        The distribution of the first joint state; by default, the stationary distribution. It is normalised within the
        first observable state of a record. If it has no weight there, the stationary distribution is used instead.

    Raises
    ------
    ValueError
        If `generator` is not a valid generator, or the block sizes do not add up to its size.

    Examples
    --------
    >>> import stoclib
    >>> chain = stoclib.BivariateChain([[-3, 1, 2], [1, -1, 0], [5, 0, -5]], hidden=(2, 1))
    >>> print(f"{chain.dwell_time(0).mean():.4f}")
    1.0000
    """

    _fields = ("generator", "hidden", "initial")
    generator: Floats
    hidden: Any
    initial: Floats
    _sizes: Ints

    def __init__(self, generator: ArrayLike, hidden: ArrayLike, initial: ArrayLike | None = None) -> None:
        matrix = markov.square(generator, "generator")
        given = arrays.integers(hidden, "hidden", 1, _limits.HIDDEN_STATES)
        states = given.size if given.ndim else len(matrix) // int(given)
        if given.ndim <= 1 and np.broadcast_to(given, states).sum() != len(matrix):
            raise ValueError(f"blocks of hidden={hidden!r} states do not add up to the {len(matrix)} rows of generator")
        sizes = block_sizes(hidden, states)
        markov.check_rates(matrix, "generator")
        matrix = markov.balanced(matrix, 0.0, "generator")
        first = markov.stationary(matrix) if initial is None else arrays.floats(initial, "initial", 1)
        arrays.non_negative(first, "initial")
        if first.size != len(matrix) or not first.any():
            raise ValueError(f"initial must have {len(matrix)} entries, one per joint state, and not all zero")
        self._set(generator=matrix, hidden=given, initial=first, _sizes=sizes)

    def stationary(self) -> Floats:
        """Return the long-run probability of each joint state.

        Returns
        -------
        ndarray of shape (joint states,)
            The probabilities add up to 1.

        Examples
        --------
        >>> import stoclib
        >>> chain = stoclib.BivariateChain([[-3, 1, 2], [1, -1, 0], [5, 0, -5]], hidden=(2, 1))
        >>> chain.stationary().round(4)
        array([0.4167, 0.4167, 0.1667])
        """
        return markov.stationary(self.generator, self.initial / self.initial.sum())

    def loglik(self, states: Any, durations: Any, *, dead_time: float | None = None, complete: bool = False) -> float:
        """Return the log-likelihood of a record, or of lists of records.

        Parameters
        ----------
        states : array_like of int, of shape (n,), or list of them
            The observable state of each row, from 0 up. Rows that repeat a state are one dwell. A list holds
            independent records.
        durations : array_like, like `states`
            How long each row lasted, in the unit of the rates.
        dead_time : float, optional
            Dwells shorter than this were missed, and their time was added to the surrounding dwell. This requires two
            observable states.
        complete : bool
            Whether the last dwell of each record ended in a jump. By default it was right-censored.

        Returns
        -------
        float
            The log-likelihood, which is -inf if the record is impossible under the model.

        Raises
        ------
        ValueError
            If a state is unknown, a duration is negative, or a dwell is shorter than `dead_time`.

        Examples
        --------
        >>> import stoclib
        >>> chain = stoclib.BivariateChain([[-3, 1, 2], [1, -1, 0], [5, 0, -5]], hidden=(2, 1))
        >>> round(chain.loglik([0, 1, 0], [1.2, 0.3, 0.7]), 4)
        -2.2275
        >>> round(chain.loglik([0, 1, 0], [1.2, 0.3, 0.7], dead_time=0.05), 4)
        -1.8713
        """
        complete = arrays.flag(complete, "complete")
        if dead_time := missed.checked_dead_time(dead_time, self._sizes.size):
            events = apparent_events(states, durations, dead_time, complete, allow_nan=True)
            return missed.evaluate(events, dead_time, self._apparent_rates())[0]
        records, _ = dwell_records(states, durations, self._sizes.size, allow_nan=True, complete=complete)
        return evaluate(records, self._rates())[0]

    def filter(self, states: Any, durations: Any, times: ArrayLike | None = None) -> Any:
        """Return the probabilities of the hidden states, given the record so far.

        Parameters
        ----------
        states : array_like of int, of shape (n,), or list of them
            The observable state of each row, from 0 up. Rows that repeat a state are one dwell. A list holds
            independent records.
        durations : array_like, like `states`
            How long each row lasted, in the unit of the rates.
        times : array_like, optional
            Times since the start of one record (equation 29 of Mark and Ephraim). By default, the start of each row
            (their equation 25).

        Returns
        -------
        ndarray of shape (rows or times, largest block), or list of them
            Smaller blocks are padded with zeros.

        Raises
        ------
        ValueError
            If the record is impossible, or a time is outside it.

        Examples
        --------
        >>> import stoclib
        >>> chain = stoclib.BivariateChain([[-3, 1, 2], [1, -1, 0], [5, 0, -5]], hidden=(2, 1))
        >>> chain.filter([1, 0], [0.3, 2.0], times=[0.5, 2.0]).round(3)
        array([[0.805, 0.195],
               [0.304, 0.696]])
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
        """Simulate a record, from a start that is drawn from `initial`.

        Parameters
        ----------
        n : int
            The number of dwells.
        rng : int or numpy.random.Generator, optional
            The seed. The same seed gives the same draws on every device, up to rounding.
        dead_time : float, optional
            Miss the dwells shorter than this, as a recorder would. `n` then counts the apparent dwells.

        Returns
        -------
        states : ndarray of int, of shape (n,)
            The observable states.
        durations : ndarray of shape (n,)
            The length of each dwell. None is censored.

        Raises
        ------
        ValueError
            If the chain may stop jumping, or almost no dwell would be seen.

        Examples
        --------
        >>> import stoclib
        >>> chain = stoclib.BivariateChain([[-3, 1, 2], [1, -1, 0], [5, 0, -5]], hidden=(2, 1))
        >>> states, durations = chain.simulate(100_000, rng=0)
        >>> print(f"{durations[states == 1].mean():.2f}")
        0.20
        """
        n = arrays.count(n, "n", 0)
        generator = arrays.generator(rng)
        dead_time = missed.checked_dead_time(dead_time, STATES)  # a simulation allows any number of states
        states, durations, following = self._walk(self.initial / self.initial.sum(), n, generator)
        drawn = n
        while dead_time:
            states, durations = without_brief_dwells(states, durations, dead_time)
            if states.size > n:  # the last dwell may not have ended yet
                break
            per_apparent_dwell = drawn / max(states.size, 1)
            if per_apparent_dwell > _MAX_MISSED and drawn > _MAX_AT_ONCE:
                raise ValueError(f"dead_time is so long that fewer than one dwell in {_MAX_MISSED} would be seen")
            count = min(int((n - states.size + _SPARE_DWELLS) * per_apparent_dwell) + _SPARE_DWELLS, _MAX_AT_ONCE)
            more_states, more_durations, following = self._walk(following, count, generator)
            states = np.append(states, more_states)
            durations = np.append(durations, more_durations)
            drawn += count
        return states[:n], durations[:n]

    def dwell_time(self, state: int) -> PhaseType:
        """Return the distribution of the dwell time in an observable state, in the long run.

        Parameters
        ----------
        state : int
            The observable state.

        Returns
        -------
        PhaseType
            The distribution of the true dwells, including those that a recorder would miss.

        Raises
        ------
        ValueError
            If the state is unknown, or never entered in the long run.

        Examples
        --------
        >>> import stoclib
        >>> chain = stoclib.BivariateChain([[-3, 1, 2], [1, -1, 0], [5, 0, -5]], hidden=(2, 1))
        >>> print(f"{chain.dwell_time(1).mean():.4f}")
        0.2000
        """
        inside = self._observable_states == arrays.count(state, "state", 0, self._sizes.size - 1)
        entering = (self.stationary() @ self._inner_and_exits()[1])[inside]
        if not entering.any():
            raise ValueError(f"state {state} is never entered in the long run, so it has no dwell time")
        return PhaseType(entering / entering.sum(), self.generator[np.ix_(inside, inside)])

    @property
    def _observable_states(self) -> Ints:
        """The observable state of each joint state."""
        return np.arange(self._sizes.size).repeat(self._sizes)

    def _inner_and_exits(self) -> tuple[Floats, Floats]:
        same = self._observable_states[:, None] == self._observable_states
        rates = markov.off_diagonal(self.generator)
        return rates * same, rates * ~same

    def _walk(self, first: Floats, count: int, rng: np.random.Generator) -> tuple[Ints, Floats, Floats]:
        """Simulate `count` true dwells, from the distribution `first` of the joint state.

        Returns their observable states, their durations, and the next joint state as a unit vector.
        """
        inner, exits = self._inner_and_exits()
        markov.check_exits(inner, exits.sum(axis=1), "a simulation", "an observable jump")
        embedded = markov.occupation(inner, exits.sum(axis=1)) @ exits
        path = simulation.walk(first, embedded, count + 1, rng)
        durations = simulation.absorption_times(inner, exits, path[:-1], path[1:], rng)
        return self._observable_states[path[:-1]], durations, np.eye(len(inner))[path[-1]]

    def _apparent_rates(self, in_equilibrium: bool = False) -> missed.ApparentRates:
        """Return the rates for `missed.py`. A stationary `initial` selects the equilibrium of the apparent dwells."""
        is_stationary = np.allclose(self.initial / self.initial.sum(), self.stationary(), rtol=1e-9, atol=0)
        initial = None if is_stationary or in_equilibrium else self._rates().initial
        return missed.ApparentRates(markov.with_diagonal(self.generator), self._sizes, initial)

    def _rates(self) -> Rates:
        first = self.initial
        observable = self._observable_states
        if not np.bincount(observable, first).all():
            for fallback in self.stationary(), 1.0:
                first = np.where(np.bincount(observable, first)[observable] > 0, first, fallback)
        block_totals = np.bincount(observable, first)[observable]
        return split(markov.off_diagonal(self.generator), first / block_totals, self._sizes)

    def _filter_at(self, records: Records, paths: list[Ints], times: Floats) -> Floats:
        """Return the filter at `times`, by splitting the dwells there into rows that repeat their state."""
        if len(paths) != 1:
            raise ValueError("times goes with one record, which must not be empty")
        durations = records.events.times[0]
        starts = np.append(0.0, np.cumsum(durations, dtype=float))
        is_within = (times >= 0) & (times <= starts[-1] * (1 + 1e-12))  # the user's sum may round differently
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
