"""A limited supply that is handed to groups in order of priority."""

from collections.abc import Hashable, Iterable, Mapping, Set

import attr
import attrs
import numpy as np

from epiframe.errors import ModelError, blaming
from epiframe.modeling.expressions.syntax import Syntax
from epiframe.modeling.expressions.trees import Expression, ExpressionLike, Operation, as_expression
from epiframe.modeling.strata import Mask, Strata
from epiframe.pickling import stored


@stored("priorities")
@attr.s(auto_attribs=True, eq=False, repr=False)
class Priorities(Expression):
    """The labels in each tier, the most urgent first. With no tiers, all groups are in one."""

    tiers: tuple[tuple[Hashable, ...], ...]

    def _syntax(self) -> Syntax:
        written = [tier[0] if len(tier) == 1 else list(tier) for tier in self.tiers]
        return Syntax("name", text=f"order={written or None}")

    def masks(self, strata: Strata, within: Mask) -> list[Mask]:
        """Divide some groups into tiers. One that several tiers name is in the first of them."""
        if self.tiers and not strata.axes:
            raise ModelError("an order is of groups. Call stratify() first, then add this flow.")
        masks, left = [], within
        for tier in self.tiers:
            named = [strata.mask(strata.labels_of(label)) & left for label in tier]
            for label, mask in zip(tier, named, strict=True):
                if not mask.any():
                    raise ModelError(
                        f"{label!r} adds nobody to the order: it is in an earlier tier, or not "
                        "among the groups that the source selects."
                    )
            masks.append(np.any(named, axis=0))
            left = left & ~masks[-1]
        return masks or [within]


@attrs.frozen(eq=False)
class Allocation:
    """The arguments of `allocate`."""

    total: Expression
    order: Priorities
    uptake: Expression | None = None


def allocation_in(total: Expression | None) -> Allocation | None:
    """Take a flow's total apart, if `allocate` made it."""
    if not (isinstance(total, Operation) and total.operator == "allocate"):
        return None
    supply, order, *uptake = total.operands
    return Allocation(supply, order, *uptake) if isinstance(order, Priorities) else None


def allocate(
    total: ExpressionLike,
    order: Iterable[Hashable | Iterable[Hashable]] | None = None,
    uptake: ExpressionLike | None = None,
) -> Expression:
    """Hand a supply to groups by priority, as the whole ``total`` of a `Flow`.

    It goes to the first tier that can still take it, and within a tier in proportion to who is in
    the source. A tier whose source is empty takes only for those who arrive.

    Parameters
    ----------
    total : number or expression
        People per day, for all groups together.
    order : list, optional
        The tiers, each a label or a list of labels. Groups that it leaves out get none. By default
        all are one tier.
    uptake : number or expression, optional
        A group is done once the flow has moved this share of its living people on day 0. Those are
        added up over any axis that the flow crosses, or that began with all in its first label.

    Examples
    --------
    >>> import epiframe as ef
    >>> model = ef.models.SIR(I=0).stratify("age", {"young": 700, "old": 300})
    >>> doses = ef.Flow("S", "R", total=ef.allocate(10, order=["old", "young"], uptake=0.9))
    >>> ef.simulate(model.replace(doses=doses), 30).by("age")["R"].iloc[-1].round().to_dict()
    {'young': 30.0, 'old': 270.0}
    """
    with blaming("allocate"):
        operands = [as_expression(total), Priorities(() if order is None else _tiers(order))]
        operands += [] if uptake is None else [as_expression(uptake)]
    return Operation("allocate", tuple(operands))


def _tiers(order: Iterable[Hashable | Iterable[Hashable]]) -> tuple[tuple[Hashable, ...], ...]:
    is_list = np.iterable(order) and not isinstance(order, (str, Set, Mapping))
    # A tuple is one group's labels, as it is in a dict by group.
    tiers = [
        tuple(x) if np.iterable(x) and not isinstance(x, (str, tuple)) else (x,)
        for x in (order if is_list else ())
    ]
    if not (tiers and all(tiers) and all(isinstance(x, Hashable) for tier in tiers for x in tier)):
        raise ModelError(
            "order is a list of tiers, each a label or a list of labels, as in "
            f"['75+', ['65-69', '70-74']], not {order!r}."
        )
    return tuple(tuple(x.item() if isinstance(x, np.generic) else x for x in t) for t in tiers)
