"""Records: C structures that compiled and uncompiled code share.

Handing the engine one address costs a fraction of a microsecond, where handing numba fifty arrays
would cost more than a whole run.
"""

import ctypes
import functools
import inspect
import struct
import typing
from collections.abc import Mapping
from typing import Any, Generic, Protocol, TypeVar

import numpy as np
from numpy.typing import DTypeLike, NDArray

Item = TypeVar("Item")
_WORD = 8
_WORDS_PER_CACHE_LINE = 8
_write_word = struct.Struct("q").pack_into
Records = NDArray[np.void]  # a structured array, with a record in each row

_SCALARS: dict[object, Any] = {float: ctypes.c_double, int: ctypes.c_int64, bool: ctypes.c_bool}


class Array(Protocol[Item]):
    """A pointer to consecutive items. It does not know its length."""

    def __getitem__(self, index: int, /) -> Item: ...

    def __setitem__(self, index: int, item: Item, /) -> None: ...


class Record(ctypes.Structure):
    """Base of the records. Mark each with `@record`."""


AnyRecord = TypeVar("AnyRecord", bound=Record)


def record(cls: type[AnyRecord]) -> type[AnyRecord]:
    """Lay a class out in memory as its annotations say."""
    cls._fields_ = [(name, _c_type(hint)) for name, hint in inspect.get_annotations(cls).items()]
    return cls


def _c_type(hint: Any) -> Any:
    if typing.get_origin(hint) is Array:
        return ctypes.POINTER(_c_type(typing.get_args(hint)[0]))
    return _SCALARS.get(hint, hint)


def array_of(kind: type[AnyRecord], items: list[AnyRecord]) -> Records:
    """Pack records that hold no pointers into a structured array."""
    return np.frombuffer(bytearray(b"".join(map(bytes, items))), dtype=dtype_of(kind))


@functools.cache
def dtype_of(kind: Any) -> np.dtype[Any]:
    """Return the NumPy type of a record that holds no pointers."""
    dtype: np.dtype[Any] = np.dtype(kind)
    return dtype


def address_of(array: NDArray[np.generic]) -> int:
    """Return where a writable, contiguous array starts; several times faster than `.ctypes`."""
    return ctypes.addressof(ctypes.c_char.from_buffer(array.data)) if array.size else 0


def aligned(size: int, dtype: DTypeLike) -> NDArray[Any]:
    """Allocate eight-byte items that start on a cache line, so that no pack straddles two."""
    roomy = np.empty(size + _WORDS_PER_CACHE_LINE, dtype)
    skip = -(address_of(roomy) // _WORD) % _WORDS_PER_CACHE_LINE
    return roomy[skip : skip + size]


def point(holder: Record, field: str, address: int) -> None:
    """Aim a pointer field at an address. The caller keeps what is there alive."""
    _write_word(holder, getattr(type(holder), field).offset, address)


class Template(Generic[AnyRecord]):
    """A record and the arrays it points to, laid out in one block that is cheap to copy."""

    def __init__(self, header: AnyRecord, arrays: Mapping[str, NDArray[np.generic]]) -> None:
        self.kind = type(header)
        self.places: dict[str, tuple[int, np.dtype[Any], int]] = {}
        size = _whole_lines(ctypes.sizeof(header))
        for path, array in arrays.items():
            self.places[path] = (size, array.dtype, array.size)
            size += _whole_lines(array.nbytes)
        self.words = np.zeros(size, dtype=np.int64)
        self.words[: ctypes.sizeof(header) // _WORD] = np.frombuffer(bytes(header), np.int64)
        self.pointer_words = np.array([offset_of(self.kind, path) // _WORD for path in arrays])
        self.words[self.pointer_words] = [first * _WORD for first, _, _ in self.places.values()]
        for path, array in arrays.items():
            self.view(self.words, path)[:] = array.ravel()

    def view(self, words: NDArray[np.int64], path: str) -> NDArray[Any]:
        """See one of the arrays inside a block."""
        first, dtype, count = self.places[path]
        return np.ndarray(count, dtype, words, first * _WORD)


class Block(Generic[AnyRecord]):
    """A working copy of a template."""

    def __init__(self, template: Template[AnyRecord]) -> None:
        self.words = aligned(len(template.words), np.int64)
        self.address = address_of(self.words)
        self.words[:] = template.words
        self.words[template.pointer_words] += self.address
        self.record: AnyRecord = template.kind.from_buffer(self.words.data)
        self.template = template
        self._views: dict[str, NDArray[Any]] = {}

    def __getitem__(self, path: str) -> NDArray[Any]:
        if path not in self._views:
            self._views[path] = self.template.view(self.words, path)
        return self._views[path]


def _whole_lines(size: int) -> int:
    line = _WORD * _WORDS_PER_CACHE_LINE
    return -(-size // line) * _WORDS_PER_CACHE_LINE


@functools.cache
def offset_of(kind: Any, path: str) -> int:
    """Return the byte of a record at which a field begins, such as "course.cursor"."""
    offset = 0
    for name in path.split("."):
        offset += getattr(kind, name).offset
        kind = dict(kind._fields_)[name]
    return offset
