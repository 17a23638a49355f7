"""Reads the date in one cell, in each way that it could be meant."""

import datetime
import functools
import re
from typing import NamedTuple

import epiweeks

from epiframe.readers.cells import Cell, fold
from epiframe.readers.numbers import is_number
from epiframe.readers.words import MONTHS, is_weekday

SERIAL_FORM = "a serial number"
PERIOD_FORM = "a whole period"

_LONGEST = 60
_CENTURY_TURNS = 69  # as POSIX has it: 69 is 1969, and 68 is 2068
_SERIAL_ZERO = datetime.datetime(1899, 12, 30)
_SERIALS = (10_000, 80_000)  # 1927 to 2119; smaller numbers are more likely day numbers

_TIME = re.compile(
    r"(?:t|,? +(?:at +)?|(?<=[a-z]\d{4}):)"
    r"(\d\d?):(\d\d)(?::(\d\d)(?:[.,](\d+))?)? *(?:([ap])\.?m\.?)?(?: uhr)?"
    r" *(?:(z|utc|gmt)|(?:utc|gmt)?([+-])(\d\d):?(\d\d)?|[a-z]{2,3}t)?$"
)
_ISO = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d)?)?")  # common, and quick to read
_WEEKDAY = re.compile(r"([a-z-]{2,13})\.?,? +")
_YEAR_FIRST = re.compile(r"(\d{4})(?:[-/. 年년] ?)(\d\d?)(?:[-/. 月월] ?)(\d\d?)[.日일z]?")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)\.?")
_WEEK_WORD = r"(?:w|kw|cw|wk|week|woche|s)"
_WEEK = re.compile(rf"(?P<y>\d{{4}})[-/_, ]*{_WEEK_WORD}[-. ]*(?P<w>\d\d?)(?:-?(?P<d>[1-7]))?")
_WEEK_FIRST = re.compile(rf"{_WEEK_WORD}[-. ]*(?P<w>\d\d?)[-/_, ]+(?P<y>\d{{4}})(?P<d>)")
_PERIOD = re.compile(r"(?P<y>[12]\d{3})[-/m](?P<n>\d\d?)")
_PERIOD_FIRST = re.compile(r"(?P<n>\d\d?)[-/](?P<y>[12]\d{3})")
_BARE_PERIOD = re.compile(r"(?P<y>[12]\d{3})(?P<n>\d\d)")
_QUARTER = re.compile(r"(?P<y>[12]\d{3})[-/ ]?q(?P<n>[1-4])")
_QUARTER_FIRST = re.compile(r"q(?P<n>[1-4])[-/ ]?(?P<y>[12]\d{3})")
_NAMED = re.compile(r"\D+\d{4}|\d{4}\D+")
_COMPACT = re.compile(r"([12]\d{3})(\d\d)(\d\d)")
_SERIAL = re.compile(r"\d{5}([.,]\d+)?")
_BROKEN = re.compile(r"\d[\d./-]{3}\S*( [\d:]+)?|\d\d?\W+\w+\W+\d+|\w+\W+\d\d?\W+\d{4}")
_ANNOTATED = re.compile(r"[*†‡~ ]*(.*?)[*†‡: ]*(?:\(.*\)|\[.*\])?")
_FILLERS = re.compile(r"(?<=\d)(st|nd|rd|th|er)\b|\b(of|del?)\b")
_TOKENS = re.compile(r"\d+|[^\W\d_]+|[^-/.,' ]")


class Week(NamedTuple):
    """A numbered week, and the day in it, from 1, if one is named."""

    year: int
    number: int
    day: int | None = None

    def date(self, system: str) -> datetime.datetime | None:
        """Return the day in "iso" or "mmwr" weeks, or None if the year has no such week."""
        try:
            week = epiweeks.Week(self.year, self.number, "cdc" if system == "mmwr" else system)
            return datetime.datetime.fromordinal(week.startdate().toordinal() + (self.day or 1) - 1)
        except ValueError:
            return None


class Stamp(NamedTuple):
    """A date on the local clock, read with the day first and with the month first."""

    day_first: datetime.datetime | None
    month_first: datetime.datetime | None
    offset: datetime.timedelta | None = None
    week: Week | None = None  # a numbered week is dated for good once its system is settled

    def moved(self, by: datetime.timedelta) -> "Stamp":
        """Add the same time to both readings."""
        first, second = (day and day + by for day in (self.day_first, self.month_first))
        return self._replace(day_first=first, month_first=second)


