"""Counts of sums of flows, as `cumulative(a + b)`, in terms of the counts of each flow."""

from collections.abc import Callable

from epiframe.errors import ModelError
from epiframe.modeling.definition import Definition
from epiframe.modeling.expressions.built_in import CONSTANTS
from epiframe.modeling.expressions.trees import Expression, Function, Name, Operation, Selection
from epiframe.modeling.parts import Flow


def counted(
    count: Operation, definition: Definition, is_fixed: Callable[[str], bool]
) -> Expression:
    """Move `cumulative` or `recent` inside a sum of flows, whose factors must never change."""
    flows, *days = count.operands

    def is_constant(expression: Expression) -> bool:
        inside = definition.reach_of(expression)
        names = {x.name for x in inside if isinstance(x, Name)} - definition.derived.keys()
        names -= CONSTANTS.keys() - definition.parts.keys()
        is_known = names <= definition.parameters.keys() and all(map(is_fixed, names))
        return is_known and not any(isinstance(x, Function) for x in inside)

    def inside(part: Expression, seen: frozenset[str]) -> Expression:
        if isinstance(part, Selection):
            return Selection(inside(part.operand, seen), part.labels)
        if isinstance(part, Name) and part.name in definition.derived.keys() - seen:
            return inside(definition.derived[part.name].expression, seen | {part.name})
        if isinstance(part, Name):
            definition.find_subject(part, Flow)
            return Operation(count.operator, (part, *days))
        if isinstance(part, Operation) and part.operator in ("+", "-", "negative"):
            return Operation(part.operator, tuple([inside(x, seen) for x in part.operands]))
        if isinstance(part, Operation) and part.operator in ("*", "/"):
            left, right = part.operands
            if is_constant(right):
                return Operation(part.operator, (inside(left, seen), right))
            if part.operator == "*" and is_constant(left):
                return Operation("*", (left, inside(right, seen)))
        if not isinstance(part, Operation):
            definition.find_subject(part, Flow)
        raise ModelError(
            f"expected a flow, or a sum of flows with factors that never change, not {part}. To "
            "add up anything else over time, use ef.Integral."
        )

    return inside(definition.by_name(flows), frozenset())
