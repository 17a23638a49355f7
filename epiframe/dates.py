"""Day numbers and calendar dates, each in terms of the other."""

import datetime
import numbers
import re
import zoneinfo
from collections.abc import Iterable, Sequence
from typing import cast

import attrs
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from epiframe.errors import ModelError, warn
from epiframe.pickling import stored
from epiframe.quiet import quietly

DATE_TYPES = (datetime.date, np.datetime64)
LENGTH_TYPES = (datetime.timedelta, np.timedelta64)

_DATE_OR_TEXT = (str, *DATE_TYPES)
_DAY = np.timedelta64(86_400_000_000, "us")
_LAST_DATE = np.datetime64("9999-12-30", "us")
_DEFAULT_START = pd.Timestamp("2020-01-01").as_unit("us")
_YEARS_AHEAD = 30  # within which a number may be meant as a year
_ZONE_SUFFIX = re.compile(r"(.*\d)\s+([A-Z]{3,4}|[A-Za-z]+(?:/[\w+-]+)+)")
_YEAR_FIRST = re.compile(r"\d{4}[-/.]\d{1,2}([-/.]\d{1,2}|$)|\d{8}(T|$)")
_ISO_DATE = re.compile(r"\d{4}-\d\d?-\d\d?([T ]\d\d:.*)?")
_MONTH = (
    r"(jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|sep(t|tember)?"
    r"|oct(ober)?|nov(ember)?|dec(ember)?)"
)
_DATE_LIKE = re.compile(
    rf"\d{{1,4}}([-/.])\d\d?\1\d{{1,4}}|\d{{4}}-\d\d$|(\d\d?\w*[ -])?{_MONTH}([ ,.]+|-)\d"
    r"|[12]\d{3}[01]\d[0-3]\d$",
    re.IGNORECASE,
)


def looks_like_date(value: object) -> bool:
    """Tell a date from a day number or an expression."""
    if isinstance(value, str):
        return _DATE_LIKE.match(value.strip()) is not None
    return isinstance(value, DATE_TYPES)


def is_surely_date(value: object) -> bool:
    """Tell a date from a number where either could stand: "1/70/365" is arithmetic."""
    return isinstance(value, DATE_TYPES) or (
        isinstance(value, str) and _ISO_DATE.fullmatch(value.strip()) is not None
    )


def to_timestamp(value: object, role: str) -> pd.Timestamp:
    """Read a date, refusing any that could be read in two ways."""
    if isinstance(value, str):
        stamp = _parse_date(value.strip(), role)
    elif isinstance(value, DATE_TYPES) and not pd.isna(value):
        stamp = pd.Timestamp(value)
    else:
        raise ModelError(f"{role} must be a date such as '2020-03-23', not {value!r}.")
    return stamp.as_unit("us")


def to_index(values: Iterable[object], role: str) -> pd.DatetimeIndex:
    """Read several dates. pandas 2 would take them as nanoseconds, which miss distant years."""
    stamps = [to_timestamp(value, role) for value in values]
    if len({stamp.tz is None for stamp in stamps}) > 1:
        raise ModelError(f"{role} mixes dates with and without a time zone.")
    index = pd.DatetimeIndex(np.array([stamp.to_datetime64() for stamp in stamps]))
    return index if stamps[0].tz is None else index.tz_localize("UTC").tz_convert(stamps[0].tz)


def _parse_date(text: str, role: str) -> pd.Timestamp:
    zoned = _ZONE_SUFFIX.fullmatch(text)
    try:
        if zoned:
            return _parse_date(zoned[1], role).tz_localize(zoneinfo.ZoneInfo(zoned[2]))
        if _YEAR_FIRST.match(text):
            return pd.Timestamp(text)
        with quietly():  # pandas warns when it overrules `dayfirst`
            readings = {pd.to_datetime(text, dayfirst=first) for first in (True, False)}
    except ModelError:
        raise
    except (ValueError, TypeError, OverflowError, zoneinfo.ZoneInfoNotFoundError):
        readings = set()
    if not readings or not looks_like_date(text):
        raise ModelError(f"{role}: {text!r} is not a date. Write year-month-day, as '2020-03-23'.")
    if len(readings) > 1 or not re.search(r"\d{4}", text):
        raise ModelError(f"{role}: {text!r} is ambiguous. Write year-month-day, as '2020-03-23'.")
    return readings.pop()


def to_days(value: object, role: str) -> float:
    """Read a finite length of time given in days or as a timedelta."""
    if type(value) is int and abs(value) < 2**53:
        return float(value)
    if isinstance(value, LENGTH_TYPES):
        value = pd.Timedelta(value) / pd.Timedelta(days=1)
    if isinstance(value, bool) or not isinstance(value, (float, int, numbers.Real)):
        raise ModelError(f"{role} must be a number of days or a timedelta, not {value!r}.")
    if not -1e300 < cast(float, value) < 1e300:
        raise ModelError(f"{role} must be finite, not {value!r}.")
    return float(value)


def days_if_timedelta(value: object, role: str) -> object:
    """Turn a timedelta into days, and leave anything else as it is."""
    return to_days(value, role) if isinstance(value, LENGTH_TYPES) else value


def to_positive_days(value: object, role: str) -> float:
    """Read a length of time that must be above zero."""
    days = to_days(value, role)
    if days <= 0:
        raise ModelError(f"{role} must be above 0, not {days:g}.")
    return days


