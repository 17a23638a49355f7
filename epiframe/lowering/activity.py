"""Finds the interventions that `active(name)` asks about, and makes a target of each."""

from collections.abc import Iterable, Iterator, Mapping

from epiframe.engine.graph import Node
from epiframe.errors import ModelError, blaming, unknown
from epiframe.lowering.dynamics.slots import ActivityTarget, TargetKey
from epiframe.lowering.meaning.quantities import Ambiguity
from epiframe.lowering.scenario import Scenario
from epiframe.modeling.assembly import describe
from epiframe.modeling.definition import expressions_in
from epiframe.modeling.expressions.trees import Expression, Name, Operation, walk
from epiframe.modeling.outcomes import Outcome


def activity_targets(scenario: Scenario) -> dict[TargetKey, ActivityTarget]:
    """Return a target for each name that is asked about. One that nothing has is refused."""
    axes, parts = axes_by_name(scenario), scenario.definition.parts
    names = [str(name) for kind, name in scenario.earlier_targets if kind == "active"]
    names += [name for part in parts.values() for name in _asked_in(expressions_in(part))]
    given = {p.name: p for p in scenario.policies if p.name not in parts}.values()
    asking = {p.title: list(expressions_in(p.intervention)) for p in given}
    asking |= {f"Outcome {name!r}": [x] for name, x in scenario.outcomes.items()}
    for title, expressions in asking.items():
        for name in _asked_in(expressions):
            if name not in axes:
                with blaming(title):
                    raise ModelError(unknown("intervention", name, axes, "The run"))
            names.append(name)
    return {
        ("active", name): ActivityTarget(axes.get(name) is not None, axis=axes.get(name))
        for name in names
    }


def axes_by_name(scenario: Scenario) -> Mapping[str, str | None]:
    """List the names that can be asked about, each with the axis of its copies if it has any."""
    return dict.fromkeys(scenario.absent) | {p.name: p.intervention.each for p in scenario.policies}


def never_active(scenario: Scenario) -> Iterator[tuple[str, Ambiguity[Node]]]:
    """Question the names in a model's own parts that no intervention has. It may run without."""
    axes = axes_by_name(scenario)
    for part in scenario.definition.parts.values():
        for name in [name for name in _asked_in(expressions_in(part)) if name not in axes]:
            message = (
                f"active({name!r}) is False, as the run has no intervention of that name. If it "
                f"should have, give one name={name!r}."
            )
            yield describe(part), Ambiguity(f"active {name}", message)


def _asked_in(expressions: Iterable[Expression]) -> Iterator[str]:
    for inner in (inner for expression in expressions for inner in walk(expression)):
        if isinstance(inner, Outcome):
            yield from _asked_in(expressions_in(inner))
        elif isinstance(inner, Operation) and inner.operator == "active":
            yield from (x.name for x in inner.operands if isinstance(x, Name))
