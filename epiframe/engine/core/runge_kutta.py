"""Explicit Runge-Kutta steps, for one run or for a pack of runs side by side.

Each run's arithmetic is the same, bit for bit, whichever runs are beside it.
"""

import math

from epiframe.engine.core.overdraw import prevent_overdraw
from epiframe.engine.core.pieces import NEVER, fail, is_due, next_multiple, slack
from epiframe.engine.primitives import (
    PACK,
    Pack,
    at,
    call,
    larger,
    load,
    magnitude,
    splat,
    store,
)
from epiframe.engine.records import MAX_BENDS, Family, PieceIs, Run, Status, Stepper

# An error that amounts to being this many days early or late is always accepted. Without it, a
# purely relative tolerance could never be met by a cell that has just begun to fill.
_TIMING = 1e-10
_SAFETY, _MOST_GROWTH, _MOST_SHRINKING = 0.85, 5.0, 0.2
# A model is stiff if this many steps in a row cover fewer days than this.
STRETCH_STEPS, STRETCH_DAYS = 50_000, 50.0


def next_grid_stop(run: Run) -> float:
    """Return where a fixed step ends: on the grid, unless something is due before."""
    grid = next_multiple(run.method.dt, run.time)
    return run.next_due if is_due(run.next_due, grid) else grid


def load_lane(run: Run, stepper: Stepper, lane: int) -> None:
    """Choose a run's next step, and put the run in a lane of the stepper."""
    if run.method.family == Family.FIXED:
        reach = min(next_grid_stop(run), run.course.retake_until)
    else:
        stop = run.next_due if is_due(run.next_due, run.pause) else run.pause
        reach = run.time + min(run.course.next_length, run.plan.longest_step)
        reach = stop if is_due(stop, reach) else reach
    run.piece.reach = reach
    width = stepper.width
    if width == 1:
        store(stepper.time, 0, splat(run.time))
        store(stepper.length, 0, splat(reach - run.time))
    else:
        stepper.time[lane], stepper.length[lane] = run.time, reach - run.time
    state, lanes = run.state, stepper.state
    for entry in range(run.plan.tracked):
        lanes[entry * width + lane] = state[entry]
    if run.slots_changed:
        run.slots_changed = False
        for slot in range(run.plan.slot_count):
            stepper.context.slots[slot * width + lane] = run.context.slots[slot]


def take_step(stepper: Stepper) -> None:
    """Work out every lane's stages, its path over the step and, if adaptive, its error."""
    method, size = stepper.method, stepper.size
    time, length = load(stepper.time, 0), load(stepper.length, 0)
    for stage in range(method.stages):
        for first in range(0, stepper.fed_back, PACK):
            ahead = load(stepper.state, first) + length * _weighted(stepper, stage, first)
            store(stepper.stage_state, first, ahead)
        store(stepper.stage_time, 0, time + length * method.times[stage])
        slopes = at(stepper.slopes, stage * size)
        call(stepper.derivative, stepper.stage_time, stepper.stage_state, slopes, stepper.context)
    for curve in range(1 + method.bends):
        for first in range(0, size, PACK):
            moved = length * _weighted(stepper, method.stages + curve, first)
            store(stepper.curves, curve * size + first, moved)
    if method.family == Family.ADAPTIVE:
        _estimate_errors(stepper)


def _weighted(stepper: Stepper, which: int, first: int) -> Pack:
    sums, terms, slopes = stepper.method.sums, stepper.method.terms, stepper.slopes
    total = splat(0.0)
    for place in range(sums[which], sums[which + 1]):
        total = total + load(slopes, terms[place].row + first) * terms[place].weight
    return total


