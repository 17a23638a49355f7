"""Silences another library's warnings, on this thread alone.

`warnings.catch_warnings` swaps the filters of the whole process. Two threads that overlap in it put
back each other's, which can leave every warning off for good.
"""

import contextlib
import threading
import warnings
from collections.abc import Callable, Iterator
from typing import Any


class _OnThisThread(threading.local):
    """Stands for a filter's pattern, and matches no message unless a thread says so for itself.

    `match` is a built-in, so that no other thread runs while Python is going through the filters.
    """

    match: Callable[[str], object] = frozenset[str]().__contains__


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """Ignore the warnings that this thread issues inside."""
    pattern = _OnThisThread()
    pattern.match = id  # true of anything
    filters: Any = warnings.filters
    filters.insert(0, entry := ("ignore", pattern, Warning, None, 0))
    try:
        yield
    finally:
        del pattern.match  # another thread may have taken a copy of the filters
        with contextlib.suppress(ValueError):
            filters.remove(entry)
