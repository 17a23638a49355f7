"""The cells and rows that every kind of file is reduced to, and the limits on their number."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from epiframe.errors import DataError, listing

MAX_BYTES = 50_000_000
MAX_ROWS = 1_048_576
MAX_CELLS = 5_000_000
MAX_COLUMNS = 16_384
MAX_CELL_LENGTH = 32_767

# A float is a fraction that a workbook stored as a number, and so has no decimal mark to settle.
Cell = str | float
# Takes the words of a warning, which is given once the whole file has been read.
Doubt = Callable[[str], None]

_LONGEST_SHOWN = 60
_INVISIBLE = re.compile("[\x00\x1a\u00ad\u200b\u200e\u200f\u2060\ufeff]")
_ODD_SPACES = re.compile("[\u00a0\u2007\u2009\u202f]")


class Row(NamedTuple):
    """The cells of a row that is not blank, and its line in the file, counted from 1."""

    line: int
    cells: tuple[Cell, ...]

    def at(self, place: int) -> Cell:
        """Return a cell, or an empty one past the end of the row."""
        return self.cells[place] if place < len(self.cells) else ""

    @property
    def filled(self) -> list[Cell]:
        """The cells that are not empty."""
        return [cell for cell in self.cells if cell != ""]


class Table(NamedTuple):
    """All rows of a file. A workbook has no delimiter."""

    rows: list[Row]
    delimiter: str | None
    quotes_first_numbers: bool = False  # as R does when they name the rows


def cells_at(rows: Sequence[Row], place: int) -> list[Cell]:
    """Return a column."""
    try:
        return [row.cells[place] for row in rows]
    except IndexError:  # short rows are rare, and asking each row takes several times as long
        return [row.at(place) for row in rows]


def tidy(text: str) -> str:
    """Remove the differences between two texts that a reader cannot see."""
    if text.isascii() and text.isprintable():
        return text.strip()
    return unicodedata.normalize("NFC", _ODD_SPACES.sub(" ", _INVISIBLE.sub("", text))).strip()


def tidier(text: str) -> Callable[[str], str]:
    """Return the quickest function that tidies every part of a text."""
    is_plain = not (_INVISIBLE.search(text) or _ODD_SPACES.search(text))
    return str.strip if is_plain and unicodedata.is_normalized("NFC", text) else tidy


def one_line(cell: Cell) -> str:
    """Join a heading or label that is wrapped over several lines."""
    return " ".join(str(cell).split())


def fold(cell: Cell) -> str:
    """Reduce a cell to lower case without accents, to look it up among known words."""
    text = str(cell).casefold()
    if text.isascii():
        return text
    return "".join(c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))


def shorten(cell: object) -> str:
    """Cut a cell to a length that suits a message."""
    text = str(cell)
    return text if len(text) <= _LONGEST_SHOWN else f"{text[:_LONGEST_SHOWN]}..."


def show(cell: object) -> str:
    """Quote a cell in a message."""
    return repr(shorten(cell))


def show_all(cells: Iterable[object]) -> str:
    """Quote several cells in a message."""
    return listing(map(show, cells))


def first_of(shown: Sequence[object], total: int) -> str:
    """List the first few of `total` things in a message, and count the rest."""
    return listing(shown) + (f" and {total - len(shown):,} more" if total > len(shown) else "")


def check_size(rows: int, columns: int, cells: int = 0) -> None:
    """Refuse a table that is past a limit."""
    for count, most, what in (
        (rows, MAX_ROWS, "rows"),
        (columns, MAX_COLUMNS, "columns"),
        (max(cells, rows * columns), MAX_CELLS, "cells"),
    ):
        if count > most:
            raise DataError(f"the table is too large: the limit is {most:,} {what}. Split it up.")


def check_lengths(texts: Iterable[str], line: int) -> None:
    """Refuse a cell that is longer than any spreadsheet would write."""
    if max(map(len, texts), default=0) > MAX_CELL_LENGTH:
        raise DataError(f"line {line} has a cell longer than {MAX_CELL_LENGTH:,} characters.")
