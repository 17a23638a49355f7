"""Modified Patankar-Runge-Kutta steps of order 2 (Burchard, Deleersnijder and Meister 2003).

Heun's method, but each flow is weighted by how its source changes, at both of its ends. That takes
a linear system, whose solution cannot be negative. A total that does not vanish with its source is
not weighted: its running dry is an event, as for any fixed step.
"""

import math

from epiframe.engine.core.sparse import factorise, solve
from epiframe.engine.primitives import PACK, Floats, at, call, larger, low_halves, splat, store
from epiframe.engine.records import OUTSIDE, Equations, Run, Stepper


def take_patankar_step(run: Run, stepper: Stepper) -> None:
    """Work out the step to `run.piece.reach`.

    The routine gives what the derivative does, but a weighted channel's rate is per person. After
    that comes the slope of each variable's change with respect to itself.
    """
    plan, equations, change = run.plan, stepper.equations[0], run.piece.change
    first, second, stage = equations.slopes, equations.states, equations.point
    equations.times[0], equations.times[1] = run.time, run.piece.reach
    call(equations.rates, equations.times, run.state, first, equations.context)
    rates, length = equations.matrix.sources, run.piece.reach - run.time  # by channel, for the step
    for channel in range(plan.channel_count):
        rates[channel] = length * first[plan.cells + channel]
    _move_people(run, equations)
    for cell in range(plan.people, plan.cells):
        change[cell] = _days_of_change(run, first, cell, False) * first[cell]
    for entry in range(plan.tracked):
        # Not as the state plus its change, which would round a cell that has all but emptied.
        is_solved = entry < plan.people
        moved = run.state[entry] + change[entry]
        stage[entry] = equations.matrix.vector[entry * PACK] if is_solved else moved
    call(equations.rates, at(equations.times, 1), stage, second, equations.context)
    for channel in range(plan.channel_count):
        source, before = plan.channels[channel].source, rates[channel]
        if equations.is_weighted[channel] and stage[source] > 0.0:
            before *= run.state[source] / stage[source]
        rates[channel] = 0.5 * (before + length * second[plan.cells + channel])
    _move_people(run, equations)
    for cell in range(plan.people, plan.cells):
        unforeseen = second[cell] - first[cell] + _decay(run, first, cell) * change[cell]
        change[cell] += _days_of_change(run, first, cell, True) * unforeseen
    for entry in range(plan.tracked):  # where a failure looks for the rate that broke
        stepper.slopes[entry], stepper.slopes[stepper.size + entry] = first[entry], second[entry]
    run.course.evaluations += 2


def _move_people(run: Run, equations: Equations) -> None:
    """Fill in the change in the people and the channels, at the rates in the matrix's sources."""
    plan, matrix, change = run.plan, equations.matrix, run.piece.change
    people = matrix.vector
    for cell in range(plan.people):
        store(people, cell * PACK, splat(0.0))
        people[cell * PACK] = run.state[cell]
    for index in range(plan.channel_count):
        channel, rate = plan.channels[index], matrix.sources[index]
        if equations.is_weighted[index]:  # a stage past running dry must not turn it round
            matrix.sources[index] = larger(rate, 0.0)
            continue
        if channel.source != OUTSIDE:
            people[channel.source * PACK] -= rate
        for route in range(channel.first_route, channel.last_route):
            people[plan.routes[route].target * PACK] += rate * plan.routes[route].share
    factorise(matrix, low_halves(splat(1.0), splat(0.0)))
    solve(matrix)
    for cell in range(plan.people):
        change[cell] = people[cell * PACK] - run.state[cell]
    for index in range(plan.channel_count):
        weight = people[plan.channels[index].source * PACK] if equations.is_weighted[index] else 1.0
        change[plan.cells + index] = matrix.sources[index] * weight


def _decay(run: Run, outputs: Floats, cell: int) -> float:
    slope = outputs[run.plan.tracked + cell - run.plan.people]
    return -slope if -1e100 < slope < 0.0 else 0.0


def _days_of_change(run: Run, outputs: Floats, cell: int, is_ramp: bool) -> float:
    """Return how much a variable keeps of a steady change, or of one that rises from 0 to 1.

    Its own decay is taken exactly, as in Cox and Matthews (2002), so that no step makes it swing.
    """
    length = run.piece.reach - run.time
    decay = _decay(run, outputs, cell) * length
    if decay < 1e-5:
        return length * (0.5 - decay / 6.0 if is_ramp else 1.0 - decay / 2.0)
    kept = -math.expm1(-decay) / decay
    return length * ((1.0 - kept) / decay if is_ramp else kept)
