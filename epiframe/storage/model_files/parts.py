"""The records of parts, interventions and actions. Their kinds and keys are the file's format.

A key may be added, with a default that means what its absence did. Any other change needs a new
format number.
"""

import math
from typing import Any

from epiframe.modeling.actions import Age, Move, Scale, Set, Stop
from epiframe.modeling.branches import shares_in
from epiframe.modeling.expressions.trees import Expression
from epiframe.modeling.interventions import Intervention
from epiframe.modeling.parts import Compartment, Derived, Flow, Infection, Parameter, Variable
from epiframe.storage.model_files.forms import (
    FLAG,
    NUMBER,
    TEXT,
    WHOLE,
    Form,
    Kinds,
    Place,
    Record,
    list_of,
    optional,
    pairs_of,
)
from epiframe.storage.model_files.formulas import EXPRESSION
from epiframe.storage.model_files.values import VALUE

_END = optional(EXPRESSION)  # of a flow or a move, where null is the outside
_BRANCHES = Record(
    "branches",
    lambda shares: dict(shares),  # noqa: PLW0108 (it names the key)
    {"shares": pairs_of(_END, EXPRESSION)},
    lambda x: [shares_in(x)],
)
_LIMITS = list_of(optional(NUMBER))


def _write_target(target: Expression | None, place: Place) -> Any:
    return (_BRANCHES if shares_in(target) else _END).write(target, place)


def _read_target(data: Any, place: Place) -> Any:
    has_branches = isinstance(data, dict) and data.get("kind") == _BRANCHES.kind
    return (_BRANCHES if has_branches else _END).read(data, place)


def _write_bounds(bounds: tuple[float, float], place: Place) -> Any:
    return _LIMITS.write([None if math.isinf(x) else x for x in bounds], place)


def _kinds(forms: dict[type, dict[str, Form]]) -> Kinds:
    names: dict[type, str] = {Derived: "Expression"}
    return Kinds({cls: Record(names.get(cls, cls.__name__), cls, x) for cls, x in forms.items()})


ACTIONS = _kinds(
    {
        Set: {"parameter": EXPRESSION, "value": VALUE},
        Scale: {"target": EXPRESSION, "factor": VALUE, "follow": optional(FLAG)},
        Move: {
            "source": _END,
            "target": _END,
            "fraction": optional(VALUE),
            "count": optional(VALUE),
        },
        Age: {"axis": TEXT, "fraction": VALUE},
        Stop: {},
    }
)
_ENDS = {"source": _END, "target": Form(_write_target, _read_target)}
PARTS = _kinds(
    {
        Compartment: {"initial": VALUE, "label": optional(TEXT), "alive": FLAG},
        Parameter: {
            "value": VALUE,
            "bounds": optional(Form(_write_bounds, _LIMITS.read)),
            "doc": optional(TEXT),
        },
        Variable: {"initial": VALUE, "change": EXPRESSION, "label": optional(TEXT), "shared": FLAG},
        Derived: {"expression": EXPRESSION},
        Flow: {
            **_ENDS,
            "rate": optional(EXPRESSION),
            "total": optional(EXPRESSION),
            "stages": WHOLE,
            "after": optional(EXPRESSION),
        },
        Infection: {
            **_ENDS,
            "rate": EXPRESSION,
            "by": optional(EXPRESSION),
            "population": EXPRESSION,
            "noise": optional(EXPRESSION),
        },
        Intervention: {
            "name": optional(TEXT),
            "actions": list_of(ACTIONS.form),
            "when": optional(EXPRESSION),
            "until": optional(EXPRESSION),
            **dict.fromkeys(("start", "end", "duration", "min_duration"), optional(VALUE)),
            **dict.fromkeys(("delay", "ramp"), optional(VALUE)),
            "repeat": FLAG,
            **dict.fromkeys(("max_times", "cooldown", "period", "review_every"), optional(VALUE)),
            **dict.fromkeys(("cost_per_day", "cost_once"), optional(VALUE)),
            "each": optional(TEXT),
        },
    }
)
