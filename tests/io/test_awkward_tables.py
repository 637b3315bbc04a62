"""Counts with holes, stacked prices, rows that begin like comments, JSON arrays and single-channel records."""

import gzip
import io
import json
import struct
import tracemalloc
from datetime import datetime, timedelta

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stoclib import read_samples
from stoclib.cli.arguments import parser
from stoclib.cli.families import FAMILIES

pytestmark = [pytest.mark.once, pytest.mark.filterwarnings("error::UserWarning")]


def read(content, *arguments, **keywords):
    return read_samples(io.BytesIO(as_bytes(content)), *arguments, **keywords).tolist()


def as_bytes(content):
    return content if isinstance(content, bytes) else content.encode()


def table(header, *columns):
    return "\n".join([header, *(",".join(map(str, row)) for row in zip(*columns, strict=True))]) + "\n"


@pytest.fixture
def job(tmp_path):
    """Prepare `stoclib fit` on a file with this content."""

    def prepare(content, family, options=""):
        (tmp_path / "file").write_bytes(as_bytes(content))
        return FAMILIES[family](parser().parse_args(["fit", family, str(tmp_path / "file"), *options.split()]))

    return prepare


@pytest.mark.parametrize(
    "times",
    [
        ("00:00", "00:01", "00:04"),
        ("23:58:00", "23:59:00", "00:02:00"),
        ("2024-02-27", "2024-02-28", "2024-03-02"),
        ("2024-01-31", "2024-02-29", "2024-05-31"),
        ("2024-01-01T00:00:00.2", "2024-01-01T00:04:59.9", "2024-01-01T00:20:01"),
        (20240130, 20240131, 20240203),
        (1700000000, 1700000060, 1700000240),
        (0.1, 0.2, 0.5),
        ("0958", "0959", "1002"),
        ("2358", "2359", "0002"),
        (959, 1000, 1003),
        ("095800", "095900", "100200"),
        ("11:00 AM", "12:00 PM", "3:00 PM"),
        (202310, 202311, 202402),
        (2023123122, 2023123123, 2024010102),
        ("2023-10", "2023-11", "2024-02"),
        ("Oct 2023", "Nov 2023", "Feb 2024"),
        ("2020-W51", "2020-W52", "2021-W02"),
        ("2023Q3", "2023Q4", "2024Q3"),
    ],
)
def test_counts_with_absent_rows(times):
    text = table("time,n", times, (3, 4, 2))
    with pytest.warns(UserWarning, match=r"2 of 5 intervals have no count: 2 after .*line 3.*missing='zero'") as caught:
        assert read(text, "n", kind="counts") == [3, 4, 2]
    assert caught[0].filename == __file__
    assert read(text, "n", kind="counts", missing="zero") == [3, 4, 0, 0, 2]
    np.testing.assert_equal(read(text, "n", kind="counts", missing="unknown"), [3, 4, np.nan, np.nan, 2])


@settings(max_examples=25)
@given(st.lists(st.integers(0, 3), max_size=40), st.sampled_from([1, -1]), st.booleans())
def test_idle_intervals_come_back(middle, direction, has_empty_cells):
    counts = [1, 1, 1, 1, 1, *middle, 1]
    times = np.datetime64("2024-12-31T23:30") + 5 * np.arange(len(counts))
    rows = [f"{time},{n or ''}" for time, n in zip(times, counts, strict=True) if n or has_empty_cells]
    assert read("\n".join(["at,n", *rows[::direction]]), kind="counts", missing="zero") == counts


@pytest.mark.parametrize("spelling", ["%H%M", "%H%M%S", "%I:%M %p"])
@pytest.mark.parametrize("minutes", [1, 15, 60])
@pytest.mark.parametrize("hour", [9, 22])
def test_regular_times_of_day_have_no_holes(spelling, minutes, hour):
    times = [(datetime(2024, 1, 1, hour) + timedelta(minutes=minutes * k)).strftime(spelling) for k in range(130)]
    for missing in "error", "zero":
        assert read(table("time,n", times, range(130)), "n", kind="counts", missing=missing) == list(range(130))


