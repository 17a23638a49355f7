"""Checks a model, its data and what observes them, and lines them up."""

import math
from collections.abc import Collection, Hashable, Sequence
from typing import Any

import attrs
import pandas as pd

from epiframe.batches.batch import Batch
from epiframe.batches.varied import find_varied
from epiframe.errors import ModelError, unknown
from epiframe.hints import Keyed
from epiframe.inference.data import Observed, as_table, default_start, line_up, periods_of
from epiframe.inference.delays import whole_days
from epiframe.inference.observation import Observation
from epiframe.inference.predictor import Predictor, spread_name
from epiframe.limits import check_memory
from epiframe.lowering.scenario import Scenario
from epiframe.model import Model, definition_of
from epiframe.modeling.expressions.trees import Name, walk
from epiframe.modeling.parts import Parameter
from epiframe.modeling.walks import Walk
from epiframe.simulation.options import scenario_of


@attrs.frozen(eq=False)
class Problem:
    """A scenario, and the series that observe it."""

    scenario: Scenario  # whose model has gained the names that only observations use
    series: list[Observed]

    def open_steps(self) -> dict[Walk, list[str]]:
        """Name each walk's steps that bear on the data and are not fixed.

        Under a stochastic solver there are none, as each particle draws its own.
        """
        found = {}
        for one in () if self.scenario.scheme.is_stochastic else self.scenario.definition.walks:
            count, fixed = max(self._steps_seen(one, x) for x in self.series), one.declared.steps
            check_memory(100 * count, f"The steps of {one.name}", "Let it step less often.")
            numbers = [k for k in range(count) if k >= len(fixed) or math.isnan(fixed[k])]
            found[one] = [one.column(k + 1) for k in numbers]
        return found

    def _steps_seen(self, one: Walk, series: Observed) -> int:
        observation, definition = series.observation, self.scenario.definition
        last = float(series.until.max())
        last = last if observation.delay is None else float(whole_days(last)[-1])
        # A step on the last day has moved nobody yet, but shows in what is read at that instant.
        read = [x for x in observation._further().values() if x is not None]
        read += [observation.x, observation.reporting] * (series.since is None)
        names = {y.name for x in read for y in definition.reach_of(x) if isinstance(y, Name)}
        is_read = not names.isdisjoint([one.parameter, "rt", *definition.flows_and_branches])
        return one.steps_before(last + 1e-6 * is_read)

    def predictor(self, varied: Sequence[object]) -> Predictor:
        """Make what runs the scenario with other values for some names."""
        scenario = attrs.evolve(self.scenario, seed=0 if self.scenario.is_random else None)
        found = tuple(find_varied(name, scenario.definition) for name in varied)
        until = max(float(one.until.max()) for one in self.series)
        return Predictor(Batch(scenario, found, until), self.series)


def problem_of(
    model: Model,
    data: pd.DataFrame | pd.Series,
    observe: Any,
    names: Collection[object],
    options: Any,
) -> Problem:
    """Check the arguments that fits, posteriors and filters share. `names` will be given values."""
    definition, table = definition_of(model), as_table(data, observe)
    periods = periods_of(data, observe, definition)
    if options.get("start") is None:
        options = options | {"start": default_start(table, observe, periods)}
    if new := _undeclared(observe, {x for x in names if isinstance(x, str)}, definition.parts):
        model = model.replace(**{name: Parameter(1) for name in new})
    scenario = scenario_of(model, **options)
    series = [line_up(table, x, observe[x], periods[x], scenario.calendar) for x in observe]
    return Problem(scenario, series)


def _undeclared(
    observe: Keyed[Hashable, Observation], names: set[str], declared: Collection[str]
) -> list[str]:
    """Find the names that only the observations use, which need not be declared in the model."""
    used = set[str]()
    for column, observation in observe.items():
        is_bare = isinstance(observation.x, Name)
        expressions = [observation.reporting] + ([] if is_bare else [observation.x])
        for role, given in observation._further().items():
            name = spread_name(role, column, len(observe))
            if given is None and name in names and name in declared:
                raise ModelError(
                    f"{name!r} is both a part of the model and the {role} of {column!r}. If they "
                    f"are the same, observe with {role}={name!r}. If not, rename the part."
                )
            if role != observation._spread_name and role not in names and role not in declared:
                raise ModelError(
                    f"{type(observation).__name__} takes an {unknown('parameter', role, declared)} "
                    "Declare it, estimate it, or give the argument a default."
                )
            expressions += [] if given is None else [given]
        used |= {x.name for whole in expressions for x in walk(whole) if isinstance(x, Name)}
    return sorted((used & names).difference(declared))
