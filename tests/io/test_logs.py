"""Time stamps in logs and in tables: their spellings, their zones, and changes of the clocks."""

import contextlib
import io
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stoclib import read_samples

pytestmark = [pytest.mark.once, pytest.mark.filterwarnings("error::UserWarning")]

BOTH = pytest.mark.parametrize("kind", ["log", "timestamps"])
CHANGES = [
    ("Europe/Berlin", datetime(2024, 3, 31, 1, tzinfo=UTC)),
    ("Europe/Berlin", datetime(2024, 10, 27, 1, tzinfo=UTC)),
    ("America/Chicago", datetime(2023, 11, 5, 7, tzinfo=UTC)),
    ("Europe/London", datetime(2021, 10, 31, 1, tzinfo=UTC)),
    ("America/Santiago", datetime(2024, 4, 7, 3, tzinfo=UTC)),
    ("Australia/Sydney", datetime(2024, 10, 5, 16, tzinfo=UTC)),
]


def read(lines, kind="log", **options):
    if kind == "timestamps":
        lines = ["n;when", *(f"1;{line}" for line in lines)]
    return read_samples(io.BytesIO("\n".join(lines).encode()), kind=kind, **options).tolist()


def written(zone, middle, seconds, pattern="%Y-%m-%d %H:%M:%S"):
    return [(middle + timedelta(seconds=int(k))).astimezone(ZoneInfo(zone)).strftime(pattern) for k in seconds]


@BOTH
@pytest.mark.parametrize(
    ("first", "second", "gap"),
    [
        ("2024-05-01 12:59:59 PM", "2024-05-01 01:00:00 PM", 1),
        ("2024-05-01 11:59:59.5 p.m.", "2024-05-02 12:00:00.0 a.m.", 0.5),
        ("5/13/2024 11:59:59\u202fAM", "5/13/2024 12:00:00\u202fPM", 1),
        ("May 01, 2024 12:59:59 PM", "May 01, 2024 1:00:00 PM", 1),
        ("2024-10-27 02:59:59 CEST", "2024-10-27 02:00:00 CET", 1),
        ("Sun Oct 27 02:59:59 CEST 2024", "Sun Oct 27 02:00:00 CET 2024", 1),
        ("Sun Nov 03 2024 01:59:59 GMT-0400 (EDT)", "Sun Nov 03 2024 01:00:00 GMT-0500 (EST)", 1),
        ("2024-05-01 10:00:00 UTC+5:30", "2024-05-01 06:30:01 GMT+2", 1),
        ("2024-10-27 02:59:59+02", "2024-10-27 02:00:00+01", 1),
        ("2024-10-27 02:59:59 +0200 CEST", "2024-10-27 02:00:00 +0100 CET", 1),
        ("2024-05-01 10:00:00 IST", "2024-05-01 10:00:01 IST", 1),
        ("2024-05-01 10:00:00:350", "2024-05-01 10:00:01:100", 0.75),
        ("30/Apr/2024:23:59:59 +0200", "01/Mai/2024:00:00:00 +0200", 1),
        ("29 f\u00e9vr. 2024 23:59:59", "01 mars 2024 00:00:00", 1),
        ("31 May 2024 23:59:59", "1 Jun 2024 00:00:00", 1),
        ("May 31, 2024 23:59:59", "June 1, 2024 00:00:00", 1),
        ("30.04.2024 23:59:59", "01.05.2024 00:00:00", 1),
    ],
)
def test_spellings(kind, first, second, gap):
    assert read([first, second], kind) == [gap]


@BOTH
def test_ambiguous_zone_names(kind):
    lines = ["2024-05-01 04:30:00 UTC", "2024-05-01 10:00:01 IST"]
    with pytest.raises(ValueError, match="'IST'.*timezone="):
        read(lines, kind)
    assert read(lines, kind, timezone="Asia/Kolkata") == [1]
    with pytest.raises(ValueError, match="'Mars' is unknown"):
        read(lines, kind, timezone="Mars")


@BOTH
@pytest.mark.parametrize(("zone", "change"), CHANGES)
@pytest.mark.parametrize("step", [97, 900, 3600])
def test_local_time_across_a_change(kind, zone, change, step):
    lines = written(zone, change, np.arange(-50, 50) * step)
    with pytest.warns(UserWarning) as caught:
        read(lines, kind, sort=True)
    assert "just when the clocks change" in str(caught[0].message)
    assert read(lines, kind, timezone=zone) == [step] * 99
    assert read(lines[::-1], kind, timezone=zone, sort=True) == [step] * 99
    assert read(written("UTC", change, np.arange(-50, 50) * step), kind) == [step] * 99


