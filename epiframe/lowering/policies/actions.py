"""Lowers actions to the engine's records.

An amount is one number, of totals. But if it uses a parameter that differs between groups, each
group gets its own: a value, factor or fraction from its own parameters, and a count of people as
it would for a total flow.
"""

import math
from collections.abc import Sequence
from typing import cast

import attrs
import numpy as np

from epiframe.engine import records
from epiframe.engine.graph import ONE, ZERO, Node, operation, over_groups, ratio
from epiframe.engine.records import OUTSIDE, Act, Entry, Reading
from epiframe.errors import ModelError
from epiframe.hints import Callback
from epiframe.lowering.code.routines import Routines
from epiframe.lowering.dynamics.scope import Check
from epiframe.lowering.dynamics.slots import TargetKey
from epiframe.lowering.dynamics.targets import Change, by_label, changes_of, has_companion
from epiframe.lowering.meaning.quantities import Ambiguity
from epiframe.lowering.meaning.reading import Use
from epiframe.lowering.meaning.views import EACH, OWN_PARAMETERS, TOTAL, View, packed, per_copy
from epiframe.lowering.policies.copies import Group, selection_of
from epiframe.modeling.actions import ActionLike, Age, Move, Scale, Set, Stop
from epiframe.modeling.crossing import Crossing, crossing_between, labels_on
from epiframe.modeling.definition import unselected
from epiframe.modeling.expressions.syntax import Labels
from epiframe.modeling.expressions.trees import Expression, as_expression
from epiframe.modeling.parts import Compartment, Parameter, Variable
from epiframe.modeling.strata import Mask, Places

Bounds = tuple[float, float]
_ANY, _NOT_NEGATIVE, _SHARE = (-math.inf, math.inf), (0.0, math.inf), (0.0, 1.0)


