"""Outcomes as a function of some varied values: what searches and sensitivity analyses call."""

import threading
from collections.abc import Iterator, Mapping

import attrs
import numpy as np

from epiframe.batches import executors
from epiframe.batches.batch import Batch, BatchResult
from epiframe.batches.chunks import Chunk, ScenarioRuns
from epiframe.batches.runner import Runner, jobs_for, warn_once_of
from epiframe.batches.varied import as_count, find_varied, name_of
from epiframe.engine.evaluation import Floats
from epiframe.errors import ModelError, listing
from epiframe.experiments.samples import as_numbers, as_samples
from epiframe.hints import Moment
from epiframe.model import Model
from epiframe.modeling.expressions.trees import Expression
from epiframe.simulation.options import as_outcomes, as_seed, scenario_of

_FEWEST_RUNS = 100  # behind a mean, when runs are random
_RUNS_AT_ONCE, _RUNS_FOR_A_THREAD = 50_000, 1000


@attrs.frozen(eq=False)
class _CommonRandomNumbers(Chunk):
    """Runs in which every row of values has the same random numbers, so only the values differ."""

    samples: int
    first_replicate: int

    def compute(
        self,
        runner: Runner | None = None,
        table: Floats | None = None,
        cancelled: threading.Event | None = None,
    ) -> BatchResult:
        jobs = jobs_for(len(self.values), self.replicates)
        jobs["sample"] %= self.samples
        jobs["replicate"] += self.first_replicate
        return (runner or Runner(self.batch)).run(self.values, jobs, table, cancelled)


