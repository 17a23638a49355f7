"""Stochastic steps. The state stands still along a piece, and people jump at its end."""

import math

from epiframe.engine.core.cohorts import withdraw
from epiframe.engine.core.pasts import note_jump
from epiframe.engine.core.peaks import note_value
from epiframe.engine.core.pieces import (
    NEVER,
    evaluate,
    fail_on_rate,
    is_due,
    is_stochastic,
    next_multiple,
    sample_across,
    slack,
)
from epiframe.engine.core.playback import hold
from epiframe.engine.core.polynomials import LAST, mean_and_doubt
from epiframe.engine.core.random import binomial, exponential, gamma, leavers, poisson, uniform
from epiframe.engine.core.step_lengths import next_grid_stop
from epiframe.engine.primitives import call, smaller
from epiframe.engine.records import OUTSIDE, Channel, Family, PieceIs, Run, Status

# A piece ends after this many days even if nothing happens, so that searching it stays quick.
_LONGEST_WAIT = 64.0
_SMOOTH_ENOUGH = 1e-8
_FAINTEST_NOISE = 1e-30  # a variance; any less is lost in rounding


def count_passage(run: Run, channel: int, people: float) -> None:
    """Add to the counts, by row and by day, of who has passed along a channel."""
    run.rows.unrecorded[channel] += people
    if run.plan.window_count > 0:
        run.daily[run.course.midnights * run.plan.channel_count + channel] += people


def propose_wait(run: Run) -> None:
    """Propose the piece up to the next jump, or up to the next instant that is due."""
    piece = run.piece
    run.budget -= 1
    piece.ends_in_jump = False
    if run.method.family == Family.CHAIN_BINOMIAL:
        piece.reach = next_grid_stop(run)
    elif run.plan.total_rate.uses_time:
        _wait_at_moving_rate(run)
    else:
        _wait_at_steady_rate(run)
    if run.status == Status.RUNNING:
        piece.phase = PieceIs.PROPOSED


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
    if run.method.family == Family.GILLESPIE:
        if run.piece.ends_in_jump:
            _jump_in_full(run)
    elif not (run.plan.is_drifting or run.plan.delay_count > 0):
        _draw_chain_binomial(run, began)
    elif run.piece.ends_in_event or is_due(
        min(next_multiple(run.method.dt, run.course.drawn_at), run.next_planned), run.time
    ):
        _draw_after_pieces(run)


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


def _draw_after_pieces(run: Run) -> None:
    """Draw a step that took several pieces, with variables and lags as at its middle."""
    plan, state, began = run.plan, run.state, run.course.drawn_at
    hold(run, 0.5 * (began + run.time))
    for cell in range(plan.people, plan.cells):
        state[cell], run.carried[cell] = 0.5 * (state[cell] + run.carried[cell]), state[cell]
    _draw_chain_binomial(run, began)
    for cell in range(plan.people, plan.cells):
        state[cell] = run.carried[cell]
    run.course.drawn_at = run.time
    note_jump(run)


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
    if run.plan.only_peaks_of_cells and not run.is_watching and run.plan.delay_count == 0:
        next_stop = min(run.next_due, run.pause, run.rows.times[run.rows.count])
        _note_peaks(run)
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


def _note_peaks(run: Run) -> None:
    for cell in range(run.plan.cells):
        _note_peak(run, cell)


def _note_peak(run: Run, cell: int) -> None:
    if run.plan.peak_of[cell] >= 0:
        note_value(run.tallies[run.plan.peak_of[cell]], run.state[cell], run.time)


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
        _note_peak(run, target)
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


def _draw_chain_binomial(run: Run, began: float) -> None:
    """Draw who leaves each cell, and share them among its exits. Rates are per person here."""
    plan, state, random, length = run.plan, run.state, run.course.random, run.time - began
    rates, leaving, exit_rate = run.out, run.inflow, run.outflow
    run.now[0] = began + 0.5 * length
    call(plan.rates, run.now, state, rates, run.context)
    run.course.evaluations += 1
    if not rates[plan.channel_count] < NEVER:
        fail_on_rate(run, run.now[0])
        return
    if plan.noise_count > 0:
        _add_noise(run, length)
    for cell in range(plan.cells):
        exit_rate[cell] = 0.0
    for index in range(plan.channel_count):
        if not plan.channels[index].is_total:
            exit_rate[plan.channels[index].source] += rates[index]
    hazard, chance = 0.0, 0.0
    for cell in range(plan.cells):
        leaving[cell] = 0.0
        if exit_rate[cell] > 0.0 and state[cell] > 0.0:
            if exit_rate[cell] * length != hazard:  # neighbouring groups mostly share a rate
                hazard = exit_rate[cell] * length
                chance = -math.expm1(-hazard)
            leaving[cell] = leavers(random, state[cell], chance, hazard)
    for index in range(plan.channel_count):
        cell = plan.channels[index].source
        if not plan.channels[index].is_total and leaving[cell] > 0.0:
            people = leaving[cell]
            if rates[index] < exit_rate[cell] * (1.0 - 1e-12):
                people = binomial(random, people, rates[index] / exit_rate[cell])
            leaving[cell] -= people
            exit_rate[cell] -= rates[index]
            transfer(run, index, people)
    if plan.has_totals:
        _draw_totals(run, length)


def _add_noise(run: Run, length: float) -> None:
    """Multiply each noisy flow's rates by one gamma draw of mean 1, for a step of some length."""
    plan, rates, first = run.plan, run.out, run.plan.channel_count + 1
    for place in range(first, first + plan.noise_count):
        variance = rates[place] * rates[place] / length if length > 0.0 else 0.0
        is_felt = _FAINTEST_NOISE < variance < NEVER
        rates[place] = variance * gamma(run.course.random, 1.0 / variance) if is_felt else 1.0
    for index in range(plan.channel_count):
        if plan.noise_of[index] >= 0:
            rates[index] *= rates[first + plan.noise_of[index]]


def _draw_totals(run: Run, length: float) -> None:
    plan, state, random, rates = run.plan, run.state, run.course.random, run.out
    # Arrivals from outside come first, so that an empty source can pass them on.
    for from_inside in range(2):
        for index in range(plan.channel_count):
            cell = plan.channels[index].source
            if plan.channels[index].is_total and (cell != OUTSIDE) == (from_inside == 1):
                people = poisson(random, rates[index] * length)
                transfer(run, index, people if cell == OUTSIDE else min(people, state[cell]))


def transfer(run: Run, index: int, people: float) -> None:
    """Move some people along a channel at once."""
    plan, channel = run.plan, run.plan.channels[index]
    is_withdrawn = plan.delay_count > 0 and channel.source != OUTSIDE and not channel.is_timed
    if is_withdrawn and channel.last_route <= channel.first_route + 1:
        withdraw(run, channel.source, channel.only_target, people, run.carried[channel.source])
    if channel.source != OUTSIDE:
        run.state[channel.source] -= people
    run.state[plan.cells + index] += people
    count_passage(run, index, people)
    if channel.only_target != OUTSIDE:
        run.state[channel.only_target] += people
        return
    share_left = 1.0
    for place in range(channel.first_route, channel.last_route):
        route, arriving = plan.routes[place], people
        if place + 1 < channel.last_route:
            chance = route.share / max(share_left, 1e-300)
            is_drawn = is_stochastic(run)
            arriving = binomial(run.course.random, people, chance) if is_drawn else people * chance
        if is_withdrawn:
            withdraw(run, channel.source, route.target, arriving, run.carried[channel.source])
        run.state[route.target] += arriving
        people, share_left = people - arriving, share_left - route.share