def is_date(cell: Cell) -> bool:
    """Tell whether a cell is a date whatever its column is called."""
    return to_stamp(cell, None) is not None


def is_value(cell: Cell) -> bool:
    """Tell whether a cell is a number or a date."""
    return is_number(cell) or is_date(cell)


def to_stamp(cell: Cell, unit: str | None) -> Stamp | None:
    """Read a date. `unit` is what the column is known to hold, which lets bare numbers count."""
    text = str(cell)
    if not 4 <= len(text) <= _LONGEST or (unit is None and text.isdigit()):
        return None
    if _ISO.fullmatch(text):
        try:
            moment = datetime.datetime.fromisoformat(text)
        except ValueError:
            return None
        return Stamp(moment, moment)
    return _parse(text, unit)


def resembles_date(cell: Cell) -> bool:
    """Tell whether a cell was meant as a date, though it is misspelt, marked or has no year."""
    match = _ANNOTATED.fullmatch(fold(cell)) if len(str(cell)) <= _LONGEST else None
    text = match[1].strip() if match else ""
    return all(_month_and_numbers(text)) or is_date(text) or _BROKEN.fullmatch(text) is not None


def is_season(cell: Cell) -> bool:
    """Tell whether a cell could be two years in a row, as 2010/11 could."""
    match = _PERIOD.fullmatch(str(cell))
    return match is not None and match["n"] == f"{(int(match['y']) + 1) % 100:02}"


def period_number(cell: Cell) -> int | None:
    """Return the 11 of 2020-11, which could be a month or a week."""
    match = _PERIOD.fullmatch(str(cell)) or _PERIOD_FIRST.fullmatch(str(cell))
    return int(match["n"]) if match else None


def is_numbered_period(cell: Cell) -> bool:
    """Tell whether a cell is a year and a number, as 2020-11 and 202011 are."""
    return period_number(cell) is not None or _BARE_PERIOD.fullmatch(str(cell)) is not None


def short_year_parts(cell: Cell) -> tuple[int, int, int] | None:
    """Return the numbers of a date such as 20-03-15, in which any could be the year."""
    match = _YEAR_LAST.match(str(cell))
    return (int(match[1]), int(match[3]), int(match[4])) if match and len(match[4]) == 2 else None


def has_short_year(cell: Cell, year: int) -> bool:
    """Tell whether a date in a given year writes only two digits of it."""
    return str(year) not in str(cell) and form_of(cell) != SERIAL_FORM


def is_dotted(cell: Cell) -> bool:
    """Tell whether a date is written as 01.02.2020."""
    match = _YEAR_LAST.search(str(cell))
    return match is not None and match[2] == "."


def form_of(cell: Cell) -> str:
    """Tell the dates that name a day from whole periods and from serial numbers."""
    text = str(cell)
    if _ISO.fullmatch(text):
        return "a date"
    if _SERIAL.fullmatch(text):
        return SERIAL_FORM
    text = fold(text)
    week = _WEEK.fullmatch(text) or _WEEK_FIRST.fullmatch(text)
    periods = (_PERIOD, _PERIOD_FIRST, _NAMED, _QUARTER, _QUARTER_FIRST)
    is_period = not week["d"] if week else any(form.fullmatch(text) for form in periods)
    return PERIOD_FORM if is_period else "a date"


def make_date(year: int, month: int, day: int) -> datetime.datetime | None:
    """Make a date, or None if the calendar has no such day."""
    try:
        return datetime.datetime(year, month, day)
    except ValueError:
        return None


@functools.lru_cache(maxsize=2**16)
def _parse(text: str, unit: str | None) -> Stamp | None:
    text = fold(text).lstrip("'").replace("–", "-").replace("‑", "-").replace("‐", "-")
    clock = _TIME.search(text) if ":" in text else None
    try:
        time, offset = _time(clock) if clock else (datetime.timedelta(), None)
        text = text[: clock.start()] if clock else text
        stamp = _day(text, unit or ("date" if clock else None))
        if not any(stamp[:2]) and (weekday := _WEEKDAY.match(text)) and is_weekday(weekday[1]):
            stamp = _day(text[weekday.end() :], None)
        return stamp.moved(time)._replace(offset=offset) if any(stamp[:2]) else None
    except (ValueError, OverflowError):
        return None


