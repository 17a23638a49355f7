"""A lagged expression in terms of the lags of its atoms, which a run records group by group."""

from collections.abc import Callable

from epiframe.errors import ModelError
from epiframe.modeling.counting import counted
from epiframe.modeling.definition import Definition, subject
from epiframe.modeling.expressions.trees import (
    Expression,
    Name,
    Number,
    Operation,
    Selection,
    substitute,
)

_COUNTS = ("cumulative", "recent")


def is_atom(expression: Expression, definition: Definition) -> bool:
    """Tell whether an expression, with its parts by name, is recorded as it stands."""
    if isinstance(expression, Name):
        return expression.name not in {"t", *definition.derived} - {"N"}
    if isinstance(expression, Operation) and expression.operator in _COUNTS:
        name, labels = subject(expression.operands[0])
        return bool(name) and not labels and name not in definition.derived
    return isinstance(expression, Operation) and expression.operator == "active"


def lagged(
    expression: Expression,
    days: Expression,
    definition: Definition,
    is_fixed: Callable[[str], bool],
    seen: frozenset[str] = frozenset(),
) -> Expression:
    """Move a lag inside an expression, so that groups are then added up as they are without it."""

    def inside(part: Expression) -> Expression | None:
        if is_atom(part, definition):
            return Operation("lag", (part, days))
        if isinstance(part, Name) and part.name == "t":
            return Operation("maximum", (part - days, Number(0.0)))
        if isinstance(part, Name) and part.name in seen:
            raise ModelError(f"its definition is circular: {part} is made of its own lag.")
        if isinstance(part, Name):
            named = definition.derived[part.name].expression
            return lagged(named, days, definition, is_fixed, seen | {part.name})
        if isinstance(part, Operation) and part.operator == "lag":
            return lagged(part.operands[0], part.operands[1] + days, definition, is_fixed, seen)
        if isinstance(part, Operation) and part.operator in _COUNTS:
            return substitute(counted(part, definition, is_fixed), inside)
        if isinstance(part, (Number, Operation, Selection)):
            return None
        raise ModelError(
            f"{expression} cannot be lagged as it stands. Make any function or interpolate in it "
            "a parameter's value, and lag that."
        )

    return substitute(definition.by_name(expression), inside)
