"""The state at which nothing changes, with the parameters of day 0."""

import itertools
from collections.abc import Iterator

import numpy as np
import pandas as pd

from epiframe.analysis.memory import check_equilibrium, refuse_equilibrium
from epiframe.analysis.steady import lowered, warn_if_moving
from epiframe.analysis.system import NEGLIGIBLE, System
from epiframe.engine.evaluation import Floats
from epiframe.errors import ModelError, warn
from epiframe.lowering.generations.roles import cells_of
from epiframe.modeling.definition import Definition
from epiframe.modeling.strata import Mask

_INFECTED_SHARES = (1e-2, 0.3, 1e-4, 0.1, 0.7, 0.95)  # where Newton's method is started
_NEWTON_STEPS = 80
_MOST_STRAINS_TRIED_ALONE = 8
_HORIZON = 1e8  # days
_MOST_SOLVER_STEPS = 20_000
_NEAR = 1e-3
_TRICKLE = 1e-30  # of the population a day, which keeps a trough within the solver's reach


def equilibrium(definition: Definition) -> "pd.Series[float]":
    """Return the endemic equilibrium if there is one, and otherwise where the model ends up."""
    check_equilibrium(scope := lowered(definition))
    if allocated := sorted(map(definition.declared_name, scope.draining.allocated)):
        raise ModelError(
            f"Flow {allocated[0]!r} allocates a supply, so where the model ends depends on whom it "
            "has served. Simulate it for long enough, or give the flow a rate or a plain total."
        )
    system = System(scope)
    warn_if_moving(system.scope, definition.legs, "The equilibrium")
    with np.errstate(all="ignore"):
        cells = _endemic(system) if system.infected.any() else None
        if cells is None:
            cells = _long_run(system)
        is_filling = system.slopes(cells[:, None])[:, 0] > 1e-12 * system.size
    cells = np.where(cells < NEGLIGIBLE * system.size, 0.0, cells)
    cells[is_filling & ~system.is_free] = np.inf
    names = list(definition.compartments)
    return pd.Series([cells[cells_of(system.scope, [name])].sum() for name in names], names)


def _endemic(system: System) -> Floats | None:
    """Find the endemic equilibria, and among several the one that the start leads to.

    A lone one is the equilibrium even if it is unstable, inside a lasting cycle.
    """
    roots: list[Floats] = []
    alone = system.strains if 1 < len(system.strains) <= _MOST_STRAINS_TRIED_ALONE else []
    for strain, share in itertools.product([system.infected, *alone], _INFECTED_SHARES):
        root = _newton(system, _guess(system, strain, share))
        if root is not None and not any(_is_near(system, root, known) for known in roots):
            roots.append(root)
    stable = [root for root in roots if system.is_stable(root)]
    is_lone = len(system.strains) <= 1 and len(roots) <= 1
    if is_lone and not (roots and (system.is_saddle(roots[0]) or _fades(system))):
        return roots[0] if roots else None
    last, mean = _led_to(system)
    if last[system.infected].sum() > 100 * NEGLIGIBLE * system.size or mean is not last:
        found = _newton(system, mean.copy())
        if found is not None and (system.is_stable(found) or not stable):
            return found
    elif stable:
        warn(
            "This is the endemic equilibrium, but from the model's own start the infection dies "
            "out. Start it with more infected to reach this one, or simulate it to see its end."
        )
    elif mean is last:
        return None
    return min(stable or roots, key=lambda root: np.abs(root - mean).sum(), default=None)


def _fades(system: System) -> bool:
    """Tell whether a few cases would fail to spread from the start, which may lead elsewhere."""
    generations = system.generations
    return generations is not None and generations.number(generations.at(system.initial)) < 1


def _guess(system: System, infected: Mask, share: float) -> Floats:
    groups, healthy = system.scope.layout.groups, system.is_free & ~system.infected
    people = system.spread(system.initial).reshape(-1, groups).sum(axis=0)
    weights = infected * share / infected.sum() + healthy * (1 - share) / max(healthy.sum(), 1)
    guess = (weights.reshape(-1, groups) * groups * people).ravel()
    return np.where(system.is_free, guess, system.initial)


