"""Reproduction numbers, and the share who must be immune."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from epiframe.analysis.generations import Generations
from epiframe.analysis.memory import warn_if_drifting
from epiframe.analysis.steady import lowered, warn_if_moving
from epiframe.analysis.susceptibles import Susceptibles
from epiframe.engine.evaluation import Evaluator, Floats
from epiframe.errors import ModelError, blaming, listing, warn
from epiframe.lowering.dynamics.flows import ModelGraph
from epiframe.lowering.functions.evaluating import initial_cells
from epiframe.lowering.generations.roles import References, cells_of, compartments_in, roles_in
from epiframe.modeling.assembly import with_entries
from epiframe.modeling.definition import Definition
from epiframe.modeling.expressions.trees import as_expression
from epiframe.modeling.parts import Compartment
from epiframe.modeling.strata import Mask


def r0(definition: Definition, infected: References | None, at: object) -> float:
    """Return the reproduction number on day 0."""
    generations, _, cells = _analysed(definition, infected, at, "R0")
    return generations.number(generations.at(cells))


def _analysed(
    definition: Definition, infected: References | None, at: object, what: str
) -> tuple[Generations, Susceptibles, Floats]:
    """Sort out a model's compartments, and find the cells that `at` stands for."""
    is_named = at is None or (isinstance(at, str) and at == "start")
    scope = lowered(definition if is_named else _starting_at(definition, at))
    roles = roles_in(scope, infected)
    generations = Generations(scope, roles)
    used = [
        name
        for name, own in scope.layout.ends.items()
        if own.source in roles.infected
        or (own.target in roles.infected and (own.source or scope.pressure(name).uses_state))
    ]
    warn_if_moving(scope, used, what)
    people = Susceptibles(scope, roles, lambda cells: generations.number(generations.at(cells)))
    cells = initial_cells(scope)
    if is_named:
        cells = people.as_at_the_start() if at else people.wholly_susceptible()
        warn_if_drifting(scope, used, cells, what)
    return generations, people, cells


def _starting_at(definition: Definition, at: object) -> Definition:
    if not isinstance(at, (Mapping, pd.Series)):
        raise ModelError(
            f"at is 'start', or gives people by compartment, as {{'S': 600, 'R': 400}}, not {at!r}."
        )
    people: dict[str, Any] = {}
    with blaming("at"):
        for key, value in at.items():
            reference, *label = key if isinstance(key, tuple) else (key,)
            name = str(definition.find_subject(as_expression(reference), Compartment)[0].name)
            group = label[0] if len(label) == 1 else tuple(label)
            people[name] = people.get(name, {}) | {group: value} if label else value
    emptied = with_entries(definition, dict.fromkeys(definition.compartments, 0))
    return with_entries(emptied, people)


def along(scope: ModelGraph, values: Evaluator) -> Floats:
    """Return the reproduction number at each row of a run, of the strains present by then."""
    generations, cells = Generations(scope, roles_in(scope)), scope.layout.cells
    passed = (generations.changes != 0) @ (values.state[cells:] > 0)  # in or out, between rows
    is_seen = np.logical_or.accumulate((values.state[generations.infected] > 0) | passed, axis=1)
    numbers = [
        generations.number(x, cells=generations.reached(x, seen) if seen.any() else None)
        for x, seen in zip(generations.along(values), is_seen.T, strict=True)
    ]
    return np.array(numbers)


def herd_immunity_threshold(
    definition: Definition, infected: References | None, hosts: References | None, at: object
) -> float:
    """Return 1 - 1/T, where T is the type reproduction number of Roberts and Heesterbeek."""
    generations, susceptibles, cells = _analysed(definition, infected, at, "The threshold")
    is_host = _living(susceptibles) if hosts is None else _named(susceptibles, hosts)
    per_case = generations.at(cells)
    counted = generations.is_new & np.isin(generations.sources, np.flatnonzero(is_host))
    others = generations.is_new & ~counted
    if (left := generations.number(per_case * ~counted[:, None], others)) >= 1:
        warn(
            f"Immunising all the hosts cannot suffice: the infection spreads without them, with a "
            f"reproduction number of {left:.3g}. The threshold is given as 1. Name more hosts."
        )
        return 1.0
    number = generations.number(per_case, counted)
    return 1 - 1 / number if number > 1 else 0.0


def _marked(scope: ModelGraph, compartments: Iterable[str]) -> Mask:
    return np.isin(np.arange(scope.layout.cells), cells_of(scope, list(compartments)))


def _living(susceptibles: Susceptibles) -> Mask:
    parts = susceptibles.scope.definition.compartments
    living = {name for name in susceptibles.sources if parts[name].alive}
    if len(found := [sorted(own & living) for own in susceptibles.populations if own & living]) > 1:
        warn(
            f"The living are {len(found)} populations ({'; '.join(map(listing, found))}), and the "
            "threshold is the share of them all to immunise. If some are vectors, name the hosts, "
            f"as in hosts={found[0]}. If all are meant, name them all."
        )
    return _marked(susceptibles.scope, living)


def _named(susceptibles: Susceptibles, hosts: References) -> Mask:
    """Mark the hosts named. A compartment that is not susceptible stands for its population."""
    scope = susceptibles.scope
    is_host = _marked(scope, [])
    with blaming("hosts"):
        found = compartments_in(scope, hosts)
        named = {name for name, _ in found}
        for name, labels in found:
            population = next(x for x in susceptibles.populations if name in x)
            sources = population & susceptibles.sources
            groups = np.resize(scope.strata.mask(labels), len(is_host))
            own = {name} & sources if sources & named else sources
            is_host |= _marked(scope, own) & groups
        if not is_host.any():
            raise ModelError("none of these can be infected. Name the hosts' susceptibles.")
    return is_host
