"""The forward-backward pass of an ER-CHMM: the host side of `cl/arrivals/erlang.cl`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np

from .._arrays import Floats
from ..hmm.events import Events
from ..hmm.family import Family, aligned, floor_of
from ..hmm.passes import Encoded
from ..numerics.exponentials import Logarithmic
from ..runtime import Field, Record
from . import erlang_cells


@cache
def model_record(branches: int) -> Record:
    """Return the record of a model as the kernel reads it."""
    return Record(
        "Model",
        Field("transitions", "real", "row-major", (branches * branches,)),
        Field("initial", "real", shape=(branches,)),
        Field("log_constant", "real", shape=(branches,)),
        Field("power", "real", shape=(branches,)),
        Field("rate", "real", shape=(branches,)),
    )


@cache
def counts_record(branches: int) -> Record:
    """Return the record of the expected counts that a pass adds up."""
    return Record(
        "Counts",
        Field("moves", "real", "expected transitions, row-major", (branches * branches,)),
        Field("firsts", "real", "expected first branches of a trace", (branches,)),
        Field("times", "real", "the expected time spent in each branch", (branches,)),
    )


@cache
def event_record(owned: int, is_rounded: bool = False) -> Record:
    """Return the record of a sample and its density in each branch."""
    fields = [Field("sample", "vreal"), Field("density", "vreal", "relative to the largest", (owned,))]
    if is_rounded:
        fields.append(Field("mean", "vreal", "of the true value, in each branch", (owned,)))
    return Record("Event", *fields)


def stored_reals(branches: int) -> int:
    """Return the size of a stored event in reals: the sample, its densities, and the factor left out of them."""
    return event_record(branches).size + 1


def tie_row_size(branches: int, width: int) -> int:
    """Return the stride between the rows of the table of distinct samples, in reals."""
    return aligned(stored_reals(branches), width)


def tie_table_start(branches: int) -> int:
    """Return the offset of the table of distinct samples, which follows the model."""
    return aligned(model_record(branches).size)


@dataclass(frozen=True)
class ErlangFamily(Family):
    """ER-CHMMs with `states` branches. Orders are data, so all structures of one size share a program."""

    template = "arrivals/erlang"
    # For rounded samples, the largest total order of a model, since each phase adds a term to a cell's probability. For
    # exact samples, 0.
    rounded_phases: int = field(default=0, kw_only=True)

    @property
    def options(self) -> dict[str, Any]:
        return {"stored": False, "rounded": self.rounded_phases > 0}

    @property
    def nanoseconds(self) -> float:
        """The time for a logarithm, the exponentials, a few vector products, and the matrix pass."""
        return 15 + 3 * self.rounded_phases + self.states**2 + self.states**3 / 16

    @property
    def loops(self) -> float:
        """A vector product and its normalisation, in eight passes or once for every row."""
        return max(8, self.states + 2) * (self.states * (self.states + 4) + 2 * self.rounded_phases)

    @property
    def registers(self) -> int:
        """The transition counts, and the six vectors of an accumulation step, or seven for rounded samples."""
        return self.states**2 + (6 + (self.rounded_phases > 0)) * self.states

    @property
    def usual_sums(self) -> int:
        return counts_record(self.states).size

    @property
    def block_in_lookaheads(self) -> int:
        """A step is cheap and stores much, so blocks must be short."""
        return 3

    def event(self, owned: int) -> Record:
        return event_record(owned, self.rounded_phases > 0)

    def size_with_ties(self, distinct: int, width: int) -> int:
        if self.rounded_phases:
            return 0
        return tie_table_start(self.states) + distinct * tie_row_size(self.states, width)


def family_of(structures: Sequence[tuple[int, ...]], events: Events) -> ErlangFamily:
    """Return the smallest family that holds models with each of these orders."""
    return ErlangFamily(max(map(len, structures)), rounded_phases=max(map(sum, structures)) if events.grid else 0)


def encode(
    orders: Sequence[tuple[int, ...]],
    thetas: Sequence[Floats],
    logarithmic: bool,
    dtype: np.dtype[Any],
    events: Events,
) -> Encoded:
    """Encode models, each (transitions, initial, rates), for `events`. Their sums decode to `counts_record`."""
    branches = len(orders[0])
    theta = np.array(thetas)
    probabilities = theta[:, :-branches]
    rates = theta[:, -branches:]
    order, log_factorial = np.array([_constants(row) for row in orders]).transpose(1, 0, 2)
    entries = Logarithmic().of(probabilities) if logarithmic else probabilities * (probabilities > floor_of(dtype))
    models = model_record(branches).rows(
        len(theta),
        transitions=entries[:, :-branches],
        initial=entries[:, -branches:],
        log_constant=(order * np.log(rates) - log_factorial) / math.log(2),
        power=(order - 1) / math.log(2),
        rate=rates / math.log(2),
    )
    if events.grid:
        models = np.concatenate([models, erlang_cells.encode(orders, rates, events.grid.in_unit(events.unit))], axis=1)

    def decode(sums: Floats) -> Floats:
        if not logarithmic:  # the kernel leaves out the factor that all of a sum's terms share
            sums[:, :-branches] *= probabilities
        return sums

    return Encoded(models, counts_record(branches).size, decode)


@cache
def _constants(orders: tuple[int, ...]) -> Floats:
    """Return two rows: the orders, and log (order - 1)!."""
    return np.array([orders, [math.lgamma(order) for order in orders]], float)
