"""Ambiguities about flows that seem to be copied from a textbook's equations, or declared twice."""

import attrs

from epiframe.engine.graph import Node, operation
from epiframe.lowering.checks.ambiguities import Ambiguities
from epiframe.lowering.dynamics.flows import ModelGraph
from epiframe.lowering.meaning.quantities import Ambiguity
from epiframe.lowering.meaning.views import OWN_PARAMETERS
from epiframe.modeling.assembly import describe
from epiframe.modeling.definition import Definition, expressions_in, subject
from epiframe.modeling.expressions.trees import Expression, Name, Operation, Selection, children
from epiframe.modeling.parts import Derived, Infection, Parameter

_DEEPEST = 40  # operations and names. No textbook's term is nested further
_ARITHMETIC = ("*", "/", "+")


@attrs.frozen
class _Term:
    """The compartments that an expression is proportional to, and its power of the population."""

    factors: frozenset[str] = frozenset()
    degree: int = 0


class _Terms:
    """Reads expressions as products of people and plain numbers."""

    def __init__(self, scope: ModelGraph) -> None:
        self._scope, self._definition = scope, scope.definition
        self._of_names: dict[str, _Term | None] = {}

    def _opened(self, name: Name) -> Expression | None:
        part = self._definition.parts.get(name.name)
        inside = list(expressions_in(part)) if isinstance(part, (Derived, Parameter)) else []
        return self._definition.by_name(inside[0]) if len(inside) == 1 else None

    def term(self, expression: Expression, depth: int = 0) -> _Term | None:
        """Return None for what depends on the numbers of people in any other way."""
        if depth > _DEEPEST:
            return None
        if isinstance(expression, Name):
            if expression.name not in self._of_names:
                self._of_names[expression.name] = self._of_name(expression, depth)
            return self._of_names[expression.name]
        inner = [self.term(child, depth + 1) for child in children(expression)]
        if len(known := [x for x in inner if x is not None]) < len(inner):
            return None
        if isinstance(expression, Selection):
            return _Term(degree=known[0].degree)  # of other people than the flow's own
        if isinstance(expression, Operation) and expression.operator in _ARITHMETIC:
            return _joined(expression.operator, known)
        return None if any(x.degree for x in known) else _Term()

    def _of_name(self, name: Name, depth: int) -> _Term | None:
        if name.name in self._definition.compartments or name.name == "N":
            return _Term(frozenset([name.name]), 1)
        if (opened := self._opened(name)) is not None:
            return self.term(opened, depth + 1)
        return None if name.name in self._definition.flows else _Term()

    def when_full(self, expression: Expression) -> Node:
        """Lower a term as if each compartment in it held everyone."""
        if self.term(expression) == _Term() or self.term(expression) is None:
            return self._scope.read(expression, OWN_PARAMETERS).value
        if isinstance(expression, Operation):
            return operation(expression.operator, *map(self.when_full, expression.operands))
        if isinstance(expression, Selection):
            return self.when_full(expression.operand)
        opened = self._opened(expression) if isinstance(expression, Name) else None
        return self.everyone if opened is None else self.when_full(opened)

    @property
    def everyone(self) -> Node:
        """The living."""
        return self._scope.read(Name("N"), OWN_PARAMETERS).value


def _joined(operator: str, terms: list[_Term]) -> _Term | None:
    first, last = terms[0], terms[-1]
    if operator == "*":
        return _Term(first.factors | last.factors, first.degree + last.degree)
    if operator == "/":
        return _Term(first.factors - last.factors, first.degree - last.degree)
    return (
        _Term(first.factors & last.factors, first.degree) if first.degree == last.degree else None
    )


def of_rates(scope: ModelGraph) -> Ambiguities:
    """Question a rate per person that has a factor which the flow multiplies it by anyway."""
    terms = _Terms(scope)
    for flow in scope.definition.flows.values():
        if not isinstance(flow.rate, Expression) or (term := terms.term(flow.rate)) is None:
            continue
        source = subject(flow.source)[0]
        if isinstance(flow, Infection) and term.factors:
            by = terms.term(flow.by) or _Term()
            if twice := sorted(term.factors & (by.factors | {source}) - {"N"}):
                message = (
                    f"its rate, {flow.rate}, has {twice[0]} as a factor, which an Infection "
                    f"multiplies by already: it moves rate × {source} × by / population. Give "
                    "only the transmission rate, as in rate='beta'. For incidence that is not "
                    "linear, put the power in `by`, as in by='I ** 2 / N'."
                )
                yield describe(flow), Ambiguity("textbook", message)
        elif source in term.factors and term.degree > 0:
            message = (
                f"its rate, {flow.rate}, has {source} as a factor, but a rate is for each person, "
                f"and is multiplied by {source} again. If it is the people a day, as in a "
                f"differential equation, write total={str(flow.rate)!r}. If the square is meant, "
                f"write total='({flow.rate}) * {source}'."
            )
            # Crowding is also written so, but its rate stays modest even where all are crowded.
            is_absurd = operation(">", terms.when_full(flow.rate), 1)
            is_shares = operation(">", 0.05, operation("abs", terms.everyone - 1))
            yield describe(flow), Ambiguity("textbook", message, is_absurd + is_shares)


def of_repeats(definition: Definition) -> Ambiguities:
    """Question an infection that was added beside the one that it was to replace."""
    links = {(subject(x.source)[0], subject(x.target)[0]) for x in definition.legs.values()}
    alike: dict[str, list[Infection]] = {}
    for name, flow in definition.legs.items():
        if isinstance(flow, Infection) and name not in definition.shares:
            key = repr([str(x) for x in (flow.source, flow.rate, flow.by, flow.population)])
            alike.setdefault(key, []).append(flow)
    for flows in alike.values():
        for new, old in [(new, old) for new in flows for old in flows if new is not old]:
            if (subject(new.target)[0], subject(old.target)[0]) in links:
                message = (
                    f"{old.name!r} also infects {old.source}, at the same rate and by the same "
                    f"people, so transmission is doubled. To replace that flow, name this one "
                    f"{old.name!r}. If some do skip {new.target}, give one Infection a dict of "
                    "targets with their shares."
                )
                yield describe(new), Ambiguity("repeated", message)
