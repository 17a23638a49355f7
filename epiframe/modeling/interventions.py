"""Interventions: actions, and when to take them."""

import functools
import inspect
import math
import re
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar, cast

import attr
import attrs
import numpy as np
import pandas as pd

from epiframe.dates import LENGTH_TYPES, looks_like_date, to_days, to_timestamp
from epiframe.errors import ModelError, blaming, nearest, warn
from epiframe.hints import Length, Moment
from epiframe.modeling import periods
from epiframe.modeling.actions import Action, ActionLike, Age, Move, Scale, Set
from epiframe.modeling.declared import ADDED_LATER, Declared
from epiframe.modeling.expressions.trees import (
    Expression,
    ExpressionLike,
    Number,
    as_expression,
    as_float,
    is_function_of_snapshot,
    is_number,
)

MomentLike: TypeAlias = ExpressionLike | Moment
LengthLike: TypeAlias = ExpressionLike | Length
Initialiser = TypeVar("Initialiser", bound=Callable[..., None])

_SHORTEST_INTERVAL = 1e-5
_SURELY_MISSPELT = 0.85

# The numbers of an intervention, and what each is when left out.
DEFAULTS = {
    **dict.fromkeys(("start", "min_duration", "delay", "ramp", "cooldown"), 0.0),
    **dict.fromkeys(("period", "review_every", "cost_per_day", "cost_once"), 0.0),
    **dict.fromkeys(("end", "duration", "max_times"), math.inf),
}


def _with_own_defaults(initialise: Initialiser) -> Initialiser:
    """Let a subclass's attributes stand in for the arguments that were left out."""

    @functools.wraps(initialise)
    def initialise_with_them(self: object, *actions: object, **given: object) -> None:
        roles = [role for role in attrs.fields_dict(Intervention) if hasattr(self, role)]
        own = {role: _attribute(self, role) for role in roles}
        _warn_if_misspelt(type(self), {*own, *given})
        listed = own.pop("actions", ())
        initialise(self, *(actions or (listed if np.iterable(listed) else [listed])), **own | given)

    return cast(Initialiser, initialise_with_them)


def _warn_if_misspelt(cls: type, given: set[str]) -> None:
    roles = attrs.fields_dict(Intervention).keys()
    for name in [] if cls is Intervention else [x for x in dir(cls) if x[0] != "_"]:
        guess = name not in roles and nearest(name, roles - given, _SURELY_MISSPELT)
        if guess and not inspect.isfunction(inspect.getattr_static(cls, name)):
            warn(
                f"{cls.__name__}.{name} is no argument of an intervention, and has no effect. Did "
                f"you mean {guess}? If it is your own, call it _{name}."
            )


def _attribute(holder: object, name: str) -> Any:
    as_written = inspect.getattr_static(holder, name)
    if not inspect.isfunction(as_written):
        return getattr(holder, name)
    # A bound method would be pickled as the attribute of that name, which is about to hide it.
    is_method = not is_function_of_snapshot(as_written)
    return functools.partial(as_written, holder) if is_method else as_written


