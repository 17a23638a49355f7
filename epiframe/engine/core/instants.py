"""What happens at the instants between pieces, and when the next such instant is."""

from epiframe.engine.core.copies import joins_search
from epiframe.engine.core.crossings import first_time
from epiframe.engine.core.daily_rt import next_rt, read_rt
from epiframe.engine.core.delays import close_instant, open_instant
from epiframe.engine.core.effects import next_ramp_end, recompute_controls
from epiframe.engine.core.lags import begin_lags
from epiframe.engine.core.pasts import note_jump
from epiframe.engine.core.pieces import NEVER, evaluate, fail, fail_on_rate, holds, is_due, read
from epiframe.engine.core.rows import reopen_last_row
from epiframe.engine.core.rules import RAPID_LIMIT, apply_rules, first_trigger, is_rapid, watches
from epiframe.engine.core.walks import next_walk_step, take_walk_steps
from epiframe.engine.primitives import at, call
from epiframe.engine.records import Run, Status

_MOST_REVIEWS = 1e6  # in one step, which Ctrl-C must wait for


def settle(run: Run) -> None:
    """Let everything that is due at `run.time` happen. Doing so twice changes nothing."""
    reopen_last_row(run)
    _update_series(run)
    take_walk_steps(run)
    if run.plan.delay_count > 0:
        open_instant(run)
    _update_windows(run)
    if is_due(next_ramp_end(run), run.time):
        run.course.controlled_at = run.time
    recompute_controls(run)
    if run.plan.delay_count > 0 and run.time == 0.0:
        begin_lags(run)
    if run.status != Status.RUNNING:
        return
    if run.plan.rt_slot != 0:
        read_rt(run, run.course.rt_before_due)
    _apply_rules_among_delays(run)
    if run.status != Status.RUNNING:
        return
    if run.plan.rt_slot != 0:
        read_rt(run, run.course.rt_after_due)
    _update_switches(run)
    if run.plan.per_head != 0:
        _evaluate_into_slots(run, run.plan.per_head, run.plan.per_head_slot)
    if not run.course.is_stopped and holds(run, run.plan.guard):
        fail_on_rate(run, run.time)
    note_shortfall(run)
    _look_ahead(run)
    run.next_planned = run.next_due
    if run.plan.delay_count > 0:
        run.next_rough = min(_next_change(run), next_ramp_end(run), next_walk_step(run))
        run.next_rough = run.next_due if run.plan.delays_read_windows else run.next_rough
        close_instant(run)
    for cell in range(run.plan.people, run.plan.cells if run.time == run.course.drawn_at else 0):
        run.carried[cell] = run.state[cell]
    run.slots_changed = True
    run.is_settled = run.status == Status.RUNNING


def _apply_rules_among_delays(run: Run) -> None:
    if run.plan.delay_count == 0:
        apply_rules(run)
        return
    while run.status == Status.RUNNING:
        if run.time == 0.0:  # what rules do on day 0 is part of what lags begin with
            begin_lags(run)
        before = _starts_and_ends(run)
        apply_rules(run)
        if _starts_and_ends(run) == before:
            return
        note_jump(run)
        if run.time > 0.0:
            return


def _starts_and_ends(run: Run) -> int:
    count = 0
    for index in range(run.plan.rule_count):
        count += 2 * run.progress[index].count - run.progress[index].is_active
    return count


def note_shortfall(run: Run) -> None:
    """Note the first flow whose supply goes unused in one group while another could take it."""
    if run.plan.shortfall != 0 and run.course.shortfall == 0:
        flow = evaluate(run, run.plan.shortfall)
        run.course.shortfall = int(flow) if flow > 0.0 else 0


def _update_series(run: Run) -> None:
    while is_due(_next_change(run), run.time):
        change = run.plan.changes[run.next_change]
        run.context.slots[change.slot] = change.value
        run.next_change += 1


def _next_change(run: Run) -> float:
    plan = run.plan
    return plan.changes[run.next_change].time if run.next_change < plan.change_count else NEVER


def _next_midnight(run: Run) -> float:
    return run.plan.first_midnight + run.course.midnights if run.plan.window_count > 0 else NEVER


def _update_windows(run: Run) -> None:
    plan = run.plan
    if is_due(_next_midnight(run), run.time):
        run.course.midnights += 1
        for channel in range(plan.channel_count):
            run.daily[run.course.midnights * plan.channel_count + channel] = 0.0
    today = run.course.midnights
    for index in range(plan.window_count):
        window = plan.windows[index]
        earliest = today - int(min(read(run, window.days), today))
        for place in range(window.count):
            passed = 0.0
            for day in range(earliest, today):
                passed += run.daily[day * plan.channel_count + window.first_channel + place]
            run.context.slots[window.slot + place] = passed


def _update_switches(run: Run) -> None:
    """Fix the conditions inside rates, which keeps the rates smooth until one of them changes."""
    plan, course = run.plan, run.course
    if not holds(run, plan.switch_moved):
        return
    course.rapid_flips = course.rapid_flips + 1 if is_rapid(run, course.last_flip) else 0
    course.last_flip = run.time
    if course.rapid_flips >= RAPID_LIMIT:
        fail(run, Status.ENDLESS_SWITCH, -1)
    else:
        _evaluate_into_slots(run, plan.switches, plan.switch_slot)


def _evaluate_into_slots(run: Run, routine: int, first: int) -> None:
    run.now[0] = run.time
    call(routine, run.now, run.state, at(run.context.slots, first), run.context)


def _look_ahead(run: Run) -> None:
    run.next_due = min(_next_change(run), _next_midnight(run), next_ramp_end(run))
    run.next_due = min(run.next_due, next_rt(run), next_walk_step(run))
    run.is_watching = run.plan.guard.gaps > 0 or run.plan.switch_moved.gaps > 0
    run.longest_step = run.plan.longest_step
    for index in range(run.plan.rule_count):
        if run.progress[index].review_every > 0.0:
            run.longest_step = min(
                run.longest_step, _MOST_REVIEWS * run.progress[index].review_every
            )
        run.next_due = min(run.next_due, run.progress[index].begins, run.progress[index].ends)
        run.is_watching |= watches(run, index)
        run.context.slots[run.plan.activity_slot + index] = 1.0 * run.progress[index].is_active
        if run.plan.rules[index].active_slot != 0:
            run.context.slots[run.plan.rules[index].active_slot] = (
                1.0 * run.progress[index].is_active
            )


def first_event(run: Run) -> float:
    """Return the first time in the piece at which a condition calls for an instant."""
    if not run.is_watching:
        return NEVER
    soonest, reach = NEVER, run.piece.reach
    if run.plan.switch_moved.gaps > 0:
        soonest = first_time(run, run.plan.switch_moved, True, run.time, reach)
    for index in range(run.plan.rule_count):
        rule = run.plan.rules[index]
        if not (rule.verdict_slot != 0 and joins_search(run, index)) and watches(run, index):
            soonest = min(soonest, first_trigger(run, index, min(soonest, reach)))
        if rule.any_copy.gaps > 0:
            stop = min(soonest, reach)
            soonest = min(soonest, first_time(run, rule.any_copy, True, run.time, stop))
    if run.plan.guard.gaps > 0 and (run.doubts_functions or not run.plan.guard_can_wait):
        soonest = min(soonest, first_time(run, run.plan.guard, True, run.time, min(soonest, reach)))
    return soonest
