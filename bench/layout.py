"""What the host would ask of a large GPU, and what the kernels would need there. These are counts, not times."""

from tests.gpu import resources
from tests.gpu.cases import counts

from .harness import publish, table

MILLION = 1_000_000


def stack_and_registers(sources):
    cells = []
    for vendor in resources.nvidia, resources.amd:
        registers, stacks = zip(*(needs for source in sources for needs in vendor(source).values()), strict=True)
        cells.append(f"{max(stacks)} B, {max(registers)}")
    return cells


def main():
    rows = []
    for case in "ER-CHMM(5)", "ER-CHMM(10)", "MAP(4)", "MAP(16)":
        found, tenfold = counts(case, MILLION, dry=case == "MAP(16)"), counts(case, 10 * MILLION, dry=True)
        rows.append(
            [
                case,
                f"{found['work-items']:,}",
                f"{found['bytes read'] / 1e3:.3g} kB; {tenfold['bytes read'] / 1e3:.3g} kB",
                f"{found['waits']}; {tenfold['waits']}",
                f"{found['serial run']} of {found['partitions']:,}",
                f"{found['allocated'] / 1e6:.0f} MB; {tenfold['allocated'] / 1e6:.0f} MB",
                *stack_and_registers(found["sources"]),
            ]
        )
    for name, case, size in ("CF1(20)", "CF1(20)", MILLION), ("stable, 1,000 values", "stable", 1000):
        found = counts(case, size)
        rows.append([name, f"{found['work-items']:,}", "", "", "", "", *stack_and_registers(found["sources"])])
    header = ["fit", "work-items", "read back", "waits", "longest serial run", "device memory", "NVIDIA", "AMD"]
    text = table(header, rows)
    publish("devices.md", "layout", text)
    print(text)
