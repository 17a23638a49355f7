"""Random walks. The factor of a walk's control is its level, and the offset counts its steps.

The slot after that has the level before the last step.
"""

import math

from epiframe.engine.core.pieces import NEVER, is_due, read
from epiframe.engine.core.random import normal_at
from epiframe.engine.records import Run

_LARGEST_STEP = 700.0  # whose exponential is still a float


def take_walk_steps(run: Run) -> None:
    """Take the steps that are due. Each is fixed, or drawn from the run's key and its number."""
    slots = run.context.slots
    for index in range(run.plan.walk_count):
        walk, control = run.plan.walks[index], run.plan.controls[index]
        while is_due(_next_step(run, index), run.time):
            taken = int(slots[control.offset])
            step = run.fixed_steps[walk.first_fixed + taken] if taken < walk.fixed else math.nan
            if math.isnan(step):
                step = read(run, walk.sd) * normal_at(run.course.walk_key, walk.stream, taken)
            slots[control.offset + 1] = slots[control.factor]
            slots[control.factor] *= math.exp(min(step, _LARGEST_STEP))
            slots[control.offset] += 1.0


def take_back_walk_steps(run: Run) -> None:
    """Undo the steps that were taken at this instant, so that they are taken anew."""
    slots = run.context.slots
    for index in range(run.plan.walk_count):
        control = run.plan.controls[index]
        taken = slots[control.offset]
        if taken > 0.0 and is_due(run.course.cursor, taken * run.plan.walks[index].every):
            slots[control.factor], slots[control.offset] = slots[control.offset + 1], taken - 1.0
            run.is_settled = False


def next_walk_step(run: Run) -> float:
    """Return when any walk next takes a step."""
    soonest = NEVER
    for index in range(run.plan.walk_count):
        soonest = min(soonest, _next_step(run, index))
    return soonest


def _next_step(run: Run, index: int) -> float:
    return (run.context.slots[run.plan.controls[index].offset] + 1.0) * run.plan.walks[index].every
