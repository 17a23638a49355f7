"""The rates of a model: people per day along each channel, and the change in each cell."""

import functools
from collections.abc import Hashable, Mapping
from typing import cast

import numpy as np

from epiframe.dates import Calendar
from epiframe.engine.graph import (
    ONE,
    ZERO,
    Node,
    fold,
    in_order,
    operation,
    over_groups,
    ratio,
    rewrite,
)
from epiframe.engine.records import OUTSIDE
from epiframe.errors import ModelError
from epiframe.lowering.dynamics.delays import Delayed, Playback
from epiframe.lowering.dynamics.empty_sources import Source, Supply, supplies
from epiframe.lowering.dynamics.layout import Ends, Passage
from epiframe.lowering.dynamics.queues import Queue
from epiframe.lowering.dynamics.scope import Check
from epiframe.lowering.dynamics.slots import Target, TargetKey
from epiframe.lowering.meaning.quantities import Ambiguity, Quantity
from epiframe.lowering.meaning.reading import Use
from epiframe.lowering.meaning.views import EACH, TOTAL, View, packed, recipients_shares
from epiframe.modeling.assembly import describe
from epiframe.modeling.definition import Definition
from epiframe.modeling.expressions.trees import Expression, Function, Name, Number, Selection
from epiframe.modeling.parts import Flow, Infection
from epiframe.modeling.strata import Floats

_ROUNDING = 1e-12
_NEARLY_EMPTY = 1e-100
_NOTICEABLE = 1e-6


