"""What the host would ask of a large GPU, and what the kernels would need there. These are counts, not times."""

import shutil

import pytest

import stoclib
from tests.gpu import resources
from tests.gpu.cases import CHAINS, counts

pytestmark = pytest.mark.once

MILLION = 1_000_000
MOST_STACK = 320  # bytes


@pytest.fixture(autouse=True)
def intel(needs):
    """PoCL has no teams."""
    needs(
        any(device.platform.startswith("Intel") and device.kind == "cpu" for device in stoclib.devices()),
        "Intel's runtime",
    )


@pytest.fixture
def compilers(needs):
    needs(shutil.which("clang-15") and resources.ptxas(), "clang-15 or ptxas")


@pytest.mark.parametrize(
    ("case", "most_bytes"), [("ER-CHMM(5)", 100_000), ("ER-CHMM(10)", 100_000), ("MAP(4)", 100_000), ("MAP(16)", 2e6)]
)
def test_an_iteration_stays_on_the_device(case, most_bytes):
    found, tenfold = counts(case, MILLION, dry=case == "MAP(16)"), counts(case, 10 * MILLION, dry=True)
    assert 0 < tenfold["bytes read"] <= found["bytes read"] <= most_bytes
    assert tenfold["allocated"] <= 1e9
    for seen in found, tenfold:
        assert seen["waits"] <= 2
        assert seen["serial run"] ** 2 <= seen["partitions"]


@pytest.mark.parametrize(("case", "size"), [("CF1(20)", MILLION), ("stable", 1000)])
def test_small_problems_fill_the_device(case, size):
    assert counts(case, size)["work-items"] >= 4000


@pytest.mark.parametrize("case", [*CHAINS, "CF1(20)", "stable", "the rest"])
def test_both_vendors_compile_every_kernel_with_little_stack(compilers, case):
    for source in counts(case, 1000)["sources"]:
        for vendor in resources.nvidia, resources.amd:
            stacks = {kernel: stack for kernel, (_, stack) in vendor(source).items()}
            assert max(stacks.values()) <= MOST_STACK, (vendor.__name__, stacks)
