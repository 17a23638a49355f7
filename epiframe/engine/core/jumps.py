"""Stochastic steps, and Gillespie's jumps. The state stands still along a piece until its end."""

from epiframe.engine.core.chain_binomial import draw_after_pieces, draw_step, step_quietly
from epiframe.engine.core.cohorts import withdraw
from epiframe.engine.core.passages import add_to_counters, count_passage, note_before_counting
from epiframe.engine.core.pasts import note_jump
from epiframe.engine.core.peaks import note_peak, note_peaks
from epiframe.engine.core.pieces import (
    NEVER,
    evaluate,
    fail_on_rate,
    is_due,
    next_multiple,
    sample_across,
    slack,
)
from epiframe.engine.core.polynomials import LAST, mean_and_doubt
from epiframe.engine.core.random import exponential, uniform
from epiframe.engine.core.step_lengths import next_grid_stop
from epiframe.engine.primitives import smaller
from epiframe.engine.records import OUTSIDE, Channel, Family, PieceIs, Run, Status

# A piece ends after this many days even if nothing happens, so that searching it stays quick.
_LONGEST_WAIT = 64.0
_SMOOTH_ENOUGH = 1e-8


def propose_wait(run: Run) -> None:
    """Propose the piece up to the next jump, or up to the next instant that is due."""
    piece = run.piece
    run.budget -= 1
    piece.ends_in_jump = False
    if run.method.family == Family.CHAIN_BINOMIAL:
        if _is_unwatched(run) and step_quietly(run):
            return
        piece.reach = next_grid_stop(run)
    elif run.plan.total_rate.uses_time:
        _wait_at_moving_rate(run)
    else:
        _wait_at_steady_rate(run)
    if run.status == Status.RUNNING:
        piece.phase = PieceIs.PROPOSED


def _is_unwatched(run: Run) -> bool:
    """Tell whether nothing needs to see each piece."""
    plan = run.plan
    is_recorded = plan.delay_count + plan.counter_count > 0
    return plan.only_peaks_of_cells and not (run.is_watching or is_recorded)


def place_jump(run: Run) -> None:
    """Find the next jump along a piece in which variables move, or ask for a shorter piece."""
    piece, length = run.piece, run.piece.reach - run.time
    piece.ends_in_jump = False
    if run.method.family == Family.CHAIN_BINOMIAL:
        return
    hazard = _hazard(run, piece.reach)
    if not abs(hazard) < NEVER:
        fail_on_rate(run, piece.reach)
    elif not _is_smooth(run, hazard, length):
        piece.phase, run.course.next_length = PieceIs.CLOSED, 0.5 * length
    elif hazard > run.course.hazard_left:
        piece.jump = max(_solve_hazard(run, piece.reach, hazard), run.time + 1e-3 * slack(run.time))
        piece.ends_in_jump, run.course.stretch_steps = True, 0


def _is_smooth(run: Run, hazard: float, width: float) -> bool:
    doubt = mean_and_doubt(run, 0)[1]
    return doubt * width <= _SMOOTH_ENOUGH * max(hazard, 1e-3) or width < slack(run.time)


def finish_wait(run: Run, began: float) -> None:
    """Let people jump at the end of a piece that began at an earlier time."""
    note_before_counting(run)
    if run.method.family == Family.GILLESPIE:
        if run.piece.ends_in_jump:
            _jump_in_full(run)
            add_to_counters(run, run.time)
    elif not (run.plan.is_drifting or run.plan.delay_count > 0):
        draw_step(run, began)
        add_to_counters(run, 0.5 * (began + run.time))
    elif run.piece.ends_in_event or is_due(
        min(next_multiple(run.method.dt, run.course.drawn_at), run.next_planned), run.time
    ):
        middle = 0.5 * (run.course.drawn_at + run.time)
        draw_after_pieces(run)
        add_to_counters(run, middle)


def _jump_in_full(run: Run) -> None:
    """Let one person jump, and keep up with the delays."""
    plan, total = run.plan, _total_rate(run)
    if run.status != Status.RUNNING:
        return
    _jump(run, total)
    note_jump(run)
    source = target = OUTSIDE
    for cell in range(plan.people if plan.delay_count > 0 else 0):
        if plan.queue_of[cell] >= 0 and run.state[cell] != run.carried[cell]:
            source = cell if run.state[cell] < run.carried[cell] else source
            target = cell if run.state[cell] > run.carried[cell] else target
    if source != OUTSIDE:
        withdraw(run, source, target, 1.0, run.carried[source])


def spend_hazard(run: Run) -> None:
    """Count a piece that ends without a jump against the wait for the next."""
    if run.plan.total_rate.uses_time:
        spent = _hazard(run, run.piece.end)
    else:
        spent = run.total_rate * (run.piece.end - run.time)
    run.course.hazard_left = max(run.course.hazard_left - spent, 0.0)


