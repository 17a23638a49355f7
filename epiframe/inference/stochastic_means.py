"""What a stochastic run must count for each series: those who passed, and not a flow's rate."""

import functools
import operator

from epiframe.errors import ModelError
from epiframe.inference.data import Observed
from epiframe.inference.means import Means
from epiframe.lowering.dynamics.flows import ModelGraph
from epiframe.lowering.program import Program
from epiframe.modeling.counter import Counter
from epiframe.modeling.definition import Definition
from epiframe.modeling.expressions.trees import (
    Expression,
    Function,
    Name,
    Number,
    Operation,
    Selection,
    children,
    substitute,
)
from epiframe.modeling.parts import Compartment, Variable
from epiframe.simulation.history import scope_for_rows

Terms = tuple[Expression | None, Expression | None]  # those in flows, and the rest
_OF_THE_PAST = ("cumulative", "recent", "lag")
_ZERO = Number(0.0)


class StochasticMeans(Means):
    """Counts each person who passes by the factors of that moment, and adds up any other terms."""

    _is_counting = False

    def of(self, series: Observed) -> tuple[Expression, Expression | None]:
        """Do as for a deterministic run."""
        self._is_counting = series.since is not None
        return super().of(series)

    def scope(self) -> ModelGraph:
        """Lower the model as a deterministic one, if a count is to be read."""
        scope = scope_for_rows(self.program.scenario, self.program.targets)
        scope.is_stochastic = not self._is_counting  # or it questions rates that will not be read
        scope.lower_everything()
        return scope

    def running_count(self, per_day: Expression, scope: ModelGraph) -> Expression:
        """Count the terms that have flows, and integrate the rest."""
        passing, rest = _split(per_day, self.definition)
        counts = [] if passing is None else [super().running_count(passing, scope)]
        if rest is not None:
            level = Variable(0, change=rest, shared=True)
            counts.append(self.added(f"integral {len(self.definition.parts)}", level))
        return functools.reduce(operator.add, counts)

    def counter(self, per_day: Expression) -> Name:
        """Add a counter of those who pass."""

        def just_passed(inner: Expression) -> Expression | None:
            if isinstance(inner, Operation) and inner.operator in _OF_THE_PAST:
                return inner
            if not (isinstance(inner, Name) and _has_flows(inner, definition)):
                return None
            if inner.name in definition.derived:
                return substitute(definition.derived[inner.name].expression, just_passed)
            return Operation("cumulative", (inner,))

        definition, count = self.definition, len(self.definition.parts)
        if any(getattr(x, "operator", "") == "cumulative" for x in definition.reach_of(per_day)):
            raise _uncountable(per_day)
        tally = self.added(f"count {count}", Compartment(alive=False))
        counter = Counter(None, tally, total=0, counts=substitute(per_day, just_passed))
        return self.added(f"{per_day} ({count})", counter)


def means_for(program: Program, definition: Definition) -> Means:
    """Choose the way of counting that suits a program's solver."""
    return (StochasticMeans if program.is_stochastic else Means)(program, definition)


def _has_flows(expression: Expression, definition: Definition) -> bool:
    """Tell whether an expression reads the rate of a flow."""
    if isinstance(expression, Name):
        part = definition.derived.get(expression.name) or definition.parameters.get(expression.name)
        inner = getattr(part, "expression", getattr(part, "value", None))
        is_formula = isinstance(inner, Expression) and _has_flows(inner, definition)
        return is_formula or expression.name in definition.flows_and_branches
    is_past = isinstance(expression, Operation) and expression.operator in _OF_THE_PAST
    return not is_past and any(_has_flows(x, definition) for x in children(expression))


def _split(expression: Expression, definition: Definition) -> Terms:
    """Separate a sum of flows, with any factors, from the terms that have no flow."""
    if not _has_flows(expression, definition):
        is_zero = isinstance(expression, Number) and expression.value == 0
        if any(isinstance(x, Function) for x in definition.reach_of(expression)):
            raise _uncountable(expression)
        return None, None if is_zero else expression
    if isinstance(expression, Name) and expression.name in definition.derived:
        return _split(definition.derived[expression.name].expression, definition)
    if isinstance(expression, Name) and expression.name in definition.flows_and_branches:
        return expression, None
    inner = children(expression)
    places = _places_of_terms(expression, [_has_flows(x, definition) for x in inner])
    terms = {place: _split(inner[place], definition) for place in places}

    def joined(side: int) -> Expression | None:
        own = {place: found[side] for place, found in terms.items()}
        if all(x is None for x in own.values()):
            return None
        operands = [x if own.get(k, x) is x else _or_zero(own[k]) for k, x in enumerate(inner)]
        if isinstance(expression, Operation):
            return _without_zeros(Operation(expression.operator, tuple(operands)))
        return Selection(operands[0], getattr(expression, "labels", ()))

    return joined(0), joined(1)


def _places_of_terms(expression: Expression, has_flows: list[bool]) -> list[int]:
    """Say which operands an expression is a weighted sum of. No other may have a flow."""
    kind = "+" if isinstance(expression, Selection) else getattr(expression, "operator", "")
    everyone = list(range(len(has_flows)))
    places = {"+": everyone, "-": everyone, "negative": [0], "/": [0], "where": [1, 2]}.get(
        kind, []
    )
    if kind == "*":
        places = [has_flows.index(True)]
    if not places or any(has_flows[k] for k in everyone if k not in places):
        raise _uncountable(expression)
    return places


def _or_zero(term: Expression | None) -> Expression:
    return _ZERO if term is None else term


def _without_zeros(operation: Operation) -> Expression:
    left, right = operation.operands[0], operation.operands[-1]
    if operation.operator in ("+", "-") and right is _ZERO:
        return left
    if operation.operator in ("+", "-") and left is _ZERO:
        return right if operation.operator == "+" else -right
    return operation


def _uncountable(expression: Expression) -> ModelError:
    return ModelError(
        f"Under a stochastic solver people pass one by one, so {expression} cannot be counted over "
        "a period. Observe a sum of flows, with factors that use no flow, cumulative count or "
        "Python function."
    )
