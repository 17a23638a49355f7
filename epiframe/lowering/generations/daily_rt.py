"""Describes to the engine how to work out `rt` during a run."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from epiframe.engine.graph import ZERO, Node, in_order, rewrite
from epiframe.engine.records import Plan
from epiframe.errors import ModelError, blaming
from epiframe.limits import check_memory
from epiframe.lowering.code.routines import Routines
from epiframe.lowering.dynamics.flows import ModelGraph
from epiframe.lowering.generations.cases import check_generations, surroundings
from epiframe.lowering.generations.roles import Roles, cells_of, roles_in


def describe_rt(plan: Plan, routines: Routines) -> dict[str, NDArray[Any]]:
    """Fill in a plan's generations, if anything reads `rt`."""
    scope, layout, record = routines.scope, routines.scope.layout, plan.generations
    if scope.rt is None:
        return {}
    with blaming("rt"):
        roles = _roles_at_any_numbers(scope)
        rates, held = _seeded_rates(routines, roles)
    plan.rt_slot = int(scope.rt.index)
    record.rates, record.surroundings = routines.add(rates), routines.add(held) if held else 0
    entered = {str(layout.ends[name].target) for name in roles.new_infections}
    entries = cells_of(scope, [name for name in roles.infected if name in entered])
    infected = np.array([*dict.fromkeys(entries + cells_of(scope, roles.infected))], np.int64)
    record.count, record.entry_count = count, first = len(infected), len(entries)
    record.state_size = layout.cells + layout.channels + routines.count(held)
    record.room = record.state_size + layout.channels + (count + 2 * first + 3) * (count + first)
    check_memory(4 * record.room, "rt", "Read it from the result, or use fewer groups.")
    place_of = np.full(layout.cells, -1)
    place_of[infected] = np.arange(count)
    is_new = [passage.flow in roles.new_infections for passage in layout.passages]
    return {
        "generations.infected": infected,
        "generations.place_of": place_of,
        "generations.is_new": np.array(is_new, np.int64).repeat(layout.groups),
    }


def _roles_at_any_numbers(scope: ModelGraph) -> Roles:
    """Count as infected whoever could be, since runs with other numbers share this code."""
    own = roles_in(scope)
    with _numbers_in_general(scope):
        roles = roles_in(scope, [*own.infected, *roles_in(scope).infected])
        check_generations(scope, roles)
    return roles


@contextlib.contextmanager
def _numbers_in_general(scope: ModelGraph) -> Iterator[None]:
    """Give every declared number a value at which neither it nor 1 minus it vanishes."""
    values = scope.slots.values
    declared = {slot: values[slot] for slots in scope.number_slots.values() for slot in slots}
    for slot in declared:
        values[slot] = 0.1 + 0.1 * (slot * 0.618 % 1)
    try:
        yield
    finally:
        for slot, value in declared.items():
            values[slot] = value


def _seeded_rates(routines: Routines, roles: Roles) -> tuple[list[Node], list[Node]]:
    """Return the rates around the infected, and the surroundings that they read after the state."""
    scope, layout = routines.scope, routines.scope.layout
    blocks = {block for name in roles.infected for block in layout.stages[name]}
    rates = [scope.steady_rate(passage) for passage in layout.passages]
    held = list(dict.fromkeys(surroundings(scope, roles, rates)))
    swaps, place = dict[Node, Node](), layout.cells + layout.channels
    for node in held:
        swaps[node] = Node("state", index=place, is_grouped=node.is_grouped)
        place += routines.count([node])
    for delay in scope.delays:  # a case counts the same, however late it acts
        if delay.source is not None and delay.node not in swaps:
            swaps[delay.node] = rewrite([delay.source], swaps.get)[0]
    seeded, ones = [], scope.slots.weights(np.ones(layout.groups))
    for passage, rate in zip(layout.passages, rewrite(rates, swaps.get), strict=True):
        counted = rate if {passage.source, passage.target} & blocks else ZERO
        if any(node.op == "call" for node in in_order([counted])):
            raise ModelError(
                f"Flow {passage.flow!r} has a Python function where the engine must see what one "
                "more case does. Write it as an expression, or as a method with @ef.expression."
            )
        seeded.append(counted if counted.is_grouped else counted * ones)
    return seeded, held
