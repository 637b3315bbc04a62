"""Markov arrival processes, single and in batches."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _arrays as arrays
from .. import _limits
from .._arrays import Floats, Ints, Seed, Size, scalar_or_array
from ..fitting.rounding.detection import Request
from ..hmm import simulation
from ..hmm.dwell import Rates, Records, evaluate
from ..hmm.events import Events, matching_records, per_record
from ..numerics import markov
from ..numerics.markov import kron
from ..phase_type.distribution import PhaseType
from .counts import expectation
from .counts.data import Counts
from .process import ArrivalProcess


class _Markovian(ArrivalProcess):
    """A process given by `_matrices`: D0, the rates without an arrival, and then one matrix for each batch size."""

    initial: Floats
    _matrices: Floats

    def _set_matrices(self, matrices: list[Floats], names: list[str], initial: ArrayLike | None) -> None:
        markov.check_rates(matrices[0], names[0])
        for matrix, name in zip(matrices[1:], names[1:], strict=True):
            arrays.non_negative(matrix, name)
        exits = np.sum(matrices[1:], axis=(0, 2))
        matrices[0] = markov.balanced(matrices[0], exits, " + ".join(names))
        markov.check_exits(matrices[0], exits, names[0], "an arrival")
        self._set(_matrices=np.array(matrices))
        if initial is None:
            transitions, _ = self._embedded()
            self._set(initial=markov.stationary(transitions))
        else:
            self._set(initial=markov.probabilities(initial, "initial", exits.size))

    def marginal(self) -> PhaseType:
        """Return the distribution of the stationary inter-arrival time.

        Returns
        -------
        PhaseType
            A distribution with one phase for each state.

        Examples
        --------
        >>> import stoclib
        >>> process = stoclib.MAP([[-1.1, 0.1], [0.2, -10.2]], [[1, 0], [0, 10]])
        >>> process.marginal().initial.round(4)
        array([0.1667, 0.8333])
        """
        return PhaseType(self._renewal()[0], self._matrices[0])

    def _embedded(self) -> tuple[Floats, Floats]:
        """Return the transition matrix of the chain embedded at arrivals, and the mean time in each state until one."""
        arrivals = self._matrices[1:].sum(axis=0)
        times = markov.occupation(markov.off_diagonal(self._matrices[0]), arrivals.sum(axis=1))
        return times @ arrivals, times

    def _renewal(self) -> tuple[Floats, Floats, Floats]:
        transitions, times = self._embedded()
        return markov.stationary(transitions, self.initial), transitions, times @ transitions

    def _as_markovian(self) -> "MAP | BMAP":
        assert isinstance(self, MAP | BMAP)
        return self

    def _time_shares(self) -> Floats:
        """Return the long-run fraction of time in each state."""
        return markov.stationary(self._matrices.sum(axis=0), self.initial)

    def _thinned(self, probability: float) -> "MAP | BMAP":
        """Return the thinned process. The number of arrivals kept from a batch is binomial."""
        sizes = range(len(self._matrices))
        kept = [[math.comb(n, k) * probability**k * (1 - probability) ** max(n - k, 0) for n in sizes] for k in sizes]
        return _process(np.tensordot(kept, self._matrices, axes=1), self._time_shares(), isinstance(self, BMAP))

    def _superposed(self, given: Any) -> "MAP | BMAP":
        """Return the superposition. Its state is the pair of the two processes' states, which move independently."""
        other = as_markovian(given, "other")
        size = self.initial.size * other.initial.size
        arrays.count(size, "the number of states of the superposition", 1, _limits.PHASES)
        matrices = np.zeros((max(len(self._matrices), len(other._matrices)), size, size))
        matrices[: len(self._matrices)] += kron(self._matrices, np.eye(other.initial.size))
        matrices[: len(other._matrices)] += kron(np.eye(self.initial.size), other._matrices)
        shares = kron(self._time_shares(), other._time_shares())
        return _process(matrices, shares, isinstance(self, BMAP) or isinstance(other, BMAP))

    def _rates(self) -> Rates:
        return Rates(self.initial[None], markov.off_diagonal(self._matrices[:1]), self._matrices[None, 1:])

    def _simulate(self, size: Size, rng: Seed) -> tuple[Any, Any]:
        """Return times and batch sizes, by simulating the embedded chain and then the time of each transition.

        An exit is a pair of a batch size and a next state.
        """
        shape = arrays.shape_of(size)
        generator = arrays.generator(rng)
        exits = np.concatenate(list(self._matrices[1:]), axis=1)  # (state, exit)
        stationary, _, _ = self._renewal()
        _, occupation = self._embedded()
        path = simulation.walk(stationary, occupation @ exits, math.prod(shape) + 1, generator)
        kinds, states = np.divmod(path, self.initial.size)
        times = simulation.absorption_times(self._matrices[0], exits, states[:-1], path[1:], generator)
        sizes = kinds[1:].astype(np.int64) + 1
        return scalar_or_array(times.reshape(shape)), scalar_or_array(sizes.reshape(shape))


