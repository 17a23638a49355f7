"""Works out from a model's flows who is susceptible and who is infected."""

import itertools
from collections.abc import Collection, Iterable
from typing import TypeAlias

import attrs
import numpy as np

from epiframe.engine.evaluation import Floats
from epiframe.engine.graph import Node, in_order
from epiframe.errors import ModelError, blaming
from epiframe.lowering.dynamics.flows import ModelGraph
from epiframe.lowering.functions.evaluating import evaluator, stacked
from epiframe.lowering.meaning.views import EACH
from epiframe.modeling.expressions.syntax import Labels
from epiframe.modeling.expressions.trees import Expression, as_expression
from epiframe.modeling.network import reachable
from epiframe.modeling.parts import Compartment, Infection, Reference

References: TypeAlias = Reference | Iterable[Reference]


@attrs.frozen
class Roles:
    """The infected compartments, and the flows by which people newly enter them."""

    infected: list[str]
    new_infections: list[str]


def roles_in(scope: ModelGraph, named: References | None = None) -> Roles:
    """Tell the roles from the `Infection` flows, or from the infected compartments named."""
    definition, ends = scope.definition, scope.layout.ends
    if named is None:
        infected = _infer_infected(scope)
    else:
        with blaming("infected"):
            infected = {name for name, _ in compartments_in(scope, named)}
    if not infected:
        raise ModelError(
            f"Cannot tell which compartments of {definition.title} are infected: it has no "
            "ef.Infection flow whose `by` leads to any. Declare one, or name them: "
            "model.r0(infected=['E', 'I'])."
        )
    _check_countable(scope, infected)
    entering = [name for name in ends if ends[name].target in infected]
    from_healthy = [n for n in entering if ends[n].source not in (None, *infected)]
    # Infected births are new cases too, whereas shedding into a reservoir is a step on the way.
    entries = {ends[name].target for name in from_healthy}
    born = [n for n in entering if ends[n].source is None and ends[n].target in entries]
    return Roles(
        [name for name in definition.compartments if name in infected], from_healthy + born
    )


def _check_countable(scope: ModelGraph, infected: set[str]) -> None:
    for name, ends in scope.layout.ends.items():
        if name in scope.draining.allocated and ends.source in infected:
            raise ModelError(
                f"Flow {name!r} allocates a supply among the infected, and a first case would get "
                "all of it. For a reproduction number, remove that flow or give it a rate."
            )
        if ends.source == ends.target and isinstance(scope.definition.legs[name], Infection):
            raise ModelError(
                f"Flow {name!r} infects people by changing their group within {ends.source}. For "
                "a reproduction number, the infected need compartments of their own."
            )


def compartments_in(scope: ModelGraph, named: References) -> list[tuple[str, Labels]]:
    """Read one compartment or several, each with the groups selected."""
    references = [named] if isinstance(named, (str, Expression)) else named
    found = [scope.definition.find_subject(as_expression(x), Compartment) for x in references]
    return [(str(compartment.name), labels) for compartment, labels in found]


def _infer_infected(scope: ModelGraph) -> set[str]:
    """Find the infected from the `Infection` flows, and any plain flows that are further routes."""
    flows, ends = scope.definition.legs, scope.layout.ends
    forces = {n: scope.read(x.by, EACH).value for n, x in flows.items() if isinstance(x, Infection)}
    infected, sources = _infected_by(scope, forces), {str(ends[name].source) for name in forces}
    for name in [name for name in flows if name not in forces and ends[name].target in infected]:
        source, pressure = ends[name].source, scope.pressure(name)
        if source is not None and pressure.uses_state:
            without, with_one = _with_one_more(scope, [pressure], {source, *sources - infected})
            if not without.any() and with_one.any():
                forces[name] = pressure
    return _infected_by(scope, forces)


def _infected_by(scope: ModelGraph, forces: dict[str, Node]) -> set[str]:
    """Find those who raise some flows' forces, and those on the way from infection to doing so."""
    ends = scope.layout.ends
    targets = {str(ends[name].target) for name in forces}
    sources = {str(ends[name].source) for name in forces} - targets
    without, with_one = _with_one_more(scope, list(forces.values()), sources)
    infectious = set(
        itertools.compress(scope.layout.stages, np.ravel((with_one > without).any(axis=0)))
    )
    links = [
        (source, str(own.target))
        for name, own in ends.items()
        if name not in forces and own.target not in (None, *sources - infectious)
        for source in _causes(scope, name)
    ]
    backwards = [(target, source) for source, target in links]
    return infectious | (reachable(targets, links) & reachable(infectious, backwards))


def _causes(scope: ModelGraph, flow: str) -> list[str]:
    """Name a flow's source or, if that is the outside, the compartments that drive it."""
    if (source := scope.layout.ends[flow].source) is not None:
        return [source]
    layout = scope.layout
    read = {n.index // layout.groups for n in in_order([scope.pressure(flow)]) if n.op == "state"}
    return [name for name, blocks in layout.stages.items() if not read.isdisjoint(blocks)]


def _with_one_more(
    scope: ModelGraph, nodes: list[Node], present: set[str]
) -> tuple[Floats, Floats]:
    """Evaluate nodes with people in some compartments, and with one more in each of all in turn."""
    layout, names = scope.layout, list(scope.layout.stages)
    state = np.zeros((layout.cells + layout.channels, len(names) + 1))
    for place, name in enumerate(names):
        state[cells_of(scope, [name]), :] += name in present
        state[cells_of(scope, [name]), place] += 1
    found = stacked(nodes, evaluator(scope, state=state))
    return found[:, -1:], found[:, :-1]


def cells_of(scope: ModelGraph, compartments: Collection[str]) -> list[int]:
    """List the cells of some compartments."""
    layout = scope.layout
    blocks = [block for name in compartments for block in layout.stages[name]]
    return [block * layout.groups + group for block in blocks for group in range(layout.groups)]
