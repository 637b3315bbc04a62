"""The model: its arguments, its rates and its closed forms. No kernel runs here."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, linalg

import stoclib
from stoclib import MultiState, Visits
from tests.multistate.plain import CAV_RATES

VALUES = {"k": 1.7, "j": 0.3, "conc": 2.5}
ATOMS = st.sampled_from(["k", "j", "conc", "3", "0.5", "2e-1", ".25"])
PRODUCTS = st.recursive(
    ATOMS,
    lambda inner: (
        st.tuples(inner, st.sampled_from([" * ", "/"]), inner).map("".join)
        | st.tuples(inner, st.sampled_from(["", "**2", " ** -1", "**(1/2)", "**(-1/3)", "**2**-1"])).map(
            lambda parts: f"({parts[0]}){parts[1]}"
        )
    ),
    max_leaves=6,
)


@settings(max_examples=60, derandomize=True, deadline=None)
@given(PRODUCTS)
def test_a_rate_is_what_python_makes_of_its_string(text):
    model = MultiState({(0, 1): text, (1, 0): "k * j"}, {"k": 1.7, "j": 0.3})
    assert model.generator({"conc": 2.5})[0, 1] == pytest.approx(eval(text, dict(VALUES)), rel=1e-12)


@pytest.mark.parametrize(
    "text", ["", "k + 1", "-k", "2 k", "(k", "k)", "k ** k", "0 * k", "exp(k)", "k *", "1e999", "10 ** 400", "(" * 500]
)
def test_other_strings_are_refused(text):
    with pytest.raises(ValueError, match="the rate of 0->1.*cannot be read"):
        MultiState({(0, 1): text}, {"k": 1})


@pytest.mark.parametrize(
    ("rates", "keywords", "message"),
    [
        ({}, {}, "rates is empty"),
        (np.eye(2), {}, "must be a dict"),
        ({(0, 0): 1}, {}, "to itself"),
        ({(0, 1): 0}, {}, "leave out a link"),
        ({(0, 1): np.nan}, {}, "positive and finite"),
        ({(0, 1): "k"}, {"parameters": {"k": -1}}, "'k' must be positive"),
        ({(0, 1): "k"}, {"parameters": {"K": 1}}, "parameters names 'K'"),
        ({(0, 1): 1}, {"fixed": ["1->0"]}, "fixed names '1->0'"),
        ({(0, 1): 1}, {"observed": {2: 0}}, "observed names 2"),
        ({(0, 1): 1}, {"misread": {(0, 0): 0.1}}, "correct reading"),
        ({(0, 1): 1, (1, 2): 1}, {"misread": {(0, 1): 0.6, (0, 2): 0.4}}, "sum to under 1"),
        ({(0, 1): 1}, {"effects": {(1, 0): ["x"]}}, "does not have"),
        ({(0, 1): 1}, {"reversible": True}, "0->1 has none"),
        ({(k, k + 1): 1 for k in range(32)}, {}, "above the limit of 32"),
    ],
)
def test_bad_models(rates, keywords, message):
    with pytest.raises(ValueError, match=message):
        MultiState(rates, **keywords)


def test_covariates_of_the_generator():
    model = MultiState(
        {(0, 1): "k * conc"},
        {"k": 2, "0->1:age": 0.1, "0->1:arm=b": -1},
        effects=["age", "arm"],
        categories={"arm": ["a", "b"]},
    )
    assert model.generator({"conc": 3, "age": 5, "arm": "b"})[0, 1] == pytest.approx(6 * np.exp(-0.5))
    assert model.generator({"conc": 3})[0, 1] == pytest.approx(6)
    assert not model.generator({"conc": 0}).any()
    for covariates, message in (
        (None, "names 'conc'"),
        ({"conc": -1}, "non-negative"),
        ({"conc": 1, "Age": 5}, "'Age', which the model does not use"),
        ({"conc": 1, "arm": "c"}, "must be one of"),
    ):
        with pytest.raises(ValueError, match=message):
            model.generator(covariates)


def test_detailed_balance_holds_at_any_covariates():
    rates = {(a, b): 1 + a + 3 * b**2 for a in range(4) for b in range(4) if a != b}
    model = MultiState(rates, {"0->1:x": 0.5}, effects=["x"], reversible=True, fixed=["0->1"])
    generator = model.generator({"x": 2})
    flows = linalg.null_space(generator.T) * generator
    assert_allclose(flows, flows.T, rtol=1e-9)
    assert model.parameters["0->1"] == 4
    with pytest.raises(ValueError, match="cannot be met"):
        MultiState({**rates, (0, 1): "k * conc"}, {"k": 1}, reversible=True)


def test_probabilities_and_times():
    model = MultiState(CAV_RATES)
    generator = model.generator()
    assert model.states == (1, 2, 4, 3)
    assert_allclose(model.probabilities([0, 7]), [np.eye(4), linalg.expm(7 * generator)], atol=1e-14)
    integral, _ = integrate.quad_vec(lambda t: linalg.expm(t * generator), 0, 7)
    assert_allclose(model.time_in_states([0, 7]), [np.zeros((4, 4)), integral], atol=1e-12)
    alive = np.ix_([0, 1, 3], [0, 1, 3])
    total = np.linalg.inv(-generator[alive])
    assert_allclose(model.time_in_states()[alive], total)
    assert_allclose(model.time_in_states(1e12)[alive], total)
    assert model.time_in_states()[2].tolist() == [0, 0, np.inf, 0]
    assert model.mean_time_to(4, 2) == pytest.approx(total[1].sum())
    assert model.mean_time_to([2, 4], 1) == pytest.approx(1 / 0.17)
    assert (model.mean_time_to(3, 1), model.mean_time_to(3, 3)) == (np.inf, 0)


def test_a_model_is_saved_and_pickled(tmp_path):
    model = MultiState(
        {(("a", 1), 2): "type * conc", (2, "NaN"): 0.1, (2, ("a", 1)): 3, ("NaN", 2): 1},
        {"type": 2 / 3},
        observed={2: "NaN"},
        misread={(2, ("a", 1)): 0.1},
        fixed=["type"],
        reversible=True,
        effects=["arm"],
        categories={"arm": ["a", "b"]},
    )
    stoclib.save(model, tmp_path / "model.json")
    assert stoclib.load(tmp_path / "model.json") == pickle.loads(pickle.dumps(model)) == model
    assert model != model._with(fixed=())


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"time": [0, np.nan]}, r"time\[1\] is NaN"),
        ({"time": np.array([0, 1], "M8[D]")}, "not dates"),
        ({"subject": [1]}, "subject must have one entry for each"),
        ({"subject": ["a", None]}, "subject is missing in row 1"),
        ({"state": [1, np.nan]}, "state is missing in row 1"),
        ({"state": [1, set()]}, "state is missing in row 1"),
        ({"certain": [0, 2]}, "certain must be"),
        ({"covariates": {"x": [1, np.nan]}}, "'x' is missing"),
    ],
)
def test_bad_visits(changes, message):
    with pytest.raises(ValueError, match=message):
        Visits(**{"subject": [1, 1], "time": [0, 1], "state": [1, 2]} | changes)


def test_the_diagram_has_every_rate():
    model = MultiState({("R", "AR"): "2 * k * conc", ("AR", "R"): 50, ("$x", "y"): 1}, {"k": 4})
    texts = {text.get_text() for text in stoclib.plot(model).axes[0].texts}
    assert texts >= {"R", "AR", "8 conc", "50", "$x"}