@stored("calendar")
@attrs.frozen(cache_hash=True)
class Calendar:
    """Ties day 0 to a date.

    Whole days follow the wall clock, so they are 23 or 25 hours long when daylight saving
    changes, and a fraction is that share of the day it falls in.
    """

    wall_start: np.datetime64
    zone: datetime.tzinfo | None = attrs.field(eq=str)
    is_dated: bool  # False when the user gave no start, and so thinks in day numbers

    @staticmethod
    def starting(start: object) -> "Calendar":
        """Make the calendar whose day 0 is `start`, or the default one for None."""
        if start is None:
            return _UNDATED
        stamp = to_timestamp(start, "start")
        return Calendar(stamp.tz_localize(None).to_datetime64(), stamp.tz, is_dated=True)

    @property
    def first_midnight(self) -> float:
        """The day number of the first midnight after the start."""
        return 1.0 - float((self.wall_start - self.wall_start.astype("datetime64[D]")) / _DAY)

    @property
    def last_day(self) -> float:
        """The highest day number that has a date."""
        return float((_LAST_DATE - self.wall_start) / _DAY)

    def dates(self, days: ArrayLike) -> pd.DatetimeIndex:
        """Turn day numbers into dates."""
        times = np.asarray(days, dtype=np.float64)
        whole = np.floor(times)
        if self.zone is None:
            instants = self.wall_start + whole.astype(np.int64) * _DAY
            return pd.DatetimeIndex(instants + _share(_DAY, times - whole), name="date")
        begins, ends = self._instants(whole), self._instants(whole + 1)
        index = pd.DatetimeIndex(begins + _share(ends - begins, times - whole), name="date")
        return index.tz_localize("UTC").tz_convert(self.zone)

    def days(self, dates: pd.DatetimeIndex) -> NDArray[np.float64]:
        """Turn dates into day numbers. Dates without a time zone are read as local."""
        dates = dates.as_unit("us")
        if dates.tz is not None and self.zone is not None:
            dates = dates.tz_convert(self.zone)
        wall = dates.tz_localize(None).to_numpy()
        elapsed: NDArray[np.float64] = (wall - self.wall_start) / _DAY
        if self.zone is None:
            return elapsed
        instants = self._localize(wall) if dates.tz is None else dates.tz_convert(None).to_numpy()
        whole = np.floor(elapsed)
        begins, ends = self._instants(whole), self._instants(whole + 1)
        return np.asarray(whole + (instants - begins) / (ends - begins), dtype=np.float64)

    def day(self, moment: object, role: str) -> float:
        """Read a day number, a date, or a timedelta from the start, as a day number."""
        if isinstance(moment, _DATE_OR_TEXT):
            return float(self.days(to_index([moment], role))[0])
        return to_days(moment, role)

    def end_of_run(self, until: object) -> float:
        """Read the day or date that a run goes up to."""
        day = self.day(until, "The end of the run")
        if day >= 0 and not self.is_dated and isinstance(until, _DATE_OR_TEXT):
            warn(f"The run ends on a date, which is day {day:g}. {self.no_start()}")
        if day < 0:
            raise ModelError(
                f"The run would end ({until}) before it starts ({self.dates([0])[0]})."
            )
        return day

    def like_years(self, days: Sequence[float]) -> str:
        """Say what to write for day numbers that seem to be years of a dated run, if they do."""
        year = pd.Timestamp(self.wall_start).year
        is_near = min(days) - _YEARS_AHEAD <= year <= max(days) and min(days) > year - 200
        if not (self.is_dated and is_near and max(days) < year + 200 and days[0] % 1 == 0):
            return ""
        date = self.dates(days[:1])[0].date()
        return (
            f"is read as a day number, and day {days[0]:g} is {date}. If that is meant, write "
            f"that date. For the year, write '{days[0]:g}-01-01'."
        )

    def no_start(self, begins: object = None) -> str:
        """Say what became of a run that was given no start, and what to write."""
        default = str(self.dates([0])[0].date())
        own = (
            "" if begins is None else f"start={str(begins)!r}, where the model was fitted from, or "
        )
        return (
            f"The run was given no start=, so it begins on {default}. Write {own}start={default!r} "
            "if that is meant, or give the date that the initial values are for."
        )

    def _instants(self, whole_days: NDArray[np.float64]) -> NDArray[np.datetime64]:
        return self._localize(self.wall_start + whole_days.astype(np.int64) * _DAY)

    def _localize(self, wall: NDArray[np.datetime64]) -> NDArray[np.datetime64]:
        earlier_of_two = np.ones(len(wall), dtype=bool)
        local = pd.DatetimeIndex(wall).tz_localize(
            self.zone, ambiguous=earlier_of_two, nonexistent="shift_forward"
        )
        return local.tz_convert(None).to_numpy()


def _share(
    length: np.timedelta64 | NDArray[np.timedelta64], fraction: NDArray[np.float64]
) -> NDArray[np.timedelta64]:
    microseconds = np.rint(length.astype(np.int64) * fraction)
    return np.asarray(microseconds, dtype=np.int64).view("timedelta64[us]")


_UNDATED = Calendar(_DEFAULT_START.to_datetime64(), None, is_dated=False)