class MAP(_Markovian):
    """A Markov arrival process.

    Parameters
    ----------
    D0 : array_like of shape (states, states)
        The rates of the transitions that bring no arrival, with minus the total rate of each state on the diagonal.
    D1 : array_like of shape (states, states)
        The rates of the transitions that bring an arrival. If it is diagonal, the process is an MMPP.
    initial : array_like of shape (states,), optional
        The state just before the first inter-arrival time; by default, stationary at arrivals. It affects only `loglik`
        and `posterior`.

    Raises
    ------
    ValueError
        If a rate is negative, the rows of `D0 + D1` do not add up to 0, or arrivals cease.

    Examples
    --------
    >>> import stoclib
    >>> process = stoclib.MAP([[-1.1, 0.1], [0.2, -10.2]], [[1, 0], [0, 10]])
    >>> print(f"{process.mean():.4f} {process.acf(1):.4f}")
    0.2500 0.3405
    """

    _fields = ("D0", "D1", "initial")
    D0: Floats
    D1: Floats

    def __init__(self, D0: ArrayLike, D1: ArrayLike, initial: ArrayLike | None = None) -> None:
        hidden = markov.square(D0, "D0")
        self._set_matrices([hidden, markov.square(D1, "D1", len(hidden))], ["D0", "D1"], initial)
        self._set(D0=self._matrices[0], D1=self._matrices[1])

    def loglik(self, x: Any, *, resolution: float | str = 0, rounding: str | None = "auto") -> float:
        """Return the log-likelihood of inter-arrival times or of counts.

        Parameters
        ----------
        x : array_like of shape (n,), list of them, or Counts
            The times between arrivals, in the unit of the rates. A list holds independent traces.
        resolution : float or "auto"
            The step of the grid that the values lie on; 0 treats them as exact. With a grid, the result is the sum of
            log(probability / resolution).
        rounding : {"auto", "nearest", "down", "up", "clock"}
            How the values were rounded: see :ref:`rounded-values`.

        Returns
        -------
        float
            The log-likelihood, which is -inf if the data are impossible under the model.

        Raises
        ------
        ValueError
            If a time is negative or infinite.

        Examples
        --------
        >>> import stoclib
        >>> process = stoclib.MAP([[-1.1, 0.1], [0.2, -10.2]], [[1, 0], [0, 10]])
        >>> round(process.loglik([0.8, 0.1, 0.05]), 4)
        -1.1099
        """
        if isinstance(x, Counts):
            return expectation.loglik(x, self._rates())
        return self._loglik_of(Events.checked(x, allow_nan=True).on_grid(Request.of(resolution, rounding)))

    def posterior(self, x: Any) -> Any:
        """Return the state probabilities just after each arrival, given its whole trace.

        Parameters
        ----------
        x : array_like of shape (n,), or list of them
            The times between arrivals.

        Returns
        -------
        ndarray of shape (n, states), or list of them
            Each row adds up to 1.

        Raises
        ------
        ValueError
            If a time is negative or not finite, or the trace is impossible.

        Examples
        --------
        >>> import stoclib
        >>> process = stoclib.MAP([[-1.1, 0.1], [0.2, -10.2]], [[1, 0], [0, 10]])
        >>> process.posterior([2.0, 0.1, 0.05]).round(2)
        array([[0.34, 0.66],
               [0.24, 0.76],
               [0.24, 0.76]])
        """
        loglik, rows = evaluate(Records.of(Events.checked(x)), self._rates(), "posterior")
        if loglik == -np.inf:
            raise ValueError("x has likelihood zero under this model, so it has no posterior")
        return per_record(x, rows)

    def rvs(self, size: Size = None, rng: Seed = None) -> Any:
        """Simulate consecutive inter-arrival times of the stationary process.

        Parameters
        ----------
        size : int or tuple of int, optional
            The shape of the result. By default, one value is drawn.
        rng : int or numpy.random.Generator, optional
            The seed. The same seed gives the same draws on every device, up to rounding.

        Returns
        -------
        float or ndarray
            The times, in order along the flattened array.

        Examples
        --------
        >>> import stoclib
        >>> process = stoclib.MAP([[-1.1, 0.1], [0.2, -10.2]], [[1, 0], [0, 10]])
        >>> print(f"{process.rvs(1_000_000, rng=0).mean():.2f}")
        0.25
        """
        return self._simulate(size, rng)[0]

    def _faster(self, factor: float) -> "MAP":
        return MAP(self.D0 * factor, self.D1 * factor, self.initial)

    def _loglik_of(self, events: Events) -> float:
        return evaluate(Records.of(events), self._rates())[0]


