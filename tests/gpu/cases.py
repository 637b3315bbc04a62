"""The models whose layout is counted, each in a process of its own, as pretending changes pyopencl for good."""

from functools import cache

import stoclib
from tests.portability.support import output
from tests.support import wide_erchmm, wide_map

# The widest models that one work-item holds are 4 branches and 3 states.
CHAINS = {
    **{f"ER-CHMM({n})": (stoclib.fit_erchmm, wide_erchmm(n)) for n in (4, 5, 10)},
    **{f"MAP({n})": (stoclib.fit_map, wide_map(n)) for n in (3, 4, 16)},
}


@cache
def counts(case, size, dry=False, dtype="float64"):
    return output("tests.gpu.counts", case, size, dtype, *["dry"] * dry, STOCLIB_DEVICE="intel")[0]
