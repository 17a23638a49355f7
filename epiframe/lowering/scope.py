"""Turns expressions into graphs: the meaning of every name."""

import abc
import contextlib
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import attrs
import numpy as np
from numpy.typing import NDArray

from epiframe.engine.graph import (
    ONE,
    TIME,
    TRUTHS,
    ZERO,
    Node,
    fold,
    in_order,
    nudged,
    operation,
    over_groups,
)
from epiframe.errors import ModelError, blaming
from epiframe.lowering.layout import Layout
from epiframe.lowering.products import Factor, factors_of, is_of_parameters, is_people, selection_in
from epiframe.lowering.slots import Grip, Slots, Target
from epiframe.lowering.traits import degrees
from epiframe.modeling.assembly import describe
from epiframe.modeling.definition import Definition, check_owned
from epiframe.modeling.expressions import (
    MAX_DEPTH,
    Expression,
    Function,
    Name,
    Number,
    Operation,
    Selection,
    walk,
)
from epiframe.modeling.outcomes import Outcome
from epiframe.modeling.parts import Compartment, Derived, Flow, Parameter
from epiframe.modeling.strata import Mask
from epiframe.modeling.syntax import COMPARISONS, CONNECTIVES

_DEEPEST = MAX_DEPTH + 20  # leaves room for the names that lead to the deepest expression
_NAME_DEPTH = 3  # following a name takes as many Python frames as this many operations
_ROUNDING, _EQUAL_WITHIN = 1e-13, 1e-12


@attrs.frozen
class View:
    """Whose value a name stands for: each group's own, or the total over some groups."""

    is_each: bool = False
    mask: bytes | None = None  # None is every group
    totals_people: bool = False  # with `is_each`: only parameters are the group's own


EACH, TOTAL = View(is_each=True), View()
OWN_PARAMETERS = View(is_each=True, totals_people=True)


@attrs.define(eq=False)
class Call:
    """A use of a Python function."""

    function: Callable[[Any], float]
    view: View
    is_condition: bool = False
    is_headcount: bool = False  # if it ignores the group's people, it is shared among groups
    is_one_count: bool = False  # of people for an action to share among groups


@attrs.frozen(eq=False)
class Recent:
    """Slots for who passed along a block of channels in the last whole days."""

    days: Node
    block: int
    slot: int


@attrs.frozen(eq=False)
class Check:
    """A range that a value must lie in before a run."""

    subject: str
    node: Node
    low: float = -math.inf
    high: float = math.inf
    is_whole: bool = False
    groups: Mask | None = None  # those whose values count, if not all


