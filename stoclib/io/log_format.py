"""Decide from a log's first lines how its timestamps are written, and where on a line they usually stand."""

import re
from collections import Counter
from http import HTTPStatus
from itertools import pairwise
from typing import NamedTuple

from ..fitting.messages import warn_the_caller
from . import log_context, months, zones
from .log_context import START, Habits, Look

MERIDIEM = r"[ \u00a0\u202f]?(?P<meridiem>[AaPp])(?:[Mm]|\. ?[Mm]\.)(?![A-Za-z0-9])"

_MONTH = rf"(?P<name>{months.NAME})"
_DAY = r"(?P<day>\d\d?)"
_YEAR = r"(?P<year>\d{4})"
_SHORT_YEAR = r"(?P<year>\d{4}|(?<=[-/])\d\d)"
_CLOCK = r"(?P<hour>\d\d?):(?P<minute>\d\d):(?P<second>\d\d)"
_DATES = {
    "ISO 8601": rf"{_YEAR}[-/.](?P<month>\d\d?)[-/.]{_DAY}(?:[Tt_]|,? {{1,2}}|[\t,;])",
    "Apache and nginx": rf"(?<!\d){_DAY}(?:[-/ ]|\. ?){_MONTH}[-/ ]{_SHORT_YEAR}(?::|,? )",
    "Apache's error log": rf"{months.NAME} {_MONTH} {{1,4}}{_DAY} ",
    "Java": rf"{_MONTH} {{1,4}}{_DAY},? {_YEAR},? ",
    "syslog": rf"{_MONTH} {{1,4}}{_DAY} ",
    "numeric": rf"(?<!\d)(?P<month>\d\d?)(?P<mark>[-/.]){_DAY}[-/.]{_YEAR},? {{1,2}}",
}
_YEAR_LAST = "Apache's error log"
_STAMPS = {kind: re.compile(date + _CLOCK, re.ASCII) for kind, date in _DATES.items()}
_HAS_CLOCK = re.compile(r":\d\d:\d\d")
_AFTER_CLOCK = re.compile(rf"(?:(?P<mark>[.,:])(?P<digits>\d+))?(?:{MERIDIEM})?(?P<next>.?)")
_FRACTION_WIDTHS = ({3}, {6}, {9})
_STATUS_CODES = {str(status.value) for status in HTTPStatus}

# A place is a regular expression for the text before a timestamp.
_WORD = r"(?:\[[^\]\n:]*\]|\S)++[ \t]++"  # brackets make one word, unless they hold a time
_COLON = r":(?!\d\d:\d\d)"  # that is no part of a time
_CLOCKLESS_WORD = rf"(?:[^\s:\[]++|\[[^\]\n:]*\]|\[|{_COLON})++[ \t]++"
_CLOCKLESS_TEXT = rf"(?:[^:\n]*+{_COLON})*?[^:\n]*?"
_KEY = re.compile(r"(?:\"[\w@.]+\": ?\"|\b\w+=\"?)$")
_VOTES = {Look.EVENT: 9, Look.UNCLEAR: 4, Look.QUOTE: 1}  # of one timestamp, for the usual place
_NIL_STAMP = re.compile(r"<\d+>\d+ - |[^\[\n]*\[-\] |\{.*\"(?:@?time(?:stamp)?|ts)\": ?null")
_EVENT_START = re.compile(r"<\d+>|.*\[-\] |\W{0,2}(?:\d{4}[-/]\d\d[-/]\d\d|(?:\S+ +){0,3}?\d\d?:\d\d:\d\d)")
_JSON_KEY = re.compile(r'"([^"]+)"\s*:\s*"$')
_JSON_PAIR = re.compile(r'"([^"]+)"\s*:\s*(?:"([^"]*)"|(\d{9}))')  # a Unix time has at least nine digits
_TIME_KEY = re.compile(log_context.TIME_KEY, re.IGNORECASE)
_ISO_DATE = re.compile(r"\d{4}[-/]\d\d[-/]\d\d")
_HAS_MESSAGE = re.compile(rf"(?:[.,:]\d+)?+(?:{MERIDIEM})?+(?:{zones.PATTERN})?+(?: \d{{4}}\b)?+{log_context.MESSAGE}")


