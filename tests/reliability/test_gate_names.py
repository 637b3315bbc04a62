import io
import pickle

import stoclib
from stoclib.reliability.trees.formula import named
from tests.reliability.open_psa_models import basic, events, gate, model, tag
from tests.support import ROOT


def labels(tree):
    return {text.get_text() for text in stoclib.plot(tree).axes[0].texts}


def test_the_drawing_keeps_the_names_of_a_files_gates(tmp_path):
    tree = stoclib.read_fault_tree(ROOT / "docs" / "examples" / "cooling.xml")
    assert {"no-cooling\nor", "no-power\nand"} <= labels(tree)
    stoclib.save(tree, tmp_path / "tree.json")
    copies = stoclib.load(tmp_path / "tree.json"), pickle.loads(pickle.dumps(tree))
    for copy in (*copies, stoclib.FaultTree(tree.tree, tree.components)):
        assert labels(copy) == labels(tree)


def test_a_gate_that_is_drawn_as_others_shows_its_connective():
    text = model(gate("top", tag("nor", events("a", "b"))), basic("a", 0.1), basic("b", 0.2))
    assert "top (nor)\nnot" in labels(stoclib.read_fault_tree(io.StringIO(text)))


def test_equal_gates_show_both_names_and_names_change_nothing_else():
    pair, parts = ("and", "a", "b"), {"a": 0.1, "b": 0.2}
    tree = stoclib.FaultTree(("or", named(pair, "left"), named(pair, "right")), parts)
    assert labels(tree) == {"or", "left = right\nand", "a", "b"}
    assert {tree} == {stoclib.FaultTree(("or", pair, pair), parts)}
