"""Drives the engine through the particles of some filters, a stage at a time, on threads."""

import ctypes
import itertools
import threading
import time
from collections.abc import Iterator
from concurrent import futures

import numpy as np
from numpy.typing import NDArray

from epiframe.batches.lanes import Starts
from epiframe.batches.particle_layout import ParticleLayout
from epiframe.engine.entry import engine
from epiframe.engine.evaluation import Floats
from epiframe.engine.memory import Block, Records, address_of, dtype_of, point
from epiframe.engine.records import NO_ANCESTOR, Resampling, Status, Swarm, Weighing
from epiframe.errors import SimulationError
from epiframe.lowering.program import Program
from epiframe.simulation.callbacks import Callback, interrupts_deferred
from epiframe.simulation.driver import SLICE
from epiframe.simulation.failures import describe_overdraw, describe_shortfall
from epiframe.simulation.pasts import Pasts
from epiframe.simulation.recording import EventLog, padded

Integers = NDArray[np.int64]

_WORTH_THREADS = 5e-4  # seconds of work in a stage
_BUDGET_WITH_PYTHON = 200


class _Hand:
    """One thread's run, through which particles pass."""

    def __init__(self, layout: ParticleLayout) -> None:
        self.program = program = layout.program
        self.block, self.stepper = Block(program.blank), Block(program.stepper_template)
        self.run = run = self.block.record
        self.pasts, self._log, self._times = (
            Pasts(program, run),
            EventLog(is_kept=False),
            padded([]),
        )
        self._daily = np.zeros(layout.daily_size)
        point(run, "log", ctypes.addressof(self._log.record))
        point(run, "daily", address_of(self._daily))
        point(run.rows, "times", address_of(self._times))
        self.callback = Callback(program, run) if program.scope.calls else None
        if self.callback is not None:
            run.context.callback = self.stepper.record.context.callback = self.callback.address
        self.bundle = Block(layout.bundle)
        self.swarm = swarm = Swarm(span_count=len(layout.spans))
        point(swarm, "run", self.block.address)
        point(swarm, "memory", self.block.address)
        point(swarm, "stepper", self.stepper.address)
        point(swarm, "bundle", self.bundle.address)
        point(swarm, "spans", address_of(layout.spans))

    def advance(self, cancelled: threading.Event) -> bool:
        """Take its particles to the pause. Return False if one needs more room first."""
        swarm, advance = self.swarm, engine(for_heavy_work=True).advance_swarm
        while not cancelled.is_set():
            if self.callback is None:
                swarm.budget = SLICE // self.program.work_per_step + 1
                advance(swarm)
            else:
                swarm.budget = _BUDGET_WITH_PYTHON
                with interrupts_deferred(self.run):
                    advance(swarm)
                self.callback.raise_any_error()
            if swarm.status in (Status.PAUSED, Status.NEEDS_ROOM):
                break
            self._answer()
            self.run.status = Status.RUNNING
        return bool(swarm.status == Status.PAUSED)

    def _answer(self) -> None:
        swarm, run, program = self.swarm, self.run, self.program
        if swarm.status == Status.NEEDS_EQUATIONS:
            self._equations = program.equations.equip(self.stepper.record)
        elif swarm.status == Status.NEEDS_FORECAST:
            raise SimulationError(
                f"Gillespie has taken {run.course.jumps:,} events to bring one particle to day "
                f"{run.time:.6g}. Use ef.ChainBinomial(dt), whose work does not grow with people."
            )


