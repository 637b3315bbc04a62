"""Search many subjects: together where their models are small and alike, and else one by one."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

from ..arrivals.erchmm_search import Gaps
from ..fitting.em.lane_search import Effort, Entrant, is_usual, search
from ..fitting.em.lanes import LaneLayout
from ..fitting.options import Options
from ..fitting.result import Fit
from ..fitting.task import Subject
from ..hmm.dwell_fit import Dwells
from ..phase_type import entrants as lives
from ..phase_type.fit import Lives
from ..reliability.growth.classic import Classic, Logs
from ..runtime import plan, target
from . import traces

_FEWEST_TOGETHER = 4  # fewer do not repay compiling a kernel for their structure

_ENTRANTS: dict[type, Callable[[Any], list[Entrant] | None]] = {
    Lives: lives.entrants,
    Gaps: traces.of_gaps,
    Dwells: traces.of_dwells,
}
_MOST_MATRIX_ENTRIES = 1 << 21  # of all the runs of one search
_LENGTHS_TOGETHER = 4  # as a ratio: a vector of runs lasts as long as its longest
_SHORT = 64  # rows, below which lengths do not matter

Place = tuple[int, int]  # of an entrant: its subject, and its structure there


def search_together(subjects: Sequence[Subject]) -> list[list[Fit] | None]:
    """Return the fits of each subject, or None for one that must be searched by itself."""
    classics = [subject for subject in subjects if isinstance(subject, Classic) and not subject.options.callback]
    if subjects and len(classics) == len(subjects) and len({subject.name for subject in classics}) == 1:
        logs = Logs([subject.log for subject in classics], classics[0].name)
        return list(logs.fits([subject.options for subject in classics]))

    found: list[list[Fit | None]] = []
    groups: dict[tuple[LaneLayout, int, float, int], dict[Place, Entrant]] = {}
    for index, subject in enumerate(subjects):
        entrants = _entrants(subject, most=len(subjects))
        found.append([None] * len(entrants))
        for structure, entrant in enumerate(entrants):
            options = _options(subject)
            groups.setdefault((entrant.layout, len(entrant.starts), options.tol, options.max_iter), {})[
                index, structure
            ] = entrant

    for group in groups.values():
        for places in _batches(group) if len(group) >= _FEWEST_TOGETHER else ():
            options = _options(subjects[places[0][0]])
            fits = search([group[place] for place in places], options, Effort())
            for (index, structure), fit in zip(places, fits, strict=True):
                found[index][structure] = fit
    return [[fit for fit in fits if fit] if fits and all(fits) else None for fits in found]


def _options(subject: Any) -> Options:
    options: Options = subject.options
    return options


def _entrants(subject: Subject, most: int) -> list[Entrant]:
    """Each structure needs a kernel of its own, so a search is shared only among more data sets than it has those."""
    if type(subject) not in _ENTRANTS or most < _FEWEST_TOGETHER:
        return []
    structures = getattr(subject, "shapes", None) or getattr(subject, "structures", ())
    if not is_usual(_options(subject)) or len(structures) > most:
        return []
    entrants = _ENTRANTS[type(subject)](subject) or []
    costs = [entrant.layout.cost_of_a_step(target(), entrant.sample.rows) for entrant in entrants]
    return entrants if all(plan.suits_a_lane(target(), cost) for cost in costs) else []


def _batches(group: dict[Place, Entrant]) -> Iterator[list[Place]]:
    """Yield entrants of similar lengths, as many as the host and one buffer should hold."""
    lengths = {place: max(len(entrant.sample.rows), _SHORT) for place, entrant in group.items()}
    some = next(iter(group.values()))
    by_host = _MOST_MATRIX_ENTRIES // (len(some.starts) * some.starts[0].size ** 2)
    batch: list[Place] = []
    for place in sorted(group, key=lengths.__getitem__):
        by_buffer = plan.fitting_in_a_buffer(target(), lengths[place] * some.layout.padding.size)
        if batch and (len(batch) >= min(by_host, by_buffer) or lengths[place] > _LENGTHS_TOGETHER * lengths[batch[0]]):
            yield batch
            batch = []
        batch.append(place)
    yield batch
