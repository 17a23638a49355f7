"""Calls a Python function of a stratified model, reading its arithmetic as an expression's is."""

import math

import attrs
import numpy as np

from epiframe.engine.evaluation import Evaluator, Floats
from epiframe.engine.graph import Node, in_order
from epiframe.errors import ModelError
from epiframe.lowering.dynamics.arithmetic import OnArrays
from epiframe.lowering.dynamics.flows import ModelGraph
from epiframe.lowering.dynamics.scope import Call
from epiframe.lowering.functions.calls import FunctionCall, name_of
from epiframe.lowering.functions.grouped_numbers import GroupedNumber, Term
from epiframe.lowering.meaning.quantities import Ambiguity, Quantity
from epiframe.lowering.meaning.reading import Reading, Use
from epiframe.lowering.meaning.views import EACH, View
from epiframe.modeling.expressions.trees import Expression, Function, Points

_OFF_BY = (1.37, 0.01)  # in both directions, since the function may clip


class AtPoint(Reading[Floats]):
    """Reads expressions at one of an evaluator's points. Everything must have been lowered."""

    def __init__(self, scope: ModelGraph, values: Evaluator, point: int) -> None:
        super().__init__(scope.definition, OnArrays(scope.strata))
        self.scope, self.values, self.point = scope, values, point

    def at_point(self, node: Node) -> Floats:
        """Evaluate a node."""
        found = self.values(node)
        return found[:, self.point % found.shape[1]]

    def own(self, name: str) -> Quantity[Floats]:
        """Return time, N, or a compartment, flow or parameter, as each group's own."""
        return self.scope.quantity(name, EACH).converted(self.at_point)

    def is_fixed(self, name: str) -> bool:
        """Tell whether a parameter is sure never to change during a run."""
        return self.scope.is_fixed(name)

    def passed(self, flow: str, days: Expression | None) -> Quantity[Floats]:
        """Return who has passed along a flow in each group: in the last days, or ever."""
        return self.scope.passed(flow, days).converted(self.at_point)

    def lagged(self, atom: Expression, days: Expression) -> Quantity[Floats]:
        """Return an atom as it was some days ago, as each group's own."""
        return self.scope.lagged(atom, days).converted(self.at_point)

    def lines(self, points: Points) -> list[Floats]:
        """Return the line through some points' numbers, and then the weight of each other value."""
        return [self.at_point(line) for line in self.scope.lines(points)]

    def written_number(self, value: float) -> Floats:
        """Return a number that a user wrote."""
        return np.array([value])

    def truth(self, quantity: Quantity[Floats], expression: Expression) -> Quantity[Floats]:
        """Pass a condition on, as lowering has checked it."""
        return quantity

    def answer_of(self, call: "GroupedCall") -> Quantity[Floats]:
        """Make a call."""
        return call.as_quantity(call.answer())

    def called(self, function: Function, view: View) -> Quantity[Floats]:
        """Call a function for each group, and join its answers and its ambiguities."""
        groups = range(self.strata.count if view.is_by_group else 1)
        answers = [
            self.answer_of(GroupedCall(self, Call(function.function, view), g)) for g in groups
        ]
        lead = next((answer for answer in answers if answer.literal != 0), answers[0])
        if len(answers) == 1:
            return lead

        def joined(parts: list[Quantity[Floats]]) -> Floats:
            return np.array([x.value[group % len(x.value)] for group, x in enumerate(parts)])

        counts = [self.sizes.count(answer, view) for answer in answers]
        count = attrs.evolve(self.sizes.count(lead, view), value=joined(counts))
        ambiguities = tuple(ambiguity for answer in answers for ambiguity in answer.ambiguities)
        return attrs.evolve(
            lead, value=joined(answers), literal=None, ambiguities=ambiguities, as_count=count
        )


class OnTrial(AtPoint):
    """Reads expressions for their ambiguities, which takes a closer look into each function."""

    def answer_of(self, call: "GroupedCall") -> Quantity[Floats]:
        """Make a call, and examine it."""
        return call.examined()

    def may_come_to_differ(self, name: str) -> bool:
        """Clear a function that reads nothing by group. If it ever does, it is examined again."""
        node = self.scope.named(name, EACH)
        if not (node.is_opaque and self._is_alike(node)):
            return super().may_come_to_differ(name)
        return bool(np.ptp(self.values(node), axis=0).any())  # on a path taken at another point

    def _is_alike(self, root: Node) -> bool:
        """Tell whether a value is by group only because functions are called for each."""
        for node in [x for x in in_order([root], lambda x: x.is_grouped) if x.is_grouped]:
            if node.op == "call" and not self.scope.calls[int(node.index)].is_count:
                # If one group's call reads nothing of its own, then all take the same path.
                (call := GroupedCall(self, self.scope.calls[int(node.index)], 0)).answer()
                if not all(self._is_alike(self.scope.named(x, EACH)) for x in call.names):
                    return False
            elif node.op == "mix" or not any(x.is_grouped for x in node.operands):
                return False
        return True

    def own(self, name: str) -> Quantity[Floats]:
        """Return a name as each group's own, with the ambiguities of any function in it."""
        found, parameter = super().own(name), self.definition.parameters.get(name)
        is_opaque = self.scope.named(name, EACH).is_opaque
        if not (is_opaque and parameter is not None and isinstance(parameter.value, Expression)):
            return found
        with self.defining(name):
            inner = self.read(parameter.value, EACH)
        count = found.as_count and found.as_count.with_ambiguities(
            *self.sizes.count(inner, EACH).ambiguities
        )
        return attrs.evolve(
            found, ambiguities=inner.ambiguities, degree=inner.degree, as_count=count
        )


