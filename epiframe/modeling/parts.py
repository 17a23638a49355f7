"""The parts that a model is made of: compartments, parameters, flows and named expressions."""

import functools
import operator
import uuid
from collections.abc import Hashable, Iterator, Mapping
from typing import Any, TypeAlias

import attr
import attrs
import pandas as pd

from epiframe.dates import LENGTH_TYPES, days_if_timedelta, is_surely_date, to_days, to_timestamp
from epiframe.errors import ModelError
from epiframe.hints import Bounds, Keyed, Length, Moment, Real
from epiframe.modeling.branches import as_branches, as_target, shares_in
from epiframe.modeling.declared import ADDED_LATER, Declared
from epiframe.modeling.expressions.syntax import Labels, Syntax
from epiframe.modeling.expressions.trees import (
    Expression,
    ExpressionLike,
    Name,
    Number,
    Operation,
    as_expression,
    as_float,
    is_number,
    to_expression,
)
from epiframe.modeling.random_walk import RandomWalk
from epiframe.pickling import stored

MAX_STAGES = 100

Reference: TypeAlias = Expression | str
Branches: TypeAlias = Mapping[Any, ExpressionLike]  # shares, by reference or None
Ungrouped: TypeAlias = ExpressionLike | Moment | pd.Series | RandomWalk
Value: TypeAlias = Ungrouped | Keyed[Hashable, Ungrouped]


@attr.s(auto_attribs=True, eq=False, repr=False)
class Part(Expression):
    """Something that a model holds under a name.

    A model keeps a named copy. `_identity` ties that copy to the object that the user made, so
    that expressions built from the original still find it.
    """

    name: str | None = attrs.field(default=None, init=False)
    _identity: int = attrs.field(factory=lambda: uuid.uuid4().int, init=False, repr=False)

    def _syntax(self) -> Syntax:
        return Syntax("name", text=self.name or f"<unnamed {type(self).__name__}>")

    def __repr__(self) -> str:
        fields = [field for field in attrs.fields(type(self)) if field.init]
        given = [f for f in fields if not _is_default(getattr(self, f.name), f.default)]
        shown = {field: _shown(getattr(self, field.name)) for field in given}
        arguments = [f"{f.name}={text}" if f.kw_only else text for f, text in shown.items()]
        call = f"{type(self).__name__}({', '.join(arguments)})"
        return f"{self.name} = {call}" if self.name else call


def _is_default(value: object, default: object) -> bool:
    return isinstance(value, (type(None), bool, int)) and value == default


def _shown(value: object) -> str:
    if isinstance(value, pd.Series):
        return f"<Series of {len(value)} values>"
    if shares := shares_in(value):
        return f"{{{', '.join(f'{target}: {share}' for target, share in shares)}}}"
    return str(value) if isinstance(value, Expression) else repr(value)


@stored("by group")
@attr.s(auto_attribs=True, eq=False, repr=False)
class ByGroup(Declared, Mapping[Hashable, Any]):
    """A value that differs between groups. As a mapping, it holds the labels that were named."""

    others: Any
    entries: tuple[tuple[Hashable, Labels, Any], ...]  # key as written, its groups, their value

    def __getitem__(self, key: Hashable) -> Any:
        return {written: value for written, _, value in self.entries}[key]

    def __iter__(self) -> Iterator[Hashable]:
        return iter(dict.fromkeys(written for written, _, _ in self.entries))

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def __repr__(self) -> str:
        named = ", ".join(f"{key!r}: {_shown(value)}" for key, value in self.items())
        return f"{{{named}, others: {_shown(self.others)}}}"


def as_value(value: object) -> Any:
    """Take a private copy of a number, date, expression, time series or mapping by label."""
    if is_number(value):
        return as_float(value)
    if isinstance(value, pd.Series):
        return value.copy()
    if is_surely_date(value):
        return to_timestamp(value, "A value")
    if isinstance(value, LENGTH_TYPES):
        return to_days(value, "A value")
    if isinstance(value, (ByGroup, RandomWalk)):
        return value
    if isinstance(value, Mapping):
        return {label: as_value(entry) for label, entry in value.items()}
    if isinstance(value, (Expression, str)) or callable(value):
        return as_expression(value)
    raise ModelError(
        f"A value is a number, an expression, a pandas Series or a dict by group, not {value!r}."
    )


def to_value(value: Value) -> Any:
    """Convert a field that holds a value."""
    return as_value(value)


def to_reference(value: Reference) -> Expression:
    """Convert a field that names a part."""
    return as_expression(value)


def _to_target(value: Reference | Branches | None) -> Expression | None:
    return as_branches(value) if isinstance(value, Mapping) else as_optional_expression(value)


