"""One parser reads the parameters of stoclib's kernels and of a user's."""

import numpy as np
import pytest

import stoclib
from stoclib.runtime.signatures import Parameter, kernels_in

pytestmark = pytest.mark.once


def test_parameters_are_read_past_comments_and_qualifiers():
    source = """
    // KERNEL void commented(int a)
    TEAM_KERNEL void first(int count,  // a comment, with (punctuation)
                           __global const real *restrict x, /* another, here */ global Job *const jobs) {}
    KERNEL void second(void) {}
    """
    first = [
        Parameter("int count", "count", "int", is_pointer=False, is_const=False),
        Parameter("__global const real *restrict x", "x", "real", is_pointer=True, is_const=True),
        Parameter("global Job *const jobs", "jobs", "Job", is_pointer=True, is_const=False),
    ]
    assert kernels_in(source, "KERNEL") == [("first", first), ("second", [])]


@pytest.mark.parametrize("declaration", ["unsigned int x", "__local real *x", "x", "const *", "short x"])
def test_run_kernel_names_a_parameter_that_it_cannot_pass(declaration):
    with pytest.raises(ValueError, match="must be one of real, float, double, int, uint, long, ulong, or") as error:
        stoclib.run_kernel(f"kernel void f({declaration}) {{}}", 1, x=np.zeros(1))
    assert f"`{declaration}`" in str(error.value)
