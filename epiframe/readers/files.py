"""Opens a file of any supported kind as a table of cells."""

import contextlib
import os
import re
from collections.abc import Iterator
from pathlib import Path

from epiframe.errors import DataError
from epiframe.readers.cells import MAX_BYTES, Table
from epiframe.readers.decoding import decode
from epiframe.readers.delimited import split_text
from epiframe.readers.workbook import read_workbook

FilePath = str | os.PathLike[str]

_ZIP = b"PK\x03\x04"
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old (.xls) or password-protected workbook",
    b"\x1f\x8b": "a gzip archive",
    b"%PDF": "a PDF document",
    b"PAR1": "a Parquet file",
}
_MARKUP = re.compile(r"\W{0,20}<(!doctype|html|\?xml|table)", re.IGNORECASE)


@contextlib.contextmanager
def naming(path: FilePath) -> Iterator[None]:
    """Put the file's name in front of any DataError."""
    if not isinstance(path, (str, os.PathLike)):
        raise DataError(f"path must be the name of a file, not a {type(path).__name__}.")
    try:
        yield
    except DataError as error:
        raise DataError(f"{Path(path).name}: {error}") from None


def read_table(path: FilePath, encoding: str | None, sheet: str | None) -> Table:
    """Read a file by its content, since extensions are often wrong."""
    data = _read_bytes(Path(path).expanduser())
    table = read_workbook(data, sheet) if data.startswith(_ZIP) else _read_text(data, encoding)
    if sheet is not None and table.delimiter is not None:
        raise DataError("this is a text file, which has no sheets. Leave out sheet=.")
    if not table.rows:
        raise DataError("the file is empty.")
    return table


def _read_bytes(path: Path) -> bytes:
    if path.is_dir():
        raise DataError("this is a folder. Name a file in it.")
    if path.stat().st_size <= MAX_BYTES:
        with path.open("rb") as stream:
            data = stream.read(MAX_BYTES + 1)  # a pipe states no size
        if len(data) <= MAX_BYTES:
            return data
    raise DataError(f"the file is too large: the limit is {MAX_BYTES // 10**6} MB. Split it up.")


def _read_text(data: bytes, encoding: str | None) -> Table:
    for signature, kind in _OTHER_FORMATS.items():
        if data.startswith(signature):
            raise DataError(f"this is {kind}. Save the table as CSV or xlsx.")
    text = decode(data, encoding)
    if _MARKUP.match(text):
        raise DataError("this is a web page or an XML document. Save the table as CSV or xlsx.")
    return split_text(text)
