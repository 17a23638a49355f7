"""Lowers interventions to the engine's rules."""

import math
from collections.abc import Iterator, Sequence
from typing import cast

import attrs
import numpy as np
import pandas as pd

from epiframe.dates import Calendar
from epiframe.engine.evaluation import Evaluator
from epiframe.engine.graph import ONE, ZERO, Node, fold, in_order, operation
from epiframe.engine.records import Act, Entry, Probe, Rule
from epiframe.errors import ModelError, blaming
from epiframe.lowering.code.routines import Routines
from epiframe.lowering.meaning.quantities import Ambiguity
from epiframe.lowering.meaning.views import per_copy
from epiframe.lowering.policies.actions import Actions
from epiframe.lowering.policies.clocks import set_clock
from epiframe.lowering.policies.copies import Copies, Group, first_of, selection_of
from epiframe.modeling.declared import fingerprint
from epiframe.modeling.definition import Definition, likeness
from epiframe.modeling.expressions.syntax import COMPARISONS
from epiframe.modeling.expressions.trees import Number, Operation
from epiframe.modeling.interventions import DEFAULTS, Intervention, timing_problem
from epiframe.modeling.periods import mean_days
from epiframe.modeling.strata import Strata
from epiframe.pickling import stored

# These are read once, when the run begins. The others are read each time they are needed.
_READ_ONCE = ("start", "end", "max_times", "period", "review_every")
_WAITS = ("min_duration", "delay", "cooldown", "period", "review_every")


@stored("intervention info")
@attrs.frozen
class InterventionInfo:
    """An intervention, as events and plots know it."""

    name: str
    is_lasting: bool  # False if all it does happens at its start
    group: Group | None = None  # of a copy


@stored("policy")
@attrs.define
class Policy:
    """An intervention in a run. `identity` is its place among all that the run has ever had."""

    identity: int
    name: str
    intervention: Intervention
    added: float = 0.0
    group: Group | None = None  # of a copy. The copies of one intervention stand together

    @property
    def title(self) -> str:
        """What messages call it."""
        return f"Intervention {self.name!r}"

    @property
    def full_title(self) -> str:
        """What messages call it where its copies can differ."""
        return f"{self.title} ({self.group[0]}={self.group[1]!r})" if self.group else self.title


def policies_of(
    intervention: Intervention, name: str, identity: int, strata: Strata, added: float = 0.0
) -> list[Policy]:
    """Make an intervention's policy or, with `each`, one for each label from that identity on."""
    if (axis := intervention.each) is None:
        return [Policy(identity, name, intervention, added)]
    with blaming(f"Intervention {name!r}: each"):
        labels = enumerate(strata.axis(axis).labels, identity)
    return [Policy(place, name, intervention, added, (axis, label)) for place, label in labels]


