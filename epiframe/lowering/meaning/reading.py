"""Reads expressions as quantities: the meaning of every name, in every view."""

import abc
import contextlib
import enum
import functools
import math
from collections.abc import Iterator, Sequence
from typing import Generic

import attrs

from epiframe.errors import ModelError, blaming
from epiframe.lowering.meaning.compositions import COMPOSITIONS
from epiframe.lowering.meaning.quantities import Ambiguity, Arithmetic, Quantity, V
from epiframe.lowering.meaning.sizes import Sizes
from epiframe.lowering.meaning.sums import Sums
from epiframe.lowering.meaning.views import EACH, TOTAL, View, kept_axes
from epiframe.modeling.assembly import describe
from epiframe.modeling.counting import counted
from epiframe.modeling.definition import Definition, check_owned, subject
from epiframe.modeling.expressions.built_in import CONSTANTS, is_clock
from epiframe.modeling.expressions.syntax import CONNECTIVES, Labels
from epiframe.modeling.expressions.trees import (
    MAX_DEPTH,
    Expression,
    Function,
    Name,
    Number,
    Operation,
    Points,
    Selection,
)
from epiframe.modeling.lagging import is_atom, lagged
from epiframe.modeling.outcomes import Outcome
from epiframe.modeling.parts import Derived

_DEEPEST = MAX_DEPTH + 20  # leaves room for the names that lead to the deepest expression
_NAME_DEPTH = 3  # following a name takes as many Python frames as this many operations


class Use(enum.Enum):
    """What an expression is wanted for."""

    NUMBER = enum.auto()  # that decides something, as in a condition or a duration
    SHOWN = enum.auto()  # in a table or an outcome
    RATE = enum.auto()  # for each person
    COUNT = enum.auto()  # of people, or of people per day


