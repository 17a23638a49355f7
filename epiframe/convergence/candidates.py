"""The solvers that a study tries, and what it calls them."""

import copy
import inspect
import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from epiframe.errors import ModelError, blaming
from epiframe.modeling.interventions import Intervention
from epiframe.simulation.options import as_solver
from epiframe.simulation.solvers import (
    LSODA,
    RK4,
    Adaptive,
    Euler,
    Heun,
    RungeKutta,
    Solver,
    Stiff,
    scheme_of,
)

SolverLike: TypeAlias = Solver | type[Solver] | Callable[[float], Solver]
Maker: TypeAlias = Callable[[float], Solver]  # from a step

_ADAPTIVE = (Adaptive, Stiff, LSODA)


def as_list(given: object, default: list[Any], role: str) -> list[Any]:
    """Read one item or several."""
    if given is None:
        return default
    items = list(given) if np.iterable(given) and not isinstance(given, str) else [given]
    if not items:
        raise ModelError(f"{role} is empty. Leave it out for the default.")
    return items


def makers_for(solvers: object, tolerances: object) -> list[Maker]:
    """Turn `solvers` into functions of the step. An adaptive class gives one for each tolerance."""
    entries = as_list(solvers, [Euler, Heun, RK4], "solvers")
    if tolerances is not None:
        given = as_list(tolerances, [], "tolerances")
        with blaming("tolerances"):
            rtols = sorted({Adaptive(x).rtol for x in given}, reverse=True)
        if any(scheme_of(_maker(entry)(1.0)).is_stochastic for entry in entries):
            raise ModelError("tolerances are for adaptive solvers. Study stochastic ones apart.")
        entries += [] if any(map(_is_adaptive_class, entries)) else _ADAPTIVE
        swept = ([x(rtol) for rtol in rtols] if _is_adaptive_class(x) else [x] for x in entries)
        entries = [entry for own in swept for entry in own]
    return [_maker(entry) for entry in entries]


def _is_adaptive_class(given: object) -> bool:
    return isinstance(given, type) and issubclass(given, _ADAPTIVE)


def _maker(given: Any) -> Maker:
    if isinstance(given, Intervention):
        raise ModelError("The third argument is solvers. Give interventions=[...] by keyword.")
    if given is RungeKutta:
        raise ModelError("RungeKutta needs its tableau: give ef.RungeKutta(a, b, c, dt=1).")
    if isinstance(given, Solver) and hasattr(given, "dt"):
        return lambda dt: with_step(given, dt)
    is_class = isinstance(given, type) and issubclass(given, Solver)
    if _is_adaptive_class(given) or (is_class and not inspect.signature(given).parameters):
        return lambda _: as_solver(given())
    if callable(given):
        return lambda dt: as_solver(given(dt))
    return lambda _: as_solver(given)


def with_step(solver: Solver, dt: float) -> Solver:
    """Copy a fixed-step solver, with another step."""
    other = copy.copy(solver)
    vars(other).pop("_scheme", None)
    vars(other)["dt"] = dt
    return other


def candidates(
    makers: list[Maker], steps: list[float], *, names_tolerance: bool
) -> dict[tuple[str, float], Solver]:
    """Make each solver at each step, by the name and the step of its row."""
    tried: dict[tuple[str, float], Solver] = {}
    for place, maker in enumerate(makers, start=1):
        solvers = list(dict.fromkeys(maker(dt) for dt in steps))
        name = type(solvers[0]).__name__
        if names_tolerance and isinstance(solvers[0], _ADAPTIVE):
            name += f"(rtol={solvers[0].rtol:g})"
        if any(name == taken for taken, _ in tried):
            name = f"{name} #{place}"
        tried |= {(name, getattr(solver, "dt", math.nan)): solver for solver in solvers}
    return tried
