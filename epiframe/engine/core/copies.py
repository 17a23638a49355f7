"""The copies of an intervention, one for each label of an axis, which share their conditions.

A shared condition works out every copy's answer at once. So it is evaluated, and searched along a
piece, once for them all: once for each would take time that grows with the square of their number.
"""

from epiframe.engine.core.pieces import holds, is_due
from epiframe.engine.primitives import at, call
from epiframe.engine.records import Probe, Rule, Run


def forget_verdicts(run: Run) -> None:
    """Have shared conditions evaluated afresh, as what they read may have changed."""
    run.verdicts_at = 0


def holds_for(run: Run, rule: Rule, condition: Probe) -> bool:
    """Tell whether a rule's condition was given, and holds at `run.time`."""
    if rule.verdict_slot == 0 or condition.scalar == 0:
        return holds(run, condition)
    slots = run.context.slots
    if run.verdicts_at != rule.verdict_slot:
        run.verdicts_at, run.now[0] = rule.verdict_slot, run.time
        call(condition.scalar, run.now, run.state, at(slots, rule.verdict_slot), run.context)
    return slots[rule.verdict_slot + condition.output] > 0.0


def joins_search(run: Run, index: int) -> bool:
    """Flag a copy for `Rule.any_copy`, if nothing but its condition matters along the piece."""
    rule, progress = run.plan.rules[index], run.progress[index]
    is_plain = (
        progress.review_every == 0.0
        and progress.ready <= run.time
        and not is_due(progress.closes, run.piece.reach)
    )
    run.context.slots[rule.when_slot] = 1.0 if is_plain and progress.is_waiting else 0.0
    run.context.slots[rule.until_slot] = 1.0 if is_plain and progress.is_active else 0.0
    return is_plain
