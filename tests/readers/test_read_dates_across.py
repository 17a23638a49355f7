"""read_series turns a table with a column for each date on its side."""

import numpy as np
import pandas as pd
import pytest
from helpers import SHARED, needs_shared

from epiframe.errors import DataError
from epiframe.readers.series import read_series

pytestmark = pytest.mark.filterwarnings("error::epiframe.DataWarning")

DAYS = pd.DatetimeIndex(["2020-03-12", "2020-03-13", "2020-03-14"], name="date").as_unit("us")
EXPECTED = pd.DataFrame({"North": [987, 1234, 3], "South": [0.5, np.nan, 2]}, index=DAYS)
HEAD = "area,2020-03-12,2020-03-13,2020-03-14\n"
BODY = "North,987,1234,3\nSouth,0.5,,2\n"
CLEAN = HEAD + BODY
PROVINCES = (
    "Province/State,Country/Region,Lat,Long,3/12/20,3/13/20,3/14/20\n"
    ",Italy,41.871,12.56,1,2,3\nHubei,China,30.97,112.27,4,5,6\nHunan,China,27.61,111.7,7,8,9\n"
)


LAYOUTS = {
    "clean": CLEAN,
    "no corner": CLEAN.removeprefix("area"),
    "compact dates": CLEAN.replace("-", ""),
    "German": "Land;12.03.2020;13.03.2020;14.03.2020\nNorth;987;1.234;3\nSouth;0,5;-;2\n",
    "newest first": "area,3/14/20,3/13/20,3/12/20\nNorth,3,1234,987\nSouth,2,,0.5\n",
    "title and notes": f"Updated,2020-04-01\n\n{CLEAN}\nSource: Ministry, 2020\nLate, or lost\n",
    "sections": CLEAN.replace("South", f"Inland,,,\n{HEAD}South"),
    "a sum over the weeks": f"{HEAD[:-1]},1 to 3\nNorth,987,1234,3,2224\nSouth,0.5,,2,2.5\n",
    "the CDC's gaps": CLEAN.replace(",,", ",X,"),
    "R's write.table": '"2020-03-12" "2020-03-13" "2020-03-14"\n'
    + BODY.replace(",,", ",NA,").replace(",", " "),
    "codes and totals": f"id,{HEAD[:-1]},Total\n1,North,987,1234,3,2224\n2,South,0.5,,2,2.5\n",
}


@pytest.mark.parametrize("text", LAYOUTS.values(), ids=LAYOUTS)
def test_every_layout_gives_the_clean_table(read, text):
    pd.testing.assert_frame_equal(read(text), EXPECTED)


def test_a_workbook_with_dates_for_headings(tmp_path):
    EXPECTED.T.to_excel(tmp_path / "cases.xlsx")
    pd.testing.assert_frame_equal(read_series(tmp_path / "cases.xlsx"), EXPECTED)


def test_rows_have_the_same_names_whichever_are_chosen(read):
    assert list(read(PROVINCES)) == ["Italy", "Hubei, China", "Hunan, China"]
    assert read(PROVINCES, where={"Country/Region": "China"}).sum(axis=1).tolist() == [11, 13, 15]
    for options in ({"where": {"Province/State": "Hubei"}}, {"columns": "Hubei, China"}):
        assert read(PROVINCES, **options).to_dict("list") == {"Hubei, China": [4, 5, 6]}


@pytest.mark.parametrize(
    ("rows", "names"),
    [
        ("Males|<1|1-4|Females|<1|1-4", "Males, <1|Males, 1-4|Females, <1|Females, 1-4"),
        ("Males 6|By age|<1|Females 6|By age|<1|90+|6 Of known sex", "Males, <1|Females, <1|90+"),
        ("Males [note 2]|<1|Females¹|<1", "Males, <1|Females, <1"),
        ("Dose 1|<1|Dose 2|<1|1 A note|2 Another", "Dose 1, <1|Dose 2, <1"),
        ("Tier 1|<1|Elsewhere|<1", "Tier 1, <1|Elsewhere, <1"),
        ("<1|Males|<1", "<1|Males, <1"),
        ("A|M|<1|F|<1|B|M|<1|F|<1", "A, M, <1|A, F, <1|B, M, <1|B, F, <1"),
    ],
)
def test_sub_headings_tell_repeated_labels_apart(read, rows, names):
    lines, values = [], []
    for at, label in enumerate(rows.split("|")):
        has_values = label in ("<1", "1-4", "90+")
        lines.append(f"{label},{at},0,0" if has_values else f"{label},,,")
        values += [at] * has_values
    table = read(HEAD + "\n".join(lines))
    assert table.iloc[0].to_dict() == dict(zip(names.split("|"), values, strict=True))


