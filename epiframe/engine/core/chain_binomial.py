"""Chain binomial steps. All who move in a step are drawn at its end."""

import math

from epiframe.engine.core.passages import transfer
from epiframe.engine.core.pasts import note_jump
from epiframe.engine.core.peaks import note_peaks
from epiframe.engine.core.pieces import NEVER, fail_on_rate, is_due, multiples_by, slack
from epiframe.engine.core.playback import hold
from epiframe.engine.core.random import binomial, gamma, leavers, poisson
from epiframe.engine.primitives import call
from epiframe.engine.records import OUTSIDE, Random, Run, Status

ONLY_EXIT = 1.0 - 1e-12  # an exit with this share of the rate that is left takes all who are left
_FAINTEST_NOISE = 1e-30  # a variance; any less is lost in rounding


def step_quietly(run: Run) -> bool:
    """Take steps without making pieces, as nothing needs to see any. Return whether it took one."""
    stop, began = min(run.pause, run.rows.times[run.rows.count]), run.time
    steps, latest = multiples_by(run.method.dt, began), stop + slack(stop)
    while run.status == Status.RUNNING and run.budget > 0:
        steps += 1
        start, reach = run.time, steps * run.method.dt
        if reach > latest or is_due(run.next_due, reach):
            break
        if run.plan.measure_count > 0:
            note_peaks(run)
        run.time = reach
        draw_step(run, start)
        run.budget -= 1
    run.course.cursor = max(run.course.cursor, run.time)
    return run.time > began


def draw_after_pieces(run: Run) -> None:
    """Draw a step that took several pieces, with variables and lags as at its middle."""
    plan, state, began = run.plan, run.state, run.course.drawn_at
    hold(run, 0.5 * (began + run.time))
    for cell in range(plan.people, plan.cells):
        state[cell], run.carried[cell] = 0.5 * (state[cell] + run.carried[cell]), state[cell]
    draw_step(run, began)
    for cell in range(plan.people, plan.cells):
        state[cell] = run.carried[cell]
    run.course.drawn_at = run.time
    note_jump(run)


def draw_step(run: Run, began: float) -> None:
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
    hazards, chances = run.hazards, run.chances
    for cell in range(plan.cells):
        leaving[cell] = 0.0
        if exit_rate[cell] > 0.0 and state[cell] > 0.0:
            hazard = exit_rate[cell] * length
            if hazard != hazards[cell]:  # most rates are those of the step before
                hazards[cell], chances[cell] = hazard, -math.expm1(-hazard)
            leaving[cell] = leavers(random, state[cell], chances[cell], hazard)
    for index in range(plan.channel_count):
        cell = plan.channels[index].source
        if not plan.channels[index].is_total and leaving[cell] > 0.0:
            people = leaving[cell]
            if rates[index] < exit_rate[cell] * ONLY_EXIT:
                people = binomial(random, people, rates[index] / exit_rate[cell])
            leaving[cell] -= people
            exit_rate[cell] -= rates[index]
            transfer(run, index, people)
    if plan.has_totals:
        _draw_totals(run, length)


def _add_noise(run: Run, length: float) -> None:
    """Multiply each noisy flow's rates by one draw of its noise."""
    plan, rates, first = run.plan, run.out, run.plan.channel_count + 1
    for place in range(first, first + plan.noise_count):
        rates[place] = noise(run.course.random, rates[place], length)
    for index in range(plan.channel_count):
        if plan.noise_of[index] >= 0:
            rates[index] *= rates[first + plan.noise_of[index]]


def noise(random: Random, intensity: float, length: float) -> float:
    """Draw a gamma factor of mean 1, for a step of some length."""
    variance = intensity * intensity / length if length > 0.0 else 0.0
    return variance * gamma(random, 1.0 / variance) if _FAINTEST_NOISE < variance < NEVER else 1.0


def _draw_totals(run: Run, length: float) -> None:
    plan, state, random, rates = run.plan, run.state, run.course.random, run.out
    # Arrivals from outside come first, so that an empty source can pass them on.
    for from_inside in range(2):
        for index in range(plan.channel_count):
            cell = plan.channels[index].source
            if plan.channels[index].is_total and (cell != OUTSIDE) == (from_inside == 1):
                people = poisson(random, rates[index] * length)
                transfer(run, index, people if cell == OUTSIDE else min(people, state[cell]))
