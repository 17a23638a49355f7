"""Branches: a flow's several targets, each with its share, held as one expression."""

from collections.abc import Mapping
from typing import Any

from epiframe.errors import ModelError, blaming
from epiframe.modeling.expressions.trees import Expression, Name, Operation, as_expression

_OUTSIDE = "None"


def as_target(target: object) -> Expression:
    """Read where a branch leads. The outside goes by a name that no part can have."""
    return Name(_OUTSIDE) if target is None else as_expression(target)


def as_branches(shares: Mapping[Any, Any]) -> Expression:
    """Read a dict of shares by target."""
    if not shares:
        raise ModelError("A dict of targets needs a branch, as in {'R': 0.99, 'D': 0.01}.")
    operands: list[Expression] = []
    for target, share in shares.items():
        with blaming(f"The branch to {target}"):
            operands += [as_target(target), as_expression(share)]
    return Operation("branches", tuple(operands))


def shares_in(target: object) -> list[tuple[Expression | None, Expression]]:
    """List the targets and shares of a flow's target. A single one has none."""
    if not (isinstance(target, Operation) and target.operator == "branches"):
        return []
    ends = [None if isinstance(x, Name) and x.name == _OUTSIDE else x for x in target.operands[::2]]
    return list(zip(ends, target.operands[1::2], strict=True))


def branch_name(flow: str, target: object) -> str:
    """Name a branch as it is written, which no part can be called."""
    return f"{flow}.to({target})"
