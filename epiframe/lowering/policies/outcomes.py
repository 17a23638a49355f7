"""Lowers outcomes to the engine's measures, and to a routine that combines them."""

from collections.abc import Callable, Mapping, Sequence

import attrs
import numpy as np

from epiframe.engine.graph import ZERO, Node, fold, in_order, operation, over_groups
from epiframe.engine.records import Family, Gauge, Measure
from epiframe.errors import ModelError, unknown
from epiframe.lowering.code.graph_properties import sides_compared
from epiframe.lowering.dynamics.scope import Check
from epiframe.lowering.meaning.quantities import Ambiguity, Quantity
from epiframe.lowering.meaning.reading import Use
from epiframe.lowering.meaning.views import TOTAL, View, unpacked
from epiframe.lowering.policies.copies import selection_of
from epiframe.lowering.policies.rules import Policies, Policy
from epiframe.modeling.declared import fingerprint
from epiframe.modeling.expressions.trees import Expression, Name, Operation, walk
from epiframe.modeling.outcomes import (
    Activations,
    DaysActive,
    Duration,
    Final,
    Integral,
    Outcome,
    Peak,
    PeakTime,
    Spend,
    Total,
    is_discounted,
)
from epiframe.modeling.strata import Mask, Strata


def shares_a_cost(policy: Policy, mask: Mask, strata: Strata) -> bool:
    """Tell whether a policy has a cost, and is for both some marked groups and others."""
    marked = mask[strata.mask(selection_of(policy.group))]
    costs = (policy.intervention.cost_per_day, policy.intervention.cost_once)
    has_cost = any(isinstance(cost, Expression) or cost for cost in costs)
    return bool(has_cost and marked.any() and not marked.all())