class Stamp(NamedTuple):
    """The first timestamp on a line: a key of `_DATES`, its place, and the match up to the whole seconds."""

    kind: str
    place: str
    match: re.Match[str]

    @property
    def before(self) -> str:
        return self.match.string[: self.match.start()]

    @property
    def has_message(self) -> bool:
        return bool(_HAS_MESSAGE.match(self.match.string, self.match.end()))

    @property
    def month_and_day(self) -> set[int]:
        """The two numbers in no order, as a numeric date may have either first."""
        fields = self.match.groupdict()
        return {months.number_of(fields["name"]) if "name" in fields else int(fields["month"]), int(fields["day"])}


class LogFormat(NamedTuple):
    """How a log is written.

    `line` matches any line. If the timestamp is not in the usual place, the first two groups are the line's first
    character and the text before the timestamp. The others are the timestamp, the zone, a year that follows those, the
    first letter of the message, and the whole text of a line without such a timestamp. `fields` splits a timestamp into
    named groups.
    """

    line: re.Pattern[str]
    fields: re.Pattern[str]
    has_year: bool
    habits: Habits
    day_first: tuple[bool, ...]  # the possible answers to whether the group "month" holds the day

    def looks_like_event(self, line: str, today: set[int]) -> bool:
        """Return whether a line without a readable timestamp looks like an event, and not like part of a message.

        `today` holds the month and the day of an event nearby.
        """
        if not line or line[0] == "#":
            return False
        if _NIL_STAMP.match(line):
            return line[0] not in " \t"
        if stamp := first_stamp(line) or _unreadable_stamp(line):
            is_quoted = self.habits.look(stamp.before, stamp.has_message) == Look.QUOTE
            is_detail = line[0] in " \t" or line.startswith("Date:")  # or a header of HTTP or mail
            return not is_quoted or (not is_detail and stamp.month_and_day == today)
        if (date := _ISO_DATE.search(line)) and self.habits.look(line[: date.start()], True) == Look.EVENT:
            return True
        return line[0] not in " \t" and bool(_EVENT_START.match(line))


def first_stamp(line: str) -> Stamp | None:
    """Return the first timestamp of any known kind on a line, or None."""
    if line.startswith("#") or not _HAS_CLOCK.search(line):
        return None
    found = []
    for kind, pattern in _STAMPS.items():
        match = pattern.search(line)
        if not match or ("name" in pattern.groupindex and not months.number_of(match["name"])):
            continue
        if kind != _YEAR_LAST or _has_year_last(match):
            found.append((kind, match))
    if not found:
        return None
    kind, match = min(found, key=lambda pair: pair[1].start())
    return Stamp(kind, place_after(line[: match.start()]), match)


def decide(lines: list[str], date_format: str | None) -> LogFormat:
    """Return the format of a log that begins with these lines."""
    stamps = list(filter(None, map(first_stamp, lines)))
    if not stamps:
        raise ValueError(
            f"no line has a time stamp of a known kind ({', '.join(_DATES)}); for a table or JSON lines, choose the "
            "column, with kind='timestamps' (--kind timestamps)"
        )
    kind, place = _usual_kind_and_place(stamps)
    usual = [stamp for stamp in stamps if (stamp.kind, stamp.place) == (kind, place)]
    matches = [stamp.match for stamp in usual]
    _check_json_keys(usual)

    ends = [end for match in matches if (end := _AFTER_CLOCK.match(match.string, match.end()))]
    fields = _DATES[kind] + _CLOCK + _fraction(ends, date_format)
    if _has_meridiem(matches, ends):
        fields += f"(?:{MERIDIEM})?"
    stamp = re.sub(r"\?P<\w+>", "?:", fields)
    year = r" (\d{4})" if kind == _YEAR_LAST else "()"
    unknown_zone = "(?: [A-Z]{3,5})?" if kind == _YEAR_LAST else ""
    elsewhere = rf"(?=.*{_HAS_CLOCK.pattern})(?!{_NIL_STAMP.pattern})(?=(.))(.*?)"
    after = rf"({zones.PATTERN}|){unknown_zone}{year}(?:{log_context.MESSAGE})?.*"
    line = rf"(?:(?!#)(?:{place}|{elsewhere})({stamp}){after}|(.*))\n"
    day_first = _day_first(matches[0]["mark"], date_format) if kind == "numeric" else (False,)
    return LogFormat(
        re.compile(line, re.ASCII), re.compile(fields, re.ASCII), kind != "syslog", _habits(usual), day_first
    )


