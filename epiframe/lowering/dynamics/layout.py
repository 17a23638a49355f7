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
from epiframe.modeling.crossing import Crossing, crossing_of, keeps_stage
from epiframe.modeling.definition import Definition, subject
from epiframe.modeling.parts import Compartment, Flow
from epiframe.modeling.strata import Mask


@attrs.frozen
class Ends:
    """The compartments that a flow joins, and the groups that it is confined to, if it is."""

    source: str | None
    target: str | None
    mask: Mask | None
    axes: frozenset[str]  # that its selections name
    crossing: Crossing | None = None  # then the mask and the axes are its source's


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
        if not (definition.compartments or definition.variables):
            raise ModelError(f"{definition.title} has no compartments. Add an ef.Compartment.")
        self.definition = definition
        self.groups = definition.strata.count
        self.moves = definition.strata.move_matrix()
        self.ends = {name: _ends(flow, definition) for name, flow in definition.legs.items()}
        for name in definition.shares:
            self._check_branch(name)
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
        self.passages = [p for name in definition.legs for p in self._passages(name)]
        if self.moves is not None:
            self.passages += [
                Passage(None, b, b) for x in definition.living for b in self.stages[x]
            ]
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
                self.counted[definition.declared_name(passage.flow)].append(block)

    def blocks_of(self, flow: str) -> list[int]:
        """List the blocks of channels that count towards a flow, or towards one branch."""
        if flow in self.counted:
            return self.counted[flow]
        leg = self.definition.flows_and_branches[flow].name
        return [b for b, x in enumerate(self.passages) if x.flow == leg and x.is_counted]

    def origins(self, flow: str) -> Mask:
        """Mark the groups in which a leg has a rate."""
        mask = self.ends[flow].mask
        return self.definition.strata.mask(()) if mask is None else mask

    def crossing(self, passage: Passage) -> Crossing | None:
        """Say how a passage of a flow changes people's group, if it does."""
        return self.ends[passage.flow].crossing if passage.flow and passage.is_counted else None

    @functools.cached_property
    def has_crossings(self) -> bool:
        """Whether any flow changes people's group."""
        return any(ends.crossing for ends in self.ends.values())

    def _check_branch(self, name: str) -> None:
        flow, source = self.definition.declared_name(name), self.ends[name].source
        first = self.definition.legs_of(flow)[0]
        if source and not np.array_equal(self.origins(name), self.origins(first)):
            raise ModelError(
                f"Flow {flow!r}: its targets select different groups, but its source selects none. "
                f"Say who leaves, as in {source}.sel({self.definition.strata.everyone}) for all."
            )

    def _queue(self, flow: str, first_tracer: int) -> Queue:
        legs, links = self.definition.legs_of(flow), list[tuple[int, int]]()
        source, mask = str(self.ends[legs[0]].source), self.origins(legs[0])
        for passage in [x for x in self.passages if x.source in self.stages[source]]:
            rival, problem = passage.flow, ""
            if rival and not passage.is_counted:
                problem = "divides it into stages. A stay is either fixed or in stages"
            elif rival and (rival in legs or not (self.origins(rival) & mask).any()):
                continue
            elif passage.is_timed:
                problem = "has one too. To send people to several places, give a dict as the target"
            elif passage.is_total:
                problem = "takes a total from it, which may leave nobody to stay. Give it a rate"
            elif passage.target == passage.source:
                links += zip(*[x.tolist() for x in self._routes(passage)[:2]], strict=True)
            if problem:
                raise ModelError(
                    f"Flow {flow!r} gives {source} a fixed stay (after), and {rival!r} {problem}."
                )
        circuits = circuits_of(flow, mask, links)
        return Queue(flow, self.stages[source][0], mask, circuits, first_tracer)

    def _stage_count(self, compartment: str) -> int:
        declared = dict.fromkeys(map(self.definition.declared_name, self.exits[compartment]))
        exits = [self.definition.flows[name] for name in declared]
        staged = [flow for flow in exits if flow.stages > 1]
        if len(staged) > 1:
            raise ModelError(
                f"Flows {staged[0].name!r} and {staged[1].name!r} both divide {compartment} into "
                "stages. Only one exit of a compartment can: the others compete from every stage. "
                "For one wait with several outcomes, give one flow a dict of targets and their "
                "shares, as in {'R': 0.99, 'D': 0.01}."
            )
        return staged[0].stages if staged else 1

    def _passages(self, name: str) -> list[Passage]:
        flow, ends = self.definition.legs[name], self.ends[name]
        sources = [OUTSIDE] if ends.source is None else list(self.stages[ends.source])
        target = OUTSIDE if ends.target is None else self.stages[ends.target][0]
        if flow.stages > 1:
            onward = [Passage(name, block, block + 1) for block in sources[:-1]]
            return [*onward, Passage(name, sources[-1], target, is_counted=True)]
        is_total, is_timed = flow.total is not None, flow.after is not None
        with blaming(describe(flow)):
            if ends.crossing and not is_timed and keeps_stage(flow, self.definition):
                return [Passage(name, block, block, is_total, True) for block in sources]
        return [Passage(name, block, target, is_total, True, is_timed) for block in sources]

    @functools.cached_property
    def totals(self) -> list[str]:
        """The total flows."""
        return [name for name, flow in self.definition.legs.items() if flow.total is not None]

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
            block["is_timed"] = passage.is_timed
            # Neither tapers as a rate does.
            block["is_total"] = passage.is_total or passage.is_timed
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
        if crossing := self.crossing(passage):
            starts = np.flatnonzero(self.origins(str(passage.flow)))
            ends = np.flatnonzero(crossing.shares)
            origins, arrivals = np.nonzero(crossing.pools[starts, None] == crossing.pools[ends])
            return starts[origins], ends[arrivals], crossing.shares[ends[arrivals]]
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
        if crossing := crossing_of(flow, definition.strata):
            axes = set(dict(subject(flow.source)[1]))
        elif names[0] == names[1]:
            advice = " To change people's group, select other groups at each end." * bool(masks)
            raise ModelError(f"its source and target are both {names[0]}.{advice}")
    return Ends(names[0], names[1], masks[0] if masks else None, frozenset(axes), crossing)
