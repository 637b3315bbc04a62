import json
import signal

import numpy as np
import pytest

import stoclib
from stoclib.cli import arguments, kernel, main
from stoclib.fitting.progress import Progress
from stoclib.reliability.growth.fit import MODELS
from tests.support import ERCHMM, GENERAL, MAP, TRUE_CHAIN, exponential, mmpp_counts, python

pytestmark = pytest.mark.once


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def command(line):
        try:
            status = main(line.split())
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return command


@pytest.mark.parametrize(
    ("model", "count", "options"),
    [
        (stoclib.Stable(1.4, 0.2), 500, "stable"),
        (ERCHMM, 500, "erchmm --orders 1,2,3"),
        (MAP, 500, "map --states 2"),
        (stoclib.BMAP([MAP.D0, MAP.D1 / 2, MAP.D1 / 2]), 500, "map --column gap --sizes size"),
        (GENERAL, 500, "ph --phases 1-3"),
        (TRUE_CHAIN, 500, "bivariate --states 2"),
        (stoclib.SoftwareReliability(200, exponential(0.1)), 1, "srm --column time --model goel-okumoto"),
    ],
)
def test_sample_fit_save_and_plot(run, tmp_path, model, count, options):
    stoclib.save(model, "true.json")
    (tmp_path / "x.csv").write_text(run(f"sample true.json -n {count} --seed 1")[1])
    family, _, rest = options.partition(" ")
    status, out, err = run(f"fit {family} x.csv {rest} --json --save fit.json --plot fit.png")
    report, saved = json.loads(out), stoclib.load("fit.json")
    assert (status, err, report["loglik"], report["model"]["type"]) == (0, "", saved.loglik, type(model).__name__)
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")
    summary = run(f"fit {family} x.csv {rest}")[1]
    assert all(word in summary for word in (f"{saved.loglik:.10g}", "AIC", "data", "device", "stopped"))


@pytest.mark.parametrize(
    ("text", "options", "mean"),
    [
        ("t,w\n1,3\n5,1\n", "--column t --weights w", 2),
        ("t,s\n1,1\n5,0\n", "--column t --status s", 6),
        ("t,s\n1,1\n5,0\n3,0\n", "--column t --censored s", 4.5),
        ("t,n\n1,\n2,1\ninf,1\n", "--column t --counts n", 1 / np.log(2)),
    ],
)
def test_weights_censoring_and_counts(run, tmp_path, text, options, mean):
    (tmp_path / "x.csv").write_text(text)
    report = json.loads(run(f"fit ph x.csv --phases 1 --json {options}")[1])
    assert -1 / report["model"]["generator"][0][0] == pytest.approx(mean, rel=1e-4)


def test_weights_of_a_stable_fit(run, tmp_path):
    x, weights = stoclib.Stable(1.4, 0.2).rvs(300, rng=0), np.arange(300) % 3
    np.savetxt(tmp_path / "x.csv", np.c_[weights, x], delimiter=",", header="w,x", comments="")
    report = json.loads(run("fit stable x.csv --column x --weights w --json")[1])
    assert report["loglik"] == pytest.approx(stoclib.fit_stable(x.repeat(weights)).loglik)
    assert "weights must be non-negative" in run("fit stable x.csv --column w --weights x")[2]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit erchmm x.csv --orders 1", "line 4: x must be non-negative"),
        ("fit stable nowhere.csv", "No such file"),
        ("fit ph x.csv --save no/folder.json", "No such file"),
        ("fit ph x.csv --save x.csv", "is the input"),
        ("fit ph x.csv --phases many", "--phases"),
        ("fit stable x.csv --device abacus", "no device matches"),
        ("sample x.csv -n 3", "not a saved model"),
        ("kernel stable/sample width=3", "width"),
        ("", "required"),
    ],
)
def test_an_error_takes_one_line(run, tmp_path, line, message):
    (tmp_path / "x.csv").write_text("gap\n1\n\n-2\n")
    status, out, err = run(line)
    assert (bool(status), out, err.count("\n")) == (True, "", 1)
    assert message in err


def test_ctrl_c_saves_the_best_so_far(run, monkeypatch):
    np.savetxt("x.txt", x := ERCHMM.rvs(2000, rng=0))
    calls = iter(range(10**6))
    monkeypatch.setattr(Progress, "update", lambda *_: next(calls) == 5 and signal.default_int_handler(0, None))
    assert run("fit erchmm x.txt --states 3 --save fit.json")[0] == 130
    fit = stoclib.load("fit.json")
    assert (fit.stop_reason, fit.loglik) == ("interrupted", pytest.approx(fit.model.loglik(x)))


