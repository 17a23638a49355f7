"""Tells which factors of a product are people, and which are parameters.

Outside a rate, names stand for totals. But `cost * I`, with a cost for each group, means the sum of
each group's cost times its own people. Any other factor, as `1 / N` or `I > 500`, is of totals.
"""

from collections.abc import Iterator
from typing import cast

import attrs

from epiframe.modeling.definition import Definition, unselected
from epiframe.modeling.expressions import Expression, Name, Number, Operation, Selection
from epiframe.modeling.syntax import Labels


@attrs.frozen(eq=False)
class Factor:
    """One factor of a product."""

    expression: Expression
    is_divisor: bool


def factors_of(expression: Expression, is_divisor: bool = False) -> Iterator[Factor]:
    """Yield the factors of a product, however it is bracketed."""
    if isinstance(expression, Operation) and expression.operator in ("*", "/"):
        left, right = expression.operands
        yield from factors_of(left, is_divisor)
        yield from factors_of(right, is_divisor != (expression.operator == "/"))
    else:
        yield Factor(expression, is_divisor)


def selection_in(factor: Expression) -> tuple[Expression, Labels]:
    """Split `I.sel(...)` or `cumulative(onset.sel(...))` into what is selected, and the labels."""
    inner, labels = unselected(factor)
    if isinstance(inner, Operation) and inner.operator in ("cumulative", "recent"):
        flow, of_flow = selection_in(inner.operands[0])
        return Operation(inner.operator, (flow, *inner.operands[1:])), of_flow + labels
    return cast(Expression, inner), labels


def _spelt_out(expression: Expression, definition: Definition) -> Expression:
    name = definition.name_for(expression)
    expression = expression if name is None else name
    if isinstance(expression, Name) and expression.name in definition.derived.keys() - {"N"}:
        return _spelt_out(definition.derived[expression.name].expression, definition)
    return expression


def is_of_parameters(expression: Expression, definition: Definition) -> bool:
    """Tell whether an expression uses only parameters, numbers and time."""
    inner = _spelt_out(expression, definition)
    if isinstance(inner, Operation):
        return all(is_of_parameters(operand, definition) for operand in inner.operands)
    if isinstance(inner, Name):
        return inner.name != "N" and inner.name in {*definition.parameters, "t", "pi"}
    return isinstance(inner, Number)


def is_people(expression: Expression, definition: Definition) -> bool:
    """Tell whether an expression's total is the sum of its value in each group."""
    inner = _spelt_out(expression, definition)
    if isinstance(inner, Name):
        return inner.name in {*definition.compartments, *definition.flows, "N"}
    if not isinstance(inner, Operation):
        return False
    if inner.operator in ("+", "-", "negative"):
        return all(is_people(operand, definition) for operand in inner.operands)
    if inner.operator in ("*", "/"):
        rest = [x for x in factors_of(inner) if not is_of_parameters(x.expression, definition)]
        return (
            len(rest) == 1 and not rest[0].is_divisor and is_people(rest[0].expression, definition)
        )
    return inner.operator in ("cumulative", "recent") and not isinstance(
        inner.operands[0], Selection
    )
