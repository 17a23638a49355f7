"""read_series reads times that are numbers: decimal years, day numbers and serial numbers."""

import datetime

import numpy as np
import pandas as pd
import pytest
from helpers import SHARED, needs_shared

import epiframe as ef

pytestmark = pytest.mark.filterwarnings("error::epiframe.DataWarning")

FILES = SHARED / "data" / "files"
BIWEEKS = "year,biweek,cases\n1944,1,4\n1944,26,3\n"


def with_times(*times):
    return "time;n\n" + "".join(f"{time};{n}\n" for n, time in enumerate(times))


@pytest.mark.parametrize(
    ("times", "options", "meant"),
    [
        ([1931.08333333333, 1931.16666666667], {"unit": "year"}, ["1931-02-01", "1931-03-01"]),
        (
            ["1931,92", 1932, "1932,08"],
            {"unit": "year"},
            ["1931-12-01", "1932-01-01", "1932-02-01"],
        ),
        ([2020.5, 2021.5], {"unit": "year"}, ["2020-07-02", "2021-07-02"]),
        ([1665, 1666], {"unit": "year"}, ["1665-01-01", "1666-01-01"]),
        ([2020.224, 2020.9999], {"unit": "year"}, ["2020-03-23", "2021-01-01"]),
        ([18344], {"origin": "1970-01-01"}, ["2020-03-23"]),
        ([21997], {"origin": datetime.date(1960, 1, 1)}, ["2020-03-23"]),
        ([43913.75], {"origin": np.datetime64("1899-12-30")}, ["2020-03-23"]),
        ([1584921600], {"unit": 1 / 86_400, "origin": "1970-01-01"}, ["2020-03-23"]),
        ([-1, 2], {"unit": "week", "origin": "2020-03-23"}, ["2020-03-16", "2020-04-06"]),
        ([0, 0.5], {"origin": "2020-03-23"}, ["2020-03-23", "2020-03-23 12:00"]),
    ],
)
def test_numbers_become_dates(read, times, options, meant):
    table = read(with_times(*times), **options)
    assert table.index.tolist() == list(map(pd.Timestamp, meant))
    assert (table.index.name, list(table)) == ("date", ["n"])


def test_weeks_written_as_years_of_365_and_a_quarter_days_stay_a_week_apart(read):
    table = read(with_times(*(1950 + (5 + 7 * np.arange(300)) / 365.25)), unit="year")
    assert table.index.tolist() == pd.date_range("1950-01-06", periods=300, freq="7D").tolist()


@pytest.mark.parametrize(
    ("unit", "meant"), [("day", [1, 2]), ("week", [7, 14]), (14, [14, 28]), (0.5, [0.5, 1])]
)
def test_numbers_become_day_numbers(read, unit, meant):
    table = read(with_times(2, 1, "Total"), date="time", unit=unit)
    pd.testing.assert_index_equal(table.index, pd.Index(meant, name="day"))
    assert table["n"].tolist() == [1, 0]


def test_a_code_for_a_gap_does_not_take_the_day_of_that_number(read):
    table = read("day,n\n98,99\n99,5\n", unit="day", missing=99)
    assert table["n"].fillna(-1).to_dict() == {98: -1, 99: 5}


def test_biweeks_of_a_year_need_their_length(read):
    with pytest.raises(ef.DataError, match="unit=14"):
        read(BIWEEKS, date=["year", "biweek"])
    for date in (["year", "biweek"], ["biweek", "year"]):
        table = read(BIWEEKS, date=date, unit=14)
        assert table.index.strftime("%F").tolist() == ["1944-01-01", "1944-12-16"]


def test_a_serial_number_that_could_be_from_r_or_stata_warns(read):
    text = "date,cases\n18344,4\n"
    with pytest.warns(ef.DataWarning, match='1950-03-22.*"1970-01-01".*2020-03-23.*"1960-01-01"'):
        assert read(text).index[0] == pd.Timestamp("1950-03-22")
    assert read(text, origin="1970-01-01").index[0] == pd.Timestamp("2020-03-23")
    assert read(text, origin="1899-12-30").index[0] == pd.Timestamp("1950-03-22")


