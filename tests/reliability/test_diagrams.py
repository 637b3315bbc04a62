import csv
import gzip
import itertools
import json
import math
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import stoclib
from stoclib import FaultTree, cli, read_fault_tree
from tests.support import GENERAL, ROOT, exponential

PARTS = {"a": 0.1, "b": 1e-9, "c": 0.7, "d": 0.999999, "e": 0.3}
PLANT = (ROOT / "docs" / "examples" / "cooling.xml").read_text()


def gates(inputs):
    lists = st.lists(inputs, min_size=1, max_size=4)
    return st.one_of(
        st.builds(lambda gate, parts: (gate, *parts), st.sampled_from(["and", "or", "xor"]), lists),
        st.builds(lambda k, parts: ("atleast", 1 + k % len(parts), *parts), st.integers(0, 3), lists),
        st.builds(lambda part: ("not", part), inputs),
    )


trees = st.recursive(st.sampled_from([*PARTS, *PARTS, True, False]), gates, max_leaves=12)


def happens(tree, failed):
    if not isinstance(tree, tuple):
        return tree if isinstance(tree, bool) else tree in failed
    if tree[0] == "atleast":
        return sum(happens(part, failed) for part in tree[2:]) >= tree[1]
    inputs = [happens(part, failed) for part in tree[1:]]
    return {"and": all(inputs), "or": any(inputs), "xor": sum(inputs) % 2 == 1, "not": not inputs[0]}[tree[0]]


def failures(tree):
    sets = (frozenset(names) for k in range(len(PARTS) + 1) for names in itertools.combinations(PARTS, k))
    return [failed for failed in sets if happens(tree, failed)]


def chance(tree, parts):
    return sum(math.prod(p if name in failed else 1 - p for name, p in parts.items()) for failed in failures(tree))


@given(trees)
def test_any_tree_against_its_truth_table(profile, tree):
    solved, top = FaultTree(tree, PARTS), chance(tree, PARTS)
    assert solved.probability() == pytest.approx(top, rel=1e-12, abs=0)
    minimal = [failed for failed in failures(tree) if not any(other < failed for other in failures(tree))]
    assert solved.cut_sets() == minimal
    assert solved.cut_sets(2) == [failed for failed in minimal if len(failed) <= 2]
    for name, measures in solved.importance().items() if top else ():
        down, up = (chance(tree, {**PARTS, name: p}) for p in (1, 0))
        assert (measures["raw"], 1 / measures["rrw"]) == pytest.approx((down / top, up / top), rel=1e-12, abs=0)
        assert measures["birnbaum"] == pytest.approx(down - up, abs=1e-14 * max(down, up))
        assert measures["criticality"] == pytest.approx(measures["birnbaum"] * PARTS[name] / top)


def test_many_redundant_pairs_over_time(profile):
    rates, t = np.linspace(0.5, 2, 150), np.append(np.geomspace(1e-9, 3, 41), np.nan).reshape(2, 21)
    parts = {f"{side}{k}": exponential(rate) for k, rate in enumerate(rates) for side in "ab"}
    logic = ("or", *(("and", f"a{k}", f"b{k}") for k in range(150)))
    tree, failed = FaultTree(logic, parts), -np.expm1(-rates * t[..., None])
    logs = np.log1p(-(failed**2))
    np.testing.assert_allclose(tree.probability(t), -np.expm1(logs.sum(axis=-1)), rtol=1e-11)
    birnbaum = failed[..., 7] * np.exp(logs.sum(axis=-1) - logs[..., 7])
    np.testing.assert_allclose(tree.importance(t)["b7"]["birnbaum"], birnbaum, rtol=1e-9)
    with pytest.raises(ValueError, match="FaultTree"):
        stoclib.fault_tree(logic[:9], parts)


@pytest.mark.parametrize(
    ("logic", "parts", "mean"),
    [
        (("atleast", 2, "a", "b", "c"), dict.fromkeys("abc", exponential(1e-7)), 1e7 * (1 / 3 + 1 / 2)),
        (("and", "a", "b"), {"a": GENERAL, "b": exponential(0.3)}, GENERAL.maximum(exponential(0.3)).mean()),
        (("or", "a", "b"), {"a": stats.pareto(0.51), "b": stats.pareto(0.5)}, 101),
        (("or", "a", "b"), {"a": stats.norm(100, 1e-3), "b": 0.25}, 75),
        (("or", "a", ("not", "b")), {"a": stats.weibull_min(0.3), "b": 1}, math.gamma(1 + 1 / 0.3)),
        ("a", {"a": stats.pareto(1)}, np.inf),
        (("and", "a", "b"), {"a": GENERAL, "b": 0.5}, np.inf),
    ],
)
def test_the_mean_time(logic, parts, mean):
    assert FaultTree(logic, parts).mean() == pytest.approx(mean, rel=1e-9)