class BMAP(_Markovian):
    """A batch Markov arrival process.

    Moments, correlations and `marginal` are those of the time between batches.

    Parameters
    ----------
    D : array_like of shape (largest batch + 1, states, states)
        `D[k]` has the rates of the transitions that bring k arrivals at once. The rows of their sum add up to 0.
    initial : array_like of shape (states,), optional
        The state just before the first time; by default, stationary at arrivals.

    Raises
    ------
    ValueError
        If a rate is negative, the rows of the sum do not add up to 0, or arrivals cease.

    Examples
    --------
    >>> import stoclib
    >>> process = stoclib.BMAP([[[-3]], [[2]], [[1]]])
    >>> print(f"{process.mean():.4f}")
    0.3333
    """

    _fields = ("D", "initial")
    D: Floats

    def __init__(self, D: ArrayLike, initial: ArrayLike | None = None) -> None:
        stack = arrays.floats(D, "D", 3)
        arrays.count(len(stack), "the number of matrices in D", 2, _limits.OBSERVABLE_STATES + 1)
        names = [f"D[{k}]" for k in range(len(stack))]
        self._set_matrices(list(map(markov.square, stack, names)), names, initial)
        self._set(D=self._matrices)

    def loglik(self, x: Any, sizes: Any = None) -> float:
        """Return the log-likelihood of the times between batches, and of the batches' sizes.

        Parameters
        ----------
        x : array_like of shape (n,), or list of them
            The times, in the unit of the rates.
        sizes : array_like of int, like `x`, optional
            `sizes[k]` is the size of the batch at the end of `x[k]`. By default, the likelihood is that of the times
            alone.

        Returns
        -------
        float
            The log-likelihood, which is -inf if the data are impossible under the model.

        Raises
        ------
        ValueError
            If a time is negative or infinite, or the sizes do not match the times.

        Examples
        --------
        >>> import stoclib
        >>> process = stoclib.BMAP([[[-3]], [[2]], [[1]]])
        >>> round(process.loglik([0.5, 0.2], [1, 2]), 4)
        -1.4069
        """
        if sizes is None:
            return MAP(self.D[0], self.D[1:].sum(axis=0), self.initial).loglik(x)
        records = batch_records(x, sizes, allow_nan=True)
        largest_batch = records.pairs[:, 1].max(initial=0) + 1
        if largest_batch >= len(self.D):
            return -np.inf
        return evaluate(records, self._rates())[0]

    def rvs(self, size: Size = None, rng: Seed = None) -> tuple[Any, Any]:
        """Simulate the stationary process.

        Parameters
        ----------
        size : int or tuple of int, optional
            The shape of the result. By default, one value is drawn.
        rng : int or numpy.random.Generator, optional
            The seed. The same seed gives the same draws on every device, up to rounding.

        Returns
        -------
        times : ndarray
            The times between consecutive batches.
        sizes : ndarray of int
            The size of the batch that ends each time.

        Examples
        --------
        >>> import stoclib
        >>> process = stoclib.BMAP([[[-3]], [[2]], [[1]]])
        >>> times, sizes = process.rvs(100_000, rng=0)
        >>> print(f"{times.mean():.2f} {sizes.mean():.2f}")
        0.33 1.33
        """
        return self._simulate(size, rng)

    def _faster(self, factor: float) -> "BMAP":
        return BMAP(self.D * factor, self.initial)


def as_markovian(process: Any, name: str) -> MAP | BMAP:
    """Convert an arrival process, a `PhaseType` of independent gaps, or a Poisson rate to a MAP or a BMAP."""
    if isinstance(process, ArrivalProcess):
        markovian: MAP | BMAP = process._as_markovian()
        return markovian
    if isinstance(process, PhaseType):
        return MAP(process.generator, np.outer(process.exits, process.initial), process.initial)
    if arrays.is_number(process):
        rate = arrays.positive_number(process, name)
        return MAP([[-rate]], [[rate]])
    advice = ""
    if hasattr(process, "model"):
        advice = "; pass its `model`"
    elif hasattr(process, "__len__"):
        advice = "; `fit_traffic` makes a model of a trace"
    elif hasattr(process, "ppf"):
        advice = "; `approximate_phase_type` makes a PhaseType of a distribution"
    kind = type(process).__name__
    raise ValueError(f"{name} must be a MAP, an ERCHMM, a PhaseType or a Poisson rate, not {kind}{advice}")


def _process(matrices: Floats, time_shares: Floats, has_batches: bool) -> MAP | BMAP:
    """Return the stationary process with these matrices, after recomputing the diagonal of D0."""
    arriving = matrices[1:].sum(axis=0)
    matrices[0] = markov.with_diagonal(matrices[0], arriving.sum(axis=1))
    initial = time_shares @ arriving
    initial /= initial.sum()
    return BMAP(matrices, initial) if has_batches else MAP(matrices[0], matrices[1], initial)


def batch_records(x: Any, sizes: Any, allow_nan: bool = False) -> Records:
    """Check the times between batches and the batch sizes, and return them as records."""
    events = Events.checked(x, allow_nan=allow_nan)
    kinds: list[Ints] = [
        arrays.integers(part, name, 1, _limits.OBSERVABLE_STATES) - 1
        for part, name in matching_records(sizes, "sizes", x, "x")
    ]
    return Records.of(events, None, kinds)
