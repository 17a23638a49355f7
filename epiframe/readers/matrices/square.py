"""Finds a matrix, and the labels of its rows and columns, among a file's titles and notes."""

import math
import statistics
from collections.abc import Sequence
from typing import NamedTuple

from epiframe.errors import DataError
from epiframe.readers.cells import MAX_CELLS, Cell, Row, one_line, show
from epiframe.readers.numbers import is_meant_as_number, is_missing
from epiframe.readers.timestamps import is_date
from epiframe.readers.words import is_margin, is_note, is_total

_MOST_ROWS = 2 * math.isqrt(MAX_CELLS)  # the largest square, and room for notes


class Matrix(NamedTuple):
    """The entries of a matrix, with the labels that the file gives them."""

    rows: list[Row]
    row_labels: list[str] | None
    column_labels: list[str] | None
    lines: list[list[int]] | None = None  # of each entry, where a row is not one line of the file

    def line(self, at: int, place: int) -> int:
        """Return the line of the file that an entry is on."""
        return self.lines[at][place] if self.lines else self.rows[at].line


def find_matrix(rows: list[Row], expected: Sequence[str] | None) -> Matrix:
    """Split a file into entries and labels. `expected` are the labels that the user gave."""
    if len(rows) > _MOST_ROWS:
        raise DataError(f"the matrix must be square, but the file has {len(rows):,} rows.")
    above, body = _split(rows)
    if all(_is_word(row.filled[-1]) and not _is_word(row.filled[0]) for row in body):
        above, body = _labels_first(above, body)
    left = min(_extent(row)[0] for row in body)
    right = max(_extent(row)[1] for row in body)
    header = _worded_header(above, body, right - left)
    if header is None and _is_header(body, left, right, expected):
        header, *body = body
    if header is not None and len(body) <= len(header.filled) <= len(body) + 1:
        right = max(right, _extent(header)[1])  # the last column may be all empty
    headings = None if header is None else _texts(header.cells[slice(*_extent(header))])
    body = [Row(row.line, tuple(row.at(place) for place in range(left, right))) for row in body]
    labels = _texts([row.cells[0] for row in body])
    if not _are_row_labels(labels, body, headings, expected):
        return _without_totals(Matrix(body, None, headings))
    entries = [Row(row.line, row.cells[1:]) for row in body]
    if header and headings and _extent(header)[0] <= left and len(headings) >= right - left:
        headings = headings[1:]  # the corner names the axes
    return _without_totals(Matrix(entries, labels, headings))


def _labels_first(above: list[Row], body: list[Row]) -> tuple[list[Row], list[Row]]:
    """Move a last column of labels to the front."""
    last = max(_extent(row)[1] for row in body) - 1
    moved = [Row(row.line, (row.at(last), *row.cells[:last])) for row in (*above, *body)]
    return [row for row in moved[: len(above)] if row.filled], moved[len(above) :]


def _texts(cells: Sequence[Cell]) -> list[str]:
    return [one_line(cell) for cell in cells]


def _extent(row: Row) -> tuple[int, int]:
    places = [place for place, cell in enumerate(row.cells) if cell != ""]
    return places[0], places[-1] + 1


def _is_word(cell: Cell) -> bool:
    is_bound = str(cell).startswith(("<", ">", "≤", "≥"))  # as the age group "<5" is
    return is_bound or not (is_missing(cell) or is_meant_as_number(cell))


def _entries(row: Row) -> int:
    return sum(not _is_word(cell) for cell in row.filled)


def _split(rows: list[Row]) -> tuple[list[Row], list[Row]]:
    """Return the rows above the numbers, and those from the first row of numbers to the last."""
    counts = [_entries(row) for row in rows]
    if not any(counts):
        raise DataError("found no numbers. A contact matrix is a square table of them.")
    usual = statistics.median_high(count for count in counts if count)
    inside = [at for at, row in enumerate(rows) if _is_matrix_row(row, counts[at], usual)]
    if not inside:
        raise DataError(f"found no rows of numbers: line {rows[0].line} is mostly text.")
    if len(inside) > usual and set(rows[inside[0]].cells[1:]) == {"-"}:
        del inside[0]  # a row too many, of dashes, says that the columns have no units
    return rows[: inside[0]], rows[inside[0] : inside[-1] + 1]


