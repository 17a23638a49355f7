"""An experiment's work in chunks, and the arrays that finished chunks are gathered in."""

import ctypes
import functools
import mmap
import sys
import threading
import time
from collections.abc import Hashable, Iterator

import attrs
import numpy as np

from epiframe.batches.batch import Batch, BatchResult, Keep, relabelled
from epiframe.batches.runner import Runner, jobs_for
from epiframe.engine.evaluation import Floats
from epiframe.engine.memory import Records
from epiframe.pickling import stored
from epiframe.simulation.history import layout_of
from epiframe.simulation.tables import Breakdown, event_names

LEVELS = ["scenario", "sample", "replicate"]  # that tell one run from another
_MANY_PAGES, _HUGE_PAGE = 2**16, 2**21  # bytes
_SLOW_PAGES = 5e-10  # seconds a byte, which is about what ordinary ones take
_NO_HUGE_PAGES, _POPULATE_WRITE = 15, 23
_CHUNKS_WANTED = 32
_MOST_RUNS = 20_000
_MOST_FLOATS = 8_000_000
_FEWEST_RUNS_IN_LANES = 64
_FLOATS_OF_BOOKKEEPING = 3


@attrs.frozen(eq=False)
class Chunk:
    """Some consecutive runs of one scenario. It holds all that another process needs."""

    scenario: int
    span: range  # of sample * replicates + replicate
    replicates: int
    batch: Batch
    values: Floats  # of the samples in the span

    def compute(
        self,
        runner: Runner | None = None,
        table: Floats | None = None,
        cancelled: threading.Event | None = None,
    ) -> BatchResult:
        """Run the chunk. Its table has a column for each compartment, then flow, and group."""
        jobs = jobs_for(0, self.replicates, self.span)
        if table is not None:
            _fetch_pages(table)
        output = (runner or Runner(self.batch)).run(self.values, jobs, table, cancelled)
        if not is_recorded_as_kept(self.batch):
            output.table = _without_stages(output.table, self.batch)
        return output


def is_recorded_as_kept(batch: Batch) -> bool:
    """Tell whether the engine's own columns are those that an experiment keeps."""
    layout = layout_of(batch.scenario.definition)
    is_staged = layout.cells > len(layout.stages) * layout.groups
    return batch.keep == Keep.OUTCOMES or (batch.keep == Keep.STATES and not is_staged)


def kept_names(batch: Batch) -> list[str]:
    """Name the compartments and flows that are kept. Each has a column for every group."""
    definition = batch.scenario.definition
    compartments = definition.compartments if batch.keep >= Keep.STATES else ()
    return [*compartments, *(definition.flows if batch.keep == Keep.ALL else ())]


def _without_stages(table: Floats, batch: Batch) -> Floats:
    definition = batch.scenario.definition
    layout, strata = layout_of(definition), definition.strata
    first_channel = layout.cells // layout.groups
    blocks = {name: list(own) for name, own in layout.stages.items()}
    blocks |= {name: [first_channel + b for b in own] for name, own in layout.counted.items()}
    flat = table[: layout.cells + layout.channels].reshape(-1, table[0].size)
    each_group = Breakdown.by_every_axis(strata)
    with np.errstate(all="ignore"):  # rows that were never written hold anything
        gathered = each_group.gather(flat, {name: blocks[name] for name in kept_names(batch)})
        return np.maximum(gathered, 0.0).reshape(-1, *table.shape[1:])


def floats_per_run(batch: Batch) -> int:
    """Count what is kept of each run."""
    scenario = batch.scenario
    rows = int(batch.until / batch.scenario.record_every) + 2
    columns = len(kept_names(batch)) * scenario.definition.strata.count
    return rows * columns + len(scenario.outcomes) + _FLOATS_OF_BOOKKEEPING


