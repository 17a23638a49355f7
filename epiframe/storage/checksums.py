"""Checksums for a store's files. Changing them needs a new store format.

Parquet's own cover neither the footer nor where a file belongs. So a file is *sealed*: its metadata
holds a hash of all its other bytes and of its place. It is still plain Parquet.
"""

import hashlib
import json

_MARK, _DIGITS = b"epiframe-sha256:", 64
BLANK_SEAL = {b"checksum": _MARK + b"0" * _DIGITS}  # metadata, for `sealed` to fill in


def of_bytes(content: bytes) -> str:
    """Hash a file."""
    return hashlib.sha256(content).hexdigest()


def of_json(value: object) -> str:
    """Hash what JSON can hold."""
    return of_bytes(json.dumps(value, sort_keys=True).encode())


def has_seal(content: bytes) -> bool:
    """Tell whether a file has a seal, right or wrong."""
    return _MARK in content


def sealed(content: bytes, place: object) -> bytes:
    """Fill in a file's seal, for a place that JSON can describe."""
    before, mark, rest = content.rpartition(_MARK)
    after = rest[_DIGITS:]
    return b"".join([before, mark, of_json([place, of_bytes(before + after)]).encode(), after])


def is_intact(content: bytes, place: object) -> bool:
    """Tell whether a file is, to the bit, one that was sealed for this place."""
    return has_seal(content) and sealed(content, place) == content
