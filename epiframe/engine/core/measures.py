"""Accumulating outcomes along the pieces. Measuring never affects the trajectory."""

import math

from epiframe.engine.core.crossings import first_sign_change, first_time
from epiframe.engine.core.peaks import could_raise_peak, raise_peak
from epiframe.engine.core.pieces import (
    can_move,
    fraction_at,
    holds_at,
    is_due,
    level,
    read,
    sample_across,
    slack,
    value_at,
)
from epiframe.engine.core.polynomials import may_halve, mean_and_doubt
from epiframe.engine.primitives import PACK, call
from epiframe.engine.records import Family, Gauge, Measure, Probe, Run, Status, Tally

DAYS_PER_YEAR = 365.25
# The error of the mean is far below the doubt about single values, which this limits.
_SMOOTH_ENOUGH = 1e-6


def measure_piece(run: Run) -> None:
    """Add a finished piece to every tally."""
    for index in range(run.plan.measure_count):
        measure, tally = run.plan.measures[index], run.tallies[index]
        if measure.kind != Gauge.PEAK or could_raise_peak(run, measure, tally):
            _measure(run, measure, tally, run.piece.end)


def report_outcomes(run: Run) -> None:
    """Work out the outcomes as they stand at the cursor, leaving the tallies as they are."""
    plan, cursor, tally = run.plan, run.course.cursor, run.reported_tally[0]
    for index in range(plan.measure_count):
        measure = plan.measures[index]
        tally.value, tally.time = run.tallies[index].value, run.tallies[index].time
        _measure(run, measure, tally, cursor)
        if measure.kind >= Gauge.DAYS_ACTIVE:
            tally.value = _rule_figure(run, measure)
        run.context.slots[measure.slot] = tally.value
        run.context.slots[measure.slot + 1] = tally.time
    fraction = fraction_at(run, cursor)
    for entry in range(plan.tracked):
        run.instant[entry] = level(run, entry, fraction)
    run.now[0] = cursor
    if plan.outcomes != 0:
        call(plan.outcomes, run.now, run.instant, run.outcomes, run.context)


def charge(run: Run, rule: int, cost: float) -> None:
    """Spend a sum on a rule at this instant."""
    for index in range(run.plan.measure_count):
        measure = run.plan.measures[index]
        if measure.kind == Gauge.SPEND:
            counted = cost * _rule_weight(run, measure, rule)
            run.tallies[index].value += counted * _weight(run, measure, run.time)


def _measure(run: Run, measure: Measure, tally: Tally, stop: float) -> None:
    if measure.kind == Gauge.PEAK:
        raise_peak(run, measure, tally, stop)
    elif measure.kind == Gauge.SUM_OF_STEPS:
        _add_step(run, measure, tally, stop)
    elif measure.kind == Gauge.DISCOUNTED_COUNT:
        _add_passages(run, measure, tally, stop)
    elif stop <= run.time:
        return
    elif measure.kind == Gauge.INTEGRAL:
        tally.value += _integral(run, measure, stop)
    elif measure.kind == Gauge.DURATION:
        tally.value += _duration(run, measure.breaks, stop)
    elif measure.kind == Gauge.SPEND:
        tally.value += _daily_cost(run, measure) * _discounted_days(run, measure, stop)


def _decay(run: Run, measure: Measure) -> float:
    return math.log1p(read(run, measure.discount)) / DAYS_PER_YEAR


def _weight(run: Run, measure: Measure, time: float) -> float:
    return math.exp(-_decay(run, measure) * time)


def _discounted_days(run: Run, measure: Measure, stop: float) -> float:
    decay, days = _decay(run, measure), stop - run.time
    if decay == 0.0:
        return days
    return _weight(run, measure, run.time) * -math.expm1(-decay * days) / decay


def _rule_weight(run: Run, measure: Measure, rule: int) -> float:
    if measure.weight_slot != 0:
        return run.context.slots[measure.weight_slot + rule]
    is_own = measure.kind == Gauge.SPEND or run.plan.rules[rule].identity == measure.subject
    return 1.0 if is_own else 0.0


def _daily_cost(run: Run, measure: Measure) -> float:
    cost = 0.0
    for index in range(run.plan.rule_count):
        weight = _rule_weight(run, measure, index)
        if run.progress[index].is_active and weight != 0.0:
            cost += weight * read(run, run.plan.rules[index].cost_per_day)
    return cost


