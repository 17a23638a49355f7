"""Reproduction numbers, by the next-generation matrix of van den Driessche and Watmough."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from epiframe.analysis.roles import Roles, cells_of, roles_in, wholly_susceptible
from epiframe.engine.evaluation import Evaluator, Floats
from epiframe.engine.graph import Node, in_order
from epiframe.engine.records import OUTSIDE
from epiframe.errors import ModelError, blaming
from epiframe.lowering.checks import check_numbers
from epiframe.lowering.dynamics import Dynamics
from epiframe.lowering.scope import EACH, TOTAL
from epiframe.lowering.snapshots import evaluator, stacked
from epiframe.modeling.assembly import with_entries
from epiframe.modeling.definition import Definition
from epiframe.modeling.expressions import as_expression
from epiframe.modeling.parts import Compartment, Infection

_SEED = 1e-8  # of the population: few enough to be linear, and enough to outweigh rounding
_FLOATS_AT_ONCE = 4_000_000


def r0(definition: Definition, infected: Any, at: Any) -> float:
    """Return the reproduction number on day 0."""
    scope = Dynamics(definition if at is None else _starting_at(definition, at))
    scope.lower_everything()
    roles = roles_in(scope, infected)
    check_numbers(scope, values := evaluator(scope))
    cells = wholly_susceptible(scope, roles) if at is None else stacked(scope.initial, values)[:, 0]
    state = np.concatenate([cells, np.zeros(scope.layout.channels)])[:, None]
    return float(along(scope, roles, evaluator(scope, state=state))[0])


def _starting_at(definition: Definition, at: Any) -> Definition:
    if not isinstance(at, (Mapping, pd.Series)):
        raise ModelError(f"at gives people by compartment, as {{'S': 600, 'R': 400}}, not {at!r}.")
    people: dict[str, Any] = {}
    with blaming("at"):
        for key, value in at.items():
            reference, *label = key if isinstance(key, tuple) else (key,)
            name = str(definition.find_subject(as_expression(reference), Compartment)[0].name)
            group = label[0] if len(label) == 1 else tuple(label)
            people[name] = people.get(name, {}) | {group: value} if label else value
    emptied = with_entries(definition, dict.fromkeys(definition.compartments, 0))
    return with_entries(emptied, people)


def along(scope: Dynamics, roles: Roles, values: Evaluator) -> Floats:
    """Return the reproduction number at each of an evaluator's points."""
    infected = cells_of(scope, roles.infected)
    births, passages = _incidence(scope, roles, infected)
    rates = [scope.unlimited_rate(passage) for passage in scope.layout.passages]
    held = _surroundings(scope, roles, rates)
    at_once = max(1, _FLOATS_AT_ONCE // (len(values.state) * (len(infected) + 1)))
    numbers = []
    for first in range(0, values.points, at_once):
        points = np.arange(first, min(first + at_once, values.points))
        for per_case in _rates_per_case(values, points, infected, rates, held):
            numbers.append(_spectral_radius(births @ per_case, -passages @ per_case))
    return np.array(numbers)


def _incidence(scope: Dynamics, roles: Roles, infected: list[int]) -> tuple[Floats, Floats]:
    """Say how each channel changes each infected cell: by new infections, and otherwise."""
    layout = scope.layout
    channels, routes = layout.wiring()
    changes = np.zeros((layout.cells, layout.channels))
    has_source = np.flatnonzero(channels["source"] != OUTSIDE)
    changes[channels["source"][has_source], has_source] = -1
    owners = np.repeat(np.arange(layout.channels), channels["last_route"] - channels["first_route"])
    changes[routes["target"], owners] += routes["share"]
    is_new = np.repeat([p.flow in roles.new_infections for p in layout.passages], layout.groups)
    return changes[infected] * is_new, changes[infected] * ~is_new


def _surroundings(scope: Dynamics, roles: Roles, rates: list[Node]) -> list[Node]:
    """List what one more case finds as it is: population sizes, and rates per person."""
    divisors = [node.operands[1] for node in in_order(rates) if node.op in ("/", "ratio")]
    flows = scope.definition.flows
    declared = [
        node
        for name, node in scope.declared_rates.items()
        if isinstance(flows[name], Infection) or name not in roles.new_infections
    ]
    sizes = [scope.named("N", view) for view in (EACH, TOTAL)]
    return [node for node in divisors + declared + sizes if node.operands or node.op == "call"]


def _rates_per_case(
    values: Evaluator, points: Any, infected: list[int], rates: list[Node], held: list[Node]
) -> Floats:
    """Return, by point, channel and infected cell, the people per day that one case sets moving."""
    trials = len(infected) + 1  # the last has no case at all
    which = np.repeat(points, trials)

    def spread(array: Floats) -> Floats:
        return array if array.shape[-1] == 1 else array[..., which]

    state = values.state[:, which]
    seed = _SEED * np.maximum(values.state[:, points].max(axis=0), 1e-200)
    state[infected] = np.kron(seed, np.eye(len(infected), trials))
    overrides = {slot: spread(value) for slot, value in values.slot_overrides.items()}
    seeded = Evaluator(
        values.groups,
        spread(values.time),
        state,
        values.slots,
        values.matrices,
        values.call,
        overrides,
    )
    for node in held:
        seeded.hold(node, spread(values(node)))
    moving = stacked(rates, seeded).reshape(-1, len(points), trials).transpose(1, 0, 2)
    return np.asarray((moving[..., :-1] - moving[..., -1:]) / seed[:, None, None])


def _spectral_radius(new_infections: Floats, transitions: Floats) -> float:
    entries = np.flatnonzero(new_infections.any(axis=1))
    if not (np.isfinite(new_infections).all() and np.isfinite(transitions).all()):
        return math.nan
    if not len(entries):
        return 0.0
    try:
        stays = np.linalg.solve(transitions, np.eye(len(transitions))[:, entries])
    except np.linalg.LinAlgError:  # some never cease to be infected
        return math.inf
    return float(np.abs(np.linalg.eigvals(new_infections[entries] @ stays)).max())