class Swarms:
    """The particles of some filters, and the threads that move them. Close it afterwards."""

    def __init__(self, program: Program, until: float, workers: int) -> None:
        self.layout, self.program = ParticleLayout(program, until), program
        self._workers = 1 if program.scope.calls else workers
        self._hands = [_Hand(self.layout)]
        self._pool: futures.ThreadPoolExecutor | None = None
        self._cancelled = threading.Event()
        self._seconds = 0.0  # that the last stage took, in all threads
        self._parents = self._children = np.empty((0, 0))

    def close(self) -> None:
        """End the threads and free the particles. It can still be used again."""
        if self._pool is not None:
            self._pool.shutdown()
        self._pool, self._parents, self._children = None, np.empty((0, 0)), np.empty((0, 0))

    def begin(self, starts: Starts, seeds: Integers, size: int, *, redraws_walks: bool) -> None:
        """Begin a filter for each start that has a seed from 0 up."""
        self._starts, self._seeds, self._stage = starts, seeds, 0
        self._redraws_walks, self._size, count = redraws_walks, size, len(seeds) * size
        first = self.layout.first_particles(starts)
        if self._parents.shape != (count, self.layout.width):
            self._parents, self._children = (np.empty((count, self.layout.width)) for _ in "ab")
        self._parents[: len(first), : first.shape[1]] = first
        self._own = np.where(seeds.repeat(size) < 0, NO_ANCESTOR, np.arange(count, dtype=np.int64))
        self._drawn = np.where(self._own < 0, NO_ANCESTOR, self._own // size)
        self._ancestors = self._drawn
        self._weighings = np.zeros(len(seeds), dtype_of(Weighing))
        self._resampling = work = Resampling(filters=len(seeds), size=size)
        point(work, "seeds", address_of(seeds))
        point(work, "ancestors", address_of(self._drawn))
        point(work, "weighings", address_of(self._weighings))
        for hand in self._hands:
            self._equip(hand)

    def _equip(self, hand: _Hand) -> None:
        swarm, layout = hand.swarm, self.layout
        swarm.size, swarm.stride, swarm.width = self._size, len(self._parents), layout.width
        swarm.days_kept, swarm.redraws_walks = layout.days_kept, self._redraws_walks
        swarm.step_count = self._starts.steps.shape[1]
        point(swarm, "steps", address_of(self._starts.steps))
        point(swarm, "seeds", address_of(self._seeds))
        hand.pasts.empty_with_room(layout.room)

    def advance(self, day: float, values: Floats, places: Integers) -> None:
        """Take each particle on from its ancestor to a day, and write some of its outcomes."""
        while not self._try(day, values, places):
            wanting = [[x.wants_room for x in hand.pasts.records] for hand in self._hands]
            self.layout.widen(np.any(wanting, axis=0), len(self._parents))
            parents, shape = self._parents, (len(self._parents), self.layout.width)
            self._parents, self._children = np.empty(shape), np.empty(shape)
            self._parents[:, : parents.shape[1]] = parents
            for hand in self._hands:
                self._equip(hand)
        self._parents, self._children = self._children, self._parents
        self._ancestors, self._stage = self._own, self._stage + 1

    def _try(self, day: float, values: Floats, places: Integers) -> bool:
        count = self._workers if self._seconds > _WORTH_THREADS else 1
        while len(self._hands) < count:
            self._hands.append(_Hand(self.layout))
            self._equip(self._hands[-1])
        hands, particles = self._hands[:count], len(self._parents)
        arrays: dict[str, NDArray[np.generic]] = {"values": values, "places": places}
        arrays |= {
            "parents": self._parents,
            "children": self._children,
            "ancestors": self._ancestors,
        }
        for (field, array), hand in itertools.product(arrays.items(), hands):
            point(hand.swarm, field, address_of(array))
        for place, hand in enumerate(hands):
            swarm = hand.swarm
            swarm.stage, swarm.pause, swarm.is_busy = self._stage, day, False
            swarm.next_particle = hand.bundle.record.end = particles * place // count
            swarm.end = particles * (place + 1) // count
        return self._advance_together(hands)

    def _advance_together(self, hands: list[_Hand]) -> bool:
        others, began = list[futures.Future[bool]](), time.thread_time()
        try:
            for hand in hands[1:]:
                self._pool = self._pool or futures.ThreadPoolExecutor(self._workers, "epiframe")
                others.append(self._pool.submit(hand.advance, self._cancelled))
            has_arrived = hands[0].advance(self._cancelled)
            self._seconds = (time.thread_time() - began) * len(hands)
            return all([has_arrived, *[other.result() for other in others]])
        except BaseException:
            self._cancelled.set()  # and wait, since the threads write to memory that is ours
            futures.wait(others)
            self._cancelled.clear()
            raise

    def resample(self, log_weights: Floats) -> tuple[Records, Integers]:
        """Draw the next ancestors. Return each filter's weighing, and those until the next call."""
        self._resampling.stage, self._ancestors = self._stage, self._drawn
        point(self._resampling, "weights", address_of(log_weights))
        engine(for_heavy_work=True).resample(self._resampling)
        if not self._weighings["ess"].all():
            self._own[self._drawn == NO_ANCESTOR] = NO_ANCESTOR
        return self._weighings.copy(), self._drawn

    @property
    def overdraw(self) -> str | None:
        """The worst overdraw in any particle so far."""
        found = [x.swarm.overdraw for x in self._hands if x.swarm.overdraw.has_happened]
        worst = max(found, key=lambda overdraw: overdraw.fastest, default=None)
        return None if worst is None else describe_overdraw(self.program, worst)

    def ambiguities(self) -> Iterator[str]:
        """Word the ambiguities that any particle has met so far."""
        for hand in self._hands:
            yield from hand.callback.ambiguities if hand.callback else ()
            if hand.swarm.shortfall:
                yield describe_shortfall(self.program, hand.swarm.shortfall)
