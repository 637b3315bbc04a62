import datetime
import gzip
import io

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from stoclib import _limits, read_samples

pytestmark = pytest.mark.once

VALUES = [1234.5, 0.25, -3.0, 1234567.125]
CLEAN = "day,Größe\n1,1234.5\n2,0.25\n3,-3\n4,1234567.125\n"
GERMAN = "day;Größe\n1;1.234,5\n2;0,25\n3;-3\n4;1.234.567,125\n"
TABLES = {
    "clean": CLEAN.encode(),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "Windows": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "DOS": CLEAN.encode("cp850") + b"\x1a",
    "old Mac": CLEAN.replace("\n", "\r").encode("mac_roman"),
    "gzip": gzip.compress(CLEAN.encode()),
    "decimal commas": GERMAN.encode(),
    "declared separator": ("sep=;\n" + GERMAN).encode(),
    "quotes and thousands": '"day","GRÖSSE"\n1,"1,234.5"\n2,"0.25"\n3,\u22123\n4,"$1,234,567.125"'.encode(),
    "title, blanks and comments": ("Report 2024\n\n" + CLEAN.replace("2,0", ",\n\n# a note, 7\n2,0")).encode(),
    "aligned": "  day   Größe\n 1  1234.5\n 2  0.25\n 3  -3\n 4  1234567.125 # last\n".encode(),
    "a cell of two lines": 'note,Größe\n"a\nb",1234.5\nc,0.25\nd,-3\ne,1234567.125\n'.encode(),
    "NumPy's header": ("# " + CLEAN).encode(),
}


def read(content, *arguments, **keywords):
    return read_samples(
        io.BytesIO(content.encode() if isinstance(content, str) else content), *arguments, **keywords
    ).tolist()


@pytest.mark.parametrize("name", TABLES)
def test_a_table_as_people_save_it(name):
    assert read(TABLES[name], "größe") == read(TABLES[name], 1) == VALUES


@pytest.mark.parametrize(
    "text",
    [
        "1234.5\n0.25\n-3\n1234567.125",
        "gap\n1234,5\n0,25\n-3\n1234567,125\n",
        "1 234,5\n0,25\n-3\n1 234 567,125\n",
        "My own data\nvalue (s)\n1,234.5\n0.25\n-3\n1,234,567.125\n",
        ",x\n0,1234.5\n1,0.25\n2,-3\n3,1234567.125\n",
        ",0\n0,1234.5\n1,0.25\n2,-3\n3,1234567.125\n",
        "date,close\n2024-01-01,1234.5\n2024-01-02,0.25\n2024-01-03,-3\n2024-01-04,1234567.125\n",
    ],
)
def test_the_only_column_needs_no_name(text):
    assert read(text) == VALUES


@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1, max_size=30), st.sampled_from(",;\t|"))
def test_floats_come_back_to_the_bit(values, delimiter):
    text = f"a{delimiter}b\n" + "".join(f"{k}{delimiter}{value:.17e}\n" for k, value in enumerate(values))
    assert read(text, "b") == read(text + "# end\n", "B") == values


@pytest.mark.parametrize(
    ("text", "column", "message"),
    [
        ("1,234\n2,345\n", None, "line 1.*decimal="),
        ("a;b\n1;1.234\n2;2.345\n", "b", "line 2.*decimal="),
        ("a;b\n1;1,5\n2;2.5\n", "b", "line 3.*decimal="),
        ("a,b\n1,2\n3,4\n", None, "column="),
        ("a,b\n1,2\n3,4\n", "c", "no column is called 'c'.*'a'"),
        ("a,b\n1,2\n3,1,234.5\n5,6\n7,8\n", "b", "line 3 has 3 cells"),
        ("a,b\n1,2\n3,\n", "b", "line 3.*missing="),
        ("1\n#N/A\n3\n", None, "line 2"),
        ("NaN\n2\n3\n", None, "line 1"),
        ("1.2x\n2\n3\n", None, "line 1"),
        ("gap\noops\n2\n3\n", None, "line 2"),
        ('gap\n1\n""\n3\n', None, "line 3"),
        ("oops,1\n2,3\n4,5\n", 1, "line 1.*header="),
        ("a,b\nx,2\ny,3\nTotal,5\n", "b", "line 4"),
        ('a,b\n"x,2\ny,3\nz,4\n', "b", "line 2"),
        pytest.param("1.5\n" * 300_000 + "\nabc\n", None, "line 300002", id="far down"),
        ("", None, "empty"),
        pytest.param(gzip.compress(b"1\n2\n" * 99)[:-9], None, "damaged", id="cut short"),
    ],
)
def test_doubt_names_the_line_and_the_remedy(text, column, message):
    with pytest.raises(ValueError, match=message):
        read(text, column)


