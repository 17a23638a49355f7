"""Who meets whom, and who moves where: the parts of a model that are matrices between groups."""

import functools
from collections.abc import Hashable

import numpy as np

from epiframe.engine.graph import Node, fold, over_groups, ratio
from epiframe.lowering.dynamics.demands import check_amount
from epiframe.lowering.dynamics.parameters import Values
from epiframe.lowering.dynamics.sharing import Sharing
from epiframe.lowering.meaning.quantities import Quantity
from epiframe.lowering.meaning.reading import Use
from epiframe.lowering.meaning.views import EACH, TOTAL
from epiframe.modeling.expressions.trees import Expression, Number, Selection
from epiframe.modeling.movement import MOVES
from epiframe.modeling.parts import Infection
from epiframe.modeling.strata import Floats


class Mixing:
    """The contacts and the moves of one scope."""

    def __init__(self, scope: Values, sharing: Sharing) -> None:
        self.scope, self._sharing = scope, sharing
        self._prevalences: dict[str, Node] = {}  # by declared flow

    def prevalence(self, leg: Infection) -> Node:
        """Return the share of a person's contacts that are infectious. Branches have one."""
        if (flow := self.scope.definition.declared_name(str(leg.name))) not in self._prevalences:
            self._prevalences[flow] = self._prevalence(leg)
        return self._prevalences[flow]

    def _prevalence(self, flow: Infection) -> Node:
        scope = self.scope
        by, population = self._met(flow.by), self._met(flow.population)
        check_amount(scope, flow, "population", population.value)
        is_mass_action = isinstance(flow.population, Number) and flow.population.value == 1
        if not scope.is_stratified:
            return ratio(by.value, population.value)
        if is_mass_action and by.degree == 0 and not by.value.is_opaque:
            # It is a share already, such as `I / N`, which mixes as `I` does among `N`.
            is_mass_action, population = False, scope.quantity("N", EACH)
            by = scope.combine("*", [by, population], EACH, flow.by)
        infectious = scope.used(by, flow.by, EACH, Use.COUNT)
        pooled = scope.used(population, flow.population, EACH, Use.COUNT)
        if not scope.strata.layer_names:
            return ratio(over_groups(infectious), over_groups(pooled))
        if is_mass_action:
            pooled = population.value
        elif self._pooling is not None:
            pooled = Node("mix", (pooled,), self._pooling, is_grouped=True)
        prevalence = ratio(infectious, pooled)
        met = []
        for layers, matrix in self._contacts:
            node = Node("mix", (prevalence,), matrix, is_grouped=True)
            for layer in dict.fromkeys(layers):  # two axes may each have a layer of one name
                node = scope.scaled(("layer", layer), node)
            met.append(node)
        return scope.scaled(("layer", ...), fold("+", met))

    def _met(self, people: Expression) -> Quantity[Node]:
        """Read the people whom contacts are made with. Those selected stay in their own groups."""
        scope = self.scope
        if any(isinstance(inner, Selection) for inner in scope.definition.reach_of(people)):
            total = scope.read(people, TOTAL)
            if total.is_people and total.each and total.degree == 1 and not total.multiplies_people:
                return Quantity(total.each, reads_people=True, degree=1)
        return scope.read(people, EACH)

    def _matrix(self, matrix: Floats) -> int:
        self.scope.matrices.append(matrix)
        return len(self.scope.matrices) - 1

    @functools.cached_property
    def _contacts(self) -> list[tuple[tuple[Hashable, ...], int]]:
        return [(names, self._matrix(x)) for names, x in self.scope.strata.contact_matrices()]

    @functools.cached_property
    def _pooling(self) -> int | None:
        matrix = self.scope.strata.pooling_matrix()
        return None if matrix is None else self._matrix(matrix)

    @functools.cached_property
    def movement(self) -> tuple[Node, int]:
        """Each group's rate of leaving, and the matrix that says where those who leave arrive."""
        scope = self.scope
        moves = np.asarray(scope.layout.moves)
        leaving = moves.sum(axis=1)
        arriving = (moves / np.where(leaving > 0, leaving, 1)[:, None]).T
        rate = scope.scaled(MOVES, scope.slots.weights(leaving))
        if MOVES in scope.slots.targets and not rate.is_steady:
            with scope.about("The moves"):
                self._sharing.require("their rate", rate, 0)
        return rate, self._matrix(arriving)
