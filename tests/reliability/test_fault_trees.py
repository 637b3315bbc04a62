import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from stoclib import PhaseType, fault_tree
from tests.support import GENERAL, exponential

X = np.array([0.01, 1, 8])
PARTS = {"a": exponential(0.3), "b": GENERAL, "c": PhaseType.cf1([0.6, 0.4], [1, 1]), "d": exponential(2)}
trees = st.recursive(
    st.sampled_from("abcd"),
    lambda inputs: st.builds(
        lambda gate, parts: (gate, *parts), st.sampled_from(["and", "or"]), st.lists(inputs, min_size=1, max_size=3)
    ),
    max_leaves=9,
)


def test_figure_2_of_the_paper():
    parts = {name: exponential(rate) for name, rate in zip("abcd", (0.1, 0.2, 0.3, 0.4), strict=True)}
    system = fault_tree(("or", "a", ("and", "b", "c"), ("and", "b", "d")), parts)
    np.testing.assert_allclose(
        system.sf(X), np.exp(-0.1 * X) * (1 - np.expm1(-0.2 * X) * np.expm1(-0.7 * X)), rtol=1e-12
    )


@given(trees)
def test_any_tree_against_its_truth_table(tree):
    def happened(node, failed):
        return (
            failed[node]
            if isinstance(node, str)
            else (all if node[0] == "and" else any)(happened(n, failed) for n in node[1:])
        )

    true = 0.0
    for flags in itertools.product([False, True], repeat=4):
        failed = dict(zip(PARTS, flags, strict=True))
        true += happened(tree, failed) * np.prod(
            [p.cdf(X) if failed[name] else p.sf(X) for name, p in PARTS.items()], axis=0
        )
    np.testing.assert_allclose(fault_tree(tree, PARTS).cdf(X), true, rtol=1e-11)


@pytest.mark.parametrize(
    ("tree", "parts", "message"),
    [
        (("or", "a", "z"), PARTS, "'z'"),
        (("xor", "a"), PARTS, "xor"),
        (("and", *range(20)), dict.fromkeys(range(20), GENERAL), "limit"),
    ],
)
def test_bad_input(tree, parts, message):
    with pytest.raises(ValueError, match=message):
        fault_tree(tree, parts)
