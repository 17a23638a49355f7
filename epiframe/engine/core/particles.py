"""Takes particles from one pause to the next. Each goes on from its ancestor with new draws."""

import math

from epiframe.engine.core.loop import advance, seed_run
from epiframe.engine.core.pieces import is_due
from epiframe.engine.core.quiet_particles import is_quiet, step_together
from epiframe.engine.core.walks import take_back_walk_steps
from epiframe.engine.primitives import Floats, at, copy_words
from epiframe.engine.records import NO_ANCESTOR, Family, PieceIs, Run, Status, Swarm


def advance_swarm(swarm: Swarm) -> None:
    """Go on until all have reached the pause, or until `swarm.status` says what is needed first."""
    run, bundle = swarm.run[0], swarm.bundle[0]
    run.budget = swarm.budget
    while swarm.next_particle < swarm.end:
        if swarm.next_particle == bundle.end:
            if run.budget <= 0:
                swarm.status = Status.OUT_OF_BUDGET
                return
            step_together(swarm, bundle)
        if bundle.is_member[swarm.next_particle - bundle.first] != 0:
            swarm.next_particle += 1
            continue
        is_there = swarm.ancestors[swarm.next_particle] != NO_ANCESTOR
        if is_there and not swarm.is_busy:
            _load(swarm, run)
        while is_there and run.status == Status.RUNNING:
            advance(run, swarm.stepper[0])
            cut_at_pause(run)
        is_waiting = Status.PAUSED < run.status < Status.BAD_RATE
        if is_there and (is_waiting or run.status == Status.FUNCTION_RAISED):
            swarm.status, swarm.is_busy = run.status, True
            return
        if is_there:
            _save(swarm, run)
        _write_values(swarm, run, is_there)
        swarm.next_particle, swarm.is_busy = swarm.next_particle + 1, False
    swarm.status = Status.PAUSED


def cut_at_pause(run: Run) -> None:
    """Have a paused Gillespie run go on to close its wait, so that the rest can be drawn anew."""
    piece = run.piece
    is_waiting = run.method.family == Family.GILLESPIE and piece.phase == PieceIs.OPEN
    if is_waiting and run.status == Status.PAUSED:
        piece.end, piece.ends_in_event, piece.ends_in_jump = run.pause, False, False
        run.status = Status.RUNNING


def branch_run(run: Run, seed: int, sample: int, replicate: int, redraws_walks: int) -> None:
    """Give a paused run another future: a new stream, and nothing left that the old one drew.

    A walk's step at this very instant belongs to that future, unless something has read it.
    """
    if run.piece.phase == PieceIs.OPEN:  # it is worked out again, as in a fork
        run.piece.phase, run.piece.ends_in_event, run.is_settled = PieceIs.CLOSED, False, False
    elif redraws_walks != 0:
        take_back_walk_steps(run)
    run.slots_changed = True
    seed_run(run, seed, sample, replicate)


def _load(swarm: Swarm, run: Run) -> None:
    particle = at(swarm.parents, swarm.ancestors[swarm.next_particle] * swarm.width)
    budget = run.budget
    _exchange(swarm, run, particle, False)
    run.budget, run.pause = budget - 1, swarm.pause
    if run.status < Status.BAD_RATE:
        run.status, owner = Status.RUNNING, swarm.next_particle // swarm.size
        run.fixed_steps = at(swarm.steps, owner * swarm.step_count)
        place = swarm.next_particle - owner * swarm.size
        branch_run(run, swarm.seeds[owner], swarm.stage, place, int(swarm.redraws_walks))


def _save(swarm: Swarm, run: Run) -> None:
    run.quiet_until = run.next_due if is_quiet(run) and not swarm.redraws_walks else 0.0
    _exchange(swarm, run, at(swarm.children, swarm.next_particle * swarm.width), True)
    swarm.shortfall = max(swarm.shortfall, run.course.shortfall)
    if run.course.overdraw.has_happened and run.course.overdraw.fastest >= swarm.overdraw.fastest:
        swarm.overdraw = run.course.overdraw


def _exchange(swarm: Swarm, run: Run, particle: Floats, is_saving: bool) -> None:
    """Copy all that a run remembers to a particle, or from one."""
    for index in range(swarm.span_count):
        span = swarm.spans[index]
        particle = _copy(particle, at(swarm.memory, span.first), span.count, is_saving)
    if swarm.days_kept > 0:
        days, channels = min(swarm.days_kept, run.course.midnights + 1), run.plan.channel_count
        counts = at(run.daily, (run.course.midnights + 1 - days) * channels)
        particle = _copy(particle, counts, days * channels, is_saving)
    for index in range(run.plan.delay_count):
        past, stride = run.pasts[index], run.plan.delays[index].stride
        if is_saving:
            particle[0], particle[1] = 1.0 * (past.end - past.first), past.roughness
        else:
            past.first, past.end, past.roughness = 0, int(particle[0]), particle[1]
        stretches = at(past.stretches, past.first * stride)
        particle = _copy(at(particle, 2), stretches, (past.end - past.first) * stride, is_saving)


def _copy(particle: Floats, own: Floats, words: int, is_saving: bool) -> Floats:
    """Copy some words one way or the other, and return the rest of the particle."""
    if is_saving:
        copy_words(particle, own, words)
    else:
        copy_words(own, particle, words)
    return at(particle, words)


def _write_values(swarm: Swarm, run: Run, is_there: bool) -> None:
    """Hand over the outcomes at the pause. A run that failed or stopped before it has none."""
    has_arrived = is_there and run.status == Status.PAUSED and is_due(run.pause, run.course.cursor)
    for index in range(run.plan.outcome_count):
        if swarm.places[index] >= 0:
            value = run.outcomes[index] if has_arrived else math.nan
            swarm.values[swarm.places[index] * swarm.stride + swarm.next_particle] = value