def test_numbers_that_may_be_times():
    def filled(name, times, **options):
        return read(table(f"{name},n", times, [1] * len(times)), "n", kind="counts", missing="zero", **options)

    assert filled("month", [202311, 202312, 202402]) == filled("week", [202351, 202352, 202402]) == [1, 1, 0, 1]
    assert filled("time", [0, 50, 100, 200]) == [1, 1, 1, 0, 1]
    assert len(filled("second", [158, 159, 200])) == 43
    with pytest.warns(UserWarning, match="plain numbers.*%H%M"):
        assert len(filled("time", [1058, 1059, 1101])) == 44
    assert filled("time", [1058, 1059, 1101], date_format="%H%M") == [1, 1, 0, 1]
    with pytest.warns(UserWarning, match="no other column was understood as times"):
        filled("month", ["first", "second", "fourth"])


@pytest.mark.parametrize("zone", [None, "Europe/Berlin"])
def test_weekends_are_no_holes_among_business_days(zone):
    days = np.busday_offset("2024-03-18", np.arange(20))
    assert read(table("day,n", days, [1] * 20), kind="counts", timezone=zone) == [1] * 20
    good_friday = table("day,n", np.delete(days, 9), [1] * 19)
    assert read(good_friday, kind="counts", missing="zero", timezone=zone) == [1] * 9 + [0] + [1] * 10
    with pytest.warns(UserWarning, match="1 of 20 intervals"):
        read(good_friday, kind="counts", timezone=zone)


def test_a_count_after_a_time_is_no_fraction_of_a_second():
    times = ["2024-03-14 10:00:00", "2024-03-14 10:01:00", "2024-03-14 10:02:00"]
    assert read(table("time,n", times, [300, 400, 120]), kind="counts") == [300, 400, 120]
    assert read(table("time", times, [250, 500, 750]), kind="timestamps") == [60.25, 60.25]


def test_awkward_counts():
    empty = "time,n\n00:00,3\n00:01,\n00:02,2\n00:03,1\n"
    with pytest.raises(ValueError, match="line 3.*missing='zero'"):
        read(empty, kind="counts")
    with pytest.warns(UserWarning, match="1 of 4 intervals"):
        read(empty, kind="counts", missing="skip")
    with pytest.raises(ValueError, match="goes with kind='counts'"):
        read(empty, missing="zero")
    apart = "date,time,n\n2024-01-01,23:00,1\n2024-01-02,00:00,2\n2024-01-02,02:00,3\n"
    assert read(apart, kind="counts", missing="zero") == [1, 2, 0, 3]
    assert read("hour,n\n22,1\n23,2\n0,3\n", "n", kind="counts") == [1, 2, 3]
    assert read("t,n\n5,1\n0,2\n2,3\n", "n", kind="counts", missing="zero", sort=True) == [2, 0, 3, 0, 0, 1]
    hosts = "time,host,n\n00:00,a,1\n00:00,b,2\n00:01,a,3\n00:01,b,4\n"
    with pytest.warns(UserWarning, match="line 3.*where="):
        read(hosts, kind="counts")
    assert read(hosts, kind="counts", where={"host": "b"}) == [2, 4]
    with pytest.raises(ValueError, match="not evenly spaced"):
        read(table("t,n", [*range(0, 1200, 60), 1141], [1] * 21), "n", kind="counts", missing="zero")
    with pytest.raises(ValueError, match="limit"):
        read("t,n\n0,1\n1,1\n1e14,1\n", "n", kind="counts", missing="zero")


@pytest.mark.parametrize("family", ["map", "traffic"])
def test_holes_on_the_command_line(job, family):
    text = "00:00,3\n00:01,4\n00:07,2\n"
    assert job(text, family, "--counts 1 --width 60 --missing zero").data.counts.tolist() == [3, 4, 0, 0, 0, 0, 0, 2]


