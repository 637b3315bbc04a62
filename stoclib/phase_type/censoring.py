"""Observe simulated lives as the real ones were observed."""

import numpy as np

from .._arrays import Floats

_MOST_INTERVALS = 200  # that stand for all


def censored(lives: Floats, intervals: Floats, exact_share: float, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Return the low and the high end of what is known of each life. `intervals` are the data's, as (low, high).

    Censoring is taken to say nothing of a life but that it is in its interval (Heitjan and Rubin's coarsening at
    random). So any life in an interval has the same chance of being reported as that one: the interval's share of the
    data, over its share of the lives.
    """
    if not intervals.size:
        return lives, lives
    ordered = intervals[np.lexsort(intervals.T)]
    lows, highs = ordered[np.linspace(0, len(ordered) - 1, min(len(ordered), _MOST_INTERVALS)).round().astype(int)].T
    edges = np.unique([0.0, *lows, *highs])
    holds = (lows <= edges[:, None]) & (edges[:, None] < highs)  # (segment from an edge on, interval)
    segments = np.searchsorted(edges, lives, side="right") - 1
    lives_within = np.bincount(segments.ravel(), minlength=edges.size) @ holds
    chances = holds * (1 - exact_share) / lows.size * lives.size / np.maximum(lives_within, 1)

    cumulative = np.cumsum(chances, axis=1)
    if exact_share:
        cumulative = np.minimum(cumulative, 1.0)  # the earliest censoring wins
    else:
        cumulative /= np.maximum(cumulative[:, -1:], np.finfo(float).tiny)
    # One search serves all segments, as each one's chances are shifted by its number.
    places = np.searchsorted((cumulative + np.arange(edges.size)[:, None]).ravel(), segments + rng.random(lives.shape))
    choices = places - segments * lows.size
    is_exact = choices >= lows.size
    choices = np.clip(choices, 0, lows.size - 1)
    return np.where(is_exact, lives, lows[choices]), np.where(is_exact, lives, highs[choices])


def paired(ages: Floats, lives: Floats) -> Floats:
    """Return an age at entry for each life, where their order is lost.

    If entry and life are independent but for the truncation, all pairings with each entry in time are equally likely
    (Efron and Petrosian). This draws one, shortest life first.
    """
    rng = np.random.default_rng(0)
    waiting = np.sort(ages)[::-1].tolist()
    entered: list[float] = []
    entries = np.empty(lives.size)
    for index, draw in zip(np.argsort(lives).tolist(), rng.random(lives.size).tolist(), strict=True):
        while waiting and waiting[-1] <= lives[index]:
            entered.append(waiting.pop())
        chosen = int(draw * len(entered))
        entered[chosen], entered[-1] = entered[-1], entered[chosen]
        entries[index] = entered.pop()
    return entries
