"""One row of a step-size study: a timed run, or the mean of many, and its distance from another."""

import math
import time

import attrs
import numpy as np
import pandas as pd

from epiframe.batches.batch import Batch, BatchResult, Keep
from epiframe.batches.runner import Runner, jobs_for
from epiframe.engine.entry import engine
from epiframe.engine.evaluation import Floats
from epiframe.engine.records import Family, Stepping
from epiframe.errors import SimulationError
from epiframe.lowering.scenario import Scenario
from epiframe.pickling import stored
from epiframe.simulation.result import Result, history_of
from epiframe.simulation.simulator import start_from, work_done
from epiframe.simulation.solvers import Solver, scheme_of
from epiframe.simulation.tables import Breakdown, event_table

_TIMINGS, _SECONDS_FOR_TIMINGS = 5, 0.05
_FLOATS_AT_ONCE = 8_000_000
_NO_EVENTS = pd.Series(np.zeros(0, dtype=np.float64))


@attrs.frozen(eq=False)
class Trial:
    """What one solver gave."""

    result: Result
    event_days: "pd.Series[float]" = _NO_EVENTS  # by intervention, kind and count
    evaluations: float = 0.0
    seconds: float = 0.0
    overdrawn: bool = False
    failure: str = ""
    variance_of_mean: Floats = attrs.field(factory=lambda: np.zeros((0, 0)))

    @property
    def population(self) -> float:
        """The people on day 0, or at most if there were none then."""
        people = self.result.states.to_numpy().sum(axis=1)
        return float(people[0] or people.max() or 1.0)

    @property
    def outcomes(self) -> Floats:
        """The outcomes, unless the run failed."""
        return history_of(self.result).outcomes * (math.nan if self.failure else 1.0)

    def error_from(self, reference: "Trial") -> float:
        """Return the largest difference over the rows that both have.

        People count as a share of the population. A variable has a unit of its own, and counts
        as a share of its largest size, but not in a mean, whose noise is known only for people.
        """
        if self.failure:
            return math.inf
        _, mine, theirs = np.intersect1d(
            self.result.time, reference.result.time, return_indices=True
        )
        gaps = self.result.states.to_numpy()[mine] - reference.result.states.to_numpy()[theirs]
        errors = gaps / reference.population
        if history_of(self.result).scenario.definition.variables and not self.variance_of_mean.size:
            own, true = self.result.variables.to_numpy(), reference.result.variables.to_numpy()
            sizes = np.abs(true).max(axis=0)
            errors = np.hstack([errors, (own[mine] - true[theirs]) / np.where(sizes, sizes, 1.0)])
        return float(np.abs(errors).max())

    def noise_beside(self, reference: "Trial") -> float | None:
        """Return the largest standard error of the difference between two means."""
        if not self.variance_of_mean.size:
            return None
        variance = self.variance_of_mean + reference.variance_of_mean
        return float(np.sqrt(variance.max()) / reference.population)

    def event_error(self, reference: "Trial") -> float:
        """Return the largest difference in an event's day: infinite if one lacks it."""
        gaps = (self.event_days - reference.event_days).abs().fillna(math.inf)
        return math.nan if gaps.empty or self.failure else float(gaps.max())


