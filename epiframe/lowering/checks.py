"""Checks on the numbers of a model, made before it runs."""

import functools
import math

import numpy as np
from numpy.typing import NDArray

from epiframe.engine.evaluation import Evaluator
from epiframe.errors import ModelError
from epiframe.lowering.dynamics import Dynamics
from epiframe.lowering.scope import Check
from epiframe.lowering.snapshots import evaluator
from epiframe.modeling.definition import Definition


@functools.lru_cache(maxsize=64)  # by identity: a class's own definition is checked once
def check_definition(definition: Definition) -> None:
    """Raise a ModelError for whatever is wrong with a model on its own."""
    scope = Dynamics(definition)
    scope.lower_everything()
    check_numbers(scope, evaluator(scope), call_functions=False)


def check_numbers(scope: Dynamics, values: Evaluator, *, call_functions: bool = True) -> None:
    """Raise a ModelError for the first number that is out of its range."""
    for check in scope.checks:
        if call_functions or not check.node.is_opaque:
            found = values(check.node)
            if (wrong := _is_wrong(check, found)).any():
                group = int(np.argmax(wrong[:, 0]))
                where = f" for {scope.strata.describe(group)}" if len(found) > 1 else ""
                raise ModelError(f"{check.subject} {_complaint(check, found[group, 0])}{where}.")


def wrong_points(scope: Dynamics, values: Evaluator) -> NDArray[np.bool_]:
    """Mark the points at which any number is out of its range."""
    wrong = np.zeros(values.points, dtype=bool)
    for check in scope.checks:
        wrong |= _is_wrong(check, values(check.node)).any(axis=0)
    return wrong


def _is_wrong(check: Check, found: NDArray[np.float64]) -> NDArray[np.bool_]:
    is_right = np.isfinite(found) & (found >= check.low) & (found <= check.high)
    return ~(is_right & (found == np.round(found)) if check.is_whole else is_right)


def _complaint(check: Check, found: float) -> str:
    if not math.isfinite(found):
        return f"must be a finite number, but is {'NaN' if math.isnan(found) else found}"
    if check.low == 0 and check.high == math.inf:
        return f"cannot be negative, but is {found:g}"
    if check.is_whole:
        return f"must be a whole number from {check.low:g} up, but is {found:g}"
    return f"must be within the bounds ({check.low:g}, {check.high:g}), but is {found:g}"
