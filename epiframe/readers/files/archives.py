"""Unpacks a compressed file, without ever holding more than the size limit."""

import gzip
import io
import zipfile
import zlib
from pathlib import PurePosixPath
from typing import IO

from epiframe.errors import DataError
from epiframe.readers.cells import MAX_BYTES, shorten, show_all

_GZIP = b"\x1f\x8b"
ZIP = b"PK\x03\x04"

_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    OSError,
    NotImplementedError,
    OverflowError,
    ValueError,
)


def unpack(data: bytes) -> bytes:
    """Return the one file in a gzip or zip archive. Anything else, a workbook too, is unchanged."""
    try:
        if data.startswith(_GZIP):
            return bounded(gzip.GzipFile(fileobj=io.BytesIO(data)))
        return _unzip(data) if data.startswith(ZIP) else data
    except DataError:
        raise
    except _DAMAGE as error:
        raise DataError(
            f"this is not an xlsx workbook or an archive that can be read ({shorten(error)}). "
            "Fetch it again if it was cut off, or unpack it yourself."
        ) from error


def open_part(archive: zipfile.ZipFile, part: zipfile.ZipInfo) -> IO[bytes]:
    """Open a file in a zip archive, if reading a little of it will unpack only a little."""
    if part.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError("unusual compression")
    if part.flag_bits & 1:
        raise ValueError("it has a password")
    return archive.open(part)


def _unzip(data: bytes) -> bytes:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        names = archive.namelist()
        if "[Content_Types].xml" in names:
            return data
        if "mimetype" in names and "content.xml" in names:
            raise DataError("this is an OpenDocument file. Save the table as CSV or xlsx.")
        files = [part for part in archive.infolist() if _is_content(part.filename)]
        if len(files) != 1:
            raise DataError(
                "an archive must hold one file, and this has: "
                f"{show_all(part.filename for part in files)}. Unpack it, and name the table."
            )
        return bounded(open_part(archive, files[0]))


def _is_content(name: str) -> bool:
    """Tell a file from a folder, and from the hidden files that macOS packs beside it."""
    return not name.endswith("/") and not PurePosixPath(name).name.startswith(".")


def bounded(stream: IO[bytes] | gzip.GzipFile, unit: str = "MB unpacked") -> bytes:
    """Read all of a stream, and close it."""
    with stream:
        data = stream.read(MAX_BYTES + 1)  # an archive may state a wrong size, and a pipe none
    if len(data) > MAX_BYTES:
        raise DataError(
            f"the file is too large: the limit is {MAX_BYTES // 10**6} {unit}. Split it up."
        )
    return data
