"""A lowered model's cells, parameters and channels as species, parameters and reactions."""

import functools

from epiframe.engine.graph import Node, in_order
from epiframe.engine.records import OUTSIDE
from epiframe.lowering.dynamics.layout import Passage
from epiframe.lowering.meaning.views import EACH, TOTAL
from epiframe.storage.sbml.writing.scalars import Scalars
from epiframe.storage.sbml.writing.terms import ZERO, Symbol, Term, defined, vanishes_with


class Dynamics:
    """Names what a model declares. Each of its names means in the file what a result gives."""

    def __init__(self, scalars: Scalars) -> None:
        self.scalars, self.scope = scalars, scalars.scope
        self.layout, self.definition = self.scope.layout, self.scope.definition
        self._suffixes = scalars.suffixes
        self._reactions: list[Symbol] = []
        self._name_state()
        for name in self.definition.parameters:
            self._name_numbers(name)
        self._stems = [self._stem(passage) for passage in self.layout.passages]
        self._name_nodes()
        self._wiring = self.layout.wiring()

    def _name_nodes(self) -> None:
        """Have formulas refer to flows and to named values. A node that is both is the value's."""
        scope, naming, flows = self.scope, self.scalars.naming, self.definition.flows_and_branches
        of_flows = {scope.named(name, view) for name in flows for view in (TOTAL, EACH)}
        for name in [*self.definition.parameters, *self.definition.derived, "N"]:
            whole, each = scope.named(name, TOTAL), scope.named(name, EACH)
            for node in [whole, each] if each.is_grouped else [whole]:
                inner = node.operands[0] if node.op == "signed" else node
                is_series = inner.op == "slot" and inner.index in scope.series
                if (inner.operands or is_series) and (
                    name not in self.definition.derived or node not in of_flows
                ):
                    naming.setdefault(node, functools.partial(self._named, name, node))
        self._unnamed = []  # blocks of channels whose rate is also something else
        for block, node in enumerate(scope.rates):
            if node in naming or not node.operands or node.is_grouped != scope.is_stratified:
                self._unnamed.append(block)
            else:
                naming[node] = functools.partial(self._channels, block)

    def _name_state(self) -> None:
        state, parts = self.scalars.state, self.definition.parts
        for name, blocks in self.layout.stages.items():
            stages = [f"_{k + 1}" if len(blocks) > 1 else "" for k in range(len(blocks))]
            state += [Symbol(name + stage + group) for stage in stages for group in self._suffixes]
        for symbol in state:
            symbol.kind = "species"
        for name, variable in self.definition.variables.items():
            own = [Symbol(name + group) for group in ([""] if variable.shared else self._suffixes)]
            state += own * (self.layout.groups // len(own))
        for symbol in state:
            symbol.label = getattr(parts.get(symbol.name), "label", None)
        for passage in self.layout.passages:
            stem = self._stem(passage)
            state += [Symbol(f"cumulative_{stem}{group}", 0) for group in self._suffixes]

    def _stem(self, passage: Passage) -> str:
        source = next((x for x in self.layout.stages.items() if passage.source in x[1]), None)
        stage = f"_{source[1].index(passage.source) + 1}" if source and len(source[1]) > 1 else ""
        if passage.flow is None:
            return f"moves_{source[0] if source else ''}{stage}"
        is_only = passage.is_counted and len(self.layout.blocks_of(passage.flow)) == 1
        return passage.flow + ("" if is_only else stage)

    def _name_numbers(self, name: str) -> None:
        """Make a constant of each number that was declared for a parameter."""
        own, slots = self.scope.named(name, EACH), self.scope.number_slots
        places = {place for (part, _), found in slots.items() if part == name for place in found}
        stem = name if own.op == "slot" else f"{name}_base"
        for node in [x for x in in_order([own]) if x.op == "slot"]:
            for place, suffix in enumerate(
                self._suffixes if node.is_grouped else [""], int(node.index)
            ):
                if place in places:
                    symbol = Symbol(stem + suffix, self.scope.slots.values[place], moves=False)
                    self.scalars.slots[place] = symbol

    def _named(self, name: str, node: Node, terms: list[Term]) -> list[Term]:
        suffixes = self._suffixes if node.is_grouped else [""]
        return [defined(name + suffix, x) for suffix, x in zip(suffixes, terms, strict=True)]

    def _channels(self, block: int, rates: list[Term]) -> list[Term]:
        """Make the reactions of a block of channels, and return what stands for each channel."""
        passage, groups, state = self.layout.passages[block], self.layout.groups, self.scalars.state
        if passage.is_total and passage.source != OUTSIDE:
            rates = self._without_shortfall(passage, rates)
        found: list[Term] = []
        for group, rate in enumerate(rates):
            name = self._stems[block] + self._suffixes[group]
            channel = ZERO if rate.is_number(0) else defined(name, rate)
            found.append(channel)
            state[self.layout.cells + block * groups + group].rate = channel
            if isinstance(channel, Symbol):
                self._add_reactions(channel, block * groups + group)
        return found

    def _without_shortfall(self, passage: Passage, rates: list[Term]) -> list[Term]:
        """Leave out the care for an empty source, where a total is in proportion to its source."""
        stages = self.layout.stages[str(self.layout.ends[str(passage.flow)].source)]
        if passage.flow in self.scope.draining.allocated:
            return rates
        asked = self.scalars.by_group(self.scope.pressure(str(passage.flow)))
        plain = self.scalars.by_group(self.scope.unlimited_rate(passage))
        for group, total in enumerate(asked):
            people = {self.scalars.state[block * self.layout.groups + group] for block in stages}
            rates[group] = plain[group] if vanishes_with(total, people) else rates[group]
        return rates

    def _add_reactions(self, channel: Symbol, place: int) -> None:
        (channels, routes), state = self._wiring, self.scalars.state
        source = None if channels["source"][place] == OUTSIDE else state[channels["source"][place]]
        own = routes[channels["first_route"][place] : channels["last_route"][place]]
        targets = [
            (state[cell], share) for cell, share in zip(own["target"], own["share"], strict=True)
        ]
        self.scalars.spend(3 * len(targets))
        for target, share in targets or [(None, 1.0)]:
            if target is not source and share:
                name = f"{channel.name}_to_{target.name if target else ''}"
                reaction = channel if len(targets) <= 1 else defined(name, channel * float(share))
                reaction.kind, reaction.ends, reaction.moves = "reaction", (source, target), True
                self._reactions.append(reaction)

    def symbols(self) -> list[Symbol]:
        """Define everything, and list what the file must have, with the model's own names first."""
        scalars, scope, groups = self.scalars, self.scope, self.layout.groups
        cells = scalars.state[: self.layout.cells]
        initial = [x for node in scope.initial for x in scalars.by_group(node)]
        for symbol, value in zip(cells, initial, strict=True):
            symbol.initial = value
        for name, node in scope.changes_of_variables.items():
            first = self.layout.variables[name] * groups
            for symbol, rate in zip(cells[first:], scalars.by_group(node), strict=False):
                symbol.rate = None if rate.is_number(0) else rate
        for node in scope.rates:
            scalars(node)
        for block in self._unnamed:
            self._channels(block, scalars.by_group(scope.rates[block]))
        named = []
        for name in self.definition.quantities:
            (value,) = scalars(scope.named(name, TOTAL))
            named.append(
                value if isinstance(value, Symbol) and value.name == name else defined(name, value)
            )
            named[-1].note = getattr(self.definition.parts.get(name), "doc", None)
        return [*named, *cells, *self._reactions]
