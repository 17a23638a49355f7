"""The batch runner, on which every study stands: many runs of one scenario, with other numbers."""

import functools
import threading
from collections.abc import Iterable

import numpy as np

from epiframe.batches.batch import Batch, BatchResult, CancelledError, relabelled
from epiframe.batches.lanes import Lanes, Starts
from epiframe.batches.observer import Observer
from epiframe.batches.steps import VariedSteps
from epiframe.batches.varied import flattened
from epiframe.engine.evaluation import Floats
from epiframe.engine.graph import Node, in_order
from epiframe.engine.memory import Records, dtype_of
from epiframe.engine.records import Event, Family, Job, Overdraw, Status
from epiframe.errors import ModelError, SimulationError, StepSizeWarning, warn
from epiframe.lowering.checks import ambiguities
from epiframe.lowering.checks.bounds import number_problems
from epiframe.lowering.dynamics.scope import Check
from epiframe.lowering.functions.evaluating import evaluator
from epiframe.lowering.program import Program
from epiframe.simulation.failures import describe_overdraw, describe_shortfall
from epiframe.simulation.result import Result, history_of, values_along
from epiframe.simulation.simulator import start_from, work_done
from epiframe.simulation.tables import event_names

_SAMPLES_EXAMINED = 256


class Runner:
    """Runs one batch, any number of times. Each thread needs its own."""

    def __init__(self, batch: Batch, program: Program | None = None) -> None:
        self.batch, self.program = batch, program or batch.program()
        self.days = batch.days if batch.keep else np.zeros(0)
        program = self.program
        self.columns = (0, program.layout.cells, program.columns)[batch.keep]
        self._steps = VariedSteps(batch.varied, program.scenario.definition.walks)
        self._column_of_slot = {
            slot: column
            for column, parameter in enumerate(batch.varied)
            if column not in self._steps.names
            for slot in program.scope.number_slots[parameter.name, parameter.label]
        }
        self._observer = Observer(batch, program) if batch.observed else None
        needs_python = program.scope.calls or program.policies.actions.callables
        self.is_compiled = not (
            needs_python
            or batch.scenario.lineages
            or program.scenario.scheme.family == Family.FOREIGN
            or (self._observer is not None and self._observer.needs_result)
        )

    def problems(self, values: Floats) -> dict[int, str]:
        """Say why any of some samples cannot be run."""
        return self.starts(values)[1]

    def ambiguities(self, values: Floats) -> list[str]:
        """Word the ambiguities that hold for any of some samples, or of a spread if many."""
        every = -(-len(values) // _SAMPLES_EXAMINED)
        found = ambiguities.messages(self.program.scope, self.overrides(values[::every]))
        return [*flattened(self.batch.scenario.definition, self.batch.varied), *found]

    def overrides(self, values: Floats) -> dict[int, Floats]:
        """Say what each varied slot holds in each of some samples."""
        return {slot: values[:, column] for slot, column in self._column_of_slot.items()}

    def starts(self, values: Floats) -> tuple[Starts, dict[int, str]]:
        """Return what the engine begins each sample with, and why any cannot be run."""
        cells, problems = self._initial_state(values)
        slots, varied = list(self._column_of_slot), values[:, list(self._column_of_slot.values())]
        starts = Starts(slots, varied, cells.T, self._steps.table(values))
        return starts, problems | self._steps.problems(values)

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
        program, varied = self.program, self._column_of_slot.keys()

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
    ) -> BatchResult:
        """Run jobs, by default one for each row of values. Rows go into `table` if it is given."""
        jobs = jobs_for(len(values), 1) if jobs is None else jobs
        count, rows = len(jobs), len(self.days)
        table = np.empty((self.columns, count, rows)) if table is None else table
        output = BatchResult.empty(count, len(self.program.scenario.outcomes), table)
        output.event_names = event_names(self.program.known)
        output.observed = np.empty((len(self.batch.observed), count, rows))
        alone = (
            self._run_together(values, jobs, output, cancelled)
            if self.is_compiled
            else range(count)
        )
        events = [output.events]
        for job in alone:
            if cancelled is not None and cancelled.is_set():
                raise CancelledError
            events.append(self._run_alone(values[jobs["values"][job]], jobs[job], job, output))
        if len(events) > 1:
            output.events = np.concatenate(events)
        if len(output.events):
            output.events = output.events[np.argsort(output.events["job"], kind="stable")]
        if failed := list(output.failures):
            output.outcomes[failed], output.rows[failed] = np.nan, 0
            output.observed[:, failed] = np.nan
        return output

    @functools.cached_property
    def _lanes(self) -> Lanes:
        return Lanes(self.batch, self.program)

    def _run_together(
        self,
        values: Floats,
        jobs: Records,
        output: BatchResult,
        cancelled: threading.Event | None,
    ) -> list[int]:
        """Run jobs in compiled code. Return those that must be run again alone, to tell more."""
        starts, problems = self.starts(values)
        if problems:
            jobs["status"][np.isin(jobs["values"], list(problems))] = Status.BAD_NUMBER
        events = self._lanes.run(starts, jobs, output, cancelled)
        output.rows[:], output.ends[:] = jobs["rows"], jobs["end"]
        output.evaluations[:] = jobs["evaluations"]
        if self._observer is not None:
            self._observer.observe(values[jobs["values"]], output)
        unfinished = (jobs["status"] != int(Status.PAUSED)).nonzero()[0].tolist()
        output.events = events[~np.isin(events["job"], unfinished)] if unfinished else events
        if (overdraws := jobs["overdraw"])["has_happened"].any():
            worst = Overdraw(*overdraws[np.argmax(overdraws["fastest"])].item())
            output.overdraw = describe_overdraw(self.program, worst)
        if place := jobs["shortfall"].max(initial=0):
            output.ambiguities[describe_shortfall(self.program, place)] = None
        alone = []
        for job in unfinished:
            if (problem := problems.get(int(jobs["values"][job]))) is not None:
                output.failures[job] = problem
            elif self.batch.explains_failures or jobs["status"][job] == Status.NEEDS_FORECAST:
                alone.append(job)
            else:
                output.failures[job] = "The run failed."
        return alone

    def _run_alone(self, values: Floats, job: np.void, place: int, output: BatchResult) -> Records:
        """Run one job on a simulator, as functions, LSODA and the words of a failure need."""
        try:
            scenario = self.batch.scenario_for(values, int(job["sample"]), int(job["replicate"]))
            simulator = start_from(scenario, warns=False)
            result = simulator.run(self.batch.until)
            self._take_in(result, place, output)
        except Exception as error:  # noqa: BLE001 (whatever a user's function raises costs one run)
            is_ours = isinstance(error, (SimulationError, ModelError))
            output.failures[place] = str(error) if is_ours else f"{type(error).__name__}: {error}"
            return np.empty(0, dtype_of(Event))
        output.evaluations[place], overdraw, met = work_done(simulator)
        output.overdraw = overdraw or output.overdraw
        output.ambiguities |= dict.fromkeys(met)
        names = event_names(history_of(result).known)
        events = relabelled(history_of(result).events, names, output.event_names)
        events["job"] = place
        return events

    def _take_in(self, result: Result, place: int, output: BatchResult) -> None:
        history = history_of(result)
        output.outcomes[place], output.ends[place] = history.outcomes, history.end
        if self.batch.keep:
            output.rows[place] = history.count
            output.table[:, place, : history.count] = history.rows(slice(self.columns))
        if self.batch.observed:
            output.observed[:, place, : history.count] = values_along(result, self.batch.observed)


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
    """Pass ambiguities on to the user, each once however many runs had it."""
    for message in messages:
        if message not in said:
            said.add(message)
            warn(message)
