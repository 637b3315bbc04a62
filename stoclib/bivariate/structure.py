"""The structures of a bivariate chain, and what a fit needs of its records."""

import numpy as np

from .._arrays import Ints
from ..hmm.dwell import Rates, Records
from ..numerics import markov
from .blocks import joined, split

_EQUAL_RATES = 1e-9


def allowed_rates(sizes: Ints, structure: str, start: Rates | None) -> Rates:
    """Return the rates that may be non-zero."""
    total = int(sizes.sum())
    everything = split(1 - np.eye(total), np.ones(total), sizes)
    if structure == "reversible" and start is not None:
        is_linked = joined(start, sizes) > 0
        for source, target in np.argwhere(is_linked & ~is_linked.T).tolist():
            raise ValueError(
                f"start is not reversible: it has a rate from joint state {source} to {target}, but none back"
            )
    if structure != "mmmp":
        return start or everything
    if sizes.min() != sizes.max():
        raise ValueError("an MMMP has one hidden chain, so hidden must be the same for every observable state")
    if start is None:
        return everything._replace(jumps=everything.jumps * np.eye(sizes[0]))
    jumps_together = markov.off_diagonal(start.jumps).any()
    if jumps_together or not np.allclose(start.hidden, start.hidden[0], rtol=_EQUAL_RATES, atol=0):
        raise ValueError("start is not an MMMP: its diagonal blocks must have equal rates, and the others be diagonal")
    return start


def check_every_state_is_seen(paths: list[Ints], records: Records, states: int) -> None:
    """Refuse records that tell nothing of some observable state."""
    seen = np.bincount(records.pairs[:, 0], minlength=states)
    if seen.all():
        return
    missing = int(seen.argmin())
    message = f"state {missing} is never seen in any row: states must be numbered from 0 to {seen.size - 1}"
    for path in paths:
        if path.max() > missing:
            row = np.argmax(path > missing)
            raise ValueError(f"{message}; row {row} has state {path[row]}")
    raise ValueError(message)
