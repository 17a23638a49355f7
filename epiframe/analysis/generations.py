"""The next-generation matrix of van den Driessche and Watmough, at any states of a model."""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from epiframe.engine.evaluation import Evaluator, Floats
from epiframe.engine.records import OUTSIDE, SEED_SHARE
from epiframe.lowering.dynamics.flows import ModelGraph
from epiframe.lowering.functions.evaluating import at_cells, stacked
from epiframe.lowering.generations.cases import check_generations, surroundings
from epiframe.lowering.generations.roles import Roles, cells_of
from epiframe.modeling.strata import Mask

_FLOATS_AT_ONCE = 4_000_000


class Generations:
    """How one more case in each infected cell changes every infected cell."""

    def __init__(self, scope: ModelGraph, roles: Roles) -> None:
        self.scope, self.infected = scope, cells_of(scope, roles.infected)
        layout = scope.layout
        channels, routes = layout.wiring()
        self.sources: NDArray[np.int64] = channels["source"]
        changes = np.zeros((layout.cells, layout.channels))
        has_source = np.flatnonzero(self.sources != OUTSIDE)
        changes[self.sources[has_source], has_source] = -1
        counts = channels["last_route"] - channels["first_route"]
        changes[routes["target"], np.repeat(np.arange(layout.channels), counts)] += routes["share"]
        self.changes = changes[self.infected]  # by infected cell and channel
        is_new = [passage.flow in roles.new_infections for passage in layout.passages]
        self.is_new: Mask = np.repeat(is_new, layout.groups)
        self.rates = [scope.steady_rate(passage) for passage in layout.passages]
        check_generations(scope, roles)
        self.held = surroundings(scope, roles, self.rates)

    def at(self, cells: Floats) -> Floats:
        """Return the people per day that a case sets moving, by channel and infected cell."""
        return next(self.along(at_cells(self.scope, cells)))

    def along(self, values: Evaluator) -> Iterator[Floats]:
        """Do as `at` does, for each of an evaluator's points."""
        at_once = max(1, _FLOATS_AT_ONCE // (len(values.state) * (len(self.infected) + 1)))
        for first in range(0, values.points, at_once):
            yield from self._per_case(values, np.arange(first, min(first + at_once, values.points)))

    def number(
        self, per_case: Floats, counted: Mask | None = None, cells: Mask | None = None
    ) -> float:
        """Return the spectral radius.

        Parameters
        ----------
        counted : the channels whose infections make a generation; the rest are steps on the way
        cells : the infected cells to consider
        """
        counted = self.is_new if counted is None else counted
        changes, per_case = (
            (self.changes, per_case) if cells is None else (self.changes[cells], per_case[:, cells])
        )
        return _spectral_radius((changes * counted) @ per_case, -(changes * ~counted) @ per_case)

    def leads_to(self, per_case: Floats) -> Mask:
        """Mark, for each infected cell (a row), those (columns) whose cases add to it."""
        return np.asarray((self.changes > 0) @ (per_case > 0))

    def reached(self, per_case: Floats, seeds: Mask) -> Mask:
        """Mark the infected cells that cases in some of them lead to, in time."""
        if seeds.all():
            return seeds
        leads_to = self.leads_to(per_case)
        while ((more := seeds | leads_to[:, seeds].any(axis=1)) != seeds).any():
            seeds = more
        return seeds

    def _per_case(self, values: Evaluator, points: NDArray[np.intp]) -> Floats:
        infected = self.infected
        trials = len(infected) + 1  # the last has no case at all
        which = np.repeat(points, trials)

        def spread(array: Floats) -> Floats:
            return array if array.shape[-1] == 1 else array[..., which]

        state = values.state[:, which]
        seed = SEED_SHARE * np.maximum(
            values.state[: self.scope.layout.people, points].max(axis=0), 1e-200
        )
        state[infected] = np.kron(seed, np.eye(len(infected), trials))
        overrides = {slot: spread(value) for slot, value in values.slot_overrides.items()}
        seeded = Evaluator(
            values.groups,
            spread(values.time),
            state,
            values.slots,
            values.matrices,
            values.call,
            overrides,
        )
        for node in self.held:
            seeded.hold(node, spread(values(node)))
        for delay in self.scope.delays:  # a case counts the same, however late it acts
            if delay.source is not None and delay.node not in self.held:
                seeded.hold(delay.node, seeded(delay.source))
        moving = stacked(self.rates, seeded).reshape(-1, len(points), trials).transpose(1, 0, 2)
        return np.asarray((moving[..., :-1] - moving[..., -1:]) / seed[:, None, None])


def _spectral_radius(new_infections: Floats, transitions: Floats) -> float:
    entries = np.flatnonzero(new_infections.any(axis=1))
    if not (np.isfinite(new_infections).all() and np.isfinite(transitions).all()):
        return math.nan
    if not len(entries):
        return 0.0
    try:
        stays = np.linalg.solve(transitions, np.eye(len(transitions))[:, entries])
    except np.linalg.LinAlgError:  # some never cease to be infected
        return math.inf
    return float(np.abs(np.linalg.eigvals(new_infections[entries] @ stays)).max())
