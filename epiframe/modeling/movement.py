"""The moves along an axis, as something that an intervention can scale."""

import attr

from epiframe.errors import ModelError, listing
from epiframe.modeling.expressions.syntax import Syntax
from epiframe.modeling.expressions.trees import Expression
from epiframe.modeling.strata import Strata
from epiframe.pickling import stored

MOVES = ("moves", None)  # the target of a `Scale` on them


@stored("moves")
@attr.s(auto_attribs=True, eq=False, repr=False)
class Moves(Expression):
    """The moves that `stratify` was given for an axis."""

    axis: str

    def _syntax(self) -> Syntax:
        return Syntax("name", text=f"moves({self.axis!r})")

    def target_in(self, strata: Strata) -> tuple[str, None]:
        """Return what a `Scale` acts on, once it is sure to touch no other axis's moves."""
        if strata.axis(self.axis).moves is None:
            raise ModelError(f"axis {self.axis!r} has no moves to scale. Give some to stratify().")
        if others := [x.name for x in strata.axes if x.moves is not None and x.name != self.axis]:
            raise ModelError(
                f"{self} cannot be scaled apart from the moves by {listing(others)}, since people "
                "leave a group at one rate for all axes. Write those as flows between groups, as "
                f'in ef.Flow("S.sel({others[0]}=a)", "S.sel({others[0]}=b)", rate=...).'
            )
        return MOVES


def moves(axis: str) -> Expression:
    """Name the moves along an axis for `Scale`: ``ef.Scale(ef.moves("region"), 0)`` bans travel.

    A selection, as in ``ef.moves("region").sel(region="north")``, is those who leave its groups.

    Parameters
    ----------
    axis : str
        The one axis that `Model.stratify` was given moves for.

    Examples
    --------
    >>> import epiframe as ef
    >>> model = ef.models.SIR().stratify("region", {"a": 500, "b": 500}, moves=[[0, 0.1], [0, 0]])
    >>> ban = ef.Intervention(ef.Scale(ef.moves("region"), 0))
    >>> round(ef.simulate(model, 30, [ban])["N.sel(region='a')"].iloc[-1])
    500
    """
    if not isinstance(axis, str):
        raise ModelError(f"moves takes the name of an axis, such as 'region', not {axis!r}.")
    return Moves(axis)