class Measures:
    """The measures of a plan. Their order depends on the outcomes alone."""

    def __init__(self, policies: Policies, family: Family, absent: frozenset[str]) -> None:
        self.policies, self.routines, self.scope = policies, policies.routines, policies.scope
        self.family = family
        self.absent = absent  # interventions that other scenarios have, and so are no misspelling
        self.measures: list[Measure] = []
        self.activity_slot = self.scope.slots.reserve(len(policies.rules))
        self._known: dict[tuple[Gauge, str, View], Measure] = {}
        self._by_group: dict[Node, Callable[[], None]] = {}
        self._finals: set[Node] = set()

    def lower(self, outcomes: Mapping[str, Expression]) -> list[Node]:
        """Return each outcome in terms of the measures and the final state."""
        nodes = []
        for name, expression in outcomes.items():
            with self.scope.about(f"Outcome {name!r}"):
                self.scope.lower_outcome = self._outcome
                node = self.scope.value(expression, TOTAL, Use.SHOWN)
                self.scope.lower_outcome = None
                self._check(expression, node)
            nodes.append(node)
        # An integral by group is a measure for each, so it is taken only if a product needs it.
        for node in in_order(nodes):
            self._by_group.pop(node, lambda: None)()
        return nodes

    def _check(self, expression: Expression, node: Node) -> None:
        unmeasured = in_order([node], lambda inner: inner not in self._finals)
        is_loose = any(n.op in ("state", "call") for n in unmeasured if n not in self._finals)
        if is_loose or not any(isinstance(inner, Outcome) for inner in walk(expression)):
            raise ModelError(
                f"{expression} changes over the run, or is not measured in it. Say which "
                "number you mean, with ef.Final, ef.Peak, ef.Integral or ef.Total."
            )
        names = [x.name for x in walk(self.scope.definition.by_name(expression)) if type(x) is Name]
        for name in [name for name in names if self.scope.can_change(self.scope.named(name))]:
            message = (
                f"{name} changes over the run, and is taken as it stands at the end. If that is "
                f"meant, write ef.Final({name!r}). To use its value at each moment, put it inside, "
                f"as in ef.Integral('{name} * infection')."
            )
            self.scope.note(Ambiguity("final", message))

    def _outcome(self, outcome: Outcome, view: View) -> Quantity[Node]:
        self.scope.lower_outcome = None  # one outcome cannot be measured inside another
        try:
            if not isinstance(outcome, (Final, Total, Integral)):
                return Quantity(self._measured(outcome, view), reads_people=True)
            return self._of_people(outcome, view)
        finally:
            self.scope.lower_outcome = self._outcome

    def _of_people(self, outcome: Final | Total | Integral, view: View) -> Quantity[Node]:
        """Measure what is people if its expression is, and so can be weighted by group."""
        is_total = isinstance(outcome, Total)
        expression = Operation("cumulative", (outcome.flow,)) if is_total else outcome.expr  # type: ignore[union-attr]
        inner = self.scope.read(expression, view)
        # Parameters that differ may yet meet people outside, so their ambiguities wait until then.
        is_open = inner.is_parameter and not inner.value.is_opaque
        node = inner.value if is_open else self.scope.used(inner, expression, view, Use.SHOWN)
        each = inner.each if inner.is_people or is_open else None
        if isinstance(outcome, Integral) or (isinstance(outcome, Total) and is_discounted(outcome)):
            kind = Gauge.DISCOUNTED_COUNT
            if isinstance(outcome, Integral):
                kind = Gauge.SUM_OF_STEPS if outcome.rule == "steps" else Gauge.INTEGRAL
            slot = self._slot(kind, outcome, view, lambda m: self._integral(m, outcome, node))
            node, each = Node("slot", index=slot), each and self._integrals(kind, outcome, each)
        else:
            node, each = node + ZERO, each and each + ZERO
            self._finals.update(filter(None, (node, each)))
        if is_open:
            return attrs.evolve(inner, value=node, each=each)
        return Quantity(node, reads_people=True, each=each, is_people=each is not None, degree=1)

    def _integrals(self, kind: Gauge, integral: Integral | Total, each: Node) -> Node:
        slots = self.scope.slots
        node = slots.variables(np.zeros(slots.groups))
        slots.reserve(1)  # each measure also writes to the slot after its own

        def measure_each() -> None:
            for group, is_own in enumerate(np.eye(slots.groups)):
                measure = Measure(kind=kind, subject=-1, slot=int(node.index) + group)
                own = operation("where", slots.weights(is_own), each, ZERO)
                self._integral(measure, integral, over_groups(own))
                self.measures.append(measure)

        self._by_group[node] = measure_each
        return node

    def _measured(self, outcome: Outcome, view: View) -> Node:
        if isinstance(outcome, (Peak, PeakTime)):
            node = self.scope.value(outcome.expr, view, Use.SHOWN)
            slot = self._slot(Gauge.PEAK, outcome.expr, view, lambda m: self._peak(m, node))
            return Node("slot", index=slot + isinstance(outcome, PeakTime))
        if isinstance(outcome, Spend):
            self._check_cost_by_group(view)
            daily = self._slot(
                Gauge.INTEGRAL, outcome, view, lambda m: self._moving_costs(m, outcome, view)
            )
            rest = self._slot(
                Gauge.SPEND, outcome, view, lambda m: self._other_costs(m, outcome, view)
            )
            return Node("slot", index=daily) + Node("slot", index=rest)
        if isinstance(outcome, Duration):
            truth = self.scope.condition(outcome.condition, view)
            slot = self._slot(Gauge.DURATION, outcome, view, lambda m: self._duration(m, truth))
        elif isinstance(outcome, (DaysActive, Activations)):
            kind = Gauge.DAYS_ACTIVE if isinstance(outcome, DaysActive) else Gauge.ACTIVATIONS
            has_copies = any(p.group and p.name == outcome.name for p in self.policies.policies)
            seen = view if has_copies else TOTAL
            slot = self._slot(kind, outcome, seen, lambda m: self._of_rule(m, outcome.name, seen))
        else:
            raise ModelError(f"{type(outcome).__name__} is not an outcome that can be measured.")
        return Node("slot", index=slot)

    def _slot(
        self, kind: Gauge, subject: Expression, view: View, describe: Callable[[Measure], None]
    ) -> int:
        key = kind, fingerprint(subject), view
        if key not in self._known:
            measure = Measure(kind=kind, subject=-1, slot=self.scope.slots.reserve(2))
            describe(measure)
            self.measures.append(measure)
            self._known[key] = measure
        return self._known[key].slot

    def _peak(self, measure: Measure, node: Node) -> None:
        measure.value = self.routines.value(node)
        if node.op == "state" and node.index < self.scope.layout.cells:
            measure.subject = int(node.index)

    def _discount(self, measure: Measure, discount: Expression) -> None:
        node = self.scope.value(discount)
        if not node.is_steady:
            raise ModelError("a discount rate cannot change over the run.")
        self.scope.checks.append(
            Check(f"The discount rate {discount} (3.5% is 0.035)", node, low=0, high=1)
        )
        measure.discount = self.routines.reading(node)

    def _integrand(self, measure: Measure, node: Node) -> None:
        measure.value = self.routines.value(node)
        if pairs := sides_compared([node], corners=True):
            measure.breaks = self.routines.condition(node, pairs)

    def _integral(self, measure: Measure, integral: Integral | Total, node: Node) -> None:
        has_steps = self.family in (Family.FIXED, Family.CHAIN_BINOMIAL)
        if measure.kind == Gauge.SUM_OF_STEPS and not has_steps:
            raise ModelError('rule="steps" needs a solver with a fixed step, such as ef.Euler(1).')
        self._integrand(measure, node)
        self._discount(measure, integral.discount)

    def _check_cost_by_group(self, view: View) -> None:
        policies, strata = self.policies.policies, self.scope.strata
        if view.mask is None:
            return
        is_shared = any(shares_a_cost(p, unpacked(view.mask, strata), strata) for p in policies)
        if is_shared or not (self.absent or any(policy.group for policy in policies)):
            raise ModelError(
                "what interventions cost is not kept by group, so it has no sel, unless all that "
                "have a cost have each=, on the axis that is selected."
            )

    def _is_seen(self, view: View) -> list[bool]:
        """Tell, for each rule, whether it is for any of the groups in a view."""
        strata = self.scope.strata
        mask = unpacked(view.mask, strata)
        return [
            bool(mask[strata.mask(selection_of(p.group))].any()) for p in self.policies.policies
        ]

    def _weigh(self, measure: Measure, weights: Sequence[float]) -> None:
        measure.weight_slot = self.scope.slots.reserve(len(weights))
        self.scope.slots.values[measure.weight_slot :] = map(float, weights)

    def _other_costs(self, measure: Measure, spend: Spend, view: View) -> None:
        self._discount(measure, spend.discount)
        if view.mask is not None:
            self._weigh(measure, self._is_seen(view))

    def _moving_costs(self, measure: Measure, spend: Spend, view: View) -> None:
        costs = [
            operation("where", Node("slot", index=self.activity_slot + index), cost, ZERO)
            for index, cost in self.policies.moving_costs.items()
        ]
        costs += [self.scope.sums.total(x, view) for x in self.policies.moving_costs_of_copies]
        self._integrand(measure, fold("+", costs))
        self._discount(measure, spend.discount)

    def _duration(self, measure: Measure, truth: Node) -> None:
        measure.breaks = self.routines.condition(truth)

    def _of_rule(self, measure: Measure, name: str, view: View) -> None:
        identities = {policy.name: policy.identity for policy in self.policies.policies}
        if name not in identities and name not in self.absent:
            raise ModelError(unknown("intervention", name, {*identities, *self.absent}, "The run"))
        measure.subject = identities.get(name, -1)
        policies, strata = self.policies.policies, self.scope.strata
        if not any(policy.group and policy.name == name for policy in policies):
            return
        weights: Sequence[float] = self._is_seen(view)
        if measure.kind == Gauge.DAYS_ACTIVE:
            shares = strata.shares_within(unpacked(view.mask, strata))
            weights = [shares[strata.mask(selection_of(p.group))].sum() for p in policies]
        self._weigh(measure, [x * (p.name == name) for x, p in zip(weights, policies, strict=True)])
