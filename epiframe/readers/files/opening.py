"""Opens a file of any supported kind as a table of cells."""

import contextlib
import os
import re
from collections.abc import Iterator
from pathlib import Path

from epiframe.errors import DataError, DataWarning, warn
from epiframe.readers.cells import Doubt, Table
from epiframe.readers.files.archives import ZIP, bounded, unpack
from epiframe.readers.files.decoding import decode
from epiframe.readers.files.delimited import split_text
from epiframe.readers.files.workbook import read_workbook

FilePath = str | os.PathLike[str]

_OTHER_FORMATS = {
    rb"\xd0\xcf\x11\xe0": "an old (.xls) or password-protected workbook",
    rb"\x1f\x8b": "an archive inside an archive",
    rb"BZh\d1AY|\xfd7zXZ|7z\xbc\xaf|\(\xb5/\xfd|Rar!\x1a": "an archive, but not gzip or zip",
    rb"(?s).{257}ustar[\0 ]": "a tar archive",
    rb"%PDF": "a PDF document",
    rb"PAR1": "a Parquet file",
}
_MARKUP = re.compile(r"\W{0,20}<(!doctype|html|\?xml|table)", re.IGNORECASE)
_JSON = re.compile(r'[\s\[]{0,20}\{\s*"[^"\n]{0,100}"\s*:')


@contextlib.contextmanager
def naming(path: FilePath) -> Iterator[Doubt]:
    """Put the file's name in front of any DataError, or of the doubts about a file that is read."""
    if not isinstance(path, (str, os.PathLike)):
        raise DataError(f"path must be the name of a file, not a {type(path).__name__}.")
    doubts: list[str] = []
    try:
        yield doubts.append
    except DataError as error:
        raise DataError(f"{Path(path).name}: {error}") from None
    for doubt in doubts:
        warn(f"{Path(path).name}: {doubt}", DataWarning)


def read_table(path: FilePath, encoding: str | None, sheet: str | None) -> Table:
    """Read a file by its content, since extensions are often wrong."""
    if re.match(r"(https?|ftp)://", str(path)):
        raise DataError("this is a web address. Download the file, and give its path.")
    file = Path(path).expanduser()
    if file.is_dir():
        raise DataError("this is a folder. Name a file in it.")
    data = unpack(bounded(file.open("rb"), "MB"))
    table = read_workbook(data, sheet) if data.startswith(ZIP) else _read_text(data, encoding)
    if sheet is not None and table.delimiter is not None:
        raise DataError("this is a text file, which has no sheets. Leave out sheet=.")
    if not table.rows:
        raise DataError("the file is empty.")
    return table


def _read_text(data: bytes, encoding: str | None) -> Table:
    for signature, kind in _OTHER_FORMATS.items():
        if re.match(signature, data):
            raise DataError(f"this is {kind}. Save the table as CSV or xlsx.")
    text = decode(data, encoding)
    if _MARKUP.match(text):
        raise DataError("this is a web page or an XML document. Save the table as CSV or xlsx.")
    if _JSON.match(text):
        raise DataError("this is a JSON document. Save the table as CSV or xlsx.")
    return split_text(text)
