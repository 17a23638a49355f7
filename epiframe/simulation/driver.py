"""Drives the engine through one run: gives it memory, and answers when it asks for something."""

import ctypes
import time
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from epiframe.engine.entry import engine, note_uncompiled_work
from epiframe.engine.evaluation import Evaluator, Floats
from epiframe.engine.memory import Block, Record, Records, address_of, point
from epiframe.engine.records import Family, PieceIs, Status
from epiframe.engine.times import just_after
from epiframe.limits import check_memory
from epiframe.lowering.dynamics.delays import DelayKey
from epiframe.lowering.functions.evaluating import evaluator
from epiframe.lowering.program import Program
from epiframe.pickling import stored
from epiframe.simulation.callbacks import Callback, interrupts_deferred
from epiframe.simulation.deadline import check_deadline
from epiframe.simulation.pasts import Pasts, SavedPasts
from epiframe.simulation.recording import EventLog, padded, row_times, rows_needed

# The engine comes back about this often, in nanoseconds, so that Ctrl-C is noticed.
SLICE = 30_000_000
_UNCOMPILED_BUDGET = 200
_NO_ROWS = np.empty((0, 0))


@stored("checkpoint")
@attrs.define
class Checkpoint:
    """A run as plain data, from which it can go on: in a fork, another process or a new program.

    It is taken at the start of the open piece, which is then worked out again. Records are stored
    by field name, so that a later release can still read them.
    """

    time: float
    course: dict[str, Any]
    state: Floats
    unrecorded: Floats
    progress: dict[int, dict[str, Any]]  # by identity
    effects: Records
    tallies: Records
    table: Floats
    rows: int
    events: Records
    daily: Floats | None
    carried: Floats | None = None
    pasts: SavedPasts = attrs.field(factory=dict)
    delay_columns: dict[DelayKey, int] = attrs.field(factory=dict)
    walks: Floats | None = None  # the level of each, and the steps that it has taken


