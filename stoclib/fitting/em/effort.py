"""How hard a search tries. That depends on the problem, and never on the engine. The figures were found by trial."""

from enum import Enum
from typing import NamedTuple

LONGEST_ROUND = 100  # iterations
MANY_STRUCTURES = 100
SEVERAL_STRUCTURES = 12


class Optima(Enum):
    """How many local optima a likelihood has that are worth a search: the patience that it deserves, and the rounds."""

    FEW = 1, 3
    SOME = 2, 8
    SEVERAL = 3, 8
    MANY = 7, 20


class Difficulty(NamedTuple):
    """What a family knows of its likelihood."""

    optima: Optima = Optima.SOME
    is_small: bool = False  # one vector lane can iterate it, so a thorough search takes only milliseconds
    first_round: int = 8  # iterations, after which the ranking of the starts means something
    needs_a_runner_up: bool = False  # an excerpt may misjudge the best start, and a second one is affordable


class Effort(NamedTuple):
    """The settings of `search.py`.

    Successive halving begins with `first_round` iterations, and ends when `survivors` runs of each candidate are left.
    They get at least `last_round` iterations. Then each round restarts from `restarts` perturbed copies of the best
    model. That stops after `patience` rounds without a gain, or after `rounds` in all. The best `finalists` go on.
    """

    first_round: int
    last_round: int
    survivors: int = 1
    restarts: int = 0
    patience: int = 0
    rounds: int = 0
    finalists: int = 1


NO_SELECTION = Effort(first_round=0, last_round=0)  # every start is a finalist


def effort_for(difficulty: Difficulty, structures: int, data_sets: int) -> Effort:
    """Return the effort for each of so many structures, on each of so many data sets that are searched together."""
    patience, rounds = difficulty.optima.value
    if data_sets > 1:
        return Effort(8, LONGEST_ROUND, survivors=2, restarts=6, patience=2, rounds=8)
    if difficulty.is_small:
        survivors = 4 if difficulty.optima is Optima.FEW else 5  # the best model so far is usually one of them
        return Effort(8, LONGEST_ROUND, survivors, restarts=8, patience=patience, rounds=16)

    first_round = difficulty.first_round
    if structures > MANY_STRUCTURES:  # similar structures make up for each other's bad luck
        first_round = 2 * first_round // 3
        return Effort(first_round, 4 * first_round)
    effort = Effort(first_round, 4 * first_round, restarts=7, patience=patience, rounds=rounds)
    if structures >= SEVERAL_STRUCTURES:
        effort = effort._replace(restarts=3)
    if structures > 1:
        return effort._replace(rounds=4 if difficulty.optima is Optima.MANY else 2)
    if difficulty.needs_a_runner_up:
        return effort._replace(survivors=2, finalists=2)
    return effort
