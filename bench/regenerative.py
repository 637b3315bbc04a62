"""Whether the errors that `RegenerativeProcess` states are true, on random processes against a plain simulation.

Usage: python -m bench.regenerative [FIRST_SEED END_SEED]
"""

import sys
import time

from tests.reliability.sweeping import judge


def main(first: int = 0, end: int = 300) -> None:
    verdicts = []
    for seed in range(first, end):
        started = time.perf_counter()
        verdicts.append(judge(seed))
        print(seed, verdicts[-1], f"{time.perf_counter() - started:.1f} s", flush=True)
    _, covered, silently_wrong, warned = zip(*verdicts, strict=True)
    print(f"{len(verdicts)} processes: {sum(covered)} within twice the stated error, {sum(warned)} with a warning,")
    print(f"and {sum(silently_wrong)} off by over 1% without one")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
