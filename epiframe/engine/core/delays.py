"""What lags and fixed stays need at each instant, and at the close of each piece."""

from epiframe.engine.core.cohorts import admit, shortest_stay
from epiframe.engine.core.lags import record_lag
from epiframe.engine.core.passages import add_to_counters, note_before_counting, transfer
from epiframe.engine.core.pasts import (
    forget,
    has_room,
    next_break,
    note_jump,
    pass_on_roughness,
    stretch,
)
from epiframe.engine.core.pieces import evaluate, is_due, is_stochastic
from epiframe.engine.core.playback import hold, play
from epiframe.engine.core.queues import (
    fewest_left,
    is_first_with_its_stay,
    match_people,
    record_entries,
    restart_tracers,
    thin,
)
from epiframe.engine.core.random import binomial
from epiframe.engine.records import Family, Run
from epiframe.engine.records.delays import ENTERED_BY, FROM, ROUGHNESS_TO, SMOOTH, TO, VALUES


def record_piece(run: Run) -> bool:
    """Record the open piece for every delay, or for none if there is no room."""
    for index in range(run.plan.delay_count):
        needed = 1
        if run.plan.delays[index].is_queue:
            shortest_stay(run, index)
            for group in range(1, run.plan.delays[index].width):
                needed += is_first_with_its_stay(run, index, group)
        if not has_room(run, index, needed):
            return False
    for index in range(run.plan.delay_count):
        if not run.plan.delays[index].is_queue:
            record_lag(run, index)
        elif not is_stochastic(run):
            record_entries(run, index)
        run.pasts[index].roughness = SMOOTH
    run.course.has_traced = not is_stochastic(run)
    return True


def can_go_on_playing(run: Run) -> bool:
    """Tell whether the next piece can do without an instant, as LSODA's must to gain its order."""
    can_go_on = run.method.family == Family.FOREIGN
    for index in range(run.plan.delay_count):
        can_go_on &= not run.plan.delays[index].is_queue or fewest_left(run, index) > 0.5
    return can_go_on


def open_instant(run: Run) -> None:
    """Bring every delay up to this instant, and let out the cohorts that are due."""
    plan, course = run.plan, run.course
    for index in range(plan.delay_count):
        pass_on_roughness(run, index)
        if plan.delays[index].is_queue and course.has_traced:
            _catch_up(run, index)
        if plan.delays[index].is_queue and not is_stochastic(run):
            restart_tracers(run, index)
    course.has_traced = False
    note_before_counting(run)
    for index in range(plan.delay_count):
        if plan.delays[index].is_queue:
            _let_cohorts_out(run, index)
        # A chain binomial step is drawn at its end, with the lags of its middle.
        is_drawn_later = run.method.family == Family.CHAIN_BINOMIAL
        forget(run, index, course.drawn_at if is_drawn_later else run.time)
    hold(run, run.time)
    add_to_counters(run, run.time)


def _catch_up(run: Run, index: int) -> None:
    delay = run.plan.delays[index]
    thin(run, index)
    for group in range(delay.width):
        cell = delay.first_cell + group
        if run.plan.queue_of[cell] == index:
            stragglers = match_people(run, index, group)
            run.carried[cell] = run.state[cell]
            if stragglers > 0.0:
                _let_out(run, index, group, stragglers)


def _let_cohorts_out(run: Run, index: int) -> None:
    delay, past = run.plan.delays[index], run.pasts[index]
    for place in range(past.first, past.end):
        part = stretch(run, index, place)
        if not is_due(part[FROM], run.time):
            return
        for group in range(delay.width if part[FROM] == part[TO] else 0):
            people = part[VALUES + group * delay.depth]
            if people > 0.0:
                part[VALUES + group * delay.depth] = 0.0
                _let_out(run, index, group, people)
                note_jump(run)


def _let_out(run: Run, index: int, group: int, people: float) -> None:
    """Send people along the branches of a timed flow."""
    delay, share_left = run.plan.delays[index], 1.0
    cell = delay.first_cell + group
    people = min(people, run.state[cell])
    run.carried[cell] -= people
    evaluate(run, delay.shares)
    for branch in range(delay.branches):
        share, taking = run.out[branch * delay.width + group], people
        if branch + 1 < delay.branches:
            chance = min(max(share / max(share_left, 1e-300), 0.0), 1.0)
            is_drawn = is_stochastic(run)
            taking = binomial(run.course.random, people, chance) if is_drawn else people * chance
        transfer(run, delay.first_channel + branch * delay.width + group, taking)
        people, share_left = people - taking, share_left - share
    run.state[cell] = max(run.state[cell], 0.0)


def close_instant(run: Run) -> None:
    """Admit those who have just entered, and make the next jump or kink in a delay due."""
    for index in range(run.plan.delay_count):
        past = run.pasts[index]
        if run.plan.delays[index].is_queue:
            admit(run, index)
            # A stay may have changed, so what entered until now need not join on to what follows.
            for place in range(past.first, 0 if is_stochastic(run) else past.end):
                part = stretch(run, index, place)
                if part[ENTERED_BY] == run.time:
                    part[ROUGHNESS_TO] = min(part[ROUGHNESS_TO], past.roughness)
        run.next_due = min(run.next_due, next_break(run, index))
    if run.method.family == Family.FOREIGN:
        run.next_due = play(run, min(run.next_due, run.time + run.longest_step))
