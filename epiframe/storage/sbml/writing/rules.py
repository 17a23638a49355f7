"""The engine's rules as events. This follows `engine/core/rules.py`, and must go on doing so."""

import math

from epiframe.engine.records import Act, Action, Probe, Rule
from epiframe.errors import blaming
from epiframe.lowering.functions.evaluating import evaluator
from epiframe.lowering.meaning.views import per_copy
from epiframe.lowering.policies.copies import first_of
from epiframe.lowering.policies.rules import Policies, Policy
from epiframe.modeling.interventions import DEFAULTS
from epiframe.storage.sbml.writing.effects import Effect, Effects
from epiframe.storage.sbml.writing.schedule import SLACK, Schedule, Stage
from epiframe.storage.sbml.writing.terms import (
    ONE,
    TIME,
    ZERO,
    Symbol,
    Term,
    all_of,
    any_of,
    apply,
    inside,
    term,
    total,
    where,
)
from epiframe.storage.sbml.writing.writable import refusal

_NEVER = term(1e30)  # days; not every program can assign an infinity


def write_rules(policies: Policies, effects: Effects, schedule: Schedule) -> None:
    """Add the events of every rule, and define the values in force."""
    rules = []
    values = evaluator(policies.scope)
    for index, (policy, rule) in enumerate(zip(policies.policies, policies.rules, strict=True)):
        with blaming(policy.title):
            start = policies.numbers[index].get("start")
            if start and not rule.when.scalar and (values(start) < 0).any():
                raise refusal("a start before day 0", "write what is left of it from day 0")
            rules.append(_Rule(index, policy, rule, effects, schedule))
    effects.define([x.is_on for x in rules], {x.index: x.turn for x in rules})
    for own in rules:
        own.write()
    costs = [where(x.is_on, x.daily_cost(policies), 0) for x in rules]
    schedule.spending.rate = None if total(costs).is_number(0) else total(costs)


