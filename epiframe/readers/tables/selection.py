"""Chooses rows by their labels, and explains when that is needed."""

import datetime
import numbers
import unicodedata
from collections.abc import Hashable, Iterable, Mapping, Sequence

from epiframe.errors import DataError, unknown
from epiframe.readers.cells import Cell, Row, cells_at, shorten, show, show_all, tidy
from epiframe.readers.numbers import is_missing, is_number, to_number
from epiframe.readers.tables.headers import Header

_Value = str | float | datetime.date | None
Where = Mapping[str, _Value | Iterable[_Value]]

_MOST_VALUES_COMPARED = 5_000
_MOST_ROWS_COMPARED = 50_000


def as_where(where: Where | None) -> Where:
    """Check the argument that chooses rows."""
    if where is not None and not isinstance(where, Mapping):
        raise DataError(f"where maps columns to values, as {{'region': 'North'}}, not {where!r}.")
    return where or {}


def as_list(value: object) -> list[object]:
    """Accept one value where a list of them may be given."""
    if isinstance(value, Iterable) and not isinstance(value, (str, bytes)):
        return list(value)
    return [value]


def as_texts(value: object) -> list[str]:
    """Accept none, one or several texts, and tidy them as the file's cells are."""
    return [] if value is None else [tidy(str(item)) for item in as_list(value)]


def select(rows: list[Row], header: Header, where: Where) -> Sequence[int]:
    """List the positions of the rows that have one of the wanted values in each named column."""
    chosen: Sequence[int] = range(len(rows))
    for name, wanted in where.items():
        column = cells_at(rows, header.place(name))
        known = list(dict.fromkeys(column))
        cells = {cell for value in as_list(wanted) for cell in _matches(value, known, name)}
        _check_spellings(cells, known, name)
        if "" in known and _is_merged(column):
            raise DataError(
                f"column {name!r} is empty on line {rows[1].line}, as if merged with the cell "
                "above. where= needs the value on every row: fill the column down."
            )
        chosen = [at for at in chosen if column[at] in cells]
    if not chosen:
        raise DataError(f"no row has all of where={dict(where)!r}.")
    return chosen


def _matches(value: object, known: list[Cell], name: str) -> list[Cell]:
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        found = [cell for cell in known if to_number(cell, ".") == value]
    else:
        text = "" if value is None else tidy(str(value))
        found = [cell for cell in known if str(cell) == text]
    if not found:
        values = map(shorten, known[:_MOST_VALUES_COMPARED])
        raise DataError(unknown("value", value, values, owner=f"Column {name!r}"))
    return found


def _check_spellings(cells: set[Cell], known: list[Cell], name: str) -> None:
    """Refuse to leave out rows that only spell the wanted value another way."""

    def loosely(cell: Cell) -> str:
        return " ".join(unicodedata.normalize("NFKC", str(cell)).casefold().rstrip(".").split())

    wanted = {loosely(cell) for cell in cells if cell != ""}
    alike = [cell for cell in known if loosely(cell) in wanted]
    if not cells.issuperset(alike):
        raise DataError(
            f"column {name!r} spells one value in several ways: {show_all(alike)}. Correct the "
            f"file, or take them all with where={{{name!r}: [{show_all(alike)}]}}."
        )


def _is_merged(cells: list[Cell]) -> bool:
    """Tell whether a column names each group only on its first row, as merged cells do."""
    starts = [at for at, cell in enumerate(cells) if cell != ""]
    is_each_once = starts[:1] == [0] and len({cells[at] for at in starts}) == len(starts)
    return is_each_once and all(cells[at + 1 : at + 2] == [""] for at in starts)


def is_text(cells: list[Cell]) -> bool:
    """Tell whether at least half of some cells, gaps aside, are no numbers."""
    words = [cell for cell in cells[:_MOST_VALUES_COMPARED] if not is_missing(cell)]
    return bool(words) and 2 * sum(map(is_number, words)) <= len(words)


def advise_where(
    pairs: Sequence[tuple[Hashable, Row]], header: Header, places: list[int], thing: str
) -> str | None:
    """Say which `where` chooses one `thing` among rows that share a key, such as their date."""
    pairs = pairs[:_MOST_ROWS_COMPARED]
    days = len({time for time, _ in pairs})
    values = {place: list(dict.fromkeys(row.at(place) for _, row in pairs)) for place in places}
    groups = {place: len({(time, row.at(place)) for time, row in pairs}) for place in places}
    varying = [place for place in places if groups[place] > days]
    texts = [p for p in varying if is_text(values[p])]
    # A code in digits tells groups apart too, but unlike a count it returns on every date.
    codes = [p for p in varying if days > 1 and len(values[p]) * days <= 1.2 * groups[p]]
    is_text_enough = any(groups[place] == len(pairs) for place in texts)
    keys = texts if is_text_enough else list(dict.fromkeys(texts + codes))
    if not keys:
        return None
    enough = [place for place in keys if groups[place] == len(pairs)]
    needed = [min(enough, key=lambda place: len(values[place]))] if enough else keys[:5]
    example = ", ".join(f"{show(header.names[p])}: {show(values[p][0])}" for p in needed)
    return (
        f"They are told apart by {show_all(header.names[place] for place in enough or keys)}. "
        f"Choose one {thing}, as where={{{example}}}. Column {show(header.names[needed[0]])} has: "
        f"{show_all(values[needed[0]])}."
    )