def test_standard_input():
    result = python("-m", "stoclib", "fit", "ph", "-", "--phases", "1", "--json", stdin="1\n3\n")
    assert json.loads(result.stdout)["loglik"] == pytest.approx(-2 * np.log(2) - 2)


def test_help_imports_nothing_heavy():
    result = python("-X", "importtime", "-m", "stoclib", "--help")
    assert "examples:" in result.stdout
    assert "numpy" not in result.stderr


@pytest.mark.parametrize("name", kernel.names())
def test_every_template_is_listed_and_renders(run, name):
    status, out, _ = run(f"kernel {name} real=float profile=gpu")
    assert (status, "${" in out, name in run("kernel")[1]) == (0, False, True)


def test_bench_checks_and_reports(run, device):
    status, out, _ = run(f"bench --device {stoclib.devices().index(device)} --dtype float64 --json --plot b.png")
    results, sweep, (winner,) = map(json.loads(out).get, ("results", "partitions", "winners"))
    assert (status, len(results)) == (0, 8)
    assert all(row["correct"] and row["kernel"] > 0 for row in results)
    assert all(row["correct"] and row["seconds"] > 0 for row in sweep)
    assert len({row["partitions"] for row in sweep if row["method"] == "P-3-D"}) >= 4
    assert (winner["device"], winner["dtype"]) == (str(device), "float64")


def test_a_trace_is_replayed(run, tmp_path):
    (tmp_path / "log.csv").write_text("time,bytes\n0,9\n1,30\n2,10\n3,10\n9,10\n")
    line = "queue log.csv --column time --kind timestamps --service-column bytes --service-scale 0.1"
    report = json.loads(run(f"{line} --json --plot waits.png")[1])
    assert (report["arrivals"], report["mean_wait"], report["load"]) == (4, 1, pytest.approx(6 / 9))
    assert (tmp_path / "waits.png").stat().st_size > 0
    assert json.loads(run(f"{line} --capacity 2 --json")[1])["loss"] == 0.25
    assert "mean wait        0\n" in run(f"{line} --servers 3")[1]
    assert "unstable" in run("queue log.csv --column time --kind timestamps --service 5")[2]
    (tmp_path / "log.csv").write_text("time,bytes\n0,9\n1,30\n2,-1\n")
    assert "line 4: service must be non-negative" in run(line)[2]


def test_the_queue_of_a_saved_model(run):
    stoclib.save(exponential(0.8), "model.json")
    for law, wait in ("", 2), ("--exponential --plot queue.png", 4):
        assert json.loads(run(f"queue model.json --service 1 --json {law}")[1])["mean_wait"] == pytest.approx(
            wait, 0.01
        )
    status, _, error = run("queue model.json --service 2")
    assert status == 1 and "its load is 1.6" in error
    assert "give --service" in run("queue model.json --service-column 1")[2]
    assert run("queue model.json")[0] == 2


def test_the_servers_of_a_model(run):
    stoclib.save(exponential(10), "model.json")
    report = json.loads(run("queue model.json --service 1 --exponential --wait 0.5 --level 0.99 --json")[1])
    assert (report["servers"], report["method"], report["errors"]["mean_wait"]) == (15, "exact", 0)
    assert report["service_level"] == pytest.approx(1 - 0.102042 * np.exp(-2.5), rel=1e-6)  # Erlang C
    line = "queue model.json --service 10 --exponential --servers 100 --patience 4 --exponential-patience"
    assert "give up          0.04881" in run(line)[1]  # Erlang A
    assert " +- " in run("queue model.json --service 1 --lognormal 0.5 --servers 8 --patience 1")[1]


def test_a_trace_with_customers_who_give_up(run, tmp_path):
    (tmp_path / "log.csv").write_text("gap,limit\n1,9\n1,1\n1,9\n1,0\n")
    report = json.loads(run("queue log.csv --column gap --service 3 --patience-column limit --wait 0.5 --json")[1])
    assert [report[key] for key in ("abandonment", "service_level", "mean_wait", "mean_response")] == [
        0.5,
        0.25,
        0.5,
        3.5,
    ]
    assert json.loads(run("queue log.csv --column gap --service 3 --wait 0 --level 0.9 --json")[1])["servers"] == 3


