"""When interventions start and end."""

from epiframe.engine.core.clocks import tick, ticks_within
from epiframe.engine.core.copies import forget_verdicts, holds_for
from epiframe.engine.core.crossings import first_time
from epiframe.engine.core.effects import lift_effects, perform, recompute_controls, refuse
from epiframe.engine.core.measures import charge
from epiframe.engine.core.pieces import (
    NEVER,
    fail,
    holds_at,
    is_due,
    is_multiple,
    is_stochastic,
    next_multiple,
    read,
    slack,
)
from epiframe.engine.records import Act, Probe, Progress, Reading, Run, Status

# Switching is endless after this many switches in a row, each this soon after the one before.
RAPID_LIMIT = 100
_RAPID_DAYS = 1e-6
# With equal thresholds, a latent stage makes switches close in on each other only slowly.
_CHATTER_DAYS = 0.1


def is_rapid(run: Run, before: float) -> bool:
    """Tell whether a switch follows the one before suspiciously soon."""
    return run.time - before <= (slack(run.time) if is_stochastic(run) else _RAPID_DAYS)


def apply_rules(run: Run) -> None:
    """Work through one instant: ends, then starts, and again until nothing more happens.

    It can be left at any status and called again, and goes on where it was.
    """
    rules = range(run.plan.rule_count)
    for index in rules:
        if not run.progress[index].is_set_up:
            _set_up(run, index)
    is_busy = True
    while is_busy:
        for index in rules:
            while run.progress[index].is_starting and run.status == Status.RUNNING:
                _go_on_starting(run, index)
        log = run.log[0]
        if run.status == Status.RUNNING and 0 < log.capacity < log.count + 2 * len(rules):
            run.status = Status.NEEDS_ROOM
        if run.status != Status.RUNNING:
            return
        is_busy = False
        for index in rules:
            _read_delay(run, index)
        forget_verdicts(run)
        for index in rules:
            run.progress[index].is_ending = _should_end(run, index)
        for index in rules:
            if run.progress[index].is_ending:
                _end(run, index)
                is_busy = True
        forget_verdicts(run)
        for index in rules:
            is_busy |= _mark_start(run, index)


def _length(run: Run, index: int, reading: Reading) -> float:
    length = read(run, reading)
    if not length >= 0.0:
        refuse(run, index, length)
    return length


def _set_up(run: Run, index: int) -> None:
    rule, progress = run.plan.rules[index], run.progress[index]
    progress.is_set_up = True
    progress.begins = progress.ends = NEVER
    progress.triggered = progress.started = -NEVER
    progress.closes, progress.max_times = read(run, rule.end), read(run, rule.max_times)
    progress.period, progress.review_every = read(run, rule.period), read(run, rule.review_every)
    start = read(run, rule.start)
    if rule.when.scalar == 0 and not is_due(0.0, start):
        _catch_up(run, index, start)
    else:
        _wait_from(run, index, max(start, progress.not_before))


def _catch_up(run: Run, index: int, start: float) -> None:
    """Take up a schedule that began before the run, from where its own clock has got to."""
    rule, progress = run.plan.rules[index], run.progress[index]
    now, cycle = progress.not_before, progress.period
    delay, duration = _length(run, index, rule.delay), _length(run, index, rule.duration)
    if cycle == 0.0 and rule.repeats:
        cycle = delay + duration + _length(run, index, rule.cooldown)
    repeats = 0.0 < cycle < NEVER and progress.max_times > 1.0
    first, past = start, 0.0
    if repeats and is_due(start + delay, now):
        past = ticks_within(rule, first, cycle, now + slack(now - start) - start - delay)
        past = min(past, progress.max_times - 1.0)
        start, progress.max_times = tick(rule, first, cycle, past), progress.max_times - past
    late_by = now - start - delay
    if is_due(progress.closes, now):
        return
    if late_by <= slack(now - start):
        _trigger(run, index, start)
    elif (rule.lasts and duration > late_by + slack(now)) or (rule.acts_once and not repeats):
        progress.triggered, progress.begins = start, now
        progress.late_by, progress.skips_once = late_by, repeats
    elif repeats and progress.max_times > 1.0:
        progress.max_times -= 1.0
        following = tick(rule, first, cycle, past + 1.0) if rule.months else start + cycle
        _trigger(run, index, following)


def _wait_from(run: Run, index: int, ready: float) -> None:
    if run.plan.rules[index].when.scalar == 0:
        _trigger(run, index, ready)
    else:
        run.progress[index].is_waiting = True
        run.progress[index].ready = ready


def _trigger(run: Run, index: int, time: float) -> None:
    rule, progress = run.plan.rules[index], run.progress[index]
    is_early = rule.delay_can_change and not is_due(time, run.time)
    begins = time if is_early else time + _length(run, index, rule.delay)
    progress.is_waiting = False
    if begins < NEVER and not is_due(progress.closes, begins):
        progress.triggered, progress.begins, progress.is_delay_unread = time, begins, is_early


def _read_delay(run: Run, index: int) -> None:
    """Trigger a rule whose time has come, with the delay that is then in force."""
    progress = run.progress[index]
    if progress.is_delay_unread and is_due(progress.begins, run.time):
        progress.begins, progress.is_delay_unread = NEVER, False
        _trigger(run, index, progress.triggered)


def _is_reading(run: Run, progress: Progress) -> bool:
    """Tell whether a rule's conditions are read at this instant."""
    review = progress.review_every
    return is_due(progress.ready, run.time) and (review == 0.0 or is_multiple(review, run.time))


