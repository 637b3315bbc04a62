"""What the host would ask of a large GPU, and what the kernels would need there. These are counts, not times."""

import shutil

import pytest

import stoclib
from stoclib.cli import kernel
from tests.gpu import names, resources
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


@pytest.fixture
def ocloc(needs):
    needs(shutil.which("ocloc"), "Intel's GPU compiler, ocloc,")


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


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_the_tour_is_right_with_separate_memory(dtype):
    assert counts("the tour", 1000, dtype=dtype)["failures"] == []


def programs(cases, dtype="float64"):
    """The distinct sources that these cases build."""
    sources = list(dict.fromkeys(source for case in cases for source in counts(case, 1000, dtype=dtype)["sources"]))
    assert len(sources) > 50
    return sources


def test_both_vendors_compile_every_kernel_with_little_stack(compilers):
    too_large = []
    for source in programs([*CHAINS, "CF1(20)", "stable", "the tour"]):
        for vendor in resources.nvidia, resources.amd:
            stacks = {kernel: stack for kernel, (_, stack) in vendor(source).items()}
            too_large += [(vendor.__name__, stacks)] * (max(stacks.values()) > MOST_STACK)
    assert too_large == []


def test_intels_gpu_compiler_builds_every_float32_program_without_spills(ocloc):
    assert [spill for source in programs(["the tour"], "float32") for spill in resources.intel_spills(source)] == []


def test_intels_gpu_compiler_reports_a_spill_and_an_error(ocloc):
    count = 300  # values that are all needed twice, in more registers than a work-item has
    loads = "".join(f"float v{k} = x[get_global_id(0) + {k} * n];" for k in range(count))
    total = "+".join(f"v{k}" for k in range(count))
    stores = "".join(f"x[get_global_id(0) + {k} * n] = v{k} * total;" for k in range(count))
    assert resources.intel_spills(
        f"__kernel void big(__global float *x, int n) {{{loads} float total = {total}; {stores}}}"
    )
    with pytest.raises(RuntimeError, match="undeclared"):
        resources.intel_spills("__kernel void broken(void) { missing = 1; }")


def test_no_program_defines_a_name_that_opencl_has(compilers):
    settings = [{}, {"stored": "by value"}, {"stored": True, "rows": 1}, {"shared": True}]
    settings += [{key: not default} for key, (default, _) in kernel.SETTINGS.items() if isinstance(default, bool)]
    rendered = [
        kernel.rendered(name, profile=profile, **more)
        for name in kernel.names()
        for profile in ("cpu", "gpu")
        for more in settings
    ]
    sources = {*rendered, *programs(["the tour"]), *programs(["the tour"], "float32")}
    assert {name for source in sources for name in names.clashes(source)} == set()


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ("FUNCTION vreal step(const Model *model) { return dot(a, b); }", {"step"}),
        ("KERNEL void prefetch(int length) { int mix = 1; }", {"prefetch"}),
        ("#define select(a) a\n#define M_PI 3\n#define MINE fma(1, 2, 3)", {"select", "M_PI"}),
        (
            "enum { FIRST, CHAR_MAX = 3, normalize };\n__constant real sign[] = {M_E};",
            {"CHAR_MAX", "normalize", "sign"},
        ),
        ("typedef struct { int cross; } event_t;\ntypedef double4 vreal;", {"event_t"}),
        ("void f(real MAXFLOAT) { const int uchar4 = 1; real *ushort; }", {"MAXFLOAT", "uchar4", "ushort"}),
    ],
)
def test_a_clash_of_names_is_found(compilers, source, expected):
    assert names.clashes(source) == expected
