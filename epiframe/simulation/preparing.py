"""Checks and lowers the arguments of `simulate`, unless they are those of the call before.

That takes a third of the time of a short run, and a loop over seeds or ends has no need of it.
"""

import operator
from collections.abc import Mapping

import attrs

from epiframe.lowering.program import Program, program_for
from epiframe.lowering.scenario import Scenario
from epiframe.model import Model
from epiframe.simulation.options import as_seed, scenario_of

_last: list[tuple[tuple[object, ...], Scenario, Program] | None] = [None]


def prepared(
    model: Model, interventions: object, options: Mapping[str, object]
) -> tuple[Scenario, Program]:
    """Return a scenario and its program."""
    is_frozen = type(interventions) in (list, tuple) and "outcomes" not in options
    given: tuple[object, ...] = ()
    if is_frozen:  # every one of these, so that being the same objects is enough
        others = [value for name, value in options.items() if name != "seed"]
        given = (model, *interventions, *options, *others)  # type: ignore[misc]
        last = _last[0]
        if last and len(last[0]) == len(given) and all(map(operator.is_, last[0], given)):
            _, scenario, program = last
            if scenario.seed is not None or "seed" in options:
                seed = as_seed(options.get("seed"), draw=scenario.is_random)
                scenario = attrs.evolve(scenario, seed=seed)
            return scenario, program
    scenario = scenario_of(model, interventions, **options)
    program = program_for(scenario)
    if is_frozen:
        _last[0] = given, scenario, program
    return scenario, program
