"""Refuses whatever SBML cannot hold, and whatever the writer has not been taught."""

from collections.abc import Mapping

import attrs
import pandas as pd

from epiframe.errors import ModelError, blaming
from epiframe.lowering.scenario import Scenario
from epiframe.modeling.actions import Age, Contacts, Move, Scale, Set, Stop
from epiframe.modeling.allocation import Priorities
from epiframe.modeling.assembly import describe
from epiframe.modeling.declared import Declared
from epiframe.modeling.expressions.built_in import OF_CALENDAR
from epiframe.modeling.expressions.trees import Name, Number, Operation, Points, Selection
from epiframe.modeling.interventions import DEFAULTS, Intervention
from epiframe.modeling.movement import Moves
from epiframe.modeling.parts import (
    ByGroup,
    Compartment,
    Derived,
    Flow,
    Infection,
    Parameter,
    Part,
    Variable,
)
from epiframe.modeling.strata import Axis

# The fields that are carried over, or that change no result. Any other must be as it is by default.
_KNOWN: dict[type, str] = {
    Compartment: "initial label alive",
    Parameter: "value bounds doc",
    Variable: "initial change label shared",
    Derived: "expression",
    Infection: "source target rate stages by population",
    Flow: "source target rate total stages",
    Intervention: " ".join(["actions when until repeat each", *DEFAULTS]),
    Set: "parameter value",
    Scale: "target factor follow",
    Move: "source target fraction count",
    Age: "axis fraction",
    Number: "value",
    Name: "",
    Operation: "operator operands",
    Selection: "operand labels",
    Points: "times numbers choices",
    ByGroup: "others entries",
    Priorities: "tiers",
    Contacts: "layer",
    Moves: "axis",
    Axis: "labels people layers moves begins_in_first",
}
_LABELS = frozenset({"labels", "tiers", "layer", "layers", "people", "moves"})  # of any type
_NO_CALENDAR = "SBML has no calendar. Write day numbers in its place"
_NO_PAST = "SBML's simulators seldom keep the past. A chain of stages comes close to a delay"


def check_writable(scenario: Scenario) -> None:
    """Raise a ModelError that names the first thing that cannot be written."""
    definition = scenario.definition
    check = _Check(definition.parts)
    for axis in definition.strata.axes:
        with blaming(f"Axis {axis.name!r}"):
            check.value(axis)
    for part in definition.parts.values():
        with blaming(describe(part)):
            check.value(part, is_whole=True)
    for policy in scenario.policies:
        with blaming(policy.title):
            check.value(policy.intervention)


def refusal(what: str, why: str = "") -> ModelError:
    """Word a refusal."""
    return ModelError(f"{what} cannot be written as SBML{': ' * bool(why)}{why}.")


@attrs.frozen
class _Check:
    parts: Mapping[str, object]

    def value(self, value: object, *, is_whole: bool = False) -> None:
        if isinstance(value, Declared):
            self._declared(value, is_whole=is_whole)
        elif isinstance(value, (tuple, dict)):
            for item in value.values() if isinstance(value, dict) else value:
                self.value(item)
        elif isinstance(value, pd.Series):
            if not pd.api.types.is_numeric_dtype(value.index) and value.index.dtype.kind != "m":
                raise refusal("a Series by date", _NO_CALENDAR)
        elif isinstance(value, pd.Timestamp):
            raise refusal(f"the date {str(value).removesuffix(' 00:00:00')}", _NO_CALENDAR)
        elif isinstance(value, pd.offsets.BaseOffset):
            raise refusal(f"the period {value!r}", _NO_CALENDAR)
        elif callable(value):
            raise _of_function(value)
        elif not (value is None or isinstance(value, (str, int, float))):
            raise refusal(f"a {type(value).__name__}")

    def _declared(self, value: Declared, *, is_whole: bool) -> None:
        self._refuse_by_kind(value)
        if isinstance(value, Part) and not is_whole and type(value) in _KNOWN:
            return  # it stands for the model's part of its name
        # A user's subclass only gives arguments. One of epiframe's own may mean something new.
        kind = next(x for x in type(value).__mro__ if x.__module__.split(".")[0] == "epiframe")
        if kind not in _KNOWN:
            raise refusal(kind.__name__)
        known = {"name", "_identity", *_KNOWN[kind].split()}
        for field in attrs.fields(kind):
            held = getattr(value, field.name)
            if field.name not in known and not _is_default(held, field.default):
                why = _NO_PAST if field.name == "after" else ""
                raise refusal(f"{field.name}={held}", why)
            if field.name == "entries":
                self.value(tuple(entry[-1] for entry in held))
            elif field.name in known - _LABELS:
                self.value(held)

    def _refuse_by_kind(self, value: Declared) -> None:
        if function := getattr(value, "function", None):
            raise _of_function(function)
        if isinstance(value, Stop):
            raise refusal("Stop", "nothing in SBML ends a run")
        if isinstance(value, Operation) and value.operator == "lag":
            raise refusal(str(value), _NO_PAST)
        if isinstance(value, Name) and value.name not in self.parts:
            if value.name in OF_CALENDAR:
                raise refusal(value.name, _NO_CALENDAR)
            if value.name == "rt":
                raise refusal("rt", "it is an eigenvalue, for which SBML has no formula")


def _is_default(value: object, default: object) -> bool:
    if isinstance(value, Number) and isinstance(default, Number):
        return value.value == default.value
    return value is default or (isinstance(value, (str, int, float)) and value == default)


def _of_function(function: object) -> ModelError:
    name = getattr(function, "__name__", type(function).__name__)
    return ModelError(
        f"the Python function {name} cannot be written as SBML. Use an expression, or an action "
        "such as ef.Set."
    )
