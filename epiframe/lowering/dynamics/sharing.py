"""Lowers how a flow's people are shared: among its branches, and among groups by priority."""

import functools
import math
from collections.abc import Callable

import numpy as np

from epiframe.engine.graph import ONE, ZERO, Node, fold, operation, rewrite
from epiframe.engine.records import Family
from epiframe.engine.schemes import Scheme
from epiframe.errors import ModelError
from epiframe.lowering.dynamics.parameters import Values
from epiframe.lowering.dynamics.scope import Check
from epiframe.lowering.dynamics.tiers import HANDOVER, Tiers
from epiframe.lowering.meaning.reading import Use
from epiframe.lowering.meaning.views import EACH, TOTAL
from epiframe.modeling.allocation import Allocation
from epiframe.modeling.expressions.trees import Expression
from epiframe.modeling.strata import Mask

_ROUNDING = 1e-9
_JUST_UNDER = 1 - 1e-13  # so that rounding does not add a whole person to a quota


class Sharing:
    """The shares and allocations of one scope, by declared flow."""

    def __init__(self, scope: Values) -> None:
        self.scope = scope
        self.watched: list[Check] = []  # ranges that must hold throughout a run
        self._shares: dict[str, Node] = {}
        self._allocated: dict[str, tuple[Node, Tiers]] = {}

    def require(
        self, role: str, node: Node, low: float, high: float = math.inf, groups: Mask | None = None
    ) -> None:
        """Hold a value to a range before a run and, if it can change, during it."""
        scope = self.scope
        check = Check(f"{scope.subject}: {role}", node, low, high, groups=groups)
        scope.checks += [] if node.uses_state else [check]
        self.watched += [check] if scope.can_change(node) else []

    def faults(self) -> list[Node]:
        """Return conditions that hold where a watched value is out of its range."""
        found = []
        for check in self.watched:
            is_right = operation(">=", check.node, check.low)
            if check.high < math.inf:
                is_right = operation("and", is_right, operation(">=", check.high, check.node))
            fault = operation("not", is_right)
            is_partial = check.groups is not None and fault.is_grouped
            mask = self.scope.slots.weights(np.asarray(check.groups)) if is_partial else None
            found.append(fault if mask is None else fault * mask)
        return found

    def share_of(self, leg: str) -> Node:
        """Return a leg's share of its flow. The branches of one flow are lowered together."""
        if leg not in self.scope.definition.shares:
            return ONE
        if leg not in self._shares:
            scope, definition = self.scope, self.scope.definition
            legs = definition.legs_of(definition.declared_name(leg))
            groups = np.any([scope.layout.origins(name) for name in legs], axis=0)
            shares = {name: self._share(name, groups) for name in legs}
            whole = fold("+", shares.values())
            self.require("the sum of its shares", whole, 1 - _ROUNDING, 1 + _ROUNDING, groups)
            self._shares |= {name: operation("maximum", x, ZERO) for name, x in shares.items()}
        return self._shares[leg]

    def _share(self, leg: str, groups: Mask) -> Node:
        scope = self.scope
        share, target = scope.definition.shares[leg], scope.definition.legs[leg].target
        quantity = scope.read(share, EACH)
        node = scope.used(quantity, share, EACH, Use.RATE)
        is_own = node.uses_state or quantity.labelled_axes & scope.layout.ends[leg].axes
        if is_own and node.is_grouped and (scope.layout.origins(leg) != groups).any():
            raise ModelError(
                f"its branches enter different groups, each with its own value of {share}, so the "
                "shares need not add up. Select the groups that it is to be read in."
            )
        self.require(f"the share of {target}", node, -_ROUNDING, 1 + _ROUNDING, groups)
        return node

    def allocated(self, flow: str, allocation: Allocation, arriving: Callable[[], Node]) -> Node:
        """Return the people per day that a declared flow takes from each group."""
        if flow not in self._allocated:
            tiers = self._tiers(flow, allocation, arriving())
            self._allocated[flow] = tiers.flowing(self._handover), tiers
        return self._allocated[flow][0]

    @functools.cached_property
    def _handover(self) -> Node:
        return self.scope.slots.fixed(HANDOVER)

    def _tiers(self, flow: str, allocation: Allocation, arriving: Node) -> Tiers:
        scope, strata = self.scope, self.scope.strata
        legs = scope.definition.legs_of(flow)
        ends, origins = [scope.layout.ends[x] for x in legs], scope.layout.origins(legs[0])
        kept = frozenset(axis.name for axis in strata.axes if not axis.begins_in_first)
        kept = kept.intersection(*[x.crossing.kept for x in ends if x.crossing])

        def pooled(node: Node) -> Node:
            return scope.sizes.arithmetic.add_up(node, kept)

        quota, moved = None, ZERO
        if allocation.uptake is not None:
            quota = self._uptake(allocation.uptake, origins) * pooled(self._people()) * _JUST_UNDER
            moved = pooled(scope.passed(flow, None).value)
        masks = [scope.slots.weights(mask) for mask in allocation.order.masks(strata, origins)]
        supply, held = self._supply(flow, allocation.total), scope.people_in(str(ends[0].source))
        return Tiers(supply, masks, held, arriving, quota, moved, pooled)

    def _supply(self, flow: str, total: Expression) -> Node:
        scope = self.scope
        branches = [name for name in scope.definition.legs_of(flow) if name != flow]
        quantity = scope.read(total, TOTAL)
        if quantity.is_parameter:
            raise ModelError(
                f"allocate hands out one supply, but {total} differs between groups. For a supply "
                "of their own, give those groups a flow of their own, on a selection."
            )
        supply = scope.scaled(("part", flow), scope.used(quantity, total, TOTAL, Use.NUMBER))
        if supply.is_grouped or any(("part", name) in scope.slots.targets for name in branches):
            raise ModelError(
                "allocate hands out one supply, so Scale can act only on the whole flow. To stop "
                "some groups, make uptake a parameter and Set theirs to 0."
            )
        self.require(f"its supply, {total},", supply, 0)
        return operation("maximum", supply, ZERO)

    def _uptake(self, uptake: Expression, groups: Mask) -> Node:
        node = self.scope.value(uptake, EACH, Use.RATE)
        self.require(f"its uptake, {uptake},", node, 0, 1, groups)
        return node

    def _people(self) -> Node:
        """Return the living in each group on day 0."""
        scope, living = self.scope, self.scope.definition.living
        people = fold("+", [scope.initial[scope.layout.stages[name][0]] for name in living])
        if scope.can_change(people):
            raise ModelError(
                "uptake is a share of the people on day 0, but an initial value uses something "
                "that changes during the run. Give the initial values parameters of their own."
            )
        return people

    def for_scheme(self, rates: list[Node], scheme: Scheme) -> list[Node]:
        """Make the allocations in some rates suit a solver."""
        scope = self.scope
        if scheme.family == Family.CHAIN_BINOMIAL:
            self._refuse_branches_of_totals()
        if not self._allocated or scheme.family in (Family.ADAPTIVE, Family.FOREIGN):
            return rates
        length = scope.slots.fixed(scheme.dt)
        swaps = {self._handover: length}
        if scheme.is_stochastic:
            is_exact = scheme.family == Family.GILLESPIE
            found = self._allocated.values()
            swaps = {node: x.one_by_one() if is_exact else x.in_steps(length) for node, x in found}
        return rewrite(rates, swaps.get)

    def _refuse_branches_of_totals(self) -> None:
        definition, layout = self.scope.definition, self.scope.layout
        for name in layout.totals:
            flow = definition.declared_name(name)
            if layout.ends[name].source and len(definition.legs_of(flow)) > 1:
                raise ModelError(
                    f"Flow {flow!r}: ChainBinomial draws totals one after another, so as the "
                    "source ran out the first branch would get more than its share. Use "
                    "ef.Gillespie(), or lead the total to a compartment that branches at a rate."
                )