class Reading(abc.ABC, Generic[V]):
    """Applies the rules to the expressions of one model. A subclass supplies the leaves."""

    def __init__(self, definition: Definition, arithmetic: Arithmetic[V]) -> None:
        self.definition, self.strata = definition, definition.strata
        self.is_stratified = bool(self.strata.axes)
        self.sizes = Sizes(arithmetic, self.strata)
        self.sums = Sums(self.sizes)
        self._known: dict[tuple[str, View], Quantity[V]] = {}
        self._path: dict[str, None] = {}
        self._depth = 0

    @abc.abstractmethod
    def own(self, name: str) -> Quantity[V]:
        """Return time, N, or a compartment, flow or parameter, as each group's own."""

    @abc.abstractmethod
    def is_fixed(self, name: str) -> bool:
        """Tell whether a parameter is sure never to change during a run."""

    @abc.abstractmethod
    def passed(self, flow: str, days: Expression | None) -> Quantity[V]:
        """Return who has passed along a flow in each group: in the last days, or ever."""

    @abc.abstractmethod
    def lagged(self, atom: Expression, days: Expression) -> Quantity[V]:
        """Return an atom as it was some days ago, as each group's own."""

    @abc.abstractmethod
    def lines(self, points: Points) -> list[V]:
        """Return the line through some points' numbers, and then the weight of each other value."""

    @abc.abstractmethod
    def written_number(self, value: float) -> V:
        """Return a number that a user wrote."""

    @abc.abstractmethod
    def called(self, function: Function, view: View) -> Quantity[V]:
        """Return what a Python function answers."""

    @abc.abstractmethod
    def truth(self, quantity: Quantity[V], expression: Expression) -> Quantity[V]:
        """Check that a quantity is a condition."""

    def measured(self, outcome: Outcome, view: View) -> Quantity[V]:
        """Return an outcome."""
        raise ModelError(f"{outcome} has no value here. It can only stand in an outcome.")

    def may_come_to_differ(self, name: str) -> bool:
        """Tell whether a name that is the same for all groups now may not be at another time."""
        return not (name in self.definition.parameters and self.is_fixed(name))

    def located(self, rounded: V) -> V:
        """Have solvers stop at the jumps of a `floor` or a `ceil`, if they can be foreseen."""
        return rounded

    def read(self, expression: Expression, view: View) -> Quantity[V]:
        """Read an expression."""
        self._depth += 1
        try:
            if self._depth > _DEEPEST:
                raise ModelError(f"with its names spelt out, it is past the depth of {MAX_DEPTH}.")
            if isinstance(expression, Operation):
                return self._operation(expression, view)
            return self._leaf(expression, view)
        finally:
            self._depth -= 1

    def quantity(self, name: str, view: View) -> Quantity[V]:
        """Read a name."""
        view = view if self.is_stratified else TOTAL
        if (name, view) not in self._known:
            self._known[name, view] = self._meaning(name, view)
        return self._known[name, view]

    def number(self, value: float) -> Quantity[V]:
        """Read a number."""
        return Quantity(self.written_number(value), literal=value)

    def combine(
        self, op: str, operands: Sequence[Quantity[V]], view: View, written: object
    ) -> Quantity[V]:
        """Apply an operation. `written` is what messages call the result."""
        if op not in COMPOSITIONS:
            return self.sums.combine(op, operands, view, written)

        def apply(inner: str, *terms: Quantity[V] | int) -> Quantity[V]:
            read = [self.number(float(x)) if isinstance(x, int) else x for x in terms]
            return self.combine(inner, read, view, written)

        composed: Quantity[V] = COMPOSITIONS[op](apply, *operands)
        return composed

    def selected(
        self, inner: Quantity[V], labels: Labels, view: View, written: object
    ) -> Quantity[V]:
        """Bring into a view what was read in a selection within it."""
        if not self.is_stratified:
            return inner
        narrowed = view.narrowed(labels, self.strata)
        found = self.sums.selected(inner, narrowed, written)
        if not view.adds_up or view.own_parameters or narrowed.kept != view.kept:
            found = self.sums.reduced(found, written)
        if narrowed.keeps_groups or not view.keeps_groups:
            return found
        found = attrs.evolve(found, degree=0, as_count=None, labelled_axes=frozenset())
        unnamed = [axis for axis in kept_axes(view, self.strata) if axis not in dict(labels)]
        if not (labels and unnamed and found.reads_people):
            return found
        message = (
            f"{written} is added up over every {' and '.join(unnamed)}, not taken from each "
            f"group's own. If that is meant, add {', '.join(f'{x}=...' for x in unnamed)} to the "
            "selection. For each one's own, write a flow for each, and select it there too."
        )
        return found.with_ambiguities(Ambiguity("selection", message))

    def settled(self, quantity: Quantity[V], view: View, use: Use, written: object) -> Quantity[V]:
        """Put a quantity to its use, after which only its value and its ambiguities matter."""
        quantity = self.sums.reduced(quantity, written, is_shown=use == Use.SHOWN)
        if use == Use.COUNT:
            quantity = self.sizes.count(quantity, view)
        wanted = {Use.COUNT: 1, Use.RATE: 0}.get(use, quantity.degree)
        if math.isclose(quantity.degree, wanted, abs_tol=1e-9) or quantity.literal == 0:
            return quantity
        return self.sizes.depending_on_size(quantity, view, written)

    @contextlib.contextmanager
    def defining(self, name: str) -> Iterator[None]:
        """Watch for a part that is defined in terms of itself, and name it in any error."""
        if name in self._path:
            path = list(self._path)
            circle = " -> ".join([*path[path.index(name) :], name])
            error = ModelError(f"its definition is circular: {circle}.")
            vars(error)["is_circular"] = True  # which a lag on the way allows
            raise error
        self._path[name] = None
        self._depth += _NAME_DEPTH
        try:
            with blaming(describe(self.definition.parts[name])):
                yield
        finally:
            del self._path[name]
            self._depth -= _NAME_DEPTH

    def _leaf(self, expression: Expression, view: View) -> Quantity[V]:
        if isinstance(expression, Number):
            if math.isnan(expression.value):
                raise ModelError("it holds a NaN.")
            return self.number(expression.value)
        if isinstance(expression, Function):
            return self.called(expression, view if self.is_stratified else TOTAL)
        if isinstance(expression, Selection):
            inner = self.read(expression.operand, view.narrowed(expression.labels, self.strata))
            return self.selected(inner, expression.labels, view, expression)
        if isinstance(expression, Outcome):
            return self.measured(expression, view)
        named = self.definition.name_for(expression)
        name = expression if named is None else named
        if not isinstance(name, Name):
            check_owned(expression)
            raise ModelError(
                f"{expression} has no value here. It can only stand as what Scale acts on."
            )
        return self.quantity(name.name, view)

    def _operation(self, expression: Operation, view: View) -> Quantity[V]:
        op, arguments = expression.operator, expression.operands
        if op == "to":
            return self._leaf(expression, view)
        if op in ("cumulative", "recent"):
            return self._count(expression, view)
        if op == "lag":
            return self._lag(self.definition.by_name(arguments[0]), arguments[1], view)
        if isinstance(arguments[0], Points):
            return self._interpolated(arguments[0], expression, view)
        conditions = len(arguments) if op in CONNECTIVES else int(op == "where")
        operands = []
        for place, argument in enumerate(arguments):
            operand = self.read(argument, view)
            operands.append(self.truth(operand, argument) if place < conditions else operand)
        found = self.combine(op, operands, view, expression)
        if op in ("floor", "ceil"):  # but not `//`, whose results stopping would change
            found.value = self.located(found.value)
        return found

    def _interpolated(self, points: Points, expression: Operation, view: View) -> Quantity[V]:
        """Read lines as a weighted sum, so that groups follow the rules of any other sum."""
        plain, *weights = [Quantity(line) for line in self.lines(points)]
        terms = [plain] if any(points.numbers) or not weights else []
        for weight, value in zip(weights, expression.operands[2:], strict=True):
            terms.append(self.combine("*", [weight, self.read(value, view)], view, expression))
        return functools.reduce(lambda *pair: self.combine("+", pair, view, expression), terms)

    def _lag(self, inner: Expression, days: Expression, view: View) -> Quantity[V]:
        days = self.definition.by_name(days)
        if not is_atom(inner, self.definition):
            return self.read(lagged(inner, days, self.definition, self.is_fixed), view)
        found = self._in_view(str(inner), self.lagged(inner, days), view)
        if isinstance(inner, Operation) and inner.operator == "active":
            return self.combine(">", [found, self.number(1e-12)], view, inner)
        return found

    def _count(self, expression: Operation, view: View) -> Quantity[V]:
        flows, *days = expression.operands
        name, labels = subject(self.definition.by_name(flows))
        if labels or name not in self.definition.flows_and_branches:
            return self.read(counted(expression, self.definition, self.is_fixed), view)
        return self.people(name, self.passed(name, days[0] if days else None), view)

    def people(self, name: str, own: Quantity[V], view: View) -> Quantity[V]:
        """Bring people who are given by group into a view."""
        if not (self.is_stratified and view.adds_up):
            return own
        total = self.sums.people(own, view)
        if view.is_drawn:
            message = (
                f"it acts on some groups only, yet {name} in its number of people is added up over "
                f"the others too. For all of them, write {name}.sel({self.strata.everyone}). For "
                f"the selected groups' own, give {name} the same selection."
            )
            total = total.with_ambiguities(Ambiguity("whole", message))
        return self.sums.reduced(total, "") if view.own_parameters else total

    def _meaning(self, name: str, view: View) -> Quantity[V]:
        parts = self.definition.parts
        if name in CONSTANTS and name not in parts:
            return self.number(CONSTANTS[name])
        if is_clock(name, parts):
            return self._own(name, view)
        if name == "N":
            return self.people(name, self._own(name, view), view)
        part = self.definition.find(name)
        if isinstance(part, Derived):
            with self.defining(name):
                return self.read(part.expression, view)
        return self._in_view(name, self._own(name, view), view)

    def _in_view(self, name: str, own: Quantity[V], view: View) -> Quantity[V]:
        """Bring what is each group's own into a view: people add up, and the rest has a mean."""
        if own.degree == 1 and own.reads_people:
            return self.people(name, own, view)
        arithmetic = self.sizes.arithmetic
        if not (view.adds_up and not view.own_parameters and arithmetic.is_grouped(own.value)):
            return own
        mean = self.sums.parameter(name, own, view, may_change=self.may_come_to_differ(name))
        if name in self.definition.variables:  # over the people who are there now
            people = self.quantity("N", EACH).value
            total = self.sums.total(people, view)
            weighted = self.sums.total(arithmetic.apply("*", people, own.value), view)
            now = arithmetic.apply("ratio", weighted, total)
            mean.value = arithmetic.apply("where", total, now, mean.value)
        return mean

    def _own(self, name: str, view: View) -> Quantity[V]:
        is_by_group = view == EACH or not self.is_stratified
        return self.own(name) if is_by_group else self.quantity(name, EACH)
