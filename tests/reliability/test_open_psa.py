"""The reader of Open-PSA files, against closed forms and truth tables."""

import io
import itertools
import json
import math
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm

import stoclib
from stoclib import cli, read_fault_tree
from tests.reliability.open_psa_models import TIME, RandomModel, basic, events, gate, group, model, parameter, tag, use

TOP = gate("top", events("a"))


def read(*definitions, top=None):
    return read_fault_tree(io.StringIO(model(*definitions)), top)


def failing(rate, time=TIME):
    return tag("exponential", rate, time)


@given(st.lists(st.floats(0, 1), min_size=1, max_size=5), st.integers(0, 5), st.integers(0, 6))
def test_connectives_against_their_truth_tables(chances, least, more):
    least = min(least, len(chances))
    names = [f"e{k}" for k in range(len(chances))]
    meanings = {
        tag("cardinality", events(*names), min=least, max=least + more): lambda x: least <= sum(x) <= least + more,
        tag("atleast", events(*names), min=least): lambda x: sum(x) >= least,
        tag("iff", events(*names)): lambda x: list(itertools.accumulate(x, lambda a, b: a == b))[-1],
    }
    for formula, holds in meanings.items():
        states = filter(holds, itertools.product([False, True], repeat=len(names)))
        true = sum(math.prod(p if x else 1 - p for x, p in zip(state, chances, strict=True)) for state in states)
        assert read(gate("top", formula), *map(basic, names, chances)).probability() == pytest.approx(true, abs=1e-15)


YEARLY = parameter("r", 0.5, unit="years-1")


@pytest.mark.parametrize(
    ("definitions", "time", "hazard"),
    [
        ([parameter("r", 100, unit="fit")], 8760, 8.76e-4),
        ([parameter("r", tag("float", value=100, unit="FIT"))], 8760, 8.76e-4),
        ([parameter("r", use("s", unit="fit")), parameter("s", 100)], 8760, 8.76e-4),
        ([parameter("r", tag("lognormal-deviate", 100, 3, 0.95), unit="fit")], 8760, 8.76e-4),
        ([parameter("r", tag("add", use("s"), 50), unit="fit"), parameter("s", 50, unit="fit")], 8760, 8.76e-4),
        ([parameter("r", tag("div", 1, use("s")), unit="hours-1"), parameter("s", 2, unit="years")], 8760, 0.5),
        ([YEARLY], 2, 1),
        ([YEARLY, basic("b", failing(0))], 2, 1),
        ([YEARLY, basic("b", failing(1e-3, 24))], 2, 1),
        ([YEARLY, basic("b", failing(0.1, tag("system-mission-time", unit="years")))], 2, 1),
    ],
)
def test_units(definitions, time, hazard):
    tree = read(TOP, basic("a", failing(use("r"))), *definitions)
    assert tree.probability(time) == pytest.approx(-math.expm1(-hazard), rel=1e-12)


UNITS = [
    parameter("m", 0.1, unit="years-1"),
    parameter("f", 100, unit="fit"),
    parameter("y", 10, unit="years"),
    parameter("c", 8760, unit="hours"),
]
M, F, Y, C = map(use, "mfyc")
HOURS = tag("system-mission-time", unit="hours")


def stated(value, unit):
    """A model whose only event fails at a rate that states a unit."""
    return basic("a", failing(use("r"), HOURS)), parameter("r", value, unit=unit)


