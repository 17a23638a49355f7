"""Checks a model, its data and what observes them, and lines them up."""

from collections.abc import Collection, Hashable, Sequence
from typing import Any

import attrs
import pandas as pd

from epiframe.batches.batch import Batch
from epiframe.batches.varied import find_varied
from epiframe.errors import ModelError, unknown
from epiframe.hints import Keyed
from epiframe.inference.data import Observed, as_table, default_start, line_up, periods_of
from epiframe.inference.observation import Observation
from epiframe.inference.predictor import Predictor, spread_name
from epiframe.lowering.scenario import Scenario
from epiframe.model import Model, definition_of
from epiframe.modeling.expressions.trees import Name, walk
from epiframe.modeling.parts import Parameter
from epiframe.simulation.options import scenario_of


@attrs.frozen(eq=False)
class Problem:
    """A scenario, and the series that observe it."""

    scenario: Scenario  # whose model has gained the names that only observations use
    series: list[Observed]

    def predictor(self, varied: Sequence[object]) -> Predictor:
        """Make what runs a deterministic scenario with other values for some names."""
        scenario = attrs.evolve(self.scenario, seed=None)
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
