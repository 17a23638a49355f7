"""Finds the column of dates, or the columns of their parts."""

import itertools
import re
from collections.abc import Collection
from typing import NamedTuple

from epiframe.errors import DataError
from epiframe.readers import timestamps
from epiframe.readers.cells import Cell, Row, cells_at, fold, show, show_all
from epiframe.readers.numbers import is_missing, is_number, to_number
from epiframe.readers.request import Request
from epiframe.readers.tables.headers import Header, check_no_date_row
from epiframe.readers.timestamps import Stamp, to_stamp
from epiframe.readers.words import (
    MONTHS,
    is_note,
    unit_named,
    units_mentioned,
    week_system,
    words_of,
)

NUMBERS = "number"  # the unit of a column that counts time, in steps that the user gave
ADVICE_ON_NUMBERS = (
    'Numbers that count time need unit=: "day", "week", a number of days, or "year" for decimal '
    "years. Add origin= to date them."
)

_CELLS_SAMPLED = 60
_YEAR_AND_NUMBER = re.compile(r"\d{4}-\d{1,3}", re.ASCII)
_PARTS = (("year", "month", "day"), ("year", "week"), ("year", "month"), ("year", "quarter"))


class DateColumn(NamedTuple):
    """Where the dates are: one column, or the columns of their year and its parts."""

    header: Header
    places: tuple[int, ...]
    unit: str | None = None

    @property
    def name(self) -> str:
        """Its heading, or those of its parts."""
        return ", ".join(self.header.names[place] for place in self.places)

    def cell(self, row: Row) -> Cell:
        """Return a row's date as it is written, joining its parts."""
        if len(self.places) == 1:
            return row.at(self.places[0])
        year, *rest = map(_as_digits, self.parts(row))
        if not any(rest):
            return year
        period = str(MONTHS.get(fold(rest[0]).rstrip("."), rest[0]))
        return "-".join([year, period, *rest[1:]])

    def parts(self, row: Row) -> list[Cell]:
        """Return the cells that a row's date is made of."""
        return [row.at(place) for place in self.places]

    def cells(self, rows: list[Row]) -> list[Cell]:
        """Return the dates of many rows as they are written."""
        if len(self.places) == 1:
            return cells_at(rows, self.places[0])
        return list(map(self.cell, rows))

    def stamp(self, cell: Cell) -> Stamp | None:
        """Read a cell of this column."""
        return to_stamp(cell, self.unit)

    def is_time(self, cell: Cell) -> bool:
        """Tell whether a cell is a time as this column writes them."""
        if self.unit != NUMBERS:
            return self.stamp(cell) is not None
        return (
            is_number(cell)
            if len(self.places) == 1
            else bool(_YEAR_AND_NUMBER.fullmatch(str(cell)))
        )


def _as_digits(part: Cell) -> str:
    """Write 2020 for the 2020.0 that pandas saves in a column with gaps."""
    text = str(part)
    number = None if text.isdigit() else to_number(part, ".")
    return str(int(number)) if number and number.is_integer() else text


def find_dates(header: Header, request: Request) -> DateColumn:
    """Take the columns that the user names, or the only one that can be meant."""
    places, weeks = [header.place(name) for name in request.date], request.weeks
    if request.unit is not None:
        return _numbers(header, places, request.unit)
    if len(places) == 1:
        return _single(header, places[0], weeks, is_named=True)
    if places:
        return _from_parts(header, places, weeks) or _by_position(header, places)
    columns = [_single(header, place, weeks, is_named=False) for place in header.names]
    dated = list(filter(_holds_dates, columns))
    evident = [column for column in dated if _holds_dates(column._replace(unit=None))]
    parts = _from_parts(header, header.names, weeks)
    if parts and _holds_dates(parts):
        is_asked_for = weeks is not None and parts.unit == "week"
        is_surer = not evident and all(_is_derived(column.name) for column in dated)
        if is_asked_for or is_surer:
            return parts
    if dated:
        plain = [column for column in dated if weeks or not _is_derived(column.name)]
        return _only(evident or _unless_counts(plain or dated))
    parts = parts or _headed_date(columns) or _compact(header)
    if parts is None:
        check_no_date_row(header.above)
        raise DataError(
            f"found no column of dates among {show_all(header.names.values())} (line "
            f"{header.row.line}). Name it with date=. {ADVICE_ON_NUMBERS}"
        )
    return parts


def _numbers(header: Header, places: list[int], unit: str | float) -> DateColumn:
    """Take a column that counts time, or a year and the number of a period in it."""
    if not places:
        places = [place for place, name in header.names.items() if _names_time(name)]
        if len(places) != 1:
            raise DataError(
                "name the column that counts time with date=. The file has: "
                f"{show_all(header.names.values())}."
            )
    if len(places) > (1 if unit == "year" else 2):
        raise DataError(
            "with unit=, date= takes one column, or a year and the number of a period in it."
        )
    if len(places) == 2 and unit == "week":
        raise DataError(
            'the weeks of a year need weeks="iso" or weeks="mmwr" instead of unit=, or unit=7 if '
            "week 1 always begins on 1 January."
        )
    places.sort(key=lambda place: unit_named(header.names[place]) != "year")
    return DateColumn(header, tuple(places), NUMBERS)


def _names_time(name: str) -> bool:
    is_plain = words_of(name) in (["t"], ["time"], ["days"], ["weeks"])
    return is_plain or unit_named(name) is not None or units_mentioned(name) == {"period"}


def _sample(column: DateColumn) -> list[Cell]:
    cells = (column.cell(row) for row in column.header.below[: 10 * _CELLS_SAMPLED])
    # Notes below a short table must not outnumber its dates.
    values = (cell for cell in cells if not is_missing(cell) and not is_note(cell))
    return list(itertools.islice(values, _CELLS_SAMPLED))