def _chunk_size(batch: Batch, runs: int) -> int:
    """Choose how many runs a chunk has, from the experiment alone and never from the workers."""
    runner = Runner(batch)
    fewest = _FEWEST_RUNS_IN_LANES if runner.is_compiled and runner.program.width > 1 else 1
    size = max(-(-runs // _CHUNKS_WANTED), fewest)
    return max(1, min(size, _MOST_RUNS, _MOST_FLOATS // floats_per_run(batch)))


def _fetch_pages(part: Floats) -> None:
    """Have Linux supply the memory of each column of part of a table at once, not at each fault.

    NumPy asks for huge pages, which come five times as fast as ordinary ones. But a virtual machine
    may have handed its free ones back to its host, and then they are slower. So once any is slow to
    come, the rest of the table has ordinary ones.
    """
    for column in part if sys.platform == "linux" and part[:1].nbytes > _MANY_PAGES else ():
        began = time.thread_time()
        _advise(column, _POPULATE_WRITE)
        if time.thread_time() - began > _SLOW_PAGES * (column.nbytes + _HUGE_PAGE):
            _advise(part.base if isinstance(part.base, np.ndarray) else column, _NO_HUGE_PAGES)


def _advise(memory: Floats, advice: int) -> None:
    """Tell Linux how some memory will be used. An older kernel refuses, which does no harm."""
    start = memory.ctypes.data // mmap.PAGESIZE * mmap.PAGESIZE
    _libc().madvise(ctypes.c_void_p(start), ctypes.c_size_t(memory.nbytes), advice)


@functools.cache
def _libc() -> ctypes.CDLL:
    return ctypes.CDLL(None)


@stored("scenario runs")
class ScenarioRuns:
    """The runs of one scenario, filled in a chunk at a time."""

    def __init__(self, name: Hashable, batch: Batch, values: Floats, replicates: int) -> None:
        self.name, self.batch, self.values, self.replicates = name, batch, values, replicates
        self.count = len(values) * replicates
        self.chunk_size = _chunk_size(batch, self.count)
        self.days = batch.days if batch.keep else np.zeros(0)
        groups = batch.scenario.definition.strata.count
        self.table = np.empty((len(kept_names(batch)) * groups, self.count, len(self.days)))
        self.outcomes = np.full((self.count, len(batch.scenario.outcomes)), np.nan)
        self.is_done = np.zeros(self.count, dtype=bool)
        self.rows, self.ends = np.zeros(self.count, dtype=np.int64), np.zeros(self.count)
        self.failures: dict[int, str] = {}
        self.event_names = event_names(batch.scenario.policies)
        self.overdraws: dict[int, str] = {}  # by first run, as are the events
        self.ambiguities: dict[str, None] = {}
        self._events: dict[int, Records] = {}

    def chunks(self, place: int) -> Iterator[Chunk]:
        """Divide up the runs of this scenario, which has a place among the others."""
        for first in range(0, self.count, self.chunk_size):
            span = range(first, min(first + self.chunk_size, self.count))
            values = self.values[first // self.replicates : (span.stop - 1) // self.replicates + 1]
            yield Chunk(place, span, self.replicates, self.batch, values)

    def room_for(self, chunk: Chunk) -> Floats | None:
        """Return the part of the table that the engine can write a chunk straight into."""
        is_direct = self.batch.keep and is_recorded_as_kept(self.batch)
        return self.table[:, chunk.span.start : chunk.span.stop] if is_direct else None

    def take_in(self, chunk: Chunk, output: BatchResult) -> None:
        """Add a finished chunk."""
        first, span = chunk.span.start, slice(chunk.span.start, chunk.span.stop)
        if self.batch.keep and not np.may_share_memory(output.table, self.table):
            self.table[:, span] = output.table
        self.outcomes[span], self.ends[span] = output.outcomes, output.ends
        self.rows[span] = output.rows
        self.failures |= {first + job: reason for job, reason in output.failures.items()}
        self._events[first] = relabelled(output.events, output.event_names, self.event_names)
        self._events[first]["job"] += first
        if output.overdraw is not None:
            self.overdraws[first] = output.overdraw
        self.ambiguities |= output.ambiguities
        self.is_done[span] = True

    @property
    def events(self) -> list[Records]:
        """The events of each chunk, in the order of the runs."""
        return [self._events[first] for first in sorted(self._events)]
