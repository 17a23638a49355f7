"""A model as autonomous differential equations, with what a search for its equilibria needs."""

import contextlib
import functools
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from epiframe.analysis.generations import Generations
from epiframe.engine.evaluation import Floats
from epiframe.engine.graph import ZERO
from epiframe.engine.memory import Block, Template
from epiframe.engine.primitives import call
from epiframe.engine.records import Stepper
from epiframe.errors import ModelError
from epiframe.lowering.code.routines import Routines
from epiframe.lowering.dynamics.flows import ModelGraph
from epiframe.lowering.functions.evaluating import (
    at_cells,
    evaluator,
    initial_cells,
    stacked,
    typical,
)
from epiframe.lowering.generations.roles import cells_of, roles_in
from epiframe.modeling.strata import Mask

NEGLIGIBLE = 1e-12  # of the population


class System:
    """The equations, leaving out the dead, who may go on piling up, and strains never seeded."""

    def __init__(self, scope: ModelGraph) -> None:
        self.scope, compartments = scope, scope.definition.compartments
        self.changes = scope.net_changes(scope.rates)
        self.changes += [ZERO] * (len(scope.initial) - len(self.changes))
        self.initial = initial_cells(scope)
        self.initial[scope.layout.people :] = 0  # no flow reads what is there
        self.size = max(float(self.initial.sum()), 1e-300) if self.initial.any() else 1.0
        sources = {ends.source for ends in scope.layout.ends.values()}
        graves = [n for n, c in compartments.items() if not c.alive and n not in sources]
        self.is_free = np.arange(scope.layout.cells) < scope.layout.people
        self.is_free[cells_of(scope, graves)] = False
        self.infected = np.zeros(scope.layout.cells, dtype=bool)
        self.is_possible = ~self.infected  # it will be False for a strain never seeded
        self.strains: list[Mask] = []  # the sets of infected cells that keep each other going
        self.generations: Generations | None = None
        with contextlib.suppress(ModelError):  # a model need not be about infection at all
            self.generations = Generations(scope, roles_in(scope))
        if self.generations is not None:
            self._find_strains(self.generations)

    def _find_strains(self, generations: Generations) -> None:
        from scipy.sparse.csgraph import connected_components  # noqa: PLC0415 (slow to import)

        cells = np.array(generations.infected)
        state, count = typical(self.scope).state[:, 0], len(self.initial)
        state = np.append(self.spread(state[:count]), state[count:])
        per_case = next(generations.along(evaluator(self.scope, state=state[:, None])))
        seeds = (self.initial[cells] > 0) | (self.slopes(self.initial[:, None])[cells, 0] > 0)
        is_present = generations.reached(per_case, seeds if seeds.any() else ~seeds)
        self.infected[cells[is_present]], self.is_free[cells[~is_present]] = True, False
        self.is_possible[cells[~is_present]] = False
        leads_to = generations.leads_to(per_case)
        count, labels = connected_components(leads_to, connection="strong")
        for members in [is_present & (labels == label) for label in range(count)]:
            if leads_to[np.ix_(members, members)].any():
                self.strains.append(np.isin(np.arange(len(self.initial)), cells[members]))

    def spread(self, cells: Floats) -> Floats:
        """Put some people in every group, if flows could take them to one that begins empty."""
        if not self.scope.layout.has_crossings:
            return cells
        by_group = cells.reshape(-1, self.scope.layout.groups)
        return np.asarray((by_group + by_group.mean(axis=1, keepdims=True)) / 2).ravel()

    def slopes(self, cells: Floats) -> Floats:
        """Return the change per day at each column of cells."""
        return stacked(self.changes, at_cells(self.scope, cells))

    @functools.cached_property
    def slope(self) -> Callable[[Floats], Floats]:
        """A function that does as `slopes` for one state, in machine code if it can."""
        scope = self.scope
        if scope.calls:
            return lambda cells: self.slopes(cells[:, None])[:, 0]
        routines, ones = Routines(scope), scope.slots.weights(np.ones(scope.layout.groups))
        routine = routines.add([change * ones for change in self.changes])
        code, count = routines.compile(), len(self.initial)
        arrays = {
            "context.slots": np.array(scope.slots.values),
            "context.scratch": np.zeros(routines.module.scratch),
            "time": np.zeros(1),
            "state": np.zeros(count + scope.layout.channels),
            "slopes": np.zeros(count),
        }
        block = Block(Template(Stepper(context=code.context), arrays))

        def compiled(cells: Floats, _: object = code) -> Floats:
            room, block["state"][:count] = block.record, cells
            call(routine, room.time, room.state, room.slopes, room.context)
            return block["slopes"].copy()

        return compiled

    @functools.cached_property
    def conserved(self) -> Floats:
        """The weighted sums of cells that never change, such as a closed population."""
        count = len(self.initial)
        trials = (
            np.random.default_rng(0).uniform(0.1, 1, (count, 2 * count + 4)) * self.size / count
        )
        trials[~self.is_free] = self.initial[~self.is_free, None]
        directions, strengths, _ = np.linalg.svd(self.slopes(trials)[self.is_free])
        return np.asarray(directions[:, strengths <= 1e-12 * strengths.max()].T)

    def is_at_rest(self, cells: Floats) -> bool:
        """Tell whether the change in every cell is negligible beside the flows through it."""
        scope = self.scope
        rates = np.abs(stacked(scope.rates, at_cells(scope, cells))[:, 0])
        sources, turnover = scope.layout.wiring()[0]["source"], np.zeros(len(cells))
        np.add.at(turnover, sources[sources >= 0], rates[sources >= 0])
        is_negligible = (
            np.abs(self.slopes(cells[:, None])[:, 0]) <= 1e-8 * turnover + 1e-14 * self.size
        )
        return bool(is_negligible[self.is_free].all())

    def is_stable(self, root: Floats) -> bool:
        """Tell whether nothing grows away from an equilibrium, not even a strain that it lacks."""
        return not len(self._growths(root))

    def is_saddle(self, root: Floats) -> bool:
        """Tell whether an equilibrium lies between two fates, and not just inside a cycle."""
        return bool((self._growths(root).imag == 0).any())

    def _growths(self, root: Floats) -> NDArray[np.complex128]:
        jacobian = self.linearised(root)[1]
        growths = np.linalg.eigvals(jacobian).astype(np.complex128)
        return np.asarray(growths[growths.real >= 1e-6 * np.abs(jacobian).max()])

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
