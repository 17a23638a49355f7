"""The engine's entry points, compiled or not.

Compiling takes seconds, and a textbook run takes a fraction of one even uncompiled. So until the
engine is in the cache, a process starts on the uncompiled code and compiles only once there is more
to do. The two give the same bits, so a run can change over midway.
"""

import contextlib
import ctypes
import functools
import os
import sys
import threading
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from epiframe.engine.native import sources  # noqa: F401 (it must read them now)
from epiframe.engine.records import JobQueue, Resampling, Run, Stepper, Swarm
from epiframe.errors import warn

_UNCOMPILED_SECONDS = 3.0


@attrs.frozen
class Engine:
    """The functions of `engine.core` that are called from outside it."""

    advance: Callable[[Run, Stepper], None]
    seed_run: Callable[[Run, int, int, int], None]
    run_batch: Callable[[JobQueue], None]
    advance_swarm: Callable[[Swarm], None]
    cut_at_pause: Callable[[Run], None]
    branch_run: Callable[[Run, int, int, int, int], None]
    resample: Callable[[Resampling], None]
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
if hasattr(os, "register_at_fork"):  # a forked process has no thread that would release the lock
    os.register_at_fork(after_in_child=lambda: setattr(_choice, "lock", threading.Lock()))


def engine(*, for_heavy_work: bool = False) -> Engine:
    """Return the engine to use now, compiling it if the time has come."""
    if _choice.settled is not None:
        return _choice.settled
    if os.environ.get("NUMBA_DISABLE_JIT", "0") not in ("", "0"):
        return _uncompiled()
    has_done_enough = (
        _choice.uncompiled_runs > 1 or _choice.uncompiled_seconds > _UNCOMPILED_SECONDS
    )
    must_build, complaint = for_heavy_work or has_done_enough, None
    with _choice.lock:
        if _choice.settled is None and (must_build or not _choice.has_looked):
            _choice.has_looked = True
            complaint = _settle(must_build=must_build)
    if complaint is not None:  # only now, so that it is not all done again if warnings are errors
        warn(complaint, RuntimeWarning)
    return _choice.settled or _uncompiled()


def _settle(*, must_build: bool) -> str | None:
    """Adopt the cached engine or, if need be, a new one. Return anything to warn of."""
    from epiframe.engine.native import cache, child  # noqa: PLC0415 (llvmlite is slow to import)

    try:
        if (code := cache.read()) is not None:
            adopt(code)
        if code is not None or not must_build:
            return None
        child.interpreter()  # or there is nothing to announce
        _announce()
        code = child.call("epiframe.engine.native.build", "build")
        child.call("epiframe.self_check", "try_engine", code)
        adopt(code)
    except Exception as error:  # noqa: BLE001 (whatever went wrong, the uncompiled engine works)
        _choice.settled = _uncompiled()
        return (
            f"epiframe could not compile its engine: {error}. It gives the same answers "
            "uncompiled, but very slowly."
        )
    try:
        cache.save(code)
    except OSError as error:
        return (
            f"epiframe could not cache its engine ({error}), so every process will compile it "
            "again. Set EPIFRAME_CACHE_DIR to a folder that can be written to."
        )
    return None


def _announce() -> None:
    with contextlib.suppress(AttributeError, OSError, ValueError):  # there may be no stderr
        sys.stderr.write("epiframe: compiling its engine (once, about 20 seconds)...\n")
        sys.stderr.flush()


def note_uncompiled_work(*, runs: int = 0, seconds: float = 0.0) -> None:
    """Count work done on the uncompiled engine."""
    _choice.uncompiled_runs += runs
    _choice.uncompiled_seconds += seconds


def adopt(code: bytes) -> None:
    """Link object code, and use it from now on."""
    from epiframe.engine.native.jit import load_object  # noqa: PLC0415

    library = load_object(code)

    def function(name: str, *arguments: Any) -> Any:
        return ctypes.CFUNCTYPE(None, *arguments)(library.address(name))

    run, integer = ctypes.POINTER(Run), ctypes.c_int64
    _choice.settled = Engine(
        function("advance", run, ctypes.POINTER(Stepper)),
        function("seed_run", run, integer, integer, integer),
        function("run_batch", ctypes.POINTER(JobQueue)),
        function("advance_swarm", ctypes.POINTER(Swarm)),
        function("cut_at_pause", run),
        function("branch_run", run, integer, integer, integer, integer),
        function("resample", ctypes.POINTER(Resampling)),
        library,
    )


@functools.cache
def _uncompiled() -> Engine:
    # Most processes never need it.
    from epiframe.engine.core import batch, loop, particles, resampling  # noqa: PLC0415

    quietly = np.errstate(all="ignore")
    return Engine(
        quietly(loop.advance),
        loop.seed_run,
        quietly(batch.run_batch),
        quietly(particles.advance_swarm),
        particles.cut_at_pause,
        particles.branch_run,
        resampling.resample,
    )
