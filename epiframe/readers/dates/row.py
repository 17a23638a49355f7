"""Finds a row of dates that head the columns of a table."""

import itertools
import re
from typing import NamedTuple

from epiframe.errors import DataError
from epiframe.readers.cells import Cell, Row, one_line, show
from epiframe.readers.numbers import is_meant_as_number, is_missing, is_number
from epiframe.readers.tables.headers import Header, name_columns
from epiframe.readers.timestamps import Stamp, is_date, period_number, resembles_date, to_stamp
from epiframe.readers.words import is_total, unit_named

_ROWS_SEARCHED = 50
_ROWS_SAMPLED = 20
_DATES_SAMPLED = 60
_FEWEST_BARE_DATES = 3
_YEARS = range(1500, 2200)
_RANGE = re.compile(r"(\d{1,8}) ?(to|through|bis|[-–]) ?(\d{1,8})", re.IGNORECASE)
_FIGURES = re.compile(r"\d[\d\W]*")


class DateRow(NamedTuple):
    """The headings of a table, the places of those that are dates, and what each date says."""

    header: Header
    places: list[int]
    stamps: dict[Cell, Stamp]

    @property
    def labels(self) -> Header:
        """The headings of the columns that describe a row."""
        dated = set(self.places)
        names = {p: name for p, name in self.header.names.items() if p not in dated}
        return self.header._replace(names=names)


def find_date_row(rows: list[Row], has_weeks: bool) -> DateRow | None:
    """Find dates with numbers under them, in a table that has no dates down a column."""
    for at, row in enumerate(rows[:_ROWS_SEARCHED]):
        above, below = rows[:at], rows[at + 1 : at + 1 + _ROWS_SAMPLED]
        stamps = _written_dates(row, has_weeks) or _bare_dates(row, above, below, has_weeks)
        places = [place for place, cell in enumerate(row.cells) if cell in stamps]
        if places and _head_numbers(places, below) and not _run_down(below):
            names = name_columns(list(map(one_line, row.cells)), rows[at + 1 :])
            dates = DateRow(Header(row, names, above, rows[at + 1 :]), places, stamps)
            _check_other_headings(dates)
            return dates
        if len(row.filled) > 2 and any(map(is_date, row.cells)) and any(map(is_number, row.cells)):
            break  # a record of a table that runs down
    return None


def _written_dates(row: Row, has_weeks: bool) -> dict[Cell, Stamp]:
    periods = (period_number(cell) or 0 for cell in row.cells)
    says_week = has_weeks or unit_named(row.filled[0]) == "week"
    unit = "week" if says_week or max(periods) > 12 else None
    stamps = {c: stamp for c in row.filled if is_date(c) and (stamp := to_stamp(c, unit))}
    return stamps if len(stamps) > 1 else {}


def _bare_dates(row: Row, above: list[Row], below: list[Row], has_weeks: bool) -> dict[Cell, Stamp]:
    """Read headings such as 2019 or 20200323, unless they could be a row of counts."""
    cells = list(filter(is_number, row.cells))
    if len(cells) < _FEWEST_BARE_DATES or any(len(r.filled) >= len(row.filled) - 1 for r in above):
        return {}
    unit = "week" if has_weeks else "year"
    stamps = {cell: stamp for cell in cells if (stamp := to_stamp(cell, unit))}
    years = [stamp.day_first.year for stamp in stamps.values() if stamp.day_first]
    are_dates = len(years) == len(cells) and all(year in _YEARS for year in years)
    is_run = all(abs(later - year) <= 1 for year, later in itertools.pairwise(years))
    return stamps if are_dates and is_run and not _has_time_at_side(row, below) else {}


def _has_time_at_side(row: Row, below: list[Row]) -> bool:
    """Tell whether the first column is time, as weeks are in a table with a column a year."""
    unit = unit_named(row.filled[0])
    if unit in ("date", "year"):  # this may as well be the name of the row that it begins
        return any(is_number(other.filled[0]) for other in below[:1])
    return unit is not None


def _head_numbers(places: list[int], below: list[Row]) -> bool:
    """Tell whether the first row with anything under some headings has numbers there."""
    for row in below:
        if cells := [c for c in map(row.at, places[:_DATES_SAMPLED]) if not is_missing(c)]:
            return 2 * sum(map(is_meant_as_number, cells)) >= len(cells)
    return False


def _run_down(rows: list[Row]) -> bool:
    """Tell whether rows hold a column of dates, or the headings of a table that has one."""
    if any(len(row.filled) > 1 and _names_time(row) for row in rows):
        return True
    dated = sum(any(map(is_date, row.cells[:_DATES_SAMPLED])) for row in rows)
    return 2 * dated > sum(len(row.filled) > 1 for row in rows)


def _names_time(row: Row) -> bool:
    cells = row.filled[:_DATES_SAMPLED]
    return not any(is_number(c) or is_date(c) for c in cells) and any(map(unit_named, cells))


def _check_other_headings(dates: DateRow) -> None:
    """Refuse to lose a column of values because its date is misspelt or absent."""
    row = dates.header.row
    for place in dates.labels.names:
        cell = row.at(place)
        is_among_dates = dates.places[0] < place < dates.places[-1]
        is_unheaded = cell == "" and place > dates.places[0]
        is_like_date = resembles_date(cell) or _FIGURES.fullmatch(str(cell)) is not None
        if not _sums_dates(cell, len(dates.places)) and (
            is_among_dates or is_unheaded or is_like_date
        ):
            raise DataError(
                f"line {row.line} has {show(cell)} among its dates, in column {place + 1}. Write "
                "it as 2020-03-23 or 2020-W13, or head the column 'Total' if it adds up the others."
            )


def _sums_dates(heading: Cell, count: int) -> bool:
    """Tell whether a heading is a total, or a range such as "1 to 53" over `count` dates."""
    span = _RANGE.fullmatch(str(heading))
    is_range = span and (span[2].isalpha() or int(span[3]) - int(span[1]) + 1 == count)
    return bool(is_range) or is_total(heading)