@pytest.mark.parametrize("hourly", [failing(1e-5), tag("mul", 1e-5, TIME), failing(1e-5, C)])
def test_only_what_the_top_gate_needs_chooses_the_unit_of_time(hourly):
    definitions = basic("a", failing(use("r"))), basic("b", hourly), YEARLY, *[UNITS[-1]] * (C in hourly)
    both = read(gate("top", tag("or", events("a", "b"))), *definitions)
    assert "time in hours" in repr(both)
    assert both.probability(8760, components={"b": 0}) == pytest.approx(-math.expm1(-0.5))
    with pytest.warns(stoclib.FitWarning, match="give the time in years"):
        assert read(TOP, *definitions).probability(1) == pytest.approx(-math.expm1(-0.5))


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (failing(M, 24), "its time.* years"),
        (tag("periodic-test", M, Y, 0.5, TIME), "its first test.* years"),
        (tag("GLM", 0, M, 0.1, TIME), "its repair rate.* hours"),
        (failing(M, tag("div", TIME, 8760)), "needs a time in hours"),
    ],
)
def test_years_beside_plain_numbers(value, message):
    with pytest.warns(stoclib.FitWarning, match=message):
        read(TOP, basic("a", value), UNITS[0], UNITS[2])


def test_the_outputs_name_the_unit_of_time(tmp_path, capsys):
    path, saved = tmp_path / "tree.xml", str(tmp_path / "tree.json")
    path.write_text(model(TOP, basic("a", failing(use("r"))), YEARLY))
    assert cli.main(["tree", str(path), "--time", "1", "--json", "--save", saved]) == 0
    assert json.loads(capsys.readouterr().out)["time_unit"] == "years"
    assert cli.main(["tree", saved, "--time", "1"]) == 0
    assert "years" in capsys.readouterr().out
    assert "time in years" in repr(pickle.loads(pickle.dumps(read_fault_tree(path))))


@pytest.mark.parametrize(
    "definitions",
    [
        stated(tag("div", M, C), "hours-1"),
        stated(tag("mul", M, 1.14e-4), "hours-1"),
        stated(tag("div", M, 8784), "hours-1"),
        stated(tag("div", tag("div", M, 24), 365), "hours-1"),
        stated(tag("mul", M, tag("div", 720, 8760)), "hours-1"),
        stated(tag("mul", F, tag("pow", 10, -9)), "hours-1"),
        stated(tag("div", tag("lognormal-deviate", F, 3, 0.95), 1e9), "hours-1"),
        stated(tag("mul", 100, tag("add", 1, tag("mul", F, TIME))), "fit"),
        stated(tag("ite", tag("gt", C, 1000), 200, 100), "fit"),
        stated(1e4, "hours"),
        [basic("a", tag("Weibull", tag("mul", Y, 365, 24), 1, 0, HOURS))],
        [basic("a", tag("Weibull", Y, 1, 0, tag("div", HOURS, 8760)))],
        [basic("a", tag("div", tag("mul", F, TIME), 1e9))],
        [basic("a", tag("div", tag("mul", M, C), 8760))],
        [basic("a", failing(F, tag("div", TIME, 1e9)))],
        [basic("a", failing(M, tag("div", HOURS, 8760)))],
    ],
)
def test_units_that_are_converted_twice_or_do_not_fit(definitions):
    with pytest.raises(ValueError, match=r"remove (the|any) factor|unit is unclear"):
        read(TOP, *definitions, *UNITS)


@pytest.mark.parametrize(
    "definitions",
    [
        stated(tag("div", tag("div", M, 365), 24), "hours-1"),
        stated(tag("mul", F, 5e-10), "hours-1"),
        stated(tag("div", tag("mul", M, 0.5), C), "hours-1"),
        stated(tag("ite", tag("gt", TIME, 1000), 0.2, 0.1), "years-1"),
        [basic("a", tag("div", tag("mul", M, C), C))],
    ],
)
def test_units_that_are_in_doubt(definitions):
    with pytest.warns(stoclib.FitWarning, match="remove the factor if|do not cancel|mission time in years"):
        read(TOP, *definitions, *UNITS)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("value", "unit", "hazard"),
    [
        (tag("ite", tag("gt", TIME, 1000), 200, 100), "fit", 8760 * 2e-7),
        (tag("mul", F, tag("add", 1, tag("mul", TIME, 1e-4))), "fit", 8760e-7 * 1.876),
        (tag("mul", 100, tag("add", 1, tag("div", TIME, Y))), "fit", 8760e-7 * 1.1),
        (tag("div", 2, C), "fit", 2),
        (tag("mul", M, 1e-4), "years-1", 1e-5),
        (tag("mul", M, 0.01, 3), "hours-1", 3e-3),
        (tag("mul", F, 1e-4), "hours-1", 8760e-11),
        (tag("div", tag("mul", M, Y), C), "hours-1", 1),
        (tag("add", M, F, 1e-9), "hours-1", 0.1 + 8760 * 1.01e-7),
        (tag("histogram", 0, tag("bin", 100, 0.25), tag("bin", 200, 0.75)), "fit", 8760 * 1.25e-7),
    ],
)
def test_sound_units_raise_no_warning(value, unit, hazard):
    assert read(TOP, *stated(value, unit), *UNITS).probability(8760) == pytest.approx(-math.expm1(-hazard), rel=1e-12)


