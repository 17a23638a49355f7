"""Ambiguities about parameters that are given or changed, but that the run does not read."""

from collections import Counter
from collections.abc import Iterator

from epiframe.errors import nearest
from epiframe.lowering.checks.ambiguities import Ambiguities
from epiframe.lowering.meaning.quantities import Ambiguity
from epiframe.modeling.actions import Scale, Set
from epiframe.modeling.assembly import describe
from epiframe.modeling.definition import Definition, expressions_in, subject
from epiframe.modeling.expressions.trees import Expression, Function, Name
from epiframe.modeling.interventions import Intervention
from epiframe.modeling.outcomes import Outcome

_ONE_LETTER_OFF = 0.8


def of_parameters(
    definition: Definition, interventions: dict[str, Intervention], outcomes: list[Expression]
) -> Ambiguities:
    """Question a change to what only initial values read, and a misspelt replacement."""
    changes = [(t, x, _target_of(x)) for t, rule in interventions.items() for x in rule.actions]
    as_target = Counter(id(target) for *_, target in changes)  # which is no use of it
    holders = [*definition.flows.values(), *definition.derived.values(), *interventions.values()]
    later = [x for holder in holders for x in expressions_in(holder)]
    uses = Counter(map(id, later)) - as_target
    later = [x for x in later if id(x) in uses]
    later += [x.change for x in definition.variables.values() if isinstance(x.change, Expression)]
    levels = [*definition.compartments.values(), *definition.variables.values()]
    at_first = [x for part in levels for x in expressions_in(part)]
    read, read_at_first = _names(definition, later + outcomes), _names(definition, at_first)
    if "" in read | read_at_first or any(callable(action) for _, action, _ in changes):
        return  # Python may read anything
    for title, action, target in changes:
        name = None if target is None else subject(definition.by_name(target))[0]
        if name in definition.parameters and name in read_at_first - read:
            message = (
                f"{action!r} does nothing, as only initial values read {name}. To begin with "
                f"another value, write model.replace({name}=...). To move people during the run, "
                "use ef.Move."
            )
            yield title, Ambiguity("initial", message)
    used = [name for name in definition.parameters if name in read | read_at_first]
    for name in [name for name in definition.parameters if name not in used and name.isalpha()]:
        alike = [x for x in used if x[0] == name[0] and x.isalpha() and len(x) > 3]
        guess = nearest(name, alike, _ONE_LETTER_OFF)
        if guess and not name.startswith(guess):
            message = (
                f"nothing uses it. If it was to replace {guess}, spell it so. If not, give it a "
                "name that is less alike."
            )
            yield describe(definition.parameters[name]), Ambiguity("misspelt", message)


def _target_of(action: object) -> Expression | None:
    if isinstance(action, Scale):
        return action.target
    return action.parameter if isinstance(action, Set) else None


def _names(definition: Definition, roots: list[Expression]) -> set[str]:
    """Return the names that some expressions read, with "" for a Python function."""

    def within(root: Expression) -> Iterator[str]:
        for inner in definition.reach_of(root):
            if isinstance(inner, Outcome):
                yield from _names(definition, list(expressions_in(inner)))
            elif isinstance(inner, (Name, Function)):
                yield getattr(inner, "name", "")

    return {name for root in roots for name in within(root)}
