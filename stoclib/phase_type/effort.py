"""How hard a phase-type fit searches. `rivals` is the number of shapes that share the effort.

Large models have starts that are dear, and optima that differ little. The figures were found by trial.
"""

from collections.abc import Sequence

from .shapes import Shape, phases_of

FIRST_ROUND = 5  # iterations of a race

_SEVERAL_RIVALS = 12
_MANY_RIVALS = 100
_SMALL_MODEL = 12  # phases
_MEDIUM_MODEL = 24
_LARGE_MODEL = 60
_LARGE_SAMPLE = 5000

_STARTS = 12
_STARTS_AMONG_MIXTURES = 8
_STARTS_AMONG_SEVERAL = 5
_STARTS_OF_A_LARGE_MODEL = 3

_FIRST_ROUND_AMONG_MANY = 3
_VARIATIONS = 7
_VARIATIONS_AMONG_SEVERAL = 3
_ROUNDS = 20  # of variation
_ROUNDS_AMONG_MIXTURES = 4
_ROUNDS_OF_A_MEDIUM_MODEL = 3
_ROUNDS_AMONG_RIVALS = 2
_SUGGESTIONS = 7
_SUGGESTIONS_FOR_A_SERIES = 2
_PATIENCE = 2
_PATIENCE_ON_A_LARGE_SAMPLE = 7  # where a better optimum is worth more, and costs no more


def starts(shape: Shape, rivals: int) -> int:
    """Return how many starts a shape gets."""
    if isinstance(shape, tuple):
        return _starts_of_a_mixture(shape, rivals)
    if shape == 1:
        return 1
    if shape > _LARGE_MODEL:
        return _STARTS_OF_A_LARGE_MODEL
    return _STARTS_AMONG_SEVERAL if rivals > _SEVERAL_RIVALS else _STARTS


def first_round_among_equals(rivals: int) -> int:
    """Return the first round of a race among shapes with the same phases, in which whole shapes may drop out."""
    return _FIRST_ROUND_AMONG_MANY if rivals > _MANY_RIVALS else FIRST_ROUND


def rounds_of_variation(shapes: Sequence[Shape], rivals: int) -> int:
    """Return how often a shape's best may be varied."""
    if rivals > _MANY_RIVALS:
        return 0
    if rivals > 1:
        return _ROUNDS_AMONG_MIXTURES if isinstance(shapes[0], tuple) else _ROUNDS_AMONG_RIVALS
    largest = max(map(phases_of, shapes))
    if largest > _LARGE_MODEL:
        return 0
    return _ROUNDS_OF_A_MEDIUM_MODEL if largest > _MEDIUM_MODEL else _ROUNDS


def variations(rivals: int) -> int:
    """Return the variations in each round."""
    return _VARIATIONS if rivals < _SEVERAL_RIVALS else _VARIATIONS_AMONG_SEVERAL


def suggestions(shapes: Sequence[Shape], rivals: int, observations: float) -> int:
    """Return how many starts each shape gets from a search on a histogram. Many rivals make up for each other."""
    is_large = observations > _LARGE_SAMPLE
    if not isinstance(shapes[0], tuple):  # on a large sample, its variations are patient enough
        return 0 if is_large or not 1 < max(map(phases_of, shapes)) <= _SMALL_MODEL else _SUGGESTIONS_FOR_A_SERIES
    if rivals > (_SEVERAL_RIVALS if is_large else _MANY_RIVALS) or shapes == [(phases_of(shapes[0]),)]:
        return 0
    return _SUGGESTIONS if rivals == 1 else 1


def rounds_of_suggestions(shapes: Sequence[Shape], rivals: int) -> int:
    """Return how many races they get. Only a lone mixture's orders have many arrangements to go through."""
    return 2 if rivals == 1 and isinstance(shapes[0], tuple) else 1


def patience(observations: float) -> int:
    """Return the rounds in a row that may find nothing better."""
    return _PATIENCE if observations < _LARGE_SAMPLE else _PATIENCE_ON_A_LARGE_SAMPLE


def _starts_of_a_mixture(orders: tuple[int, ...], rivals: int) -> int:
    if len(orders) == 1 or rivals >= _MANY_RIVALS:
        return 1
    arrangements = 2 + len(orders) * (len(set(orders)) - 1)
    return min(arrangements, _STARTS if rivals == 1 else _STARTS_AMONG_MIXTURES)
