"""Turns numbers that count time into day numbers or dates."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from epiframe.errors import DataError
from epiframe.readers.cells import Row, cells_at, show
from epiframe.readers.dates.column import DateColumn
from epiframe.readers.dates.index import make_index
from epiframe.readers.numbers import to_number
from epiframe.readers.request import Request
from epiframe.readers.tables.values import narrow
from epiframe.readers.timestamps import to_stamp
from epiframe.readers.words import unit_named

_Floats = NDArray[np.float64]

_FIRST_DAY, _LAST_DAY = np.array(["1000-01-01", "9999-12-31"], "datetime64[D]").astype(float)
_SECONDS = 86_400
_ROUNDING_OF_MONTHS = 0.05  # a twelfth that is written with two decimals is out by 0.04 months


def check_counts_on(numbers: _Floats, rows: list[Row], dates: DateColumn, request: Request) -> None:
    """Refuse numbers that belong to a calendar: 202013, or weeks that begin again each year."""
    if len(dates.places) > 1 or request.unit == "year":
        return
    if request.step >= 1 and all(to_stamp(cell, "week") for cell in set(dates.cells(rows))):
        raise DataError(
            f"column {show(dates.name)} holds dates or weeks, such as {show(dates.cell(rows[0]))}, "
            "not a count of time. Leave out unit= and origin=."
        )
    for place, name in dates.header.names.items():
        if unit_named(name) == "year" and place not in dates.places:
            years = np.array([to_number(c, ".") for c in cells_at(rows, place)], np.float64)
            if (np.diff(years[np.lexsort((years, numbers))]) < 0).any():
                raise DataError(
                    f"column {show(dates.name)} begins again in each year. Name both, as "
                    f"date=[{show(name)}, {show(dates.name)}]."
                )


def read_elapsed(
    parts: list[_Floats], cite: Callable[[int], str], request: Request
) -> "pd.Index[Any]":
    """Make the index of a count of time, or of years and the periods in them."""

    def check(is_right: NDArray[np.bool_], fault: str) -> None:
        if not is_right.all():
            raise DataError(f"{cite(int(is_right.argmin()))} {fault}")

    numbers, step = parts[-1], request.step
    if len(parts) == 2:
        if request.origin is not None:
            raise DataError("the periods of a year count from 1 January. Leave out origin=.")
        days = _new_year(parts[0]) + (numbers - 1) * step
        is_inside = (numbers >= 1) & (days < _new_year(parts[0] + 1))
        check(is_inside, f"is outside its year, with periods of {step:g} days numbered from 1.")
    elif request.unit == "year":
        is_year = (numbers >= 1000) & (numbers < 9999)
        check(is_year, "is no year such as 1931.25. For years since a start, pass unit=365.25.")
        days = _decimal_years(numbers)
    else:
        # A case belongs to the whole day, or the longer period, in which it falls.
        periods = np.floor(numbers) if request.count and step >= 1 else numbers
        check(np.abs(numbers) < 1e15 / step, "is too large a number of days.")
        if request.origin is None:
            days = np.floor(periods * step) if request.count and step < 1 else periods * step
            index: pd.Index[Any] = pd.Index(narrow(days), name="day")
            return index
        days = periods * step + (request.origin - np.datetime64(0, "D")) / np.timedelta64(1, "D")
    is_dated = (days >= _FIRST_DAY) & (days <= _LAST_DAY)
    check(is_dated, "is not in the years 1000 to 9999. Check unit= and origin=.")
    return make_index(np.rint(days * _SECONDS).astype(np.int64).view("datetime64[s]"))


def _new_year(years: _Floats) -> _Floats:
    return _month_starts(12 * np.floor(years))


def _month_starts(months: _Floats) -> _Floats:
    """Return the days since 1970 of months that are counted from the year 0."""
    since = (months - 12 * 1970).astype(np.int64).view("datetime64[M]")
    return since.astype("datetime64[D]").astype(np.float64)


def _decimal_years(years: _Floats) -> _Floats:
    """Return the days since 1970, keeping regular the months or weeks that the years stood for."""
    distinct = np.unique(years)
    months = np.rint(12 * distinct)
    is_twelfths = np.allclose(12 * distinct, months, rtol=0, atol=_ROUNDING_OF_MONTHS)
    if is_twelfths and len(months) > 1 and np.diff(months).min() == 1:
        return _month_starts(np.rint(12 * years))
    first, last = _new_year(years), _new_year(years + 1)
    exact = first + (years % 1) * (last - first)
    days: _Floats = np.floor(exact + 0.45)  # the nearest midnight, but noon is in its own day
    # Years of 365.25 days drift against the calendar's, which would make some weeks 6 days long.
    elapsed = (years - distinct[0]) * 365.25
    if np.allclose(elapsed, np.rint(elapsed), rtol=0, atol=0.02):
        days = days.min() + np.rint(elapsed)
    return days if len(np.unique(days)) == len(distinct) else exact