class Response:
    """Runs a model for many values: each with every sample of `vary`, some number of times."""

    def __init__(  # noqa: PLR0913
        self,
        model: Model,
        until: Moment,
        outcomes: Mapping[str, Expression],
        over: object,
        options: Mapping[str, object],
        *,
        replicates: int | None,
        vary: object = None,
        workers: int | None = 1,
    ) -> None:
        """Take `options` as for a simulator."""
        self._workers = as_count(
            executors.available_cores() if workers is None else workers, "workers"
        )
        self.samples = as_samples(vary)
        scenario = scenario_of(model, **options)
        if not isinstance(over, Mapping) or not over:
            raise ModelError("over gives a range for each name, as {'beta': (0.3, 0.8)}.")
        self.names, self.calendar = [name_of(name) for name in over], scenario.calendar
        self.is_random, self._is_counted = scenario.is_random, replicates is not None
        self.replicates = 1 if replicates is None else as_count(replicates, "replicates")
        self.make_at_least(_FEWEST_RUNS)
        self.seed = scenario.seed = as_seed(scenario.seed, draw=True)
        chosen = tuple(find_varied(name, scenario.definition) for name in over)
        if twice := [x.name for place, x in enumerate(chosen) if x in chosen[:place]]:
            raise ModelError(f"over names {listing(twice)} twice. Give each one range.")
        drawn = tuple(find_varied(name, scenario.definition) for name in self.samples)
        if both := [name for name, x in zip(self.names, chosen, strict=True) if x in drawn]:
            raise ModelError(
                f"{listing(both)} is in both over and vary, but is either chosen or uncertain. "
                "Drop it from one of them."
            )
        self._drawn = as_numbers(self.samples, self.calendar)
        self.shown = Batch(scenario, chosen + drawn, scenario.calendar.end_of_run(until))
        measured = attrs.evolve(scenario, outcomes=as_outcomes(outcomes))
        batch = attrs.evolve(self.shown, scenario=measured, explains_failures=False)
        self.runner = Runner(batch)
        self.overdraw: str | None = None
        self.calls, self._said = 0, set[str]()

    @property
    def runs(self) -> int:
        """How many runs are made for each row of values."""
        return len(self.samples) * self.replicates

    def make_at_least(self, runs: int) -> None:
        """Repeat random runs until there are so many, unless the user gave the replicates."""
        if self.is_random and not self._is_counted:
            self.replicates = max(self.replicates, -(-runs // len(self.samples)))

    def __call__(self, values: Floats) -> Floats:
        """Return mean outcomes by row of values. They are NaN where any run failed."""
        return np.concatenate([outcomes.mean(axis=1) for outcomes in self.by_run(values)])

    def by_run(self, values: Floats, replicates: range | None = None) -> Iterator[Floats]:
        """Yield outcomes by row of values, run and outcome, for some rows at a time."""
        replicates = replicates or range(self.replicates)
        rows = max(1, _RUNS_AT_ONCE // (len(self.samples) * len(replicates)))
        for first in range(0, len(values), rows):
            some = values[first : first + rows]
            if not self.calls:
                warn_once_of(self.runner.ambiguities(self.with_samples(some)), self._said)
            for output in self._outputs(some, replicates):
                warn_once_of(output.ambiguities, self._said)
                self.overdraw = self.overdraw or output.overdraw
                shape = -1, len(self.samples) * len(replicates), output.outcomes.shape[1]
                yield output.outcomes.reshape(shape)
            self.calls += len(some)

    def _outputs(self, values: Floats, replicates: range) -> list[BatchResult]:
        """Run some rows, in parts of a size that is worth a thread, whatever the workers."""
        parts = len(values) * len(self.samples) * len(replicates) // _RUNS_FOR_A_THREAD
        split = np.array_split(values, np.clip(parts, 1, len(values)))
        chunks = [self._chunk(part, replicates) for part in split]
        if min(self._workers, len(chunks)) == 1 or not self.runner.is_compiled:
            return [chunk.compute(self.runner) for chunk in chunks]
        nothing_kept = [ScenarioRuns(None, self.runner.batch, values[:0], 1)]
        finished = dict(executors.on_threads(chunks, nothing_kept, self._workers))
        return [finished[chunk] for chunk in chunks]

    def _chunk(self, values: Floats, replicates: range) -> _CommonRandomNumbers:
        crossed, samples = self.with_samples(values), len(self.samples)
        span, batch = range(len(crossed) * len(replicates)), self.runner.batch
        return _CommonRandomNumbers(
            0, span, len(replicates), batch, crossed, samples, replicates.start
        )

    def with_samples(self, values: Floats) -> Floats:
        """Put each row of values beside every sample."""
        drawn = np.tile(self._drawn, (len(values), 1))
        return np.hstack([values.repeat(len(self._drawn), axis=0), drawn])

    def check_samples(self, values: Floats) -> None:
        """Refuse a sample that cannot be run with any of some values, though others can."""
        problems, count = self.runner.problems(self.with_samples(values)), len(self.samples)
        faults = np.bincount(np.array(list(problems), dtype=np.int64) % count, minlength=count)
        if 0 < len(rows := np.flatnonzero(faults == len(values))) < count:
            raise ModelError(
                f"{len(rows):,} of the {count:,} rows of vary cannot be run. Mend or drop them. "
                f"The first is row {rows[0]}: {problems[int(rows[0])]}"
            )

    def why_failed(self, values: Floats) -> str:
        """Say why a row of values gave NaN."""
        runner = Runner(attrs.evolve(self.runner.batch, explains_failures=True))
        output = self._chunk(values[None], range(self.replicates)).compute(runner)
        failed = np.flatnonzero(~np.isfinite(output.outcomes).all(axis=1))
        first = int(min(output.failures, default=failed[0] if len(failed) else 0))
        where = ", ".join(f"{name}={x:.6g}" for name, x in zip(self.names, values, strict=True))
        if len(self.samples.columns):
            where += f", in {len(failed):,} of {self.runs:,} runs, the first with row "
            where += f"{first // self.replicates} of vary"
        return f"At {where}: {output.failures.get(first, 'the outcome is NaN.')}"