@pytest.mark.parametrize(
    ("text", "options", "complaint"),
    [
        (with_times(1931.25), {}, 'no column of dates.*unit=.*"year"'),
        (with_times(1931.25), {"date": "time"}, 'line 2.*unit=.*"year"'),
        ("date,n\n9000,1\n", {}, "line 2.*origin="),
        (with_times(1, "2b"), {"unit": 7}, "line 3 has '2b', which is not a number"),
        (with_times("2020-03-01"), {"unit": "day"}, "leave out unit="),
        (with_times(202001, 202002), {"unit": "week"}, "holds dates or weeks"),
        (with_times(20200301), {"unit": "day"}, "holds dates or weeks"),
        (with_times(987, "1.234"), {"unit": "day"}, "ambiguous.*decimal="),
        (with_times(0.5), {"unit": "year"}, "line 2.*unit=365.25"),
        (with_times(1584921600), {"origin": "1970-01-01"}, "line 2.*1000 to 9999"),
        (with_times("1e300"), {"unit": "day"}, "too large"),
        ("t,area,n\n1,A,1\n1,B,2\n", {"unit": 14}, "repeated: 14 .*where={'area': 'A'}"),
        ("a,b\n1,2\n", {"unit": "day"}, "counts time with date="),
        ("year,week,n\n2019,52,1\n2020,1,2\n", {"date": "week", "unit": 7}, "begins again"),
        ("year,week,n\n2020,1,2\n", {"date": ["year", "week"], "unit": "week"}, "weeks=.*unit=7"),
        ("y,week no x,d,n\n2020,1,2,3\n", {"date": ["y", "week no x", "d"]}, "date= takes"),
        ("year,4-week period,n\n1944,3,1\n", {"date": ["year", "4-week period"]}, "unit="),
        ("biweek,n\n1944-26,3\n", {"date": "biweek"}, "unit=14"),
        (BIWEEKS.replace("26", "28"), {"date": ["year", "biweek"], "unit": 14}, "line 3.*outside"),
        (BIWEEKS, {"date": ["year", "biweek"], "origin": "1944-01-01"}, "Leave out origin="),
        (with_times(1931.25), {"unit": "year", "origin": "1931-01-01"}, "no origin="),
        (with_times(1), {"origin": "03/04/2020"}, "origin.*ambiguous"),
        (with_times(1), {"origin": 1970}, "origin must be a date"),
        *((with_times(1), {"unit": u}, "unit must be") for u in ("month", 0, np.nan, True, [1])),
    ],
)
def test_a_fault_is_named(read, text, options, complaint):
    with pytest.raises(ef.DataError, match=f"^series.csv: .*{complaint}"):
        read(text, **options)


def test_months_as_r_writes_a_time_series(read):
    text = '# Made up (2015) "A title"\n"time" "cases"\n"1" 1954.91666666667 80\n"2" 1955 37\n'
    assert read(text, date="time", unit="year").to_dict() == {
        "cases": {pd.Timestamp("1954-12-01"): 80, pd.Timestamp("1955-01-01"): 37}
    }


def test_biweeks_of_one_community(read):
    text = '"biweek","community","measles"\n1,"A",2\n2,"A",7\n1,"B",3\n2,"B",NA\n'
    table = read(text, date="biweek", unit=14, where={"community": "A"})
    assert table["measles"].to_dict() == {14: 2, 28: 7}


@needs_shared
def test_the_published_polio():
    table = ef.read_series(FILES / "polio_wisconsin.csv", date="time", unit="year")
    assert table.index.tolist() == pd.date_range("1931-02-01", periods=288, freq="MS").tolist()
    assert (list(table), table["cases"].sum()) == (["cases", "births", "pop"], 12_523)


@needs_shared
def test_the_published_measles():
    path = FILES / "measles_niamey.csv"
    table = ef.read_series(path, date="biweek", unit=14, where={"community": "A"})
    assert (len(table), table["measles"].sum()) == (16, 5_931)