def _check_json_keys(usual: list[Stamp]) -> None:
    """Warn if JSON lines have several times, unless only the one that is read has a logger's name for it."""
    lines = [stamp.match.string for stamp in usual if stamp.before.lstrip("[ \t").startswith("{")]
    chosen = _JSON_KEY.search(usual[0].before)
    if not lines or not chosen:
        return
    counts = Counter(key for line in lines for key in dict.fromkeys(_keys_of_times(line)))
    others = [key for key, count in counts.items() if key != chosen[1] and 2 * count >= len(lines)]
    if _TIME_KEY.fullmatch(chosen[1]):
        others = list(filter(_TIME_KEY.fullmatch, others))
    if others:
        warn_the_caller(
            f"the time stamps were read from {chosen[1]!r}, but the lines also have {' and '.join(map(repr, others))}; "
            "choose one with kind='timestamps' and column= (--kind timestamps --column)"
        )


def _keys_of_times(line: str) -> list[str]:
    """Return the keys on a JSON line whose value begins with a timestamp, or is a number under a logger's name."""
    return [
        key
        for key, text, digit in _JSON_PAIR.findall(line)
        if (digit and _TIME_KEY.fullmatch(key)) or ((stamp := first_stamp(text)) and not stamp.before)
    ]


def _habits(usual: list[Stamp]) -> Habits:
    """Return the habits of the lines that have these timestamps."""
    introductions = Counter(log_context.introduction_in(stamp.before) for stamp in usual)
    return Habits(
        frozenset(word for word, count in introductions.items() if 2 * count > len(usual)),
        frozenset(len(stamp.before) for stamp in usual),
        2 * sum(stamp.has_message for stamp in usual) <= len(usual),
    )


def _unreadable_stamp(line: str) -> Stamp | None:
    """Return the first text on a line that has the form of a timestamp, even with an unknown month, or None."""
    if not _HAS_CLOCK.search(line):
        return None
    found = [Stamp(kind, "", match) for kind, pattern in _STAMPS.items() if (match := pattern.search(line))]
    return min(found, key=lambda stamp: stamp.match.start(), default=None)


def _has_year_last(match: re.Match[str]) -> bool:
    rest = match.string[match.end() :]
    return bool(re.match(rf"(?:[.,]\d+)?(?:{MERIDIEM})?(?:{zones.PATTERN}| [A-Z]{{3,5}})? \d{{4}}\b", rest))


def place_after(before: str) -> str:
    """Return the place of a timestamp that follows this text: after a key, after a mark, or after so many words."""
    if re.fullmatch(START, before, re.ASCII):
        return START
    if key := _KEY.search(before[-80:]):
        return ".*?" + re.escape(key[0])
    # A place does not reach past the line's own timestamp, to one that the message quotes.
    text, word = (".*?", _WORD) if _HAS_CLOCK.search(before) else (_CLOCKLESS_TEXT, _CLOCKLESS_WORD)
    is_indented = before[0] in " \t"
    start = r"[ \t]++" if is_indented else r"(?![ \t])"
    if before[-1] not in " \t":
        return start + text + (r"\S" if before[-1].isalnum() else re.escape(before[-1]))
    if is_indented and not log_context.introduction_in(before):  # " INFO " is not the place of "  due "
        word = rf"(?!(?:{log_context.PREPOSITIONS}):?[ \t]++(?:\d|\w{{3}} ))" + word
    return f"{start}(?:{word}){{{len(re.findall(_WORD, before, re.ASCII))}}}"