class _Rule:
    def __init__(
        self, index: int, policy: Policy, rule: Rule, effects: Effects, schedule: Schedule
    ) -> None:
        self.index, self.policy, self.rule = index, policy, rule
        self.effects, self.schedule = effects, schedule
        self.stem = policy.name + (f"_{policy.group[1]}" if policy.group else "")
        self.given = given = {x: effects.amounts(getattr(rule, x))[0] for x in DEFAULTS}
        for role in ("start", "end", "max_times", "period", "review_every"):  # are read once
            given[role] = (
                self._symbol(role, given[role], moves=False) if given[role].moves else given[role]
            )
        self.when, self.until = (self._condition(x) for x in (rule.when, rule.until))
        self.is_periodic = policy.intervention.period is not None
        if self.is_periodic and rule.delay_can_change:
            raise refusal("a period with a delay that changes")
        # Without a condition, the next start is known as soon as the last has ended.
        self.waits = bool(rule.when.scalar or rule.delay_can_change)
        self.on = self._symbol("on", 0)  # 1 at its start, and one more for each action taken
        self.is_on = apply("gt", self.on, 0)
        self.count, self.turn = self._symbol("count", 0), self._symbol("turn", 0)
        self.started, self.ends = self._symbol("started", 0), self._symbol("ends", _NEVER)
        self.first = self._symbol("first", given["start"])  # of its triggers
        self.triggered = self._symbol("triggered", given["start"])
        self.begins = self._symbol("begins", _NEVER if self.waits else self._begins(given["start"]))
        self.ready = self._symbol("ready", given["start"] if self.waits else _NEVER)  # to trigger
        self.reviews = self._symbol("reviews", 0)
        self.is_reviewed = policy.intervention.review_every is not None
        self.review = self.reviews * given["review_every"]  # the time of the next
        self.actions = effects.actions.records[rule.first_action : rule.last_action]
        self.may_end: Term = self.started
        self.kept = [self._put_in_force(x, stage) for stage, x in enumerate(self.actions, 2)]

    def _symbol(self, role: str, initial: Term | float, *, moves: bool = True) -> Symbol:
        return Symbol(f"{self.stem}_{role}", initial, moves=moves)

    def _condition(self, probe: Probe) -> Term | None:
        return self.effects.outputs(probe.scalar)[probe.output] if probe.scalar else None

    def _is_open(self, time: Term) -> Term:
        end = self.given["end"]
        return ONE if end.is_number(math.inf) else apply("lt", time + SLACK, end)

    def _begins(self, triggered: Term) -> Term:
        begins = triggered + self.given["delay"]
        return where(self._is_open(begins), begins, _NEVER)

    def _has_more(self, count: Term) -> Term:
        most = self.given["max_times"]
        return ONE if most.is_number(math.inf) else apply("lt", count, most)

    def _kept(self, role: str, value: Term, assignments: dict[Symbol, Term]) -> Term:
        """Keep a value as it is when it is read, if it could change afterwards."""
        if not value.moves:
            return value
        assignments[symbol := self._symbol(role, 1)] = value
        return symbol

    def _put_in_force(self, action: Action, stage: int) -> dict[Symbol, Term]:
        """Hand over the effects of a `Set` or `Scale`. Return what must be noted as it is taken."""
        noted: dict[Symbol, Term] = {}
        if action.kind > Act.SCALE:
            return noted
        ramp = self._kept("ramp", self.given["ramp"], noted)
        grown = apply("max", apply("min", (TIME - self.started) / ramp, 1), 0)
        strength = where(apply("geq", self.on, stage), where(ramp, grown, 1), 0)
        amounts, entries = self.effects.amounts(action.amount), self.effects.entries_of(action)
        values = {
            k: self._kept("value", amounts[k], noted) for k in sorted({x.amount for x in entries})
        }
        for entry in entries:
            effect = Effect(self.index, action.kind == Act.SET, strength, values[entry.amount])
            self.effects.put(entry.target, effect)
        return noted

    def daily_cost(self, policies: Policies) -> Term:
        """Return what it costs a day while it is active."""
        scope, group = policies.scope, self.policy.group
        cost = scope.amount(
            self.policy.intervention.cost_per_day, per_copy(self.policy.intervention.each)
        )
        return self.effects.scalars.by_group(cost)[first_of(group, scope.strata)]

    def write(self) -> None:
        """Add the rule's events."""
        if self.waits:
            self._write_trigger()
        self._write_start()
        self._write_end()
        if self.is_reviewed:
            is_done = all_of(apply("geq", TIME, self.review), self.schedule.up_to(0))
            self._add("reviewed", is_done, Stage.REVIEWED, {self.reviews: self.reviews + 1})

    def _add(self, role: str, trigger: Term, stage: Stage, assignments: dict[Symbol, Term]) -> None:
        label = f"{self.policy.full_title}: {role}"
        self.schedule.add(f"{self.stem}_{role}", trigger, stage, assignments, label)

    def _reading(self, ready: Term, condition: Term) -> tuple[Term, Term]:
        """Return whether a condition is read and holds, from some time on, and the time then."""
        if self.is_reviewed:
            is_due = all_of(
                apply("geq", TIME, self.review), apply("geq", self.review + SLACK, ready)
            )
            return all_of(is_due, condition), self.review
        now = where(apply("lt", TIME, ready + SLACK), ready, self.schedule.now)
        return all_of(apply("geq", TIME, ready), condition), now

    def _write_trigger(self) -> None:
        holds, now = apply("geq", TIME, self.ready), term(self.ready)
        if self.when is not None:
            holds, now = self._reading(self.ready, self.when)
            now = apply("max", now, 0)  # its window may have opened before the run
        assignments = {self.ready: _NEVER, self.triggered: now, self.first: now}
        trigger = all_of(holds, self._is_open(TIME), self.schedule.up_to(1))
        self._add("trigger", trigger, Stage.TRIGGER, assignments | {self.begins: self._begins(now)})

    def _write_start(self) -> None:
        given, schedule, now = self.given, self.schedule, self.begins
        trigger = all_of(apply("leq", self.on, 0), apply("geq", TIME, now), schedule.is_up_to_date)
        lasts = given["duration"]
        ends = _NEVER if lasts.is_number(math.inf) else now + lasts
        ends = ends if given["end"].is_number(math.inf) else apply("min", ends, given["end"])
        following = _NEVER
        if self.is_periodic:
            tick = self.first + (self.count + 1) * given["period"]
            following = where(self._has_more(self.count + 1), self._begins(tick), _NEVER)
        batch = {self.on: ONE, self.count: self.count + 1, self.started: now, self.ends: ends}
        batch |= {self.begins: following, schedule.phase: term(2)}
        batch |= {self.turn: schedule.starts + 1, schedule.starts: schedule.starts + 1}
        self.may_end = self.started + self._kept("min_duration", given["min_duration"], batch)
        if not given["cost_once"].is_number(0):
            batch[schedule.spending] = schedule.spending + given["cost_once"]
        batches, pools = [batch], dict[int, Term]()
        for stage, (action, noted) in enumerate(zip(self.actions, self.kept, strict=True), 2):
            # An action that reads what an earlier one has changed needs an event of its own.
            is_lasting = action.kind <= Act.SCALE
            read = noted.values() if is_lasting else self.effects.amounts(action.amount)
            if not batches[-1].keys().isdisjoint(inside(read)):
                batches.append({})
            if is_lasting:
                batches[-1] |= noted | {self.on: term(stage)}
            else:
                self.effects.carry_out(action, batches[-1], pools)
        for own in batches:
            self._add("start", trigger, Stage.START, own)

    def _write_end(self) -> None:
        given, rule = self.given, self.rule
        is_timed = not (given["duration"].is_number(math.inf) and given["end"].is_number(math.inf))
        due = apply("min", self.ends, self.begins) if self.is_periodic else self.ends
        is_due = apply("geq", TIME, due) if is_timed or self.is_periodic else ZERO
        holds, now = (ZERO, due) if self.until is None else self._reading(self.may_end, self.until)
        assignments = {self.on: ZERO, self.schedule.phase: ONE}
        if rule.repeats and not self.is_periodic:
            ready = where(is_due, due, now) + given["cooldown"]
            if self.is_reviewed and self.when is not None:  # one trigger a review
                ready = apply("max", ready, self.triggered + given["review_every"])
            time = ready if self.waits else self._begins(ready)
            assignments[self.ready if self.waits else self.begins] = where(
                self._has_more(self.count), time, _NEVER
            )
        trigger = all_of(self.is_on, any_of(is_due, holds), self.schedule.up_to(0))
        self._add("end", trigger, Stage.END, assignments)
