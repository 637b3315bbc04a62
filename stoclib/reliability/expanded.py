"""Transient and steady-state probabilities of a large, stiff Markov chain."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from .._arrays import Floats
from ..fitting.messages import warn
from ..numerics import exponentials, markov
from . import projection, state_reduction
from .factored import FactoredChain

_DENSE = 600  # up to this number of states, squaring is quick, as well as exact to rounding
_LARGEST_DENSE = 2000  # up to this number, squaring is the fallback for probabilities that are too small for projection
_LARGE = 10_000  # beyond this number, projection of a chain that oscillates takes seconds too
_SMALLEST_BY_PROJECTION = 1e-3  # projection has only absolute accuracy, which is not enough below this probability
_SMALLEST_BY_SQUARING = 1e-12  # a smaller probability may need more jumps than the series of squaring has terms

# Uniformisation is exact to rounding too, and its cost is its steps times the entries of the matrix.
_QUICK_WORK = 2e7
_MODERATE_WORK = 3e8  # under a second
_MAX_WORK = 2e9  # a few seconds
_WORK_PER_STEP = 10_000  # the interpreter's overhead per step, in the same unit
_SPARE_STEPS = 400  # extra steps beyond the Poisson tail, for states that take many jumps to reach
_UNDERFLOW_DEVIATIONS = 40  # this many standard deviations below its mean, a Poisson probability underflows
_ROUNDING = 1e-11  # the relative error of squaring and of elimination
_NEGLIGIBLE = 1e-290  # subnormal numbers are slow
_STEPS_PER_FLUSH = 4  # of the negligible numbers to 0
_ABSOLUTE_ONLY = "probabilities are right to about 1e-9, so smaller ones have no digits; use fewer phases"


class ExpandedChain(FactoredChain):
    """A factored chain that chooses a solver by its size and stiffness."""

    @classmethod
    def plain(cls, rates: Any) -> "ExpandedChain":
        """Return the chain with these sparse rates, whose diagonal is ignored. No state is expanded into phases."""
        size = rates.shape[0]
        moves = state_reduction.off_diagonal(rates)
        generator = sparse.csr_array(moves - sparse.diags_array(moves.sum(axis=1)))
        return cls(
            generator, sparse.csr_array((size, 1)), sparse.csr_array((1, size)), sparse.eye_array(size, format="csr")
        )

    @property
    def relative_error(self) -> float:
        """The relative error that rounding and the solvers leave in a probability."""
        return _ROUNDING if self.local.shape[0] <= _DENSE else 10 * projection.RELATIVE_TOLERANCE

    def is_quick(self, times: Floats, is_patient: Any = False) -> Any:
        """Return which times can be reached exactly within a second, or within a few where the caller `is_patient`."""
        is_affordable = self._work(times) < np.where(is_patient, _MAX_WORK, _MODERATE_WORK)
        return (times == np.inf) | (self.local.shape[0] <= _DENSE) | is_affordable

    def at(self, start: Floats, times: Floats, is_oscillating: bool = False) -> Floats:
        """Return the probabilities at ascending times, of which the last may be infinite, as (time, state).

        Projection needs many vectors for a chain that `is_oscillating`, so uniformisation is preferred for such a
        chain.
        """
        rows = np.empty((times.size, self.owners.shape[1]))
        is_finite = times < np.inf
        is_quick = self.is_quick(times, is_patient=start.size > _LARGE)
        is_stepped = is_finite & is_quick & (is_oscillating and start.size > _DENSE)
        if is_stepped.any():
            rows[is_stepped] = self._by_uniformisation(start, times[is_stepped])
        if (is_finite & ~is_stepped).any():
            rows[is_finite & ~is_stepped] = self.transient(start, times[is_finite & ~is_stepped])
        if not is_finite.all():
            rows[-1] = self.steady_state(start)
        return rows

    def transient(self, start: Floats, times: Floats) -> Floats:
        """Return the probabilities at finite ascending `times`, as (time, state), each with relative accuracy."""
        work = self._work(times)
        if start.size <= _DENSE:
            rows = self.aggregate(exponentials.distributions(start, self._dense(), times))
        elif work[-1] > _QUICK_WORK:
            rows = projection.by_projections(self, start, times, is_relative=False)
        else:
            return self._by_uniformisation(start, times)

        smallest = _SMALLEST_BY_PROJECTION if start.size > _DENSE else _SMALLEST_BY_SQUARING
        is_doubtful = (rows < smallest) & self._reachable(start)
        is_doubtful = is_doubtful.any(axis=1) & (times > 0)
        is_short = is_doubtful & (work < (_MAX_WORK if start.size > _DENSE else _QUICK_WORK))
        is_long = is_doubtful & ~is_short
        if is_short.any():
            rows[is_short] = self._by_uniformisation(start, times[is_short])
        if is_long.any() and start.size > _DENSE:
            rows[is_long] = self._with_relative_accuracy(start, times[is_long], rows[is_long])
        return rows

    def steady_state(self, start: Floats) -> Floats:
        """Return the long-run probabilities from `start`."""
        if start.size <= _DENSE:
            return self.aggregate(markov.stationary(self._dense(), start))
        # Treat the hubs as states. The time spent in them does not change the ratios between the other states.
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
        return self.aggregate(weights[:size] * factors[classes[:size]])

    def _work(self, times: Floats) -> Floats:
        """Return the cost of reaching each time by uniformisation."""
        steps = _poisson_steps(-self.local.diagonal().min() * np.where(times < np.inf, times, 0.0))
        return np.asarray(steps * (self.local.nnz + self.out.nnz + self.back.nnz + _WORK_PER_STEP))

    def _with_relative_accuracy(self, start: Floats, times: Floats, fallback: Floats) -> Floats:
        """Return the probabilities with relative accuracy. If that is out of reach, warn and return `fallback`."""
        if start.size <= _LARGEST_DENSE:
            return self.aggregate(exponentials.distributions(start, self._dense(), times))
        try:
            return projection.by_projections(self, start, times, is_relative=True)
        except ValueError:
            warn("inaccurate", f"the expanded chain is too large and too stiff to solve exactly: {_ABSOLUTE_ONLY}")
            return fallback

    def _reachable(self, start: Floats) -> Any:
        """Return a mask of the user's states that can be reached from `start`."""
        size, hubs = self.out.shape
        source = sparse.csr_array(start[None])
        edges = [[self.local, self.out, None], [self.back, None, None], [source, None, sparse.csr_array((1, 1))]]
        found = breadth_first_order(sparse.block_array(edges, format="csr") > 0, size + hubs, return_predecessors=False)
        return np.bincount(found, minlength=size)[:size] @ self.owners > 0

    def _by_uniformisation(self, start: Floats, times: Floats) -> Floats:
        """Return the probabilities at `times` by uniformisation, which sums only non-negative terms."""
        from scipy.stats import poisson

        rate = float(-self.local.diagonal().min()) or 1.0
        size = start.size
        staying = sparse.eye_array(size) + self.local / rate
        out = self.out / rate
        # One product takes a step. It maps the probabilities, and the flows into the hubs, to the same a step later.
        moves = sparse.vstack([staying, self.back], format="csr")
        one_step = sparse.csr_array(sparse.hstack([moves, moves @ out]).T)
        firsts = self.owners.tocsc().indptr[:-1]  # the phases of a state are adjacent
        steps = np.arange(int(_poisson_steps(rate * times[-1])))
        after_each = np.empty((steps.size, firsts.size))
        state = np.append(start, start @ out)
        for step in range(steps.size):
            after_each[step] = np.add.reduceat(state[:size], firsts)
            state = one_step @ state
            if step % _STEPS_PER_FLUSH == 0:
                state[state < _NEGLIGIBLE] = 0.0
        rows = []
        for mean in rate * times:
            window = steps[max(int(mean - _UNDERFLOW_DEVIATIONS * np.sqrt(mean)), 0) : int(_poisson_steps(mean))]
            rows.append(poisson.pmf(window, mean) @ after_each[window])
        return np.array(rows)

    def _after_long_times(self, start: Floats) -> Floats:
        """Return the steady state by inverse iteration, which has only absolute accuracy."""
        leaving = -self.local.diagonal()
        after_a_long_time = self.resolvent(1e7 / leaving[leaving > 0].min())  # far beyond the longest mean sojourn
        state = start
        for _ in range(200):
            previous = state
            state = np.maximum(after_a_long_time(state), 0.0)
            state /= state.sum()
            if np.abs(state - previous).sum() < 1e-13:
                break
        return self.aggregate(state)

    def _dense(self) -> Floats:
        return markov.off_diagonal((self.local + self.out @ self.back).toarray())


def _poisson_steps(means: Any) -> Any:
    """Return the number of steps after which the rest of a Poisson series is negligible."""
    return np.ceil(means + 12 * np.sqrt(means) + _SPARE_STEPS)
