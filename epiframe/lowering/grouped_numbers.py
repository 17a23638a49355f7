"""Numbers that know their value in each group, for a Python function of a stratified model.

They let it do what an expression can: select groups, and add up a product as `products` says.
"""

import operator
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from epiframe.engine.evaluation import Floats
from epiframe.lowering.tracing import Traced, traced
from epiframe.modeling.expressions import as_labels
from epiframe.modeling.strata import Mask, Strata

Operator = Callable[[Any, Any], Any]


@attrs.frozen(eq=False)
class Groups:
    """Each group's own value of some people, or of something made of parameters alone."""

    strata: Strata
    values: Floats
    is_people: bool
    has_own_parameter: bool
    in_view: Mask | None  # the groups that the number stands for, or None within a rate


class GroupedNumber(Traced):
    """A float with `sel`."""

    __slots__ = ("groups",)
    groups: Groups

    def sel(self, **labels: Any) -> Traced:
        """Return the total over some groups, or for a parameter its mean over their people."""
        groups = self.groups
        mask = groups.strata.mask(as_labels(labels))
        mask = mask if groups.in_view is None else mask & groups.in_view
        if not groups.is_people:
            shares = groups.strata.shares_within(mask)
            return traced(float(groups.values[mask] @ shares[mask]), self.gaps)
        in_view = None if groups.in_view is None else mask
        return grouped(groups.values[mask].sum(), attrs.evolve(groups, in_view=in_view), self.gaps)


def grouped(value: float, groups: Groups, gaps: list[float]) -> GroupedNumber:
    """Make a grouped number."""
    number = GroupedNumber(value)
    number.groups, number.gaps = groups, gaps
    return number


def _staying_by_group(operate: Operator, a: Groups | None, b: Groups | None) -> list[Groups | None]:
    """Choose which operands of some arithmetic stay by group. The others count as plain numbers."""
    a_counts, b_counts = (x is not None and x.is_people for x in (a, b))
    if operate in (operator.mul, operator.truediv):
        return [a, None if b_counts and (a_counts or operate is operator.truediv) else b]
    if a and b and a_counts and b_counts and np.array_equal(a.in_view, b.in_view):  # type: ignore[arg-type]
        return [a, b]
    return [None, None] if a_counts or b_counts else [a, b]


def _combined(operate: Operator, left: Any, right: Any, own: GroupedNumber) -> Any:
    if not (isinstance(left, (int, float)) and isinstance(right, (int, float))):
        return NotImplemented
    value = operate(float(left), float(right))
    a, b = _staying_by_group(operate, getattr(left, "groups", None), getattr(right, "groups", None))
    kept = [groups for groups in (a, b) if groups is not None]
    if not kept or own.groups.in_view is None:
        return traced(value, own.gaps)
    with np.errstate(all="ignore"):
        values = operate(a.values if a else float(left), b.values if b else float(right))
    lead = max(kept, key=lambda groups: groups.is_people)
    differs = any(groups.has_own_parameter for groups in kept)
    if lead.is_people and differs:
        value = values[lead.in_view].sum()
    return grouped(value, attrs.evolve(lead, values=values, has_own_parameter=differs), own.gaps)


def _define(name: str) -> None:
    operate = getattr(operator, name)
    setattr(GroupedNumber, f"__{name}__", lambda own, other: _combined(operate, own, other, own))
    setattr(GroupedNumber, f"__r{name}__", lambda own, other: _combined(operate, other, own, own))


for _name in ("add", "sub", "mul", "truediv"):
    _define(_name)
