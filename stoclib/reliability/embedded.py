"""The exact long run of a process in which at most one clock runs at a time, from its embedded chain.

The process regenerates whenever a clock starts, or it enters a state that has none. While a clock runs, the states move
as a Markov chain with some generator Q. Over the clock's life, with firing density f and survival function S,

    where it fires = integral of exp(Q t) f(t) dt,        the time spent in each state = integral of exp(Q t) S(t) dt

All terms are positive, so a rare state keeps its digits.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse, special

from .._arrays import Floats
from ..numerics import exponentials
from . import clock_rule
from .expanded import ExpandedChain
from .transitions import Transitions, chances_of

_MOST_STATES = 2000  # of one clock, whose matrices are dense
_FEWEST_JUMPS = 400  # that are summed one by one, and more for a longer chain; later times are reached by squaring
_JUMPS_PER_STATE = 4
_POISSON_DEVIATIONS = 12
_NEGLIGIBLE = 1e-150  # its square would be subnormal, which is slow
_SETTLED = 1e-14
_ROUNDING = 1e-12


def applies(transitions: Transitions, start: Mapping[Any, float]) -> bool:
    """Return whether no state that can be reached has two clocks."""
    reachable = transitions.reachable(start)
    sets = [states & reachable for states in transitions.clocks]
    return sum(map(len, sets)) == len(frozenset().union(*sets)) and all(len(own) <= _MOST_STATES for own in sets)


def long_run(transitions: Transitions, start: Mapping[Any, float]) -> tuple[Floats, Floats]:
    """Return the share of the time in each state, and its error."""
    places = {state: place for place, state in enumerate(transitions.states)}
    size = len(places)
    reachable = transitions.reachable(start)
    rates = _matrix([(places[a], places[b], rate) for a, b, rate in transitions.exponential if a != b], size)

    # For each rule: the rate of going from one regeneration to the next, and the shares of the time in between.
    is_free = np.ones(size)
    onward = [sparse.csr_array((size, size))] * 2
    shares = list(onward)
    for states, numbers in transitions.clocks.items():
        members = np.array(sorted(places[state] for state in states & reachable), int)
        if not members.size:
            continue
        is_free[members] = 0.0
        chosen = sparse.eye_array(size, format="csr")[members]
        exits = rates[members] - rates[members] @ chosen.T @ chosen
        jumps = [chosen @ _jumps(transitions.general[number][1], places) for number in numbers]
        laws = [transitions.general[number][0] for number in numbers]
        for k, (*firings, times) in enumerate(_periods(laws, rates[members][:, members].toarray(), exits.sum(axis=1))):
            lengths = times.sum(axis=1, keepdims=True)
            flows = [
                sparse.csr_array(part / lengths) @ to
                for part, to in zip([*firings, times], [*jumps, exits], strict=True)
            ]
            onward[k] = onward[k] + chosen.T @ sum(flows)
            shares[k] = shares[k] + chosen.T @ sparse.csr_array(times / lengths) @ chosen

    free = sparse.diags_array(is_free)
    first = np.array([start.get(state, 0.0) for state in places])
    fine, coarse = (
        ExpandedChain.plain(own + free @ rates).steady_state(first) @ (within + free)
        for own, within in zip(onward, shares, strict=True)
    )
    return fine, np.abs(fine - coarse) + _ROUNDING * fine


def _matrix(entries: list[tuple[int, int, float]], size: int) -> Any:
    rows, columns, values = np.reshape(entries, (-1, 3)).T
    return sparse.csr_array((values, (rows.astype(int), columns.astype(int))), shape=(size, size))


def _jumps(moves: Mapping[Any, Any], places: dict[Any, int]) -> Any:
    entries = [(places[a], places[b], chance) for a, goal in moves.items() for b, chance in chances_of(goal).items()]
    return _matrix(entries, len(places))


def _periods(laws: list[Any], inner: Floats, exits: Floats) -> Floats:
    """Return (2, law + 1, state, state): for each rule, where each law fires, and then the time spent."""
    size = len(inner)
    rates = np.zeros((size + 1, size + 1))  # the last state stands for all those outside
    rates[:size] = np.column_stack([inner, exits])
    stochastic, rate = exponentials.uniformised(rates) if rates.any() else (np.eye(size + 1), 0.0)
    most_jumps = _FEWEST_JUMPS + _JUMPS_PER_STATE * size
    rule = clock_rule.rule(laws, rate, most_jumps)
    weights = np.concatenate([rule.firing, rule.running[:, None]], axis=1)
    is_near = weights.any(axis=(0, 1)) & (rate * rule.times <= most_jumps)
    is_far = weights.any(axis=(0, 1)) & ~is_near
    sums = _by_jumps(stochastic, rate * rule.times[is_near], weights[..., is_near])
    if is_far.any():
        sums += _by_squaring(stochastic, rate * rule.times[is_far], weights[..., is_far])
    return sums[..., :size, :size]


def _by_jumps(stochastic: Floats, steps: Floats, weights: Floats) -> Floats:
    """The weighted sums of exp((P - I) steps), as Poisson mixtures of the powers of P."""
    most = steps.max()
    counts = np.arange(int(most + _POISSON_DEVIATIONS * np.sqrt(most)) + len(stochastic) + _POISSON_DEVIATIONS**2)
    chances = np.exp(special.xlogy(counts, steps[:, None]) - steps[:, None] - special.gammaln(counts + 1))
    of_counts = weights @ chances
    step = sparse.csr_array(stochastic)
    power = np.eye(len(stochastic))
    sums = np.zeros((*weights.shape[:-1], *power.shape))
    for count in np.flatnonzero(np.cumsum(of_counts[..., ::-1].max(axis=(0, 1)))[::-1] > _NEGLIGIBLE**2):
        sums += of_counts[..., count, None, None] * power
        power = step @ power
        power[power < _NEGLIGIBLE] = 0.0
    return sums


def _by_squaring(stochastic: Floats, steps: Floats, weights: Floats) -> Floats:
    """The same for long times, by a power for each binary digit. Times after the chain has settled are all alike."""
    powers: list[Floats] = []
    for power in exponentials.powers(stochastic, exponentials.Plain()):
        power[power < _NEGLIGIBLE] = 0.0
        if 2.0 ** len(powers) > steps.max() or (powers and np.allclose(power, powers[-1], rtol=_SETTLED, atol=0)):
            break
        powers.append(power)
    is_settled = steps >= 2.0 ** len(powers)
    sums: Floats = weights[..., is_settled].sum(axis=-1)[..., None, None] * powers[-1]
    for k in np.flatnonzero(~is_settled):
        whole, fraction = divmod(steps[k], 1.0)
        matrix = _fraction_of_a_step(stochastic, fraction)
        for digit, power in enumerate(powers):
            if int(whole) >> digit & 1:
                matrix = matrix @ power
        sums += weights[..., k, None, None] * matrix
    return sums


def _fraction_of_a_step(stochastic: Floats, fraction: float) -> Floats:
    step = sparse.csr_array(stochastic)
    term = total = np.exp(-fraction) * np.eye(len(stochastic))
    for count in range(1, exponentials.TERMS_OF_A_FRACTION):
        term = step @ term * (fraction / count)
        total = total + term
    return np.asarray(total)
