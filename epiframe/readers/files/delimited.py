"""Splits the text of a CSV or TSV file into rows."""

import contextlib
import csv
import functools
import io
import itertools
import re
from collections.abc import Iterator

from epiframe.errors import DataError
from epiframe.readers.cells import (
    MAX_CELL_LENGTH,
    Row,
    Table,
    check_lengths,
    check_size,
    tidier,
    tidy,
)
from epiframe.readers.timestamps import is_date, is_value

# Ties go to the first. A comma is last because numbers hold commas too.
_DELIMITERS = "\t;|,"
_DECLARATION = re.compile(r'"?sep=([^\w"\r\n])"?[,;\t]*(?=[\r\n])', re.IGNORECASE)
_TRAILING_SPACES = re.compile(r"(?<! ) ++(?=[\r\n]|\Z)")
_COMMENT = re.compile(r"(?<![^\r\n])#[# ][^\r\n]*")
_QUOTED_WORDS = re.compile(r'\s*"[^"\r\n]*"( +"[^"\r\n]*")+ *[\r\n]')  # as R writes headings
_QUOTED_NUMBER = re.compile(r'[\r\n]"\d+"')
_DATE_ENDING = re.compile(r":|[^\W\d].* \d{4}$")  # 2020 3 12 is three cells, and not a date
_SAMPLE_LENGTH = 100_000
_SAMPLE_ROWS = 300

_records = functools.partial(csv.reader, skipinitialspace=True)


def split_text(text: str) -> Table:
    """Find the delimiter and split by it, leaving out blank rows."""
    text = text.lstrip("\ufeff")
    if declared := _DECLARATION.match(text):
        delimiter, text = declared[1], text[declared.end() :]
    else:
        delimiter = _find_delimiter(_COMMENT.sub("", text[:_SAMPLE_LENGTH]))
    line_count = max(text.count("\n"), text.count("\r"))
    check_size(line_count, 1, 0 if delimiter == " " else line_count + text.count(delimiter))
    is_quoted = _QUOTED_NUMBER.search(text, 0, _SAMPLE_LENGTH) is not None
    return Table(list(_rows(text, delimiter)), delimiter, is_quoted)


def _find_delimiter(sample: str) -> str:
    """Choose the delimiter that leaves most of the text standing as dates and numbers."""
    if _QUOTED_WORDS.match(sample):
        return " "
    scores = {delimiter: _score(sample, delimiter) for delimiter in _DELIMITERS}
    best = max(scores, key=scores.__getitem__)
    if scores[best]:
        return best
    present = [delimiter for delimiter in _DELIMITERS if delimiter in sample]
    lines = sample.splitlines()[:_SAMPLE_ROWS]
    spaced_dates = (line for line in map(tidy, lines) if _DATE_ENDING.search(line[-20:]))
    is_one_column = 2 * sum(map(is_date, spaced_dates)) >= len(lines)
    is_spaced = _score(sample, " ") and not present and not is_one_column
    return " " if is_spaced else max(",;\t", key=sample.count)


def _score(sample: str, delimiter: str) -> int:
    score = 0
    # A sample may end inside a quote. Real faults are reported when the whole is read.
    with contextlib.suppress(csv.Error):
        records = _records(io.StringIO(sample, newline=""), delimiter=delimiter)
        for fields in itertools.islice(records, _SAMPLE_ROWS):
            if len(fields) > 1:
                score += sum(len(text) for text in map(tidy, fields) if is_value(text))
    return score


def _rows(text: str, delimiter: str) -> Iterator[Row]:
    if delimiter == " ":
        # Both would pass for more cells.
        text = _TRAILING_SPACES.sub("", _COMMENT.sub("", text))
    lines, clean = list(io.StringIO(text, newline="")), tidier(text)
    reader = _records(lines, delimiter=delimiter)
    done = widest = 0
    try:
        for fields in reader:
            line, done = done + 1, reader.line_num
            if done > line:
                _check_quotes(lines[line - 1 : done], delimiter, line)
            if done > line or len(lines[line - 1]) > MAX_CELL_LENGTH:
                check_lengths(fields, line)
            if len(fields) > widest:
                widest = len(fields)
                check_size(len(lines), widest)
            cells = tuple(map(clean, fields))
            if any(cells):
                yield Row(line, cells)
    except csv.Error:
        raise DataError(
            f"line {done + 1} has a quote that is never closed, or a cell longer than "
            f"{MAX_CELL_LENGTH:,} characters."
        ) from None


def _check_quotes(lines: list[str], delimiter: str, first: int) -> None:
    """Tell a cell with line breaks in it from a stray quote that has swallowed rows."""
    try:
        width = len(next(_records(lines, delimiter=delimiter, strict=True)))
    except csv.Error:
        width = 0
    inner = (line.split(delimiter) for line in lines[1:])
    if not width or any(len(parts) >= width > 1 and _starts_row(parts) for parts in inner):
        raise DataError(
            f"line {first} opens a quote that runs on to line {first + len(lines) - 1}, taking "
            "in the rows between. Close the quote."
        )


def _starts_row(parts: list[str]) -> bool:
    """Tell whether a line holds a value ahead of the quote that would close the cell."""
    return any(is_value(tidy(part)) for part in itertools.takewhile(lambda p: '"' not in p, parts))