@attr.s(auto_attribs=True, eq=False, repr=False, init=False)
class Intervention(Declared):
    """Actions that start on a date, or when a condition is met.

    Times are day numbers or dates, and lengths are days or timedeltas. Every number may be an
    expression of parameters. A subclass may give any argument as a class attribute.

    Parameters
    ----------
    *actions : Set, Scale, Move, Age, Stop or callable
        A callable is called with the simulator at each start.
    name : str, optional
        What events, plots and outcomes call it.
    when : condition, optional
        Triggers it at the first instant in ``[start, end)`` at which this holds. Without one,
        it is triggered at `start`.
    until : condition, optional
        Ends it, once `min_duration` has elapsed.
    start, end : time, optional
        The window in which it can be triggered. Reaching `end` also ends it.
    duration, min_duration : length
        The longest it lasts, and the shortest before `until` counts.
    delay : length
        From the trigger to the start.
    ramp : length
        Over which the effect of `Set` and `Scale` phases in, linearly.
    repeat : bool
        Lets it be triggered again, `cooldown` after each end and `max_times` in all. With
        neither `until` nor `duration`, it then lasts while `when` holds.
    max_times : int, optional
    cooldown : length
    period : length or pandas.DateOffset, optional
        Repeats it on a clock, from start to start. Months and years follow the calendar.
    review_every : length, optional
        Reads `when` and `until` only at multiples of this many days.
    cost_per_day, cost_once : number
        What `Spend` adds up, while it is active and at each start.
    each : str, optional
        An axis. Each of its labels gets an independent copy, whose conditions and numbers read
        that group and whose actions touch that group.

    Examples
    --------
    >>> import epiframe as ef
    >>> lockdown = ef.Intervention(ef.Scale("beta", 0.1), when="I > 100", duration=30)
    >>> result = ef.simulate(ef.models.SIR(), 40, [lockdown])
    >>> round(float(result.events["time"].iloc[0]), 1)
    11.9
    """

    # A subclass may write any of these as it would give the argument.
    actions: tuple[ActionLike, ...] | Any
    name: str | None
    when: Expression | Any | None
    until: Expression | Any | None
    start: Any
    end: Any
    duration: Any
    min_duration: Any
    delay: Any
    ramp: Any
    repeat: bool
    max_times: Any
    cooldown: Any
    period: Any
    review_every: Any
    cost_per_day: Any
    cost_once: Any
    each: str | None = attrs.field(default=None, metadata=ADDED_LATER)

    @_with_own_defaults
    def __init__(  # noqa: PLR0913 (each is a rule of its own)
        self,
        *actions: "ActionLike",
        name: str | None = None,
        when: "ExpressionLike | None" = None,
        until: "ExpressionLike | None" = None,
        start: "MomentLike | None" = None,
        end: "MomentLike | None" = None,
        duration: "LengthLike | None" = None,
        min_duration: "LengthLike" = 0,
        delay: "LengthLike" = 0,
        ramp: "LengthLike" = 0,
        repeat: bool = False,
        max_times: "ExpressionLike | None" = None,
        cooldown: "LengthLike" = 0,
        period: "LengthLike | pd.offsets.BaseOffset | None" = None,
        review_every: "LengthLike | None" = None,
        cost_per_day: "ExpressionLike" = 0,
        cost_once: "ExpressionLike" = 0,
        each: str | None = None,
    ) -> None:
        if name is not None and not (isinstance(name, str) and name):
            raise ModelError(f"An intervention's name must be text, not {name!r}.")
        lengths = {"duration": duration, "min_duration": min_duration, "delay": delay, "ramp": ramp}
        repeats = {"max_times": max_times, "cooldown": cooldown, "period": period}
        others = {
            "review_every": review_every,
            "cost_per_day": cost_per_day,
            "cost_once": cost_once,
        }
        fields = self.__dict__  # not by assignment, which a subclass may forbid
        fields.update(name=name, actions=actions, each=each)
        with blaming(f"Intervention {name or self._default_name!r}"):
            _check_actions(actions, repeat)
            _check_each(each, actions)
            fields.update(when=_condition(when, "when"), until=_condition(until, "until"))
            fields.update(start=_moment(start, "start"), end=_moment(end, "end"))
            for role, value in (lengths | repeats | others).items():
                fields[role] = _number(value, role)
            fields["repeat"] = bool(repeat)
            _check_plain_numbers(self)

    @functools.cached_property
    def _default_name(self) -> str:
        """Its class if that is the user's own, and otherwise what it does."""
        if type(self) is not Intervention:
            return type(self).__name__
        return ", ".join(map(_describe, self.actions)) or "intervention"

    def __repr__(self) -> str:
        arguments = [repr(action) for action in self.actions]
        for field in attrs.fields(Intervention)[1:]:
            value = getattr(self, field.name)
            if value is not None and not (is_number(value) and value == 0):
                arguments.append(f"{field.name}={value if is_number(value) else str(value)!r}")
        return f"{type(self).__name__}({', '.join(arguments)})"


def default_name(intervention: Intervention) -> str:
    """Return what an intervention is called if it is given no name."""
    return intervention._default_name


def check_initialised(intervention: Intervention) -> None:
    """Refuse an instance of a subclass whose own `__init__` left the intervention's out."""
    if "cost_once" not in vars(intervention) or "actions" not in vars(intervention):
        raise ModelError(f"{type(intervention).__name__}.__init__ must call super().__init__().")


def _describe(action: object) -> str:
    if isinstance(action, Set):
        return f"set {action.parameter}"
    if isinstance(action, Scale):
        return f"scale {action.target}"
    if isinstance(action, Move):
        if action.source is None:
            return f"add to {action.target}"
        return f"move {action.source} {'out' if action.target is None else f'to {action.target}'}"
    if isinstance(action, Age):
        return f"advance {action.axis}"
    name = getattr(action, "__name__", type(action).__name__.lower())
    return name if name.isidentifier() else "call"


def timing_problem(numbers: dict[str, float], has_when: bool, now: float = 0.0) -> str | None:
    """Say what is wrong with the numbers given to an intervention, if anything is."""
    for role, value in numbers.items():
        if math.isnan(value) or (math.isinf(value) and value != DEFAULTS[role]):
            return f"{role} must be finite, not {value}."
        if value < 0 and role not in ("start", "end"):
            return f"{role} cannot be negative ({value:g})."
        if value < _SHORTEST_INTERVAL and role in ("period", "review_every"):
            return f"{role} must be above 0, and at least {_SHORTEST_INTERVAL:g} days."
    if numbers.get("start", math.inf) < numbers.get("end", math.inf) <= 0 == now:
        return None  # a schedule that is over before the run begins is worth a warning only
    return _window_problem(
        DEFAULTS | {"start": min(0.0, numbers.get("end", 0.0) - 1)} | numbers, has_when, now
    )