@pytest.mark.parametrize(("zone", "change"), CHANGES)
def test_syslog_across_a_change_with_late_lines(zone, change):
    seconds = np.arange(-400, 400) * 10
    seconds[[399, 400]] = seconds[[400, 399]]
    assert read(written(zone, change, seconds, "%b %d %H:%M:%S host"), timezone=zone) == [10] * 799


def test_times_that_the_zone_does_not_settle():
    with pytest.raises(ValueError, match="line 2.*does not exist"):
        read(["2024-03-31 01:30:00", "2024-03-31 02:30:00"], timezone="Europe/Berlin")
    with pytest.warns(UserWarning, match="in which pass"):
        read([f"2024-10-27 0{hour}:30:00" for hour in (0, 2, 5)], timezone="Europe/Berlin")


@settings(max_examples=25, derandomize=True, deadline=None, database=None)
@given(
    st.sampled_from(CHANGES[:4]),
    st.lists(st.integers(-20_000, 20_000), min_size=2, max_size=30),
    st.sampled_from(["%Y-%m-%d %I:%M:%S %p %Z x", "a - - [%d/%b/%Y:%H:%M:%S %z] x", "%a %b %d %H:%M:%S %Z %Y x"]),
)
def test_written_zones_give_the_true_gaps(change, seconds, pattern):
    seconds = sorted(seconds)
    assert read(written(*change, seconds, pattern)) == np.diff(seconds).tolist()


@pytest.mark.parametrize(
    "rest",
    [
        "  due 2020-01-01 00:00:00",
        "\t2020-01-01 00:00:00",
        "Caused by: expired at 2020-01-01 00:00:00",
        "Date: Mon, 01 Jan 2024 00:00:00 GMT",
        "  due 0000-00-00 00:00:00",
        "  due 2020-01-01 99:00:00",
    ],
)
def test_continuation_lines_that_quote_a_date(rest):
    assert read(["2024-05-01 10:00:00 a", rest, rest, rest, "2024-05-01 10:00:02 b", rest]) == [2]


@pytest.mark.parametrize(
    ("form", "misfit"),
    [
        ("<34>1 2024-05-01T10:00:0{}Z host a", "<34>1 - host expired 2020-01-01T00:00:00Z"),
        ("<34>1 2024-05-01T10:00:0{}Z host a", "<34>1 - host a"),
        ("a - - [01/May/2024:10:00:0{} +0000] x", "a - - [01/Xyz/2024:10:00:01 +0000] x"),
        ("a - - [01/May/2024:10:00:0{} +0000] x", "a - - [-] since 01/May/2020:10:00:01"),
        ('{{"msg":"a","time":"2024-05-01T10:00:0{}Z"}}', '{"msg":"2020-01-01T00:00:00Z","time":null}'),
        ("2024-05-01 10:00:0{} a", "2024-05-01 10:0"),
        ("2024-05-01 10:00:0{} a", " INFO 2024-05-01 10:0"),
        ("2024-05-01 10:00:0{} a", " INFO [main] May  1 10:00:01 a"),
        ("2024-05-01 10:00:0{} a", 'Started GET "/" at 01/May/2024:10:00:01'),
    ],
)
def test_lines_that_do_not_fit_are_counted(form, misfit):
    with pytest.warns(UserWarning, match="1 lines, from line 2 on"):
        assert read([form.format(0), misfit, form.format(2)]) == [2]


def test_prefixes_of_varying_length():
    prefixes = ["INFO [main] ", "WARN [pool 1] ", "INFO the worker ", "\x1b[31mERROR\x1b[0m [main] "] * 3
    assert read([f"{prefix}2024-05-01 10:00:{k:02} a" for k, prefix in enumerate(prefixes)]) == [1] * 11


@settings(max_examples=20, derandomize=True, deadline=None, database=None)
@given(st.text('ab []<>=:,"|-\t\u00e9', max_size=8), st.sampled_from(["", " a", "] a", '" a']))
def test_any_constant_prefix(prefix, rest):
    assert read([f"{prefix}2024-05-01 10:00:0{k}{rest}" for k in (1, 2, 5)]) == [1, 3]


