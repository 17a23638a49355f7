"""What actions do, as terms: the values in force, and the assignments that move people."""

import collections
from collections.abc import Sequence

import attrs

from epiframe.engine.records import OUTSIDE, Act, Action, Entry, Reading
from epiframe.lowering.policies.rules import Policies
from epiframe.storage.sbml.lowered import Recorded
from epiframe.storage.sbml.writing.scalars import Scalars
from epiframe.storage.sbml.writing.terms import (
    ONE,
    ZERO,
    Symbol,
    Term,
    apply,
    product,
    total,
    where,
)
from epiframe.storage.sbml.writing.writable import refusal


@attrs.frozen(eq=False)
class Effect:
    """A `Set` or `Scale` on one control. Its strength goes from 0 to 1."""

    rule: int
    is_set: bool
    strength: Term
    value: Term


class Effects:
    """The controls of a scenario, and the amounts of its actions."""

    def __init__(self, scalars: Scalars, routines: Recorded, policies: Policies) -> None:
        self.scalars, self.routines, self.actions = scalars, routines, policies.actions
        self._on: dict[int, list[Effect]] = collections.defaultdict(list)  # by control
        self._factors: dict[int, Symbol] = {}
        self._offsets: dict[int, Symbol] = {}
        # The rules that hold each control at a value, or mark it as active.
        self.setters: dict[int, set[int]] = collections.defaultdict(set)
        scaled = set[int]()
        for index, rule in enumerate(policies.rules):
            for action in self.actions.records[rule.first_action : rule.last_action]:
                for entry in self.entries_of(action) if action.kind <= Act.SCALE else ():
                    scaled.add(entry.target)
                    self.setters[entry.target] |= {index} if action.kind == Act.SET else set()
        self.marks = [self.actions.entries[place] for place in policies.marks]
        self._name_controls(
            scaled, {x.target for x in self.marks} | {k for k, x in self.setters.items() if x}
        )

    def _name_controls(self, scaled: set[int], held: set[int]) -> None:
        slots, suffixes = self.scalars.scope.slots, self.scalars.suffixes
        for (kind, subject), first in slots.first_control.items():
            qualified = f"{kind}_{subject}" if isinstance(subject, str) else kind
            stem = subject if kind == "part" else qualified
            is_selective = slots.targets[kind, subject].is_selective
            for place, suffix in enumerate(suffixes if is_selective else [""], first):
                control = slots.controls[place]
                if place in scaled:
                    self._factors[place] = Symbol(f"{stem}_factor{suffix}")
                    self.scalars.slots[control.factor] = self._factors[place]
                if place in held:
                    self._offsets[place] = Symbol(f"{stem}_set{suffix}")
                    self.scalars.slots[control.offset] = self._offsets[place]

    def entries_of(self, action: Action) -> list[Entry]:
        """List what an action touches."""
        return self.actions.entries[action.first_entry : action.last_entry]

    def outputs(self, routine: int) -> list[Term]:
        """Return what a routine gives."""
        return [x for node in self.routines.blocks[routine] for x in self.scalars(node)]

    def amounts(self, reading: Reading) -> list[Term]:
        """Return the numbers that a reading stands for, from its own on."""
        if reading.routine == 0:
            return [self.scalars.slot(reading.slot)]
        return self.outputs(reading.routine)[reading.output :]

    def put(self, control: int, effect: Effect) -> None:
        """Add an effect to a control."""
        self._on[control].append(effect)

    def define(self, is_active: Sequence[Term], turns: dict[int, Symbol]) -> None:
        """Define each value in force: the base or the latest `Set`, times every `Scale`.

        `turns` says how many such starts there had been by a rule's last.
        """
        for mark in self.marks:
            if mark.target in self._offsets:
                self._offsets[mark.target].formula = where(is_active[mark.source], 1, 0)
        for control, symbol in self._factors.items():
            sets = [x for x in self._on[control] if x.is_set]
            scale = product(
                _blend(ONE, x.value, x.strength) for x in self._on[control] if not x.is_set
            )
            symbol.formula = product([*[ONE - x.strength for x in sets], scale])
            if sets:
                kept = [
                    product(ONE - y.strength * _is_later(y, x, sets, turns) for y in sets)
                    for x in sets
                ]
                held = total(
                    x.strength * x.value * share for x, share in zip(sets, kept, strict=True)
                )
                self._offsets[control].formula = held * scale

    def carry_out(self, action: Action, cells: dict[Symbol, Term], pools: dict[int, Term]) -> None:
        """Add what an action does once to some assignments. `pools` holds those just taken out."""
        state, kind, entries = self.scalars.state, action.kind, self.entries_of(action)
        amounts = self.amounts(action.amount)

        def held(cell: int) -> Term:
            return cells.get(state[cell], state[cell])

        if kind == Act.MOVE_COUNT:
            people = total(held(entry.source) for entry in entries)
            amounts = [
                where(apply("gt", people, x), apply("min", x / people, 1), 1) for x in amounts
            ]
        if kind in (Act.MOVE_COUNT, Act.MOVE_FRACTION):
            pools.clear()
        for entry in entries:
            amount = amounts[entry.amount]
            if kind in (Act.FILL, Act.ASSIGN):
                cells[state[entry.target]] = amount * entry.share
                continue
            if kind in (Act.ADD, Act.ADD_MOVED):
                moved = (amount if kind == Act.ADD else pools[entry.pool]) * entry.share
            elif kind in (Act.MOVE_COUNT, Act.MOVE_FRACTION):
                moved = held(entry.source) * amount
                cells[state[entry.source]] = held(entry.source) * (ONE - amount)
                pools[entry.pool] = pools.get(entry.pool, ZERO) + moved
            else:
                raise refusal(f"the action {Act(kind).name.lower()}")
            if entry.target != OUTSIDE:
                cells[state[entry.target]] = held(entry.target) + moved


def _blend(before: Term, after: Term, strength: Term) -> Term:
    if strength.op == "where" and strength.operands[1].is_number(1):
        return where(strength.operands[0], after, before)
    return (ONE - strength) * before + strength * after


def _is_later(one: Effect, other: Effect, sets: list[Effect], turns: dict[int, Symbol]) -> Term:
    if one.rule == other.rule:
        return ONE if sets.index(one) > sets.index(other) else ZERO
    return apply("gt", turns[one.rule], turns[other.rule])