def test_unknown_counts_on_the_command_line(job):
    text = "00:00,3\n00:01,4\n00:04,2\n"
    options = "--counts 1 --width 60 --missing unknown"
    np.testing.assert_equal(job(text, "map", options).data.counts, [3, 4, np.nan, np.nan, 2])
    np.testing.assert_equal(job(text, "traffic", options).data.counts, [3, 4, np.nan, np.nan, 2])


@pytest.mark.parametrize(("missing", "filler"), [("unknown", np.nan), ("zero", 0)])
def test_absent_periods_of_a_fault_log(job, missing, filler):
    def log(times, options=""):
        text = table("week,faults", times, [9, "", 4, 2])
        return job(text, "srm", f"--column week --counts faults --missing {missing} {options}").data[:2]

    filled = [9, filler, filler, 4, 2]
    np.testing.assert_equal(log([1, 2, 5, 6]), ([1, 2, 4, 5, 6], filled))
    np.testing.assert_equal(log([3, 4, 5, 6]), ([2, 3, 4, 5, 6], [filler, 9, filler, 4, 2]))
    np.testing.assert_equal(log([2, 4, 9, 12]), ([2, 4, 9, 12], [9, filler, 4, 2]))  # uneven periods
    np.testing.assert_equal(log([1, 1, 3, 1], "--gaps"), ([1, 2, 5, 6], [9, filler, 4, 2]))
    dates = ["2024-03-01", "2024-03-08", "2024-03-29", "2024-04-05"]
    week = 7 * 86400
    np.testing.assert_equal(log(dates, "--kind timestamps"), (week * np.array([1, 2, 4, 5, 6]), filled))
    longer = log(dates, f"--kind timestamps --first-period {3 * week}")
    np.testing.assert_equal(longer, (week * np.array([3, 4, 6, 7, 8]), filled))


def test_fault_counts_beside_the_ends_of_weeks(job):
    faults = [31, 24, 22, 15, 13, 9, 8, 5, 4, 3, 2, 2]
    ends = np.datetime64("2024-01-07") + 7 * np.arange(12)
    weeks = 7 * 86400 * np.arange(1, 13)
    options = "--column end --kind timestamps --counts faults"
    np.testing.assert_equal(job(table("end,faults", ends, faults), "srm", options).data, (weeks, faults, weeks[-1]))
    with_start = table("end,faults", [ends[0] - 7, *ends], [0, *faults])
    np.testing.assert_equal(job(with_start, "srm", options).data, (weeks, faults, weeks[-1]))
    assert job(with_start, "srm", options + " --first-period 5").data[0][:2].tolist() == [5, 5 + weeks[0]]
    with pytest.warns(UserWarning, match="--first-period"):
        job(table("end,faults", ends[[0, 1, 5]], [3, 2, 1]), "srm", options)
    with pytest.raises(ValueError, match="--kind timestamps"):
        job(table("end,faults", ends[:3], [1, 2, 3]), "srm", "--counts faults")


DAYS = ["2024-01-02", "2024-01-03", "2024-01-04"]
QUOTES = [(day, name, level + k) for name, level in (("AAPL", 180), ("MSFT", 370)) for k, day in enumerate(DAYS)]


@pytest.mark.parametrize("name", ["ticker", "firm"])
@pytest.mark.parametrize("rows", [QUOTES, QUOTES[::-1], sorted(QUOTES)], ids=["stacked", "reversed", "interleaved"])
def test_prices_of_several_tickers(job, name, rows):
    text = table(f"date,{name},close", *zip(*rows, strict=True))
    objects = json.dumps([dict(zip(("date", name, "close"), row, strict=True)) for row in rows])
    array = io.BytesIO()
    np.save(array, np.array(rows, [("date", "M8[D]"), (name, "U4"), ("close", float)]))
    expected = pytest.approx(np.log([371 / 370, 372 / 371]))
    for content in text, objects, array.getvalue():
        with pytest.raises(ValueError, match=f"names 2 assets.*--where {name}="):
            read(content, kind="prices")
        assert read(content, kind="prices", where={name: "MSFT"}) == expected
        with pytest.raises(ValueError, match="no row with 'IBM'.*'AAPL'"):
            read(content, kind="prices", where={name: "IBM"})
    assert job(text, "stable", f"--kind prices --where {name}=msft").data == expected


