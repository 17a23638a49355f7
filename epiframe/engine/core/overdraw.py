"""Keeping a fixed step from taking more people out of a cell than it holds."""

import math

from epiframe.engine.core.pieces import fail, fail_on_rate, is_due, is_monotonic, movement, slack
from epiframe.engine.core.polynomials import bernstein
from epiframe.engine.primitives import above, at, load, shift_in, splat, store
from epiframe.engine.records import OUTSIDE, Negatives, Run, Status, Stepper

_ROUNDING = 1e-12
_DUST = 1e-200  # less would go round a loop of total flows for ever
_PASSES = 50
_RETAKES_PER_CELL = 20  # within one step of the grid; after that, limiting does the rest
_TRICKLE = 1e-3  # of what a cell holds


def prevent_overdraw(run: Run, stepper: Stepper, lane: int) -> bool:
    """Mend the piece as the solver's policy says. Return False if it must not be used."""
    plan, state, change = run.plan, run.state, run.piece.change
    is_sound, total = True, 0.0
    for entry in range(plan.tracked):
        total += change[entry]
        is_sound &= change[entry] >= plan.floors[entry] - state[entry] * (entry < plan.cells)
    if not math.isfinite(total):
        fail_on_rate(run, run.time)
        return False
    if not is_sound and not _mend(run, stepper, lane):
        return False
    if run.piece.bend_count > 0 and _dips_below_zero(run):
        run.piece.bend_count = 0
    return True


def _mend(run: Run, stepper: Stepper, lane: int) -> bool:
    plan, change = run.plan, run.piece.change
    _add_up_flows(run)
    _find_exit_rates(run, stepper, lane)
    emptied = _time_of_running_dry(run)
    is_overdrawn = _blame(run, emptied < run.piece.reach)
    if is_overdrawn and run.method.negatives == Negatives.RAISE:
        fail(run, Status.OVERDRAWN, -1)
        return False
    if emptied < run.piece.reach:
        run.course.retake_until = emptied
        run.course.dry_retakes += 1
        return False
    if is_overdrawn and run.method.negatives == Negatives.FLOOR:
        for cell in range(plan.people):
            change[cell] = max(change[cell], -run.state[cell])
        run.piece.bend_count = 0
        return True
    if is_overdrawn and _runs_backwards(run):
        # The higher stages are meaningless by now. The first still says who is leaving.
        for channel in range(plan.channel_count):
            rate = _stage_rate(run, stepper, lane, channel, 0)
            change[plan.cells + channel] = rate * (run.piece.reach - run.time)
    if _limit(run) or is_overdrawn:
        run.piece.bend_count = 0
    return True


def _stage_rate(run: Run, stepper: Stepper, lane: int, channel: int, stage: int) -> float:
    return stepper.slopes[stage * stepper.size + (run.plan.cells + channel) * stepper.width + lane]


def _add_up_flows(run: Run) -> None:
    plan = run.plan
    for cell in range(plan.people):
        run.inflow[cell] = run.outflow[cell] = 0.0
    for index in range(plan.channel_count):
        channel, people = plan.channels[index], run.piece.change[plan.cells + index]
        if channel.source != OUTSIDE:
            run.outflow[channel.source] += people
        for route in range(channel.first_route, channel.last_route):
            run.inflow[plan.routes[route].target] += people * plan.routes[route].share


def _is_short(run: Run, cell: int) -> bool:
    available = run.state[cell] + run.inflow[cell]
    return run.outflow[cell] - available > _ROUNDING * abs(available)


def _is_backwards(run: Run, index: int) -> bool:
    source = run.plan.channels[index].source
    held = 0.0 if source == OUTSIDE else run.state[source]
    return held > 0.0 and run.piece.change[run.plan.cells + index] < -1e-9 * held


def _runs_backwards(run: Run) -> bool:
    found = False
    for index in range(run.plan.channel_count):
        found |= _is_backwards(run, index)
    return found


def _find_exit_rates(run: Run, stepper: Stepper, lane: int) -> None:
    """Work out each cell's rate of exit per person at the start, into `run.exit_rates`.

    A total flow that would run its source dry does not count, unless it tapers as a rate does.
    """
    plan = run.plan
    for cell in range(plan.people):
        run.exit_rates[cell] = 0.0
    for index in range(plan.channel_count):
        channel, first = plan.channels[index], _stage_rate(run, stepper, lane, index, 0)
        if channel.source == OUTSIDE or run.state[channel.source] <= 0.0:
            continue
        does_count = not channel.is_total
        for stage in range(1, run.method.stages if channel.can_taper else 0):
            fall = first - _stage_rate(run, stepper, lane, index, stage)
            does_count |= (fall if channel.is_share else abs(fall)) > 0.5 * first > 0.0
        if does_count:
            run.exit_rates[channel.source] += (
                run.method.explicit_share * first / run.state[channel.source]
            )


