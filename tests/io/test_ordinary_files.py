"""Files as servers, yfinance and spreadsheets write them."""

import bz2
import gzip
import json

import numpy as np
import pytest

from stoclib import cli, read_samples
from tests.support import python

pytestmark = [pytest.mark.once, pytest.mark.filterwarnings("error::UserWarning")]

RETURNS = np.diff(np.log([10, 11, 13]))


@pytest.fixture
def file(tmp_path):
    def write(contents):
        (tmp_path / "file").write_bytes(contents if isinstance(contents, bytes) else contents.encode())
        return tmp_path / "file"

    return write


def test_json_lines(file):
    path = file(
        '\ufeff{"t": 1700000000.123456789, "request": {"size": 5, "path": "/a\\tb"}, "ids": [1, 2]}\r\n\r\n'
        '{"request": {"size": null}, "t": 1700000000.123456790}\r\n'
        '{"t": 1700000001.123456790, "request": {"size": "7"}, "late": true}'
    )
    assert read_samples(path, "t", kind="timestamps").tolist() == [1e-9, 1]
    assert read_samples(path, "request.size", missing="skip").tolist() == [5, 7]
    with pytest.raises(ValueError, match="line 3: a value is missing"):
        read_samples(path, "request.size")
    with pytest.raises(ValueError, match="choose a column"):
        read_samples(path)
    with pytest.raises(ValueError, match="line 2 is not JSON"):
        read_samples(file('{"t": 1}\n{"t": 2'))
    dated = "\n".join(json.dumps({"at": f"2024-05-01T10:00:0{k}Z", "n": k}) for k in (1, 4))
    assert read_samples(file(dated), kind="timestamps").tolist() == [3]


LOGS = {
    "access": '10.0.0.1 - ann [{} {}] "GET /2020-01-01T00:00:00 HTTP/1.1" 200 5'.format,
    "ISO": "{}{} INFO took 5 ms\n  at a line without a stamp".format,
    "nginx errors": "{} {} [error] 7#7: timed out".format,
    "Apache errors": "[{} {}] [core:error] no such file".format,
    "syslog": "{} {} host sshd[7]: since 2020-01-01 00:00:00".format,
}
STAMPS = {
    "access": [("31/Dec/2023:23:59:58", "+0000"), ("01/Jan/2024:01:00:03", "+0100"), ("31/Dec/2023:18:30:00", "-0530")],
    "ISO": [("2023-12-31T23:59:58", "Z"), ("2024-01-01 00:00:03,000", ""), ("2024-01-01T02:00:00.0", "+02:00")],
    "nginx errors": [("2023/12/31", "23:59:58"), ("2024/01/01", "00:00:03"), ("2024/01/01", "00:00:00")],
    "Apache errors": [("Sun Dec 31 23:59:58.0", 2023), ("Mon Jan 01 00:00:03.0", 2024), ("Mon Jan  1 00:00:00", 2024)],
    "syslog": [("Dec 31", "23:59:58"), ("Jan  1", "00:00:03"), ("Jan  1", "00:00:00")],
}


@pytest.mark.parametrize("name", LOGS)
def test_logs_out_of_order_across_the_new_year(file, name):
    text = "\n".join(LOGS[name](*stamp) for stamp in STAMPS[name])
    assert read_samples(file(text), kind="log").tolist() == [2, 3]
    assert read_samples(file(gzip.compress(text.encode())), kind="log", sort=True).tolist() == [2, 3]


def test_awkward_logs(file):
    assert read_samples(file("Feb 28 23:59:59 a\nFeb 29 00:00:00 b\nMar  1 00:00:00 c"), kind="log").tolist() == [
        1,
        86400,
    ]
    assert read_samples(file("Feb 28 23:59:59 a\nMar  1 00:00:00 c"), kind="log").tolist() == [1]
    with pytest.warns(UserWarning, match="1 lines, from line 3 on"):
        read_samples(file("Feb 28 23:59:59 a\nMar  1 00:00:00 c\n2024-03-01T00:00:05 d"), kind="log")
    with pytest.raises(ValueError, match="line 2: its time stamp is impossible"):
        read_samples(file("2024-02-28 10:00:00\n2024-02-30 10:00:00"), kind="log")
    with pytest.raises(ValueError, match="no line has a time stamp"):
        read_samples(file("1\n2\n"), kind="log")


def test_timestamps_out_of_order(file):
    path = file("t\n1.5\n4\n1.25\n")
    with pytest.raises(ValueError, match="line 4.*sort=True"):
        read_samples(path, kind="timestamps")
    assert read_samples(path, kind="timestamps", sort=True).tolist() == [0.25, 2.5]
    with pytest.raises(ValueError, match="sort goes with"):
        read_samples(path, sort=True)