def test_built_ins_against_markov_chains():
    rate, repair, interval, first = 2e-3, 0.02, 100.0, 30.0
    times = np.array([0, 10, 30, 31, 130, 777, 1e5 + 50])
    glm = [(np.array([0.9, 0.1]) @ expm(np.array([[-rate, rate], [repair, -repair]]) * t))[1] for t in times]
    assert read(TOP, basic("a", tag("GLM", 0.1, rate, repair, TIME))).probability(times) == pytest.approx(glm)
    since_test = np.array([0, 10, 30, 1, 100, 47, 20])
    renewed = read(TOP, basic("a", tag("periodic-test", rate, interval, first, TIME)))
    assert renewed.probability(times) == pytest.approx(1 - np.exp(-rate * since_test))

    for mu in (repair, rate, 0):
        generator = np.array([[-rate, rate, 0], [0, 0, 0], [mu, 0, -mu]])  # working, failed, in repair
        test = np.array([[1, 0, 0], [0, 0, 1], [0, 0, 1]])
        period = test @ expm(generator * interval)
        true = []
        for t in times[3:]:
            periods, rest = divmod(t - first, interval)
            chain = expm(generator * first) @ np.linalg.matrix_power(period, int(periods)) @ test
            true.append(1 - (chain @ expm(generator * rest))[0, 0])
        tree = read(TOP, basic("a", tag("periodic-test", rate, mu, interval, first, TIME)))
        assert tree.probability(times[3:]) == pytest.approx(true, rel=1e-9)
    with pytest.raises(ValueError, match="no mean time"):
        tree.mean()


@pytest.mark.parametrize(
    ("kind", "factors", "shares"),
    [
        ("beta-factor", {3: 0.1}, (0.9, 0, 0.1)),
        ("MGL", {2: 0.1, 3: 0.3}, (0.9, 0.035, 0.03)),
        ("alpha-factor", {1: 0.9, 2: 0.07, 3: 0.03}, (0.9 / 1.13, 0.07 / 1.13, 0.09 / 1.13)),
        ("phi-factor", {1: 0.7, 2: 0.2, 3: 0.1}, (0.7, 0.2, 0.1)),
    ],
)
def test_common_causes(kind, factors, shares):
    tree = read(gate("top", tag("and", events("a", "b"))), group("G", kind, "abc", 0.2, factors))
    one, two, three = 1 - 0.2 * np.array(shares)  # the probabilities that an event of each size does not occur
    assert tree.probability() == pytest.approx(1 - two * three * (1 - (1 - one * two) ** 2), rel=1e-12)
    assert frozenset({"[a b c]"}) in tree.cut_sets(1)


def test_private_names_and_paths():
    def train(name, chance):
        return tag("define-component", gate("g", events("p")), basic("p", chance), name=name, role="private")

    top = gate("top", tag("and", events("A.g", "F.B.g", "p")))
    definitions = [top, train("A", 0.1), train("B", 0.2), basic("p", 0.5)]
    assert dict(read(*definitions).components) == {"F.A.p": 0.1, "F.B.p": 0.2, "p": 0.5}
    assert read(*definitions, top="F.B.g").probability() == 0.2