def test_what_is_and_is_not_one_asset():
    many = np.datetime64("2000-01-01") + np.arange(9000)
    with pytest.raises(ValueError, match="line 9002: the dates start again"):
        read(table("date,close", [*many, *many[:5]], [1] * 9005), kind="prices")
    with pytest.warns(UserWarning, match="'FB', 'META'"):
        read(table("date,ticker,close", DAYS, ["FB", "META", "META"], [1, 2, 3]), kind="prices")
    assert len(read(table("date,stock,bond", DAYS, [1, 2, 1], [4, 5, 6]), "bond", kind="prices")) == 2
    sessions = table("date,session,close", np.repeat(DAYS, 2), ["am", "pm"] * 3, [10, 11, 12, 11, 10, 12])
    assert len(read(sessions, kind="prices")) == 5
    autumn = [f"2024-10-27 {hour:02}:{minute}0" for hour in (0, 1, 2, 2, 3, 4) for minute in (0, 3)]
    assert len(read(table("time,close", autumn, range(1, 13)), kind="prices")) == 11


def test_the_columns_beside_prices():
    doubling = pytest.approx([np.log(2)] * 2)
    assert read(table("date,ticker,close", DAYS, ["aapl", "AAPL", "aapl"], [1, 2, 4]), kind="prices") == doubling
    assert read(table("expiry,date,close", ["2025-01-01"] * 3, DAYS[::-1], [4, 2, 1]), kind="prices") == doubling
    assert read(table("month,close", ["2024-01", "2023-12", "2023-11"], [4, 2, 1]), kind="prices") == doubling
    with pytest.raises(ValueError, match="names 2 assets"):
        read(table("name,close", "ABABAB", [100, 5, 101, 5, 99, 5.1]), kind="prices")
    walk = np.exp(np.random.default_rng(0).normal(0, 0.01, 40).cumsum())
    assert len(read(table("session,close", ["am", "pm"] * 20, walk), kind="prices")) == 39


@pytest.mark.parametrize("indent", [None, 2])
@pytest.mark.parametrize("size", [1, 3, 2000])
def test_a_json_array_of_numbers(indent, size):
    values = [k - 1.5 for k in range(size)]
    assert read(json.dumps(values, indent=indent)) == values
    assert read(json.dumps([*values, None], indent=indent), missing="skip") == values


def test_rows_that_begin_like_comments():
    text = "#seed,42\nid,hours\n#101,1.5\n# checked, 7\nA7,2\n#102,3\n#note,see below\nA8,4\n#Total,10.5\n"
    with pytest.warns(UserWarning, match="2 lines look like rows.*line 3.*commented='read'") as caught:
        assert read(text, "hours") == [2, 4]
    assert caught[0].filename == __file__
    assert read(text, "hours", commented="read") == [1.5, 2, 3, 4]
    assert read(text, "hours", commented="skip") == [2, 4]
    assert read(text, "hours", commented="read", where={"id": "#102"}) == [3]
    for header in "id,hours\n", "":
        with pytest.raises(ValueError, match="2 lines.*commented='read'"):
            read(header + "#101,1\n#102,2\n")
        assert read(header + "#101,1\n#102,2\n", commented="read") == [1, 2]
    assert read("day,n\n2024-01-01,1\n#2024-01-02,2\n2024-01-03,3\n") == [1, 3]
    for cell in "", "n/a", "about 3":
        with pytest.raises(ValueError, match="line 2"):
            read(f"id,hours\n#101,{cell}\nA7,2\nA8,3\n", "hours", commented="read")
    assert read("1\n#2\n3\n") == [1, 3]


