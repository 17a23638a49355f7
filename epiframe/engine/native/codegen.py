"""Writes a model's routines as LLVM assembly.

Only a graph's structure goes into the text, never a user's names or numbers, so models that differ
only in those share their machine code. Groups are looped over, so the text does not grow with them.
Nothing is reordered or fused: a routine gives the same bits at every width.
"""

import contextlib
import itertools
import struct
from collections.abc import Iterator, Sequence

import attrs
import numpy as np
from numpy.typing import NDArray

from epiframe.engine.evaluation import C_FUNCTIONS
from epiframe.engine.graph import Node, in_order, pooled_axis
from epiframe.engine.memory import aligned
from epiframe.engine.primitives import PACK

_PARAMETERS = (
    "ptr noalias %time, ptr noalias %state, ptr %slots, ptr noalias %out, ptr noalias %scratch, "
    "ptr noalias %matrices, i64 %callback"
)
_INSTRUCTIONS = {"+": "fadd", "-": "fsub", "*": "fmul", "/": "fdiv"}
_INTRINSICS = {
    **{name: name for name in ("exp", "log", "sqrt", "sin", "cos", "floor")},
    **{"abs": "fabs", "**": "pow"},
}
_PREDICATES = {">": "ogt", ">=": "oge"}
_MOST_ACCUMULATORS = 8
_LONGEST_WHOLE, _PART = 600, 200  # nodes


@attrs.frozen
class Routine:
    """Outputs to compute. Each is written from its offset: once, or once for each group."""

    outputs: Sequence[tuple[int, Node]]
    width: int = 1  # how many points are worked on at once, as the fastest-varying index
    is_for_stepper: bool = False  # which has slots for each point, and reads whole packs
    is_whole: bool = True  # and not a part of a longer one


