"""Finds the row of headings among a file's titles, and names the columns."""

import itertools
import re
import statistics
from collections.abc import Collection
from typing import NamedTuple

from epiframe.errors import DataError, unknown
from epiframe.readers.cells import Cell, Row, one_line, shorten, show, tidy
from epiframe.readers.numbers import is_missing, is_number
from epiframe.readers.timestamps import is_date
from epiframe.readers.words import is_total, unit_named

_ROWS_SEARCHED = 300
_CELLS_SEARCHED = 50_000
_TITLE_ROWS = 10
_NAMED = 3  # the rank of a heading that the user gave as date=
# Humanitarian agencies put a row of HXL tags under the headings.
_TAG = re.compile(r"#[a-z]\w*( ?\+\w+)*")


class Header(NamedTuple):
    """The columns' names by position, and the rows above and below them."""

    row: Row
    names: dict[int, str]
    above: list[Row]
    below: list[Row]

    def place(self, name: object) -> int:
        """Find the one column of a given name."""
        wanted = one_line(tidy(str(name)))
        places = [place for place, known in self.names.items() if known == wanted]
        if not places:
            known = map(shorten, self.names.values())
            raise DataError(unknown("column", name, known, owner="The file"))
        if len(places) > 1:
            raise self.repeats(wanted)
        return places[0]

    def locate(self, row: Row, place: int) -> str:
        """Say where a cell is."""
        return f"line {row.line}, column {show(self.names[place])}"

    def repeats(self, name: str) -> DataError:
        """Complain of a heading that several columns share."""
        return DataError(
            f"line {self.row.line} has the heading {show(name)} more than once. Rename one, or "
            "choose the other columns with columns=."
        )


class _Kinds(NamedTuple):
    dates: int
    numbers: int
    texts: dict[int, Cell]


def find_header(rows: list[Row], date_names: Collection[str], is_line_list: bool = False) -> Header:
    """Find the headings. `date_names` are those that the user says it holds."""
    at = _best_row(rows, date_names, is_line_list)
    row, above, below = rows[at], rows[:at], rows[at + 1 :]
    if not below:
        raise DataError(f"there are no rows below the headings on line {row.line}.")
    names = [one_line(cell) for cell in row.cells]
    if _is_incomplete(names, _places_in_use(below)):
        if len(below) > 1 and _is_tier(below[0]):
            names, below = _join(row, below[0]), below[1:]
        elif above and above[-1].line + 1 == row.line and _is_tier(above[-1]):
            names = _join(above[-1], row)
    return Header(row, name_columns(names, below), above, below)


def name_columns(names: list[str], below: list[Row]) -> dict[int, str]:
    """Map places to headings, and make one up for a column that has values and none."""
    last = max(place for place, name in enumerate(names) if name)
    return {
        place: name or f"column {place + 1}"
        for place, name in enumerate(names[: last + 1])
        if name or any(row.at(place) != "" for row in below)
    }


def is_tags(row: Row) -> bool:
    """Tell whether a row holds nothing but HXL tags."""
    return all(_TAG.fullmatch(str(cell)) for cell in row.filled)


def _places_in_use(rows: list[Row]) -> set[int]:
    places = range(max((len(row.cells) for row in rows), default=0))
    return {place for place in places if any(row.at(place) != "" for row in rows)}


def _kinds(row: Row) -> _Kinds:
    others = {p: c for p, c in enumerate(row.cells) if not is_missing(c) and not is_number(c)}
    texts = {place: cell for place, cell in others.items() if not is_date(cell)}
    return _Kinds(len(others) - len(texts), sum(map(is_number, row.cells)), texts)


