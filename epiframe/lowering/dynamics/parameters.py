"""Lowers what was declared for parameters and initial values: numbers, series, values by group."""

import copy
import functools
import math
from collections.abc import Hashable, Mapping
from typing import Self

import attrs
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from epiframe.dates import Calendar
from epiframe.engine.graph import ONE, ZERO, Node, fold, in_order, operation
from epiframe.errors import ModelError
from epiframe.lowering.dynamics.scope import Check
from epiframe.lowering.dynamics.series import Steps, read_steps
from epiframe.lowering.dynamics.signals import Signals
from epiframe.lowering.dynamics.slots import FollowedTarget, Target, TargetKey
from epiframe.lowering.dynamics.targets import differs_by_group
from epiframe.lowering.dynamics.walks import level_of
from epiframe.lowering.meaning.quantities import Ambiguity, Labelled, Quantity
from epiframe.lowering.meaning.reading import Use
from epiframe.lowering.meaning.views import EACH, OWN_PARAMETERS, TOTAL, View, per_copy
from epiframe.modeling.assembly import describe
from epiframe.modeling.declared import changed
from epiframe.modeling.definition import Definition, subject
from epiframe.modeling.expressions.built_in import is_clock
from epiframe.modeling.expressions.trees import Expression, Name
from epiframe.modeling.parts import ByGroup, Compartment, Parameter, Variable
from epiframe.modeling.strata import Floats, Mask
from epiframe.modeling.walks import initial_of


def _without_state(initial: Node) -> Node:
    if any(inner.op in ("state", "signed") for inner in in_order([initial])):
        raise ModelError("an initial value can use parameters, but not compartments.")
    return initial


