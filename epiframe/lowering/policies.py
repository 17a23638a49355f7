"""Lowers interventions to the engine's rules."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from epiframe.engine import records
from epiframe.engine.evaluation import Evaluator
from epiframe.engine.graph import Node, in_order, operation
from epiframe.engine.records import OUTSIDE, Act, Entry, Probe, Reading, Rule
from epiframe.errors import ModelError, blaming, unknown
from epiframe.lowering.routines import Routines
from epiframe.lowering.scope import EACH, Check
from epiframe.lowering.slots import Grip, Target
from epiframe.modeling.actions import Contacts, Move, Scale, Set, Stop
from epiframe.modeling.definition import Definition, unselected
from epiframe.modeling.expressions import Expression
from epiframe.modeling.interventions import DEFAULTS, Intervention, timing_problem
from epiframe.modeling.parts import Compartment, Flow, Parameter
from epiframe.modeling.strata import Mask
from epiframe.modeling.syntax import Labels

# These are read once, when the run begins. The others are read each time they are needed.
_READ_ONCE = ("start", "end", "max_times", "period", "review_every")


@attrs.frozen
class Known:
    """An intervention, as events and plots know it."""

    name: str
    is_lasting: bool  # False if all it does happens at its start


@attrs.define
class Policy:
    """An intervention in a run. `identity` is its place among all that the run has ever had."""

    identity: int
    name: str
    intervention: Intervention
    added: float = 0.0

    @property
    def title(self) -> str:
        """What messages call it."""
        return f"Intervention {self.name!r}"


@attrs.frozen(eq=False)
class _Change:
    """A `Set` or `Scale` of one target, for some groups."""

    action: Set | Scale
    subject: Any  # a part, or None for a layer of contacts
    target: Target
    labels: Labels
    amount: Any


def _by_label(amount: Any, labels: Labels, definition: Definition) -> list[tuple[Labels, Any]]:
    if not isinstance(amount, dict):
        return [(labels, amount)]
    return [(labels + definition.strata.labels_of(key), value) for key, value in amount.items()]


def _changes(action: Set | Scale, definition: Definition) -> Iterator[_Change]:
    reference = action.parameter if isinstance(action, Set) else action.target
    amount = action.value if isinstance(action, Set) else action.factor
    inner, labels = unselected(reference)
    subject: Any = None
    if isinstance(inner, Contacts) and isinstance(action, Scale):
        targets: list[Target] = [("layer", layer) for layer in _layers(inner, definition)]
    else:
        kinds = (Parameter, Compartment) if isinstance(action, Set) else (Parameter, Flow)
        subject, labels = definition.find_subject(reference, *kinds)
        targets = [("part", subject.name)]
    for target in targets:
        for chosen, value in _by_label(amount, labels, definition):
            yield _Change(action, subject, target, chosen, value)


def _layers(contacts: Contacts, definition: Definition) -> list[Any]:
    known = definition.strata.layer_names
    if not known:
        raise ModelError("the model has no contacts to scale. Give some to stratify().")
    if contacts.layer is None:
        return list(next(axis.layers for axis in definition.strata.axes if axis.layers))
    if contacts.layer not in known:
        raise ModelError(unknown("layer", contacts.layer, [x for x in known if x is not None]))
    return [contacts.layer]


def _has_companion(change: _Change, definition: Definition) -> bool:
    """Tell whether a change must also record which groups now have a value of their own."""
    has_totals = any(flow.total is not None for flow in definition.flows.values())
    return isinstance(change.action, Set) and has_totals and bool(definition.strata.axes)


def grips_of(
    policies: Sequence[Policy], definition: Definition, earlier: Mapping[Target, Grip]
) -> dict[Target, Grip]:
    """Work out what some policies change, after the targets that a run has changed before."""
    selective = {target: grip.is_selective for target, grip in earlier.items()}
    ramps = dict.fromkeys(earlier, 0)
    for policy in policies:
        ramp = policy.intervention.ramp
        with blaming(policy.title):
            actions = [a for a in policy.intervention.actions if isinstance(a, (Set, Scale))]
            for change in [c for action in actions for c in _changes(action, definition)]:
                if isinstance(change.subject, Compartment):
                    continue
                targets = [change.target]
                if _has_companion(change, definition):
                    targets.append(("named", change.target[1]))
                for target in targets:
                    selective[target] = selective.get(target, False) or bool(change.labels)
                    is_ramped = isinstance(ramp, Expression) or bool(ramp)
                    ramps[target] = ramps.get(target, 0) + is_ramped
    return {target: Grip(selective[target], ramps[target]) for target in selective}


class Policies:
    """The rules, actions and entries of a plan."""

    def __init__(self, routines: Routines, policies: Sequence[Policy]) -> None:
        self.routines, self.scope, self.policies = routines, routines.scope, policies
        self.actions: list[records.Action] = []
        self.entries: list[Entry] = []
        self.callables: dict[int, Callable[[Any], object]] = {}  # by action
        self.numbers: list[dict[str, Node]] = []  # by rule, those that were given
        self.moving_costs: dict[int, Node] = {}  # by rule, daily costs that change within a step
        self.effect_capacity = 0
        self.rules: list[Rule] = []
        actions = [a for policy in policies for a in policy.intervention.actions]
        definition = self.scope.definition
        sets = [c for a in actions if isinstance(a, Set) for c in _changes(a, definition)]
        self._set_targets = {change.target for change in sets}
        for policy in policies:
            with blaming(policy.title):
                self.rules.append(self._rule(policy))

    @property
    def known(self) -> tuple[Known, ...]:
        """Describe each rule for events and plots."""
        known = []
        for policy, rule in zip(self.policies, self.rules, strict=True):
            kinds = [action.kind for action in self.actions[rule.first_action : rule.last_action]]
            known.append(Known(policy.name, not kinds or min(kinds) <= Act.SCALE))
        return tuple(known)

    def _rule(self, policy: Policy) -> Rule:
        intervention = policy.intervention
        rule = Rule(identity=policy.identity, repeats=intervention.repeat)
        when, until = [
            None if condition is None else self.scope.condition(condition)
            for condition in (intervention.when, intervention.until)
        ]
        if intervention.repeat and when and not until and intervention.duration is None:
            until = operation("not", when)
        rule.when = self.routines.condition(when) if when else Probe()
        rule.until = self.routines.condition(until) if until else Probe()
        self.numbers.append({})
        for role in DEFAULTS:
            setattr(rule, role, self._number(role, getattr(intervention, role)))
        rule.first_action = len(self.actions)
        for action in intervention.actions:
            self._action(action, policy)
        rule.last_action = len(self.actions)
        return rule

    def _lower(self, declared: Any) -> Node:
        if isinstance(declared, Expression):
            return self.scope.value(declared)
        return self.scope.slots.variable(self.scope.number(declared))

    def _number(self, role: str, declared: Any) -> Reading:
        node = self._lower(DEFAULTS[role] if declared is None else declared)
        if role in _READ_ONCE and any(inner.op == "state" for inner in in_order([node])):
            raise ModelError(f"{role} can use parameters, but not the state. For that, use when.")
        if node.op in (">", ">=", "and", "or", "not"):
            raise ModelError(f"{role} takes a number. A condition goes in when or until.")
        if declared is not None and not node.uses_state:
            self.numbers[-1][role] = node
        if role == "cost_per_day" and not node.is_steady:
            self.moving_costs[len(self.rules)] = node
            node = self.scope.slots.fixed(0.0)
        return self.routines.reading(node)

    def _action(self, action: Any, policy: Policy) -> None:
        if isinstance(action, (Set, Scale)):
            for change in _changes(action, self.scope.definition):
                self._change(change, f"{policy.title}: {action!r}")
        elif isinstance(action, Move):
            self._move(action, f"{policy.title}: {action!r}")
        elif isinstance(action, Stop):
            self._add(Act.STOP, None, [])
        else:
            self.callables[len(self.actions)] = action
            self._add(Act.CALL, None, [])

    def _add(self, kind: Act, amount: Node | None, entries: list[Entry]) -> None:
        reading = Reading() if amount is None else self.routines.reading(amount)
        first = len(self.entries)
        self.entries += entries
        self.actions.append(records.Action(kind, reading, first, len(self.entries)))
        self.effect_capacity += len(entries) * (kind <= Act.SCALE)

    def _amount(self, declared: Any, subject: str, low: float, high: float = math.inf) -> Node:
        node = self._lower(declared)
        if node.is_steady:
            self.scope.checks.append(Check(subject, node, low, high))
        return node

    def _change(self, change: _Change, title: str) -> None:
        mask, subject = self.scope.strata.mask(change.labels), change.subject
        if isinstance(subject, Compartment):
            amount = self._amount(change.amount, title, 0)
            self._add(Act.FILL, amount, self._arrivals(str(subject.name), mask))
            return
        bounds = subject.bounds if isinstance(subject, Parameter) else None
        if isinstance(change.action, Set):
            amount = self._amount(change.amount, title, *(bounds or (-math.inf, math.inf)))
            self._add(Act.SET, amount, self._controls(change.target, mask))
            if _has_companion(change, self.scope.definition):
                is_named = self.scope.slots.fixed(float(bool(change.labels)))
                self._add(Act.SET, is_named, self._controls(("named", subject.name), mask))
            return
        amount = self._amount(change.amount, f"{title}: the factor", 0)
        self._add(Act.SCALE, amount, self._controls(change.target, mask))
        if bounds and change.target not in self._set_targets:
            base = self.scope.named(subject.name, EACH)
            if base.is_steady and amount.is_steady:
                scaled = operation("where", self.scope.slots.mask(mask), base * amount, base)
                self.scope.checks.append(Check(f"{title}: the result", scaled, *bounds))

    def _controls(self, target: Target, mask: Mask) -> list[Entry]:
        first = self.scope.slots.first_control[target]
        return [Entry(OUTSIDE, first + group, 1.0) for group in np.flatnonzero(mask)]

    def _cells(self, compartment: str, mask: Mask) -> list[tuple[int, int]]:
        """List a compartment's cells in some groups, each with its group."""
        layout = self.scope.layout
        groups = np.flatnonzero(mask).tolist()
        return [(b * layout.groups + g, g) for b in layout.stages[compartment] for g in groups]

    def _arrivals(self, compartment: str, mask: Mask) -> list[Entry]:
        """Share people among groups by size. They enter at the first stage."""
        shares, cells = self.scope.strata.shares_within(mask), self._cells(compartment, mask)
        return [
            Entry(OUTSIDE, cell, shares[group] * (place < mask.sum()))
            for place, (cell, group) in enumerate(cells)
        ]

    def _move(self, move: Move, title: str) -> None:
        definition, strata = self.scope.definition, self.scope.strata
        (source, from_labels), (target, to_labels) = [
            (None, ()) if end is None else definition.find_subject(end, Compartment)
            for end in (move.source, move.target)
        ]
        kind = Act.MOVE_COUNT if move.fraction is None else Act.MOVE_FRACTION
        changes_group = bool(from_labels and to_labels) and from_labels != to_labels
        if source is target and not changes_group:
            raise ModelError(f"{move!r} has the same source and target.")
        declared = move.count if move.fraction is None else move.fraction
        for labels, value in _by_label(declared, from_labels or to_labels, definition):
            amount = self._amount(value, title, 0, 1 if kind == Act.MOVE_FRACTION else math.inf)
            mask = strata.mask(labels)
            if source is None:
                self._add(Act.ADD, amount, self._arrivals(str(getattr(target, "name", None)), mask))
                continue
            first = OUTSIDE
            if target is not None and not changes_group:
                first = self.scope.layout.stages[str(target.name)][0] * self.scope.layout.groups
            cells = self._cells(str(source.name), mask)
            self._add(kind, amount, [Entry(c, first + g * (first >= 0), 1) for c, g in cells])
            if target is not None and changes_group:
                arrivals = self._arrivals(str(target.name), strata.mask(to_labels))
                self._add(Act.ADD_MOVED, None, arrivals)

    def timing_problems(self, values: Evaluator) -> dict[int, str]:
        """Say, for each point at which a rule's times and lengths make no sense, why."""
        problems: dict[int, str] = {}
        for policy, numbers in zip(self.policies, self.numbers, strict=True):
            columns = np.broadcast_arrays(np.zeros(1), *[values(x)[0] for x in numbers.values()])
            has_when, verdicts = policy.intervention.when is not None, {}
            for point, (_, *given) in enumerate(np.transpose(columns).tolist()):
                if (key := tuple(given)) not in verdicts:
                    named = dict(zip(numbers, given, strict=True))
                    verdicts[key] = timing_problem(named, has_when, policy.added)
                if problem := verdicts[key]:
                    for wrong in [point] if len(columns[0]) > 1 else range(values.points):
                        problems.setdefault(wrong, f"{policy.title}: {problem}")
        return problems
