"""Drives the engine through a batch: gives it memory, and answers when it asks."""

import ctypes
import threading

import numpy as np

from epiframe.batches.batch import Batch, BatchResult, CancelledError, Keep
from epiframe.engine.entry import engine
from epiframe.engine.evaluation import Floats
from epiframe.engine.memory import Block, Records, address_of, point
from epiframe.engine.records import JobQueue, Lane, Status
from epiframe.errors import SimulationError
from epiframe.lowering.program import Program
from epiframe.simulation.driver import SLICE
from epiframe.simulation.options import engine_seed
from epiframe.simulation.pasts import Pasts
from epiframe.simulation.recording import EventLog, padded


class Starts:
    """What runs begin with, a row for each sample: some slots, the cells and the fixed steps."""

    def __init__(self, slots: list[int], values: Floats, cells: Floats, steps: Floats) -> None:
        self.slots = np.array(slots, dtype=np.int64)
        self.values, self.cells, self.steps = np.ascontiguousarray(values), cells.copy("C"), steps

    def give_to(self, queue: JobQueue) -> None:
        """Point a queue at these, which the caller keeps alive."""
        queue.varied_count, queue.step_count = len(self.slots), self.steps.shape[1]
        point(queue, "varied_slots", address_of(self.slots))
        point(queue, "values", address_of(self.values))
        point(queue, "initial", address_of(self.cells))
        point(queue, "steps", address_of(self.steps))


class Lanes:
    """The engine's memory for a batch."""

    def __init__(self, batch: Batch, program: Program) -> None:
        row_days = batch.days if batch.keep else np.zeros(0)
        self.program = program
        self.stepper = Block(program.stepper_template)
        self.blocks = [Block(program.blank) for _ in range(program.width)]
        self.times = padded(row_days[:-1])  # the last row is the engine's report of the end
        self.log = EventLog(is_kept=batch.keep > Keep.OUTCOMES)
        days = int(batch.until) + 3 if program.scope.recents else 0
        self.daily = np.zeros((program.width, days * program.layout.channels))
        self.fresh = np.empty((program.width, len(self.blocks[0].words)), dtype=np.int64)
        self.pasts = [Pasts(program, block.record) for block in self.blocks]
        self.lanes = (Lane * program.width)()
        for lane, block, daily, fresh in zip(
            self.lanes, self.blocks, self.daily, self.fresh, strict=True
        ):
            run = block.record
            run.pause, run.rows.has_cells = batch.until, batch.keep >= Keep.STATES
            run.rows.has_channels = run.rows.has_controls = batch.keep == Keep.ALL
            run.rows.capacity = len(row_days)
            point(run.rows, "times", address_of(self.times))
            point(run, "log", ctypes.addressof(self.log.record))
            point(run, "daily", address_of(daily))
            fresh[:] = block.words
            point(lane, "run", block.address)
            point(lane, "memory", block.address)
            point(lane, "fresh", address_of(fresh))
        self.queue = JobQueue(words=self.fresh.shape[1], seed=engine_seed(batch.scenario.seed))
        self.queue.rows_per_job = len(row_days)
        point(self.queue, "lanes", ctypes.addressof(self.lanes))
        point(self.queue, "stepper", self.stepper.address)

    def run(
        self,
        starts: Starts,
        jobs: Records,
        output: BatchResult,
        cancelled: threading.Event | None,
    ) -> Records:
        """Run every job that has no status yet, and return the events."""
        starts.give_to(queue := self.queue)
        point(queue, "jobs", address_of(jobs))
        point(queue, "outcomes", address_of(output.outcomes))
        point(queue, "table", address_of(output.table[0]) if len(output.table) else 0)
        queue.stride = output.table.strides[0] // output.table.itemsize
        queue.job_count, queue.next_job, self.log.record.count = len(jobs), 0, 0
        for lane in self.lanes:
            lane.is_busy = False
        run_batch = engine(for_heavy_work=True).run_batch
        while True:
            queue.budget = SLICE // self.program.work_per_step + 1
            run_batch(queue)
            if queue.status == Status.PAUSED:
                return self.log.events
            if cancelled is not None and cancelled.is_set():
                raise CancelledError
            if queue.status == Status.NEEDS_EQUATIONS:
                self._equations = self.program.equations.equip(self.stepper.record)
            has_grown = sum(past.grow() for past in self.pasts)
            if queue.status == Status.NEEDS_ROOM and not (has_grown or self.log.grow()):
                raise SimulationError('The events do not fit in memory. Use keep="outcomes".')
