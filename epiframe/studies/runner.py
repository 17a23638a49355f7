"""The batch runner, on which every study stands: many runs of one setup, with other numbers."""

import functools
import threading
from collections.abc import Iterable

import numpy as np

from epiframe.engine.evaluation import Floats
from epiframe.engine.graph import Node, in_order
from epiframe.engine.memory import Records, dtype_of
from epiframe.engine.records import Event, Family, Job, Overdraw, Status
from epiframe.errors import ModelError, SimulationError, StepSizeWarning, warn
from epiframe.lowering import doubts
from epiframe.lowering.checks import number_problems
from epiframe.lowering.evaluating import evaluator
from epiframe.lowering.scope import Check
from epiframe.simulation.failures import describe_overdraw, describe_shortfall, doubts_met
from epiframe.simulation.result import Result
from epiframe.simulation.simulator import start_from
from epiframe.studies.design import CancelledError, Design, Harvest, relabelled
from epiframe.studies.lanes import Lanes
from epiframe.studies.observer import Observer

_SAMPLES_DOUBTED = 256


class Runner:
    """Runs batches of one design. Each thread needs its own."""

    def __init__(self, design: Design) -> None:
        self.design, self.program = design, design.program()
        self.days = design.days if design.keep else np.zeros(0)
        program = self.program
        self.columns = (0, program.layout.cells, program.columns)[design.keep]
        self._knob_slots = [program.scope.knobs[knob.name, knob.label] for knob in design.knobs]
        self._knob_of_slot = np.repeat(
            np.arange(len(design.knobs)), [*map(len, self._knob_slots)] or 0
        )
        self._observer = Observer(design, program) if design.observed else None
        needs_python = program.scope.calls or program.policies.actions.callables
        self.is_compiled = not (
            needs_python
            or program.setup.scheme.family == Family.FOREIGN
            or (self._observer is not None and self._observer.needs_result)
        )

    def __reduce__(self) -> tuple[object, ...]:
        return Runner, (self.design,)

    def problems(self, values: Floats) -> dict[int, str]:
        """Say why any of some samples cannot be run."""
        return self._initial_state(values)[1]

    def doubts(self, values: Floats) -> list[str]:
        """Word the doubts that hold for any of some samples, or of a spread of them if many."""
        every = -(-len(values) // _SAMPLES_DOUBTED)
        return doubts.messages(self.program.scope, self.overrides(values[::every]))

    def overrides(self, values: Floats) -> dict[int, Floats]:
        """Say what each varied slot holds in each of some samples."""
        pairs = zip(self._knob_slots, values.T, strict=True)
        return {slot: column for slots, column in pairs for slot in slots}

    def _initial_state(self, values: Floats) -> tuple[Floats, dict[int, str]]:
        scope = self.program.scope
        points = evaluator(scope, np.zeros(len(values)), overrides=self.overrides(values))
        if self._shared_start is None:
            return self.program.initial_state(points)
        cells, checks = self._shared_start
        return cells.repeat(len(values), axis=1), number_problems(checks, points, scope.strata)

    @functools.cached_property
    def _shared_start(self) -> tuple[Floats, list[Check]] | None:
        """The initial cells if all runs share them, and the only checks that runs can differ in."""
        program, varied = self.program, {slot for slots in self._knob_slots for slot in slots}

        def is_varied(nodes: Iterable[Node]) -> bool:
            slots = [node for node in in_order(nodes) if node.op == "slot"]
            reads = (range(int(x.index), int(x.index) + program.routines.count([x])) for x in slots)
            return any(not varied.isdisjoint(read) for read in reads)

        timings = [node for numbers in program.policies.numbers for node in numbers.values()]
        if program.scope.calls or is_varied([*program.scope.initial, *timings]):
            return None
        cells, problems = program.initial_state(evaluator(program.scope))
        return (
            None if problems else (cells, [c for c in program.scope.checks if is_varied([c.node])])
        )

    def run(
        self,
        values: Floats,
        jobs: Records | None = None,
        table: Floats | None = None,
        cancelled: threading.Event | None = None,
    ) -> Harvest:
        """Run jobs, by default one for each row of values. Rows go into `table` if it is given."""
        jobs = jobs_for(len(values), 1) if jobs is None else jobs
        count, rows = len(jobs), len(self.days)
        table = np.empty((self.columns, count, rows)) if table is None else table
        harvest = Harvest.empty(count, len(self.program.setup.outcomes), table)
        harvest.event_names = [known.name for known in self.program.known]
        harvest.observed = np.empty((len(self.design.observed), count, rows))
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
        if len(harvest.events):
            harvest.events = harvest.events[np.argsort(harvest.events["job"], kind="stable")]
        if failed := list(harvest.failures):
            harvest.outcomes[failed], harvest.rows[failed] = np.nan, 0
            harvest.observed[:, failed] = np.nan
        return harvest

    @functools.cached_property
    def _lanes(self) -> Lanes:
        return Lanes(self.design, self.program, [slot for own in self._knob_slots for slot in own])

    def _run_together(
        self,
        values: Floats,
        jobs: Records,
        harvest: Harvest,
        cancelled: threading.Event | None,
    ) -> list[int]:
        """Run jobs in compiled code. Return those that must be run again alone, to tell more."""
        cells, problems = self._initial_state(values)
        if problems:
            jobs["status"][np.isin(jobs["values"], list(problems))] = Status.BAD_NUMBER
        varied = values[:, self._knob_of_slot]
        events = self._lanes.run(varied, cells.T, jobs, harvest, cancelled)
        harvest.rows[:], harvest.ends[:] = jobs["rows"], jobs["end"]
        harvest.evaluations[:] = jobs["evaluations"]
        if self._observer is not None:
            self._observer.observe(values[jobs["values"]], harvest)
        unfinished = (jobs["status"] != int(Status.PAUSED)).nonzero()[0].tolist()
        harvest.events = events[~np.isin(events["job"], unfinished)] if unfinished else events
        if (overdraws := jobs["overdraw"])["has_happened"].any():
            worst = Overdraw(*overdraws[np.argmax(overdraws["fastest"])].item())
            harvest.overdraw = describe_overdraw(self.program, worst)
        if place := jobs["shortfall"].max(initial=0):
            harvest.doubts[describe_shortfall(self.program, place)] = None
        alone = []
        for job in unfinished:
            if (problem := problems.get(int(jobs["values"][job]))) is not None:
                harvest.failures[job] = problem
            elif self.design.explains_failures or jobs["status"][job] == Status.NEEDS_FORECAST:
                alone.append(job)
            else:
                harvest.failures[job] = "The run failed."
        return alone

    def _run_alone(self, values: Floats, job: np.void, place: int, harvest: Harvest) -> Records:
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
        harvest.doubts |= dict.fromkeys(doubts_met(simulator._driver))
        names = [known.name for known in result._history.known]
        events = relabelled(result._history.events, names, harvest.event_names)
        events["job"] = place
        return events

    def _take_in(self, result: Result, place: int, harvest: Harvest) -> None:
        history = result._history
        harvest.outcomes[place], harvest.ends[place] = history.outcomes, history.end
        if self.design.keep:
            harvest.rows[place] = history.count
            harvest.table[:, place, : history.count] = history.rows(slice(self.columns))
        if self.design.observed:
            harvest.observed[:, place, : history.count] = result._evaluate(
                self.design.observed, warns=False
            )[0]


def jobs_for(samples: int, replicates: int, span: range | None = None) -> Records:
    """List each replicate of each sample, or a span of them. `values` counts from the first."""
    span = range(samples * replicates) if span is None else span
    jobs = np.zeros(len(span), dtype_of(Job))
    jobs["sample"], jobs["replicate"] = np.divmod(np.arange(span.start, span.stop), replicates)
    jobs["values"] = jobs["sample"] - span.start // replicates
    return jobs


def warn_of_overdraw(message: str | None) -> None:
    """Pass a batch's overdraw on to the user, once."""
    if message is not None:
        warn(f"In at least one run: {message}", StepSizeWarning)


def warn_once_of(messages: Iterable[str], said: set[str]) -> None:
    """Pass doubts on to the user, each once however many runs had it."""
    for message in messages:
        if message not in said:
            said.add(message)
            warn(message)
