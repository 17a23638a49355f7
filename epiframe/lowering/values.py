"""Lowers what was declared for parameters and initial values: numbers, series, values by group."""

import copy
import functools
import math
from collections.abc import Hashable, Mapping
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from epiframe.dates import Calendar
from epiframe.engine.graph import ZERO, Node, fold, in_order, operation
from epiframe.errors import ModelError, blaming
from epiframe.lowering.scope import EACH, OWN_PARAMETERS, TOTAL, Check, Scope, View
from epiframe.lowering.series import Steps, read_steps
from epiframe.lowering.slots import Grip, Target
from epiframe.modeling.assembly import describe
from epiframe.modeling.definition import Definition
from epiframe.modeling.expressions import Expression
from epiframe.modeling.parts import ByGroup, Compartment, Parameter
from epiframe.modeling.strata import Mask


class Values(Scope):
    """A scope that knows the parameters and the initial state, and which slots they went into."""

    def __init__(
        self, definition: Definition, calendar: Calendar | None, grips: Mapping[Target, Grip]
    ) -> None:
        super().__init__(definition, grips)
        self.calendar = calendar
        self.series: dict[int, Steps] = {}
        # The slots that each declared number went into, by name and label (or None).
        self.knobs: dict[tuple[str, Hashable], list[int]] = {}
        self.has_own_value: dict[Node, Node] = {}  # for a parameter, the groups that were named

    def renumbered(self, definition: Definition) -> Self:
        """Return this scope, all lowered, for a definition of the same shape."""
        other = copy.copy(self)
        other.definition, other.slots = definition, copy.copy(self.slots)
        other.slots.values = list(self.slots.values)
        for name, value in definition.numbers.items():
            for slot in self.knobs[name, None]:
                other.slots.values[slot] = value
        return other

    @functools.cached_property
    def initial(self) -> list[Node]:
        """The people in each block of cells on day 0. They all start in the first stage."""
        blocks = []
        for name, compartment in self.definition.compartments.items():
            with blaming(describe(compartment)):
                node = self._initial(compartment)
                if any(inner.op == "state" for inner in in_order([node])):
                    raise ModelError("an initial value can use parameters, but not compartments.")
            self.checks.append(Check(f"{describe(compartment)}: its initial value", node, low=0))
            blocks += [node] + [ZERO] * (len(self.layout.stages[name]) - 1)
        return blocks

    def _initial(self, compartment: Compartment) -> Node:
        declared = compartment.initial
        declared = declared if isinstance(declared, ByGroup) else ByGroup(declared, ())
        owners, slots = self._owners(declared), self.slots
        # Each group's slot holds the number given for it and any others, and gets its share of it.
        numbers, shares_of_numbers = slots.variables(np.zeros(len(owners))), np.zeros(len(owners))
        terms, entries = [], [(None, (), declared.others), *declared.entries]
        for place, (key, labels, value) in enumerate(entries):
            shares = self.strata.shares_within(self.strata.mask(labels)) * (owners == place)
            if isinstance(value, Expression):
                terms.append(self.value(value, OWN_PARAMETERS) * slots.weights(shares))
            else:
                self._add_knob((str(compartment.name), key), numbers, owners == place, value)
                shares_of_numbers += shares
        return fold("+", [numbers * slots.weights(shares_of_numbers), *terms])

    def parameter(self, parameter: Parameter) -> Node:
        """Return a parameter's value in force, by group if groups can differ."""
        name, declared = str(parameter.name), parameter.value
        low, high = parameter.bounds or (-math.inf, math.inf)
        named_groups = np.zeros(self.layout.groups, dtype=bool)
        if isinstance(declared, ByGroup):
            base = self._by_group(parameter, declared, named_groups)
        else:
            base = self._declared(parameter, declared)
            if isinstance(declared, (float, pd.Timestamp)):
                self.knobs[name, None] = [int(base.index)]
        if not base.uses_state:
            self.checks.append(Check(describe(parameter), base, low, high))
        node = self.slots.controlled(("part", name), base)
        if node.is_grouped:
            flags = self.slots.mask(named_groups)
            self.has_own_value[node] = self.slots.controlled(("named", name), flags)
        return node

    def _declared(self, parameter: Parameter, declared: Any) -> Node:
        if isinstance(declared, Expression):
            return self.value(declared, EACH)
        if not isinstance(declared, pd.Series):
            return self.slots.variable(self.number(declared))
        steps = read_steps(declared, self.calendar)
        for extreme in (steps.values.min(), steps.values.max()) if parameter.bounds else ():
            node = self.slots.fixed(float(extreme))
            self.checks.append(Check(describe(parameter), node, *parameter.bounds or ()))
        node = self.slots.variable(float(steps.values[0]))
        self.series[int(node.index)] = steps
        return node

    def amount(self, declared: Any, view: View = TOTAL) -> Node:
        """Lower a number, a date or an expression that was given to an intervention."""
        if isinstance(declared, Expression):
            return self.value(declared, view)
        return self.slots.variable(self.number(declared))

    def number(self, declared: Any) -> float:
        """Return a declared number, or a declared date's day number."""
        if isinstance(declared, pd.Timestamp):
            return (self.calendar or Calendar.starting(declared)).day(declared, "A date")
        if not isinstance(declared, float):
            raise ModelError(
                f"expected a number or an expression, not a {type(declared).__name__}."
            )
        return declared

    def _add_knob(self, key: tuple[str, Hashable], block: Node, mask: Mask, declared: Any) -> None:
        """Put a declared number in the marked groups' slots, and note where it went."""
        self.knobs[key] = (int(block.index) + np.flatnonzero(mask)).tolist()
        number = self.number(declared)
        for slot in self.knobs[key]:
            self.slots.values[slot] = number

    def _by_group(self, parameter: Parameter, declared: ByGroup, named_groups: Mask) -> Node:
        """Put all plain numbers in one block of slots, so that the code does not grow with them."""
        owners = self._owners(declared)
        named_groups[:] = owners > 0
        node = numbers = self.slots.variables(np.zeros(len(owners)))
        entries = [(None, (), declared.others), *declared.entries]
        for place, (key, _, value) in enumerate(entries):
            mask = owners == place
            if isinstance(value, (float, pd.Timestamp)):
                self._add_knob((str(parameter.name), key), numbers, mask, value)
            elif mask.any():
                node = operation(
                    "where", self.slots.mask(mask), self._declared(parameter, value), node
                )
        return node

    def _owners(self, declared: ByGroup) -> NDArray[np.int64]:
        """For each group, which entry gives its value: 1 for the first, or 0 for `others`."""
        owners = np.zeros(self.layout.groups, dtype=np.int64)
        for place, (_, labels, _) in enumerate(declared.entries, start=1):
            owners[self.strata.mask(labels)] = place
        return owners