class Scope(abc.ABC):
    """Lowers the expressions of one model, and collects what they need at run time."""

    def __init__(self, definition: Definition, grips: Mapping[Target, Grip]) -> None:
        self.definition, self.strata = definition, definition.strata
        self.layout = Layout(definition)
        self.is_stratified = bool(self.strata.axes)
        self.slots = Slots(self.layout.groups, self.is_stratified, grips)
        self.calls: list[Call] = []
        self.recents: list[Recent] = []
        self.matrices: list[NDArray[np.float64]] = []
        self.checks: list[Check] = []
        self.headcounts: set[Node] = set()  # counts of people that are not the state itself
        self.lower_outcome: Callable[[Outcome], Node] | None = None
        self._known: dict[tuple[str, View], Node] = {}
        self._degrees: dict[Node, int] = {}
        self._path: list[str] = []
        self._depth = 0

    @abc.abstractmethod
    def flow(self, flow: Flow) -> Node:
        """Return the people per day along a flow, by group."""

    @abc.abstractmethod
    def parameter(self, parameter: Parameter) -> Node:
        """Return a parameter's value in force, by group if groups can differ."""

    def value(self, expression: Expression, view: View = TOTAL) -> Node:
        """Lower an expression."""
        self._depth += 1
        try:
            if self._depth > _DEEPEST:
                raise ModelError(f"with its names spelt out, it is past the depth of {MAX_DEPTH}.")
            if isinstance(expression, Operation):
                return self._operation(expression, view)
            return self._leaf(expression, view)
        finally:
            self._depth -= 1

    def condition(self, expression: Expression, view: View = TOTAL) -> Node:
        """Lower an expression that must be a condition."""
        node = self.value(expression, view)
        if node.op == "call":
            self.calls[int(node.index)].is_condition |= isinstance(expression, Function)
            return operation(">", node, ZERO)
        if node.op not in TRUTHS:
            raise ModelError(
                f"{expression} is a number, not a condition such as '{expression} > 0'."
            )
        return node

    def named(self, name: str, view: View = TOTAL) -> Node:
        """Lower a name."""
        view = view if self.is_stratified else TOTAL
        if (name, view) not in self._known:
            self._known[name, view] = self._meaning(name, view)
        return self._known[name, view]

    def cells(self, block: int) -> Node:
        """Return a block of the state."""
        return Node("state", index=block * self.layout.groups, is_grouped=self.is_stratified)

    def people_in(self, compartment: str) -> Node:
        """Return a compartment's people by group, over all its stages."""
        return fold("+", map(self.cells, self.layout.stages[compartment]))

    def degree_of(self, node: Node) -> int:
        """Return the power of a group's size that a node grows with."""
        if node not in self._degrees:
            self._degrees[node] = degrees(node, self.headcounts)[node]
        return self._degrees[node]

    def view_of(self, mask: Mask | None) -> View:
        """Return the view that totals the marked groups."""
        return TOTAL if mask is None or mask.all() else View(mask=mask.tobytes())

    def mask_of(self, view: View) -> Mask:
        """Mark the groups in a view."""
        return self.strata.mask(()) if view.mask is None else np.frombuffer(view.mask, dtype=bool)

    def totalled(self, node: Node, view: View) -> Node:
        """Add up a count of people over the groups in view."""
        if view == EACH:
            return node
        if view.mask is not None:
            node = operation("where", self.slots.mask(self.mask_of(view)), node, ZERO)
        return over_groups(node)

    @contextlib.contextmanager
    def defining(self, name: str) -> Iterator[None]:
        """Watch for a part that is defined in terms of itself, and name it in any error."""
        if name in self._path:
            circle = " -> ".join([*self._path[self._path.index(name) :], name])
            raise ModelError(f"its definition is circular: {circle}.")
        self._path.append(name)
        self._depth += _NAME_DEPTH
        try:
            with blaming(describe(self.definition.parts[name])):
                yield
        finally:
            self._path.pop()
            self._depth -= _NAME_DEPTH

    def _leaf(self, expression: Expression, view: View) -> Node:
        if isinstance(expression, Number):
            if math.isnan(expression.value):
                raise ModelError("it holds a NaN.")
            return self.slots.fixed(expression.value)
        if isinstance(expression, Function):
            self.calls.append(Call(expression.function, view if self.is_stratified else TOTAL))
            is_grouped = view.is_each and self.is_stratified
            return Node("call", index=len(self.calls) - 1, is_grouped=is_grouped)
        if isinstance(expression, Selection):
            mask = self.strata.mask(expression.labels) & self.mask_of(view)
            return self.value(expression.operand, self.view_of(mask))
        if isinstance(expression, Outcome) and self.lower_outcome is not None:
            return self.lower_outcome(expression)
        name = expression if isinstance(expression, Name) else self.definition.name_for(expression)
        if name is None:
            check_owned(expression)
            place = "in an outcome" if isinstance(expression, Outcome) else "as what Scale acts on"
            raise ModelError(f"{expression} has no value here. It can only stand {place}.")
        return self.named(name.name, view)

    def _operation(self, expression: Operation, view: View) -> Node:
        op, arguments = expression.operator, expression.operands
        if op in ("cumulative", "recent"):
            return self._passed(expression, view)
        if op in ("*", "/") and (summed := self._sum_of_products(expression, view)):
            return summed
        conditions = len(arguments) if op in CONNECTIVES else int(op == "where")
        operands = []
        for place, argument in enumerate(arguments):
            operands.append((self.condition if place < conditions else self.value)(argument, view))
        if op in COMPARISONS:
            return _compare(op, *operands)
        if op == "/":
            return self._divided(operands[0], arguments[1], operands[1])
        if op in ("//", "%"):
            times = operation("floor", operands[0] / operands[1])
            return times if op == "//" else operands[0] - operands[1] * times
        return operation(op, *operands)

    def _divided(self, dividend: Node, expression: Expression, node: Node) -> Node:
        """Divide by a lowered expression. A share of people who are none is 0."""
        is_everyone = isinstance(expression, Name) and expression.name == "N"
        is_several = node.op == "+" and all(x.op in ("+", "state") for x in in_order([node]))
        may_be_none = is_everyone or is_several or (node.is_grouped and self.degree_of(node) > 0)
        return operation("ratio" if may_be_none else "/", dividend, node)

    def _sum_of_products(self, expression: Operation, view: View) -> Node | None:
        """Read `cost * I` or `cost * I.sel(...)` as a sum over groups, if the cost differs."""
        if view.is_each or not self.is_stratified:
            return None
        for name in [x.name for x in walk(expression) if isinstance(x, Name)]:
            self.named(name, EACH)  # which refuses a circular one, before it is spelt out below
        own: list[tuple[Factor, Node]] = []  # the parameters that differ, and the first people
        others, people_in = [], None
        for factor in factors_of(expression):
            inner, labels = selection_in(factor.expression)
            if not labels and is_of_parameters(inner, self.definition):
                if (node := self.value(inner, EACH)).is_grouped:
                    own.append((factor, node))
                else:
                    others.append(factor)
            elif people_in is None and not factor.is_divisor and is_people(inner, self.definition):
                people_in = self.view_of(self.strata.mask(labels) & self.mask_of(view))
                own.append((factor, self.value(inner, EACH)))
            else:
                others.append(factor)
        if people_in is None or len(own) == 1:
            return None
        total = self.totalled(self._product(ONE, own), people_in)
        return self._product(total, [(x, self.value(x.expression, view)) for x in others])

    def _product(self, start: Node, factors: list[tuple[Factor, Node]]) -> Node:
        for factor, node in factors:
            start = (
                self._divided(start, factor.expression, node) if factor.is_divisor else start * node
            )
        return start

    def _passed(self, expression: Operation, view: View) -> Node:
        flow, labels = self.definition.find_subject(expression.operands[0], Flow)
        if labels:
            view = self.view_of(self.strata.mask(labels) & self.mask_of(view))
        blocks = self.layout.counted[str(flow.name)]
        if expression.operator == "cumulative":
            first = self.layout.cells // self.layout.groups
            return self.totalled(fold("+", [self.cells(first + block) for block in blocks]), view)
        days = self.value(expression.operands[1])
        if not days.is_steady:
            raise ModelError(f"the days in {expression} must be a number or a fixed parameter.")
        self.checks.append(Check(f"The days in {expression}", days, low=1, is_whole=True))
        counts = [self.slots.weights(np.zeros(self.layout.groups)) for _ in blocks]
        self.headcounts.update(counts)
        self.recents += [Recent(days, b, int(n.index)) for b, n in zip(blocks, counts, strict=True)]
        return self.totalled(fold("+", counts), view)

    def _meaning(self, name: str, view: View) -> Node:
        parts = self.definition.parts
        if name == "t":
            return TIME
        if name == "pi" and name not in parts:
            return self.slots.fixed(math.pi)
        if name == "N" and name not in parts:
            living = [n for n, part in self.definition.compartments.items() if part.alive]
            return self.totalled(fold("+", [self.named(n, EACH) for n in living]), view)
        part = self.definition.find(name)
        is_by_group = view == EACH or not self.is_stratified
        if isinstance(part, (Compartment, Flow)) and not is_by_group:
            return self.totalled(self.named(name, EACH), view)
        if isinstance(part, Compartment):
            return self.people_in(name)
        if isinstance(part, Flow):
            return self.flow(part)
        if isinstance(part, Parameter) and not is_by_group:
            return self._over_view(name, self.named(name, EACH), view)
        with self.defining(name):
            if isinstance(part, Derived):
                node = self.value(part.expression, view)
            else:
                node = self.parameter(self.definition.parameters[name])
        return self._own_population(node, view) if name == "N" else node

    def _over_view(self, name: str, node: Node, view: View) -> Node:
        """Reduce a parameter to one number: its mean over people, if groups differ."""
        if name == "N":
            return self.totalled(node, view)
        if view.is_each or not node.is_grouped:
            return node
        weights = self.slots.weights(self.strata.shares_within(self.mask_of(view)))
        return over_groups(weights * node)

    def _own_population(self, node: Node, view: View) -> Node:
        """Share out a model's own N among groups, if it is a plain number."""
        if not self.is_stratified or node.uses_state or node.is_grouped:
            self.headcounts.update([node] if node.is_grouped else [])
            return node
        self.headcounts.add(by_group := node * self.slots.weights(self.strata.shares))
        return self.totalled(by_group, view)


def _compare(op: str, left: Node, right: Node) -> Node:
    """Compare, counting sides that differ only by rounding as equal."""
    if op in ("==", "!="):
        # A wider band, so that a value passing quickly through is seen to enter and to leave it.
        low, high = nudged(right, -_EQUAL_WITHIN), nudged(right, _EQUAL_WITHIN)
        equal = operation("and", operation(">=", left, low), operation(">=", high, left))
        return equal if op == "==" else operation("not", equal)
    threshold = nudged(right, _ROUNDING if op in (">", "<=") else -_ROUNDING)
    if op in ("<", "<="):
        return operation(op.replace("<", ">"), threshold, left)
    return operation(op, left, threshold)
