"""Warnings that name their cause: partly rounded values, time stamps or counts as gaps, holes, and small samples."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import stoclib
from stoclib.cli.arguments import parser
from stoclib.cli.families import srm
from stoclib.fitting.rounding import detection, strays
from stoclib.hmm import gaps
from stoclib.hmm.events import Events

pytestmark = pytest.mark.filterwarnings("ignore::stoclib.FitWarning")

AUTO = detection.Request(None, None)
FITTERS = [stoclib.fit_phase_type, stoclib.fit_map, lambda x, order, **more: stoclib.fit_erchmm(x, [order], **more)]
WEEKS = np.setdiff1d(np.arange(1, 21), [3, 4, 11])


def codes(result):
    return [message.code for message in result.warnings]


def days(off, seed=0, rounding=np.ceil):
    """Return 2,000 rounded times, of which the first `off` are left exact."""
    x = np.random.default_rng(seed).exponential(3, 2000)
    return np.append(x[:off], rounding(x[off:]))


def grid_and_warnings(x):
    value_counts = detection.ValueCounts.of([x])
    grid = detection.grid_of_times(AUTO, value_counts, not x.all(), "x")
    return grid, strays.partly_rounded(AUTO, value_counts, grid, "x")


@pytest.mark.parametrize("fitter", FITTERS)
@pytest.mark.parametrize(("off", "seed"), [(19, 0), (20, 0), (10, 1)])
def test_one_value_in_a_hundred_may_be_off_the_grid(fitter, off, seed):
    fit = fitter(days(off, seed), 1)
    assert codes(fit) == ["rounded"]
    assert fit.model.mean() == pytest.approx(days(2000, seed).mean(), rel=0.015)


@pytest.mark.parametrize("fitter", FITTERS)
@pytest.mark.parametrize("off", [25, 200])
def test_more_strays_are_named_and_the_advice_works(fitter, off):
    x = days(off)
    message = fitter(x, 1).warnings[0]
    assert message.code == "partly-rounded"
    assert "resolution=1 and `rounding`" in message
    assert "partly-rounded" not in codes(fitter(x, 1, resolution=0))
    advised = fitter(x, 1, resolution=1, rounding="up")
    assert not advised.warnings
    assert advised.model.mean() == pytest.approx(days(2000).mean(), rel=0.025)


def test_strays_are_no_misfit_of_censored_lifetimes():
    x = days(10, seed=1)
    assert codes(stoclib.fit_phase_type(stats.CensoredData.right_censored(np.minimum(x, 9), x > 9), 1)) == ["rounded"]


def test_strays_do_not_hide_a_misfit():
    x = np.random.default_rng(0).gamma(9, 1, 2000)
    assert "misfit" in codes(stoclib.fit_phase_type(np.append(x[:10], np.ceil(x[10:])), 1))


@settings(max_examples=100, derandomize=True, deadline=None)
@given(
    st.integers(1, 800),
    st.sampled_from([np.ceil, np.floor, np.rint]),
    st.sampled_from([1, 2, 12]),
    st.sampled_from([1.0, 0.1, 1e-6, 60.0]),
)
def test_a_grid_under_most_values_is_used_or_named(off, rounding, decimals, step):
    grid, messages = grid_and_warnings(step * days(off, off, rounding).round(decimals))
    is_used = grid is not None and grid.step == pytest.approx(step)
    assert is_used != any(f"step {step:.10g}," in message for message in messages)


@pytest.mark.parametrize("size", [10, 30, 100, 1000, 20_000])
def test_clean_values_are_not_partly_rounded_or_time_stamps(size):
    rng = np.random.default_rng(size)
    for scale in np.geomspace(0.1, 1000, 12):
        x = scale * rng.gamma(rng.choice([0.3, 1, 20]), size=size)
        for values in (
            x,
            np.ceil(x),
            x.round(1),
            np.minimum(x, scale),
            x * (rng.random(size) < 0.3),
            rng.choice(x, size),
        ):
            assert not grid_and_warnings(values)[1]
            assert not gaps.time_stamps(Events([values]))


def test_time_stamps_in_any_order():
    rng = np.random.default_rng(0)
    stamps = np.cumsum(rng.exponential(1, 600))
    shuffled = stamps + 5 + rng.normal(0, 1, 600)
    cases = [(stamps[::-1], "stamps[::-1]"), (shuffled, "np.sort"), (shuffled[::-1], "np.sort"), (stamps[:10], "diff")]
    for x, advice in cases:
        message = stoclib.fit_erchmm(x, [1]).warnings[0]
        assert message.code == "time-stamps"
        assert advice in message
    assert not gaps.time_stamps(Events([rng.gamma(50, np.repeat([1, 10, 100], 200))]))
    assert not gaps.time_stamps(Events(list(rng.exponential([100, 1], (200, 2)))))


@pytest.mark.parametrize("mean", [5, 200])
def test_counts_are_named_as_the_cause_of_a_misfit(mean):
    rng = np.random.default_rng(0)
    assert "counts-as-gaps" in codes(stoclib.fit_erchmm(rng.poisson(mean, 600), [1]))
    ticks = np.diff(np.floor(np.cumsum(rng.gamma(mean, 1, 600))))  # these too have a variance near their mean
    assert "counts-as-gaps" not in codes(stoclib.fit_erchmm(ticks, [mean]))


def test_the_least_gap_is_not_called_the_tick():
    (message,) = stoclib.fit_map([0.0, 412, 19, 230, 97, 151], 1).warnings
    assert f"below {2 / 19:.3g}, since the least positive value is 19" in message


@pytest.mark.parametrize(
    ("size", "keywords", "is_small"),
    [
        (1, {}, True),
        (2, {}, True),
        (3, {}, False),
        (5, {"method": "data"}, True),
        (19, {"method": "data"}, True),
        (20, {"method": "data"}, False),
        (40, {"block": 10}, True),
        (40, {"block": 8}, False),
    ],
)
def test_a_sample_too_small_for_an_interval(size, keywords, is_small):
    x = days(size)[:size]
    assert codes(stoclib.bootstrap(stoclib.fit_phase_type(x, 1), x, 4, **keywords)) == ["small-sample"] * is_small


@pytest.mark.parametrize("method", ["model", "data"])
@pytest.mark.parametrize("faults", [[2, 1, 0, 0], [160, 80, 40, 20]])
def test_a_log_of_few_periods_is_no_small_sample(faults, method):
    log = [1, 2, 3, 4], faults
    fit = stoclib.fit_software_reliability(*log, model="goel-okumoto")
    assert not stoclib.bootstrap(fit, log, 4, method=method).warnings


@pytest.fixture
def read_log(tmp_path):
    """Prepare `stoclib fit srm` on rows that end at these times, and return its warnings."""

    def read(ends, options=""):
        path = tmp_path / "log.csv"
        path.write_text("end,faults\n" + "".join(f"{end},3\n" for end in ends))
        arguments = ["fit", "srm", str(path), "--column", "end", "--counts", "faults", *options.split()]
        with warnings.catch_warnings(record=True, action="always") as caught:
            srm(parser().parse_args(arguments))
        return [str(warning.message) for warning in caught]

    return read


def dates(weeks):
    return np.datetime64("2024-02-02") + 7 * weeks


@pytest.mark.parametrize(("ends", "options"), [(WEEKS, ""), (WEEKS / 10, ""), (dates(WEEKS), "--kind timestamps")])
def test_holes_in_a_fault_log(read_log, ends, options):
    (message,) = read_log(ends, options)
    assert message.startswith("3 of 20 periods have no row: 2 before line 4, 1 before line 10.")
    assert "--missing unknown" in message
    assert not read_log(ends, options + " --missing unknown")


def test_a_fault_log_that_begins_late(read_log):
    assert read_log(range(3, 21))[0].startswith("2 of 20 periods have no row: 2 before line 2.")


def test_fault_logs_without_holes(read_log):
    months = np.arange("2023-01", "2024-06", dtype="datetime64[M]").astype("datetime64[D]")
    assert not read_log(range(1, 21))
    assert not read_log([1, 2, 4, 8, 16, 32])
    assert not read_log([1, 1, 3, 1], "--gaps")
    assert not read_log(months, "--kind timestamps")
    assert not read_log(dates(np.arange(9)), "--kind timestamps --first-period 3e6")


@pytest.mark.parametrize("option", ["--until", "--end"])
def test_times_beside_dates_are_in_seconds(read_log, option):
    with pytest.raises(ValueError, match=rf"{option} is in seconds.*12096000 seconds \(140 days\)"):
        read_log(dates(np.arange(20)), f"--kind timestamps {option} 30")
    assert not read_log(dates(np.arange(20)), f"--kind timestamps {option} 2e7")
