"""The batch runner, on which every study stands: many runs of one setup, with other numbers."""

import copy
import ctypes
import functools
import threading
import warnings
from collections.abc import Iterable
from enum import IntEnum
from typing import Any

import attrs
import numpy as np
from numpy.typing import NDArray

from epiframe.engine.entry import engine
from epiframe.engine.evaluation import Floats
from epiframe.engine.memory import Block, address_of, dtype_of, point
from epiframe.engine.primitives import PACK
from epiframe.engine.records import Batch, Event, Family, Job, Lane, Overdraw, Status
from epiframe.errors import ModelError, SimulationError, StepSizeWarning
from epiframe.lowering.program import Program, program_for
from epiframe.lowering.snapshots import evaluator
from epiframe.modeling.expressions import Expression
from epiframe.simulation.driver import SLICE
from epiframe.simulation.failures import describe_overdraw
from epiframe.simulation.history import evaluate_rows, scope_for_rows
from epiframe.simulation.options import engine_seed
from epiframe.simulation.recording import EventLog, row_times, rows_needed
from epiframe.simulation.result import Result
from epiframe.simulation.simulator import Origin, start_from
from epiframe.studies.samples import Knob, revalued

# Past this many cells, one run fills the vector registers as well as eight side by side do.
_MOST_CELLS_IN_LANES = 96
_SAME_INSTANT = 1e-12


class Keep(IntEnum):
    """How much of each run is kept."""

    OUTCOMES = 0
    STATES = 1
    ALL = 2


@attrs.frozen(eq=False)
class Design:
    """What the runs of a batch share."""

    origin: Origin
    knobs: tuple[Knob, ...]
    until: float
    keep: Keep = Keep.OUTCOMES
    observed: tuple[Expression, ...] = ()  # to evaluate at each row, which needs Keep.ALL
    explains_failures: bool = True

    def origin_of(self, values: Iterable[float], sample: int = 0, replicate: int = 0) -> Origin:
        """Return what one of the runs begins from, on its own."""
        definition = revalued(self.origin.setup.definition, self.knobs, values)
        model = copy.copy(self.origin.model)
        model.__dict__["_definition"] = definition
        setup = attrs.evolve(self.origin.setup, definition=definition)
        return attrs.evolve(
            self.origin, model=model, setup=setup, sample=sample, replicate=replicate
        )

    def program(self) -> Program:
        """Lower the setup, with a plain number wherever one is varied."""
        setup = self.origin_of(np.ones(len(self.knobs))).setup if self.knobs else self.origin.setup
        size = len(setup.definition.compartments) * setup.definition.strata.count
        in_lanes = setup.scheme.family <= Family.FIXED and size <= _MOST_CELLS_IN_LANES
        return program_for(setup, width=PACK if in_lanes else 1, keeps_flows=self.keep == Keep.ALL)

    @property
    def days(self) -> Floats:
        """The day of each row of a run that reaches the end."""
        origin = self.origin
        if origin.row_days is not None:
            return np.array(origin.row_days)
        count = rows_needed(self.until, origin.record_every, 1, origin.setup.calendar)
        days = row_times(origin.record_every, count)
        return np.append(days[days < self.until - _SAME_INSTANT * max(self.until, 1)], self.until)


@attrs.define
class Harvest:
    """What came of some runs. A failed run has NaN outcomes and no rows."""

    outcomes: Floats  # by run and outcome
    table: Floats  # by column, run and row
    rows: NDArray[np.int64]
    ends: Floats
    evaluations: NDArray[np.int64]
    events: NDArray[Any]
    event_names: list[str] = attrs.field(factory=list)
    failures: dict[int, str] = attrs.field(factory=dict)
    overdraw: str | None = None
    observed: Floats | None = None  # by expression, run and row

    @staticmethod
    def empty(runs: int, outcomes: int, table: Floats) -> "Harvest":
        """Make room for some runs."""
        rows, evaluations = np.zeros((2, runs), dtype=np.int64)
        events = np.empty(0, dtype_of(Event))
        return Harvest(np.empty((runs, outcomes)), table, rows, np.zeros(runs), evaluations, events)


class CancelledError(Exception):
    """The runs were called off before they had finished."""