def as_optional_expression(value: ExpressionLike | None) -> Expression | None:
    """Read an expression, or None."""
    return None if value is None else as_expression(value)


def _as_bounds(bounds: Bounds | None) -> tuple[float, float] | None:
    if bounds is None:
        return None
    try:
        low, high = bounds
        low, high = float("-inf" if low is None else low), float("inf" if high is None else high)
    except (TypeError, ValueError):
        raise ModelError(f"bounds must be a pair (lowest, highest), not {bounds!r}.") from None
    if not low <= high:
        raise ModelError(f"bounds must run from the lowest to the highest, not {bounds!r}.")
    return low, high


def _as_stay(days: ExpressionLike | Length | None) -> Expression | None:
    return None if days is None else as_expression(days_if_timedelta(days, "after"))


def _as_stages(stages: Real) -> int:
    if not (is_number(stages) and 1 <= stages <= MAX_STAGES and stages == int(stages)):
        raise ModelError(f"stages must be a whole number from 1 to {MAX_STAGES}, not {stages!r}.")
    return int(stages)


@attr.s(auto_attribs=True, eq=False, repr=False)
class Compartment(Part):
    """A state that people can be in.

    Parameters
    ----------
    initial : number or expression of parameters
        People on day 0.
    label : str, optional
        What plots call it.
    alive : bool
        Whether it counts towards ``ef.N``.

    Examples
    --------
    >>> import epiframe as ef
    >>> model = ef.models.SIR(D=ef.Compartment(label="Dead", alive=False))
    >>> model = model.replace(death=ef.Flow("I", "D", rate=0.01))
    >>> model.compartments["D"].alive
    False
    """

    initial: Any = attrs.field(default=0, converter=to_value)
    label: str | None = attrs.field(default=None, kw_only=True)
    alive: bool = attrs.field(default=True, kw_only=True)


@attr.s(auto_attribs=True, eq=False, repr=False)
class Parameter(Part):
    """A named value that interventions, experiments and subclasses can change.

    Parameters
    ----------
    value : number, expression, pandas.Series or RandomWalk
        An expression may use time and other parameters. A Series is indexed by date or by day,
        and each of its values holds until the next. A date stands for its day number.
    bounds : (float, float), optional
        The lowest and highest values allowed.
    doc : str, optional
        What it means.

    Examples
    --------
    >>> import epiframe as ef
    >>> model = ef.models.SIR(beta=ef.Parameter(0.3, bounds=(0, 2), doc="Contacts per day"))
    >>> model.parameters["beta"].value
    0.3
    """

    value: Any = attrs.field(converter=to_value)
    bounds: tuple[float, float] | None = attrs.field(
        default=None, kw_only=True, converter=_as_bounds
    )
    doc: str | None = attrs.field(default=None, kw_only=True)


@attr.s(auto_attribs=True, eq=False, repr=False)
class Variable(Part):
    """A level that is not people, such as fear. It may be negative, and is not in ``ef.N``.

    It moves continuously under every solver, and is in ``result.variables``.

    Parameters
    ----------
    initial : number or expression of parameters
        Its value on day 0, in every group.
    change : number or expression
        Its change per day. A flow in it is that flow's expected rate.
    label : str, optional
        What plots call it.
    shared : bool
        Whether all groups have one, whose `change` reads totals. Otherwise each has its own.

    Examples
    --------
    >>> import epiframe as ef
    >>> model = ef.models.SIR(fear=ef.Variable(0, change="I / N - fear / 30"))
    >>> result = ef.simulate(model.replace(beta="0.5 * exp(-fear)"), 60)
    >>> list(result.variables)
    ['fear']
    """

    initial: Any = attrs.field(converter=to_value)
    change: Expression = attrs.field(default=Number(0.0), kw_only=True, converter=to_expression)
    label: str | None = attrs.field(default=None, kw_only=True)
    shared: bool = attrs.field(default=False, kw_only=True)

    def __attrs_post_init__(self) -> None:
        if self.shared not in (True, False):
            raise ModelError(
                f"Variable: shared is True, for one that all groups have, or False, not "
                f"{self.shared!r}. It cannot be shared along some axes only."
            )


@stored("derived")
@attr.s(auto_attribs=True, eq=False, repr=False)
class Derived(Part):
    """A named expression."""

    expression: Expression = attrs.field(converter=to_expression)

    def __repr__(self) -> str:
        return f"{self.name} = {self.expression}"


