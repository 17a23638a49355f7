"""Reads all dates of a column in one way, and makes an index of them."""

import datetime
import itertools
from collections.abc import Callable

import numpy as np
import pandas as pd

from epiframe.errors import DataError
from epiframe.readers import timestamps
from epiframe.readers.cells import Cell
from epiframe.readers.timestamps import Stamp

_EPOCH = datetime.datetime(1970, 1, 1)
_MICROSECOND = datetime.timedelta(microseconds=1)
_YEAR = datetime.timedelta(days=360)


def make_index(stamps: list[Stamp], dayfirst: bool) -> pd.DatetimeIndex:
    """Make an index of days, or of times if some day has several."""
    times = (stamp.day_first if dayfirst else stamp.month_first for stamp in stamps)
    micros = [(time - _EPOCH) // _MICROSECOND for time in times if time is not None]
    ticks = np.array(micros, dtype=np.int64).view("datetime64[us]")
    days = ticks.astype("datetime64[D]")
    if len(np.unique(days)) == len(np.unique(ticks)) and not _differ_by_zone(stamps):
        return pd.DatetimeIndex(days.astype("datetime64[us]"), name="date")
    offsets = [stamp.offset for stamp in stamps]
    if None in offsets:
        return pd.DatetimeIndex(ticks, name="date")
    return pd.DatetimeIndex(ticks - np.array(offsets, "timedelta64[us]"), name="date", tz="UTC")


def _differ_by_zone(stamps: list[Stamp]) -> bool:
    """Tell whether one local time is two instants, as it is when the clocks go back."""
    return len({stamp[:2] for stamp in stamps}) < len(set(stamps))


def is_day_first(
    stamps: dict[Cell, Stamp], cite: Callable[[Cell], str], dayfirst: bool | None
) -> bool:
    """Settle whether the day comes before the month, from every date in the file."""
    _check_one_form(stamps, cite)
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
    """Refuse a month or a bare number among days: it is a subtotal or a slip."""
    forms = {timestamps.form_of(cell): cell for cell in reversed(stamps)}
    if len(forms) > 1:
        mixed = ", and ".join(f"{cite(cell)} is {form}" for form, cell in forms.items())
        raise DataError(f"{mixed}. Write all dates in one way, and remove any subtotals.")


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
