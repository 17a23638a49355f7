"""What an intervention can do."""

import re
from collections.abc import Hashable
from typing import Any, TypeAlias

import attr
import attrs
import pandas as pd

from epiframe.errors import ModelError
from epiframe.hints import Callback
from epiframe.modeling.declared import ADDED_LATER, Declared
from epiframe.modeling.expressions.syntax import Syntax
from epiframe.modeling.expressions.trees import Expression, as_expression
from epiframe.modeling.parts import Reference, to_reference, to_value
from epiframe.pickling import stored

_CONTACTS = re.compile(r"""(?:ef\.)?contacts\((?:(['"])(?P<layer>.*)\1)?\)""")


def _as_target(value: Reference) -> Expression:
    written = _CONTACTS.fullmatch(value.strip()) if isinstance(value, str) else None
    return contacts(written["layer"]) if written else as_expression(value)


class Action(Declared):
    """One thing that an intervention does when it starts.

    The base of `Set`, `Scale`, `Move`, `Age` and `Stop`, for annotations. For an action of your
    own, give `Intervention` a function of the simulator.

    Examples
    --------
    >>> import epiframe as ef
    >>> actions: list[ef.Action] = [ef.Scale("beta", 0.5), ef.Move("S", "R", fraction=0.2)]
    >>> result = ef.simulate(ef.models.SIR(), 20, [ef.Intervention(*actions, start=10)])
    >>> float(result["beta"].iloc[-1])
    0.25
    """


ActionLike: TypeAlias = Action | Callback


@attr.s(auto_attribs=True, eq=False, repr=False)
class Set(Action):
    """Hold a parameter at a value while the intervention is active, or set a compartment once.

    Parameters
    ----------
    parameter : Parameter, Compartment or str
    value : number or expression
        Evaluated when the intervention starts. In a stratified model, may be a dict by label.

    Examples
    --------
    >>> import epiframe as ef
    >>> rule = ef.Intervention(ef.Set("beta", 0.2), start=10)
    >>> result = ef.simulate(ef.models.SIR(), 20, [rule])
    >>> float(result["beta"].iloc[-1])
    0.2
    """

    parameter: Expression = attrs.field(converter=to_reference)
    value: Any = attrs.field(converter=to_value)

    def __repr__(self) -> str:
        return f"Set({self.parameter}, {self.value})"


@attr.s(auto_attribs=True, eq=False, repr=False)
class Scale(Action):
    """Multiply a parameter, a flow or a layer of contacts while the intervention is active.

    Parameters
    ----------
    target : Parameter, Flow, str or ``ef.contacts(...)``
    factor : number or expression
        In a stratified model, may be a dict by label.
    follow : bool, optional
        True keeps reading the factor, as for a parameter that is a Series of mobility. False reads
        it once, at each start. Left unsaid it is read once, with a warning if it can change.

    Examples
    --------
    >>> import pandas as pd
    >>> import epiframe as ef
    >>> model = ef.models.SIR(mobility=ef.Parameter(pd.Series({0: 1.0, 10: 0.5})))
    >>> rule = ef.Intervention(ef.Scale("beta", "mobility", follow=True))
    >>> float(ef.simulate(model, 20, [rule])["beta"].iloc[-1])
    0.25
    """

    target: Expression = attrs.field(converter=_as_target)
    factor: Any = attrs.field(converter=to_value)
    follow: bool | None = attrs.field(default=None, kw_only=True, metadata=ADDED_LATER)

    def __attrs_post_init__(self) -> None:
        if self.follow not in (None, True, False):
            raise ModelError(f"Scale: follow is True or False, not {self.follow!r}.")
        if isinstance(self.factor, pd.Series):
            raise ModelError(
                "Scale: a Series goes in a parameter, as in mobility=ef.Parameter(series). Then "
                "write ef.Scale(target, 'mobility', follow=True)."
            )

    def __repr__(self) -> str:
        follow = "" if self.follow is None else f", follow={self.follow}"
        return f"Scale({self.target}, {self.factor}{follow})"


