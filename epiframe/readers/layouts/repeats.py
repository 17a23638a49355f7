"""Refuses rows that are not one series, and says how to make them one."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from epiframe.errors import DataError, listing
from epiframe.readers.cells import Row, cells_at, first_of
from epiframe.readers.layouts.line_lists import ADVICE_ON_CASES, is_line_list
from epiframe.readers.tables.headers import Header
from epiframe.readers.tables.selection import advise_where, is_text
from epiframe.readers.tables.subheadings import with_sections

_MOST_DATES_SHOWN = 5


def check_one_series(
    rows: list[Row],
    times: "pd.Index[Any]",
    header: Header,
    dated: Sequence[int],
    chosen: Sequence[int],
) -> None:
    """Refuse rows of several series. `dated` and `chosen` are the columns of date and where."""
    if times.has_duplicates:
        raise _repeated_dates(rows, times, header, dated)
    if len(header.names) == 1:
        raise DataError(f"the file has nothing but dates. {ADVICE_ON_CASES}")
    days = times.normalize() if isinstance(times, pd.DatetimeIndex) else times
    if not 1 < days.nunique() < len(times):
        return
    # Regions that each report at their own hour repeat no instant, and are still several series.
    for place in header.names.keys() - {*dated, *chosen}:
        cells = cells_at(rows, place)
        labels = list(dict.fromkeys(cells))
        recur = "" not in labels and 2 * len(labels) <= len(rows) and is_text(labels)
        if recur and len(set(zip(days.to_numpy().tolist(), cells, strict=True))) == len(rows):
            raise _repeated_dates(rows, days, header, dated)


def _repeated_dates(
    rows: list[Row], times: "pd.Index[Any]", header: Header, dated: Sequence[int]
) -> DataError:
    """Word the complaint about dates that occur twice, with the column that tells them apart."""
    rows, header = with_sections(rows, header)
    is_repeated = times.duplicated(keep=False)
    repeats = times[is_repeated].unique().sort_values()
    shown = [str(time).removesuffix(" 00:00:00") for time in repeats[:_MOST_DATES_SHOWN]]
    lines = [rows[at].line for at in (times == repeats[0]).nonzero()[0]]
    keys = times.to_numpy().tolist()
    pairs = [(keys[at], rows[at]) for at in is_repeated.nonzero()[0]]
    choice = advise_where(pairs, header, [p for p in header.names if p not in dated], "series")
    may_be_cases = is_line_list(rows, header, dated)
    # Series share all their dates, and cases only some.
    if may_be_cases and not (is_repeated.all() and len(repeats) > 1):
        advice = f"{ADVICE_ON_CASES} If not, choose one series by its labels."
    elif choice:
        advice = f"{choice} {ADVICE_ON_CASES}" if may_be_cases else choice
    else:
        advice = (
            "No column of labels tells them apart for where=. Correct the dates, or add up those "
            f"rows. {ADVICE_ON_CASES}"
        )
    return DataError(
        f"dates are repeated: {first_of(shown, len(repeats))} "
        f"(the first on lines {listing(lines)}). {advice}"
    )