def _packs_per_block(groups: int) -> int:
    """Choose how many packs of a matrix's rows are summed together, wasting the fewest."""
    packs = -(-groups // PACK)
    if packs <= _MOST_ACCUMULATORS:
        return packs
    return min(range(_MOST_ACCUMULATORS, 3, -1), key=lambda block: -packs % block)


def _padded(groups: int) -> int:
    block = _packs_per_block(groups) * PACK
    return -(-groups // block) * block


def pack_matrices(matrices: Sequence[NDArray[np.float64]], groups: int) -> NDArray[np.float64]:
    """Lay matrices out as routines read them: in blocks of rows, each a column at a time."""
    padded = np.zeros((len(matrices), _padded(groups), groups))
    for place, matrix in enumerate(matrices):
        padded[place, :groups] = matrix
    blocks = padded.reshape(-1, _packs_per_block(groups) * PACK, groups)
    packed = aligned(blocks.size, np.float64)
    packed[:] = blocks.transpose(0, 2, 1).ravel()
    return packed


@attrs.define
class Module:
    """The routines of one model. They are named r1, r2 and so on."""

    groups: int
    scratch: int = 0  # floats that the hungriest routine needs
    _numbers: dict[str, int] = attrs.field(factory=dict)
    _parts: dict[str, str] = attrs.field(factory=dict)
    _declarations: set[str] = attrs.field(factory=set)

    def add(self, routine: Routine) -> int:
        """Write a routine, and return its number."""
        scratch = _Scratch()
        bodies = [
            _Writer(part, self.groups, self._declarations, scratch).body(kept)
            for part, kept in _parts(routine)
        ]
        if len(bodies) > 1:
            names = [self._parts.setdefault(body, f"p{len(self._parts)}") for body in bodies]
            calls = [f"call void @{name}({_PARAMETERS.replace(' noalias', '')})" for name in names]
            bodies = ["\n".join([*calls, "ret void"])]
        self.scratch = max(self.scratch, scratch.size * routine.width)
        return self._numbers.setdefault(bodies[0], len(self._numbers) + 1)

    @property
    def count(self) -> int:
        """How many routines there are."""
        return len(self._numbers)

    @property
    def text(self) -> str:
        """The assembly."""
        functions = [
            f"define void @r{number}({_PARAMETERS}) nounwind {{\n{body}\n}}"
            for body, number in self._numbers.items()
        ]
        functions += [
            f"define internal void @{name}({_PARAMETERS}) noinline nounwind {{\n{body}\n}}"
            for body, name in self._parts.items()
        ]
        return "\n".join(sorted(self._declarations) + functions)


def _parts(routine: Routine) -> Iterator[tuple[Routine, list[Node]]]:
    """Cut a long routine into parts, each with the nodes that it must keep for later ones.

    LLVM takes time that grows with the square of a function's length.
    """
    nodes = in_order([node for _, node in routine.outputs])
    if len(nodes) <= _LONGEST_WHOLE:
        yield routine, []
        return
    part_of = {node: place // _PART for place, node in enumerate(nodes)}
    count = part_of[nodes[-1]] + 1
    outputs: list[list[tuple[int, Node]]] = [[] for _ in range(count)]
    kept: list[dict[Node, None]] = [{} for _ in range(count)]
    for offset, node in routine.outputs:
        outputs[part_of[node]].append((offset, node))
    for node in nodes:
        for operand in node.operands:
            if part_of[operand] < part_of[node] and (operand.operands or operand.op == "call"):
                kept[part_of[operand]][operand] = None
    for own, later in zip(outputs, kept, strict=True):
        yield attrs.evolve(routine, outputs=own, is_whole=False), list(later)


@attrs.define
class _Scratch:
    """Where the nodes that a routine has put aside are."""

    places: dict[Node, int] = attrs.field(factory=dict)
    size: int = 0

    def reserve(self, count: int) -> int:
        self.size += count
        return self.size - count


class _Writer:
    """Writes one routine. Grouped nodes are computed inside whichever loop needs them."""

    def __init__(
        self, routine: Routine, groups: int, declarations: set[str], scratch: _Scratch
    ) -> None:
        self.routine, self.groups, self.declarations = routine, groups, declarations
        self.type = _float_type(routine.width)
        self.bits = "i1" if routine.width == 1 else f"<{routine.width} x i1>"
        self.lines = ["entry:"]
        self.block = "entry"
        self.counter = itertools.count()
        self.values: dict[Node, str] = {}
        self.scratch, self.in_scratch = scratch, scratch.places

    def body(self, kept: list[Node]) -> str:
        stores = [("%out", offset, node) for offset, node in self.routine.outputs]
        roots = [node for _, _, node in stores] + kept
        for node in in_order(roots, lambda node: node not in self.in_scratch):
            is_known = node in self.in_scratch
            if node.op in ("mix", "pool", "call") and not is_known:
                self._fill_scratch(node)
            if node.op == "total" and not is_known:
                self.values[node] = self._total(node.operands[0])
            elif not node.is_grouped:
                self.values[node] = self._compute(node, self.values, None)
        places = {
            node: self.scratch.reserve(self.groups if node.is_grouped else 1)
            for node in kept
            if node not in self.in_scratch
        }
        stores += [("%scratch", place, node) for node, place in places.items()]
        if grouped := [store for store in stores if store[2].is_grouped]:
            with self._loop(self.groups) as (group, _):
                values = self._for_group([node for _, _, node in grouped], group)
                for base, offset, node in grouped:
                    self._store(values[node], self._address(base, offset, group))
        routine = self.routine
        if routine.is_for_stepper and routine.is_whole and routine.width == 1 and not grouped:
            self._store_in_packs([self.values[node] for node in roots])
        else:
            for base, offset, node in stores:
                if not node.is_grouped:
                    self._store(self.values[node], self._address(base, offset, None))
        self.in_scratch.update(places)
        return "\n".join([*self.lines, "ret void"])

    def _store_in_packs(self, values: list[str]) -> None:
        """Write whole packs, since reading one that was written in bits stalls the processor."""
        kind = _float_type(PACK)
        for first in range(0, len(values), PACK):
            pack = "zeroinitializer"
            for place, value in enumerate(values[first : first + PACK]):
                pack = self._emit(f"insertelement {kind} {pack}, double {value}, i64 {place}")
            self._store(pack, self._address("%out", first, None), kind)

    def _emit(self, instruction: str) -> str:
        name = f"%v{next(self.counter)}"
        self.lines.append(f"{name} = {instruction}")
        return name

    @contextlib.contextmanager
    def _loop(self, count: int, sums: int = 0, kind: str = "") -> Iterator[tuple[str, list[str]]]:
        """Loop, yielding the index and running sums. The body puts the new sums in the list."""
        label = f"loop{next(self.counter)}"
        before, self.block = self.block, label
        self.lines += [f"br label %{label}", f"{label}:"]
        header = len(self.lines)
        index, running = f"%{label}.i", [f"%{label}.s{k}" for k in range(sums)]
        updated = list(running)
        yield index, updated
        following = self._emit(f"add nuw nsw i64 {index}, 1")
        goes_on = self._emit(f"icmp ult i64 {following}, {count}")
        self.lines.append(f"br i1 {goes_on}, label %{label}, label %{label}.end")
        self.lines[header:header] = [
            f"{index} = phi i64 [0, %{before}], [{following}, %{self.block}]",
            *[
                f"{name} = phi {kind} [zeroinitializer, %{before}], [{new}, %{self.block}]"
                for name, new in zip(running, updated, strict=True)
            ],
        ]
        self.block = f"{label}.end"
        self.lines.append(f"{self.block}:")

    def _address(self, base: str, offset: int, index: str | None, kind: str = "") -> str:
        kind = kind or self.type
        address = self._emit(f"getelementptr inbounds {kind}, ptr {base}, i64 {offset}")
        if index is None:
            return address
        return self._emit(f"getelementptr inbounds {kind}, ptr {address}, i64 {index}")

    def _load(self, address: str, kind: str = "") -> str:
        return self._emit(f"load {kind or self.type}, ptr {address}, align 8")

    def _store(self, value: str, address: str, kind: str = "") -> None:
        self.lines.append(f"store {kind or self.type} {value}, ptr {address}, align 8")

    def _spread(self, value: str, width: int) -> str:
        if width == 1:
            return value
        kind = _float_type(width)
        first = self._emit(f"insertelement {kind} poison, double {value}, i64 0")
        mask = f"<{width} x i32> zeroinitializer"
        return self._emit(f"shufflevector {kind} {first}, {kind} poison, {mask}")

    def _constant(self, value: float) -> str:
        exact = "0x" + struct.pack(">d", value).hex()
        width = self.routine.width
        return exact if width == 1 else f"<{', '.join([f'double {exact}'] * width)}>"

    def _for_group(self, roots: list[Node], group: str) -> dict[Node, str]:
        values = dict(self.values)
        for node in in_order(roots, lambda n: n.is_grouped and n not in self.in_scratch):
            if node.is_grouped:
                values[node] = self._compute(node, values, group)
        return values

    def _compute(self, node: Node, values: dict[Node, str], group: str | None) -> str:
        if node in self.in_scratch:
            return self._load(self._address("%scratch", self.in_scratch[node], group))
        if node.op == "constant":
            return self._constant(node.index)
        if node.op == "time":
            return self._load("%time")
        if node.op == "slot" and not self.routine.is_for_stepper:
            shared = self._load(self._address("%slots", int(node.index), group, "double"), "double")
            return self._spread(shared, self.routine.width)
        if node.op in ("slot", "state"):
            base = "%slots" if node.op == "slot" else "%state"
            return self._load(self._address(base, int(node.index), group))
        return self._operate(node.op, *[values[operand] for operand in node.operands])

    def _operate(self, op: str, x: str, y: str = "", z: str = "") -> str:
        zero, one = "zeroinitializer" if self.routine.width > 1 else "0.0", self._constant(1.0)
        if op in _INSTRUCTIONS:
            return self._emit(f"{_INSTRUCTIONS[op]} {self.type} {x}, {y}")
        if op in _INTRINSICS:
            return self._intrinsic(_INTRINSICS[op], [x, y] if y else [x])
        if op in C_FUNCTIONS:
            return self._from_library(C_FUNCTIONS[op], [x, y] if y else [x])
        if op in _PREDICATES:
            return self._select(self._compare(_PREDICATES[op], x, y), one, zero)
        if op in ("minimum", "maximum"):  # a NaN on either side comes through
            wins = self._compare("olt" if op == "minimum" else "ogt", x, y)
            keeps = self._emit(f"or {self.bits} {wins}, {self._compare('uno', x, x)}")
            return self._select(keeps, x, y)
        spellings = {
            "and": lambda: self._operate("*", x, y),
            "or": lambda: self._select(self._compare("ogt", x, y), x, y),
            "not": lambda: self._operate("-", one, x),
            "nudge": lambda: self._operate("*", x, self._operate("where", x, y, z)),
            "latch": lambda: x,
            "signed": lambda: x,
            "negative": lambda: self._emit(f"fneg {self.type} {x}"),
            "where": lambda: self._select(self._compare("ogt", x, zero), y, z),
            "ratio": lambda: self._select(
                self._compare("oeq", y, zero), zero, self._operate("/", x, y)
            ),
        }
        return spellings[op]()

    def _compare(self, predicate: str, x: str, y: str) -> str:
        return self._emit(f"fcmp {predicate} {self.type} {x}, {y}")

    def _select(self, test: str, x: str, y: str) -> str:
        return self._emit(f"select {self.bits} {test}, {self.type} {x}, {self.type} {y}")

    def _intrinsic(self, name: str, arguments: list[str]) -> str:
        width = self.routine.width
        symbol = f"@llvm.{name}.{'f64' if width == 1 else f'v{width}f64'}"
        kinds = ", ".join([self.type] * len(arguments))
        self.declarations.add(f"declare {self.type} {symbol}({kinds})")
        listed = ", ".join(f"{self.type} {argument}" for argument in arguments)
        return self._emit(f"call {self.type} {symbol}({listed})")

    def _from_library(self, name: str, arguments: list[str]) -> str:
        """Call a function of the C library, which takes one point at a time."""
        kinds = ", ".join(["double"] * len(arguments))
        # As no built-in, it is neither folded nor rewritten, and gives the same bits at any width.
        self.declarations.add(f"declare double @{name}({kinds}) nounwind readnone nobuiltin")

        def called(values: list[str]) -> str:
            return self._emit(f"call double @{name}({', '.join(f'double {x}' for x in values)})")

        if self.routine.width == 1:
            return called(arguments)
        result = "poison"
        for lane in range(self.routine.width):
            own = [self._emit(f"extractelement {self.type} {x}, i64 {lane}") for x in arguments]
            value = called(own)
            result = self._emit(f"insertelement {self.type} {result}, double {value}, i64 {lane}")
        return result

    def _total(self, node: Node) -> str:
        with self._loop(self.groups, 1, self.type) as (group, sums):
            sums[0] = self._operate("+", sums[0], self._for_group([node], group)[node])
        return sums[0]

    def _reserve(self) -> int:
        return self.scratch.reserve(_padded(self.groups))

    def _fill_scratch(self, node: Node) -> None:
        result = self._reserve()
        if node.op == "call":
            function = self._emit("inttoptr i64 %callback to ptr")
            self.lines.append(
                f"call void {function}(i64 {int(node.index)}, i64 {self.routine.width}, "
                f"ptr %time, ptr %state, ptr %slots, ptr {self._address('%scratch', result, None)})"
            )
        else:
            vector = self._reserve()
            with self._loop(self.groups) as (group, _):
                value = self._for_group(list(node.operands), group)[node.operands[0]]
                self._store(value, self._address("%scratch", vector, group))
            if node.op == "pool":
                self._pool(*pooled_axis(node), vector, result)
            else:
                self._multiply(int(node.index), vector, result)
        self.in_scratch[node] = result

    def _pool(self, stride: int, size: int, vector: int, result: int) -> None:
        """Add up along one axis, and give each group on it the sum."""
        with self._loop(self.groups // size) as (line, _):
            within = self._emit(f"urem i64 {line}, {stride}")
            block = self._emit(f"mul i64 {self._emit(f'sub i64 {line}, {within}')}, {size}")
            first = self._emit(f"add i64 {block}, {within}")

            def address(offset: int, label: str) -> str:
                group = self._emit(f"add i64 {first}, {self._emit(f'mul i64 {label}, {stride}')}")
                return self._address("%scratch", offset, group)

            with self._loop(size, 1, self.type) as (label, sums):
                sums[0] = self._operate("+", sums[0], self._load(address(vector, label)))
            with self._loop(size) as (label, _):
                self._store(sums[0], address(result, label))

    def _multiply(self, matrix: int, vector: int, result: int) -> None:
        """Multiply by a matrix, summing several packs at a time so that no addition waits."""
        pack, is_wide = _float_type(PACK), self.routine.width > 1
        packs = _packs_per_block(self.groups)
        # A sum is eight rows of one point, or one row of eight points.
        sums_per_pass, rows_per_pass = (PACK, PACK) if is_wide else (packs, packs * PACK)
        with self._loop(_padded(self.groups) // rows_per_pass) as (turn, _):
            row = self._emit(f"mul i64 {turn}, {rows_per_pass}")
            within = self._emit(f"urem i64 {row}, {packs * PACK}")
            block = self._emit(f"mul i64 {self._emit(f'sub i64 {row}, {within}')}, {self.groups}")
            corner = matrix * _padded(self.groups) * self.groups
            first = self._address(
                "%matrices", corner, self._emit(f"add i64 {block}, {within}"), "double"
            )
            with self._loop(self.groups, sums_per_pass, pack) as (column, sums):
                entries = self._address(first, 0, column, f"[{packs * PACK} x double]")
                factor = self._load(self._address("%scratch", vector, column))
                factor = factor if is_wide else self._spread(factor, PACK)
                kind = "double" if is_wide else pack
                for place, running in enumerate(sums):
                    entry = self._load(self._address(entries, place, None, kind), kind)
                    entry = self._spread(entry, PACK) if is_wide else entry
                    product = self._emit(f"fmul {pack} {entry}, {factor}")
                    sums[place] = self._emit(f"fadd {pack} {running}, {product}")
            destination = self._address("%scratch", result, row)
            for place, finished in enumerate(sums):
                self._store(finished, self._address(destination, place, None, pack), pack)


def _float_type(width: int) -> str:
    return "double" if width == 1 else f"<{width} x double>"
