"""The reproduction number, which is read on day 0 and at each midnight.

Rules read it as it is before they act, or one that lowers it would undo its own trigger at once.
Outcomes read it as it is afterwards, which is what a row shows.
"""

from epiframe.engine.core.generations import reproduction_number
from epiframe.engine.core.pieces import NEVER, is_due, slack
from epiframe.engine.primitives import floor
from epiframe.engine.records import Run


def read_rt(run: Run, due: float) -> None:
    """Take a reading if one is due, and put the last ones in their slots."""
    plan, course = run.plan, run.course
    if is_due(due, run.time):
        number, is_before = reproduction_number(run), is_due(course.rt_before_due, run.time)
        midnights = floor(run.time + slack(run.time) - plan.first_midnight) + 1.0
        if is_before:
            course.rt_before, course.rt_before_due = number, plan.first_midnight + midnights
        if not (is_before and plan.outcome_count > 0):
            course.rt_after, course.rt_after_due = number, plan.first_midnight + midnights
    run.context.slots[plan.rt_slot] = course.rt_before
    run.context.slots[plan.rt_slot + 1] = course.rt_after


def next_rt(run: Run) -> float:
    """Return when the next reading is due."""
    return run.course.rt_before_due if run.plan.rt_slot != 0 else NEVER
