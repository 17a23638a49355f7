"""The reproduction number, which the caller works out on day 0 and at each midnight.

Rules read it as it is before they act, or one that lowers it would undo its own trigger at once.
Outcomes read it as it is afterwards, which is what a row shows.
"""

from epiframe.engine.core.pieces import NEVER, is_due
from epiframe.engine.records import NO_RULE, Run, Status


def needs_rt(run: Run, due: float) -> bool:
    """Ask the caller for a reading if one is due. Otherwise, put the last ones in their slots."""
    if run.plan.rt_slot == 0:
        return False
    if is_due(due, run.time):
        run.status, run.culprit = Status.NEEDS_CALL, NO_RULE
        return True
    run.context.slots[run.plan.rt_slot] = run.course.rt_before
    run.context.slots[run.plan.rt_slot + 1] = run.course.rt_after
    return False


def next_rt(run: Run) -> float:
    """Return when the next reading is due."""
    return run.course.rt_before_due if run.plan.rt_slot != 0 else NEVER
