"""Advance many searches in step, so that one launch serves them all."""

from collections.abc import Callable, Generator, Sequence
from typing import TypeVar

Question = TypeVar("Question")
Answer = TypeVar("Answer")
Result = TypeVar("Result")


def lockstep(
    searches: Sequence[Generator[Question, Answer, Result]],
    answer: Callable[[list[int], list[Question]], Sequence[Answer]],
) -> list[Result]:
    """Run generators to their results. Each round, `answer` gets the live ones' indices and questions."""
    results: dict[int, Result] = {}
    asking: dict[int, Question] = {}

    def advance(index: int, reply: Answer | None) -> None:
        try:
            asking[index] = searches[index].send(reply)  # type: ignore[arg-type]
        except StopIteration as stop:
            asking.pop(index, None)
            results[index] = stop.value

    for index in range(len(searches)):
        advance(index, None)
    while asking:
        live = list(asking)
        for index, reply in zip(live, answer(live, list(asking.values())), strict=True):
            advance(index, reply)
    return [results[index] for index in range(len(searches))]
