"""Refuses work that this machine's memory cannot hold, before any of it is done."""

import contextlib
import ctypes
import functools
import os
import sys
from pathlib import Path

from epiframe.errors import ModelError

_ASSUMED_BYTES = 8 * 2**30
_SURELY_FITS = 2**26
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


class _MemoryStatus(ctypes.Structure):
    """Windows's MEMORYSTATUSEX."""

    _fields_ = (
        ("dwLength", ctypes.c_uint32),
        ("dwMemoryLoad", ctypes.c_uint32),
        ("ullTotalPhys", ctypes.c_uint64),
        ("others", ctypes.c_uint64 * 6),
    )


@functools.cache
def memory_size() -> int:
    """Return the bytes of memory that this process could use."""
    sizes = []
    if sys.platform == "win32":
        status = _MemoryStatus(ctypes.sizeof(_MemoryStatus))
        ctypes.windll.kernel32.GlobalMemoryStatusEx(ctypes.byref(status))
        sizes.append(status.ullTotalPhys)  # still 0 if that failed
    with contextlib.suppress(AttributeError, ValueError, OSError):
        sizes.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(ValueError, OSError):
            sizes.append(int(Path(path).read_text(encoding="ascii")))
    with contextlib.suppress(ImportError):
        import resource  # noqa: PLC0415 (there is none on Windows)

        sizes.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return min([size for size in sizes if size > 0], default=_ASSUMED_BYTES)


def fits_in_memory(floats: float) -> bool:
    """Tell whether there is room for some floats, and for a copy of them as a table."""
    return 8 * floats < _SURELY_FITS or 16 * floats < memory_size()


def check_memory(floats: float, what: str, remedy: str) -> None:
    """Raise a ModelError unless there is room for some floats."""
    if not fits_in_memory(floats):
        raise ModelError(
            f"{what} would need {16 * floats / 1e9:,.0f} GB of memory, and this machine has "
            f"{memory_size() / 1e9:,.0f} GB. {remedy}"
        )
