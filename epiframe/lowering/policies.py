"""Lowers interventions to the engine's rules."""

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from epiframe.engine.evaluation import Evaluator
from epiframe.engine.graph import Node, fold, in_order, operation
from epiframe.engine.records import Act, Probe, Reading, Rule
from epiframe.errors import ModelError, blaming
from epiframe.lowering.actions import Actions
from epiframe.lowering.routines import Routines
from epiframe.modeling.declared import fingerprint
from epiframe.modeling.definition import Definition
from epiframe.modeling.expressions import Expression, Operation
from epiframe.modeling.interventions import DEFAULTS, Intervention, timing_problem
from epiframe.modeling.syntax import COMPARISONS

# These are read once, when the run begins. The others are read each time they are needed.
_READ_ONCE = ("start", "end", "max_times", "period", "review_every")
_WAITS = ("min_duration", "delay", "cooldown", "period", "review_every")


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


class Policies:
    """The rules of a plan."""

    def __init__(self, routines: Routines, policies: Sequence[Policy]) -> None:
        self.routines, self.scope, self.policies = routines, routines.scope, policies
        self.actions = Actions(routines, [a for p in policies for a in p.intervention.actions])
        self.numbers: list[dict[str, Node]] = []  # by rule, those that were given
        self.moving_costs: dict[int, Node] = {}  # by rule, daily costs that change within a step
        self.rules: list[Rule] = []
        for policy in policies:
            with blaming(policy.title):
                self.rules.append(self._rule(policy))

    @property
    def known(self) -> tuple[Known, ...]:
        """Describe each rule for events and plots."""
        known = []
        for policy, rule in zip(self.policies, self.rules, strict=True):
            kinds = [x.kind for x in self.actions.records[rule.first_action : rule.last_action]]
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
        rule.leeway = self.routines.reading(self._leeway(intervention, when))
        rule.first_action = len(self.actions.records)
        for action in intervention.actions:
            self.actions.lower(action, policy.title)
        rule.last_action = len(self.actions.records)
        return rule

    def _leeway(self, intervention: Intervention, when: Node | None) -> Node:
        """Add up the gap between the thresholds, where that can be told, and every wait."""
        levels = _thresholds(intervention, self.scope.definition)
        can_chatter = when and when.uses_state and intervention.repeat
        if not can_chatter or intervention.duration is not None or levels is None:
            return self.scope.slots.fixed(1.0)
        gaps = [operation("abs", self.scope.value(on - off)) for on, off in levels]
        waits = [node for role, node in self.numbers[-1].items() if role in _WAITS]
        return fold("+", gaps + waits)

    def _number(self, role: str, declared: Any) -> Reading:
        node = self.scope.amount(DEFAULTS[role] if declared is None else declared)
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


def _thresholds(
    intervention: Intervention, definition: Definition
) -> list[tuple[Expression, Expression]] | None:
    """Pair the levels that `when` and `until` compare one thing with, or return None."""
    if intervention.when is None or intervention.until is None:
        return []
    on, off = definition.by_name(intervention.when), definition.by_name(intervention.until)
    if not (isinstance(on, Operation) and isinstance(off, Operation)):
        return None
    is_comparing = {on.operator, off.operator} <= COMPARISONS
    is_alike = is_comparing and fingerprint(on.operands[0]) == fingerprint(off.operands[0])
    return [(on.operands[1], off.operands[1])] if is_alike else None
