"""Life tables on the command line."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import stoclib
from stoclib.cli import arguments, main
from stoclib.lifetimes.transforms import TRANSFORMS

pytestmark = pytest.mark.once
EXPONENTIAL = {"ph": "--phases 1", "life": "--phases 1 --transform identity"}


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def command(line, text=None):
        if text is not None:
            Path("x.csv").write_text(text)
        return main(line.split()), *capsys.readouterr()

    return command


def mean_of(run, family, options, text=None, name="x.csv"):
    status, _, err = run(f"fit {family} {name} {EXPONENTIAL[family]} {options} --save fit.json", text)
    assert status == 0, err
    return stoclib.load("fit.json").model.mean()


@pytest.mark.parametrize("family", EXPONENTIAL)
@pytest.mark.parametrize(
    ("option", "failed", "censored"),
    [
        *(("status", *pair.split("/")) for pair in ["1/0", "TRUE/false", "F/S", "Failed/suspended", "yes/no", "2/1"]),
        *(("censored", *pair.split("/")) for pair in ["0/1", "no/yes", "failed/censored"]),
    ],
)
def test_time_status_and_quantity(run, family, option, failed, censored):
    text = f"state,time,n,from\n{failed},2,3,0\n{censored},5,4,1\n{failed},7,1,3\n{failed},9,0,0\n"
    mean = mean_of(run, family, f"--{option} state --weights n --entry from", text)
    assert mean == pytest.approx((3 * 2 + 4 * 4 + 4) / 4, rel=1e-4)


@pytest.mark.parametrize("family", EXPONENTIAL)
@pytest.mark.parametrize("options", ["--upper upper", "--lower lower --upper upper", "--column 0 --upper 1"])
def test_lower_and_upper(run, family, options):
    text = "lower,upper\n,2\n0,3\n1.5,4\n2.25,2.25\n5,\n6,inf\n4,NA\n"
    data = stats.CensoredData([2.25], left=[2, 3], right=[5, 6, 4], interval=[[1.5, 4]])
    assert mean_of(run, family, options, text) == pytest.approx(stats.expon.fit(data, floc=0)[1], rel=1e-3)


def test_text_in_json_and_in_arrays(run):
    rows = [(2.0, "F"), (5.0, "S"), (7.0, "F")]
    np.save("x.npy", np.array(rows, [("time", float), ("state", "U1")]))
    text = json.dumps([{"time": time, "state": state} for time, state in rows])
    assert mean_of(run, "life", "--status state", text) == pytest.approx(7)
    assert mean_of(run, "life", "--status state", name="x.npy") == pytest.approx(7)


@pytest.mark.parametrize(
    ("text", "options", "status", "message"),
    [
        ("time,s\n1,F\n2,T\n3,S\n", "--status s", 1, "line 3: the column of --status has 'T'"),
        ("time,s\n1,F\n2,\n3,S\n", "--status s", 1, "line 3: a value is missing"),
        ("time,s\n1,0\n2,1\n3,2\n", "--status s", 1, "line 4: the column of --status must be 0 or 1"),
        ("time,s\n1,2\n2,1\n3,2\n", "--status s", 0, "the 2 rows with 2 are failures"),
        ("time,s\n1,F\n0,F\n", "--status s", 1, "line 3: a failure is at time 0"),
        ("time,s\n1,F\n-2,S\n", "--status s", 1, "line 3: time must be non-negative"),
        ("lower,u\n1,2\n4,3\n", "--upper u", 1, "line 3: upper must be at least"),
        ("lower,u\n1,2\n4,#DIV/0!\n", "--upper u", 1, "line 3: '#DIV/0!' is not a time"),
        ("id,lower,u\n1,1,2\n2,,\n", "--upper u", 1, "line 3: it has neither"),
        ("lower,u,s\n1,2,F\n3,4,S\n", "--upper u --status s", 1, "line 3: its status is censored"),
        ("time,g\n1,a\n2,NA\n3,b\n", "--covariates g", 1, "line 3: a value is missing"),
        ("time,g\n1,a\n2,A\n3,a\n", "--covariates g", 0, "both 'A' and 'a'"),
        ("time,g\n1,5\n2,6\n", "--covariates g,g", 1, "twice"),
        ("time,g\n1,5\n2,6\n", "--covariates time", 1, "cannot also hold the times"),
    ],
)
def test_what_is_doubtful_is_said(run, text, options, status, message):
    found, _, err = run(f"fit life x.csv {EXPONENTIAL['life']} {options}", text)
    assert (found, message in err) == (status, True), err


def test_covariates_and_the_typical_unit(run):
    rng = np.random.default_rng(0)
    load, drug = rng.integers(10, size=201), rng.choice(["none", "new"], 201, p=[0.7, 0.3])
    times = rng.weibull(2, 201) * np.exp(0.5 * (drug == "new") - 0.1 * load)
    text = "time,load,drug\n" + "\n".join(map("{},{},{}".format, times, load, drug))
    data = stoclib.LifeData(times, covariates={"load": load, "drug": drug})
    fit = stoclib.fit_lifetime(data, 1)
    typical = {"load": np.median(load), "drug": "none"}
    b10 = fit.model.given(typical).ppf(0.1)

    line = "fit life x.csv --covariates load,drug --phases 1"
    status, out, err = run(line, text)
    assert (status, err) == (0, "")
    assert all(part in out for part in (fit.summary(), f"{fit.candidates[-1].aic:.3f}", "drug = none", f"{b10:.6g}"))
    report = json.loads(run(f"{line} --json --bootstrap 50 --diagnose")[1])
    interval = report["bootstrap"]["intervals"]["B10 life"]
    assert (report["typical"], report["quantiles"]["B10 life"]) == (typical, pytest.approx(b10))
    assert interval["low"] < b10 < interval["high"]
    assert report["diagnosis"]["ok"]


def test_a_saved_model_is_sampled_queued_and_used_in_a_tree(run):
    model = stoclib.LifetimeModel("weibull", 2.0, stoclib.PhaseType([1], [[-0.01]]))
    weibull = stats.weibull_min(2, scale=10)
    stoclib.save(model, "life.json")
    assert stats.kstest(np.array(run("sample life.json -n 500 --seed 0")[1].split(), float), weibull.cdf).pvalue > 0.01
    queue = json.loads(run("queue life.json --service 4 --exponential --json")[1])
    assert queue["load"] == pytest.approx(4 / weibull.mean())
    stoclib.save(stoclib.FaultTree(("and", "a", "b"), {"a": model, "b": model}), "tree.json")
    assert json.loads(run("tree tree.json --time 5 --json")[1])["probability"] == pytest.approx(weibull.cdf(5) ** 2)


def test_every_transform_is_offered():
    for name in TRANSFORMS:
        assert arguments.parser().parse_args(["fit", "life", "x", "--transform", name]).transform == name


def test_skipping_blank_statuses_warns_of_lost_survivors(run):
    text = "time,state\n2,1\n5,\n7,1\n"
    status, _, err = run(f"fit life x.csv {EXPONENTIAL['life']} --status state --missing skip", text)
    assert status == 0
    assert "all 2 rows that --missing skip kept are failures" in err
