"""Collects the routines that a plan needs, and describes each to the engine."""

import math
from collections.abc import Sequence

import attrs
import numpy as np

from epiframe.engine.graph import ONE, Node, fold, in_order, operation, over_groups, rewrite
from epiframe.engine.memory import address_of, point
from epiframe.engine.native.codegen import Module, Routine, pack_matrices
from epiframe.engine.primitives import PACK
from epiframe.engine.records import Context, Probe, Reading
from epiframe.lowering.code.graph_properties import can_pulse, sides_compared, size_of
from epiframe.lowering.dynamics.flows import ModelGraph

# The most days that one pack of samples may cover: of a Python function, which shows nothing
# between samples, and of a function of time that could pulse or oscillate.
_FUNCTION_SPAN = 0.25
_PULSE_SPAN = 1.0


@attrs.frozen(eq=False)
class MachineCode:
    """Compiled routines. `context` points into the rest, and so is good while this is kept."""

    context: Context
    _kept: tuple[object, ...]


class Routines:
    """The generated code of one plan."""

    def __init__(self, scope: ModelGraph) -> None:
        self.scope, self.groups = scope, scope.layout.groups
        self.module = Module(self.groups)
        self.inputs: list[int] = []
        self.most_outputs = 1
        self.most_samples = 1
        self.reads_flow_totals = False
        self.outputs: list[Node] = []  # of all routines so far
        self.is_for_outcomes = False  # which read rt as it is once rules have acted
        self._numbers: dict[tuple[Node, ...], int] = {}

    def add(self, blocks: Sequence[Node], width: int = 1, *, is_for_stepper: bool = False) -> int:
        """Add a routine that writes nodes one after another, a grouped one once for each group."""
        outputs, count = [], 0
        if self.is_for_outcomes and (rt := self.scope.rt):
            afterwards = Node("slot", index=rt.index + 1)
            blocks = rewrite(list(blocks), lambda old, new: afterwards if old is rt else new)
        for node in blocks:
            outputs.append((count, node))
            count += self.count([node])
        if width == 1:
            self.most_outputs = max(self.most_outputs, count)
        elif not is_for_stepper:
            self.most_samples = max(self.most_samples, count)
        self.outputs += blocks
        self.reads_flow_totals |= self.reads_totals(blocks)
        return self.module.add(Routine(outputs, width, is_for_stepper))

    def compile(self) -> MachineCode:
        """Turn the routines added so far into machine code."""
        from epiframe.engine.native import jit  # noqa: PLC0415 (llvmlite is slow to import)

        library = jit.compile_assembly(self.module.text)
        numbers = range(1, self.module.count + 1)
        addresses = np.array([0, *[library.address(f"r{n}") for n in numbers]], dtype=np.int64)
        matrices, context = pack_matrices(self.scope.matrices, self.groups), Context()
        point(context, "routines", address_of(addresses))
        point(context, "matrices", address_of(matrices))
        return MachineCode(context, (library, addresses, matrices))

    def count(self, nodes: Sequence[Node]) -> int:
        """Count the floats that some nodes come to."""
        return sum(self.groups if node.is_grouped else 1 for node in nodes)

    def reads_totals(self, nodes: Sequence[Node]) -> bool:
        """Tell whether some nodes may read the running totals of flows."""
        return any(entry >= self.scope.layout.cells for entry in self.entries_read(nodes))

    def reads_slots(self, nodes: Sequence[Node], slots: set[int]) -> bool:
        """Tell whether some nodes read any of some slots."""
        found = [node for node in in_order(nodes) if node.op == "slot"]
        reads = (range(int(x.index), int(x.index) + self.count([x])) for x in found)
        return any(not slots.isdisjoint(read) for read in reads)

    def reading(self, node: Node, group: int = 0) -> Reading:
        """Describe a number that the engine reads now and then: one group's, if they differ."""
        own = group if node.is_grouped else 0
        if node.op == "slot":
            return Reading(int(node.index) + own, 0)
        return Reading(0, self.shared([node]), own)

    def shared(self, blocks: Sequence[Node]) -> int:
        """Do as `add`, but write the routine only once however many rules ask for it."""
        if (key := tuple(blocks)) not in self._numbers:
            self._numbers[key] = self.add(blocks)
        return self._numbers[key]

    def value(self, node: Node) -> Probe:
        """Describe a value that the engine follows through time."""
        return self._probe(node, [node], gaps=0)

    def condition(self, truth: Node, pairs: list[tuple[Node, Node]] | None = None) -> Probe:
        """Describe a condition, which can change only where one of some pairs cross."""
        pairs = sides_compared([truth]) if pairs is None else pairs
        gaps = [left - right for left, right in pairs]
        sizes = [size_of(gap) for gap in gaps]
        probe = self._probe(truth, gaps + sizes, self.count(gaps))
        plain = [
            side.operands[0] if side.op == "nudge" else side for pair in pairs for side in pair
        ]
        sides = {side.op: side for side in plain if not side.is_grouped}
        if (
            len(pairs) == 1
            and sides.keys() == {"state", "slot"}
            and sides["slot"] is not self.scope.rt
        ):
            probe.cell, probe.threshold = int(sides["state"].index), int(sides["slot"].index)
        return probe

    def any_flagged(self, watched: Sequence[tuple[Node, Node]]) -> Probe:
        """Describe whether any of some conditions holds in a group that has its flag set."""
        pairs = [(flags, x - y) for flags, truth in watched for x, y in sides_compared([truth])]
        gaps = [
            operation("where", flags, gap, ONE) if gap.is_grouped else gap for flags, gap in pairs
        ]
        total = over_groups(fold("+", [flags * truth for flags, truth in watched]))
        return self._probe(total, gaps + [size_of(gap) for _, gap in pairs], self.count(gaps))

    def _probe(self, scalar: Node, wide: list[Node], gaps: int) -> Probe:
        first = len(self.inputs)
        self.inputs += self.entries_read([scalar, *wide])
        sampled = in_order(wide[: len(wide) // 2] if gaps else wide)
        span = _PULSE_SPAN if can_pulse(sampled, or_wave=True) else math.inf
        return Probe(
            scalar=self.add([scalar]),
            wide=self.add(wide, PACK) if wide else 0,
            gaps=gaps,
            cell=-1,
            first_input=first,
            last_input=len(self.inputs),
            uses_time=any(node.uses_time for node in wide),
            span=_FUNCTION_SPAN if any(node.is_opaque for node in wide) else span,
        )

    def entries_read(self, roots: Sequence[Node]) -> list[int]:
        """List the entries of the state that some nodes read."""
        nodes = in_order(roots)
        firsts = {int(node.index) for node in nodes if node.op == "state"}
        if any(node.is_opaque for node in nodes):
            firsts |= self.scope.state_read_by_names
        return [first + group for first in sorted(firsts) for group in range(self.groups)]