def test_undeclared_events_have_cut_sets_and_take_probabilities(tmp_path, capsys):
    path = tmp_path / "logic.xml"
    path.write_text(model(gate("top", tag("and", events("a", "b"))), basic("b")))
    tree = read_fault_tree(path)
    assert tree.probability(components={"a": 0.5, "b": 0.25}) == 0.125
    with pytest.raises(ValueError, match="no probability is defined for 'a'"):
        tree.probability(components={"b": 0.25})
    assert cli.main(["tree", str(path), "--json", "--save", str(tmp_path / "tree.json")]) == 0
    assert json.loads(capsys.readouterr().out)["cut_sets"] == [["a", "b"]]
    assert stoclib.load(tmp_path / "tree.json") == tree


def test_what_the_top_gate_does_not_use_is_not_read():
    unused = [basic("b", tag("extern-function", name="f")), basic("b", 7), parameter("p", use("p"))]
    unused += [gate("other", tag("pand", tag("gate", name="other"))), tag("define-event-tree", name="E")]
    assert read(TOP, basic("a", 0.25), *unused, group("G", "unknown", "xy", 2, {}), top="top").probability() == 0.25


@pytest.mark.parametrize(
    ("value", "message", "probability"),
    [
        (tag("histogram", 100, tag("bin", 170, 0.01), tag("bin", 200, 0.02)), "specification", 0.013),
        (tag("histogram", 0, tag("bin", 0.2, 0.3), tag("bin", 0.4, 0.1)), "SCRAM", 0.15),
        (tag("div", tag("histogram", 0, *(tag("bin", k, 0.33) for k in (1, 2, 3))), 3), "SCRAM.* 0.99", 0.5),
        (tag("float", value=0.5, unit="days"), "'days'", 0.5),
        (tag("gt", tag("system-mission-time", unit="years"), tag("int", value=2, unit="hours")), "time in hours", 1),
    ],
)
def test_what_can_be_read_in_two_ways(value, message, probability):
    with pytest.warns(stoclib.FitWarning, match=message):
        assert read(TOP, basic("a", value)).probability(3) == pytest.approx(probability)


PRIVATE = tag("define-component", basic("a", 0.1), name="A", role="private")


def test_the_only_private_definition_of_a_name_is_taken_with_a_warning():
    with pytest.warns(stoclib.FitWarning, match=r"taken to be 'F\.A\.a'"):
        assert read(TOP, PRIVATE).probability() == pytest.approx(0.1)


@pytest.mark.parametrize(
    ("definitions", "message"),
    [
        ([gate("top", events("B.a")), PRIVATE, tag("define-component", name="B")], r"not defined.*'F\.A\.a'"),
        ([TOP, PRIVATE, PRIVATE.replace('"A"', '"B"')], "private"),
        ([gate("top", tag("gate", name="g"))], "not defined"),
        ([TOP, tag("define-event-tree", name="E")], "event trees"),
        ([TOP, tag("define-substitution", name="S")], "substitutions"),
        ([TOP, tag("define-alignment", name="S")], "alignments"),
        ([TOP, basic("a", tag("extern-function", name="f"))], "never runs"),
        ([TOP, basic("a", tag("div", 0, 0))], "not nan"),
        ([TOP, basic("a", tag("lognormal-deviate", 0.1, 0.5, 0.95))], "error factor"),
        ([TOP, basic("a", tag("uniform-deviate", 0.2, 0.1))], "increase"),
        ([TOP, basic("a", tag("periodic-test", 1, 2, TIME))], "has 3 arguments"),
        ([TOP, basic("a", use("p")), parameter("p", tag("neg", use("p")))], "by itself"),
        ([TOP, basic("a", failing(use("r", unit="fit"))), YEARLY], "defined in years-1"),
        ([TOP, basic("a", failing(tag("mul", use("r"), 1e-9))), parameter("r", 5, unit="fit")], "remove the factor"),
        ([TOP, group("G", "phi-factor", "ab", 0.1, {1: 0.5, 2: 0.2})], "not to 0.7"),
        ([TOP, group("G", "MGL", "abc", 0.1, {3: 0.1})], "level 2"),
        ([TOP, group("G", "MGL", "ab", 0.1, {2: 1.5})], r"\[0, 1\]"),
        ([TOP, group("G", "MGL", "aa", 0.1, {2: 0.5})], "defines too"),
        ([TOP, group("G", "MGL", "abcdefghijklmnopqrst", 0.1, dict.fromkeys(range(2, 21), 0.5))], "the limit"),
    ],
)
def test_models_that_are_refused(definitions, message):
    with pytest.raises(ValueError, match=rf"line \d+: .*{message}"):
        read(*definitions)