def test_a_schedule_is_found_saved_and_used(run, tmp_path):
    (tmp_path / "calls.csv").write_text("n\n" + "60\n600\n" * 20)
    line = "queue calls.csv --counts n --width 3600 --service 120 --wait 20"
    found = json.loads(run(f"{line} --level 0.8 --cycle 7200 --step 3600 --save plan.json --json --plot plan.png")[1])
    assert found["servers"] == stoclib.load("plan.json").servers.tolist()
    assert found["servers"][0] < 6 < 20 < found["servers"][1] and found["service_level"] > 0.78
    assert json.loads(run(f"{line} --schedule plan.json --json")[1]) == found
    assert (tmp_path / "plan.png").stat().st_size > 0
    for options, message in [
        ("--cycle 5 --step 1", "goes with --level"),
        ("--level 80", "as in 0.8"),
        ("--save a", "--cycle"),
    ]:
        assert message in run(f"{line} {options}")[2]


def test_time_stamps_are_sampled(run, tmp_path):
    model = stoclib.BMAP([MAP.D0, MAP.D1 / 2, MAP.D1 / 2])
    stoclib.save(model, "model.json")
    gaps, sizes = model.rvs(50, rng=1)
    expected = np.cumsum(gaps).repeat(sizes)
    line = "sample model.json -n 50 --seed 1 --timestamps"
    np.testing.assert_allclose(np.array(run(f"{line} --start 100")[1].split(), float), 100 + expected)
    dates = run(f"{line} --start 2030-01-31T09:00+01:00")[1]
    assert dates.startswith("2030-01-31T08:00:")
    (tmp_path / "stamps.txt").write_text(dates)
    np.testing.assert_allclose(stoclib.read_samples("stamps.txt", kind="timestamps"), np.diff(expected), atol=2e-6)
    assert "a number, or a date" in run(f"{line} --start noon")[2]


@pytest.mark.parametrize("family", ["traffic", "map --structure mmpp"])
def test_counts_are_fitted(run, family):
    data = mmpp_counts([2, 9], [0.1, 0.1], 3000)
    np.savetxt("minutes.csv", data.counts, "%d", header="requests", comments="")
    status, summary, _ = run(f"fit {family} minutes.csv --counts requests --width 60 --save fit.json --plot fit.png")
    assert status == 0 and "mean count" in summary
    assert 60 / stoclib.load("fit.json").model.mean() == pytest.approx(data.counts.mean(), rel=0.01)
    assert "go together" in run(f"fit {family} minutes.csv --counts requests")[2]


@pytest.mark.parametrize(
    ("model", "count", "options", "quantity"),
    [
        (stoclib.Stable(1.4, 0.2), 300, "stable", "alpha"),
        (stoclib.BMAP([MAP.D0, MAP.D1 / 2, MAP.D1 / 2]), 300, "map --column gap --sizes size", "lag-1 correlation"),
        (GENERAL, 300, "ph --phases 2", "99% quantile"),
        (TRUE_CHAIN, 300, "bivariate --states 1", "mean dwell in 1"),
        (stoclib.SoftwareReliability(200, exponential(0.1)), 1, "srm --column time --model auto", "faults left"),
    ],
)
def test_intervals_and_a_diagnosis(run, tmp_path, model, count, options, quantity):
    stoclib.save(model, "true.json")
    (tmp_path / "x.csv").write_text(run(f"sample true.json -n {count} --seed 1")[1])
    command = "fit {} x.csv {} --bootstrap 40 --diagnose".format(*options.partition(" ")[::2])
    status, out, err = run(f"{command} --json --plot fit.png --progress")
    report = json.loads(out)
    interval = report["bootstrap"]["intervals"][quantity]
    assert (status, "/40" in err, report["bootstrap"]["n"]) == (0, True, 40)
    assert interval["low"] < interval["estimate"] < interval["high"]
    assert 0 < report["diagnosis"]["checks"]["distribution"]["pvalue"] <= 1
    summary = run(command)[1]
    assert all(word in summary for word in (f"{interval['low']:.5g} to {interval['high']:.5g}", "upper tail"))


def test_a_forecast(run, tmp_path):
    days, faults = np.arange(1, 13), [9, 12, 7, 8, 5, 6, 2, 4, 3, 1, 2, 1]
    np.savetxt("log.csv", np.column_stack([days, faults]), delimiter=",", header="day,faults", comments="")
    forecast = stoclib.forecast_faults(days, faults, until=20)
    command = "fit srm log.csv --counts faults --model weibull --until"
    assert str(forecast) in run(f"{command} 20")[1]
    assert json.loads(run(f"{command} 20 --json")[1])["forecast"]["high"] == forecast.high
    status, out, err = run(f"{command} 5")
    assert (status, "weibull" in out, "until" in err) == (1, True, True)
    assert arguments._FAULT_MODELS == MODELS