def _should_end(run: Run, index: int) -> bool:
    rule, progress = run.plan.rules[index], run.progress[index]
    if not progress.is_active:
        return False
    if is_due(min(progress.ends, progress.begins), run.time):
        return True
    return _is_reading(run, progress) and holds_for(run, rule, rule.until)


def _end(run: Run, index: int) -> None:
    rule, progress = run.plan.rules[index], run.progress[index]
    progress.is_active, progress.ends = False, NEVER
    progress.days_active += run.time - progress.started
    lift_effects(run, rule.identity)
    _log(run, rule.identity, False, run.time)
    if rule.repeats and progress.period == 0.0 and progress.count < progress.max_times:
        ready = run.time + _length(run, index, rule.cooldown)
        if progress.review_every > 0.0 and rule.when.scalar != 0:  # one trigger a review
            ready = max(ready, next_multiple(progress.review_every, progress.triggered))
        _wait_from(run, index, ready)


def _mark_start(run: Run, index: int) -> bool:
    rule, progress = run.plan.rules[index], run.progress[index]
    if progress.is_waiting and is_due(progress.closes, run.time):
        progress.is_waiting = False
    is_asking = progress.is_waiting and _is_reading(run, progress)
    if is_asking and holds_for(run, rule, rule.when):
        _trigger(run, index, run.time)
    progress.is_starting = not progress.is_active and is_due(progress.begins, run.time)
    progress.next_action = -1
    return progress.is_starting


def _go_on_starting(run: Run, index: int) -> None:
    rule, progress = run.plan.rules[index], run.progress[index]
    step = progress.next_action
    progress.next_action += 1
    if step < 0:
        _start(run, index)
    elif rule.first_action + step < rule.last_action:
        action = run.plan.actions[rule.first_action + step]
        if action.kind <= Act.SCALE or not progress.skips_once:
            perform(run, index, action)
    else:
        progress.is_starting, progress.skips_once, progress.late_by = False, False, 0.0


def _start(run: Run, index: int) -> None:
    rule, progress = run.plan.rules[index], run.progress[index]
    is_chattering = run.time - progress.started < _CHATTER_DAYS and read(run, rule.leeway) == 0.0
    is_too_soon = is_rapid(run, progress.started) or (is_chattering and not is_stochastic(run))
    progress.rapid_starts = progress.rapid_starts + 1 if is_too_soon else 0
    if progress.rapid_starts >= RAPID_LIMIT:
        fail(run, Status.ENDLESS_INTERVENTION, index)
    _log(run, rule.identity, True, progress.triggered)
    progress.is_active, progress.started = True, run.time
    progress.count += 1
    if run.plan.last_mark > run.plan.first_mark:
        recompute_controls(run)
    since = run.time - progress.late_by
    progress.ends = min(since + _length(run, index, rule.duration), progress.closes)
    progress.ready = since + _length(run, index, rule.min_duration)
    _length(run, index, rule.ramp)
    charge(run, index, read(run, rule.cost_once))
    _wind_clock(run, index)


def _wind_clock(run: Run, index: int) -> None:
    """Schedule the next start of a periodic rule, counting from the first so as not to drift."""
    rule, progress = run.plan.rules[index], run.progress[index]
    progress.begins = NEVER
    if progress.period == 0.0 or progress.count >= progress.max_times:
        return
    if progress.count == 1:
        has_when = rule.when.scalar != 0
        progress.first_tick = progress.triggered if has_when else read(run, rule.start)
    since = progress.triggered + slack(run.time) - progress.first_tick
    ticks = ticks_within(rule, progress.first_tick, progress.period, since) + 1.0
    _trigger(run, index, tick(rule, progress.first_tick, progress.period, ticks))


def _log(run: Run, identity: int, is_start: bool, triggered: float) -> None:
    log = run.log[0]
    if log.count < log.capacity:
        event = log.events[log.count]
        event.job, event.identity, event.is_start = run.job, identity, is_start
        event.time, event.triggered = run.time, triggered
        log.count += 1


def watches(run: Run, index: int) -> bool:
    """Tell whether a condition could start or end a rule."""
    progress = run.progress[index]
    return progress.is_waiting or (progress.is_active and run.plan.rules[index].until.scalar != 0)


def first_trigger(run: Run, index: int, stop: float) -> float:
    """Return the first time in the piece, up to `stop`, at which a condition moves a rule on."""
    rule, progress = run.plan.rules[index], run.progress[index]
    condition = rule.when if progress.is_waiting else rule.until
    if not is_due(progress.ready, stop):
        return NEVER
    if progress.review_every > 0.0:
        found = _first_review(run, condition, progress, stop)
    elif progress.ready > run.time and holds_at(run, condition, min(progress.ready, stop)):
        found = min(progress.ready, stop)
    else:
        found = first_time(run, condition, True, max(progress.ready, run.time), stop)
    return found if found <= stop and not is_due(progress.closes, found) else NEVER


def _first_review(run: Run, condition: Probe, progress: Progress, stop: float) -> float:
    just_before_ready = progress.ready - 2.0 * slack(progress.ready)
    review = next_multiple(progress.review_every, max(run.time, just_before_ready))
    while is_due(review, stop) and run.status == Status.RUNNING:
        time = stop if is_due(stop, review) else review
        if holds_at(run, condition, time):
            return time
        review = next_multiple(progress.review_every, review)
    return NEVER
