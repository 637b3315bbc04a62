"""The offset between the parameterizations has its digits without a longer float."""

import mpmath
import numpy as np
from hypothesis import example, given
from hypothesis import strategies as st

from stoclib.stable import shape


@given(st.floats(0.01, 1.999), st.floats(0.01, 1), st.floats(1e-300, 1e280))
@example(1 - 2**-53, 1, 1)
@example(1 + 2**-52, 0.3, 7)
@example(0.5, 1, 3)
def test_the_offset_is_correctly_rounded(alpha, beta, scale):
    with mpmath.workdps(60):
        factor = 2 / mpmath.pi * mpmath.log(scale) if alpha == 1 else mpmath.tan(mpmath.pi * alpha / 2)
        true = float(factor * beta * scale)
    for found in shape.s0_minus_s1(alpha, beta, scale), shape.s0_minus_s1(np.array([alpha]), beta, scale)[0]:
        assert abs(found - true) <= (1e-15 * abs(true) if alpha == 1 else 0)
