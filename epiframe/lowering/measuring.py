"""Lowers outcomes to the engine's measures, and to a routine that combines them."""

from collections.abc import Callable, Mapping

from epiframe.engine.graph import ZERO, Node, fold, in_order, operation
from epiframe.engine.records import Family, Gauge, Measure
from epiframe.errors import ModelError, blaming, unknown
from epiframe.lowering.policies import Policies
from epiframe.lowering.scope import Check
from epiframe.lowering.traits import sides_compared
from epiframe.modeling.declared import fingerprint
from epiframe.modeling.expressions import Expression, Operation, walk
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
)


class Measuring:
    """The measures of a plan. Their order depends on the outcomes alone."""

    def __init__(self, policies: Policies, family: Family, absent: frozenset[str]) -> None:
        self.policies, self.routines, self.scope = policies, policies.routines, policies.scope
        self.family = family
        self.absent = absent  # interventions that other scenarios have, and so are no misspelling
        self.measures: list[Measure] = []
        self.activity_slot = self.scope.slots.reserve(len(policies.rules))
        self._known: dict[tuple[Gauge, str], Measure] = {}
        self._finals: set[Node] = set()

    def lower(self, outcomes: Mapping[str, Expression]) -> list[Node]:
        """Return each outcome in terms of the measures and the final state."""
        nodes = []
        for name, expression in outcomes.items():
            with blaming(f"Outcome {name!r}"):
                self.scope.lower_outcome = self._outcome
                node = self.scope.value(expression)
                self.scope.lower_outcome = None
                unmeasured = in_order([node], lambda inner: inner not in self._finals)
                is_loose = any(
                    n.op in ("state", "call") for n in unmeasured if n not in self._finals
                )
                if is_loose or not any(isinstance(inner, Outcome) for inner in walk(expression)):
                    raise ModelError(
                        f"{expression} changes over the run, or is not measured in it. Say which "
                        "number you mean, with ef.Final, ef.Peak, ef.Integral or ef.Total."
                    )
            nodes.append(node)
        return nodes

    def _outcome(self, outcome: Outcome) -> Node:
        self.scope.lower_outcome = None  # one outcome cannot be measured inside another
        try:
            return self._measured(outcome)
        finally:
            self.scope.lower_outcome = self._outcome

    def _measured(self, outcome: Outcome) -> Node:
        if isinstance(outcome, (Final, Total)):
            is_final = isinstance(outcome, Final)
            expression = outcome.expr if is_final else Operation("cumulative", (outcome.flow,))  # type: ignore[union-attr]
            self._finals.add(node := self.scope.value(expression) + ZERO)
            return node
        if isinstance(outcome, (Peak, PeakTime)):
            slot = self._slot(Gauge.PEAK, outcome.expr, lambda m: self._peak(m, outcome.expr))
            return Node("slot", index=slot + isinstance(outcome, PeakTime))
        if isinstance(outcome, Spend):
            daily = self._slot(Gauge.INTEGRAL, outcome, lambda m: self._moving_costs(m, outcome))
            rest = self._slot(Gauge.SPEND, outcome, lambda m: self._discount(m, outcome.discount))
            return Node("slot", index=daily) + Node("slot", index=rest)
        if isinstance(outcome, Integral):
            kind = Gauge.SUM_OF_STEPS if outcome.rule == "steps" else Gauge.INTEGRAL
            slot = self._slot(kind, outcome, lambda m: self._integral(m, outcome))
        elif isinstance(outcome, Duration):
            slot = self._slot(Gauge.DURATION, outcome, lambda m: self._duration(m, outcome))
        elif isinstance(outcome, (DaysActive, Activations)):
            kind = Gauge.DAYS_ACTIVE if isinstance(outcome, DaysActive) else Gauge.ACTIVATIONS
            slot = self._slot(kind, outcome, lambda m: self._of_rule(m, outcome.name))
        else:
            raise ModelError(f"{type(outcome).__name__} is not an outcome that can be measured.")
        return Node("slot", index=slot)

    def _slot(self, kind: Gauge, subject: Expression, describe: Callable[[Measure], None]) -> int:
        key = kind, fingerprint(subject)
        if key not in self._known:
            measure = Measure(kind=kind, subject=-1, slot=self.scope.slots.reserve(2))
            describe(measure)
            self.measures.append(measure)
            self._known[key] = measure
        return self._known[key].slot

    def _peak(self, measure: Measure, expression: Expression) -> None:
        node = self.scope.value(expression)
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

    def _integral(self, measure: Measure, integral: Integral) -> None:
        if integral.rule == "steps" and self.family not in (Family.FIXED, Family.CHAIN_BINOMIAL):
            raise ModelError('rule="steps" needs a solver with a fixed step, such as ef.Euler(1).')
        self._integrand(measure, self.scope.value(integral.expr))
        self._discount(measure, integral.discount)

    def _moving_costs(self, measure: Measure, spend: Spend) -> None:
        costs = [
            operation("where", Node("slot", index=self.activity_slot + index), cost, ZERO)
            for index, cost in self.policies.moving_costs.items()
        ]
        self._integrand(measure, fold("+", costs))
        self._discount(measure, spend.discount)

    def _duration(self, measure: Measure, duration: Duration) -> None:
        measure.breaks = self.routines.condition(self.scope.condition(duration.condition))

    def _of_rule(self, measure: Measure, name: str) -> None:
        identities = {policy.name: policy.identity for policy in self.policies.policies}
        if name not in identities and name not in self.absent:
            raise ModelError(unknown("intervention", name, {*identities, *self.absent}, "The run"))
        measure.subject = identities.get(name, -1)
