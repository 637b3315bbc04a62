"""Simulate Markov renewal processes on the device: first the path of states, then the times between."""

import numpy as np
from numpy.typing import NDArray

from .._arrays import Floats, Ints, random_key
from .._markov import occupation, off_diagonal
from ..runtime import Chunk, DeviceError, stream, target

Path = NDArray[np.int32]

_MOST_JUMPS = 1e6  # hidden jumps per event, on average, that a simulation will follow


def _thresholds(chances: Floats) -> NDArray[np.uint64]:
    """Cumulative probabilities along the last axis, on a scale of 2^63, which the last possible one reaches."""
    cumulative = np.cumsum(chances, axis=-1)
    return (cumulative / cumulative[..., -1:] * 2.0**63).astype(np.uint64)


def walk(initial: Floats, transitions: Floats, count: int, rng: np.random.Generator) -> Path:
    """Return `count` outcomes of a Markov chain, the first a state drawn from `initial`.

    `transitions` has a row per state and a column per outcome; outcome % states is the next state.
    """
    device, (states, outcomes) = target(), transitions.shape
    key, path = random_key(rng), np.empty(count, np.int32)
    path[:1] = state = int(rng.choice(states, p=initial))
    program, thresholds = device.program("chain/walk"), device.upload(_thresholds(transitions), np.uint64)
    size = max(1, min(device.buffer_limit // 8, (1 << 23) // states))
    for first in range(1, count, size):
        part = path[first : first + size]
        length = max(256, states, -(-part.size // (8 * device.tuning.chain_items)))
        length = min(length, device.repeats(32 + 16 * states, "so many states"))
        parts = -(-part.size // length)
        common = part.size, length, states, outcomes, key, np.uint64(first), thresholds
        team = int(device.profile == "cpu")
        ends, last = device.empty(parts * states, np.int32), np.empty((parts, states), np.int32)
        program.launch("compose", parts, *common, ends, team=team)
        device.read(ends, last)
        starts = []
        for function in last.tolist():
            starts.append(state)
            state = function[state]
        out = device.empty(part.size, np.int32)
        program.launch("walk", parts, *common, device.upload(starts, np.int32), out, team=team)
        device.read(out, part)
    return path


def erlang_times(branches: Path, orders: Ints, rates: Floats, rng: np.random.Generator) -> Floats:
    """Return an Erlang time for each entry of `branches`."""
    key, unit = random_key(rng), 1 / rates.max()

    def run(chunk: Chunk) -> None:
        tables = chunk.target.upload(orders), chunk.target.upload(rates * unit)
        chunk.launch(
            chunk.target.program("chain/durations"), "erlang_times", chunk.spans, *tables, key, np.uint64(chunk.start)
        )

    times = stream(run, branches.size, [branches], 1, 50.0)[0]
    times *= unit
    return times


def expected_jumps(rates: Floats, exits: Floats) -> float:
    """Return the most jumps that a chain makes on average before its exit, from any state."""
    rates = off_diagonal(rates)
    return float((occupation(rates, exits) @ (rates.sum(axis=1) + exits)).max())


def absorption_times(rates: Floats, exits: Floats, starts: Path, ends: Path, rng: np.random.Generator) -> Floats:
    """Return the time that a chain takes from each of `starts` to leave by the given one of its `exits`.

    `rates` are its internal rates, and `exits` has a column per way out. Conditioning on the way out
    changes where the chain jumps (Doob's transform), but not how long it stays.
    """
    rates, size = off_diagonal(rates), len(rates)
    jumps = expected_jumps(rates, exits.sum(axis=1))
    if jumps > _MOST_JUMPS:
        raise ValueError(
            f"this model makes {jumps:.3g} hidden jumps per event; the limit for simulation is {_MOST_JUMPS:g}"
        )
    sojourns = 1 / (rates.sum(axis=1) + exits.sum(axis=1))
    chances = occupation(rates, exits.sum(axis=1)) @ exits
    thresholds, following, counts = [], [], []
    for end in range(exits.shape[1]):
        weights = np.column_stack([rates * chances[:, end], exits[:, end]])
        weights[weights.sum(axis=1) == 0, -1] = 1.0  # a row that no event starts in
        row, column = np.nonzero(weights)
        thresholds.append(_thresholds(weights)[row, column])
        following.append(np.where(column < size, end * size + column, -1))
        counts.append(np.bincount(row, minlength=size))
    key, unit = random_key(rng), sojourns.max()
    tables = [
        (np.tile(sojourns / unit, exits.shape[1]), None),
        (np.append(0, np.cumsum(np.concatenate(counts))), np.int32),
        (np.concatenate(thresholds), np.uint64),
        (np.concatenate(following), np.int32),
    ]

    def run(chunk: Chunk) -> None:
        arguments = (
            *(chunk.target.upload(*table) for table in tables),
            int(200 * jumps) + 10_000,
            key,
            np.uint64(chunk.start),
        )
        chunk.launch(chunk.target.program("chain/durations"), "absorption_times", chunk.spans, *arguments)

    times = stream(run, starts.size, [(ends * size + starts).astype(np.int32)], 1, 60.0 * jumps)[0]
    if np.isnan(times).any():
        raise DeviceError("a simulated event did not end within the bound on its hidden jumps")
    times *= unit
    return times
