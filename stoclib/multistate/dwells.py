"""`Dwells`: records of the time spent in each observable state, such as the open and shut times of an ion channel."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np

from .. import _arrays as arrays
from .. import _limits
from .._model import Immutable
from ..bivariate.missed import OPEN, SHUT
from ..bivariate.observations import ROUNDING
from ..hmm.events import matching_records, split_records
from . import specification
from .data import MultiStateData
from .dwell_data import DwellData
from .dwell_recording import Recording


class Dwells(Immutable, MultiStateData):
    """Records of every jump between observable states, made under one set of conditions: see :doc:`/dwells`.

    A `MultiState` says in its `observed` what is seen of each of its states. To fit records under several conditions,
    give `fit_multistate` a list of `Dwells`.

    Parameters
    ----------
    states : array_like of int, of shape (n,), or list of them
        The observable state of each row. Rows that repeat a state are one dwell. A list holds independent records.
        With a dead time or a critical time there are two states: 0 is shut, and 1 is open.
    durations : array_like, like `states`
        How long each row lasted, in the unit of the rates.
    dead_time : float
        Dwells shorter than this were missed, and their time was added to the surrounding dwell.
    critical_time : float, optional
        Each record is a burst: it begins and ends open, and lies between shut times that were longer than this.
    complete : bool
        Whether the last dwell of each record ended in a jump, as that of a burst does. By default it was censored.
    covariates : dict, optional
        A number for each condition that the model names, such as `{"conc": 1e-5}`.

    Attributes
    ----------
    states, durations : ndarray, or list of them
        The dwells of each record, with rows that repeat a state merged.
    dead_time, critical_time, complete, covariates
        As given. Bursts are always complete.

    Raises
    ------
    ValueError
        If a complete dwell is shorter than `dead_time`, or a record is no burst. `Dwells.cut` prepares such records.

    Examples
    --------
    >>> import stoclib
    >>> record = stoclib.Dwells([0, 1, 0], [1.2, 0.3, 0.7], dead_time=0.05, covariates={"conc": 2})
    >>> model = stoclib.MultiState({("C", "O"): "k * conc", ("O", "C"): 3}, {"k": 0.5}, observed={"C": 0, "O": 1})
    >>> round(model.loglik(record), 4)
    -1.3636
    """

    dead_time: float
    critical_time: float | None
    complete: bool
    covariates: dict[str, Any]
    _recording: Recording

    def __init__(
        self,
        states: Any,
        durations: Any,
        *,
        dead_time: float | None = 0,
        critical_time: float | None = None,
        complete: bool = False,
        covariates: Mapping[str, Any] | None = None,
    ) -> None:
        recording = _checked(states, durations, dead_time, critical_time, complete, covariates)
        if recording.critical_time:
            _require_bursts(recording, recording.critical_time)
            recording = replace(recording, complete=True)
        _require_no_brief_dwell(recording)
        self._take(recording)

    @classmethod
    def cut(
        cls,
        states: Any,
        durations: Any,
        *,
        dead_time: float | None = 0,
        critical_time: float | None = None,
        complete: bool = False,
        covariates: Mapping[str, Any] | None = None,
    ) -> Self:
        """Impose a dead time on raw records, and then cut them into bursts.

        Parameters
        ----------
        states, durations, complete, covariates
            As for `Dwells`.
        dead_time : float
            A dwell shorter than this is joined to the dwells before and after it. At the start of a record it is
            dropped.
        critical_time : float, optional
            The records are cut at the shut times that are longer than this. What comes before the first of those in
            a record, or after the last, may be only part of a burst, and is dropped.

        Returns
        -------
        Dwells

        Raises
        ------
        ValueError
            If nothing is left.

        Examples
        --------
        >>> import stoclib
        >>> times = [50, 2, 0.01, 3, 1, 4, 80, 6, 70]
        >>> bursts = stoclib.Dwells.cut([0, 1, 0, 1, 0, 1, 0, 1, 0], times, dead_time=0.1, critical_time=10)
        >>> bursts.durations
        [array([5.01, 1.  , 4.  ]), array([6.])]
        """
        recording = _checked(states, durations, dead_time, critical_time, complete, covariates)
        if recording.dead_time:
            recording = _without_brief_dwells(recording)
        if recording.critical_time:
            recording = _bursts(recording, recording.critical_time)
        return cls._of(recording)

    @classmethod
    def _of(cls, recording: Recording) -> Self:
        """Return the object for a recording that needs no checks."""
        dwells = object.__new__(cls)
        dwells._take(recording)
        return dwells

    def _take(self, recording: Recording) -> None:
        vars(self).update(
            _recording=recording,
            dead_time=recording.dead_time,
            critical_time=recording.critical_time,
            complete=recording.complete,
            covariates=dict(recording.covariates),
        )

    @property
    def states(self) -> Any:
        """The observable state of each dwell: an array, or a list with one for each record.

        Examples
        --------
        >>> import stoclib
        >>> stoclib.Dwells([0, 0, 1], [1, 2, 4]).states
        array([0, 1])
        """
        return replace(self._recording, rows=None).as_given(arrays.frozen(self._recording.states))

    @property
    def durations(self) -> Any:
        """The length of each dwell, like `states`.

        Examples
        --------
        >>> import stoclib
        >>> stoclib.Dwells([0, 0, 1], [1, 2, 4]).durations
        array([3., 4.])
        """
        return replace(self._recording, rows=None).as_given(arrays.frozen(self._recording.lengths))

    def __repr__(self) -> str:
        recording = self._recording
        records = f"{recording.firsts.size:,} {'burst' if recording.critical_time else 'record'}"
        names = "dead_time", "critical_time", "covariates"
        settings = "".join(f", {name}={getattr(self, name)!r}" for name in names if getattr(self, name))
        return f"<Dwells: {recording.size:,} in {records}{'s' * (recording.firsts.size > 1)}{settings}>"

    @classmethod
    def _joined(cls, parts: Sequence[Self]) -> DwellData:
        names = set(parts[0].covariates)
        for number, part in enumerate(parts):
            if set(part.covariates) != names:
                raise ValueError(
                    f"every Dwells must have the same covariates, but data[0] has {sorted(names)} and data[{number}] "
                    f"has {sorted(part.covariates)}"
                )
        return DwellData(tuple(part._recording for part in parts), True, cls._of)

    def _whole(self) -> DwellData:
        return DwellData((self._recording,), False, self._of)


def _checked(
    states: Any, durations: Any, dead_time: Any, critical_time: Any, complete: Any, covariates: Any
) -> Recording:
    """Check the arguments, and return their dwells, which may still be raw."""
    dead = arrays.floats(0.0 if dead_time is None else dead_time, "dead_time", 0)
    arrays.non_negative(dead, "dead_time")
    critical = None if critical_time is None else arrays.positive_number(critical_time, "critical_time")
    if critical is not None and critical <= dead:
        raise ValueError(f"critical_time must be longer than the dead_time, {dead:g}, not {critical:g}")

    named_states = matching_records(states, "states", durations, "durations")
    named_times = split_records(durations, "durations")
    highest = OPEN if dead or critical else _limits.OBSERVABLE_STATES - 1
    for times, name in named_times:
        arrays.non_negative(times, name)
        if not times.size:
            raise ValueError(f"{name} is empty: a record needs at least one row")
    path = np.concatenate([arrays.integers(part, name, 0, highest) for part, name in named_states])
    lengths = np.concatenate([times for times, _ in named_times], dtype=float)
    first_rows = np.cumsum([0] + [times.size for times, _ in named_times[:-1]])

    begins_a_dwell = np.diff(path, prepend=-1) != 0
    begins_a_dwell[first_rows] = True
    begins = np.flatnonzero(begins_a_dwell)
    return Recording(
        path[begins],
        np.add.reduceat(lengths, begins),
        np.searchsorted(begins, first_rows),
        float(dead),
        critical,
        arrays.flag(complete, "complete"),
        _checked_covariates(covariates),
        is_list=named_times[0][1] != "durations",
        rows=np.diff(begins, append=path.size) if begins.size < path.size else None,
    )


def _checked_covariates(covariates: Any) -> dict[str, Any]:
    given = specification.table(covariates, "covariates", "{name: value}")
    return {
        str(name): value if isinstance(value, str) else specification.finite_number(value, f"covariates[{name!r}]")
        for name, value in given.items()
    }


def _require_no_brief_dwell(recording: Recording) -> None:
    is_brief = recording.is_complete & (recording.lengths < recording.dead_time * (1 - ROUNDING))
    if is_brief.any():
        dwell = int(is_brief.argmax())
        raise ValueError(
            f"the dwell at {recording.place(dwell)} lasts {recording.lengths[dwell]:g}, less than the dead_time, "
            f"{recording.dead_time:g}: give the dead time of the recorder, or impose this one with Dwells.cut"
        )


def _require_bursts(recording: Recording, critical_time: float) -> None:
    is_shut = recording.states == SHUT
    is_at_an_end = recording.is_last | np.roll(recording.is_last, 1)
    is_wrong = is_shut & (is_at_an_end | (recording.lengths > critical_time * (1 + ROUNDING)))
    if is_wrong.any():
        dwell = int(is_wrong.argmax())
        raise ValueError(
            f"with a critical_time, each record is a burst, which begins and ends open and has no shut time over "
            f"{critical_time:g}; but {recording.place(dwell)} is shut for {recording.lengths[dwell]:g}. Dwells.cut "
            "finds the bursts of a raw record"
        )


def _without_brief_dwells(raw: Recording) -> Recording:
    """Return the apparent dwells. Each begins with a dwell in another state that lasts at least the dead time."""
    records = np.arange(raw.firsts.size).repeat(raw.counts)
    seen = np.flatnonzero(raw.lengths >= raw.dead_time * (1 - ROUNDING))
    if not seen.size:
        raise ValueError(f"no dwell lasts as long as the dead_time, {raw.dead_time:g}: is it in the durations' unit?")
    begins = seen[(np.diff(raw.states[seen], prepend=-1) != 0) | (np.diff(records[seen], prepend=-1) != 0)]
    cuts = np.union1d(begins, raw.firsts)
    lengths = np.add.reduceat(raw.lengths, cuts)[np.searchsorted(cuts, begins)]
    return raw.with_dwells(raw.states[begins], lengths, np.unique(records[begins], return_counts=True)[1])


def _bursts(whole: Recording, critical_time: float) -> Recording:
    """Return the stretches that lie between two long shut times of one record."""
    gaps = np.flatnonzero((whole.states == SHUT) & (whole.lengths > critical_time))
    is_burst = np.diff(np.searchsorted(whole.firsts, gaps, side="right")) == 0
    if not is_burst.any():
        raise ValueError(
            f"no record has two shut times longer than the critical_time, {critical_time:g}, so none has a whole "
            "burst: is it in the durations' unit?"
        )
    counts = (np.diff(gaps) - 1)[is_burst]
    dwells = np.arange(counts.sum()) + (gaps[:-1][is_burst] + 1 - (np.cumsum(counts) - counts)).repeat(counts)
    return replace(whole.with_dwells(whole.states[dwells], whole.lengths[dwells], counts), complete=True, is_list=True)
