"""The rates of a model: people per day along each channel, and the change in each cell."""

import functools
from collections.abc import Mapping

from epiframe.dates import Calendar
from epiframe.engine.graph import ONE, ZERO, Node, fold, in_order, operation, over_groups
from epiframe.engine.records import OUTSIDE
from epiframe.lowering.dynamics.delays import Playback
from epiframe.lowering.dynamics.draining import Draining, Place
from epiframe.lowering.dynamics.empty_sources import Ration, Source, rations
from epiframe.lowering.dynamics.layout import Passage
from epiframe.lowering.dynamics.pressures import Pressures
from epiframe.lowering.dynamics.randomness import Randomness
from epiframe.lowering.dynamics.slots import Target, TargetKey
from epiframe.lowering.meaning.reading import Use
from epiframe.lowering.meaning.views import EACH, TOTAL, View, packed, recipients_shares
from epiframe.modeling.assembly import describe
from epiframe.modeling.definition import Definition
from epiframe.modeling.parts import Flow

_ROUNDING = 1e-12
_NOTICEABLE = 1e-6


class ModelGraph(Pressures):
    """A scope that also knows who passes along each flow, once empty sources have limited it."""

    def __init__(
        self,
        definition: Definition,
        calendar: Calendar | None = None,
        targets: Mapping[TargetKey, Target] | None = None,
    ) -> None:
        super().__init__(definition, calendar, targets or {})
        self.draining = Draining(self.layout)
        self._stage_shares: dict[str, list[Node]] = {}
        self._rations: dict[Place, Ration] = {}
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
            self._ration(place)  # upstream first, so that a long chain does not recurse
        return [self._passage_rate(passage) for passage in self.layout.passages]

    def flow(self, flow: Flow) -> Node:
        """Return the people per day along a flow, by group."""
        passages = [self.layout.passages[block] for block in self.layout.blocks_of(str(flow.name))]
        return fold("+", map(self._passage_rate, passages))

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

    @functools.cached_property
    def shortfall(self) -> Node:
        """A total flow's place, from 1, while its shares by size keep it from some people."""
        found = ZERO
        for place, (name, ends) in enumerate(self.layout.ends.items(), start=1):
            total = self.demands.quantities.get(name)
            if not (self.is_stratified and ends.source and total and total.degree <= 0):
                continue
            shares = recipients_shares(View(None, recipients=packed(ends.mask)), self.strata)
            within = self.strata.mask(()) if ends.mask is None else ends.mask
            is_sharing = self.slots.weights(within) * (ONE - self.sizes.named_in(total.labelled))
            demand = self.pressure(name) * is_sharing
            held = self.people_in(ends.source) * is_sharing
            unmet = over_groups(demand - self.named(name, EACH) * is_sharing)
            passed_over = over_groups(held * self.slots.weights(shares == 0))
            asked = over_groups(demand)
            is_lost = operation(">", unmet, asked * _NOTICEABLE)
            is_lost *= operation(">", over_groups(held), asked)
            is_withheld = operation(">", passed_over * asked, ZERO)
            found = operation("where", is_lost + is_withheld, place, found)
        return found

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
        met = [(k, self._ration((source, k)).met(self.pressure(flow))) for k in kinds]
        return self._from_stage(passage, fold("+", [self._within(k, x, ZERO) for k, x in met]))

    def _within(self, kind: int, node: Node, elsewhere: Node) -> Node:
        classes = self.draining.classes
        if len(classes) == 1:
            return node
        return operation("where", self.slots.weights(classes[kind]), node, elsewhere)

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

    def _ration(self, place: Place) -> Ration:
        if place not in self._rations:
            loop = self.draining.loops[place]
            found = rations([self._source(own, loop) for own in loop])
            self._rations.update(zip(loop, found, strict=True))
        return self._rations[place]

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
                if self._can_fall_short(passage):
                    rate = self._met_in(passage, sorted(feeding))
                else:
                    rate = self._passage_rate(passage)
                rates.append(self.arrivals(passage, rate))
        return fold("+", rates)

    def arrivals(self, passage: Passage, rate: Node) -> Node:
        """Return who arrives in each group along a passage, given who leaves each."""
        if crossing := self.layout.crossing(passage):
            pooled = self.sizes.arithmetic.add_up(rate, crossing.kept)
            return pooled * self.slots.weights(crossing.shares)
        if passage.flow is not None:
            return rate
        return Node("mix", (rate,), self.mixing.movement[1], is_grouped=True)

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
