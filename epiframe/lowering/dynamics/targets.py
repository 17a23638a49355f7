"""Works out what interventions change, which must be known before a model is lowered."""

from collections.abc import Collection, Hashable, Iterator, Mapping
from typing import Any

import attrs

from epiframe.errors import ModelError, blaming, unknown
from epiframe.lowering.dynamics.slots import FollowedTarget, Target, TargetKey
from epiframe.modeling.actions import Contacts, Scale, Set
from epiframe.modeling.definition import Definition, unselected
from epiframe.modeling.expressions.syntax import Labels
from epiframe.modeling.expressions.trees import Expression, Function, Name
from epiframe.modeling.interventions import Intervention
from epiframe.modeling.movement import Moves
from epiframe.modeling.parts import ByGroup, Compartment, Flow, Parameter, Variable


@attrs.frozen(eq=False)
class Change:
    """A `Set` or `Scale` of one target, for some groups."""

    action: Set | Scale
    subject: Any  # a part, or None for a layer of contacts
    target: TargetKey
    labels: Labels
    amount: Any

    @property
    def follows(self) -> bool:
        """Whether it keeps reading its amount."""
        return bool(getattr(self.action, "follow", False)) and isinstance(self.amount, Expression)

    def key(self, title: str, place: int) -> TargetKey:
        """Return the target that says if it is in force, given whose action it is."""
        return "following", (title, place, self.target, self.labels)


def by_label(amount: object, labels: Labels, definition: Definition) -> list[tuple[Labels, object]]:
    """Pair each of an action's amounts with the groups that it is for."""
    if not isinstance(amount, dict):
        return [(labels, amount)]
    return [(labels + definition.strata.labels_of(key), value) for key, value in amount.items()]


def changes_of(action: object, definition: Definition) -> Iterator[Change]:
    """Yield the changes that an action makes, if it is a `Set` or a `Scale`."""
    if not isinstance(action, (Set, Scale)):
        return
    reference = action.parameter if isinstance(action, Set) else action.target
    amount = action.value if isinstance(action, Set) else action.factor
    inner, labels = unselected(reference)
    subject: Any = None
    if isinstance(inner, Contacts) and isinstance(action, Scale):
        targets: list[TargetKey] = [("layer", layer) for layer in _layers(inner, definition)]
    elif isinstance(inner, Moves) and isinstance(action, Scale):
        targets = [inner.target_in(definition.strata)]
    else:
        kinds = (Parameter, Compartment, Variable) if isinstance(action, Set) else (Parameter, Flow)
        subject, labels = definition.find_subject(reference, *kinds)
        targets = [("part", subject.name)]
    for target in targets:
        for chosen, value in by_label(amount, labels, definition):
            yield Change(action, subject, target, chosen, value)


def _layers(contacts: Contacts, definition: Definition) -> list[Hashable]:
    known = definition.strata.layer_names
    if not known:
        raise ModelError("the model has no contacts to scale. Give some to stratify().")
    if contacts.layer is None:
        first, *others = [axis.layers for axis in definition.strata.axes if axis.layers]
        # Scaling each layer of the first axis scales every product once, unless names are shared.
        return [...] if any(name in layers for name in first for layers in others) else list(first)
    if contacts.layer not in known:
        raise ModelError(unknown("layer", contacts.layer, [x for x in known if x is not None]))
    return [contacts.layer]


def has_companion(change: Change, definition: Definition) -> bool:
    """Tell whether a change must also record which groups now have a value of their own."""
    has_totals = any(flow.total is not None for flow in definition.flows.values())
    return isinstance(change.action, Set) and has_totals and bool(definition.strata.axes)


def differs_by_group(
    amount: object,
    definition: Definition,
    selective: Collection[TargetKey],
    *,
    or_function: bool = True,
) -> bool:
    """Tell whether an amount uses a parameter that differs by group, or a function that may."""
    differing = {
        name
        for name, parameter in definition.parameters.items()
        if isinstance(parameter.value, ByGroup) or ("part", name) in selective
    }
    if definition.strata.axes:
        differing |= {name for name, x in definition.variables.items() if not x.shared}
    if not (differing and isinstance(amount, Expression)):
        return False
    inside = definition.reach_of(amount)
    if or_function and any(isinstance(inner, Function) for inner in inside):
        return True
    return any(isinstance(inner, Name) and inner.name in differing for inner in inside)


def targets_of(
    interventions: Mapping[str, Intervention],
    definition: Definition,
    earlier: Mapping[TargetKey, Target],
) -> dict[TargetKey, Target]:
    """Work out what interventions, by title, change, after the targets that were changed before."""
    ramps, changed = dict.fromkeys(earlier, 0), list[tuple[TargetKey, Change]]()
    followers = {key: how for key, how in earlier.items() if isinstance(how, FollowedTarget)}
    selective = {target for target, how in earlier.items() if how.is_selective}
    for title, intervention in interventions.items():
        is_ramped = isinstance(intervention.ramp, Expression) or bool(intervention.ramp)
        with blaming(title):
            actions = enumerate(intervention.actions)
            changes = [(k, c) for k, action in actions for c in changes_of(action, definition)]
        for place, change in changes:
            targets = _targets(change, definition)
            if change.follows:
                targets.append(key := change.key(title, place))
                followers[key] = FollowedTarget(
                    title=title, target=change.target, factor=change.amount, each=intervention.each
                )
            for target in targets:
                ramps[target] = ramps.get(target, 0) + is_ramped
                changed.append((target, change))
            selective.update(targets if intervention.each else ())
    # One parameter that differs by group can pass that on to another.
    while more := {
        target
        for target, change in changed
        if target not in selective
        and (change.labels or differs_by_group(change.amount, definition, selective))
    }:
        selective |= more
    return {
        target: attrs.evolve(
            followers.get(target, Target()), is_selective=target in selective, ramps=n
        )
        for target, n in ramps.items()
    }


def _targets(change: Change, definition: Definition) -> list[TargetKey]:
    if isinstance(change.subject, (Compartment, Variable)):
        return []
    companion: TargetKey = ("named", change.target[1])
    return [change.target, companion] if has_companion(change, definition) else [change.target]