@attr.s(auto_attribs=True, eq=False, repr=False)
class Flow(Part):
    """People moving from one compartment to another. In an expression, its people per day.

    Parameters
    ----------
    source, target : Compartment, str or None
        None is the outside: births, imports and deaths. Ends that select different groups change
        people's group. A dict of targets, as ``{"R": 0.99, "D": 0.01}``, makes branches, whose
        shares must add up to 1.
    rate : number or expression, optional
        Per day, for each person in the source.
    total : number or expression, optional
        People per day. From an empty source it passes on only what arrives. See also `allocate`.
    stages : int
        Makes the wait an Erlang time with this many stages and the same mean.
    after : days or expression of parameters, optional
        In place of a rate: each person leaves exactly this long after entering the source, unless
        something else has taken them. The stay is fixed at entry.

    Examples
    --------
    >>> import epiframe as ef
    >>> model = ef.models.SIR(waning=ef.Flow("R", "S", rate=1 / 180))
    >>> list(model.flows)
    ['infection', 'recovery', 'waning']
    """

    source: Expression | None = attrs.field(converter=attrs.converters.optional(to_reference))
    target: Expression | None = attrs.field(converter=_to_target)
    rate: Expression | None = attrs.field(
        default=None, kw_only=True, converter=as_optional_expression
    )
    total: Expression | None = attrs.field(
        default=None, kw_only=True, converter=as_optional_expression
    )
    stages: int = attrs.field(default=1, kw_only=True, converter=_as_stages)
    after: Expression | None = attrs.field(
        default=None, kw_only=True, converter=_as_stay, metadata=ADDED_LATER
    )

    def __attrs_post_init__(self) -> None:
        if sum(amount is not None for amount in (self.rate, self.total, self.after)) != 1:
            problem = (
                "give exactly one of rate (per person in the source), total (people a day) and "
                "after (days)"
            )
        elif self.after is not None and (self.stages > 1 or self.source is None):
            problem = "after is a fixed stay in a source, so it needs one, and has no stages"
        elif self.source is None and self.target is None:
            problem = "it needs a source or a target"
        elif self.source is None and self.total is None:
            problem = "the outside has no people for a rate to act on; give total (people a day)"
        elif self.stages > 1 and self.rate is None:
            problem = "stages shape a waiting time, so they need a rate, not a total"
        else:
            return
        raise ModelError(f"{type(self).__name__}({self.source}, {_shown(self.target)}): {problem}.")

    def to(self, target: Reference | None) -> Expression:
        """Stand for one branch, wherever a flow may.

        Parameters
        ----------
        target : Compartment, str or None
            A key of the flow's dict of targets.

        Examples
        --------
        >>> import epiframe as ef
        >>> ending = ef.Flow("I", {"R": 0.7, None: 0.3}, rate=0.1, stages=4)
        >>> model = ef.models.SIR(S=0, I=1000, recovery=ending)
        >>> round(ef.simulate(model, 200)[ef.cumulative(ending.to(None))].iloc[-1])
        300
        """
        return Operation("to", (self, as_target(target)))


@attr.s(auto_attribs=True, eq=False, repr=False, init=False)
class Infection(Flow):
    """A flow whose rate per person is ``rate * by / population``.

    Parameters
    ----------
    source, target : Compartment or str
        A dict of targets makes branches, as for a `Flow`.
    rate : number or expression
        Infections that one case would cause per day if everyone were susceptible.
    by : expression, optional
        Who is infectious, such as ``I + 0.5 * A``. The sum of the targets, by default.
    population : number or expression
        Whom contacts are drawn from; 1 gives mass action. Where it is 0, nobody is infected.
    noise : number or expression, optional
        In each step of `ChainBinomial`, the rate is multiplied by a gamma draw with mean 1 and
        variance ``noise**2 / dt``. Its unit is the square root of a day. All groups share the draw.

    Examples
    --------
    >>> import epiframe as ef
    >>> model = ef.models.SEIR(infection=ef.Infection("S", "E", rate="beta", by="I + E / 2"))
    >>> round(model.r0(), 2)
    5.25
    """

    by: Expression = attrs.field(kw_only=True, converter=to_expression)
    population: Expression = attrs.field(kw_only=True, converter=to_expression)
    noise: Expression | None = attrs.field(
        default=None, kw_only=True, converter=as_optional_expression, metadata=ADDED_LATER
    )

    def __init__(  # noqa: PLR0913
        self,
        source: Reference,
        target: Reference | Branches,
        *,
        rate: ExpressionLike,
        by: ExpressionLike | None = None,
        population: ExpressionLike = Name("N"),  # noqa: B008 (immutable)
        noise: ExpressionLike | None = None,
    ) -> None:
        ends = target if isinstance(target, Mapping) else [target]
        targets = [as_expression(end) for end in ends if end is not None]
        if source is None or not targets:
            raise ModelError("An Infection needs a source and a target; for imports use a Flow.")
        by = functools.reduce(operator.add, targets) if by is None else by
        self.__attrs_init__(source, target, rate=rate, by=by, population=population, noise=noise)
