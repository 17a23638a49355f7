"""Reads all dates of a column in one way, and makes an index of them."""

import datetime
import itertools
from collections.abc import Callable, Iterable, Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from epiframe.errors import DataError
from epiframe.readers import timestamps
from epiframe.readers.cells import Cell
from epiframe.readers.dates.weeks import date_weeks
from epiframe.readers.request import Request
from epiframe.readers.timestamps import Stamp

_EPOCH = datetime.datetime(1970, 1, 1)
_MICROSECOND = datetime.timedelta(microseconds=1)
_YEAR = datetime.timedelta(days=360)
_DOUBTFUL_YEARS = range(2050, 2069)  # a record of the 1950s is as likely as a projection
_OTHER_ORIGINS = {"R": "1970-01-01", "Stata or SAS": "1960-01-01"}
_SURELY_SERIAL = 29_221  # 1980 to a spreadsheet, and 2040 or later from those origins


def read_dates(
    chosen: Sequence[Cell],
    stamps: dict[Cell, Stamp],
    cite: Callable[[Cell], str],
    system: str | None,
    request: Request,
) -> pd.DatetimeIndex:
    """Date the `chosen` cells by all in the file. `system` is the weeks that its headings name."""
    dayfirst = _is_day_first(stamps, cite, request.dayfirst)
    _doubt_serials(stamps, cite, request)
    settled = stamps | date_weeks(chosen, stamps, cite, system, request)
    used = [settled[cell] for cell in chosen]
    times = (stamp.day_first if dayfirst else stamp.month_first for stamp in used)
    micros = [(time - _EPOCH) // _MICROSECOND for time in times if time is not None]
    ticks = np.array(micros, dtype=np.int64).view("datetime64[us]")
    offsets = [stamp.offset for stamp in used]
    # A case belongs to the day on the local clock.
    if request.count or None in offsets or not (_share_days(ticks) or _differ_by_zone(used)):
        return make_index(ticks)
    return pd.DatetimeIndex(ticks - np.array(offsets, "timedelta64[us]"), name="date", tz="UTC")


def make_index(ticks: NDArray[np.datetime64]) -> pd.DatetimeIndex:
    """Make an index of days, or of times if some day has several."""
    kept = ticks if _share_days(ticks) else ticks.astype("datetime64[D]")
    return pd.DatetimeIndex(kept.astype("datetime64[us]"), name="date")


def _share_days(ticks: NDArray[np.datetime64]) -> bool:
    return len(np.unique(ticks.astype("datetime64[D]"))) < len(np.unique(ticks))


def _doubt_serials(
    stamps: dict[Cell, Stamp], cite: Callable[[Cell], str], request: Request
) -> None:
    """Warn of a count of days that is as good a date from another program's day 0."""
    cell = next(iter(stamps))
    if timestamps.form_of(cell) != timestamps.SERIAL_FORM:
        return
    if max(int(str(other)[:5]) for other in stamps) < _SURELY_SERIAL:
        days = int(str(cell)[:5])
        others = ", or ".join(
            f'origin="{origin}" for {program} ({np.datetime64(origin) + np.timedelta64(days, "D")})'
            for program, origin in _OTHER_ORIGINS.items()
        )
        request.doubt(
            f"{cite(cell)} is read as a spreadsheet's date, {stamps[cell].day_first:%Y-%m-%d}, "
            f'but other programs count from other days. Pass origin="1899-12-30" for a '
            f"spreadsheet, {others}."
        )


def _differ_by_zone(stamps: list[Stamp]) -> bool:
    """Tell whether one local time is two instants, as it is when the clocks go back."""
    return len({stamp[:2] for stamp in stamps}) < len({stamp[:3] for stamp in stamps})


def _is_day_first(
    stamps: dict[Cell, Stamp], cite: Callable[[Cell], str], dayfirst: bool | None
) -> bool:
    """Settle whether the day comes before the month, from every date in the file."""
    for check in (_check_one_form, _check_not_seasons, _check_century, _check_not_swapped):
        check(stamps, cite)
    day_only = next((c for c, stamp in stamps.items() if stamp.month_first is None), None)
    month_only = next((c for c, stamp in stamps.items() if stamp.day_first is None), None)
    if day_only and month_only:
        raise DataError(
            f"{cite(day_only)} has the day first, and {cite(month_only)} the month. No dayfirst= "
            "fits both: correct the file."
        )
    if dayfirst is not None:
        if misfit := month_only if dayfirst else day_only:
            raise DataError(f"{cite(misfit)} is no date with dayfirst={dayfirst}.")
        return bool(dayfirst)
    if cell := _with_year_first(stamps):
        raise DataError(
            f"{cite(cell)} may begin or end with its year. Write four-digit years, or pass "
            "dayfirst= if the year is last."
        )
    if not (day_only or month_only) and (cell := _in_doubt(stamps)):
        raise DataError(
            f"{cite(cell)} is ambiguous: it could be {stamps[cell].day_first:%d %B} or "
            f"{stamps[cell].month_first:%d %B}. Pass dayfirst=True or dayfirst=False."
        )
    return not month_only


def _check_one_form(stamps: dict[Cell, Stamp], cite: Callable[[Cell], str]) -> None:
    """Refuse a month or a bare number among days: it is a subtotal or a mistake."""
    forms = {timestamps.form_of(cell): cell for cell in reversed(stamps)}
    if len(forms) > 1:
        mixed = ", and ".join(f"{cite(cell)} is {form}" for form, cell in forms.items())
        raise DataError(f"{mixed}. Write all dates in one way, and label any subtotal 'Total'.")


def _check_not_seasons(stamps: dict[Cell, Stamp], cite: Callable[[Cell], str]) -> None:
    if len(stamps) > 1 and all(map(timestamps.is_season, stamps)):
        raise DataError(
            f"{cite(next(iter(stamps)))} looks like a season of two years, not a month or a week. "
            "Write the day on which each begins, or name another column with date=."
        )


def _check_century(stamps: dict[Cell, Stamp], cite: Callable[[Cell], str]) -> None:
    for cell, stamp in stamps.items():
        day = None if stamp.week else stamp.day_first or stamp.month_first
        if day and day.year in _DOUBTFUL_YEARS and timestamps.has_short_year(cell, day.year):
            raise DataError(
                f"{cite(cell)} could be in {day.year - 100} or {day.year}. Write four-digit years."
            )


def _check_not_swapped(stamps: dict[Cell, Stamp], cite: Callable[[Cell], str]) -> None:
    """Refuse what a spreadsheet makes of foreign dates: it swaps those it can, and skips others."""
    converted = {c: s.day_first for c, s in stamps.items() if s.day_first == s.month_first}
    if not 0 < len(converted) < len(stamps) or any(not d or d.day > 12 for d in converted.values()):
        return
    if any(s.day_first and s.month_first for c, s in stamps.items() if c not in converted):
        return
    as_read = {c: day for c, s in stamps.items() if (day := s.day_first or s.month_first)}
    swapped = {c: d.replace(month=d.day, day=d.month) for c, d in converted.items() if d}
    if _distance((as_read | swapped).values()) < _distance(as_read.values()):
        cell = next(cell for cell in swapped if swapped[cell] != as_read[cell])
        text = next(cell for cell in stamps if cell not in converted)
        raise DataError(
            f"{cite(cell)} seems to have its day and month swapped by a spreadsheet that left "
            f"{cite(text)} as text. Import the file again, or write all dates in one way."
        )


def _distance(days: Iterable[datetime.datetime]) -> float:
    """Add up the steps from each date to the next, which are least when they are in order."""
    return sum(abs(later - day).total_seconds() for day, later in itertools.pairwise(days))


def _in_doubt(stamps: dict[Cell, Stamp]) -> Cell | None:
    # No country that writes dates with points puts the month first.
    unsure = (cell for cell, stamp in stamps.items() if stamp.day_first != stamp.month_first)
    return next(itertools.filterfalse(timestamps.is_dotted, unsure), None)


def _with_year_first(stamps: dict[Cell, Stamp]) -> Cell | None:
    """Return a date such as 20-03-15 if the series is shorter when the year is read first."""
    parts = map(timestamps.short_year_parts, stamps)
    days = (part and timestamps.make_date(2000 + part[0], *part[1:]) for part in parts)
    valid = [day for day in itertools.takewhile(bool, days) if day]
    if not valid or len(valid) < len(stamps):
        return None
    as_read = [day for stamp in stamps.values() if (day := stamp.day_first or stamp.month_first)]
    is_shorter = max(valid) - min(valid) + _YEAR < max(as_read) - min(as_read)
    return next(iter(stamps)) if is_shorter else None
