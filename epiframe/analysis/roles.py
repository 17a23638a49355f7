"""Works out from a model's flows who is susceptible and who is infected."""

from collections.abc import Collection, Iterable
from typing import TypeAlias

import attrs
import numpy as np

from epiframe.engine.graph import in_order
from epiframe.errors import ModelError, blaming
from epiframe.lowering.dynamics import Dynamics
from epiframe.lowering.evaluating import evaluator, stacked
from epiframe.lowering.meaning.views import EACH
from epiframe.modeling.expressions import Expression, as_expression
from epiframe.modeling.ordering import reachable
from epiframe.modeling.parts import Compartment, Infection, Reference

References: TypeAlias = Reference | Iterable[Reference]


@attrs.frozen
class Roles:
    """The infected compartments, and the flows by which people newly enter them."""

    infected: list[str]
    new_infections: list[str]


def roles_in(scope: Dynamics, named: References | None = None) -> Roles:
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


def _read_infected(scope: Dynamics, named: References) -> set[str]:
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