def _is_near(system: System, cells: Floats, root: Floats) -> bool:
    gaps = np.abs(cells - root) - _NEAR * root
    return bool((gaps[system.is_free] <= 1e3 * NEGLIGIBLE * system.size).all())


def _led_to(system: System) -> tuple[Floats, Floats]:
    """Follow the model. Return where it has got to and, if that is no end, its recent mean."""
    start = system.initial.copy()
    if not start[system.infected].any():
        start[system.infected] = 1e-9 * system.size
    trickle = _TRICKLE * system.size * system.infected
    atol = np.where(system.infected, 1e-4 * _TRICKLE, NEGLIGIBLE) * system.size
    times, states, next_look = [0.0], [start], 100.0
    for time, cells, is_end in _steps(system, start, trickle, rtol=1e-7, atol=atol):
        times.append(time)
        states.append(cells)
        if is_end:
            return cells, cells
        if time > next_look:
            next_look, root = 2 * time, _newton(system, cells.copy())
            if root is not None and _is_near(system, cells, root) and system.is_stable(root):
                return root, root
    half = len(times) // 2
    return states[-1], np.average(
        states[half:], axis=0, weights=np.diff(times, prepend=0)[half:] + 1e-300
    )


def _newton(system: System, cells: Floats) -> Floats | None:
    free, conserved = system.is_free, system.conserved
    for _ in range(_NEWTON_STEPS):
        slopes, jacobian = system.linearised(cells, per_case=True)
        rows = np.vstack([jacobian, conserved])
        errors = np.concatenate([slopes, conserved @ (cells - system.initial)[free]])
        if not (np.isfinite(rows).all() and np.isfinite(errors).all()):
            return None
        scales = np.maximum(np.abs(rows).max(axis=1), 1e-300)
        step = np.linalg.lstsq(rows / scales[:, None], -errors / scales, rcond=1e-13)[0]
        cells[free] = np.maximum(cells[free] + step, 0.1 * cells[free])
        if cells[system.infected].sum() < 1e-3 * NEGLIGIBLE * system.size:
            return None
        if (np.abs(step) <= 1e-12 * cells[free] + 0.1 * NEGLIGIBLE * system.size).all():
            is_endemic = cells[system.infected].sum() > 100 * NEGLIGIBLE * system.size
            return cells if is_endemic and system.is_at_rest(cells) else None
    return None


def _long_run(system: System) -> Floats:
    atol = 1e-4 * NEGLIGIBLE * system.size
    for _, cells, is_end in _steps(system, system.initial, 0.0, rtol=1e-11, atol=atol):
        if is_end and system.is_at_rest(cells):
            return cells
    title = system.scope.definition.title
    raise ModelError(
        f"{title} has no equilibrium that can be found: it grows, or cycles, or a whole group "
        "empties. Simulate it to see."
    )


def _steps(
    system: System, start: Floats, trickle: Floats | float, rtol: float, atol: Floats | float
) -> Iterator[tuple[float, Floats, bool]]:
    """Solve far into the future, yielding each step's day, its cells and whether it is the end."""
    from epiframe.engine import odepack  # noqa: PLC0415 (SciPy is slow to import)

    if system.scope.delays:
        refuse_equilibrium(system.scope, "where it ends up depends on its delays")

    def slope(_: float, cells: Floats) -> Floats:
        # The solver's own rounding would seed a strain that the model never does.
        return system.slope(np.maximum(cells, 0) * system.is_possible) + trickle

    integration = odepack.Integration(slope, start, _HORIZON, rtol=rtol, atol=atol)
    solver = integration.solver
    with odepack.exclusively():
        for _ in range(_MOST_SOLVER_STEPS):
            with np.errstate(all="ignore"):
                has_stepped = integration.step()
            if not has_stepped or not np.isfinite(solver.y).all():
                return
            yield (
                solver.t,
                np.maximum(solver.y, 0) * system.is_possible,
                solver.status == "finished",
            )
            if solver.status == "finished":
                return
