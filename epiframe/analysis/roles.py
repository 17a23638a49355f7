"""Works out from a model's flows who is susceptible and who is infected."""

from collections.abc import Collection
from typing import Any

import attrs
import numpy as np

from epiframe.engine.evaluation import Floats
from epiframe.engine.graph import in_order
from epiframe.errors import ModelError, blaming
from epiframe.lowering.dynamics import Dynamics
from epiframe.lowering.scope import EACH
from epiframe.lowering.snapshots import evaluator, stacked
from epiframe.modeling.expressions import Expression, as_expression
from epiframe.modeling.ordering import reachable
from epiframe.modeling.parts import Compartment, Infection

Links = list[tuple[str, str]]


@attrs.frozen
class Roles:
    """The infected compartments, and the flows by which people newly enter them."""

    infected: list[str]
    new_infections: list[str]


def roles_in(scope: Dynamics, named: Any = None) -> Roles:
    """Tell the roles from the `Infection` flows, or from the infected compartments named."""
    definition, ends = scope.definition, scope.layout.ends
    infected = _infer_infected(scope) if named is None else _read_infected(scope, named)
    if not infected:
        raise ModelError(
            f"Cannot tell which compartments of {definition.title} are infected: it has no "
            "ef.Infection flow whose `by` leads to any. Declare one, or name them: "
            "model.r0(infected=['E', 'I'])."
        )
    entering = [name for name in ends if ends[name].target in infected]
    from_healthy = [n for n in entering if ends[n].source not in (None, *infected)]
    # Infected births are new cases too, whereas shedding into a reservoir is a step on the way.
    entries = {ends[name].target for name in from_healthy}
    born = [n for n in entering if ends[n].source is None and ends[n].target in entries]
    return Roles(
        [name for name in definition.compartments if name in infected], from_healthy + born
    )


def _read_infected(scope: Dynamics, named: Any) -> set[str]:
    references = [named] if isinstance(named, (str, Expression)) else named
    with blaming("infected"):
        found = [scope.definition.find_subject(as_expression(x), Compartment) for x in references]
    return {str(compartment.name) for compartment, _ in found}


def _infer_infected(scope: Dynamics) -> set[str]:
    """Find those who are infectious, and those on the way from infection to being so."""
    flows, ends = scope.definition.flows, scope.layout.ends
    infections = [flow for flow in flows.values() if isinstance(flow, Infection)]
    targets = {str(ends[str(flow.name)].target) for flow in infections}
    sources = {str(ends[str(flow.name)].source) for flow in infections}
    infectious = _infectious(scope, infections, sources - targets)
    susceptible = sources - targets - infectious
    links = [
        (source, str(ends[name].target))
        for name, flow in flows.items()
        if not isinstance(flow, Infection) and ends[name].target not in (None, *susceptible)
        for source in _causes(scope, name)
    ]
    backwards = [(target, source) for source, target in links]
    return infectious | (reachable(targets, links) & reachable(infectious, backwards))


def _causes(scope: Dynamics, flow: str) -> list[str]:
    """Name a flow's source or, if that is the outside, the compartments that drive it."""
    if (source := scope.layout.ends[flow].source) is not None:
        return [source]
    layout = scope.layout
    read = {n.index // layout.groups for n in in_order([scope.pressure(flow)]) if n.op == "state"}
    return [name for name, blocks in layout.stages.items() if not read.isdisjoint(blocks)]


def _infectious(scope: Dynamics, infections: list[Infection], susceptible: set[str]) -> set[str]:
    """Add one person to each compartment in turn, and see whether any `by` rises."""
    layout, names = scope.layout, list(scope.layout.stages)
    nodes = [scope.value(flow.by, EACH) for flow in infections]
    scope.lower_everything()
    state = np.zeros((layout.cells + layout.channels, len(names) + 1))
    for place, name in enumerate(names):
        state[cells_of(scope, [name]), :] += name in susceptible
        state[cells_of(scope, [name]), place] += 1
    found = stacked(nodes, evaluator(scope, state=state))
    return {name for place, name in enumerate(names) if (found[:, place] > found[:, -1]).any()}


def cells_of(scope: Dynamics, compartments: Collection[str]) -> list[int]:
    """List the cells of some compartments."""
    layout = scope.layout
    blocks = [block for name in compartments for block in layout.stages[name]]
    return [block * layout.groups + group for block in blocks for group in range(layout.groups)]


def wholly_susceptible(scope: Dynamics, roles: Roles) -> Floats:
    """Return the cells with each connected population gathered in its susceptible compartment."""
    layout, compartments = scope.layout, scope.definition.compartments
    cells = stacked(scope.initial, evaluator(scope)).reshape(-1, layout.groups)
    people = {name: cells[blocks].sum(axis=0) for name, blocks in layout.stages.items()}
    living = [name for name, compartment in compartments.items() if compartment.alive]
    pairs = [(ends.source, ends.target) for ends in layout.ends.values()]
    links = [(str(a), str(b)) for a, b in pairs if a in living and b in living]
    homes = _susceptible(scope, roles, links)
    downstream = {home: reachable([home], links) for home in homes}
    gathered = np.zeros_like(cells)
    for name in living:
        connected = reachable([name], links + [(b, a) for a, b in links])
        owners = [home for home in homes if name in downstream[home]]
        owners = [name] if name in homes else owners or [h for h in homes if h in connected][:1]
        if not owners and name not in roles.infected:
            owners = [name]
        weights = np.array([people[owner].sum() for owner in owners]) + np.finfo(float).tiny
        for owner, weight in zip(owners, weights / (weights.sum() or 1), strict=True):
            gathered[layout.stages[owner][0]] += weight * people[name]
    return gathered.ravel()


def _susceptible(scope: Dynamics, roles: Roles, links: Links) -> list[str]:
    """Pick the first source of infections in each population.

    The vaccinated or recovered may be infected too, but they come later, or share its target.
    """
    ends = [scope.layout.ends[name] for name in roles.new_infections]
    homes: list[str] = []
    for name in scope.definition.compartments:
        targets = {end.target for end in ends if end.source == name}
        taken = {end.target for end in ends if end.source in homes}
        if targets and targets.isdisjoint(taken) and name not in reachable(homes, links):
            homes.append(name)
    return homes
