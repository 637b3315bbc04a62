"""Solve a process through phase-type expansions of several sizes, which together show how far off the result is.

A constant delay becomes an Erlang time of n phases. Its error is a series in 1 / n, so n is doubled and the results are
extrapolated (Richardson). Any other law is fitted, and fits of fewer phases show the error of that.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from .. import _limits
from .._arrays import Floats
from ..fitting import checks
from ..fitting.em.loop import completed
from ..phase_type.approximation import approximate_phase_type
from ..phase_type.distribution import PhaseType
from .expanded import ExpandedChain
from .expansion import expanded
from .transitions import Transitions

NEGLIGIBLE_ERROR = 1e-4  # of a probability that is 0, or seems to be

_FEWEST_STAGES = 4  # of an Erlang time
_STAGES_BESIDE_FITS = 16  # while fits of different sizes are compared
_ENOUGH_STAGES = 64  # with fewer, a result is not believed
_MOST_STAGES = 4096
_MOST_STATES = 150_000  # beyond which more stages are not worth their time
_WANTED_ERROR = 1e-3  # relative
_HIGHEST_ORDER = 2  # of the extrapolation
_SAFETY = 2.0
_FASTEST_PACE = 1 / 16  # at which a fit's error is believed to fall as its phases double
_TINY = 1e-300
_VANISHING = 0.1  # a tiny probability that falls by more than this factor as the phases double is on its way to 0
# An Erlang time blurs a jump. Differences across the blur, which are tiny where the curve is smooth, show it.
_OFFSETS = np.arange(-2.0, 3.0)  # in standard deviations of the blur
_CENTRE = 2
_ROUGHNESS = 1.5 * np.array([[-1, 2, 0, -2, 1], [1, -4, 6, -4, 1]])  # the third difference and the fourth
_WIDEST_BLUR = 0.25  # of a delay, with which a ripple of that period still shows
_LOST_RIPPLE = 2.0  # what that blur has taken off it, less what the differences add


class Approximation:
    """`fits` keeps the phase-type distributions from one call to the next."""

    def __init__(
        self, transitions: Transitions, start: Mapping[Any, float], phases: int, fits: dict[Any, PhaseType]
    ) -> None:
        self._transitions = transitions
        self._start = start
        self._phases = phases
        self._fits = fits

    def solve(self, times: Floats) -> tuple[Floats, Floats]:
        """Return the probabilities at distinct ascending times, of which the last may be infinite, and their errors."""
        has_delays = bool(self._transitions.delays)
        self._check_size(_STAGES_BESIDE_FITS)
        if has_delays:
            rows, errors = self._extrapolated(times)
        else:
            chain, first = self._chain(self._phases, 0)
            rows = chain.at(first, times)
            errors = chain.relative_error * rows
        if self._transitions.fitted_laws:
            of_fits, vanishes = self._errors_of_fits(times, None if has_delays else rows)
            errors += of_fits + vanishes * rows
            rows[vanishes] = 0.0
        return rows, np.minimum(errors, np.maximum(rows, 1 - rows))

    def _extrapolated(self, times: Floats) -> tuple[Floats, Floats]:
        """Double the stages for each time, until its error is small or more would take too long."""
        rows = np.zeros((times.size, len(self._transitions.states)))
        errors = np.ones(rows.shape)
        pending = np.arange(times.size)
        stages = _FEWEST_STAGES
        history: list[Floats] = []  # for the pending times: (time, offset, state)
        while pending.size and stages <= _MOST_STAGES:
            is_needed = len(history) <= _HIGHEST_ORDER
            if not is_needed and self._size(stages)[0] > _MOST_STATES:
                break
            chain, first = self._chain(self._phases, stages)
            if stages > _ENOUGH_STAGES:
                is_quick = chain.is_quick(times[pending])
                pending = pending[is_quick]
                history = [earlier[is_quick] for earlier in history]
            stencils, ripples = self._around(chain, first, times[pending], stages)
            history.append(stencils)
            if len(history) > _HIGHEST_ORDER and pending.size:
                found, doubts = self._best_extrapolation(history)
                rows[pending] = found
                errors[pending] = doubts + ripples + chain.relative_error * found
                is_open = is_doubtful(found, errors[pending], _WANTED_ERROR).any(axis=1) | (stages < _ENOUGH_STAGES)
                pending = pending[is_open]
                history = [earlier[is_open] for earlier in history]
            stages *= 2
        return rows, errors

    def _blurs(self, times: Floats, stages: int) -> Floats:
        """The standard deviation of when a timer fires near each time: it has run time / delay times by then."""
        delays = np.array([0.0, *self._transitions.delays])
        finite = np.where(times < np.inf, times, 0.0)
        longest = delays[np.searchsorted(delays, 2 * finite, side="right") - 1]
        return np.asarray(np.minimum(np.sqrt(finite * longest / stages), finite / _OFFSETS.max()))

    def _around(self, chain: ExpandedChain, first: Floats, times: Floats, stages: int) -> tuple[Floats, Floats]:
        """Return the probabilities around each time, and the size of any periodic ripple that the blur hides there.

        A ripple does not grow. So the last time at which it still shows bounds it ever after.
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
            # One change may be small by chance, but the one before is then not.
            earlier = np.abs(column[-2] - column[-3]) / 2 ** (order + 3) if len(column) > 2 else 0.0
            changes.append(_SAFETY * np.maximum(np.abs(column[-1] - column[-2]), earlier))
            column = column[1:] + np.diff(column, axis=0) / (2 ** (order + 1) - 1)
        sizes = np.where(vanishes | (last == 0), 1.0, last)
        best = np.argmin((np.array(changes) / sizes).max(axis=2), axis=0), np.arange(len(last))
        rows = np.where(vanishes, 0.0, np.clip(np.array(values)[best], 0.0, 1.0))
        errors = np.where(vanishes, _SAFETY * last, np.array(changes)[best]) + _roughness(history[-1])
        return rows / rows.sum(axis=1, keepdims=True), errors + np.abs(1 - rows.sum(axis=1, keepdims=True)) * rows

    def _errors_of_fits(self, times: Floats, rows: Floats | None) -> tuple[Floats, Any]:
        """Compare with half the phases and a quarter. Also return which probabilities are on their way to 0."""

        def solved(phases: int) -> Floats:
            chain, first = self._chain(phases, _STAGES_BESIDE_FITS)
            return chain.at(first, times)

        if rows is None:
            rows = solved(self._phases)
        can_halve_twice = self._phases >= 4
        factor = 0.5 if can_halve_twice else 2.0
        near = solved(int(self._phases * factor))
        far = solved(int(self._phases * factor**2))

        # One change may be small by chance. The one before shows that, at the pace at which the whole row converges.
        change = np.abs(rows - near)
        earlier = np.abs(near - far)
        pace = change.max(axis=1, keepdims=True) / np.maximum(earlier.max(axis=1, keepdims=True), _TINY)
        errors = _SAFETY * np.maximum(change, earlier * np.clip(pace, _FASTEST_PACE, 1.0))
        if not can_halve_twice:
            errors += _SAFETY * np.abs(rows - far)
        if times[-1] == np.inf:
            errors[-1] += self._error_of_the_tails(rows[-1])
        return errors, (rows < _VANISHING * near) & (near < _VANISHING * far) & (errors < NEGLIGIBLE_ERROR)

    def _error_of_the_tails(self, long_run: Floats) -> Floats:
        """All the fits may lack the same far tail. That shows if they are stretched to the true means."""
        if not all(math.isfinite(_mean_of(law, 1.0)) for law in self._transitions.fitted_laws):
            return np.ones(long_run.size)
        chain, first = self._chain(self._phases, _STAGES_BESIDE_FITS, has_true_means=True)
        return _SAFETY * np.abs(chain.steady_state(first) - long_run)

    def _chain(self, phases: int, stages: int, has_true_means: bool = False) -> tuple[ExpandedChain, Floats]:
        times = []
        for law, _ in self._transitions.general:
            if isinstance(law, float):
                times.append(PhaseType.hyper_erlang([1], [stages], [stages / law]))
            elif isinstance(law, PhaseType):
                times.append(law)
            else:
                fit = self._fitted(law, phases)
                speed = fit.mean() / _mean_of(law, fit.mean()) if has_true_means else 1.0
                times.append(fit if speed == 1 else PhaseType(fit.initial, speed * fit.generator))
        return expanded(self._transitions, times, self._start)

    def _fitted(self, law: Any, phases: int) -> PhaseType:
        if (id(law), phases) not in self._fits:
            with checks.quietly():  # what matters of a poor fit shows in the error
                self._fits[id(law), phases] = completed(approximate_phase_type(law, phases)).model
        return self._fits[id(law), phases]

    def _size(self, stages: int) -> tuple[int, int]:
        """The states and the transitions of the expansion."""
        shapes: dict[Any, list[tuple[int, int]]] = {state: [] for state in self._transitions.states}
        for law, moves in self._transitions.general:
            phases = stages if isinstance(law, float) else self._phases
            shape = (
                (law.phases, int(np.count_nonzero(law.generator)))
                if isinstance(law, PhaseType)
                else (phases, 2 * phases)
            )
            for state in moves:
                shapes[state].append(shape)
        states = transitions = 0
        for own in shapes.values():
            size = math.prod(phases for phases, _ in own)
            states += size
            transitions += sum(size * rates // phases for phases, rates in own)
        return states, transitions

    def _check_size(self, stages: int) -> None:
        """Refuse a model that is too large, before any distribution is fitted."""
        states, transitions = self._size(stages)
        if states > _limits.EXPANDED_STATES or transitions > _limits.EXPANDED_TRANSITIONS:
            raise ValueError(
                f"the expanded model is too large: it has {states} states and {transitions} transitions, and the "
                f"limits are {_limits.EXPANDED_STATES} and {_limits.EXPANDED_TRANSITIONS}; use fewer phases"
            )


def is_doubtful(rows: Floats, errors: Floats, share: float) -> Any:
    """Return which probabilities may be off by more than a `share` of themselves."""
    return np.where(rows > 0, errors > share * rows, errors > NEGLIGIBLE_ERROR)


def _roughness(stencils: Floats) -> Floats:
    return np.asarray(np.abs(_ROUGHNESS @ stencils).max(axis=1))


def _mean_of(law: Any, unknown: float) -> float:
    return float(law.mean()) if hasattr(law, "mean") else unknown
