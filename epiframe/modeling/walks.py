"""The random walks in a model: whose they are, and the names of their steps.

Values by label under a walk are initial values, and those groups follow the same steps. A label
that is given a `RandomWalk` has steps of its own.
"""

import math
import re
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import attrs
import numpy as np

from epiframe.errors import ModelError, listing, warn
from epiframe.modeling.declared import changed
from epiframe.modeling.expressions.trees import Name, Selection, as_expression
from epiframe.modeling.parts import ByGroup, Parameter
from epiframe.modeling.random_walk import RandomWalk
from epiframe.modeling.strata import Mask, Strata

_STEP = re.compile(r"(.+)\.step\[(-?\d+)\]", re.DOTALL)
_MOST_FIXED_STEPS = 1_000_000
_ROUNDING = 1e-12


@attrs.frozen(eq=False)
class Walk:
    """One sequence of steps. Step k, from 1, is added to the logarithm on day k * `every`."""

    name: str  # as `vary` has its initial value: "beta", or "beta.sel(age='old')"
    parameter: str
    label: Hashable  # None, unless it was given for a label
    declared: RandomWalk
    groups: Mask  # those that follow it

    def steps_before(self, day: float) -> int:
        """Count the steps that are taken before a day, and so bear on the state then."""
        return max(math.ceil(day / self.declared.every * (1 - _ROUNDING)) - 1, 0)

    def column(self, number: int) -> str:
        """Name the column of `vary` that fixes a step."""
        return f"{self.name}.step[{number}]"

    def columns(self, count: int) -> list[str]:
        """Name the columns of `vary` that fix the first steps."""
        return [self.column(number) for number in range(1, count + 1)]


def walks_of(parameter: Parameter, strata: Strata) -> list[Walk]:
    """List the walks that some group of a parameter follows."""
    name, value = str(parameter.name), parameter.value
    if not isinstance(value, (RandomWalk, ByGroup)):
        return []
    value = value if isinstance(value, ByGroup) else ByGroup(value, ())
    walks, unclaimed = list[Walk](), strata.mask(())
    for key, labels, entry in reversed([(None, (), value.others), *value.entries]):
        if isinstance(entry, RandomWalk) and (groups := strata.mask(labels) & unclaimed).any():
            title = str(Selection(Name(name), labels)) if labels else name
            walks.insert(0, Walk(title, name, key, entry, groups))
            unclaimed = unclaimed & ~groups
    return walks


def initial_of(value: Any) -> Any:
    """Return a declared value with each walk's initial value in its place."""
    if isinstance(value, ByGroup):
        entries = tuple((key, labels, initial_of(entry)) for key, labels, entry in value.entries)
        return ByGroup(initial_of(value.others), entries)
    return value.initial if isinstance(value, RandomWalk) else value


def still_walking(given: Any, walks: list[Walk], *, warns: bool) -> Any:
    """Take numbers that are given to a parameter for the initial values of its walks."""
    own = {walk.label: walk for walk in walks}
    numbers = given if isinstance(given, dict) else {None: given}
    numbers = {label: x for label, x in numbers.items() if isinstance(x, float)}
    if None in numbers and (labelled := [walk.name for walk in walks if walk.label is not None]):
        raise ModelError(
            f"it has walks by label, so name whose initial value this is: {listing(labelled)}. "
            f"For one constant, give ef.Parameter({given:g})."
        )
    for label, number in numbers.items() if warns else ():
        if walk := own.get(label, own.get(None)):
            warn(
                f"{walk.name} is a RandomWalk, so {number:g} is taken as an initial value, and it "
                f"goes on walking. If that is meant, give ef.RandomWalk({number:g}, ...), or make "
                f"the initial value a parameter. For a constant, give {walk.parameter}="
                "ef.Parameter(...)."
            )
            break
    kept = {k: changed(own[k].declared, initial=x) for k, x in numbers.items() if k in own}
    return given | kept if isinstance(given, dict) else kept.get(None, given)


def is_step(name: object) -> bool:
    """Tell whether a name is written as that of a step."""
    return isinstance(name, str) and name.endswith("]") and _STEP.fullmatch(name) is not None


def find_step(name: str, walks: Iterable[Walk]) -> tuple[Walk, int]:
    """Look up a name such as "beta.step[3]". Return the walk, and the step's number."""
    whose, _, number = name[:-1].rpartition(".step[")
    known = {walk.name: walk for walk in walks}
    walk = known.get(whose) or known.get(str(as_expression(whose)))
    if walk is None:
        others = f"There are steps of: {listing(known)}." if known else "The model has none."
        raise ModelError(f"{whose} is not a RandomWalk, so there is no {name}. {others}")
    if not 1 <= int(number) <= _MOST_FIXED_STEPS:
        raise ModelError(f"steps are numbered from 1 to {_MOST_FIXED_STEPS:,}, unlike {name}.")
    return walk, int(number)


def with_steps(
    parameters: Mapping[str, Parameter], walks: list[Walk], given: Mapping[str, Any]
) -> dict[str, Parameter]:
    """Fix some steps, by name. Return the parameters that this changes."""
    fixed: dict[Walk, list[float]] = {}
    for name, value in given.items():
        walk, number = find_step(name, walks)
        if not (isinstance(value, (int, float, np.number)) and math.isfinite(value)):
            raise ModelError(not_a_step(name, value))
        steps = fixed.setdefault(walk, list(walk.declared.steps))
        steps += [math.nan] * (number - len(steps))
        steps[number - 1] = float(value)
    found: dict[str, Parameter] = {}
    for walk, steps in fixed.items():
        parameter = found.get(walk.parameter, parameters[walk.parameter])
        value = _in_place_of(walk, changed(walk.declared, steps=tuple(steps)), parameter.value)
        found[walk.parameter] = changed(parameter, value=value)
    return found


def not_a_step(name: str, value: object) -> str:
    """Word the refusal of a value for a step."""
    return f"{name} must be a finite number, not {value}. To have it drawn, leave it out."


def _in_place_of(walk: Walk, new: RandomWalk, value: Any) -> Any:
    if not isinstance(value, ByGroup):
        return new
    entries = tuple((key, own, new if key == walk.label else x) for key, own, x in value.entries)
    return ByGroup(new if walk.label is None else value.others, entries)
