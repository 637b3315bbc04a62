"""Rewrite the dates in a table's cells in the spelling that NumPy and pandas read, and split off their zones."""

import re

from . import months, zones
from .log_format import MERIDIEM

_PLAIN = re.compile(r"[\d./-]+(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?)?")
_PLAIN_UTC = re.compile(_PLAIN.pattern + "Z")
_CLOCK = r"(?P<hour>\d\d?)(?P<rest>:\d\d(?::\d\d)?)(?:(?:[.,]|:(?=\d{3}))(?P<fraction>\d+))?"
_REMARK = r"(?: [A-Z]{3,5}\b| \([\w ]+\)|\[[\w/]+\])?"  # the zone's name, after its offset
_TIME = re.compile(rf"{_CLOCK}(?:{MERIDIEM})?(?:(?P<zone>{zones.PATTERN}){_REMARK})?")
_OTHER_OFFSET = re.compile(r"\d(?:T|:)[\d:.,]+ ?(?:Z|[-+][\d:]+)$")  # pandas converts what `zones` does not know
# A zone that has no name is written as its offset, such as -03.
_ZONE_NAME = re.compile(rf"(?<![A-Za-z/])(?:{zones.NAME}(?![-+/]\w)|(?<= )[-+]\d\d(?:\d\d)?\b)")
_ANY_NAME = re.compile(r"\b[A-Z]{3,5}\b(?![-+]\d)(?!.*\b[A-Z]{3,5}\b)")  # the last, as a month may be in capitals too
_MONTH = re.compile(rf"(?<=\d)([-/ ]|\. ?)({months.NAME})(?=[-/ ]\d)|()({months.NAME})(?= +\d\d?,? \d)")
_ENGLISH = months.ENGLISH.title().split()


def split(texts: list[str], date_format: str | None) -> tuple[list[str], list[str]]:
    """Return the local time and the zone of each cell, with "" for no zone. A `date_format` keeps its spelling."""
    if date_format and "%Z" in date_format:
        pairs = [_split_name(text, "%z" in date_format) for text in texts]
        return [local for local, _ in pairs], [zone for _, zone in pairs]
    if date_format and re.search("%:?z|Z$|UTC|GMT", date_format):
        return texts, ["Z"] * len(texts)
    if all(map(_PLAIN.fullmatch, texts)):
        return texts, [""] * len(texts)
    if all(map(_PLAIN_UTC.fullmatch, texts)):
        return [text[:-1] for text in texts], ["Z"] * len(texts)
    pairs = [_split(text, date_format) for text in texts]
    return [local for local, _ in pairs], [zone for _, zone in pairs]


def parser_format(date_format: str) -> str:
    """Return the format of the local times that `split` gives. pandas takes no zone's name beside an offset."""
    return date_format.replace("%Z", "UTC") if "%z" in date_format else date_format


def _split_name(text: str, has_offset: bool) -> tuple[str, str]:
    """Put UTC in the place of a zone's name, as pandas knows few, and return the text and the name."""
    name = (_ANY_NAME if has_offset else _ZONE_NAME).search(text)
    if not name:
        return text, "Z"  # pandas converts a name such as Europe/Berlin
    return text[: name.start()] + "UTC" + text[name.end() :], "Z" if has_offset else name[0]


def _split(text: str, date_format: str | None) -> tuple[str, str]:
    if not date_format:
        text = _MONTH.sub(_in_english, text, count=1)
        text = re.sub(r"(?<=[-/ ]\d{4}):(?=\d\d:\d\d:)", " ", text, count=1)  # as in Apache's logs
    time = _TIME.search(text)
    if not time:
        return text, "Z" if _OTHER_OFFSET.search(text) else ""
    after = text[time.end() :]
    zone = time["zone"] or ("Z" if _OTHER_OFFSET.search(text) else "")
    if date_format:
        ends_with_zone = time["zone"] and not after and re.search("%[MSfp]$|ISO8601|mixed", date_format)
        return (text[: time.start("zone")], zone) if ends_with_zone else (text, "")
    hour = time["hour"]
    if time["meridiem"] and int(hour) <= 12:
        hour = f"{int(hour) % 12 + (12 if time['meridiem'] in 'Pp' else 0):02}"
    fraction = "." + time["fraction"] if time["fraction"] else ""
    return text[: time.start()] + hour + time["rest"] + fraction + after, zone


def _in_english(match: re.Match[str]) -> str:
    before, name = match.group(1, 2) if match[2] else match.group(3, 4)
    month = months.number_of(name)
    return before.replace(". ", " ").replace(".", " ") + _ENGLISH[month - 1][:3] if month else match[0]
