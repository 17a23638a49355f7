"""Reads the rows of one sheet of an xlsx workbook."""

import contextlib
import datetime
import io
import re
import zipfile
from collections.abc import Iterator
from typing import Any

from epiframe.errors import DataError, unknown
from epiframe.quiet import quietly
from epiframe.readers.cells import (
    MAX_BYTES,
    MAX_ROWS,
    Cell,
    Row,
    Table,
    check_lengths,
    check_size,
    shorten,
    show_all,
    tidy,
)
from epiframe.readers.files.archives import open_part
from epiframe.readers.numbers import UNSAVED_FORMULA, is_number

_FORMULA = re.compile(rb"<(?:\w{1,20}:)?f[ >/]")
_MOST_PARTS = 2_000


def read_workbook(data: bytes, sheet: str | None) -> Table:
    """Read the named sheet, or the only visible one that holds a table."""
    try:
        with quietly():  # openpyxl warns of styles and charts that it skips
            return Table(_read(data, sheet), None)
    except DataError:
        raise
    except Exception as error:  # a damaged workbook makes openpyxl raise nearly anything
        raise DataError(
            f"this is not an xlsx workbook that can be read ({shorten(error)}). "
            "Save it again as xlsx or CSV."
        ) from error


def _read(data: bytes, sheet: str | None) -> list[Row]:
    has_formulas = _inspect(data)
    with contextlib.ExitStack() as stack:
        values = stack.enter_context(_open(data, data_only=True))
        formulas = stack.enter_context(_open(data, data_only=False)) if has_formulas else None
        reader = _SheetReader()
        tables = {
            name: list(reader.rows(values[name], formulas and formulas[name]))
            for name in _sheet_names(values, sheet)
        }
    full = [name for name, rows in tables.items() if _holds_table(rows)]
    if len(full) > 1:
        raise DataError(
            f"several sheets hold tables: {show_all(full)}. Choose one, as sheet={full[0]!r}."
        )
    return tables[full[0]] if full else max(tables.values(), key=len, default=[])


def _inspect(data: bytes) -> bool:
    """Refuse a workbook that would swell in memory, and tell whether it has formulas."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        parts = archive.infolist()
        if sum(part.file_size for part in parts) > MAX_BYTES or len(parts) > _MOST_PARTS:
            raise DataError(
                f"the workbook is too large: the limit is {MAX_BYTES // 10**6} MB unpacked. "
                "Save the sheet as CSV."
            )
        has_formulas = False
        for part in parts:
            with open_part(archive, part) as stream:
                content = stream.read(part.file_size + 1)
            if b"<!ENTITY" in content.replace(b"\0", b""):
                raise ValueError("it defines XML entities")
            has_formulas = has_formulas or _FORMULA.search(content) is not None
    return has_formulas


def _open(data: bytes, data_only: bool) -> "contextlib.closing[Any]":
    import openpyxl  # noqa: PLC0415 (slow to import, and most files are text)

    return contextlib.closing(
        openpyxl.load_workbook(
            io.BytesIO(data), read_only=True, data_only=data_only, keep_links=False
        )
    )


def _sheet_names(book: Any, wanted: str | None) -> list[str]:
    if wanted is None:
        return [sheet.title for sheet in book.worksheets if sheet.sheet_state == "visible"]
    names = [sheet.title for sheet in book.worksheets]
    if wanted not in names:
        raise DataError(unknown("sheet", wanted, map(shorten, names), owner="The workbook"))
    return [wanted]


def _holds_table(rows: list[Row]) -> bool:
    """Tell a sheet of data from a cover or a page of notes."""
    numeric = (row for row in rows if len(row.filled) > 1 and any(map(is_number, row.cells)))
    return next(numeric, None) is not None and next(numeric, None) is not None


class _SheetReader:
    """Counts rows and cells over all sheets, so that many sheets cannot outrun the limits."""

    def __init__(self) -> None:
        self._rows = self._cells = 0

    def rows(self, sheet: Any, formulas: Any) -> Iterator[Row]:
        written = _stored_rows(formulas) if formulas is not None else None
        widest = kept = 0
        for line, stored in enumerate(_stored_rows(sheet), start=1):
            sources = stored if written is None else next(written)
            self._rows += 1
            if not stored and self._rows <= MAX_ROWS:
                continue
            self._cells += len(stored)
            check_size(self._rows, 1, self._cells)
            cells = list(map(_cell, stored, sources))
            while cells and cells[-1] == "":
                cells.pop()
            if cells:
                widest, kept = max(widest, len(cells)), kept + 1
                check_size(kept, widest)
                yield Row(line, tuple(cells))


def _stored_rows(sheet: Any) -> Iterator[Any]:
    sheet.reset_dimensions()  # some programs declare a wrong size, which would cut rows off
    yield from sheet.iter_rows()


def _cell(cell: Any, source: Any) -> Cell:
    value = cell.value
    if value is None:
        return UNSAVED_FORMULA if source.data_type == "f" and cell.data_type == "n" else ""
    if isinstance(value, datetime.datetime):
        return value.isoformat().removesuffix("T00:00:00")
    if isinstance(value, float):
        return str(int(value)) if value.is_integer() and abs(value) < 2**53 else value
    text = str(value)
    check_lengths([text], cell.row)
    return tidy(text)
