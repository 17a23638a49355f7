"""A model as the solvers that are not explicit take it: its routines, and a sparse matrix.

This is compiled only when a run first asks for it, and so may add no slots.
"""

import functools
from typing import Any

import attrs
import numpy as np
from numpy.typing import NDArray

from epiframe.engine import collocation
from epiframe.engine.derivatives import Gradient, Unknown, differentiate
from epiframe.engine.elimination import Integers, plan_elimination
from epiframe.engine.graph import ONE, ZERO, Node, pooled_axis
from epiframe.engine.memory import Block, Template, dtype_of, point
from epiframe.engine.primitives import PACK
from epiframe.engine.records import OUTSIDE, Equations, Family, Partial, Stepper, Stepping
from epiframe.limits import check_memory
from epiframe.lowering.code.routines import MachineCode, Routines
from epiframe.lowering.code.step_rates import StepRates
from epiframe.lowering.dynamics.per_person import is_per_person

Arrays = dict[str, NDArray[Any]]
_EXPLICIT_STEPS = 8  # that take as long as an implicit one, apart from its elimination


@attrs.define
class _Terms:
    """The terms of a matrix, in arrays that broadcast: row, column, source and factor."""

    parts: list[list[NDArray[Any]]] = attrs.field(factory=list)

    def add(self, rows: Any, columns: Any, sources: Any, factors: Any = 1.0) -> None:
        self.parts.append([x.ravel() for x in np.broadcast_arrays(rows, columns, sources, factors)])

    def joined(self) -> list[NDArray[Any]]:
        none = [np.zeros(0, np.int64)] * 4
        return [np.concatenate(column) for column in zip(none, *self.parts, strict=True)]