def test_deep_and_much_shared_trees(tmp_path):
    logic = 0
    for k in range(1, 3000):
        logic = ("or", ("and", logic, k), ("and", logic, logic))
    tree = FaultTree(logic, dict.fromkeys(range(3000), 0.25))
    stoclib.save(tree, tmp_path / "tree.json")
    assert stoclib.load(tmp_path / "tree.json") == pickle.loads(pickle.dumps(tree)) == tree
    assert tree.probability() == 0.25
    widest = FaultTree(("not", ("or", *range(10_000))), dict.fromkeys(range(10_000), 1e-4))
    assert widest.probability() == pytest.approx((1 - 1e-4) ** 10_000)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: FaultTree(("or", "a", "z"), PARTS), "'z'"),
        (lambda: FaultTree(("nand", "a"), PARTS), "nand"),
        (lambda: FaultTree(("atleast", 3, "a", "b"), PARTS), "from 1 to"),
        (lambda: FaultTree(("not", "a", "b"), PARTS), "one input"),
        (lambda: FaultTree("a", {"a": 1.5}), "'a' must be a probability"),
        (lambda: FaultTree("a", {"a": stats.gamma}), "frozen"),
        (lambda: FaultTree("a", {"a": GENERAL}).probability(), "give a time"),
        (lambda: FaultTree("a", {"a": GENERAL}).probability([1, -1]), r"t\[1\]"),
        (lambda: FaultTree(("not", "a"), {"a": GENERAL}).mean(), "not coherent"),
        (lambda: FaultTree(("atleast", 30, *range(60)), dict.fromkeys(range(60), 0.1), max_nodes=200), "limit of 200"),
        (lambda: FaultTree(("atleast", 30, *range(60)), dict.fromkeys(range(60), 0.1)).cut_sets(), "max_order=29"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_file_and_the_command(tmp_path, capsys):
    (tmp_path / "plant.xml.gz").write_bytes(gzip.compress(PLANT.encode()))
    pump = 1 - np.exp(-((8760 / 40_000) ** 1.5))
    power = (1 - np.exp(-2e-5 * 8760)) * 0.02
    true = 1 - (1 - power) * (1 - 1e-4) * (1 - 3 * pump**2 + 2 * pump**3)
    files = [str(tmp_path / name) for name in ("plant.xml.gz", "plant.json", "plant.png")]
    assert cli.main(["tree", files[0], "--time", "8760", "--json", "--save", files[1], "--plot", files[2]]) == 0
    report = json.loads(capsys.readouterr().out)
    assert (report["probability"], len(report["cut_sets"])) == (pytest.approx(true, rel=1e-12), 5)
    assert stoclib.load(files[1]) == read_fault_tree(files[0])
    assert cli.main(["tree", files[1], "--time", "8760"]) == 0
    assert f"{true:.6g}" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('<float value="0.02"/>', "<lognormal-deviate/>", r"line \d+: <lognormal-deviate>"),
        ('<float value="0.02"/>', '<float value="0.02"/><GLM/>', "GLM"),
        ('<float value="0.02"/>', '<float value="0,02"/>', "'0,02'"),
        ('<float value="0.02"/>', '<float value="2"/>', "diesel"),
        ('<basic-event name="diesel"/>', '<gate name="petrol"/>', "petrol.*not defined"),
        ('<basic-event name="diesel"/>', '<gate name="no-cooling"/>', "cycle"),
        ('<basic-event name="diesel"/>', "<cardinality/>", "cardinality"),
        ('<gate name="no-power"/>', "", "several top gates"),
        ('name="pump-b">', 'name="pump-a">', "defines too"),
        ('min="2"', 'min="4"', "from 0 to 3"),
        ("<opsa-mef>", '<!DOCTYPE opsa-mef [<!ENTITY p "0.1">]><opsa-mef>', "entities are not expanded"),
        ("<opsa-mef>", '<!DOCTYPE opsa-mef SYSTEM "x.dtd"><opsa-mef name="&p;">', "entities are not expanded"),
        ("</opsa-mef>", "", "well-formed"),
    ],
)
def test_files_that_are_refused(tmp_path, old, new, message):
    assert old in PLANT
    (tmp_path / "plant.xml").write_text(PLANT.replace(old, new, 1))
    with pytest.raises(ValueError, match=message):
        read_fault_tree(tmp_path / "plant.xml")


@pytest.mark.once
def test_the_aralia_trees_against_scram(shared):
    folder = shared("aralia")
    for name, true in list(csv.reader((folder / "probabilities.csv").read_text().splitlines()))[1:]:
        assert f"{read_fault_tree(folder / f'{name}.xml.gz').probability():.6g}" == true
