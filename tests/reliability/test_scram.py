"""Open-PSA models against SCRAM: the examples that it installs, and random models."""

import shutil
from pathlib import Path

import pytest

from stoclib import read_fault_tree
from tests.reliability.open_psa_models import RandomModel, scram

EXAMPLES = Path("/usr/share/scram/input")
SIX_DIGITS = 5e-6

pytestmark = [
    pytest.mark.once,
    pytest.mark.skipif(not (shutil.which("scram") and EXAMPLES.exists()), reason="Debian's scram is not installed"),
]


@pytest.mark.parametrize(
    "names",
    [
        *("BSCU/BSCU", "HIPPS/HIPPS", "Lift/lift", "SmallTree/SmallTree", "Theatre/theatre", "ne574/ne574"),
        *("ThreeMotor/three_motor", "TwoTrain/two_train", "TwoTrain/common_cause"),
        *(f"Baobab/baobab{k} Baobab/baobab{k}-basic-events" for k in (1, 2)),
        *(f"Chinese/chinese Chinese/{data}" for data in ("chinese-basic-events", "high-prob", "mcs_prob")),
        "Chinese/chinese Chinese/mixed_mcs_prob",
    ],
)
def test_the_examples(names):
    paths = [EXAMPLES / f"{name}.xml" for name in names.split()]
    (true,) = scram(paths, 8760).values()
    assert read_fault_tree(paths).probability(8760) == pytest.approx(true, rel=SIX_DIGITS)


@pytest.mark.parametrize("name", ["BSCU", "SmallTree"])
def test_the_uncertainty_of_the_examples(name):
    path = EXAMPLES / name / f"{name}.xml"
    ((mean, deviation),) = scram([path], 8760, draws=100_000).values()
    draws = read_fault_tree(path).uncertainty(8760, 100_000)
    assert draws.mean() == pytest.approx(mean, abs=4 * deviation * (2 / draws.size) ** 0.5)
    assert draws.std() == pytest.approx(deviation, rel=0.03)


@pytest.mark.parametrize("seed", range(24))
def test_random_models(tmp_path, seed):
    paths = RandomModel(seed).write(tmp_path)
    time = (8760, 840, 1450.5, 100)[seed % 4]
    tree = read_fault_tree(paths)
    assert tree.probability(time) == pytest.approx(scram(paths, time)["top"], rel=SIX_DIGITS)
    if seed % 3 == 0:
        mean, deviation = scram(paths, time, draws=2000)["top"]
        assert tree.uncertainty(time, 2000).mean() == pytest.approx(mean, rel=SIX_DIGITS, abs=4 * deviation / 1000**0.5)
