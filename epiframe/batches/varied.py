"""The parameters and initial values that a batch varies: their names, ranges and values."""

from collections.abc import Hashable, Iterable, Iterator, Sequence

import attrs
import numpy as np
import pandas as pd

from epiframe.dates import Calendar, looks_like_date
from epiframe.errors import ModelError, blaming
from epiframe.modeling.assembly import with_entries
from epiframe.modeling.declared import fingerprint
from epiframe.modeling.definition import Definition
from epiframe.modeling.expressions.built_in import is_clock
from epiframe.modeling.expressions.trees import (
    Expression,
    Function,
    Name,
    Points,
    as_expression,
    is_number,
)
from epiframe.modeling.parts import ByGroup, Compartment, Parameter, Variable
from epiframe.modeling.walks import find_step, is_step
from epiframe.pickling import stored


def as_range(name: object, given: object, calendar: Calendar | None = None) -> tuple[float, float]:
    """Read `(low, high)`. With a calendar, they may be dates."""
    ends = list(given) if isinstance(given, (tuple, list, np.ndarray)) else []
    if calendar is not None:
        ends = [calendar.day(end, str(name)) if looks_like_date(end) else end for end in ends]
    if not (len(ends) == 2 and all(map(is_number, ends)) and -np.inf < ends[0] < ends[1] < np.inf):
        raise ModelError(f"{name!r} needs a range (low, high) with low below high, not {given!r}.")
    return float(ends[0]), float(ends[1])


def as_count(given: object, role: str) -> int:
    """Read a whole number from 1 up."""
    if isinstance(given, bool) or not (is_number(given) and 1 <= given < np.inf and given % 1 == 0):
        raise ModelError(f"{role} must be a whole number from 1 up, not {given!r}.")
    return int(given)


def name_of(reference: object) -> str:
    """Write a part, or a selection of one, as text."""
    return reference if isinstance(reference, str) else str(as_expression(reference))


@stored("varied parameter")
@attrs.frozen
class VariedParameter:
    """A parameter or initial value that is varied: everywhere, or for the groups of one label.

    A step of a walk goes by its own name, such as "beta.step[3]", and has no label.
    """

    name: str
    label: Hashable = None

    def declared_in(self, definition: Definition) -> object:
        """Return the value that a model gives its part, for all groups. A step has none."""
        part = definition.parts.get(self.name)
        return part.value if isinstance(part, Parameter) else getattr(part, "initial", None)


def find_varied(reference: object, definition: Definition) -> VariedParameter:
    """Look up a varied name, such as "beta", "gamma.sel(age='65+')" or "beta.step[3]"."""
    with blaming(f"Cannot vary {reference!r}"):
        if is_step(reference):
            walk, number = find_step(str(reference), definition.walks)
            return VariedParameter(walk.column(number))
        expression = as_expression(reference)
        part, labels = definition.find_subject(expression, Parameter, Compartment, Variable)
        definition.strata.mask(labels)
        chosen = dict(labels)
        on_axes = [chosen[axis.name] for axis in definition.strata.axes if axis.name in chosen]
        if any(len(found) > 1 for found in on_axes):
            raise ModelError("select one label on an axis, and give each label its own column.")
    key = tuple(found[0] for found in on_axes)
    return VariedParameter(
        str(getattr(part, "name", "")), None if not key else key[0] if len(key) == 1 else key
    )


def revalued(
    definition: Definition, varied: Sequence[VariedParameter], values: Iterable[float]
) -> Definition:
    """Return a definition with other values. Those for all groups go in before those for some."""
    pairs = list(zip(varied, map(float, values), strict=True))
    everywhere = {k.name: value for k, value in pairs if k.label is None}
    definition = with_entries(definition, everywhere, is_varied=True)
    for parameter, value in pairs:
        if parameter.label is not None:
            by_label = {parameter.name: {parameter.label: value}}
            definition = with_entries(definition, by_label, is_varied=True)
    return definition


def flattened(definition: Definition, varied: Iterable[VariedParameter]) -> Iterator[str]:
    """Name the values that change with time or between groups, which one number then replaces."""
    for x in varied:
        value = x.declared_in(definition)
        own = [value]
        if isinstance(value, ByGroup):
            own = [*value.values()] if x.label is None else [value.get(x.label, value.others)]
            named = [definition.strata.mask(labels) for _, labels, _ in value.entries]
            own += [] if x.label is not None or np.any(named, axis=0).all() else [value.others]
        factor = f"multiply it by a new parameter, and vary that. Otherwise, first give {x.name}"
        if x.name in definition.parameters and any(_moves(one, definition) for one in own):
            yield (
                f"{x.name} changes with time, but where it is varied or estimated, one number "
                f"takes its place for the whole run. To keep its shape, {factor} a number."
            )
        elif len({fingerprint(one) for one in own}) > 1:
            axis = definition.strata.axes[0]
            yield (
                f"{x.name} is given by group, but where it is varied or estimated, one number "
                f"takes its place. For one group, name it as "
                f'"{x.name}.sel({axis.name}={axis.labels[0]!r})". To keep the groups in '
                f"proportion, {factor} one number."
            )


def _moves(value: object, definition: Definition) -> bool:
    if not isinstance(value, Expression):
        return isinstance(value, pd.Series)
    inside = definition.reach_of(value)
    parts = [definition.parameters.get(x.name) for x in inside if isinstance(x, Name)]
    return any(isinstance(x.value, pd.Series) for x in parts if x is not None) or any(
        isinstance(x, (Function, Points))
        or (isinstance(x, Name) and is_clock(x.name, definition.parts))
        or (isinstance(x, Name) and x.name in definition.variables)
        for x in inside
    )
