"""Ambiguities in what is taken for people: levels declared as compartments, and rescaled models."""

import math
from collections.abc import Iterator

import numpy as np

from epiframe.engine.evaluation import Evaluator, Floats
from epiframe.engine.graph import Node, constant, operation, over_groups
from epiframe.lowering.checks.ambiguities import Ambiguities, of_stages
from epiframe.lowering.checks.crossings import of_crossings
from epiframe.lowering.checks.textbook import of_rates, of_repeats
from epiframe.lowering.dynamics.flows import ModelGraph
from epiframe.lowering.functions.evaluating import evaluator
from epiframe.lowering.meaning.quantities import Ambiguity
from epiframe.lowering.meaning.views import OWN_PARAMETERS
from epiframe.modeling.assembly import describe
from epiframe.modeling.definition import Definition, expressions_in
from epiframe.modeling.expressions.trees import Expression, Name
from epiframe.modeling.network import connected
from epiframe.modeling.parts import Infection

_FEW = 10  # people
_SAME_SIZE = 0.02


def of_model(scope: ModelGraph, *, is_stochastic: bool) -> Ambiguities:
    """List the ambiguities about a model as a whole, once all its parts have been lowered."""
    levels = _of_levels(scope, is_stochastic=is_stochastic)
    copied = [*of_rates(scope), *of_repeats(scope.definition)]
    return [*of_stages(scope), *levels, *_of_rescaling(scope), *of_crossings(scope), *copied]


def _of_levels(scope: ModelGraph, *, is_stochastic: bool) -> Ambiguities:
    """Question a compartment that seems to be a level, such as awareness, where that matters."""
    definition, ends = scope.definition, scope.layout.ends
    apart = [name for name, part in definition.compartments.items() if not part.alive]
    if not (apart and (is_stochastic or scope.is_stratified)):
        return
    links = [(x.source, x.target) for x in ends.values() if x.source and x.target]
    people = {name for name in definition.compartments if name not in apart}
    people |= {str(ends[n].source) for n, x in definition.legs.items() if isinstance(x, Infection)}
    people, first = connected(people, links), definition.unscaled or definition
    # A name with a space is that of a count which an observation added.
    for name in [name for name in apart if name not in people and name.isidentifier()]:
        initial = scope.initial[scope.layout.stages[name][0]]
        if _is_as_stratified(name, definition):
            initial = constant(first.numbers.get(name, 0))
        inflows = [x for n, x in scope.demands.quantities.items() if ends[n].target == name]
        is_driven = any(
            x.value.uses_state and not x.value.is_opaque and (x.degree <= 0 or x.as_count)
            for x in inflows
        )
        initial = over_groups(initial)
        is_fraction = operation(">", initial - operation("floor", initial + 1e-9), 1e-9)
        fate = "shared out among groups" if scope.is_stratified else "counted in whole units"
        message = (
            f"it looks like a level and not like people, but a compartment is {fate}. For a "
            "level, write ef.Variable(initial, change=...). For a count, give it whole numbers, "
            "and flows that grow with the people."
        )
        evidence = None if is_driven else is_fraction * operation(">", _FEW, initial)
        yield describe(definition.compartments[name]), Ambiguity("level", message, evidence)


def _is_as_stratified(name: str, definition: Definition) -> bool:
    """Tell whether a part is still what `stratify` made of it."""
    return name in (definition.untouched or ())


def _of_rescaling(scope: ModelGraph) -> Ambiguities:
    """Question numbers that were written for the population before `stratify` changed its size."""
    definition, before = scope.definition, scope.definition.unscaled
    if before is None:
        return
    earlier = ModelGraph(before, scope.calendar)
    earlier.lower_everything()
    if earlier.calls:
        return
    then, people = evaluator(earlier), float(scope.strata.axes[-1].people.sum())
    size = sum(_initial(earlier, name, then).sum() for name in before.living)
    yield from _of_initial_values(scope, earlier, size)
    for name, flow in definition.flows.items():
        if not isinstance(flow, Infection) or math.isclose(size, people, rel_tol=_SAME_SIZE):
            continue
        used = [
            x for x in _names_in([*expressions_in(flow)], definition) if x in definition.parameters
        ]
        is_fixed = not scope.read(flow.population, OWN_PARAMETERS).value.uses_state
        is_counting = scope.read(flow.by, OWN_PARAMETERS).degree > 0
        if (
            is_fixed
            and is_counting
            and all(_is_as_stratified(x, definition) for x in [name, *used])
        ):
            message = (
                f"stratify() took the model from {size:,.6g} people to {people:,.0f}, but its "
                f"population stays {flow.population}, so it infects {people / size:.3g} times as "
                "fast. To keep its R0, replace its rate or its population. If that speed is meant, "
                "give the model its real size before stratifying."
            )
            yield describe(flow), Ambiguity("rescaled", message)


def _of_initial_values(scope: ModelGraph, earlier: ModelGraph, size: float) -> Ambiguities:
    definition, before = scope.definition, earlier.definition
    for name, compartment in before.compartments.items():
        if not (
            isinstance(compartment.initial, Expression) and _is_as_stratified(name, definition)
        ):
            continue
        for used in _names_in([compartment.initial], before):
            if used not in before.numbers or used not in definition.parameters:
                continue
            if not 0 < _people_for_each(earlier, name, used) < size / _FEW:
                continue  # it is a share
            written = scope.read(compartment.initial, OWN_PARAMETERS).value
            scaled = scope.read(definition.compartments[name].initial, OWN_PARAMETERS).value
            now = scope.named(used, OWN_PARAMETERS)
            message = (
                f"{used} has changed since stratify(), which scales {name} with the rest of the "
                f"model from {size:,.6g} people to the groups' population. So {name} is not "
                f"{compartment.initial} people. For that many, replace the initial values after "
                f"stratifying, as in replace({name}={str(compartment.initial)!r}). For a share, "
                "write the model in proportions."
            )
            evidence = _differ(now, before.numbers[used]) * _differ(scaled, written)
            yield describe(compartment), Ambiguity("rescaled", message, evidence)


def _differ(first: Node, second: Node | float) -> Node:
    return operation(">", operation("abs", first - second), operation("abs", first) * 1e-9)


def _names_in(expressions: list[Expression], definition: Definition) -> Iterator[str]:
    inside = [x for expression in expressions for x in definition.reach_of(expression)]
    return iter(dict.fromkeys(x.name for x in inside if isinstance(x, Name)))


def _initial(scope: ModelGraph, compartment: str, values: Evaluator) -> Floats:
    return values(scope.initial[scope.layout.stages[compartment][0]])


def _people_for_each(scope: ModelGraph, compartment: str, parameter: str) -> float:
    """Return how many more people a compartment starts with for one more of a parameter."""
    (slot,), step = scope.number_slots[parameter, None], 1e-6
    tried = scope.slots.values[slot] + step * np.arange(2)
    people = _initial(scope, compartment, evaluator(scope, overrides={slot: tried})).sum(axis=0)
    return float(abs(people[-1] - people[0]) / step)
