"""Transient and long-run probabilities of a large, stiff Markov chain."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from .._arrays import Floats
from ..fitting.messages import warn
from ..numerics import exponentials, markov
from . import projection, state_reduction

_DENSE = 600  # states up to which squaring, which is exact to rounding, is also quick
_LARGEST_DENSE = 2000  # up to which it is bearable, where projection cannot give a small probability's digits
_SURE = 1e-3  # a smaller probability needs more than projection's absolute accuracy
_SURE_OF_A_SERIES = 1e-12  # a smaller one may need more jumps than squaring's series has terms

# Uniformisation is exact to rounding too, and its cost is its steps times the entries of the matrix.
_QUICK_WORK = 2e7
_BEARABLE_WORK = 2e9
_WORK_PER_STEP = 10_000  # that stands for the interpreter's time
_SPARE_STEPS = 400  # beyond the Poisson tail, for the paths to states that take many jumps
_POISSON_DEVIATIONS = 12
_UNDERFLOW_DEVIATIONS = 40
_ROUNDING = 1e-11  # of squaring and of elimination
_NEGLIGIBLE = 1e-290  # subnormal numbers are slow
_ABSOLUTE_ONLY = "probabilities are right to about 1e-9, so smaller ones have no digits; use fewer phases"

_LONG_TIME = 1e7  # longest sojourns
_MOST_LONG_TIMES = 200
_SETTLED = 1e-13


@dataclass(frozen=True)
class ExpandedChain:
    """The generator is `local + out @ back`. Restarts stay factored: multiplied out, they are dense.

    `owners` sums the probabilities that belong to each of the user's states.
    """

    local: Any
    out: Any
    back: Any
    owners: Any

    @classmethod
    def plain(cls, rates: Any) -> "ExpandedChain":
        """Return the chain with these sparse rates, whose diagonal is ignored. Each state is one of the user's."""
        size = rates.shape[0]
        moves = sparse.triu(rates, 1) + sparse.tril(rates, -1)
        generator = sparse.csr_array(moves - sparse.diags_array(sparse.csr_array(moves).sum(axis=1)))
        return cls(
            generator, sparse.csr_array((size, 1)), sparse.csr_array((1, size)), sparse.eye_array(size, format="csr")
        )

    @property
    def relative_error(self) -> float:
        """What rounding and the solvers leave of a probability."""
        return _ROUNDING if self.local.shape[0] <= _DENSE else 10 * projection.DIGITS

    def is_quick(self, times: Floats) -> Any:
        """Return which times can be reached exactly in a few seconds."""
        return (times == np.inf) | (self.local.shape[0] <= _DENSE) | (self._work(times) < _BEARABLE_WORK)

    def at(self, start: Floats, times: Floats, is_oscillating: bool = False) -> Floats:
        """Return the probabilities at ascending times, of which the last may be infinite.

        Projections need many vectors for a chain that `is_oscillating`, so it goes step by step where it can.
        """
        rows = np.empty((times.size, self.owners.shape[1]))
        is_finite = times < np.inf
        is_stepped = is_finite & self.is_quick(times) & (is_oscillating and start.size > _DENSE)
        if is_stepped.any():
            rows[is_stepped] = self._by_uniformisation(start, times[is_stepped])
        if (is_finite & ~is_stepped).any():
            rows[is_finite & ~is_stepped] = self.transient(start, times[is_finite & ~is_stepped])
        if not is_finite.all():
            rows[-1] = self.steady_state(start)
        return rows

    def transient(self, start: Floats, times: Floats) -> Floats:
        """Return the probabilities at ascending `times`, a row for each. The smallest keeps its digits too."""
        work = self._work(times)
        if start.size <= _DENSE:
            rows = self.of_owners(exponentials.distributions(start, self._dense(), times))
        elif work[-1] > _QUICK_WORK:
            rows = projection.by_projections(self, start, times, is_relative=False)
        else:
            return self._by_uniformisation(start, times)

        is_doubtful = (rows < (_SURE if start.size > _DENSE else _SURE_OF_A_SERIES)) & self._reachable(start)
        is_doubtful = is_doubtful.any(axis=1) & (times > 0)
        is_short = is_doubtful & (work < (_BEARABLE_WORK if start.size > _DENSE else _QUICK_WORK))
        is_long = is_doubtful & ~is_short
        if is_short.any():
            rows[is_short] = self._by_uniformisation(start, times[is_short])
        if is_long.any() and start.size > _DENSE:
            rows[is_long] = self._carefully(start, times[is_long], rows[is_long])
        return rows

    def steady_state(self, start: Floats) -> Floats:
        """Return the long-run probabilities from `start`."""
        if start.size <= _DENSE:
            return self.of_owners(markov.stationary(self._dense(), start))
        # The hubs become states. However long they last, the others keep their ratios.
        size, hubs = self.out.shape
        rates = sparse.block_array([[self.local, self.out], [self.back, None]], format="csr")
        try:
            weights, classes, chances = state_reduction.long_run(
                rates, np.pad(start, (0, hubs)), np.arange(size + hubs) >= size
            )
        except state_reduction.ChainTooLarge:
            warn("inaccurate", f"the expanded chain is too tangled to solve exactly: {_ABSOLUTE_ONLY}")
            return self._after_long_times(start)
        totals = np.bincount(classes[:size], weights[:size], chances.size)
        factors = np.divide(chances, totals, out=np.zeros(chances.size), where=totals > 0)
        return self.of_owners(weights[:size] * factors[classes[:size]])

    def _work(self, times: Floats) -> Floats:
        """The cost of uniformisation."""
        steps = _poisson_steps(-self.local.diagonal().min() * np.where(times < np.inf, times, 0.0))
        return np.asarray(steps * (self.local.nnz + self.out.nnz + self.back.nnz + _WORK_PER_STEP))

    def _carefully(self, start: Floats, times: Floats, rough: Floats) -> Floats:
        """The probabilities with relative accuracy, or else a warning and the `rough` ones."""
        if start.size <= _LARGEST_DENSE:
            return self.of_owners(exponentials.distributions(start, self._dense(), times))
        try:
            return projection.by_projections(self, start, times, is_relative=True)
        except ValueError:
            warn("inaccurate", f"the expanded chain is too large and too stiff to solve exactly: {_ABSOLUTE_ONLY}")
            return rough

    def _reachable(self, start: Floats) -> Any:
        """Which of the user's states can ever have any probability."""
        size, hubs = self.out.shape
        source = sparse.csr_array(start[None])
        edges = [[self.local, self.out, None], [self.back, None, None], [source, None, sparse.csr_array((1, 1))]]
        found = breadth_first_order(sparse.block_array(edges, format="csr") > 0, size + hubs, return_predecessors=False)
        return np.bincount(found, minlength=size)[:size] @ self.owners > 0

    def _by_uniformisation(self, start: Floats, times: Floats) -> Floats:
        """A Poisson number of steps of a stochastic matrix: a sum of non-negative terms."""
        from scipy.stats import poisson

        rate = float(-self.local.diagonal().min()) or 1.0
        staying = sparse.csr_array((sparse.eye_array(start.size) + self.local / rate).T)
        out = sparse.csr_array(self.out.T / rate)
        back = sparse.csr_array(self.back.T)
        owners = sparse.csr_array(self.owners.T)
        steps = np.arange(int(_poisson_steps(rate * times[-1])))
        after_each = np.empty((steps.size, owners.shape[0]))
        state = start
        for step in range(steps.size):
            after_each[step] = owners @ state
            state = staying @ state + back @ (out @ state)
            state[state < _NEGLIGIBLE] = 0.0
        rows = []
        for mean in rate * times:
            window = steps[max(int(mean - _UNDERFLOW_DEVIATIONS * np.sqrt(mean)), 0) : int(_poisson_steps(mean))]
            rows.append(poisson.pmf(window, mean) @ after_each[window])
        return np.array(rows)

    def _after_long_times(self, start: Floats) -> Floats:
        leaving = -self.local.diagonal()
        after_a_long_time = projection.resolvent(self, _LONG_TIME / leaving[leaving > 0].min())
        state = start
        for _ in range(_MOST_LONG_TIMES):
            previous = state
            state = np.maximum(after_a_long_time(state), 0.0)
            state /= state.sum()
            if np.abs(state - previous).sum() < _SETTLED:
                break
        return self.of_owners(state)

    def of_owners(self, probabilities: Floats) -> Floats:
        """Return the probabilities of the user's states, from those of the expanded ones."""
        return np.asarray(probabilities @ self.owners)

    def _dense(self) -> Floats:
        return markov.off_diagonal((self.local + self.out @ self.back).toarray())


def _poisson_steps(means: Any) -> Any:
    """The steps after which the rest of a Poisson series is negligible."""
    return np.ceil(means + _POISSON_DEVIATIONS * np.sqrt(means) + _SPARE_STEPS)
