"""Advance many searches in step, so that one launch serves them all."""

from collections.abc import Callable, Generator, Sequence
from typing import TypeVar

Request = TypeVar("Request")
Response = TypeVar("Response")
Result = TypeVar("Result")


def lockstep(
    searches: Sequence[Generator[Request, Response, Result]],
    answer: Callable[[list[int], list[Request]], Sequence[Response]],
) -> list[Result]:
    """Run all the generators to their ends, and return their results.

    In each round, `answer` gets the indices of the unfinished searches and the requests that they yielded. It returns a
    response for each, which is sent to that search.
    """
    results: dict[int, Result] = {}
    pending: dict[int, Request] = {}

    def advance(index: int, response: Response | None) -> None:
        try:
            pending[index] = searches[index].send(response)  # type: ignore[arg-type]
        except StopIteration as stop:
            pending.pop(index, None)
            results[index] = stop.value

    for index in range(len(searches)):
        advance(index, None)
    while pending:
        active = list(pending)
        for index, response in zip(active, answer(active, list(pending.values())), strict=True):
            advance(index, response)
    return [results[index] for index in range(len(searches))]