def _window_problem(numbers: dict[str, float], has_when: bool, now: float) -> str | None:
    start, end, times = numbers["start"], numbers["end"], numbers["max_times"]
    if times < 1:
        return f"max_times is {times:g}, so it could never start."
    if math.isfinite(times) and times != int(times):
        return f"max_times must be a whole number, not {times:g}."
    if end <= start:
        return f"its end (day {end:g}) is not after its start (day {start:g})."
    earliest = start if start < 0 and not has_when and end > now else max(start, now)
    if has_when and (review := numbers["review_every"]):
        earliest = math.ceil(earliest / review - 1e-9) * review
    earliest += numbers["delay"]
    if earliest >= end:
        return f"it could never start: not before day {earliest:g}, yet its end is day {end:g}."
    return None


def _check_plain_numbers(intervention: Intervention) -> None:
    """Check what is known without a model or a calendar. The rest is checked before a run."""
    given = {role: getattr(intervention, role) for role in DEFAULTS}
    start, end = given["start"], given["end"]
    dated = isinstance(start, pd.Timestamp) and isinstance(end, pd.Timestamp)
    if dated and (start.tz is None) == (end.tz is None) and end <= start:
        raise ModelError(f"its end ({end}) is not after its start ({start}).")
    is_once = not intervention.repeat and given["period"] is None
    if is_once and isinstance(given["max_times"], float) and given["max_times"] > 1:
        warn("max_times has no effect without repeat=True or period.")
    plain = {role: value for role, value in given.items() if isinstance(value, float)}
    if problem := timing_problem(plain, has_when=intervention.when is not None):
        raise ModelError(problem)


def _check_actions(actions: tuple[object, ...], repeat: object) -> None:
    for action in actions:
        if isinstance(action, type):
            raise ModelError(f"{action.__name__} is a class, not an action. Add its brackets.")
        if not (isinstance(action, Action) or callable(action)):
            raise ModelError(
                f"{action!r} is not an action. Use ef.Set(...), ef.Scale(...), ef.Move(...), "
                "ef.Stop() or a function of the simulator, each as an argument of its own."
            )
    if not is_number(repeat) or repeat not in (0, 1):
        raise ModelError(f"repeat is True or False, not {repeat!r}. Limit it with max_times.")


def _check_each(each: object, actions: tuple[object, ...]) -> None:
    if each is None:
        return
    if not isinstance(each, str):
        raise ModelError(f"each is the name of one axis, such as 'region', not {each!r}.")
    if not all(isinstance(action, Action) for action in actions):
        raise ModelError(
            "with each, an action cannot be a function, which would not know its group and could "
            "touch any. Use Set, Scale or Move, or write an intervention for each label."
        )


def _condition(value: object, role: str) -> Expression | None:
    if value is None:
        return None
    if looks_like_date(value):
        raise ModelError(f"{role} takes a condition. Give a date as start or end.")
    condition = as_expression(value)
    if isinstance(condition, Number):
        raise ModelError(
            f"{role} must be a condition on the model, such as 'I > 500', not the constant "
            f"{value!r}. Give a day as start or end."
        )
    return condition


def _moment(value: object, role: str) -> object:
    return to_timestamp(value, role) if looks_like_date(value) else _number(value, role)


def _number(value: object, role: str) -> float | Expression | pd.offsets.BaseOffset | None:
    if value is None:
        return None
    if isinstance(value, pd.offsets.BaseOffset):
        return _offset(value, role)
    if isinstance(value, LENGTH_TYPES):
        return to_days(value, role)
    if looks_like_date(value):
        raise ModelError(f"{role} is a number, not a date.")
    if isinstance(value, str) and re.fullmatch(r"[\d.]+ *[A-Za-z]+", value.strip()):
        example = "a date such as '2020-02-01'" if role in ("start", "end") else "a timedelta"
        raise ModelError(f"{role} is a number of days, or {example}, not {value!r}.")
    return as_float(value) if is_number(value) else as_expression(value)


def _offset(offset: pd.offsets.BaseOffset, role: str) -> float | pd.offsets.BaseOffset:
    if role != "period":
        raise ModelError(f"only period takes a DateOffset. Give {role} in days, or as a timedelta.")
    days = periods.mean_days(offset)
    if days <= 0:
        raise ModelError(f"period must be above 0, not {offset!r}.")
    return offset if periods.months_in(offset) or periods.is_anchored(offset) else days