class EquationsOf:
    """The equations of one program."""

    def __init__(self, rates: StepRates, tracked: int) -> None:
        self.rates, self.tracked, self.layout = rates, tracked, rates.scope.layout

    def equip(self, stepper: Stepper) -> Block[Equations]:
        """Give a stepper its own room for the equations, which the caller keeps alive."""
        block = Block(self._lowered[0])
        point(stepper, "equations", block.address)
        stepper.has_equations = True
        return block

    @functools.cached_property
    def _lowered(self) -> tuple[Template[Equations], MachineCode]:
        layout, scheme = self.layout, self.rates.scheme
        routines, record, terms = Routines(self.rates.scope), Equations(), _Terms()
        channels, routes = layout.wiring()
        by_passage = [is_per_person(routines.scope, passage) for passage in layout.passages]
        is_weighted = np.array(by_passage, dtype=bool).repeat(layout.groups)
        if scheme.stepping == Stepping.PATANKAR:
            arrays = self._for_patankar(record, routines)
            own = np.flatnonzero(is_weighted)
            terms.add(channels["source"][own], channels["source"][own], own, -1.0)
            along = np.repeat(
                np.arange(len(channels)), channels["last_route"] - channels["first_route"]
            )
            own, routes = along[is_weighted[along]], routes[is_weighted[along]]
            terms.add(routes["target"], channels["source"][own], own, routes["share"])
        else:
            arrays = self._for_newton(record, routines, terms)
        dry = channels["source"][~is_weighted & (channels["source"] != OUTSIDE)]
        arrays |= self._matrix(record, terms) | {
            "is_weighted": is_weighted.astype(np.int64),
            "can_run_dry": np.isin(np.arange(layout.cells), dry).astype(np.int64),
            "context.scratch": np.zeros(routines.module.scratch),
            "times": np.zeros(PACK),
            **dict.fromkeys(("point", "tolerances"), np.zeros(self.tracked)),
            **dict.fromkeys(("moved", "states", "slopes"), np.zeros(self.tracked * PACK)),
        }
        record.context = (code := routines.compile()).context
        return Template(record, arrays), code

    def _for_patankar(self, record: Equations, routines: Routines) -> Arrays:
        rates, groups = self.rates, self.layout.groups
        first, last = self.layout.people // groups, self.layout.cells // groups
        changes, flows = rates.derivative[first:last], rates.derivative[last:]
        slopes = [  # a shared variable is read from the first group alone
            gradient.get((block * groups, True), gradient.get((block * groups, False), ZERO))
            for block, gradient in enumerate(differentiate(changes).of_roots, first)
        ]
        flows = list(map(rates.per_person.get, self.layout.passages, flows))
        record.rates = routines.add(rates.by_group([ZERO] * first + changes + flows + slopes))
        record.matrix.size = record.matrix.shifted = self.layout.people
        return {"matrix.sources": np.zeros(self.layout.channels)}

    def _for_newton(self, record: Equations, routines: Routines, terms: _Terms) -> Arrays:
        scheme, groups = self.rates.scheme, self.layout.groups
        roots = self.rates.derivative[: self.tracked // groups]
        record.rates = routines.add(roots, PACK)
        jacobian = _Jacobian(routines, roots, terms)
        record.jacobian = routines.add(list(jacobian.sources))
        record.matrix.size, record.matrix.shifted = jacobian.size, self.tracked
        record.first_difference = routines.count(list(jacobian.sources))
        calls = [link for link in jacobian.unknowns if link.op == "call"]
        inputs = np.array(routines.entries_read(calls), dtype=np.int64)
        if calls:
            rows = np.concatenate([np.unique(jacobian.unknowns[call]) for call in calls])
            sources = np.arange(len(inputs) * len(rows)).reshape(-1, len(rows))
            terms.add(rows, inputs[:, None], record.first_difference + sources)
            record.functions, record.function_count = routines.add(calls), len(rows)
            record.input_count = len(inputs)
        method = (
            collocation.radau()
            if scheme.family == Family.ADAPTIVE
            else collocation.theta(scheme.explicit_share, 1 - scheme.explicit_share)
        )
        return {f"collocation.{name}": x.T for name, x in method.items()} | {
            "matrix.sources": np.zeros(
                record.first_difference + len(inputs) * record.function_count
            ),
            "inputs": inputs,
            "nudged": np.zeros(3 * record.function_count),
        }

    def _matrix(self, record: Equations, terms: _Terms) -> Arrays:
        matrix, (rows, columns, sources, factors) = record.matrix, terms.joined()
        remedy = "Use fewer groups, or an explicit solver."
        check_memory(len(rows) * 8 * PACK, "The equations of an implicit step", remedy)
        plan = plan_elimination(matrix.size, rows, columns)
        partials = np.zeros(len(rows), dtype_of(Partial))
        partials["place"], partials["source"], partials["factor"] = plan.places, sources, factors
        matrix.partial_count, matrix.place_count = len(partials), len(plan.columns)
        updates = int((plan.ends - plan.diagonals) @ (plan.diagonals - plan.starts))
        record.work = _EXPLICIT_STEPS + updates // (5 * self.tracked)
        places = ("order", "columns", "starts", "diagonals", "ends")
        return {f"matrix.{name}": getattr(plan, name) for name in places} | {
            "matrix.partials": partials,
            "matrix.values": np.zeros(matrix.place_count * PACK),
            **dict.fromkeys(("matrix.row", "matrix.vector"), np.zeros(matrix.size * PACK)),
        }


class _Jacobian:
    """Numbers the unknowns of some roots' derivatives, and adds their terms to a matrix."""

    def __init__(self, routines: Routines, roots: list[Node], terms: _Terms) -> None:
        self.routines, self.terms, self.groups = routines, terms, np.arange(routines.groups)
        found = differentiate(roots)
        self.sources, self._source_count = {ONE: 0}, 1  # where the routine writes each partial
        self.size = len(roots) * routines.groups
        self.unknowns = {link: self._numbered(link) for link in found.of_links}  # by group
        for block, gradient in enumerate(found.of_roots):
            self._add(block * routines.groups + self.groups, gradient)
        for link, gradient in found.of_links.items():
            own = self.unknowns[link]
            if link.op == "mix":
                matrix = routines.scope.matrices[int(link.index)]
                rows, columns = np.nonzero(matrix)
                mixed = self.unknowns[link.operands[0]]
                terms.add(own[rows], mixed[columns], 0, matrix[rows, columns])
            else:
                self._add(own, gradient, is_once=not (link.is_grouped or link.op == "total"))

    def _numbered(self, link: Node) -> Integers:
        own = self.groups * link.is_grouped
        if link.op == "pool":
            stride, size = pooled_axis(link)
            own = own // (stride * size) * stride + own % stride
        first, self.size = self.size, self.size + int(own.max()) + 1
        return first + own

    def _columns(self, unknown: Unknown) -> Integers:
        if isinstance(unknown, Node):
            return self.unknowns[unknown]
        return unknown[0] + self.groups * unknown[1]

    def _add(self, rows: Integers, gradient: Gradient, *, is_once: bool = False) -> None:
        counted = slice(1 if is_once else None)
        for unknown, partial in gradient.items():
            if partial not in self.sources:
                self.sources[partial] = self._source_count
                self._source_count += self.routines.count([partial])
            sources = self.sources[partial] + self.groups * partial.is_grouped
            self.terms.add(rows[counted], self._columns(unknown)[counted], sources[counted])