def _time(clock: re.Match[str]) -> tuple[datetime.timedelta, datetime.timedelta | None]:
    hour, minute, second = (int(part or 0) for part in clock.group(1, 2, 3))
    if clock[5] and hour <= 12:
        hour = hour % 12 + (12 if clock[5] == "p" else 0)
    micro = int((clock[4] or "").ljust(6, "0")[:6])
    moment = datetime.datetime.min.replace(hour=hour, minute=minute, second=second)
    time = moment - datetime.datetime.min + datetime.timedelta(microseconds=micro)
    if clock[7]:
        offset = datetime.timedelta(hours=int(clock[8]), minutes=int(clock[9] or 0))
        return time, -offset if clock[7] == "-" else offset
    return time, datetime.timedelta() if clock[6] else None


def _day(text: str, unit: str | None) -> Stamp:
    if match := _YEAR_LAST.fullmatch(text):
        first, second, year = int(match[1]), int(match[3]), _year(match[4])
        return Stamp(make_date(year, second, first), make_date(year, first, second))
    week = _week(text, unit)
    day = (week.date("iso") or week.date("mmwr")) if week else _plain_day(text, unit)
    return Stamp(day, day, week=week)


def _week(text: str, unit: str | None) -> Week | None:
    if match := _WEEK.fullmatch(text) or _WEEK_FIRST.fullmatch(text):
        return Week(int(match["y"]), int(match["w"]), int(match["d"]) if match["d"] else None)
    match = _PERIOD.fullmatch(text) or _PERIOD_FIRST.fullmatch(text)
    if unit == "week":
        match = match or _BARE_PERIOD.fullmatch(text)
    if match and (unit == "week" or (unit is None and int(match["n"]) > 12)):
        return Week(int(match["y"]), int(match["n"]))
    return None


def _plain_day(text: str, unit: str | None) -> datetime.datetime | None:
    """Read a date in which the day and the month cannot be confused."""
    if match := _YEAR_FIRST.fullmatch(text):
        return make_date(*map(int, match.groups()))
    if match := _PERIOD.fullmatch(text) or _PERIOD_FIRST.fullmatch(text):
        return _period(match, unit)
    if match := _QUARTER.fullmatch(text) or _QUARTER_FIRST.fullmatch(text):
        return _period(match, "quarter")
    return (_bare_number(text, unit) if unit else None) or _with_month_name(text)


def _period(match: re.Match[str], unit: str | None) -> datetime.datetime | None:
    if unit == "period":  # of a length that only the user knows
        return None
    year, number = int(match["y"]), int(match["n"])
    return make_date(year, 3 * number - 2 if unit == "quarter" else number, 1)


def _bare_number(text: str, unit: str) -> datetime.datetime | None:
    if match := _COMPACT.fullmatch(text):
        return make_date(*map(int, match.groups()))
    if unit == "month" and (match := _BARE_PERIOD.fullmatch(text)):
        return _period(match, unit)
    if unit == "year" and len(text) == 4 and text.isdecimal():
        return make_date(int(text), 1, 1)
    if unit == "date" and _SERIAL.fullmatch(text):
        serial = float(text.replace(",", "."))
        if _SERIALS[0] <= serial <= _SERIALS[1]:
            return _SERIAL_ZERO + datetime.timedelta(seconds=round(serial * 86_400))
    return None


def _month_and_numbers(text: str) -> tuple[int, list[str]]:
    """Return the month that is a text's only word, or else 0, and the numbers beside it."""
    tokens = _TOKENS.findall(_FILLERS.sub(" ", text))
    words = " ".join(token for token in tokens if not token.isdecimal())
    return MONTHS.get(words, 0), list(filter(str.isdecimal, tokens))


def _with_month_name(text: str) -> datetime.datetime | None:
    month, numbers = _month_and_numbers(text)
    match numbers if month else None:
        case [year] if len(year) == 4:
            return make_date(int(year), month, 1)
        case [year, day] if len(year) == 4 and len(day) <= 2:
            return make_date(int(year), month, int(day))
        case [day, year] if len(day) <= 2 and len(year) in (2, 4):
            return make_date(_year(year), month, int(day))
    return None


def _year(digits: str) -> int:
    year = int(digits)
    if len(digits) > 2:
        return year
    return year + (1900 if year >= _CENTURY_TURNS else 2000)