def test_options_settle_the_doubt():
    assert read("1,234\n2,345\n", decimal=",") == [1.234, 2.345]
    assert read("1,234\n2,345\n", 1, delimiter=",") == [234, 345]
    assert read("1,234\n2,345\n", delimiter="", decimal=".") == [1234, 2345]
    assert read("a,b\n1,2\n3,\n4,5\n", "b", missing="skip") == [2, 5]
    assert read("2024\n1\n2\n", header=True) == [1, 2]
    assert read("01/02/2024\n02/02/2024\n", kind="timestamps", date_format="%d/%m/%Y") == [86400]


@pytest.mark.parametrize(
    ("text", "gaps"),
    [
        ("1700000000.000000001\n1700000000.000000004\n1700000001.5\n", [3e-9, 1.499999996]),
        ("1700000000000000001\n1700000000000000004\n", [3]),
        ("-1.5\n2e0\n", [3.5]),
        ("t\n2024-02-28 23:59:59.999999999\n2024-03-01T00:00:00.000000001Z\n", [86400.000000002]),
        ("2024-03-31T01:30:00+01:00\n2024-03-31T03:30:00.000000005+02:00\n", [3600.000000005]),
        ("12/01/2024 10:00:00\n13/01/2024 10:00:00.25\n", [86400.25]),
        ("n;when\n1;01.02.24 10:00\n2;02.02.24 10:01\n", [86460]),
        ("23:59:58\n23:59:59.5\n", [1.5]),
    ],
)
def test_timestamps_keep_their_nanoseconds(text, gaps):
    assert read(text, kind="timestamps") == gaps


@pytest.mark.parametrize(
    ("text", "kind", "message"),
    [
        ("01/02/2024\n02/02/2024\n", "timestamps", "date_format="),
        ("5\n\n4\n", "timestamps", "line 3"),
        ("p\n5\n0\n", "prices", "line 3"),
    ],
)
def test_bad_timestamps_and_prices(text, kind, message):
    with pytest.raises(ValueError, match=message):
        read(text, kind=kind)


def test_binary_files(tmp_path):
    np.save(tmp_path / "a.npy", np.array([[1, 2], [3, 8]]))
    np.save(tmp_path / "t.npy", np.array(["2024-01-01", "2024-01-01T00:00:00.000000007"], "M8[ns]"))
    np.save(tmp_path / "code.npy", np.array([{}]))
    assert read_samples(tmp_path / "a.npy", 1, kind="prices") == pytest.approx([np.log(4)])
    assert read_samples(tmp_path / "t.npy", kind="timestamps").tolist() == [7e-9]
    with pytest.raises(ValueError, match="pickle"):
        read_samples(tmp_path / "code.npy")
    book = openpyxl.Workbook()
    for row in (
        ["A title"],
        [],
        ["When", "Value"],
        *([datetime.datetime(2024, 1, k + 1), v] for k, v in enumerate(VALUES)),
    ):
        book.active.append(row)
    book.save(tmp_path / "b.xlsx")
    assert read_samples(tmp_path / "b.xlsx", "value").tolist() == VALUES
    assert read_samples(tmp_path / "b.xlsx", kind="timestamps").tolist() == [86400] * 3


def test_the_limit_on_decompressed_input(monkeypatch):
    monkeypatch.setattr(_limits, "INPUT_BYTES", 1 << 20)
    with pytest.raises(ValueError, match="limit"):
        read(gzip.compress(b"0\n" * (1 << 21)))