@attr.s(auto_attribs=True, eq=False, repr=False)
class Move(Action):
    """Move people once, never more than there are.

    Parameters
    ----------
    source, target : Compartment, str or None
        None is the outside.
    fraction : number or expression, optional
        The share of the source to move.
    count : number or expression, optional
        The people to move.

    Examples
    --------
    >>> import epiframe as ef
    >>> rule = ef.Intervention(ef.Move("S", "R", fraction=0.5), start=10)
    >>> result = ef.simulate(ef.models.SIR(), 20, [rule])
    >>> round(result["S"].iloc[-1])
    298
    """

    source: Expression | None = attrs.field(converter=attrs.converters.optional(to_reference))
    target: Expression | None = attrs.field(converter=attrs.converters.optional(to_reference))
    fraction: Any = attrs.field(
        default=None, kw_only=True, converter=attrs.converters.optional(to_value)
    )
    count: Any = attrs.field(
        default=None, kw_only=True, converter=attrs.converters.optional(to_value)
    )

    def __attrs_post_init__(self) -> None:
        if (self.fraction is None) == (self.count is None):
            problem = "give exactly one of fraction and count"
        elif self.source is None and self.target is None:
            problem = "it needs a source or a target"
        elif self.source is None and self.count is None:
            problem = "the outside has no size to take a fraction of; give count"
        else:
            return
        raise ModelError(f"Move({self.source}, {self.target}): {problem}.")

    def __repr__(self) -> str:
        amount = f"fraction={self.fraction}" if self.count is None else f"count={self.count}"
        return f"Move({self.source}, {self.target}, {amount})"


@attr.s(auto_attribs=True, eq=False, repr=False)
class Age(Action):
    """Move the living on to the next label of an axis, all at once. The last keeps its own.

    Parameters
    ----------
    axis : str
    fraction : number or expression
        The share of each group that moves on. May be a dict by label, as for bands of several
        widths. Labels that it leaves out stay as they are.

    Examples
    --------
    >>> import epiframe as ef
    >>> model = ef.models.SIR().stratify("age", {"a": 100, "b": 200, "c": 300})
    >>> result = ef.simulate(model, 2, [ef.Intervention(ef.Age("age"), start=1)])
    >>> result.by("age")["N"].iloc[-1].round().tolist()
    [0.0, 100.0, 500.0]
    """

    axis: str
    fraction: Any = attrs.field(default=1.0, converter=to_value)

    def __attrs_post_init__(self) -> None:
        if not isinstance(self.axis, str):
            raise ModelError(f"Age takes the name of an axis, such as 'age', not {self.axis!r}.")

    def __repr__(self) -> str:
        return f"Age({self.axis!r}, fraction={self.fraction})"


@attr.s(auto_attribs=True, eq=False)
class Stop(Action):
    """End the run. The last row is that instant.

    Examples
    --------
    >>> import epiframe as ef
    >>> rule = ef.Intervention(ef.Stop(), start=10)
    >>> result = ef.simulate(ef.models.SIR(), 20, [rule])
    >>> float(result.time[-1])
    10.0
    """


@stored("contacts")
@attr.s(auto_attribs=True, eq=False, repr=False)
class Contacts(Expression):
    """A layer of contacts, as the target of an action. No layer means all of them."""

    layer: Hashable | None

    def _syntax(self) -> Syntax:
        return Syntax("name", text=f"contacts({'' if self.layer is None else repr(self.layer)})")


def contacts(layer: Hashable | None = None) -> Expression:
    """Name a layer of contacts for `Scale`, as in ``ef.Scale(ef.contacts("school"), 0)``.

    Parameters
    ----------
    layer : str, optional
        A key of the dict given to `Model.stratify`. All contacts, by default.

    Examples
    --------
    >>> import epiframe as ef
    >>> layers = {"home": [[2, 1], [1, 2]], "school": [[6, 0], [0, 0]]}
    >>> model = ef.models.SIR().stratify("age", {"child": 500, "adult": 500}, layers)
    >>> closure = ef.Intervention(ef.Scale(ef.contacts("school"), 0), start=5)
    >>> result = ef.simulate(model, 30, [closure])
    """
    return Contacts(layer)


def plain_number_in(action: object) -> tuple[str, float] | None:
    """Name the field that holds an action's amount, and give that, if it is one plain number."""
    fields = vars(action).items() if isinstance(action, (Set, Scale, Move)) else ()
    return next(((name, value) for name, value in fields if isinstance(value, float)), None)