class Policies:
    """The rules of a plan."""

    def __init__(self, routines: Routines, policies: Sequence[Policy]) -> None:
        self.routines, self.scope, self.policies = routines, routines.scope, policies
        named: dict[str, list[Policy]] = {}
        for policy in policies:
            named.setdefault(policy.name, []).append(policy)
        declared = [action for own in named.values() for action in own[0].intervention.actions]
        self.actions = Actions(routines, declared)
        self.numbers: list[dict[str, Node]] = []  # by rule, those that were given
        self.moving_costs: dict[int, Node] = {}  # by rule, daily costs that change within a step
        self.moving_costs_of_copies: list[Node] = []  # by group, and 0 unless it is active
        self.rules: list[Rule] = []
        for own in named.values():
            with self.scope.about(own[0].title):
                self._lower(own)
        self._note_twins()
        self.marks = self._marks()

    @property
    def known(self) -> tuple[InterventionInfo, ...]:
        """Describe each rule for events and plots."""
        pairs = zip(self.policies, self.rules, strict=True)
        return tuple(
            InterventionInfo(policy.name, self._is_lasting(rule), policy.group)
            for policy, rule in pairs
        )

    def _kinds(self, rule: Rule) -> list[int]:
        return [x.kind for x in self.actions.records[rule.first_action : rule.last_action]]

    def _is_lasting(self, rule: Rule) -> bool:
        return min(self._kinds(rule), default=Act.SET) <= Act.SCALE

    def _lower(self, own: Sequence[Policy]) -> None:
        """Add the rule of an intervention, or of each of its copies, which share all they can."""
        intervention, routines = own[0].intervention, self.routines
        self._view = per_copy(intervention.each)
        when, until = [
            None if condition is None else self.scope.condition(condition, self._view)
            for condition in (intervention.when, intervention.until)
        ]
        if intervention.repeat and when and not until and intervention.duration is None:
            until = operation("not", when)
        copies = Copies(routines, when, until) if intervention.each else None
        shared = Rule(repeats=intervention.repeat)
        if copies is None:
            shared.when = routines.condition(when) if when else Probe()
            shared.until = routines.condition(until) if until else Probe()
        if isinstance(intervention.period, pd.offsets.BaseOffset):
            set_clock(shared, intervention, cast(Calendar, self.scope.calendar))
        self._known: dict[str, Node] = {}
        self._given = {role: self._number(role, getattr(intervention, role)) for role in DEFAULTS}
        shared.delay_can_change = self.scope.can_change(self._given["delay"])
        read = (
            self._given | self._moving_cost(copies) | {"leeway": self._leeway(intervention, when)}
        )
        for policy in own:
            self.rules.append(self._rule(policy, shared, read))
            self.numbers.append(self._known)
            if copies is not None:
                copies.describe(self.rules[-1], first_of(policy.group, self.scope.strata))
        if copies is not None:
            self.rules[-1].any_copy = copies.any_copy
        self.scope.note(*self._ambiguous_timing(own[-1], self.rules[-1]))
        self.scope.note(*self._swapped_thresholds(intervention))

    def _rule(self, policy: Policy, shared: Rule, numbers: dict[str, Node]) -> Rule:
        intervention, rule = policy.intervention, Rule.from_buffer_copy(shared)
        rule.identity, first = policy.identity, first_of(policy.group, self.scope.strata)
        for role, node in numbers.items():
            setattr(rule, role, self.routines.reading(node, first))
        rule.first_action = len(self.actions.records)
        for place, action in enumerate(intervention.actions):
            self.actions.lower(action, policy.title, place, policy.group)
        rule.last_action = len(self.actions.records)
        rule.lasts = self._is_lasting(rule) or intervention.duration is not None
        rule.acts_once = max(self._kinds(rule), default=Act.SET) > Act.SCALE
        return rule

    def _moving_cost(self, copies: Copies | None) -> dict[str, Node]:
        """Take a daily cost that changes within a step from the rule, for a measure to add up."""
        cost = self._given["cost_per_day"]
        if cost.is_steady:
            return {}
        if copies is None:
            self.moving_costs[len(self.rules)] = cost
        else:
            self.moving_costs_of_copies.append(operation("where", copies.is_active, cost, ZERO))
        return {"cost_per_day": self.scope.slots.fixed(0.0)}

    def _marks(self) -> range:
        """Add the entries that lead from each rule that `active` asks about to its controls."""
        entries, controls = self.actions.entries, self.scope.slots.first_control
        before = len(entries)
        for index, policy in enumerate(self.policies):
            if (first := controls.get(("active", policy.name))) is not None:
                groups = np.flatnonzero(self.scope.strata.mask(selection_of(policy.group)))
                entries += [Entry(index, first + group) for group in groups.tolist()]
        return range(before, len(entries))

    def _note_twins(self) -> None:
        """Question an intervention that was given twice, as when a notebook's cell is run again."""
        seen: dict[str, Policy] = {}
        for policy, rule in zip(self.policies, self.rules, strict=True) if self.rules[1:] else ():
            x = policy.intervention
            if first_of(policy.group, self.scope.strata):
                continue
            twin = seen.get(key := likeness(x, self.scope.definition))
            seen[key] = policy
            if twin is None or (x.name and twin.intervention.name):
                continue
            is_one_off = x.start is None and x.when is None and x.period is None and not x.repeat
            lasts = x.duration if isinstance(x.duration, float) else math.inf if rule.lasts else 0
            if not (is_one_off and twin.added + max(lasts, 1e-9) <= policy.added):
                message = (
                    f"it is the same as {twin.name!r}, so it acts twice. If that is meant, give "
                    "each a name of its own. If a cell was run again, reset() the simulator first."
                )
                self.scope.ambiguities.append((policy.title, Ambiguity("twice", message)))

    def _ambiguous_timing(self, policy: Policy, rule: Rule) -> Iterator[Ambiguity[Node]]:
        """Question a date that has passed by the time that an intervention joins the run."""
        x, given, now = policy.intervention, self._given, policy.added
        if x.start is None and x.end is None:
            return
        for role in ("start", "end"):
            day, calendar = getattr(x, role), self.scope.calendar
            day = day.value if isinstance(day, Number) else day
            if isinstance(day, float) and calendar and (doubt := calendar.like_years([day])):
                yield Ambiguity("year", f"{role}={day:g} {doubt}")
        begins, is_single = given["start"] + given["delay"], x.period is None and not x.repeat
        is_over = operation(">=", now, given["end"])
        is_early = operation(">", ZERO, given["start"]) if x.when is None else ZERO
        if is_single and not rule.acts_once:
            is_over += is_early * operation(">=", now, begins + given["duration"])
        message = (
            "it is over before the run begins, and does nothing. Leave it out, or start earlier."
        )
        yield Ambiguity("over", message, is_over)
        if rule.acts_once:
            message = (
                "it is dated before the run begins, and what it does once (such as a Move) is done "
                "at once. If that is meant, give it no start. If the initial values allow for it "
                "already, leave it out."
            )
            is_late = is_early * operation(">", now, begins) * (ONE - is_over)
            if x.period is not None or (x.repeat and x.duration is not None):
                is_late *= operation(">=", ONE, given["max_times"])
            yield Ambiguity("past", message, is_late)
        if now > 0 and x.start is not None and x.when is None:
            message = (
                f"its start has passed, so it starts on day {now:g}, when it was added, and counts "
                "from there. If that is meant, give it no start. To have it from its own date, "
                "reset() the simulator and add it then."
            )
            yield Ambiguity("added", message, operation(">", now, given["start"] + 1e-9) - is_early)

    def _swapped_thresholds(self, x: Intervention) -> Iterator[Ambiguity[Node]]:
        """Question an `until` that already holds at the level where `when` comes true."""
        if x.repeat or x.start is not None:  # the run refuses one, and the other may start beyond
            return
        for when, until in _thresholds(x, self.scope.definition) or ():
            if {when.operator[0], until.operator[0]} == {"<", ">"}:
                message = (
                    f"until={str(until)!r} already holds where {when} comes true, so it ends as "
                    "it starts. Swap the thresholds, or give it a min_duration."
                )
                gap = self._gap(when, until)
                waits = fold("+", [self._given[role] for role in _WAITS])
                is_past = operation(">", ZERO - gap if when.operator[0] == ">" else gap, ZERO)
                yield Ambiguity("swapped", message, is_past * operation(">=", ZERO, waits))

    def _gap(self, when: Operation, until: Operation) -> Node:
        return self.scope.read(when.operands[1] - until.operands[1], self._view).value

    def _leeway(self, intervention: Intervention, when: Node | None) -> Node:
        """Add up the gap between the thresholds, where that can be told, and every wait."""
        levels = _thresholds(intervention, self.scope.definition)
        can_chatter = when and when.uses_state and intervention.repeat
        if not can_chatter or intervention.duration is not None or levels is None:
            return self.scope.slots.fixed(1.0)
        gaps = [operation("abs", self._gap(on, off)) for on, off in levels]
        waits = [self._given[role] for role in _WAITS]
        return fold("+", gaps + waits)

    def _number(self, role: str, declared: object) -> Node:
        declared = mean_days(declared) if isinstance(declared, pd.offsets.BaseOffset) else declared
        node = self.scope.amount(DEFAULTS[role] if declared is None else declared, self._view)
        if role in _READ_ONCE and any(inner.op == "state" for inner in in_order([node])):
            raise ModelError(f"{role} can use parameters, but not the state. For that, use when.")
        if node.op in (">", ">=", "and", "or", "not"):
            raise ModelError(f"{role} takes a number. A condition goes in when or until.")
        is_known = role in _READ_ONCE or not self.scope.is_scheduled(node)
        if declared is not None and is_known and not node.uses_state:
            self._known[role] = node
        return node

    def timing_problems(self, values: Evaluator) -> dict[int, str]:
        """Say, for each point at which a rule's times and lengths make no sense, why."""
        problems: dict[int, str] = {}
        for policy, numbers in zip(self.policies, self.numbers, strict=True):
            first = first_of(policy.group, self.scope.strata)
            if first and not any(x.is_grouped for x in numbers.values()):
                continue  # it is as the first copy
            own = [values(x)[first % len(values(x))] for x in numbers.values()]
            columns = np.broadcast_arrays(np.zeros(1), *own)
            has_when, verdicts = policy.intervention.when is not None, {}
            for point, (_, *given) in enumerate(np.transpose(columns).tolist()):
                if (key := tuple(given)) not in verdicts:
                    named = dict(zip(numbers, given, strict=True))
                    verdicts[key] = timing_problem(named, has_when, policy.added)
                if problem := verdicts[key]:
                    for wrong in [point] if len(columns[0]) > 1 else range(values.points):
                        problems.setdefault(wrong, f"{policy.full_title}: {problem}")
        return problems


def _thresholds(
    intervention: Intervention, definition: Definition
) -> list[tuple[Operation, Operation]] | None:
    """Pair `when` and `until` if they compare one thing with two levels, or return None."""
    if intervention.when is None or intervention.until is None:
        return []
    on, off = definition.by_name(intervention.when), definition.by_name(intervention.until)
    if not (isinstance(on, Operation) and isinstance(off, Operation)):
        return None
    is_comparing = {on.operator, off.operator} <= COMPARISONS
    is_alike = is_comparing and fingerprint(on.operands[0]) == fingerprint(off.operands[0])
    return [(on, off)] if is_alike else None
