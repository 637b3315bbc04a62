"""Holes in counts whose time is spread over several columns, or shortened by a spreadsheet."""

import io

import pandas as pd
import pytest

from stoclib import read_samples

pytestmark = [pytest.mark.once, pytest.mark.filterwarnings("error::UserWarning")]

FORMS = [
    ("year,month", "{0.year},{0.month}", "2023-10", "MS"),
    ("year,month", "{0.year:.2f},{0.month:E}", "2023-10", "MS"),
    ("Month,Year", "{0:%B},{0.year}", "2023-10", "MS"),
    ("year,quarter", "{0.year},Q{0.quarter}", "2023-07", "QS"),
    ("year,week", "{0:%G},{0:%V}", "2020-12-14", "7D"),
    ("year,month,day", "{0.year},{0.month},{0.day}", "2024-02-25", "D"),
    ("year,month,day,hour", "{0.year},{0.month},{0.day},{0.hour}", "2023-12-31 20:00", "60min"),
    ("date,time", "{0:%Y-%m-%d},{0:%H%M}", "2024-05-01 23:00", "15min"),
    ("date,hhmm", "{0:%d.%m.%Y},{0.hour}{0:%M}", "2024-05-01 09:00", "15min"),
    ("date,time", "{0:%Y%m%d},{0:%H%M%S}", "2024-05-01 23:59", "20s"),
    ("date,time", "{0:%Y%m%d},{0:%H:%M}", "2024-05-01 00:00", "480min"),
    ("date,hour,minute", "{0:%Y-%m-%d},{0.hour},{0.minute}", "2024-05-01 22:00", "30min"),
    ("month", "{0:%b-%y}", "2023-10", "MS"),
    ("month", "{0:%b-%y}", "1999-10", "MS"),
    ("month", "{0:%y-%b}", "2023-01", "MS"),
    ("when", "{0:%b-%d}", "2023-10-23", "D"),
    ("when", "{0.day}-{0:%b}", "2023-12-28", "D"),
    ("when", "{0:%b} {0.day}", "2023-10", "MS"),
]


def read(header, rows, **options):
    return read_samples(io.StringIO("\n".join([f"{header},n", *rows])), "n", kind="counts", **options).tolist()


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(("header", "form", "start", "step"), FORMS)
def test_holes_are_named_and_filled(header, form, start, step, order):
    rows = [f"{form.format(time)},{n}" for n, time in enumerate(pd.date_range(start, periods=14, freq=step), 1)]
    assert read(header, rows[::order]) == list(range(1, 15))
    del rows[3:5]
    with pytest.warns(UserWarning, match="2 of 14 intervals have no count"):
        read(header, rows[::order])
    assert read(header, rows[::order], missing="zero") == [1, 2, 3, 0, 0, *range(6, 15)]


def test_hours_that_end_at_24():
    rows = ["2024-05-01,23,1", "2024-05-01,24,2", "2024-05-02,1,3", "2024-05-02,3,4"]
    assert read("date,hour", rows, missing="zero") == [1, 2, 3, 0, 4]


def test_columns_that_are_no_part_of_the_time():
    assert read("date,time", ["2024-05-01,130,1", "2024-05-02,15,2", "2024-05-03,1210,3"]) == [1, 2, 3]
    assert read("year,week", ["2023,0,1", "2023,1,2", "2023,3,3"], missing="zero") == [1, 2, 0, 3]
    assert read("year,month,t", ["2023,1,1,1", "2023,1,2,2", "2023,2,4,3"], missing="zero") == [1, 2, 0, 3]