class Runner:
    """Runs batches of one design. Each thread needs its own."""

    def __init__(self, design: Design) -> None:
        self.design, self.program = design, design.program()
        self.days = design.days
        program = self.program
        self.columns = (0, program.layout.cells, program.columns)[design.keep]
        self._knob_slots = [program.scope.knobs[knob.name, knob.label] for knob in design.knobs]
        self._row_scope = scope_for_rows(program.setup, program.grips) if design.observed else None
        scope = self._row_scope
        self._observed = (
            [scope.value(expression) for expression in design.observed] if scope else []
        )
        needs_python = program.scope.calls or program.policies.callables
        self.is_compiled = not (
            needs_python
            or program.setup.scheme.family == Family.FOREIGN
            or (scope and (scope.calls or scope.recents))
        )

    def problems(self, values: Floats) -> dict[int, str]:
        """Say why any of some samples cannot be run."""
        return self._initial_state(values)[1]

    def _initial_state(self, values: Floats) -> tuple[Floats, dict[int, str]]:
        pairs = zip(self._knob_slots, values.T, strict=True)
        overrides = {slot: column for slots, column in pairs for slot in slots}
        points = evaluator(self.program.scope, np.zeros(len(values)), overrides=overrides)
        return self.program.initial_state(points)

    def run(
        self,
        values: Floats,
        jobs: NDArray[Any] | None = None,
        table: Floats | None = None,
        cancelled: threading.Event | None = None,
    ) -> Harvest:
        """Run jobs, by default one for each row of values. Rows go into `table` if it is given."""
        jobs = jobs_for(len(values), 1) if jobs is None else jobs
        count, rows = len(jobs), len(self.days)
        table = np.empty((self.columns, count, rows)) if table is None else table
        harvest = Harvest.empty(count, len(self.program.setup.outcomes), table)
        harvest.event_names = [known.name for known in self.program.known]
        if self._observed:
            harvest.observed = np.empty((len(self._observed), count, rows))
        alone = (
            self._run_together(values, jobs, harvest, cancelled)
            if self.is_compiled
            else range(count)
        )
        events = [harvest.events]
        for job in alone:
            if cancelled is not None and cancelled.is_set():
                raise CancelledError
            events.append(self._run_alone(values[jobs["values"][job]], jobs[job], job, harvest))
        if len(events) > 1:
            harvest.events = np.concatenate(events)
        harvest.events = harvest.events[np.argsort(harvest.events["job"], kind="stable")]
        if failed := list(harvest.failures):
            harvest.outcomes[failed], harvest.rows[failed] = np.nan, 0
            if harvest.observed is not None:
                harvest.observed[:, failed] = np.nan
        return harvest

    @functools.cached_property
    def _lanes(self) -> "_Lanes":
        return _Lanes(self)

    def _run_together(
        self,
        values: Floats,
        jobs: NDArray[Any],
        harvest: Harvest,
        cancelled: threading.Event | None,
    ) -> list[int]:
        """Run jobs in compiled code. Return those that must be run again alone, to tell more."""
        cells, problems = self._initial_state(values)
        if problems:
            jobs["status"][np.isin(jobs["values"], list(problems))] = Status.BAD_NUMBER
        varied = np.repeat(values, [len(slots) for slots in self._knob_slots], axis=1)
        events = self._lanes.run(varied, cells.T, jobs, harvest, cancelled)
        harvest.rows[:], harvest.ends[:] = jobs["rows"], jobs["end"]
        harvest.evaluations[:] = jobs["evaluations"]
        if self._row_scope is not None:
            self._observe(values[jobs["values"]], harvest)
        unfinished = np.flatnonzero(jobs["status"] != Status.PAUSED).tolist()
        harvest.events = events[~np.isin(events["job"], unfinished)] if unfinished else events
        overdraws = jobs["overdraw"][jobs["overdraw"]["has_happened"]]
        if len(overdraws):
            worst = Overdraw(*overdraws[np.argmax(overdraws["fastest"])].item())
            harvest.overdraw = describe_overdraw(self.program, worst)
        alone = []
        for job in unfinished:
            if (problem := problems.get(int(jobs["values"][job]))) is not None:
                harvest.failures[job] = problem
            elif self.design.explains_failures or jobs["status"][job] == Status.NEEDS_FORECAST:
                alone.append(job)
            else:
                harvest.failures[job] = "The run failed."
        return alone

    def _observe(self, values: Floats, harvest: Harvest) -> None:
        scope, rows = self._row_scope, len(self.days)
        assert scope is not None and harvest.observed is not None
        overrides = {
            slot: np.repeat(column, rows)
            for knob, column in zip(self.design.knobs, values.T, strict=True)
            for slot in scope.knobs.get((knob.name, knob.label), ())
        }
        is_short = (harvest.rows < rows) | (harvest.ends < self.days[-1] * (1 - _SAME_INSTANT))
        with np.errstate(all="ignore"):  # rows that were never written hold anything
            points = evaluate_rows(scope, self.days, harvest.table.copy(), overrides)
        for out, node in zip(harvest.observed, self._observed, strict=True):
            out.ravel()[:] = points(node)[0]
        for job in np.flatnonzero(is_short):
            harvest.observed[:, job, self.days > harvest.ends[job]] = np.nan

    def _run_alone(self, values: Floats, job: Any, place: int, harvest: Harvest) -> NDArray[Any]:
        """Run one job on a simulator, as functions, LSODA and the words of a failure need."""
        origin = self.design.origin_of(values, int(job["sample"]), int(job["replicate"]))
        try:
            simulator = start_from(origin, warns=False)
            result = simulator.run(self.design.until)
            self._take_in(result, place, harvest)
        except Exception as error:  # noqa: BLE001 (whatever a user's function raises costs one run)
            is_ours = isinstance(error, (SimulationError, ModelError))
            harvest.failures[place] = str(error) if is_ours else f"{type(error).__name__}: {error}"
            return np.empty(0, dtype_of(Event))
        course = simulator._driver.run.course
        harvest.evaluations[place] = course.evaluations
        if course.overdraw.has_happened:
            harvest.overdraw = describe_overdraw(simulator._driver.program, course.overdraw)
        names = [known.name for known in result._history.known]
        harvest.event_names += [name for name in names if name not in harvest.event_names]
        events = result._history.events.copy()
        places = np.array([harvest.event_names.index(name) for name in names], dtype=np.int64)
        events["job"], events["identity"] = place, places[events["identity"]]
        return events

    def _take_in(self, result: Result, place: int, harvest: Harvest) -> None:
        history = result._history
        harvest.outcomes[place], harvest.ends[place] = history.outcomes, history.end
        harvest.rows[place] = history.count
        harvest.table[:, place, : history.count] = history.rows(slice(self.columns))
        if harvest.observed is not None:
            harvest.observed[:, place, : history.count] = result._evaluate(self.design.observed)[0]
            harvest.observed[:, place, self.days > history.end * (1 + _SAME_INSTANT)] = np.nan


