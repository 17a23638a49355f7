"""Writes values as Python. Text enters only as a quoted literal, never as code.

What has no literal, such as a Python function, is written as its `origin`: the code that reaches it
in what the user gave.
"""

import datetime
import keyword
import math
from collections.abc import Mapping, Sequence

import attrs
import numpy as np
import pandas as pd

from epiframe.errors import ModelError
from epiframe.modeling.actions import Action, Contacts
from epiframe.modeling.expressions.trees import (
    Expression,
    Name,
    Number,
    Operation,
    Points,
    Selection,
    as_expression,
    substitute,
    walk,
)
from epiframe.modeling.interventions import DEFAULTS, Intervention
from epiframe.modeling.outcomes import Outcome
from epiframe.modeling.random_walk import RandomWalk

_WIDTH = 72


def number_text(value: float) -> str:
    """Write a finite number with all its digits."""
    return str(int(value)) if value % 1 == 0 and abs(value) < 1e15 else repr(value)


def date_text(date: pd.Timestamp) -> str:
    """Write a date, with its time unless that is midnight."""
    return str(date.date() if date == date.normalize() else date)


def text_of(expression: Expression) -> str | None:
    """Write an expression as text that reads back as it, or return None if there is none."""
    kinds = (Name, Number, Operation, Selection, Points)
    if not all(isinstance(inner, kinds) for inner in walk(expression)):
        return None

    def in_full(inner: Expression) -> Expression | None:
        if not isinstance(inner, Number) or not math.isfinite(inner.value):
            return None
        digits = number_text(inner.value)
        return Name(f"({digits})" if inner.value < 0 else digits)

    text = str(substitute(expression, in_full))
    try:
        read = as_expression(text)
    except ModelError:
        return None
    return text if _leaves(read) == _leaves(expression) else None


def _leaves(expression: Expression) -> list[object]:
    """List what writing an expression could lose. A minus sign reads back as an operator."""
    found = list[object]()
    for inner in walk(expression):
        if isinstance(inner, Number):
            found.append(abs(inner.value))
        elif isinstance(inner, (Name, Points)):
            found.append(attrs.astuple(inner))
        elif isinstance(inner, Selection):
            found.append(inner.labels)
    return found


def call(function: str, arguments: Sequence[str], brackets: str = "()") -> str:
    """Write a call or a list, with an argument on each line if it is long."""
    line = f"{function}{brackets[0]}{', '.join(arguments)}{brackets[1]}"
    if len(line.rpartition("\n")[2]) <= _WIDTH and not any("\n" in x for x in arguments):
        return line
    lines = "".join(f"\n{argument}," for argument in arguments).replace("\n", "\n    ")
    return f"{function}{brackets[0]}{lines}\n{brackets[1]}"


def keywords(written: Mapping[str, str]) -> list[str]:
    """Write arguments by name. A name that Python would not take as it is goes in a dict."""
    return [
        f"{name}={value}"
        if name.isascii() and name.isidentifier() and not keyword.iskeyword(name)
        else f"**{{{str(name)!r}: {value}}}"
        for name, value in written.items()
    ]


def literal(value: object, origin: str) -> str:
    """Write a value, or each part of it that can be written."""
    if isinstance(value, Intervention):
        return _intervention(value, origin)
    if isinstance(value, (Action, Outcome, RandomWalk)):
        return _declared(value, origin)
    if isinstance(value, Contacts) and (layer := _plain(value.layer)):
        return f"ef.contacts({'' if value.layer is None else layer})"
    if isinstance(value, Expression):
        text = text_of(value)
        return origin if text is None else text if isinstance(value, Number) else repr(text)
    if isinstance(value, dict):
        keys = [_plain(key) or f"list({origin})[{place}]" for place, key in enumerate(value)]
        pairs = zip(keys, value.values(), strict=True)
        return call("", [f"{key}: {literal(x, f'{origin}[{key}]')}" for key, x in pairs], "{}")
    return _date(value, origin) if isinstance(value, pd.Timestamp) else _plain(value) or origin


def _plain(value: object) -> str | None:
    if isinstance(value, str):
        return str.__repr__(value)  # a subclass may write itself otherwise
    if isinstance(value, (np.integer, np.floating, np.bool_)):
        return _plain(value.item())
    if isinstance(value, float):
        return number_text(float(value)) if math.isfinite(value) else f"float('{float(value)}')"
    if isinstance(value, tuple):
        items = [_plain(item) for item in value]
        return f"({''.join(f'{x}, ' for x in items).rstrip()})" if all(items) else None
    return repr(value) if value is None or type(value) in (int, bool) else None


def _date(date: pd.Timestamp, origin: str) -> str:
    if date.tz is None:
        return repr(date_text(date))
    instant = f"pd.Timestamp({date.isoformat()!r})"
    if isinstance(date.tz, datetime.timezone):
        return instant
    zone = getattr(date.tz, "key", None) or getattr(date.tz, "zone", None)
    return f"{instant}.tz_convert({zone!r})" if zone else origin


def _declared(value: Action | Outcome | RandomWalk, origin: str) -> str:
    has_fixed_steps = isinstance(value, RandomWalk) and bool(value.steps)
    if type(value).__module__ != "epiframe" or has_fixed_steps:
        return origin
    arguments = []
    for field in attrs.fields(type(value)):
        given = getattr(value, field.name)
        written = literal(given, f"{origin}.{field.name}")
        if field.default is attrs.NOTHING:
            arguments.append(written)
        elif written != literal(field.default, ""):
            arguments.append(f"{field.alias}={written}")
    return call(f"ef.{type(value).__name__}", arguments)


def _intervention(rule: Intervention, origin: str) -> str:
    arguments = [literal(x, f"{origin}.actions[{k}]") for k, x in enumerate(rule.actions)]
    for field in attrs.fields(Intervention)[1:]:
        value = getattr(rule, field.name)
        if is_given(field.name, value):
            arguments.append(f"{field.name}={literal(value, f'{origin}.{field.name}')}")
    return call("ef.Intervention", arguments)


def is_given(role: str, value: object) -> bool:
    """Tell whether an argument of an intervention says more than leaving it out would."""
    is_nothing = isinstance(value, float) and value == DEFAULTS.get(role) and role != "start"
    return not (value is None or value is False or is_nothing)
