"""Builds expressions without needless terms, and takes them apart."""

import functools
import math
from collections.abc import Iterable

from epiframe.modeling.expressions.syntax import COMPARISONS, CONNECTIVES, in_halves
from epiframe.modeling.expressions.trees import Expression, Name, Number, Operation, walk

ZERO, ONE, TIME = Number(0.0), Number(1.0), Name("t")
NAN = Operation("/", (ZERO, ZERO))  # a model takes no NaN as a number
_LONGEST_CHAIN = 16


def do(operator: str, *operands: Expression | float) -> Expression:
    """Apply an operator as it stands."""
    return Operation(
        operator, tuple(x if isinstance(x, Expression) else number(x) for x in operands)
    )


def number(value: float) -> Expression:
    """Make a number."""
    return NAN if math.isnan(value) else Number(float(value))


def plain(expression: Expression) -> Expression | float:
    """Give a number as a float, which a model can vary without being lowered again."""
    return expression.value if isinstance(expression, Number) else expression


def is_literal(expression: Expression, value: float) -> bool:
    """Tell whether an expression is written as some number."""
    return isinstance(expression, Number) and expression.value == value


def operands_of(expression: Expression, *operators: str) -> tuple[Expression, ...]:
    """Return an expression's operands if it applies one of some operators, and otherwise none."""
    is_one = isinstance(expression, Operation) and expression.operator in operators
    return expression.operands if isinstance(expression, Operation) and is_one else ()


def chain(operator: str, operands: Iterable[Expression], empty: Expression) -> Expression:
    """Join any number of operands, in halves if there are many."""
    terms = list(operands)
    if len(terms) > _LONGEST_CHAIN:
        return in_halves([(operator, x) for x in terms], do)
    return functools.reduce(functools.partial(do, operator), terms) if terms else empty


def plus(*terms: Expression) -> Expression:
    """Add up."""
    return chain("+", [x for x in terms if not is_literal(x, 0)], ZERO)


def minus(left: Expression, right: Expression) -> Expression:
    """Subtract."""
    if is_literal(right, 0):
        return left
    return negated(right) if is_literal(left, 0) else do("-", left, right)


def negated(expression: Expression) -> Expression:
    """Change a sign."""
    if isinstance(expression, Number):
        return Number(0.0 - expression.value)
    return (operands_of(expression, "negative") or [do("negative", expression)])[0]


def times(*factors: Expression) -> Expression:
    """Multiply."""
    return chain("*", [x for x in factors if not is_literal(x, 1)], ONE)


def over(numerator: Expression, denominator: Expression) -> Expression:
    """Divide."""
    return numerator if is_literal(denominator, 1) else do("/", numerator, denominator)


def as_truth(expression: Expression) -> Expression:
    """Read a number as a condition, which holds unless it is 0."""
    is_truth = operands_of(expression, *COMPARISONS, *CONNECTIVES)
    return expression if is_truth else do("!=", expression, ZERO)


def as_number(expression: Expression) -> Expression:
    """Read a condition as 1 or 0."""
    is_truth = operands_of(expression, *COMPARISONS, *CONNECTIVES)
    return do("where", expression, ONE, ZERO) if is_truth else expression


def names_in(*expressions: Expression | None) -> set[str]:
    """Return the names that some expressions use themselves."""
    given = [x for x in expressions if x is not None]
    return {x.name for expression in given for x in walk(expression) if isinstance(x, Name)}


def factors_of(expression: Expression) -> tuple[list[Expression], list[Expression]]:
    """Split a product into what multiplies and what divides."""
    if pair := operands_of(expression, "*"):
        (above, below), (more_above, more_below) = map(factors_of, pair)
        return above + more_above, below + more_below
    if pair := operands_of(expression, "/"):
        above, below = factors_of(pair[0])
        return above, [*below, pair[1]]
    return [expression], []