class Actions:
    """The actions of a plan, and their entries."""

    def __init__(self, routines: Routines, declared: Sequence[object]) -> None:
        self.routines, self.scope, self.layout = routines, routines.scope, routines.scope.layout
        self.records: list[records.Action] = []
        self.entries: list[Entry] = []
        self.callables: dict[int, Callback] = {}  # by action
        self.effect_capacity = 0
        self.number_slots: dict[tuple[str, int], list[int]] = {}  # by title and place, if plain
        self.read_once: list[tuple[str, Change, Node]] = []  # each with its intervention's title
        changes = [c for action in declared for c in changes_of(action, self.scope.definition)]
        self._set_targets = {change.target for change in changes if isinstance(change.action, Set)}
        self._of_copies: dict[tuple[object, ...], Node] = {}  # amounts that copies share
        self._whole_counts: set[Node] = set()  # each group has that of its whole copy

    def lower(self, action: ActionLike, owner: str, place: int, group: Group | None = None) -> None:
        """Add the action at some place in the intervention with some title, or in one copy."""
        self._numbers = self.number_slots[owner, place] = []
        self._each, self._within = group[0] if group else None, selection_of(group)
        self._place_in_copies = owner, place
        self._note_selection(action)
        title = f"{owner}: {action!r}"
        if isinstance(action, (Set, Scale)):
            for whole in changes_of(action, self.scope.definition):
                change = attrs.evolve(whole, labels=whole.labels + self._within)
                mask = self.scope.strata.mask(change.labels)
                if group and not mask.any():
                    continue
                if change.follows:
                    self._put(Act.SET, whole.key(owner, place), mask, ONE)
                elif isinstance(change.subject, Compartment):
                    self._fill(change, title)
                elif isinstance(change.subject, Variable):
                    self._assign(change)
                else:
                    self._control(change, title)
        elif isinstance(action, Move):
            self._move(action, title)
        elif isinstance(action, Age):
            self._age(action, title)
        elif isinstance(action, Stop):
            self._add(Act.STOP, [], [])
        else:
            self.callables[len(self.records)] = cast(Callback, action)
            self._add(Act.CALL, [], [])

    def _note_selection(self, action: object) -> None:
        """Question a copy that its action's own selection leaves with nobody to act on."""
        fields = ("parameter", "target", "source") if self._each else ()
        for labels in [unselected(getattr(action, field, None))[1] for field in fields]:
            if labels and not self.scope.strata.mask(labels + self._within).any():
                message = (
                    f"each copy acts on its own {self._each} only, so {action!r} does nothing in "
                    "those that it does not select, though they still start and cost. To act on "
                    "the selected ones whichever triggers it, leave out each. For an amount that "
                    "differs between them, give a dict by label."
                )
                self.scope.note(Ambiguity("each", message))

    def _add(self, kind: Act, amounts: list[Node], entries: list[Entry]) -> None:
        reading = Reading()
        if self.routines.count(amounts) > 1:
            reading.routine = self.routines.shared(amounts)
        elif amounts:
            reading = self.routines.reading(amounts[0])
        first = len(self.entries)
        self.entries += entries
        self.records.append(records.Action(kind, reading, first, len(self.entries)))
        if kind <= Act.SCALE:
            self.effect_capacity += len(entries)

    def _checked(self, node: Node, mask: Mask, subject: str, bounds: Bounds) -> Node:
        if node.is_steady and not self.scope.is_scheduled(node):
            self.scope.checks.append(Check(subject, node, bounds[0], bounds[1], groups=mask))
        return node

    def _value(self, declared: object) -> Node:
        return self._amount(declared, self.scope.view_of_amount(declared, self._each))

    def _amount(self, declared: object, view: View) -> Node:
        if self._each and isinstance(declared, Expression):
            if (key := (*self._place_in_copies, id(declared), view)) not in self._of_copies:
                self._of_copies[key] = self.scope.amount(declared, view)
            return self._of_copies[key]
        node = self.scope.amount(declared, view)
        self._numbers += [int(node.index)] if isinstance(declared, float) else []
        return node

    def _count(self, declared: object, mask: Mask, *, is_drawn: bool) -> Node:
        """Lower a number of people for some groups: one for all, unless parameters differ."""
        scope, each = self.scope, self._each
        if (
            scope.differs_within(declared, each)
            if each
            else scope.differs(declared, or_function=False)
        ):
            return self._count_by_group(declared, mask)
        is_part = not np.array_equal(mask, scope.strata.mask(self._within))
        node = self._amount(declared, per_copy(each, View(is_drawn=is_drawn and is_part)))
        self._whole_counts.add(node)
        if node.op == "call":
            self.scope.calls[int(node.index)].is_one_count = True
        return node

    def _count_by_group(self, declared: object, mask: Mask) -> Node:
        # A node of its own, since the same one may be a whole count in another action.
        node = self.scope.value(
            as_expression(declared), View(None, recipients=packed(mask)), Use.COUNT
        )
        return node + ZERO if node in self._whole_counts else node

    def _is_by_group(self, count: Node) -> bool:
        """Tell whether each group has a count of its own, and not one to share with others."""
        return count.is_grouped and count not in self._whole_counts

    def _where_they_are(self, total: Node, declared: Expression) -> Node:
        """Share a total such as `I + 10` among groups as each group's own value of it says."""
        own = self.scope.sizes.count(self.scope.read(declared, EACH), EACH).value
        own = operation("maximum", own, ZERO)
        by_size = self.scope.slots.weights(self.scope.strata.shares)
        everyone = over_groups(own)
        return operation("where", everyone, own * (total / everyone), total * by_size)

    def _control(self, change: Change, title: str) -> None:
        scope, subject, amount = self.scope, change.subject, self._value(change.amount)
        mask = scope.strata.mask(change.labels)
        self.read_once.append((scope.subject, change, amount))
        bounds = (subject.bounds if isinstance(subject, Parameter) else None) or _ANY
        if isinstance(change.action, Set):
            self._put(Act.SET, change.target, mask, self._checked(amount, mask, title, bounds))
            if has_companion(change, scope.definition):
                self._put(Act.SET, ("named", subject.name), mask, self._is_named(change))
            return
        self._checked(amount, mask, f"{title}: the factor", _NOT_NEGATIVE)
        self._put(Act.SCALE, change.target, mask, amount)
        if bounds != _ANY and change.target not in self._set_targets:
            scaled = scope.named(subject.name, EACH) * amount
            self._checked(scaled, mask, f"{title}: the result", bounds)

    def _is_named(self, change: Change) -> Node:
        """Mark the groups that a `Set` gives their own value, which totals do not share out."""
        scope, name = self.scope, change.subject.name
        if not change.labels:
            is_plain = not isinstance(change.amount, Expression)
            return scope.sizes.named_in(
                () if is_plain else scope.read(change.amount, EACH).labelled
            )
        if name in scope.sizes.headcounts:
            scope.note(*scope.sizes.repeated(name, frozenset(dict(change.labels)), EACH))
        return ONE

    def _put(self, kind: Act, target: TargetKey, mask: Mask, amount: Node) -> None:
        first = self.scope.slots.first_control[target]
        entries = [Entry(OUTSIDE, first + g, 1, _own(amount, g)) for g in _marked(mask)]
        self._add(kind, [amount], entries)

    def _cell(self, block: int, group: int) -> int:
        return OUTSIDE if block == OUTSIDE else block * self.layout.groups + group

    def _shares(self, count: Node, mask: Mask) -> dict[int, float]:
        """Give each marked group its share of a count: by size, unless it has its own."""
        shares = mask if self._is_by_group(count) else self.scope.strata.shares_within(mask)
        return {group: float(shares[group]) for group in _marked(mask)}

    def _fill(self, change: Change, title: str) -> None:
        """Set a compartment. Its stages keep their proportions, and `I + 10` adds to each group."""
        name, mask = str(change.subject.name), self.scope.strata.mask(change.labels)
        count = self._checked(
            self._count(change.amount, mask, is_drawn=True), mask, title, _NOT_NEGATIVE
        )
        if self.scope.is_stratified and mask.all() and count.uses_state and not count.is_grouped:
            count = self._where_they_are(count, change.amount)
        blocks, shares = self.layout.stages[name], self._shares(count, mask)
        amounts = [count * share for share in self.scope.stage_shares(name)]
        size = self.routines.count(amounts[:1])
        entries = [
            Entry(OUTSIDE, self._cell(block, group), share, stage * size + _own(amounts[0], group))
            for stage, block in enumerate(blocks)
            for group, share in shares.items()
        ]
        self._add(Act.FILL, amounts, entries)

    def _assign(self, change: Change) -> None:
        """Set a variable. Where each group has its own, the value reads each group's own too."""
        variable, scope = change.subject, self.scope
        mask = scope.strata.mask(change.labels)
        if variable.shared and not mask.all():
            raise ModelError(f"{variable.name} is shared, so it cannot be set for some groups.")
        view = TOTAL if variable.shared else per_copy(self._each, OWN_PARAMETERS)
        amount, block = self._amount(change.amount, view), self.layout.variables[variable.name]
        entries = [Entry(OUTSIDE, self._cell(block, g), 1, _own(amount, g)) for g in _marked(mask)]
        self._add(Act.ASSIGN, [amount], entries)

    def _move(self, move: Move, title: str) -> None:
        definition, strata = self.scope.definition, self.scope.strata
        (source, from_labels), (target, to_labels) = [
            (None, ()) if end is None else definition.find_subject(end, Compartment)
            for end in (move.source, move.target)
        ]
        crossing = self._crossing(move, from_labels, to_labels)
        if source is target and not crossing:
            raise ModelError(f"{move!r} has the same source and target.")
        self._refuse_leaving_copy(move, list(dict(crossing.labels)) if crossing else [])
        entrance = OUTSIDE if target is None else self.layout.stages[str(target.name)][0]
        declared = move.count if move.fraction is None else move.fraction
        for labels, value in by_label(declared, from_labels or to_labels, definition):
            mask = strata.mask(labels + self._within)
            if self._each and not mask.any():
                continue
            if move.fraction is None:
                amount = self._count(value, mask, is_drawn=source is not None)
                kind, bounds = Act.MOVE_COUNT, _NOT_NEGATIVE
            else:
                kind, amount, bounds = Act.MOVE_FRACTION, self._value(value), _SHARE
            self._checked(amount, mask, title, bounds)
            if source is None:
                shares = self._shares(amount, mask).items()
                entries = [
                    Entry(OUTSIDE, self._cell(entrance, g), x, _own(amount, g)) for g, x in shares
                ]
                self._add(Act.ADD, [amount], entries)
            elif crossing:
                self._take(kind, amount, (str(source.name), OUTSIDE), mask, crossing.pools)
                if source is target and entrance in [x.block for x in self.layout.queues.values()]:
                    self._place_directly(move, entrance, crossing)
                else:
                    self._place(entrance, mask, crossing)
            else:
                self._take(kind, amount, (str(source.name), entrance), mask)

    def _refuse_leaving_copy(self, action: Move | Age, axes: list[str]) -> None:
        if self._each in axes:
            raise ModelError(
                f"{action!r} takes people to another {self._each}, but each copy acts on its own "
                "only. Give it to an intervention without each."
            )

    def _age(self, age: Age, title: str) -> None:
        """Move people on in one action, the oldest first so that nobody moves twice."""
        scope, strata = self.scope, self.scope.strata
        last = len(strata.axis(age.axis).labels) - 1
        self._refuse_leaving_copy(age, [age.axis])
        places, share, moves = strata.places_on([age.axis]), ZERO, np.zeros(strata.count, bool)
        for labels, value in by_label(age.fraction, (), scope.definition):
            own = self._checked(
                self._value(value), strata.mask(labels + self._within), title, _SHARE
            )
            moves |= (mask := strata.mask(labels))
            share = operation("where", scope.slots.weights(mask), own, share) if labels else own
        moves &= strata.mask(self._within) & (places < last)
        stride = int(np.argmax(places > 0))
        entries = [
            Entry(self._cell(block, g), self._cell(block, g + stride), 1, _own(share, g))
            for g in reversed(_marked(moves))
            for name in scope.definition.living
            for block in self.layout.stages[name]
        ]
        self._add(Act.MOVE_FRACTION, [share], entries)

    def _crossing(self, move: Move, from_labels: Labels, to_labels: Labels) -> Crossing | None:
        """Say how a `Move` changes people's group, and question lists of labels at both ends."""
        crossing = crossing_between(from_labels, to_labels, self.scope.strata)
        for axis, end in crossing.labels if crossing else ():
            if len(labels_on(axis, from_labels, self.scope.strata)) > 1 and len(end) > 1:
                message = (
                    f"{move!r} pools people from several labels of {axis}, and shares them "
                    "among the target's labels by size. To send each label on to its own, or to "
                    "choose the shares, write a Move for each target."
                )
                self.scope.note(Ambiguity("lists", message))
        return crossing

    def _place(self, block: int, taken: Mask, crossing: Crossing) -> None:
        """Share those just taken from each pool among its groups that have the target's labels."""
        pools, shares = crossing.pools, crossing.shares
        mask = self.scope.strata.mask(crossing.labels) & np.isin(pools, pools[taken])
        # A pool's groups stand together, so that rounding to whole people keeps its total.
        groups = sorted(_marked(mask), key=pools.__getitem__)
        entries = [Entry(OUTSIDE, self._cell(block, g), shares[g], 0, pools[g]) for g in groups]
        self._add(Act.ADD_MOVED, [ZERO], entries)

    def _place_directly(self, move: Move, block: int, crossing: Crossing) -> None:
        """Give those just taken one target each, so that the engine can keep their fixed stay."""
        groups, pools = np.flatnonzero(self.scope.strata.mask(crossing.labels)), crossing.pools
        if len(set(pools[groups])) < len(groups):
            raise ModelError(
                f"{move!r} shares people among several labels during a fixed stay (after), which "
                "would be lost. Write a Move for each target."
            )
        by_pool = dict(zip(pools[groups].tolist(), groups.tolist(), strict=True))
        for entry in self.entries[self.records[-1].first_entry :]:
            entry.target = self._cell(block, by_pool[entry.pool])

    def _take(
        self,
        kind: Act,
        amount: Node,
        path: tuple[str, int],
        mask: Mask,
        pools: Places | None = None,
    ) -> None:
        """Move people from every stage of a compartment to one block, or out into some pools."""
        source, entrance = path
        if kind == Act.MOVE_COUNT and self._is_by_group(amount):
            share = ratio(amount, self.scope.people_in(source))
            kind, amount = Act.MOVE_FRACTION, operation("minimum", share, ONE)
        entries = [
            Entry(
                self._cell(block, group),
                self._cell(entrance, group),
                1,
                _own(amount, group),
                0 if pools is None else pools[group],
            )
            for block in self.layout.stages[source]
            for group in _marked(mask)
        ]
        self._add(kind, [amount], entries)


def _own(amount: Node, group: int) -> int:
    """Say which of an amount's values is a group's."""
    return group if amount.is_grouped else 0


def _marked(mask: Mask) -> list[int]:
    return [int(group) for group in np.flatnonzero(mask)]
