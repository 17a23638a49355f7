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
from epiframe.lowering.dynamics.draining import Draining, Place
from epiframe.lowering.dynamics.empty_sources import Source, Supply, supplies
from epiframe.lowering.dynamics.layout import Ends, Passage
from epiframe.lowering.dynamics.randomness import Randomness
from epiframe.lowering.dynamics.scope import Check
from epiframe.lowering.dynamics.sharing import Sharing
from epiframe.lowering.dynamics.slots import Target, TargetKey
from epiframe.lowering.meaning.quantities import Ambiguity, Quantity
from epiframe.lowering.meaning.reading import Use
from epiframe.lowering.meaning.views import EACH, TOTAL, View, packed, recipients_shares
from epiframe.modeling.allocation import allocation_in
from epiframe.modeling.assembly import describe
from epiframe.modeling.definition import Definition
from epiframe.modeling.expressions.trees import Expression, Function, Name, Number, Selection
from epiframe.modeling.movement import MOVES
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
        self.sharing, self.draining = Sharing(self), Draining(self.layout)
        self._prevalences: dict[str, Node] = {}
        self._supplies: dict[Place, Supply] = {}
        self._passage_rates: dict[Passage, Node] = {}

    def lower_everything(self) -> None:
        """Lower every part, so that its faults come out and Python functions can read it."""
        _ = self.initial, self.rates, self.changes_of_variables, self.randomness
        for view in (TOTAL, EACH):
            for name in self.definition.quantities:
                self.named(name, view)
        _ = [self.steady_rate(passage) for passage in self.layout.passages if passage.is_timed]
        for delay in filter(lambda delay: not delay.queue, self.delays):
            self.source_of(delay)

    @functools.cached_property
    def randomness(self) -> Randomness:
        """The sizes of the walks' steps, and of the infections' noise."""
        return Randomness(self, self.sharing)

    @functools.cached_property
    def state_read_by_names(self) -> set[int]:
        """Where the blocks of the state that a Python function could ask for begin."""
        nodes = in_order([self.named(name) for name in self.definition.quantities])
        return {int(node.index) for node in nodes if node.op == "state"}

    @functools.cached_property
    def rates(self) -> list[Node]:
        """People per day along each block of channels."""
        layout, draining = self.layout, self.draining
        totals = [flow for flow in layout.totals if flow not in draining.allocated]
        drained = {(layout.ends[x].source, kind) for x in totals for kind in draining.drawn_on(x)}
        for place in [place for place in draining.loops if place in drained]:
            self._supply(place)  # upstream first, so that a long chain does not recurse
        return [self._passage_rate(passage) for passage in self.layout.passages]

    def flow(self, flow: Flow) -> Node:
        """Return the people per day along a flow, by group."""
        passages = [self.layout.passages[block] for block in self.layout.blocks_of(str(flow.name))]
        return fold("+", map(self._passage_rate, passages))

    def pressure(self, name: str) -> Node:
        """Return a flow's rate per person or, for a total flow, the people per day it asks for."""
        if name not in self._pressures:
            flow, mask = self.definition.legs[name], self.layout.ends[name].mask
            declared = self.definition.declared_name(name)
            with self.defining(declared), self.about(describe(self.definition.flows[declared])):
                share = ONE if name == declared else self.sharing.share_of(name)
                if allocation := allocation_in(flow.total):
                    arriving = functools.partial(self._arriving_for, name)
                    self._pressures[name] = (
                        self.sharing.allocated(declared, allocation, arriving) * share
                    )
                    self.shared_out.add(name)
                    return self._pressures[name]
                if flow.after is not None:
                    node = self._timed(declared) * share
                elif flow.total is None:
                    node = self._per_person(flow, cast(Expression, flow.rate), share)
                else:
                    node = self._demand(flow, flow.total) * share
                if mask is not None:
                    node = operation("where", self.slots.weights(mask), node, ZERO)
                for scaled in dict.fromkeys([declared, name]):
                    node = self.scaled(("part", scaled), node)
                self._pressures[name] = node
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

    def share_of(self, passage: Passage) -> Node:
        """Return the share of its flow that takes a passage."""
        leg = str(passage.flow)
        return self.sharing.share_of(leg) if leg in self.definition.shares else ONE

    def steady_rate(self, passage: Passage) -> Node:
        """Do as `unlimited_rate`, with a fixed stay as its equivalent rate."""
        if not passage.is_timed:
            return self.unlimited_rate(passage)
        queue = self.layout.queues[self.definition.declared_name(str(passage.flow))]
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

    def _checked(self, flow: Flow, role: str, node: Node) -> Node:
        if node.is_steady:
            self.checks.append(Check(f"{describe(flow)}: its {role}", node, low=0))
        return node

    def _per_person(self, flow: Flow, rate: Expression, share: Node) -> Node:
        node = self._checked(flow, f"rate, {rate},", self.value(rate, EACH, Use.RATE)) * share
        self.declared_rates[str(flow.name)] = node
        if not isinstance(flow, Infection):
            return node
        if (declared := self.definition.declared_name(str(flow.name))) not in self._prevalences:
            self._prevalences[declared] = self._prevalence(flow)
        return node * self._prevalences[declared]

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
        others = {*self.definition.compartments, *self.definition.flows_and_branches, "N"}
        others -= {ends.source}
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
        rate = self.scaled(MOVES, self.slots.weights(leaving))
        if MOVES in self.slots.targets and not rate.is_steady:
            with self.about("The moves"):
                self.sharing.require("their rate", rate, 0)
        return rate, self._matrix(arriving)

    def _passage_rate(self, passage: Passage) -> Node:
        if passage not in self._passage_rates:
            if self._can_fall_short(passage):
                rate = self._met_in(passage, self.draining.drawn_on(str(passage.flow)))
            else:
                rate = self.unlimited_rate(passage)
            self._passage_rates[passage] = rate
        return self._passage_rates[passage]

    def _can_fall_short(self, passage: Passage) -> bool:
        """Tell whether a passage may ask for more than its source has. An allocation never does."""
        is_drawn = passage.is_total and passage.source != OUTSIDE
        return is_drawn and passage.flow not in self.draining.allocated

    def _met_in(self, passage: Passage, kinds: list[int]) -> Node:
        """Return the people per day along a total flow's passage, from some classes of groups."""
        flow, source = str(passage.flow), str(self.layout.ends[str(passage.flow)].source)
        met = [(k, self._supply((source, k)).met(self.pressure(flow))) for k in kinds]
        return self._from_stage(passage, fold("+", [self._within(k, x, ZERO) for k, x in met]))

    def _within(self, kind: int, node: Node, elsewhere: Node) -> Node:
        classes = self.draining.classes
        if len(classes) == 1:
            return node
        return operation("where", self.slots.weights(classes[kind]), node, elsewhere)

    def rate_per_person(self, passage: Passage) -> Node:
        """Return the rate along a block of channels that is not of a total flow."""
        if passage.flow is None:
            return self._movement[0]
        pressure, stages = self.pressure(passage.flow), self.definition.legs[passage.flow].stages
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

    def _supply(self, place: Place) -> Supply:
        if place not in self._supplies:
            loop = self.draining.loops[place]
            found = supplies([self._source(own, loop) for own in loop])
            self._supplies.update(zip(loop, found, strict=True))
        return self._supplies[place]

    def _source(self, place: Place, loop: list[Place]) -> Source:
        layout, (name, kind) = self.layout, place
        entering, owed = list[Passage](), dict[int, Node]()
        for passage in self._entering(name):
            flow = str(passage.flow)
            is_within = passage.is_total and kind in self.draining.feeding(flow, kind)
            source = str(layout.ends[flow].source) if is_within else ""
            if (source, kind) not in loop:
                entering.append(passage)
            elif passage.source == layout.stages[source][0]:
                debtor = loop.index((source, kind))
                owed[debtor] = owed.get(debtor, ZERO) + self.pressure(flow)
        exits = [x for x in layout.exits[name] if self.definition.legs[x].total is not None]
        exits = [x for x in exits if x not in self.draining.allocated]
        return Source(
            held=self._within(kind, self.people_in(name), ONE),  # other classes never fall short
            demands=[self.pressure(x) for x in exits if kind in self.draining.drawn_on(x)],
            arriving=self._arriving(entering, [kind]),
            owed=owed,
        )

    def _entering(self, name: str) -> list[Passage]:
        found = [
            x for block in self.layout.stages[name] for x in self.layout.entering.get(block, ())
        ]
        return [passage for passage in found if passage.is_counted or passage.flow is None]

    def _arriving_for(self, flow: str) -> Node:
        """Return the people per day who arrive in a flow's source, in the groups it draws on."""
        entering = self._entering(str(self.layout.ends[flow].source))
        return self._arriving(entering, self.draining.drawn_on(flow))

    def _arriving(self, passages: list[Passage], kinds: list[int]) -> Node:
        """Add up arrivals. They are right in some classes, and wait for no source but theirs."""
        rates = []
        for passage in passages:
            if not passage.is_total or len(self.draining.classes) == 1:
                rates.append(self.arrivals(passage, self._passage_rate(passage)))
            elif feeding := {k for x in kinds for k in self.draining.feeding(str(passage.flow), x)}:
                can_fall_short = self._can_fall_short(passage)
                rate = (
                    self._met_in(passage, sorted(feeding))
                    if can_fall_short
                    else self._passage_rate(passage)
                )
                rates.append(self.arrivals(passage, rate))
        return fold("+", rates)

    def arrivals(self, passage: Passage, rate: Node) -> Node:
        """Return who arrives in each group along a passage, given who leaves each."""
        if crossing := self.layout.crossing(passage):
            pooled = self.sizes.arithmetic.add_up(rate, crossing.kept)
            return pooled * self.slots.weights(crossing.shares)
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
                gains[passage.target].append(self.arrivals(passage, rate))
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
