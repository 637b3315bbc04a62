"""The tour: short computations that together launch every kernel. `stoclib check` and the tests both run it.

To add a step, write a function in the file of its family. It yields pairs of what the device found and what is right:

    @step
    def stable_quantile() -> Comparisons:
        yield Stable(1, 0).ppf(0.75), 1.0

The right value is a closed form, the result of a twin in `stoclib.reference`, or a few numbers stored in place. To get
those, write 0 and run `stoclib check --only stable_quantile --dtype float64`, which prints what it found in full.

A step must be right to 1e-11 in float64 and to 1e-4 in float32, on any device, whatever steps ran before it. Keep its
data small, because the tests also run it in a simulator.
"""

from . import (
    chain_steps,
    lifetime_steps,
    multistate_steps,
    phase_type_steps,
    queue_steps,
    reliability_steps,
    runtime_steps,
    stable_steps,
)
from .steps import STEPS, Step

__all__ = [
    "STEPS",
    "Step",
    "chain_steps",
    "lifetime_steps",
    "multistate_steps",
    "phase_type_steps",
    "queue_steps",
    "reliability_steps",
    "runtime_steps",
    "stable_steps",
]
