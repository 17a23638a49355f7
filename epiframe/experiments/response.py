"""Outcomes as a function of some varied values: what searches and sensitivity analyses call."""

from collections.abc import Mapping

import attrs
import numpy as np

from epiframe.batches.batch import Batch
from epiframe.batches.runner import Runner, jobs_for, warn_once_of
from epiframe.batches.varied import as_count, find_varied, name_of
from epiframe.engine.evaluation import Floats
from epiframe.errors import ModelError
from epiframe.hints import Moment
from epiframe.model import Model
from epiframe.modeling.expressions.trees import Expression
from epiframe.simulation.options import as_outcomes, as_seed, scenario_of

_REPLICATES = 100
_RUNS_AT_ONCE = 50_000


class Response:
    """Runs a model for many values, and returns the mean of each of some outcomes."""

    def __init__(
        self,
        model: Model,
        until: Moment,
        outcomes: Mapping[str, Expression],
        over: object,
        options: dict[str, object],
    ) -> None:
        """Take `options` as for a simulator, with `replicates` among them."""
        replicates = options.pop("replicates")
        scenario = scenario_of(model, **options)
        if not isinstance(over, Mapping) or not over:
            raise ModelError("over gives a range for each name, as {'beta': (0.3, 0.8)}.")
        self.names, self.calendar = [name_of(name) for name in over], scenario.calendar
        is_random = scenario.scheme.is_stochastic
        default = _REPLICATES if is_random else 1
        self.replicates = as_count(default if replicates is None else replicates, "replicates")
        self.seed = scenario.seed = as_seed(scenario.seed, draw=True)
        varied = tuple(find_varied(name, scenario.definition) for name in over)
        self.shown = Batch(scenario, varied, scenario.calendar.end_of_run(until))
        measured = attrs.evolve(scenario, outcomes=as_outcomes(outcomes))
        batch = attrs.evolve(self.shown, scenario=measured, explains_failures=False)
        self.runner = Runner(batch)
        self.overdraw: str | None = None
        self.calls, self._said = 0, set[str]()

    def __call__(self, values: Floats) -> Floats:
        """Return outcomes by row of values. They are NaN where any replicate failed."""
        means, rows = [], max(1, _RUNS_AT_ONCE // self.replicates)
        for first in range(0, len(values), rows):
            some = values[first : first + rows]
            jobs = jobs_for(len(some), self.replicates)
            jobs["sample"] = 0  # the same random numbers for all, so that only the values differ
            if not (self.calls or first):
                warn_once_of(self.runner.ambiguities(some), self._said)
            output = self.runner.run(some, jobs)
            warn_once_of(output.ambiguities, self._said)
            self.overdraw = self.overdraw or output.overdraw
            means.append(output.outcomes.reshape(len(some), self.replicates, -1).mean(axis=1))
        self.calls += len(values)
        return np.concatenate(means)

    def why_failed(self, values: Floats) -> str:
        """Say why a row of values gave NaN."""
        runner = Runner(attrs.evolve(self.runner.batch, explains_failures=True))
        failures = runner.run(values[None], jobs_for(1, self.replicates)).failures
        where = ", ".join(
            f"{name}={value:.6g}" for name, value in zip(self.names, values, strict=True)
        )
        return f"At {where}: {next(iter(failures.values()), 'the outcome is NaN.')}"
