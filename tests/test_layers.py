"""The layout shows the design: imports point one way, and a name stands for one thing."""

import ast
import configparser
import graphlib
from collections import defaultdict

import pytest

from tests.support import ROOT

pytestmark = pytest.mark.once

# From the bottom up. A package may import only those of lower layers.
LAYERS = [
    [
        "runtime",
        "_arrays",
        "_extras",
        "_jax_product",
        "_limits",
        "_model",
        "_moved",
        "_writing",
    ],  # these may also import each other
    ["numerics"],
    ["fitting"],
    ["hmm"],
    ["stable", "phase_type"],
    ["arrivals", "bivariate", "lifetimes", "jax", "torch"],
    ["queues", "reliability", "multistate", "numpyro", "pyro"],
    ["io", "plotting", "reference"],
    ["comparison"],
    ["cli"],
    ["__main__"],
]
LAYER_OF = {package: number for number, layer in enumerate(LAYERS) for package in layer}
FAMILIES = {"stable", "phase_type", "arrivals", "bivariate", "lifetimes"}
# Files that do the same job in each package that has one.
SAME_JOB = {
    *("__init__", "fit", "problem", "search", "starts", "perturbations", "lanes", "checks", "replicates", "plots"),
    *("data", "expectation", "evaluation", "compression", "newton", "on_device", "single", "table"),
    *("erchmm", "queue", "tree"),  # a model, and its serial twin or its command
}

PATHS = {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in (ROOT / "stoclib").rglob("*.py")}
TREES = {name.removesuffix(".__init__"): ast.parse(path.read_text("utf-8")) for name, path in PATHS.items()}


def imports_of(name):
    """The modules that one imports anywhere, also in a function or only for its types."""
    package = name.split(".") if f"{name}.__init__" in PATHS else name.split(".")[:-1]
    for node in ast.walk(TREES[name]):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = ".".join(package[: len(package) + 1 - node.level] + ([node.module] if node.module else []))
            yield from (f"{base}.{each.name}" if f"{base}.{each.name}" in TREES else base for each in node.names)


IMPORTS = {name: set(imports_of(name)) - {"stoclib"} for name in TREES if name != "stoclib"}


def package_of(name):
    return name.split(".")[1]


def test_imports_point_down():
    assert {package_of(name) for name in IMPORTS} == set(LAYER_OF)
    pairs = {(package_of(name), package_of(other)) for name, others in IMPORTS.items() for other in others}
    assert ("arrivals", "hmm") in pairs
    assert {(a, b) for a, b in pairs if a != b and LAYER_OF[b] and LAYER_OF[a] <= LAYER_OF[b]} == set()
    assert {(a, b) for a, b in pairs if not LAYER_OF[a] and LAYER_OF[b]} == set()


def test_no_modules_import_each_other():
    graphlib.TopologicalSorter(IMPORTS).prepare()  # raises a CycleError, with the cycle
    with pytest.raises(graphlib.CycleError):
        graphlib.TopologicalSorter(IMPORTS | {"stoclib._limits": {"stoclib.fitting.options"}}).prepare()


@pytest.mark.parametrize("user", ["io.saving", "plotting", "cli.summary", "cli.answers", "cli.fit"])
def test_the_users_of_the_protocol_import_no_family(user):
    modules = [name for name in IMPORTS if name.startswith(f"stoclib.{user}")]
    assert modules
    assert {package_of(other) for name in modules for other in IMPORTS[name]} & FAMILIES == set()


def test_no_two_classes_have_one_name():
    places = defaultdict(list)
    for name, tree in TREES.items():
        for node in tree.body:
            if isinstance(node, ast.ClassDef):
                places[node.name.lstrip("_")].append(name)
    assert {name: found for name, found in places.items() if len(found) > 1} == {
        "Stable": [name for name in TREES if name[8:] in ("stable.law", "torch", "pyro", "numpyro")]
    }


def test_files_with_one_name_do_one_job():
    stems = [path.stem for path in PATHS.values()]
    assert {stem for stem in stems if stems.count(stem) > 1} <= SAME_JOB


def test_the_kernels_folders_are_the_packages():
    assert {folder.name for folder in (ROOT / "cl").iterdir() if folder.is_dir()} - {"common"} <= set(LAYER_OF)


def test_every_package_is_installed():
    setup = configparser.ConfigParser()
    setup.read(ROOT / "setup.cfg")
    packages = {name.removesuffix(".__init__") for name in PATHS if name.endswith(".__init__")}
    assert set(setup["options"]["packages"].split()) == packages | {"stoclib.cl"}