@stored("trials")
@attrs.frozen(eq=False)
class Trials:
    """Runs one model with one solver after another."""

    scenario: Scenario
    until: float
    replicates: int | None  # None for deterministic solvers
    is_timed: bool = True  # if not, a deterministic trial is one run, whose events are left out

    def run(self, solver: Solver) -> Trial:
        """Try a solver. Nothing is timed until all is compiled."""
        engine(for_heavy_work=True)
        scenario = attrs.evolve(self.scenario, scheme=scheme_of(solver))
        return self._mean(scenario, self.replicates) if self.replicates else self._once(scenario)

    def _once(self, scenario: Scenario) -> Trial:
        timings: list[float] = []
        failure = ""
        while not failure and self._needs_another(scenario, timings):
            simulator = start_from(scenario, warns=False)
            began = time.perf_counter()
            try:
                result = simulator.run(self.until)
            except SimulationError as error:
                result, failure = error.result, str(error)
            except (ArithmeticError, ValueError) as error:  # from a function, on a wild state
                if not scenario.scheme.dt:
                    raise
                result, failure = simulator.result, f"{type(error).__name__}: {error}"
            timings.append(time.perf_counter() - began)
        evaluations, overdraw, _ = work_done(simulator)
        events = _numbered(result.events.assign(job=0)) if self.is_timed else _NO_EVENTS
        return Trial(result, events, evaluations, min(timings), bool(overdraw), failure)

    def _needs_another(self, scenario: Scenario, timings: list[float]) -> bool:
        scheme = scenario.scheme
        if not (timings and self.is_timed):
            return not timings
        # The first run of these includes compiling a Jacobian, or importing SciPy.
        starts_slowly = scheme.stepping != Stepping.EXPLICIT or scheme.family == Family.FOREIGN
        is_quick = len(timings) < _TIMINGS and sum(timings) < _SECONDS_FOR_TIMINGS
        return is_quick or (starts_slowly and len(timings) == 1)

    def _mean(self, scenario: Scenario, replicates: int) -> Trial:
        first = self._once(scenario)
        if first.failure:
            return first
        runner = Runner(Batch(scenario, (), self.until, Keep.ALL))
        sums, seconds = _Sums(runner), 0.0
        at_once = max(1, _FLOATS_AT_ONCE // sums.table.size)
        for start in range(0, replicates, at_once):
            span, began = range(start, min(start + at_once, replicates)), time.perf_counter()
            output = runner.run(np.empty((1, 0)), jobs_for(1, replicates, span))
            seconds += time.perf_counter() - began
            if output.failures:
                return attrs.evolve(first, failure=next(iter(output.failures.values())))
            sums.add(output)
        mean = sums.mean_like(first.result)
        variance = np.maximum(sums.squares / replicates - mean.states.to_numpy().T ** 2, 0)
        return Trial(
            mean,
            _numbered(pd.concat(sums.events), only_first=True),
            sums.evaluations / replicates,
            seconds / replicates,
            variance_of_mean=variance / max(replicates - 1, 1),
        )


class _Sums:
    """Running sums over replicates, so that they need not all be in memory at once."""

    def __init__(self, runner: Runner) -> None:
        self.program, self.days = runner.program, runner.days
        self.runs = self.evaluations = 0
        self.table = np.zeros((runner.columns, len(self.days)))
        self.squares = np.zeros((len(self.program.layout.stages), len(self.days)))
        self.outcomes = np.zeros(len(self.program.scenario.outcomes))
        self.events: list[pd.DataFrame] = []

    def add(self, output: BatchResult) -> None:
        layout, scenario = self.program.layout, self.program.scenario
        for job in np.flatnonzero(output.rows < len(self.days)):  # a stopped run stays as it ended
            table, rows = output.table[:, job], output.rows[job]
            table[:, rows:] = table[:, rows - 1 : rows]
            table[layout.cells : layout.cells + layout.channels, rows:] = 0
        cells = output.table[: layout.cells].reshape(layout.cells, -1)
        people = Breakdown(scenario.definition.strata).gather(cells, layout.stages)
        self.table += output.table.sum(axis=1)
        self.squares += np.square(people).reshape(len(people), -1, len(self.days)).sum(axis=1)
        self.outcomes += output.outcomes.sum(axis=0)
        events = event_table(output.events, output.event_names, scenario.calendar)
        self.events.append(events.assign(job=output.events["job"] + self.runs))
        self.evaluations += int(output.evaluations.sum())
        self.runs += len(output.rows)

    def mean_like(self, one: Result) -> Result:
        """Return the mean as a result like that of one run, but without events."""
        mean = self.table / self.runs
        history = attrs.evolve(
            history_of(one),
            targets=self.program.targets,
            shared_table=mean,
            shared_times=self.days,
            count=len(self.days),
            last_row=mean[:, -1],
            end=float(self.days[-1]),
            events=history_of(one).events[:0],
            outcomes=self.outcomes / self.runs,
            daily=None,
        )
        return Result(history)


def _numbered(events: pd.DataFrame, *, only_first: bool = False) -> "pd.Series[float]":
    """Key the days of events by intervention, kind and count, taking their mean over runs."""
    events = events.reset_index(drop=True)
    events["count"] = events.groupby(["job", "intervention", "kind"]).cumcount()
    chosen = events[events["count"] == 0] if only_first else events
    return chosen.groupby(["intervention", "kind", "count"])["time"].mean()
