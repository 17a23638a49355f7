"""A dial is a number that a slider changes. This finds those of a model's own values."""

import math
from collections.abc import Hashable, Iterator, Mapping
from typing import Any, TypeAlias

import attrs
import numpy as np
import pandas as pd

from epiframe.dates import Calendar, to_timestamp
from epiframe.errors import ModelError
from epiframe.explorer import ranges
from epiframe.explorer.literals import date_text, number_text
from epiframe.explorer.ranges import Bounds
from epiframe.modeling.definition import Definition, expressions_in
from epiframe.modeling.expressions.trees import Name, Number, Operation, walk
from epiframe.modeling.parts import ByGroup, Compartment, Parameter, Variable
from epiframe.modeling.random_walk import RandomWalk
from epiframe.plots.style import key_text

Value: TypeAlias = float | pd.Timestamp
Path: TypeAlias = tuple[Hashable, ...]  # fields, places and keys, from a part down to a number

_OF_SD = ranges.NOT_NEGATIVE, "How far its logarithm moves at each step"
_MOST_DIGITS = 11  # that fit in a box


@attrs.frozen(eq=False)
class Dial:
    """A number in a part of a model, in an intervention or in a solver."""

    key: str  # what `sliders` calls it
    label: str
    value: Value
    stops: tuple[Value, ...]
    owner: str = ""
    path: Path = ()
    doc: str = ""
    bounds: Bounds = ranges.ANY
    is_whole: bool = False

    def read(self, text: str) -> Value:
        """Read a value that was typed. The run checks that it is within its bounds."""
        if isinstance(self.value, pd.Timestamp):
            return to_timestamp(text, self.label)
        try:
            is_integer = isinstance(self.value, int)
            number = int(text) if is_integer else float(text)
            if math.isfinite(number):
                return number
        except (ValueError, OverflowError):
            pass
        kind = "a whole number" if is_integer else "a number, such as 0.25 or 1e-3"
        raise ModelError(f"{self.label} takes {kind}, not {text[:40]!r}.")

    def place_of(self, value: Value) -> int:
        """Find the stop that is nearest to a value."""
        return int(np.abs(np.array([_size(x) for x in self.stops]) - _size(value)).argmin())


def _size(value: Value) -> float:
    return value.timestamp() if isinstance(value, pd.Timestamp) else float(min(value, 1e300))


def shown(value: Value) -> str:
    """Write a value for the box beside its slider."""
    if isinstance(value, pd.Timestamp):
        return date_text(value)
    if isinstance(value, int):
        return str(value)
    return digits if len(digits := number_text(value)) <= _MOST_DIGITS else f"{value:.6g}"


@attrs.frozen
class Horizon:
    """The days of a run, over which the slider of a time moves."""

    calendar: Calendar
    end: float

    def stops(self, value: Value, ends: Bounds | None = None) -> tuple[Value, ...]:
        """List the stops for a day number or a date: by default, through the whole run."""
        day = self.calendar.day(value, "A date")
        days = ranges.day_stops(day, ends or (min(day, 0.0), max(day, self.end, 1.0)))
        if not isinstance(value, pd.Timestamp):
            return days
        dates = self.calendar.dates(days)
        dates = dates if value.tz and self.calendar.zone else dates.tz_localize(None)
        return tuple(value if x == day else date for x, date in zip(days, dates, strict=True))


def declared_in(part: Parameter | Compartment | Variable) -> Any:
    """Return a parameter's value, or an initial one."""
    return part.value if isinstance(part, Parameter) else part.initial


def dials_of_model(definition: Definition, horizon: Horizon) -> Iterator[Dial]:
    """Yield a dial for each number or date among the parameters, then the initial values."""
    whole = _must_be_whole(definition)
    for name, part in (
        definition.parameters | definition.compartments | definition.variables
    ).items():
        if isinstance(part, Parameter):
            own_bounds, own_doc = part.bounds or ranges.ANY, str(part.doc or "")
        else:
            own_bounds = ranges.NOT_NEGATIVE if isinstance(part, Compartment) else ranges.ANY
            own_doc = f"{part.label or name} on day 0"
        for path, key, label, value in _numbers(name, declared_in(part), definition):
            bounds, doc = _OF_SD if path == ("walk", "sd") else (own_bounds, own_doc)
            is_whole = name in whole
            if isinstance(value, pd.Timestamp):
                stops = horizon.stops(value)
            elif bounds[0] < bounds[1] and math.isfinite(value):
                stops = ranges.stops(value, ranges.range_around(value, bounds), is_whole=is_whole)
            else:
                continue
            yield Dial(key, label, value, stops, name, path, doc, bounds, is_whole)


def _numbers(
    name: str, declared: object, definition: Definition
) -> list[tuple[Path, str, str, Value]]:
    """List a value's numbers, each with its path, key and label."""
    found: list[tuple[Path, str, str, object]] = [((), name, name, declared)]
    if isinstance(declared, RandomWalk) and not declared.steps:  # fitted steps have no literal
        sd = declared.sd.value if isinstance(declared.sd, Number) else None
        found = [(("walk", "initial"), f"{name}.initial", f"{name} at first", declared.initial)]
        found.append((("walk", "sd"), f"{name}.sd", f"sd of {name}'s steps", sd))
    if isinstance(declared, ByGroup):
        found, is_left = [], np.ones(definition.strata.count, dtype=bool)
        for label, labels, value in reversed(declared.entries):  # a later one covers an earlier
            chosen = ", ".join(f"{axis}={own[0]!r}" for axis, own in labels)
            if (is_left & (mask := definition.strata.mask(labels))).any():
                title = f"{name} ({key_text(label)})"
                found.insert(0, (("entries", label), f"{name}.sel({chosen})", title, value))
            is_left &= ~mask
        if is_left.any():
            found.append((("others",), f"{name}.others", f"{name} (other groups)", declared.others))
    return [(path, key, text, x) for path, key, text, x in found if isinstance(x, Value)]


def _must_be_whole(definition: Definition) -> set[str]:
    """Name the parameters that count the days of a `recent`, or an intervention's starts."""
    inside = [
        x for part in definition.parts.values() for y in expressions_in(part) for x in walk(y)
    ]
    counts = [x.operands[1] for x in inside if isinstance(x, Operation) and x.operator == "recent"]
    counts += [rule.max_times for rule in definition.interventions.values()]
    return {x.name for x in counts if isinstance(x, Name)}


def replacements(definition: Definition, values: Mapping[Dial, Value]) -> list[dict[str, Any]]:
    """Return the keywords of two calls of `replace` that give a model some values.

    A number replaces all values by group, so those follow it. They are given whole and in their
    order, which decides between labels that overlap.
    """
    numbers, by_group = dict[str, Any](), dict[str, Any]()
    for dial, value in values.items():
        declared = declared_in(definition.parts[dial.owner])  # type: ignore[arg-type]
        if isinstance(declared, RandomWalk):
            walking: Any = {dial.path[1]: value}
            numbers[dial.owner] = attrs.evolve(numbers.get(dial.owner, declared), **walking)
            continue
        if dial.path:
            entries = by_group.setdefault(dial.owner, {k: x for k, _, x in declared.entries})
        if dial.path[1:]:
            entries[dial.path[1]] = value
        else:
            numbers[dial.owner] = value
    return [numbers, by_group]