class ModelGraph(Delayed):
    """A scope that also knows the flows."""

    def __init__(
        self,
        definition: Definition,
        calendar: Calendar | None = None,
        targets: Mapping[TargetKey, Target] | None = None,
    ) -> None:
        super().__init__(definition, calendar, targets or {})
        self.declared_rates: dict[str, Node] = {}  # by flow, before any Scale or prevalence
        self.shared_out: set[str] = set()  # total flows like `doses * S / (S + R)`
        self.totals: dict[str, Quantity[Node]] = {}  # by flow, before any is shared out
        self._pressures: dict[str, Node] = {}
        self._stage_shares: dict[str, list[Node]] = {}
        self._supplies: dict[str, Supply] = {}
        self._passage_rates: dict[Passage, Node] = {}

    def lower_everything(self) -> None:
        """Lower every part, so that its faults come out and Python functions can read it."""
        _ = self.initial, self.rates, self.changes_of_variables
        for view in (TOTAL, EACH):
            for name in self.definition.quantities:
                self.named(name, view)
        for delay in filter(lambda delay: not delay.queue, self.delays):
            self.source_of(delay)

    @functools.cached_property
    def state_read_by_names(self) -> set[int]:
        """Where the blocks of the state that a Python function could ask for begin."""
        nodes = in_order([self.named(name) for name in self.definition.quantities])
        return {int(node.index) for node in nodes if node.op == "state"}

    @functools.cached_property
    def rates(self) -> list[Node]:
        """People per day along each block of channels."""
        layout = self.layout
        drained = {layout.ends[flow].source for flow in layout.totals}
        for source in (
            [name for name in layout.loops_of_totals if name in drained] if drained else ()
        ):
            self._supply(source)  # upstream first, so that a long chain does not recurse
        return [self._passage_rate(passage) for passage in self.layout.passages]

    def flow(self, flow: Flow) -> Node:
        """Return the people per day along a flow, by group."""
        passages = [self.layout.passages[block] for block in self.layout.counted[str(flow.name)]]
        return fold("+", map(self._passage_rate, passages))

    def pressure(self, name: str) -> Node:
        """Return a flow's rate per person or, for a total flow, the people per day it asks for."""
        if name not in self._pressures:
            flow, mask = self.definition.flows[name], self.layout.ends[name].mask
            with self.defining(name), self.about(describe(flow)):
                if flow.after is not None:
                    node = self._timed(name)
                elif flow.total is None:
                    node = self._per_person(flow, cast(Expression, flow.rate))
                else:
                    node = self._demand(flow, flow.total)
                if mask is not None:
                    node = operation("where", self.slots.weights(mask), node, ZERO)
                self._pressures[name] = self.scaled(("part", name), node)
        return self._pressures[name]

    def of_flow(self, flow: Flow, rate: Quantity[Node]) -> Quantity[Node]:
        """Add to a flow's rate any ambiguity about reading it."""
        if flow.after is None or not self.is_stochastic:
            return rate
        message = (
            f"under a stochastic solver, those whose fixed stay is up leave at an instant, so the "
            f"rate of {flow.name} is 0. Count them with recent({flow.name}, 1) or cumulative."
        )
        return rate.with_ambiguities(Ambiguity("timed", message))

    def _timed(self, name: str) -> Node:
        """Return the people per day whose stay is up or, with no past, the equivalent rate."""
        flow = str(self.layout.declared(Passage(name, 0, 0)))
        if ("part", name) in self.slots.targets or ("part", flow) in self.slots.targets:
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

    def share_of(self, passage: Passage) -> Node:
        """Return the share of its flow that takes a passage."""
        return ONE

    def steady_rate(self, passage: Passage) -> Node:
        """Do as `unlimited_rate`, with a fixed stay as its equivalent rate."""
        if not passage.is_timed:
            return self.unlimited_rate(passage)
        queue = self.layout.queues[str(self.layout.declared(passage))]
        rate = self._steady_exit(queue.flow) * self.slots.weights(queue.mask)
        return rate * self.share_of(passage) * self.cells(passage.source)

    @functools.cached_property
    def changes_of_variables(self) -> dict[str, Node]:
        """The change per day in each variable."""
        changes = {}
        for name, variable in self.definition.variables.items():
            view, use = (TOTAL, Use.NUMBER) if variable.shared else (EACH, Use.RATE)
            with self.about(describe(variable)):
                changes[name] = self.value(variable.change, view, use)
        return changes

    def entering_queue(self, queue: Queue) -> Node:
        """Return the people per day who begin a fixed stay."""
        outside, terms = self.slots.weights(~queue.mask), []
        for passage in self.layout.entering.get(queue.block, ()):
            rate, is_within = self._passage_rate(passage), passage.source == queue.block
            rate = rate * outside if is_within and not passage.is_timed else rate
            terms.append(self._arrivals(passage, rate))
        return fold("+", terms) * self.slots.weights(queue.mask)

    def changes_of_tracers(self, queue: Queue) -> list[Node]:
        """Return the change per day in a queue's tracers: the shares left, then those new to it."""
        if self.playback != Playback.RUN or self.is_stochastic:
            return [ZERO] * (2 * queue.series)
        exits = [x for x in self.layout.passages if x.source == queue.block]
        exits = [x for x in exits if not (x.is_timed or x.is_total)]
        inside, entering, changes = self.slots.weights(queue.mask), self.entering_queue(queue), []
        for place in range(2 * queue.series):
            tracer, gain = self.signed_cells(queue.first_tracer + place), ZERO
            if place < queue.series:
                tracer -= ONE
            else:
                gain = entering * self.slots.weights(queue.at_place(place - queue.series))
            rates = [self.rate_per_person(passage) * tracer for passage in exits]
            pairs = zip(exits, rates, strict=True)
            gains = [self._arrivals(x, rate) for x, rate in pairs if x.target == queue.block]
            changes.append((fold("+", [gain, *gains]) - fold("+", rates)) * inside)
        return changes

    @functools.cached_property
    def other_changes(self) -> list[Node]:
        """The change per day in each block of cells that holds no people."""
        tracers = [
            x for queue in self.layout.queues.values() for x in self.changes_of_tracers(queue)
        ]
        return [*self.changes_of_variables.values(), *tracers]

    def _checked(self, flow: Flow, role: str, node: Node) -> Node:
        if node.is_steady:
            self.checks.append(Check(f"{describe(flow)}: its {role}", node, low=0))
        return node

    def _per_person(self, flow: Flow, rate: Expression) -> Node:
        node = self._checked(flow, f"rate, {rate},", self.value(rate, EACH, Use.RATE))
        self.declared_rates[str(flow.name)] = node
        return node * self._prevalence(flow) if isinstance(flow, Infection) else node

    def _demand(self, flow: Flow, total: Expression) -> Node:
        name, ends = str(flow.name), self.layout.ends[str(flow.name)]
        view, source = self._view_of_total(total, ends), ends.source
        self.totals[name] = quantity = self.read(total, view)
        node = self.used(quantity, total, view, Use.COUNT)
        if view.kept is not None and ends.mask is not None:
            node *= self.slots.weights(self.strata.shares_within(ends.mask, view.kept))
        entrance = None if source is None else self.cells(self.layout.stages[source][0])
        if entrance is not None and self._is_share_of_few(node, entrance):
            node = _just_above_empty(node, entrance)
            self.shared_out.add(str(flow.name))
        return self._checked(flow, f"total, {total},", node)

    def _view_of_total(self, total: Expression, ends: Ends) -> View:
        """Choose whose people a total reads. On a selection, that is all along the axes it names.

        So births into the young come from everyone in their region. But a total that reads only
        its own source, as `0.01 * S`, is a rate by another name, and reads each group's own.
        """
        if ends.mask is None:
            return EACH
        others = {*self.definition.compartments, *self.definition.flows, "N"} - {ends.source}
        if not any(
            isinstance(x, (Function, Selection)) or (isinstance(x, Name) and x.name in others)
            for x in self.definition.reach_of(total)
        ):
            return View(kept=None, recipients=packed(ends.mask))
        kept = frozenset(axis.name for axis in self.strata.axes) - ends.axes
        return View(kept, recipients=packed(ends.mask), is_drawn=ends.source is not None)

    @functools.cached_property
    def shortfall(self) -> Node:
        """A total flow's place, from 1, while its shares by size keep it from some people."""
        found = ZERO
        for place, (name, ends) in enumerate(self.layout.ends.items(), start=1):
            total = self.totals.get(name)
            if not (self.is_stratified and ends.source and total and total.degree <= 0):
                continue
            shares = recipients_shares(View(None, recipients=packed(ends.mask)), self.strata)
            within = self.strata.mask(()) if ends.mask is None else ends.mask
            is_sharing = self.slots.weights(within) * (ONE - self.sizes.named_in(total.labelled))
            demand, held = (
                self.pressure(name) * is_sharing,
                self.people_in(ends.source) * is_sharing,
            )
            unmet = over_groups(demand - self.named(name, EACH) * is_sharing)
            passed_over = over_groups(held * self.slots.weights(shares == 0))
            asked = over_groups(demand)
            is_lost = operation(">", unmet, asked * _NOTICEABLE)
            is_lost *= operation(">", over_groups(held), asked)
            is_withheld = operation(">", passed_over * asked, ZERO)
            found = operation("where", is_lost + is_withheld, place, found)
        return found

    def _is_share_of_few(self, demand: Node, source: Node) -> bool:
        """Tell whether a demand divides by people who can run out, as `S / (S + R)` does."""
        divisors = [node.operands[1] for node in in_order([demand]) if node.op == "ratio"]
        everyone = self.named("N", EACH)
        read = in_order([divisor for divisor in divisors if divisor is not everyone])
        return any(node.op == "state" and node.index == source.index for node in read)

    def _prevalence(self, flow: Infection) -> Node:
        """Return the share of a person's contacts that are infectious."""
        by, population = self._met(flow.by), self._met(flow.population)
        self._checked(flow, "population", population.value)
        is_mass_action = isinstance(flow.population, Number) and flow.population.value == 1
        if not self.is_stratified:
            return ratio(by.value, population.value)
        if is_mass_action and by.degree == 0 and not by.value.is_opaque:
            # It is a share already, such as `I / N`, which mixes as `I` does among `N`.
            is_mass_action, population = False, self.quantity("N", EACH)
            by = self.combine("*", [by, population], EACH, flow.by)
        infectious = self.used(by, flow.by, EACH, Use.COUNT)
        pooled = self.used(population, flow.population, EACH, Use.COUNT)
        if not self.strata.layer_names:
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
                node = self.scaled(("layer", layer), node)
            met.append(node)
        return self.scaled(("layer", ...), fold("+", met))

    def _met(self, people: Expression) -> Quantity[Node]:
        """Read the people whom contacts are made with. Those selected stay in their own groups."""
        if any(isinstance(inner, Selection) for inner in self.definition.reach_of(people)):
            total = self.read(people, TOTAL)
            if total.is_people and total.each and total.degree == 1 and not total.multiplies_people:
                return Quantity(total.each, reads_people=True, degree=1)
        return self.read(people, EACH)

    def _matrix(self, matrix: Floats) -> int:
        self.matrices.append(matrix)
        return len(self.matrices) - 1

    @functools.cached_property
    def _contacts(self) -> list[tuple[tuple[Hashable, ...], int]]:
        return [(layers, self._matrix(matrix)) for layers, matrix in self.strata.contact_matrices()]

    @functools.cached_property
    def _pooling(self) -> int | None:
        matrix = self.strata.pooling_matrix()
        return None if matrix is None else self._matrix(matrix)

    @functools.cached_property
    def _movement(self) -> tuple[Node, int]:
        """Each group's rate of leaving, and the matrix that says where those who leave arrive."""
        moves = np.asarray(self.layout.moves)
        leaving = moves.sum(axis=1)
        arriving = (moves / np.where(leaving > 0, leaving, 1)[:, None]).T
        return self.slots.weights(leaving), self._matrix(arriving)

    def _passage_rate(self, passage: Passage) -> Node:
        if passage not in self._passage_rates:
            if passage.is_total and passage.source != OUTSIDE:
                flow = str(passage.flow)
                supply = self._supply(str(self.layout.ends[flow].source))
                rate = self._from_stage(passage, supply.met(self.pressure(flow)))
            else:
                rate = self.unlimited_rate(passage)
            self._passage_rates[passage] = rate
        return self._passage_rates[passage]

    def rate_per_person(self, passage: Passage) -> Node:
        """Return the rate along a block of channels that is not of a total flow."""
        if passage.flow is None:
            return self._movement[0]
        pressure, stages = self.pressure(passage.flow), self.definition.flows[passage.flow].stages
        return pressure * stages if stages > 1 else pressure

    def unlimited_rate(self, passage: Passage) -> Node:
        """Return the people per day along a block of channels, were its source never empty."""
        if passage.is_timed and self.playback != Playback.NONE:
            return self.pressure(str(passage.flow))
        if not passage.is_total:
            return self.rate_per_person(passage) * self.cells(passage.source)
        return self._from_stage(passage, self.pressure(str(passage.flow)))

    def _from_stage(self, passage: Passage, total: Node) -> Node:
        """Return a block's part in a total flow, which draws on each stage in proportion."""
        source = self.layout.ends[str(passage.flow)].source
        if source is None:
            return total
        return total * self.stage_shares(source)[self.layout.stages[source].index(passage.source)]

    def stage_shares(self, compartment: str) -> list[Node]:
        """Return the share of a compartment in each stage. If it is empty, the first has all."""
        if compartment not in self._stage_shares:
            # A trial step past empty must not make the shares wild.
            blocks = self.layout.stages[compartment]
            held = [operation("maximum", self.cells(block), ZERO) for block in blocks]
            everyone = fold("+", held)
            shares = [operation("where", everyone, x / everyone, x is held[0]) for x in held]
            self._stage_shares[compartment] = shares if len(blocks) > 1 else [ONE]
        return self._stage_shares[compartment]

    def _supply(self, source: str) -> Supply:
        if source not in self._supplies:
            loop = self.layout.loops_of_totals[source]
            found = supplies([self._source(name, loop) for name in loop])
            self._supplies.update(zip(loop, found, strict=True))
        return self._supplies[source]

    def _source(self, name: str, loop: list[str]) -> Source:
        layout, blocks = self.layout, self.layout.stages[name]
        entering, owed = list[Passage](), dict[int, Node]()
        for passage in [x for block in blocks for x in layout.entering.get(block, ())]:
            source = layout.ends[passage.flow].source if passage.flow and passage.is_total else None
            if source not in loop and (passage.target == blocks[0] or passage.flow is None):
                entering.append(passage)
            elif source in loop and passage.source == layout.stages[str(source)][0]:
                place = loop.index(str(source))
                owed[place] = owed.get(place, ZERO) + self.pressure(str(passage.flow))
        exits = [self.definition.flows[flow] for flow in layout.exits[name]]
        return Source(
            held=self.people_in(name),
            demands=[self.pressure(str(flow.name)) for flow in exits if flow.total is not None],
            arriving=fold("+", [self._arrivals(p, self._passage_rate(p)) for p in entering]),
            owed=owed,
        )

    def _arrivals(self, passage: Passage, rate: Node) -> Node:
        if passage.flow is not None:
            return rate
        return Node("mix", (rate,), self._movement[1], is_grouped=True)

    def net_changes(self, rates: list[Node]) -> list[Node]:
        """Return the change per day in each block of people, given the rates along channels."""
        blocks = range(self.layout.people // self.layout.groups)
        gains: list[list[Node]] = [[] for _ in blocks]
        losses: list[list[Node]] = [[] for _ in blocks]
        for passage, rate in zip(self.layout.passages, rates, strict=True):
            if passage.source != OUTSIDE:
                losses[passage.source].append(rate)
            if passage.target != OUTSIDE:
                gains[passage.target].append(self._arrivals(passage, rate))
        drained = {passage.source for passage in self.layout.passages if passage.is_total}
        changes = []
        for block in blocks:
            gain = fold("+", gains[block])
            net = gain - fold("+", losses[block]) if losses[block] else gain
            if block in drained:  # rounding must not refill a cell that passes on all it gets
                is_rounding = operation(">", gain * _ROUNDING, operation("abs", net))
                net = operation("where", is_rounding, ZERO, net)
            changes.append(net)
        return changes


def _just_above_empty(demand: Node, source: Node) -> Node:
    """Give a demand its limit as its source empties. Were it 0, running dry would go unseen."""

    def floored(node: Node, rebuilt: Node) -> Node:
        if node.op == "signed":
            return node
        lowest = _NEARLY_EMPTY if node.index == source.index else 0.0
        return operation("maximum", node, lowest) if node.op == "state" else rebuilt

    return rewrite([demand], floored)[0]