def jobs_for(samples: int, replicates: int, span: range | None = None) -> NDArray[Any]:
    """List each replicate of each sample, or a span of them. `values` counts from the first."""
    span = range(samples * replicates) if span is None else span
    jobs = np.zeros(len(span), dtype_of(Job))
    jobs["sample"], jobs["replicate"] = np.divmod(np.arange(span.start, span.stop), replicates)
    jobs["values"] = jobs["sample"] - span.start // replicates
    return jobs


class _Lanes:
    """The engine's memory for a batch."""

    def __init__(self, runner: Runner) -> None:
        program, design = runner.program, runner.design
        self.program, self.keeps_events = program, design.keep > Keep.OUTCOMES
        self.stepper = Block(program.stepper_template)
        self.blocks = [Block(program.blank) for _ in range(program.width)]
        self.times = row_times(0, 0, runner.days[:-1] if design.keep else [])
        self.slots = np.array([slot for own in runner._knob_slots for slot in own], dtype=np.int64)
        self.log = EventLog(is_kept=self.keeps_events)
        days = int(design.until) + 3 if program.scope.recents else 0
        self.daily = np.zeros((program.width, days * program.layout.channels))
        self.fresh = np.empty((program.width, len(self.blocks[0].words)), dtype=np.int64)
        self.lanes = (Lane * program.width)()
        for lane, block, daily, fresh in zip(
            self.lanes, self.blocks, self.daily, self.fresh, strict=True
        ):
            run = block.record
            run.pause, run.rows.has_cells = design.until, design.keep >= Keep.STATES
            run.rows.has_channels = run.rows.has_controls = design.keep == Keep.ALL
            point(run.rows, "times", address_of(self.times))
            point(run, "log", ctypes.addressof(self.log.record))
            point(run, "daily", address_of(daily))
            fresh[:] = block.words
            for field, address in (("run", block.address), ("memory", block.address)):
                point(lane, field, address)
            point(lane, "fresh", address_of(fresh))
        self.batch = Batch(words=self.fresh.shape[1], seed=engine_seed(design.origin.seed))
        self.batch.varied_count, self.batch.rows_per_job = len(self.slots), len(runner.days)
        self.batch.outcome_count = len(program.setup.outcomes)
        point(self.batch, "lanes", ctypes.addressof(self.lanes))
        point(self.batch, "stepper", self.stepper.address)
        point(self.batch, "varied_slots", address_of(self.slots))

    def run(
        self,
        values: Floats,
        initial: Floats,
        jobs: NDArray[Any],
        harvest: Harvest,
        cancelled: threading.Event | None,
    ) -> NDArray[Any]:
        """Run every job that has no status yet, and return the events."""
        batch, values, initial = self.batch, np.ascontiguousarray(values), initial.copy(order="C")
        for field, array in (("values", values), ("initial", initial), ("jobs", jobs)):
            point(batch, field, address_of(array))
        point(batch, "outcomes", address_of(harvest.outcomes))
        point(batch, "table", address_of(harvest.table[0]) if len(harvest.table) else 0)
        batch.stride = harvest.table.strides[0] // harvest.table.itemsize
        batch.job_count, batch.next_job, self.log.record.count = len(jobs), 0, 0
        for lane in self.lanes:
            lane.is_busy = False
        run_batch = engine(for_heavy_work=True).run_batch
        while True:
            batch.budget = SLICE // self.program.work_per_step + 1
            run_batch(batch)
            if batch.status == Status.PAUSED:
                return self.log.events
            if cancelled is not None and cancelled.is_set():
                raise CancelledError
            if batch.status == Status.NEEDS_ROOM and not self.log.grow():
                raise SimulationError('The events do not fit in memory. Use keep="outcomes".')


def warn_of_overdraw(message: str | None) -> None:
    """Pass a batch's overdraw on to the user, once."""
    if message is not None:
        warnings.warn(f"In at least one run: {message}", StepSizeWarning, stacklevel=3)
