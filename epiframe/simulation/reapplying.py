"""Applies actions in place, when they differ from those applied last only in their numbers.

A control loop does that at every step, and lowering each anew would take twenty times the step.
"""

import ctypes
import math

import attrs
import numpy as np

from epiframe.engine.records import PieceIs, Progress
from epiframe.lowering.checks.bounds import number_problems
from epiframe.lowering.functions.evaluating import evaluator
from epiframe.lowering.policies.rules import Policy
from epiframe.lowering.program import Program
from epiframe.modeling.actions import plain_number_in
from epiframe.modeling.declared import fingerprint
from epiframe.simulation.driver import Driver


def numbers_if_alike(program: Program, actions: tuple[object, ...]) -> dict[int, float] | None:
    """Give the numbers of some actions by slot, if the program's last policy can take them."""
    if program.applied is None or len(actions) != len(program.applied.slots):
        return None
    numbers, earlier = dict[int, float](), program.scenario.policies[-1].intervention.actions
    for action, before, slots in zip(actions, earlier, program.applied.slots, strict=True):
        found = plain_number_in(action)
        if (
            not found
            or type(action) is not type(before)
            or not _are_alike(action, before, found[0])
        ):
            return None
        numbers |= dict.fromkeys(slots, found[1])
    values = evaluator(program.scope, overrides={k: np.array([x]) for k, x in numbers.items()})
    is_wrong = number_problems(program.applied.checks, values, program.scope.strata)
    return None if is_wrong else numbers


def _are_alike(action: object, before: object, amount: str) -> bool:
    own, other = vars(action), vars(before)
    names = [field.name for field in attrs.fields(type(action)) if field.name != amount]  # type: ignore[arg-type]
    return isinstance(other[amount], float) and all(
        own[name] is other[name] or fingerprint(own[name]) == fingerprint(other[name])
        for name in names
    )


def reapply(driver: Driver, policy: Policy, numbers: dict[int, float]) -> bool:
    """Put a policy in the place of the last, if that is done with and there is room."""
    program, run = driver.program, driver.run
    last, scenario = run.plan.rule_count - 1, program.scenario
    room = len(driver.block["effects"]) - run.course.effect_count
    is_done = run.progress[last].is_active and not run.progress[last].is_starting
    is_asked_about = ("active", policy.name) in scenario.earlier_targets
    if is_asked_about or not is_done or room < program.policies.actions.effect_capacity:
        return False
    program.scenario = attrs.evolve(scenario, policies=(*scenario.policies[:-1], policy))
    program.known = (*program.known[:-1], attrs.evolve(program.known[-1], name=policy.name))
    for slot, number in numbers.items():
        run.context.slots[slot] = program.scope.slots.values[slot] = number
    run.plan.rules[last].identity = policy.identity
    ctypes.memset(ctypes.addressof(run.progress[last]), 0, ctypes.sizeof(Progress))
    run.progress[last].not_before = policy.added
    # As from a checkpoint, the open piece is worked out again.
    piece, run.is_settled = run.piece, False
    piece.phase, piece.is_still, piece.reach = PieceIs.CLOSED, True, math.inf
    piece.ends_in_event = piece.ends_in_jump = False
    return True
