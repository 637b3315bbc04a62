"""Simulate Markov renewal processes on the device: first the path of states, then the time of each event."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._arrays import Floats, Ints, random_key
from ..numerics.markov import occupation, off_diagonal
from ..runtime import Buffer, Chunk, DeviceError, Loan, Operator, Place, Scan, Values, empty_like, plan, stream, target
from ..runtime.formulas import formula, survey

Path = NDArray[np.int32]

ABSORBED = -1  # in place of the row that follows
_THRESHOLD_SCALE = 2.0**63
_MAX_JUMPS = 1e6  # hidden jumps per event, on average, that a simulation will follow


def walk(initial: Floats, transitions: Floats, count: int, rng: np.random.Generator) -> Path:
    """Return `count` outcomes of a Markov chain, the first a state drawn from `initial`.

    `transitions` has a row per state and a column per outcome; outcome % states is the next state.
    """
    path = np.empty(count, np.int32)
    path[:1] = _walk_into(path[1:], initial, transitions, rng)
    return path


def draw_states(probabilities: Floats, like: Values, rng: np.random.Generator) -> Values:
    """Return independent states with the size and location of `like`, drawn as a walk with a single state."""
    states = empty_like(like, np.int32)
    _walk_into(states, np.ones(1), probabilities[None], rng)
    return states  # type: ignore[no-any-return]


def erlang_times(branches: Path, orders: Ints, rates: Floats, rng: np.random.Generator) -> Floats:
    """Return an Erlang time for each entry of `branches`."""
    key = random_key(rng)
    unit = 1 / rates.max()

    def run(chunk: Chunk) -> None:
        kernel = chunk.target.kernel("hmm/durations", "erlang_times")
        chunk.launch(kernel, orders=orders, rates=rates * unit, key=key, first=chunk.start)

    times = np.empty(branches.size)
    stream(run, {"branches": branches}, {"out": times}, 50.0)  # nanoseconds per event
    times *= unit
    return times


def expected_jumps(rates: Floats, exits: Floats) -> float:
    """Return the expected number of jumps before the chain exits, maximised over the starting states."""
    rates = off_diagonal(rates)
    leaving = rates.sum(axis=1) + exits
    return float((occupation(rates, exits) @ leaving).max())


def absorption_times(rates: Floats, exits: Floats, starts: Path, ends: Path, rng: np.random.Generator) -> Floats:
    """Return the time from each of `starts` to absorption, conditional on leaving by the exit given in `ends`.

    `rates` holds the rates between the states, and `exits` the exit rates, as (state, exit).
    """
    times = np.empty(starts.size)
    absorb_into(times, rates, exits, (ends * len(rates) + starts).astype(np.int32), rng)
    return times


def absorb_into(times: Values, rates: Floats, exits: Floats, rows: Values, rng: np.random.Generator) -> None:
    """Fill `times` as `absorption_times` would. An event's row is its exit * the number of states + its start."""
    rates = off_diagonal(rates)
    jumps = expected_jumps(rates, exits.sum(axis=1))
    if jumps > _MAX_JUMPS:
        raise ValueError(
            f"this model makes {jumps:.3g} hidden jumps per event; the limit for simulation is {_MAX_JUMPS:g}"
        )
    sojourns = 1 / (rates.sum(axis=1) + exits.sum(axis=1))
    unit = sojourns.max()
    tables = {"sojourns": np.tile(sojourns / unit, exits.shape[1]), **_jump_tables(rates, exits)}
    max_jumps = int(200 * jumps) + 10_000  # an event needs more with probability e^-70
    key = random_key(rng)

    def run(chunk: Chunk) -> None:
        kernel = chunk.target.kernel("hmm/durations", "absorption_times")
        chunk.launch(kernel, **tables, max_jumps=max_jumps, key=key, first=chunk.start)

    stream(run, {"rows": rows}, {"out": times}, 60.0 * jumps)  # nanoseconds per event
    if isinstance(times, Buffer):
        has_failed = survey(formula("times * unit", out=times, times=times, unit=unit)).nans > 0
    else:
        times *= unit
        has_failed = bool(np.isnan(times).any())
    if has_failed:
        raise DeviceError("a simulated event did not end within the bound on its hidden jumps")


def _jump_tables(rates: Floats, exits: Floats) -> dict[str, NDArray[Any]]:
    """Return the jump distribution of each row, for `absorption_times` of `cl/hmm/durations.cl`.

    Conditioning on the exit changes the jump probabilities (Doob's transform), but not the sojourn times.
    """
    states = len(rates)
    exit_probabilities = occupation(rates, exits.sum(axis=1)) @ exits  # (state, exit)
    thresholds = []
    following = []
    choices = []
    for exit_index in range(exits.shape[1]):
        weights = np.column_stack([rates * exit_probabilities[:, exit_index], exits[:, exit_index]])
        weights[weights.sum(axis=1) == 0, -1] = 1.0  # a row that no event starts in
        source, destination = np.nonzero(weights)
        thresholds.append(_thresholds(weights)[source, destination])
        following.append(np.where(destination < states, exit_index * states + destination, ABSORBED))
        choices.append(np.bincount(source, minlength=states))
    return {
        "firsts": np.append(0, np.cumsum(np.concatenate(choices))),
        "thresholds": np.concatenate(thresholds),
        "following": np.concatenate(following),
    }


def _thresholds(probabilities: Floats) -> NDArray[np.uint64]:
    """Return cumulative probabilities along the last axis, as integers that end at _THRESHOLD_SCALE."""
    cumulative = np.cumsum(probabilities, axis=-1)
    return (cumulative / cumulative[..., -1:] * _THRESHOLD_SCALE).astype(np.uint64)


def _walk_into(path: Values, initial: Floats, transitions: Floats, rng: np.random.Generator) -> int:
    """Draw a first state, fill `path` with the outcomes that follow it, and return that state."""
    device = target()
    states, outcomes = transitions.shape
    key = random_key(rng)
    first_state = int(rng.choice(states, p=initial))
    thresholds = device.upload(_thresholds(transitions), np.uint64, "thresholds")
    step = plan.Cost(10.0 + states, loops=32 + 16 * states)  # one call of Philox, and a bisection for each state
    work = plan.Work(each=step, once=plan.Cost(reals=states), what="so many states")

    # Each stretch begins in the state in which the previous one ended, which is the last vector of its scan.
    entering = Place(device.upload([first_state], np.int32, "state"))
    longest = plan.stretch_length(device, work)
    for start in range(0, path.size, longest):
        stretch = path[start : start + longest]
        parts = plan.parts(device, work, stretch.size)
        length = -(-stretch.size // parts.count)
        partitions = -(-stretch.size // length)
        grid = parts.grid(device, partitions)
        arguments = {
            "count": stretch.size,
            "length": length,
            "states": states,
            "outcomes": outcomes,
            "key": key,
            "first": 1 + start,
            "thresholds": thresholds,
        }
        scan = Scan(device, Operator("hmm/compose", rows=states, length=1, dtype=np.int32), 1, partitions)
        device.kernel("hmm/walk", "compose").launch(grid, **arguments, images=scan.maps)
        first_states = scan.vectors(entering)
        with Loan(device) as loan:
            kernel = device.kernel("hmm/walk", "walk")
            kernel.launch(grid, **arguments, first_states=first_states, path=loan.output(stretch, "path"))
        entering = Place(first_states, partitions, partitions)
    return first_state