def _is_matrix_row(row: Row, entries: int, usual: int) -> bool:
    first, *rest = row.filled
    if not entries or sum(map(_is_word, rest)) > entries:
        return False
    if row.cells[0] == "" and _is_word(rest[-1] if rest else first) and entries < usual:
        return False  # headings such as "0", "1", "2+"
    is_remark = _is_word(first) and (is_note(first) or 2 * entries < usual)
    return not is_remark or entries >= usual > 1


def _worded_header(above: list[Row], body: list[Row], width: int) -> Row | None:
    """Choose the row above the numbers that has a different heading for most columns."""
    fitting = [
        row
        for row in above[-3:]
        if len(row.filled) >= max(width - 1, min(len(body), 2))
        or len(row.filled) > max(width / 2, 2)
        if not (width <= 3 and _is_title(row, body))
    ]
    return max(reversed(fitting), key=lambda row: len(set(row.filled)), default=None)


def _is_title(row: Row, body: list[Row]) -> bool:
    """Tell a short title with a comma in it from the headings of a small matrix."""
    is_apart = row.line + 1 < body[0].line and not _is_word(body[0].filled[0])
    return row.cells[0] != "" and (is_apart or is_note(row.cells[0]) or is_date(row.filled[-1]))


def _is_header(body: list[Row], left: int, right: int, expected: Sequence[str] | None) -> bool:
    """Tell whether a first row with numbers in it holds labels, such as 0, 5, 10."""
    if len(body) < 2:
        return False
    first = _texts([body[0].at(place) for place in range(left, right)])
    down = _texts([row.at(left) for row in body[1:]])
    if first[0] == "" or _is_word(first[0]):
        is_mirrored = set(first[1:]) == set(down) and len(set(down)) == len(down) > 1
        if is_mirrored or (first[0] == "" and all(map(_is_word, down))):
            return True
        if first[0] == "" and expected is not None and set(first[1:]) == set(expected):
            return True
    return len(first) == len(down) and _are_labels(first, body[1:], expected)


def _are_row_labels(
    labels: list[str], body: list[Row], headings: list[str] | None, expected: Sequence[str] | None
) -> bool:
    if 2 * sum(map(_is_word, labels)) > len(labels):
        return True
    if len(body[0].cells) != len(body) + 1:
        return False
    if headings is not None and set(labels) <= set(headings):
        return True
    is_under_corner = headings is not None and len(headings) == len(body)
    return (is_under_corner and is_numbering(labels)) or _are_labels(labels, body, expected)


def _are_labels(texts: list[str], body: list[Row], expected: Sequence[str] | None) -> bool:
    """Tell numbers that label a matrix from a row or a column too many."""
    if expected is not None and set(texts) == set(expected):
        return True
    counted = texts[:-1] if texts[-1].endswith("+") else texts
    if not all(text.isascii() and text.isdigit() and len(text) < 5 for text in counted):
        return False
    rising = list(map(int, counted)) == sorted(set(map(int, counted)))
    has_fractions = any(not str(cell).isdigit() for row in body for cell in row.filled)
    return rising and (counted != texts or (texts[0] == "0" and has_fractions and len(texts) > 2))


def is_numbering(labels: list[str]) -> bool:
    """Tell whether labels only count the rows or columns, as pandas and R do unasked."""
    return any(
        labels == [f"{prefix}{start + at}" for at in range(len(labels))]
        for prefix, start in (("", 0), ("", 1), ("V", 1), ("X", 1))
    )


def _without_totals(matrix: Matrix) -> Matrix:
    rows, down, across, _ = matrix
    for row in rows:
        if len(rows) > 1 and down is None and len(row.filled) == 1 and _is_word(row.filled[0]):
            raise DataError(f"line {row.line} has {show(row.filled[0])} among the numbers.")
    if down is None and len(rows) > 1 and rows[-1].cells and is_total(rows[-1].cells[0]):
        rows = rows[:-1]
    if down and (at := _margin(down)) is not None:
        rows, down = [*rows[:at], *rows[at + 1 :]], [*down[:at], *down[at + 1 :]]
    if across and len(across) == len(rows[0].cells) and (at := _margin(across)) is not None:
        rows = [Row(row.line, (*row.cells[:at], *row.cells[at + 1 :])) for row in rows]
        across = [*across[:at], *across[at + 1 :]]
    return Matrix(rows, down, across)


def _margin(labels: list[str]) -> int | None:
    """Find a last or first label that stands for all the other groups."""
    ends = (len(labels) - 1, 0) if len(labels) > 1 else ()
    return next((at for at in ends if is_margin(labels[at])), None)
