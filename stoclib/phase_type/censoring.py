"""Censor and truncate simulated lifetimes in the way that the observed ones were."""

import numpy as np

from .._arrays import Floats


def censored(
    lifetimes: Floats, intervals: Floats, exact_share: float, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Return the lower and the upper bound that is reported for each lifetime; they are equal if it is exact.

    `intervals` has a row (low, high) for each censored observation, and `exact_share` is the fraction of uncensored
    ones. Censoring is assumed to reveal only that a lifetime lies in its interval (Heitjan and Rubin's coarsening at
    random). So all lifetimes in an interval have the same probability of being reported as that interval: its fraction
    of the data, divided by the fraction of the lifetimes that it contains.
    """
    if not intervals.size:
        return lifetimes, lifetimes
    ordered = intervals[np.lexsort(intervals.T)]
    representatives = np.linspace(0, len(ordered) - 1, min(len(ordered), 200))  # these stand for all
    lows, highs = ordered[representatives.round().astype(int)].T
    edges = np.unique([0.0, *lows, *highs])
    covers = (lows <= edges[:, None]) & (edges[:, None] < highs)  # (segment between two edges, interval)
    segments = np.searchsorted(edges, lifetimes, side="right") - 1
    lifetimes_within = np.bincount(segments.ravel(), minlength=edges.size) @ covers
    probabilities = covers * (1 - exact_share) / lows.size * lifetimes.size / np.maximum(lifetimes_within, 1)

    cumulative = np.cumsum(probabilities, axis=1)
    if exact_share:
        cumulative = np.minimum(cumulative, 1.0)  # the earliest censoring wins
    else:
        cumulative /= np.maximum(cumulative[:, -1:], np.finfo(float).tiny)
    shifted = cumulative + np.arange(edges.size)[:, None]  # by the segment's number, so that one search serves all
    positions = np.searchsorted(shifted.ravel(), segments + rng.random(lifetimes.shape))
    choices = positions - segments * lows.size
    is_exact = choices >= lows.size
    choices = np.clip(choices, 0, lows.size - 1)
    return np.where(is_exact, lifetimes, lows[choices]), np.where(is_exact, lifetimes, highs[choices])


def paired(ages: Floats, lifetimes: Floats) -> Floats:
    """Assign an age at entry to each lifetime, for data in which the pairing has been lost.

    If entry and lifetime are independent apart from the truncation, then all pairings in which each entry precedes the
    end of its lifetime are equally likely (Efron and Petrosian). One of them is drawn, shortest lifetime first.
    """
    rng = np.random.default_rng(0)
    waiting = np.sort(ages)[::-1].tolist()
    entered: list[float] = []
    entries = np.empty(lifetimes.size)
    for index, draw in zip(np.argsort(lifetimes).tolist(), rng.random(lifetimes.size).tolist(), strict=True):
        while waiting and waiting[-1] <= lifetimes[index]:
            entered.append(waiting.pop())
        chosen = int(draw * len(entered))
        entered[chosen], entered[-1] = entered[-1], entered[chosen]
        entries[index] = entered.pop()
    return entries
