"""The time zones that are written after a time of day, such as `+02:00`, `GMT-0400` or `CEST`."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._arrays import Ints
from ..fitting.messages import warn_the_caller
from . import clock_changes

_NAMES_BY_HOURS = {
    -10: "HST", -9: "AKST HDT", -8: "PST AKDT", -7: "MST PDT", -6: "MDT", -5: "EST COT", -4: "EDT CLT", -3.5: "NST",
    -3: "ADT BRT ART CLST", -2.5: "NDT", -2: "BRST", 0: "Z UTC UT GMT WET", 1: "CET MET MEZ WEST WAT",
    2: "CEST MEST MESZ EET SAST CAT", 3: "EEST MSK EAT IDT TRT", 4: "MSD", 5: "PKT", 7: "WIB ICT", 8: "HKT SGT AWST",
    9: "JST KST", 9.5: "ACST", 10: "AEST", 10.5: "ACDT", 11: "AEDT", 12: "NZST", 13: "NZDT",
}  # fmt: skip
_HOURS = {name: hours for hours, names in _NAMES_BY_HOURS.items() for name in names.split()}
# An ambiguous name is settled by the name for the other half of the year: {name: {other name: hours of the first}}.
_AMBIGUOUS: dict[str, dict[str, float]] = {
    "CST": {"CDT": -6},
    "CDT": {"CST": -5},
    "AST": {"ADT": -4},
    "BST": {"GMT": 1},
    "IST": {"GMT": 1, "IDT": 2},
    "GST": {},
    "SST": {},
}
_OFFSET = r"[-+\u2212](?:0\d|1[0-4])(?::?(?:00|30|45))?(?![.:]?\d)"
_PREFIXED_OFFSET = r"(?:GMT|UTC) ?[-+\u2212]\d\d?(?::?[0-5]\d)?(?!\d)"
_ATTACHED_OFFSET = r"[-+\u2212][01]\d:?[0-5]\d(?!\.?\d)"
NAME = rf"(?:{'|'.join([*_HOURS, *_AMBIGUOUS])})(?![A-Za-z0-9])"
PATTERN = rf"(?:{_ATTACHED_OFFSET}| ?{_OFFSET}| {{0,2}}(?=[A-Z])(?:{_PREFIXED_OFFSET}|{NAME}))"

_OFFSET_PARTS = re.compile(r"([-+\u2212])(\d\d??):?(\d\d)?$")
_SHORT_OFFSET = re.compile(r" [-+\u2212]\d\d")
_MAYBE_MESSAGE = re.compile(r" ?[-+\u2212]\d\d| [-+\u2212]\d{4}| +[A-Z]+")
_MOST = 0.9  # a log has zones if this share of its lines has one
_HOUR = 3600


class Zones:
    """Collects the zone that is written with each timestamp, where "" means none, and converts the times to UTC."""

    def __init__(self, timezone: str | None) -> None:
        self._zone = clock_changes.zone_named(timezone) if timezone else None
        self._codes = {"": 0}
        self._parts: list[NDArray[Any]] = []

    def add(self, labels: Sequence[str]) -> None:
        """Record the zones of the next timestamps."""
        for label in dict.fromkeys(labels):
            self._codes.setdefault(label, len(self._codes))
        self._parts.append(np.fromiter(map(self._codes.__getitem__, labels), np.int32, len(labels)))

    def written_offsets(self) -> NDArray[Any]:
        """Return the seconds ahead of UTC that are plainly written with the n timestamps, or 0, in shape (n,)."""
        offsets = [0 if _SHORT_OFFSET.fullmatch(label) else _offset(label) or 0 for label in self._codes]
        return np.take(np.array(offsets, np.int32), np.concatenate(self._parts))

    def keep(self, is_kept: NDArray[np.bool_]) -> None:
        """Forget the zones of the timestamps that are not kept."""
        self._parts = [np.concatenate(self._parts)[is_kept]]

    def to_utc(
        self, seconds: Ints, lines: NDArray[Any], *, is_log: bool = False, has_year: bool = True, has_date: bool = True
    ) -> None:
        """Convert the n times, in seconds since 1970 on the local clock, to UTC in place. `lines` has shape (n,)."""
        codes = np.concatenate(self._parts)
        self._parts.clear()
        counts = np.bincount(codes, minlength=len(self._codes))
        used = {label: int(count) for label, count in zip(self._codes, counts, strict=True) if count}
        labels = self._without_message_text(used) if is_log else set(used)
        offsets = self._offsets(labels)
        seconds -= np.array([offsets.get(label, 0) for label in self._codes], np.int32)[codes]
        is_local = np.array([label not in offsets for label in self._codes])[codes]
        del codes
        if not has_date:
            if self._zone:
                warn_of_unused_zone("times of day without a date")
            return
        if self._zone and is_local.all():
            clock_changes.to_utc(seconds, lines, self._zone, has_year)
        elif self._zone and is_local.any():
            local = seconds[is_local]
            clock_changes.to_utc(local, lines[is_local], self._zone, has_year)
            seconds[is_local] = local
        elif labels == {""}:
            clock_changes.check(seconds, lines, has_year)

    def _without_message_text(self, used: dict[str, int]) -> set[str]:
        """Return the labels that are zones. The others begin a message, as in `-10 dBm` or `WEST gate`, and give ""."""
        doubtful = set(filter(_MAYBE_MESSAGE.fullmatch, used))
        short = set(filter(_SHORT_OFFSET.fullmatch, used))
        without_zone = used.get("", 0)
        if without_zone > (1 - _MOST) * sum(used.values()):
            if ignored := sorted(label for label in doubtful - short if _offset(label) != 0):
                warn_the_caller(
                    f"{_listing(ignored)} after the time was not read as a time zone, as {without_zone} lines have no "
                    "zone; if it is one, give timezone= (--timezone)"
                )
            return set(used) - doubtful
        if not short:
            return set(used)
        hours = [_offset(label) or 0 for label in short]
        if without_zone or self._zone or max(hours) - min(hours) > _HOUR:
            return set(used) - short | {""}
        if len(short) > 1:
            warn_the_caller(
                f"{_listing(sorted(short))} after the time were read as time zones; if they belong to the message, "
                "give the log's zone with timezone= (--timezone), such as UTC"
            )
        return set(used)

    def _offsets(self, labels: set[str]) -> dict[str, int]:
        """Return the seconds ahead of UTC for each label that determines them."""
        names = {label.strip() for label in labels}
        offsets = {}
        for label in sorted(labels - {""}):
            offset = _offset(label)
            if offset is not None:
                offsets[label] = offset
                continue
            meanings = [hours for other, hours in _AMBIGUOUS[label.strip()].items() if other in names]
            if meanings and len(names) == 2:
                offsets[label] = int(meanings[0] * _HOUR)
            elif len(names) > 1 and not self._zone:
                raise ValueError(
                    f"{label.strip()!r} is the name of several time zones, and other time stamps have another zone or "
                    "none; say which it is with timezone= (--timezone), such as America/Chicago or Asia/Kolkata"
                )
        return offsets


def warn_of_unused_zone(what: str) -> None:
    """Warn that `timezone` was given for time stamps to which no zone applies."""
    warn_the_caller(
        f"timezone= (--timezone) was not used, as the time stamps are {what}. Unix times need no zone; if these are "
        "local times, write them as in 2024-01-31 09:30:00, or a gap across a change of the clocks is wrong by an hour"
    )


def _offset(label: str) -> int | None:
    """Return the seconds by which a zone is ahead of UTC, or None if its name is ambiguous."""
    if parts := _OFFSET_PARTS.search(label):
        sign, hours, minutes = parts.groups("0")
        return (1 if sign == "+" else -1) * (int(hours) * _HOUR + int(minutes) * 60)
    name = label.strip()
    return int(_HOURS[name] * _HOUR) if name in _HOURS else None


def _listing(labels: list[str]) -> str:
    return " and ".join(repr(label.strip()) for label in labels[:3])
