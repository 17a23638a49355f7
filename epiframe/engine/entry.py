"""The engine's entry points, compiled or not.

Compiling takes seconds, and a textbook run takes a fraction of one even uncompiled. So until the
engine is in the cache, a process starts on the uncompiled code and compiles only once there is more
to do. The two give the same bits, so a run can change over midway.
"""

import ctypes
import functools
import os
import threading
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from epiframe.engine.records import Batch, Run, Stepper

_UNCOMPILED_SECONDS = 3.0


@attrs.frozen
class Engine:
    """The functions of `engine.core` that are called from outside it."""

    advance: Callable[[Run, Stepper], None]
    seed_run: Callable[[Run, int, int, int], None]
    run_batch: Callable[[Batch], None]
    library: object = None

    @property
    def is_compiled(self) -> bool:
        """Whether this is machine code, which releases the GIL."""
        return self.library is not None


@attrs.define
class _Choice:
    settled: Engine | None = None
    has_looked: bool = False
    uncompiled_runs: int = 0
    uncompiled_seconds: float = 0.0
    lock: threading.Lock = attrs.field(factory=threading.Lock)


_choice = _Choice()


def engine(*, for_heavy_work: bool = False) -> Engine:
    """Return the engine to use now, compiling it if the time has come."""
    if _choice.settled is not None:
        return _choice.settled
    if os.environ.get("NUMBA_DISABLE_JIT", "0") not in ("", "0"):
        return _uncompiled()
    from epiframe.engine.native import cache  # noqa: PLC0415 (llvmlite is slow to import)

    has_done_enough = (
        _choice.uncompiled_runs > 1 or _choice.uncompiled_seconds > _UNCOMPILED_SECONDS
    )
    must_build = for_heavy_work or has_done_enough
    with _choice.lock:
        if _choice.settled is None and (must_build or not _choice.has_looked):
            _choice.has_looked = True
            code = cache.read()
            if code is None and must_build and (code := cache.build()):
                cache.save(code)
            if code or must_build:
                _choice.settled = _link(code) if code else _uncompiled()
    return _choice.settled or _uncompiled()


def note_uncompiled_work(*, runs: int = 0, seconds: float = 0.0) -> None:
    """Count work done on the uncompiled engine."""
    _choice.uncompiled_runs += runs
    _choice.uncompiled_seconds += seconds


def _link(code: bytes) -> Engine:
    from epiframe.engine.native.jit import load_object  # noqa: PLC0415

    library = load_object(code)

    def function(name: str, *arguments: Any) -> Any:
        return ctypes.CFUNCTYPE(None, *arguments)(library.address(name))

    run, integer = ctypes.POINTER(Run), ctypes.c_int64
    return Engine(
        function("advance", run, ctypes.POINTER(Stepper)),
        function("seed_run", run, integer, integer, integer),
        function("run_batch", ctypes.POINTER(Batch)),
        library,
    )


@functools.cache
def _uncompiled() -> Engine:
    from epiframe.engine.core import batch, loop  # noqa: PLC0415 (most processes never need it)

    quietly = np.errstate(all="ignore")
    return Engine(quietly(loop.advance), loop.seed_run, quietly(batch.run_batch))
