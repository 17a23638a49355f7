"""The state at which nothing changes, with the parameters of day 0."""

import contextlib
import warnings

import numpy as np
import pandas as pd

from epiframe.analysis.roles import cells_of, roles_in
from epiframe.engine.evaluation import Floats
from epiframe.errors import ModelError
from epiframe.lowering.dynamics import Dynamics
from epiframe.lowering.snapshots import evaluator, stacked
from epiframe.modeling.definition import Definition

_INFECTED_SHARES = (1e-2, 0.3, 1e-4)  # where Newton's method is started
_NEWTON_STEPS = 80
_NEGLIGIBLE = 1e-12  # of the population
_HORIZON = 1e8  # days
_MOST_SOLVER_STEPS = 20_000


class _System:
    """The differential equations, leaving out the dead, who may go on piling up."""

    def __init__(self, definition: Definition) -> None:
        self.scope = scope = Dynamics(definition)
        scope.lower_everything()
        self.infected = np.zeros(scope.layout.cells, dtype=bool)
        with contextlib.suppress(ModelError):  # a model need not be about infection at all
            self.infected[cells_of(scope, roles_in(scope).infected)] = True
        sources = {ends.source for ends in scope.layout.ends.values()}
        graves = [n for n, c in definition.compartments.items() if not c.alive and n not in sources]
        self.is_free = np.ones(scope.layout.cells, dtype=bool)
        self.is_free[cells_of(scope, graves)] = False
        self.changes = scope.net_changes(scope.rates)
        self.initial = stacked(scope.initial, evaluator(scope))[:, 0]
        self.size = max(float(self.initial.sum()), 1e-300) if self.initial.any() else 1.0

    def slopes(self, cells: Floats) -> Floats:
        """Return the change per day at each column of cells."""
        totals = np.zeros((self.scope.layout.channels, cells.shape[1]))
        return stacked(self.changes, evaluator(self.scope, state=np.vstack([cells, totals])))

    def conserved(self) -> Floats:
        """Find the weighted sums of cells that never change, such as a closed population."""
        count = len(self.initial)
        trials = (
            np.random.default_rng(0).uniform(0.1, 1, (count, 2 * count + 4)) * self.size / count
        )
        directions, strengths, _ = np.linalg.svd(self.slopes(trials)[self.is_free])
        return np.asarray(directions[:, strengths <= 1e-12 * strengths.max()].T)

    def is_at_rest(self, cells: Floats) -> bool:
        """Tell whether the change in every cell is negligible beside the flows through it."""
        slopes, jacobian = self.linearised(cells)
        turnover = np.abs(jacobian) @ (cells[self.is_free] + _NEGLIGIBLE * self.size)
        return bool((np.abs(slopes) <= 1e-9 * turnover + 1e-14 * self.size).all())

    def linearised(self, cells: Floats, *, per_case: bool = False) -> tuple[Floats, Floats]:
        """Return the free cells' slopes and Jacobian.

        Dividing the infected cells' slopes by the number of cases leaves only endemic roots.
        """
        nudges = 1e-7 * (cells + 1e-9 * self.size)
        trials = np.column_stack([cells, (cells[:, None] + np.diag(nudges))[:, self.is_free]])
        slopes = self.slopes(trials)
        if per_case:
            slopes[self.infected] *= self.size / trials[self.infected].sum(axis=0)
        slopes = slopes[self.is_free]
        return slopes[:, 0], (slopes[:, 1:] - slopes[:, :1]) / nudges[self.is_free]


def equilibrium(definition: Definition) -> "pd.Series[float]":
    """Return the endemic equilibrium if there is one, and otherwise where the model ends up."""
    system = _System(definition)
    with np.errstate(all="ignore"):
        cells = _endemic(system) if system.infected.any() else None
        if cells is None:
            cells = _long_run(system)
        is_filling = system.slopes(cells[:, None])[:, 0] > 1e-12 * system.size
    cells = np.where(cells < _NEGLIGIBLE * system.size, 0.0, cells)
    cells[is_filling & ~system.is_free] = np.inf
    names = list(definition.compartments)
    return pd.Series([cells[cells_of(system.scope, [name])].sum() for name in names], names)


def _endemic(system: _System) -> Floats | None:
    """Prefer a stable root. An unstable one, inside a lasting cycle, is still the equilibrium."""
    groups, conserved, unstable = system.scope.layout.groups, system.conserved(), None
    people = system.initial.reshape(-1, groups).sum(axis=0)
    healthy = system.is_free & ~system.infected
    for share in _INFECTED_SHARES:
        weights = system.infected * share / system.infected.sum() + healthy / max(healthy.sum(), 1)
        guess = (weights.reshape(-1, groups) * groups * people).ravel()
        root = _newton(system, np.where(system.is_free, guess, system.initial), conserved)
        if root is not None:
            jacobian = system.linearised(root)[1]
            if np.linalg.eigvals(jacobian).real.max() < 1e-6 * np.abs(jacobian).max():
                return root
            unstable = root
    return unstable


def _newton(system: _System, cells: Floats, conserved: Floats) -> Floats | None:
    free = system.is_free
    for _ in range(_NEWTON_STEPS):
        slopes, jacobian = system.linearised(cells, per_case=True)
        rows = np.vstack([jacobian, conserved])
        errors = np.concatenate([slopes, conserved @ (cells - system.initial)[free]])
        if not (np.isfinite(rows).all() and np.isfinite(errors).all()):
            return None
        scales = np.maximum(np.abs(rows).max(axis=1), 1e-300)
        step = np.linalg.lstsq(rows / scales[:, None], -errors / scales, rcond=1e-13)[0]
        cells[free] = np.maximum(cells[free] + step, 0.1 * cells[free])
        if cells[system.infected].sum() < 1e-3 * _NEGLIGIBLE * system.size:
            return None
        if (np.abs(step) <= 1e-12 * cells[free] + 0.1 * _NEGLIGIBLE * system.size).all():
            is_endemic = cells[system.infected].sum() > 100 * _NEGLIGIBLE * system.size
            return cells if is_endemic and system.is_at_rest(cells) else None
    return None


def _long_run(system: _System) -> Floats:
    from scipy.integrate import LSODA  # noqa: PLC0415 (slow to import)

    def slope(_: float, cells: Floats) -> Floats:
        return system.slopes(np.maximum(cells, 0)[:, None])[:, 0]

    atol = 1e-4 * _NEGLIGIBLE * system.size
    solver = LSODA(slope, 0, system.initial, _HORIZON, rtol=1e-11, atol=atol)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for _ in range(_MOST_SOLVER_STEPS):
            solver.step()
            if solver.status != "running" or not np.isfinite(solver.y).all():
                break
    cells: Floats = np.maximum(solver.y, 0)
    if solver.status != "finished" or not np.isfinite(cells).all() or not system.is_at_rest(cells):
        title = system.scope.definition.title
        raise ModelError(f"{title} has no equilibrium that can be found: it grows, or cycles.")
    return cells