class Values(Signals):
    """A scope that knows the parameters and the initial state, and which slots they went into."""

    def __init__(
        self, definition: Definition, calendar: Calendar | None, targets: Mapping[TargetKey, Target]
    ) -> None:
        super().__init__(definition, targets)
        self.calendar = calendar
        self.series: dict[int, Steps] = {}
        # The slots that each declared number went into, by name and label (or None).
        self.number_slots: dict[tuple[str, Hashable], list[int]] = {}
        self._bases: dict[str, Node] = {}
        self._followers: dict[TargetKey, list[tuple[TargetKey, FollowedTarget]]] = {}
        for key, how in targets.items():
            if isinstance(how, FollowedTarget):
                self._followers.setdefault(how.target, []).append((key, how))

    def renumbered(self, definition: Definition) -> Self:
        """Return this scope, all lowered, for a definition of the same shape."""
        other = copy.copy(self)
        other.definition, other.slots = definition, copy.copy(self.slots)
        other.slots.values = list(self.slots.values)
        for name, value in definition.numbers.items():
            for slot in self.number_slots[name, None]:
                other.slots.values[slot] = value
        return other

    def is_scheduled(self, node: Node) -> bool:
        """Tell whether a value reads the clock, a Series, a walk or rt, outside any function."""
        return any(x.op == "time" or x is self.rt or self._is_series(x) for x in in_order([node]))

    def is_on_a_clock(self, name: str, node: Node) -> bool:
        """Tell whether a parameter is declared to move with time, ramps apart."""
        inside = self.definition.reach_of(Name(name))
        parts = self.definition.parts
        reads_time = any(isinstance(x, Name) and is_clock(x.name, parts) for x in inside)
        return reads_time or any(map(self._is_series, in_order([node])))

    def _is_series(self, node: Node) -> bool:
        steps = self.series.get(int(node.index)) if node.op == "slot" else None
        return (steps is not None and len(steps.days) > 1) or node in self.slots.walk_levels

    def can_change(self, node: Node) -> bool:
        """Tell whether a value could come to differ from what it is on day 0."""
        moving = self.slots.moving
        return not node.is_steady or any(
            x in moving or self._is_series(x) for x in in_order([node])
        )

    def is_fixed(self, name: str) -> bool:
        """Tell whether a parameter is sure never to change during a run."""
        return not self.can_change(self.named(name, EACH))

    @functools.cached_property
    def initial(self) -> list[Node]:
        """The people in each block of cells on day 0. They all start in the first stage."""
        blocks = []
        for name, compartment in self.definition.compartments.items():
            with self.about(describe(compartment)):
                node = _without_state(self._initial(compartment))
            self.checks.append(Check(f"{describe(compartment)}: its initial value", node, low=0))
            blocks += [node] + [ZERO] * (len(self.layout.stages[name]) - 1)
        for variable in self.definition.variables.values():
            with self.about(describe(variable)):
                blocks.append(_without_state(self._initial_level(variable)))
            self.checks.append(Check(f"{describe(variable)}: its initial value", blocks[-1]))
        return blocks + [ZERO] * (self.layout.cells // self.layout.groups - len(blocks))

    def _initial_level(self, variable: Variable) -> Node:
        """Lower a variable's initial value as a parameter's, since no group gets a share of it."""
        if isinstance(variable.initial, pd.Series):
            raise ModelError("its initial value is a number. A Series goes in an ef.Parameter.")
        found = self.parameter(changed(Parameter(variable.initial), name=variable.name)).value
        if variable.shared and found.is_grouped:
            raise ModelError("it is shared, so its initial value cannot differ between groups.")
        return found

    def _initial(self, compartment: Compartment) -> Node:
        declared = compartment.initial
        declared = declared if isinstance(declared, ByGroup) else ByGroup(declared, ())
        owners, slots = self._owners(declared), self.slots
        # Each group's slot holds the number given for it and any others, and gets its share of it.
        numbers, shares_of_numbers = slots.variables(np.zeros(len(owners))), np.zeros(len(owners))
        terms, entries = [], [(None, (), declared.others), *declared.entries]
        for place, (key, labels, value) in enumerate(entries):
            shares = self.strata.shares_within(self.strata.mask(labels))
            if isinstance(value, Expression):
                people, shares = self._initial_people(value, shares)
                terms.append(people * slots.weights(shares * (owners == place)))
            else:
                self._put_number((str(compartment.name), key), numbers, owners == place, value)
                shares_of_numbers += shares * (owners == place)
        return fold("+", [numbers * slots.weights(shares_of_numbers), *terms])

    def _initial_people(self, value: Expression, shares: Floats) -> tuple[Node, Floats]:
        """Lower an initial value, and say how it is shared out: by label, if it was given so."""
        quantity = self.read(value, OWN_PARAMETERS)
        node = self.used(quantity, value, OWN_PARAMETERS, Use.NUMBER)
        named = self.definition.parameters.get(subject(value)[0] if quantity.labelled else "")
        if named is not None and isinstance(named.value, ByGroup):
            shares = shares.copy()
            for _, labels, _ in named.value.entries:
                mask = self.strata.mask(labels)
                shares[mask] = self.strata.shares_within(mask)[mask]
            return node, shares
        for given in [x for x in quantity.labelled if x.axes]:
            message = (
                f"{given.name} has values by label and looks like people, but each group gets only "
                f"its share of {value}. For all of them, give the compartment its people by label. "
                f"For a share, write a number up to 1 that multiplies the whole population."
            )
            self.note(
                Ambiguity("share", message, given.is_named * operation(">", given.value, ONE))
            )
        return node, shares

    def parameter(self, parameter: Parameter) -> Quantity[Node]:
        """Return a parameter's value in force, by group if groups can differ."""
        name, declared = str(parameter.name), parameter.value
        low, high = parameter.bounds or (-math.inf, math.inf)
        level = level_of(name, self.definition.walks, self.slots)
        declared = initial_of(declared) if name in self.definition.parameters else declared
        if isinstance(declared, ByGroup):
            base = self._by_group(parameter, declared, level)
        else:
            base = self._declared(parameter, declared)
            if isinstance(declared, (float, pd.Timestamp)):
                self.number_slots[name, None] = [int(base.value.index)]
            base = self._walking(base, level, name)
        if not base.value.uses_state:
            self.checks.append(Check(describe(parameter), base.value, low, high))
        base, self._bases[name] = attrs.evolve(base, literal=None), base.value
        return self._controlled(name, base) if ("part", name) in self.slots.targets else base

    def before_actions(self, name: str) -> Node:
        """Return a parameter's value as declared, whatever interventions do to it."""
        self.named(name, EACH)
        return self._bases[name]

    def _walking(self, initial: Quantity[Node], level: Node, name: str) -> Quantity[Node]:
        return (
            initial if level is ONE else self.combine("*", [initial, Quantity(level)], EACH, name)
        )

    def _controlled(self, name: str, base: Quantity[Node]) -> Quantity[Node]:
        """Apply the actions in force. A value that `Set` gives by label is that group's own."""
        target, slots = ("part", name), self.slots
        found = attrs.evolve(
            base, value=self.followed(target, slots.controlled(target, base.value))
        )
        if found.value.is_grouped:
            flags = slots.controlled(("named", name), self.sizes.named_in(base.labelled))
            axes = frozenset().union(*[given.axes for given in base.labelled])
            found.labelled = (Labelled(name, found.value, flags, axes),)
        if base.as_count or base.degree > 0:
            count = base.as_count or base
            offset = self.sizes.count(
                Quantity(slots.controlled(target, ZERO), labelled=found.labelled), EACH
            )
            people = self.followed(target, slots.scaled(target, count.value) + offset.value)
            found.as_count = attrs.evolve(count, value=people, as_count=None)
        return found

    def scaled(self, target: TargetKey, base: Node) -> Node:
        """Apply the `Scale` actions in force to a flow or to contacts."""
        return self.followed(target, self.slots.scaled(target, base))

    def followed(self, target: TargetKey, node: Node) -> Node:
        """Apply the `Scale` actions that keep reading their factor, as far as each is ramped."""
        for key, how in self._followers.get(target, ()):
            with self.about(how.title):
                factor = self.value(how.factor, self.view_of_amount(how.factor, how.each))
            strength = self.slots.controlled(key, ZERO)
            node *= operation("where", strength, (ONE - strength) + strength * factor, ONE)
        return node

    def differs(self, amount: object, *, or_function: bool = True) -> bool:
        """Tell whether an amount uses a parameter that differs by group, or a function that may."""
        selective = [target for target, how in self.slots.targets.items() if how.is_selective]
        return differs_by_group(amount, self.definition, selective, or_function=or_function)

    def view_of_amount(self, amount: object, each: str | None = None) -> View:
        """Return the view of an action's value, factor or fraction, given its `each` if any."""
        return per_copy(each, OWN_PARAMETERS if self.differs(amount) else TOTAL)

    def differs_within(self, amount: object, axis: str) -> bool:
        """Tell whether an amount uses a parameter that may differ within one label of an axis."""
        if not isinstance(amount, Expression) or len(self.strata.axes) == 1:
            return False
        for name in {x.name for x in self.definition.reach_of(amount) if isinstance(x, Name)}:
            declared = getattr(self.definition.parameters.get(name), "value", None)
            entries = declared.entries if isinstance(declared, ByGroup) else ()
            is_labelled = any(dict(labels).keys() != {axis} for _, labels, _ in entries)
            if is_labelled or self.slots.targets.get(("part", name), Target()).is_selective:
                return True
        return False

    def _declared(self, parameter: Parameter, declared: object) -> Quantity[Node]:
        if isinstance(declared, Expression):
            return self.read(declared, EACH)
        if not isinstance(declared, pd.Series):
            return Quantity(self.slots.variable(self.number_of(declared)))
        steps = read_steps(declared, self.calendar)
        for extreme in (steps.values.min(), steps.values.max()) if parameter.bounds else ():
            node = self.slots.fixed(float(extreme))
            self.checks.append(Check(describe(parameter), node, *parameter.bounds or ()))
        return Quantity(self.stepping(steps))

    def amount(self, declared: object, view: View = TOTAL) -> Node:
        """Lower a number, a date or an expression that was given to an intervention."""
        if isinstance(declared, Expression):
            return self.value(declared, view)
        return self.slots.variable(self.number_of(declared))

    def number_of(self, declared: object) -> float:
        """Return a declared number, or a declared date's day number."""
        if isinstance(declared, pd.Timestamp):
            return (self.calendar or Calendar.starting(declared)).day(declared, "A date")
        if not isinstance(declared, float):
            raise ModelError(
                f"expected a number or an expression, not a {type(declared).__name__}."
            )
        return declared

    def _put_number(
        self, key: tuple[str, Hashable], block: Node, mask: Mask, declared: object
    ) -> None:
        """Put a declared number in the marked groups' slots, and note where it went."""
        self.number_slots[key] = (int(block.index) + np.flatnonzero(mask)).tolist()
        number = self.number_of(declared)
        for slot in self.number_slots[key]:
            self.slots.values[slot] = number

    def _by_group(self, parameter: Parameter, declared: ByGroup, level: Node) -> Quantity[Node]:
        """Put all plain numbers in one block of slots, so that the code does not grow with them."""
        owners, name = self._owners(declared), str(parameter.name)
        named = [frozenset(dict(labels)) for _, labels, _ in declared.entries]
        axes = frozenset.intersection(*named) if named else frozenset()
        numbers = self.slots.variables(np.zeros(len(owners)))
        found = Quantity(numbers, labelled_axes=axes)
        entries = [(None, (), declared.others), *declared.entries]
        for place, (key, _, value) in enumerate(entries):
            mask = owners == place
            if isinstance(value, (float, pd.Timestamp)):
                self._put_number((name, key), numbers, mask, value)
            elif mask.any():
                choice = [
                    Quantity(self.slots.weights(mask)),
                    self._declared(parameter, value),
                    found,
                ]
                found = self.combine("where", choice, EACH, name)
        found = self._walking(found, level, name)
        found.labelled = (Labelled(name, found.value, self.slots.weights(owners > 0), axes),)
        return found

    def _owners(self, declared: ByGroup) -> NDArray[np.int64]:
        """For each group, which entry gives its value: 1 for the first, or 0 for `others`."""
        owners = np.zeros(self.layout.groups, dtype=np.int64)
        for place, (_, labels, _) in enumerate(declared.entries, start=1):
            owners[self.strata.mask(labels)] = place
        return owners
