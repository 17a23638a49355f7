"""Gets chunks computed: in this thread, on several, or by a user's executor."""

import itertools
import os
import pickle
import sys
import threading
from collections.abc import Callable, Generator, Iterable, Sequence
from concurrent import futures
from typing import Any

from epiframe.batches.batch import BatchResult
from epiframe.batches.chunks import Chunk, ScenarioRuns
from epiframe.batches.runner import Runner
from epiframe.engine.entry import engine
from epiframe.errors import ModelError

Finished = Generator[tuple[Chunk, BatchResult], None, None]

_POLL_SECONDS = 0.2  # Ctrl-C does not interrupt an endless wait on every system
_FEWEST_IN_FLIGHT = 64


def available_cores() -> int:
    """Count the cores that this process may use."""
    if sys.platform == "linux":
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def on_threads(
    chunks: Iterable[Chunk], scenarios: Sequence[ScenarioRuns], workers: int
) -> Finished:
    """Compute chunks here. Compiled code releases the GIL, so threads run side by side."""
    own, cancelled = threading.local(), threading.Event()

    def compute(chunk: Chunk) -> BatchResult:
        if getattr(own, "scenario", None) != chunk.scenario:
            own.scenario, own.runner = chunk.scenario, Runner(chunk.batch)
        return chunk.compute(own.runner, scenarios[chunk.scenario].room_for(chunk), cancelled)

    if workers == 1:
        yield from ((chunk, compute(chunk)) for chunk in chunks)
        return
    engine(for_heavy_work=True)
    with futures.ThreadPoolExecutor(workers, thread_name_prefix="epiframe") as pool:
        try:
            yield from _as_finished(chunks, lambda c: pool.submit(compute, c), lambda: 2 * workers)
        finally:
            cancelled.set()


def check_executor(executor: object) -> None:
    """Refuse what is no executor."""
    if isinstance(executor, type) or not hasattr(executor, "submit"):
        raise ModelError(
            "executor must be a dask.distributed Client or a concurrent.futures executor, "
            f"not {executor!r}. For threads, give workers."
        )


def on_executor(chunks: Iterable[Chunk], executor: Any) -> Finished:
    """Compute chunks on a dask.distributed Client or a concurrent.futures executor."""
    client = executor if hasattr(executor, "get_executor") else None
    executor = executor if client is None else client.get_executor(pure=False)
    engine(for_heavy_work=True)  # so that workers on this machine find it in the cache

    def submit(chunk: Chunk) -> "futures.Future[BatchResult]":
        if isinstance(executor, futures.ThreadPoolExecutor):
            return executor.submit(chunk.compute)
        return executor.submit(_compute_packed, _pack(chunk))  # type: ignore[no-any-return]

    def in_flight() -> int:  # asked again and again, as a cluster may grow
        threads = 0 if client is None else sum(client.nthreads().values())
        return max(_FEWEST_IN_FLIGHT, 2 * threads)

    return _as_finished(chunks, submit, in_flight)


def _pack(chunk: Chunk) -> bytes:
    """Pickle a chunk so that lambdas, and classes defined in a notebook, travel with it."""
    import cloudpickle  # noqa: PLC0415 (most processes never need it)

    try:
        return bytes(cloudpickle.dumps(chunk))
    except Exception as error:  # an object that refuses to be pickled may raise anything
        raise ModelError(f"The experiment cannot be sent to workers: {error}.") from error


def _compute_packed(packed: bytes) -> BatchResult:
    try:
        chunk: Chunk = pickle.loads(packed)
    except (ImportError, AttributeError) as error:
        raise ModelError(
            f"A worker cannot load the experiment: {error}. What is defined in a module must be "
            "installed on the workers, in the same version. What is defined in the script or the "
            "notebook itself is sent to them."
        ) from error
    return chunk.compute()


def _as_finished(
    chunks: Iterable[Chunk],
    submit: Callable[[Chunk], "futures.Future[BatchResult]"],
    in_flight: Callable[[], int],
) -> Finished:
    """Keep a bounded number of chunks under way, so that memory does not grow with the work."""
    waiting, pending = iter(chunks), dict["futures.Future[BatchResult]", Chunk]()
    try:
        while True:
            for chunk in itertools.islice(waiting, max(in_flight() - len(pending), 0)):
                pending[submit(chunk)] = chunk
            if not pending:
                return
            done, _ = futures.wait(pending, _POLL_SECONDS, futures.FIRST_COMPLETED)
            for future in sorted(done, key=lambda f: f.cancelled() or f.exception() is not None):
                yield pending.pop(future), future.result()
    finally:
        for future in pending:
            future.cancel()
