"""Transient and long-run probabilities of a large, stiff Markov chain."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import expm
from scipy.sparse.csgraph import breadth_first_order, connected_components
from scipy.sparse.linalg import splu

from .. import _exponentials, _markov
from .._arrays import Floats
from ..fitting.checks import warn
from . import censoring

_DENSE = 600  # states up to which squaring, which is exact to rounding, is also quick
_LARGEST_DENSE = 2000  # up to which it is bearable, where projection cannot give a small probability's digits
_SURE = 1e-3  # a smaller probability needs more than projection's absolute accuracy
_SURE_OF_A_SERIES = 1e-12  # a smaller one may need more jumps than squaring's series has terms
_DIGITS = 1e-7  # the relative accuracy that it is then held to
_LEAST_SCALE = 1e-140  # its square must not underflow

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

_MOST_VECTORS = 90  # of one Krylov space
_VECTORS_BETWEEN_TESTS = 10
_TOLERANCE = 1e-9
_BREAKDOWN = 1e-13  # the length of a new vector at which the space is invariant
_SHIFTS_PER_SPAN = 30
_TIMES_AT_ONCE = 64
_WIDEST_RATIO = 300  # of the times that one space serves well
_WIDEST_RELATIVE_RATIO = 4
_MOST_RELATIVE_FAILURES = 8
_SPAN_FACTOR = 4  # by which a span grows after a success, and shrinks after a failure
_SHORTEST_SPAN = 1e-12  # of the time to reach

_LONG_TIME = 1e7  # longest sojourns
_MOST_LONG_TIMES = 200
_SETTLED = 1e-13


class _Projection(NamedTuple):
    """The user's probabilities at some times, a row each, and the expanded ones at the last."""

    rows: Floats
    last: Floats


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
        return _ROUNDING if self.local.shape[0] <= _DENSE else 10 * _DIGITS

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
            rows = self._of_owners(_exponentials.distributions(start, self._dense(), times))
        elif work[-1] > _QUICK_WORK:
            rows = self._by_projections(start, times, is_relative=False)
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
            return self._of_owners(_markov.stationary(self._dense(), start))
        # The hubs become states. However long they last, the others keep their ratios.
        size, hubs = self.out.shape
        rates = sparse.block_array([[self.local, self.out], [self.back, None]], format="csr")
        try:
            weights, classes, chances = censoring.long_run(
                rates, np.pad(start, (0, hubs)), np.arange(size + hubs) >= size
            )
        except censoring.TooLarge:
            warn(f"the expanded chain is too tangled to solve exactly: {_ABSOLUTE_ONLY}")
            return self._after_long_times(start)
        totals = np.bincount(classes[:size], weights[:size], chances.size)
        factors = np.divide(chances, totals, out=np.zeros(chances.size), where=totals > 0)
        return self._of_owners(weights[:size] * factors[classes[:size]])

    def _work(self, times: Floats) -> Floats:
        """The cost of uniformisation."""
        steps = _poisson_steps(-self.local.diagonal().min() * np.where(times < np.inf, times, 0.0))
        return np.asarray(steps * (self.local.nnz + self.out.nnz + self.back.nnz + _WORK_PER_STEP))

    def _carefully(self, start: Floats, times: Floats, rough: Floats) -> Floats:
        """The probabilities with relative accuracy, or else a warning and the `rough` ones."""
        if start.size <= _LARGEST_DENSE:
            return self._of_owners(_exponentials.distributions(start, self._dense(), times))
        try:
            return self._by_projections(start, times, is_relative=True)
        except ValueError:
            warn(f"the expanded chain is too large and too stiff to solve exactly: {_ABSOLUTE_ONLY}")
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

    def _by_projections(self, start: Floats, times: Floats, is_relative: bool) -> Floats:
        """Go from time to time in spans, each as long as one projection can serve."""
        rows = [self._of_owners(start)] * int(np.count_nonzero(times == 0))
        now = 0.0
        span = float(times[-1])
        failures = 0
        while len(rows) < times.size:
            ahead = times[len(rows) :][:_TIMES_AT_ONCE] - now
            span = min(span, ahead[-1], (_WIDEST_RELATIVE_RATIO if is_relative else _WIDEST_RATIO) * ahead[0])
            found = self._by_projection(start, np.append(ahead[ahead <= span], span), is_relative)
            if found is None:
                span /= _SPAN_FACTOR
                failures += 1
                if span < _SHORTEST_SPAN * (now + ahead[0]) or (is_relative and failures > _MOST_RELATIVE_FAILURES):
                    raise ValueError("the expanded chain is too stiff to solve: use fewer phases")
                continue
            rows += list(found.rows[:-1])
            start = found.last
            now += span
            span *= _SPAN_FACTOR
        return np.array(rows)

    def _after_long_times(self, start: Floats) -> Floats:
        leaving = -self.local.diagonal()
        after_a_long_time = self._resolvent(_LONG_TIME / leaving[leaving > 0].min())
        state = start
        for _ in range(_MOST_LONG_TIMES):
            previous = state
            state = np.maximum(after_a_long_time(state), 0.0)
            state /= state.sum()
            if np.abs(state - previous).sum() < _SETTLED:
                break
        return self._of_owners(state)

    def _of_owners(self, probabilities: Floats) -> Floats:
        return np.asarray(probabilities @ self.owners)

    def _dense(self) -> Floats:
        return _markov.off_diagonal((self.local + self.out @ self.back).toarray())

    def _resolvent(self, time: float) -> Callable[[Floats], Floats]:
        """Return the function p -> p (I - time Q)^-1: the state after an exponential time of that mean."""
        size, hubs = self.out.shape
        # In the order of the strong components, and with the hubs last, the factors are nearly as sparse as Q.
        _, components = connected_components(self.local, connection="strong")
        order = np.append(np.argsort(-components, kind="stable"), size + np.arange(hubs))
        blocks = [[sparse.eye_array(size) / time - self.local, -self.out], [-self.back, sparse.eye_array(hubs)]]
        matrix = sparse.block_array(blocks, format="csr")[order][:, order]
        factors = splu(matrix.tocsc(), permc_spec="NATURAL", diag_pivot_thresh=0.0)
        undo = np.argsort(order)[:size]
        return lambda p: factors.solve(np.append(p / time, np.zeros(hubs))[order], trans="T")[undo]

    def _by_projection(self, start: Floats, times: Floats, is_relative: bool) -> _Projection | None:
        """Arnoldi's method on the resolvent, whose convergence does not depend on stiffness. None if it is too far.

        For relative accuracy, each entry is measured in a scale of its own: about the most that it reaches.
        """
        shift = times[-1] / _SHIFTS_PER_SPAN
        solve = self._resolvent(shift)
        scales = np.ones(start.size)
        if is_relative:
            states = accumulate(range(_SHIFTS_PER_SPAN), lambda state, _: solve(state), initial=start)
            scales = reduce(np.maximum, states, np.full(start.size, _LEAST_SCALE))
        norm = np.linalg.norm(start / scales)
        basis = np.zeros((_MOST_VECTORS + 1, start.size))
        basis[0] = start / scales / norm
        hessenberg = np.zeros((_MOST_VECTORS + 1, _MOST_VECTORS))  # the resolvent in that basis
        previous = np.zeros((times.size, self.owners.shape[1]))

        for size in range(1, _MOST_VECTORS + 1):
            vector = solve(basis[size - 1] * scales) / scales
            for _ in range(2):  # once leaves it only roughly orthogonal
                overlap = basis[:size] @ vector
                vector = vector - overlap @ basis[:size]
                hessenberg[:size, size - 1] += overlap
            length = hessenberg[size, size - 1] = np.linalg.norm(vector)

            if length < _BREAKDOWN or size % _VECTORS_BETWEEN_TESTS == 0:
                with np.errstate(all="ignore"):
                    generator = (np.eye(size) - np.linalg.inv(hessenberg[:size, :size])) / shift
                    weights = norm * np.array([expm(generator * time)[:, 0] for time in times])
                    rows = weights @ self._of_owners(basis[:size] * scales)
                    allowed = _DIGITS * rows + _LEAST_SCALE if is_relative else _TOLERANCE
                    has_settled = (np.abs(rows - previous) < allowed).all()
                if length < _BREAKDOWN or has_settled:
                    last = np.maximum(weights[-1] @ basis[:size] * scales, 0.0)
                    return _Projection(rows, last / last.sum())
                previous = rows
            basis[size] = vector / length
        return None


def _poisson_steps(means: Any) -> Any:
    """The steps after which the rest of a Poisson series is negligible."""
    return np.ceil(means + _POISSON_DEVIATIONS * np.sqrt(means) + _SPARE_STEPS)
