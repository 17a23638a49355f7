"""Turns expressions into graphs, and collects what they need before and during a run."""

import abc
import contextlib
import math
from collections.abc import Callable, Iterator, Mapping

import attrs
import numpy as np
from numpy.typing import NDArray

from epiframe.dates import Calendar
from epiframe.engine.graph import TIME, TRUTHS, ZERO, Node, fold, operation
from epiframe.errors import ModelError, blaming
from epiframe.hints import Formula
from epiframe.lowering.dynamics import calendar_days
from epiframe.lowering.dynamics.arithmetic import OnGraphs, latched
from epiframe.lowering.dynamics.layout import Layout
from epiframe.lowering.dynamics.lines import lines_through
from epiframe.lowering.dynamics.series import Steps
from epiframe.lowering.dynamics.slots import Slots, Target, TargetKey
from epiframe.lowering.meaning.quantities import Ambiguity, Quantity
from epiframe.lowering.meaning.reading import Reading, Use
from epiframe.lowering.meaning.views import EACH, TOTAL, View
from epiframe.modeling.declared import fingerprint
from epiframe.modeling.definition import Definition
from epiframe.modeling.expressions.built_in import is_clock
from epiframe.modeling.expressions.trees import Expression, Function, Points
from epiframe.modeling.outcomes import Outcome
from epiframe.modeling.parts import Compartment, Derived, Flow, Parameter, Variable
from epiframe.modeling.strata import Mask


@attrs.define(eq=False)
class Call:
    """A use of a Python function."""

    function: Formula
    view: View
    is_count: bool = False  # whether its answer is people, of whom each group wants its part
    is_condition: bool = False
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


@attrs.frozen(eq=False)
class Trial:
    """A use of an expression with a Python function, whose ambiguities only a call can show."""

    subject: str
    expression: Expression
    view: View
    use: Use
    node: Node