def _rule_figure(run: Run, measure: Measure) -> float:
    figure = 0.0
    for index in range(run.plan.rule_count):
        progress = run.progress[index]
        current = run.course.cursor - progress.started if progress.is_active else 0.0
        is_count = measure.kind == Gauge.ACTIVATIONS
        own = float(progress.count) if is_count else progress.days_active + current
        figure += _rule_weight(run, measure, index) * own
    return figure


def _add_step(run: Run, measure: Measure, tally: Tally, stop: float) -> None:
    """Count the start of the piece if it is a step not yet counted. `tally.time` counts them."""
    is_sliver = run.time < stop and is_due(stop, run.time)  # more is about to happen here
    if is_due(tally.time * run.method.dt, run.time) and not is_sliver:
        value = value_at(run, measure.value, run.time)
        tally.value += run.method.dt * value * _weight(run, measure, run.time)
        tally.time += 1.0


def _add_passages(run: Run, measure: Measure, tally: Tally, stop: float) -> None:
    """Discount each rise in a count from when it happened. `tally.time` is the count so far."""
    first, weight = value_at(run, measure.value, run.time), _weight(run, measure, run.time)
    tally.value += weight * (first - tally.time)  # those who passed at an instant
    tally.time = first
    if stop <= run.time or not can_move(run, measure.value):
        return
    tally.time = value_at(run, measure.value, stop)
    if run.method.family == Family.FIXED and run.method.stages == 1:  # as in Euler's integral
        tally.value += weight * (tally.time - first)
    else:  # by parts, so that it needs only the count, which holds what overdrawing left out
        tally.value += _weight(run, measure, stop) * tally.time - weight * first
        tally.value += _decay(run, measure) * _by_sampling(run, measure, run.time, stop)


def _duration(run: Run, condition: Probe, stop: float) -> float:
    days, left = 0.0, run.time
    is_holding = holds_at(run, condition, left)
    while left < stop:
        right = min(first_time(run, condition, not is_holding, left, stop), stop)
        if is_holding:
            days += right - left
        left, is_holding = right, not is_holding
    return days


def _integral(run: Run, measure: Measure, stop: float) -> float:
    if not can_move(run, measure.value):
        return value_at(run, measure.value, run.time) * _discounted_days(run, measure, stop)
    is_fixed = run.method.family == Family.FIXED
    total, left = 0.0, run.time
    while left < stop:
        right = stop
        if not (is_fixed and run.method.stages == 1):  # Euler's sum stays the textbook's
            right = min(first_sign_change(run, measure.breaks, left, stop), stop)
        if is_fixed:
            total += _by_solver_rule(run, measure, left, right)
        else:
            total += _by_sampling(run, measure, left, right)
        left = right
    return total


def _by_solver_rule(run: Run, measure: Measure, left: float, right: float) -> float:
    """Integrate with the nodes and weights of the Runge-Kutta method itself."""
    total = 0.0
    for stage in range(run.method.stages):
        time = left + run.method.times[stage] * (right - left)
        if measure.breaks.gaps > 0:  # an end may lie just past a jump
            time = max(min(time, right - slack(right)), min(left + slack(left), right))
        value = value_at(run, measure.value, time) * _weight(run, measure, time)
        total += run.method.weights[stage] * value
    return total * (right - left)


def _by_sampling(run: Run, measure: Measure, left: float, stop: float) -> float:
    """Integrate by Clenshaw-Curtis quadrature, halving intervals that are not smooth."""
    probe, decay = measure.value, _decay(run, measure)
    total, width, halvings = 0.0, probe.span, 0
    while left < stop and run.status < Status.BAD_RATE:
        right = min(left + width, stop)
        sample_across(run, probe, left, right)
        if decay != 0.0:
            for place in range(PACK):
                run.samples[place] *= math.exp(-decay * run.sample_times[place])
        mean, doubt = mean_and_doubt(run, 0)
        if doubt > _SMOOTH_ENOUGH * abs(mean) and may_halve(right - left, halvings):
            width, halvings = 0.5 * (right - left), halvings + 1
        else:
            total += mean * (right - left)
            left, width = right, min(2.0 * width, probe.span)
    return total
