"""`stoclib fit multistate`."""

import json

import numpy as np
import pytest

import stoclib
from stoclib.cli import main

TABLE = """id,days,state,arm,sure
A,0,well,new,1
A,2,dead,new,1
B,0,well,new,1
B,6,well|ill,new,1
C,0,well,old,1
C,1,dead,old,1
D,0,ill,old,1
D,2,gone,old,1
"""
MODEL = {"rates": {"well->dead": 1, "ill -> gone": 1}}


@pytest.fixture
def run(tmp_path, capsys):
    def run(*options, table=TABLE, model=MODEL):
        (tmp_path / "visits.csv").write_text(table)
        if isinstance(model, stoclib.MultiState):
            stoclib.save(model, tmp_path / "model.json")
        else:
            (tmp_path / "model.json").write_text(json.dumps(model))
        files = [str(tmp_path / "visits.csv"), "--model", str(tmp_path / "model.json")]
        status = main(["fit", "multistate", *files, "--subject", "id", *map(str, options)])
        return status, *capsys.readouterr()

    return run


def test_text_columns_and_a_written_model(run, tmp_path):
    model = MODEL | {"effects": {"well->dead": ["arm"]}}
    options = "--exact", "dead,gone", "--certain", "sure", "--save", tmp_path / "fit.json"
    status, out, _ = run(*options, model=model)
    assert (status, "hazard ratio" in out) == (0, True)
    expected = {"well->dead": 1 / 8, "ill->gone": 1 / 2, "well->dead:arm=old": np.log(8)}
    assert stoclib.load(tmp_path / "fit.json").model.parameters == pytest.approx(expected, rel=1e-4)


def test_numbered_states_and_a_saved_model(run):
    table = "id,time,state,x\n1,0,1,0\n1,4,2,0\n2,0,1,1\n2,1,2,1\n"
    model = stoclib.MultiState({(1, 2): 1, (3, 4): 1}, fixed=["3->4", "3->4:x"], effects={(3, 4): ["x"]})
    _, out, _ = run("--exact", 2, "--json", table=table, model=model)
    assert json.loads(out)["loglik"] == pytest.approx(2 * np.log(0.4) - 2)
    _, out, _ = run("--exact", 2, "--covariates", "x", "--json", table=table, model={"rates": {"1->2": 1, "3->4": "1"}})
    assert dict(json.loads(out)["model"]["parameters"])["1->2:x"] == pytest.approx(np.log(4), rel=1e-4)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"table": TABLE + "D,3,well,old,1\n"}, "subject 'D', line 10, has 'well' at time 3 after 'gone'"),
        ({"model": {"rates": {"well-dead": 1}}}, "has the key ('well-dead',)"),
        ({"model": {"links": {}}}, 'an object with "rates"'),
    ],
)
def test_errors(run, changes, message):
    status, _, error = run(**changes)
    assert status
    assert message in error


def test_subjects_and_states_are_read_as_text(run):
    table = "id,time,state\n1.1,0,1\n1.1,4,2.0\n1.10,0,1\n1.10,1,2\n7b,0,1\n7b,9,1|2\n"
    status, out, error = run("--exact", 2, "--json", table=table, model={"rates": {"1->2": 1}})
    assert status == 0, error
    assert json.loads(out)["n_samples"] == 3