class GroupedCall(FunctionCall):
    """One call of a function: at one point, and for one group."""

    def __init__(self, reading: AtPoint, call: Call, group: int, off_by: float = 0) -> None:
        super().__init__(reading.scope, call, reading.values, reading.point)
        self.reading, self.group, self.off_by = reading, group, off_by
        self.compared: list[Term] = []
        self._written = name_of(call)
        self._known: dict[int, tuple[Term, Quantity[Floats]]] = {}

    def value_of(self, name: str) -> float:
        """Return a name's value."""
        if self.call.view.adds_up:
            return self.number(name)
        own = self.reading.at_point(self.scope.named(name, EACH))  # the same, and far quicker
        return self.number(name, float(own[self.group % len(own)]))

    def number(self, term: Term, exact: float | None = None) -> GroupedNumber:
        """Make a number. Plain arithmetic gives its value, unless groups are being added up."""
        view = self.call.view
        if exact is None or (view.adds_up and not view.own_parameters):
            exact = self._own(self._quantity(term))
        is_off = self.off_by and self._needs_rules(self._quantity(term))
        number = GroupedNumber(self.off_by * (exact + 1e-3) if is_off else exact)
        number.call, number.exact, number.term, number.gaps = self, exact, term, self.gaps
        return number

    def _own(self, quantity: Quantity[Floats]) -> float:
        return float(quantity.value[self.group % len(quantity.value)])

    def _needs_rules(self, quantity: Quantity[Floats]) -> bool:
        return quantity.is_parameter or (self.call.view.keeps_groups and quantity.degree != 0)

    def _quantity(self, term: Term) -> Quantity[Floats]:
        if id(term) not in self._known:
            self._known[id(term)] = term, self._read(term, self.call.view)
        return self._known[id(term)][1]

    def _read(self, term: Term, view: View) -> Quantity[Floats]:
        reading = self.reading
        if not isinstance(term, tuple):
            return reading.quantity(term, view) if isinstance(term, str) else reading.number(term)
        op, *operands = term
        if op == "sel":
            inner = self._read(operands[0], view.narrowed(operands[1], reading.strata))
            return reading.selected(inner, operands[1], view, self._written)
        read = self._quantity if view is self.call.view else lambda x: self._read(x, view)
        return reading.combine(op, [read(x) for x in operands], view, self._written)

    def as_quantity(self, answer: float) -> Quantity[Floats]:
        """Say what an answer is."""
        return self._quantity(answer.term if isinstance(answer, GroupedNumber) else float(answer))

    def _escapes_rules(self, answer: float) -> bool:
        """Tell whether an answer came through `math`, say, from a number that needs the rules."""
        if not any(self._needs_rules(self._quantity(name)) for name in self.names):
            return False
        try:
            others = [GroupedCall(self.reading, self.call, self.group, x).answer() for x in _OFF_BY]
        except (ArithmeticError, ValueError):  # as from a logarithm of what is now negative
            return True
        first, *rest = [getattr(x, "exact", x) for x in (answer, *others)]
        return not all(math.isclose(first, other, rel_tol=1e-12) for other in rest)

    def result(self, answer: float) -> float:
        """Turn a function's answer into what the engine wants of it."""
        differing = self.as_quantity(answer).differing if self.call.is_one_count else ()
        if any(np.ptp(self.reading.own(x.name).value) for x in differing):
            raise ModelError(
                f"{self._written} gives one count for all groups, but uses a parameter that "
                "differs between them. Write it as an expression, or give a fraction."
            )
        if not self.call.is_count:
            return super().result(answer)
        quantity = self.as_quantity(answer)
        if quantity.degree <= 0 and answer != 0 and self._escapes_rules(answer):
            return float(answer)  # it grows with the group, for all that can be told
        return self._own(self.reading.settled(quantity, self.call.view, Use.COUNT, self._written))

    def examined(self) -> Quantity[Floats]:
        """Call the function, and return its answer with every ambiguity about it."""
        reading, written = self.reading, self._written
        quantity = self.as_quantity(answer := self.answer())
        conditions = [reading.sums.reduced(self._quantity(x), written) for x in self.compared]
        ambiguities = [ambiguity for condition in conditions for ambiguity in condition.ambiguities]
        if quantity.is_parameter and any(self._quantity(name).is_people for name in self.names):
            quantity = attrs.evolve(quantity, reads_people=True)  # though through float, say
        if self._escapes_rules(answer):
            read = [self._quantity(name) for name in self.names]
            ambiguities += [
                x for own in read for x in reading.sums.reduced(own, written).ambiguities
            ]
            if any(own.degree for own in read) and self.call.view.keeps_groups:
                return self._unfollowed(quantity).with_ambiguities(*ambiguities)
        count = quantity.as_count
        return attrs.evolve(
            quantity.with_ambiguities(*ambiguities),
            as_count=count and count.with_ambiguities(*ambiguities),
        )

    def _unfollowed(self, answer: Quantity[Floats]) -> Quantity[Floats]:
        message = (
            f"{self._written} hands each group's own people to math, int or the like, so it cannot "
            "be told whether it changes with how finely they are divided. Use arithmetic and "
            "NumPy's exp, log, minimum and so on, or hand over a share such as s.I / s.N."
        )
        answer = attrs.evolve(answer, literal=None).with_ambiguities(Ambiguity("size", message))
        return attrs.evolve(answer, as_count=attrs.evolve(answer, degree=max(answer.degree, 1)))
