"""The names of the months in European languages, and the years that a run of months implies."""

import unicodedata
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._arrays import Ints
from .clock_changes import YEAR_IF_NONE

LETTER = "[A-Za-z\u00c0-\u045f]"  # Latin with accents, and Cyrillic
NAME = rf"(?<!{LETTER}){LETTER}{{3,12}}\.?"
ENGLISH = "january february march april may june july august september october november december"

_LANGUAGES = (
    ENGLISH,
    "januar februar marz april mai juni juli august september oktober november dezember",
    "janner feber maerz april maj juni juli augusti september oktober november desember",  # Austrian and Nordic forms
    "janvier fevrier mars avril mai juin juillet aout septembre octobre novembre decembre",
    "enero febrero marzo abril mayo junio julio agosto septiembre octubre noviembre diciembre",
    "gennaio febbraio marzo aprile maggio giugno luglio agosto settembre ottobre novembre dicembre",
    "janeiro fevereiro marco abril maio junho julho agosto setembro outubro novembro dezembro",
    "januari februari maart april mei juni juli augustus september oktober november december",
)
_CONTRACTIONS = {"mrz": 3, "mrt": 3}


@lru_cache(maxsize=1024)
def number_of(name: str) -> int:
    """Return the month, from 1 to 12, that has this name or abbreviation. Return 0 if none has, or several have."""
    letters = unicodedata.normalize("NFD", name.rstrip(".").lower())
    start = "".join(letter for letter in letters if not unicodedata.combining(letter))
    found = {month for names in _LANGUAGES for month, full in enumerate(names.split(), 1) if full.startswith(start)}
    return found.pop() if len(found) == 1 else _CONTRACTIONS.get(start, 0)


def years_of(month: NDArray[Any], day: NDArray[Any]) -> Ints:
    """Return a year for each of n dates that have none, as in syslog.

    Each date is assumed to be within six months of the one before. A year is a leap year only if 29 February occurs.
    """
    jumps = np.diff(month, prepend=month[0])
    years = np.cumsum((jumps < -6).astype(int) - (jumps > 6))
    leap_days = np.flatnonzero((month == 2) & (day == 29))
    if leap_days.size:
        return np.asarray(years - years[leap_days[0]] + YEAR_IF_NONE - 1)
    return np.asarray(years - years.min() + YEAR_IF_NONE)