@pytest.mark.parametrize(
    ("header", "column"),
    [
        ("Price,Close,Open\nTicker,AAPL,AAPL\nDate,,", "Close"),
        ("Ticker,AAPL,AAPL\nPrice,Close,Open\nDate,,", "close"),
        ("Price,Close,Close\nTicker,AAPL,MSFT\nDate,,", "AAPL"),
        ("Price,Close,Open\nTicker,AAPL,MSFT\nDate,,", "Close AAPL"),
        ("Price,Close,Open\nTicker,7203.T,7203.T\nDatetime,,", 1),
    ],
)
def test_three_header_rows(file, header, column):
    path = file(f"{header}\n2024-01-02,10,1\n2024-01-03,11,1\n2024-01-04,13,1\n")
    np.testing.assert_allclose(read_samples(path, column, kind="prices"), RETURNS)


@pytest.mark.parametrize(
    "days",
    [
        ("2024-01-02", "2023-12-29", "2023-12-28"),
        ("01/02/2024", "12/29/2023", "12/28/2023"),
        ("02.01.2024", "29.12.2023", "28.12.2023"),
        ('"Jan 2, 2024"', '"Dec 29, 2023"', '"Dec 28, 2023"'),
        (45293, 45289, 45288),
        (20240102, 20231229, 20231228),
    ],
)
def test_prices_in_either_order(file, days):
    rows = [f"{day},{price}" for day, price in zip(days, (13, 11, 10), strict=True)]
    for direction in 1, -1:
        path = file("\n".join(["Date,Close", *rows[::direction]]))
        np.testing.assert_allclose(read_samples(path, "Close", kind="prices"), RETURNS)


@pytest.mark.parametrize("level", [1, 5, 9])
def test_bzip2_at_any_level(file, level):
    packed = bz2.compress(b"1\n2\n", level)
    assert read_samples(file(packed)).tolist() == [1, 2]
    with pytest.raises(ValueError, match="damaged"):
        read_samples(file(packed[:14] + bytes(30)))


def test_numbers_that_look_like_dates(file):
    for factor, unit in (1, "seconds"), (1000, "milliseconds"):
        with pytest.warns(UserWarning, match=f"in {unit} since 1970.*kind='timestamps'"):
            read_samples(file("\n".join(str((1_700_000_000 + k) * factor) for k in (0, 9, 5))))
    serial = file("45292.5\n45292.75\n45294\n")
    with pytest.warns(UserWarning, match="serial dates.*in days"):
        assert read_samples(serial, kind="timestamps").tolist() == [0.25, 1.25]
    with pytest.warns(UserWarning, match="serial dates"):
        read_samples(serial)
    assert read_samples(file("km\n45292\n31000\n70000\n")).size == 3


def test_no_file_is_left_open(tmp_path):
    import openpyxl

    book = openpyxl.Workbook()
    book.active.append([1.5])
    book.save(tmp_path / "a.xlsx")
    (tmp_path / "a.gz").write_bytes(gzip.compress(b"1\n"))
    (tmp_path / "a.txt").write_text("1\n")
    np.save(tmp_path / "a.npy", [1.0])
    script = "import gc, sys, stoclib; list(map(stoclib.read_samples, sys.argv[1:])); gc.collect()"
    result = python("-X", "dev", "-c", script, *tmp_path.iterdir())
    assert (result.returncode, "ResourceWarning" in result.stderr) == (0, False)


def test_the_command_line_takes_rs_status_entries_and_a_resolution(file, capsys):
    rng = np.random.default_rng(0)
    ages, lives, died = rng.uniform(0, 5, 300), rng.exponential(3, 300), rng.random(300) < 0.8
    path = file("entry,time,status\n" + "\n".join(map("{},{},{}".format, ages, ages + lives, died + 1)))
    options = ["fit", "ph", str(path), "--column", "time", "--phases", "1", "--json"]
    assert cli.main([*options, "--status", "status", "--entry", "entry"]) == 0
    assert json.loads(capsys.readouterr().out)["model"]["generator"] == [
        [pytest.approx(-died.sum() / lives.sum(), rel=1e-4)]
    ]
    assert cli.main([*options, "--censored", "status"]) == 1
    assert "--status also takes" in capsys.readouterr().err

    path = file("\n".join(map(str, np.ceil(lives))))
    assert cli.main(["fit", "ph", str(path), "--phases", "1", "--json"]) == 0
    output = capsys.readouterr()
    assert f"stoclib: warning: {json.loads(output.out)['warnings'][0]}\n" == output.err
    assert cli.main(["fit", "map", str(path), "--states", "1", "--resolution", "1", "--rounding", "up"]) == 0
    output = capsys.readouterr()
    assert ("1, with rounding up" in output.out, output.err) == (True, "")
