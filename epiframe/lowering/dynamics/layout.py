"""Where each compartment and flow lies in the engine's state.

Both come in blocks, of one entry for each group. A compartment has a block of cells for each of its
stages, and a flow has a block of channels for each stage of its source.
"""

import functools

import attrs
import numpy as np
from numpy.typing import NDArray

from epiframe.engine.memory import dtype_of
from epiframe.engine.records import OUTSIDE, Channel, Route
from epiframe.errors import ModelError, blaming
from epiframe.lowering.dynamics.queues import Queue, circuits_of
from epiframe.modeling.assembly import describe
from epiframe.modeling.definition import Definition
from epiframe.modeling.network import loops
from epiframe.modeling.parts import Compartment, Flow
from epiframe.modeling.strata import Mask


@attrs.frozen
class Ends:
    """The compartments that a flow joins, and the groups that it is confined to, if it is."""

    source: str | None
    target: str | None
    mask: Mask | None
    axes: frozenset[str]  # that its selections name


@attrs.frozen
class Passage:
    """A block of channels between blocks of cells. With no flow, it is movement among groups."""

    flow: str | None
    source: int
    target: int
    is_total: bool = False
    is_counted: bool = False  # False for progress from one stage to the next
    is_timed: bool = False


class Layout:
    """The blocks of a model."""

    def __init__(self, definition: Definition) -> None:
        if not definition.compartments:
            raise ModelError(f"{definition.title} has no compartments. Add an ef.Compartment.")
        self.definition = definition
        self.groups = definition.strata.count
        self.moves = definition.strata.move_matrix()
        self.ends = {name: _ends(flow, definition) for name, flow in definition.flows.items()}
        self.exits: dict[str | None, list[str]] = {
            name: [] for name in [None, *definition.compartments]
        }
        for name, ends in self.ends.items():
            self.exits[ends.source].append(name)
        self.stages: dict[str, range] = {}
        blocks = 0
        for name in definition.compartments:
            self.stages[name] = range(blocks, blocks + self._stage_count(name))
            blocks = self.stages[name].stop
        self.passages = [p for name in definition.flows for p in self._passages(name)]
        if self.moves is not None:
            living = [name for name, part in definition.compartments.items() if part.alive]
            self.passages += [Passage(None, b, b) for name in living for b in self.stages[name]]
        self.people = blocks * self.groups  # the cells that hold any
        self.variables = {name: blocks + k for k, name in enumerate(definition.variables)}
        blocks += len(self.variables)
        self.queues: dict[str, Queue] = {}
        for name in [name for name, flow in definition.flows.items() if flow.after is not None]:
            self.queues[name] = self._queue(name, blocks)
            blocks += 2 * self.queues[name].series
        self.cells = blocks * self.groups
        self.channels = len(self.passages) * self.groups
        self.counted: dict[str, list[int]] = {name: [] for name in definition.flows}
        for block, passage in enumerate(self.passages):
            if passage.flow is not None and passage.is_counted:
                self.counted[passage.flow].append(block)

    def _queue(self, flow: str, first_tracer: int) -> Queue:
        own, everyone = (
            next(x for x in self.passages if x.is_timed and self.declared(x) == flow),
            self.definition.strata.mask(()),
        )
        ends = self.ends[str(own.flow)]
        mask, links = everyone if ends.mask is None else ends.mask, list[tuple[int, int]]()
        for passage in [x for x in self.passages if x.source in self.stages[str(ends.source)]]:
            other = self.ends[passage.flow].mask if passage.flow else None
            is_rival = self.declared(passage) != flow and (other is None or (other & mask).any())
            if not passage.is_counted and passage.flow:
                problem = "divides it into stages. A stay is either fixed or in stages"
            elif is_rival and passage.is_timed:
                problem = "has one too. To send people to several places, give a dict as the target"
            elif is_rival and passage.is_total:
                problem = (
                    "takes a total from it, which may not leave anyone to stay. Give it a rate"
                )
            else:
                if is_rival and passage.target == passage.source:
                    links += zip(*[x.tolist() for x in self._routes(passage)[:2]], strict=True)
                continue
            raise ModelError(
                f"Flow {flow!r} gives {ends.source} a fixed stay (after), and flow "
                f"{self.declared(passage)!r} {problem}."
            )
        return Queue(flow, own.source, mask, circuits_of(flow, mask, links), first_tracer)

    def declared(self, passage: Passage) -> str | None:
        """Name the flow of a passage, as it was declared."""
        return passage.flow

    def _stage_count(self, compartment: str) -> int:
        exits = [self.definition.flows[name] for name in self.exits[compartment]]
        staged = [flow for flow in exits if flow.stages > 1]
        if len(staged) > 1:
            raise ModelError(
                f"Flows {staged[0].name!r} and {staged[1].name!r} both divide {compartment} into "
                "stages. Only one exit of a compartment can: the others compete from every stage."
            )
        return staged[0].stages if staged else 1

    def _passages(self, name: str) -> list[Passage]:
        flow, ends = self.definition.flows[name], self.ends[name]
        sources = [OUTSIDE] if ends.source is None else list(self.stages[ends.source])
        target = OUTSIDE if ends.target is None else self.stages[ends.target][0]
        if flow.stages > 1:
            onward = [Passage(name, block, block + 1) for block in sources[:-1]]
            return [*onward, Passage(name, sources[-1], target, is_counted=True)]
        is_total, is_timed = flow.total is not None, flow.after is not None
        return [Passage(name, block, target, is_total, True, is_timed) for block in sources]

    @functools.cached_property
    def totals(self) -> list[str]:
        """The total flows."""
        return [name for name, flow in self.definition.flows.items() if flow.total is not None]

    @functools.cached_property
    def loops_of_totals(self) -> dict[str, list[str]]:
        """Each compartment, with any others that total flows join it to in both directions.

        Those upstream come first.
        """
        joins = [self.ends[name] for name in self.totals]
        links = [(x.source, x.target) for x in joins if x.source and x.target]
        return {name: loop for loop in loops(list(self.stages), links) for name in loop}

    @functools.cached_property
    def entering(self) -> dict[int, list[Passage]]:
        """The passages into each block of cells."""
        entering: dict[int, list[Passage]] = {}
        for passage in self.passages:
            entering.setdefault(passage.target, []).append(passage)
        return entering

    def describe_cell(self, cell: int) -> str:
        """Name a cell in a message."""
        block, group = divmod(cell, self.groups)
        name = next(name for name, blocks in self.stages.items() if block in blocks)
        strata = self.definition.strata
        return f"{name} ({strata.describe(group)})" if strata.axes else name

    def wiring(self) -> tuple[NDArray[np.void], NDArray[np.void]]:
        """Return the engine's channels and routes."""
        groups = np.arange(self.groups)
        channels = np.zeros((len(self.passages), self.groups), dtype_of(Channel))
        routes, count = [np.zeros(0, dtype_of(Route))], 0
        for block, passage in zip(channels, self.passages, strict=True):
            origins, arrivals, shares = self._routes(passage)
            is_import = passage.source == OUTSIDE
            block["source"] = OUTSIDE if is_import else passage.source * self.groups + groups
            block["first_route"] = count + np.searchsorted(origins, groups)
            block["last_route"] = count + np.searchsorted(origins, groups + 1)
            # Neither kind slows down as its source empties.
            block["is_total"], block["is_timed"] = (
                passage.is_total or passage.is_timed,
                passage.is_timed,
            )
            routes.append(np.zeros(len(origins), dtype_of(Route)))
            routes[-1]["target"] = passage.target * self.groups + arrivals
            routes[-1]["share"] = shares
            count += len(origins)
        flat, joined = channels.ravel(), np.concatenate(routes)
        is_direct = flat["last_route"] == flat["first_route"] + 1
        flat["only_target"] = OUTSIDE
        flat["only_target"][is_direct] = joined["target"][flat["first_route"][is_direct]]
        return flat, joined

    def _routes(
        self, passage: Passage
    ) -> tuple[NDArray[np.intp], NDArray[np.intp], NDArray[np.float64]]:
        if passage.flow is None and self.moves is not None:
            origins, arrivals = np.nonzero(self.moves)
            return origins, arrivals, self.moves[origins, arrivals] / self.moves.sum(1)[origins]
        groups = np.arange(0 if passage.target == OUTSIDE else self.groups)
        return groups, groups, np.ones(len(groups))


def _ends(flow: Flow, definition: Definition) -> Ends:
    names: list[str | None] = []
    masks, axes = [], set[str]()
    with blaming(describe(flow)):
        for reference in (flow.source, flow.target):
            if reference is None:
                names.append(None)
                continue
            compartment, labels = definition.find_subject(reference, Compartment)
            names.append(compartment.name)
            masks += [definition.strata.mask(labels)] if labels else []
            axes.update(dict(labels))
        if len(masks) > 1 and not np.array_equal(masks[0], masks[1]):
            raise ModelError(
                "a flow keeps people in their group. To move them, give stratify moves."
            )
        if names[0] == names[1]:
            raise ModelError(f"its source and target are both {names[0]}.")
    return Ends(names[0], names[1], masks[0] if masks else None, frozenset(axes))