class Scope(Reading[Node]):
    """Lowers the expressions of one model."""

    calendar: Calendar | None  # None outside a run
    series: dict[int, Steps]  # by slot

    def __init__(self, definition: Definition, targets: Mapping[TargetKey, Target]) -> None:
        self.layout, strata = Layout(definition), definition.strata
        self.slots = Slots(self.layout.groups, bool(strata.axes), targets, len(definition.walks))
        super().__init__(definition, OnGraphs(self.slots, strata))
        self.calls: list[Call] = []
        self.recents: list[Recent] = []
        self.matrices: list[NDArray[np.float64]] = []
        self.checks: list[Check] = []
        self.ambiguities: list[tuple[str, Ambiguity[Node]]] = []  # each with its subject
        self.trials: list[Trial] = []
        self.lower_outcome: Callable[[Outcome, View], Quantity[Node]] | None = None
        self.subject = ""
        self._counts: dict[tuple[str, str], Quantity[Node]] = {}
        self._lines: dict[str, list[Node]] = {}

    @abc.abstractmethod
    def flow(self, flow: Flow) -> Node:
        """Return the people per day along a flow, by group."""

    @abc.abstractmethod
    def of_flow(self, flow: Flow, rate: Quantity[Node]) -> Quantity[Node]:
        """Add to a flow's rate any ambiguity about reading it."""

    @abc.abstractmethod
    def parameter(self, parameter: Parameter) -> Quantity[Node]:
        """Return a parameter's value in force, by group if groups can differ."""

    @contextlib.contextmanager
    def about(self, subject: str) -> Iterator[None]:
        """Name what is being lowered, in its errors and its ambiguities."""
        before, self.subject = self.subject, subject
        try:
            with blaming(subject):
                yield
        finally:
            self.subject = before

    def note(self, *ambiguities: Ambiguity[Node]) -> None:
        """Note ambiguities about what is being lowered."""
        self.ambiguities += [(self.subject, ambiguity) for ambiguity in ambiguities]

    def value(self, expression: Expression, view: View = TOTAL, use: Use = Use.NUMBER) -> Node:
        """Lower an expression for some use."""
        return self.used(self.read(expression, view), expression, view, use)

    def used(self, quantity: Quantity[Node], expression: Expression, view: View, use: Use) -> Node:
        """Put to its use an expression that has been read, and note any ambiguities."""
        quantity = self.settled(quantity, view, use, expression)
        if quantity.value.is_opaque and self.is_stratified and self.lower_outcome is None:
            self.trials.append(Trial(self.subject, expression, view, use, quantity.value))
        else:
            self.note(*quantity.ambiguities)
        return quantity.value

    def condition(self, expression: Expression, view: View = TOTAL) -> Node:
        """Lower an expression that must be a condition."""
        quantity = self.truth(self.read(expression, view), expression)
        return self.used(quantity, expression, view, Use.NUMBER)

    def named(self, name: str, view: View = TOTAL) -> Node:
        """Lower a name, whatever ambiguities there are about it."""
        return self.quantity(name, view).value

    def cells(self, block: int) -> Node:
        """Return a block of the state."""
        return Node("state", index=block * self.layout.groups, is_grouped=self.is_stratified)

    def signed_cells(self, block: int) -> Node:
        """Return a block of the state that holds no people, and so may be negative."""
        return operation("signed", self.cells(block))

    def people_in(self, compartment: str) -> Node:
        """Return a compartment's people by group, over all its stages."""
        return fold("+", map(self.cells, self.layout.stages[compartment]))

    def own(self, name: str) -> Quantity[Node]:
        """Return time, N, or a compartment, flow or parameter, as each group's own."""
        if is_clock(name, self.definition.parts):
            return Quantity(TIME if name == "t" else self._of_calendar(name))
        part = self.definition.parts.get(name, self.definition.flows_and_branches.get(name))
        if part is None:
            living = [self.named(n, EACH) for n in self.definition.living]
            return _people(fold("+", living), compartments=2)
        if isinstance(part, Compartment):
            return _people(self.people_in(name), compartments=len(self.layout.stages[name]))
        if isinstance(part, Flow):
            return self.of_flow(part, _people(self.flow(part)))
        if isinstance(part, Variable):
            block = self.layout.variables[name]
            first = operation("signed", Node("state", index=block * self.layout.groups))
            return Quantity(first if part.shared else self.signed_cells(block))
        with self.defining(name):
            if isinstance(part, Derived):
                found = self.read(part.expression, EACH)
            else:
                found = self.parameter(self.definition.parameters[name])
        if name == "N":  # a model's own N is people too, and so is shared out
            return _people(self.sizes.count(found, EACH).value, compartments=2)
        return found

    def _of_calendar(self, name: str) -> Node:
        if name == "weekday":
            self._note_if_undated(name, "day 0 is a Wednesday")
        calendar = self.calendar or Calendar.starting(None)
        passed = calendar_days.midnights_passed(self.stepping(calendar_days.times_of_day(calendar)))
        first = self.slots.fixed(float(calendar_days.first_day(calendar)))
        return calendar_days.of_day(name, passed + first)

    def lines(self, points: Points) -> list[Node]:
        """Return the line through some points' numbers, and then the weight of each other value."""
        if (key := fingerprint(points)) not in self._lines:
            days = [time for time in points.times if isinstance(time, float)]
            if len(days) < len(points.times):
                self._note_if_undated("interpolate", "it has dates")
            elif doubt := self.calendar and self.calendar.like_years(days):
                self.ambiguities.append(("interpolate", Ambiguity("year", f"each time {doubt}")))
            self._lines[key] = lines_through(points, self.calendar, self.stepping)
        return self._lines[key]

    def located(self, rounded: Node) -> Node:
        """Have solvers stop at the jumps of a `floor` or a `ceil`, if they can be foreseen."""
        return latched(rounded)

    def stepping(self, steps: Steps) -> Node:
        """Allot a slot that follows a series."""
        node = self.slots.variable(float(steps.values[0]))
        self.series[int(node.index)] = steps
        return node

    def _note_if_undated(self, subject: str, remark: str) -> None:
        if self.calendar and not self.calendar.is_dated:
            message = f"{remark}. {self.calendar.no_start()}"
            self.ambiguities.append((subject, Ambiguity("undated", message)))

    def passed(self, flow: str, days: Expression | None) -> Quantity[Node]:
        """Return who has passed along a flow in each group: in the last days, or ever."""
        if (key := (flow, fingerprint(days))) not in self._counts:
            blocks, first = self.layout.blocks_of(flow), self.layout.cells // self.layout.groups
            if days is None:
                counts = [self.cells(first + block) for block in blocks]
            else:
                counts = self._recent(blocks, f"days in recent({flow}, {days})", days)
            self._counts[key] = _people(fold("+", counts))
        return self._counts[key]

    def _recent(self, blocks: list[int], title: str, days: Expression) -> list[Node]:
        length = self.value(days)
        if not length.is_steady:
            raise ModelError(f"the {title} must be a number or a fixed parameter.")
        self.checks.append(Check(f"The {title}", length, low=1, is_whole=True))
        counts = [self.slots.counts() for _ in blocks]
        self.recents += [
            Recent(length, b, int(n.index)) for b, n in zip(blocks, counts, strict=True)
        ]
        return counts

    def written_number(self, value: float) -> Node:
        """Return a number that a user wrote."""
        return self.slots.fixed(value)

    def called(self, function: Function, view: View) -> Quantity[Node]:
        """Return what a Python function answers. Only calling it can tell if that is people."""
        answer = Quantity(self._call(Call(function.function, view)), reads_people=True)
        if view.keeps_groups:
            answer.as_count = _people(self._call(Call(function.function, view, is_count=True)))
        return answer

    def _call(self, call: Call) -> Node:
        self.calls.append(call)
        return Node("call", index=len(self.calls) - 1, is_grouped=call.view.is_by_group)

    def truth(self, quantity: Quantity[Node], expression: Expression) -> Quantity[Node]:
        """Check that a quantity is a condition."""
        node = quantity.value
        if node.op == "call":
            self.calls[int(node.index)].is_condition |= isinstance(expression, Function)
            return Quantity(operation(">", node, ZERO), reads_people=True)
        if node.op not in TRUTHS:
            raise ModelError(
                f"{expression} is a number, not a condition such as '{expression} > 0'."
            )
        return quantity

    def measured(self, outcome: Outcome, view: View) -> Quantity[Node]:
        """Return an outcome."""
        return (self.lower_outcome or super().measured)(outcome, view)


def _people(node: Node, compartments: int = 0) -> Quantity[Node]:
    return Quantity(node, reads_people=True, compartments=compartments, degree=1)
