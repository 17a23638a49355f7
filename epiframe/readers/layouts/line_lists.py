"""Recognises a table that has a row for each case, and counts its cases by date."""

import datetime
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from epiframe.errors import DataError
from epiframe.readers import timestamps
from epiframe.readers.cells import MAX_ROWS, Cell, Row, cells_at, first_of, show, show_all
from epiframe.readers.dates.column import NUMBERS, DateColumn
from epiframe.readers.numbers import is_missing, is_number, to_number
from epiframe.readers.request import CASES, Request
from epiframe.readers.tables.headers import Header
from epiframe.readers.tables.selection import is_text
from epiframe.readers.words import names_counts, words_of

ADVICE_ON_CASES = "If each row is a case, pass count=True to count them by date."

_IDENTIFIERS = frozenset({"id", "caseid", "case", "patient", "person", "name"})
_AGES = frozenset({"age", "alter", "edad", "eta"})
_MOST_LINES_SHOWN = 5


def is_line_list(rows: list[Row], header: Header, dated: Collection[int]) -> bool:
    """Tell whether rows describe people: each has an identifier, or no number but an age."""
    names = {place: name for place, name in header.names.items() if place not in dated}
    if any(map(names_counts, names.values())):
        return False
    has_numbers = False
    for place, name in names.items():
        cells, words = cells_at(rows, place), words_of(name)
        if not _IDENTIFIERS.isdisjoint(words) and len(set(cells)) == len(cells):
            return True
        has_numbers |= _AGES.isdisjoint(words) and any(map(is_number, cells)) and not is_text(cells)
    return not has_numbers


def doubt_cases(rows: list[Row], undated: list[Row], dates: DateColumn, request: Request) -> None:
    """Warn of cases that cannot be counted, and of rows that may each stand for several."""
    if undated:
        lines = first_of([row.line for row in undated[:_MOST_LINES_SHOWN]], len(undated))
        gaps = dict.fromkeys(c for row in undated for c in dates.parts(row) if is_missing(c))
        request.doubt(
            f"{len(undated):,} of {len(rows) + len(undated):,} cases "
            f"{'has' if len(undated) == 1 else 'have'} no date in column {show(dates.name)} (line "
            f"{lines}), and the counts leave out the undated. Name another column with date=, "
            f"or accept that with missing=[{show_all(gaps)}]."
        )
    for place, name in dates.header.names.items():
        if request.columns is None and place not in dates.places and names_counts(name):
            sizes = (to_number(cell, ".") or 0 for cell in set(cells_at(rows, place)))
            if max(sizes) > 1:
                request.doubt(
                    f"each row is counted as one case, but column {show(name)} seems to hold "
                    "counts. Leave out count= to read those, or pass columns=[] to count the rows."
                )
                return


def count_cases(
    times: "pd.Index[Any]", first: Cell, dates: DateColumn, request: Request
) -> pd.DataFrame:
    """Count the cases in each period from the first to the last. `first` is a date as written."""
    step = max(request.step, 1) if request.unit != "year" else 1
    if isinstance(times, pd.DatetimeIndex):
        times = times.normalize()
        if request.weeks:
            since = (times.day_of_week.to_numpy() + (request.weeks == "mmwr")) % 7
            times = times - since.astype("timedelta64[D]")
        period = "7D" if request.weeks else _period(first, dates, step)
        is_regular = len(dates.places) == 1 or dates.unit != NUMBERS
        every: pd.Index[Any] = (
            pd.date_range(times.min(), times.max(), freq=period, unit="us").normalize()
            if is_regular
            else _within_years(times, step)
        )
    else:
        count = round((times.max() - times.min()) / step) + 1
        if count > MAX_ROWS:
            raise DataError(f"the cases span more than {MAX_ROWS:,} periods. Check unit=.")
        every = pd.Index((round(times.min() / step) + np.arange(count)) * step).astype(times.dtype)
    index = pd.Index(every.union(times.unique()).to_numpy(), name=times.name)
    return times.value_counts().reindex(index, fill_value=0).to_frame(CASES)


def _period(first: Cell, dates: DateColumn, step: float) -> str | datetime.timedelta:
    """Count by the day, unless the file dates its cases only to the week, month or year."""
    stamp = None if dates.unit == NUMBERS else dates.stamp(first)
    if stamp is None:
        return datetime.timedelta(days=step)
    if stamp.week:
        return "D" if stamp.week.day else "7D"
    if dates.unit == "year" and len(str(first)) == 4:
        return "YS"
    if timestamps.is_numbered_period(first) or timestamps.form_of(first) == timestamps.PERIOD_FORM:
        return "QS" if dates.unit == "quarter" or "q" in str(first).lower() else "MS"
    return "D"


def _within_years(times: pd.DatetimeIndex, step: float) -> pd.DatetimeIndex:
    """List the periods that are numbered afresh from each 1 January."""
    days = pd.date_range(times.min(), times.max(), unit="us")
    offsets = np.floor(np.arange(max(round(365 / step), 1)) * step)
    return days[np.isin(days.day_of_year - 1, offsets)]
