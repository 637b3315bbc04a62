"""Tell from the text around a timestamp whether it is the line's own, or a date that a message quotes."""

import re
from enum import IntEnum
from typing import NamedTuple

START = r"(?:<\d+>| (?=\d\D)|\[ +|[^\w\s]*)"  # the text before a timestamp that begins its line
MESSAGE = r"[^\w\n]*(\w)"  # the text after a timestamp, up to the first letter of a message
TIME_KEY = "(?:@?timestamp|time|ts|asctime|@t)"  # what loggers call a line's own time
PREPOSITIONS = "at|on|since|until|till|from|to|by|before|after|between|of|due"

_LONGEST_PREFIX = 200  # characters: only so many are searched, from the timestamp backwards
_LEVEL = re.compile(
    r"\b(?:trace|debug|fine|verbose|info|notice|warn(?:ing)?|err(?:or)?|severe|crit(?:ical)?|alert|fatal)\b", re.I
)
_NUMBER = re.compile(r" *\d+\W+")
_BRACKETS = re.compile(r"\[[^\]]*\]")
_PLAIN_WORD = re.compile(r"(?<!\S)[^\W\d_]+[:,]?(?!\S)")
_ALIGNED = re.compile(r"\s+| +(?:[\w.\[\]-]+ +){1,4}\[?")  # nothing, or a name or number that is aligned to the right
_HEADERS = re.compile(
    rf"{START}|"
    r"(?:\[[^\]]*\] *)+\[?|"  # [main]
    r"[\w.-]+ +\| +\[?|"  # Docker Compose
    r"\S+\.log\S*:\[?|"  # grep
    r"\S+ - [^\[]+ \[|"  # the common log format
    r"<\d+>\d+ |"  # RFC 5424
    rf"(?!\s)(?:.*[\s{{,])?\"?{TIME_KEY}(?:=|\": ?)\"?"
)
_INTRODUCTION = re.compile(
    rf"(?<![\w-])({PREPOSITIONS}|and|is|was|expires|date|built|"
    r"(?<=.)[a-z]{4,}ed|\w+_at|mon|tue|wed|thu|fri|sat|sun)[\s:=,'\"(\[]*$",
    re.I,
)


class Look(IntEnum):
    """What the text around a timestamp suggests."""

    EVENT = 0
    UNCLEAR = 1
    QUOTE = 2


class Habits(NamedTuple):
    """What a log's usual lines do. In other lines, these things are then no sign of a quoted date."""

    introductions: frozenset[str] = frozenset()  # words such as "at", just before the timestamp
    widths: frozenset[int] = frozenset()  # of the text before the timestamp, which may be aligned to the right
    ends_line: bool = False  # whether no message follows the timestamp

    def look(self, before: str, has_message: bool) -> Look:
        """Return the look of a timestamp that follows the text `before`."""
        introduction = introduction_in(before)
        if introduction and introduction not in self.introductions:
            return Look.QUOTE
        if is_header(before):
            return Look.EVENT
        if not has_message and not self.ends_line and not _NUMBER.fullmatch(before):
            return Look.QUOTE
        is_indented = before[0] in " \t" and not _ALIGNED.fullmatch(before)
        return Look.QUOTE if is_indented and len(before) not in self.widths else Look.UNCLEAR


def introduction_in(before: str) -> str:
    """Return the word with which a text leads up to a date, as in "expired at", or "" if it has none."""
    match = _INTRODUCTION.search(before[-_LONGEST_PREFIX:])
    return match[1].lower() if match else ""


def is_header(before: str) -> bool:
    """Return whether a text is what loggers write before a timestamp, such as a level and a name."""
    if _HEADERS.fullmatch(before):
        return True
    if len(before) > _LONGEST_PREFIX or not _LEVEL.search(before):
        return False
    rest = _LEVEL.sub("", _BRACKETS.sub(" ", before), count=1)
    return len(_PLAIN_WORD.findall(rest)) <= 1