def _estimate_errors(stepper: Stepper) -> None:
    """Find the largest of each of the two error estimates, in units of the tolerance."""
    method, length = stepper.method, load(stepper.length, 0)
    estimates = method.stages + 1 + method.bends
    fine = coarse = broken = splat(0.0)
    for first in range(0, stepper.cell_size, PACK):
        before, change = load(stepper.state, first), load(stepper.curves, first)
        size = larger(magnitude(before), magnitude(before + change))
        tolerance = method.atol + method.rtol * size + _TIMING * magnitude(change) / length
        units = length / tolerance * load(stepper.is_cell, first)
        fine = larger(fine, magnitude(_weighted(stepper, estimates, first)) * units)
        coarse = larger(coarse, magnitude(_weighted(stepper, estimates + 1, first)) * units)
        # Zero, or NaN if any stage was not finite.
        broken = broken + 0.0 * load(stepper.curves, method.bends * stepper.size + first)
    store(stepper.errors, 0, fine + broken)
    store(stepper.errors, PACK, coarse)


def finish_step(run: Run, stepper: Stepper, lane: int) -> None:
    """Propose a lane's step as the run's next piece, or arrange for a shorter one."""
    run.course.evaluations += run.method.stages
    run.budget -= 1
    if run.status != Status.RUNNING:
        return
    _copy_piece(run, stepper, lane)
    if run.method.family == Family.FIXED:
        is_good = prevent_overdraw(run, stepper, lane)
    else:
        is_good = _control_length(run, _lane_error(stepper, lane))
    if is_good:
        run.piece.phase = PieceIs.PROPOSED


def _copy_piece(run: Run, stepper: Stepper, lane: int) -> None:
    piece, curves, width, size = run.piece, stepper.curves, stepper.width, stepper.size
    change, bends, bend_count = piece.change, piece.bends, run.method.bends
    piece.is_still, piece.bend_count = False, bend_count
    for entry in range(run.plan.tracked):
        place = entry * width + lane
        change[entry] = curves[place]
        for power in range(bend_count):
            bends[entry * MAX_BENDS + power] = curves[(power + 1) * size + place]


def _lane_error(stepper: Stepper, lane: int) -> float:
    """Combine the two estimates as Hairer, Nørsett and Wanner do for DOP853."""
    errors = stepper.errors
    fine, coarse = errors[lane], errors[PACK + lane]
    total = fine  # unlike a maximum, it keeps a NaN
    if stepper.width == 1:
        for place in range(1, PACK):
            fine, coarse = max(fine, errors[place]), max(coarse, errors[PACK + place])
            total += errors[place]
    if not total + coarse < 1e100:
        return NEVER
    return fine * fine / math.sqrt(fine * fine + 0.01 * coarse * coarse + 1e-300)


def _control_length(run: Run, error: float) -> bool:
    course, length = run.course, run.piece.reach - run.time
    if error <= 1.0 and _goes_negative(run):
        error = 100.0
    factor = _SAFETY / max(math.sqrt(math.sqrt(math.sqrt(error))), 1e-10)
    proposal = length * min(max(factor, _MOST_SHRINKING), _MOST_GROWTH)
    # A step that was cut short to meet a stop says nothing against longer ones.
    was_cut_short = factor >= 1.0 and length < 0.99 * course.next_length
    course.next_length = max(proposal, course.next_length) if was_cut_short else proposal
    if not was_cut_short:
        count_step(run)
    if error > 1.0 and proposal < 0.01 * slack(run.time):
        fail(run, Status.STALLED, -1)
    return error <= 1.0


def count_step(run: Run) -> None:
    """Give up on a run whose steps stay too short to get anywhere."""
    course = run.course
    course.stretch_steps += 1
    if course.stretch_steps >= STRETCH_STEPS:
        if run.time - course.stretch_began < STRETCH_DAYS:
            fail(run, Status.STALLED, -1)
        course.stretch_began, course.stretch_steps = run.time, 0


def _goes_negative(run: Run) -> bool:
    """Catch what a loose tolerance lets through. Running dry is an event, found later."""
    state, change = run.state, run.piece.change
    people, lowest = 0.0, 0.0
    for cell in range(run.plan.cells):
        people += state[cell]
        if not run.plan.drainable[cell]:
            lowest = min(lowest, state[cell] + change[cell])
    return lowest < -1e-14 * people - 1e-200
