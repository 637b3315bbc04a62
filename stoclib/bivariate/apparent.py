"""The apparent dwells of a chain with two observable states, in which dwells shorter than a dead time are missed.

Time is measured in dead times, starting one dead time into an apparent dwell. Let A be the hidden states of the dwell's
observable state, and F the other hidden states. Then p(u) is the probability of being in each state at time u, without
having stayed in F for a whole dead time. Hawkes, Jalali and Colquhoun (1990, 1992) call its part on A the matrix R. It
follows a delay equation, and gives the density:

    p'(u) = p(u) Q - p(u - 1) C,        C = Q_AF exp(Q_FF),        density(t) = R(t - 1) C,        survival(t) = p(t) 1

They solve it exactly for three dead times, and asymptotically beyond. `history.py` solves it at all times.
"""

import numpy as np

from .._arrays import Bools, Floats, Ints
from ..numerics.adjoints import Traced, placed
from .history import LEAK, Accuracy, History, RateBlocks

_ROUNDING = 4e-15  # of a rate of leaving; without this margin, a state that is hardly ever left gives a singular matrix
_NEVER = 1e-60  # the same margin, per dead time, for a state that is never left


class Apparent:
    """The apparent dwells of a stack of `generators`, whose rates are per dead time.

    `sizes` are the numbers of hidden states in the two observable states. With a `tape`, the operations are recorded
    for reverse-mode differentiation. Each result begins with an axis for the models.
    """

    def __init__(self, generators: Floats, sizes: Ints, tape: list[Traced] | None = None) -> None:
        size = generators.shape[-1]
        self._exists: Bools = np.asarray(generators.any(axis=1) | generators.any(axis=2))
        self._parts = parts = slice(int(sizes[0])), slice(int(sizes[0]), size)
        self.generators = Traced(generators - ~self._exists[..., None] * np.eye(size), tape)  # idle states must decay

        # One exponential gives exp(Q_FF) and its integral over a dead time, for both observable states.
        states = np.arange(2).repeat(sizes)
        within = self.generators * (states[:, None] == states)
        both = placed(np.eye(2 * size, k=size), (within, 0, 0)).exponential()
        lasting = both[:, :size, :size]
        brief = both[:, :size, size:]

        inner = [self.generators[:, own, own] for own in parts]
        across = [self.generators[:, own, other] for own, other in (parts, parts[::-1])]
        self._blocks = []
        self._brief_entries = []  # Q_AF times the mean time in each state of F during the first dead time there
        for state, other in enumerate(parts[::-1]):
            stays = lasting[:, other, other]
            rates = inner[state], across[state], across[1 - state], inner[1 - state]
            self._blocks.append(RateBlocks(*rates, stays, across[state] @ stays))
            self._brief_entries.append(across[state] @ brief[:, other, other])

    def history(self, state: int, longest: float, accuracy: Accuracy) -> History:
        """Return the solution of the delay equation for the dwells in `state`, up to the time `longest`."""
        exists = np.concatenate([self._exists[:, self._parts[state]], self._exists[:, self._parts[1 - state]]], axis=1)
        return History(self._blocks[state], exists, longest, accuracy)

    def equilibrium(self) -> list[Traced]:
        """Return the hidden state one dead time into a dwell of each state, in the long run: (model, 1, hidden)."""
        onward = [self._occupation(state) @ blocks.completion for state, blocks in enumerate(self._blocks)]
        result = []
        for round_trip in onward[0] @ onward[1], onward[1] @ onward[0]:
            size = round_trip.value.shape[-1]
            inverse = (round_trip * -1.0 + ((1 + LEAK) * np.eye(size) + 1.0)).inverse()
            result.append(Traced(np.ones((1, size)), None) @ inverse)
        return result

    def after_dead_time(self, state: int, initial: Floats) -> Traced:
        """Return the hidden state after one dead time, for dwells that start from `initial` and last that long.

        `initial` may be padded. The result is (model, 1, hidden).
        """
        lasting = self._blocks[1 - state].lasting
        return (Traced(initial[None, : lasting.value.shape[1]], None) @ lasting).normalised()

    def mean_lengths(self, state: int) -> Floats:
        """Return the mean length of an apparent dwell, by its hidden state after one dead time: (model, hidden).

        The dwell's first dead time is left out. In its place counts the first dead time of the next dwell, which is
        equally long.
        """
        time_per_own_time = 1 + self._brief_entries[state].value.sum(axis=-1, keepdims=True)
        return np.asarray((self._occupation(state).value @ time_per_own_time)[..., 0])

    def _occupation(self, state: int) -> Traced:
        """Return the mean time in each hidden state of `state` until a dwell of the other state is seen."""
        blocks = self._blocks[state]
        generator = blocks.inner + self._brief_entries[state] @ blocks.back
        margin = (_NEVER + _ROUNDING * np.abs(blocks.inner.value)) * np.eye(generator.value.shape[-1])
        return (generator * -1.0 + margin).inverse()
