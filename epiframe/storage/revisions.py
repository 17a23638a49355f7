"""Which stored runs a later correction may have changed."""

from collections.abc import Iterator, Sequence

from epiframe.batches.chunks import ScenarioRuns
from epiframe.batches.runner import Runner
from epiframe.lowering.functions.evaluating import evaluator
from epiframe.modeling.definition import Definition, expressions_in
from epiframe.modeling.expressions.trees import Expression, Function, Name, Operation, Selection
from epiframe.modeling.outcomes import Outcome
from epiframe.modeling.parts import ByGroup, Infection

# Raise this with any correction that changes results, and say below what that touches.
REVISION = 1


def corrected_since(revision: int, scenarios: Sequence[ScenarioRuns]) -> list[str]:
    """Name the features of some scenarios whose results have been corrected since a revision."""
    found = [feature for x in scenarios if revision < 1 for feature in _before_revision_1(x)]
    return list(dict.fromkeys(found))


def _before_revision_1(runs: ScenarioRuns) -> Iterator[str]:
    runner = Runner(runs.batch)
    program = runner.program
    scope, scenario, policies = program.scope, program.scenario, program.policies
    definition = scenario.definition
    flows = definition.flows.values()
    rates = _inside([flow.rate for flow in flows if flow.rate is not None], definition)
    holders = [*definition.compartments.values(), *[x.intervention for x in scenario.policies]]
    others = [x for holder in holders for x in expressions_in(holder)]
    others += scenario.outcomes.values()
    others += [flow.total for flow in flows if flow.total is not None]
    others += [
        x for flow in flows if isinstance(flow, Infection) for x in (flow.by, flow.population)
    ]
    others = _inside(others, definition)
    if any(isinstance(x, Operation) and x.operator == "recent" for x in rates + others):
        yield "recent()"
    values = evaluator(scope, overrides=runner.overrides(runs.values))
    for policy, rule, numbers in zip(
        scenario.policies, policies.rules, policies.numbers, strict=True
    ):
        is_scheduled = policy.intervention.when is None and "start" in numbers
        if is_scheduled and (values(numbers["start"]) < 0).any():
            yield "an intervention dated before the run"
        if rule.delay_can_change:
            yield "a delay that changes"
    # Only what each group's own rates come to was always read rightly.
    by_label = {name for name, x in definition.parameters.items() if isinstance(x.value, ByGroup)}
    is_read_by_group = any(
        isinstance(x, (Function, Selection)) or (isinstance(x, Name) and x.name in by_label)
        for x in others
    )
    is_selected = any(ends.mask is not None for ends in scope.layout.ends.values())
    is_crossed = sum(bool(axis.layers) for axis in definition.strata.axes) > 1
    if scope.is_stratified and (is_read_by_group or is_selected or is_crossed):
        yield "selections, functions or values by group"


def _inside(expressions: list[Expression], definition: Definition) -> list[Expression]:
    found = [x for expression in expressions for x in definition.reach_of(expression)]
    measured = [
        x for outcome in found if isinstance(outcome, Outcome) for x in expressions_in(outcome)
    ]
    return found + (_inside(measured, definition) if measured else [])