def test_a_row_without_values_is_no_sub_heading(read):
    table = read(HEAD + "M\n<1,1,1,1\n1-4,2,2,2\n5+,3,3,3\nF\n<1,4,4,4\n1-4,,,\n5+,6,6,6\n")
    assert table["F, 5+"].tolist() == [6, 6, 6]


def test_a_merged_label_tells_repeated_labels_apart(read):
    table = read(f"sex,{HEAD}M,<1,1,1,1\n,1-4,2,2,2\nF,<1,3,3,3\n,1-4,4,4,4\n")
    assert table.iloc[0].to_dict() == {"M, <1": 1, "M, 1-4": 2, "F, <1": 3, "F, 1-4": 4}


@needs_shared
@pytest.mark.parametrize(
    ("sheet", "column", "first", "last"),
    [
        ("Weekly figures 2020", "Males, <1", 30, 16),
        ("Weekly figures 2020", "Females, 90+", 1916, 1392),
        ("Covid-19 - Weekly occurrences", "Persons, 40-44", 0, 12),
    ],
)
def test_the_published_weekly_deaths(sheet, column, first, last):
    table = read_series(SHARED / "data" / "files" / "ons_weekly_deaths_2020.xlsx", sheet=sheet)
    assert len(table) == 53
    assert table.loc[["2020-01-03", "2021-01-01"], column].tolist() == [first, last]


def test_years_head_columns_but_counts_like_years_do_not(read):
    table = read("name,code,2018,2019,2020,\nChad,TCD,1,2,3,\n")
    assert table["Chad"].to_dict() == {pd.Timestamp(2017 + n, 1, 1): n for n in (1, 2, 3)}
    assert read("area,year,a,b\nA,2019,2020,2021\nA,2020,5,6\n")["a"].tolist() == [2020, 5]


@pytest.mark.parametrize(
    "text",
    [
        "Period,2020-03-01,2020-03-31\nRows,2,2\nyear,week,n\n2020,10,1\n2020,11,2\n",
        "date,2018,2019,2020\n43892,1,2,3\n43899,4,5,6\n",
    ],
)
def test_dates_in_a_title_or_years_as_names_do_not_turn_a_table(read, text):
    assert read(text).index.strftime("%F").tolist() == ["2020-03-02", "2020-03-09"]


def test_dates_that_run_both_ways_need_date(read):
    text = "onset,2020-03-02,2020-03-03\n2020-03-01,1,2\n2020-03-02,0,4\n"
    with pytest.raises(DataError, match="line 1 has several dates.*date="):
        read(text)
    assert read(text, date="onset")["2020-03-03"].tolist() == [2, 4]


def test_the_arguments_settle_what_they_settle_down_a_column(read):
    table = read("a;3/4/20;4/4/20\nA;1.234;<5\n", dayfirst=True, decimal=",", missing="<5")
    assert table["A"].dropna().to_dict() == {pd.Timestamp("2020-04-03"): 1234}


@pytest.mark.parametrize(
    ("text", "options", "complaint"),
    [
        ("a,3/4/20,4/4/20\nA,1,2\n", {}, r"'3/4/20' \(line 1, column 2\).*dayfirst="),
        (CLEAN.replace("1234", "12o4"), {}, "line 2, column '2020-03-13' has '12o4'"),
        (CLEAN + "West,x,x,x\n", {}, "line 4, column '2020-03-12' has 'x'"),
        (CLEAN.replace("1234", "1,234"), {}, "line 2 has more cells"),
        (CLEAN + "West,1,2", {}, "line 4 has 3 cells"),
        (CLEAN.replace("2020-03-13", "later"), {}, "'later' among its dates, in column 3"),
        (CLEAN.replace("03-14", "03-41"), {}, "'2020-03-41' among its dates"),
        (CLEAN.replace("2020-03-12", "12 March"), {}, "'12 March' among its dates"),
        (CLEAN.replace("03-14", "03-13"), {}, "'2020-03-13'.*more than one column"),
        (CLEAN.replace("South", "North"), {}, "lines 2, 3 are all labelled 'North'"),
        (HEAD + ",m,f,m\n" + BODY, {}, "line 1 has several dates"),
        ("week,2018,2019,2020\n1,5,6,7\n2,5,6,7\n", {}, "no column of dates"),
        (CLEAN.replace("2020-03-14", "3/14"), {}, "'3/14' among its dates"),
        (CLEAN, {"columns": "Nroth"}, "Did you mean 'North'"),
        (CLEAN, {"where": {"aera": "North"}}, "Did you mean 'area'"),
        (CLEAN, {"date": "area"}, "Leave out date="),
    ],
)
def test_a_fault_is_named(read, text, options, complaint):
    with pytest.raises(DataError, match=f"^series.csv: .*{complaint}"):
        read(text, **options)
