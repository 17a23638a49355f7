"""Explicit Runge-Kutta steps, for one run or for a pack of runs side by side.

Each run's arithmetic is the same, bit for bit, whichever runs are beside it.
"""

import math

from epiframe.engine.core.overdraw import prevent_overdraw
from epiframe.engine.core.pieces import evaluate
from epiframe.engine.core.step_lengths import (
    SAFETY,
    SHORT_STEP,
    TIMING,
    choose_reach,
    control_length,
    growth_for,
    tolerance_of,
)
from epiframe.engine.primitives import (
    PACK,
    Floats,
    Pack,
    at,
    call,
    larger,
    load,
    magnitude,
    root,
    smaller,
    splat,
    store,
)
from epiframe.engine.records import FIRST_BEND, MAX_BENDS, Family, PieceIs, Run, Status, Stepper

_HUGE = 1e100  # stands for any error too large to square, and for NaN


def load_lane(run: Run, stepper: Stepper, lane: int) -> None:
    """Choose a run's next step, and put the run in a lane of the stepper."""
    choose_reach(run)
    reach, width = run.piece.reach, stepper.width
    if width == 1:
        stepper.first_stage = 1 if _reuse_last_slopes(run, stepper) else 0
        store(stepper.time, 0, splat(run.time))
        store(stepper.reach, 0, splat(reach))
    else:
        stepper.time[lane], stepper.reach[lane] = run.time, reach
    state, lanes = run.state, stepper.state
    for entry in range(run.plan.tracked):
        lanes[entry * width + lane] = state[entry]
    if run.slots_changed:
        run.slots_changed = False
        for slot in range(run.plan.slot_count):
            stepper.context.slots[slot * width + lane] = run.context.slots[slot]


def _reuse_last_slopes(run: Run, stepper: Stepper) -> bool:
    """Start from the slopes at the end of the step before, if this step goes on from there."""
    end_stage, size = stepper.method.end_stage, stepper.size
    if end_stage == 0 or run.slots_changed or run.time != stepper.reach[0]:
        return False
    for entry in range(min(stepper.fed_back, run.plan.tracked)):
        if run.state[entry] != stepper.state[entry] + stepper.curves[entry]:
            return False
    for first in range(0, size, PACK):
        store(stepper.slopes, first, load(stepper.slopes, end_stage * size + first))
    return True


def take_step(stepper: Stepper) -> None:
    """Work out every lane's stages, its path over the step and, if adaptive, its error."""
    method, size, curves = stepper.method, stepper.size, stepper.curves
    time, reach = load(stepper.time, 0), load(stepper.reach, 0)
    store(stepper.length, 0, reach - time)
    # An adaptive method's last stages serve only its path, so the error need not wait for them.
    judged = method.stages if method.family == Family.FIXED else method.end_stage + 1
    _take_stages(stepper, stepper.first_stage, judged)
    _combine(stepper, method.stages, stepper.zeros, curves, size)
    if method.family != Family.FIXED:
        _estimate_errors(stepper)
        _take_stages(stepper, judged, method.stages)
    for power in range(method.bends):
        bends = at(curves, (FIRST_BEND + power) * size)
        _combine(stepper, method.stages + 1 + power, stepper.zeros, bends, size)
    for first in range(0, size if method.bends > 0 else 0, PACK):
        bending = splat(0.0)
        for power in range(MAX_BENDS):
            bending = bending + magnitude(load(curves, (FIRST_BEND + power) * size + first))
        store(curves, size + first, bending)


def _take_stages(stepper: Stepper, first: int, last: int) -> None:
    time, reach = load(stepper.time, 0), load(stepper.reach, 0)
    for stage in range(first, last):
        _combine(stepper, stage, stepper.state, stepper.stage_state, stepper.fed_back)
        fraction = stepper.method.times[stage]
        store(stepper.stage_time, 0, time * (1.0 - fraction) + reach * fraction)
        slopes = at(stepper.slopes, stage * stepper.size)
        call(stepper.derivative, stepper.stage_time, stepper.stage_state, slopes, stepper.context)


def _combine(stepper: Stepper, which: int, base: Floats, out: Floats, size: int) -> None:
    """Add the step's length times one of the method's weighted sums of slopes to a base."""
    terms, length = stepper.method.terms, load(stepper.length, 0)
    first_term, last_term = stepper.method.sums[which], stepper.method.sums[which + 1]
    first = 0
    while first + 4 * PACK <= size:  # four packs at a time keep the processor busy
        slopes = at(stepper.slopes, first)
        a = b = c = d = splat(0.0)
        for place in range(first_term, last_term):
            row, weight = at(slopes, terms[place].row), terms[place].weight
            a, b = a + load(row, 0) * weight, b + load(row, PACK) * weight
            c, d = c + load(row, 2 * PACK) * weight, d + load(row, 3 * PACK) * weight
        store(out, first, load(base, first) + length * a)
        store(out, first + PACK, load(base, first + PACK) + length * b)
        store(out, first + 2 * PACK, load(base, first + 2 * PACK) + length * c)
        store(out, first + 3 * PACK, load(base, first + 3 * PACK) + length * d)
        first += 4 * PACK
    while first < size:
        slopes, a = at(stepper.slopes, first), splat(0.0)
        for place in range(first_term, last_term):
            a = a + load(slopes, terms[place].row) * terms[place].weight
        store(out, first, load(base, first) + length * a)
        first += PACK