def _usual_kind_and_place(stamps: list[Stamp]) -> tuple[str, str]:
    stamps = [stamp for stamp in stamps if not _NIL_STAMP.match(stamp.match.string)] or stamps
    votes: Counter[tuple[str, str]] = Counter()
    for stamp in stamps:
        votes[stamp.kind, stamp.place] += _VOTES[Habits().look(stamp.before, stamp.has_message)]
    return max(votes, key=votes.__getitem__)


def _has_meridiem(matches: list[re.Match[str]], ends: list[re.Match[str]]) -> bool:
    """Return whether AM and PM belong to the times. They do not if they alone put the lines out of order."""
    if sum(bool(end["meridiem"]) for end in ends) <= len(ends) / 2:
        return False
    plain = []
    converted = []
    for match, end in zip(matches, ends, strict=True):
        hour, minute, second = map(int, match.group("hour", "minute", "second"))
        plain.append((match["day"], (hour, minute, second)))
        if end["meridiem"] and hour <= 12:
            hour = hour % 12 + (12 if end["meridiem"] in "Pp" else 0)
        converted.append((match["day"], (hour, minute, second)))
    return _is_in_order(converted) or not _is_in_order(plain)


def _is_in_order(times: list[tuple[str, tuple[int, int, int]]]) -> bool:
    """Return whether pairs of a day and a time of day run in one direction within the days."""
    directions = {one < other for one, other in pairwise(times) if one[0] == other[0] and one != other}
    return len(directions) <= 1


def _fraction(ends: list[re.Match[str]], date_format: str | None) -> str:
    """Return the pattern of a fraction of a second. Digits after a comma or a colon may instead be the next field."""
    marks = "."
    for mark in ",:":
        marked = [end for end in ends if end["mark"] == mark]
        if _is_fraction(mark, marked, date_format) if marked else mark == ",":
            marks += mark
    return rf"(?:[{marks}](?P<fraction>\d{{1,30}}))?"


def _is_fraction(mark: str, ends: list[re.Match[str]], date_format: str | None) -> bool:
    digits = [end["digits"] for end in ends]
    widths = set(map(len, digits))
    if mark == "," and not any(end["next"] == "," for end in ends) and (len(widths) == 1 or ends[0]["next"]):
        return True
    if date_format:
        return "%f" in date_format
    is_fraction = widths in _FRACTION_WIDTHS and not _STATUS_CODES.issuperset(digits)
    if mark == ":" and widths in _FRACTION_WIDTHS and (is_fraction or not any(end["next"] == ":" for end in ends)):
        return True
    if is_fraction and any(text.startswith("0") for text in digits):  # another field would not be padded with zeros
        return True
    if mark == ":" and widths not in _FRACTION_WIDTHS and all(end["next"] == ":" for end in ends):
        return False  # a field between colons, such as a process id
    example = mark + digits[0]
    warn_the_caller(
        f"{example!r} after the seconds was read as {'their fraction' if is_fraction else 'the next field'}, but may "
        f"be {'the next field' if is_fraction else 'their fraction'}; settle it with date_format= (--date-format): "
        f"'%S{mark}%f' for a fraction, or '%S' for none"
    )
    return is_fraction


def _day_first(mark: str, date_format: str | None) -> tuple[bool, ...]:
    if date_format and "%d" in date_format and "%m" in date_format:
        return (date_format.index("%d") < date_format.index("%m"),)
    return (True,) if mark == "." else (False, True)