@pytest.mark.parametrize(
    "prefixes",
    [
        ["ERROR ", " INFO ", " INFO ", "ERROR "],
        [" INFO ", "ERROR ", " WARN "],
        ["ERROR "] + [" INFO "] * 49,
        [f"{number:5}  " for number in range(9980, 10020)],
        ["", "ERROR in worker ", ""],
        ["", "ERROR: ", ""],
        [""] * 9 + ["Downloading 45% done "],
        ['{"time": "', '{"time":"', '{"time": "'],
        ['time="', "ts="] * 3,
        ["bob\t", "Mary Ann\t"] * 3,
        ["main at ", "worker pool 1 at ", "user bob at "] * 3,
        ["web_1  | ", "db_1   | [", "app_1  | INFO "] * 3,
        ["", '{"time":"'] * 3,
        [""] * 1100 + ["[INFO] "] * 100,
    ],
)
@pytest.mark.parametrize("pattern", ["%Y-%m-%d %H:%M:%S", "%b %d %H:%M:%S", "%d.%m.%Y %H:%M:%S"])
def test_events_in_unusual_places(prefixes, pattern):
    stamps = written("UTC", datetime(2023, 12, 31, 23, 59, tzinfo=UTC), 40 * np.arange(len(prefixes)), pattern)
    lines = [f"{prefix}{stamp} x" for prefix, stamp in zip(prefixes, stamps, strict=True)]
    assert read(lines) == [40] * (len(lines) - 1)


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("pattern", ["%Y-%m-%d %H:%M:%S", "%Y-%m-%d %H:%M:%S %z"])
def test_unusual_places_across_a_change(pattern, order):
    stamps = written(*CHANGES[1], np.arange(-50, 50) * 97, pattern)
    lines = [("ERROR in x " if k % 3 == 1 else "") + stamp for k, stamp in enumerate(stamps)]
    assert read(lines[::order], timezone="Europe/Berlin") == [97] * 99


def test_new_layout_after_a_pause():
    lines = [f"2024-05-01 10:00:{k:02}" for k in range(30)] + [f"INFO 2024-06-01 10:00:{k:02}" for k in range(30)]
    assert read(lines) == [1] * 29 + [31 * 86400 - 29] + [1] * 29


def test_a_last_line_after_a_pause_is_not_lost_silently():
    start = ["2024-05-01 10:00:00 a", "2024-05-01 10:00:01 b"]
    assert read([*start, "ERROR: 2024-06-01 10:00:01"]) == [1, 31 * 86400]
    with pytest.warns(UserWarning, match="1 lines, from line 3 on, were read as events"):
        assert read([*start, "worker 2024-06-01 10:00:01 c"]) == [1, 31 * 86400]
    with pytest.warns(UserWarning, match="1 lines, from line 3 on, were left out"):
        assert read([*start, "Restart at 2024-06-01 10:00:01"]) == [1]
    with pytest.warns(UserWarning, match="1 lines, from line 3 on, were left out"):
        assert read([*start, "ERROR 1970-01-01 00:00:00 c"]) == [1]
    assert read([f"2024-05-01 10:00:0{k}\n  due 2024-06-01 10:00:00" for k in range(3)]) == [1, 1]


def test_quoted_dates_that_are_near_are_counted():
    lines = [f"2024-05-01 10:{k:02}:00 a\n  expires 2024-05-01 10:{k + 5:02}:00" for k in range(10)]
    with pytest.warns(UserWarning, match="10 lines, from line 2 on, were left out as quoting"):
        assert read(lines) == [60] * 9


def test_events_out_of_order_in_several_layouts():
    lines = ["{}:05:00 a", " WARN [main] {}:01:00 b", "{}:06:00 c", '{{"time":"{}:00:00"}}', "db_1 | {}:03:00 d"]
    assert read([line.format("2024-05-01 10") for line in lines]) == [60, 120, 120, 60]


def test_a_date_in_the_message_is_not_taken_for_the_lines_own():
    lines = [
        "a - - [2024-05-01 10:00:00] x",
        "a - - [2024-05-01 10:00:01] x",
        "2024-05-01 10:00:03 [2020-01-01 00:00:00]",
    ]
    assert read(lines) == [1, 2]
    assert read([" INFO 2024-05-01 10:00:00 a", "  due 2020-01-01 00:00:00", " WARN 2024-05-01 10:00:01 a"]) == [1]


def test_a_step_back_of_years_has_its_true_size():
    with pytest.warns(UserWarning, match="steps back by 31,622,400 s"):
        read(["2025-01-01 00:00:00", "2024-01-01 00:00:00"])


def test_json_lines_with_two_times():
    def log(first, second):
        return [f'{{"{first}": "2024-05-01T10:00:0{k}Z", "{second}": "2024-05-01T10:01:0{2 * k}Z"}}' for k in range(3)]

    for first, second in [("start", "end"), ("created", "time"), ("ts", "@timestamp")]:
        with pytest.warns(UserWarning, match=f"read from '{first}', but the lines also have '{second}'"):
            assert read(log(first, second)) == [1, 1]
    assert read(log("time", "expires")) == [1, 1]
    with pytest.warns(UserWarning, match="read from 'due', but the lines also have 'ts'"):
        read([f'{{"ts":171455760{k}.5,"due":"2024-05-01T10:00:00Z"}}' for k in range(3)])


