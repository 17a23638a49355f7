"""Each flow's pressure: its rate per person or, for a total, the people per day it asks for."""

import abc
import functools
from collections.abc import Mapping
from typing import cast

from epiframe.dates import Calendar
from epiframe.engine.graph import ZERO, Node, fold, operation
from epiframe.errors import ModelError
from epiframe.lowering.dynamics.delays import Delayed, Playback
from epiframe.lowering.dynamics.demands import Demands, check_amount
from epiframe.lowering.dynamics.layout import Passage
from epiframe.lowering.dynamics.mixing import Mixing
from epiframe.lowering.dynamics.sharing import Sharing
from epiframe.lowering.dynamics.slots import Target, TargetKey
from epiframe.lowering.meaning.quantities import Ambiguity, Quantity
from epiframe.lowering.meaning.reading import Use
from epiframe.lowering.meaning.views import EACH
from epiframe.modeling.allocation import allocation_in
from epiframe.modeling.assembly import describe
from epiframe.modeling.definition import Definition
from epiframe.modeling.expressions.trees import Expression
from epiframe.modeling.parts import Flow, Infection


class Pressures(Delayed):
    """A scope that also knows how fast each flow would go, were no source ever empty."""

    def __init__(
        self, definition: Definition, calendar: Calendar | None, targets: Mapping[TargetKey, Target]
    ) -> None:
        super().__init__(definition, calendar, targets)
        self.sharing, self.demands = Sharing(self), Demands(self)
        self.mixing = Mixing(self, self.sharing)
        self.declared_rates: dict[str, Node] = {}  # by leg, before any Scale or prevalence
        self._pressures: dict[str, Node] = {}

    @abc.abstractmethod
    def _arriving_for(self, flow: str) -> Node:
        """Return the people per day who arrive in a flow's source, in the groups it draws on."""

    def pressure(self, name: str) -> Node:
        """Return a leg's rate per person or, for a total flow, the people per day it asks for."""
        if name not in self._pressures:
            declared = self.definition.declared_name(name)
            with self.defining(declared), self.about(describe(self.definition.flows[declared])):
                self._pressures[name] = self._pressure(name, declared)
        return self._pressures[name]

    def _pressure(self, name: str, declared: str) -> Node:
        flow, mask = self.definition.legs[name], self.layout.ends[name].mask
        share = self.sharing.share_of(name)
        if allocation := allocation_in(flow.total):
            self.demands.shared_out.add(name)
            arriving = functools.partial(self._arriving_for, name)
            return self.sharing.allocated(declared, allocation, arriving) * share
        if flow.after is not None:
            node = self._timed(declared) * share
        elif flow.total is None:
            node = self._per_person(flow, cast(Expression, flow.rate), share)
        else:
            node = self.demands.of(flow, flow.total) * share
        if mask is not None:
            node = operation("where", self.slots.weights(mask), node, ZERO)
        for scaled in dict.fromkeys([declared, name]):
            node = self.scaled(("part", scaled), node)
        return node

    def _per_person(self, flow: Flow, rate: Expression, share: Node) -> Node:
        node = check_amount(self, flow, f"rate, {rate},", self.value(rate, EACH, Use.RATE)) * share
        self.declared_rates[str(flow.name)] = node
        return node * self.mixing.prevalence(flow) if isinstance(flow, Infection) else node

    def rate_per_person(self, passage: Passage) -> Node:
        """Return the rate along a block of channels that is not of a total flow."""
        if passage.flow is None:
            return self.mixing.movement[0]
        pressure, stages = self.pressure(passage.flow), self.definition.legs[passage.flow].stages
        return pressure * stages if stages > 1 else pressure

    def share_of(self, passage: Passage) -> Node:
        """Return the share of its flow that takes a passage."""
        return self.sharing.share_of(str(passage.flow))

    def of_flow(self, flow: Flow, rate: Quantity[Node]) -> Quantity[Node]:
        """Add to a flow's rate any ambiguity about reading it."""
        if flow.after is None or not self.is_stochastic:
            return rate
        message = (
            f"under a stochastic solver, those whose fixed stay is up leave at an instant, so the "
            f"rate of {flow.name} is 0. Count them with recent({flow.name}, 1) or cumulative."
        )
        return rate.with_ambiguities(Ambiguity("timed", message))

    def _timed(self, flow: str) -> Node:
        """Return the people per day whose stay is up or, with no past, the equivalent rate."""
        scaled = [
            x for x in self.definition.flows_and_branches if ("part", x) in self.slots.targets
        ]
        if any(x.partition(".")[0] == flow for x in scaled):
            raise ModelError(
                "Scale cannot act on a fixed stay. To change the stay of those who enter from then "
                "on, make it a parameter and change that."
            )
        return self._steady_exit(flow) if self.playback == Playback.NONE else self.leaving(flow)

    def _steady_exit(self, flow: str) -> Node:
        block = self.layout.queues[flow].block
        rivals = [x for x in self.layout.passages if x.source == block and not x.is_timed]
        hazards = [self.rate_per_person(x) for x in rivals if not x.is_total]
        return self.equivalent_rate(flow, fold("+", hazards))