def test_includes(tmp_path):
    (tmp_path / "data").mkdir()
    (tmp_path / "data" / "value.xml").write_text(tag("float", value=0.25))
    (tmp_path / "data" / "a.xml").write_text(model(basic("a", tag("include", file="value.xml"))))
    twice = tag("include", file="data/a.xml") + tag("xi:include", href="data/a.xml")
    (tmp_path / "main.xml").write_text(tag("opsa-mef", twice, tag("define-fault-tree", TOP, name="G")))
    assert read_fault_tree(tmp_path / "main.xml").probability() == 0.25
    assert read_fault_tree([tmp_path / "main.xml", tmp_path / "data" / "a.xml"]).probability() == 0.25
    (tmp_path / "data" / "value.xml").write_text(tag("float", value="x"))
    with pytest.raises(ValueError, match=r"line 1 of data.value\.xml"):
        read_fault_tree(tmp_path / "main.xml")


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("made-up:data.xml", "URL"),  # a scheme that nothing can fetch
        ("../outside.xml", "outside the model's folder"),
        ("main.xml", "includes itself"),
        ("missing.xml", "no such file"),
    ],
)
def test_includes_that_are_refused(tmp_path, name, message):
    (tmp_path / "outside.xml").write_text(model(basic("a", 0.5)))
    (tmp_path / "model").mkdir()
    (tmp_path / "model" / "main.xml").write_text(model(TOP, tag("include", file=name)))
    with pytest.raises(ValueError, match=message):
        read_fault_tree(tmp_path / "model" / "main.xml")


def test_a_parameter_is_read_once_however_often_it_is_used():
    doubling = [parameter(f"p{k + 1}", tag("mean", use(f"p{k}"), use(f"p{k}"))) for k in range(60)]
    tree = read(TOP, basic("a", use("p60")), parameter("p0", tag("uniform-deviate", 0, 0.5)), *doubling)
    assert pickle.loads(pickle.dumps(tree)) == tree
    assert tree.probability() == 0.25


def test_the_command_and_the_saved_tree(tmp_path, capsys):
    paths = list(map(str, RandomModel(3).write(tmp_path)))
    saved, picture = str(tmp_path / "tree.json"), str(tmp_path / "tree.png")
    options = ["--time", "8760", "--uncertainty", "50", "--seed", "2"]
    assert cli.main(["tree", *paths, *options, "--json", "--save", saved, "--plot", picture]) == 0
    tree = read_fault_tree(paths)
    draws = tree.uncertainty(8760, 50, rng=2)
    assert json.loads(capsys.readouterr().out)["uncertainty"]["mean"] == draws.mean()
    for copy in (stoclib.load(saved), pickle.loads(pickle.dumps(tree))):
        assert copy == tree
        np.testing.assert_array_equal(copy.uncertainty(8760, 50, rng=2), draws)
    assert cli.main(["tree", saved, *options]) == 0
    assert f"median {np.median(draws):.3g}" in capsys.readouterr().out
    assert cli.main(["tree", *paths, "--save", paths[1]]) == 1
