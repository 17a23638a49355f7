"""Checks on the numbers of a model, made before it runs."""

import functools
import math

import numpy as np
from numpy.typing import NDArray

from epiframe.engine.evaluation import Evaluator
from epiframe.errors import ModelError
from epiframe.lowering.dynamics.flows import ModelGraph
from epiframe.lowering.dynamics.scope import Check
from epiframe.lowering.functions.evaluating import evaluator
from epiframe.lowering.memo import Memo
from epiframe.modeling.definition import Definition
from epiframe.modeling.strata import Strata

_FEW = 32
_ONE_VALUE = 1e-8
_scopes = Memo[ModelGraph]()


@functools.lru_cache(maxsize=64)  # by identity: a class's own definition is checked once
def check_definition(definition: Definition) -> None:
    """Raise a ModelError for whatever is wrong with a model on its own."""

    def lower() -> ModelGraph:
        scope = ModelGraph(definition)
        scope.lower_everything()
        return scope

    scope = _scopes.recall(definition.shape, lower).renumbered(definition)
    check_numbers(scope, evaluator(scope), call_functions=False)


def check_numbers(scope: ModelGraph, values: Evaluator, *, call_functions: bool = True) -> None:
    """Raise a ModelError for the first number that is out of its range."""
    checks = [check for check in scope.checks if call_functions or not check.node.is_opaque]
    for problem in number_problems(checks, values, scope.strata).values():
        raise ModelError(problem)


def number_problems(checks: list[Check], values: Evaluator, strata: Strata) -> dict[int, str]:
    """Say, for each point at which a number is out of its range, which is the first."""
    problems: dict[int, str] = {}
    for check in checks:
        found = values(check.node)
        if _is_surely_right(check, found):
            continue
        found = np.broadcast_to(found, (len(found), values.points))
        wrong = _is_wrong(check, found)
        for point in np.flatnonzero(wrong.any(axis=0)).tolist():
            group = int(np.argmax(wrong[:, point]))
            where = f" for {strata.describe(group)}" if len(found) > 1 else ""
            complaint = _complaint(check, found[group, point])
            problems.setdefault(point, f"{check.subject} {complaint}{where}.")
    return problems


def _is_surely_right(check: Check, found: NDArray[np.float64]) -> bool:
    """Pass the usual case quickly, as a fit makes these checks at each of its steps."""
    if check.is_whole or found.size > _FEW:
        return not _is_wrong(check, found).any()
    return all(check.low <= x <= check.high and math.isfinite(x) for x in found.ravel().tolist())


def _is_wrong(check: Check, found: NDArray[np.float64]) -> NDArray[np.bool_]:
    is_right = np.isfinite(found) & (found >= check.low) & (found <= check.high)
    is_wrong = ~(is_right & (found == np.round(found)) if check.is_whole else is_right)
    return is_wrong if check.groups is None or len(found) == 1 else is_wrong & check.groups[:, None]


def _complaint(check: Check, found: float) -> str:
    if not math.isfinite(found):
        return f"must be a finite number, but is {'NaN' if math.isnan(found) else found}"
    if check.low == 0 and check.high == math.inf:
        return f"cannot be negative, but is {found:g}"
    if math.isclose(check.low, check.high, rel_tol=_ONE_VALUE):
        return f"must be {check.low:g}, but is {found:.12g}"
    if check.is_whole:
        return f"must be a whole number from {check.low:g} up, but is {found:g}"
    low = 0 if -_ONE_VALUE < check.low < 0 and check.high >= 1 else check.low  # rounding's leeway
    return f"must be within the bounds ({low:g}, {check.high:g}), but is {found:g}"
