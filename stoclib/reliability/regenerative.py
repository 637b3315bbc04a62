"""Markov regenerative processes (Okamura and Dohi, section 5)."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _arrays as arrays
from .. import _limits
from .._arrays import Floats
from .._model import Immutable, distribution_key
from ..fitting.messages import warn
from . import embedded, timers, verification
from .extrapolation import TOLERANCE, is_doubtful
from .transitions import Transitions, checked_chances, checked_exponential, checked_general

_INFINITE_MEAN = 1e150  # in shortest mean sojourns; so large a mean comes from a distribution whose mean is infinite
_IN_STEP = (
    "two timers run side by side, and nothing random ever restarts them, so they may keep in step for ever; the "
    "slightest drift between them may then change the long run: let one timer drive both, or look at transient()"
)


class RegenerativeProcess(Immutable):
    """A process whose transitions take exponential times, or times of any distribution.

    A clock keeps its age while the process moves among its states, and loses it on leaving them. See
    :doc:`/regenerative`.

    Parameters
    ----------
    exponential : iterable of (state, state, float)
        From, to, and the rate. States are any hashable names.
    general : iterable of (distribution, dict)
        A constant delay, a `PhaseType`, a frozen SciPy distribution or a density function; and for each state in which
        its clock runs, the next state, or a dict of their probabilities.

    Attributes
    ----------
    states : tuple
        The states in order of first mention. All results use this order.

    Raises
    ------
    ValueError
        If a transition is not of that form, or there is none.

    Examples
    --------
    >>> import stoclib
    >>> process = stoclib.RegenerativeProcess([("up", "down", 0.1)], [(2.0, {"down": "up"})])
    >>> print(process.states, process.steady_state().round(4))
    ('up', 'down') [0.8333 0.1667]
    """

    exponential: tuple[tuple[Any, Any, float], ...]
    general: tuple[tuple[Any, Mapping[Any, Any]], ...]
    states: tuple[Any, ...]
    _transitions: Transitions
    _cache: dict[Any, Any]  # the distributions' fits and quantiles

    def __init__(
        self, exponential: Iterable[tuple[Any, Any, float]] = (), general: Iterable[tuple[Any, Mapping[Any, Any]]] = ()
    ) -> None:
        timed = tuple(checked_exponential(entry, f"exponential[{i}]") for i, entry in enumerate(exponential))
        clocked = tuple(checked_general(entry, f"general[{i}]") for i, entry in enumerate(general))
        transitions = Transitions(timed, clocked)
        if not transitions.states:
            raise ValueError("a process needs at least one transition")
        vars(self).update(exponential=timed, general=clocked, states=transitions.states)
        vars(self).update(_transitions=transitions, _cache={})

    def __reduce__(self) -> tuple[Any, ...]:
        return RegenerativeProcess, (self.exponential, [(dist, dict(moves)) for dist, moves in self.general])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, RegenerativeProcess) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash((self.exponential, self.states))

    def __repr__(self) -> str:
        _, (exponential, general) = self.__reduce__()
        return f"RegenerativeProcess(exponential={list(exponential)!r}, general={general!r})"

    def transient(self, times: ArrayLike, start: Any = None, phases: int = 50, *, return_error: bool = False) -> Any:
        """Return the probability of each state at some times.

        Parameters
        ----------
        times : float or array_like of shape (n,)
            They must not decrease.
        start : state or dict, optional
            A state, or the probabilities of several. By default, the process's first state, ``process.states[0]``.
        phases : int
            The number of phases for each distribution that must be approximated.
        return_error : bool
            Whether to return an estimate of the absolute error too.

        Returns
        -------
        probabilities : ndarray of shape (n, states)
            Each row adds up to 1.
        errors : ndarray of shape (n, states)
            Only with `return_error`.

        Raises
        ------
        ValueError
            If the times are out of order, or the expansion is past the :ref:`limits <limits>`.

        Warns
        -----
        FitWarning
            If the result may be off by over 1%.

        Examples
        --------
        >>> import stoclib
        >>> process = stoclib.RegenerativeProcess([("up", "down", 0.1)], [(2.0, {"down": "up"})])
        >>> process.transient([1.0], start="up").round(3)
        array([[0.905, 0.095]])
        """
        when = arrays.floats(times, "times")
        flat = arrays.floats(np.atleast_1d(when), "times", 1)
        arrays.require(flat >= 0, flat, "times", "non-negative")
        arrays.require(np.append(True, flat[1:] >= flat[:-1])[: flat.size], flat, "times", "in order")
        distinct, position = np.unique(flat, return_inverse=True)
        rows, errors = self._solve(self._transitions, self._start(start), distinct, phases)
        self._warn_if_inaccurate(distinct, rows, errors)
        rows, errors = (table[position].reshape(*when.shape, len(self.states)) for table in (rows, errors))
        return (rows, errors) if return_error else rows

    def steady_state(self, phases: int = 50, *, start: Any = None, return_error: bool = False) -> Any:
        """Return the long-run fraction of the time in each state.

        If at most one clock runs in each state, the result is exact for any distributions.

        Parameters
        ----------
        phases : int
            The number of phases for each distribution that must be approximated.
        start : state or dict, optional
            A state, or the probabilities of several. By default, the process's first state, ``process.states[0]``.
        return_error : bool
            Whether to return an estimate of the absolute error too.

        Returns
        -------
        shares : ndarray of shape (states,)
            They add up to 1.
        errors : ndarray of shape (states,)
            Only with `return_error`.

        Raises
        ------
        ValueError
            If the expansion is past the :ref:`limits <limits>`.

        Warns
        -----
        FitWarning
            If the result may be off by over 1%.

        Examples
        --------
        >>> import stoclib
        >>> process = stoclib.RegenerativeProcess([("up", "down", 0.1)], [(2.0, {"down": "up"})])
        >>> shares, errors = process.steady_state(return_error=True)
        >>> print(shares.round(4), errors.max() < 1e-9)
        [0.8333 0.1667] True
        """
        return self.transient(np.inf, start, phases, return_error=return_error)

    def mean_time_to(self, states: Any, start: Any = None, *, phases: int = 50, return_error: bool = False) -> Any:
        """Return the mean time until the process first enters one of `states`; infinite if it may never.

        Parameters
        ----------
        states : state or collection of them
            The target states.
        start : state or dict, optional
            A state, or the probabilities of several. By default, the process's first state, ``process.states[0]``.
        phases : int
            The number of phases for each distribution that must be approximated.
        return_error : bool
            Whether to return an estimate of the absolute error too.

        Returns
        -------
        mean : float
            In the unit of time.
        error : float
            Only with `return_error`.

        Raises
        ------
        ValueError
            If a state is unknown.

        Warns
        -----
        FitWarning
            If the result may be off by over 1%.

        Examples
        --------
        >>> import stoclib
        >>> process = stoclib.RegenerativeProcess([("up", "down", 0.1)], [(2.0, {"down": "up"})])
        >>> round(process.mean_time_to("up", start="down"), 4)
        2.0
        """
        targets = self._targets(states)
        chances = self._start(start)
        # Redirect the targets to a resting state, from which the process restarts. The mean then follows from the
        # long-run fraction of the time at rest.
        rest = object()
        rate = self._typical_rate()
        renewed = self._transitions.renewed_at(targets, chances, rest, rate)
        (shares,), (errors,) = self._solve(renewed, {rest: 1.0}, np.array([np.inf]), phases)
        mean = error = np.inf
        if shares[0] * _INFINITE_MEAN > 1:
            mean = shares[1:].sum() / shares[0] / rate
            spread = min(errors[0], errors[1:].sum()) / shares[0]
            error = spread / max(shares[0] - errors[0], 0.0) / rate if errors[0] < shares[0] else np.inf
        elif not errors[0] * _INFINITE_MEAN > 1:
            error = 0.0
        if error > TOLERANCE * mean or error == np.inf:
            warn("inaccurate", f"the mean time, {mean:.4g}, may be off by {error:.2g}: {self._advice(np.inf)}")
        return (float(mean), float(error)) if return_error else float(mean)

    def _key(self) -> tuple[Any, ...]:
        return self.exponential, [(distribution_key(dist), dict(moves)) for dist, moves in self.general]

    def _start(self, start: Any) -> dict[Any, float]:
        chances = checked_chances(self.states[0] if start is None else start, "start")
        self._check_states(chances, "start")
        return chances

    def _targets(self, states: Any) -> set[Any]:
        is_one = isinstance(states, Hashable) and states in self.states
        targets = [states] if is_one or isinstance(states, str) or not isinstance(states, Iterable) else list(states)
        if not targets:
            raise ValueError("states is empty: name the states to be reached")
        self._check_states(targets, "states")
        return set(targets)

    def _check_states(self, states: Iterable[Any], name: str) -> None:
        if unknown := [state for state in states if state not in self.states]:
            raise ValueError(
                f"{name} names {unknown[0]!r}, which is not among the states: {', '.join(map(repr, self.states))}"
            )

    def _typical_rate(self) -> float:
        """Return the highest rate among the exponential transitions and the timers, as a time scale."""
        rates = [rate for *_, rate in self.exponential] + [1 / delay for delay in self._transitions.delays]
        return max(rates, default=0.0) or 1.0

    def _solve(
        self, transitions: Transitions, start: dict[Any, float], times: Floats, phases: int
    ) -> tuple[Floats, Floats]:
        """Return the probabilities at distinct ascending times, and their errors."""
        phases = arrays.count(phases, "phases", 1, _limits.FITTED_PHASES)
        rows = np.zeros((times.size, len(transitions.states)))
        errors = np.zeros(rows.shape)
        is_long_run = times == np.inf
        is_unsolved = np.ones(times.size, bool)
        is_markovian = not (transitions.delays or transitions.fitted_distributions)
        if is_long_run.any() and not is_markovian and embedded.applies(transitions, start):
            rows[-1], errors[-1] = embedded.long_run(transitions, start)
            is_unsolved[-1] = is_doubtful(rows[-1], errors[-1], TOLERANCE).any()
        if (is_long_run & is_unsolved).any() and transitions.delays and timers.may_keep_in_step(transitions, start):
            warn("timers-in-step", _IN_STEP)
        if is_unsolved.any():
            found = verification.solve(transitions, start, times[is_unsolved], phases, self._cache)
            rows[is_unsolved], errors[is_unsolved] = found
        return np.clip(rows, 0.0, 1.0), errors

    def _warn_if_inaccurate(self, times: Floats, rows: Floats, errors: Floats) -> None:
        large_errors = np.where(is_doubtful(rows, errors, TOLERANCE), errors, 0.0)
        if not large_errors.any():
            return
        row, column = np.unravel_index(np.argmax(large_errors), large_errors.shape)
        when = "in the long run" if times[row] == np.inf else f"at time {times[row]:.6g}"
        warn(
            "inaccurate",
            f"some probabilities may be off by over {TOLERANCE:.0%}, such as that of {self.states[column]!r} "
            f"{when}, {rows[row, column]:.3g} ± {errors[row, column]:.2g}: {self._advice(times[row])}",
        )

    def _advice(self, time: float) -> str:
        causes = []
        if self._transitions.delays:
            blurred = "blur its jumps" if time < np.inf else "are too few for so many clocks at once"
            causes.append(f"the phases that stand for a constant delay {blurred}")
        if self._transitions.fitted_distributions:
            causes.append("a distribution is only approximated (more `phases` may help)")
        return f"{', or '.join(causes)}; to get the error of each result, give return_error=True"