def _estimate_errors(stepper: Stepper) -> None:
    """Combine the largest of two estimates as Hairer, Nørsett and Wanner do for DOP853."""
    method, size = stepper.method, stepper.cell_size
    fifth_order, third_order = stepper.estimates, at(stepper.estimates, size)
    _combine(stepper, method.stages + method.bends + 1, stepper.zeros, fifth_order, size)
    _combine(stepper, method.stages + method.bends + 2, stepper.zeros, third_order, size)
    fine = coarse = broken = splat(0.0)
    timing = TIMING / load(stepper.length, 0)
    for first in range(0, size, PACK):
        before, change = load(stepper.state, first), load(stepper.curves, first)
        people = larger(magnitude(before), magnitude(before + change))
        tolerance = method.atol + method.rtol * people + timing * magnitude(change)
        units = load(stepper.is_cell, first) / tolerance
        fine = larger(fine, magnitude(load(fifth_order, first)) * units)
        coarse = larger(coarse, magnitude(load(third_order, first)) * units)
        broken = broken + 0.0 * change  # NaN if any stage was
    fine = _largest_in_run(stepper, smaller(splat(_HUGE), fine + broken))
    coarse = _largest_in_run(stepper, smaller(splat(_HUGE), coarse))
    error = fine * fine / root(fine * fine + 0.01 * coarse * coarse + 1e-300)
    store(stepper.errors, 0, error)
    store(stepper.growths, 0, SAFETY / root(root(root(error + 1e-80))))


def _largest_in_run(stepper: Stepper, values: Pack) -> Pack:
    """With lanes, each float of a pack is a run's own. Without, they all belong to one run."""
    if stepper.width > 1:
        return values
    store(stepper.errors, 0, values)
    largest = 0.0
    for place in range(PACK):
        largest = larger(largest, stepper.errors[place])
    return splat(largest)


def finish_step(run: Run, stepper: Stepper, lane: int) -> None:
    """Propose a lane's step as the run's next piece, or arrange for a shorter one."""
    run.course.evaluations += run.method.stages - stepper.first_stage
    run.budget -= 1
    if run.status != Status.RUNNING:
        return
    piece, curves = run.piece, at(stepper.curves, lane)
    width, size, change, bending = stepper.width, stepper.size, piece.change, piece.bending
    piece.is_still, piece.bend_count = False, run.method.bends
    piece.bends, piece.entry_stride, piece.bend_stride = at(curves, FIRST_BEND * size), width, size
    all_bending = 0.0
    for entry in range(run.plan.tracked):
        change[entry], bending[entry] = curves[entry * width], curves[size + entry * width]
        all_bending += bending[entry] * (entry < run.plan.cells)
    if run.method.family == Family.FIXED:
        is_good = prevent_overdraw(run, stepper, lane)
    elif not all_bending < math.inf:
        is_good = control_length(run, False, 0.0)
    else:
        if run.plan.rounding != 0 and piece.reach - run.time < SHORT_STEP:
            _allow_for_rounding(run, stepper, lane)
        is_good = control_length(run, stepper.errors[lane] <= 1.0, stepper.growths[lane])
    if is_good:
        piece.phase = PieceIs.PROPOSED


def _allow_for_rounding(run: Run, stepper: Stepper, lane: int) -> None:
    """Judge a step again, without asking more of any cell than its rates' own rounding allows.

    A rate such as `1 - 1 / (1 + x)` is all rounding while x is tiny, and no step is short enough
    to fill an empty cell from it to a relative tolerance.
    """
    length = run.piece.reach - run.time
    evaluate(run, run.plan.rounding)
    fine, coarse, matters = 0.0, 0.0, False
    for cell in range(run.plan.cells):
        change, place = run.piece.change[cell], cell * stepper.width + lane
        people = max(abs(run.state[cell]), abs(run.state[cell] + change))
        tolerance = tolerance_of(run, cell)
        noise = length * run.out[cell]
        if not noise + people + run.piece.bending[cell] < _HUGE:
            return
        matters |= noise > tolerance
        fine = max(fine, abs(stepper.estimates[place]) / (tolerance + noise))
        coarse = max(
            coarse, abs(stepper.estimates[stepper.cell_size + place]) / (tolerance + noise)
        )
    if matters and fine + coarse < _HUGE:
        stepper.errors[lane] = (
            fine * fine / math.sqrt(fine * fine + 0.01 * coarse * coarse + 1e-300)
        )
        stepper.growths[lane] = growth_for(stepper.errors[lane])