@pytest.mark.parametrize("indent", [None, 2])
def test_a_json_array(indent):
    text = json.dumps([{"t": 1, "in": {"n": 5}}, {"t": 2.5, "in": {"n": None}}, {"t": 7, "s": "],"}], indent=indent)
    assert read(text, "t", kind="timestamps") == [1.5, 4.5]
    with pytest.raises(ValueError, match="object 2: a value is missing"):
        read(text, "in.n")
    for damaged, message in (text[:-1], "cut short"), (text[:-9], "object 3 is not JSON"), (text * 2, "more text"):
        with pytest.raises(ValueError, match=message):
            read(damaged, "t")


def test_keys_of_each_objects_own_make_no_square_table():
    text = "\n".join(json.dumps({"t": k, "tags": {f"id{k}": k}}) for k in range(1500))
    tracemalloc.start()
    try:
        assert read(text, "t") == list(range(1500))
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 8 * 1500**2 / 2
    assert read(text, "tags.id7", missing="skip") == [7]


@pytest.mark.parametrize(
    "text", ["gap", "time,bytes\n", "x1;x2\r\n\r\n", "Report\na\tb\n", "Price,Close\nTicker,A\nDate,"]
)
def test_only_a_header(text):
    with pytest.raises(ValueError, match="only a header"):
        read(text)


DWT = (
    "Segment: 1 Dwells: 4 Sampling(ms): 0.1 Start(ms): 0 ClassCount: 2 0 0.1 1 0.1\r\n"
    "0\t12.5\r\n1\t3\r\n1\t1\r\n0\t8\r\n"
    "\r\nSegment: 2 Dwells: 2\r\n0\t40\r\n1\t2\r\n"
)


def scn(milliseconds, amplitudes, flags, version=-103):
    size = len(flags)
    header = struct.pack("<3i", version, 768, size).ljust(767)
    return header + struct.pack(f"<{size}f{size}h{size}b", *milliseconds, *amplitudes, *flags)


def test_qub_files():
    assert read(DWT) == read(gzip.compress(DWT.encode("utf-16"))) == [0.0125, 0.004, 0.008, 0.04, 0.002]
    assert read(DWT, "state") == [0, 1, 0, 0, 1]
    assert read(DWT, "record") == [1, 1, 1, 2, 2]
    assert read(DWT, where={"state": 1}) == [0.004, 0.002]
    with pytest.raises(ValueError, match="line 7: the segment declares 2 dwells, but has 1"):
        read(DWT.removesuffix("1\t2\r\n"))
    with pytest.raises(ValueError, match="line 2.*not a class"):
        read(DWT.replace("12.5", "-1"))


INTERVALS = [2, 1, 3, 500, 4, 8, 2, 16], [0, -300, -200, 0, -300, 0, -300, 0], [0, 1, 2, 10, 0, 0, 4, 0]


def test_scan_files():
    assert read(scn(*INTERVALS)) == [0.002, 0.004, 0.004, 0.008, 0.002, 0.016]
    assert read(scn(*INTERVALS), "state") == [0, 1, 1, 0, 1, 0]
    assert read(scn(*INTERVALS, version=104), "record") == [1, 1, 2, 2, 2]
    with pytest.raises(ValueError, match="cut short"):
        read(scn(*INTERVALS)[:-1])
    assert read("gap\n1\n".encode("utf-32-le"), encoding="utf-32-le") == [1]


@pytest.mark.parametrize(
    ("content", "options", "rates"),  # each rate is the jumps out of a state over the seconds spent in it
    [
        (DWT, "", [2 / 0.0605, 1 / 0.006]),
        (scn(*INTERVALS), "", [2 / 0.026, 3 / 0.010]),
        (scn(*INTERVALS, version=104), "", [2 / 0.010, 3 / 0.010]),
        (scn(*INTERVALS, version=104), "--complete", [2 / 0.010, 3 / 0.010]),
    ],
    ids=["dwt", "scn", "scn 104", "complete"],
)
@pytest.mark.filterwarnings("ignore::stoclib.FitWarning")
def test_single_channel_records_are_fitted_per_second(job, content, options, rates):
    prepared = job(content, "bivariate", f"--states 1 {options}")
    assert prepared.table.names[0] == "duration in seconds"
    np.testing.assert_allclose(-np.diag(prepared.fit().model.generator), rates, rtol=1e-4)
