"""read_series dates ISO and MMWR weeks, and does not guess between them."""

import datetime

import pandas as pd
import pytest
from helpers import SHARED, needs_shared

import epiframe as ef

pytestmark = pytest.mark.filterwarnings("error::epiframe.DataWarning")

FLU = "YEAR,WEEK,ILITOTAL\n2026,1,900\n2026,2,800\n"
BOTH = "ISO_YEAR,ISO_WEEK,MMWR_YEAR,MMWR_WEEK,n\n2026,1,2025,53,4\n"


def days(table):
    return table.index.strftime("%F").tolist()


@pytest.mark.parametrize(("weeks", "weekday"), [("iso", 0), ("mmwr", 6)])
def test_every_week_of_two_centuries(read, weeks, weekday):
    """A week belongs to the year of its fourth day."""
    starts = pd.date_range("1900-01-01", "2100-01-01")
    starts = starts[starts.day_of_week == weekday]
    middles = starts + datetime.timedelta(days=3)
    rows = (f"{day.year},{(day.day_of_year + 6) // 7},1\n" for day in middles)
    assert read("year,week,n\n" + "".join(rows), weeks=weeks).index.tolist() == starts.tolist()


def test_weeks_that_are_a_week_apart_warn_until_the_system_is_named(read):
    both = '2025-12-29.*2026-01-04.*weeks="iso".*weeks="mmwr"'
    with pytest.warns(ef.DataWarning, match=f"^series.csv: .*line 2.*{both}") as caught:
        assert days(read(FLU)) == ["2025-12-29", "2026-01-05"]
    assert [warning.filename.endswith("conftest.py") for warning in caught] == [True]
    assert days(read(FLU, weeks="iso")) == ["2025-12-29", "2026-01-05"]
    assert days(read(FLU, weeks="mmwr")) == ["2026-01-04", "2026-01-11"]


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("week,n\n201510,1\n", {}),
        ("period,n\nWeek 3 2026,1\n", {}),
        ("epi week,n\n2026-W03,1\n", {}),
        ("week,2026-01,2026-02\nA,1,2\n", {}),
        ("area,year,week,n\nA,2014,52,1\nB,2014,53,1\n", {"where": {"area": "A"}}),
    ],
)
def test_other_doubtful_weeks_warn(read, text, options):
    with pytest.warns(ef.DataWarning, match='weeks="mmwr"'):
        read(text, **options)


@pytest.mark.parametrize(
    ("text", "options", "first"),
    [
        ("YEAR,WEEK,n\n2024,1,1\n", {}, "2024-01-01"),
        ("YEAR,WEEK,n\n2026,1,1\n2026,53,1\n", {}, "2025-12-29"),
        ("week,n\n2026-W01,1\n", {}, "2025-12-29"),
        ("Jahr;KW;n\n2026;1;1\n", {}, "2025-12-29"),
        ("isoyear,isoweek,n\n2026,1,1\n", {}, "2025-12-29"),
        ("By ISO week\n\n" + FLU, {}, "2025-12-29"),
        ("By MMWR week\n\n" + FLU, {}, "2026-01-04"),
        ("MMWR Year,MMWR Week,n\n2025,53,1\n", {}, "2025-12-28"),
        ("Current MMWR Year,MMWR WEEK,n\n2025,53,1\n", {}, "2025-12-28"),
        ("MMWRyear,MMWRweek,n\n2025,53,1\n", {}, "2025-12-28"),
        ("mmwr_week,n\n202553,1\n", {}, "2025-12-28"),
        ("CDC week,n\n2020-11,1\n", {}, "2020-03-08"),
        ("MMWR week,2025-W53,2026-W01\nA,1,2\n", {}, "2025-12-28"),
        ("mmwr_week,n\n202601,1\n", {"weeks": "iso"}, "2025-12-29"),
        ("epiweek,n\n202553,1\n", {"weeks": "mmwr"}, "2025-12-28"),
        ("año,semana epidemiológica,n\n2025,53,1\n", {"weeks": "MMWR"}, "2025-12-28"),
        ("date,n\n2026-01,1\n", {"weeks": "mmwr"}, "2026-01-04"),
        ("week,n\n2025-W53-2,1\n", {"weeks": "mmwr"}, "2025-12-29"),
        ("area,202552,202553,202601\nA,1,2,3\n", {"weeks": "mmwr"}, "2025-12-21"),
        ("ending,year,week,n\n2026-01-10,2026,1,1\n", {"weeks": "mmwr"}, "2026-01-04"),
        ("ending,year,week,n\n2026-01-10,2026,1,1\n", {}, "2026-01-10"),
        ("year,month,day,epiweek,n\n2026,1,6,202601,1\n", {}, "2026-01-06"),
        ("year,month,epiweek,n\n2026,1,1,1\n2026,2,5,1\n", {}, "2026-01-01"),
        ("year,month,mmwr_week,n\n2026,1,1,1\n2026,1,2,1\n", {}, "2026-01-04"),
        ("year,mmwr_year,n\n2026,2025,1\n", {}, "2026-01-01"),
        ("yearweek,epiweek,n\n202501,202452,1\n", {}, "2024-12-30"),
        (BOTH, {}, "2025-12-29"),
        (BOTH, {"weeks": "mmwr"}, "2025-12-28"),
        ("city,year,weekofyear,total_cases\nsj,1990,18,4\n", {}, "1990-04-30"),
        ("Year,WeekNum,n\n1990.0,18E+00,4\n", {}, "1990-04-30"),
    ],
)
def test_weeks_that_are_not_in_doubt(read, text, options, first):
    assert days(read(text, **options))[0] == first