def _single(header: Header, place: int, weeks: str | None, is_named: bool) -> DateColumn:
    column = DateColumn(header, (place,))
    units = units_mentioned(column.name)
    if weeks and units.isdisjoint(("month", "quarter", "period")):
        is_numbered = any(map(timestamps.is_numbered_period, _sample(column)))
        units = {"week"} if is_numbered else units
    if not is_named and not _holds_dates(column):
        # Bare numbers are dates only under a heading that says nothing but "date" or "week".
        is_bare = unit_named(column.name) in ("date", "week") or {"year", "month"} <= units
        return column._replace(unit=_unit(units)) if is_bare else column
    cells = set(column.cells(header.below))
    if "period" in units and any(map(timestamps.is_numbered_period, cells)):
        return column._replace(unit="period")
    periods = {timestamps.period_number(cell) or 0 for cell in cells}
    return column._replace(
        unit="week" if max(periods) > 12 and "month" not in units else _unit(units)
    )


def _unit(units: set[str]) -> str:
    return next(
        (unit for unit in ("date", "week", "month", "quarter", "year") if unit in units), "date"
    )


def _holds_dates(column: DateColumn) -> bool:
    cells = _sample(column)
    dates = sum(column.stamp(cell) is not None for cell in cells)
    with_digits = sum(any(map(str.isdigit, str(cell)[:20])) for cell in cells)
    return dates > 0 and 2 * dates >= with_digits and 10 * dates >= len(cells)


def _unless_counts(columns: list[DateColumn]) -> list[DateColumn]:
    """Refuse to take five-digit numbers for dates just because "data" is Italian for date."""
    for column in columns:
        first = _sample(column)[0]
        if fold(column.name) == "data" and timestamps.form_of(first) == timestamps.SERIAL_FORM:
            raise DataError(
                f"column {show(column.name)} may hold counts or a spreadsheet's dates, such as "
                f"{show(first)}. Name the column of dates with date=."
            )
    return columns


def _only(columns: list[DateColumn]) -> DateColumn:
    plain = [column for column in columns if unit_named(column.name) == "date"]
    if len(plain) == 1:
        return plain[0]
    first, *others = columns
    if all(first.cells(first.header.below) == other.cells(first.header.below) for other in others):
        return first
    raise DataError(
        f"several columns hold dates: {show_all(column.name for column in columns)}. "
        f"Choose one, as date={show(first.name)}."
    )


def _is_derived(name: str) -> bool:
    """Tell a heading that is often added beside a table's own dates, as "epiweek" is."""
    return week_system(name) in ("mmwr", "epi") or "".join(words_of(name)).endswith("ofyear")


def _from_parts(header: Header, places: Collection[int], weeks: str | None) -> DateColumn | None:
    """Find columns headed year, month and day, or year and week: derived ones if they add dates."""
    found = _parts_among(header, places, weeks)
    plain = _parts_among(header, [p for p in places if not _is_derived(header.names[p])], weeks)
    if weeks or not (plain and found) or plain == found:
        return found
    return max(plain, found, key=lambda c: sum(map(c.is_time, set(c.cells(header.below)))))


def _parts_among(header: Header, places: Collection[int], weeks: str | None) -> DateColumn | None:
    systems = {place: week_system(header.names[place]) for place in places}

    def preferring(system: str | None) -> dict[str | None, int]:
        order = sorted(systems, key=lambda p: (systems[p] == system, systems[p] in (None, "iso")))
        return {unit_named(header.names[place]): place for place in order}

    by_unit = preferring(None)
    days = _sample(DateColumn(header, (by_unit["date"],))) if "date" in by_unit else []
    if days and all(len(str(cell)) <= 2 for cell in days):
        by_unit.setdefault("day", by_unit["date"])
    for units in _PARTS:
        if all(unit in by_unit for unit in units):
            if "week" in units:  # around New Year, each system has its own year too
                by_unit = preferring(systems[preferring(weeks or "iso")["week"]])
            return DateColumn(header, tuple(by_unit[unit] for unit in units), units[-1])
    return None


def _by_position(header: Header, places: list[int]) -> DateColumn:
    mentioned = units_mentioned(header.names[places[1]])
    units = mentioned & {"week", "month", "quarter"}
    if len(places) == 3 and mentioned.isdisjoint(("week", "quarter", "period")):
        return DateColumn(header, tuple(places), "day")
    if len(places) == 2 and len(units) == 1:
        return DateColumn(header, tuple(places), units.pop())
    raise DataError(
        "date= takes one column, or those of the year, month and day, or a year and a column "
        "headed 'week', 'month' or 'quarter'. For other periods numbered from 1 January, give "
        "their days too, as unit=14 for biweeks."
    )


def _headed_date(columns: list[DateColumn]) -> DateColumn | None:
    """Fall back on a heading: yearly data, or dates so bad that the first should be named."""
    by_unit = {
        unit_named(c.name): c for c in sorted(columns, key=lambda c: not _is_derived(c.name))
    }
    if "date" in by_unit:
        return by_unit["date"]
    is_yearly = all(units_mentioned(column.name) <= {"year", "date"} for column in columns)
    return by_unit["year"]._replace(unit="year") if "year" in by_unit and is_yearly else None


def _compact(header: Header) -> DateColumn | None:
    """Find the only column of numbers that are all dates, as 20200323 is."""
    found = []
    for column in [DateColumn(header, (place,), "day") for place in header.names]:
        cells = list(filter(is_number, _sample(column)))
        if len(set(cells)) > 1 and all(map(column.stamp, cells)):
            found.append(column)
    return found[0] if len(found) == 1 else None