class Driver:
    """One run of a program."""

    def __init__(self, program: Program, record_every: float) -> None:
        self.program, self.record_every = program, record_every
        self.block = Block(program.start)
        self.run = run = self.block.record
        self.stepper = Block(program.stepper_template)
        self.table, self.times = _NO_ROWS, _NO_ROWS
        self.row_days: Sequence[float] | None = None
        self.daily: Floats | None = None
        self.callback: Callback | None = None
        self._lsoda: Any = None
        self._keep(EventLog(is_kept=bool(program.scenario.policies)))
        run.rows.has_cells = run.rows.has_channels = run.rows.has_controls = True
        self.pasts = Pasts(program, run)
        self._fresh = self.block.words.copy()
        if program.scope.calls:
            self.callback = Callback(program, run)
            run.context.callback = self.stepper.record.context.callback = self.callback.address
        if program.scenario.scheme.family == Family.FOREIGN:
            from epiframe.simulation.lsoda import Lsoda  # noqa: PLC0415 (SciPy is slow to import)

            self._lsoda = Lsoda(self.block, self.stepper)

    @staticmethod
    def of(program: Program, record_every: float) -> "Driver":
        """Take a driver that was handed back, or make one, which costs as much as a short run."""
        try:
            driver: Driver = program.spare_drivers.pop()
        except IndexError:
            return Driver(program, record_every)
        driver.program, driver.record_every = program, record_every
        return driver

    def hand_back(self) -> None:
        """Let a later run use this memory. The table and the events stay with their result."""
        program, is_plain = self.program, not (self.callback or self._lsoda)
        if is_plain and not (program.policies.actions.callables or program.scope.delays):
            self.block.words[:] = self._fresh
            self.table, self.times, self.daily = _NO_ROWS, _NO_ROWS, None
            self.log.clear()
            del self.program  # or the two would keep each other alive
            program.spare_drivers.append(self)

    def _keep(self, log: EventLog) -> None:
        self.log = log
        point(self.run, "log", ctypes.addressof(log.record))

    def record_only(self, days: Sequence[float]) -> None:
        """Record rows on these days alone, of which the first is 0."""
        self.row_days = days
        self._record_into(np.empty((self.program.columns, len(days) + 1)))

    def make_room(self, until: float) -> None:
        """Make sure of room for everything up to a day, or refuse at once."""
        program, rows = self.program, self.run.rows
        needed = rows_needed(until, self.record_every, program.columns, program.scenario.calendar)
        if needed > rows.stride and self.row_days is None:
            table = np.empty((program.columns, max(needed, rows.stride * 3 // 2)))
            if rows.count:
                table[:, : rows.count] = self.table[:, : rows.count]
            self._record_into(table)
        if program.scope.recents and (self.daily is None or len(self.daily) < until + 3):
            check_memory(
                until * program.layout.channels, "The counts by day", "Run for fewer days."
            )
            daily = np.zeros((int(1.5 * until) + 3, program.layout.channels))
            if self.daily is not None:
                daily[: len(self.daily)] = self.daily
            self.daily = daily
            point(self.run, "daily", address_of(daily))

    def _record_into(self, table: Floats) -> None:
        rows = self.run.rows
        self.table = table
        if self.row_days is None:
            self.times = row_times(self.record_every, table.shape[1])
        else:
            self.times = padded(self.row_days)
        rows.stride = rows.capacity = table.shape[1]
        point(rows, "table", address_of(table))
        point(rows, "times", address_of(self.times))

    def advance(self, pause: float) -> int:
        """Go on until a day, a failure, or a request that only the simulator can answer."""
        if self._lsoda is None:
            return self._advance(pause)
        with self._lsoda.exclusively():
            return self._advance(pause)

    def _advance(self, pause: float) -> int:
        run = self.run
        run.pause, run.status = pause, Status.RUNNING
        while True:
            check_deadline(run.time)
            current = engine()
            if current.is_compiled and self.callback is None and self._lsoda is None:
                run.budget = SLICE // self.program.work_per_step + 1
                current.advance(run, self.stepper.record)
            else:
                self._advance_through_python()
            if run.status == Status.PAUSED or not self._can_go_on():
                if self.callback is not None:
                    self.callback.raise_any_error()
                return int(run.status)
            run.status = Status.RUNNING

    def _can_go_on(self) -> bool:
        """Give the engine what it stopped for, if that needs nothing of the simulator."""
        status = self.run.status
        if status in (Status.BAD_RATE, Status.FUNCTION_RAISED):
            return self._retake_up_to_pause()
        if status == Status.NEEDS_EQUATIONS:
            # Kept only so that it lives as long as the stepper points into it.
            self._equations = self.program.equations.equip(self.stepper.record)
            return True
        if status == Status.NEEDS_ROOM:
            return self.pasts.grow() or self.log.grow()
        return status == Status.OUT_OF_BUDGET

    def _retake_up_to_pause(self) -> bool:
        """Cut short a step that failed while reaching past the end, where no rate need exist."""
        run, scheme = self.run, self.program.scenario.scheme
        is_proposing = run.is_settled and run.piece.phase == PieceIs.CLOSED
        can_overshoot = scheme.family == Family.GILLESPIE or run.pause < run.time + scheme.dt
        is_untried = just_after(run.time) < run.pause < run.course.retake_until
        if not (is_proposing and can_overshoot and is_untried):
            return False
        run.course.retake_until = run.pause
        if self.callback is not None:
            self.callback.forgive()
        return True

    def _advance_through_python(self) -> None:
        run, current, began = self.run, engine(), time.perf_counter()
        run.budget = _UNCOMPILED_BUDGET
        with interrupts_deferred(run):
            current.advance(run, self.stepper.record)
            while run.status == Status.NEEDS_STEP:
                self._lsoda.propose()
                run.budget -= 1
                current.advance(run, self.stepper.record)
        if not current.is_compiled:
            note_uncompiled_work(seconds=time.perf_counter() - began)

    def values(self, time: float, state: Floats) -> Evaluator:
        """Evaluate the model's names at a time and state, with the values now in force."""
        slots = self.block["context.slots"].copy()[:, None]
        return evaluator(self.program.scope, np.array([time]), state[:, None].copy(), slots)

    def checkpoint(self) -> Checkpoint:
        """Describe the run so far. The table and the daily counts are shared, not copied."""
        run, block = self.run, self.block
        policies = enumerate(self.program.scenario.policies)
        return Checkpoint(
            time=run.time,
            course=_as_dict(run.course),
            state=block["state"].copy(),
            unrecorded=block["rows.unrecorded"].copy(),
            progress={policy.identity: _as_dict(run.progress[k]) for k, policy in policies},
            effects=block["effects"][: run.course.effect_count].copy(),
            tallies=block["tallies"].copy(),
            table=self.table,
            rows=run.rows.count,
            events=self.log.events,
            daily=self.daily,
            carried=block["carried"].copy(),
            pasts=self.pasts.saved(),
            delay_columns=self.program.delay_columns,
            walks=block["context.slots"][self.program.scope.slots.of_walks],
        )

    def restore(self, saved: Checkpoint, log: EventLog | None = None) -> None:
        """Go on from a checkpoint, taking over its table and its daily counts."""
        run, block = self.run, self.block
        run.time, run.rows.count = saved.time, saved.rows
        _fill(run.course, saved.course)
        block["state"][:], block["rows.unrecorded"][:] = saved.state, saved.unrecorded
        for index, policy in enumerate(self.program.scenario.policies):
            _fill(run.progress[index], saved.progress.get(policy.identity, {}))
        for name, records in (("effects", saved.effects), ("tallies", saved.tallies)):
            for field in records.dtype.names or ():
                block[name][field][: len(records)] = records[field]
        # A measure that a stored run did not take cannot be made up for.
        block["tallies"]["value"][len(saved.tallies) :] *= np.nan if saved.time else 1.0
        if saved.carried is not None:
            block["carried"][:] = saved.carried
        if saved.walks is not None:
            block["context.slots"][self.program.scope.slots.of_walks] = saved.walks
        self.pasts.restore(saved.pasts)
        if saved.table.size:
            self._record_into(_widened(saved, self.program))
        self._keep(log if log and log.record.capacity else EventLog(saved.events))
        self.daily = saved.daily
        if saved.daily is not None:
            point(run, "daily", address_of(saved.daily))


def _widened(saved: Checkpoint, program: Program) -> Floats:
    """Give a table the columns of a program that has more interventions."""
    table, wanted = saved.table, program.delay_columns
    if len(table) == program.columns and list(saved.delay_columns.items()) == list(wanted.items()):
        return table
    first = len(table) - sum(saved.delay_columns.values())
    ends = np.cumsum(list(saved.delay_columns.values()), dtype=int)
    kept = dict(zip(saved.delay_columns, np.split(table[first:], ends), strict=False))
    missing = program.columns - sum(wanted.values()) - first
    untouched = np.tile([[1.0], [0.0]], (missing // 2, table.shape[1]))
    delays = [
        kept[key] if saved.delay_columns.get(key) == count else np.zeros((count, table.shape[1]))
        for key, count in wanted.items()
    ]
    return np.vstack([table[:first], untouched, *delays])


def _as_dict(record: Record) -> dict[str, object]:
    values = {name: getattr(record, name) for name, *_ in record._fields_}
    return {
        k: _as_dict(value) if isinstance(value, Record) else value for k, value in values.items()
    }


def _fill(record: Record, values: dict[str, object]) -> None:
    for name, value in values.items():
        if isinstance(value, dict):
            _fill(getattr(record, name), value)
        else:
            setattr(record, name, value)
