"""The exact steady state of a process in which at most one clock runs at a time, from its embedded Markov chain.

The process regenerates whenever a clock starts, or the process enters a state without a clock. While a clock runs, the
state moves as a Markov chain with some generator Q. With the clock's firing density f and survival function S,

    where it fires = integral of exp(Q t) f(t) dt,        the time spent in each state = integral of exp(Q t) S(t) dt

All terms are positive, so even a rare state's probability has a small relative error.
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

_MAX_STATES = 2000  # for one clock, since its matrices are dense
_BASE_JUMPS = 400  # this many jumps, plus some per state, are summed one by one; later times are reached by squaring
_NEGLIGIBLE = 1e-150  # its square would be subnormal, which is slow
_ROUNDING = 1e-12  # the relative error that rounding adds


def applies(transitions: Transitions, start: Mapping[Any, float]) -> bool:
    """Return whether no state that can be reached has two clocks."""
    reachable = transitions.reachable(start)
    sets = [states & reachable for states in transitions.clocks]
    return sum(map(len, sets)) == len(frozenset().union(*sets)) and all(len(members) <= _MAX_STATES for members in sets)


def long_run(transitions: Transitions, start: Mapping[Any, float]) -> tuple[Floats, Floats]:
    """Return the long-run fraction of the time in each state, and its estimated error."""
    places = {state: place for place, state in enumerate(transitions.states)}
    size = len(places)
    reachable = transitions.reachable(start)
    rates = _matrix([(places[a], places[b], rate) for a, b, rate in transitions.exponential if a != b], size)

    # For each of the two quadrature rules: the rates between regenerations, and the time shares in between.
    is_free = np.ones(size)
    regenerations = [sparse.csr_array((size, size))] * 2
    shares = list(regenerations)
    relative_error = _ROUNDING
    for states, numbers in transitions.clocks.items():
        members = np.array(sorted(places[state] for state in states & reachable), int)
        if not members.size:
            continue
        is_free[members] = 0.0
        chosen = sparse.eye_array(size, format="csr")[members]
        exits = rates[members] - rates[members] @ chosen.T @ chosen
        jumps = [chosen @ _jumps(transitions.general[number][1], places) for number in numbers]
        dists = [transitions.general[number][0] for number in numbers]
        periods, defect = _periods(dists, rates[members][:, members].toarray(), exits.sum(axis=1))
        relative_error += defect
        for k, (*firings, times) in enumerate(periods):
            lengths = times.sum(axis=1, keepdims=True)
            flows = [
                sparse.csr_array(part / lengths) @ to
                for part, to in zip([*firings, times], [*jumps, exits], strict=True)
            ]
            regenerations[k] = regenerations[k] + chosen.T @ sum(flows)
            shares[k] = shares[k] + chosen.T @ sparse.csr_array(times / lengths) @ chosen

    free = sparse.diags_array(is_free)
    first = np.array([start.get(state, 0.0) for state in places])
    kronrod, gauss = (
        ExpandedChain.plain(between + free @ rates).steady_state(first) @ (within + free)
        for between, within in zip(regenerations, shares, strict=True)
    )
    return kronrod, np.abs(kronrod - gauss) + np.minimum(relative_error * kronrod, 1.0)


def _matrix(entries: list[tuple[int, int, float]], size: int) -> Any:
    rows, columns, values = np.reshape(entries, (-1, 3)).T
    return sparse.csr_array((values, (rows.astype(int), columns.astype(int))), shape=(size, size))


def _jumps(moves: Mapping[Any, Any], places: dict[Any, int]) -> Any:
    """Return the sparse matrix of the probabilities of the target states when a general transition fires."""
    entries = [(places[a], places[b], p) for a, target in moves.items() for b, p in chances_of(target).items()]
    return _matrix(entries, len(places))


def _periods(dists: list[Any], inner: Floats, exits: Floats) -> tuple[Floats, float]:
    """Return where each distribution fires, and then the time spent in each state, for both quadrature rules.

    The shape is (2, distributions + 1, starting state, state). The quadrature's known relative error comes second.
    """
    size = len(inner)
    rates = np.zeros((size + 1, size + 1))  # the last state stands for all states outside the clock's set
    rates[:size] = np.column_stack([inner, exits])
    stochastic, rate = exponentials.uniformised(rates) if rates.any() else (np.eye(size + 1), 0.0)
    max_jumps = _BASE_JUMPS + 4 * size
    rule = clock_rule.quadrature(dists, rate, max_jumps)
    weights = np.concatenate([rule.firing, rule.running[:, None]], axis=1)
    is_near = weights.any(axis=(0, 1)) & (rate * rule.times <= max_jumps)
    is_far = weights.any(axis=(0, 1)) & ~is_near
    sums = _by_jumps(stochastic, rate * rule.times[is_near], weights[..., is_near])
    if is_far.any():
        sums += _by_squaring(stochastic, rate * rule.times[is_far], weights[..., is_far])
    return sums[..., :size, :size], clock_rule.defect(dists, rule)


def _by_jumps(stochastic: Floats, steps: Floats, weights: Floats) -> Floats:
    """Return the weighted sums of exp((P - I) steps), as Poisson mixtures of the powers of P."""
    max_mean = steps.max()
    counts = np.arange(int(max_mean + 12 * np.sqrt(max_mean)) + len(stochastic) + 144)  # covers the Poisson tail
    chances = np.exp(special.xlogy(counts, steps[:, None]) - steps[:, None] - special.gammaln(counts + 1))
    count_weights = weights @ chances
    step = sparse.csr_array(stochastic)
    power = np.eye(len(stochastic))
    sums = np.zeros((*weights.shape[:-1], *power.shape))
    for count in np.flatnonzero(np.cumsum(count_weights[..., ::-1].max(axis=(0, 1)))[::-1] > _NEGLIGIBLE**2):
        sums += count_weights[..., count, None, None] * power
        power = step @ power
        power[power < _NEGLIGIBLE] = 0.0
    return sums


def _by_squaring(stochastic: Floats, steps: Floats, weights: Floats) -> Floats:
    """Return the weighted sums of exp((P - I) steps) for long times, from one power of P per binary digit.

    Once the powers have converged, all later times share the last power.
    """
    powers: list[Floats] = []
    for power in exponentials.powers(stochastic, exponentials.Plain()):
        power[power < _NEGLIGIBLE] = 0.0
        if 2.0 ** len(powers) > steps.max() or (powers and np.allclose(power, powers[-1], rtol=1e-14, atol=0)):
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
