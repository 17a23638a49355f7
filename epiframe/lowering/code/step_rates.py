"""The routines that move a run along, for one family of solvers."""

import functools
import math

import numpy as np

from epiframe.engine.graph import (
    ONE,
    TRUTHS,
    ZERO,
    Node,
    fold,
    in_order,
    operation,
    over_groups,
    ratio,
    rewrite,
)
from epiframe.engine.records import OUTSIDE, Family, Plan, Stepping
from epiframe.engine.schemes import Scheme
from epiframe.lowering.code.graph_properties import (
    CORNERS,
    can_pulse,
    keeps_sign,
    never_negative_among,
    rounding_of,
    sides_compared,
    size_of,
)
from epiframe.lowering.code.routines import Routines
from epiframe.lowering.dynamics.per_person import is_per_person, rate_per_person
from epiframe.lowering.dynamics.tracers import changes_of_tracers
from epiframe.lowering.meaning.views import EACH

_LONGEST_STEP = 365.0
_LONGEST_STEP_NEAR_PULSES = 1.0
_ROUNDING = 1e-12
_EPSILONS = 1e-14  # the error estimate weighs each stage's rounding several times over


class StepRates:
    """Rates whose conditions are held still during a step, and the watch kept on them."""

    def __init__(self, routines: Routines, scheme: Scheme) -> None:
        self.routines, self.scope, self.scheme = routines, routines.scope, scheme
        scope, count = self.scope, len(self.scope.layout.passages)
        lags = [delay for delay in scope.delays if not delay.queue]
        sources = [scope.source_of(lag) for lag in lags]
        tracers = [
            x for own in scope.layout.queues.values() for x in changes_of_tracers(scope, own)
        ]
        weighted = scope.layout.passages if scheme.stepping == Stepping.PATANKAR else []
        weights = {x: rate_per_person(scope, x) for x in weighted if is_per_person(scope, x)}
        live = [*self._live_rates(), *scope.changes_of_variables.values(), *tracers, *sources]
        live += weights.values()
        live = scope.sharing.for_scheme(live, scheme)
        self.is_drifting = scheme.is_stochastic and bool(scope.layout.variables or sources)
        self._positive = never_negative_among(in_order(live), self.scope.slots.never_negative)
        live = rewrite(live, self._made_safe)
        self.switches = [
            node
            for node in in_order(live, lambda n: not self._is_switch(n))
            if self._is_switch(node)
        ]
        self.switch_slot = len(self.scope.slots.values)
        self.positions = [self._slot_for(node) for node in self.switches]
        self._population = self._constant_population()
        if self._population is not None:
            self._per_head = self._slot_for(self._population)
        self._held = dict(zip(self.switches, self.positions, strict=True))
        held = rewrite(live, self._hold_still)
        self.per_person = {passage: held.pop() for passage in reversed(weights)}  # for Patankar
        self.rates, self.others = held[:count], held[count : len(held) - len(sources)]
        # What each lag records, with its conditions held still along a step.
        self.recorded = dict(zip(lags, held[len(held) - len(sources) :], strict=True))

    def _slot_for(self, node: Node) -> Node:
        slots = self.scope.slots
        return slots.variables(np.zeros(slots.groups)) if node.is_grouped else slots.variable(0.0)

    def _constant_population(self) -> Node | None:
        """Return N if no flow changes it, so that no rate need wait for a sum and a division.

        Not for a fixed step: N drifts by rounding, and pausing must not change a single bit.
        """
        definition, layout = self.scope.definition, self.scope.layout
        living = set(definition.living)
        is_closed = all((x.source in living) == (x.target in living) for x in layout.ends.values())
        is_plain = "N" not in definition.parts and layout.moves is None
        is_plain &= not layout.has_crossings
        if is_closed and is_plain and self.scheme.family != Family.FIXED:
            return self.scope.named("N", EACH)
        return None

    def _hold_still(self, node: Node, rebuilt: Node) -> Node:
        if node.op == "ratio" and node.operands[1] is self._population:
            return rebuilt.operands[0] * self._per_head
        return self._held.get(node, rebuilt)

    def _live_rates(self) -> list[Node]:
        scope = self.scope
        if not self.scheme.is_stochastic:
            return scope.rates
        rates = []
        for passage in scope.layout.passages:
            rate = scope.unlimited_rate(passage)
            if self.scheme.family == Family.CHAIN_BINOMIAL and not passage.is_total:
                rate = scope.rate_per_person(passage)
            is_drawn = passage.is_total and passage.source != OUTSIDE
            if is_drawn and self.scheme.family == Family.GILLESPIE:
                rate = operation("where", scope.cells(passage.source), rate, ZERO)
            rates.append(rate)
        return rates

    def _made_safe(self, node: Node, rebuilt: Node) -> Node:
        """Keep a trial step from breaking a rate, and a long one from passing over a spike."""
        if (
            node.op in ("sqrt", "**")
            and node.operands[0].uses_state
            and node.operands[0] in self._positive
        ):
            # A stage may take a compartment below zero, where it has no root.
            return operation(
                node.op, operation("maximum", rebuilt.operands[0], ZERO), *rebuilt.operands[1:]
            )
        is_corner_in_time = node.op in CORNERS and node.uses_time and not node.uses_state
        if is_corner_in_time and self.scheme.family not in (Family.FIXED, Family.CHAIN_BINOMIAL):
            first = rebuilt.operands[0]
            second = operation("negative", first) if node.op == "abs" else rebuilt.operands[1]
            larger_first = (second, first) if node.op == "minimum" else (first, second)
            return operation("where", operation(">", *larger_first), first, second)
        return rebuilt

    def _is_switch(self, node: Node) -> bool:
        """Tell whether a condition is located in time, or just read whenever the rates are.

        An explicit fixed step reads conditions on the state as the textbook loop does.
        """
        if node.op not in TRUTHS or node.is_steady:
            return False
        if self.scheme.family in (Family.ADAPTIVE, Family.FOREIGN) or node.op == "latch":
            return True
        if self.scheme.stepping == Stepping.IMPLICIT:  # or a step might have no solution
            return True
        if self.is_drifting and any(x.op == "signed" for x in in_order([node])):
            return True
        if self.scheme.family == Family.GILLESPIE:
            return node.uses_time
        return not node.uses_state

    def by_group(self, nodes: list[Node]) -> list[Node]:
        """Give each block a value for every group, even if they are all the same."""
        if not self.scope.is_stratified:
            return nodes
        ones = self.scope.slots.weights(self.scope.strata.mask(()))
        return [node if node.is_grouped else node * ones for node in nodes]

    @functools.cached_property
    def derivative(self) -> list[Node]:
        """The change per day in each block of the state, the running totals of flows included."""
        rates = [ZERO] * len(self.rates) if self.scheme.is_stochastic else self.rates
        return self.by_group(self.scope.net_changes(rates) + self.others + rates)

    @functools.cached_property
    def drawn(self) -> list[Node]:
        """What a stochastic solver draws from: each block's rate, their sum, and any noises."""
        rates, is_noisy = self.by_group(self.rates), self.scheme.family == Family.CHAIN_BINOMIAL
        noises = self.scope.randomness.noises.values() if is_noisy else ()
        return [*rates, over_groups(fold("+", rates)), *noises]

    def describe(self, plan: Plan) -> None:
        """Fill in a plan's switches, its guard and what jumps need."""
        routines = self.routines
        if self.switches:
            pairs = zip(self.switches, self.positions, strict=True)
            moved = [over_groups(operation("abs", live - held)) for live, held in pairs]
            plan.switch_moved = routines.condition(fold("+", moved), sides_compared(self.switches))
            plan.switches, plan.switch_slot = routines.add(self.switches), self.switch_slot
        if self._population is not None:
            plan.per_head = routines.add([ratio(ONE, self._population)])
            plan.per_head_slot = int(self._per_head.index)
        faults = self.faults
        watched = [test for name, (test, _) in faults.items() if not self._keeps_sign(name)]
        strays = self.scope.sharing.faults()
        is_faulty = fold("+", map(over_groups, [*[x for _, x in faults.values()], *strays]))
        plan.guard = routines.condition(
            is_faulty, [(t.operands[0], t.operands[1]) for t in watched] + sides_compared(strays)
        )
        nodes = in_order([*self.rates, *self.others])
        plan.longest_step = _LONGEST_STEP_NEAR_PULSES if can_pulse(nodes) else _LONGEST_STEP
        plan.has_functions = any(node.is_opaque for node in nodes)
        if plan.has_functions and self.scheme.family == Family.ADAPTIVE and not strays:
            given = self.scope.slots.never_negative | {x for x in nodes if x.op == "call"}
            plan.guard_can_wait = all(keeps_sign(self.scope.pressure(x), given) for x in faults)
        if self.scheme.family == Family.FOREIGN and plan.has_functions:
            plan.longest_step /= 4  # LSODA looks once in a step, where DOP853 looks a dozen times
        if (self.scheme.family == Family.ADAPTIVE or self.is_drifting) and (
            rounding := self._rounding()
        ):
            plan.rounding = routines.add(self.by_group(rounding))
        if (shortfall := self.scope.shortfall) is not ZERO:
            plan.shortfall = routines.add([shortfall])
        if self.scheme.is_stochastic:
            total = self.drawn[len(self.rates)]
            plan.rates = routines.add(self.drawn)
            plan.noise_count = len(self.drawn) - len(self.rates) - 1
            plan.is_drifting = self.is_drifting
            if (total.uses_time or self.is_drifting) and self.scheme.family == Family.GILLESPIE:
                plan.total_rate = routines.value(total)
                plan.total_rate.uses_time = True
                if self.is_drifting:
                    plan.longest_step = min(plan.longest_step, plan.total_rate.span, 1.0)

    def _rounding(self) -> list[Node]:
        """Bound the rounding in each block's change per day, if terms can cancel in any rate."""
        layout = self.scope.layout
        errors = [ZERO] * (layout.cells // layout.groups)
        for passage, rate in zip(layout.passages, self.rates, strict=True):
            if passage.flow is not None and self._can_cancel(passage.flow):
                error = rounding_of(rate) * _EPSILONS
                for block in {passage.source, passage.target} - {OUTSIDE}:
                    errors[block] += error
                if layout.crossing(passage):
                    errors[passage.target] += self.scope.arrivals(passage, error)
        for block, change in zip(layout.variables.values(), self.others, strict=False):
            errors[block] = rounding_of(change) * _EPSILONS
        return errors if any(error is not ZERO for error in errors) else []

    def _can_cancel(self, flow: str) -> bool:
        moving = [x for x in in_order([self.scope.pressure(flow)]) if not x.is_steady]
        return any(node.op in ("-", "negative", "log", "sin", "cos", "call") for node in moving)

    def _keeps_sign(self, flow: str) -> bool:
        return keeps_sign(self.scope.pressure(flow), self.scope.slots.never_negative)

    @functools.cached_property
    def faults(self) -> dict[str, tuple[Node, Node]]:
        """For each flow: whether its rate is not negative, and whether it is at fault."""
        faults = {}
        for name in self.scope.definition.legs:
            rate, floor = self.scope.pressure(name), ZERO
            if not self._keeps_sign(name):
                # A rate that only tends to zero, as `1 - N / K` does, is overshot by a little.
                leeway = max(_ROUNDING, 100 * self.scheme.rtol * rate.uses_state)
                floor = size_of(rate) * self.scope.slots.fixed(-leeway)
            is_positive = operation(">=", rate, floor)
            is_finite = operation(">", math.inf, rate)
            faults[name] = is_positive, ONE - operation("and", is_positive, is_finite)
        return faults