def _time_of_running_dry(run: Run) -> float:
    """Estimate when a total flow empties its source, which is an event and no overdraw."""
    soonest, length = run.piece.reach, run.piece.reach - run.time
    if run.course.dry_retakes > _RETAKES_PER_CELL * run.plan.cells:
        return soonest
    for cell in range(run.plan.people):
        held, change = run.state[cell], run.piece.change[cell]
        is_drained = run.plan.drainable[cell] == 1 and run.exit_rates[cell] * length <= 1.0
        if is_drained and 0.0 < held < -change and _is_short(run, cell):
            time = run.time + max(length * held / -change, 2.0 * slack(run.time))
            if not is_due(run.piece.reach, time):
                soonest = min(soonest, time)
    return soonest


def _blame(run: Run, will_be_retaken: bool) -> bool:
    """Note the overdrawn cell that was being emptied fastest. Return whether there is one."""
    plan, exit_rates = run.plan, run.exit_rates
    culprit, fastest, length = -1, 0.0, run.piece.reach - run.time
    for index in range(plan.channel_count):
        cell = plan.channels[index].source
        if cell != OUTSIDE and exit_rates[cell] > 0.0:
            is_at_fault = _is_short(run, cell) or _is_backwards(run, index)
            if will_be_retaken or plan.drainable[cell]:
                is_at_fault &= exit_rates[cell] * length > 1.0
            # A rate that rose during the step shows only in how many left.
            left = abs(run.outflow[cell]) / (run.state[cell] + abs(run.inflow[cell])) / length
            speed = exit_rates[cell] if exit_rates[cell] * length > 1.0 else max(left, 1.0 / length)
            if is_at_fault and speed > fastest:
                culprit, fastest = cell, speed
    overdraw = run.course.overdraw
    if culprit >= 0 and not overdraw.has_happened:
        overdraw.has_happened, overdraw.cell, overdraw.time = True, culprit, run.time
    overdraw.fastest = max(overdraw.fastest, fastest)
    return culprit >= 0


def _limit(run: Run) -> bool:
    """Scale each cell's outflows to what it has. Return whether more than rounding was mended."""
    plan, change = run.plan, run.piece.change
    was_changed = False
    for entry in range(plan.cells, plan.tracked):
        was_changed |= change[entry] < 0.0
        change[entry] = max(change[entry], 0.0)
    # Limiting one cell starves the next, so it is repeated. Should a loop of cells keep this
    # going, the last pass counts on no arrivals at all, which is always enough.
    for attempt in range(_PASSES + 1):
        _add_up_flows(run)
        is_short = False
        for cell in range(plan.people):
            is_short |= _is_short(run, cell)
        if not is_short:
            break
        was_changed = True
        _scale_outflows(run, attempt < _PASSES)
    _add_up_flows(run)
    for cell in range(plan.people):
        net = run.inflow[cell] - run.outflow[cell]
        is_emptied = run.state[cell] + net <= _ROUNDING * run.outflow[cell] + _DUST
        change[cell] = -run.state[cell] if is_emptied else net
    return was_changed


def _scale_outflows(run: Run, counts_on_arrivals: bool) -> None:
    """Scale down the exits of each cell that is short, all by one factor.

    A trickle to the outside is left whole. It is not what overdrew the cell, and scaling it would
    unbalance the births and deaths of a constant population.
    """
    plan, amounts = run.plan, at(run.piece.change, run.plan.cells)
    available, scaled, trickle = run.inflow, run.outflow, run.instant
    for cell in range(plan.people):
        available[cell] = run.state[cell] + (available[cell] if counts_on_arrivals else 0.0)
        trickle[cell] = _TRICKLE * available[cell]
    for scaling in range(2):
        for index in range(plan.channel_count):
            channel, cell = plan.channels[index], plan.channels[index].source
            if cell == OUTSIDE:
                continue
            is_trickle = (
                channel.last_route == channel.first_route and amounts[index] < trickle[cell]
            )
            if is_trickle and scaling == 0:
                available[cell] -= amounts[index]
                scaled[cell] -= amounts[index]
            elif not is_trickle and scaling == 1 and scaled[cell] > max(available[cell], 0.0):
                amounts[index] *= max(available[cell], 0.0) / scaled[cell]


def _dips_below_zero(run: Run) -> bool:
    """Tell whether a cell may go negative, or a flow backwards, between the ends of the piece."""
    plan = run.plan
    people = 0.0
    for cell in range(plan.people):
        people += run.state[cell]
    floor = splat(-0.1 * _ROUNDING * people)
    nodes = load(plan.nodes, 0)
    for entry in range(plan.tracked):
        if is_monotonic(run.piece, entry) or plan.floors[entry] < 0.0:
            continue
        store(run.samples, 0, movement(run.piece, entry, nodes))
        coefficients = bernstein(run, 0)
        if entry < plan.cells:
            coefficients = coefficients + run.state[entry]
        else:
            coefficients = coefficients - shift_in(0.0, coefficients)
        if above(floor, coefficients) != 0:
            return True
    return False
