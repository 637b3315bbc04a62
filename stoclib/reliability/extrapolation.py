"""Solve a process through phase-type expansions of several sizes, whose differences estimate the error.

A constant delay becomes an Erlang time of n stages. Its error is a series in 1 / n, so n is doubled repeatedly and
Richardson extrapolation is applied. Any other distribution is fitted, and fits with fewer phases give its error.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from .. import _limits
from .._arrays import Floats
from ..numerics import TINY
from ..phase_type.distribution import PhaseType
from .expanded import ExpandedChain
from .expansion import Expansion
from .fitted_clocks import FittedClocks
from .transitions import Transitions

TOLERANCE = 0.01  # the relative error above which a result is simulated at length, and then comes with a warning
NEGLIGIBLE_ERROR = 1e-4  # an acceptable absolute error for a probability that is computed as 0

_STAGES_BESIDE_FITS = 16  # the Erlang order that is used while fits of different sizes are compared
_ENOUGH_STAGES = 64  # a result with fewer stages is not trusted
_MAX_STAGES = 4096  # the doubling of the Erlang order ends here
_MAX_STATES = 150_000  # in a larger chain, more stages are not worth their time
_WANTED_ERROR = 1e-3  # relative
_BEST_GAIN = 10.0  # doubling the stages seldom divides an error by more
_HIGHEST_ORDER = 2  # the highest order of extrapolation
_SAFETY = 2.0  # the factor on every error estimate
_MIN_ERROR_RATIO = 1 / 16  # doubling a fit's phases is assumed to leave at least this fraction of its error
_VANISHING = 0.1  # a tiny probability that shrinks to less than this fraction as the phases double is tending to 0
# An Erlang time blurs a discontinuity. High-order differences across the blur reveal it, since they are tiny where the
# curve is smooth.
_OFFSETS = np.arange(-2.0, 3.0)  # in standard deviations of the blur
_CENTRE = 2  # the index of the offset 0
_ROUGHNESS = 1.5 * np.array([[-1, 2, 0, -2, 1], [1, -4, 6, -4, 1]])  # the third difference and the fourth
_WIDEST_BLUR = 0.25  # as a fraction of a delay: the widest blur through which a ripple of that period still shows
_LOST_RIPPLE = 2.0  # restores what that blur removes from a ripple, allowing for what the differences add


class Approximation:
    """The phase-type approximation of a process."""

    def __init__(self, transitions: Transitions, start: Mapping[Any, float], phases: int, fits: FittedClocks) -> None:
        self._transitions = transitions
        self._start = start
        self._phases = phases
        self._fits = fits

    def solve(self, times: Floats) -> tuple[Floats, Floats]:
        """Return the probabilities at distinct ascending times, of which the last may be infinite, and their errors."""
        has_delays = bool(self._transitions.delays)
        has_fits = bool(self._transitions.fitted_distributions)
        fit_errors = np.zeros((times.size, len(self._transitions.states)))
        vanishes = np.zeros(fit_errors.shape, bool)
        if has_fits or not has_delays:
            chain, first = self._chain(self._phases, _STAGES_BESIDE_FITS)
            rows = chain.at(first, times)
            errors = chain.relative_error * rows
        if has_fits:
            fit_errors, vanishes = self._errors_of_fits(times, rows)
        if has_delays:
            rows, errors = self._extrapolated(times, fit_errors)
        errors += fit_errors + vanishes * rows
        rows[vanishes] = 0.0
        if has_fits:
            errors += self._errors_of_missed_tails(times, rows, errors)
        return rows, np.minimum(errors, np.maximum(rows, 1 - rows))

    def _extrapolated(self, times: Floats, fit_errors: Floats) -> tuple[Floats, Floats]:
        """Double the stages for each time, until its error is small or below the fits', or more would take too long."""
        rows = np.zeros((times.size, len(self._transitions.states)))
        errors = np.ones(rows.shape)
        pending = np.arange(times.size)
        stages = 4
        history: list[Floats] = []  # for the pending times: (time, offset, state)
        while pending.size and stages <= _MAX_STAGES:
            is_needed = len(history) <= _HIGHEST_ORDER
            if not is_needed and self._size(stages)[0] > _MAX_STATES:
                break
            chain, first = self._chain(self._phases, stages)
            if stages > _ENOUGH_STAGES:
                # Seconds are worth spending only where one more doubling may decide whether the answer warns.
                totals = errors[pending] + fit_errors[pending]
                would_warn = is_doubtful(rows[pending], totals, TOLERANCE).any(axis=1)
                hoped_for = errors[pending] / _BEST_GAIN + fit_errors[pending]
                is_hopeless = is_doubtful(rows[pending], hoped_for, TOLERANCE).any(axis=1)
                is_quick = chain.is_quick(times[pending], is_patient=would_warn & ~is_hopeless)
                pending = pending[is_quick]
                history = [earlier[is_quick] for earlier in history]
            stencils, ripples = self._around(chain, first, times[pending], stages)
            history.append(stencils)
            if len(history) > _HIGHEST_ORDER and pending.size:
                found, estimated_errors = self._best_extrapolation(history)
                rows[pending] = found
                errors[pending] = estimated_errors + ripples + chain.relative_error * found
                is_inaccurate = is_doubtful(found, errors[pending], _WANTED_ERROR)
                can_improve = errors[pending] > fit_errors[pending]
                is_unresolved = (is_inaccurate & can_improve).any(axis=1) | (stages < _ENOUGH_STAGES)
                pending = pending[is_unresolved]
                history = [earlier[is_unresolved] for earlier in history]
            stages *= 2
        return rows, errors

    def _blurs(self, times: Floats, stages: int) -> Floats:
        """Return the standard deviation of a timer's firing near each time, after time / delay Erlang periods."""
        delays = np.array([0.0, *self._transitions.delays])
        finite = np.where(times < np.inf, times, 0.0)
        longest = delays[np.searchsorted(delays, 2 * finite, side="right") - 1]
        return np.asarray(np.minimum(np.sqrt(finite * longest / stages), finite / _OFFSETS.max()))

    def _around(self, chain: ExpandedChain, first: Floats, times: Floats, stages: int) -> tuple[Floats, Floats]:
        """Return the probabilities around each time, and the size of any periodic ripple that the blur hides there.

        A ripple never grows, so its size at the last time at which it still shows bounds it at all later times.
        """
        delays = np.array(self._transitions.delays)
        horizons = _WIDEST_BLUR**2 * stages * delays
        is_beyond = (times[:, None] > horizons) & (times[:, None] < np.inf)  # (time, delay)
        probed = is_beyond.any(axis=0)
        centres = np.append(times, horizons[probed])
        blurs = np.append(self._blurs(times, stages), np.minimum(_WIDEST_BLUR * delays, horizons / 2)[probed])
        distinct, places = np.unique(centres[:, None] + blurs[:, None] * _OFFSETS, return_inverse=True)
        stencils = chain.at(first, distinct, is_oscillating=True)[places.reshape(-1, _OFFSETS.size)]
        ripples = is_beyond[:, probed] @ (_LOST_RIPPLE * _roughness(stencils[times.size :]))
        return stencils[: times.size], ripples

    def _best_extrapolation(self, history: list[Floats]) -> tuple[Floats, Floats]:
        """Return each time's probabilities in the order of extrapolation that changes least, and their errors."""
        last = history[-1][:, _CENTRE]
        vanishes = (last < _VANISHING * history[-2][:, _CENTRE]) & (last < NEGLIGIBLE_ERROR)
        column = np.array([stencils[:, _CENTRE] for stencils in history[-_HIGHEST_ORDER - 2 :]])
        values = []
        changes = []
        for order in range(len(column) - 1):
            values.append(column[-1])
            # One change may be small by accident, so also use the previous change.
            earlier = np.abs(column[-2] - column[-3]) / 2 ** (order + 3) if len(column) > 2 else 0.0
            changes.append(_SAFETY * np.maximum(np.abs(column[-1] - column[-2]), earlier))
            column = column[1:] + np.diff(column, axis=0) / (2 ** (order + 1) - 1)
        sizes = np.where(vanishes | (last == 0), 1.0, last)
        best = np.argmin((np.array(changes) / sizes).max(axis=2), axis=0), np.arange(len(last))
        rows = np.where(vanishes, 0.0, np.clip(np.array(values)[best], 0.0, 1.0))
        errors = np.where(vanishes, _SAFETY * last, np.array(changes)[best]) + _roughness(history[-1])
        return rows / rows.sum(axis=1, keepdims=True), errors + np.abs(1 - rows.sum(axis=1, keepdims=True)) * rows

    def _errors_of_fits(self, times: Floats, rows: Floats) -> tuple[Floats, Any]:
        """Return the errors due to the fitted distributions, and a mask of the probabilities that tend to 0.

        The solution `rows` is compared with those for half and a quarter of the phases.
        """

        def solved(phases: int) -> Floats:
            chain, first = self._chain(phases, _STAGES_BESIDE_FITS)
            return chain.at(first, times)

        can_halve_twice = self._phases >= 4
        factor = 0.5 if can_halve_twice else 2.0
        near = solved(int(self._phases * factor))
        far = solved(int(self._phases * factor**2))

        # One change may be small by accident, so also use the previous change, scaled by the row's convergence ratio.
        change = np.abs(rows - near)
        earlier = np.abs(near - far)
        ratio = change.max(axis=1, keepdims=True) / np.maximum(earlier.max(axis=1, keepdims=True), TINY)
        errors = _SAFETY * np.maximum(change, earlier * np.clip(ratio, _MIN_ERROR_RATIO, 1.0))
        if not can_halve_twice:
            errors += _SAFETY * np.abs(rows - far)
        if times[-1] == np.inf:
            errors[-1] += self._error_of_the_tails(rows[-1])
        return errors, (rows < _VANISHING * near) & (near < _VANISHING * far) & (errors < NEGLIGIBLE_ERROR)

    def _errors_of_missed_tails(self, times: Floats, rows: Floats, errors: Floats) -> Floats:
        """Return the errors from tails that fits of all sizes miss, by comparing them with the true distributions.

        They apply in full to the probabilities that vanish or are in doubt. The others can only make up the difference.
        """
        is_unsettled = is_doubtful(rows, errors, TOLERANCE) | (rows == 0)
        is_needed = is_unsettled.any(axis=1) & (times > 0) & (times < np.inf)
        missed = np.zeros(times.size)
        if is_needed.any():
            missed[is_needed] = self._fits.missed_tails(self._phases, times[is_needed])
        return np.minimum(_SAFETY * missed[:, None], np.where(is_unsettled, 1.0, _WANTED_ERROR * rows))

    def _error_of_the_tails(self, long_run: Floats) -> Floats:
        """Return the error from a far tail that all fits may miss, by rescaling the fits to the true means."""
        if not all(math.isfinite(_mean_of(dist, 1.0)) for dist in self._transitions.fitted_distributions):
            return np.ones(long_run.size)
        chain, first = self._chain(self._phases, _STAGES_BESIDE_FITS, has_true_means=True)
        return _SAFETY * np.abs(chain.steady_state(first) - long_run)

    def _chain(self, phases: int, stages: int, has_true_means: bool = False) -> tuple[ExpandedChain, Floats]:
        times = []
        for dist, _ in self._transitions.general:
            if isinstance(dist, float):
                times.append(PhaseType.hyper_erlang([1], [stages], [stages / dist]))
            elif isinstance(dist, PhaseType):
                times.append(dist)
            else:
                fit = self._fits.of(dist, phases)
                speed = fit.mean() / _mean_of(dist, fit.mean()) if has_true_means else 1.0
                times.append(fit if speed == 1 else PhaseType(fit.initial, speed * fit.generator))
        expansion = Expansion(self._transitions, times)
        return expansion.chain(), expansion.initial(self._start)

    def _size(self, stages: int) -> tuple[int, int]:
        """Return the numbers of states and of transitions in the expansion."""
        shapes: dict[Any, list[tuple[int, int]]] = {state: [] for state in self._transitions.states}
        for dist, moves in self._transitions.general:
            if isinstance(dist, PhaseType):
                shape = (dist.phases, int(np.count_nonzero(dist.generator)))
            else:
                phases = stages if isinstance(dist, float) else self._phases
                shape = (phases, 2 * phases)
            for state in moves:
                shapes[state].append(shape)
        states = transitions = 0
        for clock_shapes in shapes.values():
            size = math.prod(phases for phases, _ in clock_shapes)
            states += size
            transitions += sum(size * rates // phases for phases, rates in clock_shapes)
        return states, transitions

    def check_size(self) -> None:
        """Refuse a model that is too large, before any distribution is fitted."""
        states, transitions = self._size(_STAGES_BESIDE_FITS)
        if states > _limits.EXPANDED_STATES or transitions > _limits.EXPANDED_TRANSITIONS:
            raise ValueError(
                f"the expanded model is too large: it has {states} states and {transitions} transitions, and the "
                f"limits are {_limits.EXPANDED_STATES} and {_limits.EXPANDED_TRANSITIONS}; use fewer phases"
            )


def is_doubtful(rows: Floats, errors: Floats, share: float) -> Any:
    """Return which probabilities may be off by more than a `share` of themselves."""
    return np.where(rows > 0, errors > share * rows, errors > NEGLIGIBLE_ERROR)


def _roughness(stencils: Floats) -> Floats:
    """Return the larger of the third and fourth differences across each stencil, as (time, state)."""
    return np.asarray(np.abs(_ROUGHNESS @ stencils).max(axis=1))


def _mean_of(dist: Any, unknown: float) -> float:
    return float(dist.mean()) if hasattr(dist, "mean") else unknown
