"""Numbers that know their value in each group, for a Python function of a stratified model.

They let it do what an expression can: select groups, and add up `cost * I` group by group.
"""

import operator
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from epiframe.engine.evaluation import Floats
from epiframe.errors import ModelError
from epiframe.lowering.tracing import Traced
from epiframe.modeling.expressions import as_labels
from epiframe.modeling.strata import Mask, Strata


@attrs.frozen(eq=False)
class Groups:
    """The values of a number in each group."""

    strata: Strata
    values: Floats
    degree: int  # 1 for people, and 0 for what does not grow with them
    uses_people: bool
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
        if groups.degree == 1:
            value = groups.values[mask].sum()
        elif groups.uses_people and mask.sum() > 1:
            raise ModelError("In a function, select the compartments before dividing them.")
        else:
            value = groups.values[mask] @ groups.strata.shares_within(mask)[mask]
        return grouped(value, attrs.evolve(groups, in_view=mask), self.gaps)


def grouped(value: float, groups: Groups, gaps: list[float]) -> GroupedNumber:
    """Make a grouped number."""
    number = GroupedNumber(value)
    number.groups, number.gaps = groups, gaps
    return number


def _groups_of(number: Any, like: Groups) -> Groups:
    if isinstance(number, GroupedNumber):
        return number.groups
    return attrs.evolve(
        like, values=np.array(float(number)), degree=0, uses_people=False, has_own_parameter=False
    )


def _combined(operate: Callable[[Any, Any], Any], left: Any, right: Any, own: GroupedNumber) -> Any:
    if not (isinstance(left, (int, float)) and isinstance(right, (int, float))):
        return NotImplemented
    value = operate(float(left), float(right))
    a, b = _groups_of(left, own.groups), _groups_of(right, own.groups)
    views = [x.in_view for x in (a, b) if x.uses_people] or [own.groups.in_view]
    if views[0] is None or views[-1] is None or not np.array_equal(views[0], views[-1]):
        views = [None]  # within a rate, or of different groups: there is nothing to add up
    degrees = {operator.mul: a.degree + b.degree, operator.truediv: a.degree - b.degree}
    with np.errstate(all="ignore"):
        groups = Groups(
            a.strata,
            operate(a.values, b.values),
            degrees.get(operate, max(a.degree, b.degree)),
            a.uses_people or b.uses_people,
            a.has_own_parameter or b.has_own_parameter,
            views[0],
        )
    is_sum_of_products = operate in degrees and groups.degree == 1 and groups.has_own_parameter
    if is_sum_of_products and groups.in_view is not None:
        value = np.nansum(groups.values[groups.in_view])  # an empty group has no share
    return grouped(value, groups, own.gaps)


def _define(name: str) -> None:
    operate = getattr(operator, name)
    setattr(GroupedNumber, f"__{name}__", lambda own, other: _combined(operate, own, other, own))
    setattr(GroupedNumber, f"__r{name}__", lambda own, other: _combined(operate, other, own, own))


for _name in ("add", "sub", "mul", "truediv"):
    _define(_name)