def _total_rate(run: Run) -> float:
    """Put each channel's people per day in `run.out`, and return their sum."""
    evaluate(run, run.plan.rates)
    run.course.evaluations += 1
    total = run.out[run.plan.channel_count]
    if not total < NEVER:
        fail_on_rate(run, run.time)
    return total


def _wait_at_steady_rate(run: Run) -> None:
    if _is_unwatched(run):
        next_stop = min(run.next_due, run.pause, run.rows.times[run.rows.count])
        note_peaks(run)
        _jump_quietly(run, next_stop - 2.0 * slack(next_stop))
    else:
        run.total_rate = _total_rate(run)
    stop = min(run.next_due, run.course.retake_until, run.time + _LONGEST_WAIT)
    _end_wait(run, _next_jump(run, run.total_rate), stop)


def _next_jump(run: Run, total: float) -> float:
    return run.time + run.course.hazard_left / total if total > 0.0 else NEVER


def _jump_quietly(run: Run, until: float) -> None:
    """Let jumps follow one another without making pieces, as nothing needs to see any."""
    while True:
        total = _total_rate(run)
        jump = _next_jump(run, total)
        is_quiet = jump < smaller(until, run.time + _LONGEST_WAIT)
        if not is_quiet or run.status != Status.RUNNING or run.budget <= 0:
            break
        run.time = jump
        _jump(run, total)
        run.budget -= 1
    run.total_rate, run.course.cursor = total, max(run.course.cursor, run.time)


def _end_wait(run: Run, jump: float, stop: float) -> None:
    run.piece.ends_in_jump = jump < stop
    run.piece.reach = min(jump, stop)
    if run.piece.reach <= run.time:  # too soon for a float to tell
        run.piece.reach = run.time + 1e-3 * slack(run.time)


def _hazard(run: Run, stop: float) -> float:
    sample_across(run, run.plan.total_rate, run.time, stop)
    return mean_and_doubt(run, 0)[0] * (stop - run.time)


def _wait_at_moving_rate(run: Run) -> None:
    """Find when the total rate has added up to the hazard that is left."""
    wanted, rate = run.course.hazard_left, _total_rate(run)
    limit = min(run.next_due, run.course.retake_until)
    width = min(run.plan.total_rate.span, 1.0, limit - run.time)
    if rate * width > 2.0 * wanted:
        width = max(2.0 * wanted / rate, slack(run.time))
    while True:
        stop = min(run.time + width, limit)
        run.piece.reach = stop
        hazard = _hazard(run, stop)
        if _is_smooth(run, hazard, width):
            break
        width *= 0.5
    if not abs(hazard) < NEVER:
        fail_on_rate(run, stop)
    _end_wait(run, _solve_hazard(run, stop, hazard) if hazard > wanted else NEVER, stop)


def _solve_hazard(run: Run, stop: float, hazard: float) -> float:
    """Newton's method, kept within a bracket."""
    wanted, left, right = run.course.hazard_left, run.time, stop
    guess = left + (right - left) * wanted / hazard
    for _ in range(100):
        excess = _hazard(run, guess) - wanted
        if abs(excess) <= 1e-10 * wanted or right - left < 1e-3 * slack(right):
            break
        if excess > 0.0:
            right = guess
        else:
            left = guess
        rate = run.samples[LAST]
        newton = guess - excess / rate if rate > 0.0 else left
        if abs(newton - guess) < 1e-3 * slack(guess):
            break
        guess = newton if left < newton < right else 0.5 * (left + right)
    return guess


def _jump(run: Run, total: float) -> None:
    """Move one person along a channel drawn by the rates in `run.out`."""
    plan, course, rates, state = run.plan, run.course, run.out, run.state
    mark, index = course.next_mark * total, 0
    course.next_mark = uniform(course.random)  # drawn ahead, so that the choice need not wait
    course.hazard_left = exponential(course.random, plan.ziggurat)
    last = plan.channel_count - 1
    while index < last and mark >= rates[index]:
        mark -= rates[index]
        index += 1
    if not rates[index] > 0.0:
        return
    channel = plan.channels[index]
    if channel.source != OUTSIDE:
        state[channel.source] -= 1.0
    if channel.last_route > channel.first_route:
        target = channel.only_target
        if target == OUTSIDE:
            target = _draw_target(run, channel)
        state[target] += 1.0
        note_peak(run, target)
    state[plan.cells + index] += 1.0
    count_passage(run, index, 1.0)
    course.jumps += 1
    if course.jumps == course.jump_limit:
        run.status = Status.NEEDS_FORECAST


def _draw_target(run: Run, channel: Channel) -> int:
    routes, route = run.plan.routes, channel.first_route
    mark = uniform(run.course.random) - routes[route].share
    while mark > 0.0 and route + 1 < channel.last_route:
        route += 1
        mark -= routes[route].share
    return routes[route].target