@pytest.mark.parametrize(("zone", "change"), CHANGES)
@pytest.mark.parametrize("pattern", ["%Y-%m-%d %H:%M:%S %Z", "%a %b %d %H:%M:%S %Z %Y", "%d.%m.%Y %H:%M %Z (%z)"])
def test_a_format_with_the_zones_name(zone, change, pattern):
    lines = written(zone, change, np.arange(-5, 5) * 1200, pattern)
    if zone == "America/Santiago":  # its zones have no names
        lines = [line.replace(" -03 (", " CLST (").replace(" -04 (", " CLT (") for line in lines]
    assert read(lines, "timestamps", date_format=pattern) == [1200] * 9


def test_a_format_with_a_name_from_the_database():
    lines = ["2024-05-01 10:00 Europe/Berlin", "2024-05-01 08:01 UTC"]
    assert read(lines, "timestamps", date_format="%Y-%m-%d %H:%M %Z") == [60]


def test_the_zone_of_stamps_that_are_not_text(tmp_path):
    path = tmp_path / "times.npy"
    np.save(path, np.array(written(*CHANGES[1], np.arange(-5, 5) * 1200), "M8[s]"))
    assert read_samples(path, kind="timestamps", timezone="Europe/Berlin").tolist() == [1200] * 9
    for values in (np.array([1, 3]), np.array([1, 3], "m8[s]")):
        np.save(path, values)
        with pytest.warns(UserWarning, match="timezone=.* was not used"):
            assert read_samples(path, kind="timestamps", timezone="Europe/Berlin").tolist() == [2]
    for cells in (["1714557600", "1714557602"], ["10:00:00", "10:00:02"]):
        with pytest.warns(UserWarning, match="timezone=.* was not used"):
            assert read(cells, "timestamps", column="when", timezone="Europe/Berlin") == [2]


@pytest.mark.parametrize(
    ("text", "kind", "cause"),
    [
        ("", "log", "it is empty"),
        ('// export\n{"when": 1}\n{"when": 2}', "timestamps", "JSON has no comments"),
        ("id,when\n1,2024-05-01\n2,2024-05-02\nTotal,", "timestamps", "line 4 is a summary"),
    ],
)
def test_a_refusal_names_its_cause(text, kind, cause):
    with pytest.raises(ValueError, match=cause):
        read_samples(io.StringIO(text), kind=kind)


def test_what_follows_the_seconds():
    def log(*ends):
        return [f"2024-05-01 10:00:0{k}{end}" for k, end in enumerate(ends)]

    assert read(log(" -10 dBm", " -12 dBm", " -07 dBm")) == [1, 1]
    assert read(log(" -10 dBm", " -70 dBm", " -11 dBm")) == [1, 1]
    assert read(log(" -10 dBm", " -11 dBm"), timezone="UTC") == [1]
    assert read(log(",050,INFO", ",550,INFO")) == [1.5]
    assert read(log(":12345:x", ":12345:x")) == [1]
    assert read(log(" PM peak", " AM peak", " PM peak")) == [1, 1]
    assert read(log(" start", " PM: suspend", " end")) == [1, 1]
    with pytest.warns(UserWarning, match="',404' after the seconds was read as the next field"):
        assert read(log(",404,GET", ",200,GET")) == [1]
    assert read(log(",404,GET", ",200,GET"), date_format="%S") == [1]
    assert read(log(",404,GET", ",200,GET"), date_format="%S,%f") == [0.796]


def test_day_or_month_first():
    lines = ["01/02/2024 10:00:00 a", "02/02/2024 10:00:00 b"]
    with pytest.raises(ValueError, match="date_format="):
        read(lines)
    assert read(lines, date_format="%d/%m/%Y") == [86400]


def test_sorting_hides_no_large_step_back():
    lines = [f"2024-05-01 {clock}" for clock in ("12:59:58", "12:59:59", "01:00:00", "01:00:01")]
    with pytest.warns(UserWarning, match="line 3: the time steps back by 43,199 s"):
        read(lines)
    with pytest.warns(UserWarning, match="steps back by 199,"):
        read([str(k % 200) for k in range(300)], "timestamps", column="when", sort=True)
    shuffled = np.random.default_rng(0).permutation(200)
    assert read(list(map(str, shuffled)), "timestamps", column="when", sort=True) == [1] * 199


def test_dates_without_separators_are_not_passed_over_for_a_column_of_numbers(tmp_path):
    (tmp_path / "sas.csv").write_text("day,n\n03May2024,5\n04May2024,6\n06May2024,7\n")
    with contextlib.suppress(ValueError):  # a refusal is no misreading
        assert read_samples(tmp_path / "sas.csv", kind="timestamps").tolist() == [86400, 172800]
    assert read_samples(tmp_path / "sas.csv", kind="timestamps", date_format="%d%b%Y").tolist() == [86400, 172800]
