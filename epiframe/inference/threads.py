"""Shares the runs of a likelihood among threads."""

import threading
import time
from collections.abc import Callable
from concurrent import futures
from typing import Self, TypeVar

import numpy as np

from epiframe.batches.executors import available_cores
from epiframe.batches.runner import Runner
from epiframe.batches.varied import as_count
from epiframe.engine.evaluation import Floats
from epiframe.inference.predictor import Prediction, Predictor

T = TypeVar("T")

_MOST_RUNS, _MOST_NUMBERS = 512, 2**21  # in a chunk
_WORTH_A_THREAD = 1e-3  # seconds for each chunk


class Workers:
    """Threads with a runner each. Chunks depend on nothing but the rows, so neither do answers."""

    def __init__(self, predictor: Predictor, workers: int | None) -> None:
        count = available_cores() if workers is None else as_count(workers, "workers")
        self.predictor, self._own, runner = predictor, threading.local(), predictor.runner
        self._count = count if runner.is_compiled else 1
        self._most = int(
            np.clip(_MOST_NUMBERS // (runner.columns * len(runner.days)), 8, _MOST_RUNS)
        )
        self._pool: futures.ThreadPoolExecutor | None = None
        self._seconds = 0.0  # that the last chunk took

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._pool is not None:
            self._pool.shutdown(cancel_futures=True)

    def log_likelihoods(self, values: Floats) -> Floats:
        """Return the log-likelihood of each row of values: NaN where its run fails."""
        return np.concatenate([np.empty(0), *self.map(self.predictor.log_likelihoods, values)])

    def predictions(self, values: Floats) -> list[Prediction]:
        """Predict each series, for each row of values."""
        by_series = zip(*self.map(self.predictor.predictions, values), strict=True)
        return [Prediction.joined(parts) for parts in by_series]

    def map(self, function: Callable[[Floats, Runner], T], values: Floats) -> list[T]:
        """Apply a function to each chunk of some values."""

        def timed(chunk: Floats, runner: Runner) -> T:
            began = time.thread_time()
            answer = function(chunk, runner)
            self._seconds = time.thread_time() - began
            return answer

        def on_thread(chunk: Floats) -> T:
            if not hasattr(self._own, "runner"):
                self._own.runner = Runner(self.predictor.runner.batch)
            return timed(chunk, self._own.runner)

        chunks = np.array_split(values, -(-len(values) // self._most)) if len(values) else []
        answers: list[T] = []
        while chunks and (min(self._count, len(chunks)) == 1 or self._seconds < _WORTH_A_THREAD):
            answers.append(timed(chunks.pop(0), self.predictor.runner))
        if chunks:
            self._pool = self._pool or futures.ThreadPoolExecutor(self._count, "epiframe")
            answers += self._pool.map(on_thread, chunks)
        return answers
