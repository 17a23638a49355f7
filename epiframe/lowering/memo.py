"""Remembers the latest few things that were slow to make."""

import threading
from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

Made = TypeVar("Made")

_KEPT = 64


class Memo(Generic[Made]):
    """A small cache by explicit keys, which makes each thing once however many threads ask."""

    def __init__(self) -> None:
        self._made: dict[Hashable, Made] = {}
        self._lock = threading.RLock()

    def recall(self, key: Hashable, make: Callable[[], Made]) -> Made:
        """Return what was made for a key, making it if need be."""
        if (made := self._made.get(key)) is not None:
            return made
        with self._lock:
            if key not in self._made:
                self._made[key] = make()
                if len(self._made) > _KEPT:
                    del self._made[next(iter(self._made))]
            return self._made[key]
