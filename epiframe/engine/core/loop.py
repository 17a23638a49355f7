"""The loop that every solver shares.

A run alternates between *instants*, at which things happen (`instants.settle`), and *pieces*,
along which the state moves smoothly or stands still. A solver only proposes pieces. Each is
searched for the first event and cut there; rows and outcomes are then read off it.
"""

from epiframe.engine.core.delays import can_go_on_playing, record_piece
from epiframe.engine.core.implicit import is_implicit, take_implicit_step
from epiframe.engine.core.instants import first_event, note_shortfall, settle
from epiframe.engine.core.jumps import finish_wait, place_jump, propose_wait, spend_hazard
from epiframe.engine.core.measures import measure_piece, report_outcomes
from epiframe.engine.core.passages import count_passage
from epiframe.engine.core.pasts import note_jump
from epiframe.engine.core.pieces import (
    NEVER,
    fraction_at,
    is_due,
    is_multiple,
    is_stochastic,
    movement,
    slack,
)
from epiframe.engine.core.random import exponential, seed_stream, uniform
from epiframe.engine.core.rows import is_row_due, record_rows, report_rows
from epiframe.engine.core.runge_kutta import finish_step, load_lane, take_step
from epiframe.engine.primitives import larger
from epiframe.engine.records import Family, PieceIs, Run, Status, Stepper

_RETAKE_MARGIN = 1e-4


def advance(run: Run, stepper: Stepper) -> None:
    """Go on until `run.pause`, or until `run.status` says what the caller must do first."""
    while needs_step(run):
        if is_implicit(run):
            take_implicit_step(run, stepper)
        else:
            load_lane(run, stepper, 0)
            take_step(stepper)
            finish_step(run, stepper, 0)
    report(run)


def seed_run(run: Run, seed: int, sample: int, replicate: int) -> None:
    """Give a fresh run its random stream."""
    seed_stream(run.course.random, seed, sample, replicate)
    run.course.walk_key = run.course.random.a
    run.course.hazard_left = exponential(run.course.random, run.plan.ziggurat)
    run.course.next_mark = uniform(run.course.random)


def report(run: Run) -> None:
    """Bring the last row and the outcomes up to the cursor."""
    if run.status == Status.NEEDS_STEP:
        return
    if run.piece.phase != PieceIs.OPEN:
        _stand_still(run)
    if run.status == Status.PAUSED:
        note_shortfall(run)
    report_rows(run)
    report_outcomes(run)


def needs_step(run: Run) -> bool:
    """Do everything that takes no Runge-Kutta step. Return whether one is needed next."""
    piece = run.piece
    while run.status == Status.RUNNING:
        if piece.phase == PieceIs.PROPOSED:
            _cut_at_first_event(run)
        elif run.budget <= 0:
            run.status = Status.OUT_OF_BUDGET
        elif piece.phase == PieceIs.OPEN:
            _travel(run)
        elif not run.is_settled:
            settle(run)
            run.budget -= 1
        elif is_row_due(run):
            _stand_still(run)
            record_rows(run, run.time + 2.0 * slack(run.time))
        elif run.course.is_stopped or is_due(run.pause, run.time):
            run.status = Status.PAUSED
        elif is_stochastic(run) and not run.plan.is_drifting:
            _stand_still(run)
            propose_wait(run)
        elif run.method.family == Family.FOREIGN:
            run.status = Status.NEEDS_STEP
        else:
            return True
    return False


def _stand_still(run: Run) -> None:
    run.piece.phase, run.piece.is_still, run.piece.reach = PieceIs.CLOSED, True, NEVER


def _cut_at_first_event(run: Run) -> None:
    piece, course = run.piece, run.course
    if run.plan.is_drifting:
        place_jump(run)
        if piece.phase == PieceIs.CLOSED:
            return
    event = first_event(run)
    piece.phase = PieceIs.CLOSED
    if run.status != Status.RUNNING:
        return
    # The curve through a step is less accurate than its end, so the step is taken again.
    is_inside = not (is_due(piece.reach, event) or is_due(event, run.time))
    is_retaken = run.method.stages > 1 and not is_stochastic(run)
    if is_inside and is_retaken and course.retake_until == NEVER:
        # An adaptive step goes a hair further, so as to have the crossing within it again.
        margin = _RETAKE_MARGIN if run.method.family == Family.ADAPTIVE else 0.0
        course.retake_until = event + margin * (event - run.time)
        return
    end = piece.jump if run.plan.is_drifting and piece.ends_in_jump else piece.reach
    piece.phase, piece.end = PieceIs.OPEN, min(event, end)
    piece.ends_in_event = event <= end
    piece.ends_in_jump &= piece.end == end


def _travel(run: Run) -> None:
    """Record the rows along the open piece, and close it unless the pause comes first."""
    piece, course = run.piece, run.course
    is_pausing = not is_due(piece.end, run.pause)
    # A row at the end of the piece is left until it can show what holds afterwards.
    before = run.pause + slack(run.pause) if is_pausing else piece.end - slack(piece.end)
    record_rows(run, before)
    if run.rows.times[run.rows.count] < before:
        course.cursor = max(course.cursor, run.rows.times[max(run.rows.count - 1, 0)])
    elif is_pausing:
        course.cursor, run.status = run.pause, Status.PAUSED
    elif run.plan.delay_count == 0 or record_piece(run):
        _close(run)


def _close(run: Run) -> None:
    piece, began = run.piece, run.time
    measure_piece(run)
    if run.method.family == Family.GILLESPIE and not piece.ends_in_jump:
        spend_hazard(run)
    if not piece.is_still:
        _move_to_end(run)
    run.time, run.course.cursor = piece.end, max(run.course.cursor, piece.end)
    run.course.retake_until = NEVER
    if run.course.dry_retakes > 0 and is_multiple(run.method.dt, run.time):
        run.course.dry_retakes = 0
    if piece.ends_in_event:  # rates are about to jump, which calls for shorter steps
        run.course.next_length = max(0.5 * run.course.next_length, min(run.course.next_length, 0.1))
    piece.phase = PieceIs.CLOSED
    run.is_settled = not (piece.ends_in_event or is_due(run.next_due, run.time))
    if is_stochastic(run):
        finish_wait(run, began)
        run.is_settled &= not (run.is_watching or run.plan.is_drifting)
    if run.plan.delay_count > 0:
        run.is_settled &= can_go_on_playing(run)
        if piece.ends_in_event or is_due(run.next_rough, run.time):
            note_jump(run)


def _move_to_end(run: Run) -> None:
    plan, piece, state, moved = run.plan, run.piece, run.state, run.piece.change
    if piece.end < piece.reach:
        fraction, moved = fraction_at(run, piece.end), run.instant
        for entry in range(plan.tracked):
            moved[entry] = movement(piece, entry, fraction)
    for entry in range(plan.tracked):
        state[entry] = larger(state[entry] + moved[entry], plan.floors[entry])
    for channel in range(plan.tracked - plan.cells):
        count_passage(run, channel, moved[plan.cells + channel])
