"""Finds the numbers in an intervention, and changes them."""

import math
from collections.abc import Iterator
from typing import Any

import attrs
import pandas as pd

from epiframe.explorer import ranges
from epiframe.explorer.dials import Dial, Horizon, Path, Value
from epiframe.explorer.literals import is_given, text_of
from epiframe.explorer.ranges import Bounds
from epiframe.modeling.actions import Action, Age, Move, Scale, Set
from epiframe.modeling.declared import changed
from epiframe.modeling.definition import Definition, subject
from epiframe.modeling.expressions.trees import Expression, Name, Number, Operation, Selection
from epiframe.modeling.interventions import DEFAULTS, Intervention
from epiframe.plots.style import key_text

_DOCS = {
    "start": "When it can first be triggered",
    "end": "When it ends at the latest",
    "duration": "The most days that it lasts",
    "min_duration": "The fewest days that it lasts",
    "delay": "Days from the trigger to the start",
    "ramp": "Days over which its effect phases in",
    "cooldown": "Days before it can be triggered again",
    "period": "Days from one start to the next",
    "review_every": "Days between readings of its conditions",
    "max_times": "The most times that it starts",
    "cost_per_day": "What each active day costs",
    "cost_once": "What each start costs",
}
_ABOVE_ZERO = ("period", "review_every", "duration")
_COUNTING = ("recent", "%", "//", "==", "!=")  # whose whole numbers stay whole
_GAP = Name("…")


def with_value(holder: Any, path: Path, value: object) -> Any:
    """Copy an intervention, or anything in one, with another value at the end of a path."""
    if not path:
        return value
    step: Any = path[0]
    inner = with_value(_at(holder, path[:1]), path[1:], value)
    if isinstance(holder, tuple):
        return (*holder[:step], inner, *holder[step + 1 :])
    return holder | {step: inner} if isinstance(holder, dict) else changed(holder, **{step: inner})


def _at(holder: Any, path: tuple[Any, ...]) -> Any:
    for step in path:
        holder = holder[step] if isinstance(holder, (tuple, dict)) else getattr(holder, step)
    return holder


def dials_of_intervention(
    rule: Intervention, definition: Definition, horizon: Horizon
) -> list[Dial]:
    """List a dial for each number that a named intervention was given."""
    found = [
        attrs.evolve(dial, path=("actions", place, *dial.path))
        for place, action in enumerate(rule.actions)
        if isinstance(action, Action) and type(action).__module__ == "epiframe"
        for dial in _of_action(action, definition)
    ]
    for role in dict.fromkeys(("when", "until", *_DOCS, *DEFAULTS)):
        value = getattr(rule, role)
        if isinstance(value, Expression):
            found += _in_expression(value, role, role, (role,))
        elif isinstance(value, Value) and is_given(role, value):
            found.append(_of_timing(role, value, horizon))
    keys = [dial.key for dial in found]
    places = [f"[{keys[:k].count(key)}]" * (keys.count(key) > 1) for k, key in enumerate(keys)]
    return [
        attrs.evolve(dial, key=f"{rule.name}.{dial.key}{place}", owner=str(rule.name))
        for dial, place in zip(found, places, strict=True)
    ]


def _of_timing(role: str, value: Value, horizon: Horizon) -> Dial:
    is_whole = role == "max_times"
    if isinstance(value, pd.Timestamp) or role in ("start", "end"):
        stops = horizon.stops(value)
    elif is_whole:
        stops = ranges.stops(value, (1.0, max(10.0, 3 * value)), is_whole=True)
    elif role.startswith("cost"):
        stops = ranges.stops(value, ranges.range_around(value, ranges.NOT_NEGATIVE))
    else:
        longest = min(ranges.range_around(value, ranges.ANY, 5)[1], max(value, horizon.end))
        stops = ranges.day_stops(value, (0.0, longest or 1.0))[role in _ABOVE_ZERO :]
    return Dial(role, role, value, stops, path=(role,), doc=_DOCS.get(role, ""), is_whole=is_whole)


def _of_action(action: Action, definition: Definition) -> Iterator[Dial]:
    size, bounds = 0.0, ranges.NOT_NEGATIVE
    if isinstance(action, Scale):
        field, words = "factor", f"scale {action.target} by"
    elif isinstance(action, Set):
        field, words, name = "value", f"set {action.parameter} to", subject(action.parameter)[0]
        if name not in definition.compartments:
            bounds = getattr(definition.parts.get(name), "bounds", None) or ranges.ANY
        size = definition.numbers.get(name, 0.0)
    elif isinstance(action, Move):
        ends = f"from {_end(action.source)} to {_end(action.target)}"
        field = "count" if action.fraction is None else "fraction"
        words = f"{'people' if field == 'count' else 'share'} moved {ends}"
    elif isinstance(action, Age):
        field, words = "fraction", f"share moved on in {action.axis}"
    else:
        return
    amount, bounds = getattr(action, field), ranges.SHARE if field == "fraction" else bounds
    for label, value in amount.items() if isinstance(amount, dict) else [(..., amount)]:
        path: Path = (field,) if label is ... else (field, label)
        title = words if label is ... else f"{words} ({key_text(label)})"
        if isinstance(value, Expression):
            yield from _in_expression(value, field, title, path)
        elif isinstance(value, float) and math.isfinite(value) and bounds[0] < bounds[1]:
            is_cut = field == "factor" and value < 1
            ends_of_range = ranges.SHARE if is_cut else ranges.range_around(value, bounds, size)
            stops = ranges.stops(value, ends_of_range)
            yield Dial(field, title, value, stops, path=path, bounds=bounds)


def _end(reference: Expression | None) -> str:
    return "outside" if reference is None else str(reference)


def _in_expression(expression: Expression, key: str, words: str, path: Path) -> Iterator[Dial]:
    """Yield a dial for each number in an expression, if the Python on the page can write it."""
    for inner, parent in _numbers(expression, (), "") if text_of(expression) else ():
        value = _at(expression, inner).value
        is_whole = parent in _COUNTING and value % 1 == 0
        bounds: Bounds = (1.0, math.inf) if parent == "recent" else ranges.ANY
        ends = ranges.range_around(value, bounds, size=2.0 * is_whole)
        label = f"{words} {with_value(expression, inner, _GAP)}"
        stops = ranges.stops(value, ends, is_whole=is_whole)
        yield Dial(key, label, value, stops, path=(*path, *inner, "value"), is_whole=is_whole)


def _numbers(expression: Expression, path: Path, parent: str) -> Iterator[tuple[Path, str]]:
    """Yield the path to each number, and the operator that takes it."""
    if isinstance(expression, Number) and math.isfinite(expression.value):
        yield path, parent
    elif isinstance(expression, Selection):
        yield from _numbers(expression.operand, (*path, "operand"), parent)
    elif isinstance(expression, Operation):
        for place, operand in enumerate(expression.operands):
            yield from _numbers(operand, (*path, "operands", place), expression.operator)