def _best_row(rows: list[Row], date_names: Collection[str], is_line_list: bool) -> int:
    """Choose the row above the first record that names most of the columns in use."""
    rows = rows[: max(min(_ROWS_SEARCHED, _CELLS_SEARCHED // max(len(r.cells) for r in rows)), 5)]
    kinds = [_kinds(row) for row in rows]
    valued = [row for row, kind in zip(rows, kinds, strict=True) if kind.dates or kind.numbers]
    valued = valued[len(valued) // 2 :] or rows  # the first ones may be details of the export
    used = _places_in_use(valued)
    width = statistics.median(len(row.filled) for row in valued)
    fewest = min(statistics.median_high(len(row.cells) for row in valued), 2)  # 1 for a bare list
    best: tuple[int, int, int] | None = None
    for at, (row, kind) in enumerate(zip(rows, kinds, strict=True)):
        rank = max((_rank(cell, date_names) for cell in kind.texts.values()), default=0)
        if best is not None and is_tags(row):
            continue
        if _could_head(row, kind, width, rank, fewest) and (rank or len(kind.texts) > kind.numbers):
            named = {c for p, c in kind.texts.items() if p in used and str(c)[0] not in "(["}
            score = (rank, len(named), at)
            starts_afresh = row.line > rows[at - 1].line + 1 and not kind.numbers
            # A case without a date may be all words, like the headings above it.
            is_case = is_line_list and best is not None and score[:2] == best[:2]
            if best is None or starts_afresh or (score > best and not is_case):
                best = score
        elif best is not None and is_line_list and kind.dates and len(row.filled) >= width:
            break
        elif best is not None and _is_record(row, kind, width):
            return best[2] if best[0] else _later_header(rows, kinds, at, date_names) or best[2]
    if best is None:
        check_no_date_row(rows[:_TITLE_ROWS])
        raise DataError(
            f"found no row of headings: line {rows[0].line} begins {show(rows[0].filled[0])}. The "
            "table needs a line such as 'date,cases' or 'region,2020-03-23,2020-03-24' above it, "
            "with commas, semicolons or tabs."
        )
    return best[2]


def _later_header(
    rows: list[Row], kinds: list[_Kinds], start: int, date_names: Collection[str]
) -> int | None:
    """Look past export details that pass for a table, for a "date" with a date under it."""
    for at in range(start, len(rows) - 1):
        if is_date(rows[at].filled[0]):
            break
        places = [p for p, cell in kinds[at].texts.items() if _rank(cell, date_names) > 1]
        if not kinds[at].dates and any(is_date(rows[at + 1].at(place)) for place in places):
            return at
    return None


def _rank(cell: Cell, date_names: Collection[str]) -> int:
    if one_line(cell) in date_names:
        return _NAMED
    return {"date": 2, None: 0}.get(unit_named(cell), 1)


def _could_head(row: Row, kind: _Kinds, width: float, rank: int, fewest: int) -> bool:
    # A table saved with its index has no heading over the dates.
    count = len(row.filled) + (row.cells[0] == "")
    # Dates head columns beside one of dates only if the user has named that one.
    return (
        (not kind.dates or (rank == _NAMED and kind.dates > 1))
        and count >= fewest
        and 2 * count > width
    )


def _is_record(row: Row, kind: _Kinds, width: float) -> bool:
    starts_with_date = is_date(row.filled[0]) and len(row.filled) > 1
    return starts_with_date or (kind.dates + kind.numbers >= 2 and 2 * len(row.filled) > width)


def check_no_date_row(rows: list[Row]) -> None:
    """Explain, where no column of dates was found, why a row of them was not read either."""
    for row in rows:
        kind = _kinds(row)
        if kind.dates > 1 and not kind.numbers:
            raise DataError(
                f"line {row.line} has several dates, and not just numbers under them. Join the "
                "rows of headings into one, and if dates run down a column too, name that one "
                "with date=."
            )


def _is_incomplete(names: list[str], used: set[int]) -> bool:
    """Tell whether one row of headings leaves columns without a name of their own."""
    given = [names[place] if place < len(names) else "" for place in sorted(used)]
    return "" in given[1:] or len(set(given)) < len(given)


def _is_tier(row: Row) -> bool:
    kind = _kinds(row)
    is_words = not (kind.dates or kind.numbers or is_total(row.cells[0]))
    return is_words and (len(kind.texts) > 1 or row.cells[0] == "")


def _join(upper: Row, lower: Row) -> list[str]:
    """Join two rows of headings. A merged upper cell is stored only in its first column."""
    names, group = [], ""
    for top, bottom in itertools.zip_longest(upper.cells, lower.cells, fillvalue=""):
        group = one_line(top) or group
        names.append(f"{group} {one_line(bottom)}".strip() if top != "" or bottom != "" else "")
    return names