def test_weeks_has_no_say_in_dates(read):
    with pytest.warns(ef.DataWarning, match="no numbered week.*Leave out weeks="):
        assert days(read("week ending,n\n2026-01-10,1\n", weeks="mmwr")) == ["2026-01-10"]


@pytest.mark.parametrize(
    ("text", "options", "complaint"),
    [
        ("YEAR,WEEK,n\n2025,52,700\n2025,53,950\n", {}, 'line 3.*Pass weeks="mmwr"'),
        ("area,2025-W52,2025-W53\nA,1,2\n", {}, 'column 3.*Pass weeks="mmwr"'),
        ("YEAR,WEEK,n\n2015,53,1\n", {"weeks": "mmwr"}, 'Pass weeks="iso"'),
        ("YEAR,WEEK,n\n2021,53,1\n", {}, "52 weeks, both ISO and MMWR.*unit=7"),
        ("YEAR,WEEK,n\n2014,53,1\n2015,53,1\n", {}, "Other rows are not.*unit=7"),
        ("YEAR,WEEK,n\n2021,0,1\n", {}, "line 2 has '2021-0'"),
        ("epiweek,n\n202011,1\n", {}, 'weeks="iso".*weeks="mmwr"'),
        (FLU, {"weeks": "us"}, "weeks must be"),
        (FLU, {"weeks": "iso", "unit": 7}, "one or the other"),
    ],
)
def test_a_fault_is_named(read, text, options, complaint):
    with pytest.raises(ef.DataError, match=complaint):
        read(text, **options)


def test_influenza_as_the_cdc_writes_it(read):
    table = read(
        "VISITS REPORTED BY PROVIDERS\nREGION TYPE,REGION,YEAR,WEEK,AGE 25-49,ILITOTAL\n"
        "National,X,2014,52,X,10\nNational,X,2014,53,X,20\nNational,X,2015,1,7,30\n",
        weeks="mmwr",
    )
    assert days(table) == ["2014-12-21", "2014-12-28", "2015-01-04"]
    assert table["AGE 25-49"].fillna(-1).tolist() == [-1, -1, 7]


@needs_shared
def test_the_published_influenza():
    path = SHARED / "data" / "files" / "cdc_ilinet.csv"
    with pytest.raises(ef.DataError, match='weeks="mmwr"'):
        ef.read_series(path)
    table = ef.read_series(path, weeks="mmwr")
    assert table.index.tolist() == pd.date_range("1997-09-28", periods=1168, freq="7D").tolist()
    assert table["ILITOTAL"].sum() == 12_080_531
    assert table["AGE 25-64"].dtype == float
    assert not table.isin(["X"]).any(axis=None)
