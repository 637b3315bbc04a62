"""Random logs whose true time stamps are known."""

from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np

SPELLINGS = [
    "%Y-%m-%d %H:%M:%S",
    "%Y-%m-%dT%H:%M:%S.%fZ",
    "%Y-%m-%d %H:%M:%S,%f",
    "%Y-%m-%dT%H:%M:%S+02:00",
    "%Y/%m/%d %H:%M:%S",
    "%d/%b/%Y:%H:%M:%S -0500",
    "%b %d %H:%M:%S",
    "%a %b %d %H:%M:%S %Y",
    "%d.%m.%Y %H:%M:%S",
]
LAYOUTS = [
    "{stamp} {level} {message}",
    "{stamp} {host} app[{number}]: {message}",
    "[{stamp}] {message}",
    "<34>{stamp} {host} {message}",
    "{level} {stamp} {message}",
    "{level:>5} {stamp} {message}",
    "[{level}] {stamp} {message}",
    "{level:>5} [{thread}] {stamp} {message}",
    "{level}:{host}:{stamp}:{message}",
    "{level} in {thread} {stamp} {message}",
    "\x1b[32m{level}\x1b[0m[{stamp}] {message}",
    "{number:6} {stamp} {message}",
    "{thread:>16} {stamp} {message}",
    "{host} | {stamp} {message}",
    "{host}.log:{stamp} {message}",
    "{user}\t{stamp}\t{message}",
    '10.0.0.7 - {user} [{stamp}] "GET /" 200 {number}',
    'level={level} time="{stamp}" msg="{message}"',
    '{{"level":"{level}","time":"{stamp}","msg":"{message}"}}',
    "Downloading 45% done {stamp} {message}",
]
WORDS = {
    "level": ["INFO", "INFO", "WARN", "ERROR", "DEBUG", "info", "Warning"],
    "host": ["web_1", "db-2", "alpha", "mars"],
    "thread": ["main", "pool 1 thread 2", "worker-3", "Signal handler"],
    "user": ["-", "bob", "Mary Ann", "fred"],
    "message": ["started", "request took 12 ms", "closed", "token expired at {quote}", "renewed [{quote}]"],
}
CONTINUATIONS = ["", "Traceback (most recent call last):", '  File "a.py", line 3', "\tat a.B.c(B.java:10)", "}"]
QUOTES = ["  due {}", "Caused by: lease expired at {}", '    "created": "{}",', "\tvalid until {} for bob"]
ORDERS = ["ordered", "late", "newest first", "shuffled", "rotated"]


class Log(NamedTuple):
    text: str
    gaps: np.ndarray
    order: str
    has_quotes: bool  # on continuation lines
    has_one_spelling: bool


def random_log(seed, largest=5000):
    """Return a log of 2 to `largest` events in up to three layouts, with continuation lines, pauses and disorder."""
    rng = np.random.default_rng(seed)

    def pick(choices):
        return choices[rng.integers(len(choices))]

    size = round(2 * (largest / 2) ** (rng.random() ** 2))
    mean_gap = min(10 ** rng.uniform(-1, 5), 3e6 / size)
    gaps = mean_gap * pick([rng.exponential(size=size), rng.lognormal(-2, 2, size), np.ones(size)])
    if rng.random() < 0.2:
        gaps[rng.integers(size)] += 10 ** rng.uniform(3, 6.5)
    seconds = np.cumsum(np.minimum(gaps, 4e6))
    order = pick(ORDERS)
    if order == "late":
        seconds -= (rng.random(size) < 0.3) * rng.exponential(min(10 * mean_gap, 1000), size)
    elif order == "newest first":
        seconds = seconds[::-1]
    elif order == "shuffled":
        seconds = rng.permutation(seconds)
    elif order == "rotated":
        seconds = np.roll(seconds, rng.integers(size))

    layouts = [pick(LAYOUTS) for _ in range(rng.integers(1, 4))]
    chosen = rng.choice(len(layouts), size, p=rng.dirichlet(np.ones(len(layouts))))
    if rng.random() < 0.3:  # one layout takes over from another
        chosen.sort()
    spellings = [pick(SPELLINGS)] * len(layouts)
    if rng.random() < 0.1:
        spellings[-1] = pick(SPELLINGS)
    start = datetime(2022, 1, 1) + timedelta(days=rng.uniform(0, 365))
    continuation_share, quote_share = rng.choice([0, 0, 0.1, 0.5], 2)

    lines = []
    times = []
    has_quotes = False
    for offset, index in zip(seconds, chosen, strict=True):
        spelling = spellings[index]
        time = start + timedelta(seconds=offset)
        times.append(time if "%f" in spelling else time.replace(microsecond=0))
        quote = (time - timedelta(days=rng.uniform(40, 150 if "%Y" not in spelling else 2000))).strftime(spelling)
        words = {name: pick(choices).format(quote=quote) for name, choices in WORDS.items()}
        lines.append(layouts[index].format(stamp=time.strftime(spelling), number=rng.integers(10**5), **words))
        if rng.random() < continuation_share:
            lines += [pick(CONTINUATIONS) for _ in range(3)]
        if rng.random() < quote_share:
            lines.append(pick(QUOTES).format(quote))
            has_quotes = True
    true_gaps = np.diff(np.sort(np.array(times, "M8[us]"))) / np.timedelta64(1, "s")
    return Log("\n".join(lines) + "\n", true_gaps, order, has_quotes, len({spellings[k] for k in chosen}) == 1)
